"""The spread of weighted points: as it is, and without gross outliers."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxband._base import linalg
from jaxband._base.tracing import lean_scan
from jaxband._inputs.sample import scattered


def covariance(points: Float[Array, "d n"], weights: Float[Array, " n"]) -> Float[Array, "d d"]:
    """The unbiased covariance, for weights that sum to one."""
    centred = points - (points @ weights)[:, None]
    return (centred * weights) @ centred.T / (1 - weights @ weights)


def robust_covariance(
    points: Float[Array, "d n"], weights: Float[Array, " n"]
) -> Float[Array, "d d"]:
    """The covariance after smoothly discarding rows beyond about five standard deviations.

    The first rounds look at each column alone, since one gross row makes the full matrix
    singular. Those only find where to start: the later ones are affine equivariant.
    """
    dimension = len(points)
    limit = 6.0 * dimension + 16
    eye = jnp.eye(dimension, dtype=points.dtype)

    def reweigh(kept: Array, full: Array) -> tuple[Array, Array]:
        matrix = covariance(points, kept)
        centred = points - (points @ kept)[:, None]
        precision = linalg.inverse(jnp.where(full, matrix, matrix * eye))
        distance = jnp.sum(centred * (precision @ centred), axis=0) / limit
        new = weights * jnp.exp(-(jnp.minimum(distance, 10) ** 4))
        new = new / new.sum()
        # If what is left is a pile of equal values, the rest were the data and not outliers.
        alive = linalg.is_positive_definite(covariance(points, new) - 1e-6 * full * matrix * eye)
        alive &= jnp.all(jnp.diagonal(covariance(points, new)) > 1e-12 * (points @ new) ** 2)
        return jnp.where(alive, new, weights), alive

    kept, _ = lean_scan(reweigh, weights, jnp.arange(8) >= 4)
    return covariance(points, kept)


def thin(
    points: Float[Array, "d n"], weights: Float[Array, " n"], most: int
) -> tuple[Float[Array, "d k"], Float[Array, " k"]]:
    """At most `most` of the rows, with weights that sum to one."""
    if len(weights) <= most:
        return points, weights
    rows = scattered(len(weights), most)
    return points[:, rows], weights[rows] / weights[rows].sum()


def discount_ties(
    points: Float[Array, "d n"], weights: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Weights that level piles of equal rows, and the factor by which ties raise each variance.

    A pile is a spike in the density, which would drive any bandwidth rule to zero. It keeps ten
    times the usual number of copies. Copies of whole rows add noise, but the ties of rounding do
    not; only the former leave no row single, so the factor is at most twice the fewest copies.
    """
    fixed, used = jax.lax.stop_gradient(points), (weights > 0).astype(weights.dtype)
    numbers = jnp.arange(len(weights), dtype=jnp.int32)
    *columns, order = jax.lax.sort([*fixed, numbers], num_keys=len(points))
    starts = jnp.any(jnp.diff(jnp.stack(columns), axis=1, prepend=jnp.inf) != 0, axis=0)
    groups = numbers.at[order].set(jnp.cumsum(starts, dtype=jnp.int32) - 1)
    copies = jnp.maximum(jnp.zeros_like(weights).at[groups].add(used)[groups], 1)
    levelled = weights * jnp.minimum(1, 10 * used.sum() / jnp.sum(used / copies) / copies)
    fewest = jnp.min(jnp.where(used > 0, copies, jnp.inf))
    return levelled / levelled.sum(), jnp.minimum(copies, 2 * fewest)
