"""Guards for bandwidth rules against gross outliers and piles of equal rows."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband import _recipe as recipe
from jaxband._sample.sample import Sample
from jaxband._xla import linalg
from jaxband._xla.control import lean_scan, select


def robust_covariance(sample: Sample) -> Float[Array, "d d"]:
    """The covariance after smoothly discarding rows beyond about five standard deviations.

    The first rounds look at each column alone, since one gross row makes the full matrix
    singular. Those only find where to start: the later ones are affine equivariant.
    """
    limit = recipe.SCATTER.outlier_base + recipe.SCATTER.outlier_per_column * sample.dimension
    eye, plain = jnp.eye(sample.dimension, dtype=sample.points.dtype), sample.moments()

    def reweigh(estimate: tuple[Array, Array], full: Array) -> tuple[tuple[Array, Array], None]:
        offsets, matrix = sample.points - estimate[0][:, None], estimate[1]
        precision = linalg.inverse(jnp.where(full, matrix, matrix * eye))
        distance = jnp.sum(offsets * linalg.product(precision, offsets), axis=1) / limit
        kept = sample.weights * jnp.exp(-(linalg.clip(distance, 0, 10) ** 4))
        mean, new = sample.with_weights(kept).moments()
        # If what is left is a pile of equal values, the rest were the data and not outliers.
        alive = linalg.is_positive_definite(new - 1e-6 * full * matrix * eye)
        alive &= jnp.all(linalg.diagonal(new) > 1e-12 * mean**2)
        return select(alive, (mean, new), plain), None

    return lean_scan(reweigh, plain, np.arange(8) >= 4)[0][1]


def level_piles(sample: Sample) -> Sample:
    """The sample with piles of equal rows cut down.

    A pile is a spike in the density, which would drive any bandwidth rule to zero. Copies of whole
    rows also add noise, which the result's `squares` carry. The ties of rounding do not; since
    they leave some rows single, a row's factor is capped at twice the fewest copies of any row.
    """
    used = (sample.weights > 0).astype(sample.weights.dtype)
    copies = _copies(jax.lax.stop_gradient(sample.points), used)
    most = recipe.SCATTER.pile_copies * used.sum() / jnp.sum(used / copies)
    sample = sample.with_weights(sample.weights * jnp.minimum(1, most / copies))
    if sample.pairs is not None:
        return sample  # Copies are dependent rows, and counted as such.
    factors = jnp.minimum(copies, 2 * jnp.min(jnp.where(used > 0, copies, jnp.inf)))
    return dataclasses.replace(sample, squares=factors * sample.squares)


def _copies(points: Float[Array, "blocks d size"], used: Array) -> Float[Array, "blocks size"]:
    """For each row, the number of used rows that equal it; at least one.

    A hash table finds them, which is quicker than a sort. In each round a slot's first row claims
    its equals, and rows that only collided with it try again under another hash.
    """
    rows, slots = points.mT.reshape(used.size, -1), 8 * used.size
    words = jax.lax.bitcast_convert_type(jnp.where(rows == 0, 0, rows).astype("f4"), jnp.uint32)
    numbers, none = jnp.arange(used.size, dtype=jnp.int32), np.int32(used.size)

    def claim(groups: Array, hashed: Array) -> tuple[Array, None]:
        for column in words.T:
            hashed = (hashed ^ column) * np.uint32(0x9E3779B1)
            hashed ^= hashed >> 15
        slot, unclaimed = hashed % slots, groups == none
        first = jnp.full(slots, none).at[slot].min(jnp.where(unclaimed, numbers, none))[slot]
        return jnp.where(unclaimed & (rows[first] == rows).all(axis=1), first, groups), None

    groups = jax.lax.scan(claim, jnp.full_like(numbers, none), jnp.arange(4, dtype=jnp.uint32))[0]
    counts = jnp.zeros(used.size, used.dtype).at[groups].add(used.ravel(), mode="drop")
    return jnp.maximum(counts.at[groups].get(mode="fill", fill_value=1), 1).reshape(used.shape)
