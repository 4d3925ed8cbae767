"""Columns that are constant, or a linear function of others: exactly, or up to their rounding."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxband._inputs import arrays
from jaxband._sample.layout import GLANCE_ROWS, scattered
from jaxband._sample.symptoms import Symptoms, examine
from jaxband._types import Count, Numbers
from jaxband._xla import linalg
from jaxband._xla.placement import namespace
from jaxband._xla.reductions import row_maxima, row_minima, row_sums

# A combination of columns is constant if its variance is at most this times that of rounding.
_ROUNDING_MARGIN = 2.0
# Rounding accounts for at most this share of a column's variance. Coarser values are classes.
_LARGEST_ROUNDING_SHARE = 0.02
# With fewer rows, the least gap between values says nothing about their rounding.
_FEWEST_ROWS = 20

# In units of the machine's precision: a lower eigenvalue of a correlation matrix is zero.
_SINGULAR = 10
# In typical sizes of their columns: larger rows are shrunk to this.
_LARGEST_ROW = 100


class Extent(NamedTuple):
    """The range of each column over the rows that count."""

    lowest: Float[Numbers, "d 1"]
    highest: Float[Numbers, "d 1"]
    #: The geometric mean of the sizes of the values that are not zero.
    typical_size: Float[Numbers, "d 1"]

    @property
    def constant(self) -> Bool[Numbers, " d"]:
        """Whether each column has one value."""
        return (self.lowest == self.highest)[:, 0]


def extent_of(points: Float[Numbers, "d n"], used: Bool[Numbers, "1 n"]) -> Extent:
    """Of the rows that are `used`."""
    xp = namespace(points)
    nonzero = used & (points != 0)
    log_sizes = row_sums(xp.log(xp.where(nonzero, xp.abs(points), 1)))
    typical_size = xp.exp(log_sizes / xp.maximum(row_sums(nonzero), 1).astype(points.dtype))
    return Extent(row_minima(points, used), row_maxima(points, used), typical_size)


def rounding_steps(
    symptoms: Symptoms, count: Count, declared: Float[Numbers, " d"]
) -> Float[Numbers, " d"]:
    """Each column's step of rounding however fine, or zero: as declared, or else detected."""
    xp = namespace(symptoms, declared)
    least_gap = xp.where(count >= _FEWEST_ROWS, symptoms.least_gap, 0)
    detected = xp.nan_to_num(xp.fmax(symptoms.step, least_gap))
    return xp.where(xp.isnan(declared), detected, declared).astype(symptoms.step.dtype)


def _clear_correlation(
    points: Float[Numbers, "d n"],
    used: Bool[Numbers, "1 n"],
    extent: Extent,
    steps: Float[Numbers, " d"],
) -> Float[Numbers, "d d"]:
    """The correlation matrix, less the variance that rounding to `steps` could account for.

    Gross outliers are shrunk, which keeps the rank but stops one from looking like a perfect
    correlation.
    """
    xp = namespace(points)
    scaled = xp.where(used, points, 0) / extent.typical_size
    shrinkage = used / xp.maximum(xp.abs(scaled).max(axis=0, keepdims=True) / _LARGEST_ROW, 1)
    count = row_sums(shrinkage**2)
    centred = (scaled - row_sums(scaled * shrinkage**2) / count) * shrinkage
    gram = centred @ centred.T
    eye = np.eye(len(gram), dtype=points.dtype)
    squares = xp.where(extent.constant, 1, (gram * eye).sum(axis=1))

    rounding = count[:, 0] * (steps / extent.typical_size[:, 0]) ** 2 / 12 / squares
    noise = xp.minimum(_ROUNDING_MARGIN * rounding, _LARGEST_ROUNDING_SHARE)
    noise += _SINGULAR * float(np.finfo(points.dtype).eps)
    return gram / xp.sqrt(xp.outer(squares, squares)) - eye * noise[None]


def is_degenerate(
    points: Float[Numbers, "d n"],
    used: Bool[Numbers, "1 n"],
    extent: Extent,
    steps: Float[Numbers, " d"],
) -> Bool[Array, ""]:
    """In JAX: whether any column is constant or collinear with others."""
    correlation = _clear_correlation(points, used, extent, steps)
    return jnp.any(extent.constant) | ~linalg.is_positive_definite(jnp.asarray(correlation))


def _collinear(correlation: Float[np.ndarray, "d d"]) -> Int[np.ndarray, " k"]:
    """The columns that make a combination with no variance of its own, if there is one."""
    values, vectors = np.linalg.eigh(correlation)
    # Rounding gives other columns a small part in it, by chance.
    least_part = max(1e-3, np.sqrt(np.max(1 - np.diagonal(correlation))))
    return np.flatnonzero((values[0] < 0) & (np.abs(vectors[:, 0]) > min(least_part, 0.05)))


def _defects(
    points: Float[np.ndarray, "d n"], steps: Float[np.ndarray, " d"]
) -> tuple[Int[np.ndarray, " constant"], Int[np.ndarray, " collinear"]]:
    used = np.ones((1, points.shape[1]), bool)
    extent = extent_of(points, used)
    correlation = np.asarray(_clear_correlation(points, used, extent, steps))
    return np.flatnonzero(extent.constant), _collinear(correlation)


def require_full_rank(
    points: Float[np.ndarray, "d n"], steps: Float[np.ndarray, " d"], names: tuple[str, ...] | None
) -> None:
    """Raise, naming the columns, if any are constant or collinear."""
    glance = points[:, scattered(points.shape[1], GLANCE_ROWS)]
    for part in (glance, points):
        constant, collinear = _defects(part, steps)
        if not (constant.size or collinear.size):
            return
    guilty = constant if constant.size else collinear
    listed = arrays.listing(names[column] if names else column for column in guilty)
    if constant.size:
        raise ValueError(f"data has a constant column: {listed}. Drop it.")
    if _defects(points, 0 * steps)[1].size:
        raise ValueError(f"data has collinear columns: {listed}. Drop one of them.")
    raise ValueError(
        f"data has collinear columns: {listed}, up to their rounding, as shares that sum to a "
        "constant are. Drop one of them."
    )


def informative_columns(
    table: Float[np.ndarray, "n d"], dtype: np.dtype, declared_step: float
) -> Int[np.ndarray, " k"]:
    """The columns, less those that are constant or collinear with earlier ones in this dtype."""
    centred = table - np.median(table, axis=0)
    sizes = np.abs(centred).max(axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    points = (centred / sizes).T.astype(dtype)
    steps = rounding_steps(examine(points, len(table), False), len(table), declared_step / sizes)
    used = np.ones((1, len(table)), bool)
    extent = extent_of(points, used)
    correlation = np.asarray(_clear_correlation(points, used, extent, steps))
    kept: list[int] = []
    for column in np.flatnonzero(~extent.constant).tolist():
        trial = [*kept, column]
        if not _collinear(correlation[np.ix_(trial, trial)]).size:
            kept = trial
    return np.array(kept, int)
