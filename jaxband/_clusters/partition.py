"""The basins of all the estimate's modes, and their merging into clusters. All is in the frame."""

from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from tqdm.auto import tqdm

from jaxband._clusters import graph, labelled, significance
from jaxband._clusters.ascent import Ascent
from jaxband._clusters.relief import Soundings
from jaxband._clusters.saddles import Saddles, find_saddles
from jaxband._clusters.tree import Tree, cluster_tree, owners_of, spanning

# A row is faint if the estimate there is below this share of one row's peak.
_FAINT_SHARE = 0.1

# A valley is a gap if it is lower than this share of the peak beyond it.
_GAP_DEPTH = 0.2


class Tests(NamedTuple):
    """The saddles between the basins, and by basin its place in the tree and its p-value."""

    saddles: Saddles
    tree: Tree
    p_values: np.ndarray
    peaks: Soundings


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
    tests: Tests | None = None

    @classmethod
    def of(
        cls, ascent: Ascent, points: np.ndarray, observations: np.ndarray, progress: bool
    ) -> tuple["Partition", np.ndarray]:
        """The basins, largest first; and whether each row met a saddle."""
        basins, at_saddle, modes = ascent.settle(points, np.zeros((0, points.shape[1])), progress)
        basins = _with_faint_rows(ascent, points, basins, observations > 0)
        sizes = labelled.totals(basins, observations, len(modes))
        order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        numbers = np.arange(len(order))
        renumber = np.full(len(modes) + 1, -1)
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
        totals = labelled.totals(labels, self.observations, len(self.kept))
        return np.rint(totals).astype(int)

    def bridged(self, ascent: Ascent) -> np.ndarray:
        """Whether saddles higher than one row's peak lead from each basin to its cluster's mode."""
        groups = DisjointSet(range(len(self.modes)))
        if self.tests is not None:
            saddles = self.tests.saddles
            widths = self.tests.peaks.widths[saddles.pairs].max(axis=1)
            for a, b in saddles.pairs[ascent.relief.log_rows(saddles.levels, widths) > 0].tolist():
                groups.merge(a, b)
        return np.array([groups.connected(*pair) for pair in enumerate(self.kept[self.owners])])

    def beyond_gap(self) -> np.ndarray:
        """By basin, −1; or if a gap parts it from its cluster's mode, the highest on its side.

        That is where a side with a peak of its own joins across a valley far below that peak.
        """
        sides = np.full(len(self.modes), -1)
        if self.tests is None:
            return sides
        saddles, _, _, peaks = self.tests
        groups = DisjointSet(range(len(self.modes)))
        within = saddles.of(np.ptp(self.owners[saddles.pairs], axis=1) == 0)

        def rank(basins: list[int]) -> tuple[bool, float]:
            return bool(np.isin(basins, self.kept).any()), peaks.levels[basins].max()

        for number in spanning(within.pairs, within.levels, len(self.modes)):
            joined = [list(groups.subset(basin)) for basin in within.pairs[number].tolist()]
            lower = min(joined, key=rank)
            depth = within.levels[number] - peaks.levels[lower].max()
            if depth < np.log(_GAP_DEPTH):
                sides[lower] = lower[peaks.levels[lower].argmax()]
            else:
                # A shoulder goes with whatever it leans on.
                ends = within.pairs[number]
                leant_on = ends[1] if ends[0] in lower else ends[0]
                sides[lower] = np.where(sides[lower] < 0, sides[leant_on], sides[lower])
            groups.merge(*within.pairs[number].tolist())
        return sides

    def rows_beyond_gap(self) -> np.ndarray:
        """`beyond_gap` by row. A row with no basin has −1."""
        return np.append(self.beyond_gap(), -1)[self.basins]

    def untested_share(self, ascent: Ascent) -> float:
        """Of the observations, that in basins whose peaks are too low for the test."""
        assert self.tests is not None
        testable = np.append(significance.is_testable(ascent.relief, self.tests.peaks), False)
        return float(np.average(~testable[self.basins], weights=self.observations))

    def tested(
        self, rng: np.random.Generator, ascent: Ascent, level: float, progress: bool = False
    ) -> "Partition":
        """With each basin whose p-value exceeds 1 − level merged into its neighbour."""
        if not len(self.modes):
            return self
        relief = ascent.relief
        modes = self.modes
        rows = self.counted & (self.basins >= 0)
        with tqdm(total=2, desc="saddles, tests", disable=not progress) as bar:
            peaks = relief.sound(modes)
            saddles = find_saddles(ascent, self.points[rows], self.basins[rows], modes)
            tree = cluster_tree(saddles.pairs, saddles.levels, peaks.levels)
            bar.update()
            sizes = labelled.totals(self.basins, self.observations, len(modes))
            p_values = significance.p_values(rng, relief, modes, peaks, saddles, tree, sizes, level)
            bar.update()
        kept = np.flatnonzero(p_values <= 1 - level)
        owners = owners_of(saddles.pairs, saddles.levels, kept, len(modes))
        tests = Tests(saddles, tree, p_values, peaks)
        merged = self._replace(owners=owners, kept=kept, tests=tests)
        order = np.argsort(-merged.sizes(), kind="stable")
        return merged._replace(owners=np.argsort(order)[owners], kept=kept[order])
