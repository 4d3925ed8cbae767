"""The barrier from each mode to each other: log f there, less log f at the highest pass."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxband._clusters.contrast import contrasts
from jaxband._clusters.partition import Partition
from jaxband._clusters.relief import PerPlace, Relief
from jaxband._clusters.saddles import Saddles
from jaxband._clusters.sounding import Soundings
from jaxband._estimators.adaptive import BIAS_POWER
from jaxband._estimators.ladder import bias_multiples, finer_ladder
from jaxband._landscape.estimates import Estimates
from jaxband._landscape.passes import Passes, bottlenecks

# A valley is empty if its finest test kernel holds a smaller Poisson count.
_FEWEST_IN_VALLEY = 6.0


def filling(soundings: Soundings) -> PerPlace:
    """How much smoothing may have raised log f̂ at each point.

    Between two clusters the density is a sum of two falling exponentials. A local normal fit there
    is too high by (u − log(1 + u))/2, where u is the curvature of log f per squared local scale.
    """
    curvatures = np.linalg.eigvalsh(soundings.bends)[:, -1].clip(0) * soundings.scales**2
    return (curvatures - np.log1p(curvatures)) / 2


def overshoot(soundings: Soundings) -> PerPlace:
    """How much of the estimate's guess at its own bias is too much, if the density is smooth.

    The guess suits a sharp peak. From one of the ladder's finer widths to the next, a smooth
    density's bias falls faster, as h⁴.
    """
    guessed = bias_multiples(finer_ladder(), BIAS_POWER)[0]
    needed = bias_multiples(finer_ladder(), 4)[0]
    return float(1 - needed / guessed) * soundings.biases


class Valleys(NamedTuple):
    """How far the estimate can be believed at m passes."""

    empty: Bool[np.ndarray, " m"]
    #: An upper bound on the level.
    ceilings: Float[np.ndarray, " m"]
    fillings: Float[np.ndarray, " m"]
    overshoots: Float[np.ndarray, " m"]


def valleys_of(relief: Relief, partition: Partition, saddles: Saddles, level: float) -> Valleys:
    """Each is read with the test's kernels, at the scale of the cluster on either side."""
    assert partition.tests is not None
    tail = (1 - level) / 2
    counts = []
    ceilings = []
    for basins in partition.kept[partition.owners[saddles.pairs.T]]:
        found = contrasts(relief, partition.modes[basins], saddles.points, saddles.directions)
        most = special.gammainccinv(found.in_valleys + 1, tail) * found.valley_weights
        drops = np.log(found.at_peaks / most + 1e-300).max(axis=1)
        ceilings.append(partition.tests.peaks.levels[basins] - drops)
        counts.append(found.in_valleys[:, 0])
    empty = np.max(counts, axis=0) < _FEWEST_IN_VALLEY
    soundings = relief.sound(saddles.points)
    return Valleys(empty, np.min(ceilings, axis=0), filling(soundings), overshoot(soundings))


def _barriers(
    partition: Partition, saddles: Saddles, peaks: np.ndarray, levels: np.ndarray
) -> Float[np.ndarray, "k k draws"]:
    return np.maximum(peaks[:, None] - bottlenecks(saddles.pairs, levels, partition.kept), 0)


def _estimated_barriers(
    partition: Partition, saddles: Saddles, valleys: Valleys
) -> tuple[Float[np.ndarray, "k k"], Float[np.ndarray, "k k"]]:
    """The estimate's own barriers, and how much its overshoot may have raised them."""
    assert partition.tests is not None
    modes = partition.tests.peaks.of(partition.kept)
    levels = np.where(valleys.empty, np.minimum(saddles.levels, valleys.ceilings), saddles.levels)
    peaks = np.column_stack([modes.levels, modes.levels - overshoot(modes)])
    passes = np.column_stack([levels, levels - ~valleys.empty * valleys.overshoots])
    own, if_smooth = np.moveaxis(_barriers(partition, saddles, peaks, passes), -1, 0)
    return own, np.maximum(own - if_smooth, 0)


def barrier_intervals(
    partition: Partition, passes: Passes, valleys: Valleys, level: float
) -> Estimates:
    """`(k, k)`. Over an empty valley the estimate is a guess, and only the ceiling counts."""
    value, excess = _estimated_barriers(partition, passes.saddles, valleys)
    empty = valleys.empty[:, None]
    highest = np.where(empty, valleys.ceilings[:, None], passes.levels)
    deepest = np.where(empty, -np.inf, passes.levels - valleys.fillings[:, None])
    least = _barriers(partition, passes.saddles, passes.peaks.levels, highest)
    most = _barriers(partition, passes.saddles, passes.peaks.levels, deepest)
    is_open = np.isinf(most[..., 0])
    most[is_open] = 0

    quantile = special.ndtri((1 + level) / 2)
    by_noise = np.maximum(value - least.mean(axis=-1) + quantile * least.std(axis=-1), 0)
    low = value - np.hypot(by_noise, quantile * excess)
    high = np.where(is_open, np.inf, most.mean(axis=-1) + quantile * most.std(axis=-1))
    return Estimates(value, np.maximum(low, 0), np.maximum(high, value))
