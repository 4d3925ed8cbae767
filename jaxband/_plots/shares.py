"""The picture of a comparison."""

from typing import TYPE_CHECKING

import numpy as np

from jaxband._api.comparison import Comparison
from jaxband._plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MARKERS = "sD^vPX*"


def plot_shares(comparison: Comparison, *, ax: "Axes | None" = None) -> "Axes":
    """Draw each basin's share in each condition, with its interval and a dot for each subject.

    Args:
        comparison: from `compare_shares`.
        ax: the matplotlib axes to draw on, or None for a new figure.

    Example:
        >>> noise = jax.random.normal(jax.random.key(0), (600, 2))
        >>> found = jb.compare_shares(jax.random.key(1), noise.at[:200, 0].add(5.0), [0, 1] * 300)
        >>> jb.plot_shares(found).get_legend_handles_labels()[1]
        ['0', '1']
    """
    if not isinstance(comparison, Comparison):
        kind = type(comparison).__name__
        raise ValueError(f"comparison must come from compare_shares, not be a {kind}.")
    ax = canvas.axes_or_new(ax)
    values, lows, highs = map(np.asarray, comparison.shares)
    count, basins = values.shape
    spacing, colors = 0.7 / count, [canvas.basin_color(k) for k in range(basins)]
    for c, name in enumerate(comparison.conditions):
        marker = _MARKERS[c % len(_MARKERS)]
        places = np.arange(basins) + (c - (count - 1) / 2) * spacing
        ax.plot([], [], marker, color="0.25", label=str(name))
        ax.vlines(places, lows[c], highs[c], colors)
        ax.scatter(places, values[c], 40, colors, marker=marker, zorder=3)
        if comparison.subject_shares is not None:
            subjects = np.asarray(comparison.subject_shares)[c]
            beside = np.broadcast_to(places + spacing / 3, subjects.shape)
            ax.scatter(
                beside, subjects, 14, colors * len(subjects), alpha=0.6, linewidths=0, clip_on=False
            )
    p_values = np.asarray(comparison.p_values)
    texts = ["" if np.isnan(p) else "p < 0.001" if p < 1e-3 else f"p = {p:.3f}" for p in p_values]
    ax.set_xticks(range(basins), [f"{k}\n{text}" for k, text in enumerate(texts)])
    ax.set(xlim=(-0.6, basins - 0.4), xlabel="basin", ylabel="share")
    ax.set_ylim(bottom=0)
    for text in ax.legend().get_texts():
        text.set(parse_math=False, usetex=False)
    return ax
