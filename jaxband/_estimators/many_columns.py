"""A bandwidth for finding clusters in more columns than the adaptive estimate serves.

There a rule for the density's own error leaves each row alone under its kernel, and so a mode. This
one takes the shape of one cluster, and widens it until most rows have company.
"""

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


def _squared_distances(probes: Array, rows: Array, weights: Array, shape: Matrix) -> Array:
    """From each probe `(k, d)` to each row; infinite for its copies, and for rows of no weight."""
    whiten = linalg.whitener(shape)
    first = probes @ whiten.T
    second = rows @ whiten.T
    lengths = jnp.sum(first**2, axis=1)[:, None] + jnp.sum(second**2, axis=1)
    squares = lengths - 2 * first @ second.T
    return jnp.where((squares > 1e-5 * lengths) & (weights > 0), squares, jnp.inf)


def _log_width(squares: Float[Array, "k rows"], counts: Array, shares: Array) -> Float[Array, ""]:
    """That at which all but a share of the probes have a crowd of other rows under the kernel."""

    def bisect(log_width: Array, step: Array) -> tuple[Array, None]:
        crowds = jnp.exp(-squares * jnp.exp(-2 * log_width) / 2) @ counts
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
    log_width = _log_width(squares, weights * few.effective_count, shares)
    return fitted(jnp.exp(2 * log_width) * shape, sample, kernel)
