"""The linearised bootstrap."""

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxband._base import linalg, random
from jaxband._base.batching import Schedule, chunk_size, map_chunks
from jaxband._draws.fit import Fit, Method, Process


def noise_factor(fit: Fit) -> Float[Array, "m d k"]:
    """F such that the field's noise ξ along the line is F @ u, for a standard normal u."""
    size = fit.points.size
    factor = linalg.covariance_factor(fit.noise_covariance().reshape(size, size))
    return factor.reshape(*fit.points.shape, size)


def gaussian_draws(
    key: PRNGKeyArray, factor: Float[Array, "m d k"], num_draws: int, schedule: Schedule
) -> Process:
    """Draws of `factor @ u`."""
    size = factor.shape[-1]

    def one(key: PRNGKeyArray) -> Array:
        return factor @ random.normal(key, (size,), factor.dtype)

    errors = map_chunks(one, jax.random.split(key, num_draws), chunk_size(size), schedule)
    return Process(errors, factor @ factor.mT)


class LinearBootstrap(Method):
    """Z′ = A Z + ξ, with ξ Gaussian and of the field's sample covariance, jointly over times.

    It is exact at a finite bandwidth, to first order in the error. After one pass over the
    data, draws cost nothing in n.
    """

    def draw(self, key: PRNGKeyArray, fit: Fit, num_draws: int) -> Process:
        return gaussian_draws(key, fit.propagate(noise_factor(fit)), num_draws, fit._schedule)
