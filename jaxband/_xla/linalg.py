"""Operations on small matrices, in batches.

They stand beside `jax.numpy.linalg` for two reasons. On a CPU that inverts a batch by one LAPACK
call for each matrix, where elementwise code is many times as fast: `python -m
benchmarks.handwritten` measures it. And its derivatives are NaN at zero, which every band meets.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree

from jaxband._xla import plan
from jaxband._xla.control import self_contained
from jaxband._xla.pointwise import pointwise

_product = functools.partial(jnp.matmul, precision="highest")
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


def clip(
    values: Float[Array, "..."], low: Array | float, high: Array | float
) -> Float[Array, "..."]:
    """`jnp.clip`. Its derivative at a tie is one-sided, which compiles to four kernels fewer."""
    return jnp.where(values < low, low, jnp.where(values > high, high, values))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def largest(values: Float[Array, "..."], axis: int | None = None) -> Float[Array, "..."]:
    """`jnp.max`, with the derivative of the first entry that attains it.

    JAX's own rule divides by the number of entries that equal the maximum. XLA may compute them a
    second time, with other rounding, and then find none.
    """
    return jnp.max(values, axis)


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


def running_maximum(values: Float[Array, " m"]) -> Float[Array, " m"]:
    """`lax.cummax` of a short vector, whose own derivative would compile to forty kernels."""
    return largest(jnp.where(np.tri(len(values), dtype=bool), values, -jnp.inf), 1)


def dot(first: Float[Array, "... d"], second: Float[Array, "... d"]) -> Float[Array, "..."]:
    """The inner product of each pair of vectors."""
    return apply(first[..., None, :], second)[..., 0]


def outer(vectors: Float[Array, "... d"]) -> Float[Array, "... d d"]:
    """v vᵀ for each vector."""
    return vectors[..., :, None] * vectors[..., None, :]


def squared_norm(vectors: Float[Array, "... d"]) -> Float[Array, "..."]:
    """The sum of squares of each vector."""
    return dot(vectors, vectors)


def norm(vectors: Float[Array, "... d"]) -> Float[Array, "..."]:
    """The Euclidean norm, with derivative zero at zero."""
    return safe_sqrt(squared_norm(vectors))


def diagonal(matrix: Float[Array, "... d d"]) -> Float[Array, "... d"]:
    """The diagonal of each matrix."""
    eye = np.eye(matrix.shape[-1], dtype=bool)
    return total(jnp.where(eye, matrix, 0))


def total(values: Float[Array, "... k"]) -> Float[Array, "..."]:
    """The sum along the last axis. A short one fuses with what follows, as no reduction does."""
    if not 0 < values.shape[-1] <= _FEW:
        return values.sum(axis=-1)
    return dot(values, jnp.ones(values.shape[-1], values.dtype))


def trace(matrix: Float[Array, "... d d"]) -> Float[Array, "..."]:
    """The trace of each matrix."""
    return total(diagonal(matrix))


def product(a: Float[Array, "... i j"], b: Float[Array, "... j k"]) -> Float[Array, "... i k"]:
    """A matrix product. Over a short axis it is elementwise."""
    return (_product if a.shape[-1] > _FEW else _short_product)(a, b)


def _summed(a: Array, b: Array) -> Array:
    """`product` for tangents: a reduction transposes to one kernel, and slices to several."""
    if a.shape[-2] * b.shape[-1] > 16:
        return _product(a, b)
    # Axes of length one are left out: with them, a sum over many axes can crash jax 0.10.2.
    shape = (*jnp.broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-2], b.shape[-1])
    long = [axis - len(shape) - 1 for axis, length in enumerate(shape) if length != 1]

    def compact(part: Array) -> Array:
        padded = (1,) * (len(shape) + 1 - part.ndim) + part.shape
        return part.reshape([padded[axis] for axis in (*long, -1)])

    return jnp.sum(compact(a[..., None, :]) * compact(b.mT[..., None, :, :]), axis=-1).reshape(
        shape
    )


@jax.custom_jvp
@functools.partial(jax.jit, inline=True)
def _short_product(a: Array, b: Array) -> Array:
    terms = (a[..., :, j, None] * b[..., j, None, :] for j in range(a.shape[-1]))
    return functools.reduce(jnp.add, terms)


@functools.partial(_short_product.defjvp, symbolic_zeros=True)
@self_contained
def _short_product_jvp(primals: tuple[Array, ...], tangents: PyTree) -> tuple[Array, Array]:
    (a, b), (da, db) = primals, tangents
    terms = (
        _summed(left, right)
        for left, right in ((da, b), (a, db))
        if SymbolicZero not in (type(left), type(right))
    )
    return _short_product(a, b), functools.reduce(jnp.add, terms)


def outer_ones(array: Float[Array, "..."], shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Copies of a tangent along new leading axes of the given shape.

    Reverse mode sums them by a matrix product. A plain broadcast would turn into a reduction
    over a leading axis, which takes XLA thirty times as long on some CPUs.
    """
    ones = jnp.ones((math.prod(shape), 1), array.dtype)
    return _product(ones, array.reshape(1, -1)).reshape(shape + array.shape) if shape else array


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def repeated(array: Float[Array, "..."], shape: tuple[int, ...]) -> Float[Array, "..."]:
    """A broadcast along new leading axes, whose derivative is `outer_ones`."""
    return jnp.broadcast_to(array, shape + array.shape)


@repeated.defjvp
@self_contained
def _repeated_jvp(
    shape: tuple[int, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    return repeated(*primals, shape), outer_ones(*tangents, shape)


def apply(matrix: Float[Array, "... i j"], vector: Float[Array, "... j"]) -> Float[Array, "... i"]:
    """`product` of matrices with vectors."""
    return product(matrix, vector[..., None])[..., 0]


def sandwich(outer: Float[Array, "... i j"], inner: Float[Array, "... j j"]) -> Array:
    """outer @ inner @ outerᵀ."""
    return product(product(outer, inner), outer.mT)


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
    return result, -_summed(result, _summed(tangents[0], result))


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
    return total(jnp.log(diagonal(triangular)))


def _small_cholesky(flat: Float[Array, "... d*d"]) -> Float[Array, "... d*d"]:
    size = math.isqrt(flat.shape[-1])
    rest = flat.reshape(*flat.shape[:-1], size, size)
    rest = (rest + rest.mT) / 2
    # Each column of the factor is one of the elimination's, over the root of its pivot.
    columns = jnp.zeros_like(rest)
    pivots = jnp.zeros_like(rest)
    for k in range(size):
        column = rest[..., k, None]
        pivot = column[..., k, None, :]
        columns = jnp.where(np.arange(size) == k, column, columns)
        pivots = jnp.where(np.arange(size) == k, pivot, pivots)
        rest -= column * column.mT / pivot
    return jnp.where(np.tri(size) > 0, columns * jax.lax.rsqrt(pivots), 0).reshape(flat.shape)


def cholesky(matrix: Float[Array, "... d d"]) -> Float[Array, "... d d"]:
    """The lower-triangular factor. It holds a NaN unless the matrix is positive definite."""
    if matrix.shape[-1] > _FEW:
        return jnp.linalg.cholesky(matrix)
    return pointwise(_small_cholesky, matrix.reshape(*matrix.shape[:-2], -1)).reshape(matrix.shape)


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
        return jnp.all(jnp.isfinite(factor), axis=(-1, -2)) & jnp.all(diagonal(factor) > 0, axis=-1)
    return functools.reduce(jnp.logical_and, ((p > 0) & (p < jnp.inf) for p in _pivots(matrix)))


def _large_cholesky(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def jittered_cholesky(covariance: Float[Array, "k k"], share: float) -> Float[Array, "k k"]:
    """The Cholesky factor of a large covariance, after inflating each variance by a share."""
    inflated = jnp.where(covariance > 0, covariance * (1 + share), 1e-30)
    return _large_cholesky(jnp.where(np.eye(len(covariance), dtype=bool), inflated, covariance))


@jax.custom_jvp
def solve_definite(matrix: Float[Array, "k k"], right: Float[Array, "k m"]) -> Float[Array, "k m"]:
    """matrix⁻¹ @ right. Its derivative reuses the factor, and does not pass through it."""
    return jax.scipy.linalg.cho_solve((_large_cholesky(matrix), True), right)


@solve_definite.defjvp
@self_contained
def _solve_definite_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    matrix, right = primals
    matrix_change, right_change = tangents
    solve = functools.partial(jax.scipy.linalg.cho_solve, (_large_cholesky(matrix), True))
    solution = solve(right)
    return solution, solve(right_change - matrix_change @ solution)


def regular_cholesky(covariance: Float[Array, "... d d"], share: Array | float = 1e-5) -> Array:
    """The Cholesky factor after inflating each variance by a share; a zero variance stays zero."""
    variance = diagonal(covariance)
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
