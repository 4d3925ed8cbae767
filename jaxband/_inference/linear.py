"""The linearised bootstrap."""

from typing import ClassVar

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxband._inference.fit import Fit, Method, Process
from jaxband._xla import random
from jaxband._xla.batching import Schedule, chunk_size, map_chunks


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

    is_linearized: ClassVar[bool] = True
    is_coupled: ClassVar[bool] = True

    def draw(self, key: PRNGKeyArray, fit: Fit, num_draws: int) -> Process:
        model = fit.line.linearized()
        factor = model.propagator(model.noise_factor(fit.joint))
        return gaussian_draws(key, factor, num_draws, fit.schedule).converted(fit.frame.outward)
