"""The places at which the adaptive estimate looks for detail, and a few rows that stand for many.

The rows are halved again and again, along one axis after another, and each last cell gives one
site. The cuts are soft, so the sites move smoothly with the rows and with their weights, and do not
depend on the rows' order. No choice of rows as sites has both virtues, short of taking them all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxband._sample.sample import Sample
from jaxband._xla import linalg

_HALVINGS = 8
#: How many there are.
SITES = 2**_HALVINGS
# The log odds of a row's side, per standard deviation from the cut.
_SHARPNESS = 5.0
# A cell keeps at least this share of its parent's covariance, even if its rows are all equal.
_LEAST_INHERITED = 1e-3


def _spread_over(means: Float[Array, "k d"], covariances: Array) -> Float[Array, "k d"]:
    """One point for each cell. In many columns the means lie much too near the middle."""
    normals = np.random.default_rng(0).normal(size=means.shape).astype(means.dtype)
    lengths = np.linalg.norm(normals, axis=1, keepdims=True) / means.shape[1] ** 0.5
    return means + linalg.apply(linalg.cholesky(covariances), normals / lengths)


def _cell_of_each(sample: Sample, halvings: int) -> Int[Array, " n"]:
    """With sharp cuts, each at the mean of a cell's rows. No weight moves them."""
    points, weights = jax.lax.stop_gradient(sample.flat())
    used = (weights > 0).astype(weights.dtype)[:, None]
    usual = sample.bulk().flat()[1] > 0
    rows = points.T / points.std(axis=1, where=usual[None])

    def halve(number: Array, cells: Array) -> Array:
        totals = jax.ops.segment_sum(used * jnp.hstack([used, rows, rows**2]), cells, 2**halvings)
        means, squares = jnp.split(totals[:, 1:] / totals[:, :1], 2, axis=1)
        # The columns take turns, unless a cell is much longer along another.
        has_turn = jnp.arange(len(points)) == number % len(points)
        axes = jnp.argmax((squares - means**2) * (1 + has_turn), axis=1)
        cuts = jnp.take_along_axis(means, axes[:, None], axis=1)[cells]
        return 2 * cells + (jnp.take_along_axis(rows, axes[cells, None], axis=1) > cuts)[:, 0]

    return jax.lax.fori_loop(0, halvings, halve, jnp.zeros(len(used), jnp.int32))


class SharpCells(NamedTuple):
    """Cells that each row lies in wholly. Their number is a power of two."""

    #: Each row's cell, and its part of that one's weight.
    of_rows: Int[Array, " n"]
    parts: Float[Array, " n"]
    totals: Float[Array, " k"]
    means: Float[Array, "k d"]

    @classmethod
    def of(cls, sample: Sample, count: int) -> "SharpCells":
        """So many."""
        points, weights = sample.flat()
        cells = _cell_of_each(sample, count.bit_length() - 1)
        totals = jax.ops.segment_sum(weights, cells, count)
        parts = weights / (totals[cells] + 1e-15)
        return cls(cells, parts, totals, jax.ops.segment_sum((parts * points).T, cells, count))


def condensed(sample: Sample, count: int) -> tuple[Float[Array, "d k"], Float[Array, " k"]]:
    """So many points and weights, a power of two, that stand for the rows in whatever order.

    Soft cuts would cost too much here. A row that crosses a sharp one moves two points a little.
    """
    cells, parts, totals, means = SharpCells.of(sample, count)
    offsets = sample.flat()[0].T - means[cells]
    covariances = jax.ops.segment_sum(parts[:, None, None] * linalg.outer(offsets), cells, count)
    # A cell of fewer rows than columns is flat.
    floors = jax.vmap(jnp.diag)(0.01 * jnp.linalg.diagonal(covariances) + 1e-12)
    spread = _spread_over(means, covariances + floors)
    return (spread if sample.walls is None else sample.walls.clip(spread)).T, totals


class _Cells(NamedTuple):
    """Soft parts of the rows."""

    #: The part of each row's weight that is in the cell.
    members: Float[Array, "k n"]
    means: Float[Array, "k d"]
    covariances: Float[Array, "k d d"]

    @classmethod
    def of(cls, rows: Float[Array, "d n"], members: Array, parents: Array) -> "_Cells":
        """A cell of a row or two has no spread of its own, and keeps that of its parent."""
        parts = members / (members.sum(axis=1, keepdims=True) + 1e-15)
        means = parts @ rows.T
        offsets = rows - means[..., None]
        scatter = (offsets * parts[:, None]) @ offsets.mT
        inherited = _LEAST_INHERITED + jnp.sum(parts**2, axis=1) ** 2
        return cls(members, means, scatter + inherited[:, None, None] * parents)

    def halved(self, rows: Float[Array, "d n"], axis: int) -> "_Cells":
        """The half of each cell that lies below its mean along an axis, and then those above."""
        deviations = jnp.sqrt(self.covariances[:, axis, axis, None])
        scores = jnp.clip((rows[axis] - self.means[:, axis, None]) / deviations, -3, 3)
        # With the cube, nothing is left of a far cluster that could widen the cell.
        log_odds = _SHARPNESS * (scores + scores**3)
        halves = self.members * jax.nn.sigmoid(jnp.stack([-log_odds, log_odds]))
        return _Cells.of(
            rows, jax.lax.collapse(halves, 0, 2), jnp.tile(self.covariances, (2, 1, 1))
        )


class Sites(NamedTuple):
    """Points that are spread like the rows."""

    points: Float[Array, "k d"]
    #: The weight of each one's cell. They sum to one.
    shares: Float[Array, " k"]

    @classmethod
    def of(cls, sample: Sample, whiten: Float[Array, "d d"]) -> "Sites":
        """The axes are those in which `whiten` gives the rows the identity as their covariance."""
        points, weights = sample.flat()
        rows = jnp.clip(whiten @ points, -1e3, 1e3)
        cells = _Cells.of(rows, weights[None], jnp.eye(sample.dimension, dtype=rows.dtype))
        for halving in range(_HALVINGS):
            cells = cells.halved(rows, halving % sample.dimension)
        sites = linalg.apply(linalg.inverse(whiten), _spread_over(cells.means, cells.covariances))
        sites = sites if sample.walls is None else sample.walls.clip(sites)
        return cls(sites, cells.members.sum(axis=1))

    def mapped(self, matrix: Float[Array, "d d"]) -> "Sites":
        """Those of the rows `matrix @ Xᵢ`."""
        return self._replace(points=linalg.apply(matrix, self.points))
