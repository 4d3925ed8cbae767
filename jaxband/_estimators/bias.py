"""The leading bias of a kernel estimate, μ Δ^(order/2) f, as one more kernel sum."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxband._estimators import integrals
from jaxband._estimators.bandwidth import plugin
from jaxband._estimators.estimator import KernelEstimator
from jaxband._estimators.kernels import Gaussian, Kernel, laguerre_gaussian
from jaxband._xla import linalg


class _BiasProfile(eqx.Module):
    """μ Δ^k of a Gaussian pilot kernel of order 4, `ratio` bandwidths wide, with k = order/2."""

    ratio: Array | float
    kernel: Kernel = eqx.field(static=True)
    dimension: int = eqx.field(static=True)

    def __call__(self, s: Array, derivative: int) -> Array:
        dimension = self.dimension
        k = self.kernel.order // 2
        alpha = dimension / 2 - 1 + derivative
        s = s / self.ratio**2

        # Δ^k φ = (−2)^k k! L_k^(d/2−1) φ, and the pilot is φ − Δφ/2.
        series = laguerre_gaussian(k, alpha, s) + (k + 1) * laguerre_gaussian(k + 1, alpha, s)
        height = (-2) ** k * math.factorial(k) / (2 * math.pi) ** (dimension / 2)
        height *= integrals.bias_coefficient(self.kernel, dimension)
        # The estimator divides every profile by its own kernel's mass.
        height *= integrals.mass(self.kernel, dimension)
        return height * series / self.ratio ** (dimension + 2 * k + 2 * derivative)


def bias_estimator(estimator: KernelEstimator, ratio: Array | float) -> KernelEstimator:
    """The estimate of E f̂ − f, from a pilot of the bandwidth's shape and `ratio` times its size."""
    profile = _BiasProfile(ratio, estimator.kernel, estimator.sample.dimension)
    return estimator.with_profile(profile)


def _size_ratio(first: Float[Array, "d d"], second: Float[Array, "d d"]) -> Float[Array, ""]:
    """Of two bandwidth matrices: the ratio of their geometric mean lengths."""
    log_first = linalg.log_determinant(jnp.linalg.cholesky(first))
    log_second = linalg.log_determinant(jnp.linalg.cholesky(second))
    return jnp.exp((log_first - log_second) / len(first))


def pilot_ratio(estimator: KernelEstimator, pilot: Float[Array, "d d"] | None) -> Float[Array, ""]:
    """The size of a pilot bandwidth over the estimator's. None selects one by the plug-in rule."""
    if pilot is not None:
        return _size_ratio(pilot, estimator.bandwidth)
    selected = plugin(estimator.sample, Gaussian(order=4))
    # A pilot narrower than the kernel would add more noise than it removes bias.
    least = integrals.width(estimator.kernel, estimator.sample.dimension)
    return jnp.maximum(_size_ratio(selected, estimator.bandwidth), least)
