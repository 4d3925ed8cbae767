"""Constants of the adaptive estimate.

Widths are in the coordinates where the Fisher information is I.
"""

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
