"""Which points are neighbours, in z and around periods."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from jaxband._clusters.relief import Relief

#: Of each row, in the graph that finds where basins meet.
NEIGHBOURS = 10

# For these, starting threads takes longer than the search.
_FEW_POINTS = 20_000


def _tree(relief: Relief, points: np.ndarray) -> KDTree:
    """In z: of the points, and then of each of their periodic images in turn."""
    images = relief.domain.shifts()[:, None] + relief.wrap(points)
    return KDTree(images.reshape(-1, relief.dimension) @ relief.ruler.T)


def _without_surplus(points: np.ndarray, most: int) -> np.ndarray:
    """The numbers of at most so many copies of each point. A tree would search all of a pile."""
    if len(points) <= _FEW_POINTS:
        return np.arange(len(points))
    keys = points @ np.random.default_rng(0).normal(size=points.shape[1])
    order = np.argsort(keys)
    return np.append(order[:most], order[most:][keys[order[most:]] != keys[order[:-most]]])


def nearest(
    relief: Relief, points: np.ndarray, among: np.ndarray, count: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the distances and numbers `(m, count)` of the nearest of `among`."""
    kept = _without_surplus(among, count)
    tree = _tree(relief, among[kept])
    ranks = [k + 1 for k in range(min(count, len(among)))]
    workers = -1 if len(points) > _FEW_POINTS else 1
    distances, numbers = tree.query(relief.wrap(points) @ relief.ruler.T, ranks, workers=workers)
    return distances, kept[numbers % len(kept)]


def darts(relief: Relief, points: np.ndarray, radii: np.ndarray, most: int) -> np.ndarray:
    """In their order, the numbers of the points that lie beyond the radius of each one chosen."""
    tree = _tree(relief, points)
    free = np.ones(len(points), bool)
    chosen: list[int] = []
    for number, radius in enumerate(radii):
        if free[number] and len(chosen) < most:
            chosen.append(number)
            free[np.array(tree.query_ball_point(tree.data[number], radius)) % len(points)] = False
    return np.array(chosen, int)


class Neighbours(NamedTuple):
    """Pairs `(2, m)` of a point and one of its nearest, and each point's distance from the last."""

    pairs: np.ndarray
    spacings: np.ndarray


def neighbours(relief: Relief, points: np.ndarray) -> Neighbours:
    """Of points that are distinct."""
    distances, others = nearest(relief, points, points, NEIGHBOURS + 1)
    pairs = np.stack([np.repeat(np.arange(len(points)), others.shape[1]), others.ravel()])
    return Neighbours(pairs, distances[:, -1] + 1e-9)


def parts(count: int, pairs: np.ndarray) -> np.ndarray:
    """For each of so many points, a label that those share which the pairs `(2, m)` link."""
    links = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (count, count))
    return csgraph.connected_components(links, directed=False)[1]


def connected(relief: Relief, points: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The pairs, with the shortest links that join all the points into one graph."""
    while (labels := parts(len(points), pairs)).any():
        for part in np.argsort(np.bincount(labels))[:-1]:
            inside, outside = np.flatnonzero(labels == part), np.flatnonzero(labels != part)
            distances, numbers = nearest(relief, points[inside], points[outside])
            best = distances.argmin()
            pairs = np.column_stack([pairs, (inside[best], outside[numbers[best, 0]])])
    return pairs


def one_per_cell(
    relief: Relief, points: np.ndarray, sides: np.ndarray | float, labels: np.ndarray | int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The first point of each label in each cell of a grid, and which of those stands for each.

    A point's cell has about its own side, so that the grid is finer where the kernel is.
    """
    sides = np.broadcast_to(sides, len(points))
    finest = sides.min(initial=np.inf)
    halvings = np.floor(np.log2(sides / finest))
    cells = np.round(points @ relief.ruler.T / (finest * 2**halvings)[:, None])
    keys = np.column_stack([cells, halvings, np.broadcast_to(labels, len(points))])
    _, firsts, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return firsts, which.ravel()
