"""`bandwidth="auto"`: the bandwidth for one line's band.

First the limit: the H at which the smoothing bias around the line just stands out from the noise,
equally in all directions. Then a share of it, small enough for the bias to be negligible. The
constants come from simulation; docs/coverage.md has the evidence.
"""

import dataclasses
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband._base import linalg
from jaxband._base.tracing import lean_scan
from jaxband._density import constants
from jaxband._density.climb import Climb, climb
from jaxband._density.kernels import Gaussian, Kernel, laguerre_gaussian
from jaxband._density.lattice import Lattice, summary_nodes
from jaxband._density.pairs import half_squares, moments, weighted
from jaxband._density.rows import Rows
from jaxband._density.scatter import discount_ties, robust_covariance, thin
from jaxband._density.sums import kernel_sum
from jaxband._inputs.sample import Sample

_PILOT_ROWS = 8192
_ANCHORS = 6
_ROUNDS = 6
# At the limit, the bias signal's energy is this many times that of its noise.
_SIGNAL_TO_NOISE = 5.0
# The least and the greatest share of the limit, and the noise that gets their geometric mean.
_SHARES = (0.46, 0.66)
_MIDDLING_NOISE = 0.285


def _pilot(rows: Rows, start: Array, slowness: Float[Array, "d d"]) -> Climb:
    """A rough line on the estimate of order 2, in units of its bandwidth."""

    def slope(z: Array) -> tuple[Array, Array]:
        return kernel_sum(lambda s, _: laguerre_gaussian(0, 0, s), rows, z, 1)[:2]

    return climb(slope, start, slowness)


def _steps(pilot: Climb) -> tuple[Float[Array, "steps-1 d"], Float[Array, " steps-1"]]:
    steps = jnp.diff(pilot.points, axis=0)
    return steps, jnp.sqrt(jnp.sum(steps**2, axis=-1) + 1e-6)


def _anchors(pilot: Climb) -> Float[Array, "anchors d"]:
    """Points spread evenly along the line."""
    lengths = _steps(pilot)[1]
    travelled = np.tri(len(lengths) + 1, len(lengths), -1, lengths.dtype) @ lengths
    targets = np.linspace(0, 1, _ANCHORS, dtype=lengths.dtype)[:, None]
    misses = (travelled / travelled[-1] - targets) * 2 * _ANCHORS
    return jax.nn.softmax(-(misses**2), axis=-1) @ pilot.points


def _log_noise(pilot: Climb, log_count: Array) -> Float[Array, ""]:
    """The logarithm of roughly the largest standard deviation of the error along the line.

    On a line, noise ξ in the slope v moves the point by v ∫ ξ/v² ds.
    """
    steps, lengths = _steps(pilot)
    log_scale = -jnp.log(pilot.heights.max())
    middles = Climb((pilot.records[:-1] + pilot.records[1:]) * (jnp.exp(log_scale) / 2))
    variances = middles.heights * jnp.exp(log_scale - log_count) / 2 ** (steps.shape[-1] / 2 + 1)
    squares = (jnp.sum(middles.gradients * steps, axis=-1) / lengths) ** 2 + variances
    earlier = np.tri(len(lengths), dtype=lengths.dtype)
    places = earlier @ lengths - lengths / 2
    reach = earlier * (jnp.sqrt(variances) * lengths / squares)
    errors = jnp.sum(reach @ jnp.exp(-((places[:, None] - places) ** 2) / 4) * reach, axis=-1)
    return jnp.log(jnp.max(squares * errors)) / 2


def _ring(dimension: int) -> np.ndarray:
    """Offsets of the probes around each anchor, in bandwidths."""
    axes = list(np.eye(dimension))
    if dimension <= 4:
        axes += [(a + s * b) / 2**0.5 for a, b in itertools.combinations(axes, 2) for s in (1, -1)]
    return 1.2 * np.concatenate([axes, np.negative(axes)])


def _bias_signal(rows: Rows, anchors: Float[Array, "anchors d"], order: int) -> Float[Array, "d d"]:
    """Σ D Dᵀ over the probes, over its trace under pure noise.

    D is the difference between the gradient estimates of this order and of the next.
    """
    dimension = anchors.shape[-1]
    ring = jnp.asarray(_ring(dimension), anchors.dtype)

    def around(anchor: Array) -> tuple[Array, Array]:
        def block(points: Array, weights: Array, squares: Array) -> tuple[Array, Array]:
            probes = anchor + ring
            s = half_squares(probes, points)
            slope = laguerre_gaussian(order // 2, dimension / 2, s)
            return moments(probes, points, weighted(slope, weights)), (s * slope**2) @ squares

        return rows.total(block)

    differences, noise = jax.lax.map(jax.checkpoint(around, prevent_cse=False), anchors)
    differences = differences.reshape(-1, dimension) * jax.lax.rsqrt(2 * noise.sum() + 1e-30)
    return differences.T @ differences


def _resize(signal: Float[Array, "d d"], most: float) -> Float[Array, ""]:
    """A damped Newton step in log h to the limit: the energy grows about as h⁹."""
    step = -jnp.log((linalg.trace(signal) + 0.1) / _SIGNAL_TO_NOISE) / 9
    return most * jnp.tanh(step / most)


def _refine_on_all_rows(
    points: Array, weights: Array, squares: Array, anchors: Array, order: int
) -> Float[Array, ""]:
    """The change in log h from a limit extrapolated from the pilot rows to the whole sample's."""
    if len(points) == 2 and (nodes := summary_nodes(points)) is not None:
        # Of a line too long for the lattice, the part at the mode serves: it is the sharpest.
        lattice = Lattice(anchors[-1], 1 / 3, 8.0, nodes)
        room = lattice.room()
        center = anchors[-1] + linalg.clip((anchors[0] - anchors[-1]) / 2, -room, room)
        lattice = dataclasses.replace(lattice, center=center)
        rows = lattice.summarize(lattice.cut(points, weights, squares)).rows
        anchors = linalg.clip(anchors, center - room, center + room)
    else:
        rows = Rows.of(points, weights, squares)

    def step(log_length: Array, _: None) -> tuple[Array, None]:
        zoom = jnp.exp(-log_length)
        signal = _bias_signal(rows.scaled(zoom), anchors * zoom, order)
        return log_length + _resize(signal, 0.25), None

    return lean_scan(step, jnp.zeros((), anchors.dtype), None, 3)[0]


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

    def adapt(factor: Array, _: None) -> tuple[Array, tuple[Climb, Array]]:
        whiten = linalg.inverse(factor)
        rows = Rows.of(whiten @ points, weights, squares)
        slowness = factor.T @ inverse_metric @ factor
        pilot = _pilot(rows.scaled(sharpen), sharpen * whiten @ start, slowness)
        anchors = _anchors(pilot) / sharpen
        signal = _bias_signal(rows, anchors, order)
        balance = dimension * signal / (linalg.trace(signal) + 1e-3)
        shape = jnp.linalg.cholesky(linalg.spectral(lambda v: (v + 0.02) ** -0.2, balance))
        shape *= jnp.exp(_resize(signal, 0.6) - linalg.log_determinant(shape) / dimension)
        return factor @ shape, (pilot, anchors @ factor.T)

    factor = jnp.linalg.cholesky(robust_covariance(points, weights)) * 1.2 / pilot_count**rate
    factor, history = lean_scan(adapt, factor, None, _ROUNDS)
    pilot, anchors = jax.tree.map(lambda rounds: rounds[-1], history)
    log_shrink = rate * jnp.log(pilot_count / count)
    if len(sample.weights) > _PILOT_ROWS:
        whiten = linalg.inverse(factor * jnp.exp(log_shrink))
        rows = (whiten @ sample.points, sample.weights, ties.mean() * sample.weights**2)
        log_shrink += _refine_on_all_rows(*rows, anchors @ whiten.T, order)

    # A steady line can afford a smaller share, which guards against bias too fine to detect.
    # The power of n offsets the noise's own trend, so that the share reflects the line's shape.
    log_noise = _log_noise(pilot, jnp.log(count) + (dimension + 4) * log_shrink)
    log_noise += 0.2 * jnp.log(count / 2000)
    low, high = _SHARES
    noisy = jax.nn.sigmoid(10 * (log_noise - math.log(_MIDDLING_NOISE)))
    share = low * jnp.exp(log_shrink + math.log(high / low) * noisy)
    if dimension > 2:
        # With few rows for the dimension, structure stays hidden and the limit overshoots.
        share *= jnp.clip((count / (1500 * (dimension - 2) ** 2)) ** 0.07, 0.85, 1)
    factor *= share * constants.equivalent_length(Gaussian(order), kernel, dimension)
    return factor @ factor.T
