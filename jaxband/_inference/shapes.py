"""The shapes of a band's cross-sections, up to the one factor that calibration finds."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband import _recipe as recipe
from jaxband._inputs import arrays, options
from jaxband._types import ArrayLike, Scalar
from jaxband._xla import linalg
from jaxband._xla.control import as_pytree

#: A positive function of one time, its m values, or None for the default.
Weight = Callable[[Array], Array] | Float[Array, " m"] | None


class Spread(eqx.Module):
    """What a `Shape` works from. Lengths are in the metric.

    Attributes:
        times: `(m,)`.
        fractions: `(m,)`, the times over the horizon.
        covariance: `(m, d, d)`, of the error x̂(t) − x(t); zero at t = 0.
        unit: 1/(n h^(d+1)), which turns the paper's Σ into that covariance.
    """

    times: Float[Array, " m"]
    fractions: Float[Array, " m"]
    covariance: Float[Array, "m d d"]
    unit: Float[Array, ""]

    def balls(self, radii: Float[Array, " m"]) -> Float[Array, "m d d"]:
        """The axes of round cross-sections."""
        return radii[:, None, None] * jnp.eye(self.covariance.shape[-1], dtype=radii.dtype)


class Shape(eqx.Module):
    """A family of cross-sections. Subclass it and write `axes`."""

    @abc.abstractmethod
    def axes(self, spread: Spread) -> Float[Array, "m d d"]:
        """Lower-triangular or symmetric matrices with a positive diagonal; may be zero at t = 0."""


def _as_weight(weight: Weight | ArrayLike) -> Weight:
    if weight is None or callable(weight):
        return as_pytree(weight)
    values = arrays.to_numbers(weight, "The shape's weight")
    if values.ndim > 1:
        raise ValueError(f"The shape's weight has shape {values.shape}. Give a function of t.")
    return values


def _evaluate(weight: Callable[[Array], Array] | Array, times: Array) -> Float[Array, " m"]:
    if not callable(weight):
        if weight.shape not in ((), times.shape):
            raise ValueError(
                f"The shape's weight has {weight.size} values, but num_points is {len(times)}."
            )
        return jnp.broadcast_to(weight, times.shape).astype(times.dtype)

    def at(t: Array) -> Array:
        return jnp.asarray(weight(t), times.dtype).reshape(())

    # Weights such as √t or √(log 1/t) have no value or no slope at 0, where the error is nil.
    zero = jnp.zeros((), times.dtype)
    exists = jnp.isfinite(jax.lax.stop_gradient(at(zero)))
    first = at(jnp.where(exists, zero, jax.lax.stop_gradient(times[1])))
    return jnp.append(jnp.where(exists, first, 0), jax.vmap(at)(times[1:]))


def _margin(weight: Weight, spread: Spread) -> Float[Array, " m"]:
    """The caller's weight, or one that is about 1 and outgrows √(log log 1/t) near t = 0."""
    if weight is not None:
        return _evaluate(weight, spread.times)
    return _evaluate(lambda u: (1 + jnp.log1p(recipe.EARLY_MARGIN / u)) ** 0.25, spread.fractions)


def _papers_rho(t: Array) -> Array:
    return jnp.sqrt(t) * jnp.log(-jnp.log(jnp.minimum(t, 0.3)))


class Constant(Shape):
    """Balls of one radius: the paper's "raw" band."""

    def axes(self, spread: Spread) -> Float[Array, "m d d"]:
        return spread.balls(jnp.ones_like(spread.fractions))


class Spherical(Shape):
    """Balls of radius ∝ ρ(t).

    Args:
        rho: a positive function of one time, or its m values at `band.times`. The default is the
            paper's, √t log log(1/min(t, 0.3)), which depends on the unit of time.
    """

    rho: Weight = eqx.field(default=None, converter=_as_weight)

    def axes(self, spread: Spread) -> Float[Array, "m d d"]:
        return spread.balls(_evaluate(_papers_rho if self.rho is None else self.rho, spread.times))


class Studentized(Shape):
    """Balls of radius ∝ σ̂(t) r(t), where σ̂² = trace Σ̂.

    Args:
        r: a positive function of one time, or its m values at `band.times`. The default is
            (1 + log(1 + T/(100 t)))^(1/4).
    """

    r: Weight = eqx.field(default=None, converter=_as_weight)

    def axes(self, spread: Spread) -> Float[Array, "m d d"]:
        deviation = linalg.safe_sqrt(linalg.trace(spread.covariance))
        return spread.balls(deviation * _margin(self.r, spread))


def _as_sigma(sigma0: Scalar) -> Scalar:
    value = options.as_scalar(sigma0, "sigma0", np.inf, "It is added to the covariance.")
    return float(value) if isinstance(value, np.ndarray) else value


class Regularized(Shape):
    """Ellipsoids ∝ (Σ̂(t) + σ₀ I)^(1/2).

    Args:
        sigma0: σ₀ > 0, on the paper's scale: Σ̂ is the covariance of √(n h^(d+1)) (x̂ − x).
    """

    sigma0: Scalar = eqx.field(converter=_as_sigma)

    def axes(self, spread: Spread) -> Float[Array, "m d d"]:
        floor = jnp.where(self.sigma0 > 0, self.sigma0, jnp.nan) * spread.unit
        padding = spread.balls(jnp.full_like(spread.fractions, floor))
        return linalg.regular_cholesky(spread.covariance + padding)


class MatrixWeighted(Shape):
    """Ellipsoids ∝ ρ₀(t) Σ̂(t)^(1/2).

    Args:
        rho0: a positive function of one time, or its m values at `band.times`. The default is
            that of `Studentized`.
    """

    rho0: Weight = eqx.field(default=None, converter=_as_weight)

    def axes(self, spread: Spread) -> Float[Array, "m d d"]:
        return (
            linalg.regular_cholesky(spread.covariance) * _margin(self.rho0, spread)[:, None, None]
        )
