"""Fewer rows that give the same adaptive estimate, where no lattice stands in for them."""

import dataclasses

import jax
import numpy as np

from jaxband._estimators.adaptive import Adaptive
from jaxband._sample import layout

# Fewer rows are left as they are.
_FEWEST_ROWS = 4096
# A cell's side in z, which is below the finest width of the ladder,
_CELL_SIDE = 0.15
# for up to so many rows. It then falls as the fourth root of their number.
_ROWS_FOR_THAT_SIDE = 10_000


def with_rows_merged(estimator: Adaptive) -> Adaptive:
    """The rows in each cell of a fine grid become one, at their mean. It serves no covariance.

    The arrays keep their shapes, so the same programs serve. The cells shrink with the noise.
    """
    rows = estimator.fits.rows
    count, summarized = jax.device_get((rows.count, estimator.fits.summarized))
    if count <= _FEWEST_ROWS or summarized or not rows.padded:
        return estimator
    by_row = jax.device_get((rows.points, rows.weights, rows.squared_weights))
    points, weights, squares = (layout.join(part, True) for part in by_row)
    points = np.asarray(points, np.float64)[:, :count]
    weights = np.asarray(weights, np.float64)[:count]
    effective_count = max(float(jax.device_get(estimator.fits.count)), _ROWS_FOR_THAT_SIDE)
    side = _CELL_SIDE * (_ROWS_FOR_THAT_SIDE / effective_count) ** 0.25
    cells = np.unique(np.round(points / side), axis=1, return_inverse=True)[1].ravel()
    totals = np.bincount(cells, weights)
    sums = np.stack([np.bincount(cells, weights * column) for column in points])
    means = sums / np.maximum(totals, 1e-300)

    def stored(values: np.ndarray) -> jax.Array:
        return jax.device_put(
            layout.fill(values.astype(rows.points.dtype), rows.weights.size, rows.block_size)
        )

    merged = dataclasses.replace(
        rows,
        points=stored(means),
        weights=stored(totals),
        squared_weights=stored(np.bincount(cells, squares[:count])),
        count=jax.device_put(np.int32(len(totals))),
    )
    return dataclasses.replace(estimator, fits=dataclasses.replace(estimator.fits, rows=merged))
