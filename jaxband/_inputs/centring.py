"""Rows to a centred `Dataset`: on the host with errors, or on the device with a status."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxband import _recipe as recipe
from jaxband._inputs import arrays
from jaxband._inputs.declared import Declared
from jaxband._inputs.header import Header
from jaxband._inputs.rows import Rows
from jaxband._sample.dataset import Dataset
from jaxband._sample.domain import HIGH, LOW, Domain, whole_periods
from jaxband._sample.layout import scattered, size_class
from jaxband._sample.sample import Sample
from jaxband._sample.symptoms import Symptoms, examine
from jaxband._status import Status, combine, flag
from jaxband._xla import spectra
from jaxband._xla.control import compiled

#: A dataset, what its columns show, and its rows' groups in the sample's order.
Centred = tuple[Dataset, Symptoms, PyTree]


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
    values, vectors = (np.linalg if xp is np else spectra).eigh(gram / xp.outer(spread, spread))
    singular = values.min() < 10 * xp.finfo(points.dtype).eps
    return constant, singular & (xp.abs(vectors[:, values.argmin()]) > 1e-3)


def _check_rank(points: np.ndarray, columns: tuple[str, ...] | None) -> None:
    for part in (points[:, scattered(points.shape[1], recipe.ROWS.glance)], points):
        constant, collinear = _rank_defect(np, part, np.ones(part.shape[1], bool))
        if not (constant.any() or collinear.any()):
            return
    guilty = np.flatnonzero(constant if constant.any() else collinear)
    names = arrays.listing(columns[j] if columns else j for j in guilty)
    if constant.any():
        raise ValueError(f"data has a constant column: {names}. Drop it.")
    raise ValueError(f"data has collinear columns: {names}. Drop one of them.")


def _origin(xp: PyTree, glance: PyTree, declared: Declared) -> PyTree:
    """The median of each column of some rows, or its circular mean. NaN rows are left out."""
    median = xp.nanmedian(glance, axis=0)
    if not declared.periodic:
        return median
    periods, middle = declared.periods(), declared.ends.mean(axis=0)
    rate = 2 * np.pi / xp.where(periods > 0, periods, 1)
    angles = (glance - middle[None]) * rate[None]
    mean = xp.arctan2(xp.nansum(xp.sin(angles), axis=0), xp.nansum(xp.cos(angles), axis=0))
    return xp.where(periods > 0, middle + mean / rate, median)


def _domain(xp: PyTree, declared: Declared, origin: PyTree, symptoms: PyTree) -> Domain:
    eye = xp.eye(len(origin), dtype=origin.dtype)
    return Domain(
        to_columns=eye,
        from_columns=eye,
        ends=xp.where(declared.has_ends, declared.ends - origin[None], 0).astype(origin.dtype),
        piles=symptoms.slabs(),
        bulk=symptoms.bulk,
        walls=declared.walls,
        periodic=declared.periodic,
    )


def _behind(table: PyTree, declared: Declared, end: int, column: int) -> PyTree:
    """Whether each row is behind a wall, when the wall is rounded as the rows are."""
    wall = declared.ends[end, column].astype(table.dtype if table.dtype == np.float32 else float)
    return table[:, column] < wall if end == LOW else table[:, column] > wall


def _check_bounds(table: np.ndarray, declared: Declared, header: Header) -> None:
    for column in sorted({column for _, column in declared.walls}):
        ends = [end for end in (LOW, HIGH) if (end, column) in declared.walls]
        outside = np.any([_behind(table, declared, end, column) for end in ends], axis=0)
        if outside.any():
            raise ValueError(
                f"data has {outside.sum():,} rows outside bounds in column {header.name(column)}, "
                f"such as {table[outside.argmax(), column]:g}. Drop them or widen bounds."
            )


def _subtract_origin(
    table: np.ndarray, declared: Declared, dtype: np.dtype
) -> tuple[np.ndarray, ...]:
    """The rows `(d, n)` less an origin, subtracted before the cast that would lose an offset."""
    glance = table[scattered(len(table), recipe.ROWS.glance)].astype(np.float64)
    points, limit = np.empty(table.shape[::-1], dtype), np.finfo(dtype).max ** 0.45
    with np.errstate(over="ignore"):
        origin = _origin(np, glance, declared).astype(dtype)
        if declared.periodic:
            table = table - whole_periods(table - origin.astype(np.float64), declared.periods())
        np.subtract(table.T, origin[:, None], out=points, dtype=np.float64, casting="unsafe")
    largest = np.maximum(points.max(axis=1), -points.min(axis=1))
    if not ((largest < limit) & ((largest > 1 / limit) | (np.ptp(glance, axis=0) == 0))).all():
        raise ValueError(
            f"data has a spread too large or too small to be squared in {dtype}. Rescale its "
            "columns, remove placeholder values, or enable jax_enable_x64."
        )
    return points, origin


_unpadded: Callable[..., Sample] = compiled(Sample.of)


def on_host(rows: Rows, declared: Declared, dtype: np.dtype, padded: bool) -> Centred:
    """Known rows. Those of zero weight are dropped."""
    (table, weights, labels, header), columns = rows, rows.header.columns
    if weights is not None and not weights.all():
        kept = weights > 0
        arrays.require_finite(np.where(kept[:, None], table, 0), "data", columns)
        table, weights, labels = (
            table[kept],
            weights[kept],
            None if labels is None else labels[kept],
        )
    table = np.asarray(table)
    arrays.require_finite(table, "data", columns)
    _check_bounds(table, declared, header)
    points, origin = _subtract_origin(table, declared, dtype)
    _check_rank(points, columns)
    symptoms = examine(points, len(table), labels is not None or declared.dependence == "serial")
    weights = np.full(len(table), 1 / len(table), dtype) if weights is None else np.asarray(weights)
    if padded:
        count, limits = np.int32(len(table)), size_class(len(table))
        sample = jax.device_put(Sample.filled((points, weights, weights**2), count, limits))
    else:
        sample = _unpadded(points, weights)
    rest = jax.device_put((_domain(np, declared, origin, symptoms), origin, np.int32(0)))
    return Dataset(dataclasses.replace(sample, domain=rest[0]), *rest[1:]), symptoms, labels


@compiled
def on_device(
    parts: list[PyTree],
    weights: PyTree,
    labels: PyTree,
    declared: Declared,
    gaps: bool,
    limits: tuple[int, int] | None = None,
) -> Centred:
    """The rows that are the sum of `parts`. With `gaps`, those of zero weight go last.

    With `limits` on their number they are padded already, and are stored as `on_host` would.
    """
    (rows, dimension), used = parts[0].shape, weights != 0
    count = jnp.sum(used, dtype=jnp.int32) if gaps else jnp.int32(rows)
    if gaps:
        places = jnp.where(used, jnp.cumsum(used), count + jnp.cumsum(~used)) - 1
        order = jnp.zeros(rows, int).at[places].set(jnp.arange(rows), unique_indices=True)
        parts, weights, used = [part[order] for part in parts], weights[order], used[order]
        labels = None if labels is None else labels[order]
    numbers = scattered(count, recipe.ROWS.glance, min(rows, recipe.ROWS.glance))
    glance = jax.lax.stop_gradient(jnp.where(used[numbers, None], parts[0][numbers], jnp.nan))
    origin = jnp.nan_to_num(_origin(jnp, glance, jax.lax.stop_gradient(declared))).astype(
        glance.dtype
    )
    points = sum(parts[1:], parts[0] - origin)
    if declared.periodic:
        points -= whole_periods(points, declared.periods().astype(origin.dtype))
    points = points.T
    # A row of zero weight keeps its place, for the derivative in that weight, unless it is junk.
    reach = 1e3 * jnp.max(jnp.where(used, jnp.abs(points), 0), axis=1, keepdims=True)
    points = jnp.where(used | (jnp.abs(points) <= reach).all(axis=0), points, 0)

    constant, collinear = _rank_defect(jnp, jax.lax.stop_gradient(points), used)
    bad_data = ~jnp.isfinite(points).all() | constant.any() | collinear.any()
    bad_weights = ~(jnp.isfinite(weights) & (weights >= 0)).all() | (count < dimension + 2)
    symptoms = examine(
        points, jnp.maximum(count, 1), labels is not None or declared.dependence == "serial"
    )
    domain = _domain(jnp, declared, origin, symptoms)
    closed = np.array(domain.closed, int)
    outside = ~(jnp.diff(domain.ends, axis=0)[0, closed] > 0).all() | (declared.steps < 0).any()
    outside |= ~jnp.isfinite(domain.ends).all()
    for wall in declared.walls:
        outside |= jnp.any(used & _behind(parts[0], declared, *wall))
    status = combine(
        flag((bad_data | outside) & ~bad_weights, Status.INVALID_DATA),
        flag(bad_weights, Status.INVALID_WEIGHTS),
    )
    weights = weights / jax.lax.stop_gradient(weights.max())
    weights, count = weights / weights.sum(), jnp.maximum(count, 1)
    if limits is not None:
        sample = Sample.filled((points, weights, weights**2), count, limits)
    else:
        sample = Sample.of(points, weights)
        sample = dataclasses.replace(sample, count=count, limits=(0, rows)) if gaps else sample
    return Dataset(dataclasses.replace(sample, domain=domain), origin, status), symptoms, labels
