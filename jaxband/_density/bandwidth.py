"""Global bandwidth rules for the gradient of a density."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxband._base import linalg
from jaxband._density import constants
from jaxband._density.kernels import Kernel, Profile, laguerre_gaussian
from jaxband._density.rows import Rows
from jaxband._density.scatter import covariance, discount_ties, robust_covariance, thin
from jaxband._density.sums import Jet, kernel_sum
from jaxband._inputs.sample import Sample


def _normal_roughness(power: int, dimension: int) -> float:
    """θ_p = ∫ f (−Δ)^p f for the standard normal density."""
    return math.prod(dimension / 2 + i for i in range(power)) / (4 * math.pi) ** (dimension / 2)


def _optimal_length(kernel: Kernel, dimension: int, count: Array, ratio: Array | float) -> Array:
    """The h of least asymptotic error in ∇f̂, for `ratio` times a normal density's roughness."""
    bias = constants.bias_coefficient(kernel, dimension) ** 2
    bias *= _normal_roughness(kernel.order + 1, dimension)
    noise = (dimension + 2) * constants.gradient_energy(kernel, dimension) / (2 * kernel.order)
    exponent = 1 / (dimension + 2 + 2 * kernel.order)
    return (noise / bias) ** exponent / (count * ratio) ** exponent


def normal_scale(sample: Sample, kernel: Kernel) -> Float[Array, "d d"]:
    """The best H if the data were normal: (4/(n(d + 4)))^(2/(d+6)) × covariance at order 2."""
    count = 1 / jnp.sum(sample.weights**2)
    length = _optimal_length(kernel, len(sample.points), count, 1.0)
    return length**2 * covariance(sample.points, sample.weights)


def _pair_mean(points: Array, weights: Array, profile: Profile, order: int) -> Jet:
    """Σᵢⱼ wᵢ wⱼ K(Zᵢ − Zⱼ), with i thinned once the pairs become too many."""
    probes, shares = thin(points, weights, 2048 if len(weights) <= 2048 else 1024)
    jet = kernel_sum(profile, Rows.of(points, weights), probes.T, order)
    return jax.tree.map(lambda part: jnp.tensordot(shares, part, 1), jet)


def plugin(sample: Sample, kernel: Kernel) -> Float[Array, "d d"]:
    """A two-stage plug-in H for the gradient, which gross outliers do not move.

    Its shape is the inverse of ∫ ∇f ∇fᵀ: the covariance for one normal cluster, and the
    clusters' own shape for several. Its size is optimal for the estimated roughness.
    """
    dimension = len(sample.points)
    points, weights = thin(sample.points, sample.weights, 8192)
    pilot_count = 1 / jnp.sum(weights**2)
    weights, _ = discount_ties(points, weights)
    matrix = robust_covariance(points, weights)
    sphered = linalg.inverse(jnp.linalg.cholesky(matrix)) @ points

    def pilot_length(power: int, ratio: Array | float) -> Array:
        """The length at which the pairs i = j cancel the smoothing bias of θ_p."""
        return (2 ** (power + 1 + dimension / 2) / (dimension / 2 + power)) ** (
            1 / (dimension + 2 * power + 2)
        ) / (pilot_count * ratio) ** (1 / (dimension + 2 * power + 2))

    length = pilot_length(1, 1.0)
    pairs = _pair_mean(sphered / length, weights, lambda s, _: laguerre_gaussian(0, 0, s), 2)
    energy = linalg.spectral(lambda v: jnp.hypot(v, 1e-2), pairs.hessian / jnp.trace(pairs.hessian))
    shape = jnp.linalg.cholesky(linalg.inverse(energy))
    shape /= jnp.exp(linalg.log_determinant(shape) / dimension)
    sphered = linalg.inverse(shape) @ sphered

    ratio: Array | float = 1.0
    for power in (kernel.order + 2, kernel.order + 1):
        length = pilot_length(power, ratio)

        def profile(s: Array, _: int, power: int = power) -> Array:
            return laguerre_gaussian(power, dimension / 2 - 1, s)

        scale = 2**power * math.factorial(power) / (2 * math.pi) ** (dimension / 2)
        scale /= _normal_roughness(power, dimension)
        total = _pair_mean(sphered / length, weights, profile, 0).value
        ratio = jnp.maximum(total * scale / length ** (dimension + 2 * power), 0.1)
    length = _optimal_length(kernel, dimension, 1 / jnp.sum(sample.weights**2), ratio)
    factor = length * jnp.linalg.cholesky(matrix) @ shape
    return factor @ factor.T


RULES = {"normal_scale": normal_scale, "plugin": plugin}
