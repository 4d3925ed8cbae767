"""What the pictures share: axes, colours and columns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxband._inputs import arrays

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which readers with each common colour blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def basin_color(number: int | np.integer) -> str:
    """The same in every picture."""
    return COLORS[number % len(COLORS)]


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
            f"columns={arrays.brief(chosen)} must name two different columns, by position or from "
            f"{arrays.listing(names, dimension)}."
        )
    # A name such as "cost in $ or $" is not a formula.
    ax.set_xlabel(names[pair[0]], parse_math=False, usetex=False)
    ax.set_ylabel(names[pair[1]], parse_math=False, usetex=False)
    return pair


def mark_ends(ax: "Axes", line: np.ndarray, color: str) -> None:
    """A circle at the start of a line, and a star at its end."""
    ax.plot(*line[0], "o", color=color, markerfacecolor="white", markeredgewidth=1.5, zorder=5)
    ax.plot(*line[-1], "*", color=color, markeredgecolor="white", markersize=14, zorder=5)


def label(ax: "Axes", text: str, point: np.ndarray, color: str, avoided: np.ndarray) -> None:
    """Beside a point: on a side where it covers none of some others, and is inside if it can be."""
    box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": color, "alpha": 0.9}
    note = ax.annotate(text, tuple(point), (0, 0), textcoords="offset points", bbox=box, zorder=6)
    ax.apply_aspect()
    others = ax.transData.transform(avoided)

    def put_on(side: tuple[int, int]) -> tuple[bool, bool, float]:
        """Whether it is clear of the others there, whether it is inside, and its room."""
        right, up = side
        note.xyann = (8 * right, 8 * up)
        note.set(ha={1: "left", 0: "center", -1: "right"}[right], va="bottom" if up > 0 else "top")
        extent = note.get_window_extent()
        gaps = np.linalg.norm(others - np.clip(others, extent.min, extent.max), axis=1)
        is_inside = ax.bbox.contains(*extent.min) and ax.bbox.contains(*extent.max)
        room = gaps.min(initial=2 * extent.height) / extent.height
        return room > 0.4, is_inside, room

    put_on(max([(1, 1), (-1, 1), (1, -1), (-1, -1), (0, 1), (0, -1)], key=put_on))
