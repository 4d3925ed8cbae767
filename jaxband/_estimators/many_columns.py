"""A bandwidth for finding clusters in more columns than the adaptive estimate serves.

There a rule for the density's own error leaves each row alone under its kernel, and so a mode. This
one takes the shape of one cluster, and widens it until most rows have company.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxband._estimators.bandwidth import Matrix, fitted
from jaxband._estimators.kernels import Kernel
from jaxband._sample.layout import scattered
from jaxband._sample.sample import Sample
from jaxband._xla import linalg
from jaxband._xla.control import lean_scan

# The rows that are read, and those among them whose neighbours are found.
_ROWS_READ = 2048
_PROBES = 512
# Of each probe, from which the clusters' own shape is read.
_NEIGHBOURS = 4
# In which that shape and the neighbours are found from each other.
_ROUNDS = 8
# The least squared width along a direction that parts clusters, as a share of the others'.
_NARROWEST = 1 / 3
# So many other rows lie under the kernel,
_CROWD = 4.0
# at all but this share of the rows.
_LONELY_SHARE = 0.2

_BISECTIONS = 20

# In the rows' standard deviation: the kernel's width along a direction that splits them in two.
_SPLITTING_WIDTH = 0.3
_MOST_SPLITS = 2
_PURSUIT_ROUNDS = 20
# The share of a normal's variance between its halves, and by how much one row makes that vary.
_NORMAL_BETWEEN = 2 / math.pi
_BETWEEN_NOISE = 0.25


def _squared_distances(probes: Array, rows: Array, weights: Array, shape: Matrix) -> Array:
    """From each probe `(k, d)` to each row; infinite for its copies, and for rows of no weight."""
    whiten = linalg.whitener(shape)
    first = probes @ whiten.T
    second = rows @ whiten.T
    lengths = jnp.sum(first**2, axis=1)[:, None] + jnp.sum(second**2, axis=1)
    squares = lengths - 2 * first @ second.T
    return jnp.where((squares > 1e-5 * lengths) & (weights > 0), squares, jnp.inf)


def _pursued(rows: Float[Array, "n d"], weights: Float[Array, " n"]) -> Float[Array, "2d d"]:
    """Unit vectors along which whitened rows are skewed or flat, by FastICA from each axis."""
    eye = jnp.eye(rows.shape[1], dtype=rows.dtype)
    for_skew = jnp.arange(2 * len(eye)) < len(eye)

    def improve(directions: Array, _: None) -> tuple[Array, None]:
        along = rows @ directions.T
        bent, slopes = jax.jvp(
            lambda t: jnp.where(for_skew, jnp.logaddexp(2 * t, -2 * t), jnp.tanh(2 * t)),
            (along,),
            (jnp.ones_like(along),),
        )
        moved = (bent.T * weights) @ rows - (weights @ slopes)[:, None] * directions
        return moved / (linalg.norm(moved)[:, None] + 1e-20), None

    return lean_scan(improve, jnp.vstack([eye, eye]), None, _PURSUIT_ROUNDS)[0]


def _between(along: Float[Array, "n k"], weights: Float[Array, " n"]) -> Float[Array, " k"]:
    """The largest share of each projection's variance that lies between two parts of the rows."""
    along -= weights @ along
    above = along[..., None] > jnp.linspace(-1, 1, 9, dtype=along.dtype)
    shares = jnp.einsum("n,nkc->kc", weights, above.astype(along.dtype))
    sums = jnp.einsum("n,nkc->kc", weights, along[..., None] * above)
    return jnp.max(sums**2 / (shares * (1 - shares) + 1e-3), axis=1) / (weights @ along**2 + 1e-20)


def _splits(rows: Float[Array, "n d"], weights: Float[Array, " n"], covariance: Matrix) -> Array:
    """A few rows `(splits, d)` that measure a step along a direction which splits the sample.

    Among many columns of noise, neighbours say little of such a direction. Every other row proposes
    some, and the rest must confirm them, or else the row is zero.
    """
    whiten = linalg.whitener(covariance)
    white = (rows - weights @ rows) @ whiten.T
    first, second = (w / w.sum() for w in (weights[::2], weights[1::2]))
    columns = linalg.inverse(whiten) / jnp.sqrt(jnp.diag(covariance))[:, None]
    candidates = jnp.vstack([columns, _pursued(white[::2], first)])
    excess = _between(white[1::2] @ candidates.T, second) - _NORMAL_BETWEEN
    scores = excess / (_BETWEEN_NOISE * jnp.sqrt(second @ second))
    found = []
    for _ in range(_MOST_SPLITS):
        best = candidates[scores.argmax()]
        found.append(best * (scores.max() > 4))
        scores = jnp.where(jnp.abs(candidates @ best) < 0.5, scores, 0)
    return jnp.stack(found) @ whiten / _SPLITTING_WIDTH


def _log_width(squares: Float[Array, "k rows"], counts: Array, shares: Array) -> Float[Array, ""]:
    """That at which all but a share of the probes have a crowd of other rows under the kernel."""

    def bisect(log_width: Array, step: Array) -> tuple[Array, None]:
        crowds = linalg.dot(jnp.exp(-squares * jnp.exp(-2 * log_width) / 2), counts)
        too_narrow = shares @ (crowds < _CROWD) > _LONELY_SHARE
        return log_width + jnp.where(too_narrow, step, -step), None

    steps = 0.5 ** jnp.arange(_BISECTIONS, dtype=squares.dtype)
    return lean_scan(bisect, jnp.zeros_like(steps[0]), steps)[0]


def with_company(sample: Sample, kernel: Kernel) -> Matrix:
    """H. It is narrower along the directions that part the clusters."""
    few = sample.bulk().thin(_ROWS_READ)
    points, weights = few.flat()
    rows = points.T
    probes, shares = few.take(scattered(few.count, _PROBES, min(_PROBES, len(weights))))
    probes = probes.T
    shares /= shares.sum()
    covariance = few.moments()[1]
    variances = jnp.diag(jnp.diag(covariance))

    def from_neighbours(shape: Matrix, _: None) -> tuple[Matrix, None]:
        """Neighbours mostly share a cluster, so their offsets show its shape."""
        squares = _squared_distances(probes, rows, weights, shape)
        nearness, neighbours = jax.lax.top_k(-squares, _NEIGHBOURS)
        offsets = sample.wrap(rows[neighbours] - probes[:, None])
        each = shares[:, None] * jnp.isfinite(nearness) / (2 * _NEIGHBOURS)
        scatter = jnp.einsum("kj,kja,kjb->ab", each, offsets, offsets)
        # With few rows for the columns, neighbours would soon lie in a plane.
        caution = sample.dimension / few.effective_count
        return (scatter + caution * jnp.diag(jnp.diag(scatter))) + 1e-6 * variances, None

    def settled(start: Matrix) -> Matrix:
        return jnp.linalg.cholesky(lean_scan(from_neighbours, start, None, _ROUNDS)[0])

    # Standardising a column hides the clusters that it parts, and the metric may suit none. So the
    # rounds start from each, and the tighter shape wins.
    starts = jnp.stack([variances, jnp.eye(sample.dimension, dtype=variances.dtype)])
    roots = jax.lax.map(settled, starts)
    root = roots[jnp.nanargmin(linalg.log_determinant(roots))]
    ratios, directions = jnp.linalg.eigh(linalg.sandwich(linalg.inverse(root), covariance))
    squared_widths = jnp.clip(jnp.median(ratios) / ratios, _NARROWEST, 1)
    axes = root @ directions
    shape = (axes * squared_widths) @ axes.T
    squares = _squared_distances(probes, rows, weights, shape)
    splits = _splits(rows, weights, covariance)
    apart = linalg.squared_norm((probes @ splits.T)[:, None] - rows @ splits.T)
    log_width = _log_width(squares, jnp.exp(-apart / 2) * weights * few.effective_count, shares)
    precision = jnp.exp(-2 * log_width) * linalg.inverse(shape) + splits.T @ splits
    return fitted(linalg.inverse(precision), sample, kernel)
