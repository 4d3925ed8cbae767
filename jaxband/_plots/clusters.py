"""The picture of a clustering."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxband._api.cluster_confidence import ClusterConfidence
from jaxband._api.clusters import Clusters
from jaxband._inputs.arrays import column_names
from jaxband._plots import background, canvas
from jaxband._plots.outline import ellipses, project

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^v"
_MOST_NUMBERED = 100
# Nodes a side of the grid on which basins are found, and how often its mixed cells are halved.
_GRID, _HALVINGS = 33, 3


def _rows(clusters: Clusters) -> np.ndarray:
    """The rows that were clustered, in the caller's coordinates and in float64."""
    frame = clusters.density.frame
    offsets = frame.outward.on_host(frame.into_period(clusters.partition.points))
    return np.asarray(frame.origin, np.float64) + offsets


def _basins(clusters: Clusters, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A grid over the rows and its labels. Only cells that a boundary crosses are refined."""

    def grid(count: int) -> np.ndarray:
        return np.stack(np.meshgrid(*np.linspace(rows.min(axis=0), rows.max(axis=0), count).T), -1)

    nodes = grid(_GRID)
    labels = np.asarray(clusters.predict(nodes))
    for _ in range(_HALVINGS):
        nodes, places = grid(2 * len(nodes) - 1), np.arange(2 * len(nodes) - 1)
        ends = (places // 2, (places + 1) // 2)
        corners = np.stack([labels[np.ix_(a, b)] for a in ends for b in ends])
        labels, mixed = corners.max(axis=0), np.ptp(corners, axis=0) > 0
        labels[mixed] = np.asarray(clusters.predict(nodes[mixed]))
    return nodes, labels


def _draw_boundaries(ax: "Axes", clusters: Clusters, rows: np.ndarray, pair: list[int]) -> None:
    from scipy.ndimage import gaussian_filter

    nodes, labels = _basins(clusters, rows)
    for k in np.unique(labels[labels >= 0]):
        inside = np.ma.masked_where(labels < 0, gaussian_filter(1.0 * (labels == k), 1))
        if inside.min() < 0.5 < inside.max():
            xs, ys = np.moveaxis(nodes[..., pair], -1, 0)
            lines = ax.contour(xs, ys, inside, [0.5], colors="0.25", linewidths=0.9, zorder=3)
            lines.sticky_edges.x.clear()
            lines.sticky_edges.y.clear()


def _draw_curve(ax: "Axes", clusters: Clusters, rows: np.ndarray) -> np.ndarray:
    """For one column: the density and its boundaries. Returns the rows as points under it."""
    xs = np.linspace(rows.min(), rows.max(), 600)
    heights, labels = np.asarray(clusters.density.pdf(xs)), np.asarray(clusters.predict(xs))
    ax.plot(xs, heights, color="0.25", linewidth=1)
    for k in np.flatnonzero((np.diff(labels) != 0) & (labels[1:] >= 0) & (labels[:-1] >= 0)):
        ax.axvline(xs[k : k + 2].mean(), color="0.25", linewidth=0.9)
    ax.set_xlabel(column_names(clusters.columns, 1)[0], parse_math=False, usetex=False)
    ax.set_ylabel("density")
    return np.stack([xs, heights])


def plot_clusters(
    clusters: Clusters,
    confidence: ClusterConfidence | None = None,
    *,
    columns: Sequence[int | str] = (0, 1),
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the rows by cluster, the basins' boundaries, and a numbered star at each mode.

    Boundaries are drawn for data of one or two columns, since with more they have no projection.
    The rows of one column are scattered under their density.

    Args:
        clusters: from `modal_clusters` or `Clusters.significant`.
        confidence: from `clusters.bootstrap`. Rows then fade as their stability falls to one half,
            those that are not certain get a dark ring, and modes get their ellipsoids.
        columns: the two columns to show, by name or position.
        ax: the matplotlib axes to draw on, or None for a new figure.

    Example:
        >>> noise = jax.random.normal(jax.random.key(0), (300, 2))
        >>> clusters = jb.modal_clusters(noise.at[:100, 0].add(12.0), bandwidth=1.0)
        >>> jb.plot_clusters(clusters).get_xlabel()
        'x0'
    """
    if not isinstance(clusters, Clusters):
        raise ValueError(
            f"clusters must come from modal_clusters, not be a {type(clusters).__name__}."
        )
    ax, modes = draw_clusters(clusters, confidence, columns, ax)
    for k in np.flatnonzero(~np.asarray(clusters.one_point))[:_MOST_NUMBERED]:
        canvas.label(ax, str(k), modes[k], canvas.basin_color(k), np.zeros((0, 2)))
    return ax


def draw_clusters(
    clusters: Clusters,
    confidence: ClusterConfidence | None,
    columns: Sequence[int | str],
    ax: "Axes | None",
) -> tuple["Axes", np.ndarray]:
    """`plot_clusters` with no numbers, and where it put the modes."""
    labels, small = np.asarray(clusters.labels), np.asarray(clusters.one_point)
    if confidence is not None and (
        not isinstance(confidence, ClusterConfidence)
        or (confidence.stability.shape, confidence.persistence.shape) != (labels.shape, small.shape)
    ):
        raise ValueError("confidence must come from bootstrap on these clusters.")
    ax = canvas.axes_or_new(ax)
    from matplotlib.colors import to_rgb

    rows, modes = _rows(clusters), np.asarray(clusters.modes, np.float64)
    shown = np.isfinite(rows).all(axis=1)
    shown[shown] = background.in_view(rows[shown])
    if rows.shape[1] == 1:
        curve, pair = _draw_curve(ax, clusters, rows[shown]), [0]
        shares = np.random.default_rng(0).random(len(rows))
        points = np.column_stack([rows, shares * np.interp(rows[:, 0], *curve)])
        modes = np.column_stack([modes, np.interp(modes[:, 0], *curve)])
    else:
        pair = canvas.choose_columns(ax, columns, clusters.columns, rows.shape[1])
        points, modes = rows[:, pair], modes[:, pair]
    sure = np.ones(len(labels)) if confidence is None else np.asarray(confidence.stability)
    strength, size = np.clip(2 * sure - 1, 0.1, 1)[:, None], np.clip(20_000 / len(labels), 2, 22)

    loose, (xs, ys) = np.append(small, True)[labels] & shown, points.T
    label = "alone, or in no cluster" if loose.any() else None
    ax.scatter(xs[loose], ys[loose], size, marker="x", color="0.4", linewidths=0.8, label=label)
    for k in np.flatnonzero(~small):
        color, own = canvas.basin_color(k), (labels == k) & shown
        if not own.any():
            continue
        shades, marker = 1 - strength[own] * (1 - np.array(to_rgb(color))), _MARKERS[k % 5]
        ax.scatter(
            xs[own], ys[own], size, c=shades, marker=marker, edgecolors=color, linewidths=0.3
        )
        ax.plot(*modes[k], "*", color="black", markeredgecolor="white", markersize=12, zorder=5)
        if confidence is not None and np.isfinite(axes := np.asarray(confidence.axes)[k]).all():
            flat = np.diag([axes[0, 0], 0]) if len(pair) == 1 else project(axes, pair)
            ax.plot(
                *ellipses(modes[k : k + 1], flat[None])[0].T, color="black", linewidth=1.2, zorder=4
            )
    if confidence is not None and (doubtful := shown & ~np.asarray(confidence.certain)).any():
        ring = {"facecolors": "none", "edgecolors": "0.15", "linewidths": 0.4}
        label = f"not certain at level {confidence.level:g}"
        ax.scatter(xs[doubtful], ys[doubtful], 3 * size, label=label, **ring)  # type: ignore[arg-type]
    if label is not None:
        ax.legend(fontsize="small")
    if rows.shape[1] == 2 and len(small) > 1:
        _draw_boundaries(ax, clusters, rows[shown], pair)
    frame, header = clusters.density.frame, clusters.density.header
    background.draw_walls(ax, background.declared_for(frame, header, {}), pair)
    return ax, modes
