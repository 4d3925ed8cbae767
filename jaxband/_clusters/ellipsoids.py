"""Confidence ellipsoids for the true density's modes, centred on the estimate's."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband._clusters import newton
from jaxband._clusters.ascent import TO_MODE, Ascent
from jaxband._clusters.draws import MODE_DRAWS, Plausible
from jaxband._clusters.partition import Partition
from jaxband._clusters.peaks import drawn_peaks
from jaxband._clusters.relief import Places, Relief
from jaxband._estimators import integrals
from jaxband._estimators.bias import bias_estimator
from jaxband._estimators.estimator import Estimator
from jaxband._xla.control import compiled
from jaxband._xla.jet import Jet

# In kernel widths. A narrower pilot inflates the ellipsoids, and a wider one misses sharp peaks.
_BIAS_PILOT = 1.8


@compiled
def _pulls(estimator: Estimator, modes: Float[Array, "k d"]) -> tuple[Array, Array]:
    """The estimated bias of ∇f̂/f̂, and the covariance of ∇f̂/f̂ less that estimate."""
    dimension, scale = modes.shape[1], 1 / estimator.jet(modes, 0).value
    response = Jet(None, scale[:, None, None] * jnp.eye(dimension, dtype=modes.dtype))
    if not estimator.is_kernel_sum:
        return jnp.zeros_like(modes), jnp.einsum("kakb->kab", estimator.covariance(modes, response))
    reference = estimator.reference(modes[0])
    ratio = _BIAS_PILOT * integrals.width(reference.kernel, dimension)
    bias = bias_estimator(reference, ratio)
    own, other = (part.influence(modes, response) for part in (reference, bias))
    covariance = estimator.sample.covariance(lambda rows: own(rows) - other(rows))
    return scale[:, None] * bias.jet(modes, 1).gradient, jnp.einsum("kakb->kab", covariance)


def linear_errors(relief: Relief, modes: Places) -> tuple[np.ndarray, np.ndarray]:
    """With one bandwidth: the mean and a root of the covariance of each mode's error.

    They are of first order. The bias of a caller's own estimator is unknown, and taken to be zero.
    """
    pulls, covariances = relief.paged(functools.partial(_pulls, relief.estimator), (modes,), 4)
    unrule = np.linalg.inv(relief.ruler)
    bends = newton.along_walls(relief, modes, relief.sound(modes)).bends
    compliance = unrule @ np.linalg.pinv(-bends) @ unrule.T
    values, vectors = np.linalg.eigh(np.nan_to_num(np.asarray(covariances, np.float64)))
    roots = compliance @ (vectors * np.sqrt(values.clip(0))[:, None])
    return np.einsum("kab,kb->ka", compliance, pulls), roots


def _ellipsoid(errors: np.ndarray, level: float, floor: np.ndarray) -> np.ndarray:
    """The multiple of the errors' second moment that holds a share `level` of them.

    It is no smaller than the matrix `floor`, since a mode in a corner may never move at all.
    """
    moment = errors.T @ errors / len(errors) + floor
    factor = np.linalg.cholesky(moment + np.diag(1e-9 * np.diag(moment) + 1e-300))
    squares = np.sum(np.linalg.solve(factor, errors.T) ** 2, axis=0)
    return factor * np.sqrt(max(np.quantile(squares, level, method="weibull"), floor.any()))


def ellipsoids(
    rng: np.random.Generator, ascent: Ascent, partition: Partition, draws: Plausible, level: float
) -> Float[np.ndarray, "k d d"]:
    """Their axes. The draws of one bandwidth have no bias, so its errors are linearised."""
    relief = ascent.relief
    modes = partition.modes[partition.kept]
    if relief.is_adaptive:
        errors = relief.wrap(modes[:, None] - drawn_peaks(ascent, partition, draws).points)
    else:
        means, roots = linear_errors(relief, modes)
        normal = rng.standard_normal((MODE_DRAWS, relief.dimension))
        errors = means[:, None] + normal @ roots.mT
    has_walls = relief.estimator.walls is not None
    depths = TO_MODE.arrival * has_walls * ascent.widths(modes)
    floors = depths[:, None, None] ** 2 * np.linalg.inv(relief.ruler.T @ relief.ruler)
    each = zip(np.nan_to_num(errors), floors, strict=True)
    return np.stack([_ellipsoid(some, level, floor) for some, floor in each])
