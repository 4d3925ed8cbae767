"""Reasons not to trust a band that could be computed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxband._base import linalg
from jaxband._base.chi_square import chi_square_quantile
from jaxband._base.status import Status, combine, flag
from jaxband._base.tracing import cond_any
from jaxband._density import constants
from jaxband._density.climb import climb
from jaxband._density.estimate import KDE
from jaxband._density.scatter import covariance, thin
from jaxband._density.sums import Jet, kernel_terms
from jaxband._draws.fit import Fit
from jaxband._flow.fields import Source

_FEWEST_NEIGHBOURS = 4.0
_TEST_WIDTH = 1.3
_PROBES = 32
_MOST_STRAYS = 0.1
# Draws whose standard deviation stays under this many kernel widths cannot change basin.
_SAFE_SPREAD = 0.35
_LINEAR_SPREAD = 0.5


def _start_is_flat(fit: Fit) -> Array:
    """Whether a 5% test fails to reject a zero gradient at the start.

    The test smooths a little more than the line does, which gives it far more power.
    """
    density, gain = fit._density, fit._trace.field.gain
    z = fit.points[:1] @ density.whiten.T
    identity = Jet(None, gain * jnp.eye(z.shape[1], dtype=z.dtype)[None])

    def block(points: Array, weights: Array, squares: Array) -> tuple[Array, Array]:
        terms = kernel_terms(density._profile, points / _TEST_WIDTH, z / _TEST_WIDTH, identity)[0]
        return terms @ weights, (terms * squares) @ terms.T

    gradient, noise = density._near(z, block, _TEST_WIDTH)
    return gradient @ linalg.inverse(noise) @ gradient < chi_square_quantile(0.95, z.shape[1])


@functools.cache
def _probes(dimension: int) -> np.ndarray:
    """Evenly spread standard normal points, in pairs ±u, after a first one at the origin."""
    count = _PROBES // 2
    radii = np.sqrt(-2 * np.log((np.arange(count) + 0.5) / count))
    points = np.random.default_rng(0).normal(size=(count, dimension))
    turns = np.pi * 0.6180339887 * np.arange(count)
    points[:, -2:] = radii[:, None] * np.stack([np.cos(turns), np.sin(turns)], axis=1)
    return np.concatenate([np.zeros((1, dimension)), points, -points])


def _quick_source(density: KDE, center: Float[Array, " d"]) -> Source:
    """Jets at many points: from a table, wider than a climb is long, if there can be one."""
    lattice = density._lattice(center, 128) if len(center) == 2 else None
    if lattice is None:
        return density._jet
    table = lattice.tabulate(lattice.spread(density.rows), lattice.transfer(density._profile))

    def source(x: Array, order: int) -> Jet:
        jets = jax.vmap(lambda z: table.jet(z, order))(linalg.apply(density.whiten, x))
        return jets.pulled_back(density.whiten)

    return source


def _stray_share(fit: Fit, spread: Float[Array, "m d d"]) -> Float[Array, ""]:
    """The share of draws that end at another mode than the estimated line.

    Linear draws hold until they are about half a kernel wide. From there they follow the
    estimate's own field. `spread` is their covariance, in kernel widths.
    """
    density, ruler = fit._density, fit._density._ruler
    unruler, variances = linalg.inverse(ruler), linalg.trace(spread)
    when = jnp.argmax(jnp.minimum(variances, _LINEAR_SPREAD**2))
    values, vectors = jnp.linalg.eigh(spread[when])
    offsets = jnp.asarray(_probes(len(ruler)), ruler.dtype) * linalg.safe_sqrt(values) @ vectors.T
    gain, source = fit._trace.field.gain, _quick_source(density, fit.points[when])

    def slope(z: Array) -> tuple[Array, Array]:
        # Over the height, a step is that of mean shift; the length keeps it under a width.
        jet = source(linalg.apply(unruler, z), 1)
        gradient = gain * linalg.apply(unruler.T, jet.gradient)
        return jnp.hypot(gain * jet.value, 2 * linalg.norm(gradient)), gradient

    slowness = unruler.T @ linalg.inverse(fit._trace.field.metric) @ unruler
    visited = climb(slope, ruler @ fit.points[when] + offsets, slowness)
    ends, heights = visited.points[-1], visited.heights[-1]
    # Bumps of noise on one broad peak are not other modes: there must be distance or a valley.
    steps = ends - ends[0]
    scatter = covariance(*thin(*density.rows.flat(), 4096))
    scatter /= constants.width(density.kernel, len(ruler)) ** 2
    distant = jnp.sum(steps @ linalg.inverse(scatter) * steps, axis=-1) > 0.6**2
    between = gain * source(linalg.apply(unruler, ends - steps / 2), 0).value
    valley = between < 0.7 * jnp.minimum(heights, heights[0])
    return jnp.sum((linalg.norm(steps) > 2) & (distant | valley), dtype=ruler.dtype) / _PROBES


def diagnose(
    fit: Fit, error_covariance: Float[Array, "m d d"]
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """A status, and the share of draws that end at another mode."""
    fit, error_covariance = jax.lax.stop_gradient((fit, error_covariance))
    density, ruler = fit._density, fit._density._ruler
    spread = linalg.sandwich(ruler, error_covariance)
    variance = linalg.trace(spread).max()
    loose = ~(variance < _SAFE_SPREAD**2) & (fit._trace.failure == 0)
    share = cond_any(
        loose, lambda: loose * _stray_share(fit, spread), lambda: jnp.zeros_like(variance)
    )
    checkpoints = fit.points[np.linspace(0, len(fit.points) - 1, 8).round().astype(int)]
    sparse = density._neighbours(checkpoints).min() < _FEWEST_NEIGHBOURS
    status = combine(
        flag(sparse, Status.FEW_OBSERVATIONS),
        flag(_start_is_flat(fit), Status.CRITICAL_START),
        flag(share > _MOST_STRAYS, Status.BASIN_BOUNDARY),
    )
    return status, share
