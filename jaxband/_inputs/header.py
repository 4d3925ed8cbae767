"""The names and the units of the data's columns, and other arguments matched to them."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxband._inputs import arrays
from jaxband._inputs.units import Unit, has_units, in_unit
from jaxband._xla.control import is_traced


class Header(NamedTuple):
    """Either is None if the data have none."""

    columns: tuple[str, ...] | None = None
    units: tuple[Unit, ...] | None = None

    def name(self, column: int) -> str:
        """A column as a message shows it."""
        return arrays.brief(column if self.columns is None else self.columns[column])

    def unit(self, column: int) -> Unit:
        """A column's unit, or None."""
        return None if self.units is None else self.units[column]


def _stack(parts: list[PyTree], name: str) -> PyTree:
    parts = [arrays.to_numbers(part, name) for part in parts]
    if len({part.shape for part in parts}) > 1:
        raise ValueError(f"{name} has columns of different lengths. Make it rectangular.")
    return (jnp if is_traced(parts) else np).stack(parts, axis=-1)


def _entries(value: PyTree) -> list[tuple[Hashable, PyTree]] | None:
    """The labels and entries of a table, a mapping or a labelled series."""
    if arrays.column_labels(value) is not None:
        return arrays.columns_of(value)
    return list(value.items()) if hasattr(value, "keys") and hasattr(value, "items") else None


def _positions(labels: list[Hashable], name: str, header: Header) -> list[int] | None:
    """Where each of the data's columns is among the labels; None if they are not names."""
    names, columns = [str(label) for label in labels], header.columns
    if columns is None or names == list(columns):
        return None
    if len(set(columns)) == len(columns) and all(names.count(c) == 1 for c in columns):
        return [names.index(column) for column in columns]
    if not any(isinstance(label, str) for label in labels):
        return None
    raise ValueError(
        f"{name} has the names {arrays.listing(names)}, but the data's columns are "
        f"{arrays.listing(columns)}. Give a value for each column."
    )


def _in_order(value: PyTree, name: str, header: Header) -> list[PyTree] | None:
    """A labelled value's entries in the order of the data's columns."""
    entries = _entries(value)
    if entries is None:
        return None
    if isinstance(value, Mapping) and header.columns is None:
        raise ValueError(
            f"{name} is given by name, but the data have no column names. Pass the data as a "
            f"frame, or {name} as a list."
        )
    positions = _positions([label for label, _ in entries], name, header)
    return [entries[k][1] for k in positions or range(len(entries))]


def by_column(value: PyTree, name: str, dimension: int, header: Header) -> PyTree:
    """Numbers `(..., d)` in the order and the units of the data's columns."""
    parts = _in_order(value, name, header)
    if parts is None and has_units(value):
        if not isinstance(value, list | tuple):
            parts = [value[..., k] for k in range(value.shape[-1])] if value.ndim else [value]
        elif any(isinstance(entry, list | tuple) or np.ndim(entry) for entry in value):
            rows = _stack([by_column(row, name, dimension, header) for row in value], name)
            return rows.transpose(-1, *range(rows.ndim - 1))
        else:
            parts = list(value)
    if not parts:
        return arrays.to_numbers(value, name)
    if len(parts) != dimension:
        raise ValueError(
            f"{name} has {len(parts)} coordinates, but the data have {dimension} columns. Give a "
            "value for each column."
        )
    return _stack([in_unit(part, header.unit(k), name) for k, part in enumerate(parts)], name)


def lengths_by_column(value: PyTree, name: str, dimension: int, header: Header) -> PyTree:
    """A length, d lengths or a matrix of squared lengths, matched to the data's columns."""
    shape, columns = getattr(value, "shape", None), range(dimension)
    if has_units(value) and shape == ():
        value = [value] * dimension
    elif has_units(value) and shape == (dimension, dimension):
        units = [header.unit(k) for k in columns]
        products = [[None if None in (a, b) else a * b for b in units] for a in units]
        return np.array(
            [[in_unit(value[a, b], products[a][b], name) for b in columns] for a in columns]
        )
    array = by_column(value, name, dimension, header)
    labels = arrays.column_labels(value)
    if labels is None or array.ndim < 2:
        return array
    # A frame's rows are labelled by its index, or else stand in the order of its columns.
    index = list(value.index) if arrays.is_pandas(value) else []
    rows = _positions(
        index if any(isinstance(i, str) for i in index) else list(labels), name, header
    )
    return array if rows is None or max(rows) >= len(array) else array[np.array(rows)]


def some_columns(value: PyTree, name: str, dimension: int, header: Header) -> list[PyTree]:
    """One entry for each column: from d entries, or from a mapping, with None for the others."""
    entries = _entries(value)
    if entries is None:
        if not hasattr(value, "__len__") or isinstance(value, str) or len(value) != dimension:
            raise ValueError(
                f"{name}={arrays.brief(value)} must have one entry for each of the {dimension} "
                "columns, or be a mapping by column."
            )
        return list(value)
    lookup: dict[Hashable, int] = {k: k for k in range(dimension)}
    names = {column: k for k, column in enumerate(header.columns or ())}
    found: list[PyTree] = [None] * dimension
    for label, entry in entries:
        if str(label) not in names and label not in lookup:
            raise ValueError(
                f"{name} names the column {arrays.brief(label)}, but the data's columns are "
                f"{arrays.listing(header.columns or range(dimension))}."
            )
        found[names[str(label)] if str(label) in names else lookup[label]] = entry
    return found
