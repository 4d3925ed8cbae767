"""Constants of the solver."""

from typing import NamedTuple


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
