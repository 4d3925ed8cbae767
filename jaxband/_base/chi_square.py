"""The χ² quantile, which jax.scipy lacks."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.stats import chi2, norm
from jaxtyping import Array, Float


def chi_square_quantile(level: Any, degrees: int, polish: bool = False) -> Float[Array, ""]:
    """The Wilson–Hilferty approximation, good to 1%; with `polish`, exact by Newton's method."""
    variance = 2 / (9 * degrees)
    value = degrees * jnp.maximum(1 - variance + norm.ppf(level) * variance**0.5, 0.05) ** 3

    def newton(_: int, value: Array) -> Array:
        step = (chi2.cdf(value, degrees) - level) / (chi2.pdf(value, degrees) * value)
        return value * jnp.exp(-jnp.clip(step, -1, 1))

    return jax.lax.fori_loop(0, 12, newton, value) if polish else value
