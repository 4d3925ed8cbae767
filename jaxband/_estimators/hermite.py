"""Derivatives of a Gaussian kernel sum, of any degree and at several widths, in one pass.

With u = (Zᵢ − z)/h, the derivative ∂^α of exp(−‖u‖²/2) in z is that kernel times He_α(u)/h^|α|,
where He is Hermite's polynomial. So one matrix product, of the kernel's values at each width with
the monomials of the offsets, gives every derivative at every width.
"""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float
from scipy.special import comb

from jaxband._xla import taylor
from jaxband._xla.control import self_contained

#: For each width, a sum and its derivatives per width, in the order of `powers`.
Totals = Float[Array, "... widths derivatives"]
Widths = Float[Array | np.ndarray, "... widths"]

# In the widest width. Every kernel is zero there, and no monomial overflows against that zero.
_FARTHEST = 40.0


@functools.cache
def powers(dimension: int, degree: int) -> np.ndarray:
    """The exponents α of all monomials up to a degree, `(monomials, d)`, lowest degree first."""
    choices = (
        itertools.combinations_with_replacement(range(dimension), k) for k in range(degree + 1)
    )
    return np.array(
        [[axes.count(k) for k in range(dimension)] for axes in itertools.chain(*choices)]
    )


def _degree(dimension: int, count: int) -> int:
    return next(k for k in itertools.count() if math.comb(dimension + k, k) == count)


def numbers(exponents: np.ndarray) -> np.ndarray:
    """The place in `powers` of each of some exponents `(..., d)`."""
    table = powers(exponents.shape[-1], int(exponents.sum(axis=-1).max()))
    return (exponents[..., None, :] == table).all(axis=-1).argmax(axis=-1)


@functools.cache
def _polynomials(dimension: int, degree: int) -> np.ndarray:
    """The coefficient of u^β in He_α(u), by α and β."""
    rows = (np.polynomial.hermite_e.herme2poly(unit) for unit in np.eye(degree + 1))
    line = np.array([np.pad(row, (0, degree + 1 - len(row))) for row in rows])
    table = powers(dimension, degree)
    return line[table[:, None], table].prod(axis=-1)


def _products(offsets: list[Array], degree: int) -> list[Array]:
    found = {(0,) * len(offsets): jnp.ones_like(offsets[0])}
    for power in powers(len(offsets), degree)[1:]:
        axis = int(np.flatnonzero(power)[0])
        found[tuple(power)] = (
            found[tuple(power - np.eye(len(power), dtype=int)[axis])] * offsets[axis]
        )
    return list(found.values())


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def monomials(offsets: list[Float[Array, "... n"]], degree: int) -> Float[Array, "... monomials n"]:
    """Every product of the offsets up to a degree, in one kernel.

    A factor is chosen by arithmetic. Reverse mode would store the mask of a `where` at full size.
    """
    total = jnp.ones_like(offsets[0])[..., None, :]
    for offset, exponents in zip(offsets, powers(len(offsets), degree).T, strict=True):
        for bit in range(degree.bit_length()):
            has_factor = (exponents[:, None] >> bit & 1).astype(offset.dtype)
            total *= has_factor * offset[..., None, :] ** 2**bit + (1 - has_factor)
    return total


@monomials.defjvp
@self_contained
def _monomials_jvp(
    degree: int, primals: tuple[list[Array]], tangents: tuple[list[Array]]
) -> tuple[Array, Array]:
    changes = jax.jvp(functools.partial(_products, degree=degree), primals, tangents)[1]
    return monomials(*primals, degree), jnp.stack(changes, axis=-2)


def _squares(offsets: list[Array]) -> Array:
    return functools.reduce(jnp.add, (offset**2 for offset in offsets))


def _kernels(offsets: list[Array], rates: Array) -> Float[Array, "... widths n"]:
    return jnp.exp(_squares(offsets)[..., None, :] * rates[..., None])


def _offsets(z: Array, unit: Array, rows: Array) -> list[Array]:
    return [
        jnp.clip((row - z[..., k, None]) / unit, -_FARTHEST, _FARTHEST)
        for k, row in enumerate(rows)
    ]


def _copies(array: Array, shape: tuple[int, ...]) -> Array:
    """Along new leading axes. Unlike a broadcast, reverse mode sums them by a matrix product."""
    ones = jnp.ones((math.prod(shape), 1), array.dtype)
    return (ones @ array.reshape(1, -1)).reshape(shape + array.shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sums(degree: int, rates: Array, z: Array, unit: Array, rows: Array, masses: Array) -> Array:
    offsets = _offsets(z, unit, rows)
    others = jnp.broadcast_to(masses[1:], (*z.shape[:-1], *masses[1:].shape))
    terms = jnp.concatenate([monomials(offsets, degree) * masses[0], others], axis=-2)
    return _kernels(offsets, rates) @ terms.mT


@functools.partial(_sums.defjvp, symbolic_zeros=True)
@self_contained
def _sums_jvp(
    degree: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    # The kernel's change is moved onto the monomials. Reverse mode is then matrix products and
    # elementwise work, with no reduction over the short axes, which XLA does not vectorise.
    rates, z, unit, rows, masses = primals
    z_change, unit_change, row_changes, mass_changes = (
        jnp.zeros_like(primal) if isinstance(tangent, SymbolicZero) else tangent
        for primal, tangent in zip(primals[1:], tangents[1:], strict=True)
    )
    offsets = _offsets(z, unit, rows)
    of_rows = _copies(jnp.vstack([row_changes, mass_changes]), z.shape[:-1])
    of_points = jnp.pad(z_change, [(0, 0)] * (z.ndim - 1) + [(0, len(masses))])
    changes = of_rows - of_points[..., None] @ jnp.ones_like(rows[:1])
    each = list(jnp.unstack(changes, axis=-2))
    shifts, of_masses = each[: len(rows)], each[len(rows) :]
    if not isinstance(tangents[2], SymbolicZero):
        shifts = [shift - u * unit_change for shift, u in zip(shifts, offsets, strict=True)]

    def terms(offsets: list[Array], masses: list[Array]) -> tuple[list[Array], Array]:
        weighted = [masses[0] * product for product in _products(offsets, degree)]
        return weighted + masses[1:], _squares(offsets)

    everywhere = [jnp.broadcast_to(mass, shifts[0].shape) for mass in masses]
    moves = [shift / unit for shift in shifts]
    (plain, _), (direct, stretch) = jax.jvp(terms, (offsets, everywhere), (moves, of_masses))
    both = jnp.stack(direct + [term * stretch for term in plain], axis=-2)
    of_terms, of_kernels = jnp.split(_kernels(offsets, rates) @ both.mT, 2, axis=-1)
    return _sums(degree, *primals), of_terms + rates[..., None] * of_kernels


def _ratios(widths: Widths) -> Widths:
    """Of the first width to each. They are taken as constants."""
    if widths.shape[-1] == 1:
        return np.ones(1, widths.dtype)
    ratios = widths[..., :1] / widths
    return ratios if isinstance(ratios, np.ndarray) else jax.lax.stop_gradient(ratios)


def sums(
    z: Float[Array, "... d"],
    widths: Widths,
    rows: Float[Array, "d n"],
    masses: Float[Array, "kinds n"],
    degree: int,
) -> Float[Array, "... widths monomials+kinds-1"]:
    """Σᵢ wᵢ exp(−‖uᵢ‖²/2) × each monomial of Zᵢ − z, which is measured in the first width.

    The w are the first masses. Each other kind gives one more sum, with no monomial. The widths'
    ratios are taken as constants.
    """
    rates = jnp.asarray(-0.5 * _ratios(widths) ** 2)
    return _sums(degree, rates, z, jnp.asarray(widths[..., :1]), rows, masses)


def from_monomials(totals: Array, widths: Widths, dimension: int) -> Totals:
    """Σᵢ wᵢ exp(−‖uᵢ‖²/2) He_α(uᵢ), from the result of `sums`."""
    degree = _degree(dimension, totals.shape[-1])
    polynomials = _polynomials(dimension, degree).T.astype(totals.dtype)
    if widths.shape[-1] == 1:
        return totals @ polynomials
    degrees = powers(dimension, degree).sum(axis=1).astype(totals.dtype)
    return (totals * _ratios(widths)[..., None] ** degrees) @ polynomials


def pick(totals: Totals, places: np.ndarray) -> Array:
    """`totals[..., places]`, as a product, whose reverse mode needs no scatter."""
    choice = np.eye(totals.shape[-1], dtype=totals.dtype)[:, places.ravel()]
    return (totals @ choice).reshape(totals.shape[:-1] + places.shape)


def as_series(totals: Totals, dimension: int, order: int) -> taylor.Series:
    """The sum itself as a Taylor series, per width."""
    rows, columns = taylor.shape(dimension, order)
    if rows == 1:
        return totals[..., None, :columns]
    axes = np.eye(1 + dimension, dimension, -1, dtype=int)
    return pick(totals, numbers(axes[:, None] + axes))


def cubics(
    series: Float[Array, "k c widths monomials"],
    z: Float[Array, "k d"],
    widths: Float[Array, "k widths"],
) -> Float[Array, "k c widths monomials"]:
    """The coefficients of Z^β in Σ_α series_α He_α((Z − z)/h), by the binomial theorem."""
    table = powers(z.shape[-1], 3)
    plain = series @ _polynomials(z.shape[-1], 3).astype(z.dtype)
    degrees = table.sum(axis=1)
    plain /= math.prod(jnp.where(degrees > k, widths[:, None, :, None], 1) for k in range(3))
    rests = pick(monomials(list(-z.T), 3).T, numbers(np.maximum(table[:, None] - table, 0)))
    counts = comb(table[:, None], table).prod(axis=-1).astype(z.dtype)
    return jnp.einsum("kcwa,kab->kcwb", plain, counts * rests)
