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
from jaxtyping import Array, Float, PyTree
from scipy.special import comb

from jaxband._xla import linalg, plan
from jaxband._xla.control import self_contained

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


def _numbers(exponents: np.ndarray) -> np.ndarray:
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


def at_origin(dimension: int, degree: int) -> np.ndarray:
    """He_α(0): a row's term in the sums at its own place."""
    return _polynomials(dimension, degree)[:, 0]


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
    """Every product of the offsets up to a degree. By selection, so that XLA makes one kernel."""
    total = jnp.ones_like(offsets[0])[..., None, :]
    for offset, exponents in zip(offsets, powers(len(offsets), degree).T, strict=True):
        for bit in range(degree.bit_length()):
            total *= jnp.where(exponents[:, None] >> bit & 1, offset[..., None, :] ** 2**bit, 1)
    return total


@monomials.defjvp
@self_contained
def _monomials_jvp(degree: int, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    changes = jax.jvp(functools.partial(_products, degree=degree), primals, tangents)[1]
    return monomials(*primals, degree), jnp.stack(changes, axis=-2)


def _squares(offsets: list[Array]) -> Array:
    return functools.reduce(jnp.add, (offset**2 for offset in offsets))


def _kernels(offsets: list[Array], rates: Array) -> Float[Array, "... widths n"]:
    return jnp.exp(_squares(offsets)[..., None, :] * rates[..., None])


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _sums(offsets: list[Array], weights: Array, rates: Array, degree: int) -> Array:
    return _kernels(offsets, rates) @ (monomials(offsets, degree) * weights[..., None, :]).mT


@_sums.defjvp
@self_contained
def _sums_jvp(degree: int, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    # The kernel's change is moved onto the monomials. Reverse mode is then one matrix product and
    # elementwise work, with no reduction over the short axes, which XLA does not vectorise.
    def terms(offsets: list[Array], weights: Array) -> tuple[list[Array], Array]:
        return [weights * product for product in _products(offsets, degree)], _squares(offsets)

    (plain, _), (changes, stretch) = jax.jvp(terms, primals[:2], tangents[:2])
    both = jnp.stack(changes + [term * stretch for term in plain], axis=-2)
    direct, through_kernel = jnp.split(_kernels(primals[0], primals[2]) @ both.mT, 2, axis=-1)
    return _sums(*primals, degree), direct + primals[2][..., None] * through_kernel


def sums(
    z: Float[Array, "... d"],
    widths: Float[Array, "... widths"],
    rows: Float[Array, "d n"],
    weights: Float[Array, " n"],
    degree: int,
) -> Float[Array, "... widths monomials"]:
    """Σᵢ wᵢ exp(−‖uᵢ‖²/2) × each monomial of Zᵢ − z, which is measured in the first width.

    The widths' ratios are taken as constants.
    """
    shape, first = z.shape[:-1], widths[..., :1]
    offsets = [
        linalg.clip((linalg.repeated(row, shape) - z[..., k, None]) / first, -_FARTHEST, _FARTHEST)
        for k, row in enumerate(rows)
    ]
    rates = jax.lax.stop_gradient(-0.5 * (first / widths) ** 2)
    return _sums(offsets, linalg.repeated(weights, shape), rates, degree)


def from_monomials(totals: Array, widths: Float[Array, "... widths"], dimension: int) -> Array:
    """Σᵢ wᵢ exp(−‖uᵢ‖²/2) He_α(uᵢ), from the result of `sums`."""
    degree = _degree(dimension, totals.shape[-1])
    ratios = jax.lax.stop_gradient(widths[..., :1] / widths)[..., None]
    scaled = totals * ratios ** powers(dimension, degree).sum(axis=1).astype(totals.dtype)
    return scaled @ _polynomials(dimension, degree).T.astype(totals.dtype)


def moved(totals: Array, steps: Float[Array, "... d"]) -> Array:
    """The derivatives of one degree less, to first order at a place `steps` widths away."""
    dimension = steps.shape[-1]
    lower = powers(dimension, _degree(dimension, totals.shape[-1]) - 1)
    slopes = _pick(totals, _numbers(lower[:, None] + np.eye(dimension, dtype=int)))
    return totals[..., : len(lower)] + linalg.apply(slopes, steps)


def _pick(totals: Array, numbers: np.ndarray) -> Array:
    """`totals[..., numbers]`. On a CPU it is a product, whose reverse mode needs no scatter."""
    if plan.current().cheap_scatters:
        return totals[..., numbers]
    choice = np.eye(totals.shape[-1], dtype=totals.dtype)[:, numbers.ravel()]
    return (totals @ choice).reshape(totals.shape[:-1] + numbers.shape)


def tensors(totals: Array, dimension: int) -> list[Array]:
    """The derivatives of each degree from one up, as symmetric arrays."""
    eye, exponents, found = np.eye(dimension, dtype=int), np.zeros(dimension, int), []
    for _ in range(_degree(dimension, totals.shape[-1])):
        exponents = exponents[..., None, :] + eye
        found.append(_pick(totals, _numbers(exponents)))
    return found


def cubics(
    series: Float[Array, "k c widths monomials"],
    z: Float[Array, "k d"],
    widths: Float[Array, "k widths"],
) -> Float[Array, "k c widths monomials"]:
    """The coefficients of Z^β in Σ_α series_α He_α((Z − z)/h), by the binomial theorem."""
    table = powers(z.shape[-1], 3)
    plain = series @ _polynomials(z.shape[-1], 3).astype(z.dtype)
    plain /= widths[:, None, :, None] ** table.sum(axis=1).astype(z.dtype)
    rests = _pick(monomials(list(-z.T), 3).T, _numbers(np.maximum(table[:, None] - table, 0)))
    counts = comb(table[:, None], table).prod(axis=-1).astype(z.dtype)
    return jnp.einsum("kcwa,kab->kcwb", plain, counts * rests)
