"""The default method: linear draws around a drift with less noise."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxband._base import linalg
from jaxband._base.batching import chunk_size, map_chunks
from jaxband._density import constants
from jaxband._density.kernels import Gaussian
from jaxband._draws.fit import Fit, Method, Process
from jaxband._draws.linear import gaussian_draws, noise_factor
from jaxband._draws.propagate import Propagator

_KERNEL = Gaussian(order=6)
# The drift's bandwidth over the line's: the least, the greatest, and the error (in bandwidths)
# that gets the one halfway.
_WIDENING = (1.45, 2.3)
_MIDDLING_ERROR = 0.65


def _smooth_drift(fit: Fit, lengths: Float[Array, " m"]) -> Float[Array, "m d d"]:
    """The drift with each Hessian taken from a kernel of order 6, so many bandwidths wide."""
    density, dimension = fit._density, fit.points.shape[-1]
    mass = constants.mass(density.kernel, dimension) / constants.mass(_KERNEL, dimension)

    def hessian(place: tuple[Array, Array]) -> Array:
        point, length = place

        def profile(s: Array, derivative: int) -> Array:
            scale = mass / length ** (dimension + 2 * derivative)
            return scale * _KERNEL.profile(dimension, s / length**2, derivative)

        return density._jet(point, 2, profile, stretch=length).hessian

    at_once = chunk_size(density.rows.size * dimension)
    hessians = map_chunks(hessian, (fit.points, lengths), at_once)
    return fit.drift + linalg.product(fit._response.gradient, hessians - fit._jets.hessian)


def stabilized_factor(fit: Fit) -> Float[Array, "m d k"]:
    """F such that the error is F @ u, for a standard normal u."""
    density, noise = fit._density, noise_factor(fit)
    unit = constants.equivalent_length(density.kernel, _KERNEL, fit.points.shape[-1])
    low, high = _WIDENING

    def widen(widening: Array, _: None) -> tuple[Array, Array]:
        factor = Propagator.of(fit.times, _smooth_drift(fit, unit * widening))(noise)
        variances = jnp.sum(linalg.product(density.whiten / unit, factor) ** 2, axis=(1, 2))
        # The largest error so far, so that a band does not depend on what follows its horizon.
        error = jnp.sqrt(jax.lax.cummax(variances) + 1e-6)
        return low + (high - low) / (1 + (_MIDDLING_ERROR / jnp.minimum(error, 1e3)) ** 4), factor

    return jax.lax.scan(widen, jnp.full_like(fit.times, 1.6), None, 2)[1][-1]


class StabilizedBootstrap(Method):
    """`LinearBootstrap`, with the drift A taken from a smoother estimate. The default.

    A Hessian needs more smoothing than a gradient. At the line's own bandwidth it is noisy, and
    too steep on average, because the line settles where the noise has made a peak; linear
    draws then come out too narrow. Here its bandwidth is 1.45 to 2.3 times as large, the more
    so the noisier the line.
    """

    def draw(self, key: PRNGKeyArray, fit: Fit, num_draws: int) -> Process:
        return gaussian_draws(key, stabilized_factor(fit), num_draws, fit._schedule)
