"""The names and the units of the data's columns, and other arguments matched to them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxband._inputs import arrays, tables, units
from jaxband._inputs.tables import Foreign
from jaxband._inputs.units import Unit, has_units, in_unit
from jaxband._inputs.untabled import require_table
from jaxband._types import Numbers
from jaxband._xla.placement import namespace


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


def _stack(parts: list[Foreign], name: str) -> Numbers:
    parts = [arrays.to_numbers(part, name) for part in parts]
    if len({part.shape for part in parts}) > 1:
        raise ValueError(f"{name} has columns of different lengths. Make it rectangular.")
    return namespace(parts).stack(parts, axis=-1)


def _entries(value: Foreign, name: str) -> Sequence[tuple[Hashable, Foreign]] | None:
    """The labels and entries of a table, a mapping or a labelled series."""
    require_table(value, name)
    if tables.column_labels(value) is not None:
        return tables.data_columns(value)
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


def _in_order(value: Foreign, name: str, header: Header) -> list[Foreign] | None:
    """A labelled value's entries in the order of the data's columns."""
    entries = _entries(value, name)
    if entries is None:
        return None
    if isinstance(value, Mapping) and header.columns is None:
        raise ValueError(
            f"{name} is given by name, but the data have no column names. Pass the data as a "
            f"frame, or {name} as a list."
        )
    positions = _positions([label for label, _ in entries], name, header)
    return [entries[k][1] for k in positions or range(len(entries))]


def by_column(value: Foreign, name: str, dimension: int, header: Header) -> Numbers:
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


def lengths_by_column(value: Foreign, name: str, dimension: int, header: Header) -> Numbers:
    """A length, d lengths or a matrix of squared lengths, matched to the data's columns."""
    shape = getattr(value, "shape", None)
    if has_units(value) and shape == ():
        value = [value] * dimension
    elif has_units(value) and shape == (dimension, dimension):
        return _squared_lengths(value, name, header)
    array = by_column(value, name, dimension, header)
    if tables.column_labels(value) is None or array.ndim < 2:
        return array
    rows = _positions(_matrix_row_labels(value), name, header)
    return array if rows is None or max(rows) >= len(array) else array[np.array(rows)]


def _squared_lengths(matrix: Foreign, name: str, header: Header) -> Numbers:
    """A matrix with a unit, in the products of the units of the data's columns."""

    def entry(row: int, column: int) -> Foreign:
        unit = units.product(header.unit(row), header.unit(column), name)
        return in_unit(matrix[row, column], unit, name)

    columns = range(len(matrix))
    return arrays.to_numbers([[entry(row, column) for column in columns] for row in columns], name)


def _matrix_row_labels(table: Foreign) -> list[Hashable]:
    """A matrix's rows are labelled by its index, or else stand in the order of its columns."""
    stored = [
        values for label, values in tables.all_columns(table) if label in tables.index_labels(table)
    ]
    index = list(table.index) if tables.is_pandas(table) else []
    if stored:
        index = tables.plain_array(stored[0])[0].tolist()
    if any(isinstance(label, str) for label in index):
        return index
    return [label for label, _ in tables.data_columns(table)]


def some_columns(value: Foreign, name: str, dimension: int, header: Header) -> list[Foreign]:
    """One entry for each column: from d entries, or from a mapping, with None for the others."""
    entries = _entries(value, name)
    if entries is None:
        if not hasattr(value, "__len__") or isinstance(value, str) or len(value) != dimension:
            raise ValueError(
                f"{name}={arrays.brief(value)} must have one entry for each of the {dimension} "
                "columns, or be a mapping by column."
            )
        return list(value)
    lookup: dict[Hashable, int] = {k: k for k in range(dimension)}
    names = {column: k for k, column in enumerate(header.columns or ())}
    found: list[Foreign] = [None] * dimension
    for label, entry in entries:
        if str(label) not in names and label not in lookup:
            raise ValueError(
                f"{name} names the column {arrays.brief(label)}, but the data's columns are "
                f"{arrays.listing(header.columns or range(dimension))}."
            )
        found[names[str(label)] if str(label) in names else lookup[label]] = entry
    return found
