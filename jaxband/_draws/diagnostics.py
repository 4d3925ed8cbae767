"""Reasons not to trust a band that could be computed."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxband._base import linalg
from jaxband._base.batching import Schedule
from jaxband._base.chi_square import chi_square_quantile
from jaxband._base.status import Status, combine, failed, flag
from jaxband._base.tracing import cond_any
from jaxband._density.scatter import covariance, thin
from jaxband._density.sums import Jet, kernel_terms
from jaxband._draws.bootstrap import reweighted
from jaxband._draws.fit import Fit
from jaxband._draws.resampled import SETTINGS
from jaxband._flow.ensemble import follow_each, lattice_around
from jaxband._flow.integrate import integrate

_FEWEST_NEIGHBOURS = 4.0
_PROBES = 64
_MOST_STRAYS = 0.1
# Draws whose standard deviation stays under this many kernel widths cannot change basin.
_SAFE_SPREAD = 0.35


def _start_is_flat(fit: Fit) -> Array:
    """Whether a 5% test fails to reject a zero gradient at the start."""
    density, gain = fit._density, fit._trace.field.gain
    z = fit.points[:1] @ density.whiten.T
    identity = Jet(None, gain * jnp.eye(z.shape[1], dtype=z.dtype)[None])

    def block(points: Array, weights: Array, squares: Array) -> tuple[Array, Array]:
        terms = kernel_terms(density._profile, points, z, identity)[0]
        return terms @ weights, (terms * squares) @ terms.T

    gradient, noise = density._near(z, lambda rows: rows.total(block))
    return gradient @ linalg.inverse(noise) @ gradient < chi_square_quantile(0.95, z.shape[1])


def _stray_share(key: PRNGKeyArray, fit: Fit) -> Float[Array, ""]:
    """The share of re-weighted samples whose line ends at another mode than the estimate's."""
    density, field, start = fit._density, fit._trace.field, fit.points[0]

    def resample(item: tuple[PRNGKeyArray, Array]) -> object:
        key, original = item
        changed = reweighted(density.rows, key)
        return jax.tree.map(functools.partial(jnp.where, original), density.rows, changed)

    ends = follow_each(
        density,
        lattice_around(density, fit.points),
        (jax.random.split(key, _PROBES), jnp.arange(_PROBES) == 0),
        resample,
        lambda source, valid: integrate(field, source, start, SETTINGS, None, True, valid),
        lambda path: path.end[:-1],
        Schedule(),
    )
    # Bumps of noise on one broad peak are not other modes: there must be distance or a valley.
    mode, others = ends[0], ends[1:]
    spread = covariance(*thin(*density.rows.flat(), 4096))
    steps = (others - mode) @ density.whiten.T
    distant = jnp.sum(steps @ linalg.inverse(spread) * steps, axis=-1) > 0.6**2
    heights = density._jet(jnp.stack([ends, (ends + mode) / 2]), 0).value
    valley = heights[1, 1:] < 0.7 * jnp.minimum(heights[0, 0], heights[0, 1:])
    resolved = linalg.norm((others - mode) @ density._ruler.T) > 2
    return jnp.mean(resolved & (distant | valley), dtype=start.dtype)


def diagnose(
    key: PRNGKeyArray, fit: Fit, error_covariance: Float[Array, "m d d"]
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """A status, and the share of draws that end at another mode."""
    fit, error_covariance = jax.lax.stop_gradient((fit, error_covariance))
    density, ruler = fit._density, fit._density._ruler
    variance = linalg.trace(ruler @ error_covariance @ ruler.T).max()
    loose = ~(variance < _SAFE_SPREAD**2) & ~failed(fit._trace.status)
    share = cond_any(
        loose, lambda: loose * _stray_share(key, fit), lambda: jnp.zeros_like(variance)
    )
    checkpoints = fit.points[jnp.linspace(0, len(fit.points) - 1, 8).round().astype(int)]
    sparse = density._neighbours(checkpoints).min() < _FEWEST_NEIGHBOURS
    status = combine(
        flag(sparse, Status.FEW_OBSERVATIONS),
        flag(_start_is_flat(fit), Status.CRITICAL_START),
        flag(share > _MOST_STRAYS, Status.BASIN_BOUNDARY),
    )
    return status, share
