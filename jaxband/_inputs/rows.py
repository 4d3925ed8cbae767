"""The data in any of its forms, with the weights and the groups that go with its rows."""

from collections.abc import Hashable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxband import _recipe as recipe
from jaxband._inputs import arrays, units
from jaxband._inputs.header import Header
from jaxband._inputs.limits import require_memory
from jaxband._types import DataOptions, Numbers
from jaxband._xla.control import fetch, is_opaque


class Rows(NamedTuple):
    """Numbers of the right shapes, whose values are not checked yet."""

    table: Float[Numbers, "n d"]
    weights: Float[Numbers, " n"] | None
    #: Equal numbers for the rows of one group.
    labels: Int[Numbers, " n"] | None
    header: Header


def _check_layout(shape: tuple[int, ...], one_column: bool) -> None:
    if not one_column and (len(shape) == 1 or (len(shape) == 2 and shape[1] == 1)):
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
    if columns > recipe.LIMITS.columns:
        raise ValueError(
            f"data has {columns} columns, and the limit is {recipe.LIMITS.columns}. A density's "
            "gradient can be estimated in about five at most: select the columns that matter, or "
            "take the leading principal components."
        )
    if rows < columns + 2:
        raise ValueError(
            f"data has too few rows: {rows}, where {columns} columns need at least "
            f"{columns + 2}. Pass more observations."
        )


def _aligned(value: PyTree, name: str, index: PyTree) -> PyTree:
    """A pandas series in the order of the data's index. Anything else goes by position."""
    if index is None or not arrays.is_pandas(value) or value.index.equals(index):
        return value
    if value.index.is_unique and index.is_unique and len(value) == len(index):
        positions = value.index.get_indexer(index)
        if (positions >= 0).all():
            return value.iloc[positions]
    raise ValueError(
        f"{name} has other row labels than the data, or repeated ones in another order. Give it "
        "the data's index, or pass its .to_numpy() to match rows by position."
    )


def _index(data: PyTree, columns: list[tuple[Hashable, PyTree]]) -> PyTree:
    """The row labels of a pandas frame, or of the first series in a mapping."""
    labelled = (part for part in (data, *(v for _, v in columns)) if arrays.is_pandas(part))
    return getattr(next(labelled, None), "index", None)


def _for_each_row(value: PyTree, name: str, data: PyTree) -> PyTree:
    """The column of that name, or else the value itself; in the order of the data's rows."""
    columns = arrays.columns_of(data)
    if isinstance(value, str):
        found = [values for label, values in columns if label == value]
        if len(found) != 1:
            names = arrays.listing(label for label, _ in columns) or "not named"
            raise ValueError(
                f"{name}={arrays.brief(value)} must name one column, but the data's are {names}."
            )
        value = found[0]
    return units.magnitude(_aligned(value, name, _index(data, columns)))


def _as_labels(groups: PyTree) -> Int[Numbers, " n"]:
    if is_opaque(groups):
        groups = jnp.asarray(groups)
        return jnp.searchsorted(jnp.sort(jnp.ravel(groups)), groups).astype(jnp.int32)
    # As objects, since NumPy would turn a list of tuples into a matrix, and 1 and "1" into equals.
    plain = isinstance(groups, list | tuple)
    labels = np.fromiter(groups, object, len(groups)) if plain else fetch(groups)
    if labels.dtype.kind == "O":
        missing = np.reshape([arrays.is_missing(label) for label in labels.flat], labels.shape)
    else:
        missing = labels != labels
    missing = missing | (np.ma.getmask(groups) if np.ma.is_masked(groups) else False)
    if missing.any():
        rows = arrays.listing(np.flatnonzero(missing))
        raise ValueError(f"groups is missing in rows {rows}. Give every row a label.")
    if labels.dtype.kind != "O":
        _, firsts, codes = np.unique(labels, return_index=True, return_inverse=True)
        return firsts[codes].reshape(labels.shape).astype(np.int32)
    seen: dict[Hashable, int] = {}
    try:
        numbers = [seen.setdefault(label, k) for k, label in enumerate(labels.flat)]
    except TypeError:
        raise ValueError("groups must hold labels such as numbers, text or tuples.") from None
    return np.array(numbers, np.int32).reshape(labels.shape)


def weights_and_labels(
    data: PyTree, given: DataOptions, count: int, rows: bool = False
) -> tuple[PyTree, PyTree]:
    """The weights and the groups' numbers, `(n,)` each, or None; see `to_numbers` for `rows`."""
    weights, labels = given.get("weights"), given.get("groups")
    if weights is not None:
        weights = arrays.to_numbers(_for_each_row(weights, "weights", data), "weights", rows)
    if labels is not None:
        labels = _as_labels(_for_each_row(labels, "groups", data))
    for name, item, values in (("weights", "weight", weights), ("groups", "label", labels)):
        if values is not None and np.shape(values) != (count,):
            raise ValueError(
                f"{name} has shape {np.shape(values)}, but data has {count} rows. "
                f"Give one {item} for each row."
            )
    return weights, labels


def as_rows(data: PyTree, given: DataOptions, one_column: bool = False) -> Rows:
    """Read the data, less any columns that `weights` and `groups` name.

    With `one_column` they may have just one, or be a vector.
    """
    named = [value for value in map(given.get, ("weights", "groups")) if isinstance(value, str)]
    shape: tuple[int, ...] = getattr(data, "shape", ())
    if len(shape) == 2 and not is_opaque(data):
        others = len(set(named) & {*(arrays.column_labels(data) or ())})
        _check_layout((shape[0], shape[1] - others), one_column)
        require_memory(32 * shape[0] * (shape[1] + 2), "data", "Use fewer rows.")
    for name in ("weights", "groups"):
        if isinstance(given.get(name), str):
            _for_each_row(given.get(name), name, data)  # a wrong name comes before other errors
    names: tuple[str, ...] | None
    if arrays.column_labels(data) is None:
        table, names = arrays.to_numbers(units.magnitude(data), "data", rows=True), None
        if one_column and table.ndim == 1:
            label = getattr(data, "name", None)
            table, names = table[:, None], (label,) if label and isinstance(label, str) else None
        each = [units.unit_of(data)] * (table.shape[-1] if table.ndim else 0)
    else:
        columns = [column for column in arrays.columns_of(data) if column[0] not in named]
        index, each = _index(data, columns), [units.unit_of(values) for _, values in columns]
        columns = [(k, units.magnitude(_aligned(v, f"data[{k!r}]", index))) for k, v in columns]
        table, names = arrays.from_columns(columns, "data", True), tuple(str(k) for k, _ in columns)
    _check_layout(table.shape, one_column)
    header = Header(names, tuple(each) if any(unit is not None for unit in each) else None)
    return Rows(table, *weights_and_labels(data, given, len(table), rows=True), header)
