"""Signs that rows are not independent draws from a smooth density on the whole space.

Each is read from one column of a few thousand rows. The same code runs in NumPy on known data,
where it costs no compilation, and in JAX on traced data. docs/data.md has the rules.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxband import _recipe as recipe
from jaxband._sample.layout import scattered
from jaxband._types import Numbers
from jaxband._xla.batching import search

# The interquartile range of a standard normal.
_QUARTILES = 1.349


class Symptoms(NamedTuple):
    """What was found in each column, less the origin. NaN stands for nothing."""

    #: The step of rounding.
    step: Float[Numbers, " d"]
    #: The value of the largest pile at or below the median and above it, and their shares.
    piles: Float[Numbers, "2 d"]
    pile_shares: Float[Numbers, "2 d"]
    #: The least and the greatest value, where the density does not fall away towards them.
    walls: Float[Numbers, "2 d"]
    #: The ends of the range outside which a value is a gross outlier.
    bulk: Float[Numbers, "2 d"]
    #: A standard deviation that piles and outliers do not move.
    spread: Float[Numbers, " d"]
    #: One where successive rows are alike, and else zero.
    memory: Float[Numbers, " d"]

    def slabs(self) -> Float[Numbers, "2 2 d"]:
        """The faces of a slab around each pile, wide enough for rounding of either kind."""
        xp = self.piles.__array_namespace__()
        half = xp.nan_to_num(self.step / 2) + 1e-4 * self.spread
        half = half[None] + 1e-5 * xp.abs(self.piles)
        return xp.stack([self.piles - half, self.piles + half], axis=1)


def _wall(xp: PyTree, values: PyTree, count: PyTree, clumping: PyTree) -> PyTree:
    """Whether ascending values begin at a wall.

    Gap i times i is about constant in a tail, and grows as i from a wall. So its mean over the
    first k gaps is compared with that over the next ones, allowing for the noise in k gaps.
    `clumping` of them are worth one independent gap. A narrow cluster at the edge passes that test
    too, but its very first gaps are wider than some that follow.
    """
    ranks = xp.arange(1, len(values))
    scaled = xp.diff(values) * ranks
    last = xp.maximum(count // 10, xp.minimum(count // 3, recipe.WALL_GAPS.examined))
    k = xp.maximum(last // 8, 1)

    def mean(after: PyTree, until: PyTree) -> PyTree:
        return xp.sum(xp.where((ranks > after) & (ranks <= until), scaled, 0)) / (until - after)

    # The 0.2% point of a mean of k exponentials, by Wilson and Hilferty's approximation.
    variance = clumping / (9 * k)
    chance = xp.maximum(1 - variance - 2.9 * xp.sqrt(variance), 0) ** 3
    far = recipe.WALL_GAPS.over_later
    near = recipe.WALL_GAPS.over_next
    first = recipe.WALL_GAPS.over_narrowest
    marks = xp.stack([0 * k, (k + 1) // 2, k + (k == 1), 2 * k + (k == 1), 4 * k])
    gaps = xp.diff(values[xp.minimum(marks, count - 1)]) / xp.diff(marks)
    steep = mean(0, k) < chance * xp.minimum(far * mean(k, last), near * mean(k, 3 * k))
    return steep & (gaps[0] <= first * gaps[1:].min())


def _column(
    xp: PyTree, least_pile: float, clumping: PyTree, count: PyTree, values: PyTree
) -> tuple[PyTree, ...]:
    """The symptoms of one column but its memory, from its first `count` values."""
    ranks = xp.arange(len(values))
    used = ranks < count
    values = xp.sort(xp.where(used, values, xp.inf))

    def at(index: PyTree, beyond: float = np.nan, of: PyTree = values) -> PyTree:
        return xp.where((index >= 0) & (index < count), of[xp.clip(index, 0, count - 1)], beyond)

    find: PyTree = np.searchsorted if xp is np else search
    left, right = (find(values, values, side) for side in ("left", "right"))
    copies, median = xp.where(used, right - left, 0), at(count // 2)
    spread = (at(3 * count // 4) - at(count // 4)) / _QUARTILES
    deviation = xp.sqrt(xp.sum(xp.where(used, values - median, 0) ** 2) / count)
    spread = xp.where(spread > 0, spread, deviation)

    # Rounded values have copies, and most lie one step from their nearest neighbour.
    gaps = xp.minimum(values - at(left - 1, -np.inf), at(right, np.inf) - values)
    typical = xp.sort(xp.where(used, gaps, xp.inf))[count // 2]
    regular = (copies > 1) & (xp.abs(gaps - typical) < typical / 10)
    step = xp.sum(xp.where(regular, gaps, 0)) / xp.maximum(regular.sum(), 1)
    discrete = 2 * regular.sum() > count
    rounded = discrete & (step < recipe.SYMPTOMS.coarsest_step * deviation)

    beside = xp.maximum(at(left - 1, 0, copies), at(right, 0, copies))
    times = recipe.PILES.contrast
    more = recipe.PILES.extra_copies
    remote = xp.abs(values - median) > recipe.PILES.placeholder_distance * spread
    piled = (copies > times * beside + xp.where(remote, 1, more)) | (discrete & ~rounded)
    piled &= copies >= least_pile * count
    halves = xp.stack([values <= median, values > median])
    sizes = xp.where(halves & piled[None], copies[None], 0)
    piles = xp.where(sizes.max(axis=1) > 0, values[sizes.argmax(axis=1)], np.nan)

    even = values + rounded * step * ((ranks - left + 0.5) / xp.maximum(copies, 1) - 0.5)
    found = [
        _wall(xp, side, count, clumping) for side in (even, -at(count - 1 - ranks, np.nan, even))
    ]
    walls = xp.where(xp.stack(found), xp.stack([values[0], at(count - 1)]), np.nan)

    edge = xp.minimum(xp.maximum(count // 100, 2), count // 4)
    inner, signs = xp.stack([at(edge), at(count - 1 - edge)]), np.array([-1, 1], values.dtype)
    reach = xp.where(
        inner[1] > inner[0], recipe.SYMPTOMS.gross_ranges * (inner[1] - inner[0]), np.inf
    )
    far = xp.abs(piles - median) > recipe.PILES.placeholder_distance * spread
    bulk = xp.where(far, piles + (median - piles) / 100, inner + signs * reach)
    step = xp.where(rounded, step, np.nan)
    return step, piles, sizes.max(axis=1) / count, walls, bulk, spread


def _memory(xp: PyTree, rows: PyTree, count: PyTree, spread: PyTree) -> PyTree:
    """Whether each of `count` consecutive rows `(d, k)` is more like the next than later ones.

    The later ones are only some places on, so that stacking by class makes little difference.
    Correlations show a weak memory, and a comparison of distances one within narrow clusters.
    """
    lag = xp.clip(count // 40, 4, recipe.MEMORY.longest_lag)
    places = xp.arange(rows.shape[1])
    used = (places + lag + 2 < count)[None]
    total = xp.maximum(used.sum(), 1)

    def mean(values: PyTree) -> PyTree:
        return xp.where(used, values, 0).sum(axis=1) / total

    def change(values: PyTree, k: PyTree) -> PyTree:
        return values[:, xp.minimum(places + k, count - 1)] - values

    step, crossing = change(rows, 1), recipe.MEMORY.stacked_classes * lag / total
    nearer = mean(xp.sign(xp.abs(change(rows, lag)) - xp.abs(step))) > crossing + 3 / xp.sqrt(total)
    bounded = xp.tanh(rows / (2 * spread[:, None]))
    fall = sum(mean(change(bounded, lag + k) ** 2 - change(bounded, 1 + k) ** 2) for k in range(3))
    variance = mean(bounded**2) - mean(bounded) ** 2
    correlated = fall / 6 > variance * (crossing + 2.5 / xp.sqrt(total))
    # A sorted column moves one way. So, for the most part, does one that breaks its ties.
    trend = xp.abs(mean(xp.sign(step))) / (mean(step != 0) + 1e-9)
    sorting = recipe.MEMORY.sorted_trend
    breaking = recipe.MEMORY.tie_breaking_trend
    return (nearer | correlated) & ~((trend > breaking) & (trend.max() > sorting))


def examine(points: Float[Numbers, "d n"], count: PyTree, dependent: bool) -> Symptoms:
    """Of the first `count` rows. Rows that are `dependent` may repeat without making a pile."""
    least_pile = recipe.PILES.least_dependent_share if dependent else recipe.PILES.least_share
    most = recipe.SYMPTOMS.rows
    # Rows far apart in a long series are nearly independent.
    clumping = 1 + dependent * recipe.WALL_GAPS.clumping * most / (most + count)
    parts: PyTree
    if isinstance(points, np.ndarray):
        glance: PyTree = points[:, scattered(count, most)]
        with np.errstate(all="ignore"):
            columns = (
                _column(np, least_pile, clumping, min(count, most), column) for column in glance
            )
            parts = [np.stack(part, axis=-1) for part in zip(*columns, strict=True)]
            parts.append(_memory(np, points[:, :most], min(count, most), parts[-1]))
    else:
        points, few = jax.lax.stop_gradient(points), jnp.minimum(count, most)
        glance = points[:, scattered(count, most, min(most, points.shape[1]))]
        parts = jax.vmap(functools.partial(_column, jnp, least_pile, clumping, few), out_axes=-1)(
            glance
        )
        parts = [*parts, _memory(jnp, points[:, :most], few, parts[-1])]
    return Symptoms(*(part.astype(points.dtype) for part in parts))
