"""The shapes of a band's cross-sections, up to the one factor that calibration finds."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband._inputs import arrays, options
from jaxband._types import ArrayLike, Scalar
from jaxband._xla import linalg
from jaxband._xla.control import as_pytree

# The share of the horizon over which the default weight widens the band.
_EARLY_MARGIN = 0.01
# The share of a ball in the default cross-section's covariance.
_ROUNDNESS = 0.03

#: A positive function of one time, its m values, or None for the default.
Weight = Callable[[Array], Array] | Float[Array, " m"] | None


class Spread(eqx.Module):
    """The size of the line's error at each time, as `Shape.axes` receives it.

    Lengths are measured in the metric.

    Attributes:
        times: `(m,)`.
        fractions: `(m,)`, the times divided by the horizon.
        covariance: `(m, d, d)`, of the error x̂(t) − x(t); zero at t = 0.
        unit: 1/(n h^(d+1)), which turns the paper's Σ into that covariance.

    Example:
        >>> t = jax.numpy.array([0.0, 1.0, 4.0])
        >>> covariance = jax.vmap(lambda time: time * jax.numpy.eye(2))(t)
        >>> spread = jb.Spread(times=t, fractions=t / 4, covariance=covariance, unit=1.0)
        >>> spread.balls(t**0.5)[-1].tolist()
        [[2.0, 0.0], [0.0, 2.0]]
    """

    times: Float[Array, " m"]
    fractions: Float[Array, " m"]
    covariance: Float[Array, "m d d"]
    unit: Float[Array, ""]

    def balls(self, radii: Float[Array, " m"]) -> Float[Array, "m d d"]:
        """The axes `(m, d, d)` of round cross-sections with these m radii."""
        return radii[:, None, None] * jnp.eye(self.covariance.shape[-1], dtype=radii.dtype)


class Shape(eqx.Module):
    """How a band's cross-section changes along the line. Subclass it and write `axes`.

    Calibration multiplies all cross-sections by one factor, so only their proportions matter.

    Example:
        >>> class Cone(jb.Shape):
        ...     def axes(self, spread):
        ...         return spread.balls(spread.fractions)
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> options = dict(bandwidth=0.5, method=jb.LinearBootstrap())
        >>> draws = jb.error_draws(jax.random.key(1), data, [1.0, 0.5], 10.0, **options)
        >>> band = jb.calibrate(draws, shape=Cone())
        >>> bool(jax.numpy.allclose(band.radius / band.radius[-1], band.times / 10, atol=1e-5))
        True
    """

    @abc.abstractmethod
    def axes(self, spread: Spread) -> Float[Array, "m d d"]:
        """A matrix S for each time, whose cross-section is all S @ u with ‖u‖ ≤ 1.

        Each is lower triangular or symmetric, with a positive diagonal. The first may be zero.
        """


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
                f"The shape's weight has {weight.size} values, but num_points is {len(times)}. "
                "Give one value for each time, or a function of t."
            )
        return jnp.broadcast_to(weight, times.shape).astype(times.dtype)

    def at(t: Array) -> Array:
        return jnp.asarray(weight(t), times.dtype).reshape(())

    # Weights such as √t or √(log 1/t) have no value or no slope at 0, where the error is nil.
    zero = jnp.zeros((), times.dtype)
    exists = jnp.isfinite(jax.lax.stop_gradient(at(zero)))
    first = at(jnp.where(exists, zero, jax.lax.stop_gradient(times[1])))
    return jnp.append(jnp.where(exists, first, 0), jax.vmap(at)(times[1:]))


def _default_weight(fractions: Float[Array, " k"]) -> Float[Array, " k"]:
    """It is about 1, and outgrows √(log log 1/t) near t = 0, where it has no value."""
    return jnp.exp(jnp.log1p(jnp.log1p(_EARLY_MARGIN / fractions)) / 4)


def _margin(weight: Weight, spread: Spread) -> Float[Array, " m"]:
    """The caller's weight, or else the default."""
    if weight is not None:
        return _evaluate(weight, spread.times)
    return jnp.pad(_default_weight(spread.fractions[1:]), (1, 0))


def _papers_rho(t: Array) -> Array:
    return jnp.sqrt(t) * jnp.log(-jnp.log(jnp.minimum(t, 0.3)))


class Constant(Shape):
    """Balls of one radius: the paper's "raw" band.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> options = dict(bandwidth=0.5, method=jb.LinearBootstrap())
        >>> draws = jb.error_draws(jax.random.key(1), data, [1.0, 0.5], 10.0, **options)
        >>> band = jb.calibrate(draws, shape=jb.Constant())
        >>> bool(band.radius.min() == band.radius.max())
        True
    """

    def axes(self, spread: Spread) -> Float[Array, "m d d"]:
        return spread.balls(jnp.ones_like(spread.fractions))


class Spherical(Shape):
    """Balls whose radius is in proportion to a function ρ(t) of your choice.

    Args:
        rho: a positive function of one time, or its m values at `band.times`. The default is the
            paper's, √t log log(1/min(t, 0.3)), which depends on the unit of time.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> options = dict(bandwidth=0.5, method=jb.LinearBootstrap())
        >>> draws = jb.error_draws(jax.random.key(1), data, [1.0, 0.5], 10.0, **options)
        >>> band = jb.calibrate(draws, shape=jb.Spherical(lambda t: 1 + t))
        >>> round(float(band.radius[-1] / band.radius[0]), 2)
        11.0
    """

    rho: Weight = eqx.field(default=None, converter=_as_weight)

    def axes(self, spread: Spread) -> Float[Array, "m d d"]:
        return spread.balls(_evaluate(_papers_rho if self.rho is None else self.rho, spread.times))


class Studentized(Shape):
    """Balls whose radius follows the line's standard error σ̂(t), times a weight r(t).

    σ̂² is the trace of the error's covariance Σ̂.

    Args:
        r: a positive function of one time, or its m values at `band.times`. The default is
            (1 + log(1 + T/(100 t)))^(1/4), which is about 1 except just after the start.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> options = dict(bandwidth=0.5, method=jb.LinearBootstrap())
        >>> draws = jb.error_draws(jax.random.key(1), data, [1.0, 0.5], 10.0, **options)
        >>> band = jb.calibrate(draws, shape=jb.Studentized())
        >>> float(band.radius[0])  # the start is known
        0.0
    """

    r: Weight = eqx.field(default=None, converter=_as_weight)

    def axes(self, spread: Spread) -> Float[Array, "m d d"]:
        deviation = linalg.safe_sqrt(jnp.linalg.trace(spread.covariance))
        return spread.balls(deviation * _margin(self.r, spread))


def _as_sigma(sigma0: Scalar) -> Scalar:
    value = options.as_scalar(sigma0, "sigma0", np.inf, "It is added to the covariance.")
    return float(value) if isinstance(value, np.ndarray) else value


class Regularized(Shape):
    """Ellipsoids that follow the error's covariance, with a floor: (Σ̂(t) + σ₀ I)^(1/2).

    Args:
        sigma0: σ₀ > 0, on the paper's scale: Σ̂ is the covariance of √(n h^(d+1)) (x̂ − x).

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> options = dict(bandwidth=0.5, method=jb.LinearBootstrap())
        >>> draws = jb.error_draws(jax.random.key(1), data, [1.0, 0.5], 10.0, **options)
        >>> band = jb.calibrate(draws, shape=jb.Regularized(0.01))
        >>> bool(0 < band.radius[0] < band.radius[-1])
        True
    """

    sigma0: Scalar = eqx.field(converter=_as_sigma)

    def axes(self, spread: Spread) -> Float[Array, "m d d"]:
        floor = jnp.where(self.sigma0 > 0, self.sigma0, jnp.nan) * spread.unit
        padding = spread.balls(jnp.full_like(spread.fractions, floor))
        return linalg.regular_cholesky(spread.covariance + padding)


class MatrixWeighted(Shape):
    """Ellipsoids that follow the error's covariance Σ̂, times a weight: ρ₀(t) Σ̂(t)^(1/2).

    Args:
        rho0: a positive function of one time, or its m values at `band.times`. The default is
            that of `Studentized`.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> options = dict(bandwidth=0.5, method=jb.LinearBootstrap())
        >>> draws = jb.error_draws(jax.random.key(1), data, [1.0, 0.5], 10.0, **options)
        >>> band = jb.calibrate(draws, shape=jb.MatrixWeighted())
        >>> longer, shorter = jax.numpy.linalg.svdvals(band.axes[-1])
        >>> bool(shorter < 0.95 * longer)
        True
    """

    rho0: Weight = eqx.field(default=None, converter=_as_weight)

    def axes(self, spread: Spread) -> Float[Array, "m d d"]:
        return (
            linalg.regular_cholesky(spread.covariance) * _margin(self.rho0, spread)[:, None, None]
        )


def rounded_axes(covariance: Float[Array, "m d d"]) -> Float[Array, "m d d"]:
    """A root of each covariance, after a little of a ball has been mixed in."""
    roundness = _ROUNDNESS
    eye = np.eye(covariance.shape[-1], dtype=covariance.dtype)
    mean_variance = jnp.linalg.trace(covariance) / len(eye) + float(np.finfo(eye.dtype).tiny) ** 0.8
    blend = (1 - roundness) * covariance + roundness * mean_variance[:, None, None] * eye
    return linalg.cholesky(blend)


class Ellipsoidal(Shape):
    """The default: ellipsoids that follow the error's covariance Σ̂, and are never very thin.

    The cross-section is r(t) (0.97 Σ̂(t) + 0.03 σ̂(t)² I/d)^(1/2), where r is the default weight of
    `Studentized` and σ̂² the trace of Σ̂. None is far beyond the draws' largest error at its time.
    The rule may improve between releases.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> draws = jb.error_draws(jax.random.key(1), data, [1.0, 0.5])
        >>> shapes = jb.Ellipsoidal(), jb.Studentized()
        >>> ellipses, balls = (jb.calibrate(draws, shape=shape) for shape in shapes)
        >>> bool(ellipses.volume < balls.volume)
        True
    """

    def axes(self, spread: Spread) -> Float[Array, "m d d"]:
        # The error at the start is nil, and has no factor.
        later = rounded_axes(spread.covariance[1:])
        weighted = later * _default_weight(spread.fractions[1:])[:, None, None]
        return jnp.pad(weighted, ((1, 0), (0, 0), (0, 0)))
