"""Anything array-like to real numbers, with errors that say where the trouble is."""

import decimal
import numbers
from collections.abc import Iterable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Float

from jaxband._inputs import tables, units
from jaxband._inputs.tables import Column, Foreign
from jaxband._inputs.untabled import require_table
from jaxband._types import Numbers
from jaxband._xla.meshes import automatic, explicit_is_set
from jaxband._xla.placement import Place, namespace, place_of

_DATES = "dates or durations, which need a unit such as seconds"


def is_key(value: object) -> bool:
    """Whether the value is a JAX random key, of the new or the old kind."""
    if not isinstance(value, jax.Array | np.ndarray):
        return False
    typed = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return typed or (value.dtype == np.uint32 and value.shape in ((2,), (4,)))


def brief(value: object) -> str:
    """The value as a message may show it: on one line, and short."""
    text = " ".join((repr(value) if isinstance(value, str) else str(value)).split())
    return text if len(text) <= 60 else f"{text[:40]} ... {text[-15:]}"


def listing(items: Iterable[object], most: int = 5) -> str:
    """A few items for a message, and how many more there are."""
    items = list(items)
    shown = ", ".join(map(brief, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def coordinates(point: Float[np.ndarray, " d"], scales: Float[np.ndarray, " d"]) -> list[str]:
    """Each coordinate to three digits at least, and to a thousandth of its scale."""
    with np.errstate(all="ignore"):
        digits = np.nan_to_num(np.clip(np.log10(np.abs(point) / scales) + 3, 3, 16), nan=3)
    return [f"{value:.{int(count)}g}" for value, count in zip(point, digits, strict=True)]


def _number(entry: Foreign) -> float:
    if tables.is_missing(entry):
        return np.nan
    if tables.is_date(entry):
        raise TypeError(_DATES)
    if isinstance(entry, numbers.Real | decimal.Decimal | np.bool_):
        return float(entry)
    raise TypeError(f"values such as {brief(entry)}")


def _real(value: Foreign) -> np.ndarray:
    """A real NumPy array in which missing and masked entries are NaN."""
    if isinstance(value, jax.Array):
        value = jax.device_get(value)
    try:
        array, masked = tables.plain_array(value)
    except ValueError:
        raise TypeError("rows of different lengths") from None
    if array.dtype.kind == "O":
        entries = np.where(masked, np.nan, array).flat
        return np.array([_number(entry) for entry in entries]).reshape(array.shape)
    if array.dtype.kind in "mM":
        raise TypeError(_DATES)
    if array.dtype.kind in "UST":
        raise TypeError("text")
    if jnp.issubdtype(array.dtype, jnp.floating) and array.itemsize < 4:
        array = array.astype(np.float32)
    elif array.dtype.kind not in "fiub":
        raise TypeError(f"values of type {array.dtype}")
    return np.where(masked, np.nan, array) if np.any(masked) else array


def _in_place_or_real(value: Foreign, name: str, stays: Place) -> Numbers:
    place = place_of(value)
    if place < stays:
        return _real(value)
    array = _automatically_sharded(jnp.asarray(value), name, place)
    if jnp.iscomplexobj(array):
        raise TypeError("complex values")
    return array


def from_columns(
    columns: list[Column], name: str, stays: Place = Place.SHARDED
) -> Float[Numbers, "n d"]:
    """Labelled columns as one array; see `to_numbers` for `stays`."""
    parts = []
    trouble = {}
    for label, values in columns:
        try:
            parts.append(_in_place_or_real(values, name, stays))
        except TypeError as error:
            trouble[label] = error
    if trouble:
        raise ValueError(
            f"{name} has columns that are not numeric: {listing(trouble)} (the first holds "
            f"{brief(next(iter(trouble.values())))}). Select the numeric columns, or convert these."
        )
    if len({part.shape for part in parts}) > 1 or any(part.ndim > 1 for part in parts):
        pairs = zip(columns, parts, strict=True)
        shapes = listing(f"{column.label}: {part.shape}" for column, part in pairs)
        raise ValueError(f"{name} has columns of the shapes {shapes}. Give each one value a row.")
    return namespace(parts).stack(parts).T if parts else np.empty((0, 0))


def _automatically_sharded(array: jax.Array, name: str, place: Place) -> jax.Array:
    if not any(jax.typeof(array).sharding.spec):
        return array
    if place == Place.TRACED:
        raise ValueError(
            f"{name} is sharded over explicit mesh axes, which works in plain calls only. Under "
            "jit, make its mesh with axis_types=(jax.sharding.AxisType.Auto, ...)."
        )
    if explicit_is_set():
        return array
    sharding = cast(NamedSharding, array.sharding)
    return jax.device_put(array, NamedSharding(automatic(cast(Mesh, sharding.mesh)), sharding.spec))


def to_numbers(value: Foreign, name: str, stays: Place = Place.SHARDED) -> Foreign:
    """A real NumPy array; or a JAX array, if its place is `stays` or one that is harder to read.

    So from here on, the type of a value says whether the host may look at it.
    """
    require_table(value, name)
    if is_key(value) and value.dtype != np.uint32:
        raise ValueError(f"{name} is a random key. Check the order of the arguments.")
    if isinstance(value, list | tuple) and units.has_units(value):
        value = [to_numbers(entry, name) for entry in value]
    value = units.in_unit(value, None, name)
    if tables.column_labels(value) is not None:
        columns = tables.data_columns(value)
        plain = [Column(label, units.in_unit(values, None, name)) for label, values in columns]
        return from_columns(plain, name)
    try:
        return _in_place_or_real(value, name, stays)
    except TypeError as error:
        raise ValueError(f"{name} must be numeric and rectangular, but holds {error}.") from None


def working_dtype(array: Numbers) -> np.dtype:
    """float32 for narrow floats; otherwise the widest float that JAX is set to allow."""
    narrow = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize <= 4
    return np.dtype(np.float32 if narrow else jax.dtypes.canonicalize_dtype(np.float64))


def require_non_negative(values: np.ndarray, name: str) -> None:
    """Raise, naming the rows, unless every value is finite and at least zero."""
    require_finite(values, name)
    if (values < 0).any():
        rows = listing(np.flatnonzero(values < 0))
        raise ValueError(f"{name} are negative in rows {rows}. Give non-negative {name}.")


def require_finite(array: np.ndarray, name: str, columns: tuple[str, ...] | None = None) -> None:
    """Raise, naming rows and columns, unless every entry is finite."""
    if array.dtype.kind != "f" or np.isfinite(array).all():
        return
    bad = ~np.isfinite(np.atleast_1d(array))
    place = listing(np.flatnonzero(bad.reshape(len(bad), -1).any(axis=1)))
    if bad.ndim == 2:
        which = [columns[j] if columns else j for j in np.flatnonzero(bad.any(axis=0))]
        place = f"rows {place} (counted from 0), columns {listing(which)}"
    else:
        place = f"positions {place}"
    raise ValueError(
        f"{name} has NaN, infinite, missing or masked values in {place}. Drop or replace them."
    )


def column_names(columns: tuple[str, ...] | None, dimension: int) -> tuple[str, ...]:
    """Distinct names for tables and plots: the data's own, or x0, x1, ..."""
    if columns is None:
        return tuple(f"x{k}" for k in range(dimension))
    return tuple(f"{c}.{k}" if columns.count(c) > 1 else c for k, c in enumerate(columns))
