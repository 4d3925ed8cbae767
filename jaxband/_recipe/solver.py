"""Constants of the solver. Distances are in bandwidths; for clusters, in kernel widths."""

import math
from typing import NamedTuple


class Accuracy(NamedTuple):
    """How closely a line is followed."""

    #: The error that a step aims to stay under.
    tolerance: float
    #: The distance from a mode that counts as arrival.
    arrival: float
    max_steps: int = 256
    #: The furthest that a step goes at the speed of its start.
    reach: float = math.inf
    #: The first step's size, times the field's rate of change; None if the tolerance sets it.
    first_step: float | None = None


class _Accuracies(NamedTuple):
    """For each kind of line."""

    #: A band's centre, with one bandwidth. A change in its first step moves a band's first times.
    band: Accuracy = Accuracy(tolerance=2e-5, arrival=2e-3, first_step=0.1)
    #: A band's centre, on the adaptive estimate.
    adaptive: Accuracy = Accuracy(tolerance=2e-3, arrival=2e-3, reach=0.2, first_step=0.1)
    #: The line of a resample.
    resampled: Accuracy = Accuracy(tolerance=2e-3, arrival=2e-2, reach=0.6)
    #: A draw of the default method. Its reach, and not its error, sets nearly every step.
    anchored: Accuracy = Accuracy(tolerance=4e-2, arrival=2e-2, max_steps=128, reach=0.25)
    #: The same where there are walls, each of which takes some steps to meet and to leave.
    anchored_at_walls: Accuracy = Accuracy(tolerance=1e-2, arrival=2e-2, max_steps=128, reach=0.25)
    #: A line that only has to show where it leads.
    rough: Accuracy = Accuracy(tolerance=0.1, arrival=2e-2, max_steps=24, reach=0.7)
    #: `gradient_line`, by precision.
    float32: Accuracy = Accuracy(tolerance=1e-5, arrival=3e-4)
    float64: Accuracy = Accuracy(tolerance=1e-8, arrival=1e-6, max_steps=1024)
    #: The line from a row to its cluster's mode, and the last steps to that mode.
    cluster_row: Accuracy = Accuracy(tolerance=2e-3, arrival=2e-2)
    cluster_mode: Accuracy = Accuracy(tolerance=2e-5, arrival=5e-4)
    #: A row's line on an atlas. All lines there share its steps and its reach.
    atlas: Accuracy = Accuracy(tolerance=2e-2, arrival=2e-2, max_steps=12, reach=1.5)
    #: The same in a draw, where it only has to show where it leads.
    drawn_row: Accuracy = Accuracy(tolerance=6e-2, arrival=1e-1)
    #: A line to a draw's mode or saddle.
    drawn_critical: Accuracy = Accuracy(tolerance=5e-2, arrival=1e-2)
    #: A line from a saddle to a mode, whose every step is kept.
    path: Accuracy = Accuracy(tolerance=5e-3, arrival=2e-2)


ACCURACY = _Accuracies()


class _Steps(NamedTuple):
    """The size of the solver's steps."""

    #: The first, times the field's rate of change, over the tolerance's fourth root.
    first: float = 0.4
    #: A step's error aims at this share of the tolerance.
    aim: float = 0.4
    #: The largest factor from one size to the next.
    growth: float = 3.0
    #: A step is kept whole if its error is at most this many tolerances,
    wholly_kept: float = 1.0
    #: and not at all from this many.
    wholly_rejected: float = 5.0
    #: An error counts as at most this many tolerances, which shortens the next step ninefold.
    wild: float = 3000.0
    #: The share of the distance to a wall that a step may cover.
    towards_wall: float = 0.7
    #: The share of the gradient's length over which a wall's push is rounded off.
    push_rounding: float = 0.1
    #: A line that starts at its mode takes this many, so that its error can settle.
    fewest: int = 4
    #: The most for a caller's solver, which may need one for each relaxation time.
    most_explicit: int = 2**14
    #: That an accelerator makes between two looks at whether a line is done.
    between_looks: int = 8
    #: That it makes for a resample. Those that need more are done again.
    fixed_for_resamples: int = 48
    #: The share of resamples that it can do again at once, with twice those steps.
    second_tries: float = 1 / 8


STEPS = _Steps()


class _Line(NamedTuple):
    """A line's end, and its grid of times. They are evenly spaced in a blend of three measures."""

    #: A line that ends this near a critical point has reached it.
    at_critical_point: float = 0.02
    #: The weight of length in that blend,
    by_length: float = 0.55
    #: of the logarithm of time,
    by_time: float = 0.35
    #: and of the logarithm of the remaining length.
    by_remainder: float = 0.025
    #: Places in each of the solver's steps at which the blend is measured.
    samples: int = 8


LINE = _Line()
