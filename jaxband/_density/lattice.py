"""Smooth kernel sums on a lattice, at a cost that does not grow with the rows.

Seen as a function of the row, a Gaussian kernel term is almost a cubic spline. So the rows can
be replaced by masses on the spline's nodes (`Summary`), and the sum itself by a spline through
its values there (`Table`). At spacing δ either step changes a wave of frequency ω by a share of
at most about 2 (ω / (2π/δ − ω))⁴. The spacings of `Kernel.lattice` keep that under 0.3% of the
sum's sampling noise. Both hold in a box only, and callers fall back to the exact sum outside it.
"""

import functools
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxband._base import linalg
from jaxband._density.kernels import Profile
from jaxband._density.sums import Jet, Rows

# The four cubic B-splines that are not zero in a cell, by powers of the position in it.
_SPLINES = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def _splines(position: Array, derivative: int = 0) -> Float[Array, "... 4"]:
    rows = jnp.asarray(np.polynomial.polynomial.polyder(_SPLINES, derivative), position.dtype)
    return functools.reduce(lambda total, row: total * position[..., None] + row, rows[::-1])


def _monomials(mass: Float[Array, " n"], *places: Float[Array, " n"]) -> Float[Array, "n moments"]:
    """The mass times each product of the places' powers up to the third."""
    powers = np.array(list(itertools.product(range(4), repeat=len(places)))).T
    terms = mass[:, None]
    for power, place in zip(powers, places, strict=True):
        place = place[:, None]
        terms *= jnp.where(power % 2 == 1, place, 1) * jnp.where(power >= 2, place**2, 1)
    return terms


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

    def _locate(self, coordinate: Array, axis: int) -> tuple[Int[Array, "..."], Array, Array]:
        """The first of the four nodes around a coordinate, the place in the cell, and if inside."""
        position = (coordinate - self.center[axis]) / self.spacing + self.nodes // 2
        inside = (position >= 1) & (position < self.nodes - 2)
        position = jnp.where(inside, position, 1)
        cell = jnp.floor(position)
        return cell.astype(jnp.int32) - 1, position - cell, inside

    def moments(self, rows: Rows, squared: Any = False) -> Float[Array, "cells moments"]:
        """In each cell, the weighted sums of the rows' powers up to the third along each axis."""
        dimension = len(self.center)

        def add(cells: Array, points: Array, weights: Array, squares: Array) -> Array:
            # One contiguous update a row scatters several times faster than a 4 × 4 window.
            index, mass, places = jnp.zeros((), jnp.int32), jnp.where(squared, squares, weights), []
            for axis in range(dimension):
                first, place, inside = self._locate(points[axis], axis)
                index, mass = index * self.nodes + first, mass * inside
                places.append(place)
            return cells.at[index].add(_monomials(mass, *places), mode="promise_in_bounds")

        return rows.fold(add, jnp.zeros((self.nodes**dimension, 4**dimension), rows.points.dtype))

    def spread(self, rows: Rows, squared: Any = False) -> Float[Array, "..."]:
        """Each node's B-spline summed over the rows, with their weights or their squares."""
        dimension, moments = len(self.center), self.moments(rows, squared)
        splines = functools.reduce(np.kron, [_SPLINES.T] * dimension)
        corners, size = jnp.asarray(splines, moments.dtype) @ moments.T, len(moments)
        strides = self.nodes ** np.arange(dimension)[::-1]
        shifts = [int(strides @ corner) for corner in itertools.product(range(4), repeat=dimension)]
        total = sum(jnp.pad(corners[i, : size - k], (k, 0)) for i, k in enumerate(shifts))
        return jnp.reshape(total, (self.nodes,) * dimension)

    def _spline_spectrum(self, dtype: Any) -> Array:
        dimension = len(self.center)
        line = (2 + np.cos(2 * np.pi * np.fft.fftfreq(self.nodes))) / 3
        full = functools.reduce(np.multiply.outer, [line] * dimension)
        return jnp.asarray(full[..., : self.nodes // 2 + 1], dtype)

    def _offsets(self, steps: np.ndarray) -> Float[Array, "d ..."]:
        axis = jnp.asarray(steps, self.center.dtype) * self.spacing
        return jnp.stack(jnp.meshgrid(*[axis] * len(self.center), indexing="ij"))

    def summarize(self, rows: Rows) -> "Summary":
        """Signed masses on the nodes that give the same sums as the rows."""

        def masses(squared: Array) -> Array:
            spread = self.spread(rows, squared)
            spectrum = jnp.fft.rfftn(spread) / self._spline_spectrum(spread.dtype)
            return jnp.fft.irfftn(spectrum, spread.shape).reshape(-1)

        offsets = self._offsets(np.arange(self.nodes) - self.nodes // 2)
        points = self.center[:, None] + offsets.reshape(len(self.center), -1)
        return Summary(self, Rows.of(points, *jax.lax.map(masses, jnp.arange(2) == 1)))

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
        firsts, places, _ = zip(
            *(self.lattice._locate(z[k], k) for k in range(dimension)), strict=True
        )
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
