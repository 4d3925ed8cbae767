"""Confidence ellipsoids for the true density's modes, centred on the estimate's."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxband import _recipe as recipe
from jaxband._clusters.ascent import Landscape
from jaxband._estimators import integrals
from jaxband._estimators.adaptive import Adaptive
from jaxband._estimators.bias import bias_estimator
from jaxband._estimators.estimator import Estimator
from jaxband._flow.flows import Flow
from jaxband._flow.settings import Settings
from jaxband._flow.solver import integrate
from jaxband._flow.trajectory import follow
from jaxband._inference.anchored import draw_accuracy
from jaxband._inference.anchors import NoisyFields
from jaxband._inference.linearization import FittedLine
from jaxband._sample.sample import Sample
from jaxband._status import failed
from jaxband._xla import linalg, random
from jaxband._xla.batching import chunk_size, map_chunks, map_on_host
from jaxband._xla.control import compiled
from jaxband._xla.jet import Jet


@compiled
def _pulls(estimator: Estimator, modes: Float[Array, "k d"]) -> tuple[Array, Array]:
    """The estimated bias of ∇f̂/f̂, and the covariance of ∇f̂/f̂ less that estimate."""
    dimension, scale = modes.shape[1], 1 / estimator.jet(modes, 0).value
    response = Jet(None, scale[:, None, None] * jnp.eye(dimension, dtype=modes.dtype))
    if not estimator.is_kernel_sum:
        return jnp.zeros_like(modes), jnp.einsum("kakb->kab", estimator.covariance(modes, response))
    reference = estimator.reference(modes[0])
    ratio = recipe.ELLIPSOIDS.bias_pilot * integrals.width(reference.kernel, dimension)
    bias = bias_estimator(reference, ratio)
    own, other = (part.influence(modes, response) for part in (reference, bias))
    covariance = estimator.sample.covariance(lambda rows: own(rows) - other(rows))
    return scale[:, None] * bias.jet(modes, 1).gradient, jnp.einsum("kakb->kab", covariance)


def linear_errors(landscape: Landscape, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and a root of the covariance of each mode's error, to first order.

    The bias of a caller's own estimator is unknown, and taken to be zero.
    """
    pulls, covariances = map_on_host(lambda some: _pulls(landscape.estimator, some), modes, 4)
    unrule, bends = np.linalg.inv(landscape.ruler), landscape.slopes_and_bends(modes)[1]
    compliance = unrule @ np.linalg.pinv(-bends) @ unrule.T
    values, vectors = np.linalg.eigh(np.nan_to_num(np.asarray(covariances, np.float64)))
    roots = compliance @ (vectors * np.sqrt(values.clip(0))[:, None])
    return np.einsum("kab,kb->ka", compliance, pulls), roots


@compiled
def _adaptive(sample: Sample) -> Adaptive:
    return Adaptive.of(sample)


@compiled
def _plausible_modes(key: PRNGKeyArray, estimator: Adaptive, start: Array) -> Array:
    """The mode of each of the default band's draws near a start; NaN if there are no draws."""
    settings = Settings.of(None, recipe.ACCURACY.adaptive)
    field, path = follow(estimator, start, None, Flow("gradient"), settings, 8)
    line = FittedLine.of(estimator, None, field, path)
    fields = NoisyFields.near(key, line, recipe.ELLIPSOIDS.draws, joint=False)
    surface, coefficients, z, status, _ = fields

    # Draws are rougher than the truth, and a line from the estimate's mode would stall nearby. So
    # each starts at its own highest anchor, among those on this mode's slopes.
    end = path.points[-1]
    starts = jnp.vstack([end, linalg.apply(linalg.inverse(surface.whiten), z)])
    ways = starts + np.linspace(0, 1, 6, dtype=z.dtype)[:, None, None] * (end - starts)
    rises = jnp.diff(surface.log_height(ways)[0], axis=0).min(axis=0)
    on_slope = rises > -recipe.ELLIPSOIDS.level_slope

    def mode(own_coefficients: Array) -> Array:
        drawn = surface.with_values(own_coefficients)
        first = starts[jnp.where(on_slope, drawn.log_height(starts)[0], -jnp.inf).argmax()]
        own = Settings.of(None, draw_accuracy(line))
        return integrate(line.field, drawn, first, own, None).end[:-1]

    modes = map_chunks(mode, coefficients, chunk_size(4 * surface.coefficients.size))
    return jnp.where(failed(path.failure) | failed(status), jnp.nan, end + modes[1:] - modes[0])


def _ellipsoid(errors: np.ndarray, level: float, floor: np.ndarray) -> np.ndarray:
    """The multiple of the errors' second moment that holds a share `level` of them.

    It is no smaller than the matrix `floor`, since a mode in a corner may never move at all.
    """
    moment = errors.T @ errors / len(errors) + floor
    factor = np.linalg.cholesky(moment + np.diag(1e-9 * np.diag(moment) + 1e-300))
    squares = np.sum(np.linalg.solve(factor, errors.T) ** 2, axis=0)
    return factor * np.sqrt(max(np.quantile(squares, level, method="weibull"), floor.any()))


def ellipsoids(
    key: PRNGKeyArray, landscape: Landscape, modes: np.ndarray, level: float, adaptive: int
) -> np.ndarray:
    """Axes `(k, d, d)`. The first `adaptive` modes get theirs from the adaptive estimate."""
    estimator, ruler, rng = landscape.estimator, np.asarray(landscape.ruler), random.on_host(key)
    means, roots = linear_errors(landscape, modes)
    errors = means[:, None] + rng.standard_normal((recipe.ELLIPSOIDS.draws, len(ruler))) @ roots.mT
    if adaptive and not isinstance(estimator, Adaptive):
        estimator = _adaptive(estimator.sample)
    for k in range(adaptive):
        drawn = np.asarray(_plausible_modes(jax.random.clone(key), estimator, modes[k]))  # type: ignore[arg-type]
        errors[k] = modes[k] - drawn if np.isfinite(drawn).all() else errors[k]
    depth = recipe.ACCURACY.cluster_row.arrival * (estimator.walls is not None)
    floor = depth**2 * np.linalg.inv(ruler.T @ ruler)
    return np.stack([_ellipsoid(some, level, floor) for some in np.nan_to_num(errors)])
