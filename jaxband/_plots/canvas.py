"""What the pictures share: axes, colours, columns, and the data in the background."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxband._api.kde import kde
from jaxband._inputs import arrays
from jaxband._inputs.points import as_points
from jaxband._sample.layout import scattered
from jaxband._status import BandWarning
from jaxband._types import Points

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which readers with each common colour blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MOST_DOTS = 20_000


def axes_or_new(ax: "Axes | None") -> "Axes":
    """The caller's axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: pip install matplotlib, or jaxband with its [plot] extra."
        ) from error
    return pyplot.subplots(layout="constrained")[1]


def choose_columns(
    ax: "Axes", chosen: Sequence[int | str], columns: tuple[str, ...] | None, dimension: int
) -> list[int]:
    """The positions of two columns given by name or number. They label the axes."""
    names = arrays.column_names(columns, dimension)
    lookup: dict[int | str, int] = {k: k % dimension for k in range(-dimension, dimension)}
    lookup |= {name: k for k, name in enumerate(names)}
    pair = [lookup.get(column, -1) for column in chosen]
    if len(pair) != 2 or -1 in pair or pair[0] == pair[1]:
        raise ValueError(
            f"columns={chosen!r} must name two different columns, by position or from "
            f"{arrays.listing(names, dimension)}."
        )
    # A name such as "cost in $ or $" is not a formula.
    ax.set_xlabel(names[pair[0]], parse_math=False, usetex=False)
    ax.set_ylabel(names[pair[1]], parse_math=False, usetex=False)
    return pair


def draw_background(
    ax: "Axes", data: Points, pair: list[int], columns: tuple[str, ...] | None, dimension: int
) -> None:
    """The rows as dots, under contours of their density in the two columns."""
    points = as_points(data, "data", dimension, columns)[:, pair]
    points = points[scattered(len(points), _MOST_DOTS)]
    size = float(np.clip(12_000 / len(points), 1.5, 12))
    ax.scatter(
        points[:, 0], points[:, 1], size, color="0.65", linewidths=0, zorder=0.5, rasterized=True
    )
    low, high = np.quantile(points, (0.001, 0.999), axis=0)
    margin = (high - low) / 12  # so that the outer contours close
    grid = np.stack(np.meshgrid(*np.linspace(low - margin, high + margin, 104).T), axis=-1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BandWarning)
        heights = np.asarray(kde(points).pdf(grid))
    levels = heights.max() * np.array([0.1, 0.25, 0.45, 0.65, 0.85])
    contours = ax.contour(*np.moveaxis(grid, -1, 0), heights, levels, colors="0.4", linewidths=0.6)
    contours.sticky_edges.x.clear()
    contours.sticky_edges.y.clear()


def mark_ends(ax: "Axes", line: np.ndarray, color: str) -> None:
    """A circle at the start of a line, and a star at its end."""
    ax.plot(*line[0], "o", color=color, markerfacecolor="white", markeredgewidth=1.5, zorder=5)
    ax.plot(*line[-1], "*", color=color, markeredgecolor="white", markersize=14, zorder=5)
