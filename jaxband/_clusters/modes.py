"""From the ends of many lines to a short list of modes."""

import numpy as np

from jaxband._clusters.ascent import CAREFUL, QUICK, Landscape

# In kernel widths: the cells whose ends share one polish, and the distance within one mode.
_CELL = 0.05
_SAME = 0.05


def settle(landscape: Landscape, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mode of each centred point, NaN if it has none, and whether it met a saddle.

    A point on a basin's boundary ends at a saddle. It is pushed off, uphill, to a mode next to it.
    """
    ruler = np.asarray(landscape.density._ruler, np.float64)
    ends = landscape.ascend(points, QUICK)
    places, fine = ends.points, ends.at_mode
    cells = np.round(places[fine] @ ruler.T / _CELL)
    _, first, cell = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    places[fine] = landscape.ascend(places[fine][first], CAREFUL, exact=True).points[cell.ravel()]

    at_saddle, doubtful = np.zeros(len(points), bool), np.flatnonzero(~fine)
    starts = points[doubtful]
    for _ in range(points.shape[-1] + 1):
        if not len(doubtful):
            break
        ends = landscape.ascend(starts, CAREFUL, exact=True)
        places[doubtful] = np.where(ends.at_mode[:, None], ends.points, np.nan)
        stuck = ends.arrived & ~ends.at_mode
        doubtful = doubtful[stuck]
        at_saddle[doubtful] = True
        uphill = np.linalg.eigh(ends.hessians[stuck])[1][..., -1]
        starts = ends.points[stuck] + 0.05 * uphill @ np.linalg.inv(ruler).T
    return places, at_saddle


def group(
    places: np.ndarray, known: np.ndarray, ruler: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Number the places by mode, with −1 for NaN. Modes not among the `known` are appended."""
    found = np.isfinite(places).all(axis=-1)
    distinct, which = np.unique(places[found], axis=0, return_inverse=True)
    modes, numbers = known, np.empty(len(distinct), int)
    for k, place in enumerate(distinct):
        distances = np.linalg.norm((modes - place) @ ruler.T, axis=-1)
        if not (distances < _SAME).any():
            modes, distances = np.vstack([modes, place]), np.append(distances, 0)
        numbers[k] = distances.argmin()
    labels = np.full(len(places), -1)
    labels[found] = numbers[which.ravel()]
    return labels, modes
