"""The basins of a landscape or a comparison: found in the data, or chosen by the caller."""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int

from jaxband._api import cluster_verdicts
from jaxband._api.clustering import clusters_of
from jaxband._api.clusters import Clusters
from jaxband._api.on_host import integers
from jaxband._clusters import graph, significance
from jaxband._clusters.draws import Plausible
from jaxband._clusters.relabel import Boundaries, Located, Relabelled
from jaxband._inputs.counts import masses, observations
from jaxband._inputs.rows import Rows
from jaxband._landscape.share_errors import shares_of
from jaxband._status import BandWarning, Status
from jaxband._types import DataOptions, Lengths
from jaxband._xla.control import fetch

# Modes are tested at the intervals' level, but at no lower one than this.
_LEAST_MODE_LEVEL = 0.95
#: Draws in which the boundaries are found again.
BOUNDARY_DRAWS = 100
# A condition with fewer rows is not searched for basins of its own.
_FEWEST_ROWS = 30


class Basins(NamedTuple):
    """Clusters, and whether the mode of each is significant."""

    clusters: Clusters
    proven: Bool[np.ndarray, " k"]


def statuses(whole: Status, proven: Bool[np.ndarray, "..."]) -> Int[Array, "..."]:
    """Of each share or barrier: that of the whole result, and else whether it is proven."""
    return integers(np.where(proven | bool(whole), whole, Status.UNPROVEN))


class Search(NamedTuple):
    """How basins are sought. `level` is that of the intervals."""

    rng: np.random.Generator
    level: float
    metric: Lengths | None
    bandwidth: Lengths
    progress: bool

    @property
    def mode_level(self) -> float:
        """That at which modes are tested."""
        return min(max(self.level, _LEAST_MODE_LEVEL), significance.HIGHEST_TEST_LEVEL)

    def _judged(self, clusters: Clusters) -> Basins:
        partition = clusters.partition
        return Basins(clusters, partition.p_values[partition.kept] <= 1 - self.mode_level)

    def chosen(self, clusters: Clusters, given: DataOptions) -> Basins:
        """The caller's clusters as they are. Nothing else may describe their data."""
        others = given | {"metric": self.metric, "bandwidth": self.bandwidth}
        for name, value in others.items():
            if not (value is None or (name == "bandwidth" and str(value) == "auto")):
                raise ValueError(f"Clusters carry their own {name}. Pass it to modal_clusters.")
        _require_basins(clusters)
        partition, ascent = clusters.partition, clusters.ascent
        if not partition.is_tested:
            partition = significance.tested(
                self.rng, ascent, partition, self.mode_level, self.progress
            )
        verdict = cluster_verdicts.of_noise(clusters.verdict, ascent.relief)
        return self._judged(dataclasses.replace(clusters, partition=partition, verdict=verdict))

    def _significant(self, rows: Rows, given: DataOptions) -> Clusters:
        """With the groups that lie plainly apart, and no verdict on the tests."""
        clusters = clusters_of(rows, given, self.metric, self.progress, self.bandwidth)
        _require_basins(clusters)
        ascent = clusters.ascent
        partition = significance.significant(
            self.rng, ascent, clusters.partition, self.mode_level, self.progress
        )
        while len(apart := significance.plainly_apart(ascent.relief, partition)[0]):
            kept = np.append(partition.kept, apart)
            partition = partition.regrouped(kept, np.arange(len(kept)))
        return dataclasses.replace(clusters, partition=partition)

    def _finished(self, clusters: Clusters, rows: Rows) -> Basins:
        """In the order of their shares."""
        partition = clusters.partition._replace(observations=observations(rows))
        labels = partition.clusters_of(partition.basins)
        partition = partition.in_order_of(shares_of(labels, masses(rows), len(partition.kept)))
        verdict = cluster_verdicts.of_tests(clusters.verdict, partition, clusters.ascent)
        return self._judged(dataclasses.replace(clusters, partition=partition, verdict=verdict))

    def found(self, rows: Rows, given: DataOptions) -> Basins:
        """The significant clusters, and any group that lies plainly apart from those."""
        return self._finished(self._significant(rows, given), rows)

    def _splits(
        self, pooled: Clusters, rows: Rows, given: DataOptions, own: Bool[np.ndarray, " n"]
    ) -> Int[np.ndarray, " k"]:
        """For each pooled cluster, the number of modes that some rows alone prove in it."""
        counted = own & pooled.partition.counted
        none = np.zeros(len(pooled.partition.kept), int)
        is_too_small = observations(rows)[counted].sum() < _FEWEST_ROWS
        if is_too_small or counted.sum() < rows.table.shape[1] + 2:
            return none
        try:
            alone = self._judged(self._significant(rows.of(own), given))
        except ValueError:  # A column may be constant in one condition, which then has no density.
            return none
        numbers = fetch(pooled.predict(fetch(alone.clusters.modes)))[alone.proven]
        return np.bincount(numbers[numbers >= 0], minlength=len(none))

    def found_in_any(
        self, rows: Rows, given: DataOptions, conditions: Int[np.ndarray, " n"]
    ) -> Basins:
        """Also those that one condition shows, though the others fill their valley.

        Where a condition splits a pooled cluster, the density there is estimated from it alone.
        """
        pooled = self._significant(rows, given)
        count = conditions.max() + 1
        each = self._replace(level=1 - (1 - self.mode_level) / count, progress=False)
        with warnings.catch_warnings(action="ignore", category=BandWarning):  # They were given.
            splits = np.array(
                [each._splits(pooled, rows, given, conditions == c) for c in range(count)]
            )
            if splits.max() < 2:
                again = pooled
            else:
                labels = pooled.partition.clusters_of(pooled.partition.basins)
                is_read = (splits.max(axis=0) < 2)[labels] | (
                    splits.argmax(axis=0)[labels] == conditions
                )
                weights = is_read * (1.0 if rows.weights is None else fetch(rows.weights))
                again = self._significant(rows._replace(weights=weights), given)
                again = _with_all_rows(again, pooled)
        has_more = len(again.partition.kept) > len(pooled.partition.kept)
        return self._finished(again if has_more else pooled, rows)


def _with_all_rows(clusters: Clusters, pooled: Clusters) -> Clusters:
    """Rows that the estimate did not read may lie far from it. They take the nearest's basin."""
    partition = clusters.partition
    lost = np.flatnonzero(partition.basins < 0)
    points, basins = partition.located()
    filled = partition.basins.copy()
    filled[lost] = basins[
        graph.nearest(clusters.ascent.relief, partition.points[lost], points)[1][:, 0]
    ]
    rows = pooled.provenance.rows._replace(table=partition.points)
    provenance = clusters.provenance._replace(rows=rows)
    partition = partition._replace(basins=filled)
    return dataclasses.replace(
        clusters, partition=partition, provenance=provenance, verdict=pooled.verdict
    )


def _require_basins(clusters: Clusters) -> None:
    if not len(clusters.partition.modes):
        raise ValueError(f"data has no basins. {clusters.message}")


def relabelled(
    rng: np.random.Generator, clusters: Clusters, draws: Plausible, rows: Located, progress: bool
) -> Relabelled:
    """Some points' clusters in the first draws."""
    partition = clusters.partition
    boundaries = Boundaries.traced(rng, clusters.ascent, partition, draws, BOUNDARY_DRAWS, progress)
    return boundaries.relabel(rows, boundaries.around(rows.points))
