"""The bootstrap by re-weighting, and the lines of resamples that the smoothed one needs too."""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxband import _recipe as recipe
from jaxband._estimators.estimator import Estimator
from jaxband._estimators.surface import Surface
from jaxband._estimators.tables import Table, tabulated
from jaxband._flow.field import Field
from jaxband._flow.solver import Settings, anywhere, integrate
from jaxband._flow.trajectory import Trajectory
from jaxband._inference.fit import Fit, Method, Process
from jaxband._sample.sample import Sample
from jaxband._status import Status, flag
from jaxband._xla import linalg, plan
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
    blind: bool = False,
) -> tuple[Followed, Bool[Array, ""]]:
    """The line of another density from the same start, at the same times; and if it was `valid`.

    A line of the level flow that reaches its mode before the horizon stays there.
    """
    settings = dataclasses.replace(Settings.of(None, accuracy), blind=blind)
    solution = integrate(field, surface.jet, line.points[0], settings, line.times[-1], valid)
    return (jax.vmap(solution.at)(line.times), solution.finished), valid(solution.end[:-1])


def follow_quickly(
    surface: Surface,
    field: Field,
    line: Trajectory,
    valid: Callable[[Array], Array] = anywhere,
    patience: int = 1,
) -> tuple[Followed, Bool[Array, ""]]:
    """`follow_again` for a resample, and whether that is final.

    An accelerator makes a fixed number of attempts, so that the host need not wait for each chunk.
    """
    if plan.current().cheap_branches:
        return follow_again(surface, field, line, recipe.RESAMPLED_LINE, valid)
    accuracy = recipe.RESAMPLED_LINE._replace(max_steps=patience * recipe.BLIND_RESAMPLED_STEPS)
    result, inside = follow_again(surface, field, line, accuracy, valid, blind=True)
    return result, inside & result[1]


def table_around(estimator: Estimator, line: Trajectory, use: recipe.LatticeUse) -> Table | None:
    """The table on which the lines of resamples are followed, if there is one."""
    middle = (linalg.largest(line.points, 0) - linalg.largest(-line.points, 0)) / 2
    return tabulated(estimator, middle, use)


def _second_try(
    follow: Callable[[PRNGKeyArray], tuple[Followed, Array]],
    keys: PRNGKeyArray,
    first: tuple[Followed, Bool[Array, " draws"]],
    size: int,
) -> tuple[Followed, Bool[Array, " draws"]]:
    """Follow a fixed share of the draws again, those that are not final first, with no waiting."""
    numbers = jnp.argsort(first[1])[: math.ceil(recipe.SECOND_TRIES * len(keys))]
    before = jax.tree.map(lambda part: part[numbers], first)
    after = jax.vmap(select)(before[1], before, map_chunks(follow, keys[numbers], size))
    return jax.tree.map(lambda part, some: part.at[numbers].set(some), first, after)


def follow_resamples(
    keys: PRNGKeyArray,
    resample: Callable[[PRNGKeyArray], Sample],
    estimator: Estimator,
    field: Field,
    line: Trajectory,
    schedule: Schedule,
) -> tuple[Float[Array, "draws m d"], Bool[Array, " draws"]]:
    """`follow_again` for each key's resample. A line that is not final is redone exactly."""
    table = table_around(estimator, line, recipe.LATTICES.resamples)
    at_once = chunk_size(estimator.sample.points.size)

    def exact(key: PRNGKeyArray) -> Followed:
        return follow_again(estimator.refit(resample(key)), field, line, recipe.RESAMPLED_LINE)[0]

    def quick(key: PRNGKeyArray, patience: int = 1) -> tuple[Followed, Array]:
        return follow_quickly(estimator.refit(resample(key)), field, line, patience=patience)

    def batch(keys: PRNGKeyArray) -> tuple[Followed, Array]:
        if table is None:
            return jax.vmap(quick)(keys)
        # A CPU bins quickest for a resample or two at a time, and solves for many.
        grid, few = table.lattice, max(1, at_once // (1 if plan.current().cheap_scatters else 64))
        spreads = map_chunks(lambda key: grid.spread(resample(key)), keys, few)
        return jax.vmap(lambda s: follow_quickly(table.with_spread(s), field, line, grid.covers))(
            spreads
        )

    def mend(item: tuple[PRNGKeyArray, Followed, Array]) -> Followed:
        key, result, final = item
        return cond_any(~final, lambda: select(final, result, exact(key)), lambda: result)

    size = min(at_once, chunk_size(2048)) if table is None else chunk_size(table.lattice.nodes**2)
    results, final = map_batches(batch, jax.random.clone(keys), size, schedule)
    if not plan.current().cheap_branches:
        first, some = (results, final), jax.random.clone(keys)
        results, final = cond_any(
            ~final.all(),
            lambda: _second_try(lambda k: quick(k, 2), some, first, at_once),
            lambda: first,
        )
    elif table is None:
        return results
    items, few = (keys, results, final), 1 if plan.current().cheap_branches else at_once
    return cond_any(~final.all(), lambda: map_chunks(mend, items, few), lambda: results)


def resampled_lines(
    key: PRNGKeyArray, fit: Fit, num_draws: int, resample: Callable[[PRNGKeyArray], Sample]
) -> tuple[Float[Array, "draws m d"], Float[Array, "draws m d"], Int[Array, ""]]:
    """Each resample's line, its estimated bias (zero unless that is corrected), and a status."""
    keys, model = jax.random.split(key, num_draws), fit.line
    lines, finished = follow_resamples(
        jax.random.clone(keys),
        resample,
        model.estimator,
        model.field,
        model.trajectory,
        fit.schedule,
    )
    biases = jnp.zeros_like(lines)
    if model.bias is not None:
        linear = model.linearized()
        biases = map_chunks(lambda key: linear.estimated_bias(resample(key)), keys, 1)
    return (
        lines,
        biases,
        flag(jnp.mean(~finished) > recipe.RESAMPLING.most_unfinished, Status.SOLVER_FAILED),
    )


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
