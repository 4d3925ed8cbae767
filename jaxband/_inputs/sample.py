"""Data and weights to a centred `Sample`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxband._base.status import Status, combine, flag
from jaxband._base.tracing import compiled
from jaxband._inputs import arrays
from jaxband._inputs.limits import require_memory

# Rows looked at for the origin and for a first check of the rank.
_GLANCE = 1024


class Sample(eqx.Module):
    """Observations as columns, less an origin near their median; weights that sum to one."""

    points: Float[Array, "d n"]
    weights: Float[Array, " n"]
    origin: Float[Array, " d"]
    status: Int[Array, ""]


def scattered(count: int, most: int) -> np.ndarray:
    """At most `most` row numbers, one from each equal stretch, with no period to alias with."""
    if count <= most:
        return np.arange(count)
    edges = np.arange(most + 1) * count // most
    return edges[:-1] + (np.arange(most) * 0.6180339887 % 1 * np.diff(edges)).astype(int)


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


def _rank_defect(xp: Any, points: Any, used: Any) -> tuple[Any, Any]:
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
    for part in (points[:, scattered(points.shape[1], _GLANCE)], points):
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
    """Subtract the origin in float64, before the cast that would lose a large offset."""
    glance = table[scattered(len(table), _GLANCE)].astype(np.float64)
    points = np.empty(table.shape[::-1], dtype)
    with np.errstate(over="ignore"):
        origin = np.median(glance, axis=0).astype(dtype)
        np.subtract(table.T, origin[:, None], out=points, dtype=np.float64, casting="unsafe")
    largest, limit = (
        np.maximum(points.max(axis=1), -points.min(axis=1)),
        np.finfo(dtype).max ** 0.45,
    )
    if not ((largest < limit) & ((largest > 1 / limit) | (np.ptp(glance, axis=0) == 0))).all():
        raise ValueError(
            f"data has a spread whose square {dtype} cannot hold. Rescale its columns, remove "
            "placeholder values, or enable jax_enable_x64."
        )
    return points, origin


@compiled
def _centre_on_device(table: Array, weights: Array) -> Sample:
    used = weights != 0
    table = jnp.where(used[:, None], table, 0)
    rows = scattered(len(table), _GLANCE // 4)
    glance = jax.lax.stop_gradient(jnp.where(used[rows, None], table[rows], jnp.nan))
    origin = jnp.nan_to_num(jnp.nanmedian(glance, axis=0))
    points = jnp.where(used, (table - origin).T, 0)
    constant, collinear = _rank_defect(jnp, jax.lax.stop_gradient(points), used)
    bad_data = ~jnp.isfinite(points).all() | constant.any() | collinear.any()
    bad_weights = ~(jnp.isfinite(weights) & (weights >= 0)).all() | (used.sum() < len(points) + 2)
    status = combine(
        flag(bad_data & ~bad_weights, Status.INVALID_DATA),
        flag(bad_weights, Status.INVALID_WEIGHTS),
    )
    weights = weights / jax.lax.stop_gradient(weights.max())
    return Sample(points, weights / weights.sum(), origin, status)


def as_sample(data: Any, weights: Any = None) -> tuple[Sample, tuple[str, ...] | None]:
    """Check and centre the data, and return the column names if it has any.

    Rows of zero weight are dropped when the values are known, and masked when they are not.
    """
    shape: tuple[int, ...] = getattr(data, "shape", ())
    if len(shape) == 2 and not arrays.is_opaque(data):
        _check_layout(shape)
        require_memory(16 * shape[0] * (shape[1] + 2), "data", "Use fewer rows.")
    labels = arrays.column_labels(data)
    columns = None if labels is None else tuple(str(label) for label in labels)
    table = arrays.to_numbers(data, "data")
    _check_layout(table.shape)
    count, dimension = table.shape
    dtype = arrays.working_dtype(table)

    if weights is not None:
        weights = arrays.to_numbers(weights, "weights")
        if weights.shape != (count,):
            raise ValueError(
                f"weights has shape {weights.shape}, but data has {count} rows. "
                "Give one weight for each row."
            )
        if isinstance(weights, np.ndarray):
            weights = _host_weights(weights, dimension)
    if not isinstance(table, np.ndarray):
        weights = jnp.ones_like(table[:, 0], dtype) if weights is None else weights
        return _centre_on_device(table.astype(dtype), jnp.asarray(weights, dtype)), columns

    if isinstance(weights, np.ndarray) and not weights.all():
        arrays.require_finite(np.where(weights[:, None] > 0, table, 0), "data", columns)
        table, weights = table[weights > 0], weights[weights > 0]
    arrays.require_finite(table, "data", columns)
    points, origin = _centre_on_host(table, dtype)
    _check_rank(points, columns)
    if weights is None:
        weights = np.full(count, 1 / count, dtype)
    if isinstance(weights, np.ndarray):
        return Sample(
            *jax.device_put((points, weights.astype(dtype), origin, np.int32(0)))
        ), columns
    sample = _centre_on_device(jnp.asarray(points.T), weights.astype(dtype))
    recentred = sample.points + sample.origin[:, None]
    return Sample(recentred, sample.weights, jnp.asarray(origin), sample.status), columns
