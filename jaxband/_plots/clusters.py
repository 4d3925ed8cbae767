"""The picture of a clustering."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxband._api.clusters import ClusterConfidence, Clusters, rows_of
from jaxband._plots import background, canvas
from jaxband._plots.outline import ellipses, project

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^v"


def plot_clusters(
    clusters: Clusters,
    confidence: ClusterConfidence | None = None,
    *,
    columns: Sequence[int | str] = (0, 1),
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the rows by cluster, with a star at each mode of more than one row.

    Args:
        clusters: from `modal_clusters`.
        confidence: from `clusters.bootstrap`. Rows then fade as their stability falls to one
            half, and modes get their ellipsoids and their persistence.
        columns: the two columns to show, by name or position.
        ax: the matplotlib axes to draw on, or None for a new figure.
    """
    if not isinstance(clusters, Clusters):
        raise ValueError(
            f"clusters must come from modal_clusters, not be a {type(clusters).__name__}."
        )
    labels = np.asarray(clusters.labels)
    if confidence is not None and np.shape(getattr(confidence, "stability", 0)) != labels.shape:
        raise ValueError("confidence must come from bootstrap on these clusters.")
    ax = canvas.axes_or_new(ax)
    from matplotlib.colors import to_rgb

    pair = canvas.choose_columns(ax, columns, clusters.columns, len(clusters.density.origin))
    points, modes = rows_of(clusters)[:, pair], np.asarray(clusters.modes, np.float64)[:, pair]
    sure = np.ones(len(labels)) if confidence is None else np.asarray(confidence.stability)
    strength = np.clip(2 * sure - 1, 0.1, 1)[:, None]
    size, small = float(np.clip(20_000 / len(labels), 2, 22)), np.asarray(clusters.one_point)

    shown = np.isfinite(points).all(axis=1)
    shown[shown] = background.in_view(points[shown])
    loose = np.append(small, True)[labels] & shown
    xs, ys = points.T
    ax.scatter(xs[loose], ys[loose], size, marker="x", color="0.4", linewidths=0.8)
    for k in np.flatnonzero(~small):
        color, rows = canvas.COLORS[k % len(canvas.COLORS)], (labels == k) & shown
        if not rows.any():
            continue
        shades = 1 - strength[rows] * (1 - np.array(to_rgb(color)))
        marker = _MARKERS[k % len(_MARKERS)]
        ax.scatter(
            xs[rows], ys[rows], size, c=shades, marker=marker, edgecolors=color, linewidths=0.3
        )
        ax.plot(*modes[k], "*", color="black", markeredgecolor="white", markersize=12, zorder=5)
        if confidence is None:
            continue
        if np.isfinite(confidence.axes[k]).all():
            rim = ellipses(modes[k : k + 1], project(np.asarray(confidence.axes[k : k + 1]), pair))
            ax.plot(*rim[0].T, color="black", linewidth=1.2, zorder=4)
        box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
        text = f"{float(confidence.persistence[k]):.0%}"
        ax.annotate(
            text, modes[k], (9, 9), textcoords="offset points", fontsize=8, bbox=box, zorder=6
        )
    frame, header = clusters.density.frame, clusters.density.header
    background.draw_walls(ax, background.declared_for(frame, header, {}), pair)
    return ax
