"""A maximum and a quantile that are smooth, so that their derivatives rest on many terms."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float

# The soft maximum exceeds the maximum by at most log(m)/4000: 0.1% for 64 times.
_SHARPNESS = 4000
# In standard deviations of the log statistic. It adds about 0.002 to the coverage at 0.90.
_SMOOTHING = 0.12


def log_maximum(squares: Float[Array, " m"]) -> Float[Array, ""]:
    """The logarithm of the largest of some lengths, from their squares."""
    return jax.nn.logsumexp(jnp.log(squares + 1e-30) * (_SHARPNESS / 2)) / _SHARPNESS


def smooth_quantile(
    logs: Float[Array, " draws"], level: Float[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The q with mean Φ((q − logs)/b) = level, and its Monte Carlo standard error."""
    # The mean absolute deviation, rounded off, is less moved than the variance by stray draws.
    deviations = logs - logs.mean()
    width = _SMOOTHING * 1.2 * jnp.mean(jnp.sqrt(deviations**2 + 0.01 * logs.var() + 1e-12))

    def excess(q: Array, logs: Array, width: Array, level: Array) -> Array:
        return (1 - level) - jnp.mean(norm.cdf((logs - q) / width))

    fixed = jax.lax.stop_gradient((logs, width, level))

    def bisect(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        high = excess(middle, *fixed) > 0
        return jnp.where(high, ends[0], middle), jnp.where(high, middle, ends[1])

    ends = (fixed[0].min() - 6 * fixed[1], fixed[0].max() + 6 * fixed[1])
    root = jax.lax.fori_loop(0, 26, bisect, ends)[0]

    def density(width: Array) -> Array:
        return jnp.mean(norm.pdf((fixed[0] - root) / width)) / width + 1e-6

    # One Newton step polishes the root, and carries the implicit function's derivative.
    quantile = root - excess(root, logs, width, level) / density(fixed[1])
    spread = jnp.std(norm.cdf((fixed[0] - root) / fixed[1]))
    return quantile, spread / len(logs) ** 0.5 / density(fixed[1])
