"""The bootstrap by re-weighting, and the lines of resamples that the smoothed one needs too."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxband import _recipe as recipe
from jaxband._estimators.estimator import Estimator
from jaxband._estimators.surface import Surface
from jaxband._estimators.tables import tabulated
from jaxband._flow.field import Field
from jaxband._flow.solver import Settings, anywhere, integrate
from jaxband._flow.trajectory import Trajectory
from jaxband._inference.fit import Fit, Method, Process
from jaxband._sample.sample import Sample
from jaxband._status import Status, flag
from jaxband._xla.batching import Schedule, chunk_size, map_batches, map_chunks
from jaxband._xla.control import cond_any, select

#: The points `(m, d)` of a line, and whether it reached the horizon.
Followed = tuple[Array, Array]


def follow_again(
    surface: Surface,
    field: Field,
    line: Trajectory,
    accuracy: recipe.Accuracy,
    valid: Callable[[Array], Array] = anywhere,
) -> tuple[Followed, Bool[Array, ""]]:
    """The line of another density from the same start, at the same times; and if it was `valid`.

    A line of the level flow that reaches its mode before the horizon stays there.
    """
    settings = Settings.of(None, accuracy)
    solution = integrate(field, surface.jet, line.points[0], settings, line.times[-1], valid)
    return (jax.vmap(solution.at)(line.times), solution.finished), valid(solution.end[:-1])


def follow_resamples(
    keys: PRNGKeyArray,
    resample: Callable[[PRNGKeyArray], Sample],
    estimator: Estimator,
    field: Field,
    line: Trajectory,
    schedule: Schedule,
) -> tuple[Float[Array, "draws m d"], Bool[Array, " draws"]]:
    """`follow_again` for each key's resample. A line that leaves its table is redone exactly."""

    def exact(key: PRNGKeyArray) -> Followed:
        return follow_again(estimator.refit(resample(key)), field, line, recipe.RESAMPLED_LINE)[0]

    sample, middle = estimator.sample, (line.points.min(axis=0) + line.points.max(axis=0)) / 2
    table, at_once = tabulated(estimator, middle, recipe.RESAMPLES), chunk_size(sample.points.size)
    if table is None:
        return map_chunks(exact, keys, min(at_once, chunk_size(2048)), schedule)

    def on_table(spread: Array) -> tuple[Followed, Array]:
        drawn = table.with_spread(spread)
        return follow_again(drawn, field, line, recipe.RESAMPLED_LINE, table.lattice.covers)

    def mend(item: tuple[PRNGKeyArray, Followed, Array]) -> Followed:
        key, result, inside = item
        return cond_any(~inside, lambda: select(inside, result, exact(key)), lambda: result)

    def batch(keys: PRNGKeyArray) -> Followed:
        # Binning is quickest for a resample or two at a time, and solving for many.
        few = max(1, at_once // 64)
        spreads = map_chunks(lambda key: table.lattice.spread(resample(key)), keys, few)
        return map_chunks(mend, (keys, *jax.vmap(on_table)(spreads)), 1)

    return map_batches(batch, keys, chunk_size(table.lattice.nodes**2), schedule)


def resampled_lines(
    key: PRNGKeyArray, fit: Fit, num_draws: int, resample: Callable[[PRNGKeyArray], Sample]
) -> tuple[Float[Array, "draws m d"], Float[Array, "draws m d"], Int[Array, ""]]:
    """Each resample's line, its estimated bias (zero unless that is corrected), and a status."""
    keys, model = jax.random.split(key, num_draws), fit.line
    lines, finished = follow_resamples(
        keys, resample, model.estimator, model.field, model.trajectory, fit.schedule
    )
    biases = jnp.zeros_like(lines)
    if model.bias is not None:
        linear = model.linearized()
        biases = map_chunks(lambda key: linear.estimated_bias(resample(key)), keys, 1)
    return lines, biases, flag(jnp.mean(~finished) > recipe.MOST_UNFINISHED, Status.SOLVER_FAILED)


class Bootstrap(Method):
    """The line of a re-weighted sample, minus the estimated line.

    The weights are exponential (the Bayesian bootstrap), so no row ever drops out. Every draw
    solves the full non-linear flow.
    """

    is_coupled: ClassVar[bool] = True

    def draw(self, key: PRNGKeyArray, fit: Fit, num_draws: int) -> Process:
        model = fit.line
        resample = model.estimator.sample.resample
        lines, biases, status = resampled_lines(key, fit, num_draws, resample)
        errors = (lines - biases) - (model.trajectory.points - model.estimated_bias())
        return Process(errors, status=status).converted(fit.frame.outward)
