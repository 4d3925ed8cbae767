"""The normal density that would give a kernel sum and its derivatives. Lengths are in widths.

Let N be the sum at a point, and g and B the gradient and the Hessian of log N. That normal has

    ℓ = log N − ½ log det C − ½ gᵀ C⁻¹ g,    C = I + B N/(N + κ),

as its log density there, up to a constant. It is positive, its bias is of order h⁴, and a normal
density gives it none at any width h. The κ rows' worth of caution keep C invertible where rows are
few. Near a wall the normal is a truncated one.

With D = ∇²N + (N + κ) I and q = ∇Nᵀ D⁻¹ ∇N, which are simpler in the sums,

    det C = (1 − q/N) det D / (N + κ)ᵈ,    gᵀ C⁻¹ g = q (N + κ) / (N (N − q)).

Every quantity is a Taylor series, so the one formula also gives ℓ's gradient, its Hessian, and the
change of both with the sums.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband._estimators import hermite, walls
from jaxband._xla import linalg, taylor
from jaxband._xla.taylor import Series

#: Added to every count, so that a fit levels off where there are no rows.
EMPTY_COUNT = 1e-3


class Window(NamedTuple):
    """What lies under a kernel, as series in the same directions."""

    #: [[N, ∇N], [∇N, ∇²N]].
    sums: Float[Array, "... 1+d 1+d rows columns"]
    #: Rounding and a summary both move a variance a little, which must not take C to zero.
    slack: Float[Array, "..."]
    #: Of the walls; None if there are none.
    distances: Float[Array, "... walls rows columns"] | None
    normals: Float[Array, "... walls d"] | None

    @property
    def floored_count(self) -> Series:
        """N, which levels off where there are no rows."""
        return taylor.plus(self.sums[..., 0, 0, :, :], EMPTY_COUNT + self.slack)

    def cautious_count(self, caution: float = 1.0) -> Series:
        """N + κ."""
        return taylor.plus(self.floored_count, caution) * (1 + 1e-5 + self.slack[..., None, None])

    def along_normals(self) -> tuple[Series, Series]:
        """The first and the second derivative of N along each wall's normal."""
        assert self.normals is not None
        first = jnp.einsum("...wa,...arc->...wrc", self.normals, self.sums[..., 0, 1:, :, :])
        pairs = linalg.outer(self.normals)
        return first, jnp.einsum("...wab,...abrc->...wrc", pairs, self.sums[..., 1:, 1:, :, :])


#: A series of log f, up to a constant.
Fit = Callable[[Window], Series]


def _eliminated(bordered: Float[Array, "... 1+d 1+d rows columns"]) -> tuple[list[Series], Series]:
    """The pivots of D, and −q, from [[0, ∇N], [∇N, D]]."""
    pivots = []
    while bordered.shape[-3] > 1:
        pivot = bordered[..., -1:, -1:, :, :]
        multipliers = taylor.quotient(bordered[..., -1:, :-1, :, :], pivot)
        removed = taylor.product(bordered[..., :-1, -1:, :, :], multipliers)
        bordered = bordered[..., :-1, :-1, :, :] - removed
        pivots.append(pivot[..., 0, 0, :, :])
    return pivots, bordered[..., 0, 0, :, :]


def _open_fit(window: Window) -> Series:
    dimension = window.sums.shape[-3] - 1
    count = window.floored_count
    cautious_count = window.cautious_count()
    row, column = np.indices((1 + dimension, 1 + dimension, 1, 1))[:2]
    on_diagonal = jnp.where(row == column, cautious_count[..., None, None, :, :], 0)
    pivots, minus_q = _eliminated(jnp.where(row + column == 0, 0, window.sums + on_diagonal))

    logs = taylor.log(jnp.stack([count, count + minus_q, cautious_count, *pivots]))
    # Of N, N − q, N + κ and the pivots: in log N − ½ log det C, and in gᵀ C⁻¹ g / q.
    in_height = [3 / 2, -1 / 2, dimension / 2] + [-1 / 2] * dimension
    in_distance = [-1, -1, 1] + [0] * dimension
    height, log_scale = jnp.tensordot(np.array([in_height, in_distance], logs.dtype), logs, 1)
    return height + taylor.product(minus_q, taylor.exp(log_scale)) / 2


def _truncation(window: Window) -> Series:
    """What truncation adds to ℓ, summed over the walls, which meet at right angles."""
    assert window.distances is not None
    first, second = window.along_normals()
    inwards = taylor.quotient(first, window.floored_count[..., None, :, :])
    scatter = second - taylor.product(first, inwards)
    variance = taylor.plus(taylor.quotient(scatter, window.cautious_count()[..., None, :, :]), 1)
    both = jnp.stack([window.distances + inwards, -inwards])
    ratio, place = taylor.product(both, taylor.apply(jax.lax.rsqrt, variance))
    constant, linear, quadratic = taylor.apply(walls.quadratic_coefficients, ratio)
    terms = constant + taylor.product(place, linear + taylor.product(place, quadratic))
    return terms.sum(axis=-3)


def log_fit(window: Window) -> Series:
    """ℓ, for κ = 1."""
    return (
        _open_fit(window) if window.distances is None else _open_fit(window) + _truncation(window)
    )


@functools.cache
def _entries(dimension: int, order: int) -> np.ndarray:
    """The place among the sums of each entry `(1+d, 1+d, rows, columns)` of a window."""
    rows, columns = taylor.shape(dimension, order)
    axes = np.eye(1 + dimension, dimension, -1, dtype=int)
    pairs = axes[:, None] + axes
    return hermite.numbers(pairs[:, :, None, None] + pairs[:rows, :columns])


class Setting(NamedTuple):
    """What a fit at each of some places reads beside the sums."""

    slack: Float[Array, "..."]
    #: Of the walls; None if there are none.
    distances: Float[Array, "... walls"] | None = None
    normals: Float[Array, "walls d"] | None = None

    def window(self, sums: Array, moving: bool) -> Window:
        """Unless the series' rows are `moving` the point, the walls' distances are constant."""
        if self.distances is None or self.normals is None:
            return Window(sums, self.slack, None, None)
        normals = jnp.broadcast_to(self.normals, (*self.distances.shape, self.normals.shape[-1]))
        rows, columns = sums.shape[-2:]
        first_row = jnp.concatenate([self.distances[..., None], normals], axis=-1)
        row, column = np.indices((rows, columns))
        series = jnp.where(row == 0, first_row[..., None, :columns], 0)
        if moving:
            series = jnp.where(column == 0, first_row[..., :rows, None], series)
        return Window(sums, self.slack, series, normals)


def in_space(fit: Fit, dimension: int, order: int, sums: Array, setting: Setting) -> Series:
    """A fit's series in the point, from sums of degree 2 + `order`."""
    return fit(setting.window(hermite.pick(sums, _entries(dimension, order)), moving=True))


def in_sums(dimension: int, sums: Array, setting: Setting) -> Series:
    """ℓ and its gradient, and in the later rows their derivatives in each sum of degree 3."""
    entries = _entries(dimension, 1)
    directions = np.arange(-1, sums.shape[-1])[:, None]
    units = (entries == directions).astype(sums.dtype)
    series = jnp.where(directions < 0, hermite.pick(sums, entries), units)
    return log_fit(setting.window(series, moving=False))


def own_normal(
    dimension: int, sums: Float[Array, "... derivatives"], slack: Array, caution: float
) -> tuple[Float[Array, "... d"], Float[Array, "... d d"]]:
    """C⁻¹g and I − C⁻¹: the gradient and Hessian of the fitted normal's own logarithm.

    Walls are ignored.
    """
    window = Window(hermite.pick(sums, _entries(dimension, 0)), slack, None, None)
    count = window.floored_count
    cautious_count = window.cautious_count(caution)
    slope = window.sums[..., 0, 1:, 0, 0]
    eye = np.eye(dimension, dtype=sums.dtype)
    # This is C⁻¹/(N (N + κ)), which takes no other division.
    scaled = count * (window.sums[..., 1:, 1:, 0, 0] + cautious_count * eye) - linalg.outer(slope)
    precision_over_count = cautious_count * linalg.inverse(scaled)
    return linalg.apply(precision_over_count, slope), eye - count * precision_over_count
