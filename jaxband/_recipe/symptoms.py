"""Symptoms of what was not declared. `_sample/symptoms.py` has the rules."""

from typing import NamedTuple


class _Symptoms(NamedTuple):
    """What all the checks share, and those for rounding and outliers."""

    #: Rows that are examined.
    rows: int = 2048
    #: In standard deviations: values further apart are categories, and not rounded.
    coarsest_step: float = 1.4
    #: A value this many times the middle 98%'s range beyond it is a gross outlier.
    gross_ranges: float = 6.0
    #: A wall or a pile matters to a line within this many kernel widths,
    near_widths: float = 1.5
    #: plus this many standard errors.
    near_errors: float = 2.0


SYMPTOMS = _Symptoms()


class _Piles(NamedTuple):
    """Many copies of one value."""

    #: Of the rows, if those are independent.
    least_share: float = 0.015
    #: Of the rows, if they are not.
    least_dependent_share: float = 0.05
    #: A pile has over this many times the copies of the values beside it,
    contrast: int = 3
    #: plus this many.
    extra_copies: int = 8
    #: In robust standard deviations from the median: a pile so far out is a placeholder.
    placeholder_distance: float = 6.0


PILES = _Piles()


class _WallGaps(NamedTuple):
    """The gaps between the sorted values at each end of a column, which show a wall."""

    #: Gaps that are read, or a tenth of all if that is more.
    examined: int = 120
    #: At a wall, the first gaps are at most this times all later ones,
    over_later: float = 0.6
    #: this times the next ones,
    over_next: float = 1.1
    #: and this times the narrowest.
    over_narrowest: float = 2.2
    #: Up to this many more gaps of dependent rows are worth one independent gap.
    clumping: float = 6.0


WALL_GAPS = _WallGaps()


class _Memory(NamedTuple):
    """Rows that are like those before them."""

    #: A row is compared with the next, and with one at most this many places on.
    longest_lag: int = 20
    #: So many classes, one after another, do not pass for a memory.
    stacked_classes: int = 10
    #: Rises less falls, as a share, of a sorted column.
    sorted_trend: float = 0.8
    #: The same of a column that breaks its ties.
    tie_breaking_trend: float = 0.2


MEMORY = _Memory()


class _Copies(NamedTuple):
    """Rows that are exact copies of others, though their columns are not rounded."""

    #: The share by which they must raise a variance.
    least_variance: float = 0.25
    #: Rows with copies are over this many times a column's values that lie a least gap apart,
    over_adjacent: int = 2
    #: and distinct rows under this many times its distinct values.
    distinct_rows: float = 1.1


COPIES = _Copies()


class _Interleaving(NamedTuple):
    """Chains that take turns, so that the correlation of rows has a peak at their number."""

    #: Consecutive rows that are examined.
    rows: int = 8192
    #: Steps that each chain must take within those.
    fewest_steps: int = 4
    #: In standard errors: how far the peak stands above the lags beside it.
    least_peak: float = 5.5
    #: In a declared series, the share of the peak that must be gone at a late multiple of its lag.
    least_fading: float = 0.25
    #: Of several peaks, the one with the most correlation × lag^(−this) is reported.
    favour_for_short_lags: float = 0.05


INTERLEAVING = _Interleaving()


class _Collinearity(NamedTuple):
    """A combination of columns that is constant but for their rounding."""

    #: Its variance is at most this times what rounding alone would give it.
    margin: float = 2.0
    #: Rounding accounts for at most this share of a column's variance. Coarser values are classes.
    largest_share: float = 0.02
    #: With fewer rows, the least gap between values says nothing about their rounding.
    fewest_rows: int = 20


COLLINEARITY = _Collinearity()
