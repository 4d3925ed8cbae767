"""The labels that each draw gives the rows.

A line in a draw may end in another basin, and a basin that was merged away may go to another
cluster. A draw's mode counts for the basin that it lies in, so a peak that noise splits in two is
still one cluster.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from tqdm.auto import tqdm

from jaxband import _recipe as recipe
from jaxband._clusters import graph
from jaxband._clusters.ascent import Ascent
from jaxband._clusters.atlas import Atlas
from jaxband._clusters.draws import Plausible
from jaxband._clusters.partition import Partition
from jaxband._clusters.relief import Places
from jaxband._clusters.tree import owners_of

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
    #: Each point's fate, or −1 if it has no basin.
    which: Int[np.ndarray, " m"]

    def totals(self, weights: Float[np.ndarray, " m"], count: int) -> Float[np.ndarray, "draws k"]:
        """The weight in each of `count` clusters."""
        by_fate = np.bincount(self.which + 1, weights, len(self.fates) + 1)[1:]
        return np.stack([np.bincount(labels, by_fate, count) for labels in self.fates.T])


def _owners(
    rng: np.random.Generator, draws: Plausible, partition: Partition, num_draws: int
) -> Fates:
    """Each basin's cluster, when basins merge across the saddles that are highest in each draw."""
    count = len(partition.modes)
    if partition.tests is None or len(partition.kept) in (1, count):
        return np.repeat(partition.owners[:, None], num_draws, axis=1)
    relief = draws.atlas.relief
    saddles = partition.tests.saddles
    at_saddles = Atlas.at(relief, saddles.points)
    levels = saddles.levels[:, None] + draws.chance.first(num_draws).noise(at_saddles)[..., 0]
    # No weights can move a row, so the width of an empty gap is given noise of its own.
    depths = np.minimum(relief.log_rows(levels.T, at_saddles.soundings.widths).T, 0)
    levels += depths * np.expm1(recipe.LABELS.gap_noise * rng.standard_normal(levels.shape))
    each = [owners_of(saddles.pairs, some, partition.kept, count) for some in levels.T]
    return np.column_stack(each)


class Boundaries(NamedTuple):
    """Where the draws put the boundaries, as traced among some rows. The modes are the first."""

    draws: Plausible
    #: Each basin's cluster in each draw.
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
        found = cls(draws, owners, rows, near, owners[rows.basins])
        links = near.pairs.reshape(2, len(rows.basins), -1)[..., 1 : 1 + recipe.LABELS.witnesses]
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
        accuracy = recipe.ACCURACY.drawn_row
        ends = atlas.ends(points[point], accuracy, self.draws.noise, draw, legs=recipe.LABELS.legs)
        nearest = graph.nearest(atlas.relief, ends.points, self.rows.points)[1][:, 0]
        return self.owners[self.rows.basins[nearest], draw]

    def around(self, points: Places) -> Int[np.ndarray, "m neighbours"]:
        """The rows nearest to each point, nearest first; or one row, if the point is that."""
        relief = self.draws.atlas.relief
        count = recipe.CLUSTERS.neighbours
        distances, rows = graph.nearest(relief, np.nan_to_num(points), self.rows.points, count)
        return np.where(distances[:, :1] == 0, rows[:, :1], rows)

    def _fates_of(self, others: Located, around: Int[np.ndarray, "m neighbours"]) -> Fates:
        fates = self.owners[others.basins]
        wanted = (self.fates[around[:, : recipe.LABELS.witnesses]] != fates[:, None]).any(axis=1)
        fates[wanted] = self.follow(others.points, wanted)
        return fates

    def relabel(self, others: Located, around: Int[np.ndarray, "m neighbours"]) -> Relabelled:
        """Any points. Some in doubt get lines, and the rest of those go with the nearest such."""
        which = others.basins.copy()
        is_row = (around == around[:, :1]).all(axis=1) & (which >= 0)
        which[is_row] = len(self.owners) + around[is_row, 0]
        kinds = np.unique(np.vstack([self.owners, self.fates]), axis=0, return_inverse=True)[
            1
        ].ravel()
        witnesses = kinds[len(self.owners) + around[:, : recipe.LABELS.witnesses]]
        in_doubt = (witnesses != kinds[others.basins, None]).any(axis=1)
        doubtful = np.flatnonzero(in_doubt & ~is_row & (which >= 0))

        chosen = doubtful[graph.thinned(others.basins[doubtful], recipe.LABELS.other_rows)]
        known = Located(*map(np.concatenate, zip(self.rows, others.of(chosen), strict=True)))
        relief = self.draws.atlas.relief
        for basin in np.unique(others.basins[doubtful]):
            own = doubtful[others.basins[doubtful] == basin]
            alike = np.flatnonzero(known.basins == basin)
            nearest = graph.nearest(relief, others.points[own], known.points[alike])[1][:, 0]
            which[own] = len(self.owners) + alike[nearest]
        of_chosen = self._fates_of(others.of(chosen), around[chosen])
        return Relabelled(np.vstack([self.owners, self.fates, of_chosen]), which)


def _backbone(ascent: Ascent, partition: Partition) -> Located:
    """The modes, and rows that are distinct and not too many."""
    rows = np.flatnonzero(partition.counted & (partition.basins >= 0))
    rows = rows[graph.thinned(partition.basins[rows], recipe.LABELS.rows)]
    rows = rows[np.unique(partition.points[rows], axis=0, return_index=True)[1]]
    return Located(
        points=np.vstack([partition.modes[partition.kept], partition.points[rows]]),
        basins=np.append(partition.kept, partition.basins[rows]),
    )
