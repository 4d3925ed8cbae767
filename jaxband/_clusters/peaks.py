"""The mode of each cluster in each draw."""

import numpy as np

from jaxband._clusters.ascent import Ascent
from jaxband._clusters.blend import Lines
from jaxband._clusters.draws import Plausible
from jaxband._clusters.partition import Partition


def drawn_peaks(ascent: Ascent, partition: Partition, draws: Plausible) -> Lines:
    """Lines `(k, draws)` that end at those modes.

    Draws are rougher than the truth, and a line from the estimate's mode would stall nearby. So
    each starts at its own highest site in the cluster.
    """
    modes = partition.modes[partition.kept]
    sites = draws.atlas.points
    labels = partition.clusters_of(ascent.basins_at(sites, partition.modes))
    starts = np.empty((len(partition.kept), draws.number, ascent.relief.dimension))
    least = np.full(starts.shape[:2], -np.inf)
    for k in range(len(modes)):
        own = np.flatnonzero(labels == k)
        heights = draws.atlas.soundings.levels[own, None] + draws.noise[own, :, 0]
        starts[k] = sites[own[heights.argmax(axis=0)]] if len(own) else modes[k]
        least[k] = heights.max(axis=0, initial=-np.inf)
    found = draws.critical_points(starts)
    return found._replace(levels=np.where(np.isfinite(found.levels), found.levels, least))
