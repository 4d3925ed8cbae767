"""Where the gradient flow takes each of many points, and the list of modes that they reach."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxband import _recipe as recipe
from jaxband._estimators.estimator import Estimator
from jaxband._estimators.surface import EMPTY, Logarithm, logarithm
from jaxband._estimators.tables import Table, lattice_for, tabulated
from jaxband._flow.field import Field
from jaxband._flow.settings import Settings
from jaxband._flow.solver import integrate
from jaxband._recipe import Accuracy
from jaxband._sample.domain import Domain, whole_periods
from jaxband._types import Numbers
from jaxband._xla import linalg, plan
from jaxband._xla.batching import chunk_size, map_on_host
from jaxband._xla.control import compiled
from jaxband._xla.jet import Jet


class CriticalPoints(NamedTuple):
    """Where each line ended, whether that is a critical point, and the Hessian of log f̂ there.

    The Hessians are per squared kernel width.
    """

    points: np.ndarray
    arrived: np.ndarray
    hessians: np.ndarray

    @property
    def at_mode(self) -> np.ndarray:
        """Whether each line arrived where the density is concave."""
        return self.arrived & (np.linalg.eigvalsh(np.nan_to_num(self.hessians))[:, -1] < 0)


class Landscape(eqx.Module):
    """An estimate to climb, with a table of it if `lattice_for` grants one."""

    estimator: Estimator
    table: Table | None
    #: The matrix that measures a step in kernel widths.
    ruler: Float[Array, "d d"]

    @classmethod
    def of(cls, estimator: Estimator, points: np.ndarray) -> "Landscape":
        """With the table around all but the outermost of these points, or as many as it holds."""
        low, high = np.quantile(points, (0.01, 0.99), axis=0)
        center = ((low + high) / 2).astype(points.dtype)
        box = jax.device_get(_box(estimator, center))
        if box is not None and box[1] > 0:
            whiten, room = box
            moves = [_fullest(offsets, room) for offsets in whiten @ (points - center).T]
            center = (center + np.linalg.solve(whiten, moves)).astype(points.dtype)
        return _landscape(estimator, center)

    def wrap(self, points: np.ndarray) -> np.ndarray:
        """Points or offsets, moved by whole periods to near the origin."""
        domain = self.estimator.sample.domain
        if domain is None or not domain.periodic:
            return points
        host = jax.device_get(domain)
        return (
            points - whole_periods(points @ host.to_columns.T, host.periods()) @ host.from_columns.T
        )

    def shifts(self) -> np.ndarray:
        """The moves to a point's periodic images, the first of which is zero."""
        domain = self.estimator.sample.domain
        plain = domain is None or not domain.periodic
        return np.zeros((1, len(self.ruler))) if plain else np.asarray(_shifts(domain))

    def moved(self, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The points after steps in kernel widths, which end at any wall."""
        points, walls = points + steps @ np.linalg.inv(self.ruler).T, self.estimator.walls
        if walls is None:
            return points
        to_columns, from_columns = np.asarray(walls.to_columns), np.asarray(walls.from_columns)
        return np.clip(points @ to_columns.T, *np.asarray(walls.limits())) @ from_columns.T

    def widest(self) -> float:
        """The most kernel widths for which sums over a period's images hold."""
        domain = self.estimator.sample.domain
        if domain is None or not domain.periodic:
            return np.inf
        shares = np.asarray(domain.spans())[: len(domain.periodic)] @ np.linalg.inv(self.ruler)
        return 1 / (recipe.DOMAIN.fewest_widths * np.linalg.norm(shares, axis=1).max())

    def _paged(
        self,
        program: Callable[..., PyTree],
        points: np.ndarray,
        size: int,
        progress: str | None = None,
    ) -> PyTree:
        filled = points if len(points) else np.zeros((1, len(self.ruler)))
        results = map_on_host(program, filled.astype(self.ruler.dtype), size, progress, True)
        return jax.tree.map(lambda part: np.array(part)[: len(points)], results)

    def _exactly(self, program: Callable[..., PyTree], points: np.ndarray) -> PyTree:
        exact, size = Landscape(self.estimator, None, self.ruler), recipe.POINTS.per_group
        size *= 2 * plan.current(self).page_factor
        return self._paged(functools.partial(program, exact), points, size)

    def levels(self, points: np.ndarray) -> np.ndarray:
        """log f̂, in units of the peak that one row makes; at least `CLUSTERS.lowest_level`."""
        return self._exactly(_levels, points).astype(np.float64)

    def local_widths(self, points: np.ndarray) -> np.ndarray:
        """The kernel's width at each point over that of `ruler`. It is one for one bandwidth."""
        return self._exactly(_local_widths, points).astype(np.float64)

    def slopes_and_bends(
        self, points: np.ndarray, sliding: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and Hessian of log f̂ in kernel widths; at a wall, those of `sliding`."""
        slopes, bends = self._exactly(
            functools.partial(_slopes_and_bends, sliding=np.bool_(sliding)), points
        )
        return np.nan_to_num(slopes).astype(np.float64), np.nan_to_num(bends).astype(np.float64)

    def noise(self, points: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """Draws `(m, 1 + d, draws)` of the noise in log f̂ and in its gradient in kernel widths.

        They are linear in `normal`, `(sources, draws)`, so all points share each draw.
        """
        normal = jax.device_put(normal.astype(self.ruler.dtype))
        return self._exactly(lambda exact, some: _noise(exact, some, normal), points)

    def ascend(
        self,
        points: np.ndarray,
        accuracy: Accuracy,
        exact: bool = False,
        progress: str | None = None,
    ) -> CriticalPoints:
        """Follow the points: on the table, and again exactly if that led to no mode."""
        limits, exact = np.asarray(accuracy[:2], self.ruler.dtype), exact or self.table is None
        landscape = Landscape(self.estimator, None, self.ruler) if exact else self
        terms = self.estimator.sample.block_size * len(self.ruler)
        size = chunk_size(max(2**14, terms) if exact else 2048)
        results = self._paged(lambda some: _ascend(landscape, some, limits), points, size, progress)
        ends = CriticalPoints(*results)
        again = ~ends.at_mode
        if again.any() and not exact:
            for whole, part in zip(ends, self.ascend(points[again], accuracy, True), strict=True):
                whole[again] = part
        return ends


_shifts: Callable[..., Array] = compiled(Domain.shifts)


@compiled
def _box(estimator: Estimator, center: Array) -> tuple[Array, Array] | None:
    """The map to the axes of a table around `center`, and how far it would reach along them."""
    lattice = lattice_for(estimator, center, recipe.LATTICES.clusters)
    return None if lattice is None else (lattice.whiten, lattice.room())


def _fullest(offsets: np.ndarray, room: float) -> float:
    """Zero if nearly all offsets are within ±`room`; else the middle of the fullest such window."""
    if np.mean(np.abs(offsets) <= room) >= 0.98:
        return 0.0
    ordered = np.sort(offsets)
    ends = np.searchsorted(ordered, ordered + 2 * room, side="right")
    first = np.argmax(ends - np.arange(len(ordered)))
    return (ordered[first] + ordered[ends[first] - 1]) / 2


@compiled
def _landscape(estimator: Estimator, center: Array) -> Landscape:
    table = tabulated(estimator, center, recipe.LATTICES.clusters)
    return Landscape(estimator, table, estimator.reference(jnp.zeros_like(center)).ruler)


def _one_row(estimator: Estimator, x: Float[Array, " d"]) -> Float[Array, ""]:
    """The height of the peak that one row of average weight makes."""
    return estimator.reference(x).normalizer / estimator.sample.effective_count


def _lowest(estimator: Estimator, like: Float[Array, " d"]) -> Float[Array, ""]:
    """The height below which f̂ counts as zero."""
    return np.exp(recipe.CLUSTERS.lowest_level).item() * _one_row(estimator, jnp.zeros_like(like))


@compiled
def _levels(landscape: Landscape, points: Array) -> Array:
    estimator = landscape.estimator
    rows = estimator.jet(points, 0).value / _one_row(estimator, jnp.zeros_like(points[0]))
    return jnp.fmax(jnp.log(rows), recipe.CLUSTERS.lowest_level)


@compiled
def _local_widths(landscape: Landscape, points: Array) -> Array:
    traces = linalg.trace(landscape.estimator.scales(jnp.pad(points, ((1, 0), (0, 0)))))
    return jnp.sqrt(traces[1:] / traces[0])


@compiled
def _slopes_and_bends(
    landscape: Landscape, points: Array, sliding: np.bool_
) -> tuple[Array, Array]:
    estimator, unrule = landscape.estimator, linalg.inverse(landscape.ruler)
    floor = _lowest(estimator, points[0])
    logs = jax.vmap(logarithm, (0, None))(estimator.jet(points, 2), floor)
    _, slopes, bends = logs.pulled_back(unrule)
    if estimator.walls is None:
        return slopes, bends
    walls, eye = estimator.walls.mapped(landscape.ruler), jnp.eye(len(unrule), dtype=unrule.dtype)
    near = walls.distances(linalg.apply(landscape.ruler, points)) < recipe.CLUSTERS.same_mode
    held = (sliding & near & (slopes @ walls.normals().T < 0)).astype(slopes.dtype)
    fixed = jnp.tensordot(held, linalg.outer(walls.normals()), 1)
    return linalg.apply(eye - fixed, slopes), linalg.sandwich(eye - fixed, bends) - 100 * fixed


@compiled
def _noise(landscape: Landscape, points: Array, normal: Numbers) -> Array:
    estimator, unrule = landscape.estimator, linalg.inverse(landscape.ruler)
    floor = _lowest(estimator, points[0])
    value, gradient, _ = estimator.jet(points, 1)
    scale = 1 / jnp.hypot(value, floor)[:, None]
    of_value = jnp.pad(-scale * gradient @ unrule, ((0, 0), (1, 0)), constant_values=1)
    response = Jet(scale * of_value, scale[..., None] * jnp.pad(unrule.T, ((1, 0), (0, 0))))
    return estimator.sample.sketch(estimator.influence(points, response)) @ normal


@compiled
def _ascend(landscape: Landscape, points: Array, limits: Numbers) -> tuple[Array, Array, Array]:
    estimator, table, walls = landscape.estimator, landscape.table, landscape.estimator.walls
    field = Field.plain(landscape.ruler, walls, limits[1])
    surface, reference = table or estimator, estimator.reference(jnp.zeros_like(points[0]))
    settings = Settings.of(None, Accuracy(*limits))
    # An estimate that can be negative has no logarithm below about the peak of one row's kernel.
    one_row, empty = _one_row(estimator, jnp.zeros_like(points[0])), EMPTY * reference.normalizer
    positive = walls is not None or (estimator.is_kernel_sum and reference.kernel.order == 2)
    floor = empty if positive else one_row

    def one(start: Array) -> tuple[Array, Array, Array]:
        height = jnp.abs(surface.jet(start, 0).value)
        usable = height > (empty if table is None else recipe.CLUSTERS.table_floor * one_row)
        if walls is not None:
            usable &= (
                field.clearances(start).min() > -recipe.CLUSTERS.same_mode
            ) & ~estimator.support(start)[1]

        def valid(x: Array) -> Array:
            return usable if table is None else usable & table.lattice.covers(x)

        solution = integrate(field, Logarithm(surface, floor), start, settings, None, ~usable)
        end = solution.end[:-1]
        assert solution.jet is not None
        hessian = field.slid(end, solution.jet).hessian
        hessian = linalg.sandwich(linalg.inverse(landscape.ruler).T, (hessian + hessian.T) / 2)
        end = end if walls is None else walls.clip(end)
        return end, solution.finished & solution.defined & valid(end), hessian

    return jax.vmap(one)(points)


def settle(
    landscape: Landscape, points: np.ndarray, progress: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The mode of each point, NaN if it has none, and whether it met a saddle.

    A point on a basin's boundary ends at a saddle. It is pushed off, uphill, to a mode next to it.
    """
    ruler = np.asarray(landscape.ruler, np.float64)
    ends = landscape.ascend(points, recipe.ACCURACY.cluster_row, progress=progress)
    places, fine = ends.points, ends.at_mode
    # Ends crowd on a few modes, so one end in each small cell is polished for all.
    cells = np.round(places[fine] @ ruler.T / recipe.CLUSTERS.same_mode)
    _, first, cell = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    places[fine] = landscape.ascend(
        places[fine][first], recipe.ACCURACY.cluster_mode, exact=True
    ).points[cell.ravel()]

    at_saddle, doubtful = np.zeros(len(points), bool), np.flatnonzero(~fine)
    starts = points[doubtful]
    for _ in range(points.shape[-1] + 1):
        if not len(doubtful):
            break
        ends = landscape.ascend(starts, recipe.ACCURACY.cluster_mode, exact=True)
        places[doubtful] = np.where(ends.at_mode[:, None], ends.points, np.nan)
        stuck = ends.arrived & ~ends.at_mode
        doubtful = doubtful[stuck]
        at_saddle[doubtful] = True
        uphill = np.linalg.eigh(ends.hessians[stuck])[1][..., -1]
        starts = ends.points[stuck] + recipe.CLUSTERS.same_mode * uphill @ np.linalg.inv(ruler).T
    return places, at_saddle


def group(
    places: np.ndarray, known: np.ndarray, landscape: Landscape
) -> tuple[np.ndarray, np.ndarray]:
    """Number the places by mode, with −1 for NaN. Modes not among the `known` are appended."""
    found, ruler = np.isfinite(places).all(axis=-1), np.asarray(landscape.ruler)
    distinct, which = np.unique(places[found], axis=0, return_inverse=True)
    modes, numbers = known, np.empty(len(distinct), int)
    for k, place in enumerate(distinct):
        distances = np.linalg.norm(landscape.wrap(modes - place) @ ruler.T, axis=-1)
        if not (distances < recipe.CLUSTERS.same_mode).any():
            modes, distances = np.vstack([modes, place]), np.append(distances, 0)
        numbers[k] = distances.argmin()
    labels = np.full(len(places), -1)
    labels[found] = numbers[which.ravel()]
    return labels, modes
