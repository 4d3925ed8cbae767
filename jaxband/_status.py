"""What went wrong with a line or a band, and what to do about it."""

import enum
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int


class Status(enum.IntEnum):
    """The values of `status` on lines, draws, bands, clusters and landscapes.

    Below 20 and not `OK`, nothing could be computed and the numbers are NaN. From 20 up the
    numbers are there, but should not be trusted.

    Example:
        >>> jb.Status(7).name, jb.Status(7).message
        ('INVALID_LEVEL', 'the level is outside (0, 1); give a probability such as 0.95')
    """

    OK = 0
    INVALID_DATA = 1
    INVALID_WEIGHTS = 2
    INVALID_START = 3
    INVALID_HORIZON = 4
    INVALID_METRIC = 5
    INVALID_BANDWIDTH = 6
    INVALID_LEVEL = 7
    INVALID_SHAPE = 8
    FAR_FROM_DATA = 9
    FLOW_UNDEFINED = 10
    HORIZON_PAST_MODE = 11
    SOLVER_FAILED = 12
    NOT_FINITE = 13
    FEW_OBSERVATIONS = 20
    CRITICAL_START = 21
    SADDLE = 22
    RIPPLE = 23
    MODE_NOT_REACHED = 24
    BASIN_BOUNDARY = 25
    SINGULAR_END = 26
    FEW_DRAWS = 27
    LOW_PRECISION = 28
    UNRESOLVED = 29
    FEW_GROUPS = 30
    SHORT_CHAIN = 31
    DEPENDENT_ROWS = 32
    ROUNDED = 33
    PILE = 34
    WALL = 35
    UNFINISHED_DRAWS = 36
    COPIES = 37
    UNTESTABLE = 38
    GAP = 39
    UNSURE_ROUTE = 40
    MANY_COLUMNS = 41
    ONE_BASIN = 42
    UNPROVEN = 43
    ESTIMATED_WEIGHTS = 44

    @property
    def message(self) -> str:
        """The cause and the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "ok",
    Status.INVALID_DATA: "the data have NaN or infinite values, or a constant or collinear "
    "column, or do not fit their bounds, periods or resolution; call once without jit to see which",
    Status.INVALID_WEIGHTS: "the weights or counts are negative, not finite, or positive on too "
    "few rows; give non-negative weights and counts",
    Status.INVALID_START: "the start is NaN, infinite or outside the bounds; give a finite point "
    "within them",
    Status.INVALID_HORIZON: "the horizon is not positive and finite; give such a time, or None",
    Status.INVALID_METRIC: "the metric is not positive definite; give positive lengths",
    Status.INVALID_BANDWIDTH: "the bandwidth is not positive definite, spans over a third of a "
    "period or of two bounds, or correlates two bounded columns; give positive, shorter lengths",
    Status.INVALID_LEVEL: "the level is outside (0, 1); give a probability such as 0.95",
    Status.INVALID_SHAPE: "the shape's weight is not positive and finite after t = 0; "
    "change its function or parameter",
    Status.FAR_FROM_DATA: "the start is far from all data, where the estimate is flat; start "
    "nearer the data, and check the order and units of its coordinates",
    Status.FLOW_UNDEFINED: "the flow's factor phi is not positive and finite on the line, or has "
    "no finite derivative; start where the estimate is positive, and let phi be smooth and read "
    "the density at x only",
    Status.HORIZON_PAST_MODE: "the horizon lies past the mode's height, where this flow ends; "
    "give a shorter horizon, or None",
    Status.SOLVER_FAILED: "the solver ran out of steps before the horizon; use the default "
    "solver, a larger bandwidth or a shorter horizon",
    Status.NOT_FINITE: "the error overflowed; use a shorter horizon, a start nearer the data, "
    "or float64",
    Status.FEW_OBSERVATIONS: "too few observations lie near the line; start where the data are "
    "denser, or use more data or fewer columns",
    Status.CRITICAL_START: "the start is at a critical point, or its gradient cannot be told "
    "from zero, so the line has no clear direction; move the start onto a slope",
    Status.SADDLE: "the line ends at a saddle, not a mode; move the start off the boundary "
    "between two basins",
    Status.RIPPLE: "the line ends at a false peak, a ripple in the tail of a kernel of order 4 or "
    "6; start nearer the data, or use kernel=Gaussian(order=2)",
    Status.MODE_NOT_REACHED: "the solver ran out of steps and the mode was not reached; use the "
    "default solver, or give a horizon",
    Status.BASIN_BOUNDARY: "the start is so near the boundary between two clusters that the "
    "simulated lines end at different modes; move the start, or use more data or a larger "
    "bandwidth",
    Status.SINGULAR_END: "the line's error was linearised, which fails near a bound, and near the "
    "mode if the flow's speed is infinite there; give a shorter horizon, or for a band use "
    "method=Bootstrap() without bias_correction",
    Status.FEW_DRAWS: "too few draws for the level; raise num_draws to 10 / (1 - level) or more, "
    "and to k times that for k joint bands from PluginSDE or a method of your own",
    Status.LOW_PRECISION: "float32 cannot hold the result at this offset or scale; centre and "
    "rescale the data, call without jit, or enable jax_enable_x64",
    Status.UNRESOLVED: "the data near the line have detail finer than the estimate can follow, "
    "such as a pile of nearly equal values or a sharp edge; remove the pile, transform the column, "
    "or give a bandwidth",
    Status.FEW_GROUPS: "there are too few groups, or a few hold most of the weight, so the noise "
    "between groups is poorly known; use 20 or more, or dependence='serial' if each is a chain",
    Status.SHORT_CHAIN: "the series is too short for its autocorrelation, or its chains have not "
    "mixed, so its noise is poorly known; run it for at least 50 autocorrelation times",
    Status.DEPENDENT_ROWS: "rows resemble those before them, so the band is too narrow; pass "
    "dependence='serial' for a series, groups for subjects, both for walkers, or "
    "dependence='none' if they are independent",
    Status.ROUNDED: "a column is rounded so coarsely that the estimate has a ridge at each value; "
    "pass resolution with each column's step, or resolution=0 to take the values as they are",
    Status.PILE: "the line passes near a pile of equal values, which no smooth density describes; "
    "if they were clipped pass the limit in bounds, and else drop those rows",
    Status.WALL: "the line passes near an edge of the data, where the estimate is biased; pass "
    "bounds, or periodic if the column is an angle or a time of day",
    Status.UNFINISHED_DRAWS: "over 1% of the simulated lines ran out of steps before the horizon, "
    "so their errors are not known; give a shorter horizon, or a metric in which the columns have "
    "like spreads",
    Status.COPIES: "many rows are exact copies of others, as after resampling, so the band is too "
    "narrow; pass each distinct row once, with its number of copies in weights",
    Status.UNTESTABLE: "the rows are too few or too scattered to test their modes, so the clusters "
    "may be more than those found; use more rows, fewer columns or a larger bandwidth",
    Status.GAP: "a cluster holds rows that an almost empty valley parts from its mode, though they "
    "are too few to prove a mode of their own; beyond_gap marks them",
    Status.UNSURE_ROUTE: "over 10% of the draws take another route between these modes, and the "
    "band is for this route alone; use more data",
    Status.MANY_COLUMNS: "past eight columns the estimate is smoothed heavily, so its barriers are "
    "too low, its paths are biased, and basins that overlap are merged; use the shares of the "
    "basins found, or select fewer columns",
    Status.ONE_BASIN: "the rows show one basin, so there are no shares to compare; if you know of "
    "more, pass clusters from modal_clusters with a bandwidth",
    Status.ESTIMATED_WEIGHTS: "weighted rows come window by window, so the weights were probably "
    "estimated, and their error is left out; pass replicate_weights, or dependence='none' if the "
    "weights are exact",
    Status.UNPROVEN: "the data do not prove that this basin has a mode of its own; use more rows",
}


class BandWarning(UserWarning):
    """A result should not be trusted, or depends on the units in a way that may surprise.

    Example:
        >>> import warnings
        >>> data = abs(jax.random.normal(jax.random.key(0), (2000, 2)))
        >>> with warnings.catch_warnings(record=True) as seen:
        ...     warnings.simplefilter("always", jb.BandWarning)
        ...     density = jb.kde(data, bandwidth=0.4)
        >>> "pass bounds" in str(seen[0].message)
        True
    """


class Verdict(NamedTuple):
    """A status that is known on the host, with its cause and remedy in the case at hand."""

    status: Status = Status.OK
    text: str = ""

    @property
    def message(self) -> str:
        """The status's name and the text, or "ok"."""
        return f"{self.status.name}: {self.text}" if self.status else "ok"

    def otherwise(self, other: "Verdict") -> "Verdict":
        """This one if it is not ok, and else the other."""
        return self if self.status else other


def flag(condition: Bool[Array, "..."] | bool, status: Status) -> Int[Array, "..."]:
    """`status` where the condition holds, else `OK`."""
    return jnp.where(condition, jnp.int32(status), jnp.int32(0))


def failed(status: Int[Array, "..."]) -> Bool[Array, "..."]:
    """Whether a status means that there are no numbers."""
    return (status > 0) & (status < int(Status.FEW_OBSERVATIONS))


def combine(*statuses: Int[Array, "..."] | int) -> Int[Array, "..."]:
    """The most basic problem among several: the lowest code that is not `OK`."""
    codes = (jnp.asarray(status, jnp.int32) for status in statuses)
    return functools.reduce(jnp.minimum, (jnp.where(code > 0, code, 100) for code in codes)) % 100
