"""How much of a clustering survives re-weighting the sample."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.spatial import KDTree

from jaxband import _recipe as recipe
from jaxband._clusters.ascent import Landscape
from jaxband._estimators import integrals
from jaxband._estimators.bias import bias_estimator
from jaxband._estimators.estimator import Estimator
from jaxband._xla import linalg
from jaxband._xla.batching import map_on_host
from jaxband._xla.control import compiled


@compiled
def _bias_terms(estimator: Estimator, modes: Float[Array, "k d"]) -> tuple[Array, Array]:
    compliance = -linalg.inverse(estimator.jet(modes, 2).hessian)
    if not estimator.is_kernel_sum:
        return compliance, jnp.zeros_like(modes)
    reference = estimator.reference(modes[0])
    ratio = recipe.MODE_BIAS_PILOT * integrals.width(reference.kernel, modes.shape[1])
    return compliance, bias_estimator(reference, ratio).jet(modes, 1).gradient


def bias_terms(estimator: Estimator, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(−∇²f̂)⁻¹ at each mode, and the gradient's estimated bias; their product is the mode's bias.

    The bias of a caller's own estimator is unknown, and taken to be zero.
    """
    compliance, pull = map_on_host(lambda some: _bias_terms(estimator, some), modes, 16)
    return np.asarray(compliance), np.asarray(pull)


def _nearest(places: np.ndarray, modes: np.ndarray, landscape: Landscape) -> np.ndarray:
    """The number of the mode at each place, or −1."""
    ruler, images = np.asarray(landscape.ruler), landscape.shifts()[:, None] + landscape.wrap(modes)
    tree = KDTree(images.reshape(-1, len(ruler)) @ ruler.T)
    distances, numbers = tree.query(landscape.wrap(np.nan_to_num(places)) @ ruler.T)
    return np.where(distances < recipe.SAME_RESAMPLED_MODE, numbers % len(modes), -1)


def _ellipsoid(shifts: np.ndarray, level: float, floor: np.ndarray) -> np.ndarray:
    """The multiple of the shifts' second moment that holds a share `level` of them.

    It is no smaller than the matrix `floor`, since a mode in a corner may never move at all.
    """
    count, dimension = shifts.shape
    if count < recipe.ELLIPSOID_DRAWS * dimension:
        return np.full((dimension, dimension), np.nan)
    moment = shifts.T @ shifts / count + floor
    factor = np.linalg.cholesky(moment + np.diag(1e-9 * np.diag(moment) + 1e-300))
    squares = np.sum(np.linalg.solve(factor, shifts.T) ** 2, axis=0)
    # Each shift is measured against the others alone, as the true error would be.
    squares *= (count - 1) / np.maximum(count - squares, 1)
    return factor * np.sqrt(max(np.quantile(squares, level, method="weibull"), floor.any()))


def assess(
    landscape: Landscape,
    draws: Iterable[Landscape],
    rows: tuple[np.ndarray, np.ndarray],
    modes: np.ndarray,
    level: float,
) -> tuple[np.ndarray, ...]:
    """The stability of `rows` (points and labels), and the modes' persistence and ellipsoids.

    A draw's mode belongs to the cluster in whose basin it lies, so a peak that noise splits in
    two still counts as one cluster. A draw of a mode's error is its estimated bias, plus its
    shift once the bias of the draw is removed too.
    """
    (points, labels), ruler, count = rows, np.asarray(landscape.ruler), len(modes)
    wanted, kept, shifts = np.append(np.arange(count), labels), np.zeros(count + len(labels)), []
    (compliance, pull), rough = bias_terms(landscape.estimator, modes), recipe.CLUSTER_RESAMPLED_ROW
    for draw in draws:
        moved = draw.ascend(modes, recipe.CLUSTER_ROW).points
        ends = np.concatenate([moved, draw.ascend(points, rough).points])
        # Ends crowd on a few modes, so each small cell is traced back once.
        cells = np.round(4 * ends @ ruler.T)
        _, first, cell = np.unique(cells, axis=0, return_index=True, return_inverse=True)
        homes = landscape.ascend(ends[first], rough).points
        same = (_nearest(homes, modes, landscape)[cell.ravel()] == wanted) & (wanted >= 0)
        kept += same
        pulls = 2 * pull - bias_terms(draw.estimator, modes)[1]
        bias = np.einsum("kab,kb->ka", compliance, pulls)
        shifts.append(np.where(same[:count, None], moved - modes + bias, np.nan))
    depth = recipe.CLUSTER_ROW.arrival * (landscape.estimator.walls is not None)
    floor = depth**2 * np.linalg.inv(ruler.T @ ruler)
    by_mode = np.swapaxes(shifts, 0, 1).astype(np.float64)
    axes = np.stack([_ellipsoid(s[~np.isnan(s[:, 0])], level, floor) for s in by_mode])
    return kept[count:] / len(shifts), kept[:count] / len(shifts), axes
