"""Guards for bandwidth rules against gross outliers and piles of equal rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband._sample.sample import Sample
from jaxband._sample.weighted import ByRow
from jaxband._xla import linalg, random
from jaxband._xla.control import lean_scan

# Rows fade out past this squared Mahalanobis distance,
_OUTLIER_BASE = 16.0
# plus this for each column.
_OUTLIER_PER_COLUMN = 6.0
# A pile of equal rows keeps this many times the usual number of copies.
_PILE_COPIES = 10

# The rounds of the robust covariance that look at each column alone, and then at all together.
_ROUNDS_BY_COLUMN = 4
_ROUNDS_TOGETHER = 4
# Hashes that are tried before a row that has only collided is taken to be single.
_HASHES = 4


class _Estimates(NamedTuple):
    """Each holds the mean in its first row, and then the covariance."""

    current: Float[Array, "1+d d"]
    of_all_rows: Float[Array, "1+d d"]


def _location_and_scatter(
    points: Float[Array, "d rows"], weights: Float[Array, " rows"]
) -> Float[Array, "1+d d"]:
    """From moments about the origin, which is among the rows even if the mean is not."""
    powers = jnp.pad(points, ((1, 0), (0, 0)), constant_values=1)
    sums = jnp.vstack([powers * weights, weights**2]) @ powers.T
    total = sums[0, 0]
    moments = sums[:, 1:] / total
    mean = moments[0]
    unbiased = (moments[1:-1] - linalg.outer(mean)) / (1 - sums[-1, 0] / total**2)
    return jnp.vstack([mean, unbiased])


def robust_covariance(sample: Sample) -> Float[Array, "d d"]:
    """The covariance after smoothly discarding rows beyond about five standard deviations.

    Round zero keeps all rows. The next ones look at each column alone, since one gross row makes
    the full matrix singular. Those only find where to start: the last are affine equivariant.
    """
    points, weights = sample.flat()
    limit = _OUTLIER_BASE + _OUTLIER_PER_COLUMN * sample.dimension
    eye = np.eye(sample.dimension, dtype=points.dtype)

    def reweigh(known: _Estimates, number: Array) -> tuple[_Estimates, None]:
        together = number > _ROUNDS_BY_COLUMN
        mean = known.current[0]
        precision = linalg.inverse(jnp.where(together | (eye > 0), known.current[1:], 0))
        offsets = points.T - mean
        distances = linalg.dot(offsets, linalg.apply(precision, offsets)) * (number > 0) / limit
        new = _location_and_scatter(points, weights * jnp.exp(-(jnp.clip(distances, 0, 10) ** 4)))
        of_all_rows = jnp.where(number == 0, new, known.of_all_rows)
        # If what is left is a pile of equal values, the rest were the data and not outliers.
        rounding = 1e-6 * eye * (together * new[1:] + linalg.outer(new[0]))
        is_spread = linalg.is_positive_definite(new[1:] - rounding)
        return _Estimates(jnp.where(is_spread, new, of_all_rows), of_all_rows), None

    standard = jnp.asarray(np.vstack([0 * eye[0], eye]))
    numbers = np.arange(1 + _ROUNDS_BY_COLUMN + _ROUNDS_TOGETHER)
    return lean_scan(reweigh, _Estimates(standard, standard), numbers)[0].current[1:]


def level_piles(sample: Sample, copies: ByRow | None = None) -> Sample:
    """The sample with piles of equal rows cut down.

    A pile is a spike in the density, which would drive any bandwidth rule to zero. Copies of whole
    rows also add noise, which the result's `copies` carry. The ties of rounding do not; since they
    leave some rows single, a row counts as at most twice the fewest copies of any row.
    """
    used = sample.weights > 0
    copies = count_copies(sample) if copies is None else copies
    most = _PILE_COPIES * used.sum() / jnp.sum(used / copies)
    sample = sample.with_weights(sample.weights * jnp.minimum(1, most / copies))
    if sample.pairs is not None:
        return sample  # Copies are dependent rows, and counted as such.
    return sample.with_copies(jnp.minimum(copies, 2 * jnp.min(jnp.where(used, copies, jnp.inf))))


def count_copies(sample: Sample) -> ByRow:
    """For each row, the number of used rows that equal it; at least one.

    A hash table finds them, which is quicker than a sort. In each round a slot's first row claims
    its equals, and rows that only collided with it try again under another hash.
    """
    points, used = jax.lax.stop_gradient(sample.points), sample.weights > 0
    columns = jnp.moveaxis(points, 1, 0).reshape(-1, used.size)
    columns = jnp.where(columns == 0, 0, columns)  # Minus zero is zero.
    words = jax.lax.bitcast_convert_type(columns.astype("f4"), jnp.uint32)
    slots = 2 * used.size
    numbers = jnp.arange(used.size, dtype=jnp.uint32)
    nobody = np.uint32(used.size)

    def claim(attempt: Array, owners: Array) -> Array:
        unclaimed = owners == nobody
        # The other rows all go to one slot, which stays in the cache.
        slot = unclaimed * random.fingerprint(words, attempt.astype(jnp.uint32)) % slots
        table = jnp.full(slots, nobody).at[slot].min(jnp.where(unclaimed, numbers, nobody))
        first = table.at[slot].get(mode="promise_in_bounds")
        for column in columns:
            unclaimed &= column.at[first].get(mode="clip") == column
        return jnp.where(unclaimed, first, owners)

    owners = jax.lax.fori_loop(0, _HASHES, claim, jnp.full_like(numbers, nobody))
    counts = jnp.zeros(used.size, points.dtype).at[owners].add(used.ravel(), mode="drop")
    return jnp.maximum(counts.at[owners].get(mode="fill", fill_value=1), 1).reshape(used.shape)
