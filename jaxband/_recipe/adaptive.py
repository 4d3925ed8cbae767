"""Constants of the adaptive estimate and of the default method, in the order of docs/adaptive.md.

Widths are in the coordinates where the kernel is round, and the Fisher information about one.
"""

from typing import NamedTuple


class _Ladder(NamedTuple):
    """The local fits. Each width is 1/√2 of the one before."""

    widest: float = 4.0
    widths: int = 10
    #: Added to every count, so that a fit levels off where there are no rows.
    empty_count: float = 1e-3
    #: The most. The work grows as d³, and the anchors thin out.
    columns: int = 5


LADDER = _Ladder()


class _Energy(NamedTuple):
    """The energy of a detail at one row."""

    #: Rows at which it is measured.
    sites: int = 256
    floor: float = 0.05
    #: Without it, one sharp edge would open the gates far beyond its own reach.
    ceiling: float = 50.0
    #: Over which it is averaged around a point, in the detail's width.
    window: float = 1.7


ENERGY = _Energy()


class _Gate(NamedTuple):
    """The probability that a detail is signal."""

    #: Its log odds where the energy is that of noise,
    intercept: float = -5.6
    #: their slope in the logarithm of the energy nearby,
    local_slope: float = 5.5
    #: and the most that the whole sample's energy adds to them.
    overall_gain: float = 3.7
    #: A gate is at most N/(N + this), where N rows lie under the kernel.
    rows: float = 2.0
    #: The share of a detail that stands in for the next one, if that is left out.
    extrapolation: float = 0.8


GATE = _Gate()


class _Noise(NamedTuple):
    """A draw's noise is that of a fit that is narrower than the estimate by a margin."""

    base_margin: float = 0.23
    #: Is divided by √n.
    small_sample_margin: float = 6.7
    #: Added to the noise's correlation matrix, which float32 could not factor without.
    jitter: float = 3e-4
    #: In mean squares: the most that one draw counts for in the covariance.
    longest_draw: float = 30.0


NOISE = _Noise()


class _Anchors(NamedTuple):
    """The points at which a draw's noise is taken. Distances are in the line's local scale."""

    in_one_column: int = 24
    in_two_columns: int = 96
    in_more_columns: int = 128
    #: The share of them that surround the line's end.
    at_end: float = 2 / 7
    #: The least distance from the line.
    nearest: float = 0.15
    #: How much further they may lie, at the start
    first_reach: float = 1.3
    #: and at the end.
    last_reach: float = 3.0
    #: Those within this distance must have rows under their kernels.
    beside: float = 0.5


ANCHORS = _Anchors()


class _Bumps(NamedTuple):
    """The basis that interpolates between the anchors."""

    #: A bump's width, in the line's local scale, is this
    base_width: float = 0.55
    #: plus this times its anchor's distance from the line.
    widening: float = 0.2
    #: The sum of bumps at which the field has faded by half.
    floor: float = 0.02
    #: The penalty on their coefficients.
    ridge: float = 2e-5


BUMPS = _Bumps()


class _KernelShape(NamedTuple):
    """The choice of the matrix R."""

    #: From which it is chosen.
    rows: int = 2048
    #: At which the Fisher information is read, in the plane with 2,000 rows.
    information_width: float = 0.7
    information_rounds: int = 4
    #: Rows' worth of caution in a score.
    score_caution: float = 2.0
    #: A score counts half if this many rows lie under its kernel.
    score_rows: float = 4.0
    #: That of the details which set the directions' widths.
    energy: float = 3.0
    #: The share of their unevenness that one round takes out.
    step: float = 0.6
    roughness_rounds: int = 2
    #: Kept below the finest at which those rows show detail.
    spare_widths: int = 3


KERNEL_SHAPE = _KernelShape()
