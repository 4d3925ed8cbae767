"""Smooth kernel sums on a lattice, at a cost that does not grow with the rows.

Seen as a function of the row, a Gaussian kernel term is almost a cubic spline. So the rows can
be replaced by masses on the spline's nodes (`Summary`), and the sum itself by a spline through
its values there (`Table`). At spacing δ either step changes a wave of frequency ω by a share of
at most about 2 (ω / (2π/δ − ω))⁴. The spacings of `Kernel.lattice` keep that under 0.3% of the
sum's sampling noise. Both hold in a box only, and callers fall back to the exact sum outside it.
"""

import dataclasses
import functools
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxband._base import linalg
from jaxband._base.tracing import self_contained
from jaxband._density.kernels import Profile
from jaxband._density.rows import Rows
from jaxband._density.sums import Jet

# The four cubic B-splines that are not zero in a cell, by powers of the position in it.
_SPLINES = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
# Nodes a side of the summary that replaces a large sample, by dimension.
_SUMMARY_NODES = {2: 96, 3: 64}


def summary_nodes(points: Float[Array, "d n"]) -> int | None:
    """Nodes a side of a summary, or None unless the points far outnumber them."""
    dimension, count = points.shape
    nodes = _SUMMARY_NODES.get(dimension)
    return None if nodes is None or count < 3 * nodes**dimension else nodes


def _splines(position: Array, derivative: int = 0) -> Float[Array, "... 4"]:
    rows = jnp.asarray(np.polynomial.polynomial.polyder(_SPLINES, derivative), position.dtype)
    return functools.reduce(lambda total, row: total * position[..., None] + row, rows[::-1])


@jax.custom_jvp
def _monomials(
    masses: list[Float[Array, " n"]], places: list[Float[Array, " n"]]
) -> Float[Array, "n moments"]:
    """Each mass times each product of the places' powers up to the third."""
    which, *powers = np.indices((len(masses),) + (4,) * len(places)).reshape(len(places) + 1, -1)
    terms = jnp.where(which == 0, masses[0][:, None], masses[-1][:, None])
    for power, place in zip(powers, places, strict=True):
        place = place[:, None]
        terms *= jnp.where(power % 2 == 1, place, 1) * jnp.where(power >= 2, place**2, 1)
    return terms


@_monomials.defjvp
@self_contained
def _monomials_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    # Column by column, reverse mode is one elementwise kernel instead of many reductions.
    def columns(terms: list[Array], places: list[Array]) -> Array:
        for place in places:
            powers = (place, place * place, place * place * place)
            terms = [new for term in terms for new in (term, *(term * p for p in powers))]
        return jnp.stack(terms, axis=1)

    return _monomials(*primals), jax.jvp(columns, primals, tangents)[1]


def _locate(position: Array, nodes: int) -> tuple[Int[Array, "..."], Array, Bool[Array, "..."]]:
    """The first of the four nodes around a position, the place in the cell, and if inside."""
    inside = (position >= 1) & (position < nodes - 2)
    position = jnp.where(inside, position, 1)
    cell = jnp.floor(position)
    return cell.astype(jnp.int32) - 1, position - cell, inside


class Lattice(eqx.Module):
    """`nodes` points a side, around `center`. Sums are right at least `margin` from the edge."""

    center: Float[Array, " d"]
    spacing: Any = eqx.field(converter=jnp.asarray)
    margin: Any = eqx.field(converter=jnp.asarray)
    nodes: int = eqx.field(static=True)

    def covers(self, z: Float[Array, "... d"], stretch: Any = 1) -> Bool[Array, "..."]:
        """Whether each point is far enough inside the box, for a kernel `stretch` times as wide."""
        return jnp.max(jnp.abs(z - self.center), axis=-1) <= self.room(stretch)

    def room(self, stretch: Any = 1) -> Float[Array, "..."]:
        """How far from the centre, along each axis, sums are right."""
        return (self.nodes / 2 - 2) * self.spacing - self.margin * stretch

    def _positions(self, points: Float[Array, "... d n"]) -> Float[Array, "... d n"]:
        """Coordinates in which the nodes are the integers from zero."""
        return (points - self.center[:, None]) / self.spacing + self.nodes // 2

    def _moments(self, rows: Rows, channels: int) -> Float[Array, "cells moments"]:
        """In each cell, the rows' powers up to the third, summed with weights and then squares."""
        dimension = len(self.center)

        def add(cells: Array, positions: Array, *masses: Array) -> Array:
            # One contiguous update a row scatters several times faster than a 4 × 4 window.
            firsts, places, insides = zip(*(_locate(p, self.nodes) for p in positions), strict=True)
            index = functools.reduce(lambda index, first: index * self.nodes + first, firsts)
            inside = functools.reduce(jnp.logical_and, insides)
            terms = _monomials([mass * inside for mass in masses[:channels]], list(places))
            return cells.at[index].add(terms, mode="promise_in_bounds")

        empty = jnp.zeros((self.nodes**dimension, channels * 4**dimension), rows.points.dtype)
        return dataclasses.replace(rows, points=self._positions(rows.points)).fold(add, empty)

    def _spreads(self, rows: Rows, channels: int) -> Float[Array, "channels ..."]:
        dimension, moments = len(self.center), self._moments(rows, channels)
        splines = functools.reduce(np.kron, [np.eye(channels)] + [_SPLINES.T] * dimension)
        size = len(moments)
        corners = (jnp.asarray(splines, moments.dtype) @ moments.T).reshape(channels, -1, size)
        strides = self.nodes ** np.arange(dimension)[::-1]
        shifts = [int(strides @ corner) for corner in itertools.product(range(4), repeat=dimension)]
        total = sum(
            jnp.pad(corners[:, i, : size - k], ((0, 0), (k, 0))) for i, k in enumerate(shifts)
        )
        return jnp.reshape(total, (channels,) + (self.nodes,) * dimension)

    def spread(self, rows: Rows) -> Float[Array, "..."]:
        """Each node's B-spline summed over the rows, with their weights."""
        return self._spreads(rows, 1)[0]

    def _spline_spectrum(self, dtype: Any) -> Array:
        dimension = len(self.center)
        line = (2 + np.cos(2 * np.pi * np.fft.fftfreq(self.nodes))) / 3
        full = functools.reduce(np.multiply.outer, [line] * dimension)
        return jnp.asarray(full[..., : self.nodes // 2 + 1], dtype)

    def _offsets(self, steps: np.ndarray) -> Float[Array, "d ..."]:
        axis = jnp.asarray(steps, self.center.dtype) * self.spacing
        return jnp.stack(jnp.meshgrid(*[axis] * len(self.center), indexing="ij"))

    def cut(
        self,
        points: Float[Array, "d n"],
        weights: Float[Array, " n"],
        squares: Float[Array, " n"] | None = None,
    ) -> Rows:
        """Rows in blocks like a summary's, so that sums over either compile to the same kernels."""
        return Rows.of(points, weights, squares, unit=self.nodes ** len(points))

    def summarize(self, rows: Rows) -> "Summary":
        """Signed masses on the nodes that give the same sums as the rows."""
        spreads, axes = self._spreads(rows, 2), range(1, len(self.center) + 1)
        spectra = jnp.fft.rfftn(spreads, axes=axes) / self._spline_spectrum(spreads.dtype)
        masses = jnp.fft.irfftn(spectra, spreads.shape[1:], axes).reshape(2, -1)
        offsets = self._offsets(np.arange(self.nodes) - self.nodes // 2)
        points = self.center[:, None] + offsets.reshape(len(self.center), -1)
        return Summary(self, Rows.of(points, *masses))

    def transfer(self, profile: Profile) -> Array:
        """The filter from `spread` to the spline coefficients of the sum and its gradient."""
        offsets = self._offsets(np.fft.fftfreq(self.nodes) * self.nodes)
        s = jnp.sum(offsets**2, axis=0) / 2
        kernels = jnp.concatenate([profile(s, 0)[None], -offsets * profile(s, 1)])
        return jax.vmap(jnp.fft.rfftn)(kernels) / self._spline_spectrum(s.dtype) ** 2

    def tabulate(self, spread: Array, transfer: Array) -> "Table":
        """The kernel sum as a spline, from the rows' `spread`."""
        invert = functools.partial(jnp.fft.irfftn, s=spread.shape)
        return Table(self, jax.vmap(invert)(transfer * jnp.fft.rfftn(spread)))


class Summary(eqx.Module):
    """Stand-in rows on a lattice."""

    lattice: Lattice
    rows: Rows


class Table(eqx.Module):
    """Spline coefficients of a kernel sum and of its gradient."""

    lattice: Lattice
    coefficients: Float[Array, "channels ..."]

    def jet(self, z: Float[Array, " d"], order: int) -> Jet:
        """The sum and its derivatives at one point that the lattice covers."""
        dimension = len(z)
        positions, nodes = self.lattice._positions(z[:, None])[:, 0], self.lattice.nodes
        firsts, places, _ = zip(*(_locate(p, nodes) for p in positions), strict=True)
        corner, sizes = (jnp.int32(0), *firsts), (dimension + 1,) + (4,) * dimension
        window = jax.lax.dynamic_slice(self.coefficients, corner, sizes)

        def interpolate(along: int | None) -> Array:
            """The values, or their slopes along one axis."""
            total = window
            for axis in reversed(range(dimension)):
                total = linalg.apply(total, _splines(places[axis], int(axis == along)))
            return total

        values = interpolate(None)
        if order < 2:
            return Jet(values[0], values[1:] if order else None)
        slopes = jnp.stack([interpolate(axis)[1:] for axis in range(dimension)], axis=-1)
        return Jet(values[0], values[1:], slopes / self.lattice.spacing)
