"""`bandwidth="auto"`: the bandwidth for one line's band.

First the limit: the H at which the smoothing bias around the line just stands out from the noise,
equally in all directions. Then a share of it, small enough for the bias to be negligible. The
constants come from simulation; docs/coverage.md has the evidence.
"""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband._base import linalg
from jaxband._base.tracing import lean_scan
from jaxband._density import constants
from jaxband._density.climb import climb
from jaxband._density.kernels import Gaussian, Kernel, laguerre_gaussian
from jaxband._density.lattice import Lattice
from jaxband._density.scatter import discount_ties, robust_covariance, thin
from jaxband._density.sums import Rows, kernel_sum, offsets_from, weighted
from jaxband._inputs.sample import Sample

_PILOT_ROWS = 8192
_ANCHORS = 6
_ROUNDS = 6
# At the limit, the bias signal's energy is this many times that of its noise.
_SIGNAL_TO_NOISE = 5.0
# The least and the greatest share of the limit, and the noise that gets their geometric mean.
_SHARES = (0.46, 0.66)
_MIDDLING_NOISE = 0.285


class _Pilot(NamedTuple):
    """A rough line, and the estimate of order 2 that it climbs, in units of its bandwidth."""

    points: Float[Array, "steps d"]
    values: Float[Array, " steps"]
    gradients: Float[Array, "steps d"]

    @classmethod
    def follow(cls, rows: Rows, start: Array, slowness: Float[Array, "d d"]) -> "_Pilot":
        def slope(z: Array) -> tuple[Array, Array]:
            return kernel_sum(lambda s, _: laguerre_gaussian(0, 0, s), rows, z, 1)[:2]

        return cls(*climb(slope, start, slowness))

    def _lengths(self) -> Float[Array, " steps-1"]:
        return jnp.sqrt(jnp.sum(jnp.diff(self.points, axis=0) ** 2, axis=-1) + 1e-6)

    def anchors(self) -> Float[Array, "anchors d"]:
        """Points spread evenly along the line."""
        travelled = jnp.cumsum(jnp.pad(self._lengths(), (1, 0)))
        targets = jnp.linspace(0, 1, _ANCHORS, dtype=travelled.dtype)[:, None]
        misses = (travelled / travelled[-1] - targets) * 2 * _ANCHORS
        return jax.nn.softmax(-(misses**2), axis=-1) @ self.points

    def noise(self, count: Array) -> Float[Array, ""]:
        """Roughly the largest standard deviation of the error along the line.

        On a line, noise ξ in the slope v moves the point by v ∫ ξ/v² ds.
        """
        lengths, dimension = self._lengths(), self.points.shape[-1]
        scale = self.values.max()
        gradients = (self.gradients[:-1] + self.gradients[1:]) / (2 * scale)
        variances = (self.values[:-1] + self.values[1:]) / (2 * scale)
        variances /= scale * count * 2 ** (dimension / 2 + 1)
        slopes = jnp.sum(gradients * jnp.diff(self.points, axis=0), axis=-1) / lengths
        squares = slopes**2 + variances
        places = jnp.cumsum(lengths) - lengths / 2
        apart = (places[:, None] - places) ** 2 / 4
        reach = jnp.tril(jnp.sqrt(squares[:, None] * variances) * lengths / squares)
        errors = jnp.sum(reach @ jnp.exp(-apart) * reach, axis=-1)
        return jnp.sqrt(errors.max())


def _ring(dimension: int) -> np.ndarray:
    """Offsets of the probes around each anchor, in bandwidths."""
    axes = list(np.eye(dimension))
    if dimension <= 4:
        axes += [(a + s * b) / 2**0.5 for a, b in itertools.combinations(axes, 2) for s in (1, -1)]
    return 1.2 * np.concatenate([axes, np.negative(axes)])


def _bias_signal(
    rows: Rows, anchors: Float[Array, "anchors d"], length: Array | float, order: int
) -> Float[Array, "d d"]:
    """Σ D Dᵀ over the probes, over its trace under pure noise.

    D is the difference between the gradient estimates of this order and of the next.
    """
    dimension = anchors.shape[-1]
    ring = jnp.asarray(_ring(dimension), anchors.dtype) * length

    def around(anchor: Array) -> tuple[Array, Array]:
        def block(points: Array, weights: Array, squares: Array) -> tuple[Array, Array]:
            offsets, s = offsets_from(anchor + ring, points)
            slope = laguerre_gaussian(order // 2, dimension / 2, s / length**2)
            return jnp.einsum("pdn,pn->pd", offsets, weighted(slope, weights)), (
                s * slope**2
            ) @ squares

        return rows.total(block)

    differences, noise = jax.lax.map(jax.checkpoint(around, prevent_cse=False), anchors)
    differences = differences.reshape(-1, dimension) / jnp.sqrt(2 * noise.sum() + 1e-30)
    return differences.T @ differences


def _resize(signal: Float[Array, "d d"], most: float) -> Float[Array, ""]:
    """A damped Newton step to the limit: the energy grows about as the ninth power of h."""
    step = jnp.log(_SIGNAL_TO_NOISE / (linalg.trace(signal) + 0.1)) / 9
    return jnp.exp(most * jnp.tanh(step / most))


def _refine_on_all_rows(rows: Rows, anchors: Array, order: int) -> Float[Array, ""]:
    """The factor that takes a limit extrapolated from the pilot rows to the whole sample's."""
    if anchors.shape[-1] == 2 and rows.count >= 3 * 128**2:
        # Of a line too long for the lattice, the part at the mode serves: it is the sharpest.
        lattice = Lattice(anchors[-1], 0.25, 8.0, 128)
        room = lattice.room()
        center = anchors[-1] + jnp.clip((anchors[0] - anchors[-1]) / 2, -room, room)
        rows = dataclasses.replace(lattice, center=center).summarize(rows).rows
        anchors = jnp.clip(anchors, center - room, center + room)

    def step(length: Array, _: None) -> tuple[Array, None]:
        return length * _resize(_bias_signal(rows, anchors, length, order), 0.25), None

    return lean_scan(step, jnp.ones((), anchors.dtype), None, 3)[0]


def for_line(
    sample: Sample, start: Float[Array, " d"], metric: Float[Array, "d d"], kernel: Kernel
) -> Float[Array, "d d"]:
    """H for a band along the line from `start` to its mode."""
    dimension, order = len(start), kernel.order
    points, weights = thin(sample.points, sample.weights, _PILOT_ROWS)
    pilot_count, count = 1 / jnp.sum(weights**2), 1 / jnp.sum(sample.weights**2)
    weights, ties = discount_ties(points, weights)
    squares, rate = ties * weights**2, 1 / (dimension + 2 + 2 * order)
    inverse_metric = linalg.inverse(metric)
    # Pilots of order 2 get the same resolution at every order: half the limit of order 6.
    sharpen = 2 * constants.equivalent_length(Gaussian(6), Gaussian(order), dimension)

    def adapt(factor: Array, _: None) -> tuple[Array, tuple[_Pilot, Array]]:
        whiten = linalg.inverse(factor)
        rows = Rows.of(whiten @ points, weights, squares)
        sharper = Rows(sharpen * rows.points, rows.weights, rows.squares, rows.count)
        slowness = factor.T @ inverse_metric @ factor
        pilot = _Pilot.follow(sharper, sharpen * whiten @ start, slowness)
        anchors = pilot.anchors() / sharpen
        signal = _bias_signal(rows, anchors, 1.0, order)
        balance = dimension * signal / (linalg.trace(signal) + 1e-3)
        shape = jnp.linalg.cholesky(linalg.spectral(lambda v: (v + 0.02) ** -0.2, balance))
        shape *= _resize(signal, 0.6) / jnp.exp(linalg.log_determinant(shape) / dimension)
        return factor @ shape, (pilot, anchors @ factor.T)

    factor = jnp.linalg.cholesky(robust_covariance(points, weights)) * 1.2 / pilot_count**rate
    factor, history = lean_scan(adapt, factor, None, _ROUNDS)
    pilot, anchors = jax.tree.map(lambda rounds: rounds[-1], history)
    shrink = (pilot_count / count) ** rate
    if len(sample.weights) > _PILOT_ROWS:
        whiten = linalg.inverse(factor * shrink)
        rows = Rows.of(whiten @ sample.points, sample.weights, ties.mean() * sample.weights**2)
        shrink *= _refine_on_all_rows(rows, anchors @ whiten.T, order)

    # A steady line can afford a smaller share, which guards against bias too fine to detect.
    # The power of n offsets the noise's own trend, so that the share reflects the line's shape.
    noise = pilot.noise(count * shrink ** (dimension + 4)) * (count / 2000) ** 0.2
    low, high = _SHARES
    share = low * (high / low) ** jax.nn.sigmoid(10 * jnp.log(noise / _MIDDLING_NOISE))
    if dimension > 2:
        # With few rows for the dimension, structure stays hidden and the limit overshoots.
        share *= jnp.clip((count / (1500 * (dimension - 2) ** 2)) ** 0.07, 0.85, 1)
    factor *= shrink * share * constants.equivalent_length(Gaussian(order), kernel, dimension)
    return factor @ factor.T
