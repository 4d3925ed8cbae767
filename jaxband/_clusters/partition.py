"""The basins of all the estimate's modes, and their merging into clusters. All is in the frame."""

from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from tqdm.auto import tqdm

from jaxband import _recipe as recipe
from jaxband._clusters import graph, significance
from jaxband._clusters.ascent import Landscape, group, settle
from jaxband._clusters.saddles import Saddles, find_saddles
from jaxband._clusters.tree import Tree, cluster_tree, owners_of


class Tests(NamedTuple):
    """The saddles between the basins, and by basin its place in the tree and its p-value."""

    saddles: Saddles
    tree: Tree
    p_values: np.ndarray


def _with_faint_rows(
    landscape: Landscape, points: np.ndarray, basins: np.ndarray, counted: np.ndarray
) -> np.ndarray:
    """A row so light that the estimate is nil even there takes the basin of the nearest other."""
    lost = np.flatnonzero(counted & (basins < 0))
    found = np.flatnonzero(counted & (basins >= 0))
    if not (len(lost) and len(found)):
        return basins
    faint = lost[landscape.levels(points[lost]) <= recipe.CLUSTERS.lowest_level]
    basins = basins.copy()
    basins[faint] = basins[found[graph.nearest(landscape, points[faint], points[found])[1][:, 0]]]
    return basins


class Partition(NamedTuple):
    """Rows in basins, and basins in clusters. Until they are tested, each basin is a cluster."""

    points: np.ndarray
    #: How many of positive weight each row stands for. One with none is labelled, but makes no
    #: cluster.
    observations: np.ndarray
    #: Each row's basin or −1, and each basin's mode.
    basins: np.ndarray
    modes: np.ndarray
    #: Each basin's cluster, and each cluster's highest basin.
    owners: np.ndarray
    kept: np.ndarray
    tests: Tests | None = None

    @classmethod
    def of(
        cls, landscape: Landscape, points: np.ndarray, observations: np.ndarray, progress: bool
    ) -> tuple["Partition", np.ndarray]:
        """The basins, largest first; and whether each row met a saddle."""
        places, at_saddle = settle(landscape, points, "rows" if progress else None)
        basins, modes = group(places, points[:0], landscape)
        basins = _with_faint_rows(landscape, points, basins, observations > 0)
        sizes = np.bincount(basins + 1, observations, len(modes) + 1)[1:]
        order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        numbers, renumber = np.arange(len(order)), np.full(len(modes) + 1, -1)
        renumber[order] = numbers
        basins = renumber[basins]
        return cls(points, observations, basins, modes[order], numbers, numbers), at_saddle

    @property
    def counted(self) -> np.ndarray:
        """Whether each row stands for any observation."""
        return self.observations > 0

    def clusters_of(self, basins: np.ndarray) -> np.ndarray:
        """The cluster of each basin, and −1 for −1."""
        return np.append(self.owners, -1)[basins]

    def sizes(self) -> np.ndarray:
        """The number of observations in each cluster."""
        labels = self.clusters_of(self.basins)
        totals = np.bincount(labels + 1, self.observations, len(self.kept) + 1)[1:]
        return np.rint(totals).astype(int)

    def bridged(self) -> np.ndarray:
        """Whether saddles higher than one row's peak lead from each basin to its cluster's mode."""
        groups = DisjointSet(range(len(self.modes)))
        if self.tests is not None:
            for a, b in self.tests.saddles.pairs[self.tests.saddles.levels > 0].tolist():
                groups.merge(a, b)
        return np.array([groups.connected(*pair) for pair in enumerate(self.kept[self.owners])])

    def basins_at(self, landscape: Landscape, points: np.ndarray) -> np.ndarray:
        """The basin of each point, or −1 if its line ends at none of the modes."""
        basins = group(settle(landscape, points)[0], self.modes, landscape)[0]
        return np.where(basins < len(self.modes), basins, -1)

    def tested(
        self, rng: np.random.Generator, landscape: Landscape, level: float, progress: bool = False
    ) -> "Partition":
        """With each basin whose p-value exceeds 1 − level merged into its neighbour."""
        if not len(self.modes):
            return self
        modes, rows = self.modes.astype(np.float64), self.counted & (self.basins >= 0)
        with tqdm(total=2, desc="saddles, tests", disable=not progress) as bar:
            saddles = find_saddles(landscape, self.points[rows], self.basins[rows], modes)
            tree = cluster_tree(saddles.pairs, saddles.levels, landscape.levels(modes))
            bar.update()
            p_values = significance.p_values(rng, landscape, modes, saddles, tree, level)
            bar.update()
        kept = np.flatnonzero(p_values <= 1 - level)
        owners = owners_of(saddles.pairs, saddles.levels, kept, len(modes))
        merged = self._replace(owners=owners, kept=kept, tests=Tests(saddles, tree, p_values))
        order = np.argsort(-merged.sizes(), kind="stable")
        return merged._replace(owners=np.argsort(order)[owners], kept=kept[order])
