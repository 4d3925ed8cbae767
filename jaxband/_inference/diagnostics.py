"""Reasons not to trust a band that could be computed."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxband._estimators import lattice_uses
from jaxband._estimators.estimator import KernelEstimator
from jaxband._estimators.kernels import Gaussian
from jaxband._estimators.surface import Logarithm
from jaxband._estimators.tables import tabulated
from jaxband._flow.solver import rough_line
from jaxband._inference.fit import Method
from jaxband._inference.linearization import FittedLine
from jaxband._inference.quantile import chi_square_quantile
from jaxband._sample.layout import GLANCE_ROWS
from jaxband._status import Status, combine, flag
from jaxband._xla import linalg, spectra
from jaxband._xla.control import cond_any
from jaxband._xla.jet import Jet

# In kernel widths: linear draws hold up to this standard error.
_LINEAR_SPREAD = 0.5

# Rows needed near each place on the line that is checked.
_FEWEST_NEIGHBOURS = 4.0

# Of the test for a zero gradient at the start.
_START_TEST_LEVEL = 0.95
#: That test's bandwidth over the line's.
START_TEST_WIDENING = 1.3
# In bandwidths: the default method heeds the test only this near a critical point.
_NEAR_CRITICAL_POINT = 0.5

# In kernel widths: draws with a smaller standard error cannot change basin.
_SAFE_SPREAD = 0.35
# Draws that are followed uphill.
_PROBE_COUNT = 32
# The share of them that may end elsewhere.
_MOST_STRAYS = 0.1
# An end is another mode if it is this many kernel widths away, and
_OTHER_MODE_WIDTHS = 2.0
# either this many of the data's standard deviations away,
_OTHER_MODE_DEVIATIONS = 0.6
#: or across a valley that falls to this share of the lower peak.
OTHER_MODE_VALLEY = 0.7


def is_flat(gradient: Float[Array, " d"], covariance: Float[Array, "d d"]) -> Bool[Array, ""]:
    """Whether a Wald test fails to reject a zero gradient."""
    statistic = linalg.dot(gradient, linalg.apply(linalg.inverse(covariance), gradient))
    return statistic < chi_square_quantile(_START_TEST_LEVEL, len(gradient))


def _start_is_flat(model: FittedLine) -> Bool[Array, ""]:
    """`is_flat` with a little more smoothing than the line has, which gives it far more power."""
    start, widening = model.trajectory.points[:1], START_TEST_WIDENING
    gradient = Jet(
        None, model.field.inverse_height * linalg.inverse(model.field.to_bandwidths).T[None]
    )

    def test(own: KernelEstimator) -> Array:
        wide = KernelEstimator.of(own.sample, widening**2 * own.bandwidth, own.kernel)
        terms = wide.influence(start, gradient)
        mean = own.sample.total(lambda points, weights, _: terms(points)[0] @ weights)
        noise = own.sample.covariance(terms, centred=False)[0, :, 0]
        return is_flat(mean, noise)

    return model.estimator.locally(start, test, widening)


@functools.cache
def _probes(dimension: int) -> np.ndarray:
    """Evenly spread standard normal points, in pairs ±u, after a first one at the origin."""
    count = _PROBE_COUNT // 2
    radii = np.sqrt(-2 * np.log((np.arange(count) + 0.5) / count))
    points = np.random.default_rng(0).normal(size=(count, dimension))
    turns = np.pi * 0.6180339887 * np.arange(count)
    points[:, -2:] = radii[:, None] * np.stack([np.cos(turns), np.sin(turns)], axis=1)
    return np.concatenate([np.zeros((1, dimension)), points, -points])


def _stray_share(model: FittedLine, to_widths: Array, spread: Array) -> Float[Array, ""]:
    """The share of draws that end at another mode than the estimated line.

    Linear draws hold until they are about half a kernel wide. From there they follow the
    estimate's own field. `spread` is their covariance `(m, d, d)`, in kernel widths.
    """
    estimator = model.estimator
    walls = model.field.walls
    when = jnp.argmax(jnp.minimum(jnp.linalg.trace(spread), _LINEAR_SPREAD**2))
    center = model.trajectory.points[when]
    variances, axes = spectra.eigh(spread[when])
    probes = jnp.asarray(_probes(len(center)), center.dtype) * linalg.safe_sqrt(variances) @ axes.T
    starts = center + linalg.apply(linalg.inverse(to_widths), probes)
    starts = starts if walls is None else walls.clip(starts)

    surface = tabulated(estimator, center, lattice_uses.BASIN_CHECK) or estimator
    # An estimate that can be negative has no logarithm below about the peak of one row's kernel.
    one_row = estimator.reference(center).normalizer / estimator.sample.effective_count
    climb = functools.partial(rough_line, Logarithm(surface, one_row), to_widths, walls)
    ends = jax.vmap(climb)(starts)[:, -1]
    moves = ends - ends[0]

    # Bumps of noise on one broad peak are not other modes: there must be distance or a valley.
    _, scatter = estimator.sample.thin(4 * GLANCE_ROWS).moments()
    deviations = jnp.sqrt(linalg.dot(moves, linalg.apply(linalg.inverse(scatter), moves)))
    heights, between = jnp.split(surface.jet(jnp.vstack([ends, ends - moves / 2]), 0).value, 2)
    valley = between < OTHER_MODE_VALLEY * jnp.minimum(heights, heights[0])
    apart = linalg.norm(linalg.apply(to_widths, moves)) > _OTHER_MODE_WIDTHS
    strays = apart & ((deviations > _OTHER_MODE_DEVIATIONS) | valley)
    return jnp.sum(strays, dtype=center.dtype) / _PROBE_COUNT


def _probed_share(model: FittedLine, covariance: Array, probed: Array | bool) -> Float[Array, ""]:
    """`_stray_share`, or zero if the draws are too close together to change basin."""
    line = model.trajectory
    ruler = model.estimator.reference(line.points[0]).ruler
    spread = linalg.sandwich(ruler, covariance)
    variance = jnp.linalg.trace(spread).max()
    loose = ~(variance < _SAFE_SPREAD**2) & (line.failure == 0) & probed
    return cond_any(
        loose, lambda: loose * _stray_share(model, ruler, spread), lambda: jnp.zeros_like(variance)
    )


def has_nowhere_to_go(model: FittedLine) -> Bool[Array, ""]:
    """Whether it starts near a critical point. Else draws followed in full need no direction."""
    return model.first_gap < _NEAR_CRITICAL_POINT


def _start_doubt(model: FittedLine, followed_in_full: bool) -> Int[Array, ""]:
    """`CRITICAL_START` if the gradient at the start cannot be told from zero."""
    estimator = model.estimator
    if not estimator.is_kernel_sum:
        # Of a high order, or its own bias would pass for a slope at the start.
        estimator = KernelEstimator.of(estimator.sample, model.bandwidths[0], Gaussian(order=6))
    flat = _start_is_flat(dataclasses.replace(model, estimator=estimator))
    if followed_in_full:
        flat &= has_nowhere_to_go(model)
    return flag(flat, Status.CRITICAL_START)


def stray_status(share: Float[Array, ""]) -> Int[Array, ""]:
    """`BASIN_BOUNDARY` if this share of draws at other modes is too large."""
    return flag(share > _MOST_STRAYS, Status.BASIN_BOUNDARY)


def diagnose(
    model: FittedLine, method: Method, covariance: Array, share: Array | None, probed: Array | bool
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """A status, and the share of draws that end at another mode, unless the method gave that.

    Where the draws are not to be `probed` for it, that share is zero.
    """
    model, covariance = jax.lax.stop_gradient((model, covariance))
    start_doubt = 0 if method.tests_its_start else _start_doubt(model, share is not None)
    share = _probed_share(model, covariance, probed) if share is None else share
    sources = model.estimator.sample.sources
    status = combine(
        0 if sources is None else sources.status,
        flag(
            model.surroundings.fewest_neighbours < _FEWEST_NEIGHBOURS,
            Status.FEW_OBSERVATIONS,
        ),
        start_doubt,
        stray_status(share),
    )
    return status, share
