"""Lines on an estimate of one bandwidth, or on a table of it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxband._clusters.relief import SAME_MODE, Places, Relief
from jaxband._clusters.sounding import OfOneBandwidth
from jaxband._estimators import lattice_uses
from jaxband._estimators.estimator import Estimator
from jaxband._estimators.surface import EMPTY, Logarithm
from jaxband._estimators.tables import Table, lattice_for, tabulated
from jaxband._flow.accuracy import Accuracy
from jaxband._flow.field import Field
from jaxband._flow.solver import integrate
from jaxband._xla import linalg
from jaxband._xla.batching import chunk_size
from jaxband._xla.control import compiled

# Below this share of one row's peak, a table's value is mostly rounding.
_TABLE_FLOOR = 0.1

# The share of the rows, at each end of each column, that a table need not hold.
_OUTERMOST = 0.01


class Ends(NamedTuple):
    """Where each line ended, whether that is a critical point, and the Hessian of log f̂ in z."""

    points: Places
    arrived: Bool[np.ndarray, " m"]
    hessians: Float[np.ndarray, "m d d"]

    @property
    def at_mode(self) -> Bool[np.ndarray, " m"]:
        """Whether each line arrived where the density is concave."""
        return self.arrived & (np.linalg.eigvalsh(np.nan_to_num(self.hessians))[:, -1] < 0)


@compiled
def _box(estimator: Estimator, center: Array) -> tuple[Array, Array] | None:
    """The map to the axes of a table around `center`, and how far it would reach along them."""
    lattice = lattice_for(estimator, center, lattice_uses.CLUSTERS)
    return None if lattice is None else (lattice.whiten, lattice.room())


def _fullest(offsets: np.ndarray, room: float) -> float:
    """Zero if nearly all offsets are within ±`room`; else the middle of the fullest such window."""
    if np.mean(np.abs(offsets) <= room) >= 1 - 2 * _OUTERMOST:
        return 0.0
    ordered = np.sort(offsets)
    ends = np.searchsorted(ordered, ordered + 2 * room, side="right")
    first = np.argmax(ends - np.arange(len(ordered)))
    return (ordered[first] + ordered[ends[first] - 1]) / 2


@compiled
def _table(estimator: Estimator, center: Array) -> Table | None:
    return tabulated(estimator, center, lattice_uses.CLUSTERS)


def table_around(estimator: Estimator, points: Places) -> Table | None:
    """Of all but the outermost points, or as many as it holds; None unless one is on offer."""
    low, high = np.quantile(points, (_OUTERMOST, 1 - _OUTERMOST), axis=0)
    center = ((low + high) / 2).astype(points.dtype)
    box = jax.device_get(_box(estimator, center))
    if box is None:
        return None
    whiten, room = box
    if room > 0:
        moves = [_fullest(offsets, room) for offsets in whiten @ (points - center).T]
        center = (center + np.linalg.solve(whiten, moves)).astype(points.dtype)
    return _table(estimator, center)


@compiled
def _ascend(
    estimator: Estimator, table: Table | None, accuracy: Accuracy, points: Array
) -> tuple[Array, ...]:
    """The fields of `Ends`."""
    walls = estimator.walls
    sounder = OfOneBandwidth(estimator)
    ruler = sounder.ruler()
    field = Field.plain(ruler, walls, accuracy.arrival)
    surface = table or estimator
    reference = estimator.reference(jnp.zeros_like(points[0]))
    empty = EMPTY * reference.normalizer
    # An estimate that can be negative has no logarithm below about the peak of one row's kernel.
    positive = walls is not None or (estimator.is_kernel_sum and reference.kernel.order == 2)
    floor = empty if positive else sounder.one_row()
    least = empty if table is None else _TABLE_FLOOR * sounder.one_row()

    def one(start: Array) -> tuple[Array, ...]:
        usable = jnp.abs(surface.jet(start, 0).value) > least
        if walls is not None:
            usable &= field.clearances(start).min() > -SAME_MODE
            usable &= ~estimator.support(start)[1]
        solution = integrate(field, Logarithm(surface, floor), start, accuracy, None, ~usable)
        end = solution.end
        hessian = field.slid(end, solution.jet).hessian
        hessian = linalg.sandwich(linalg.inverse(ruler).T, (hessian + hessian.T) / 2)
        end = end if walls is None else walls.clip(end)
        if table is not None:
            usable &= table.lattice.covers(end)
        return end, solution.finished & solution.defined & usable, hessian

    return jax.vmap(one)(points)


def ascend(relief: Relief, table: Table | None, points: Places, accuracy: Accuracy) -> Ends:
    """Follow the points: on the table, and again exactly if that led to no mode."""
    estimator = relief.estimator
    program = functools.partial(_ascend, estimator, table, accuracy.as_arrays(relief.dtype))
    terms = estimator.sample.block_size * relief.dimension
    size = chunk_size(max(2**14, terms) if table is None else 2048)
    ends = Ends(*relief.paged(program, (points,), size))
    again = ~ends.at_mode
    if table is not None and again.any():
        for whole, part in zip(ends, ascend(relief, None, points[again], accuracy), strict=True):
            whole[again] = part
    return ends
