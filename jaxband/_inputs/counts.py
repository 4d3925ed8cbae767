"""Rows that each stand for several observations.

Such a row is repeated, so that whatever picks rows evenly picks observations evenly, and rounding
can be undone by spreading its repeats over its cell. A small total is repeated in full. A large one
is cut into a bounded number of *pieces*, each of which keeps a count.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxband._inputs import arrays
from jaxband._inputs.rows import Rows
from jaxband._sample.layout import SMALL_CAPACITY
from jaxband._types import Numbers
from jaxband._xla.control import compiled
from jaxband._xla.placement import namespace

# So many pairs of rows would be equal by chance, in a table whose rows were not made distinct.
_EXPECTED_TIES = 5


def _room(rows: int) -> int:
    """The most pieces."""
    return max(SMALL_CAPACITY, 2 * rows)


def _pieces(counts: Float[Numbers, " n"]) -> Int[Numbers, " n"]:
    """How many each row is cut into."""
    xp = namespace(counts)
    share = xp.minimum((_room(len(counts)) - len(counts)) / counts.sum(), 1)
    return xp.where(counts > 0, xp.maximum(xp.floor(counts * share), 1), 0).astype(np.int32)


@compiled
def _cut_traced(counts: Float[Array, " n"]) -> tuple[Int[Array, " room"], Float[Array, " room"]]:
    """Each piece's row and count. The room that is left has counts of zero; bad counts give NaN."""
    pieces = _pieces(jax.lax.stop_gradient(counts))
    places = jnp.arange(_room(len(counts)))
    numbers = jnp.searchsorted(jnp.cumsum(pieces), places, side="right")
    each = jnp.take(counts / jnp.maximum(pieces, 1), numbers, mode="fill", fill_value=0)
    valid = jnp.all((counts >= 0) & (counts < jnp.inf))
    return jnp.minimum(numbers, len(counts) - 1), jnp.where(valid, each, jnp.nan)


def _cut_known(
    counts: Float[np.ndarray, " n"], rows: Rows
) -> tuple[Int[np.ndarray, " pieces"], Float[np.ndarray, " pieces"]]:
    """The same, after the checks whose messages name the caller's rows."""
    arrays.require_non_negative(counts, "counts")
    fewest = rows.table.shape[1] + 2
    if min(counts.sum(), np.count_nonzero(counts)) < fewest:
        raise ValueError(
            f"counts sum to {counts.sum():g} on {np.count_nonzero(counts)} rows, and both must be "
            f"at least {fewest}. If they are shares and not numbers of observations, pass weights."
        )
    used = counts > 0
    if isinstance(rows.weights, np.ndarray):
        arrays.require_non_negative(rows.weights, "weights")
        used &= rows.weights > 0
    if isinstance(rows.table, np.ndarray):
        arrays.require_finite(np.where(used[:, None], rows.table, 0), "data", rows.header.columns)
    pieces = _pieces(counts)
    numbers = np.repeat(np.arange(len(counts)), pieces)
    return numbers, counts[numbers] / pieces[numbers]


def in_pieces(rows: Rows) -> Rows:
    """The rows that the estimate reads. Their weights include their counts.

    The counts are None if each piece is known to be one observation.
    """
    if rows.counts is None:
        return rows
    numbers: Numbers
    counts: Numbers
    if isinstance(rows.counts, np.ndarray):
        numbers, counts = _cut_known(rows.counts.astype(np.float64), rows)
    else:
        numbers, counts = _cut_traced(rows.counts.astype(arrays.working_dtype(rows.table)))
    table, weights, labels, replicates = (
        None if part is None else namespace(part, numbers).asarray(part)[numbers]
        for part in (rows.table, rows.weights, rows.labels, rows.replicates)
    )
    assert table is not None
    if isinstance(counts, np.ndarray) and (counts == 1).all():
        return Rows(table, weights, labels, rows.header, None, replicates)
    weights = counts if weights is None else weights * counts
    return Rows(table, weights, labels, rows.header, counts, replicates)


def weights_are_counts(rows: Rows) -> bool:
    """Whether known weights are whole numbers, on the distinct rows of a crowded grid."""
    table, weights = rows.table, rows.weights
    if rows.counts is not None or namespace(table, weights) is not np or weights is None:
        return False
    if weights.max() <= 1 or (weights % 1).any():
        return False
    values, sizes = zip(*(np.unique(column, return_counts=True) for column in table.T), strict=True)
    tie_chance = np.prod([np.sum((each / len(table)) ** 2) for each in sizes])
    crowded = len(table) ** 2 / 2 * tie_chance > _EXPECTED_TIES
    if len(values) == 1:
        gaps = np.diff(values[0])
        crowded &= np.median(gaps) < 1.1 * gaps.min()
    return bool(crowded) and len(np.unique(table, axis=0)) == len(table)


def masses(rows: Rows) -> Float[np.ndarray, " n"]:
    """The weight of all of each known row's observations, in any unit."""
    if rows.weights is None:
        return observations(rows)
    weights = np.asarray(jax.device_get(rows.weights), np.float64)
    return observations(rows) * (weights / weights.max())


def observations(rows: Rows) -> Float[np.ndarray, " n"]:
    """How many of positive weight each known row stands for."""
    weights, counts = jax.device_get((rows.weights, rows.counts))
    each = np.ones(len(rows.table)) if counts is None else np.asarray(counts, np.float64)
    return each if weights is None else each * (weights > 0)
