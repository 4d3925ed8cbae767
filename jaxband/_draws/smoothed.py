"""The paper's smoothed bootstrap."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxband._density.estimate import KDE
from jaxband._density.kernels import Gaussian
from jaxband._density.rows import Rows
from jaxband._density.sampling import PositivePart
from jaxband._density.sums import Jet
from jaxband._draws.fit import Fit, Method, Process
from jaxband._draws.resampled import follow_to_horizon, resampled_lines
from jaxband._inputs.options import as_choice

# Resamples pooled to stand in for E*f̂*. Their noise adds 1/64 to the draws' variance.
_POOLED = 64


def _expected_line(key: PRNGKeyArray, fit: Fit, sampler: PositivePart) -> Float[Array, "m d"]:
    """The line of f̂⁺ ∗ K_h: in closed form for the Gaussian of order 2, else of a large pool."""
    density: KDE = fit._density
    dimension, count = len(density.origin), density.rows.count

    if density.kernel == Gaussian(order=2):

        def doubled(s: Array, derivative: int) -> Array:
            return density._profile(s / 2, derivative) / 2 ** (dimension / 2 + derivative)

        def source(x: Array, order: int) -> Jet:
            return density._with_rows(density.rows)._jet(x, order, doubled)

    else:
        points, weights = sampler.draw(key, count * min(_POOLED, max(4, 2**24 // count)))
        source = density._with_rows(Rows.of(points, weights / weights.sum()))._jet  # type: ignore[assignment]
    return jax.vmap(follow_to_horizon(fit, source, lambda _: jnp.asarray(True)).at)(fit.times)


class SmoothedBootstrap(Method):
    """The line of a sample from f̂⁺ = max(0, f̂ − ĉ), minus a centre.

    Args:
        center: `"estimate"` subtracts the estimated line, as the paper defines it; the draws then
            carry the bias of smoothing twice. `"expected"` subtracts the line of E*f̂* = f̂⁺ ∗ K_h.
    """

    center: str = eqx.field(static=True, default="estimate")

    def __check_init__(self) -> None:
        as_choice(self.center, "center", ("estimate", "expected"))

    def draw(self, key: PRNGKeyArray, fit: Fit, num_draws: int) -> Process:
        rows = fit._density.rows
        sampler = PositivePart.of(rows, fit._density.kernel)

        def resample(key: PRNGKeyArray) -> Rows:
            points, weights = sampler.draw(key, rows.count)
            return Rows.of(points, weights / weights.sum())

        first, second = jax.random.split(key)
        lines, biases, status = resampled_lines(first, fit, num_draws, resample)
        expected = self.center == "expected"
        if biases is not None:
            lines -= biases - biases.mean(axis=0) if expected else biases
        center = _expected_line(second, fit, sampler) if expected else fit.points
        return Process(lines - center, status=status)
