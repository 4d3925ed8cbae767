"""The data behind a picture, and the part of the plane that it shows."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import PyTree

from jaxband._api.kde import kde
from jaxband._inputs.counts import in_pieces
from jaxband._inputs.declared import Declared, as_declared
from jaxband._inputs.header import Header
from jaxband._inputs.points import as_points
from jaxband._inputs.rows import described
from jaxband._sample.domain import whole_periods
from jaxband._sample.frame import Frame
from jaxband._sample.layout import scattered
from jaxband._sample.symptoms import examine
from jaxband._status import BandWarning
from jaxband._types import Data, DataOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOTS = 20_000


def declared_for(frame: Frame, header: Header, given: DataOptions) -> Declared:
    """What was passed to the plot; by default, the walls and periods that the result has."""
    dimension, domain = len(frame.origin), frame.domain
    if domain is not None and given.get("bounds") is None and given.get("periodic") is None:
        ends = np.asarray(domain.ends, np.float64) + np.asarray(frame.origin)
        walls = [
            [ends[e, j] if (e, j) in domain.walls else None for e in (0, 1)]
            for j in range(dimension)
        ]
        periods = [ends[:, j] if j in domain.periodic else None for j in range(dimension)]
        given = given | DataOptions(bounds=walls, periodic=periods)
    return as_declared(given, dimension, header)


def in_view(points: np.ndarray) -> np.ndarray:
    """Whether each row belongs to the bulk: no placeholder, and not far beyond the rest."""
    median = np.median(points, axis=0)
    low, high = median + examine((points - median).T, len(points), False).bulk
    kept = ((points >= low) & (points <= high)).all(axis=1)
    low, high = np.quantile(points[kept] if kept.any() else points, (0.005, 0.995), axis=0)
    margin = (high - low) / 3
    return ((points >= low - margin) & (points <= high + margin)).all(axis=1)


def draw_walls(ax: "Axes", declared: Declared, pair: list[int]) -> None:
    """End the picture just behind each wall that is in it, and draw that wall."""
    ax.autoscale_view()
    tools: PyTree = ((ax.get_xlim, ax.set_xlim, ax.axvline), (ax.get_ylim, ax.set_ylim, ax.axhline))
    for column, (get_limits, set_limits, line) in zip(pair, tools, strict=False):
        limits = list(get_limits())
        for end, wall in enumerate(declared.intervals(column)[0]):
            if wall is not None and limits[0] <= wall <= limits[1]:
                line(wall, color="0.2", linewidth=1, zorder=2)
                limits[end] = wall + (2 * end - 1) * (limits[1] - limits[0]) / 40
                set_limits(limits, auto=None)


def draw_data(
    ax: "Axes",
    data: Data,
    given: DataOptions,
    declared: Declared,
    header: Header,
    pair: list[int],
    around: np.ndarray,
) -> None:
    """The rows as dots, under contours of their density in two columns.

    A periodic column shows the one period that is centred on the point `around`.
    """
    points = as_points(data, "data", declared.ends.shape[1], header)[:, pair]
    pieces = in_pieces(described(points, Header(), data, given))
    points = np.asarray(pieces.table)
    weights = pieces.weights
    labels = pieces.labels
    bounds, periodic = zip(*map(declared.intervals, pair), strict=True)
    periods = np.array([0 if ends is None else ends[1] - ends[0] for ends in periodic])
    points = points - whole_periods(points - np.nan_to_num(around), periods)
    rows = scattered(len(points), _MOST_DOTS)
    rows = rows[in_view(points[rows])]
    points, size = points[rows], float(np.clip(12_000 / len(rows), 1.5, 12))
    ax.scatter(
        points[:, 0], points[:, 1], size, color="0.65", linewidths=0, zorder=0.5, rasterized=True
    )

    walls = np.array([[np.nan if wall is None else wall for wall in ends] for ends in bounds]).T
    low, high = np.quantile(points, (0.001, 0.999), axis=0)
    margin = (high - low) / 12 * (periods == 0)  # so that the outer contours close
    low, high = np.fmax(low - margin, walls[0]), np.fmin(high + margin, walls[1])
    grid = np.stack(np.meshgrid(*np.linspace(low, high, 104).T), axis=-1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BandWarning)
        density = kde(
            np.fmin(np.fmax(points, walls[0]), walls[1]),
            weights=None if weights is None else weights[rows],
            bounds=bounds,
            periodic=periodic,
            groups=None if labels is None else labels[rows],
            dependence=declared.dependence,
            resolution=[None if np.isnan(step) else step for step in declared.steps[pair]],
        )
    heights = np.asarray(density.pdf(grid))
    levels = heights.max() * np.array([0.1, 0.25, 0.45, 0.65, 0.85])
    contours = ax.contour(*np.moveaxis(grid, -1, 0), heights, levels, colors="0.4", linewidths=0.6)
    contours.sticky_edges.x.clear()
    contours.sticky_edges.y.clear()
