"""The highest point on the boundary between each two neighbouring basins."""

from typing import NamedTuple

import numpy as np

from jaxband import _recipe as recipe
from jaxband._clusters import graph
from jaxband._clusters.ascent import Landscape
from jaxband._clusters.tree import spanning


class Saddles(NamedTuple):
    """The passes between basins. One that the search could not settle is a boundary point."""

    #: The numbers of the two modes, `(m, 2)`.
    pairs: np.ndarray
    points: np.ndarray
    #: As `Landscape.levels`; where that underflows, lower the wider the gap between the basins.
    levels: np.ndarray
    #: The unit vector, in kernel widths, along which the estimate rises to either side.
    directions: np.ndarray


def _gaps(landscape: Landscape, points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The shortest links that join the larger basins, whose rows may have no neighbour outside."""
    large = np.flatnonzero(np.bincount(labels)[labels] > recipe.CLUSTERS.neighbours)
    _, firsts, which = np.unique(labels[large], return_index=True, return_inverse=True)
    within = np.stack([np.arange(len(large)), firsts[which]])
    return large[graph.connected(landscape, points[large], within)]


def _rough(landscape: Landscape, points: np.ndarray, labels: np.ndarray) -> Saddles:
    """For each two basins, the middle of the highest link between neighbouring rows of theirs."""
    firsts = graph.one_per_cell(landscape, points, labels, recipe.SADDLES.cell)[0]
    points, labels = points[firsts].astype(np.float64), labels[firsts]
    links = np.hstack([graph.neighbours(landscape, points).pairs, _gaps(landscape, points, labels)])
    links = graph.connected(landscape, points, links)
    links = links[:, labels[links[0]] != labels[links[1]]]
    rows, which = np.unique(links, return_inverse=True)
    ends = landscape.levels(points[rows])[which.reshape(links.shape)].min(axis=0)
    steps = landscape.wrap(points[links[1]] - points[links[0]])
    across = steps @ np.asarray(landscape.ruler).T
    gaps = np.linalg.norm(across, axis=1) + 1e-9
    # Midway between two lone rows, a Gaussian kernel has fallen by exp(−gap²/8).
    order = np.argsort(gaps**2 / 8 - ends)
    pairs, best = np.unique(np.sort(labels[links.T[order]]), axis=0, return_index=True)
    best = order[best]
    middles = points[links[0, best]] + steps[best] / 2
    levels = np.minimum(landscape.levels(middles), ends[best])
    levels -= gaps[best] * (levels <= recipe.CLUSTERS.lowest_level)
    return Saddles(pairs, middles, levels, across[best] / gaps[best, None])


def _search(landscape: Landscape, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """Newton's steps on log f̂: down the direction that bends up the most, and up all others.

    Returns the last points, that direction at each, and whether the steps converged on a saddle.
    """
    points, directions = points.copy(), np.zeros_like(points)
    radii, previous = np.full(len(points), recipe.SADDLES.reach), np.zeros_like(points)
    found, active = np.zeros(len(points), bool), np.arange(len(points))
    for _ in range(recipe.SADDLES.steps):
        if not len(active):
            break
        slopes, bends = landscape.slopes_and_bends(points[active])
        values, vectors = np.linalg.eigh(bends)
        moves = np.einsum("kab,ka->kb", vectors, slopes) / (
            np.abs(values) + recipe.SADDLES.least_bend
        )
        moves[:, -1] *= -1
        moves = np.einsum("kab,kb->ka", vectors, moves)
        lengths = np.linalg.norm(moves, axis=1) + 1e-12
        # Between far rows log f̂ has a sharp crease, which steps of one length would keep crossing.
        radii[active] /= 1 + (np.sum(moves * previous[active], axis=1) < 0)
        previous[active] = moves * np.minimum(1, radii[active] / lengths)[:, None]
        points[active] = landscape.moved(points[active], previous[active])
        directions[active], done = vectors[..., -1], lengths < recipe.ACCURACY.cluster_row.tolerance
        found[active], active = done & (values[:, -1] > 0), active[~done]
    return points, directions, found


def _refined(landscape: Landscape, modes: np.ndarray, saddles: Saddles, some: np.ndarray) -> None:
    """Move some passes to true saddles, if the lines from either side end at their two modes."""
    points, directions, found = _search(landscape, saddles.points[some])
    some, points, directions = some[found], points[found], directions[found]
    sides = [
        landscape.moved(points, sign * 2 * recipe.CLUSTERS.same_mode * directions)
        for sign in (-1, 1)
    ]
    ends = landscape.ascend(np.concatenate(sides), recipe.ACCURACY.cluster_row).points
    reached = np.sort(graph.mode_at(landscape, ends, modes).reshape(2, -1).T)
    right = (reached == saddles.pairs[some]).all(axis=1)
    saddles.points[some[right]], saddles.directions[some[right]] = points[right], directions[right]
    saddles.levels[some[right]] = landscape.levels(points[right])


def find_saddles(
    landscape: Landscape, points: np.ndarray, labels: np.ndarray, modes: np.ndarray
) -> Saddles:
    """The passes between the basins of labelled rows. Those that may join the tree are refined."""
    if len(modes) == 1:
        return Saddles(np.zeros((0, 2), int), modes[:0], np.zeros(0), modes[:0])
    saddles = _rough(landscape, points, labels)
    tried = saddles.levels <= recipe.CLUSTERS.lowest_level
    while True:
        tree = spanning(saddles.pairs, saddles.levels, len(modes))
        # A rough level is too low, if anything, so the runners-up are refined as well.
        others = np.setdiff1d(np.flatnonzero(saddles.levels > 0), tree)
        second = others[spanning(saddles.pairs[others], saddles.levels[others], len(modes))]
        wanted = np.concatenate([tree, second])
        if tried[tree].all():
            return saddles
        _refined(landscape, modes, saddles, wanted[~tried[wanted]])
        tried[wanted] = True
