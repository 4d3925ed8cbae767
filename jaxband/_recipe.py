"""Every tuned constant, with its meaning.

These were chosen by simulation or by timing, and a better value may replace any of them. Constants
that follow from a formula or from floating-point arithmetic stand beside the code that uses them.
A kernel width is the standard deviation of the kernel of order 2: the bandwidth, for a Gaussian.
"""

from typing import NamedTuple

# ---- Memory layout. Sizes are for a CPU's cache.
WORKING_SET = 2**18  # elements in one temporary array
ACCELERATOR_FACTOR = 8  # how many times larger it is on a GPU or TPU; a caller's vmap multiplies it
ACCELERATOR_BLOCK = 2**15  # rows in a block there
STARTS_AT_ONCE = 100  # there, with the default numbers of draws and times in the plane
HOST_THREADS = 8  # the most starts, or pages of rows to cluster, that a CPU takes side by side
SMALL_CAPACITY = 2**15  # plain calls with up to this many rows share one program
CAPACITY_GROWTH = 4  # each later program holds this many times the rows of the one before
SMALL_BLOCK = 1024  # rows in a block of the first program; its cost rises in steps of these
LARGE_BLOCK = 96**2  # of the others. It is a summary's size, so that both share XLA's kernels
LARGE_CAPACITY = 32 * LARGE_BLOCK  # the rows that the second program holds
SKETCH = 2048  # sources of noise that joint draws share; they move a radius by about 1%
POINTS_PER_PAGE = 2048  # points that one call of the program for `pdf` can take
POINTS_PER_GROUP = 16  # of which this many are evaluated at once
MOST_COLUMNS = 64  # no sample could serve more, and memory grows as their square
MOST_PERIODS = 4  # periodic columns; each triples the work of a kernel sum
GLANCE = 1024  # rows from which the origin, the scale and a first check of the rank are taken


# ---- Lattices. `_estimators/tables.py` has the rule that reads these.
class LatticeUse(NamedTuple):
    """For each dimension, the (nodes a side, rows needed to repay them) on offer, smallest first.

    `spacing` and `margin` multiply those of `Kernel.lattice`.
    """

    sizes: dict[int, tuple[tuple[int, int], ...]]
    spacing: float = 1.0
    margin: float = 1.0


SUMMARY = LatticeUse({2: ((96, SMALL_CAPACITY),), 3: ((64, 3 * 64**3),)})
RESAMPLES = LatticeUse({2: ((64, 0), (128, SMALL_CAPACITY))})
# For counts under a kernel of higher order, whose finer spacing and wider margin leave less room.
WIDE_RESAMPLES = LatticeUse({2: ((128, 0),)})
BASIN_CHECK = LatticeUse({2: ((128, 0),)})
# Of the adaptive estimate, with its finest width as the spacing.
BLURRED_SUMMARY = LatticeUse({2: ((256, SMALL_CAPACITY),), 3: ((64, 8 * SMALL_CAPACITY),)})
STRAY_ROWS = 2**14  # the most rows that may lie off that lattice; with more, sums are exact
# Finer, since the density's small negative lobes decide which proposals are rejected.
REJECTION = LatticeUse({2: ((512, 0),)}, spacing=0.5, margin=1.5)
# Finer, since a basin's boundary is sensitive where the density is flat.
CLUSTERS = LatticeUse(
    {1: ((2048, 0),), 2: ((256, 0), (512, SMALL_CAPACITY)), 3: ((96, 3000),)}, spacing=0.8
)


# ---- The solver.
class Accuracy(NamedTuple):
    """The error allowed in a step, and the distance from a mode that counts as arrival.

    Both are in bandwidths; for clusters, in kernel widths.
    """

    tolerance: float
    arrival: float
    max_steps: int = 256


BAND_LINE = Accuracy(2e-5, 2e-3)
RESAMPLED_LINE = Accuracy(1e-3, 2e-2)
ADAPTIVE_LINE = Accuracy(1e-3, 2e-3)
ANCHORED_LINE = Accuracy(6e-3, 2e-2, 64)
LINE_IN_FLOAT32, LINE_IN_FLOAT64 = Accuracy(1e-5, 3e-4), Accuracy(1e-8, 1e-6, 1024)
CLUSTER_ROW, CLUSTER_MODE = Accuracy(2e-3, 2e-2), Accuracy(2e-5, 5e-4)
EXPLICIT_SOLVER_STEPS = 2**14  # for a caller's solver, which may need one per relaxation time
BLIND_STEPS = 8  # attempts that an accelerator makes between two looks at whether a line is done
BLIND_RESAMPLED_STEPS = 48  # and for resamples, of which those that need more are redone
SECOND_TRIES = 1 / 8  # the share of resamples that it can redo at once, with twice those attempts
STEP_SAFETY, STEP_CHANGE = 0.85, (0.2, 6.0)  # on the predicted best step; the limits of a change
STEP_NOTCH = 0.125  # with walls, the log of that change is rounded to a multiple of this
AT_CRITICAL_POINT = 0.02  # in bandwidths: a line that ends this near one has reached it
# A line's times are evenly spaced in this blend of length, log time and log remaining length.
GRID_BLEND = (0.55, 0.35, 0.025)
GRID_SAMPLES = 8  # places in each solver step at which that blend is measured
MEAN_SHIFT_STEPS, MEAN_SHIFT_GAIN = 24, 1.5  # of a rough line; its steps over mean shift's own

# ---- Bandwidth rules.
PILOT_ROWS = 8192  # the rules' pilot estimates read at most this many rows
PLUGIN_PROBES = 1024  # rows at which the roughness is averaged; all of them up to twice as many
PLUGIN_LEAST_ROUGHNESS = 0.1  # relative to a normal density's
PLUGIN_LEAST_ENERGY = 1e-2  # the least share of ∫ ‖∇f‖² that any direction is given
OUTLIER_DISTANCE = (16.0, 6.0)  # rows past a squared Mahalanobis distance a + b d fade out
PILE_COPIES = 10  # a pile of equal rows keeps this many times the usual number of copies
ONE_BANDWIDTH = (0.9, 0.75)  # "auto" as one H: over the finest scale, and over a normal's best
TUNING_PILOT_WIDENING = 1.35  # "auto" undersmooths; this times it has about the least error

# ---- The adaptive estimate. Widths are in the coordinates where the Fisher information is I.
INFORMATION_WIDTH = 0.7  # at which that information is read, in the plane with 2,000 rows
SHAPE_ENERGY, SHAPE_POWER = 3.0, 0.3  # the details that set the shape; its step to even them out
GATE = (-5.6, 5.5, 3.7)  # log odds: a constant, on log energy here, on the whole sample's signal
GATE_WINDOW = 1.7  # over which "here" is averaged, in the detail's width
GATE_ROWS = 2.0  # a gate is at most N/(N + this), where N rows lie under the kernel
EXTRAPOLATION = 0.8  # the share of a detail that stands in for the next one, if that is left out
NOISE_MARGIN = (0.23, 6.7)  # the draws' noise is that of a fit narrower by 1 + a + b/√n
# The rest set its resolution and its cost.
LADDER = (4.0, 10)  # the widest kernel, and the number of widths, each 1/√2 of the one before
SPARE_WIDTHS = 3  # kept below the finest at which the shape's rows show detail
EMPTY_COUNT = 1e-3  # added to every count, so that a fit levels off where there are no rows
ENERGY_RANGE = (0.05, 50.0)  # a floor and a ceiling on the energy of a detail at one row
SHAPE_ROWS, SHAPE_SITES, SHAPE_ROUNDS = 2048, 256, (4, 2)  # for the shape's two stages
SURVEY_SITES = 256  # rows at which the details' energy is measured
ANCHORS = {1: 24, 2: 96, 3: 128}  # at which a draw's noise is taken, by columns; 3 stands for more
ANCHORS_AT_END = 2 / 7  # the share of them that surround the line's end
ANCHOR_REACH = (0.15, 1.3, 3.0)  # in bandwidths from the line: the least; more, at either end
ANCHOR_JITTER = 3e-4  # added to their correlation matrix, which float32 could not factor without
LONGEST_DRAW = 30.0  # in mean squares: the most that one draw counts for in the covariance
BUMP_WIDTH = (0.2, 0.55)  # an anchor's bump, in bandwidths: a × its distance from the line + b
BUMP_FLOOR, BUMP_RIDGE = 0.02, 2e-5  # where the bumps fade; the penalty on their coefficients
ADAPTIVE_COLUMNS = 5  # the most: its work grows as d³, and its anchors thin out

# ---- Walls, periods, dependence and rounding.
WIDTHS_ACROSS = 4.5  # a rule's widest kernel fits so often into a period, or between two walls
FEWEST_WIDTHS = 3.0  # and a caller's bandwidth must fit so often
FLAT_ROWS = 4.0  # rows' worth of a flat density, in the slope that corrects a kernel sum at a wall
LINEAR_CLEARANCE = 2.0  # in bandwidths: linear draws are not trusted nearer a wall
LINEAR_PACE_CHANGE = 4.0  # a factor in a flow's pace, over which no linearisation holds
SPEED_CHECK = 0.25  # in bandwidths: how far before its mode a line's last speed is compared
DEPENDENT_PAIRS = 8192  # pairs of dependent rows from which a design effect is estimated
MEMORY_WINDOW = (1.25, 3.0)  # a series' window over its autocorrelation time; that time's, over it
FEWEST_PARTS = 20  # groups, or windows of a series, needed to estimate the noise
UNROUNDING_ROWS = 4096  # read by the pilot that puts rounded values back in their cells
STEP_MATTERS = 1.0  # in plug-in bandwidths: a detected step above this is undone
NEGLIGIBLE_STEP = 0.1  # in normal-scale bandwidths: a detected step below this is not examined
RESOLVED_STEP = 1.5  # in kernel widths: a step above this shows in the estimate

# ---- Symptoms of what was not declared. `_sample/symptoms.py` has the rules.
SYMPTOM_ROWS = 2048  # rows that are examined
COARSEST_STEP = 1.4  # in standard deviations: values further apart are categories, not rounded
LEAST_PILE = (0.015, 0.05)  # its share of the rows: if those are independent, and if not
PILE_CONTRAST = (3, 8)  # a pile has over a c + b copies, where the values beside it have c
GROSS_PILE = 6.0  # in robust standard deviations from the median: such a pile is a placeholder
GROSS_RANGES = 6.0  # a value this many times the middle 98%'s range beyond it is a gross outlier
WALL_GAPS = 120  # gaps that are read at each end of a column, or a tenth of all if that is more
WALL_RATIOS = (0.6, 1.1, 2.2)  # limits on the first gaps: over all later, the next, the narrowest
DEPENDENT_GAPS = 6.0  # up to this many more gaps of dependent rows are worth one independent gap
MEMORY_LAG = 20  # a row is compared with the next, and with one at most this many places on
STACKED_CLASSES = 10  # so many classes, one after another, do not pass for a memory
SORTED_TREND = (0.8, 0.2)  # rises less falls, as a share: of a sorted column, and of a tie-breaker
NEAR_SYMPTOM = (1.5, 2.0)  # a wall or pile this many kernel widths plus standard errors off matters

# ---- Methods.
DRIFT_WIDENING = (1.22, 2.3)  # the stabilized drift's bandwidth over the line's: least, greatest
DRIFT_TRIAL_WIDENING = 1.9  # that of a first pass, which measures the line's error
DRIFT_MIDDLING_ERROR = 0.78  # the error, in bandwidths, that gets the widening halfway
DRIFT_SWITCH = 3.0  # the steepness of the change, in the log of the squared error
CONCAVITY_KEPT = 0.1  # the share of the estimate's concavity that the smoother Hessian keeps
GROWTH_ALLOWED = 2.0  # less this many e-folds of an error's growth for each bandwidth travelled
TIMING_FADE = 0.5  # the change of log speed in one standard error at which the timing term fades
MOST_UNFINISHED = 0.01  # the share of resampled lines that may run out of steps
COUNTED_NEIGHBOURS = 25.0  # rows under the kernel at which a resample's counts are taken as normal
POOLED_RESAMPLES = (4, 64)  # fewest and most that stand in for E*f̂*; 64 add 1/64 to the variance
POOLED_ROWS = 2**24  # between those limits, the size of the pool
CUTOFF_POINTS, PROPOSALS = 2**16, 512  # of the integral for ĉ; of one round of rejection sampling
SDE_SUBSTEPS = 16  # steps of a caller's SDE solver in each half step of the line's grid
SDE_LONGEST_STEP = 0.25  # the largest ‖A‖ Δt of such a step that is trusted

# ---- Diagnostics.
FAR_FROM_DATA = (12.0, 3.0, 70.0)  # less weight than one row at s = min(a + b d, c) gives
FEWEST_ROWS = 1.0  # under the kernel of a draw's noise, at the anchors beside the line
FEWEST_NEIGHBOURS, NEIGHBOUR_CHECKS = 4.0, 8  # rows needed near each of this many places
START_TEST_LEVEL, START_TEST_WIDENING = 0.95, 1.3  # of the test for a zero gradient at the start
NEAR_CRITICAL_POINT = 0.5  # in bandwidths: the default method heeds that test only this near one
SAFE_SPREAD = 0.35  # in kernel widths: draws with a smaller standard error cannot change basin
LINEAR_SPREAD = 0.5  # in kernel widths: linear draws hold up to this standard error
BASIN_PROBES, MOST_STRAYS = 32, 0.1  # draws followed uphill; the share that may end elsewhere
OTHER_MODE_WIDTHS = 2.0  # an end is another mode if it is this many kernel widths away, and
OTHER_MODE_DEVIATIONS = 0.6  # either this many of the data's standard deviations away
OTHER_MODE_VALLEY = 0.7  # or across a valley that falls to this share of the lower peak
UNEQUAL_SPREADS = 10.0  # the ratio of two columns' spreads that earns a warning about units

# ---- Calibration.
MAXIMUM_SHARPNESS = 4000  # the soft maximum is at most log(m)/4000 too high: 0.1% for 64 times
QUANTILE_SMOOTHING = 0.12  # in sd of the log statistic; adds about 0.002 to a coverage of 0.90
TAIL_DRAWS = 10  # the fewest draws that should lie beyond the quantile, on its thinner side
EARLY_MARGIN = 0.01  # the share of the horizon over which the default weight widens the band
WIDEST_BAND = 1.25  # the default shape's radius is at most this times the largest error of any draw
THINNEST_KNOTS = 8  # of the optimised weight; few enough that it cannot bend around single draws
LEARNING_RATE = 0.05  # of the default optimiser, Adam

# ---- Clusters. Distances are in kernel widths.
SAME_MODE = 0.05  # ends this close are one mode; a point at a saddle is pushed off by as much
SAME_RESAMPLED_MODE = 0.5  # the same for the rough lines of a resample
TABLE_FLOOR = 0.1  # below this share of one row's peak, a table's value is mostly rounding
MODE_BIAS_PILOT = 1.8  # a narrower pilot inflates the ellipsoids; a wider one misses sharp peaks
ELLIPSOID_DRAWS = 1000  # of each mode's error
LEVEL_SLOPE = 0.01  # a fall in log f̂, on the way to a mode, that is put down to interpolation
LEAST_PERSISTENCE = 0.1  # a mode that persists in fewer draws has no ellipsoid
ADAPTIVE_ELLIPSOIDS = (20, 10)  # from the adaptive estimate: for so many clusters, of so many rows
NEIGHBOURS = 10  # of each row, in the graph that finds where basins meet
SADDLE_CELL = 0.3  # one row in each cell of this side is enough for that graph
SADDLE_STEPS = 24  # of Newton's method, from a link in that graph to a saddle
SADDLE_REACH = 0.5  # the longest such step
LEAST_BEND = (1e-3, 0.02)  # added to a curvature of log f̂: in those steps; in finding a ridge
LOWEST_LEVEL = -25.0  # the log of the share of one row's peak below which f̂ counts as zero

# ---- The test of modes. Lengths are in kernel widths.
TESTED_ROWS = 2.5  # a mode lower than this many rows' peak has the p-value 1
TEST_KERNELS = (
    (0.9, 1.8),
    (1.8, 2.7),
    (3.6, 4.5),
)  # each one's width along the ridge, and across it
NARROWING = (1.0, 2.0)  # standard errors over which a ridge's narrowing comes to be allowed for
CREST_STEPS = 4  # of mean shift across the ridge, from a saddle to a test kernel's own
CREST_REACH = 0.5  # the farthest that they go, in that kernel's width
CORE_AREA = 1 / 4  # a thin kernel's cross-section, as a share of the finest test kernel's
CORE_REACH = 3.0  # the farthest that it goes across the ridge to find a core, in its own width
THIN_CORE = (1.5, 2.5)  # standard errors over which a valley's core comes to be allowed for
VALLEY_LENGTH = (6.0, 11.0)  # the least and most that one counts for, in widths along the ridge
HIGHEST_TEST_LEVEL = 0.9999  # a higher one would take minutes to simulate
SECTIONS_PER_PAGE = 6  # sets of kernels that one call of a contrast's program takes
RIDGE_STEP = 0.4  # of the grid on which a level ridge is simulated
RIDGE_DRAWS = (4000, 40)  # the fewest such simulations; and the fewest beyond the threshold

# ---- The bootstrap of labels.
SAME_ROW = 0.02  # in kernel widths: rows in one cell of this side are followed as one
ATLAS_CELL = 0.25  # one row in each cell of this side is a site, where the draws' field is taken
ATLAS_REACH = 2.0  # sites lie this near a boundary, unless rows move from more than half as far
ATLAS_STEP = (0.35, 2.0)  # a line's longest step, and the farthest that it strays from a site
ATLAS_STEPS = 28  # that each line takes
ATLAS_PAGE = (64, 50)  # the rows and the draws that one call of the program follows
GAP_NOISE = 0.6  # the standard deviation of the log of a squared gap between lone rows
CERTAIN_MARGIN = 1.0  # a certain row is this many tenth-neighbour distances from a doubtful one
LONGEST_SPREADING = 4.0  # and a mean-shift step more, which is taken to be no longer than this
