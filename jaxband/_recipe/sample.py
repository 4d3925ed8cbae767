"""Constants of the rows: their scatter, their domain, their dependence and their rounding."""

from typing import NamedTuple


class _Scatter(NamedTuple):
    """The robust covariance of the rows."""

    #: Rows fade out past this squared Mahalanobis distance,
    outlier_base: float = 16.0
    #: plus this for each column.
    outlier_per_column: float = 6.0
    #: A pile of equal rows keeps this many times the usual number of copies.
    pile_copies: int = 10
    #: The ratio of two columns' spreads that earns a warning about units.
    unequal_spreads: float = 10.0


SCATTER = _Scatter()


class _Domain(NamedTuple):
    """Walls and periods."""

    #: A rule's widest kernel fits so often into a period, or between two walls.
    widths_across: float = 4.5
    #: A caller's bandwidth must fit so often.
    fewest_widths: float = 3.0
    #: Rows' worth of a flat density, in the slope that corrects a kernel sum at a wall.
    flat_rows: float = 4.0


DOMAIN = _Domain()


class _Dependence(NamedTuple):
    """Groups and series."""

    #: Sources of noise that joint draws share. They move a radius by about 1%.
    sources: int = 2048
    #: Pairs of dependent rows from which a design effect is estimated.
    pairs: int = 8192
    #: A series' window, over its autocorrelation time.
    window_per_time: float = 1.25
    #: The window in which that time is measured, over the series' window.
    pilot_widening: float = 3.0
    #: Rounds in which the window and that time are found from each other.
    window_rounds: int = 12
    #: Groups, or windows of a series, needed to estimate the noise.
    fewest_parts: int = 20


DEPENDENCE = _Dependence()


class _Rounding(NamedTuple):
    """Values that were rounded to a step."""

    #: Read by the pilot that puts rounded values back in their cells.
    pilot_rows: int = 4096
    #: Rows' worth of caution in that pilot's curvature.
    prior_rows: float = 2.0
    #: A cell's density is taken as constant on each of this many parts.
    subcells: int = 16
    #: In a column's variance: a coarser step adds no more noise than this one.
    coarsest_squared_step: float = 3.0
    #: In plug-in bandwidths: a detected step above this is undone.
    step_matters: float = 1.0
    #: In normal-scale bandwidths: a detected step below this is not examined.
    negligible_step: float = 0.1
    #: In kernel widths: a step above this shows in the estimate.
    resolved_step: float = 1.5


ROUNDING = _Rounding()
