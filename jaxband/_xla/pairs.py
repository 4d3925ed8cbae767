"""Arithmetic over all pairs of a point z and a row Zᵢ, with derivative rules of its own.

The rules keep every large array of shape `(..., n)`, and sum over points by matrix products. In
reverse mode XLA vectorises those, and not the arrays `(..., d, n)` that JAX would derive;
`python -m benchmarks.handwritten` measures the gain.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxband._xla import linalg
from jaxband._xla.control import self_contained

# Up to this dimension, work is written out axis by axis.
_FEW = 3

Points = Float[Array, "... d"]
Columns = Float[Array, "d n"]
Terms = Float[Array, "... n"]


def inner(left: Float[Array, "... k"], right: Float[Array, "k n"]) -> Terms:
    """`left @ right` as a product of two matrices, whose transpose needs no copy."""
    return (left.reshape(-1, len(right)) @ right).reshape(*left.shape[:-1], right.shape[-1])


def weighted(terms: Terms, weights: Float[Array, " n"]) -> Terms:
    """Each row's terms times its weight."""
    return terms * linalg.repeated(weights, terms.shape[:-1])


def _offsets(z: Points, points: Columns) -> list[Terms]:
    return [z[..., k, None] - points[k] for k in range(len(points))]


def _sums(tangent: Terms, factors: list[Terms]) -> Float[Array, "... factors"]:
    """Σᵢ tangentᵢ × factorᵢ. In reverse mode a sum fuses with its neighbours; a product cannot."""
    return jnp.stack([jnp.sum(tangent * factor, axis=-1) for factor in factors], axis=-1)


@jax.custom_jvp
def half_squares(z: Points, points: Columns) -> Terms:
    """s = ‖z − Zᵢ‖²/2, by differences: a matrix product would cancel badly."""
    # Summed axis by axis, this fuses into the exponential's loop; a reduction would not.
    return jnp.asarray(sum(offset**2 for offset in _offsets(z, points))) / 2


@half_squares.defjvp
@self_contained
def _half_squares_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    (z, points), (dz, dpoints) = primals, tangents

    def step(dz: Array, dpoints: Array) -> Array:
        return dz[..., None] - linalg.outer_ones(dpoints, z.shape[:-1])

    if len(points) > _FEW:
        return half_squares(*primals), jnp.sum((z[..., None] - points) * step(dz, dpoints), axis=-2)
    steps = map(step, jnp.unstack(dz, axis=-1), jnp.unstack(dpoints))
    return half_squares(*primals), jnp.asarray(sum(map(jnp.multiply, _offsets(z, points), steps)))


@jax.custom_jvp
def moments(z: Points, points: Columns, factors: Terms) -> Points:
    """Σᵢ (z − Zᵢ) × factorᵢ."""
    return jnp.einsum("...dn,...n->...d", z[..., None] - points, factors)


@moments.defjvp
@self_contained
def _moments_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (z, points, factors), (dz, dpoints, dfactors) = primals, tangents
    change = dz * factors.sum(axis=-1, keepdims=True) - inner(factors, dpoints.T)
    if len(points) > _FEW:
        return moments(*primals), change + moments.fun(z, points, dfactors)
    return moments(*primals), change + _sums(dfactors, _offsets(z, points))


@jax.custom_jvp
def second_moments(z: Points, points: Columns, factors: Terms) -> Float[Array, "... d d"]:
    """Σᵢ (z − Zᵢ)(z − Zᵢ)ᵀ × factorᵢ."""
    if len(points) > _FEW:
        offsets = z[..., None] - points
        return (offsets * factors[..., None, :]) @ offsets.mT
    return jnp.stack([moments(z, points, part * factors) for part in _offsets(z, points)], axis=-2)


@second_moments.defjvp
@self_contained
def _second_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (z, points, factors), (dz, dpoints, dfactors) = primals, tangents
    terms = (z[..., None] - points) * factors[..., None, :]
    half = terms.sum(axis=-1)[..., None] * dz[..., None, :] - inner(terms, dpoints.T)
    if len(points) > _FEW:
        rest = second_moments.fun(z, points, dfactors)
    else:
        parts = _offsets(z, points)
        rest = _sums(dfactors, [a * b for a in parts for b in parts]).reshape(half.shape)
    return second_moments(*primals), half + half.mT + rest


@jax.custom_jvp
def gram(terms: Float[Array, "k n"], weights: Float[Array, " n"]) -> Float[Array, "k k"]:
    """Σᵢ termᵢ termᵢᵀ × weightᵢ. By symmetry its derivative takes one product, not two."""
    return (terms * weights) @ terms.T


@gram.defjvp
@self_contained
def _gram_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (terms, weights), (dterms, dweights) = primals, tangents
    half = (dterms * weights + weighted(terms, dweights / 2)) @ terms.T
    return gram(*primals), half + half.T
