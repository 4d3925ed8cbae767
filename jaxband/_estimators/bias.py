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
    """μ Δ^(order/2) of a Gaussian pilot kernel of order 4, `ratio` bandwidths wide."""

    ratio: Array | float
    kernel: Kernel = eqx.field(static=True)
    dimension: int = eqx.field(static=True)

    def __call__(self, s: Array, derivative: int) -> Array:
        # Δ^k φ = (−2)^k k! L_k^(d/2−1) φ, and the pilot is φ − Δφ/2.
        half, dimension = self.kernel.order // 2, self.dimension
        alpha, s = dimension / 2 - 1 + derivative, s / self.ratio**2
        series = laguerre_gaussian(half, alpha, s)
        series += (half + 1) * laguerre_gaussian(half + 1, alpha, s)
        scale = (-2) ** half * math.factorial(half) / (2 * math.pi) ** (dimension / 2)
        scale *= integrals.bias_coefficient(self.kernel, dimension)
        scale *= integrals.mass(self.kernel, dimension)
        return scale * series / self.ratio ** (dimension + 2 * half + 2 * derivative)


def bias_estimator(estimator: KernelEstimator, ratio: Array | float) -> KernelEstimator:
    """The estimate of E f̂ − f, from a pilot of the bandwidth's shape and `ratio` times its size."""
    return estimator.with_profile(_BiasProfile(ratio, estimator.kernel, estimator.sample.dimension))


def pilot_ratio(estimator: KernelEstimator, pilot: Float[Array, "d d"] | None) -> Float[Array, ""]:
    """The size of a pilot bandwidth over the estimator's. None selects one by the plug-in rule."""
    sample = estimator.sample
    matrix = plugin(sample, Gaussian(order=4)) if pilot is None else pilot
    sizes = [linalg.log_determinant(jnp.linalg.cholesky(h)) for h in (matrix, estimator.bandwidth)]
    ratio = jnp.exp((sizes[0] - sizes[1]) / sample.dimension)
    if pilot is not None:
        return ratio
    # A pilot narrower than the kernel would add more noise than it removes bias.
    return jnp.maximum(ratio, integrals.width(estimator.kernel, sample.dimension))
