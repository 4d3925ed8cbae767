"""The rows whose basins a share counts. A rounded row near a boundary is spread over its cell."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxband._clusters import graph, labelled
from jaxband._clusters.ascent import Ascent
from jaxband._clusters.partition import Partition
from jaxband._clusters.relabel import Located
from jaxband._clusters.relief import Places

# The most points that stand for one cell, and for all of them together.
_MOST_IN_A_CELL = 128
_MOST_POINTS = 2**14
# In local widths: a smaller cell is not worth dividing.
_LEAST_CELL = 0.05


class Parts(NamedTuple):
    """Points with their basins, each of which stands for a part of the rows of one kind."""

    located: Located
    #: Each row's kind, each point's kind, and that point's part of it.
    of_rows: Int[np.ndarray, " n"]
    of_points: Int[np.ndarray, " m"]
    parts: Float[np.ndarray, " m"]

    def masses(self, by_row: Float[np.ndarray, " n"]) -> Float[np.ndarray, " m"]:
        """Of the points, from those of the rows."""
        return np.bincount(self.of_rows, by_row)[self.of_points] * self.parts


def _is_crossed(ascent: Ascent, cells: Located, labels: np.ndarray, reach: float) -> np.ndarray:
    """Whether a cell of another cluster lies within reach of each."""
    crossed = np.zeros(len(labels), bool)
    for label in np.unique(labels[labels >= 0]):
        own, others = labels == label, (labels != label) & (labels >= 0)
        if others.any():
            gaps = graph.nearest(ascent.relief, cells.points[own], cells.points[others])[0][:, 0]
            crossed[own] = gaps < reach
    return crossed


def divided(ascent: Ascent, partition: Partition, edges: Places) -> Parts:
    """`edges` are those of a cell of rounding, in the frame."""
    relief = ascent.relief
    steps = edges @ relief.ruler.T
    diagonal = np.linalg.norm(steps)
    if diagonal < _LEAST_CELL * ascent.widths(partition.modes[partition.kept]).min():
        each = np.arange(len(partition.points))
        return Parts(Located(partition.points, partition.basins), each, each, np.ones(len(each)))

    kinds = labelled.kinds(np.nan_to_num(partition.points))
    firsts = np.unique(kinds, return_index=True)[1]
    cells = Located(partition.points[firsts], partition.basins[firsts])
    is_crossed = _is_crossed(ascent, cells, partition.clusters_of(cells.basins), 1.01 * diagonal)
    whole, crossed = np.flatnonzero(~is_crossed), np.flatnonzero(is_crossed)
    count = int(np.clip(_MOST_POINTS // max(len(crossed), 1), 1, _MOST_IN_A_CELL))

    # Multiples of irrational numbers spread evenly over a cube.
    generators = 2 ** (np.arange(1, len(edges) + 1) / (len(edges) + 1))
    offsets = (np.arange(1, 1 + count * len(crossed))[:, None] * generators % 1 - 0.5) @ steps
    points = relief.moved(cells.points[crossed].repeat(count, axis=0), offsets)
    basins = ascent.basins_at(points, partition.modes)
    basins = np.where(basins < 0, cells.basins[crossed].repeat(count), basins)
    levels = ascent.levels(points).reshape(-1, count)
    heights = np.exp(levels - levels.max(axis=1, keepdims=True))
    return Parts(
        Located(np.vstack([cells.points[whole], points]), np.append(cells.basins[whole], basins)),
        kinds,
        np.append(whole, crossed.repeat(count)),
        np.append(np.ones(len(whole)), heights / heights.sum(axis=1, keepdims=True)),
    )
