"""Columns that are discrete in uneven steps, as the logarithm of a count is."""

import numpy as np
from jaxtyping import Float

from jaxband._inputs.declared import Declared
from jaxband._inputs.rows import Rows
from jaxband._sample.layout import scattered
from jaxband._sample.memory import EXAMINED_ROWS
from jaxband._sample.symptoms import COARSEST_STEP, FEWEST_COPIES
from jaxband._types import Numbers

# Steps are uneven if the widest that matters is this many times the narrowest.
_UNEVEN = 1.3
# A value matters if it has this share of the rows, and its step this share of their spread.
_LEAST_SHARE = 0.005
_LEAST_STEP = 0.1
# A value with this many times its neighbours' density is a pile, and stays one.
_PILE_CONTRAST = 4.0

_GOLDEN_RATIO = 0.6180339887


def _is_uneven(glance: Float[np.ndarray, "k d"], column: int) -> bool:
    values, copies = np.unique(glance[:, column], return_counts=True)
    if not 4 <= len(values) < len(glance) / FEWEST_COPIES:
        return False
    if glance.shape[1] > 1 and len(np.unique(glance, axis=0)) < 2 * len(values):
        return False  # Whole rows have copies.
    common = copies > _LEAST_SHARE * len(glance)
    steps = np.diff(values)[common[1:] & common[:-1]] / glance[:, column].std()
    if len(steps) < 3 or steps.max() < _LEAST_STEP or np.median(steps) > COARSEST_STEP / 2:
        return False
    # Values that are missing from an even grid leave whole multiples of its step.
    multiples = steps / steps.min()
    return bool(multiples.max() > _UNEVEN and np.abs(multiples - multiples.round()).max() > 0.1)


def _spread(table: np.ndarray, masses: np.ndarray, column: int, walls: list) -> np.ndarray:
    """Each value's rows fill its cell, under a density that is smooth from cell to cell."""
    from scipy.interpolate import PchipInterpolator  # slow to import

    values, cells, copies = np.unique(table[:, column], return_inverse=True, return_counts=True)
    edges = np.convolve(np.pad(values, 1, "reflect", reflect_type="odd"), [0.5, 0.5], "valid")
    edges = edges.clip(*walls)
    totals = np.bincount(cells, masses)
    below = np.append(0, totals.cumsum())
    heights = np.pad(totals / np.diff(edges), 1)
    is_pile = heights[1:-1] > _PILE_CONTRAST * np.maximum(heights[2:], heights[:-2])
    is_pile &= copies > FEWEST_COPIES

    # Rows that are alike in the other columns get places far apart in the cell.
    ranks = np.empty(len(table))
    ranks[np.lexsort([*np.delete(table, column, axis=1).T, cells])] = np.arange(len(table))
    shares = (ranks + 0.5) * (_GOLDEN_RATIO + column * 2**0.5) % 1
    fine = np.linspace(edges[:-1], edges[1:], 9, axis=1)[:, 1:].ravel()
    fine = np.append(edges[0], fine)
    wanted = below[cells] + shares * totals[cells]
    spread = np.interp(wanted, PchipInterpolator(edges, below)(fine), fine)
    return np.where(is_pile[cells], table[:, column], spread)


def spread_uneven(rows: Rows, declared: Declared) -> Float[Numbers, "n d"]:
    """The table, with such values spread over their cells, which end halfway to the next value."""
    if not isinstance(declared.ends, np.ndarray):
        return rows.table
    table = np.asarray(rows.table)
    glance = table[scattered(len(table), EXAMINED_ROWS)]
    undeclared = np.flatnonzero(np.isnan(declared.known_steps()) & (declared.periods() == 0))
    columns = [column for column in undeclared.tolist() if _is_uneven(glance, column)]
    if not columns or not np.isfinite(table).all():
        return rows.table
    spread = table.astype(np.float64)
    masses = np.ones(len(table)) if rows.weights is None else np.asarray(rows.weights, np.float64)
    walls = np.where(declared.has_ends, declared.ends, [[-np.inf], [np.inf]])
    for column in columns:
        if (
            walls[0, column] <= table[:, column].min()
            and table[:, column].max() <= walls[1, column]
        ):
            spread[:, column] = _spread(table, np.abs(masses), column, list(walls[:, column]))
    return spread.astype(table.dtype)
