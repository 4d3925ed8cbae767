"""Local Gaussian fits to a density, on a ladder of kernel widths.

At a point z and a width h, rows get the weight exp(−‖u‖²/2), with u = (Zᵢ − z)/h. Let N be their
total, μ their mean and S their covariance. The Gaussian that has those kernel-weighted moments has

    log f(z) = log N − d log h − ½ log det C − ½ μᵀ C⁻¹ μ + constant,    C = (N S + κ I)/(N + κ).

It is positive, its bias is of order h⁴, and a normal density gives it none at any h. The κ rows'
worth of I keep C invertible where rows are few.
"""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband._sample.sample import Sample
from jaxband._xla import linalg
from jaxband._xla.batching import map_leading

#: For each width, the weighted sums of the offsets' monomials up to degree three.
Moments = Float[Array, "... widths monomials"]
#: Added to every count, so that the fit levels off where there are no rows.
EMPTY_COUNT = 1e-3


@functools.cache
def _powers(dimension: int) -> list[tuple[int, ...]]:
    axes = range(dimension)
    return [c for degree in range(4) for c in itertools.combinations_with_replacement(axes, degree)]


def terms(z: Float[Array, " d"], rows: Float[Array, "d n"], widths: Array) -> tuple[Array, Array]:
    """The kernel's values `(widths, n)`, and the monomials of Zᵢ − z, `(monomials, n)`."""
    # Clipped where every kernel is zero, so that no cube overflows against that zero.
    offsets = [linalg.clip(row - z[k], -1e3, 1e3) for k, row in enumerate(rows)]
    monomials: dict[tuple[int, ...], Array] = {(): jnp.ones_like(rows[0])}
    for power in _powers(len(z))[1:]:
        monomials[power] = monomials[power[:-1]] * offsets[power[-1]]
    squares = functools.reduce(jnp.add, (offset**2 for offset in offsets))
    return jnp.exp(squares * (-0.5 / widths**2)[:, None]), jnp.stack(list(monomials.values()))


def moments(sample: Sample, z: Float[Array, "... d"], widths: Array) -> Moments:
    """The moments at each point, for weights that sum to one."""

    def at(z: Array) -> Array:
        def summand(rows: Array, weights: Array, _: Array) -> Array:
            kernel, monomials = terms(z, rows, widths)
            return (kernel * weights) @ monomials.T

        return sample.total(summand)

    return at(z) if z.ndim == 1 else map_leading(at, z, 1)


def local_fits(sums: Moments, dimension: int, widths: Array, prior: float) -> tuple[Array, Array]:
    """log f with its gradient, `(..., widths, 1 + d)`, and the fitted Gaussian's own slope C⁻¹μ/h.

    `sums` count rows, and `prior` is κ.
    """
    eye, count = np.eye(dimension, dtype=sums.dtype), sums[..., 0] + EMPTY_COUNT

    def mean_power(degree: int) -> Array:
        every = itertools.product(range(dimension), repeat=degree)
        index = np.array([_powers(dimension).index(tuple(sorted(axes))) for axes in every])
        means = sums[..., index] / (count * widths**degree)[..., None]
        return means.reshape(count.shape + (dimension,) * degree)

    mean, second, third = map(mean_power, (1, 2, 3))
    trust, scatter = (count / (count + prior))[..., None, None], second - outer(mean)
    shrunk = trust * scatter + (1 - trust) * eye
    precision = linalg.inverse(shrunk)
    pull = linalg.apply(precision, mean)
    value = jnp.log(count / widths**dimension) - jnp.log(linalg.determinant(shrunk)) / 2
    value -= jnp.sum(pull * mean, axis=-1) / 2
    # A row at u moves the value by (a + bᵀu + uᵀQu)/N. Moving z reweights each row by u/h, and
    # shifts the u of all but the empty count; the two effects sum to the gradient.
    q = trust * (outer(pull) - precision) / 2
    b = -pull - 2 * linalg.apply(q, mean)
    a = 1 - jnp.sum(b * mean, -1) + jnp.sum(q * ((1 - trust) * (scatter - eye) - second), (-1, -2))
    slope = a[..., None] * mean + linalg.apply(second, b)
    slope += jnp.sum(third * q[..., None, :, :], axis=(-1, -2))
    slope += pull + (EMPTY_COUNT / count)[..., None] * b
    return jnp.concatenate([value[..., None], slope / widths[:, None]], -1), pull / widths[:, None]


def outer(vectors: Float[Array, "... d"]) -> Float[Array, "... d d"]:
    """v vᵀ for each vector."""
    return vectors[..., :, None] * vectors[..., None, :]


@functools.cache
def detail_variance(dimension: int) -> float:
    """N h² E‖∇D‖² under pure noise, where D is the fit at h less the fit at √2 h.

    To first order a fit is the Gaussian kernel of order 4, with transform (1 + ω²/2) exp(−ω²/2).
    """
    w = np.linspace(0, 12, 4000)
    gap = (1 + w**2 / 2) * np.exp(-(w**2) / 2) - (1 + w**2) * np.exp(-(w**2))
    return float(gap**2 @ w ** (dimension + 1) / (np.exp(-(w**2) / 2) @ w ** (dimension - 1)))
