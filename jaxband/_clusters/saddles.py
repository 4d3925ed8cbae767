"""The highest points on the boundary between each two neighbouring basins."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxband._clusters import graph, labelled, newton
from jaxband._clusters.ascent import Ascent
from jaxband._clusters.graph import NEIGHBOURS
from jaxband._clusters.relief import PerPlace, Places, Relief
from jaxband._clusters.sounding import LOWEST_LEVEL
from jaxband._clusters.tree import spanning

# One row in each cell of this side is enough for the graph of links between basins,
_GRAPH_CELL = 0.3
# and at most so many rows.
_GRAPH_ROWS = 8192
# Straight routes are tried to so many nearest modes, at so many points, up to this length.
_STRAIGHT_TO = 3
_STRAIGHT_POINTS = 8
_LONGEST_STRAIGHT = 8.0
# Two passes between the same basins lie at least this far apart.
_PASSES_APART = 4.0
# The most that are kept for two basins.
_PASSES_PER_PAIR = 3
#: How far from a saddle the two lines start that show which modes it joins.
SADDLE_PUSH = 0.25


class Saddles(NamedTuple):
    """The passes between basins. Two basins may have several."""

    #: The numbers of the two modes.
    pairs: Int[np.ndarray, "m 2"]
    points: Places
    #: As `Soundings.levels`; where that underflows, lower the wider the gap.
    levels: PerPlace
    #: The unit vector in z along which the estimate rises to either side.
    directions: Places
    #: Whether it is a true saddle. Any other lies midway between two rows of the two basins.
    exact: Bool[np.ndarray, " m"]

    def of(self, some: np.ndarray) -> "Saddles":
        """Some of them."""
        return Saddles(*(part[some] for part in self))


def _gaps(relief: Relief, points: Places, labels: np.ndarray) -> np.ndarray:
    """The shortest links that join the larger basins, whose rows may have no neighbour outside."""
    large = np.flatnonzero(np.bincount(labels)[labels] > NEIGHBOURS)
    _, firsts, which = np.unique(labels[large], return_index=True, return_inverse=True)
    within = np.stack([np.arange(len(large)), firsts[which]])
    return large[graph.connected(relief, points[large], within)]


def _crossings(ascent: Ascent, points: Places, labels: np.ndarray) -> Saddles:
    """The middle of each link between neighbouring rows of two basins, about the highest first."""
    relief = ascent.relief
    some = labelled.thinned(labels, 8 * _GRAPH_ROWS)
    sides = _GRAPH_CELL * ascent.widths(points[some])
    some = some[graph.one_per_cell(relief, points[some], sides, labels[some])[0]]
    some = some[labelled.thinned(labels[some], _GRAPH_ROWS)]
    points = points[some].astype(np.float64)
    labels = labels[some]

    links = np.hstack([graph.neighbours(relief, points).pairs, _gaps(relief, points, labels)])
    links = graph.connected(relief, points, links)
    links = links[:, labels[links[0]] != labels[links[1]]]
    rows, which = np.unique(links, return_inverse=True)
    which = which.reshape(links.shape)
    levels = ascent.levels(points[rows])[which].min(axis=0)
    widths = ascent.widths(points[rows])[which].max(axis=0)
    steps = relief.wrap(points[links[1]] - points[links[0]])
    across = steps @ relief.ruler.T
    lengths = np.linalg.norm(across, axis=1) + 1e-9
    crossings = Saddles(
        pairs=np.sort(labels[links.T]),
        points=points[links[0]] + steps / 2,
        # Midway between two lone rows, a Gaussian kernel has fallen by exp(−gap²/8).
        levels=levels - (lengths / widths) ** 2 / 8,
        directions=across / lengths[:, None],
        exact=np.zeros(len(levels), bool),
    )
    return crossings.of(np.argsort(-crossings.levels, kind="stable"))


def _distinct(ascent: Ascent, saddles: Saddles, apart: float) -> Saddles:
    """For each two basins, the first few that are far from all before them."""
    _, pair = np.unique(saddles.pairs, axis=0, return_inverse=True)
    pair = pair.ravel()
    reaches = apart * ascent.widths(saddles.points)
    free = np.arange(len(pair))
    chosen = []
    for _ in range(_PASSES_PER_PAIR):
        _, firsts, which = np.unique(pair[free], return_index=True, return_inverse=True)
        chosen.append(free[firsts])
        leaders = free[firsts][which]
        steps = ascent.relief.steps(saddles.points[leaders], saddles.points[free])
        free = free[np.linalg.norm(steps, axis=1) > reaches[leaders]]
    return saddles.of(np.sort(np.concatenate(chosen)))


def _rough(ascent: Ascent, points: Places, labels: np.ndarray) -> Saddles:
    saddles = _distinct(ascent, _crossings(ascent, points, labels), _PASSES_APART)
    soundings = ascent.relief.sound(saddles.points)
    levels = soundings.levels
    nil = (
        ascent.relief.log_rows(levels + soundings.log_lightness, ascent.widths(saddles.points))
        <= LOWEST_LEVEL
    )
    # The middle of a long link may lie on a third basin, whose height says nothing of this pass.
    nearest = labels[graph.nearest(ascent.relief, saddles.points, points)[1]]
    nil |= (nearest != saddles.pairs).all(axis=1)
    return saddles._replace(levels=np.where(nil, np.minimum(levels, saddles.levels), levels))


def _straight(ascent: Ascent, modes: Places) -> Saddles:
    """The lowest point on the straight route between each two modes that lie close together.

    Their highest pass is no lower. Their rows may miss it, if one basin is a thin strip.
    """
    relief = ascent.relief
    distances, others = graph.nearest(relief, modes, modes, 1 + _STRAIGHT_TO)
    near = distances[:, 1:] < _LONGEST_STRAIGHT * ascent.widths(modes)[:, None]
    pairs = np.column_stack([np.nonzero(near)[0], others[:, 1:][near]])
    pairs = np.unique(np.sort(pairs), axis=0)
    chords = relief.wrap(modes[pairs[:, 1]] - modes[pairs[:, 0]])
    fractions = (np.arange(_STRAIGHT_POINTS)[:, None] + 0.5) / _STRAIGHT_POINTS
    points = modes[pairs[:, :1]] + fractions * chords[:, None]
    levels = relief.sound(points.reshape(-1, relief.dimension)).levels.reshape(points.shape[:2])
    lowest = (np.arange(len(pairs)), levels.argmin(axis=1))
    directions = chords @ relief.ruler.T
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return Saddles(pairs, points[lowest], levels[lowest], directions, np.zeros(len(pairs), bool))


def _refine(ascent: Ascent, modes: Places, saddles: Saddles, some: np.ndarray) -> None:
    """Move some passes to true saddles, if the lines from either side end at their two modes."""
    relief = ascent.relief
    points, found, directions = newton.refine(relief, saddles.points[some], saddles=True)
    some = some[found]
    points = points[found]
    directions = directions[found]
    soundings = relief.sound(points)
    pushes = SADDLE_PUSH * soundings.widths[:, None] * directions
    sides = np.vstack([relief.moved(points, -pushes), relief.moved(points, pushes)])
    reached = np.sort(ascent.basins_at(sides, modes).reshape(2, -1).T)
    right = (reached == saddles.pairs[some]).all(axis=1)
    saddles.points[some[right]] = points[right]
    saddles.directions[some[right]] = directions[right]
    saddles.levels[some[right]] = soundings.levels[right]
    saddles.exact[some[right]] = True


def find_saddles(ascent: Ascent, points: Places, labels: np.ndarray, modes: Places) -> Saddles:
    """The passes between the basins of labelled rows. Those that may join the tree are refined."""
    if len(modes) == 1:
        return Saddles(np.zeros((0, 2), int), modes[:0], np.zeros(0), modes[:0], np.zeros(0, bool))
    saddles = _rough(ascent, points, labels)
    if ascent.relief.is_adaptive:
        saddles = Saddles(*map(np.concatenate, zip(saddles, _straight(ascent, modes), strict=True)))
    log_rows = ascent.relief.log_rows(saddles.levels, ascent.widths(saddles.points))
    tried = log_rows <= LOWEST_LEVEL
    while True:
        tree = spanning(saddles.pairs, saddles.levels, len(modes))
        if tried[tree].all():
            break
        # A rough level may be too low, so the runners-up are refined as well.
        others = np.setdiff1d(np.flatnonzero(log_rows > 0), tree)
        second = others[spanning(saddles.pairs[others], saddles.levels[others], len(modes))]
        wanted = np.concatenate([tree, second])
        _refine(ascent, modes, saddles, wanted[~tried[wanted]])
        tried[wanted] = True
    # Two passes may have led to one saddle, and a rough one beside a saddle adds nothing to it.
    order = np.lexsort((-saddles.levels, ~saddles.exact))
    return _distinct(ascent, saddles.of(order), _PASSES_APART / 2)
