"""The data and all that is said about them, checked and made into a `Dataset`."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxband._estimators.bandwidth import normal_length
from jaxband._estimators.kernels import GAUSSIAN
from jaxband._estimators.rounding import unround
from jaxband._inputs import arrays, centring, notices
from jaxband._inputs.centring import Centred, DeviceRows
from jaxband._inputs.counts import in_pieces, weights_are_counts
from jaxband._inputs.declared import Declared, as_declared
from jaxband._inputs.header import Header
from jaxband._inputs.rows import Rows, as_rows
from jaxband._inputs.uneven import spread_uneven
from jaxband._sample.dataset import Dataset
from jaxband._sample.layout import size_class
from jaxband._sample.memory import in_windows
from jaxband._sample.sample import Sample
from jaxband._sample.symptoms import Symptoms
from jaxband._status import BandWarning, Status, flag
from jaxband._types import Data, DataOptions, Numbers
from jaxband._xla.control import compiled, fetch, is_nested
from jaxband._xla.placement import Place, namespace, on_host, place_of

# In plug-in bandwidths: a detected step above this is undone.
_STEP_MATTERS = 1.0
# In normal-scale bandwidths: a detected step below this is not examined.
_NEGLIGIBLE_STEP = 0.1


class Placement(NamedTuple):
    """Where a call's rows are. It is decided once, at the entry, and passed down."""

    #: Where the rows are checked and centred.
    place: Place
    #: Whether the call is part of a caller's `jit`, `vmap` or `grad`.
    nested: bool

    @property
    def padded(self) -> bool:
        """Whether the rows are padded, so that many sizes share one program."""
        return not self.nested and self.place < Place.SHARDED


class Checked(NamedTuple):
    """The data as programs take them, and what stays outside those."""

    dataset: Dataset
    #: Those that nothing has allowed for.
    symptoms: Symptoms
    #: As the caller gave them.
    rows: Rows
    #: The steps above which a rule would have undone rounding, had the data not been traced.
    step_limits: Float[Numbers, " d"] | float
    placement: Placement
    #: Whether the host has the symptoms and can read the origin, so that it can warn about them.
    known: bool
    #: For each of the symptoms' piles, whether it lies on a wall that was declared.
    censored: Bool[Numbers, "2 d"]
    #: The step to which each column is rounded, or zero.
    steps: Float[Numbers, " d"]

    def for_adaptive(self) -> "Checked":
        """Without the piles on walls. That estimate takes their rows for censored."""
        piles = namespace(self.symptoms, self.censored).where(
            self.censored, np.nan, self.symptoms.piles
        )
        return self._replace(symptoms=self.symptoms._replace(piles=piles))

    @property
    def header(self) -> Header:
        """The columns' names and units."""
        return self.rows.header


def is_on_host(rows: Rows) -> bool:
    """Whether the host may read the rows at no cost."""
    return place_of(rows.table, rows.weights, rows.counts, rows.replicates) == Place.HOST


def _placement(rows: Rows, declared: Declared, others: object) -> Placement:
    nested = is_nested(rows.table, rows.weights, rows.labels, rows.replicates, declared, others)
    place = place_of(rows.table, rows.weights, declared.ends)
    return Placement(place, nested)


def _host_weights(weights: Float[np.ndarray, " n"], dimension: int) -> Float[np.ndarray, " n"]:
    arrays.require_non_negative(weights, "weights")
    if np.count_nonzero(weights) < dimension + 2:
        raise ValueError(
            f"weights are zero in all but {np.count_nonzero(weights)} rows, which is too few. "
            f"At least {dimension + 2} rows need a positive weight."
        )
    weights = weights.astype(np.float64) / float(weights.max())
    return weights / weights.sum()


def _may_be_masked(weights: Float[Numbers, " n"] | None) -> bool:
    """Whether any weight is zero, or could be for all that the host knows."""
    return weights is not None and not (isinstance(weights, np.ndarray) and weights.all())


def _lengthened(values: Numbers | None, length: int) -> Numbers | None:
    """With rows of zeros after them."""
    if values is None:
        return None
    return namespace(values).pad(values, [(0, length - len(values))] + [(0, 0)] * (values.ndim - 1))


@compiled
def _padded(
    table: Float[Numbers, "n d"],
    weights: Float[Numbers, " n"] | None,
    dtype: np.dtype,
    capacity: int,
) -> tuple[Float[Array, "capacity d"], Float[Array, " capacity"]]:
    weights = jnp.ones(len(table), dtype) if weights is None else weights.astype(dtype)
    extra = (0, capacity - len(table))
    return jnp.pad(table.astype(dtype), (extra, (0, 0))), jnp.pad(weights, extra)


def _centre_resident(rows: Rows, declared: Declared, dtype: np.dtype) -> Centred:
    """Rows on an accelerator. Only the padding is compiled for each number of them.

    Rows that turn out bad are fetched after all, so that the error can say where.
    """
    least, capacity = size_class(len(rows.table), rows.table)
    if _may_be_masked(rows.weights):
        least = 0
    table, weights = _padded(rows.table, rows.weights, dtype, capacity)
    others = (_lengthened(part, capacity) for part in (rows.labels, rows.counts, rows.replicates))
    padded = DeviceRows(table, None, weights, *others)
    centred = centring.on_device(padded, declared, True, (least, capacity))
    if fetch(centred.dataset.status):
        fetched = rows._replace(table=fetch(rows.table), weights=jax.device_get(rows.weights))
        return _centre(fetched, declared, Placement(Place.HOST, nested=False))
    return Centred(centred.dataset, *jax.device_get(centred[1:]))


def _centre_in_place(
    rows: Rows, declared: Declared, placement: Placement, dtype: np.dtype
) -> Centred:
    """Rows as they are, by a program. Which of them count may be unknown, and so the origin."""
    with np.errstate(over="ignore", invalid="ignore"):
        table = rows.table.astype(dtype)
        remainder = (rows.table - table).astype(dtype) if isinstance(table, np.ndarray) else None
    weights = None if rows.weights is None else rows.weights.astype(dtype)
    masked = _may_be_masked(weights)
    if weights is not None and placement.place == Place.SHARDED and not placement.nested:
        masked = not fetch(weights.all())  # moving rows last would take them off their devices
    centred = centring.on_device(
        DeviceRows(table, remainder, weights, rows.labels, rows.counts, rows.replicates),
        declared,
        masked,
    )
    notices.report("sample", centred.dataset.status)
    return centred._replace(symptoms=on_host(centred.symptoms))


def _centre(rows: Rows, declared: Declared, placement: Placement) -> Centred:
    dtype = arrays.working_dtype(rows.table)
    if isinstance(rows.weights, np.ndarray):
        weights = _host_weights(rows.weights, rows.table.shape[1])
        rows = rows._replace(weights=weights.astype(dtype))
    if rows.counts is not None:
        rows = rows._replace(counts=rows.counts.astype(dtype))
    if rows.replicates is not None:
        rows = rows._replace(replicates=rows.replicates.astype(dtype))
    if placement.place == Place.HOST:
        return centring.on_host(rows, declared, dtype, placement.padded)
    if placement.padded:
        return _centre_resident(rows, declared, dtype)
    return _centre_in_place(rows, declared, placement, dtype)


@compiled
def _with_labels_checked(
    status: Int[Array, ""], labels: Int[Array, " n"], count: Int[Array, ""]
) -> Int[Array, ""]:
    missing = (labels < 0) & (jnp.arange(len(labels)) < count)
    return jnp.where(status == 0, flag(missing.any(), Status.INVALID_DATA), status)


def _status(centred: Centred) -> Int[Array, ""]:
    """That of the rows, and of any labels that the host could not check."""
    dataset = centred.dataset
    if not isinstance(centred.labels, jax.Array):
        return dataset.status
    status = _with_labels_checked(dataset.status, centred.labels, dataset.sample.count)
    notices.report("sample", status)
    return status


_with_counts: Callable[..., Sample] = compiled(Sample.with_counts)
_with_dependence: Callable[..., Sample] = compiled(Sample.with_dependence)
_with_replicates: Callable[..., Sample] = compiled(Sample.with_replicates)


def _described(centred: Centred, declared: Declared) -> Sample:
    """The sample with its counts, and with its groups or as a series, as far as declared."""
    sample = centred.dataset.sample
    # In a series, the repeats of a row follow one another, and so are no independent observations.
    if centred.counts is not None and not declared.serial:
        sample = _with_counts(sample, _lengthened(centred.counts, sample.weights.size))
    if centred.labels is not None or declared.serial:
        labels = _lengthened(centred.labels, sample.weights.size)
        sample = _with_dependence(sample, labels, declared.serial)
    if centred.replicates is not None:
        sample = _with_replicates(sample, _lengthened(centred.replicates, sample.weights.size))
    return sample


def _unrounded(
    sample: Sample, symptoms: Symptoms, declared: Declared, lengths: Float[Numbers, " d"]
) -> tuple[Sample, Float[Numbers, " d"]]:
    """The sample with given steps undone, and detected ones that matter; and the steps left.

    `lengths` are rough bandwidths by column. They are infinite if the caller gave the bandwidth.
    """
    xp = namespace(symptoms, declared.steps)
    dtype = symptoms.step.dtype
    detected = xp.isnan(declared.steps)
    steps = xp.nan_to_num(declared.steps)
    left = xp.where(detected, symptoms.step, np.nan)
    coarse = symptoms.known and (symptoms.step > _NEGLIGIBLE_STEP * lengths).any()
    if coarse:
        steps = steps + xp.nan_to_num(left)
    if not (declared.rounded or (coarse and steps.any())):
        return sample, left
    least = xp.where(detected, _STEP_MATTERS, 0)
    spread, undone = unround(sample, steps.astype(dtype), least.astype(dtype))
    undone = on_host(undone)
    if not declared.rounded and isinstance(undone, np.ndarray) and not undone.any():
        return sample, left
    return spread, namespace(undone, left).where(undone, np.nan, left)


def _unexplained(symptoms: Symptoms, declared: Declared, rows: Rows) -> Symptoms:
    """Less the walls that were declared or are a period's seam, and any declared dependence."""
    xp = namespace(symptoms)
    if rows.labels is not None or rows.counts is not None or declared.dependence == "none":
        nothing = xp.zeros_like(symptoms.memory)
        symptoms = symptoms._replace(memory=nothing, copied=nothing)
    if rows.replicates is not None:
        symptoms = symptoms._replace(memory=xp.zeros_like(symptoms.memory))
    elif declared.dependence != "none" and symptoms.known and is_on_host(rows):
        symptoms = symptoms._replace(windowed=in_windows(rows.table, rows.weights))
    return symptoms._replace(walls=xp.where(declared.has_ends, np.nan, symptoms.walls))


def _on_walls(symptoms: Symptoms, declared: Declared, origin: Array) -> Bool[Numbers, "2 d"]:
    if not declared.walls:
        return np.zeros(symptoms.piles.shape, bool)
    origin = on_host(origin)
    xp = namespace(symptoms, declared, origin)
    low, high = symptoms.slabs().swapaxes(0, 1)
    walls = xp.where(
        declared.has_ends & (declared.periods() == 0)[None], declared.ends - origin[None], np.nan
    )
    return ((low[:, None] <= walls[None]) & (walls[None] <= high[:, None])).any(axis=1)


def as_checked(
    data: Data, given: DataOptions, bandwidth: object, *others: object, one_column: bool = False
) -> Checked:
    """Check and centre the data, and allow for their dependence and their rounding.

    In a plain call the rows are padded, so that many sizes share one program. If the `bandwidth`
    or any of the call's `others` is traced, the program is part of the caller's own, and gets the
    rows as they are.
    """
    return check_rows(as_rows(data, given, one_column), given, bandwidth, *others)


def _canonical_order(rows: Rows) -> Int[np.ndarray, " n"]:
    """A random order of the rows, which is the same however they came."""
    extras = [part for part in (rows.weights, rows.counts) if part is not None]
    ascending = np.lexsort([*extras, *rows.table.T])
    return np.random.default_rng(0).permutation(ascending)


def check_in_any_order(
    rows: Rows, given: DataOptions, bandwidth: object, reorder: bool
) -> tuple[Checked, Int[np.ndarray, " n"]]:
    """`check_rows`, and the order in which its sample has them.

    With `reorder`, nothing that follows depends on the order of independent rows on the host.
    """
    independent = rows.labels is None and given.get("dependence") != "serial"
    if not (reorder and independent and is_on_host(rows)):
        return check_rows(rows, given, bandwidth), np.arange(len(rows.table))
    # Errors must name the caller's rows, and a memory shows in the caller's order alone.
    checked = check_rows(rows, given | {"resolution": 0}, bandwidth)
    order = _canonical_order(rows.of(np.arange(len(rows.table))))
    with warnings.catch_warnings(action="ignore", category=BandWarning):  # They were given above.
        again = check_rows(rows.of(order), given, bandwidth)
    first = checked.symptoms
    symptoms = again.symptoms._replace(memory=first.memory, windowed=first.windowed)
    return again._replace(symptoms=symptoms, rows=checked.rows), order


def check_rows(rows: Rows, given: DataOptions, bandwidth: object, *others: object) -> Checked:
    """`as_checked` of rows that have been read."""
    dimension = rows.table.shape[1]
    declared = as_declared(given, dimension, rows.header)
    pieces = in_pieces(rows)
    by_rule = isinstance(bandwidth, str)
    if by_rule and is_on_host(rows):
        pieces = pieces._replace(table=spread_uneven(pieces, declared))
    placement = _placement(pieces, declared, (bandwidth, others))
    centred = _centre(pieces, declared, placement)
    symptoms = centred.symptoms
    if weights_are_counts(rows):
        notices.warn(
            "weights are whole numbers on the distinct rows of a grid, as in a histogram. If each "
            "is a number of observations, pass them as counts: a weighted row counts as one."
        )

    count = pieces.counts.sum() if isinstance(pieces.counts, np.ndarray) else len(pieces.table)
    lengths = symptoms.spread * (normal_length(GAUSSIAN, dimension, count) if by_rule else np.inf)
    sample, steps = _unrounded(_described(centred, declared), symptoms, declared, lengths)
    unexplained = _unexplained(symptoms._replace(step=steps), declared, rows)
    xp = namespace(symptoms, declared)
    return Checked(
        dataset=dataclasses.replace(centred.dataset, sample=sample, status=_status(centred)),
        symptoms=unexplained,
        rows=rows,
        step_limits=np.inf if symptoms.known else _STEP_MATTERS * lengths,
        placement=placement,
        known=unexplained.known and place_of(centred.dataset.origin) < Place.TRACED,
        censored=_on_walls(symptoms, declared, centred.dataset.origin),
        steps=xp.nan_to_num(xp.where(xp.isnan(declared.steps), symptoms.step, declared.steps)),
    )
