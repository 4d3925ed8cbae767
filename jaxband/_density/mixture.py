"""Gaussian mixtures: known truths for simulation."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxband._base import linalg, random
from jaxband._base.status import Status, flag
from jaxband._base.tracing import compiled
from jaxband._density.base import Density
from jaxband._density.sums import Jet
from jaxband._inputs import arrays
from jaxband._inputs.options import as_lengths
from jaxband._inputs.points import restore_points, subtract


class GaussianMixture(Density):
    """The density Σₖ weights[k] N(means[k], covariances[k]), with the interface of `KDE`.

    Args:
        weights: `(k,)`, non-negative; their scale does not matter.
        means: `(k, d)`.
        covariances: `(k, d, d)`, positive definite.
    """

    weights: Float[Array, " k"]
    covariances: Float[Array, "k d d"]
    _centers: Float[Array, "k d"]

    def __init__(self, weights: Any, means: Any, covariances: Any) -> None:
        weights = arrays.to_numbers(weights, "weights")
        means = arrays.to_numbers(means, "means")
        covariances = arrays.to_numbers(covariances, "covariances")
        shapes = (weights.shape, means.shape, covariances.shape)
        count, dimension = means.shape if means.ndim == 2 else (0, 0)
        wanted = ((count,), (count, dimension), (count, dimension, dimension))
        if shapes != wanted or dimension < 2:
            raise ValueError(
                "weights, means and covariances must have shapes (k,), (k, d) and (k, d, d) "
                f"with d ≥ 2, not {shapes}."
            )
        dtype = arrays.working_dtype(means)
        if isinstance(weights, np.ndarray):
            if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
                raise ValueError(f"weights must be non-negative and not all zero: {weights}.")
            weights = weights / weights.max()
        if isinstance(means, np.ndarray):
            arrays.require_finite(means, "means")
        matrices = [
            as_lengths(matrix, f"covariances[{k}]", dimension, dtype)
            for k, matrix in enumerate(covariances)
        ]
        self.origin = jax.lax.stop_gradient(jnp.asarray(means.mean(axis=0), dtype))
        self._centers = jnp.asarray(subtract(means, self.origin, dtype))
        self.covariances = jnp.stack(matrices)
        self.columns = None
        self.weights, self.whiten, self.log_scale, self.status = _frame(
            jnp.asarray(weights, dtype), self._centers, self.covariances
        )

    @property
    def means(self) -> Float[Array, "k d"]:
        """The components' means."""
        return restore_points(self._centers, self.origin, np.inf)

    def _jet(self, x: Float[Array, "... d"], order: int) -> Jet:
        factors = jnp.linalg.cholesky(self.covariances)
        inverses = linalg.inverse(factors)
        z = jnp.einsum("kab,...kb->...ka", inverses, x[..., None, :] - self._centers)
        log_heights = -linalg.log_determinant(factors) - linalg.log_determinant(self.whiten)
        parts = self.weights * jnp.exp(log_heights - jnp.sum(z**2, axis=-1) / 2)
        slopes = jnp.einsum("kab,...ka->...kb", inverses, z)
        bends = slopes[..., :, None] * slopes[..., None, :] - inverses.mT @ inverses
        derivatives = (
            parts.sum(axis=-1),
            -jnp.sum(parts[..., None] * slopes, axis=-2),
            jnp.sum(parts[..., None, None] * bends, axis=-3),
        )
        return Jet(*derivatives[: order + 1])

    def _draw(self, key: PRNGKeyArray, count: int) -> Float[Array, "count d"]:
        first, second = jax.random.split(key)
        which = jax.random.choice(first, len(self.weights), (count,), p=self.weights)
        normal = random.normal(second, (len(self.origin), count), self.origin.dtype)
        factors = jnp.linalg.cholesky(self.covariances)
        return self._centers[which] + sum(
            factors[which, :, k] * column[:, None] for k, column in enumerate(normal)
        )

    def _variances(self) -> Float[Array, " d"]:
        deviations = self._centers - self.weights @ self._centers
        return self.weights @ (linalg.diagonal(self.covariances) + deviations**2)


@compiled
def _frame(weights: Array, centers: Array, covariances: Array) -> tuple[Array, ...]:
    valid = (weights >= 0).all() & jnp.isfinite(centers).all()
    weights = weights / weights.sum()
    valid &= linalg.is_positive_definite(covariances).all() & jnp.isfinite(weights).all()
    # The mean precision, so that the narrowest components set the length scale.
    typical = linalg.inverse(jnp.einsum("k,kab->ab", weights, linalg.inverse(covariances)))
    whiten = linalg.inverse(jnp.linalg.cholesky(typical))
    log_scale = linalg.log_determinant(whiten) - len(whiten) / 2 * math.log(2 * math.pi)
    return weights, whiten, log_scale, flag(~valid, Status.INVALID_DATA)
