"""The kernel sum with its gradient and Hessian, for a bandwidth of one."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband._estimators.kernels import Profile
from jaxband._sample.sample import Sample
from jaxband._xla import linalg
from jaxband._xla.batching import chunk_size, map_points
from jaxband._xla.jet import Jet
from jaxband._xla.pairs import half_squares, moments, second_moments


def kernel_sum(
    profile: Profile,
    sample: Sample,
    z: Float[Array, "... d"],
    order: int,
    widening: Float[Array, "..."] | None = None,
) -> Jet:
    """Σᵢ wᵢ k(‖z − Zᵢ‖²/(2 a²)) and its derivatives up to `order`; a is each point's `widening`."""

    def at(z: Array, widening: Array | None) -> Jet:
        def summand(points: Array, weights: Array, _: Array) -> Jet:
            sharp = np.ones(1, z.dtype) if widening is None else widening[..., None] ** -2
            s = half_squares(z, points) * sharp
            value = profile(s, 0) @ weights
            if order == 0:
                return Jet(value)
            slope = profile(s, 1) * weights
            gradient = -moments(z, points, slope) * sharp
            if order == 1:
                return Jet(value, gradient)
            outer = second_moments(z, points, profile(s, 2) * weights) * sharp[..., None]
            total = slope.sum(axis=-1)[..., None, None] * np.eye(len(points), dtype=s.dtype)
            return Jet(value, gradient, (outer - total) * sharp[..., None])

        return sample.total(summand)

    return map_points(at, chunk_size(sample.block_size * sample.dimension), z, widening)


def kernel_terms(
    profile: Profile, points: Float[Array, "d n"], z: Float[Array, "m d"], response: Jet
) -> Float[Array, "m c n"]:
    """Each row's term of the kernel sum at each z, passed through a linear map of the jet.

    `response` has parts (m, c), (m, c, d) and (m, c, d, d); one that is None is skipped.
    """
    offsets, s = z[..., None] - points, half_squares(z, points)
    linear = response.gradient @ points - linalg.apply(response.gradient, z)[..., None]
    terms = linear * profile(s, 1)[:, None]
    if response.value is not None:
        terms += response.value[..., None] * profile(s, 0)[:, None]
    if response.hessian is not None:
        square = jnp.einsum("mcab,man,mbn->mcn", response.hessian, offsets, offsets)
        diagonal = jnp.einsum("mcaa->mc", response.hessian)[..., None]
        terms += square * profile(s, 2)[:, None] - diagonal * profile(s, 1)[:, None]
    return terms
