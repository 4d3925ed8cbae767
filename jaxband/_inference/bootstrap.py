"""The bootstrap by re-weighting, and the lines of resamples that the smoothed one needs too."""

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxband._estimators import lattice_uses
from jaxband._estimators.estimator import Estimator
from jaxband._estimators.surface import Surface
from jaxband._estimators.tables import Table, tabulated
from jaxband._flow.accuracy import Accuracy
from jaxband._flow.field import Field
from jaxband._flow.solver import integrate
from jaxband._flow.trajectory import Trajectory
from jaxband._inference.fit import Fit, Method, Process
from jaxband._inference.linearization import FittedLine
from jaxband._sample.sample import Sample
from jaxband._status import Status, flag
from jaxband._xla import linalg, plan
from jaxband._xla.batching import Schedule, chunk_size, map_batches, map_chunks
from jaxband._xla.control import cond_any, select

#: The share of resampled lines that may run out of steps.
MOST_UNFINISHED = 0.01

#: That of the line of a resample.
RESAMPLED = Accuracy(tolerance=5e-4, arrival=2e-2, reach=0.6)


class Followed(NamedTuple):
    """The line of another density, at the times of the estimated one."""

    points: Float[Array, "... m d"]
    #: Whether it reached the horizon, or the edge of a table.
    finished: Bool[Array, "..."]
    #: Whether its field was finite all the way.
    defined: Bool[Array, "..."]
    #: Whether it is of no table, or finished within its table.
    final: Bool[Array, "..."]


def follow_again(
    surface: Surface, field: Field, line: Trajectory, accuracy: Accuracy = RESAMPLED
) -> Followed:
    """From the same start. A level flow that reaches its mode before the horizon stays there."""
    solution = integrate(field, surface, line.points[0], accuracy, line.times[-1])
    final = jnp.asarray(True)
    if isinstance(surface, Table):
        final = solution.finished & surface.lattice.covers(solution.end)
    return Followed(
        jax.vmap(solution.curve.at)(line.times), solution.finished, solution.defined, final
    )


def table_around(
    estimator: Estimator, line: Trajectory, use: lattice_uses.LatticeUse
) -> Table | None:
    """The table on which the lines of resamples are followed, if there is one."""
    middle = (linalg.largest(line.points, 0) + linalg.least(line.points, 0)) / 2
    return tabulated(estimator, middle, use)


def follow_resamples(
    keys: PRNGKeyArray,
    resample: Callable[[PRNGKeyArray], Sample],
    model: FittedLine,
    schedule: Schedule,
) -> Followed:
    """The line of each key's resample: on a table if there is one, and else on the exact sum."""
    follow = functools.partial(follow_again, field=model.field, line=model.trajectory)
    at_once = chunk_size(model.estimator.sample.points.size)

    def exactly(key: PRNGKeyArray) -> Followed:
        return follow(model.estimator.refit(resample(key)))

    table = table_around(model.estimator, model.trajectory, lattice_uses.RESAMPLES)
    if table is None:
        return map_chunks(exactly, keys, min(at_once, chunk_size(2048)), schedule)

    def on_table(keys: PRNGKeyArray) -> Followed:
        # A CPU bins quickest for a resample or two at a time, and solves for many.
        few = max(1, at_once // (1 if plan.current().cheap_scatters else 64))
        spreads = map_chunks(lambda key: table.lattice.spread(resample(key)), keys, few)
        return jax.vmap(lambda spread: follow(table.with_spread(spread)))(spreads)

    def mended(item: tuple[PRNGKeyArray, Followed]) -> Followed:
        key, known = item
        return cond_any(
            ~known.final, lambda: select(known.final, known, exactly(key)), lambda: known
        )

    size = chunk_size(table.lattice.nodes**2)
    lines = map_batches(on_table, jax.random.clone(keys), size, schedule)
    few = 1 if plan.current().cheap_branches else at_once
    return cond_any(
        ~lines.final.all(), lambda: map_chunks(mended, (keys, lines), few), lambda: lines
    )


def resampled_lines(
    key: PRNGKeyArray, fit: Fit, num_draws: int, resample: Callable[[PRNGKeyArray], Sample]
) -> tuple[Float[Array, "draws m d"], Float[Array, "draws m d"], Int[Array, ""]]:
    """Each resample's line, its estimated bias (zero unless that is corrected), and a status."""
    keys = jax.random.split(key, num_draws)
    model = fit.line
    lines = follow_resamples(jax.random.clone(keys), resample, model, fit.schedule)
    biases = jnp.zeros_like(lines.points)
    if model.bias is not None:
        linear = model.linearized()
        biases = map_chunks(lambda key: linear.estimated_bias(resample(key)), keys, 1)
    unfinished = jnp.mean(~lines.finished) > MOST_UNFINISHED
    return lines.points, biases, flag(unfinished, Status.SOLVER_FAILED)


class Bootstrap(Method):
    """Each draw re-weights the rows, solves for the line again, and subtracts the estimated line.

    The weights are exponential (the Bayesian bootstrap), so no row ever drops out. Nothing is
    linearised, so it serves at walls and for any flow, and costs more than the linear methods.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> options = dict(bandwidth=0.5, method=jb.Bootstrap(), num_draws=200)
        >>> draws = jb.error_draws(jax.random.key(1), data, [1.0, 0.5], 10.0, **options)
        >>> draws.errors.shape, draws.message
        ((200, 64, 2), 'ok')
    """

    is_coupled: ClassVar[bool] = True

    def draw(self, key: PRNGKeyArray, fit: Fit, num_draws: int) -> Process:
        model = fit.line
        resample = model.estimator.sample.resample
        lines, biases, status = resampled_lines(key, fit, num_draws, resample)
        errors = (lines - biases) - (model.trajectory.points - model.estimated_bias())
        return Process(errors, status=status).converted(fit.frame.outward)
