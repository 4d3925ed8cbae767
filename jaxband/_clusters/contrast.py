"""How far the density at a mode exceeds that at its saddle, in standard errors.

The kernels are narrow along the ridge, where the dip is, and wide across it, which lowers the
noise. A wide kernel would take a ridge that only narrows for one that dips, so the ridge's width is
measured too. docs/modes.md has the formulas.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit, rel_entr

from jaxband._clusters import newton
from jaxband._clusters.relief import PerPlace, Places, Relief
from jaxband._clusters.sections import Readings, Sections


class RidgeKernel(NamedTuple):
    """A test kernel's widths along a ridge and across it."""

    along: float
    across: float


class Margin(NamedTuple):
    """A peak must exceed its valley by this ratio, after the valley has gained so many rows."""

    ratio: float = 1.0
    rows: float = 0.0


class Ramp(NamedTuple):
    """Where an allowance starts, and where it is made in full."""

    start: float
    full: float


#: The kernels that read a contrast, finest first.
RIDGE_KERNELS = (
    RidgeKernel(along=0.9, across=3.0),
    RidgeKernel(along=1.8, across=3.0),
    RidgeKernel(along=3.6, across=4.5),
)
#: For a saddle nearer than this to its peak, all the kernels shrink in proportion,
FULL_SIZE_FROM = 5.0
#: but by no smaller factor than this.
LEAST_SCALE = 0.3
# Added to each curvature of log f̂, in finding a ridge's direction.
_LEAST_BEND = 0.02
# Added to a valley's count.
_ROWS_IN_ANY_VALLEY = 0.1
# Over which a ridge's narrowing comes to be allowed for: in standard errors,
_PROVEN_NARROWING = Ramp(start=1.5, full=2.5)
# or in the logarithm of the ratio of its mean squares.
_GREAT_NARROWING = Ramp(start=0.3, full=0.9)
# The farthest that a valley's crest is sought from its saddle, in the kernel's width.
_CREST_REACH = 0.5


class Contrasts(NamedTuple):
    """Between m peaks and their valleys."""

    statistics: Float[np.ndarray, "m kernels"]
    #: The Poisson counts that would be as noisy as the peak's sums, and the valley's.
    at_peaks: Float[np.ndarray, "m kernels"]
    in_valleys: Float[np.ndarray, "m kernels"]
    #: The weight of a row in the valley, over that of one at the peak.
    valley_weights: Float[np.ndarray, "m kernels"]
    #: From the peak to the valley, in the unit of the kernels' widths.
    distances: PerPlace
    #: That unit, over the peak's kernel width.
    scales: PerPlace


def _noise(pair: Readings, mix: Float[np.ndarray, "... 2 2"]) -> np.ndarray:
    """The standard error of the difference between a mix of the peak's sums and the valley's."""
    parts = np.einsum("...pa,...paqb,...qb->pq...", mix, pair.covariance, mix)
    # The calibration ignores the overlap of two kernels. Dependent rows share more noise than that.
    shared = parts[0, 1] if pair.dependent else np.minimum(parts[0, 1], 0)
    return np.sqrt(np.abs(parts[0, 0] + parts[1, 1] - 2 * shared) + 1e-300)


def _deviance(found: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The binomial deviance for each row. With few rows its root is nearer normal than a score."""
    return 2 * (rel_entr(found, expected) + rel_entr(1 - found, 1 - expected)).clip(0)


def _with_floor(pair: Readings) -> Readings:
    """The valley gains a fraction of a row, which is spread as those at the peak are.

    An empty valley's spread would otherwise be that of rows far out under its kernel.
    """
    at_peak = pair.sums[..., :1, :]
    share_of_a_row = pair.covariance[..., :1, 0, :1, 0] / at_peak[..., :1] ** 2
    added = _ROWS_IN_ANY_VALLEY * share_of_a_row * at_peak
    return pair._replace(sums=pair.sums + added * np.array([[0], [1]]))


def _narrowing(pair: Readings) -> np.ndarray:
    """The evidence, from zero to one, that the rows spread less across the valley than the peak.

    A few rows cannot prove even a great narrowing, so one that is great counts without proof.
    """
    totals = pair.sums.sum(axis=-2, keepdims=True)
    mix = np.broadcast_to(np.array([-1, 1]) * totals[..., :1] / totals, pair.sums.shape)
    score = -np.diff(np.sum(mix * pair.sums, axis=-1))[..., 0] / _noise(pair, mix)
    size = -np.diff(np.log(pair.sums[..., 1] / pair.sums[..., 0]))[..., 0]
    by_proof = np.interp(score, _PROVEN_NARROWING, (0, 1))
    return np.maximum(by_proof, np.interp(size, _GREAT_NARROWING, (0, 1)))


def _fall(pair: Readings, power: np.ndarray, margin: Margin) -> np.ndarray:
    """The statistic for a fall in mass/(mean square across)^power, by more than a margin.

    If there is none, the masses are like Poisson counts with means in the ratio of the divisors.
    """
    masses = pair.sums[..., 0]
    squares = pair.sums[..., 1] / masses
    power = power[..., None]
    mix = np.stack(np.broadcast_arrays(1 + power, -power / squares), axis=-1)
    root_count = masses.sum(axis=-1) / _noise(pair, mix)
    one_row = pair.covariance[..., 0, 0, :1, 0] / masses[..., :1]
    masses = masses + one_row * [0, margin.rows]
    found = masses[..., 1] / masses.sum(axis=-1)
    expected = expit(np.diff(power * np.log(squares))[..., 0] - np.log(margin.ratio))
    return np.sign(expected - found) * root_count * np.sqrt(_deviance(found, expected))


def read(relief: Relief, peaks: Places, ridges: Places, valleys: Sections) -> Readings:
    """At each peak, and in its valleys, which have an axis for the kernels.

    A wide kernel may find a higher pass to one side, so each valley is read there too.
    """
    saddles, directions, widths, shapes = valleys
    shape = (*widths.shape[:2], relief.dimension)
    points = np.stack([np.broadcast_to(x, shape) for x in (peaks[:, None], saddles, saddles)], 2)
    points[:, :, 2] = valleys._replace(points=points[:, :, 2]).crests(relief, _CREST_REACH)
    along = np.stack(np.broadcast_arrays(ridges[:, None], directions, directions), axis=2)
    return Sections(points, along, widths[:, :, None], shapes[..., None, :, :]).read(relief)


def least_fall(
    readings: Readings, dimension: int, margin: Margin
) -> Float[np.ndarray, "m kernels"]:
    """The statistic for a fall by more than a margin, in the reading that shows the least."""
    falls = []
    for pair in map(_with_floor, (readings.of(0, 1), readings.of(0, 2))):
        power = _narrowing(pair) * (dimension - 1) / 2
        falls += [_fall(pair, np.zeros_like(power), margin), _fall(pair, power, margin)]
    return np.min(falls, axis=0)


def contrasts(
    relief: Relief,
    peaks: Places,
    saddles: Places,
    directions: Places,
    largest: PerPlace | float = 1.0,
) -> Contrasts:
    """`directions` are those of the ridges at the saddles, in z. `largest` bounds the scales."""
    at_peaks = newton.along_walls(relief, peaks, relief.sound(peaks))
    chords = relief.steps(peaks, saddles)
    # At a peak the ridge runs towards the saddle, but turned to where the peak is flattest.
    values, vectors = np.linalg.eigh(at_peaks.bends * at_peaks.widths[:, None, None] ** 2)
    flatness = 1 / (np.abs(values) + _LEAST_BEND)
    ridges = np.einsum("kab,kb,kcb,kc->ka", vectors, flatness, vectors, chords)

    distances = np.linalg.norm(chords, axis=1) / at_peaks.widths
    scales = np.clip(distances / FULL_SIZE_FROM, LEAST_SCALE, largest)
    widths = (scales * at_peaks.widths)[:, None, None] * np.array(RIDGE_KERNELS)
    valleys = Sections(saddles[:, None], directions[:, None], widths, np.eye(relief.dimension))
    readings = read(relief, peaks, ridges, valleys)
    masses = readings.sums[..., 0]
    counts = masses * (masses[..., :1] / (readings.covariance[..., 0, 0, :1, 0] + 1e-300))
    ratios = readings.row_weights[..., 1] / readings.row_weights[..., 0].clip(1e-300)
    ratios = np.where(ratios > 0, ratios, 1)
    return Contrasts(
        statistics=least_fall(readings, relief.dimension, Margin()),
        at_peaks=counts[..., 0],
        in_valleys=counts[..., 1:].max(axis=-1) / ratios,
        valley_weights=ratios,
        distances=distances / scales,
        scales=scales,
    )
