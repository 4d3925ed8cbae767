"""Newton's method on log f̂, from near a mode or a saddle to that point itself."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxband._clusters.relief import SAME_MODE, Places, Relief
from jaxband._clusters.sounding import Soundings

# Lengths are in local kernel widths.
_MOST_STEPS = 48
_LONGEST_STEP = 0.5
# Added to each curvature of log f̂.
_LEAST_BEND = 1e-4
# The last step.
_TOLERANCE = 2e-3

# Per squared width. A wall that holds a point curves the density down by much more than any peak.
_WALL_BEND = 100.0


class Critical(NamedTuple):
    """Where the steps ended, and whether that is a critical point of the kind that was sought."""

    points: Places
    found: Bool[np.ndarray, " m"]
    #: The unit vector in z along which log f̂ bends up the most.
    directions: Places


def _held(relief: Relief, points: Places, soundings: Soundings) -> Bool[np.ndarray, "m walls"]:
    near = relief.clearances(points) < SAME_MODE * soundings.widths[:, None]
    return near & (soundings.slopes @ relief.in_z.normals().T < 0)


def along_walls(relief: Relief, points: Places, soundings: Soundings) -> Soundings:
    """With no slope across any wall that a point is pushed against."""
    held = _held(relief, points, soundings)
    normals = relief.in_z.normals()
    fixed = np.einsum("mw,wa,wb->mab", held, normals, normals)
    free = np.eye(relief.dimension) - fixed
    stiffness = _WALL_BEND / soundings.widths[:, None, None] ** 2
    return soundings._replace(
        slopes=np.einsum("mab,mb->ma", free, soundings.slopes),
        bends=free @ soundings.bends @ free - stiffness * fixed,
    )


def refine(relief: Relief, points: Places, *, saddles: bool) -> Critical:
    """Steps uphill; for `saddles`, down the one direction that bends up the most."""
    points = points.astype(np.float64)
    result = Critical(points, np.zeros(len(points), bool), np.zeros_like(points))
    radii = np.full(len(points), _LONGEST_STEP)
    previous = np.zeros_like(points)
    active = np.arange(len(points))
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        here = relief.sound(points[active])
        gaps = relief.clearances(points[active]) * _held(relief, points[active], here)
        onto_walls = -gaps @ relief.in_z.normals()
        here = along_walls(relief, points[active], here)
        widths = here.widths[:, None]
        values, vectors = np.linalg.eigh(here.bends * widths[..., None] ** 2)
        moves = np.einsum("kab,ka->kb", vectors, here.slopes * widths)
        moves /= np.abs(values) + _LEAST_BEND
        moves[:, -1] *= -1 if saddles else 1
        moves = np.einsum("kab,kb->ka", vectors, moves)
        lengths = np.linalg.norm(moves, axis=1) + 1e-12

        # Between far rows log f̂ has a sharp crease, which steps of one length would keep crossing.
        radii[active] /= 1 + (np.sum(moves * previous[active], axis=1) < 0)
        previous[active] = moves * np.minimum(1, radii[active] / lengths)[:, None]
        points[active] = relief.moved(points[active], previous[active] * widths + onto_walls)
        done = lengths < _TOLERANCE
        result.directions[active] = vectors[..., -1]
        result.found[active] = done & ((values[:, -1] > 0) == saddles)
        active = active[~done & (radii[active] > _TOLERANCE)]
    return result
