"""The contrast of a whole branch of the cluster tree, at that branch's own scale.

A district is made of streets. No street may hold enough rows to prove a mode, while all of them
together plainly lie apart from the rest. docs/modes.md has the formulas.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jaxband._clusters import labelled
from jaxband._clusters.contrast import Margin, least_fall, read
from jaxband._clusters.relief import PerPlace, Places, Relief
from jaxband._clusters.saddles import Saddles
from jaxband._clusters.sections import Sections
from jaxband._clusters.sounding import Soundings
from jaxband._clusters.tree import Tree

# The kernels' widths along the way out and across it, in the branch's standard deviation.
_KERNELS = np.array([[0.36, 1.2], [0.18, 1.2], [0.09, 1.2], [0.045, 0.8]])
# Such kernels cannot follow a ridge that bends, nor see a thread of rows through an empty slice.
_MARGIN = Margin(ratio=1.5, rows=1.5)
# Of log f̂ from a peak to its saddle. On a slope that bends, kernels far apart may differ where the
# estimate hardly falls.
_LEAST_FALL = np.log(2)
# The share of a ball in the kernels' shape.
_ROUNDNESS = 0.1
# A smaller branch has nothing to add to its tip.
_FEWEST_ROWS = 20
# A branch that bends is straight near its saddle, so it is also tried with this share of its rows.
_NEAR_SHARE = 1 / 8
# The rows that place the kernels, and those of a side among which its peak is sought.
_MOST_ROWS = 4096
_CANDIDATES = 32
# The places at which a valley is sought.
_CUTS = 12


class _Layout(NamedTuple):
    """Where the kernels of one branch lie, as steps from its saddle in `shape` @ z."""

    #: It makes the branch about round.
    shape: Float[np.ndarray, "d d"]

    #: For the branch, and for the one that it joins: the peak, and its ridge's direction.
    peaks: Float[np.ndarray, "2 d"]
    ridges: Float[np.ndarray, "2 d"]
    valleys: Float[np.ndarray, "kernels d"]
    direction: Float[np.ndarray, " d"]
    #: The branch's standard deviation.
    deviation: float


def _sides(tree: Tree, saddles: Saddles) -> Iterator[tuple[int, Bool[np.ndarray, "2 basins"]]]:
    """Each mode but the highest, with the basins of its branch and of the one that it joins."""
    tops = np.arange(len(tree.parents))
    children = np.flatnonzero(tree.parents >= 0)
    numbers = tree.saddles[children]
    for mode in children[np.lexsort((numbers, -saddles.levels[numbers]))]:
        yield mode, np.stack([tops == mode, tops == tree.parents[mode]])
        tops[tops == mode] = tree.parents[mode]


def _densest(
    rows: Places, width: float, weights: PerPlace | float = 1.0
) -> Float[np.ndarray, " d"]:
    """About where a kernel of that width holds the most of some rows."""
    totals = np.cumsum(np.broadcast_to(weights, len(rows)))
    candidates = rows[
        np.searchsorted(totals, (np.arange(_CANDIDATES) + 0.5) / _CANDIDATES * totals[-1])
    ]
    squares = np.sum(candidates**2, axis=1)[:, None] + np.sum(rows**2, axis=1)
    kernels = weights * np.exp((2 * candidates @ rows.T - squares) / (2 * width**2))
    best = kernels[kernels.sum(axis=1).argmax()]
    return best @ rows / best.sum()


def _ridge(rows: Places, peak: Float[np.ndarray, " d"], width: float) -> Float[np.ndarray, " d"]:
    """The longest axis of the rows at a peak. A kernel that lay along it would hold too many."""
    offsets = rows - peak
    weights = np.exp(-np.sum(offsets**2, axis=1) / (2 * width**2))
    return np.linalg.eigh((offsets.T * weights) @ offsets)[1][:, -1]


def _valley(
    own: Places, other: Places, way: Float[np.ndarray, "2 d"], widths: Float[np.ndarray, " 2"]
) -> Float[np.ndarray, " d"]:
    """Where the branch is densest in the emptiest slice across a way."""
    direction = (way[1] - way[0]) / (np.linalg.norm(way[1] - way[0]) + 1e-300)
    rows = np.vstack([own, other])
    along = rows @ direction
    across = rows - along[:, None] * direction
    near = np.exp(-np.sum(across**2, axis=1) / (2 * widths[1] ** 2))
    near[: len(own)] = 1
    cuts = np.linspace(max(way[0] @ direction, -widths[1] / 2), way[1] @ direction, _CUTS)
    slices = near * np.exp(-((along - cuts[:, None]) ** 2) / (2 * widths[0] ** 2))
    best = slices.sum(axis=1).argmin()
    inside = np.append(slices[best, : len(own)], 1)
    middle = _densest(np.vstack([across[: len(own)], 0 * direction]), widths[1] / 2, inside)
    return cuts[best] * direction + middle


def _layout(own: Places, other: Places, shaped_by: list[Places]) -> _Layout:
    """From the rows of the two sides. The kernels have the mean shape of one side or both."""
    covariances = [np.atleast_2d(np.cov(rows.T)) for rows in shaped_by]
    variances, axes = np.linalg.eigh(np.mean(covariances, axis=0))
    variances += variances.mean() * (_ROUNDNESS + len(axes) / len(own)) + 1e-12
    shape = np.sqrt(variances[-1] / variances)[:, None] * axes.T
    own, other = own @ shape.T, other @ shape.T
    squares = np.sum((own - np.median(own, axis=0)) ** 2, axis=1)
    deviation = np.sqrt(np.median(squares) / (own.shape[1] - 0.6)) + 1e-6
    peaks = [_densest(rows, deviation * np.sqrt(rows.shape[1] / 8)) for rows in (own, other)]

    def nearby_mean(rows: Places) -> np.ndarray:
        logs = -np.sum(rows**2, axis=1) / (2 * deviation**2)
        return np.average(rows, axis=0, weights=np.exp(logs - logs.max()))

    way = np.array([nearby_mean(other), nearby_mean(own)])
    valleys = [_valley(own, other, way, widths) for widths in deviation * _KERNELS]
    ridges = [_ridge(*side, deviation / 2) for side in zip((own, other), peaks, strict=True)]
    return _Layout(
        shape, np.array(peaks), np.array(ridges), np.array(valleys), way[1] - way[0], deviation
    )


def _near_saddle(steps: Places) -> Places:
    count = max(int(_NEAR_SHARE * len(steps)), _FEWEST_ROWS)
    return steps[np.argsort(np.sum(steps**2, axis=1))[:count]]


def branch_p_values(
    relief: Relief,
    points: Places,
    basins: Int[np.ndarray, " n"],
    saddles: Saddles,
    tree: Tree,
    tops: Soundings,
    wanted: Bool[np.ndarray, " modes"],
) -> PerPlace:
    """By mode, of "its branch or the one that it joins is no higher than the valley between".

    They share half of the level by Bonferroni's bound, in proportion to the branches' rows.
    """
    sizes = np.bincount(basins, minlength=len(wanted))
    some = labelled.thinned(basins, _MOST_ROWS)
    points, basins = points[some], basins[some]
    modes, layouts, parts = [], [], []
    for mode, sides in _sides(tree, saddles):
        if wanted[mode] and (sides @ sizes).min() >= _FEWEST_ROWS:
            steps = relief.steps(saddles.points[tree.saddles[mode]], points)
            own, other = steps[sides[0, basins]], steps[sides[1, basins]]
            modes += [mode, mode]
            parts += [(sides @ sizes).min()] * 2
            near = [_near_saddle(own), _near_saddle(other)]
            layouts += [_layout(own, other, [own]), _layout(near[0], near[1], near)]
    values = np.ones(len(wanted))
    if not modes:
        return values

    shapes, peaks, ridges, cuts, directions, deviations = map(np.array, zip(*layouts, strict=True))
    origins, to_z = saddles.points[tree.saddles[modes], None], np.linalg.inv(shapes).mT
    peaks = relief.moved(origins, peaks @ to_z)
    widths = deviations[:, None, None] * _KERNELS
    valleys = Sections(
        relief.moved(origins, cuts @ to_z), directions[:, None], widths, shapes[:, None]
    )
    readings = (read(relief, peaks[:, side], ridges[:, side], valleys) for side in range(2))
    each = [least_fall(some, relief.dimension, _MARGIN) for some in readings]
    tails = special.ndtr(-np.min(each, axis=0).max(axis=1))
    np.minimum.at(values, modes, tails * 2 * len(_KERNELS) * np.sum(parts) / parts)
    return np.where(tops.levels - saddles.levels[tree.saddles] > _LEAST_FALL, values, 1)
