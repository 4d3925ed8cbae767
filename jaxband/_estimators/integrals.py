"""Integrals of a kernel, by Gauss–Legendre quadrature on the host, once for each kernel."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxband._estimators.kernels import Kernel


@functools.cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(128)
    return (nodes + 1) / 2, weights / 2


def _radial(function: Callable[[np.ndarray], np.ndarray], dimension: int, reach: float) -> float:
    """∫ function(‖z‖) dz over the ball of radius `reach`."""
    nodes, weights = _quadrature()
    radii = nodes * reach
    sphere_area = 2 * math.pi ** (dimension / 2) / math.gamma(dimension / 2)
    return float(sphere_area * reach * np.sum(weights * radii ** (dimension - 1) * function(radii)))


def _moment(kernel: Kernel, dimension: int, power: int) -> float:
    """∫ ‖z‖^power k."""

    def integrand(radius: np.ndarray) -> np.ndarray:
        return radius**power * kernel.profile(dimension, radius**2 / 2, 0)

    return _radial(integrand, dimension, kernel.reach)


@functools.cache
def mass(kernel: Kernel, dimension: int) -> float:
    """∫ k, which the profile is divided by to give a kernel that integrates to one."""
    return _moment(kernel, dimension, 0)


@functools.cache
def width(kernel: Kernel, dimension: int) -> float:
    """The standard deviation of the family's kernel of order 2: one for the Gaussian."""
    base = kernel.with_order(2)
    mean_square = _moment(base, dimension, 2) / mass(base, dimension)
    return math.sqrt(mean_square / dimension)


@functools.cache
def bias_coefficient(kernel: Kernel, dimension: int) -> float:
    """μ in K ∗ f − f = μ Δ^(order/2) f + higher terms."""
    moment = _moment(kernel, dimension, kernel.order) / mass(kernel, dimension)
    # Δ^(order/2) of ‖z‖^order.
    laplacian = math.prod(2 * (i + 1) * (dimension + 2 * i) for i in range(kernel.order // 2))
    return moment / laplacian


@functools.cache
def gradient_energy(kernel: Kernel, dimension: int) -> float:
    """∫ ‖∇K‖²."""

    def squared_slope(radius: np.ndarray) -> np.ndarray:
        return (radius * kernel.profile(dimension, radius**2 / 2, 1)) ** 2

    return _radial(squared_slope, dimension, kernel.reach) / mass(kernel, dimension) ** 2


@functools.cache
def limit_constant(kernel: Kernel, dimension: int) -> float:
    """c² in ∫∫ ∇K(z) ∇K(z + τv)ᵀ dz dτ = c² (I − v vᵀ/‖v‖²)/‖v‖."""
    nodes, weights = _quadrature()

    def squared_chord_integral(across: np.ndarray) -> np.ndarray:
        """Of ∇k along the chord that is parallel to v, and this far from the centre."""
        half_chord = np.sqrt(kernel.reach**2 - across**2)
        along = half_chord[:, None] * nodes
        s = (across[:, None] ** 2 + along**2) / 2
        mean_profile = kernel.profile(dimension, s, 1) @ weights
        return (2 * half_chord * mean_profile * across) ** 2

    total = _radial(squared_chord_integral, dimension - 1, kernel.reach)
    return total / (dimension - 1) / mass(kernel, dimension) ** 2


class Envelope(NamedTuple):
    """|k(s)| ≤ height × k₂(s / stretch²), where k₂ is the family's profile of order 2."""

    stretch: float
    height: float


@functools.cache
def envelope(kernel: Kernel, dimension: int) -> Envelope:
    """The envelope of the least total mass."""
    base = kernel.with_order(2)
    radii = np.linspace(0, kernel.reach, 20_001)[:-1]
    s = radii**2 / 2
    magnitude = np.abs(kernel.profile(dimension, s, 0))

    def lowest(stretch: float) -> Envelope:
        ratios = magnitude / base.profile(dimension, s / stretch**2, 0)
        return Envelope(stretch, 1.001 * float(ratios.max()))  # With room between the radii.

    candidates = map(lowest, np.linspace(1, 1.5, 51).tolist())
    return min(candidates, key=lambda candidate: candidate.height * candidate.stretch**dimension)


def equivalent_length(source: Kernel, target: Kernel, dimension: int) -> float:
    """The bandwidth at which `target` gives as noisy a gradient as `source` does at one."""
    ratio = gradient_energy(target, dimension) / gradient_energy(source, dimension)
    return ratio ** (1 / (dimension + 2))
