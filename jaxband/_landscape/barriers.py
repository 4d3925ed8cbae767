"""The barrier from each mode to each other: log f there, less log f at the highest pass."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxband import _recipe as recipe
from jaxband._clusters.contrast import contrasts
from jaxband._clusters.partition import Partition
from jaxband._clusters.relief import PerPlace, Relief, Soundings
from jaxband._clusters.saddles import Saddles
from jaxband._landscape.estimates import Estimates
from jaxband._landscape.passes import Passes, bottlenecks


def filling(soundings: Soundings) -> PerPlace:
    """How much smoothing may have raised log f̂ at each point.

    Between two clusters the density is a sum of two falling exponentials. A local normal fit there
    is too high by (u − log(1 + u))/2, where u is the curvature of log f per squared local scale.
    """
    curvatures = np.linalg.eigvalsh(soundings.bends)[:, -1].clip(0) * soundings.scales**2
    return (curvatures - np.log1p(curvatures)) / 2


class Valleys(NamedTuple):
    """How far the estimate can be believed at m passes."""

    empty: Bool[np.ndarray, " m"]
    #: An upper bound on the level.
    ceilings: Float[np.ndarray, " m"]
    fillings: Float[np.ndarray, " m"]


def valleys_of(relief: Relief, partition: Partition, saddles: Saddles, level: float) -> Valleys:
    """Each is read with the test's kernels, at the scale of the cluster on either side."""
    assert partition.tests is not None
    tail = (1 - level) / 2
    counts = []
    ceilings = []
    for basins in partition.kept[partition.owners[saddles.pairs.T]]:
        found = contrasts(relief, partition.modes[basins], saddles.points, saddles.directions)
        most = special.gammainccinv(found.in_valleys + 1, tail)
        drops = np.log(found.at_peaks / most + 1e-300).max(axis=1)
        ceilings.append(partition.tests.peaks.levels[basins] - drops)
        counts.append(found.in_valleys[:, 0])
    empty = np.max(counts, axis=0) < recipe.LANDSCAPE.fewest_in_valley
    return Valleys(empty, np.min(ceilings, axis=0), filling(relief.sound(saddles.points)))


def barrier_intervals(
    partition: Partition, passes: Passes, valleys: Valleys, level: float
) -> Estimates:
    """`(k, k)`. Over an empty valley the estimate is a guess, and only the ceiling counts."""
    assert partition.tests is not None
    pairs = passes.saddles.pairs
    empty = valleys.empty[:, None]
    ceilings = valleys.ceilings[:, None]
    peaks = partition.tests.peaks.levels[partition.kept]

    def barriers(peaks: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return np.maximum(peaks[:, None] - bottlenecks(pairs, levels, partition.kept), 0)

    own = passes.saddles.levels[:, None]
    value = barriers(peaks[:, None], np.where(empty, np.minimum(own, ceilings), own))[..., 0]
    least = barriers(passes.peaks.levels, np.where(empty, ceilings, passes.levels))
    deepest = np.where(empty, -np.inf, passes.levels - valleys.fillings[:, None])
    most = barriers(passes.peaks.levels, deepest)
    is_open = np.isinf(most[..., 0])
    most[is_open] = 0

    quantile = special.ndtri((1 + level) / 2)
    low = least.mean(axis=-1) - quantile * least.std(axis=-1)
    high = np.where(is_open, np.inf, most.mean(axis=-1) + quantile * most.std(axis=-1))
    return Estimates(value, np.clip(low, 0, value), np.maximum(high, value))
