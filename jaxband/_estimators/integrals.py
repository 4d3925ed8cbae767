"""Integrals of a kernel, by Gauss–Legendre quadrature on the host, once for each kernel."""

import functools
import math
from collections.abc import Callable

import numpy as np

from jaxband._estimators.kernels import Kernel


@functools.cache
def _rule() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(128)
    return (nodes + 1) / 2, weights / 2


def _radial(function: Callable[[np.ndarray], np.ndarray], dimension: int, reach: float) -> float:
    """∫ function(‖z‖) dz over the ball of radius `reach`."""
    nodes, weights = _rule()
    sphere = 2 * math.pi ** (dimension / 2) / math.gamma(dimension / 2)
    radii = nodes * reach
    return float(sphere * reach * np.sum(weights * radii ** (dimension - 1) * function(radii)))


def _moment(kernel: Kernel, dimension: int, power: int) -> float:
    return _radial(
        lambda r: r**power * kernel.profile(dimension, r**2 / 2, 0), dimension, kernel.reach
    )


@functools.cache
def mass(kernel: Kernel, dimension: int) -> float:
    """∫ k, which the profile is divided by to give a kernel that integrates to one."""
    return _moment(kernel, dimension, 0)


@functools.cache
def width(kernel: Kernel, dimension: int) -> float:
    """The standard deviation of the family's kernel of order 2: one for the Gaussian."""
    base = kernel.with_order(2)
    return math.sqrt(_moment(base, dimension, 2) / mass(base, dimension) / dimension)


@functools.cache
def bias_coefficient(kernel: Kernel, dimension: int) -> float:
    """μ in K ∗ f − f = μ Δ^(order/2) f + higher terms."""
    half = kernel.order // 2
    divisor = math.prod(2 * (i + 1) * (dimension + 2 * i) for i in range(half))
    return _moment(kernel, dimension, kernel.order) / mass(kernel, dimension) / divisor


@functools.cache
def gradient_energy(kernel: Kernel, dimension: int) -> float:
    """∫ ‖∇K‖²."""
    total = _radial(
        lambda r: (r * kernel.profile(dimension, r**2 / 2, 1)) ** 2, dimension, kernel.reach
    )
    return total / mass(kernel, dimension) ** 2


@functools.cache
def limit_constant(kernel: Kernel, dimension: int) -> float:
    """c² in ∫∫ ∇K(z) ∇K(z + τv)ᵀ dz dτ = c² (I − v vᵀ/‖v‖²)/‖v‖."""
    nodes, weights = _rule()

    def chord_squared(across: np.ndarray) -> np.ndarray:
        half = np.sqrt(kernel.reach**2 - across**2)
        s = (across[:, None] ** 2 + (half[:, None] * nodes) ** 2) / 2
        return (2 * half * (kernel.profile(dimension, s, 1) @ weights) * across) ** 2

    total = _radial(chord_squared, dimension - 1, kernel.reach)
    return total / (dimension - 1) / mass(kernel, dimension) ** 2


@functools.cache
def envelope(kernel: Kernel, dimension: int) -> tuple[float, float]:
    """(stretch, height) with |k(s)| ≤ height × k₂(s / stretch²), for the least total mass."""
    base = kernel.with_order(2)
    s = np.linspace(0, kernel.reach, 20_001)[:-1] ** 2 / 2
    size = np.abs(kernel.profile(dimension, s, 0))
    options = [
        (float(stretch), 1.001 * float(np.max(size / base.profile(dimension, s / stretch**2, 0))))
        for stretch in np.linspace(1, 1.5, 51)
    ]
    return min(options, key=lambda option: option[1] * option[0] ** dimension)


def equivalent_length(source: Kernel, target: Kernel, dimension: int) -> float:
    """The bandwidth at which `target` gives as noisy a gradient as `source` does at one."""
    ratio = gradient_energy(target, dimension) / gradient_energy(source, dimension)
    return ratio ** (1 / (dimension + 2))
