"""Checks of points, which may be given by the names of the data's columns."""

import numpy as np
from jaxtyping import Array, Float

from jaxband._inputs import arrays, tables
from jaxband._inputs.header import Header, by_column
from jaxband._inputs.units import in_unit
from jaxband._sample.domain import Domain
from jaxband._sample.frame import subtract_origin
from jaxband._types import Numbers
from jaxband._xla.placement import namespace, on_host


def as_points(
    value: object, name: str, dimension: int, header: Header, finite: bool = True
) -> Float[Numbers, "... d"]:
    """Points `(..., d)`, in float64 if they are on the host."""
    if dimension == 1 and tables.column_labels(value) is None:
        # Any array of numbers is an array of points, with or without a last axis of length one.
        points = arrays.to_numbers(in_unit(value, header.unit(0), name), name)
        points = points if points.ndim > 1 and points.shape[-1] == 1 else points[..., None]
    else:
        points = by_column(value, name, dimension, header)
    if points.shape[-1:] != (dimension,):
        raise ValueError(
            f"{name} has shape {points.shape}, but the data have {dimension} columns. Give "
            f"points of length {dimension}, and check the order of the arguments."
        )
    if not isinstance(points, np.ndarray):
        return points
    if finite:
        arrays.require_finite(points, name, header.columns)
    return points.astype(np.float64)


def as_centred(value: object, name: str, origin: Array, header: Header) -> Float[Array, "... d"]:
    """Checked points, less the origin."""
    return subtract_origin(as_points(value, name, len(origin), header), origin)


def as_starts(
    start: object, origin: Array, header: Header, domain: Domain | None
) -> Float[Array, "... d"]:
    """One start `(d,)` or several `(k, d)`, less the origin."""
    starts = as_centred(start, "start", origin, header)
    if starts.ndim > 2 or starts.size == 0:
        raise ValueError(f"start must have shape (d,) or (k, d) with k ≥ 1, not {starts.shape}.")
    if domain is None or not domain.walls:
        return starts
    ends, offsets = on_host((domain.ends, starts))
    if namespace(ends, offsets) is not np:
        return starts
    for end, column in domain.walls:
        wall = ends[end, column]
        if ((1 - 2 * end) * (offsets[..., column] - wall) < -1e-6 * abs(wall)).any():
            raise ValueError(
                f"start lies outside bounds in column {header.name(column)}, where the density is "
                "zero. Start within them."
            )
    return starts
