"""How far the density at a mode exceeds that at its saddle, in standard errors.

The kernels are narrow along the ridge, where the dip is, and wide across it, which lowers the
noise. A wide kernel would take a ridge that only narrows for one that dips, so the ridge's width is
measured too. docs/clusters.md has the formulas.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxband import _recipe as recipe
from jaxband._clusters.ascent import Landscape
from jaxband._sample.sample import Sample
from jaxband._xla import linalg
from jaxband._xla.batching import map_on_host
from jaxband._xla.control import compiled


def _squares(x: Float[Array, "... d"], matrices: Array, rows: Array) -> Float[Array, "... size"]:
    """‖W (Xᵢ − x)‖², where each x has a matrix W of its own."""
    offsets = [row - x[..., k, None] for k, row in enumerate(rows)]
    axes = (
        sum(line[..., k, None] * offset for k, offset in enumerate(offsets))
        for line in jnp.unstack(matrices, axis=-2)
    )
    return linalg.clip(jnp.asarray(sum(axis**2 for axis in axes)), 0, 1e6)


@compiled
def _crests(sample: Sample, start: Array, whiten: Float[Array, "... d d"], project: Array) -> Array:
    """Each point after steps of mean shift across the ridge.

    A valley may curve, so a point that went far in a straight line would climb out of it.
    """

    def placed(move: Array) -> Array:
        return sample.wrap(
            start + move if sample.walls is None else sample.walls.clip(start + move)
        )

    def step(_: int, move: Array) -> Array:
        def summand(rows: Array, weights: Array, _: Array) -> tuple[Array, Array]:
            terms = jnp.exp(-_squares(x, whiten, rows) / 2) * weights
            return terms.sum(axis=-1, keepdims=True), terms @ rows.T

        x = placed(move)
        total, moment = sample.total(summand)
        move += linalg.apply(project, (moment - total * x) / (total + 1e-30))
        length = linalg.norm(linalg.apply(whiten, move))[..., None]
        return move / jnp.maximum(length / recipe.CREST_REACH, 1)

    return placed(jax.lax.fori_loop(0, recipe.CREST_STEPS, step, jnp.zeros_like(start)))


@compiled
def _sums(
    sample: Sample, x: Float[Array, "m c p d"], whiten: Array, across: Array
) -> tuple[Float[Array, "m c p 2"], Float[Array, "m c p 2 p 2"]]:
    """The sums of each kernel and of it times the squared distance across, and their covariance."""

    def terms(rows: Array) -> Array:
        heights = jnp.exp(-_squares(sample.wrap(x), whiten, rows) / 2)
        return jnp.stack([heights, heights * _squares(sample.wrap(x), across, rows)], axis=-2)

    # Without centring, k rows can give no difference of more than √k standard errors.
    covariance = jnp.einsum("mcpamcqb->mcpaqb", sample.covariance(terms, centred=False))
    return sample.total(lambda rows, weights, _: terms(rows) @ weights), covariance


def _share_inside(landscape: Landscape, x: np.ndarray, whiten: np.ndarray) -> np.ndarray:
    """The share of each kernel that lies between the walls."""
    walls = landscape.estimator.walls
    if walls is None:
        return np.ones(x.shape[:-1])
    from scipy.stats import multivariate_normal  # slow to import

    to_columns, (low, high) = np.asarray(walls.to_columns)[walls.walled], np.asarray(walls.limits())
    roots, ends = to_columns @ np.linalg.inv(whiten), (low[walls.walled], high[walls.walled])

    def share(mean: np.ndarray, root: np.ndarray) -> float:
        spread = np.linalg.norm(root, axis=1)
        first, last = (np.clip((end - mean) / spread, -9, 9) for end in ends)
        normal = multivariate_normal(cov=root @ root.T / np.outer(spread, spread), seed=0)
        return normal.cdf(last, lower_limit=first)

    return np.vectorize(share, signature="(k),(k,d)->()")(x @ to_columns.T, roots)


def _along_ridge(landscape: Landscape, peaks: np.ndarray, saddles: np.ndarray) -> np.ndarray:
    """At each peak, the way to a saddle in kernel widths, turned to where the peak is flattest."""
    chords = landscape.wrap(saddles - peaks) @ np.asarray(landscape.ruler).T
    values, vectors = np.linalg.eigh(landscape.slopes_and_bends(peaks)[1])
    return np.einsum(
        "kab,kb,kcb,kc->ka", vectors, 1 / (np.abs(values) + recipe.LEAST_BEND[1]), vectors, chords
    )


def _ratio(
    sums: Float[np.ndarray, "... 2 2"], covariance: np.ndarray, dimension: int
) -> np.ndarray:
    """The statistic, from the two sums at a peak and at a valley."""

    def standardized(mix: np.ndarray) -> np.ndarray:
        parts = np.einsum("...a,...paqb,...b->pq...", mix, covariance, mix)
        # A positive correlation is ignored, as it is in the calibration.
        noise = parts[0, 0] + parts[1, 1] - 2 * np.minimum(parts[0, 1], 0)
        return np.einsum("...a,...a", mix, -np.diff(sums, axis=-2)[..., 0, :]) / np.sqrt(
            np.abs(noise) + 1e-300
        )

    # A normal cross-section's height is its mass over its width; this is the width's linear term.
    totals = sums.sum(axis=-2) + 1e-300
    of_width = (dimension - 1) / 2 * totals[..., :1] * np.array([-1, 1]) / totals
    share = np.interp(standardized(of_width), recipe.NARROWING, (0, 1))
    # As for two Poisson counts, the root of the deviance is nearer normal than the score.
    u = np.clip(np.abs(np.diff(sums[..., 0])[..., 0]) / totals[..., 0], 1e-3, 1 - 1e-9)
    gain = np.sqrt((1 + u) * np.log1p(u) + (1 - u) * np.log1p(-u)) / u
    ratios = gain * standardized(np.array([1, 0]) - share[..., None] * of_width)
    # A wide kernel may reach the next bend of a thin ridge, and misjudge its width. So where the
    # finest one finds that the ridge narrows, the others can claim no more than it does.
    return ratios - share[..., :1] * np.maximum(ratios - ratios[..., :1], 0)


def contrasts(
    landscape: Landscape, points: Float[np.ndarray, "m 3 d"], direction: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By (mode, saddle, parent): its statistic by kernel, and the most its rows could give.

    `direction` is that of the ridge at the saddle, in kernel widths.
    """
    sample, ruler = landscape.estimator.sample, np.asarray(landscape.ruler, np.float64)
    first, last = (_along_ridge(landscape, points[:, end], points[:, 1]) for end in (0, 2))
    units = np.stack([first, direction, last, direction], axis=1)
    units /= np.linalg.norm(units, axis=-1, keepdims=True) + 1e-300
    along = (units[..., None] * units[..., None, :])[:, None]
    widths = landscape.local_widths(points[:, 0])[:, None, None] * np.array(recipe.TEST_KERNELS)
    narrow, wide = np.moveaxis(np.minimum(widths, landscape.widest()), -1, 0)[..., None, None, None]
    project = np.eye(len(ruler)) - along + 0 * wide
    across = project / wide @ ruler
    whiten, x = along / narrow @ ruler + across, points[:, None, [0, 1, 2, 1]] + 0 * wide[..., 0]

    def paged(program: PyTree, *parts: np.ndarray) -> PyTree:
        parts = tuple(part.astype(landscape.ruler.dtype) for part in parts)
        results = map_on_host(lambda some: program(sample, *some), parts, recipe.MODES_PER_PAGE)
        return jax.tree.map(lambda part: np.asarray(part, np.float64), results)

    # A wider kernel may find a higher pass to one side, so the valley is read there too.
    project = np.linalg.inv(ruler) @ project @ ruler
    x[:, :, 3] = paged(_crests, x[:, :, 3], whiten[:, :, 3], project[:, :, 3])
    (sums, covariance), scales = (
        paged(_sums, x, whiten, across),
        1 / _share_inside(landscape, x, whiten),
    )
    sums *= scales[..., None]
    covariance *= scales[..., None, None, None] * scales[..., None, None, :, None]
    ratios = [
        _ratio(sums[:, :, pair], covariance[:, :, pair][..., pair, :], len(ruler))
        for pair in ([0, 1], [0, 3], [2, 1], [2, 3])
    ]
    most = sums[:, 0, 0, 0] / np.sqrt(covariance[:, 0, 0, 0, 0, 0] + 1e-300)
    return np.min(ratios, axis=0), most * np.sqrt(2 * np.log(2))
