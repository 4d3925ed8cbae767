"""Spherical kernels, each written once as a function of s = ‖z‖²/2."""

import abc
import contextlib
import copy
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxband._types import SameKind
from jaxband._xla import random
from jaxband._xla.control import self_contained

# (s, j) ↦ (−d/ds)^j k(s). With it K = k, ∇K = −z k₁ and ∇²K = z zᵀ k₂ − k₁ I.
Profile = Callable[[Array, int], Array]


# Past this s the exponential is zero, and a polynomial must not overflow against it.
_NEGLIGIBLE = 800


def _polynomial(coefficients: Sequence[float] | Array, x: SameKind) -> SameKind:
    """By Horner's rule. The lowest power is first."""
    highest, *lower = coefficients[::-1]
    total = 0 * x + highest
    for coefficient in lower:
        total = total * x + coefficient
    return total


def polynomial_gaussian(coefficients: Sequence[float] | Array, s: SameKind) -> SameKind:
    """A polynomial in s, lowest power first, times e^(−s)."""
    xp = s.__array_namespace__()
    s = xp.where(s > _NEGLIGIBLE, _NEGLIGIBLE, s)
    return _polynomial(coefficients, s) * xp.exp(-s)


def laguerre_coefficients(degree: int, alpha: float) -> list[float]:
    """Of the Laguerre polynomial L_degree^(alpha), lowest power first."""
    coefficients = []
    for power in range(degree + 1):
        numerator = math.prod(alpha + k for k in range(power + 1, degree + 1))
        denominator = math.factorial(degree - power) * math.factorial(power)
        coefficients.append((-1) ** power * numerator / denominator)
    return coefficients


def _laguerre_gaussian(degree: int, alpha: float, s: SameKind) -> SameKind:
    return polynomial_gaussian(laguerre_coefficients(degree, alpha), s)


_differentiable = jax.custom_jvp(_laguerre_gaussian, nondiff_argnums=(0, 1))


@_differentiable.defjvp
@self_contained
def _laguerre_jvp(
    degree: int, alpha: float, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (s,) = primals
    (change,) = tangents
    slope = -_differentiable(degree, alpha + 1, s)
    return _differentiable(degree, alpha, s), slope * change


def laguerre_gaussian(degree: int, alpha: float, s: SameKind) -> SameKind:
    """L_degree^(alpha)(s) e^(−s). Minus its derivative is the same with alpha + 1."""
    if isinstance(s, jax.Array):
        return _differentiable(degree, alpha, s)
    return _laguerre_gaussian(degree, alpha, s)


class Resolution(NamedTuple):
    """What a lattice needs to hold a kernel, in bandwidths."""

    #: Between nodes, fine enough to resolve the kernel.
    spacing: float
    #: From the lattice's edge, beyond which the kernel is negligible.
    margin: float


class Kernel(eqx.Module):
    """The base class for a spherical kernel of your own, K(z) ∝ k(‖z‖²/2).

    A subclass writes `profile` and `noise`, and sets `reach`, the radius beyond which the kernel is
    negligible. Its moments of degree 1 to `order` − 1 must vanish. Its normalisation and the
    constants of the bandwidth rules are then found by numerical integration, outside JAX, so its
    own fields must be Python values, such as numbers and tuples, and not arrays.

    Example:
        >>> class Narrow(jb.Kernel):  # the Gaussian of half the width
        ...     reach = 8.0
        ...     def profile(self, dimension, s, derivative):
        ...         return 4**derivative * s.__array_namespace__().exp(-4 * s)
        ...     def noise(self, key, dimension, count, dtype):
        ...         return jax.random.normal(key, (dimension, count), dtype) / 2
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> own = jb.kde(data, bandwidth=1.0, kernel=Narrow()).pdf([0.0, 0.0])
        >>> round(float(own / jb.kde(data, bandwidth=0.5).pdf([0.0, 0.0])), 3)
        1.0
    """

    order: int = eqx.field(static=True, default=2)
    #: The radius outside which the kernel is negligible in any dimension up to about 50.
    reach: eqx.AbstractClassVar[float]

    def __check_init__(self) -> None:
        if not isinstance(self.order, int | np.integer) or self.order not in (2, 4, 6):
            raise ValueError(f"order={self.order!r} is unknown. Valid options are 2, 4, 6.")

    @abc.abstractmethod
    def profile(self, dimension: int, s: SameKind, derivative: int) -> SameKind:
        """(−d/ds)^derivative k(s), up to a constant, for a NumPy or a JAX array s."""

    @abc.abstractmethod
    def noise(
        self, key: PRNGKeyArray, dimension: int, count: int, dtype: DTypeLike
    ) -> Float[Array, "d count"]:
        """Draws from this family's kernel of order 2."""

    def lattice(self) -> tuple[float, float] | None:
        """The spacing that resolves the kernel and the margin that holds it, if it is smooth."""
        return None

    def with_order(self, order: int) -> Self:
        """The same family at another order, with a subclass's own fields kept."""
        if order == self.order:
            return self
        # Through the constructor if that reproduces this kernel, since it may derive other fields
        # from the order. If it does not, its arguments are lost, and the fields are copied.
        family = type(self)
        fields = {field.name for field in dataclasses.fields(self)}
        parameters = inspect.signature(family).parameters
        arguments = {name: getattr(self, name) for name in parameters if name in fields}
        with contextlib.suppress(TypeError):
            if "order" in arguments and family(**arguments) == self:
                return family(**arguments | {"order": order})
        other = copy.copy(self)
        object.__setattr__(other, "order", order)
        other.__check_init__()
        return other


class Gaussian(Kernel):
    """The Gaussian kernel, or one of higher order that is built from it.

    At order 2k + 2 it is the normal density times the Laguerre polynomial L_k^(d/2)(‖z‖²/2). At
    order 2 the bandwidth is its standard deviation.

    Args:
        order: 2 (the default), 4 or 6. A higher order has less bias, but takes negative values.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> low, high = (jb.kde(data, bandwidth=0.5, kernel=jb.Gaussian(order)) for order in (2, 4))
        >>> bool(low.pdf([0.0, 0.0]) < high.pdf([0.0, 0.0]))  # order 2 flattens the peak more
        True
    """

    reach: ClassVar[float] = 16.0

    def profile(self, dimension: int, s: SameKind, derivative: int) -> SameKind:
        degree = self.order // 2 - 1
        return laguerre_gaussian(degree, dimension / 2 + derivative, s)

    def noise(
        self, key: PRNGKeyArray, dimension: int, count: int, dtype: DTypeLike
    ) -> Float[Array, "d count"]:
        return random.normal(key, (dimension, count), dtype)

    def lattice(self) -> Resolution:
        by_order = {
            2: Resolution(spacing=0.625, margin=5.0),
            4: Resolution(spacing=0.5, margin=5.5),
            6: Resolution(spacing=0.45, margin=6.0),
        }
        return by_order[self.order]


GAUSSIAN = Gaussian()


def _beta(a: float, b: float) -> float:
    return math.exp(math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b))


@functools.cache
def _triweight_polynomial(order: int, dimension: int) -> np.polynomial.Polynomial:
    """q³ P(q) in q = 1 − ‖z‖², with P fixed by the moments, which are Beta integrals."""
    size = order // 2
    moments = [[_beta(dimension / 2 + i, 4 + j) for j in range(size)] for i in range(size)]
    wanted = np.eye(size)[0] * moments[0][0]  # The mass of q³, and no higher moment.
    coefficients = np.linalg.solve(moments, wanted)
    return np.polynomial.Polynomial([0, 0, 0, *coefficients])


class Triweight(Kernel):
    """A kernel that is zero outside the unit ball, as the paper assumes: (1 − ‖z‖²)³ P(‖z‖²).

    The bandwidth is the radius of that ball, √(d + 8) times the standard deviation at order 2.

    Args:
        order: 2 (the default), 4 or 6. The polynomial P has degree order/2 − 1.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> density = jb.kde(data, bandwidth=1.0, kernel=jb.Triweight())
        >>> float(density.pdf([6.0, 0.0]))  # no row is within one bandwidth
        0.0
    """

    reach: ClassVar[float] = 1.0

    def profile(self, dimension: int, s: SameKind, derivative: int) -> SameKind:
        polynomial = _triweight_polynomial(self.order, dimension).deriv(derivative)
        coefficients = (polynomial.coef * 2**derivative).tolist()
        q = s.__array_namespace__().where(s > 0.5, 0, 1 - 2 * s)
        return _polynomial(coefficients, q)

    def noise(
        self, key: PRNGKeyArray, dimension: int, count: int, dtype: DTypeLike
    ) -> Float[Array, "d count"]:
        # The first d coordinates of a uniform point on the sphere in d + 8 dimensions. The
        # other eight enter only by their squared length, a sum of four exponentials.
        normal_key, others_key = jax.random.split(key)
        normal = random.normal(normal_key, (dimension, count), dtype)
        others_squared = 2 * random.exponential(others_key, (4, count), dtype).sum(axis=0)
        return normal / jnp.sqrt(jnp.sum(normal**2, axis=0) + others_squared)
