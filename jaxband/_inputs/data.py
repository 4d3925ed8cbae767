"""Checks of the data and weights, which become a `Dataset`."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxband import _recipe as recipe
from jaxband._inputs import arrays, notices
from jaxband._inputs.limits import require_memory
from jaxband._sample.frame import Dataset
from jaxband._sample.layout import scattered
from jaxband._sample.sample import Sample
from jaxband._status import Status, combine, flag
from jaxband._xla.control import compiled, is_nested, is_opaque, is_traced


def _check_layout(shape: tuple[int, ...]) -> None:
    if len(shape) == 1 or (len(shape) == 2 and shape[1] == 1):
        raise ValueError(
            f"data has shape {shape}, one column, but gradient lines need at least two "
            "columns. Pass an (n, d) table, and check the order of the arguments."
        )
    if len(shape) != 2 or shape[1] == 0:
        raise ValueError(f"data must be an (n, d) table of rows, but has shape {shape}.")
    rows, columns = shape
    if 2 <= rows < columns:
        raise ValueError(
            f"data has shape {shape}: too few rows for its columns. Rows must be observations, "
            "(n, d); if it is laid out as (d, n), transpose it with data.T."
        )
    if rows < columns + 2:
        raise ValueError(
            f"data has too few rows: {rows}, where {columns} columns need at least "
            f"{columns + 2}. Pass more observations."
        )


def _rank_defect(xp: PyTree, points: PyTree, used: PyTree) -> tuple[PyTree, PyTree]:
    """Masks of the constant columns and of the collinear ones, in NumPy or in JAX."""
    # Rows are shrunk to the typical size, which keeps the rank but stops a gross outlier from
    # looking like a perfect correlation.
    size = xp.where(used, xp.abs(points), 0)
    logs = xp.log(xp.where(size > 0, size, 1)).sum(axis=1) / xp.maximum((size > 0).sum(axis=1), 1)
    scaled = xp.where(used, points, 0) / xp.exp(logs)[:, None]
    shrink = used / xp.maximum(xp.abs(scaled).max(axis=0) / 100, 1)
    mean = (scaled * shrink**2).sum(axis=1) / (shrink**2).sum()
    centred = (scaled - mean[:, None]) * shrink
    gram = centred @ centred.T
    highest = xp.where(used, points, -xp.inf).max(axis=1)
    constant = highest == xp.where(used, points, xp.inf).min(axis=1)
    spread = xp.sqrt(xp.where(constant, 1, xp.diagonal(gram)))
    values, vectors = xp.linalg.eigh(gram / spread[:, None] / spread[None, :])
    return constant, (values[0] < 10 * xp.finfo(points.dtype).eps) & (xp.abs(vectors[:, 0]) > 1e-3)


def _check_rank(points: np.ndarray, columns: tuple[str, ...] | None) -> None:
    for part in (points[:, scattered(points.shape[1], recipe.GLANCE)], points):
        constant, collinear = _rank_defect(np, part, np.ones(part.shape[1], bool))
        if not (constant.any() or collinear.any()):
            return
    guilty = np.flatnonzero(constant if constant.any() else collinear)
    names = arrays.listing(columns[j] if columns else j for j in guilty)
    if constant.any():
        raise ValueError(f"data has a constant column: {names}. Drop it.")
    raise ValueError(f"data has collinear columns: {names}. Drop one of them.")


def _host_weights(weights: np.ndarray, dimension: int) -> np.ndarray:
    arrays.require_finite(weights, "weights")
    if (weights < 0).any():
        rows = arrays.listing(np.flatnonzero(weights < 0))
        raise ValueError(f"weights are negative in rows {rows}. Give non-negative weights.")
    if np.count_nonzero(weights) < dimension + 2:
        raise ValueError(
            f"weights are zero in all but {np.count_nonzero(weights)} rows, which is too few. "
            f"At least {dimension + 2} rows need a positive weight."
        )
    weights = weights.astype(np.float64) / float(weights.max())
    return weights / weights.sum()


def _centre_on_host(table: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The rows `(d, n)` less an origin, subtracted before the cast that would lose an offset."""
    glance = table[scattered(len(table), recipe.GLANCE)].astype(np.float64)
    points, limit = np.empty(table.shape[::-1], dtype), np.finfo(dtype).max ** 0.45
    with np.errstate(over="ignore"):
        origin = np.median(glance, axis=0).astype(dtype)
        np.subtract(table.T, origin[:, None], out=points, dtype=np.float64, casting="unsafe")
    largest = np.maximum(points.max(axis=1), -points.min(axis=1))
    if not ((largest < limit) & ((largest > 1 / limit) | (np.ptp(glance, axis=0) == 0))).all():
        raise ValueError(
            f"data has a spread whose square {dtype} cannot hold. Rescale its columns, remove "
            "placeholder values, or enable jax_enable_x64."
        )
    return points, origin


@compiled
def _check_on_device(parts: list[Array], weights: Array, gaps: bool) -> Dataset:
    """The dataset whose rows are the sum of `parts`. With `gaps`, those of zero weight go last."""
    (rows, dimension), used = parts[0].shape, weights != 0
    count = jnp.sum(used, dtype=jnp.int32) if gaps else jnp.int32(rows)
    if gaps:
        places = jnp.where(used, jnp.cumsum(used), count + jnp.cumsum(~used)) - 1
        order = jnp.zeros(rows, int).at[places].set(jnp.arange(rows), unique_indices=True)
        parts, weights, used = [part[order] for part in parts], weights[order], used[order]
    numbers = scattered(count, recipe.GLANCE, min(rows, recipe.GLANCE))
    glance = jax.lax.stop_gradient(jnp.where(used[numbers, None], parts[0][numbers], jnp.nan))
    origin = jnp.nan_to_num(jnp.nanmedian(glance, axis=0))
    points = sum(parts[1:], parts[0] - origin).T
    # A row of zero weight keeps its place, for the derivative in that weight, unless it is junk.
    reach = 1e3 * jnp.max(jnp.where(used, jnp.abs(points), 0), axis=1, keepdims=True)
    points = jnp.where(used | (jnp.abs(points) <= reach).all(axis=0), points, 0)

    constant, collinear = _rank_defect(jnp, jax.lax.stop_gradient(points), used)
    bad_data = ~jnp.isfinite(points).all() | constant.any() | collinear.any()
    bad_weights = ~(jnp.isfinite(weights) & (weights >= 0)).all() | (count < dimension + 2)
    status = combine(
        flag(bad_data & ~bad_weights, Status.INVALID_DATA),
        flag(bad_weights, Status.INVALID_WEIGHTS),
    )
    weights = weights / jax.lax.stop_gradient(weights.max())
    sample = Sample.of(points, weights / weights.sum())
    if gaps:
        sample = dataclasses.replace(sample, count=jnp.maximum(count, 1), limits=(0, rows))
    return Dataset(sample, origin, status)


_unpadded: Callable[..., Sample] = compiled(Sample.of)


def as_dataset(
    data: PyTree, weights: PyTree = None, *others: object
) -> tuple[Dataset, tuple[str, ...] | None]:
    """Check and centre the data, and return the column names if it has any.

    In a plain call the rows are padded, so that many sizes share one program. If any of the call's
    `others` is traced, the program is part of the caller's own, and gets the rows as they are.
    """
    shape: tuple[int, ...] = getattr(data, "shape", ())
    if len(shape) == 2 and not is_opaque(data):
        _check_layout(shape)
        require_memory(32 * shape[0] * (shape[1] + 2), "data", "Use fewer rows.")
    labels = arrays.column_labels(data)
    columns = None if labels is None else tuple(str(label) for label in labels)
    table = arrays.to_numbers(data, "data")
    _check_layout(table.shape)
    (count, dimension), dtype = table.shape, arrays.working_dtype(table)

    if weights is not None:
        weights = arrays.to_numbers(weights, "weights")
        if weights.shape != (count,):
            raise ValueError(
                f"weights has shape {weights.shape}, but data has {count} rows. "
                "Give one weight for each row."
            )
        weights = weights if is_opaque(weights) else _host_weights(weights, dimension).astype(dtype)
    gaps = weights is not None and (is_traced(weights) or not weights.all())
    if is_opaque(table) or is_opaque(weights):
        # Which rows count may be unknown here, and so the origin. Known rows go to the device as a
        # rounded part and a remainder, which keeps what a large offset would cost them.
        with np.errstate(over="ignore", invalid="ignore"):
            parts = [table.astype(dtype)]
            parts += [] if is_opaque(table) else [(table - parts[0]).astype(dtype)]
        weights = jnp.ones_like(parts[0][:, 0]) if weights is None else weights.astype(dtype)
        dataset = _check_on_device(parts, weights, bool(gaps))
        notices.report("sample", dataset.status)
        return dataset, columns

    if gaps:
        arrays.require_finite(np.where(weights[:, None] > 0, table, 0), "data", columns)
        table, weights = table[weights > 0], weights[weights > 0]
    arrays.require_finite(table, "data", columns)
    points, origin = _centre_on_host(table, dtype)
    _check_rank(points, columns)
    weights = np.full(count, 1 / count, dtype) if weights is None else weights
    sample = (_unpadded if is_nested(others) else Sample.padded_on_host)(points, weights)
    return Dataset(sample, *jax.device_put((origin, np.int32(0)))), columns
