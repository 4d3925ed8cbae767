"""Arithmetic on a function's value and derivatives at a point, held in one array.

A series is the matrix [[f, ∂ⱼf], [∂ᵢf, ∂ᵢ∂ⱼf]]. In the space of a point, that is of order 2; its
first row alone is of order 1, and its corner of order 0. The directions i may also be others than
the directions j. Each operation is one kernel at any order, where `jax.jacfwd` of `jax.jacfwd`
would make four or more.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxband._xla.jet import Jet

Series = Float[Array, "... rows columns"]


def shape(dimension: int, order: int) -> tuple[int, int]:
    """The rows and columns of a series in the space of a point."""
    return (1 + dimension * (order > 1), 1 + dimension * (order > 0))


def _has_order(series: Series, order: int) -> Bool[np.ndarray, "rows columns"]:
    """Marks the entries that are differentiated so many times."""
    rows, columns = series.shape[-2:]
    return np.add.outer(np.arange(rows) > 0, np.arange(columns) > 0, dtype=int) == order


def value(series: Series) -> Float[Array, "... 1 1"]:
    """The function's value, with the series' two axes kept."""
    return series[..., :1, :1]


def _value_everywhere(series: Series) -> Series:
    """In each entry. Unlike a broadcast, this lets a costly function of it fuse with its use."""
    if series.shape[-2:] == (1, 1):
        return series
    return jnp.where(_has_order(series, 0), series, value(series))


def plus(series: Series, constant: Array | np.ndarray | float) -> Series:
    """The function plus a constant, which has the series' leading axes."""
    constant = constant if isinstance(constant, jax.Array) else np.asarray(constant, series.dtype)
    return jnp.where(_has_order(series, 0), series + constant[..., None, None], series)


def stretched(series: Series, lengths: Array | np.ndarray) -> Series:
    """The series in z, from the one in z/length. `lengths` has the series' leading axes."""
    where = lengths.__array_namespace__().where
    lengths = lengths[..., None, None]
    by_order = where(_has_order(series, 1), lengths, lengths**2)
    return series / where(_has_order(series, 0), 1, by_order)


def combined(matrix: Float[np.ndarray, "j k"], several: Series) -> Series:
    """Linear combinations of the k functions on the last of the leading axes."""
    return jnp.einsum("jk,...krc->...jrc", matrix.astype(several.dtype), several)


def _cross(first: Series, second: Series) -> Series | int:
    """∂ᵢfirst ∂ⱼsecond, in the second derivatives' place."""
    if 1 in first.shape[-2:]:
        return 0
    return jnp.where(_has_order(first, 2), first[..., :, :1] * second[..., :1, :], 0)


def product(first: Series, second: Series) -> Series:
    """The product of two functions."""
    result = value(first) * second + jnp.where(_has_order(first, 0), 0, value(second) * first)
    return result + _cross(first, second) + _cross(second, first)


def quotient(first: Series, second: Series) -> Series:
    """The first function over the second. No division is used twice, so this is one kernel."""
    first, second = jnp.broadcast_arrays(first, second)
    above = value(first)
    below = _value_everywhere(second)
    bends = 2 * above * (_cross(second, second) / below) - _cross(first, second)
    derivatives = first * below - above * second + bends - _cross(second, first)
    return jnp.where(_has_order(first, 0), above * below, derivatives) / below**2


def exp(series: Series, log_factor: Array | float = 0.0) -> Series:
    """Its exponential, times that of a number."""
    factors = jnp.where(_has_order(series, 0), 1, series + _cross(series, series))
    return jnp.exp(_value_everywhere(series) + log_factor) * factors


def log(series: Series) -> Series:
    """Its logarithm."""
    at = _value_everywhere(series)
    derivatives = (series - _cross(series, series) / at) / at
    return jnp.where(_has_order(series, 0), jnp.log(at), derivatives)


def log_sigmoid(series: Series) -> Series:
    """The logarithm of its logistic function."""
    at = _value_everywhere(series)
    against = jax.nn.sigmoid(-at)
    derivatives = against * (series + (against - 1) * _cross(series, series))
    return jnp.where(_has_order(series, 0), jax.nn.log_sigmoid(at), derivatives)


def limited(series: Series, limit: float) -> Series:
    """f/(1 + (f/limit)⁴)^¼, which is f at first, and levels off.

    The root is used once, so that this is one kernel.
    """
    ratio = _value_everywhere(series) / limit
    # So far out it is level, and no power overflows.
    ratio = jnp.where(jnp.abs(ratio) > 1e3, 1e3 * jnp.sign(ratio), ratio)
    base = 1 + ratio**4
    derivatives = base * series - 5 / limit * ratio**3 * _cross(series, series)
    return jnp.where(_has_order(series, 0), limit * ratio * base**2, derivatives) * base ** (-9 / 4)


def apply(function: Callable[[Array], Array], series: Series) -> Series:
    """Any smooth function of it, which may add leading axes."""

    def with_slope(at: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (at,), (jnp.ones_like(at),))

    at = series[..., 0, 0]
    (outer, slope), (_, bend) = jax.jvp(with_slope, (at,), (jnp.ones_like(at),))
    derivatives = slope[..., None, None] * series + bend[..., None, None] * _cross(series, series)
    return jnp.where(_has_order(series, 0), outer[..., None, None], derivatives)


def as_jet(series: Series) -> Jet:
    """The value, the gradient and the Hessian, as far as the series has them."""
    rows, columns = series.shape[-2:]
    return Jet(
        value=series[..., 0, 0],
        gradient=series[..., 0, 1:] if columns > 1 else None,
        hessian=series[..., 1:, 1:] if rows > 1 else None,
    )
