"""Global bandwidth rules for the gradient of a density.

They rest on the density's roughness θ_p = ∫ f (−Δ)^p f. A relative roughness is θ_p over that of
the standard normal density.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband._estimators import integrals
from jaxband._estimators.kernels import (
    GAUSSIAN,
    Kernel,
    Profile,
    laguerre_coefficients,
    laguerre_gaussian,
    polynomial_gaussian,
)
from jaxband._estimators.sums import kernel_sum
from jaxband._sample.domain import WIDTHS_ACROSS, Domain
from jaxband._sample.sample import Sample
from jaxband._sample.scatter import level_piles, robust_covariance
from jaxband._xla import linalg, spectra
from jaxband._xla.control import lean_scan
from jaxband._xla.jet import Jet

#: The rules' pilot estimates read at most this many rows.
PILOT_ROWS = 8192

# Rows at which the roughness is averaged; all of them, up to twice as many.
_PROBES = 1024
# The least roughness, relative to a normal density's.
_LEAST_ROUGHNESS = 0.1
# The least share of ∫ ‖∇f‖² that any direction is given.
_LEAST_ENERGY = 1e-2

Matrix = Float[Array, "d d"]


def _normal_roughness(power: int, dimension: int) -> float:
    """θ_p of the standard normal density."""
    rising_factorial = math.prod(dimension / 2 + i for i in range(power))
    return rising_factorial / (4 * math.pi) ** (dimension / 2)


def normal_length(
    kernel: Kernel, dimension: int, count: Array | float, roughness: Array | float = 1.0
) -> Array:
    """The h of least asymptotic error in ∇f̂, for a density of this relative roughness."""
    squared_bias = integrals.bias_coefficient(kernel, dimension) ** 2
    squared_bias *= _normal_roughness(kernel.order + 1, dimension)
    variance = (dimension + 2) * integrals.gradient_energy(kernel, dimension) / (2 * kernel.order)
    exponent = 1 / (dimension + 2 + 2 * kernel.order)
    return (variance / squared_bias) ** exponent / (count * roughness) ** exponent


def _independent_counts(samples: list[Sample], covariance: Matrix) -> Float[Array, " samples"]:
    """`independent_count` of a sample and of parts of it, in one pass over their pairs."""
    dimension = len(covariance)
    counts = jnp.stack([sample.effective_count for sample in samples])
    pairs = [sample.pairs for sample in samples if sample.pairs is not None]
    if not pairs:
        return counts
    shared = dataclasses.replace(pairs[0], shares=jnp.stack([own.shares for own in pairs]))
    lengths = normal_length(GAUSSIAN, dimension, counts)

    def gradient_correlation(squared_distances: Array) -> Array:
        s = squared_distances / (2 * lengths[:, None]) ** 2
        return (1 - 2 * s / dimension) * jnp.exp(-s)

    return counts / shared.mapped(linalg.whitener(covariance)).design_effect(gradient_correlation)


def independent_count(sample: Sample, covariance: Matrix) -> Float[Array, ""]:
    """The number of independent rows whose gradient would be as noisy, at a usual bandwidth."""
    return _independent_counts([sample], covariance)[0]


def squared_shares(bandwidth: Matrix, domain: Domain, kernel: Kernel) -> Float[Array, " closed"]:
    """The square of the kernel's width over the length of each closed column."""
    across = jnp.linalg.diagonal(linalg.sandwich(domain.spans(), bandwidth))
    return across * integrals.width(kernel, len(bandwidth)) ** 2


def fitted(bandwidth: Matrix, sample: Sample, kernel: Kernel) -> Matrix:
    """H made square to the corners of the domain, and narrow enough for its closed columns."""
    domain = sample.domain
    if domain is None or domain.is_open:
        return bandwidth
    bandwidth = domain.squared(bandwidth)
    excess = squared_shares(bandwidth, domain, kernel) * WIDTHS_ACROSS**2
    # A smooth form of dividing by the greatest excess, if that is above one.
    return bandwidth * (1 + jnp.sum(excess**8)) ** -0.125


def normal_scale(sample: Sample, kernel: Kernel) -> Matrix:
    """The best H if the data were normal: (4/(n(d + 4)))^(2/(d+6)) × covariance at order 2."""
    _, covariance = sample.bulk().moments()
    count = independent_count(sample, covariance)
    length = normal_length(kernel, sample.dimension, count)
    return fitted(length**2 * covariance, sample, kernel)


def _probes(pilot: Sample) -> Sample:
    """The rows that are paired with all others: fewer, once the pairs become too many."""
    few = _PROBES
    many_rows = pilot.exceeds(2 * few)
    room = few if many_rows is True else 2 * few
    probes = pilot.thin(room, jnp.where(many_rows, few, 2 * few))
    return dataclasses.replace(probes, domain=None)


def _pair_mean(profile: Profile, probes: Sample, rows: Sample, order: int) -> Jet:
    """Σᵢⱼ wᵢ wⱼ K(Zᵢ − Zⱼ) and its derivatives, over the probes i and the rows j.

    Each probe is mirrored in the walls too, so that the drop at a wall does not count as roughness.
    """

    def of_block(points: Array, weights: Array, _: Array) -> Jet:
        places = points.T
        if rows.walls is not None:
            images = rows.walls.mirrored(places)
            places = images.reshape(-1, rows.dimension)
            weights = jnp.tile(weights, len(images))
        at_places = kernel_sum(profile, rows, places, order)
        return jax.tree.map(lambda part: jnp.tensordot(weights, part, 1), at_places)

    return probes.total(of_block)


def _pilot_length(power: Array | int, dimension: int, count: Array) -> Float[Array, ""]:
    """The length at which the pairs i = j cancel the smoothing bias of θ_p.

    `count` is the number of rows times their relative roughness θ_(p+1).
    """
    constant = 2 ** (power + 1 + dimension / 2) / (dimension / 2 + power)
    return (constant / count) ** (1 / (dimension + 2 * power + 2))


def _gradient_energy_root(probes: Sample, rows: Sample) -> Matrix:
    """The symmetric root of ∫ ∇f ∇fᵀ, with determinant one. The pilot's bandwidth is one."""
    energy = _pair_mean(lambda s, _: laguerre_gaussian(0, 0, s), probes, rows, order=2).hessian
    root = spectra.spectral(
        lambda share: jnp.sqrt(jnp.hypot(share, _LEAST_ENERGY)),
        energy / jnp.trace(energy),
    )
    log_determinant = 2 * linalg.log_determinant(jnp.linalg.cholesky(root))
    return root / jnp.exp(log_determinant / len(root))


def _relative_roughness(
    probes: Sample, rows: Sample, count: Array, power: int, unit: Array
) -> Float[Array, ""]:
    """The relative θ_p of the rows times `unit`. It takes its pilot length from θ_(p+1).

    That in turn takes its own from a normal density's θ_(p+2). One loop body makes both.
    """
    dimension = rows.dimension
    powers = (power + 1, power)

    def polynomial(p: int) -> np.ndarray:
        """(−Δ)^p φ = 2^p p! L_p^(d/2−1) φ. This is its polynomial, over the normal θ_p."""
        coefficients = np.pad(laguerre_coefficients(p, dimension / 2 - 1), (0, power + 1 - p))
        height = 2**p * math.factorial(p) / (2 * math.pi) ** (dimension / 2)
        return coefficients * height / _normal_roughness(p, dimension)

    def estimate(previous: Array, stage: tuple[Array, Array]) -> tuple[Array, None]:
        p, coefficients = stage
        length = _pilot_length(p, dimension, count * previous)
        sharpness = (unit / length) ** 2
        mean = _pair_mean(
            lambda s, _: polynomial_gaussian(coefficients, s * sharpness), probes, rows, order=0
        )
        roughness = mean.value / length ** (dimension + 2 * p)
        return jnp.maximum(roughness, _LEAST_ROUGHNESS), None

    polynomials = np.array([polynomial(p) for p in powers], count.dtype)
    stages = (np.array(powers, count.dtype), polynomials)
    return lean_scan(estimate, jnp.ones_like(count), stages)[0]


def plugin(sample: Sample, kernel: Kernel, *, distinct: bool = False) -> Matrix:
    """A two-stage plug-in H for the gradient, which gross outliers do not move.

    Its shape is the inverse of ∫ ∇f ∇fᵀ: the covariance for one normal cluster, and the
    clusters' own shape for several. Its size is optimal for the estimated roughness. If the rows
    are known to be `distinct`, no copies are looked for.
    """
    dimension = sample.dimension
    thinned = sample.thin(PILOT_ROWS).without_piles()
    pilot = thinned if distinct else level_piles(thinned)
    probes = _probes(pilot)
    covariance = robust_covariance(pilot)
    count, pilot_count = _independent_counts([sample, thinned], covariance)

    root = jnp.linalg.cholesky(covariance)
    pilot_length = _pilot_length(1, dimension, pilot_count)
    whiten = linalg.inverse(root) / pilot_length
    probes = probes.mapped(whiten)
    pilot = pilot.mapped(whiten)

    stretch = _gradient_energy_root(probes, pilot)
    probes = probes.mapped(stretch)
    pilot = pilot.mapped(stretch)

    roughness = _relative_roughness(probes, pilot, pilot_count, kernel.order + 1, pilot_length)
    length = normal_length(kernel, dimension, count, roughness)
    factor = length * root @ linalg.inverse(stretch)
    return fitted(factor @ factor.T, sample, kernel)


RULES = {"normal_scale": normal_scale, "plugin": plugin}
