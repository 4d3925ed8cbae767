"""The picture of a cluster tree."""

from typing import TYPE_CHECKING

import numpy as np

from jaxband._api.clusters import Clusters
from jaxband._plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _order(parents: np.ndarray, joins: np.ndarray, mode: int) -> list[int]:
    """A mode and those below it, so that no branch crosses another: the first to join are next."""
    children = sorted(np.flatnonzero(parents == mode).tolist(), key=lambda child: -joins[child])
    return [mode, *(k for child in children for k in _order(parents, joins, child))]


def plot_tree(clusters: Clusters, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the cluster tree, with each mode's p-value.

    Each cluster is a stem. It runs from the density at its mode down to that at its saddle, where
    it joins its parent. The colours are those of `plot_clusters`.

    Args:
        clusters: from `Clusters.significant`. A low level, such as 0.5, shows doubtful modes too.
        ax: the matplotlib axes to draw on, or None for a new figure.

    Example:
        >>> noise = jax.random.normal(jax.random.key(0), (300, 2))
        >>> clusters = jb.modal_clusters(noise.at[:100, 0].add(12.0), bandwidth=1.0)
        >>> jb.plot_tree(clusters.significant(jax.random.key(1))).get_ylabel()
        'density'
    """
    if not isinstance(clusters, Clusters) or clusters.p_values is None:
        raise ValueError("clusters must come from modal_clusters(data).significant(key).")
    ax = canvas.axes_or_new(ax)
    parents, modes = np.asarray(clusters.parents), np.asarray(clusters.modes, np.float64)
    saddles = np.where(parents[:, None] < 0, modes, np.asarray(clusters.saddles))
    peaks, joins = np.asarray(clusters.density.pdf(np.stack([modes, saddles])))
    joins, order = np.where(parents < 0, 0, joins), _order(parents, joins, int(parents.argmin()))
    places, sizes = np.argsort(order), np.asarray(clusters.sizes)
    for k, p in enumerate(np.asarray(clusters.p_values)):
        color, foot = canvas.basin_color(k), places[k if parents[k] < 0 else parents[k]]
        ax.plot(
            [foot, places[k], places[k]], [joins[k], joins[k], peaks[k]], color=color, clip_on=False
        )
        ax.plot(places[k], peaks[k], "*", color=color, markersize=12)
        text = "highest" if p == 0 else "p < 0.001" if p < 1e-3 else f"p = {p:.3f}"
        ax.annotate(text, (places[k], peaks[k]), (0, 9), textcoords="offset points", ha="center")
    ax.set_xticks(range(len(order)), [f"{k}\n{sizes[k]:,} rows" for k in order])
    ax.set(xlim=(-0.6, len(order) - 0.4), ylim=(0, 1.2 * peaks.max()))
    ax.set(xlabel="cluster", ylabel="density")
    return ax
