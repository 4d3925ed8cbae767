"""The data in any of its forms, with the weights, counts and groups that go with its rows."""

import contextlib
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxband._inputs import arrays, tables, units, untabled
from jaxband._inputs.header import Header
from jaxband._inputs.tables import Column, Foreign
from jaxband._sample.dependence import MOST_REPLICATES
from jaxband._types import DataOptions, Numbers
from jaxband._xla.control import fetch
from jaxband._xla.limits import require_memory
from jaxband._xla.placement import Place, namespace, place_of

# No sample could serve more, and memory grows as their square.
_MOST_COLUMNS = 64

# More different values than this in `by` must be labels that several rows share.
_MOST_DOSES = 50

# The arguments that have an entry for each row, and what such an entry is called.
_ITEMS = {"weights": "weight", "counts": "count", "groups": "label"}


class Rows(NamedTuple):
    """Numbers of the right shapes, whose values are not checked yet."""

    table: Float[Numbers, "n d"]
    weights: Float[Numbers, " n"] | None
    #: Equal numbers for the rows of one group. A missing label that the host cannot see is −1.
    labels: Int[Numbers, " n"] | None
    header: Header
    #: How many observations each row stands for; None if one.
    counts: Float[Numbers, " n"] | None = None
    #: The factor by which each replicate changes each row's weight.
    replicates: Float[Numbers, "n r"] | None = None

    def of(self, some: np.ndarray) -> "Rows":
        """Some of them, on the host."""
        by_row = jax.tree.map(lambda part: fetch(part)[some], self._replace(header=None))  # type: ignore[arg-type]
        return by_row._replace(header=self.header)


def _check_layout(shape: tuple[int, ...], one_column: bool) -> None:
    if not one_column and (len(shape) == 1 or (len(shape) == 2 and shape[1] == 1)):
        raise ValueError(
            f"data has shape {shape}, one column, but gradient lines need at least two "
            "columns. Pass an (n, d) table, and check the order of the arguments."
        )
    if len(shape) != 2 or shape[1] == 0:
        remedy = f" {untabled.flattening_call(shape, 'data')}" if len(shape) == 3 else ""
        raise ValueError(f"data must be an (n, d) table of rows, but has shape {shape}.{remedy}")
    rows, columns = shape
    if 2 <= rows < columns:
        raise ValueError(
            f"data has shape {shape}: too few rows for its columns. Rows must be observations, "
            "(n, d); if it is laid out as (d, n), transpose it with data.T."
        )
    if columns > _MOST_COLUMNS:
        raise ValueError(
            f"data has {columns} columns, and the limit is {_MOST_COLUMNS}. A density's "
            "gradient can be estimated in about eight at most: select the columns that matter, or "
            "take the leading principal components."
        )
    if rows < columns + 2:
        raise ValueError(
            f"data has too few rows: {rows}, where {columns} columns need at least "
            f"{columns + 2}. Pass more observations."
        )


def _for_each_row(value: Foreign, name: str, data: Foreign) -> Foreign:
    """The column of that name, or else the value itself; in the order of the data's rows."""
    untabled.require_table(value, name)
    if isinstance(value, str):
        columns = tables.all_columns(data)
        found = [values for label, values in columns if label == value]
        found = found or [values for label, values in tables.index_columns(data) if label == value]
        if len(found) != 1:
            names = arrays.listing(label for label, _ in columns) or "not named"
            raise ValueError(
                f"{name}={arrays.brief(value)} must name one column, but the data's are {names}."
            )
        value = found[0]
    return units.magnitude(tables.aligned(value, name, tables.row_labels(data)))


def _present_labels(groups: Foreign, name: str) -> np.ndarray:
    """The labels in an array, if none is missing."""
    masked: np.ndarray | bool = False
    if isinstance(groups, list | tuple):
        # As objects: NumPy would turn a list of tuples into a matrix, and 1 and "1" into equals.
        labels = np.fromiter(groups, object, len(groups))
    else:
        labels, masked = tables.plain_array(
            fetch(groups) if isinstance(groups, jnp.ndarray) else groups
        )
    if labels.dtype.kind in "OT":
        labels = labels.astype(object)
        missing = np.reshape([tables.is_missing(label) for label in labels.flat], labels.shape)
    else:
        missing = labels != labels
    if np.any(missing | masked):
        rows = arrays.listing(np.flatnonzero(missing | masked))
        raise ValueError(f"{name} is missing in rows {rows}. Give every row a label.")
    return labels


def _as_labels(groups: Foreign, name: str) -> Int[Numbers, " n"]:
    if place_of(groups) >= Place.SHARDED:
        groups = jnp.asarray(groups)
        numbers = jnp.searchsorted(jnp.sort(jnp.ravel(groups)), groups)
        return jnp.where(jnp.isnan(groups), -1, numbers).astype(jnp.int32)
    labels = _present_labels(groups, name)
    if labels.dtype.kind != "O":
        _, firsts, codes = np.unique(labels, return_index=True, return_inverse=True)
        return firsts[codes].reshape(labels.shape).astype(np.int32)
    seen: dict[Hashable, int] = {}
    try:
        firsts_seen = [seen.setdefault(label, k) for k, label in enumerate(labels.flat)]
    except TypeError:
        raise ValueError(f"{name} must hold labels such as numbers, text or tuples.") from None
    return np.array(firsts_seen, np.int32).reshape(labels.shape)


class Conditions(NamedTuple):
    """The distinct labels in `by`, and each row's place among them."""

    names: tuple[Hashable, ...]
    numbers: Int[np.ndarray, " n"]

    def with_first(self, reference: Hashable) -> "Conditions":
        """With that one moved to the front."""
        if reference not in self.names:
            raise ValueError(
                f"reference={arrays.brief(reference)} is not among the conditions, which are "
                f"{arrays.listing(self.names)}."
            )
        order = np.argsort([name != reference for name in self.names], kind="stable")
        return Conditions(tuple(self.names[k] for k in order), np.argsort(order)[self.numbers])


def _require_discrete(labels: np.ndarray, sizes: Int[np.ndarray, " conditions"]) -> None:
    has_fractions = labels.dtype.kind == "f" and (labels % 1 != 0).any()
    if len(labels) > _MOST_DOSES and (has_fractions or np.median(sizes) < 2):
        raise ValueError(
            f"by has {len(labels):,} different values, like a measurement and not like conditions. "
            "Cut it into a few classes, as with by=np.digitize(by, edges)."
        )


def as_conditions(
    by: Foreign, data: Foreign, count: int, name: str = "by", index: Foreign = None
) -> Conditions:
    """In the order of their categories if they have those, or else sorted if they can be.

    Without the data, a series is aligned with the `index` that they had.
    """
    by = tables.aligned(_for_each_row(by, name, data), name, index)
    labels = _present_labels(by, name)
    if labels.shape != (count,):
        raise ValueError(
            f"{name} has shape {labels.shape}, but data has {count} rows. Give one label for "
            "each row."
        )
    firsts, numbers = np.unique(_as_labels(labels, name), return_inverse=True)
    if name == "by":
        _require_discrete(labels[firsts], np.bincount(numbers))
    names = [
        labels[first] if labels.dtype.kind in "OmM" else labels[first].item() for first in firsts
    ]
    categories = tables.category_order(by)
    order = list(range(len(names)))
    with contextlib.suppress(TypeError):
        order = sorted(order, key=lambda k: categories.index(names[k]) if categories else names[k])
    return Conditions(tuple(names[k] for k in order), np.argsort(order)[numbers])


def _as_replicates(given: Foreign, weights: Numbers | None, count: int) -> Float[Numbers, "n r"]:
    replicates = arrays.to_numbers(given, "replicate_weights")
    if replicates.ndim != 2 or replicates.shape[1] != count or len(replicates) < 2:
        raise ValueError(
            f"replicate_weights has shape {replicates.shape}, but data has {count} rows. Give "
            f"(r, {count}), with one row for each of several resamples."
        )
    if len(replicates) > MOST_REPLICATES:
        raise ValueError(f"replicate_weights has over {MOST_REPLICATES} resamples. Give fewer.")
    if isinstance(replicates, np.ndarray):
        arrays.require_non_negative(replicates.ravel(), "replicate_weights")
        if not replicates.any(axis=1).all():
            raise ValueError("replicate_weights has a resample with no weight. Leave it out.")
    xp = namespace(replicates, weights)
    own = xp.ones(count) if weights is None else xp.asarray(weights)
    shares = xp.where(own > 0, own / own.sum(), np.inf)[:, None]
    return (replicates / replicates.sum(axis=1, keepdims=True)).T / shares


def described(
    table: Float[Numbers, "n d"],
    header: Header,
    data: Foreign,
    given: DataOptions,
    stays: Place = Place.SHARDED,
) -> Rows:
    """The table of `data`, with what was given for each row; see `to_numbers` for `stays`."""
    if given.get("weights") is None and given.get("counts") is None:
        untabled.require_unweighted(data, "data", "'weights'")
    found = {}
    for name, item in _ITEMS.items():
        if (value := given.get(name)) is None:
            continue
        value = _for_each_row(value, name, data)
        if name == "groups":
            found[name] = _as_labels(value, name)
        else:
            # The host reads counts if it can, since they decide the number of rows.
            place = Place.TRACED if name == "counts" else stays
            found[name] = arrays.to_numbers(value, name, place)
        if np.shape(found[name]) != (len(table),):
            raise ValueError(
                f"{name} has shape {np.shape(found[name])}, but data has {len(table)} rows. "
                f"Give one {item} for each row."
            )
    rows = Rows(table, found.get("weights"), found.get("groups"), header, found.get("counts"))
    if (replicates := given.get("replicate_weights")) is None:
        return rows
    return rows._replace(replicates=_as_replicates(replicates, rows.weights, len(table)))


def _header(names: tuple[str, ...] | None, each_unit: list[units.Unit]) -> Header:
    return Header(names, tuple(each_unit) if any(unit is not None for unit in each_unit) else None)


def _read_array(data: Foreign, one_column: bool) -> tuple[Float[Numbers, "n d"], Header]:
    table = arrays.to_numbers(units.magnitude(data), "data", Place.RESIDENT)
    names = None
    if one_column and table.ndim == 1:
        table = table[:, None]
        label = getattr(data, "name", None)
        names = (label,) if label and isinstance(label, str) else None
    return table, _header(names, [units.unit_of(data)] * (table.shape[-1] if table.ndim else 0))


def _read_columns(data: Foreign, left_out: set[Hashable]) -> tuple[Float[Numbers, "n d"], Header]:
    columns = [column for column in tables.all_columns(data) if column.label not in left_out]
    index = tables.row_labels(data)
    plain = [
        Column(label, units.magnitude(tables.aligned(values, f"data[{label!r}]", index)))
        for label, values in columns
    ]
    names = tuple(str(label) for label, _ in columns)
    header = _header(names, [units.unit_of(values) for _, values in columns])
    return arrays.from_columns(plain, "data", Place.RESIDENT), header


def as_rows(data: Foreign, given: DataOptions, one_column: bool = False, by: object = None) -> Rows:
    """Read the data, less an index and any columns that other arguments name.

    With `one_column` they may have just one, or be a vector.
    """
    untabled.require_table(data, "data")
    labels = tables.column_labels(data)
    by_row = {key: given.get(key) for key in _ITEMS} | {"by": by}
    named = {key: name for key, name in by_row.items() if isinstance(name, str)}
    left_out = {*named.values(), *tables.index_labels(data)}
    shape: tuple[int, ...] = getattr(data, "shape", ())
    if len(shape) == 2 and place_of(data) < Place.SHARDED:
        _check_layout((shape[0], shape[1] - len(left_out & {*(labels or ())})), one_column)
        require_memory(32 * shape[0] * (shape[1] + 2), "data", "Use fewer rows.")
    for key, name in named.items():
        _for_each_row(name, key, data)  # a wrong name comes before other errors
    if labels is None:
        table, header = _read_array(data, one_column)
    else:
        table, header = _read_columns(data, left_out)
    _check_layout(table.shape, one_column)
    # Weights on an accelerator are checked there only if the table is.
    stays = Place.SHARDED if isinstance(table, np.ndarray) else Place.RESIDENT
    return described(table, header, data, given, stays)
