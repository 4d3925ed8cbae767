"""Reasons not to trust a band that could be computed."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxband import _recipe as recipe
from jaxband._estimators.estimator import KernelEstimator
from jaxband._estimators.kernels import Gaussian
from jaxband._estimators.mean_shift import mean_shift
from jaxband._estimators.tables import tabulated
from jaxband._inference.linearization import FittedLine
from jaxband._inference.quantile import chi_square_quantile
from jaxband._status import Status, combine, flag
from jaxband._xla import linalg, spectra
from jaxband._xla.control import cond_any
from jaxband._xla.jet import Jet


def _start_is_flat(model: FittedLine) -> Bool[Array, ""]:
    """Whether a Wald test fails to reject a zero gradient at the start.

    The test smooths a little more than the line does, which gives it far more power.
    """
    start, widening = model.trajectory.points[:1], recipe.START_TEST.widening
    gradient = Jet(None, model.field.gain * linalg.inverse(model.field.ruler).T[None])

    def statistic(own: KernelEstimator) -> Array:
        wide = KernelEstimator.of(own.sample, widening**2 * own.bandwidth, own.kernel)
        terms = wide.influence(start, gradient)
        mean = own.sample.total(lambda points, weights, _: terms(points)[0] @ weights)
        noise = own.sample.covariance(terms, centred=False)[0, :, 0]
        return mean @ linalg.inverse(noise) @ mean

    threshold = chi_square_quantile(recipe.START_TEST.level, start.shape[1])
    return model.estimator.locally(start, statistic, widening) < threshold


@functools.cache
def _probes(dimension: int) -> np.ndarray:
    """Evenly spread standard normal points, in pairs ±u, after a first one at the origin."""
    count = recipe.BASIN.probes // 2
    radii = np.sqrt(-2 * np.log((np.arange(count) + 0.5) / count))
    points = np.random.default_rng(0).normal(size=(count, dimension))
    turns = np.pi * 0.6180339887 * np.arange(count)
    points[:, -2:] = radii[:, None] * np.stack([np.cos(turns), np.sin(turns)], axis=1)
    return np.concatenate([np.zeros((1, dimension)), points, -points])


def _stray_share(model: FittedLine, ruler: Array, spread: Array) -> Float[Array, ""]:
    """The share of draws that end at another mode than the estimated line.

    Linear draws hold until they are about half a kernel wide. From there they follow the
    estimate's own field. `spread` is their covariance `(m, d, d)`, in kernel widths by `ruler`.
    """
    unruler, gain = linalg.inverse(ruler), model.field.gain
    when = jnp.argmax(jnp.minimum(linalg.trace(spread), recipe.LINEAR.spread**2))
    center, (values, vectors) = model.trajectory.points[when], spectra.eigh(spread[when])
    offsets = jnp.asarray(_probes(len(ruler)), ruler.dtype) * linalg.safe_sqrt(values) @ vectors.T
    # The table is wider than these few steps are long, so no point leaves it.
    surface = tabulated(model.estimator, center, recipe.LATTICES.basin_check) or model.estimator

    def inside(z: Array) -> Array:
        x, walls = linalg.apply(unruler, z), model.field.walls
        return x if walls is None else walls.clip(x)

    def slope(z: Array) -> Jet:
        # Over the height, a step is that of mean shift; the length keeps it under a width.
        jet = surface.jet(inside(z), 1).pulled_back(unruler).scaled(gain)
        return Jet(jnp.hypot(jet.value, 2 * linalg.norm(jet.gradient)), jet.gradient)

    points, jets = mean_shift(slope, ruler @ center + offsets, unruler.T @ unruler)
    ends = linalg.apply(ruler, inside(points[-1]))
    steps, heights = ends - ends[0], jets.value[-1]
    # Bumps of noise on one broad peak are not other modes: there must be distance or a valley.
    scatter = linalg.sandwich(
        ruler, model.estimator.sample.thin(4 * recipe.ROWS.glance).moments()[1]
    )
    deviations = jnp.sqrt(jnp.sum(steps @ linalg.inverse(scatter) * steps, axis=-1))
    between = gain * surface.jet(linalg.apply(unruler, ends - steps / 2), 0).value
    valley = between < recipe.BASIN.other_mode_valley * jnp.minimum(heights, heights[0])
    apart = linalg.norm(steps) > recipe.BASIN.other_mode_widths
    strays = apart & ((deviations > recipe.BASIN.other_mode_deviations) | valley)
    return jnp.sum(strays, dtype=ruler.dtype) / recipe.BASIN.probes


def _probed_share(model: FittedLine, covariance: Array, probed: Array | bool) -> Float[Array, ""]:
    """`_stray_share`, or zero if the draws are too close together to change basin."""
    line = model.trajectory
    ruler = model.estimator.reference(line.points[0]).ruler
    spread = linalg.sandwich(ruler, covariance)
    variance = linalg.trace(spread).max()
    loose = ~(variance < recipe.BASIN.safe_spread**2) & (line.failure == 0) & probed
    return cond_any(
        loose, lambda: loose * _stray_share(model, ruler, spread), lambda: jnp.zeros_like(variance)
    )


def diagnose(
    model: FittedLine, covariance: Array, share: Array | None, probed: Array | bool
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """A status, and the share of draws that end at another mode, unless the method gave that.

    Where the draws are not to be `probed` for it, that share is zero.
    """
    model, covariance = jax.lax.stop_gradient((model, covariance))
    line, estimator = model.trajectory, model.estimator
    # Draws that were followed in full need no clear direction, unless the line has nowhere to go.
    assert line.solution is not None
    exposed = share is None or line.solution.steps.gaps[0] < recipe.START_TEST.near_critical_point
    share = _probed_share(model, covariance, probed) if share is None else share
    if not estimator.is_kernel_sum:
        # Of a high order, or its own bias would pass for a slope at the start.
        estimator = KernelEstimator.of(estimator.sample, model.bandwidths[0], Gaussian(order=6))
    checks = np.linspace(0, len(line.points) - 1, recipe.SUPPORT.checks).round().astype(int)
    neighbours = estimator.locally(line.points[checks], lambda e: e.neighbours(line.points[checks]))
    sources = estimator.sample.sources
    status = combine(
        0 if sources is None else sources.status,
        flag(neighbours.min() < recipe.SUPPORT.fewest_neighbours, Status.FEW_OBSERVATIONS),
        flag(
            exposed & _start_is_flat(dataclasses.replace(model, estimator=estimator)),
            Status.CRITICAL_START,
        ),
        flag(share > recipe.BASIN.most_strays, Status.BASIN_BOUNDARY),
    )
    return status, share
