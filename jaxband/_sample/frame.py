"""The change between the caller's units and the library's. No other file converts either way."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PyTree

from jaxband._sample.domain import LOW, Domain, whole_periods
from jaxband._status import Status, combine, flag
from jaxband._types import Numbers
from jaxband._xla import linalg
from jaxband._xla.control import fetch, is_opaque, is_traced, self_contained
from jaxband._xla.jet import Jet

_LOG_2 = math.log(2)


class Magnitude(eqx.Module):
    """mantissa × 2^exponent. Times scale as length^(d + 2) and volumes as length^d, so need it."""

    mantissa: PyTree
    exponent: PyTree

    @classmethod
    def of(cls, value: Numbers, dtype: DTypeLike) -> "Magnitude":
        """From a host or traced number."""
        if is_opaque(value):
            return cls(value.astype(dtype), jnp.zeros(value.shape, dtype))
        mantissa, exponent = np.frexp(value)
        return cls(np.asarray(mantissa, dtype), np.asarray(exponent, dtype))

    @classmethod
    def from_log(cls, log: Array, factor: Array | float = 1.0) -> "Magnitude":
        """factor × exp(log)."""
        exponent = jnp.round(jax.lax.stop_gradient(log) / _LOG_2)
        return cls(factor * jnp.exp(log - exponent * _LOG_2), exponent)

    def over(self, log_unit: Array) -> Array:
        """The value in units of exp(log_unit)."""
        return self.mantissa * jnp.exp(self.exponent * _LOG_2 - log_unit)

    def ratio(self, other: "Magnitude") -> Array:
        """This value over another."""
        return self.mantissa / other.mantissa * 2 ** (self.exponent - other.exponent)

    def value(self) -> Array:
        """The value itself, which may overflow."""
        return self.mantissa * jnp.ldexp(jnp.ones_like(self.exponent), self.exponent.astype(int))


class Conversion(NamedTuple):
    """One direction of a `Frame`. Called, it converts offsets from the origin, errors or speeds."""

    linear: Float[Array, "d d"]
    #: The factor on a length that is measured in the metric.
    length: Float[Array, ""]

    def __call__(self, vectors: Float[Array, "... d"]) -> Float[Array, "... d"]:
        return linalg.apply(self.linear, vectors)

    def axes(self, axes: Float[Array, "... d k"]) -> Float[Array, "... d k"]:
        """Vectors that stand in columns."""
        return self.linear @ axes

    def matrix(self, matrix: PyTree) -> PyTree:
        """A covariance or a bandwidth. None and the name of a rule pass unchanged."""
        return matrix if isinstance(matrix, str | None) else linalg.sandwich(self.linear, matrix)

    def time(self, time: Magnitude, powers: tuple[int, int]) -> Magnitude:
        """A time of a flow whose unit of time is length^a × density^b."""
        log = powers[0] * jnp.log(self.length) - powers[1] * linalg.log_determinant(self.linear)
        product = Magnitude.from_log(log, time.mantissa)
        return Magnitude(product.mantissa, product.exponent + time.exponent)

    def on_host(self, vectors: Numbers) -> np.ndarray:
        """Vectors by NumPy in float64, which compiles nothing for a new number of them."""
        with np.errstate(all="ignore"):
            return fetch(vectors) @ fetch(self.linear).astype(np.float64).mT


class Frame(eqx.Module):
    """Coordinates y with x = origin + s L y, where L Lᵀ is the caller's metric G.

    In y the metric is the identity. The length s is a power of two, chosen so that the density's
    peak is of order one; float32 then feels neither the data's offset nor their units. No result
    depends on s. The origin comes off first, on the host and in float64: see `subtract_origin`.
    """

    origin: Float[Array, " d"]
    metric: Float[Array, "d d"]
    inward: Conversion
    outward: Conversion
    #: Whether the data, the weights and the metric were valid.
    status: Int[Array, ""]
    #: The walls and periods of x − origin, or None if it has neither.
    domain: Domain | None

    @classmethod
    def of(
        cls,
        origin: Array,
        metric: Array,
        log_volume: Array,
        status: Array | int,
        domain: Domain | None = None,
    ) -> "Frame":
        """The frame whose unit cube has about this volume in the caller's units."""
        dimension = len(origin)
        root = linalg.cholesky(metric)
        valid = jnp.isfinite(jnp.linalg.trace(root))
        log_length = jax.lax.stop_gradient(log_volume - linalg.log_determinant(root)) / dimension
        exponent = jnp.where(jnp.isfinite(log_length), jnp.round(log_length / math.log(2)), 0)
        length = jnp.ldexp(jnp.ones_like(exponent), exponent.astype(int))
        linear = jnp.where(valid, length * root, np.eye(dimension, dtype=metric.dtype))
        return cls(
            origin=origin,
            metric=metric,
            inward=Conversion(linalg.inverse(linear), 1 / length),
            outward=Conversion(linear, length),
            status=combine(status, flag(~valid, Status.INVALID_METRIC)),
            domain=None if domain is None or domain.is_open else domain,
        )

    def into_period(self, points: PyTree) -> PyTree:
        """Points y, moved by whole periods so that x lies between the ends that the caller gave."""
        if self.domain is None or not self.domain.periodic:
            return points
        on_host = isinstance(points, np.ndarray)
        domain = jax.device_get(self.domain) if on_host else self.domain
        inward: PyTree = self.inward.on_host if on_host else self.inward
        outward: PyTree = self.outward.on_host if on_host else self.outward
        middle = domain.ends[LOW] + domain.periods() / 2
        return points - inward(whole_periods(outward(points) - middle, domain.periods()))

    def limits(self) -> Float[np.ndarray, "2 ... d"]:
        """The low and the high wall of each of the caller's columns; infinite if there is none."""
        origin = fetch(self.origin).astype(np.float64)
        limits = np.stack([np.full_like(origin, -np.inf), np.full_like(origin, np.inf)])
        if self.domain is not None:
            ends = fetch(self.domain.ends)
            for end, column in self.domain.walls:
                limits[end, ..., column] = origin[..., column] + ends[..., end, column]
        return limits

    @property
    def log_volume(self) -> Float[Array, ""]:
        """log det(s L). A density is lower in x than in y by this factor."""
        return linalg.log_determinant(self.outward.linear)

    def outward_jet(self, jet: Jet, log_factor: Array | float = 0.0) -> Jet:
        """A density's derivatives in x, times exp(log_factor), from those in y."""
        # In two halves, because the factor alone may overflow where the product does not.
        half = jnp.exp((log_factor - self.log_volume) / 2)
        return jet.pulled_back(self.inward.linear).scaled(half).scaled(half)

    @self_contained
    def restore(self, points: Float[Numbers, "... k d"], resolution: Numbers) -> Array:
        """Points x from y; in NumPy float64 if a cast would cost 0.1% of the `resolution`."""
        if is_traced(self, points):
            return jnp.asarray(points) @ self.outward.linear.mT + self.origin[..., None, :]
        wide = self.outward.on_host(points) + fetch(self.origin)[..., None, :]
        return _narrowed(wide, self.origin.dtype, 1e-3 * fetch(resolution)[..., None, :])


def subtract_origin(points: Numbers, origin: Numbers) -> Float[Array, "... d"]:
    """`points − origin`, taken in float64 when both are known, and then cast to the origin's."""
    dtype = origin.dtype
    if is_opaque(points) or is_opaque(origin):
        return jnp.subtract(*jnp.broadcast_arrays(jnp.asarray(points, dtype), origin))
    limit = float(np.finfo(dtype).max) ** 0.5
    difference: PyTree = fetch(points).astype(np.float64) - fetch(origin).astype(np.float64)
    return np.clip(difference, -limit, limit).astype(dtype)


def restore_scale(fractions: Numbers, scale: Magnitude) -> Float[Array, "..."]:
    """`fractions × scale`; in NumPy float64 if it is outside the range of the working dtype."""
    if is_traced(fractions, scale):
        return jnp.multiply(*jnp.broadcast_arrays(fractions, scale.value()))
    with np.errstate(all="ignore"):
        size = fetch(scale.mantissa).astype(np.float64) * 2.0 ** fetch(scale.exponent).astype(float)
        wide = fetch(fractions).astype(np.float64) * size
    return _narrowed(wide, scale.mantissa.dtype, 1e-6 * np.abs(wide))


def _narrowed(wide: np.ndarray, dtype: DTypeLike, tolerance: np.ndarray) -> PyTree:
    """A JAX array of the working dtype if that is within tolerance, else the float64 array."""
    with np.errstate(all="ignore"):
        narrow = wide.astype(dtype)
        lost = np.abs(narrow - wide) > tolerance
    return wide if lost.any() else jax.device_put(narrow)
