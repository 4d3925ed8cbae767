"""The spread of weighted points: as it is, and without gross outliers."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband._base import linalg
from jaxband._base.tracing import lean_scan, select
from jaxband._inputs.sample import scattered


def _location_and_scatter(
    points: Float[Array, "d n"], weights: Float[Array, " n"]
) -> tuple[Float[Array, "d 1"], Float[Array, "d d"]]:
    mean = points @ weights[:, None]
    return mean, ((points - mean) * weights) @ (points - mean).T / (1 - weights @ weights)


def covariance(points: Float[Array, "d n"], weights: Float[Array, " n"]) -> Float[Array, "d d"]:
    """The unbiased covariance, for weights that sum to one."""
    return _location_and_scatter(points, weights)[1]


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
    plain = _location_and_scatter(points, weights)

    def reweigh(estimate: tuple[Array, Array], full: Array) -> tuple[tuple[Array, Array], None]:
        centred, matrix = points - estimate[0], estimate[1]
        precision = linalg.inverse(jnp.where(full, matrix, matrix * eye))
        distance = jnp.sum(centred * (precision @ centred), axis=0) / limit
        kept = weights * jnp.exp(-(linalg.clip(distance, 0, 10) ** 4))
        mean, new = _location_and_scatter(points, kept / kept.sum())
        # If what is left is a pile of equal values, the rest were the data and not outliers.
        alive = linalg.is_positive_definite(new - 1e-6 * full * matrix * eye)
        alive &= jnp.all(linalg.diagonal(new) > 1e-12 * mean[:, 0] ** 2)
        return select(alive, (mean, new), plain), None

    return lean_scan(reweigh, plain, np.arange(8) >= 4)[0][1]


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
