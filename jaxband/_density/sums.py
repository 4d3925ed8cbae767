"""The kernel sum, with its gradient and Hessian."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband._base import linalg
from jaxband._base.batching import map_points
from jaxband._density.kernels import Profile
from jaxband._density.pairs import half_squares, inner, moments, second_moments, weighted
from jaxband._density.rows import Rows, Summand


class Jet(NamedTuple):
    """A function's value and derivatives at a point. Those not asked for are None."""

    value: Any
    gradient: Any = None
    hessian: Any = None

    def pulled_back(self, whiten: Float[Array, "d d"]) -> "Jet":
        """The derivatives in x, from those in z = whiten @ x."""
        return Jet(
            self.value,
            None if self.gradient is None else linalg.apply(whiten.T, self.gradient),
            None if self.hessian is None else linalg.sandwich(whiten.T, self.hessian),
        )

    def scaled(self, factor: Any) -> "Jet":
        """The jet of the function times a constant."""
        return jax.tree.map(lambda part: part * factor, self)


def jet_summand(
    profile: Profile, z: Float[Array, "... d"], order: int, stretch: Float[Array, "..."] | None
) -> Summand:
    """A block's part of Σᵢ wᵢ K((z − Zᵢ)/stretch), and of its derivatives up to `order`."""

    def summand(points: Array, weights: Array, _: Array) -> Jet:
        sharp = np.ones(1, z.dtype) if stretch is None else stretch[..., None] ** -2
        s = half_squares(z, points) * sharp
        value = profile(s, 0) @ weights
        if order == 0:
            return Jet(value)
        slope = weighted(profile(s, 1), weights)
        gradient = -moments(z, points, slope) * sharp
        if order == 1:
            return Jet(value, gradient)
        outer = second_moments(z, points, weighted(profile(s, 2), weights)) * sharp[..., None]
        total = slope.sum(axis=-1)[..., None, None] * np.eye(len(points), dtype=s.dtype)
        return Jet(value, gradient, (outer - total) * sharp[..., None])

    return summand


def kernel_sum(profile: Profile, rows: Rows, z: Float[Array, "... d"], order: int) -> Jet:
    """Σᵢ wᵢ K(z − Zᵢ), and its derivatives up to `order`."""
    return map_points(
        lambda z: rows.total(jet_summand(profile, z, order, None)), rows.points_at_once(), z
    )


def kernel_terms(
    profile: Profile, points: Float[Array, "d n"], z: Float[Array, "m d"], response: Jet
) -> Float[Array, "m c n"]:
    """Each row's term of the kernel sum at each z, passed through a linear map of the jet.

    `response` has parts (m, c), (m, c, d) and (m, c, d, d); one that is None is skipped.
    """
    offsets, s = z[..., None] - points, half_squares(z, points)
    linear = inner(response.gradient, points) - linalg.apply(response.gradient, z)[..., None]
    terms = linear * profile(s, 1)[:, None]
    if response.value is not None:
        terms += response.value[..., None] * profile(s, 0)[:, None]
    if response.hessian is not None:
        square = jnp.einsum("mcab,man,mbn->mcn", response.hessian, offsets, offsets)
        diagonal = jnp.einsum("mcaa->mc", response.hessian)[..., None]
        terms += square * profile(s, 2)[:, None] - diagonal * profile(s, 1)[:, None]
    return terms
