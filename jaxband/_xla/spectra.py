"""Eigenvalues of small symmetric matrices, and functions of them.

They are found by Jacobi's rotations, which are plain arithmetic on any device. `jnp.linalg.eigh`
calls cuSOLVER on a GPU, which has been reported to return NaN on a T4. And its derivative is NaN
at repeated eigenvalues, which every round band has.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxband._xla.control import self_contained
from jaxband._xla.linalg import apply, dot, first_largest, safe_sqrt, sandwich


def _rounds(size: int) -> Float[np.ndarray, "rounds size size"]:
    """For each round, ±1 at the disjoint pairs that it rotates. Each sweep meets every pair."""
    rows, columns = np.indices((size, size))
    sweep = [np.sign(columns - rows) * ((rows + columns) % size == k) for k in range(size)]
    return np.array(sweep[-1:] if size <= 2 else sweep * (4 + size.bit_length()))


@functools.partial(jax.jit, inline=True)
def eigh(matrix: Float[Array, "... d d"]) -> tuple[Float[Array, "... d"], Float[Array, "... d d"]]:
    """The eigenvalues, in no order, and the eigenvectors in columns."""
    eye = np.eye(matrix.shape[-1], dtype=matrix.dtype)

    def rotate(state: tuple[Array, Array], signs: PyTree) -> tuple[tuple[Array, Array], None]:
        (matrix, vectors), pairs = state, jnp.abs(signs)
        entries, twice = jnp.linalg.diagonal(matrix), jnp.sum((matrix + matrix.mT) * pairs, axis=-1)
        gaps = apply(pairs, entries) - entries
        sides = jnp.where(gaps == 0, signs.sum(axis=-1), jnp.sign(gaps))
        scale = jnp.abs(gaps) + jnp.hypot(gaps, twice)
        tangents = (sides * twice / jnp.where(scale > 0, scale, 1))[..., None]
        turn = (eye + pairs * tangents) * jax.lax.rsqrt(1 + tangents**2)
        return (sandwich(turn.mT, matrix), vectors @ turn), None

    start, rounds = (matrix, jnp.broadcast_to(eye, matrix.shape)), _rounds(len(eye))
    matrix, vectors = jax.lax.scan(rotate, start, rounds.astype(eye.dtype))[0]
    return jnp.linalg.diagonal(matrix), vectors


@jax.custom_jvp
def largest_eigenvalue(matrix: Float[Array, "... d d"]) -> Float[Array, "..."]:
    """Of each symmetric matrix. At a tie, its derivative is the mean of those that tie."""
    if matrix.shape[-1] != 2:
        return eigh(matrix)[0].max(axis=-1)
    first, second = matrix[..., 0, 0], matrix[..., 1, 1]
    return (first + second + jnp.hypot(first - second, matrix[..., 0, 1] + matrix[..., 1, 0])) / 2


@largest_eigenvalue.defjvp
@self_contained
def _largest_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, vectors = eigh(*primals)
    # The first is counted in any case, for the reason that `linalg.largest` gives.
    top = (first_largest(values) | (values >= values.max(axis=-1, keepdims=True))).astype(
        values.dtype
    )
    changes = jnp.linalg.diagonal(sandwich(vectors.mT, *tangents))
    return largest_eigenvalue(*primals), dot(top / top.sum(axis=-1, keepdims=True), changes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def spectral(
    function: Callable[[Array], Array], matrix: Float[Array, "... d d"]
) -> Float[Array, "... d d"]:
    """Apply a smooth scalar function to the eigenvalues of a symmetric matrix."""
    values, vectors = eigh(matrix)
    return (vectors * function(values)[..., None, :]) @ vectors.mT


@spectral.defjvp
@self_contained
def _spectral_jvp(
    function: Callable[[Array], Array], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    # The Daleckii–Krein formula. Unlike the derivative of eigh, it needs no spectral gap.
    values, vectors = eigh(primals[0])
    mapped, slopes = jax.jvp(function, (values,), (jnp.ones_like(values),))
    gap = values[..., :, None] - values[..., None, :]
    size = jnp.abs(values[..., :, None]) + jnp.abs(values[..., None, :])
    close = jnp.abs(gap) <= float(jnp.finfo(values.dtype).eps) ** (1 / 3) * size
    quotient = jnp.where(
        close,
        (slopes[..., :, None] + slopes[..., None, :]) / 2,
        (mapped[..., :, None] - mapped[..., None, :]) / jnp.where(close, 1, gap),
    )
    rotated = vectors.mT @ ((tangents[0] + tangents[0].mT) / 2) @ vectors
    return (
        (vectors * mapped[..., None, :]) @ vectors.mT,
        vectors @ (quotient * rotated) @ vectors.mT,
    )


def _soft_root(values: Array) -> Array:
    return values / (values**2 + 1e-8) ** 0.25


def covariance_factor(covariance: Float[Array, "... d d"]) -> Float[Array, "... d d"]:
    """F with F Fᵀ = covariance, differentiable even where the covariance is singular.

    It is the symmetric root of the correlation matrix, rounded off below eigenvalues of
    1e-4, which loses at most 3e-5 of any variance.
    """
    spread = safe_sqrt(jnp.linalg.diagonal(covariance))
    divisor = jnp.where(spread > 0, spread, 1)
    correlation = covariance / divisor[..., :, None] / divisor[..., None, :]
    return spread[..., :, None] * spectral(_soft_root, correlation)
