"""The data and all that is said about them, checked and made into a `Dataset`."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxband import _recipe as recipe
from jaxband._estimators.bandwidth import normal_length
from jaxband._estimators.kernels import GAUSSIAN
from jaxband._estimators.rounding import unround
from jaxband._inputs import arrays, centring, notices
from jaxband._inputs.declared import Declared, as_declared
from jaxband._inputs.header import Header
from jaxband._inputs.rows import Rows, as_rows
from jaxband._sample.dataset import Dataset
from jaxband._sample.layout import size_class
from jaxband._sample.sample import Sample
from jaxband._sample.symptoms import Symptoms
from jaxband._types import DataOptions
from jaxband._xla import control
from jaxband._xla.control import compiled, fetch, is_nested, is_opaque, is_traced


class Checked(NamedTuple):
    """The data as programs take them, and what stays outside those."""

    dataset: Dataset
    #: Those that nothing has allowed for.
    symptoms: Symptoms
    rows: Rows
    #: The steps above which a rule would have undone rounding, had the data not been traced.
    step_limits: PyTree

    @property
    def header(self) -> Header:
        """The columns' names and units."""
        return self.rows.header


def _host_weights(weights: np.ndarray, dimension: int) -> np.ndarray:
    arrays.require_finite(weights, "weights")
    if (weights < 0).any():
        rows = arrays.listing(np.flatnonzero(weights < 0))
        raise ValueError(f"weights are negative in rows {rows}. Give non-negative weights.")
    if np.count_nonzero(weights) < dimension + 2:
        raise ValueError(
            f"weights are zero in all but {np.count_nonzero(weights)} rows, which is too few. "
            f"At least {dimension + 2} rows need a positive weight."
        )
    weights = weights.astype(np.float64) / float(weights.max())
    return weights / weights.sum()


@compiled
def _padded(
    table: PyTree, weights: PyTree, dtype: np.dtype, capacity: int
) -> tuple[PyTree, PyTree]:
    weights = jnp.ones(len(table), dtype) if weights is None else weights.astype(dtype)
    extra = (0, capacity - len(table))
    return jnp.pad(table.astype(dtype), (extra, (0, 0))), jnp.pad(weights, extra)


def _centre_resident(rows: Rows, declared: Declared, dtype: np.dtype) -> centring.Centred:
    """Rows on an accelerator. Only the padding is compiled for each number of them.

    Rows that turn out bad are fetched after all, so that the error can say where.
    """
    (table, weights, labels, _), (least, capacity) = rows, size_class(len(rows.table))
    full, shares = _padded(table, weights, dtype, capacity)
    labels = None if labels is None else np.pad(labels, (0, capacity - len(labels)))
    least *= weights is None or (isinstance(weights, np.ndarray) and bool(weights.all()))
    centred = centring.on_device([full], shares, labels, declared, True, (least, capacity))
    if fetch(centred[0].status):
        table, weights = jax.device_get((table, weights))
        return _centre(rows._replace(table=table, weights=weights), declared, True)
    return centred[0], jax.device_get(centred[1]), jax.device_get(centred[2])


def _centre(rows: Rows, declared: Declared, padded: bool) -> centring.Centred:
    (table, weights, labels, _), dtype = rows, arrays.working_dtype(rows.table)
    resident = control.is_resident(table)
    if weights is not None and not (arrays.stays if resident else is_opaque)(weights):
        weights = _host_weights(fetch(weights), table.shape[1]).astype(dtype)
    known = not any(map(is_opaque, (table, weights, declared.ends)))
    padded &= not is_traced(labels, declared)
    if known and resident and padded and not is_opaque(labels):
        return _centre_resident(rows._replace(weights=weights), declared, dtype)
    if known and not resident:
        return centring.on_host(rows._replace(weights=weights), declared, dtype, padded)
    # Which rows count may be unknown here, and so the origin. Known rows go to the device as a
    # rounded part and a remainder, which keeps what a large offset would cost them.
    gaps = weights is not None and (is_traced(weights) or resident or not fetch(weights.all()))
    with np.errstate(over="ignore", invalid="ignore"):
        parts = [table.astype(dtype)]
        parts += [] if arrays.stays(table) else [(table - parts[0]).astype(dtype)]
    weights = jnp.ones_like(parts[0][:, 0]) if weights is None else weights.astype(dtype)
    dataset, symptoms, labels = centring.on_device(parts, weights, labels, declared, bool(gaps))
    notices.report("sample", dataset.status)
    return dataset, symptoms if is_traced(symptoms) else jax.device_get(symptoms), labels


_with_dependence: Callable[..., Sample] = compiled(Sample.with_dependence)


def _unrounded(
    sample: Sample, symptoms: Symptoms, declared: Declared, lengths: PyTree
) -> tuple[Sample, PyTree]:
    """The sample with given steps undone, and detected ones that matter; and the steps left.

    `lengths` are rough bandwidths by column. They are infinite if the caller gave the bandwidth.
    """
    xp: PyTree = jnp if is_traced(symptoms, declared) else np
    dtype, detected = symptoms.step.dtype, xp.isnan(declared.steps)
    steps, left = xp.nan_to_num(declared.steps), xp.where(detected, symptoms.step, np.nan)
    large = False
    if not is_traced(symptoms):
        large = bool((symptoms.step > recipe.ROUNDING.negligible_step * lengths).any())
        steps += xp.nan_to_num(left) * large
    if not declared.rounded and (not large or (xp is np and not steps.any())):
        return sample, left
    least = xp.where(detected, recipe.ROUNDING.step_matters, 0)
    sample, undone = unround(sample, steps.astype(dtype), least.astype(dtype))
    if is_traced(undone):
        return sample, jnp.where(undone, np.nan, left)
    return sample, np.where(fetch(undone), np.nan, left)


def _unexplained(symptoms: Symptoms, declared: Declared, dependent: bool) -> Symptoms:
    """Less the walls that were declared or are a period's seam, and a memory that was declared."""
    xp: PyTree = jnp if is_traced(symptoms) else np
    memory = xp.where(dependent or declared.dependence == "none", 0, symptoms.memory)
    return symptoms._replace(
        walls=xp.where(declared.has_ends, np.nan, symptoms.walls), memory=memory
    )


def as_checked(
    data: PyTree, given: DataOptions, bandwidth: object, *others: object, one_column: bool = False
) -> Checked:
    """Check and centre the data, and allow for their dependence and their rounding.

    In a plain call the rows are padded, so that many sizes share one program. If the `bandwidth`
    or any of the call's `others` is traced, the program is part of the caller's own, and gets the
    rows as they are.
    """
    rows = as_rows(data, given, one_column)
    declared = as_declared(given, rows.table.shape[1], rows.header)
    dataset, symptoms, labels = _centre(rows, declared, not is_nested(bandwidth, others))
    sample, serial = dataset.sample, declared.dependence == "serial"
    if labels is not None:
        labels = (jnp if is_opaque(labels) else np).pad(
            labels, (0, sample.weights.size - len(labels))
        )
    if serial or labels is not None:
        sample = _with_dependence(sample, labels, serial)
    length = normal_length(GAUSSIAN, rows.table.shape[1], len(rows.table))
    lengths = symptoms.spread * (length if isinstance(bandwidth, str) else np.inf)
    limits = recipe.ROUNDING.step_matters * lengths if is_traced(symptoms) else np.inf
    sample, steps = _unrounded(sample, symptoms, declared, lengths)
    symptoms = _unexplained(symptoms._replace(step=steps), declared, sample.sources is not None)
    return Checked(dataclasses.replace(dataset, sample=sample), symptoms, rows, limits)
