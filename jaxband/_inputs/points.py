"""Checks of points, which may be given by the names of the data's columns."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxband._inputs import arrays
from jaxband._sample.frame import subtract_origin
from jaxband._xla.control import is_traced


def _by_name(value: PyTree, name: str, columns: tuple[str, ...] | None) -> PyTree:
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
    value: object, name: str, dimension: int, columns: tuple[str, ...] | None, finite: bool = True
) -> PyTree:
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


def as_centred(
    value: object, name: str, origin: Array, columns: tuple[str, ...] | None
) -> Float[Array, "... d"]:
    """Checked points, less the origin."""
    return subtract_origin(as_points(value, name, len(origin), columns), origin)


def as_starts(
    start: object, origin: Array, columns: tuple[str, ...] | None
) -> Float[Array, "... d"]:
    """One start `(d,)` or several `(k, d)`, less the origin."""
    starts = as_centred(start, "start", origin, columns)
    if starts.ndim > 2 or starts.size == 0:
        raise ValueError(f"start must have shape (d,) or (k, d) with k ≥ 1, not {starts.shape}.")
    return starts
