"""The columns and the missing values of other libraries' tables, found without importing those."""

import datetime
import decimal
import re
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, PyTree

if TYPE_CHECKING:
    import pandas as pd

#: A caller's value, of any library. It is recognised by its attributes.
Foreign: TypeAlias = PyTree

# What Arrow calls an index of pandas that has no name. Parquet passes it on to other libraries.
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")
_DATES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


class Column(NamedTuple):
    """One column of a table, in its library's own type."""

    label: Hashable
    values: Foreign


def is_pandas(value: object) -> bool:
    """Whether the value is a pandas frame or series, and so has labelled rows."""
    return hasattr(type(value), "iloc") and hasattr(type(value), "index")


def is_lazy(value: object) -> bool:
    """Whether the value is a query that has not been run, such as a polars `LazyFrame`."""
    return hasattr(type(value), "collect") and not hasattr(type(value), "__len__")


def is_tree(value: Foreign) -> bool:
    """Whether the value is a collection of tables: xarray's `DataTree`, or ArviZ's older one."""
    if hasattr(type(value), "children"):
        return bool(value.children) and isinstance(value, Mapping)
    return type(value).__name__ == "InferenceData"


def column_labels(value: Foreign) -> tuple[Hashable, ...] | None:
    """The columns of a frame, an astropy or Arrow table, a mapping or a structured array."""
    # One of SciPy's sparse matrices is a dict.
    if is_lazy(value) or is_tree(value) or hasattr(type(value), "nnz"):
        return None
    if isinstance(value, np.ndarray):
        return value.dtype.names
    if isinstance(value, Mapping):
        return tuple(value)
    names = [name for name in ("colnames", "column_names") if hasattr(type(value), name)]
    labels = getattr(value, names[0] if names else "columns", None)
    return None if labels is None else tuple(labels)


def index_labels(table: Foreign) -> list[Hashable]:
    """The columns in which a table has stored the index of a pandas frame."""
    stored = []
    if hasattr(type(table), "column_names") and hasattr(type(table), "schema"):
        metadata = getattr(table.schema, "pandas_metadata", None) or {}
        stored = metadata.get("index_columns", [])
    labels = column_labels(table) or ()
    return [label for label in labels if label in stored or _UNNAMED_INDEX.fullmatch(str(label))]


def all_columns(table: Foreign) -> list[Column]:
    """Each column of a table, with any that hold an index."""
    labels = column_labels(table) or ()
    if is_pandas(table):
        return [Column(label, table.iloc[:, k]) for k, label in enumerate(labels)]
    by_position = hasattr(type(table), "column_names")
    return [Column(label, table[k if by_position else label]) for k, label in enumerate(labels)]


def data_columns(table: Foreign) -> list[Column]:
    """Each column of a table, less any that hold an index."""
    index = index_labels(table)
    return [column for column in all_columns(table) if column.label not in index]


def index_columns(table: Foreign) -> list[Column]:
    """Each level of a pandas index, and each column in which a table has stored one."""
    if is_pandas(table):
        levels = enumerate(table.index.names)
        return [Column(name, table.index.get_level_values(k)) for k, name in levels if name]
    stored = index_labels(table)
    return [column for column in all_columns(table) if column.label in stored] if stored else []


def category_order(labels: Foreign) -> list[Hashable]:
    """The order that the caller gave a column's categories; empty if they have none."""
    dtype: Foreign = getattr(labels, "dtype", None)
    if hasattr(dtype, "pyarrow_dtype"):
        labels = labels.array.__arrow_array__()
    if getattr(getattr(labels, "type", None), "ordered", False):
        whole = labels.combine_chunks() if hasattr(labels, "chunks") else labels
        return whole.dictionary.to_pylist()
    # That of a polars `Categorical` is the order in which the whole process met its texts.
    return [] if type(dtype).__name__ == "Categorical" else list(getattr(dtype, "categories", ()))


def row_labels(table: Foreign) -> "pd.Index | None":
    """The index of a pandas frame, or of the first series in a mapping."""
    parts = table.values() if isinstance(table, Mapping) and not is_tree(table) else [table]
    return next((part.index for part in parts if is_pandas(part)), None)


def aligned(value: Foreign, name: str, index: "pd.Index | None") -> Foreign:
    """A pandas series in the order of the data's index. Anything else goes by position."""
    if index is None or not is_pandas(value) or value.index.equals(index):
        return value
    if value.index.is_unique and index.is_unique and len(value) == len(index):
        positions = value.index.get_indexer(index)
        if (positions >= 0).all():
            return value.iloc[positions]
    raise ValueError(
        f"{name} has other row labels than the data, or repeated ones in another order. Give it "
        "the data's index, or pass its .to_numpy() to match rows by position."
    )


def is_date(entry: object) -> bool:
    """Whether one entry is a date, a time or a duration."""
    return isinstance(entry, _DATES)


def is_missing(entry: Foreign) -> bool:
    """Whether one entry is None, NaN, NaT, masked or null; or is a tuple with such a part."""
    if isinstance(entry, str | int):
        return False
    if isinstance(entry, tuple):
        return any(map(is_missing, entry))
    if entry is None or type(entry).__name__ in ("NAType", "NaTType"):
        return True
    if isinstance(entry, float | np.floating | np.datetime64 | np.timedelta64 | decimal.Decimal):
        return bool(entry != entry)
    if hasattr(type(entry), "as_py"):
        return is_missing(entry.as_py())
    return np.ndim(entry) == 0 and _has_mask(entry) and bool(entry.mask)


def _has_mask(value: object) -> bool:
    """Whether it is a masked array of NumPy's or astropy's. A frame's `mask` is a method."""
    return isinstance(value, np.ndarray) and hasattr(value, "mask") and value.dtype.names is None


def _holds_masks(items: list | tuple) -> bool:
    kinds = set(map(type, items))
    if any(issubclass(kind, np.ndarray) and kind is not np.ndarray for kind in kinds):
        return True
    if not any(issubclass(kind, list | tuple) for kind in kinds):
        return False
    return _holds_masks([part for item in items if isinstance(item, list | tuple) for part in item])


def plain_array(value: Foreign) -> tuple[np.ndarray, Bool[np.ndarray, "..."] | bool]:
    """The value as a NumPy array, and the entries that were masked or null before that.

    NumPy's own conversion would put a fill value in their place.
    """
    if isinstance(value, list | tuple) and _holds_masks(value):
        parts = [plain_array(item) for item in value]
        array = np.asarray([part for part, _ in parts])
        return array, np.array([np.broadcast_to(mask, part.shape) for part, mask in parts])
    if _has_mask(value):
        unmasked = getattr(value, "unmasked", value)
        return np.asarray(unmasked), np.asarray(value.mask)
    if hasattr(getattr(value, "type", None), "value_type") and hasattr(value.type, "index_type"):
        value = value.cast(value.type.value_type)  # an Arrow dictionary, whose nulls NumPy loses
    return np.asarray(value), False
