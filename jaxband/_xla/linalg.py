"""Operations on small matrices, in batches.

They stand beside `jax.numpy.linalg` for two reasons. On a CPU that inverts or factors a batch by
one LAPACK call for each matrix: `python -m benchmarks.handwritten` measures what that costs. And
its derivatives are NaN at zero, which every band meets.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxband._xla import plan
from jaxband._xla.control import self_contained

# Up to this size, loops over rows are written out.
_FEW = 4


@jax.custom_jvp
def safe_sqrt(square: Float[Array, "..."]) -> Float[Array, "..."]:
    """The square root, with derivative zero at zero. NaN stays NaN."""
    return jnp.sqrt(jnp.where(square <= 0, 0, square))


@safe_sqrt.defjvp
@self_contained
def _safe_sqrt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = safe_sqrt(*primals)
    return root, jnp.where(root == 0, 0, 0.5 / jnp.where(root == 0, 1, root)) * tangents[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def largest(values: Float[Array, "..."], axis: int | None = None) -> Float[Array, "..."]:
    """`jnp.max`, with the derivative of the first entry that attains it.

    JAX's own rule divides by the number of entries that equal the maximum. XLA may compute them a
    second time, with other rounding, and then find none.
    """
    return jnp.max(values, axis)


def least(values: Float[Array, "..."], axis: int | None = None) -> Float[Array, "..."]:
    """The same for `jnp.min`."""
    return -largest(-values, axis)


def first_largest(values: Float[Array, "... m"]) -> Bool[Array, "... m"]:
    """Marks exactly one entry along the last axis: the first that attains the maximum."""
    return jnp.arange(values.shape[-1]) == values.argmax(axis=-1, keepdims=True)


@largest.defjvp
@self_contained
def _largest_jvp(
    axis: int | None, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    values, changes = (
        a.ravel() if axis is None else jnp.moveaxis(a, axis, -1) for a in (*primals, *tangents)
    )
    return largest(primals[0], axis), jnp.where(first_largest(values), changes, 0).sum(axis=-1)


def dot(first: Float[Array, "... d"], second: Float[Array, "... d"]) -> Float[Array, "..."]:
    """The inner product of each pair of vectors."""
    return (first * second).sum(axis=-1)


def outer(vectors: Float[Array, "... d"]) -> Float[Array, "... d d"]:
    """v vᵀ for each vector."""
    return vectors[..., :, None] * vectors[..., None, :]


def squared_norm(vectors: Float[Array, "... d"]) -> Float[Array, "..."]:
    """The sum of squares of each vector."""
    return dot(vectors, vectors)


def norm(vectors: Float[Array, "... d"]) -> Float[Array, "..."]:
    """The Euclidean norm, with derivative zero at zero."""
    return safe_sqrt(squared_norm(vectors))


def apply(matrix: Float[Array, "... i j"], vector: Float[Array, "... j"]) -> Float[Array, "... i"]:
    """The product of each matrix with its vector."""
    return (matrix * vector[..., None, :]).sum(axis=-1)


def add_rows(matrix: Float[Array, "... i j"]) -> Float[Array, "... j"]:
    """The sum of a few rows. A CPU is many times slower to reduce a short axis than to add."""
    return functools.reduce(jnp.add, jnp.unstack(matrix, axis=-2))


def product(first: Float[Array, "... i j"], second: Float[Array, "... j k"]) -> Array:
    """`first @ second`, which under `vmap` a CPU would make by one library call for each pair."""
    return add_rows(first[..., None] * second[..., None, :, :])


def sandwich(outer: Float[Array, "... i j"], inner: Float[Array, "... j j"]) -> Array:
    """outer @ inner @ outerᵀ."""
    return outer @ inner @ outer.mT


@jax.custom_jvp
@functools.partial(jax.jit, inline=True)
def inverse(matrix: Float[Array, "... d d"]) -> Float[Array, "... d d"]:
    """Gauss–Jordan without pivoting: for triangular matrices and rescaled definite ones.

    It is elementwise, so thousands of 2 × 2 systems under `vmap` cost no LAPACK calls, and
    the units of rows and columns do not affect its accuracy.
    """
    size = matrix.shape[-1]
    if size == 2:
        # No quotient is used twice, so XLA makes this one kernel.
        eye, swapped = np.eye(2, dtype=bool), matrix[..., ::-1]
        pivots, others = jnp.where(eye, matrix, swapped), jnp.where(eye, swapped, matrix)
        coupling = others / pivots * (others[..., ::-1, :] / pivots[..., ::-1, :])
        return jnp.where(eye, 1, -matrix / pivots) / (pivots.mT * (1 - coupling))
    index = np.arange(size)

    def eliminate(k: Array | int, work: Array) -> Array:
        row, column, here = work[..., k, :], work[..., :, k], index == k
        row = jnp.where(here, 1, row) / row[..., k, None]
        rest = jnp.where(here, 0, work) - column[..., None] * row[..., None, :]
        return jnp.where(here[:, None], row[..., None, :], rest)

    if size > _FEW:
        return jax.lax.fori_loop(0, size, eliminate, matrix)
    return functools.reduce(lambda work, k: eliminate(k, work), range(size), matrix)


@inverse.defjvp
@self_contained
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -result @ tangents[0] @ result


# The entries of a step that does not exist.
_NO_STEP = 1e6


@jax.custom_jvp
def newton_step(hessian: Float[Array, "d d"], gradient: Float[Array, " d"]) -> Float[Array, " d"]:
    """H⁻¹g. Where H is singular it is large and constant, so that no derivative is NaN."""
    step = apply(inverse(hessian), gradient)
    return jnp.where(jnp.abs(step) < _NO_STEP, step, _NO_STEP)


@newton_step.defjvp
@self_contained
def _newton_step_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    hessian_change, gradient_change = tangents
    step = newton_step(*primals)
    compliance = jnp.where((step < _NO_STEP).all(), inverse(primals[0]), 0)
    return step, apply(compliance, gradient_change - apply(hessian_change, step))


def log_determinant(triangular: Float[Array, "... d d"]) -> Float[Array, "..."]:
    """The log determinant of a Cholesky factor."""
    return jnp.log(jnp.linalg.diagonal(triangular)).sum(axis=-1)


def cholesky(matrix: Float[Array, "... d d"]) -> Float[Array, "... d d"]:
    """The lower-triangular factor. It holds a NaN unless the matrix is positive definite."""
    size = matrix.shape[-1]
    if size > _FEW:
        return jnp.linalg.cholesky(matrix)
    rest = (matrix + matrix.mT) / 2
    # Each column of the factor is one of the elimination's, over the root of its pivot.
    columns = jnp.zeros_like(rest)
    pivots = jnp.zeros_like(rest)
    for k in range(size):
        column = rest[..., k, None]
        pivot = column[..., k, None, :]
        columns = jnp.where(np.arange(size) == k, column, columns)
        pivots = jnp.where(np.arange(size) == k, pivot, pivots)
        rest -= column * column.mT / pivot
    return jnp.where(np.tri(size) > 0, columns * jax.lax.rsqrt(pivots), 0)


def precision_root(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The lower-triangular M with Mᵀ M = matrix."""
    return cholesky(matrix[::-1, ::-1])[::-1, ::-1].T


def whitener(matrix: Float[Array, "... d d"]) -> Float[Array, "... d d"]:
    """The lower-triangular W with W @ matrix @ Wᵀ = I."""
    return inverse(cholesky(matrix))


def _pivots(matrix: Float[Array, "... d d"]) -> list[Float[Array, "..."]]:
    """Of an elimination without pivoting."""
    pivots = [matrix[..., 0, 0]]
    while matrix.shape[-1] > 1:
        multipliers = matrix[..., :1, 1:] / matrix[..., :1, :1]
        matrix = matrix[..., 1:, 1:] - matrix[..., 1:, :1] * multipliers
        pivots.append(matrix[..., 0, 0])
    return pivots


def is_positive_definite(matrix: Float[Array, "... d d"]) -> Bool[Array, "..."]:
    """Whether each symmetric matrix has a Cholesky factor."""
    matrix = jax.lax.stop_gradient(matrix)
    if matrix.shape[-1] > _FEW:
        factor = jnp.linalg.cholesky(matrix)
        return jnp.all(jnp.isfinite(factor), axis=(-1, -2)) & jnp.all(
            jnp.linalg.diagonal(factor) > 0, axis=-1
        )
    return functools.reduce(jnp.logical_and, ((p > 0) & (p < jnp.inf) for p in _pivots(matrix)))


def jittered_cholesky(covariance: Float[Array, "k k"], share: float) -> Float[Array, "k k"]:
    """The Cholesky factor of a large covariance, after inflating each variance by a share."""
    inflated = jnp.where(covariance > 0, covariance * (1 + share), 1e-30)
    is_variance = np.eye(len(covariance), dtype=bool)
    return jnp.linalg.cholesky(jnp.where(is_variance, inflated, covariance), symmetrize_input=False)


def regular_cholesky(covariance: Float[Array, "... d d"], share: Array | float = 1e-5) -> Array:
    """The Cholesky factor after inflating each variance by a share; a zero variance stays zero."""
    variance = jnp.linalg.diagonal(covariance)
    eye = jnp.eye(variance.shape[-1], dtype=variance.dtype)
    empty = variance <= 0
    padded = covariance + eye * jnp.where(empty, 1, share * variance)[..., None]
    return jnp.where(empty[..., None], 0, cholesky(padded))


def low_rank_cholesky(covariance: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """`regular_cholesky` with the least share, in steps of ten, that outweighs the rounding."""
    shares = np.array([1e-4, 1e-3, 1e-2, 1e-1], covariance.dtype)
    fixed = jax.lax.stop_gradient(covariance)

    def suffices(share: PyTree) -> Array:
        """Half of it must do, so that no pivot is left at the edge of zero."""
        return jnp.isfinite(regular_cholesky(fixed, share / 2)).all()

    batched = plan.current().batched_factors
    works = jax.vmap(suffices)(shares) if batched else jax.lax.map(suffices, shares)
    return regular_cholesky(covariance, jnp.min(jnp.where(works, shares, 1)))


def determinant(matrix: Float[Array, "... d d"]) -> Float[Array, "..."]:
    """By elimination without pivoting, for the matrices that `inverse` takes."""
    return functools.reduce(jnp.multiply, _pivots(matrix))
