"""The labels that each draw of the bootstrap gives the rows.

A line in a draw may end in another basin, and a basin that was merged away may go to another
cluster. A draw's mode counts for the basin that it lies in, so a peak that noise splits in two is
still one cluster.
"""

from typing import NamedTuple

import numpy as np
from tqdm.auto import tqdm

from jaxband import _recipe as recipe
from jaxband._clusters import graph
from jaxband._clusters.ascent import Landscape
from jaxband._clusters.atlas import Atlas
from jaxband._clusters.partition import Partition
from jaxband._clusters.tree import owners_of


class Located(NamedTuple):
    """Points with their basins in the estimate itself."""

    points: np.ndarray
    basins: np.ndarray


class Relabelling(NamedTuple):
    """Where the draws take the rows. One that was not followed stays in its basin."""

    #: Each basin's cluster in each draw, `(basins, draws)`.
    owners: np.ndarray
    #: The rows that were followed, and the basins `(followed, draws)` in which they ended.
    followed: np.ndarray
    ends: np.ndarray
    #: The fields that they were followed in, and the basin of each site there.
    atlas: Atlas | None = None
    basins: np.ndarray | None = None

    def follow(self, points: np.ndarray) -> np.ndarray:
        """The basins `(m, draws)` in which the lines from other points among those rows end."""
        if self.atlas is None or self.basins is None or not len(points):
            return self.ends[:0]
        return self.basins[self.atlas.ends(points)]


def _owners(
    rng: np.random.Generator, landscape: Landscape, partition: Partition, normal: np.ndarray
) -> np.ndarray:
    """Each basin's cluster, when basins merge across the saddles that are highest in each draw."""
    count, draws = len(partition.modes), normal.shape[1]
    if partition.tests is None or len(partition.kept) in (1, count):
        return np.repeat(partition.owners[:, None], draws, axis=1)
    pairs, points, levels, _ = partition.tests.saddles
    levels = levels[:, None] + landscape.noise(points, normal)[:, 0]
    # No weights can move a row, so the width of an empty gap is given noise of its own.
    levels *= np.exp(recipe.LABELS.gap_noise * rng.standard_normal(levels.shape) * (levels < 0))
    return np.column_stack([owners_of(pairs, some, partition.kept, count) for some in levels.T])


def relabel(
    rng: np.random.Generator,
    landscape: Landscape,
    partition: Partition,
    rows: Located,
    near: graph.Neighbours,
    num_draws: int,
    bar: tqdm,
) -> Relabelling:
    """Follow the rows beside a boundary, and then the neighbours of those that cross it."""
    normal = rng.standard_normal((recipe.DEPENDENCE.sources, num_draws), np.float32)
    owners, (points, basins) = _owners(rng, landscape, partition, normal), rows
    pairs, reach = near.pairs, recipe.ATLAS.reach
    # Basins that go together in all draws have no boundary between them.
    fates = np.unique(owners, axis=0, return_inverse=True)[1].ravel()[basins]
    front = np.unique(pairs[:, fates[pairs[0]] != fates[pairs[1]]])
    if not len(front):
        return Relabelling(owners, front, np.zeros((0, num_draws), int))
    # Where rows are sparse, a boundary that moves past one or two of them has moved far.
    distances = graph.nearest(landscape, points, points[front])[0][:, 0] - 2 * near.spacings
    candidates = graph.one_per_cell(landscape, points, basins, recipe.ATLAS.cell)[0]

    def flooded(reach: float) -> Relabelling | None:
        """None if rows move that are too near the edge of the sites."""
        sites, some, draws = candidates[distances[candidates] < reach], front, np.arange(num_draws)
        found = Relabelling(
            owners, front[:0], front[:0], Atlas(landscape, points[sites], normal), basins[sites]
        )
        followed, ends, waiting = [front[:0]], [owners[:0]], np.ones(len(points), bool)
        while len(some):
            followed, ends = [*followed, some], [*ends, found.follow(points[some])]
            moved = some[(owners[ends[-1], draws] != owners[basins[some]]).any(axis=1)]
            if (distances[moved] > reach - recipe.ATLAS.reach / 2).any() and len(sites) < len(
                candidates
            ):
                return None
            waiting[some], beside = False, pairs[:, np.isin(pairs, moved).any(axis=0)]
            bar.update(len(some))
            some = np.unique(beside[waiting[beside]])
        return found._replace(followed=np.concatenate(followed), ends=np.concatenate(ends))

    while (found := flooded(reach)) is None:
        reach *= 2
    return found
