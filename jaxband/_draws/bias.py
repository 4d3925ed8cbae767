"""The leading bias of the estimate, μ Δ^(order/2) f, as one more kernel sum."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxband._base import linalg
from jaxband._density import constants
from jaxband._density.bandwidth import plugin
from jaxband._density.estimate import KDE
from jaxband._density.kernels import Gaussian, Kernel, laguerre_gaussian
from jaxband._inputs.sample import Sample


class BiasKernel(eqx.Module):
    """The profile of μ Δ^(order/2) applied to a pilot: the Gaussian kernel of order 4.

    The pilot has the bandwidth's shape, and is `ratio` times its size.
    """

    kernel: Kernel
    ratio: Float[Array, ""]
    dimension: int = eqx.field(static=True)

    @classmethod
    def of(cls, density: KDE, sample: Sample, pilot: Float[Array, "d d"] | None) -> "BiasKernel":
        """With the size of the given pilot bandwidth, or of one selected from the sample."""
        dimension = len(density.origin)
        matrix = plugin(sample, Gaussian(order=4)) if pilot is None else pilot
        size = linalg.log_determinant(jnp.linalg.cholesky(matrix) @ density.whiten)
        ratio = jnp.exp(size / dimension)
        if pilot is None:
            # A pilot narrower than the kernel would add more noise than it removes bias.
            ratio = jnp.maximum(ratio, constants.width(density.kernel, dimension))
        return cls(density.kernel, ratio, dimension)

    def __call__(self, s: Any, derivative: int) -> Array:
        # Δ^k φ = (−2)^k k! L_k^(d/2−1) φ, and the pilot is φ − Δφ/2.
        half, dimension = self.kernel.order // 2, self.dimension
        alpha, s = dimension / 2 - 1 + derivative, s / self.ratio**2
        series = laguerre_gaussian(half, alpha, s) + (half + 1) * laguerre_gaussian(
            half + 1, alpha, s
        )
        scale = (-2) ** half * math.factorial(half) / (2 * math.pi) ** (dimension / 2)
        scale *= constants.bias_coefficient(self.kernel, dimension)
        scale *= constants.mass(self.kernel, dimension)
        return scale * series / self.ratio ** (dimension + 2 * half + 2 * derivative)
