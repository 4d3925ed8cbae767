"""Rows to a centred `Dataset`: on the host with errors, or on the device with a status."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxband._inputs import arrays, rank
from jaxband._inputs.declared import Declared
from jaxband._inputs.header import Header
from jaxband._inputs.rows import Rows
from jaxband._sample.dataset import Dataset
from jaxband._sample.domain import HIGH, LOW, Domain, whole_periods
from jaxband._sample.layout import GLANCE_ROWS, scattered, size_class
from jaxband._sample.sample import Sample
from jaxband._sample.symptoms import Symptoms, examine
from jaxband._status import Status, flag
from jaxband._types import Count, Numbers
from jaxband._xla.control import compiled
from jaxband._xla.placement import namespace
from jaxband._xla.reductions import row_sums

# A row of zero weight is junk if it lies this many times as far out as any row that counts.
_JUNK_DISTANCE = 1e3


class Centred(NamedTuple):
    """A dataset, what its columns show, and its rows' groups and counts in the sample's order."""

    dataset: Dataset
    symptoms: Symptoms
    labels: Int[Numbers, " n"] | None
    counts: Float[Numbers, " n"] | None
    replicates: Float[Numbers, "n r"] | None


class DeviceRows(NamedTuple):
    """The rows that a program takes."""

    table: Float[Numbers, "n d"]
    #: What rounding took from a table on the host. It keeps what a large offset would cost.
    remainder: Float[Numbers, "n d"] | None
    #: None if all are equal.
    weights: Float[Numbers, " n"] | None
    labels: Int[Numbers, " n"] | None
    counts: Float[Numbers, " n"] | None
    replicates: Float[Numbers, "n r"] | None


def _origin(
    glance: Float[Numbers, "k d"], count: Count, declared: Declared
) -> Float[Numbers, " d"]:
    """The median of each column of the first `count` rows, or its circular mean."""
    xp = namespace(glance)
    used = xp.arange(len(glance))[:, None] < count
    ascending = xp.sort(xp.where(used, glance, np.inf), axis=0)
    median = 0.5 * ascending[(count - 1) >> 1] + 0.5 * ascending[count >> 1]
    if not declared.periodic:
        return median
    periods = declared.periods()
    middle = declared.ends.mean(axis=0)
    rate = 2 * np.pi / xp.where(periods > 0, periods, 1)
    angles = ((glance - middle[None]) * rate[None]).T
    sines, cosines = row_sums(xp.sin(angles), used.T), row_sums(xp.cos(angles), used.T)
    return xp.where(periods > 0, middle + xp.arctan2(sines, cosines)[:, 0] / rate, median)


def _domain(declared: Declared, origin: Float[Numbers, " d"], symptoms: Symptoms) -> Domain:
    xp = namespace(origin)
    eye = xp.eye(len(origin), dtype=origin.dtype)
    return Domain(
        to_columns=eye,
        from_columns=eye,
        ends=xp.where(declared.has_ends, declared.ends - origin[None], 0).astype(origin.dtype),
        piles=symptoms.slabs(),
        bulk=xp.asarray(symptoms.bulk),
        walls=declared.walls,
        periodic=declared.periodic,
    )


def _behind(
    table: Float[Numbers, "n d"], declared: Declared, end: int, column: int
) -> Bool[Numbers, " n"]:
    """Whether each row is behind a wall, when the wall is rounded as the rows are."""
    wall = declared.ends[end, column].astype(table.dtype if table.dtype == np.float32 else float)
    return table[:, column] < wall if end == LOW else table[:, column] > wall


def _check_bounds(table: Float[np.ndarray, "n d"], declared: Declared, header: Header) -> None:
    for column in sorted({column for _, column in declared.walls}):
        ends = [end for end in (LOW, HIGH) if (end, column) in declared.walls]
        outside = np.any([_behind(table, declared, end, column) for end in ends], axis=0)
        if outside.any():
            raise ValueError(
                f"data has {outside.sum():,} rows outside bounds in column {header.name(column)}, "
                f"such as {table[outside.argmax(), column]:g}. Drop them or widen bounds."
            )


def _subtract_origin(
    table: Float[np.ndarray, "n d"], declared: Declared, dtype: np.dtype
) -> tuple[Float[np.ndarray, "d n"], Float[np.ndarray, " d"]]:
    """The rows less an origin, subtracted before the cast that would lose an offset."""
    glance = table[scattered(len(table), GLANCE_ROWS)].astype(np.float64)
    points = np.empty(table.shape[::-1], dtype)
    with np.errstate(over="ignore"):
        origin = np.asarray(_origin(glance, len(glance), declared), dtype)
        if declared.periodic:
            table = table - whole_periods(table - origin.astype(np.float64), declared.periods())
        np.subtract(table.T, origin[:, None], out=points, dtype=np.float64, casting="unsafe")
    limit = np.finfo(dtype).max ** 0.45
    largest = np.maximum(points.max(axis=1), -points.min(axis=1))
    constant = np.ptp(glance, axis=0) == 0
    if not ((largest < limit) & ((largest > 1 / limit) | constant)).all():
        raise ValueError(
            f"data has a spread too large or too small to be squared in {dtype}. Rescale its "
            "columns, remove placeholder values, or enable jax_enable_x64."
        )
    return points, origin


def _finite_rows_that_count(rows: Rows) -> Rows:
    """Less the rows of zero weight, which alone may hold NaN."""
    table = np.asarray(rows.table)
    if rows.weights is None or rows.weights.all():
        arrays.require_finite(table, "data", rows.header.columns)
        return rows._replace(table=table)
    kept = rows.weights > 0
    arrays.require_finite(np.where(kept[:, None], table, 0), "data", rows.header.columns)
    by_row = jax.tree.map(lambda part: part[kept], rows._replace(table=table, header=None))  # type: ignore[arg-type]
    return by_row._replace(header=rows.header)


_unpadded: Callable[..., Sample] = compiled(Sample.of)


def on_host(rows: Rows, declared: Declared, dtype: np.dtype, padded: bool) -> Centred:
    """Known rows. Those of zero weight are dropped."""
    rows = _finite_rows_that_count(rows)
    table = np.asarray(rows.table)
    count = len(table)
    _check_bounds(table, declared, rows.header)
    points, origin = _subtract_origin(table, declared, dtype)
    symptoms = examine(points, count, rows.labels is not None or declared.serial)
    steps = np.asarray(rank.rounding_steps(symptoms, count, declared.known_steps()))
    rank.require_full_rank(points, steps, rows.header.columns)

    weights = np.full(count, 1 / count, dtype) if rows.weights is None else np.asarray(rows.weights)
    if padded:
        sample = Sample.filled((points, weights, weights**2), np.int32(count), size_class(count))
        sample = jax.device_put(sample)
    else:
        sample = _unpadded(points, weights)
    sample = dataclasses.replace(sample, domain=jax.device_put(_domain(declared, origin, symptoms)))
    dataset = Dataset(sample, jax.device_put(origin), jax.device_put(np.int32(Status.OK)))
    return Centred(dataset, symptoms, rows.labels, rows.counts, rows.replicates)


def _used_first(used: Bool[Array, " n"], count: Count) -> Int[Array, " n"]:
    """The numbers of the `count` rows that are used, in their order, and then of the others."""
    numbers = jnp.arange(len(used))
    used_so_far = jnp.cumsum(used)
    places = jnp.where(used, used_so_far - 1, count + numbers - used_so_far)
    return jnp.zeros_like(numbers).at[places].set(numbers, unique_indices=True)


def _traced_origin(
    table: Float[Numbers, "n d"], count: Count, declared: Declared
) -> Float[Array, " d"]:
    room = min(len(table), GLANCE_ROWS)
    if len(table) > room:
        table = table[scattered(count, room, room)]
    origin = _origin(table, jnp.minimum(count, room), jax.lax.stop_gradient(declared))
    return jnp.where(jnp.isfinite(origin), origin, 0).astype(table.dtype)


def _breaks_declared(
    table: Float[Numbers, "n d"], used: Bool[Array, " n"], declared: Declared, domain: Domain
) -> Bool[Array, ""]:
    """Whether the ends or the steps make no sense, or a row lies outside the walls."""
    broken = jnp.any(declared.steps < 0) if declared.rounded else jnp.array(False)
    if domain.is_open:
        return broken
    lengths = domain.ends[HIGH] - domain.ends[LOW]
    broken |= ~(lengths[np.array(domain.closed, int)] > 0).all()
    broken |= ~jnp.isfinite(domain.ends).all()
    outside = jnp.zeros_like(used)
    for end, column in declared.walls:
        outside |= _behind(table, declared, end, column)
    return jnp.logical_or(broken, jnp.any(used & outside))


def _relative_weights(
    weights: Float[Numbers, " n"], dimension: int
) -> tuple[Float[Array, " n"], Int[Array, ""], Bool[Array, ""]]:
    """The weights over the largest, how many are not zero, and whether they are invalid."""
    fixed = jax.lax.stop_gradient(weights)
    count = jnp.count_nonzero(fixed).astype(jnp.int32)
    invalid = ~(jnp.isfinite(fixed) & (fixed >= 0)).all() | (count < dimension + 2)
    return jnp.divide(weights, fixed.max()), jnp.maximum(count, 1), invalid


@compiled
def on_device(
    rows: DeviceRows, declared: Declared, masked: bool, limits: tuple[int, int] | None = None
) -> Centred:
    """Rows that the host does not read. If some may be `masked` by a zero weight, they go last.

    With `limits` on their number they are padded already, and are stored as `on_host` would.
    """
    size, dimension = rows.table.shape
    count: Count = size
    if rows.weights is None:
        weights = jnp.full(size, 1 / size, rows.table.dtype)
        bad_weights = jnp.bool_(False)
    else:
        weights, nonzero, bad_weights = _relative_weights(rows.weights, dimension)
        if masked:
            count = nonzero
            order = _used_first(rows.weights != 0, count)
            rows, weights = jax.tree.map(lambda part: part[order], (rows, weights))
        weights = weights / weights.sum()
    used = jnp.arange(size)[None] < count

    origin = _traced_origin(jax.lax.stop_gradient(rows.table), count, declared)
    offsets = jnp.subtract(rows.table, origin)
    if rows.remainder is not None:
        offsets += rows.remainder
    if declared.periodic:
        offsets -= whole_periods(offsets, declared.periods().astype(origin.dtype))
    points = offsets.T
    fixed = jax.lax.stop_gradient(points)
    extent = rank.extent_of(fixed, used)
    farthest = jnp.maximum(extent.highest, -extent.lowest)
    if masked:
        # Unless it is junk, a row of zero weight stays, for the derivative in that weight.
        sound = (jnp.abs(fixed) <= _JUNK_DISTANCE * farthest).all(axis=0)
        points = jnp.where(used | sound, points, 0)

    symptoms = examine(fixed, count, rows.labels is not None or declared.serial)
    domain = _domain(declared, origin, symptoms)
    steps = rank.rounding_steps(symptoms, count, jax.lax.stop_gradient(declared.steps))
    # A value that is not finite leaves no correlation matrix, so this finds those too.
    bad_data = rank.is_degenerate(fixed, used, extent, steps)
    bad_data |= _breaks_declared(rows.table, used[0], declared, domain)
    status = jnp.where(
        bad_weights, jnp.int32(Status.INVALID_WEIGHTS), flag(bad_data, Status.INVALID_DATA)
    )

    if limits is not None:
        sample = Sample.filled((points, weights, weights**2), count, limits)
    else:
        sample = Sample.of(points, weights)
        if masked:
            sample = dataclasses.replace(sample, count=nonzero, limits=(0, size))
    dataset = Dataset(dataclasses.replace(sample, domain=domain), origin, status)
    return Centred(dataset, symptoms, rows.labels, rows.counts, rows.replicates)
