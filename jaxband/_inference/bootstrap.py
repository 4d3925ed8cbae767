"""The bootstrap by re-weighting, and the lines of resamples that the smoothed one needs too."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxband import _recipe as recipe
from jaxband._estimators.estimator import Estimator
from jaxband._estimators.surface import Surface
from jaxband._estimators.tables import Table, tabulated
from jaxband._flow.field import Field
from jaxband._flow.settings import Settings
from jaxband._flow.solver import integrate
from jaxband._flow.trajectory import Trajectory
from jaxband._inference.fit import Fit, Method, Process
from jaxband._sample.sample import Sample
from jaxband._status import Status, flag
from jaxband._xla import linalg, plan
from jaxband._xla.batching import Schedule, chunk_size, map_batches, map_chunks
from jaxband._xla.control import cond_any, select


class Followed(NamedTuple):
    """The line of another density, at the times of the estimated one."""

    points: Float[Array, "... m d"]
    #: Whether it reached the horizon, or the edge of a table.
    finished: Bool[Array, "..."]
    #: Whether following it again, exactly and with more steps, would change nothing.
    final: Bool[Array, "..."]


def follow_again(
    surface: Surface,
    field: Field,
    line: Trajectory,
    accuracy: recipe.Accuracy,
    fixed_steps: bool = False,
) -> Followed:
    """From the same start. A level flow that reaches its mode before the horizon stays there."""
    settings = dataclasses.replace(
        Settings.of(None, accuracy), fixed_steps=fixed_steps, records_gaps=False
    )
    solution = integrate(field, surface, line.points[0], settings, line.times[-1])
    final = solution.finished | (not fixed_steps)
    if isinstance(surface, Table):
        final = solution.finished & surface.lattice.covers(solution.end[:-1])
    return Followed(jax.vmap(solution.at)(line.times), solution.finished, final)


def follow_quickly(surface: Surface, field: Field, line: Trajectory, patience: int = 1) -> Followed:
    """`follow_again` for a resample.

    An accelerator makes a fixed number of attempts, so that the host need not wait for each chunk.
    """
    accuracy = recipe.ACCURACY.resampled
    if plan.current().cheap_branches:
        return follow_again(surface, field, line, accuracy)
    accuracy = accuracy._replace(max_steps=patience * recipe.STEPS.fixed_for_resamples)
    return follow_again(surface, field, line, accuracy, fixed_steps=True)


def table_around(estimator: Estimator, line: Trajectory, use: recipe.LatticeUse) -> Table | None:
    """The table on which the lines of resamples are followed, if there is one."""
    middle = (linalg.largest(line.points, 0) - linalg.largest(-line.points, 0)) / 2
    return tabulated(estimator, middle, use)


class _Resamples(NamedTuple):
    """The lines of a sample's resamples, each from a key."""

    resample: Callable[[PRNGKeyArray], Sample]
    estimator: Estimator
    field: Field
    line: Trajectory

    @property
    def at_once(self) -> int:
        """How many resamples of the rows fit in the working set."""
        return chunk_size(self.estimator.sample.points.size)

    def quickly(self, key: PRNGKeyArray, patience: int = 1) -> Followed:
        surface = self.estimator.refit(self.resample(key))
        return follow_quickly(surface, self.field, self.line, patience)

    def on_table(self, table: Table, keys: PRNGKeyArray) -> Followed:
        # A CPU bins quickest for a resample or two at a time, and solves for many.
        few = max(1, self.at_once // (1 if plan.current().cheap_scatters else 64))
        spreads = map_chunks(lambda key: table.lattice.spread(self.resample(key)), keys, few)

        def follow(spread: Array) -> Followed:
            return follow_quickly(table.with_spread(spread), self.field, self.line)

        return jax.vmap(follow)(spreads)

    def second_try(self, keys: PRNGKeyArray, first: Followed) -> Followed:
        """Follow a fixed share again, those that are not final first, with no waiting."""
        numbers = jnp.argsort(first.final)[: math.ceil(recipe.STEPS.second_tries * len(keys))]
        before = jax.tree.map(lambda part: part[numbers], first)
        again = map_chunks(lambda key: self.quickly(key, 2), keys[numbers], self.at_once)
        after = jax.vmap(select)(before.final, before, again)
        return jax.tree.map(lambda part, some: part.at[numbers].set(some), first, after)

    def mended(self, item: tuple[PRNGKeyArray, Followed]) -> Followed:
        """A line that is not final, followed again on the exact sum."""
        key, known = item

        def exactly() -> Followed:
            surface = self.estimator.refit(self.resample(key))
            again = follow_again(surface, self.field, self.line, recipe.ACCURACY.resampled)
            return select(known.final, known, again)

        return cond_any(~known.final, exactly, lambda: known)


def follow_resamples(
    keys: PRNGKeyArray,
    resample: Callable[[PRNGKeyArray], Sample],
    estimator: Estimator,
    field: Field,
    line: Trajectory,
    schedule: Schedule,
) -> Followed:
    """`follow_again` for each key's resample. A line that is not final is redone exactly."""
    resamples = _Resamples(resample, estimator, field, line)
    table = table_around(estimator, line, recipe.LATTICES.resamples)
    if table is None:
        batch = jax.vmap(resamples.quickly)
        size = min(resamples.at_once, chunk_size(2048))
    else:
        batch = functools.partial(resamples.on_table, table)
        size = chunk_size(table.lattice.nodes**2)
    first = map_batches(batch, jax.random.clone(keys), size, schedule)
    if plan.current().cheap_branches:
        if table is None:
            return first
        lines, few = first, 1
    else:
        second_try = functools.partial(resamples.second_try, jax.random.clone(keys), first)
        lines = cond_any(~first.final.all(), second_try, lambda: first)
        few = resamples.at_once
    mend = functools.partial(map_chunks, resamples.mended, (keys, lines), few)
    return cond_any(~lines.final.all(), mend, lambda: lines)


def resampled_lines(
    key: PRNGKeyArray, fit: Fit, num_draws: int, resample: Callable[[PRNGKeyArray], Sample]
) -> tuple[Float[Array, "draws m d"], Float[Array, "draws m d"], Int[Array, ""]]:
    """Each resample's line, its estimated bias (zero unless that is corrected), and a status."""
    keys = jax.random.split(key, num_draws)
    model = fit.line
    lines = follow_resamples(
        jax.random.clone(keys),
        resample,
        model.estimator,
        model.field,
        model.trajectory,
        fit.schedule,
    )
    biases = jnp.zeros_like(lines.points)
    if model.bias is not None:
        linear = model.linearized()
        biases = map_chunks(lambda key: linear.estimated_bias(resample(key)), keys, 1)
    unfinished = jnp.mean(~lines.finished) > recipe.RESAMPLING.most_unfinished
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
