"""Constants of modal clustering. Distances are in kernel widths."""

from typing import NamedTuple


class RidgeKernel(NamedTuple):
    """A test kernel's widths along a ridge and across it."""

    along: float
    across: float


class Ramp(NamedTuple):
    """In standard errors: where an allowance starts, and where it is made in full."""

    start: float
    full: float


class _Clusters(NamedTuple):
    """The ascent from the rows to their modes."""

    #: Ends this close are one mode. A point at a saddle is pushed off by as much.
    same_mode: float = 0.05
    #: The same for the rough lines of a resample.
    same_resampled_mode: float = 0.5
    #: Below this share of one row's peak, a table's value is mostly rounding.
    table_floor: float = 0.1
    #: The log of the share of one row's peak below which f̂ counts as zero.
    lowest_level: float = -25.0
    #: Of each row, in the graph that finds where basins meet.
    neighbours: int = 10


CLUSTERS = _Clusters()


class _Ellipsoids(NamedTuple):
    """The confidence region of each mode."""

    #: A narrower pilot inflates the ellipsoids, and a wider one misses sharp peaks.
    bias_pilot: float = 1.8
    #: Of each mode's error.
    draws: int = 1000
    #: A fall in log f̂, on the way to a mode, that is put down to interpolation.
    level_slope: float = 0.01
    #: A mode that persists in a smaller share of the draws has no ellipsoid.
    least_persistence: float = 0.1
    #: So many clusters get their ellipsoid from the adaptive estimate,
    most_adaptive: int = 20
    #: if they have so many rows.
    fewest_adaptive_rows: int = 10


ELLIPSOIDS = _Ellipsoids()


class _Saddles(NamedTuple):
    """Newton's method, from a link between two basins to their saddle."""

    #: One row in each cell of this side is enough for the graph of those links.
    cell: float = 0.3
    #: The most steps.
    steps: int = 24
    #: The longest step.
    reach: float = 0.5
    #: Added to each curvature of log f̂.
    least_bend: float = 1e-3


SADDLES = _Saddles()


class _ModeTest(NamedTuple):
    """The test of whether a mode stands above its saddle."""

    #: A mode lower than this many rows' peak has the p-value 1.
    fewest_rows: float = 2.5
    #: The kernels that read a contrast, finest first.
    kernels: tuple[RidgeKernel, ...] = (
        RidgeKernel(along=0.9, across=1.8),
        RidgeKernel(along=1.8, across=2.7),
        RidgeKernel(along=3.6, across=4.5),
    )
    #: Added to each curvature of log f̂, in finding a ridge's direction.
    least_bend: float = 0.02
    #: Over which a ridge's narrowing comes to be allowed for.
    narrowing: Ramp = Ramp(start=1.0, full=2.0)
    #: Of mean shift across the ridge, from a saddle to a test kernel's own.
    crest_steps: int = 4
    #: The farthest that they go, in that kernel's width.
    crest_reach: float = 0.5
    #: A thin kernel's cross-section, as a share of the finest test kernel's.
    core_area: float = 1 / 4
    #: The farthest that it goes across the ridge to find a core, in its own width.
    core_reach: float = 3.0
    #: Over which a valley's core comes to be allowed for.
    thin_core: Ramp = Ramp(start=1.5, full=2.5)
    #: A higher one would take minutes to simulate.
    highest_level: float = 0.9999
    #: Sets of kernels that one call of a contrast's program takes.
    sections_per_page: int = 6


MODE_TEST = _ModeTest()


class _Ridge(NamedTuple):
    """The level ridge whose simulated contrasts give that test its threshold."""

    #: The least that a valley counts for, in widths along the ridge.
    shortest_valley: float = 6.0
    #: The most.
    longest_valley: float = 11.0
    #: Of the grid on which it is simulated.
    step: float = 0.4
    #: The fewest simulations.
    fewest_draws: int = 4000
    #: The fewest of them beyond the threshold.
    fewest_tail_draws: int = 40


RIDGE = _Ridge()


class _Atlas(NamedTuple):
    """The sites at which the draws' field is taken, and the lines that are followed among them."""

    #: One row in each cell of this side is a site.
    cell: float = 0.25
    #: Sites lie this near a boundary, unless rows move from more than half as far.
    reach: float = 2.0
    #: Of a line.
    longest_step: float = 0.35
    #: The farthest that a line goes from a site.
    farthest_stray: float = 2.0
    #: That each line takes.
    steps: int = 28
    #: Rows that one call of the program follows on a CPU.
    rows_per_page: int = 64
    #: Draws that it follows for each.
    draws_per_page: int = 50


ATLAS = _Atlas()


class _Labels(NamedTuple):
    """The bootstrap of labels."""

    #: Rows in one cell of this side are followed as one.
    same_row: float = 0.02
    #: The standard deviation of the log of a squared gap between lone rows.
    gap_noise: float = 0.6
    #: A certain row is this many tenth-neighbour distances from a doubtful one,
    certain_margin: float = 1.0
    #: and a mean-shift step more, which is taken to be no longer than this.
    longest_spreading: float = 4.0


LABELS = _Labels()
