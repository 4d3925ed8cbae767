"""Undoing the rounding of columns.

A rounded value says only which cell its row lay in. The row is put back at some place in that
cell, following a pilot fit of the density there. An even spread would add the variance step²/12
a second time. This one takes it away again, as Sheppard's correction does, and the rows can then
be used like any others.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxband import _recipe as recipe
from jaxband._estimators.bandwidth import plugin
from jaxband._estimators.kernels import GAUSSIAN
from jaxband._estimators.local_fit import LocalFits
from jaxband._sample import layout
from jaxband._sample.sample import Sample
from jaxband._xla import linalg
from jaxband._xla.batching import map_first
from jaxband._xla.control import compiled

_SUBCELLS = 16


def _quantile(level: Array, slope: Array, bend: Array, low: Array, high: Array) -> Array:
    """Of the density ∝ exp(slope u + bend u²/2) between low and high, taken as a step function."""
    edges = np.linspace(0, 1, _SUBCELLS + 1, dtype=level.dtype)
    u = low[..., None] + (high - low)[..., None] * (edges[1:] + edges[:-1]) / 2
    masses = jax.nn.softmax(u * (slope[..., None] + u * bend[..., None] / 2)) + 1e-6
    before = masses @ np.tri(_SUBCELLS, k=-1, dtype=level.dtype).T
    passed = linalg.clip((level[..., None] - before) / masses, 0, 1)
    return low + (high - low) * passed.mean(axis=-1)


def _levels(points: Float[Array, "d rows"], weights: Float[Array, " rows"]) -> Array:
    """Numbers in (0, 1) that are spread evenly over the rows that share a value of a column.

    They are multiples of an irrational number, by rank. Random ones would add more noise.
    """
    order = jnp.argsort(jnp.where(weights > 0, jax.lax.stop_gradient(points), jnp.inf), axis=1)
    roots = np.sqrt([p for p in range(2, 320) if all(p % k for k in range(2, p))][: len(points)])
    turns = (roots % 1 * 2**32).astype(np.uint32)[:, None]
    by_rank = jnp.arange(1, len(weights) + 1, dtype=jnp.uint32) * turns
    levels = (by_rank >> 9).astype(points.dtype) * 2.0**-23
    return jnp.put_along_axis(levels, order, levels, axis=1, inplace=False)


@compiled
def unround(
    sample: Sample, steps: Float[Array, " d"], least: Float[Array, " d"]
) -> tuple[Sample, Bool[Array, " d"]]:
    """The rows put back in their cells, and the columns in which that was done.

    Those are the columns whose step exceeds `least` plug-in bandwidths. The sample must still be
    in the caller's columns.
    """
    (blocks, dimension, size), domain = sample.points.shape, sample.domain
    assert domain is not None
    levels = layout.split(_levels(*sample.flat()), blocks, sample.padded)
    limits = domain.limits()[..., None]

    def cell(points: Array, steps: Array) -> list[Array]:
        """The ends of each row's cell, from the row itself."""
        half = steps[:, None] / 2
        return [linalg.clip(limit - points, -half, half) for limit in limits]

    low, high = cell(sample.points, steps)
    even = dataclasses.replace(sample, points=sample.points + low + (high - low) * levels)
    bandwidth = plugin(even, GAUSSIAN)
    matters = steps**2 * linalg.diagonal(linalg.inverse(bandwidth)) > least**2
    steps = jnp.where(matters, steps, 0)

    # The pilot is as wide as a step at least, so it is blind to the cells.
    whiten = linalg.whitener(domain.squared(bandwidth) + jnp.diag(steps**2) / 2)
    pilot, one = sample.thin(recipe.ROUNDING.pilot_rows).mapped(whiten), jnp.ones(1, steps.dtype)
    fits = LocalFits(pilot, pilot.effective_count)

    def place(block: Array) -> tuple[Array, Array]:
        points = sample.points[block]
        z = linalg.apply(whiten, points.T)
        sums = fits.sums(z, one, 3)
        slope = fits.logs(z, sums, one)[:, 0, 1:] @ whiten
        bend = linalg.sandwich(whiten.T, fits.gaussians(sums, one, 2.0)[1][:, 0])
        # The pilot fits the rounded rows, so it is too wide by the variance of rounding.
        sharper = jnp.eye(dimension, dtype=steps.dtype) - bend * steps**2 / 12
        slope, bend = linalg.apply(sharper, slope), linalg.diagonal(linalg.product(sharper, bend))
        moves = _quantile(levels[block], slope.T, bend.T, *cell(points, steps))
        return moves, -sample.weights[block] @ bend

    used = -(-sample.count // size) if sample.padded else blocks
    moves, information = map_first(place, jnp.asarray(used), blocks)
    points = sample.points + jnp.where(matters[:, None], moves, 0)
    # Rounding and putting back each add up to step²/12 to a row's error, which a variance feels
    # twice. The pilot, which has fewer rows, passes on as large a share of its own error.
    share = linalg.largest(linalg.clip(steps**2 * information.sum(axis=0), 0, 3)) / 6
    noisier = (1 + share) ** 2 + share**2 * (sample.count / pilot.count - 1)
    return dataclasses.replace(sample, points=points, squares=noisier * sample.squares), matters
