"""Constants of the adaptive estimate and of the default method, in the order of docs/adaptive.md.

Widths are in the coordinates where the kernel is round, and the Fisher information about one.
"""

from typing import NamedTuple


class _Ladder(NamedTuple):
    """The local fits."""

    #: The width that suits one normal cluster.
    base: float = 4.0
    #: The widths below it. Each is 1/√2 of the one before.
    finer: int = 9
    #: Those above it, for places where the density is broader. Each is twice the next.
    coarser: int = 5
    #: Added to every count, so that a fit levels off where there are no rows.
    empty_count: float = 1e-3
    #: The most. The work grows as d³, and the anchors thin out.
    columns: int = 8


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
    #: A detail stands in for those left out, as if the bias grew as this power of the width.
    bias_power: float = 2.34
    #: There its size levels off at this. A larger detail shows that the coarser fit failed, as
    #: beside a narrow cluster, and says nothing of the finer ones.
    largest_guessed_detail: float = 1.5


GATE = _Gate()


class _Noise(NamedTuple):
    """A draw has the noise of a fit that is narrower than the estimate, and a random bias."""

    #: The factor on the noise's variance is the cube of one plus this over √n.
    small_sample_margin: float = 6.7
    #: In standard errors: the dropped detail at a line's end that half counts as a tip.
    tip_score: float = 3.0


NOISE = _Noise()


class _KernelShape(NamedTuple):
    """The choice of the matrix R."""

    #: From which it is chosen.
    rows: int = 2048
    #: At which the Fisher information is read, in the plane with 2,000 rows.
    information_width: float = 0.7
    #: In each round, the kernel holds this share of the rows that one of that width would. A kernel
    #: that reaches from one cluster to the next would never learn how narrow they are.
    crowdings: tuple[float, ...] = (1 / 16, 1 / 2, 1)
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
