"""The rows whose labels are all right at once.

Rows are ranked by how safe they are, and the line is drawn where, in a share `level` of the draws,
no row above it changes its label. Each draw is judged by a ranking made from the others.
"""

import numpy as np

from jaxband._clusters import graph, newton
from jaxband._clusters.ascent import ONE_BANDWIDTH_SPACING
from jaxband._clusters.relief import Relief

# A certain row is this many tenth-neighbour distances from a doubtful one,
_CERTAIN_MARGIN = 1.0
# and with one bandwidth a mean-shift step more, which is taken to be no longer than this.
_LONGEST_SPREADING = 4.0


def _spreading(relief: Relief, points: np.ndarray) -> np.ndarray:
    """The length of the mean-shift vector at each point, in kernel widths.

    Smoothing carries a cluster's flank outwards by up to that much, over its neighbour's rows.
    """
    firsts, which = graph.one_per_cell(relief, points, ONE_BANDWIDTH_SPACING)
    soundings = newton.along_walls(relief, points[firsts], relief.sound(points[firsts]))
    return np.linalg.norm(soundings.slopes, axis=1)[which]


def certain_rows(
    relief: Relief,
    points: np.ndarray,
    labels: np.ndarray,
    near: graph.Neighbours,
    changes: list[np.ndarray],
    level: float,
) -> np.ndarray:
    """From the rows that each draw changes. Those that none does are ranked by their clearance.

    A row that is beside one of another cluster is never certain.
    """
    (first, second), spacings = near
    beside = np.isin(np.arange(len(labels)), first[labels[first] != labels[second]])
    moves = np.bincount(np.concatenate(changes), minlength=len(points))
    everyone = np.arange(len(points))

    def clearance(some: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The distance from the nearest of the others, over that from the tenth-nearest row."""
        if not others.any() or not len(some):
            return np.full(len(some), np.inf)
        return graph.nearest(relief, points[some], points[others])[0][:, 0] / spacings[some]

    def safety(some: np.ndarray, moves: np.ndarray) -> np.ndarray:
        scores = np.where(beside[some], -np.inf, -moves[some])
        scores[scores == 0] = clearance(some[scores == 0], beside | (moves > 0))
        return scores

    worst = [
        safety(some, moves - np.bincount(some, minlength=len(points))).max(initial=-np.inf)
        for some in changes
    ]
    # The conformal quantile, which a new draw exceeds with probability at most 1 − level.
    threshold = np.sort(worst)[min(int(np.ceil(level * (len(worst) + 1))), len(worst)) - 1]
    doubtful = safety(everyone, moves) <= threshold
    room = (clearance(everyone, doubtful) - _CERTAIN_MARGIN) * spacings
    close = (room > 0) & (room < _LONGEST_SPREADING)
    # One bandwidth moves a boundary too, which none of its draws shows.
    if close.any() and not relief.is_adaptive:
        room[close] -= _spreading(relief, points[close])
    return room > 0
