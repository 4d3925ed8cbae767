"""Smooth kernel sums on a lattice, at a cost that does not grow with the rows.

Seen as a function of the row, a Gaussian kernel term is almost a cubic spline. So the rows can
be replaced by masses on the spline's nodes (a summary), and the sum itself by a spline through
its values there (a table). At spacing δ either step changes a wave of frequency ω by a share of
at most about 2 (ω / (2π/δ − ω))⁴. The spacings of `Kernel.lattice` keep both together under
1% of the gradient's sampling noise. They hold in a box only; outside it the exact sum is used.
"""

import dataclasses
import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxband import _recipe as recipe
from jaxband._estimators.kernels import Profile
from jaxband._sample.sample import Sample
from jaxband._xla import linalg, plan
from jaxband._xla.control import only_if, self_contained
from jaxband._xla.jet import Jet

# The four cubic B-splines that are not zero in a cell, by powers of the position in it.
_SPLINES = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def _splines(position: Array, derivative: int = 0) -> Float[Array, "... 4"]:
    rows = jnp.asarray(np.polynomial.polynomial.polyder(_SPLINES, derivative), position.dtype)
    return functools.reduce(lambda total, row: total * position[..., None] + row, rows[::-1])


@jax.custom_jvp
def monomials(
    masses: list[Float[Array, " n"]], places: list[Float[Array, " n"]]
) -> Float[Array, "n moments"]:
    """Each mass times each product of the places' powers up to the third."""
    which, *powers = np.indices((len(masses),) + (4,) * len(places)).reshape(len(places) + 1, -1)
    terms = jnp.where(which == 0, masses[0][:, None], masses[-1][:, None])
    for power, place in zip(powers, places, strict=True):
        place = place[:, None]
        terms *= jnp.where(power % 2 == 1, place, 1) * jnp.where(power >= 2, place**2, 1)
    return terms


@monomials.defjvp
@self_contained
def _monomials_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    # Column by column, reverse mode is one elementwise kernel instead of many reductions.
    def columns(terms: list[Array], places: list[Array]) -> Array:
        for place in places:
            powers = (place, place * place, place * place * place)
            terms = [new for term in terms for new in (term, *(term * p for p in powers))]
        return jnp.stack(terms, axis=1)

    return monomials(*primals), jax.jvp(columns, primals, tangents)[1]


def _locate(position: Array, nodes: int) -> tuple[Int[Array, "..."], Array, Bool[Array, "..."]]:
    """The first of the four nodes around a position, the place in the cell, and if inside."""
    inside = (position >= 1) & (position < nodes - 2)
    position = jnp.where(inside, position, 1)
    cell = jnp.floor(position)
    return cell.astype(jnp.int32) - 1, position - cell, inside


class Lattice(eqx.Module):
    """`nodes` points a side around `center`, evenly spaced once offsets are multiplied by `whiten`.

    `spacing` and `margin` are in those units, which are bandwidths. Sums are right at least
    `margin` from the edge of the middle `extent` nodes. An extent of zero covers nothing.
    """

    center: Float[Array, " d"]
    whiten: Float[Array, "d d"]
    extent: Float[Array, ""]
    spacing: float = eqx.field(static=True)
    margin: float = eqx.field(static=True)
    nodes: int = eqx.field(static=True)
    always_used: bool = eqx.field(static=True)

    @property
    def used(self) -> Bool[Array, ""] | bool:
        """Whether the extent is positive."""
        return self.always_used or self.extent > 0

    def room(self, widening: Array | float = 1.0) -> Float[Array, "..."]:
        """How far from the centre sums are right, for a kernel `widening` times as wide."""
        return (self.extent / 2 - 2) * self.spacing - self.margin * widening

    def covers(self, x: Float[Array, "... d"], widening: Array | float = 1.0) -> Bool[Array, "..."]:
        """Whether each point is within that room along every axis."""
        offsets = jnp.unstack(jnp.abs(linalg.apply(self.whiten, x - self.center)), axis=-1)
        return functools.reduce(jnp.maximum, offsets) <= self.room(widening)

    def _positions(self, points: Float[Array, "d n"]) -> Float[Array, "d n"]:
        """Coordinates in which the nodes are the integers from zero."""
        offsets = linalg.product(self.whiten / self.spacing, points - self.center[:, None])
        return offsets + self.nodes // 2

    def _moments(self, sample: Sample, channels: int) -> Float[Array, "cells moments"]:
        """In each cell, the rows' powers up to the third, summed with weights and then squares."""

        def add(cells: Array, points: Array, *masses: Array) -> Array:
            # One contiguous update a row scatters several times faster than a 4 × 4 window.
            located = (_locate(p, self.nodes) for p in self._positions(points))
            firsts, places, insides = zip(*located, strict=True)
            index = functools.reduce(lambda index, first: index * self.nodes + first, firsts)
            inside = functools.reduce(jnp.logical_and, insides)
            terms = monomials([mass * inside for mass in masses[:channels]], list(places))
            return cells.at[index].add(terms, mode="promise_in_bounds")

        shape = (self.nodes**sample.dimension, channels * 4**sample.dimension)
        return sample.fold(add, jnp.zeros(shape, self.center.dtype))

    def _spreads(self, sample: Sample, channels: int) -> Float[Array, "channels ..."]:
        dimension, moments = len(self.center), self._moments(sample, channels)
        splines = functools.reduce(np.kron, [np.eye(channels)] + [_SPLINES.T] * dimension)
        size = len(moments)
        corners = (jnp.asarray(splines, moments.dtype) @ moments.T).reshape(channels, -1, size)
        strides = self.nodes ** np.arange(dimension)[::-1]
        shifts = [int(strides @ corner) for corner in itertools.product(range(4), repeat=dimension)]
        total = sum(
            jnp.pad(corners[:, i, : size - k], ((0, 0), (k, 0))) for i, k in enumerate(shifts)
        )
        return jnp.reshape(total, (channels,) + (self.nodes,) * dimension)

    def spread(self, sample: Sample) -> Float[Array, "..."]:
        """Each node's B-spline summed over the rows, with their weights."""
        return self._spreads(sample, 1)[0]

    def _spline_spectrum(self) -> Array:
        line = (2 + np.cos(2 * np.pi * np.fft.fftfreq(self.nodes))) / 3
        full = functools.reduce(np.multiply.outer, [line] * len(self.center))
        return jnp.asarray(full[..., : self.nodes // 2 + 1], self.center.dtype)

    def _offsets(self, steps: np.ndarray) -> Float[Array, "d ..."]:
        axis = jnp.asarray(steps * self.spacing, self.center.dtype)
        return jnp.stack(jnp.meshgrid(*[axis] * len(self.center), indexing="ij"))

    def _nodes(self) -> Float[Array, "d nodes"]:
        offsets = self._offsets(np.arange(self.nodes) - self.nodes // 2).reshape(
            len(self.center), -1
        )
        return self.center[:, None] + linalg.product(linalg.inverse(self.whiten), offsets)

    def summarize(self, sample: Sample) -> Sample:
        """Signed masses on the nodes that give the same smooth sums as the rows."""

        def masses() -> Array:
            spreads, axes = self._spreads(sample, 2), range(1, sample.dimension + 1)
            spectra = jnp.fft.rfftn(spreads, axes=axes) / self._spline_spectrum()
            return jnp.fft.irfftn(spectra, spreads.shape[1:], axes).reshape(2, -1)

        return Sample.of(self._nodes(), *only_if(self.used, masses))

    @property
    def blur_variance(self) -> float:
        """The variance along each axis that `blur` adds to a row: that of a cubic B-spline."""
        return self.spacing**2 / 3

    def blur(self, sample: Sample) -> tuple[Sample, Bool[Array, ""]]:
        """The rows as positive masses on the nodes, and whether that holds them all.

        Empty nodes are left out. Rows off the lattice are kept, up to `LATTICES.stray_rows`,
        and moved by the blur's standard deviation with arbitrary signs, so that all blur alike.
        """
        inside = self.covers(sample.points.mT)
        weights, squares = (jnp.where(inside, part, 0) for part in (sample.weights, sample.squares))
        masses = self._spreads(dataclasses.replace(sample, weights=weights, squares=squares), 2)
        nodes = (self._nodes(), *masses.reshape(2, -1))

        outside, room = ~inside & (sample.weights > 0), recipe.LATTICES.stray_rows
        points, *rest = sample.where(outside, room)
        signs = np.random.default_rng(0).choice([-1, 1], points.shape) * self.blur_variance**0.5
        points += linalg.product(linalg.inverse(self.whiten), signs.astype(points.dtype))
        parts = (jnp.concatenate(pair, -1) for pair in zip(nodes, (points, *rest), strict=True))
        both = Sample.of(*parts)
        kept = both.weights > 0
        most, count = both.limits[1], kept.sum(dtype=jnp.int32)
        size = both.block_size if plan.current().block_rows else recipe.DEPENDENCE.sources
        return Sample.filled(both.where(kept, most), count, (0, most), size), outside.sum() <= room

    def transfer(self, profile: Profile) -> Array:
        """The filter from `spread` to the spline coefficients of a kernel sum and its gradient."""
        offsets = self._offsets(np.fft.fftfreq(self.nodes) * self.nodes)
        s = jnp.sum(offsets**2, axis=0) / 2
        kernels = jnp.concatenate([profile(s, 0)[None], -offsets * profile(s, 1)])
        return jax.vmap(jnp.fft.rfftn)(kernels) / self._spline_spectrum() ** 2

    def convolve(self, spread: Array, transfer: Array) -> Float[Array, "channels ..."]:
        """Those coefficients."""
        invert = functools.partial(jnp.fft.irfftn, s=spread.shape)
        return jax.vmap(invert)(transfer * jnp.fft.rfftn(spread))

    def splined(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        """A spline's values at the nodes from its coefficients; or the `spread` of masses there."""
        for axis in range(len(self.center)):
            values = (4 * values + jnp.roll(values, 1, axis) + jnp.roll(values, -1, axis)) / 6
        return values

    def interpolate(self, coefficients: Array, x: Float[Array, " d"], order: int) -> Jet:
        """The spline's value and derivatives at one point that the lattice covers."""
        dimension, positions = len(x), self._positions(x[:, None])[:, 0]
        firsts, places, _ = zip(*(_locate(p, self.nodes) for p in positions), strict=True)
        corner, sizes = (jnp.int32(0), *firsts), (dimension + 1,) + (4,) * dimension
        window = jax.lax.dynamic_slice(coefficients, corner, sizes)

        def evaluate(along: int | None) -> Array:
            """The values, or their slopes along one axis."""
            total = window
            for axis in reversed(range(dimension)):
                total = linalg.apply(total, _splines(places[axis], int(axis == along)))
            return total

        values, hessian = evaluate(None), None
        if order == 2:
            hessian = (
                jnp.stack([evaluate(axis)[1:] for axis in range(dimension)], -1) / self.spacing
            )
        return Jet(values[0], values[1:] if order else None, hessian).pulled_back(self.whiten)
