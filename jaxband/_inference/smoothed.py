"""The paper's smoothed bootstrap."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxband import _recipe as recipe
from jaxband._estimators.kernels import GAUSSIAN
from jaxband._estimators.sampling import PositivePart
from jaxband._inference.bootstrap import follow_again, resampled_lines
from jaxband._inference.fit import Fit, Method, Process
from jaxband._inference.linearization import FittedLine
from jaxband._inputs.options import as_choice


def _expected_line(key: PRNGKeyArray, model: FittedLine, sampler: PositivePart) -> Array:
    """The line of f̂⁺ ∗ K_h: in closed form for the Gaussian of order 2, else of a large pool."""
    estimator, sample = sampler.estimator, sampler.estimator.sample
    if estimator.kernel == GAUSSIAN:
        own, half = estimator.profile, sample.dimension / 2
        expected = estimator.with_profile(lambda s, j: own(s / 2, j) / 2 ** (half + j))
    else:
        (fewest, most), capacity = recipe.POOLED_RESAMPLES, sample.limits[1]
        count = sample.count * jnp.clip(recipe.POOLED_ROWS // sample.count, fewest, most)
        room = min(most * capacity, max(recipe.POOLED_ROWS, fewest * capacity))
        expected = estimator.refit(sampler.resample(key, count, room))
    return follow_again(expected, model.field, model.trajectory, recipe.RESAMPLED_LINE)[0][0]


class SmoothedBootstrap(Method):
    """The line of a sample from f̂⁺ = max(0, f̂ − ĉ), minus a centre.

    Args:
        center: `"estimate"` subtracts the estimated line, as the paper defines it; the draws then
            carry the bias of smoothing twice. `"expected"` subtracts the line of E*f̂* = f̂⁺ ∗ K_h.
    """

    center: str = eqx.field(static=True, default="estimate")
    is_coupled: ClassVar[bool] = True

    def __check_init__(self) -> None:
        as_choice(self.center, "center", ("estimate", "expected"))

    def check_request(self, to_mode: bool, kernel_sum: bool) -> None:
        if not kernel_sum:
            raise ValueError(
                "SmoothedBootstrap samples from a kernel estimate of one bandwidth and no bounds, "
                "and from no other estimator. Use Bootstrap()."
            )

    def draw(self, key: PRNGKeyArray, fit: Fit, num_draws: int) -> Process:
        model, (first, second) = fit.line, jax.random.split(key)
        sample, line = model.estimator.sample, model.trajectory.points
        if sample.sources is not None:
            raise ValueError("SmoothedBootstrap draws independent rows. Use Bootstrap().")
        sampler = PositivePart.of(model.estimator.reference(line[0]))
        lines, biases, status = resampled_lines(
            first, fit, num_draws, lambda key: sampler.resample(key, sample.count, sample.limits[1])
        )
        if self.center == "expected":
            line = _expected_line(second, model, sampler) - biases.mean(axis=0)
        return Process(lines - biases - line, status=status).converted(fit.frame.outward)
