"""How much of a clustering survives re-weighting the sample."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.spatial import KDTree
from tqdm.auto import tqdm

from jaxband._base import linalg
from jaxband._base.tracing import compiled
from jaxband._clusters.ascent import QUICK, ROUGH, Landscape
from jaxband._density import constants
from jaxband._density.estimate import KDE
from jaxband._draws.bias import BiasKernel
from jaxband._draws.bootstrap import reweighted

# The pilot for a mode's bias, in kernel widths. A narrower one makes the ellipsoids needlessly
# large, and a wider one misses the bias of a sharp peak.
_PILOT_WIDTH = 1.8


class ClusterConfidence(eqx.Module):
    """The result of `Clusters.bootstrap`.

    Attributes:
        stability: `(n,)`, the probability that a row's line still ends in its own cluster.
        persistence: `(k,)`, the probability that a cluster still has a mode.
        axes: `(k, d, d)`; mode j's confidence ellipsoid is `modes[j] + axes[j] @ u`, ‖u‖ ≤ 1.
            It allows for the bias of smoothing. NaN for a mode that persisted in too few draws.
        level: of the ellipsoids.
    """

    stability: Float[Array, " n"]
    persistence: Float[Array, " k"]
    axes: Float[Array, "k d d"]
    level: float

    def __repr__(self) -> str:
        unsure = np.mean(np.asarray(self.stability) < 0.9)
        lasting = np.array2string(np.asarray(self.persistence), precision=2, threshold=12)
        return f"ClusterConfidence(persistence {lasting}, {unsure:.1%} of rows under 0.9 stability)"


@compiled
def _redrawn(density: KDE, key: PRNGKeyArray, number: Array) -> KDE:
    return density._with_rows(reweighted(density.rows, jax.random.fold_in(key, number)))


@compiled
def _pull(density: KDE, points: Float[Array, "k d"]) -> Float[Array, "k d"]:
    """The estimated bias of the gradient."""
    kernel, dimension = density.kernel, points.shape[-1]
    ratio = jnp.asarray(_PILOT_WIDTH * constants.width(kernel, dimension), points.dtype)
    return density._jet(points, 1, BiasKernel(kernel, ratio, dimension)).gradient


@compiled
def _compliance(density: KDE, modes: Float[Array, "k d"]) -> Float[Array, "k d d"]:
    """How far each mode moves for a change of the gradient there."""
    return -linalg.inverse(density._jet(modes, 2).hessian)


def _nearest(places: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """The number of the mode at each place, or −1; both in kernel widths."""
    distances, numbers = KDTree(modes).query(np.nan_to_num(places))
    return np.where(distances < 0.5, numbers, -1)


def _ellipsoid(shifts: np.ndarray, level: float) -> np.ndarray:
    """The multiple of the shifts' second moment that holds a share `level` of them."""
    count, dimension = shifts.shape
    if count < 5 * dimension:
        return np.full((dimension, dimension), np.nan)
    moment = shifts.T @ shifts / count
    factor = np.linalg.cholesky(moment + np.diag(1e-9 * np.diag(moment) + 1e-300))
    squares = np.sum(np.linalg.solve(factor, shifts.T) ** 2, axis=0)
    # Each shift is measured against the others alone, as the true error would be.
    squares *= (count - 1) / np.maximum(count - squares, 1)
    return factor * np.sqrt(np.quantile(squares, level, method="weibull"))


def assess(
    key: PRNGKeyArray,
    landscape: Landscape,
    points: np.ndarray,
    labels: np.ndarray,
    modes: np.ndarray,
    num_draws: int,
    level: float,
    progress: bool,
) -> ClusterConfidence:
    """Follow the rows and the modes on each re-weighted estimate.

    A draw's mode belongs to the cluster in whose basin it lies, so a peak that noise splits in
    two still counts as one cluster. A draw of a mode's error is its estimated bias, plus its
    shift once the bias of the draw is removed too.
    """
    ruler, count = np.asarray(landscape.density._ruler), len(modes)
    wanted, kept = np.append(np.arange(count), labels), np.zeros(count + len(labels))
    shifts = np.empty((num_draws, *modes.shape))
    # Filled up, so that most numbers of modes share one program.
    padded = jnp.asarray(np.resize(modes, (-(-count // 16) * 16, modes.shape[1])))
    pull = np.asarray(_pull(landscape.density, padded))
    compliance = np.asarray(_compliance(landscape.density, padded))
    for number in tqdm(range(num_draws), desc="draws", disable=not progress):
        draw = landscape.with_density(_redrawn(landscape.density, key, jnp.asarray(number)))
        moved = draw.ascend(modes, QUICK).points
        ends = np.concatenate([moved, draw.ascend(points, ROUGH).points])
        # Ends crowd on a few modes, so each small cell is traced back once.
        _, first, cell = np.unique(
            np.round(4 * ends @ ruler.T), axis=0, return_index=True, return_inverse=True
        )
        homes = landscape.ascend(ends[first], ROUGH).points
        same = (_nearest(homes @ ruler.T, modes @ ruler.T)[cell.ravel()] == wanted) & (wanted >= 0)
        kept += same
        pulls = 2 * pull - np.asarray(_pull(draw.density, padded))
        bias = np.einsum("kab,kb->ka", compliance, pulls)[:count]
        shifts[number] = np.where(same[:count, None], moved - modes + bias, np.nan)
    axes = np.stack([_ellipsoid(s[~np.isnan(s[:, 0])], level) for s in shifts.swapaxes(0, 1)])
    parts = (kept[count:] / num_draws, kept[:count] / num_draws, axes)
    stability, persistence, ellipsoids = (jnp.asarray(part, ruler.dtype) for part in parts)
    return ClusterConfidence(stability, persistence, ellipsoids, level)
