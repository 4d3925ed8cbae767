"""Arithmetic over all pairs of a point z and a row Zᵢ."""

import jax.numpy as jnp
from jaxtyping import Array, Float

# Up to this dimension, work is written out axis by axis.
_FEW = 3

Points = Float[Array, "... d"]
Columns = Float[Array, "d n"]
Terms = Float[Array, "... n"]


def _offsets(z: Points, points: Columns) -> list[Terms]:
    return [z[..., k, None] - points[k] for k in range(len(points))]


def half_squares(z: Points, points: Columns) -> Terms:
    """s = ‖z − Zᵢ‖²/2, by differences: a matrix product would cancel badly."""
    return jnp.asarray(sum(offset**2 for offset in _offsets(z, points))) / 2


def moments(z: Points, points: Columns, factors: Terms) -> Points:
    """Σᵢ (z − Zᵢ) × factorᵢ."""
    return jnp.einsum("...dn,...n->...d", z[..., None] - points, factors)


def second_moments(z: Points, points: Columns, factors: Terms) -> Float[Array, "... d d"]:
    """Σᵢ (z − Zᵢ)(z − Zᵢ)ᵀ × factorᵢ."""
    if len(points) > _FEW:
        offsets = z[..., None] - points
        return (offsets * factors[..., None, :]) @ offsets.mT
    return jnp.stack([moments(z, points, part * factors) for part in _offsets(z, points)], axis=-2)
