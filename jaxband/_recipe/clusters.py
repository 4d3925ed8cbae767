"""Constants of modal clustering. Distances are in local kernel widths."""

from typing import NamedTuple


class RidgeKernel(NamedTuple):
    """A test kernel's widths along a ridge and across it."""

    along: float
    across: float


class Ramp(NamedTuple):
    """Where an allowance starts, and where it is made in full."""

    start: float
    full: float


class _Clusters(NamedTuple):
    """The ascent from the rows to their modes."""

    #: The adaptive estimate's kernel width, over its extent. It is about a plug-in bandwidth.
    width_per_extent: float = 0.4
    #: Points at which a CPU sounds the estimate at once.
    sounded_at_once: int = 4
    #: Ends this close are one mode. A point at a saddle is pushed off by as much.
    same_mode: float = 0.05
    #: Ends on an atlas in one cell of this side lead to one mode.
    same_end: float = 0.25
    #: Times that a line on an atlas is taken up again, if it runs out of steps.
    legs: int = 12
    #: Times that it is taken up again, if Newton's method finds no mode near its end.
    climbs: int = 4
    #: A point that is further from all of an atlas' sites has no cluster.
    farthest: float = 12.0
    #: Below this share of one row's peak, a table's value is mostly rounding.
    table_floor: float = 0.1
    #: A row is faint if the estimate there is below this share of one row's peak.
    faint_share: float = 0.1
    #: The log of the share of one row's peak below which f̂ counts as zero.
    lowest_level: float = -25.0
    #: Of each row, in the graph that finds where basins meet.
    neighbours: int = 10
    #: That a basin keeps when the rows are thinned.
    fewest_kept: int = 16


CLUSTERS = _Clusters()


class _Inheritance(NamedTuple):
    """A row takes the basin of the labelled rows around it, if they agree."""

    #: So many rows get lines of their own in any case.
    first_rows: int = 4096
    #: Each round labels this many times as many rows as the last.
    growth: int = 4
    #: So many must agree,
    voters: int = 12
    #: within this distance.
    reach: float = 1.0
    #: In more columns no row has so many others near.
    columns: int = 6


INHERITANCE = _Inheritance()


class _Merging(NamedTuple):
    """The grid on which rows are merged before the adaptive estimate is sounded."""

    fewest_rows: int = 4096
    #: A cell's side in z, which is below the finest width of the ladder,
    side: float = 0.15
    #: for up to so many rows. It then falls as the fourth root of their number.
    at_rows: int = 10_000


MERGING = _Merging()


class _ManyColumns(NamedTuple):
    """The bandwidth for more columns than the adaptive estimate serves."""

    #: The rows that are read, and those among them whose neighbours are found.
    rows: int = 2048
    probes: int = 512
    #: Of each probe, from which the clusters' own shape is read.
    neighbours: int = 4
    #: In which that shape and the neighbours are found from each other.
    rounds: int = 8
    #: The least squared width along a direction that parts clusters, as a share of the others'.
    narrowest: float = 1 / 3
    #: So many other rows lie under the kernel,
    crowd: float = 4.0
    #: at all but this share of the rows.
    lonely_share: float = 0.2


MANY_COLUMNS = _ManyColumns()


class _Newton(NamedTuple):
    """Newton's method, to a mode or a saddle."""

    #: The most steps.
    steps: int = 48
    #: The longest step.
    reach: float = 0.5
    #: Added to each curvature of log f̂.
    least_bend: float = 1e-4
    #: The last step.
    tolerance: float = 2e-3


NEWTON = _Newton()


class _Saddles(NamedTuple):
    """The search for passes among the links between two basins."""

    #: One row in each cell of this side is enough for the graph of those links,
    cell: float = 0.3
    #: and at most so many rows.
    rows: int = 8192
    #: Straight routes are tried to so many nearest modes, at so many points, up to this length.
    straight_to: int = 3
    straight_points: int = 8
    longest_straight: float = 8.0
    #: Two passes between the same basins lie at least this far apart.
    apart: float = 4.0
    #: The most that are kept for two basins.
    per_pair: int = 3
    #: How far from a saddle the two lines start that show which modes it joins.
    push: float = 0.25


SADDLES = _Saddles()


class _ModeTest(NamedTuple):
    """The test of whether a mode stands above its saddle."""

    #: A mode lower than this many rows' peak has the p-value 1.
    fewest_rows: float = 2.5
    #: The kernels that read a contrast, finest first.
    kernels: tuple[RidgeKernel, ...] = (
        RidgeKernel(along=0.9, across=3.0),
        RidgeKernel(along=1.8, across=3.0),
        RidgeKernel(along=3.6, across=4.5),
    )
    #: A wider one is ignored if it sees this many times the rows on the mode's own side.
    most_rows_seen: float = 2.0
    #: For a saddle nearer than this to its peak, all the kernels shrink in proportion,
    full_size_from: float = 5.0
    #: but by no smaller factor than this.
    least_scale: float = 0.3
    #: Added to each curvature of log f̂, in finding a ridge's direction.
    least_bend: float = 0.02
    #: Added to a valley's count.
    rows_in_any_valley: float = 0.1
    #: Over which a ridge's narrowing comes to be allowed for: in standard errors,
    narrowing: Ramp = Ramp(start=1.5, full=2.5)
    #: or in the logarithm of the ratio of its mean squares.
    great_narrowing: Ramp = Ramp(start=0.3, full=0.9)
    #: Of mean shift across the ridge, from a saddle to a test kernel's own.
    crest_steps: int = 4
    #: The farthest that they go, in that kernel's width.
    crest_reach: float = 0.5
    #: A higher one would take minutes to simulate.
    highest_level: float = 0.9999
    #: Sets of kernels that one call of a contrast's program takes.
    sections_per_page: int = 6
    #: No test is possible with fewer independent rows than this, or than so many for each column,
    fewest_in_all: float = 16.0
    fewest_per_column: float = 5.0
    #: or if a larger share of them lie in basins that are too small to test.
    most_untested: float = 0.5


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
    """The sites at which the estimate and its noise are taken."""

    #: The most, for a sample of the smallest size class and for a larger one.
    sites: int = 1024
    sites_for_many_rows: int = 1536
    #: Those that are spread evenly over the rows.
    first_sites: int = 64
    #: Each row is this near a site, as far as there is room.
    spacing: float = 1.0
    #: The same for an estimate of one bandwidth, which is rougher.
    one_bandwidth_spacing: float = 0.4
    #: The multiples of that spacing in successive rounds.
    coarse_spacings: tuple[float, ...] = (4, 2, 1, 1)
    #: The most rows that one round chooses from.
    candidates: int = 4096
    #: A site's weight has the standard deviation of this, times the sites' spacing over √d,
    blending: float = 0.6
    #: and of at least this.
    least_reach: float = 0.05
    #: So many sites are blended at a point, in one or two columns and in more.
    blended_in_the_plane: int = 16
    blended: int = 32
    #: Further sites around a mode or a saddle, and how far they go.
    around_a_centre: int = 32
    detailed_reach: float = 1.2
    #: The steps in one leg of a line, and the furthest that each goes.
    steps: int = 12
    reach: float = 1.5
    #: Where the kernel's axes differ by this factor in the metric, a leg has so many steps.
    stiff_from: float = 10.0
    stiff_steps: int = 64
    #: Sites in a block of the program, and the fewest that it has room for.
    block: int = 128
    least_capacity: int = 2048
    #: That one call of the program takes on a CPU.
    lines_per_page: int = 128
    draws_per_table: int = 256


ATLAS = _Atlas()


class _Labels(NamedTuple):
    """The draws of modes and labels."""

    #: The fewest draws of each mode. Labels use the first of them.
    draws: int = 512
    #: The most rows among which the boundaries are traced.
    rows: int = 2048
    #: The most other rows that get lines of their own.
    other_rows: int = 256
    #: They are spread over so many halvings of their distance from a boundary.
    octaves: int = 7
    #: So many of them stand in for a row in doubt that has no lines.
    stand_ins: int = 4
    #: A row is followed in a draw if one of so many nearest rows is on another side there.
    witnesses: int = 5
    #: Times that such a line is taken up.
    legs: int = 2
    #: The same for a line that must arrive.
    long_legs: int = 4
    #: The standard deviation of the log of a squared gap between lone rows.
    gap_noise: float = 0.6
    #: A certain row is this many tenth-neighbour distances from a doubtful one,
    certain_margin: float = 1.0
    #: and with one bandwidth a mean-shift step more, which is taken to be no longer than this.
    longest_spreading: float = 4.0


LABELS = _Labels()


class _Ellipsoids(NamedTuple):
    """The confidence region of each mode."""

    #: A narrower pilot inflates the ellipsoids, and a wider one misses sharp peaks.
    bias_pilot: float = 1.8
    #: A mode that persists in a smaller share of the draws has no ellipsoid.
    least_persistence: float = 0.1


ELLIPSOIDS = _Ellipsoids()


class _Gaps(NamedTuple):
    """Rows that a valley parts from the mode of their cluster."""

    #: The valley is a gap if it is lower than this share of their own peak.
    depth: float = 0.2
    #: So many rows beyond one gap earn a status.
    fewest_rows: int = 20


GAPS = _Gaps()
