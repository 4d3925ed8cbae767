"""Where the flow takes each of many points."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband._base import linalg
from jaxband._base.batching import chunk_size
from jaxband._base.tracing import compiled
from jaxband._density.estimate import KDE
from jaxband._density.lattice import Lattice, Table
from jaxband._density.sums import Jet
from jaxband._flow.fields import Field
from jaxband._flow.integrate import Settings, integrate

#: The error per step and the distance that counts as arrival, in kernel widths.
QUICK, CAREFUL, ROUGH = (2e-3, 2e-2), (2e-5, 5e-4), (1e-2, 0.1)

# By dimension: the fewest rows that repay a table, and the sizes it may have.
_TABLES = {2: (400, (64, 128, 256, 512)), 3: (3000, (48, 64, 96))}
_EMPTY = 1e-30


class Ends(NamedTuple):
    """For each point: where it ended, whether it got there, and the Hessian, in kernel widths."""

    points: np.ndarray
    arrived: np.ndarray
    hessians: np.ndarray

    @property
    def at_mode(self) -> np.ndarray:
        """Whether each ended where the density is concave."""
        return self.arrived & (np.linalg.eigvalsh(np.nan_to_num(self.hessians))[:, -1] < 0)


class Landscape(eqx.Module):
    """An estimate to climb, with a table of it if that pays."""

    density: KDE
    metric: Float[Array, "d d"]
    table: Table | None

    @classmethod
    def of(cls, density: KDE, metric: Float[Array, "d d"]) -> "Landscape":
        """With the smallest table that holds all but the outermost rows."""
        fewest, sizes = _TABLES.get(len(metric), (np.inf, ()))
        resolution = density.kernel.lattice()
        if resolution is None or density.rows.count < fewest:
            return cls(density, metric, None)
        low, high = np.quantile(np.asarray(density.rows.points)[0], (0.001, 0.999), axis=1)
        # Finer than for a band, since a basin's boundary is sensitive where the density is flat.
        spacing, margin = 0.8 * resolution[0], resolution[1]
        needed = ((high - low).max() + 2 * margin + 6) / spacing + 4
        nodes = next((size for size in sizes if size >= needed), sizes[-1])
        lattice = Lattice(jnp.asarray((low + high) / 2, metric.dtype), spacing, margin, nodes)
        return cls(density, metric, _tabulate(density, lattice))

    def with_density(self, density: KDE) -> "Landscape":
        """The same metric and lattice for another estimate."""
        table = None if self.table is None else _tabulate(density, self.table.lattice)
        return Landscape(density, self.metric, table)

    def ascend(
        self, points: np.ndarray, accuracy: tuple[float, float], exact: bool = False
    ) -> Ends:
        """Follow centred points: on the table, and again exactly if that led to no mode."""
        if exact or self.table is None:
            size = min(chunk_size(2**14), chunk_size(self.density.rows.size * len(self.metric)))
            return _in_batches(Landscape(self.density, self.metric, None), points, accuracy, size)
        ends = _in_batches(self, points, accuracy, chunk_size(2048))
        again = ~ends.at_mode
        if again.any():
            for whole, part in zip(ends, self.ascend(points[again], accuracy, True), strict=True):
                whole[again] = part
        return ends


@compiled
def _tabulate(density: KDE, lattice: Lattice) -> Table:
    return lattice.tabulate(lattice.spread(density.rows), lattice.transfer(density._profile))


def _logarithm(jet: Jet, floor: Array | float) -> Jet:
    """The jet of asinh(f/floor). It has the lines of f, and a pace that is even from the tails."""
    height = jnp.hypot(jet.value, floor)
    gradient = jet.gradient / height
    if jet.hessian is None:
        return Jet(jet.value, gradient)
    return Jet(
        jet.value,
        gradient,
        jet.hessian / height - jet.value / height * jnp.outer(gradient, gradient),
    )


@compiled
def _ascend(landscape: Landscape, points: Array, accuracy: Array) -> tuple[Array, Array, Array]:
    density, table, ruler = landscape.density, landscape.table, landscape.density._ruler
    field = Field.plain(landscape.metric, ruler)
    settings = Settings.of(None, accuracy[0], accuracy[1], 256)
    one_row = density.rows.squares.sum()
    floor = _EMPTY if density.kernel.order == 2 else one_row

    def raw(x: Array, order: int) -> Jet:
        if table is None:
            return density._jet(x, order)
        return table.jet(linalg.apply(density.whiten, x), order).pulled_back(density.whiten)

    def one(start: Array) -> tuple[Array, Array, Array]:
        # Where the estimate is a small part of one row's peak, a table is mostly rounding.
        usable = jnp.abs(raw(start, 0).value) > (_EMPTY if table is None else 0.1 * one_row)
        valid: Callable[[Array], Array] = lambda x: (  # noqa: E731
            usable
            if table is None
            else usable & table.lattice.covers(linalg.apply(density.whiten, x))
        )
        path = integrate(
            field, lambda x, k: _logarithm(raw(x, k), floor), start, settings, None, True, valid
        )
        end = path.end[:-1]
        hessian = linalg.sandwich(linalg.inverse(ruler).T, _logarithm(raw(end, 2), floor).hessian)
        return end, path.finished & path.defined & valid(end), hessian

    return jax.vmap(one)(points)


def _in_batches(
    landscape: Landscape, points: np.ndarray, accuracy: tuple[float, float], size: int
) -> Ends:
    """Batches of one size, so that any number of points needs one compilation."""
    dtype, count = landscape.metric.dtype, len(points)
    padded = np.resize(points.astype(dtype), (max(1, -(-count // size)), size, points.shape[-1]))
    limits = jnp.asarray(accuracy, dtype)
    results = [_ascend(landscape, batch, limits) for batch in padded]
    return Ends(*(np.concatenate(parts)[:count] for parts in zip(*results, strict=True)))
