"""Points in the caller's coordinates to and from the centred ones that programs use."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband._base.tracing import is_traced
from jaxband._inputs import arrays
from jaxband._inputs.options import Magnitude


def _by_name(value: Any, name: str, columns: tuple[str, ...] | None) -> Any:
    """Put the entries of a mapping, a labelled series or a frame in the columns' order."""
    labels = arrays.column_labels(value)
    if labels is None and hasattr(value, "keys"):
        labels = tuple(value.keys())
    if labels is None:
        return value
    named = {str(label): label for label in labels}
    is_mapping = isinstance(value, Mapping)
    if columns is not None and set(columns) <= set(named) and len(set(columns)) == len(columns):
        parts = [arrays.to_numbers(value[named[column]], name) for column in columns]
        return (jnp if is_traced(parts) else np).stack(parts, axis=-1)
    if columns is None and is_mapping:
        raise ValueError(
            f"{name} is given by name, but the data have no column names. Pass the data as a "
            f"frame, or {name} as a list."
        )
    if columns is not None and (is_mapping or any(isinstance(label, str) for label in labels)):
        raise ValueError(
            f"{name} has the names {arrays.listing(named)}, but the data's columns are "
            f"{arrays.listing(columns)}. Give a value for each column."
        )
    return value


def as_points(
    value: Any, name: str, dimension: int, columns: tuple[str, ...] | None, finite: bool = True
) -> Any:
    """Points `(..., d)`, in float64 if they are on the host."""
    points = arrays.to_numbers(_by_name(value, name, columns), name)
    if points.shape[-1:] != (dimension,):
        raise ValueError(
            f"{name} has shape {points.shape}, but the data have {dimension} columns. Give "
            f"points of length {dimension}, and check the order of the arguments."
        )
    if not isinstance(points, np.ndarray):
        return points
    if finite:
        arrays.require_finite(points, name, columns)
    return points.astype(np.float64)


def subtract(points: Any, origin: Any, dtype: Any) -> Any:
    """`points − origin`, taken in float64 when both are known, and then cast."""
    if arrays.is_opaque(points) or arrays.is_opaque(origin):
        points, origin = jnp.asarray(points, dtype), jnp.asarray(origin, dtype)
        return jnp.subtract(*jnp.broadcast_arrays(points, origin))
    limit = float(np.finfo(dtype).max) ** 0.5
    difference = np.asarray(points, np.float64) - np.asarray(origin, np.float64)
    return np.clip(difference, -limit, limit).astype(dtype)


def as_centred(
    value: Any, name: str, origin: Array, columns: tuple[str, ...] | None
) -> Float[Array, "... d"]:
    """Checked points, less the origin."""
    return subtract(as_points(value, name, len(origin), columns), origin, origin.dtype)


def as_starts(start: Any, origin: Array, columns: tuple[str, ...] | None) -> Float[Array, "... d"]:
    """One start `(d,)` or several `(k, d)`, less the origin."""
    starts = as_centred(start, "start", origin, columns)
    if starts.ndim > 2 or starts.size == 0:
        raise ValueError(f"start must have shape (d,) or (k, d) with k ≥ 1, not {starts.shape}.")
    return starts


def _narrowed(wide: np.ndarray, dtype: Any, tolerance: Any) -> Any:
    """A JAX array of the working dtype if that is within tolerance, else the float64 array."""
    with np.errstate(all="ignore"):
        narrow = wide.astype(dtype)
        lost = np.abs(narrow - wide) > tolerance
    return wide if lost.any() else jnp.asarray(narrow)


def restore_points(centred: Array, origin: Array, resolution: Any) -> Float[Array, "... d"]:
    """`centred + origin`; in NumPy float64 if float32 would err by more than `resolution`."""
    if is_traced(centred, origin):
        return jnp.add(*jnp.broadcast_arrays(centred, origin))
    wide = np.asarray(centred, np.float64) + np.asarray(origin, np.float64)
    return _narrowed(wide, centred.dtype, np.asarray(resolution))


def restore_scale(fractions: Any, scale: Magnitude) -> Float[Array, "..."]:
    """`fractions × scale`; in NumPy float64 if it is outside float32's range."""
    if is_traced(fractions, scale):
        return jnp.multiply(*jnp.broadcast_arrays(fractions, scale.value()))
    with np.errstate(all="ignore"):
        size = np.asarray(scale.mantissa, np.float64) * 2.0 ** np.asarray(scale.exponent, float)
        wide = np.asarray(fractions, np.float64) * size
    return _narrowed(wide, scale.mantissa.dtype, 1e-6 * np.abs(wide))
