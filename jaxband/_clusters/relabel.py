"""The labels that each draw gives the rows.

A line in a draw may end in another basin, and a basin that was merged away may go to another
cluster. A draw's mode counts for the basin that it lies in, so a peak that noise splits in two is
still one cluster.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from tqdm.auto import tqdm

from jaxband._clusters import graph, labelled
from jaxband._clusters.ascent import Ascent
from jaxband._clusters.atlas import Atlas
from jaxband._clusters.draws import Plausible
from jaxband._clusters.graph import NEIGHBOURS
from jaxband._clusters.partition import Partition
from jaxband._clusters.relief import Places
from jaxband._clusters.tree import owners_of
from jaxband._flow.accuracy import Accuracy

# The most rows among which the boundaries are traced.
_BACKBONE_ROWS = 2048
# The most other rows that get lines of their own.
_OTHER_ROWS = 256
# They are spread over so many halvings of their distance from a boundary.
_OCTAVES = 7
# So many of them stand in for a row in doubt that has no lines.
_STAND_INS = 4
# A row is followed in a draw if one of so many nearest rows is on another side there.
_WITNESSES = 5
# Times that a row's line in a draw is taken up.
_LEGS = 2
# The standard deviation of the log of a squared gap between lone rows.
_GAP_NOISE = 0.6

# A row's line in a draw only has to show where it leads.
_ACCURACY = Accuracy(tolerance=6e-2, arrival=1e-1)

Fates = Int[np.ndarray, "m draws"]


class Located(NamedTuple):
    """Points with their basins in the estimate itself."""

    points: Places
    basins: Int[np.ndarray, " m"]

    def of(self, some: np.ndarray) -> "Located":
        """Some of them."""
        return Located(self.points[some], self.basins[some])


class Relabelled(NamedTuple):
    """The cluster of some points in each draw. Many share one fate, which is stored once."""

    fates: Int[np.ndarray, "fates draws"]
    #: The fates that each point takes in equal parts, or −1 if it has no basin.
    which: Int[np.ndarray, "m parts"]

    def totals(self, weights: Float[np.ndarray, " m"], count: int) -> Float[np.ndarray, "draws k"]:
        """The weight in each of `count` clusters."""
        parts = [labelled.totals(part, weights, len(self.fates)) for part in self.which.T]
        by_fate = np.mean(parts, axis=0)
        return np.stack([labelled.totals(labels, by_fate, count) for labels in self.fates.T])

    def staying(
        self, labels: Int[np.ndarray, " m"], weights: Float[np.ndarray, " m"], count: int
    ) -> Float[np.ndarray, "draws k"]:
        """The part of `totals` that comes from points whose own label is that cluster."""
        found = (labels >= 0)[:, None] & (self.which >= 0)
        points = np.nonzero(found)[0]
        places = (self.which[found], labels[points])
        parts = weights[points] / self.which.shape[1]
        table = sparse.coo_array((parts, places), (len(self.fates), count)).tocsr().tocoo()
        stays = self.fates[table.row] == table.col[:, None]
        return np.stack([labelled.totals(table.col, table.data * some, count) for some in stays.T])

    def memberships(self, count: int) -> sparse.csr_array:
        """Each point's share of the draws in each cluster. A point in no basin has none."""
        kinds, draws = self.fates.shape
        places = (np.repeat(np.arange(kinds), draws), self.fates.ravel())
        table = sparse.csr_array((np.ones(self.fates.size), places), (kinds + 1, count))
        parts = [table[part] for part in self.which.T]
        return sum(parts[1:], parts[0]) / (draws * len(parts))


def _owners(
    rng: np.random.Generator, draws: Plausible, partition: Partition, num_draws: int
) -> Fates:
    """Each basin's cluster, when basins merge across the saddles that are highest in each draw."""
    count = len(partition.modes)
    if partition.tests is None or len(partition.kept) == 1 or len(partition.anchors) == count:
        return np.repeat(partition.owners[:, None], num_draws, axis=1)
    relief = draws.atlas.relief
    saddles = partition.tests.saddles
    at_saddles = Atlas.at(relief, saddles.points)
    levels = saddles.levels[:, None] + draws.chance.first(num_draws).noise(at_saddles)[..., 0]
    # No weights can move a row, so the width of an empty gap is given noise of its own.
    depths = np.minimum(relief.log_rows(levels.T, at_saddles.soundings.widths).T, 0)
    levels += depths * np.expm1(_GAP_NOISE * rng.standard_normal(levels.shape))
    each = [owners_of(saddles.pairs, some, partition.anchors, count) for some in levels.T]
    return partition.owners[partition.anchors[np.column_stack(each)]]


class Boundaries(NamedTuple):
    """Where the draws put the boundaries, as traced among some rows. The modes are the first."""

    draws: Plausible
    #: Each basin's cluster in the estimate, and in each draw.
    clusters: Int[np.ndarray, " basins"]
    owners: Fates
    rows: Located
    near: graph.Neighbours
    #: Of the rows. Where one was not followed, it stays in its basin.
    fates: Fates

    @classmethod
    def traced(
        cls,
        rng: np.random.Generator,
        ascent: Ascent,
        partition: Partition,
        draws: Plausible,
        num_draws: int,
        progress: bool,
    ) -> "Boundaries":
        """In each draw, follow each row that comes to have a neighbour in another cluster."""
        rows = _backbone(ascent, partition)
        near = graph.neighbours(ascent.relief, rows.points)
        owners = _owners(rng, draws, partition, num_draws)
        found = cls(draws, partition.owners, owners, rows, near, owners[rows.basins])
        links = near.pairs.reshape(2, len(rows.basins), -1)[..., 1 : 1 + _WITNESSES]
        links = links.reshape(2, -1)
        followed = np.zeros(found.fates.shape, bool)
        with tqdm(desc="rows followed", unit=" lines", disable=not progress) as bar:
            while True:
                link, draw = np.nonzero(found.fates[links[0]] != found.fates[links[1]])
                wanted = np.zeros_like(followed)
                wanted[links[:, link], draw] = True
                wanted &= ~followed
                if not wanted.any():
                    return found
                found.fates[wanted] = found.follow(rows.points, wanted)
                followed |= wanted
                bar.update(wanted.sum())

    def follow(
        self, points: Places, wanted: Bool[np.ndarray, "m draws"]
    ) -> Int[np.ndarray, " lines"]:
        """The cluster in which each wanted line ends."""
        point, draw = np.nonzero(wanted)
        atlas = self.draws.atlas
        row, neighbour = self.near.pairs
        disputed = (self.fates[row] != self.fates[neighbour]).any(axis=1)
        is_interior = np.bincount(row, disputed) == 0

        def nearest_rows(places: Places) -> Int[np.ndarray, " lines"]:
            return graph.nearest(atlas.relief, places, self.rows.points)[1][:, 0]

        ends = atlas.ends(
            points[point],
            _ACCURACY,
            self.draws.noise,
            draw,
            legs=_LEGS,
            is_decided=lambda places: is_interior[nearest_rows(places)],
        )
        return self.owners[self.rows.basins[nearest_rows(ends.points)], draw]

    def around(self, points: Places) -> Int[np.ndarray, "m neighbours"]:
        """The rows nearest to each point, nearest first; or one row, if the point is that."""
        relief = self.draws.atlas.relief
        count = NEIGHBOURS
        distances, rows = graph.nearest(relief, np.nan_to_num(points), self.rows.points, count)
        return np.where(distances[:, :1] == 0, rows[:, :1], rows)

    def _fates_of(self, others: Located, around: Int[np.ndarray, "m neighbours"]) -> Fates:
        fates = self.owners[others.basins]
        wanted = (self.fates[around[:, :_WITNESSES]] != fates[:, None]).any(axis=1)
        fates[wanted] = self.follow(others.points, wanted)
        return fates

    def _strata(self, some: Located, around: Int[np.ndarray, "m neighbours"]) -> np.ndarray:
        """A label that points share if they are in one basin, and about as far from its boundary.

        That distance is from the nearest of them in another cluster. It is measured in the rows'
        spacing, which grows in the tails as the boundary's error does.
        """
        relief = self.draws.atlas.relief
        clusters = self.clusters[some.basins]
        distances = np.full(len(clusters), np.inf)
        for cluster in np.unique(clusters) if np.ptp(clusters) else ():
            own = clusters == cluster
            distances[own] = graph.nearest(relief, some.points[own], some.points[~own])[0][:, 0]
        octaves = np.log2(distances / self.near.spacings[around[:, 0]] + 1e-30)
        octaves = np.floor(octaves.clip(-_OCTAVES, 0))
        return labelled.kinds(np.column_stack([some.basins, octaves]))

    def relabel(self, others: Located, around: Int[np.ndarray, "m neighbours"]) -> Relabelled:
        """Any points. Some in doubt get lines, and the rest follow the nearest like them."""
        which = others.basins.copy()
        is_row = (around == around[:, :1]).all(axis=1) & (which >= 0)
        which[is_row] = len(self.owners) + around[is_row, 0]
        known = np.vstack([self.owners, self.fates])
        kinds = labelled.kinds(known)
        witnesses = kinds[len(self.owners) + around[:, :_WITNESSES]]
        in_doubt = (witnesses != kinds[others.basins, None]).any(axis=1)
        doubtful = np.flatnonzero(in_doubt & ~is_row & (which >= 0))
        which = np.repeat(which[:, None], _STAND_INS, axis=1)
        if not len(doubtful):
            return Relabelled(known, which)

        strata = self._strata(others.of(doubtful), around[doubtful])
        picked = labelled.alike_from_each(strata, _OTHER_ROWS)
        chosen = doubtful[picked]
        relief = self.draws.atlas.relief
        for stratum in np.unique(strata):
            own = doubtful[strata == stratum]
            alike = np.flatnonzero(strata[picked] == stratum)
            among = others.points[chosen[alike]]
            distances, nearest = graph.nearest(relief, others.points[own], among, which.shape[1])
            nearest = np.where(distances[:, :1] == 0, nearest[:, :1], nearest)
            which[own] = len(known) + alike[nearest[:, np.arange(which.shape[1]) % len(alike)]]
        of_chosen = self._fates_of(others.of(chosen), around[chosen])
        return Relabelled(np.vstack([known, of_chosen]), which)


def _backbone(ascent: Ascent, partition: Partition) -> Located:
    """The modes, and rows that are distinct and not too many."""
    rows = np.flatnonzero(partition.counted & (partition.basins >= 0))
    rows = rows[labelled.thinned(partition.basins[rows], _BACKBONE_ROWS)]
    rows = rows[np.unique(partition.points[rows], axis=0, return_index=True)[1]]
    return Located(
        points=np.vstack([partition.modes[partition.kept], partition.points[rows]]),
        basins=np.append(partition.kept, partition.basins[rows]),
    )
