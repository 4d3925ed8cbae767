"""Constants of the methods, their diagnostics and the band's calibration."""

from typing import NamedTuple


class _Linear(NamedTuple):
    """Where a linearised line can be trusted."""

    #: In bandwidths: linear draws are not trusted nearer a wall.
    clearance: float = 2.0
    #: A factor in a flow's pace, over which no linearisation holds.
    pace_change: float = 4.0
    #: In bandwidths: how far before its mode a line's last speed is compared.
    speed_check: float = 0.25
    #: In kernel widths: linear draws hold up to this standard error.
    spread: float = 0.5


LINEAR = _Linear()


class _Drift(NamedTuple):
    """The smoother drift of `StabilizedBootstrap`."""

    #: Its bandwidth over the line's, where the error is small,
    least_widening: float = 1.22
    #: and where it is large.
    greatest_widening: float = 2.3
    #: That of a first pass, which measures the line's error.
    trial_widening: float = 1.9
    #: The error, in bandwidths, that gets the widening halfway.
    middling_error: float = 0.78
    #: The steepness of the change, in the log of the squared error.
    switch: float = 3.0
    #: The share of the estimate's concavity that the smoother Hessian keeps,
    concavity_kept: float = 0.1
    #: less this many e-folds of an error's growth for each bandwidth travelled.
    growth_allowed: float = 2.0
    #: The change of log speed in one standard error at which the timing term fades.
    timing_fade: float = 0.5


DRIFT = _Drift()


class _Resampling(NamedTuple):
    """The bootstraps that follow each resample's own line."""

    #: The share of resampled lines that may run out of steps.
    most_unfinished: float = 0.01
    #: Rows under the kernel at which a resample's counts are taken as normal.
    counted_neighbours: float = 25.0
    #: The fewest resamples that stand in for E*f̂*.
    fewest_pooled: int = 4
    #: The most. These add 1/64 to the variance.
    most_pooled: int = 64
    #: Between those limits, the size of the pool.
    pooled_rows: int = 2**24


RESAMPLING = _Resampling()


class _Support(NamedTuple):
    """Whether enough rows lie near a line. A point at z bandwidths from a row has s = ‖z‖²/2."""

    #: A point is far from the data if it has less weight than one row gives at this s,
    far_base: float = 12.0
    #: plus this for each column,
    far_per_column: float = 3.0
    #: but at most this.
    far_limit: float = 70.0
    #: Rows needed near each place that is checked.
    fewest_neighbours: float = 4.0
    #: The number of those places along the line.
    checks: int = 8


SUPPORT = _Support()


class _StartTest(NamedTuple):
    """The test for a zero gradient at the start."""

    #: Its confidence level.
    level: float = 0.95
    #: Its bandwidth over the line's.
    widening: float = 1.3
    #: In bandwidths: the default method heeds the test only this near a critical point.
    near_critical_point: float = 0.5


START_TEST = _StartTest()


class _Basin(NamedTuple):
    """Whether draws end at another mode than the line does."""

    #: In kernel widths: draws with a smaller standard error cannot change basin.
    safe_spread: float = 0.35
    #: Draws that are followed uphill.
    probes: int = 32
    #: The share of them that may end elsewhere.
    most_strays: float = 0.1
    #: An end is another mode if it is this many kernel widths away, and
    other_mode_widths: float = 2.0
    #: either this many of the data's standard deviations away,
    other_mode_deviations: float = 0.6
    #: or across a valley that falls to this share of the lower peak.
    other_mode_valley: float = 0.7


BASIN = _Basin()


class _Calibration(NamedTuple):
    """From draws to a band."""

    #: The soft maximum of m values is at most log(m)/this too high: 0.1% for 64 times.
    maximum_sharpness: int = 4000
    #: In standard deviations of the log statistic. It adds about 0.002 to a coverage of 0.90.
    quantile_smoothing: float = 0.12
    #: The fewest draws that should lie beyond the quantile, on its thinner side.
    tail_draws: int = 10
    #: The share of the horizon over which the default weight widens the band.
    early_margin: float = 0.01
    #: The share of a ball in the default cross-section's covariance.
    roundness: float = 0.03
    #: That cross-section is at most this times the least that would hold every draw at its time.
    widest_band: float = 1.5


CALIBRATION = _Calibration()


class _Tuning(NamedTuple):
    """The search for the thinnest band."""

    #: Of the optimised weight; few enough that it cannot bend around single draws.
    knots: int = 8
    #: Of the default optimiser, Adam.
    learning_rate: float = 0.05


TUNING = _Tuning()
