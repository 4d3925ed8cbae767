"""`bandwidth="auto"`: the bandwidth for one line's band.

The bias of a kernel of order r is estimated by D, the difference between the gradient estimates of
orders r and r + 2. The *limit* is the H at which D, around a rough line, has a fixed multiple of
the energy that noise alone would give it, equally in all directions. The bandwidth is a share of
that limit, small enough for the bias to be negligible. docs/coverage.md has the evidence.
"""

import dataclasses
import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband import _recipe as recipe
from jaxband._estimators import integrals
from jaxband._estimators.estimator import KernelEstimator
from jaxband._estimators.kernels import GAUSSIAN, Gaussian, Kernel, laguerre_gaussian
from jaxband._estimators.mean_shift import mean_shift
from jaxband._estimators.sums import kernel_sum
from jaxband._estimators.tables import lattice_for
from jaxband._sample.sample import Sample
from jaxband._sample.scatter import level_piles, robust_covariance
from jaxband._xla import linalg
from jaxband._xla.batching import chunk_size, map_batches
from jaxband._xla.control import either, lean_scan, only_if
from jaxband._xla.jet import Jet
from jaxband._xla.pairs import half_squares, moments, weighted


def _steps(points: Float[Array, "k d"]) -> tuple[Float[Array, "k-1 d"], Float[Array, " k-1"]]:
    steps = jnp.diff(points, axis=0)
    return steps, jnp.sqrt(jnp.sum(steps**2, axis=-1) + 1e-6)


def _anchors(points: Float[Array, "k d"]) -> Float[Array, "anchors d"]:
    """Points spread evenly along a line, as a smooth function of it."""
    lengths, count = _steps(points)[1], recipe.AUTO_ANCHORS
    travelled = np.tri(len(lengths) + 1, len(lengths), -1, lengths.dtype) @ lengths
    targets = np.linspace(0, 1, count, dtype=lengths.dtype)[:, None]
    misses = (travelled / travelled[-1] - targets) * 2 * count
    return jax.nn.softmax(-(misses**2), axis=-1) @ points


def _log_noise(points: Float[Array, "k d"], jets: Jet, log_count: Array) -> Float[Array, ""]:
    """The logarithm of roughly the largest standard deviation of the error along the line.

    On a line, noise ξ in the slope v moves the point by v ∫ ξ/v² ds.
    """
    steps, lengths = _steps(points)
    log_scale = -jnp.log(jets.value.max())
    middles = jax.tree.map(lambda a: (a[:-1] + a[1:]) * (jnp.exp(log_scale) / 2), jets)
    variances = middles.value * jnp.exp(log_scale - log_count) / 2 ** (steps.shape[-1] / 2 + 1)
    squares = (jnp.sum(middles.gradient * steps, axis=-1) / lengths) ** 2 + variances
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
    return recipe.AUTO_RING * np.concatenate([axes, np.negative(axes)])


def _bias_signal(rows: Sample, anchors: Float[Array, "k d"], order: int) -> Float[Array, "d d"]:
    """Σ D Dᵀ over the probes, divided by its trace under pure noise, for a bandwidth of one."""
    dimension = anchors.shape[-1]
    ring = jnp.asarray(_ring(dimension), anchors.dtype)

    def around(probes: Array) -> tuple[Array, Array]:
        def block(points: Array, weights: Array, squares: Array) -> tuple[Array, Array]:
            s = half_squares(probes, points)
            slope = laguerre_gaussian(order // 2, dimension / 2, s)
            return moments(probes, points, weighted(slope, weights)), (s * slope**2) @ squares

        return rows.total(block)

    at_once = max(len(ring), chunk_size(2 * dimension * rows.block_size))
    probes = (anchors[:, None] + ring).reshape(-1, dimension)
    differences, noise = map_batches(around, probes, at_once)
    differences *= jax.lax.rsqrt(2 * noise.sum() + 1e-30)
    return differences.T @ differences


def _resize(signal: Float[Array, "d d"], most: float) -> Float[Array, ""]:
    """A damped Newton step in log h to the limit: the energy grows about as h⁹."""
    step = -jnp.log((linalg.trace(signal) + 0.1) / recipe.BIAS_SIGNAL_TO_NOISE) / 9
    return most * jnp.tanh(step / most)


def refine_limit(sample: Sample, limit: Float[Array, "d d"], anchors: Array, order: int) -> Array:
    """The change in log h from a guess at the limit to the whole sample's own limit."""
    whiten = linalg.whitener(limit)

    def search(rows: Sample, anchors: Array) -> Array:
        rows = rows.mapped(whiten)

        def step(log_length: Array, _: None) -> tuple[Array, None]:
            zoom = jnp.exp(-log_length)
            signal = _bias_signal(rows.scaled(zoom), anchors * zoom, order)
            return log_length + _resize(signal, recipe.AUTO_REFINING_STEP), None

        return lean_scan(step, jnp.zeros((), limit.dtype), None, recipe.AUTO_REFINEMENTS)[0]

    estimator, z = KernelEstimator.of(sample, limit, Gaussian(6)), anchors @ whiten.T
    lattice = lattice_for(estimator, anchors[-1], recipe.BANDWIDTH_SEARCH)
    if lattice is None:
        return search(sample, z)
    # Of a line too long for the lattice, the part at the mode serves: it is the sharpest.
    room = lattice.room()
    center = z[-1] + linalg.clip((z[0] - z[-1]) / 2, -room, room)
    moved = dataclasses.replace(lattice, center=linalg.inverse(whiten) @ center)

    near = linalg.clip(z, center - room, center + room)
    binned = only_if(moved.used, lambda: search(moved.summarize(sample), near))
    if moved.always_used:
        return binned
    return jnp.where(moved.used, binned, only_if(moved.extent == 0, lambda: search(sample, z)))


def for_line(sample: Sample, start: Float[Array, " d"], kernel: Kernel) -> Float[Array, "d d"]:
    """H for a band along the line from `start` to its mode."""
    dimension, order, pilot = len(start), kernel.order, sample.thin(recipe.PILOT_ROWS)
    pilot_count, count = pilot.effective_count, sample.effective_count
    (pilot, ties), rate = level_piles(pilot), 1 / (dimension + 2 + 2 * order)
    plain_gaussian = functools.partial(GAUSSIAN.profile, dimension)
    # The rough line is on an estimate of order 2, at half the limit that order 6 would have.
    sharpen = 2 * integrals.equivalent_length(Gaussian(6), Gaussian(order), dimension)

    def adapt(factor: Array, _: None) -> tuple[Array, tuple[Array, Jet, Array]]:
        """One Newton step in the size and the shape of the limit's Cholesky factor."""
        whiten = linalg.inverse(factor)
        rows = pilot.mapped(whiten)
        slope = functools.partial(kernel_sum, plain_gaussian, rows.scaled(sharpen), order=1)
        points, jets = mean_shift(slope, sharpen * whiten @ start, factor.T @ factor)
        anchors = _anchors(points) / sharpen
        signal = _bias_signal(rows, anchors, order)
        balance = dimension * signal / (linalg.trace(signal) + 1e-3)
        floor, power = recipe.AUTO_SHAPE_FLOOR, recipe.AUTO_SHAPE_POWER
        shape = jnp.linalg.cholesky(linalg.spectral(lambda v: (v + floor) ** power, balance))
        log_size = _resize(signal, recipe.AUTO_STEP) - linalg.log_determinant(shape) / dimension
        return factor @ shape * jnp.exp(log_size), (points, jets, anchors @ factor.T)

    length = recipe.AUTO_FIRST_GUESS / pilot_count**rate
    guess = length * jnp.linalg.cholesky(robust_covariance(pilot))
    factor, history = lean_scan(adapt, guess, None, recipe.AUTO_ROUNDS)
    points, jets, anchors = jax.tree.map(lambda rounds: rounds[-1], history)

    # The pilot rows' limit is carried to all rows at the asymptotic rate, and then corrected.
    log_shrink, thinned = rate * jnp.log(pilot_count / count), sample.exceeds(recipe.PILOT_ROWS)
    limit = factor @ factor.T * jnp.exp(2 * log_shrink)
    rows = dataclasses.replace(sample, squares=ties * sample.squares)
    change = either(thinned, lambda: refine_limit(rows, limit, anchors, order), lambda: 0 * ties)
    log_shrink += jnp.where(thinned, change, 0)

    # A steady line can afford a smaller share, which guards against bias too fine to detect.
    log_noise = _log_noise(points, jets, jnp.log(count) + (dimension + 4) * log_shrink)
    log_noise += recipe.AUTO_NOISE_TREND[1] * jnp.log(count / recipe.AUTO_NOISE_TREND[0])
    low, high = recipe.AUTO_SHARES
    noisy = jax.nn.sigmoid(recipe.AUTO_SWITCH * (log_noise - math.log(recipe.AUTO_MIDDLING_NOISE)))
    share = low * jnp.exp(log_shrink + math.log(high / low) * noisy)
    if dimension > 2:
        # With few rows for the dimension, structure stays hidden and the limit overshoots.
        enough, power, least = recipe.AUTO_FEW_ROWS
        share *= jnp.clip((count / (enough * (dimension - 2) ** 2)) ** power, least, 1)
    factor *= share * integrals.equivalent_length(Gaussian(order), kernel, dimension)
    return factor @ factor.T
