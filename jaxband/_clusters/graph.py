"""Which points are neighbours, in kernel widths and around periods."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from jaxband import _recipe as recipe
from jaxband._clusters.ascent import Landscape


def nearest(
    landscape: Landscape, points: np.ndarray, among: np.ndarray, count: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the distances and numbers `(m, count)` of the nearest of `among`."""
    ruler, images = np.asarray(landscape.ruler), landscape.shifts()[:, None] + landscape.wrap(among)
    tree, ranks = KDTree(images.reshape(-1, len(ruler)) @ ruler.T), range(min(count, len(among)))
    distances, numbers = tree.query(landscape.wrap(points) @ ruler.T, [k + 1 for k in ranks])
    return distances, numbers % len(among)


def mode_at(landscape: Landscape, places: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """The number of the mode at each line's rough end, or −1."""
    distances, numbers = nearest(landscape, np.nan_to_num(places), modes)
    return np.where(distances < recipe.CLUSTERS.same_resampled_mode, numbers, -1)[:, 0]


class Neighbours(NamedTuple):
    """Pairs `(2, m)` of a point and one of its nearest, and each point's distance from the last."""

    pairs: np.ndarray
    spacings: np.ndarray


def neighbours(landscape: Landscape, points: np.ndarray) -> Neighbours:
    """Of points that are distinct."""
    distances, others = nearest(landscape, points, points, recipe.CLUSTERS.neighbours + 1)
    pairs = np.stack([np.repeat(np.arange(len(points)), others.shape[1]), others.ravel()])
    return Neighbours(pairs, distances[:, -1] + 1e-9)


def connected(landscape: Landscape, points: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The pairs, with the shortest links that join all the points into one graph."""
    while True:
        graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), 2 * (len(points),))
        count, parts = csgraph.connected_components(graph, directed=False)
        if count <= 1:
            return pairs
        for part in np.argsort(np.bincount(parts))[:-1]:
            inside, outside = np.flatnonzero(parts == part), np.flatnonzero(parts != part)
            distances, numbers = nearest(landscape, points[inside], points[outside])
            best = distances.argmin()
            pairs = np.column_stack([pairs, (inside[best], outside[numbers[best, 0]])])


def one_per_cell(
    landscape: Landscape, points: np.ndarray, labels: np.ndarray, side: float
) -> tuple[np.ndarray, np.ndarray]:
    """The first point of each label in each cell of a grid, and which of those stands for each."""
    cells = np.column_stack([np.round(points @ np.asarray(landscape.ruler).T / side), labels])
    _, firsts, which = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    return firsts, which.ravel()
