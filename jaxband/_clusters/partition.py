"""The basins of all the estimate's modes, and their merging into clusters. All is in the frame."""

from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from jaxband._clusters import graph, labelled
from jaxband._clusters.ascent import Ascent
from jaxband._clusters.saddles import Saddles, find_saddles
from jaxband._clusters.sounding import Soundings
from jaxband._clusters.tree import Tree, cluster_tree, owners_of, spanning

# A row is faint if the estimate there is below this share of one row's peak.
_FAINT_SHARE = 0.1

# A valley is a gap if it is lower than this share of the peak beyond it.
_GAP_DEPTH = 0.2


class Tests(NamedTuple):
    """The saddles between the basins, and by basin its place in the tree and its p-value."""

    saddles: Saddles
    tree: Tree
    peaks: Soundings
    #: None if only the saddles were sought.
    p_values: np.ndarray | None = None


class Gaps(NamedTuple):
    """By basin."""

    #: −1; or if a gap parts it from its cluster's mode, the highest basin on its side.
    sides: np.ndarray
    #: For such a highest basin, how far log f̂ falls from its mode into the gap.
    depths: np.ndarray


def _with_faint_rows(
    ascent: Ascent, points: np.ndarray, basins: np.ndarray, counted: np.ndarray
) -> np.ndarray:
    """A row with no line takes the basin of the nearest other, if the estimate all but ignores it.

    That is a very light row, or a lone one far out in a tail.
    """
    lost = np.flatnonzero(counted & (basins < 0))
    found = np.flatnonzero(counted & (basins >= 0))
    if not (len(lost) and len(found)):
        return basins
    log_rows = ascent.relief.log_rows(ascent.levels(points[lost]), ascent.widths(points[lost]))
    faint = lost[log_rows < np.log(_FAINT_SHARE)]
    nearest = graph.nearest(ascent.relief, points[faint], points[found])[1][:, 0]
    basins = basins.copy()
    basins[faint] = basins[found[nearest]]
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
    #: The basins whose cluster is given. Each other one joins these across its highest saddles.
    anchors: np.ndarray
    #: The rows in an order that does not depend on the caller's.
    order: np.ndarray
    tests: Tests | None = None

    @classmethod
    def of(
        cls,
        ascent: Ascent,
        points: np.ndarray,
        observations: np.ndarray,
        order: np.ndarray,
        progress: bool,
    ) -> tuple["Partition", np.ndarray]:
        """The basins, largest first; and whether each row met a saddle."""
        settled = ascent.settle(points[order], np.zeros((0, points.shape[1])), progress)
        *by_row, modes = ascent.with_strays_mended(points[order], settled)
        basins, at_saddle = (part[np.argsort(order)] for part in by_row)
        basins = _with_faint_rows(ascent, points, basins, observations > 0)
        sizes = labelled.totals(basins, observations, len(modes))
        used = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        each = np.arange(len(used))
        renumber = np.full(len(modes) + 1, -1)
        renumber[used] = each
        found = cls(points, observations, renumber[basins], modes[used], each, each, each, order)
        return found, at_saddle

    @property
    def p_values(self) -> np.ndarray:
        """By basin, once they are tested."""
        assert self.tests is not None and self.tests.p_values is not None
        return self.tests.p_values

    @property
    def is_tested(self) -> bool:
        """Whether there are p-values."""
        return self.tests is not None and self.tests.p_values is not None

    def located(self) -> tuple[np.ndarray, np.ndarray]:
        """The points and the basins of the rows that count and have one."""
        rows = self.order[(self.counted & (self.basins >= 0))[self.order]]
        return self.points[rows], self.basins[rows]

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
        totals = labelled.totals(labels, self.observations, len(self.kept))
        return np.rint(totals).astype(int)

    def bridged(self, ascent: Ascent) -> np.ndarray:
        """Whether saddles higher than one row's peak lead from each basin to its cluster's mode."""
        groups = DisjointSet(range(len(self.modes)))
        if self.tests is not None:
            saddles = self.tests.saddles
            widths = self.tests.peaks.widths[saddles.pairs].max(axis=1)
            within = np.ptp(self.owners[saddles.pairs], axis=1) == 0
            lightness = self.tests.peaks.log_lightness[saddles.pairs].max(axis=1)
            high = ascent.relief.log_rows(saddles.levels + lightness, widths) > 0
            for a, b in saddles.pairs[within & high].tolist():
                groups.merge(a, b)
        anchored = {groups[anchor] for anchor in self.anchors.tolist()}
        return np.array([groups[basin] in anchored for basin in range(len(self.modes))])

    def gaps(self) -> Gaps:
        """Where a side with a peak of its own joins its cluster across a valley far below that."""
        sides, depths = np.full(len(self.modes), -1), np.zeros(len(self.modes))
        if self.tests is None:
            return Gaps(sides, depths)
        saddles, _, peaks, _ = self.tests
        groups = DisjointSet(range(len(self.modes)))
        within = saddles.of(np.ptp(self.owners[saddles.pairs], axis=1) == 0)

        def rank(basins: list[int]) -> tuple[bool, float]:
            return bool(np.isin(basins, self.anchors).any()), peaks.levels[basins].max()

        for number in spanning(within.pairs, within.levels, len(self.modes)):
            joined = [list(groups.subset(basin)) for basin in within.pairs[number].tolist()]
            lower = min(joined, key=rank)
            depth = within.levels[number] - peaks.levels[lower].max()
            if rank(lower)[0]:
                pass  # Both sides were put in this cluster by name.
            elif depth < np.log(_GAP_DEPTH):
                top = lower[peaks.levels[lower].argmax()]
                sides[lower] = np.where(sides[lower] < 0, top, sides[lower])
                depths[top] = -depth
            else:
                # A shoulder goes with whatever it leans on.
                ends = within.pairs[number]
                leant_on = ends[1] if ends[0] in lower else ends[0]
                sides[lower] = np.where(sides[lower] < 0, sides[leant_on], sides[lower])
            groups.merge(*within.pairs[number].tolist())
        return Gaps(sides, depths)

    def rows_beyond_gap(self) -> np.ndarray:
        """`Gaps.sides` by row. A row with no basin has −1."""
        return np.append(self.gaps().sides, -1)[self.basins]

    def with_saddles(self, ascent: Ascent) -> "Partition":
        """With the saddles between the basins, and their tree."""
        if self.tests is not None:
            return self
        peaks = ascent.relief.sound(self.modes)
        saddles = find_saddles(ascent, *self.located(), self.modes)
        tree = cluster_tree(saddles.pairs, saddles.levels, peaks.levels)
        return self._replace(tests=Tests(saddles, tree, peaks))

    def regrouped(self, anchors: np.ndarray, groups: np.ndarray) -> "Partition":
        """With one cluster for each group of some basins, which the others join; largest first."""
        assert self.tests is not None
        saddles, _, peaks, _ = self.tests
        distinct, groups = np.unique(groups, return_inverse=True)
        owners = groups[owners_of(saddles.pairs, saddles.levels, anchors, len(self.modes))]
        members = (anchors[groups == group] for group in range(len(distinct)))
        kept = np.array([some[peaks.levels[some].argmax()] for some in members])
        merged = self._replace(owners=owners, kept=kept, anchors=anchors)
        return merged.in_order_of(merged.sizes())

    def in_order_of(self, sizes: np.ndarray) -> "Partition":
        """With the clusters numbered from the largest."""
        order = np.argsort(-sizes, kind="stable")
        return self._replace(owners=np.argsort(order)[self.owners], kept=self.kept[order])
