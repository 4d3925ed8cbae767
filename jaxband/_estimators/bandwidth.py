"""Global bandwidth rules for the gradient of a density."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxband import _recipe as recipe
from jaxband._estimators import integrals
from jaxband._estimators.kernels import GAUSSIAN, Kernel, Profile, laguerre_gaussian
from jaxband._estimators.sums import kernel_sum
from jaxband._sample.domain import Domain
from jaxband._sample.sample import Sample
from jaxband._sample.scatter import level_piles, robust_covariance
from jaxband._xla import linalg, spectra
from jaxband._xla.jet import Jet


def _normal_roughness(power: int, dimension: int) -> float:
    """θ_p = ∫ f (−Δ)^p f for the standard normal density."""
    return math.prod(dimension / 2 + i for i in range(power)) / (4 * math.pi) ** (dimension / 2)


def normal_length(
    kernel: Kernel, dimension: int, count: PyTree, ratio: Array | float = 1.0
) -> Array:
    """The h of least asymptotic error in ∇f̂, for `ratio` times a normal density's roughness."""
    bias = integrals.bias_coefficient(kernel, dimension) ** 2
    bias *= _normal_roughness(kernel.order + 1, dimension)
    noise = (dimension + 2) * integrals.gradient_energy(kernel, dimension) / (2 * kernel.order)
    exponent = 1 / (dimension + 2 + 2 * kernel.order)
    return (noise / bias) ** exponent / (count * ratio) ** exponent


def independent_count(sample: Sample, covariance: Float[Array, "d d"]) -> Float[Array, ""]:
    """The number of independent rows whose gradient would be as noisy, at a usual bandwidth."""
    count, dimension = sample.effective_count, sample.dimension
    if sample.pairs is None:
        return count
    pairs = sample.pairs.mapped(linalg.whitener(covariance))

    def correlation(squares: Array) -> Array:
        s = squares / (2 * normal_length(GAUSSIAN, dimension, count)) ** 2
        return (1 - 2 * s / dimension) * jnp.exp(-s)

    return count / pairs.design_effect(correlation)


def squared_shares(bandwidth: Array, domain: Domain, kernel: Kernel) -> Float[Array, " closed"]:
    """The square of the kernel's width over the length of each closed column."""
    across = linalg.diagonal(linalg.sandwich(domain.spans(), bandwidth))
    return across * integrals.width(kernel, len(bandwidth)) ** 2


def fitted(bandwidth: Float[Array, "d d"], sample: Sample, kernel: Kernel) -> Float[Array, "d d"]:
    """H made square to the corners of the domain, and narrow enough for its closed columns."""
    domain = sample.domain
    if domain is None or domain.is_open:
        return bandwidth
    bandwidth = domain.squared(bandwidth)
    excess = squared_shares(bandwidth, domain, kernel) * recipe.DOMAIN.widths_across**2
    return bandwidth * (1 + jnp.sum(excess**8)) ** -0.125


def normal_scale(sample: Sample, kernel: Kernel) -> Float[Array, "d d"]:
    """The best H if the data were normal: (4/(n(d + 4)))^(2/(d+6)) × covariance at order 2."""
    covariance = sample.bulk().moments()[1]
    length = normal_length(kernel, sample.dimension, independent_count(sample, covariance))
    return fitted(length**2 * covariance, sample, kernel)


def _pair_mean(sample: Sample, profile: Profile, order: int) -> Jet:
    """Σᵢⱼ wᵢ wⱼ K(Zᵢ − Zⱼ), with i thinned once the pairs become too many.

    Each Zᵢ is mirrored in the walls too, so that the drop at a wall does not count as roughness.
    """
    few = recipe.PLUGIN.probes
    many = sample.exceeds(2 * few)
    probes = sample.thin(few if many is True else 2 * few, jnp.where(many, few, 2 * few))

    def summand(points: Array, weights: Array, _: Array) -> Jet:
        places = points.T
        if sample.walls is not None:
            images = sample.walls.mirrored(places)
            places, weights = images.reshape(-1, len(points)), jnp.tile(weights, len(images))
        jet = kernel_sum(profile, sample, places, order)
        return jax.tree.map(lambda part: jnp.tensordot(weights, part, 1), jet)

    return dataclasses.replace(probes, domain=None).total(summand)


def plugin(sample: Sample, kernel: Kernel) -> Float[Array, "d d"]:
    """A two-stage plug-in H for the gradient, which gross outliers do not move.

    Its shape is the inverse of ∫ ∇f ∇fᵀ: the covariance for one normal cluster, and the
    clusters' own shape for several. Its size is optimal for the estimated roughness.
    """
    dimension, pilot = sample.dimension, sample.thin(recipe.BANDWIDTH.pilot_rows).without_piles()
    levelled = level_piles(pilot)
    covariance = robust_covariance(levelled)
    pilot_count, pilot = independent_count(pilot, covariance), levelled
    root = jnp.linalg.cholesky(covariance)
    sphered = pilot.mapped(linalg.inverse(root))

    def pilot_length(power: int, ratio: Array | float) -> Array:
        """The length at which the pairs i = j cancel the smoothing bias of θ_p."""
        constant = 2 ** (power + 1 + dimension / 2) / (dimension / 2 + power)
        exponent = 1 / (dimension + 2 * power + 2)
        return constant**exponent / (pilot_count * ratio) ** exponent

    narrow = sphered.scaled(1 / pilot_length(1, 1.0))
    energy = _pair_mean(narrow, lambda s, _: laguerre_gaussian(0, 0, s), 2).hessian
    energy = spectra.spectral(
        lambda v: jnp.hypot(v, recipe.PLUGIN.least_energy), energy / jnp.trace(energy)
    )
    shape = jnp.linalg.cholesky(linalg.inverse(energy))
    shape /= jnp.exp(linalg.log_determinant(shape) / dimension)
    sphered = sphered.mapped(linalg.inverse(shape))

    ratio: Array | float = 1.0
    for power in (kernel.order + 2, kernel.order + 1):
        length = pilot_length(power, ratio)

        def profile(s: Array, _: int, power: int = power) -> Array:
            return laguerre_gaussian(power, dimension / 2 - 1, s)

        scale = 2**power * math.factorial(power) / (2 * math.pi) ** (dimension / 2)
        scale /= _normal_roughness(power, dimension)
        total = _pair_mean(sphered.scaled(1 / length), profile, 0).value
        ratio = jnp.maximum(
            total * scale / length ** (dimension + 2 * power), recipe.PLUGIN.least_roughness
        )
    length = normal_length(kernel, dimension, independent_count(sample, covariance), ratio)
    factor = length * root @ shape
    return fitted(factor @ factor.T, sample, kernel)


RULES = {"normal_scale": normal_scale, "plugin": plugin}
