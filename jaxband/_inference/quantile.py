"""Quantiles: of χ², and of draws, smoothed so that their derivatives rest on many terms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import chi2, norm
from jaxtyping import Array, Float

# The soft maximum of m values is at most log(m)/this too high: 0.1% for 64 times.
_MAXIMUM_SHARPNESS = 4000
# In standard deviations of the log statistic. It adds about 0.002 to a coverage of 0.90.
_QUANTILE_SMOOTHING = 0.12

Scalar = Float[Array, ""]

# Each round cuts a bracket into so many parts.
_PARTS = 16
_ROUNDS = 7


def log_maximum(squares: Float[Array, " m"]) -> Float[Array, ""]:
    """The logarithm of the largest of some lengths, from their squares. It is a soft maximum."""
    sharpness = _MAXIMUM_SHARPNESS
    logs = jnp.log(squares + 1e-30) / 2
    largest = jax.lax.stop_gradient(logs.max())
    return largest + jnp.log(jnp.exp(sharpness * (logs - largest)).sum()) / sharpness


def _normal_tail(x: Array) -> Array:
    return jax.lax.erfc(x * 0.5**0.5) / 2


def _bracketed_root(
    logs: Float[Array, " draws"], width: Scalar, level: Scalar, middle: Scalar, reach: Scalar
) -> Scalar:
    """The quantile, by cutting a bracket into parts again and again."""

    def narrow(_: int, bracket: Float[Array, " 2"]) -> Float[Array, " 2"]:
        low, length = bracket
        trials = low + length * np.arange(1, _PARTS, dtype=logs.dtype) / _PARTS
        beyond = _normal_tail((trials[:, None] - logs[None]) / width).mean(axis=1)
        below = jnp.sum(beyond >= 1 - level, dtype=logs.dtype)
        return jnp.stack([low + length * below / _PARTS, length / _PARTS])

    return jax.lax.fori_loop(0, _ROUNDS, narrow, jnp.stack([middle - reach, 2 * reach]))[0]


def smooth_quantile(logs: Float[Array, " draws"], level: Scalar) -> tuple[Scalar, Scalar]:
    """The q with mean Φ((q − logs)/b) = level, and its Monte Carlo standard error."""
    mean = logs.mean()
    squares = (logs - mean) ** 2
    # The mean absolute deviation, rounded off, is less moved than the variance by stray draws.
    deviation = jnp.sqrt(squares + 0.01 * squares.mean() + 1e-12).mean()
    width = _QUANTILE_SMOOTHING * 1.2 * deviation
    # No draw is further from the mean than the sum of the deviations.
    reach = len(logs) * deviation / 2 + 6 * width
    root = _bracketed_root(*jax.lax.stop_gradient((logs, width, level, mean, reach)))

    standard = (root - logs) / width
    beyond = _normal_tail(standard)
    terms = jnp.stack([beyond, beyond**2, jnp.exp(-(standard**2) / 2)])
    share, mean_square, height = terms.mean(axis=1)
    inverse_density = jax.lax.stop_gradient(
        width / (height / math.sqrt(2 * math.pi) + 1e-6 * width)
    )
    # One Newton step polishes the root, and carries the implicit function's derivative.
    quantile = root + (share - (1 - level)) * inverse_density
    variance = jax.lax.stop_gradient(jnp.maximum(mean_square - share**2, 0))
    return quantile, jnp.sqrt(variance / len(logs)) * inverse_density


def chi_square_quantile(level: Array | float, degrees: int, polish: bool = False) -> Array:
    """The Wilson–Hilferty approximation, good to 1%; with `polish`, exact by Newton's method."""
    variance = 2 / (9 * degrees)
    value = degrees * jnp.maximum(1 - variance + norm.ppf(level) * variance**0.5, 0.05) ** 3

    def newton(_: int, value: Array) -> Array:
        step = (chi2.cdf(value, degrees) - level) / (chi2.pdf(value, degrees) * value)
        return value * jnp.exp(-jnp.clip(step, -1, 1))

    return jax.lax.fori_loop(0, 12, newton, value) if polish else value
