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
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxband._estimators.kernels import Profile
from jaxband._sample.sample import Sample
from jaxband._xla import linalg, plan
from jaxband._xla.control import only_if, self_contained
from jaxband._xla.jet import Jet

# The most rows that may lie off a blurred summary. With more, sums are exact.
_STRAY_ROWS = 2**14
# Nodes in a block of that summary on a CPU, which skips the empty blocks.
_BLURRED_BLOCK = 2048

# The four cubic B-splines that are not zero in a cell, by powers of the position in it.
_SPLINES = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def _splines(within: Float[Array, "..."], derivative: int = 0) -> Float[Array, "... 4"]:
    """The four B-splines, or their slopes, at a place within a cell."""
    by_power = jnp.asarray(np.polynomial.polynomial.polyder(_SPLINES, derivative), within.dtype)
    total, *lower = by_power[::-1]
    for coefficients in lower:
        total = total * within[..., None] + coefficients
    return total


Columns = list[Float[Array, " n"]]


@jax.custom_jvp
def monomials(masses: Columns, places: Columns) -> Float[Array, "n moments"]:
    """Each of one or two masses, times each product of the places' powers up to the third."""
    shape = (len(masses),) + (4,) * len(places)
    channel, *powers = np.indices(shape).reshape(len(shape), -1)
    terms = jnp.where(channel == 0, masses[0][:, None], masses[-1][:, None])
    for power, place in zip(powers, places, strict=True):
        odd_factor = jnp.where(power % 2 == 1, place[:, None], 1)
        even_factor = jnp.where(power >= 2, place[:, None] ** 2, 1)
        terms *= odd_factor * even_factor
    return terms


def _monomials_by_column(masses: Columns, places: Columns) -> Float[Array, "n moments"]:
    """The same. Its reverse mode is one elementwise kernel, instead of many reductions."""
    columns = masses
    for place in places:
        powers = (place, place * place, place * place * place)
        extended = []
        for column in columns:
            extended += [column, *(column * power for power in powers)]
        columns = extended
    return jnp.stack(columns, axis=1)


@monomials.defjvp
@self_contained
def _monomials_jvp(
    primals: tuple[Columns, Columns], tangents: tuple[Columns, Columns]
) -> tuple[Array, Array]:
    _, change = jax.jvp(_monomials_by_column, primals, tangents)
    return monomials(*primals), change


class _Location(NamedTuple):
    """Where positions lie along one axis of a lattice."""

    #: The first of the four nodes whose splines reach the position.
    first_node: Int[Array, "..."]
    #: The place in the cell, from 0 to 1.
    within: Float[Array, "..."]
    #: Whether all four nodes exist. If not, the other fields are those of a harmless place.
    inside: Bool[Array, "..."]

    @classmethod
    def of(cls, position: Float[Array, "..."], nodes: int) -> "_Location":
        inside = (position >= 1) & (position < nodes - 2)
        position = jnp.where(inside, position, 1)
        cell = jnp.floor(position)
        return cls(cell.astype(jnp.int32) - 1, position - cell, inside)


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

    @property
    def dimension(self) -> int:
        """d, the number of axes."""
        return len(self.center)

    def room(self, widening: Array | float = 1.0) -> Float[Array, "..."]:
        """How far from the centre sums are right, for a kernel `widening` times as wide."""
        return (self.extent / 2 - 2) * self.spacing - self.margin * widening

    def covers(self, x: Float[Array, "... d"], widening: Array | float = 1.0) -> Bool[Array, "..."]:
        """Whether each point is within that room along every axis."""
        distances = jnp.abs(linalg.apply(self.whiten, x - self.center))
        farthest = functools.reduce(jnp.maximum, jnp.unstack(distances, axis=-1))
        return farthest <= self.room(widening)

    def _positions(self, points: Float[Array, "d n"]) -> Float[Array, "d n"]:
        """Coordinates in which the nodes are the integers from zero."""
        offsets = (self.whiten / self.spacing) @ (points - self.center[:, None])
        return offsets + self.nodes // 2

    def _moments(self, sample: Sample, channels: int) -> Float[Array, "cells moments"]:
        """In each cell, the rows' powers up to the third, summed with weights and then squares."""

        def add_block(moments: Array, points: Array, *masses: Array) -> Array:
            axes = [_Location.of(position, self.nodes) for position in self._positions(points)]
            cell = axes[0].first_node
            inside = axes[0].inside
            for axis in axes[1:]:
                cell = cell * self.nodes + axis.first_node
                inside &= axis.inside
            counted = [mass * inside for mass in masses[:channels]]
            terms = monomials(counted, [axis.within for axis in axes])
            # One contiguous update a row scatters several times faster than a 4 × 4 window.
            return moments.at[cell].add(terms, mode="promise_in_bounds")

        shape = (self.nodes**self.dimension, channels * 4**self.dimension)
        return sample.fold(add_block, jnp.zeros(shape, self.center.dtype))

    def _spreads(self, sample: Sample, channels: int) -> Float[Array, "channels ..."]:
        """`spread` of the weights and, with two channels, of the squares."""
        dimension = self.dimension
        moments = self._moments(sample, channels)
        cells = len(moments)
        to_splines = functools.reduce(np.kron, [np.eye(channels)] + [_SPLINES.T] * dimension)
        by_corner = jnp.asarray(to_splines, moments.dtype) @ moments.T
        by_corner = by_corner.reshape(channels, 4**dimension, cells)

        # Each of a cell's 4^d sums belongs to the node that is so many places after its first.
        strides = self.nodes ** np.arange(dimension)[::-1]
        shifted = []
        for number, corner in enumerate(itertools.product(range(4), repeat=dimension)):
            shift = int(strides @ corner)
            shifted.append(jnp.pad(by_corner[:, number, : cells - shift], ((0, 0), (shift, 0))))
        total = functools.reduce(jnp.add, shifted)
        return total.reshape((channels,) + (self.nodes,) * dimension)

    def spread(self, sample: Sample) -> Float[Array, "..."]:
        """Each node's B-spline summed over the rows, with their weights."""
        return self._spreads(sample, 1)[0]

    def _spline_spectrum(self) -> Float[Array, "..."]:
        """The real Fourier transform of one B-spline's values at the nodes."""
        along_axis = (2 + np.cos(2 * np.pi * np.fft.fftfreq(self.nodes))) / 3
        spectrum = functools.reduce(np.multiply.outer, [along_axis] * self.dimension)
        return jnp.asarray(spectrum[..., : self.nodes // 2 + 1], self.center.dtype)

    def _offsets(self, steps: np.ndarray) -> Float[Array, "d ..."]:
        """The grid of whitened offsets with these numbers of spacings along each axis."""
        axis = jnp.asarray(steps * self.spacing, self.center.dtype)
        return jnp.stack(jnp.meshgrid(*[axis] * self.dimension, indexing="ij"))

    def _node_points(self) -> Float[Array, "d nodes"]:
        steps = np.arange(self.nodes) - self.nodes // 2
        offsets = self._offsets(steps).reshape(self.dimension, -1)
        return self.center[:, None] + linalg.inverse(self.whiten) @ offsets

    def summarize(self, sample: Sample) -> Sample:
        """Signed masses on the nodes that give the same smooth sums as the rows."""

        def deconvolved() -> Float[Array, "2 nodes"]:
            spreads = self._spreads(sample, 2)
            axes = range(1, self.dimension + 1)
            spectra = jnp.fft.rfftn(spreads, axes=axes) / self._spline_spectrum()
            return jnp.fft.irfftn(spectra, spreads.shape[1:], axes).reshape(2, -1)

        return Sample.of(self._node_points(), *only_if(self.used, deconvolved))

    @property
    def blur_variance(self) -> float:
        """The variance along each axis that `blur` adds to a row: that of a cubic B-spline."""
        return self.spacing**2 / 3

    def _strays(self, sample: Sample, outside: Bool[Array, "blocks size"]) -> tuple[Array, ...]:
        """The rows off the lattice, as `Sample.where` gives them.

        Each moves by the blur's standard deviation, with arbitrary signs, so that all blur alike.
        """
        points, *masses = sample.where(outside, _STRAY_ROWS)
        signs = np.random.default_rng(0).choice([-1, 1], points.shape)
        moves = (signs * self.blur_variance**0.5).astype(points.dtype)
        return points + linalg.inverse(self.whiten) @ moves, *masses

    def blur(self, sample: Sample) -> tuple[Sample, Bool[Array, ""]]:
        """The rows as positive masses on the nodes, and whether that holds them all.

        Empty nodes are left out. Rows off the lattice are kept, up to `_STRAY_ROWS`.
        """
        inside = self.covers(sample.points.mT)
        weights, squared = (
            jnp.where(inside, part, 0) for part in (sample.weights, sample.squared_weights)
        )
        masses = self._spreads(
            dataclasses.replace(sample, weights=weights, squared_weights=squared), 2
        )
        nodes = (self._node_points(), *masses.reshape(2, -1))

        outside = ~inside & (sample.weights > 0)
        strays = self._strays(sample, outside)
        holds_all = outside.sum() <= _STRAY_ROWS

        both = Sample.of(*(jnp.concatenate(pair, -1) for pair in zip(nodes, strays, strict=True)))
        occupied = both.weights > 0
        count = occupied.sum(dtype=jnp.int32)
        _, capacity = both.limits
        size = both.block_size if plan.current().block_rows else _BLURRED_BLOCK
        return Sample.filled(both.where(occupied, capacity), count, (0, capacity), size), holds_all

    def transfer(self, profile: Profile) -> Float[Array, "2 channels ..."]:
        """The filter from `spread` to the spline coefficients of a kernel sum and its gradient.

        Its real and imaginary parts are apart, since diffrax warns of any complex array.
        """
        offsets = self._offsets(np.fft.fftfreq(self.nodes) * self.nodes)
        s = jnp.sum(offsets**2, axis=0) / 2
        value = profile(s, 0)
        gradient = -offsets * profile(s, 1)
        kernels = jnp.concatenate([value[None], gradient])
        # One spline spread the rows, and another will interpolate.
        spectrum = jax.vmap(jnp.fft.rfftn)(kernels) / self._spline_spectrum() ** 2
        return jnp.stack([spectrum.real, spectrum.imag])

    def convolve(
        self, spread: Float[Array, "..."], transfer: Float[Array, "2 channels ..."]
    ) -> Float[Array, "channels ..."]:
        """Those coefficients."""
        invert = functools.partial(jnp.fft.irfftn, s=spread.shape)
        return jax.vmap(invert)(jax.lax.complex(*transfer) * jnp.fft.rfftn(spread))

    def splined(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        """A spline's values at the nodes from its coefficients; or the `spread` of masses there."""
        for axis in range(self.dimension):
            values = (4 * values + jnp.roll(values, 1, axis) + jnp.roll(values, -1, axis)) / 6
        return values

    def interpolate(
        self, coefficients: Float[Array, "channels ..."], x: Float[Array, " d"], order: int
    ) -> Jet:
        """The spline's value and derivatives at one point that the lattice covers."""
        dimension = self.dimension
        positions = self._positions(x[:, None])[:, 0]
        axes = [_Location.of(position, self.nodes) for position in positions]
        corner = (jnp.int32(0), *(axis.first_node for axis in axes))
        window = jax.lax.dynamic_slice(coefficients, corner, (1 + dimension,) + (4,) * dimension)

        def evaluate(differentiated: int | None) -> Float[Array, " channels"]:
            """The value and the gradient, or their slopes along one axis."""
            total = window
            for k in reversed(range(dimension)):
                total = linalg.apply(total, _splines(axes[k].within, int(k == differentiated)))
            return total

        channels = evaluate(None)
        gradient = channels[1:] if order >= 1 else None
        hessian = None
        if order == 2:
            slopes = [evaluate(k)[1:] for k in range(dimension)]
            hessian = jnp.stack(slopes, axis=-1) / self.spacing
        return Jet(channels[0], gradient, hessian).pulled_back(self.whiten)
