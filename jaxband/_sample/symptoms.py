"""Signs that rows are not independent draws from a smooth density on the whole space.

Each is read from one column of a few thousand rows. The same code runs in NumPy on known data,
where it costs no compilation, and in JAX on traced data. docs/data.md has the rules. A number for
each column has the shape `(d, 1)` here, so that it broadcasts along the rows.
"""

from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxband._sample.layout import scattered
from jaxband._sample.memory import EXAMINED_ROWS, memory_lags
from jaxband._types import Count, Numbers
from jaxband._xla import random
from jaxband._xla.placement import namespace
from jaxband._xla.reductions import row_maxima, row_minima, row_sums

# In standard deviations: values further apart are categories, and not rounded.
COARSEST_STEP = 1.4
# The mean number of copies of values that are discrete in uneven steps.
FEWEST_COPIES = 8
# A value this many times the middle 98%'s range beyond it is a gross outlier.
_GROSS_RANGES = 6.0

# A pile holds this share of the rows if those are independent,
_LEAST_PILE_SHARE = 0.015
# and this share if they are not.
_LEAST_DEPENDENT_PILE_SHARE = 0.05
# A pile has over this many times the copies of the values beside it,
_PILE_CONTRAST = 3
# plus this many.
_EXTRA_COPIES = 8
# In robust standard deviations from the median: a pile so far out is a placeholder.
_PLACEHOLDER_DISTANCE = 6.0

# Gaps between sorted values that are read at each end, or a tenth of all if that is more.
_EXAMINED_GAPS = 120
# At a wall, the first gaps are at most this times all later ones,
_OVER_LATER = 0.6
# this times the next ones,
_OVER_NEXT = 1.1
# and this times the narrowest.
_OVER_NARROWEST = 2.2
# Among so many outermost of all rows, a tail's first gaps are this many times the later ones.
_OUTERMOST = 64
_TAIL_OVER_NEXT = 3.0
# Up to this many more gaps of dependent rows are worth one independent gap.
_CLUMPING = 6.0

# The share by which copies of whole rows must raise a variance.
_LEAST_ADDED_VARIANCE = 0.25
# Rows with copies are over this many times a column's values that lie a least gap apart,
_OVER_ADJACENT = 2
# and distinct rows under this many times its distinct values.
_DISTINCT_ROWS = 1.1

_ByColumn: TypeAlias = Float[Numbers, "d 1"]
_ByEnd: TypeAlias = Float[Numbers, "2 d 1"]

# The interquartile range of a standard normal, and its upper 0.2% point.
_QUARTILES = 1.349
_RARE_DEVIATE = 2.9
# In spreads: values nearer than this differ by the rounding of float64 arithmetic alone.
_ARITHMETIC_NOISE = 1e-9


class Symptoms(NamedTuple):
    """What was found in each column, less the origin. NaN stands for nothing."""

    #: The step of rounding, if it is so coarse that most values have copies.
    step: Float[Numbers, " d"]
    #: The least gap between two values, which no finer rounding can exceed.
    least_gap: Float[Numbers, " d"]
    #: The value of the largest pile at or below the median and above it, and their shares.
    piles: Float[Numbers, "2 d"]
    pile_shares: Float[Numbers, "2 d"]
    #: The least and the greatest value, where the density does not fall away towards them.
    walls: Float[Numbers, "2 d"]
    #: The ends of the range outside which a value is a gross outlier.
    bulk: Float[Numbers, "2 d"]
    #: A standard deviation that piles and outliers do not move.
    spread: Float[Numbers, " d"]
    #: How many places apart the rows are that resemble each other; zero if none do.
    memory: Float[Numbers, " d"]
    #: One if the column's ties are copies of whole rows, and enough to add noise; else zero.
    copied: Float[Numbers, " d"]
    #: One if weighted rows cross the column window by window; else zero. The host alone looks.
    windowed: Float[Numbers, " d"]

    @property
    def known(self) -> bool:
        """Whether they are on the host, so that they can be acted on and put into words."""
        return namespace(self) is np

    def slabs(self) -> Float[Array, "2 2 d"]:
        """The faces of a slab around each pile, wide enough for rounding of either kind."""
        xp = namespace(self)
        half = xp.nan_to_num(self.step / 2) + 1e-4 * self.spread
        half = half[None] + 1e-5 * xp.abs(self.piles)
        return xp.stack([self.piles - half, self.piles + half], axis=1)


class _Columns(eqx.Module):
    """The first `count` values of each column in ascending order, and then infinities."""

    values: Float[Numbers, "d k"]
    count: Count

    @property
    def ranks(self) -> Int[Numbers, "1 k"]:
        return namespace(self).arange(self.values.shape[1], dtype=np.int32)[None]

    @property
    def used(self) -> Bool[Numbers, "1 k"]:
        return self.ranks < self.count

    @property
    def median(self) -> _ByColumn:
        return self.at(self.count >> 1)

    def at(self, rank: Count) -> _ByColumn:
        """The value of this rank, counted from 0."""
        return self.values[:, rank][:, None]


def _sorted(values: Float[Numbers, "d k"], count: Count) -> _Columns:
    xp = namespace(values)
    used = _Columns(values, count).used
    return _Columns(xp.sort(xp.where(used, values, np.inf), axis=1), count)


class _Ties(NamedTuple):
    """For each of the sorted values, the run of its copies and the two runs beside that."""

    copies: Int[Numbers, "d k"]
    #: How many of those come before this one.
    earlier: Int[Numbers, "d k"]
    #: The distance to the nearest other value.
    gaps: Float[Numbers, "d k"]
    #: The copies of the next value down or up, whichever has more.
    copies_beside: Int[Numbers, "d k"]


def _ties(columns: _Columns) -> _Ties:
    xp = namespace(columns)
    values = columns.values
    last_rank = values.shape[1] - 1
    changes = values[:, 1:] != values[:, :-1]
    both_ways = xp.pad(xp.stack([changes, changes[:, ::-1]]), ((0, 0), (0, 0), (1, 0)))
    run_starts = xp.where(both_ways, columns.ranks[None], 0)
    if xp is np:
        run_starts = np.maximum.accumulate(run_starts, axis=2)
    else:
        run_starts = jax.lax.cummax(run_starts, axis=2)
    first = run_starts[0]
    last = last_rank - run_starts[1, :, ::-1]
    copies = xp.where(columns.used, last - first + 1, 0)

    beside = xp.stack([first - 1, last + 1])
    exists = (beside >= 0) & (beside < columns.count)
    row_starts = (last_rank + 1) * np.arange(len(values), dtype=np.int32)[None, :, None]
    places = row_starts + xp.clip(beside, 0, last_rank)
    gaps = xp.where(exists, xp.abs(values.ravel()[places] - values[None]), np.inf)
    copies_beside = xp.where(exists, copies.ravel()[places], 0)
    return _Ties(
        copies=copies,
        earlier=columns.ranks - first,
        gaps=xp.minimum(gaps[0], gaps[1]),
        copies_beside=xp.maximum(copies_beside[0], copies_beside[1]),
    )


class _Spacing(NamedTuple):
    """How far apart a column's values lie, as a whole and from their neighbours."""

    spread: _ByColumn
    least_gap: _ByColumn
    #: The step of a rounded column, and else zero.
    step: _ByColumn
    #: Whether the values are evenly spaced, but too far apart to be rounded ones.
    categorical: Bool[Numbers, "d 1"]


def _spacing(columns: _Columns, ties: _Ties) -> _Spacing:
    """Rounded values have copies, and most lie one step from their nearest neighbour."""
    xp = namespace(columns)
    count = columns.count
    quartile_range = columns.at((3 * count) >> 2) - columns.at(count >> 2)
    typical_gap = _sorted(ties.gaps, count).median
    regular = (ties.copies > 1) & (xp.abs(ties.gaps - typical_gap) < 0.1 * typical_gap)
    distinct = columns.used & (ties.gaps > _ARITHMETIC_NOISE * quartile_range)
    least_gap = row_minima(ties.gaps, distinct)
    deviation = xp.sqrt(row_sums((columns.values - columns.median) ** 2, columns.used) / count)
    regular_count = row_sums(regular)
    step = typical_gap + row_sums(ties.gaps - typical_gap, regular) / xp.maximum(regular_count, 1)
    discrete = 2 * regular_count > count
    # Values in uneven steps are few, while the rows are not. The last column is their fingerprint.
    values = row_sums(columns.used & (ties.earlier == 0))
    uneven = (FEWEST_COPIES * values < count) & (2 * values <= values[-1:])
    rounded = (discrete | uneven) & (step < COARSEST_STEP * deviation)
    return _Spacing(
        spread=xp.where(quartile_range > 0, quartile_range / _QUARTILES, deviation),
        least_gap=xp.where(least_gap < np.inf, least_gap, np.nan),
        step=xp.where(rounded, step, 0),
        categorical=discrete & ~rounded,
    )


def _is_remote(values: Numbers, median: Numbers, spread: Numbers) -> Bool[Numbers, "..."]:
    """Whether a pile at these values would be a placeholder, such as −999."""
    distance = namespace(values).abs(values - median)
    return distance > _PLACEHOLDER_DISTANCE * spread


def _piles(
    columns: _Columns, ties: _Ties, spacing: _Spacing, dependent: bool
) -> tuple[_ByEnd, _ByEnd]:
    """The value and the share of the largest pile on either side of the median."""
    xp = namespace(columns)
    values = columns.values
    least_share = _LEAST_DEPENDENT_PILE_SHARE if dependent else _LEAST_PILE_SHARE
    extra_copies = xp.where(_is_remote(values, columns.median, spacing.spread), 1, _EXTRA_COPIES)
    stands_out = ties.copies > _PILE_CONTRAST * ties.copies_beside + extra_copies
    piled = (stands_out | spacing.categorical) & (ties.copies >= least_share * columns.count)

    halves = xp.stack([values <= columns.median, values > columns.median])
    sizes = xp.where(halves & piled[None], ties.copies[None], 0)
    largest = row_maxima(sizes)
    value = row_minima(values[None], sizes == largest)
    return xp.where(largest > 0, value, np.nan), largest / columns.count


class _Stretch(NamedTuple):
    """The sum of some successive gaps, and their number."""

    total: _ByEnd
    length: Count

    def is_below(self, factor: float | Numbers, other: "_Stretch") -> Bool[Numbers, "2 d 1"]:
        """Whether its mean is below a multiple of the other's."""
        return self.total * other.length < factor * other.total * self.length


def _stretches(
    terms: Float[Numbers, "... d k"], places: Int[Numbers, "2 1 k"], *marks: tuple[Count, Count]
) -> list[_Stretch]:
    """For each pair of marks, the terms whose place is after the first and not after the second."""
    return [
        _Stretch(row_sums(terms, (places > after) & (places <= until)), until - after)
        for after, until in marks
    ]


def _walls(columns: _Columns, ties: _Ties, spacing: _Spacing, clumping: float | Numbers) -> _ByEnd:
    """The least and the greatest value, where the values begin at a wall.

    Gap i from an end, times i, is about constant in a tail, and grows as i from a wall. So its mean
    over the first k gaps is compared with that over the next ones, allowing for the noise in k
    gaps. `clumping` of them are worth one independent gap. A narrow cluster at the edge passes that
    test too, but its very first gaps are wider than some that follow.
    """
    xp = namespace(columns)
    count = columns.count
    place_in_cell = (ties.earlier + 0.5) / xp.maximum(ties.copies, 1) - 0.5
    unrounded = columns.values + spacing.step * place_in_cell
    gaps = xp.where(columns.used[:, 1:], xp.diff(unrounded, axis=1), 0)[None]
    from_end = xp.stack([columns.ranks[:, 1:], count - columns.ranks[:, 1:]])

    last = xp.maximum(count // 10, xp.minimum(count // 3, _EXAMINED_GAPS))
    k = xp.maximum(last >> 3, 1)
    half = (k + 1) >> 1
    whole = xp.maximum(k, 2)

    first, following, later = _stretches(gaps * from_end, from_end, (0, k), (k, 3 * k), (k, last))
    outermost, *inner = _stretches(
        gaps, from_end, (0, half), (half, whole), (whole, whole + k), (whole + k, 4 * k)
    )
    # The 0.2% point of a mean of k exponentials, by Wilson and Hilferty's approximation.
    variance = clumping / (9 * k)
    chance = xp.maximum(1 - variance - _RARE_DEVIATE * xp.sqrt(variance), 0) ** 3
    steep = first.is_below(chance * _OVER_LATER, later)
    steep &= first.is_below(chance * _OVER_NEXT, following)
    for stretch in inner:
        steep &= ~stretch.is_below(1 / _OVER_NARROWEST, outermost)
    return xp.where(steep, xp.stack([columns.at(0), columns.at(count - 1)]), np.nan)


def _ends_in_tails(
    points: Float[np.ndarray, "d n"], steps: _ByColumn, clumping: float
) -> np.ndarray:
    """Whether the very first gaps at each end are wide beside the next, among all the rows.

    Of an outermost cluster among many, the rows that are examined are too few to show its tail.
    """
    ends = np.sort(np.partition(np.stack([points, -points]), _OUTERMOST)[..., : _OUTERMOST + 1])
    first = (ends[..., 6:7] - ends[..., :1] - steps) / 6
    return first > _TAIL_OVER_NEXT * clumping * (ends[..., -1:] - ends[..., 16:17]) / (
        _OUTERMOST - 16
    )


def _bulk(columns: _Columns, piles: _ByEnd, spread: _ByColumn) -> _ByEnd:
    """Some multiple of the middle 98%'s range beyond it, or just short of a placeholder."""
    xp = namespace(columns)
    count = columns.count
    tail = xp.minimum(xp.maximum(count // 100, 2), count >> 2)
    low = columns.at(tail)
    high = columns.at(count - 1 - tail)
    reach = xp.where(high > low, _GROSS_RANGES * (high - low), np.inf)
    median = columns.median[None]
    return xp.where(
        _is_remote(piles, median, spread[None]),
        piles + 0.01 * (median - piles),
        xp.stack([low - reach, high + reach]),
    )


def _copied(
    columns: _Columns, ties: _Ties, spacing: _Spacing, pile_shares: _ByEnd, count: Count
) -> Bool[Numbers, "d 1"]:
    """Whether whole rows repeat, and not by rounding. The last column is the rows' fingerprint.

    Rounded rows repeat too. But they have many more distinct values than any one column, and a
    rounded column has more values one least gap apart than values with copies.
    """
    xp = namespace(columns)
    is_first = columns.used & (ties.earlier == 0)
    distinct = row_sums(is_first)
    repeated = row_sums(is_first & (ties.copies > 1))
    adjacent = row_sums(is_first & (ties.gaps < 1.5 * spacing.least_gap))
    repeats = 1 - distinct[-1:] / columns.count - pile_shares[0, -1:] - pile_shares[1, -1:]
    # Few of a row's copies are among those that are examined.
    added_variance = 2 * repeats * count / columns.count
    continuous = repeated[-1:] > _OVER_ADJACENT * adjacent
    whole_rows = distinct[-1:] < _DISTINCT_ROWS * distinct
    return xp.logical_and(added_variance > _LEAST_ADDED_VARIANCE, continuous & whole_rows)


def _with_fingerprints(points: Float[Numbers, "d k"]) -> Float[Numbers, "d+1 k"]:
    """With a last column that is equal for equal rows, and seldom for others."""
    xp = namespace(points)
    hashed = random.fingerprint(points.astype(np.float32).view(np.uint32), np.zeros((), np.uint32))
    return xp.vstack([points, (hashed >> 8).astype(points.dtype)])


def _glance(points: Float[Numbers, "d n"], count: Count) -> _Columns:
    """The columns and the fingerprints of some rows that are spread over the first `count`."""
    most = EXAMINED_ROWS
    if points.shape[1] > most:
        room = None if isinstance(points, np.ndarray) else most
        points = points[:, scattered(count, most, room)]
        count = min(count, most) if room is None else jax.numpy.minimum(count, most)
    return _sorted(_with_fingerprints(points), count)


def examine(points: Float[Numbers, "d n"], count: Count, dependent: bool) -> Symptoms:
    """Of the first `count` rows, which have no derivative.

    Rows that are `dependent` may repeat without making a pile.
    """
    xp = namespace(points)
    most = EXAMINED_ROWS
    # Rows far apart in a long series are nearly independent.
    clumping = 1 + _CLUMPING * most / (most + count) if dependent else 1.0
    with np.errstate(all="ignore"):
        columns = _glance(points, count)
        ties = _ties(columns)
        spacing = _spacing(columns, ties)
        piles, pile_shares = _piles(columns, ties, spacing, dependent)
        walls = _walls(columns, ties, spacing, clumping)[:, : len(points)]
        if isinstance(points, np.ndarray) and count > most and np.isfinite(walls).any():
            tails = _ends_in_tails(points[:, :count], spacing.step[:-1], float(clumping))
            walls = np.where(tails, np.nan, walls)
        found = Symptoms(
            step=xp.where(spacing.step > 0, spacing.step, np.nan),
            least_gap=spacing.least_gap,
            piles=piles,
            pile_shares=pile_shares,
            walls=walls,
            bulk=_bulk(columns, piles, spacing.spread),
            spread=spacing.spread,
            memory=memory_lags(points, count, spacing.spread[:-1], dependent),
            copied=_copied(columns, ties, spacing, pile_shares, count) & (not dependent),
            windowed=xp.zeros_like(spacing.spread),
        )
        return Symptoms(*(part[..., : len(points), 0].astype(points.dtype) for part in found))
