"""Quantiles: of χ², and of draws, smoothed so that their derivatives rest on many terms."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import chi2, norm
from jaxtyping import Array, Float

from jaxband import _recipe as recipe


def log_maximum(squares: Float[Array, " m"]) -> Float[Array, ""]:
    """The logarithm of the largest of some lengths, from their squares."""
    sharpness = recipe.CALIBRATION.maximum_sharpness
    return jax.nn.logsumexp(jnp.log(squares + 1e-30) * (sharpness / 2)) / sharpness


def smooth_quantile(
    logs: Float[Array, " draws"], level: Float[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The q with mean Φ((q − logs)/b) = level, and its Monte Carlo standard error."""
    # The mean absolute deviation, rounded off, is less moved than the variance by stray draws.
    deviations = jnp.sqrt((logs - logs.mean()) ** 2 + 0.01 * logs.var() + 1e-12)
    width = recipe.CALIBRATION.quantile_smoothing * 1.2 * deviations.mean()

    def excess(q: Array, logs: Array, width: Array, level: Array) -> Array:
        return (1 - level) - jnp.mean(norm.cdf((logs - q) / width))

    fixed = jax.lax.stop_gradient((logs, width, level))

    def narrow(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        step = ends[1] / 16
        trials = ends[0] + step * np.arange(1, 16, dtype=logs.dtype)
        below = jax.vmap(lambda q: excess(q, *fixed))(trials) <= 0
        return ends[0] + step * below.sum(dtype=logs.dtype), step

    # The low end and the length of a bracket, which each round cuts to a sixteenth.
    bracket = (fixed[0].min() - 6 * fixed[1], jnp.ptp(fixed[0]) + 12 * fixed[1])
    root = jax.lax.fori_loop(0, 6, narrow, bracket)[0]

    def density(width: Array) -> Array:
        return jnp.mean(norm.pdf((fixed[0] - root) / width)) / width + 1e-6

    # One Newton step polishes the root, and carries the implicit function's derivative.
    quantile = root - excess(root, logs, width, level) / density(fixed[1])
    spread = jnp.std(norm.cdf((fixed[0] - root) / fixed[1]))
    return quantile, spread / len(logs) ** 0.5 / density(fixed[1])


def chi_square_quantile(level: Array | float, degrees: int, polish: bool = False) -> Array:
    """The Wilson–Hilferty approximation, good to 1%; with `polish`, exact by Newton's method."""
    variance = 2 / (9 * degrees)
    value = degrees * jnp.maximum(1 - variance + norm.ppf(level) * variance**0.5, 0.05) ** 3

    def newton(_: int, value: Array) -> Array:
        step = (chi2.cdf(value, degrees) - level) / (chi2.pdf(value, degrees) * value)
        return value * jnp.exp(-jnp.clip(step, -1, 1))

    return jax.lax.fori_loop(0, 12, newton, value) if polish else value
