"""Undoing the rounding of columns.

A rounded value says only which cell its row lay in. The row is put back at some place in that
cell, following a pilot fit of the density there. An even spread would add the variance step²/12
a second time. This one takes it away again, as Sheppard's correction does, and the rows can then
be used like any others.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxband._estimators.bandwidth import plugin
from jaxband._estimators.kernels import GAUSSIAN
from jaxband._estimators.local_fit import LocalFits
from jaxband._estimators.sites import SharpCells
from jaxband._sample import layout
from jaxband._sample.domain import Domain
from jaxband._sample.layout import SMALL_CAPACITY
from jaxband._sample.sample import Sample
from jaxband._xla import linalg, random
from jaxband._xla.batching import ceil_div, map_first
from jaxband._xla.control import compiled
from jaxband._xla.jet import Jet

# Rows read by the pilot that puts rounded values back in their cells.
_PILOT_ROWS = 4096
# In a large sample, that pilot is read at so many places and not at each row.
_PILOT_PLACES = 8192
# Rows' worth of caution in that pilot's curvature.
_PRIOR_ROWS = 2.0
# A cell's density is taken as constant on each of this many parts.
_SUBCELLS = 16
# In a column's variance: a coarser step adds no more noise than this one.
_COARSEST_SQUARED_STEP = 3.0

# A row that is put back counts for at most so many observations, on average. With more, the error
# of putting it back would pass for structure: cells hide the density, however much they hold.
_MOST_AT_ONE_PLACE = 32

Steps = Float[Array, " d"]
#: A number for each value in a block of rows.
Block = Float[Array, "... d size"]


class _Cells(NamedTuple):
    """The cell of each value, measured from the value itself."""

    low: Block
    width: Block

    @classmethod
    def around(cls, points: Block, steps: Steps, domain: Domain) -> "_Cells":
        """Half a step to each side, or as far as a wall."""
        half = steps[:, None] / 2
        if not domain.walls:
            return cls(-half, 2 * half)
        low, high = (jnp.clip(wall[:, None] - points, -half, half) for wall in domain.limits())
        return cls(low, high - low)

    def quantiles(self, levels: Block, slope: Block, curvature: Block) -> Block:
        """Of the density ∝ exp(slope u + curvature u²/2) in each cell, as a step function."""
        subcells = _SUBCELLS
        midpoints = (np.arange(subcells, dtype=levels.dtype) + 0.5) / subcells
        places = self.low[..., None] + self.width[..., None] * midpoints
        log_density = places * (slope[..., None] + places * curvature[..., None] / 2)
        masses = jax.nn.softmax(log_density) + 1e-6
        mass_before = masses @ np.tri(subcells, k=-1, dtype=levels.dtype).T
        share_passed = jnp.clip((levels[..., None] - mass_before) / masses, 0, 1)
        return self.low + self.width * share_passed.mean(axis=-1)


def _primes(count: int) -> list[int]:
    found = (p for p in itertools.count(2) if all(p % k for k in range(2, math.isqrt(p) + 1)))
    return list(itertools.islice(found, count))


def _order(sample: Sample) -> Int[Array, "d rows"]:
    """The row numbers by the value in each column, with the padding last.

    Consecutive ranks get levels that make up for each other. In neighbouring rows that would pass
    for a dependence which lowers the noise, so dependent rows break their ties by another column,
    and then at random.
    """
    points, weights = jax.lax.stop_gradient(sample.flat())
    values = jnp.where(weights > 0, points, jnp.inf)
    if sample.sources is None:
        return jnp.argsort(values, axis=1)
    numbers = jnp.arange(values.size, dtype=jnp.int32).reshape(values.T.shape).T
    tie_breakers = random.exponential_at(jax.random.key(0), numbers, values.dtype)
    return jnp.lexsort((tie_breakers, jnp.roll(values, 1, axis=0), values), axis=1)


def _levels(sample: Sample) -> Block:
    """Numbers in (0, 1) that are spread evenly over the rows that share a value of a column.

    They are the fractional parts of rank × √prime, with a prime for each column. Random ones
    would add more noise.
    """
    order = _order(sample)
    dimension, rows = order.shape
    # In fixed point, where overflow drops the whole part exactly.
    increments = (np.sqrt(_primes(dimension)) % 1 * 2**32).astype(np.uint32)
    ranks = jnp.arange(1, rows + 1, dtype=jnp.uint32)
    by_rank = (ranks * increments[:, None] >> 9).astype(sample.points.dtype) * 2.0**-23
    by_row = jnp.put_along_axis(by_rank, order, by_rank, axis=1, inplace=False)
    return layout.split(by_row, len(sample.weights), sample.padded)


def _log_derivatives(
    pilot: Sample, whiten: Float[Array, "d d"], points: Float[Array, "k d"]
) -> Jet:
    """The gradient and the Hessian of log f, from local fits that `whiten` gives the width one."""
    pilot, z = pilot.mapped(whiten), linalg.apply(whiten, points)
    fits = LocalFits(pilot, pilot.effective_count)
    width = jnp.ones(1, z.dtype)
    sums = fits.sums(z, width, 3)
    logs = fits.logs(z, sums, width)[:, 0]
    _, hessian = fits.gaussians(sums, width, _PRIOR_ROWS)
    return Jet(logs[:, 0], logs[:, 1:], hessian[:, 0]).pulled_back(whiten)


def _by_block(sample: Sample, at: Callable[[Array], Jet]) -> Callable[[Array], Jet]:
    """A function of points, at the rows of a numbered block.

    Many rows take it from the mean of their neighbours, by a Taylor series.
    """
    if sample.limits[1] <= SMALL_CAPACITY:
        return lambda block: at(sample.points[block].T)
    places, _, _, means = SharpCells.of(sample, _PILOT_PLACES)
    places, jets = layout.split(places, len(sample.weights), sample.padded), at(means)

    def near(block: Array) -> Jet:
        nearest = jax.tree.map(lambda part: part[places[block]], jets)
        return nearest.moved(sample.points[block].T - means[places[block]])

    return near


def _sharpened(log: Jet, steps: Steps) -> tuple[Block, Block]:
    """The slope and the curvature of log f along each column, as they were before rounding.

    The pilot fits the rounded rows, so it is too wide by the variance of rounding.
    """
    sharpen = jnp.eye(len(steps), dtype=steps.dtype) - log.hessian * steps**2 / 12
    return linalg.apply(sharpen, log.gradient).T, linalg.dot(sharpen, log.hessian.mT).T


def _variance_factor(
    steps: Steps, information: Float[Array, " d"], rows_per_pilot_row: Float[Array, ""]
) -> Float[Array, ""]:
    """How much noisier the rows are than if they had never been rounded.

    Rounding and putting back each add up to step²/12 to a row's error, which a variance feels
    twice. The pilot, which has fewer rows, passes on as large a share of its own error.
    """
    squared_steps = jnp.clip(steps**2 * information, 0, _COARSEST_SQUARED_STEP)
    added = linalg.largest(squared_steps) / 6
    return (1 + added) ** 2 + added**2 * (rows_per_pilot_row - 1)


@compiled
def unround(sample: Sample, steps: Steps, least: Steps) -> tuple[Sample, Bool[Array, " d"]]:
    """The rows put back in their cells, and the columns in which that was done.

    Those are the columns whose step exceeds `least` plug-in bandwidths. The sample must still be
    in the caller's columns.
    """
    domain = sample.domain
    assert domain is not None
    levels = _levels(sample)

    cells = _Cells.around(sample.points, steps, domain)
    evenly = dataclasses.replace(sample, points=sample.points + cells.low + cells.width * levels)
    bandwidth = plugin(evenly, GAUSSIAN, distinct=True)
    undone = steps**2 * jnp.linalg.diagonal(linalg.inverse(bandwidth)) > least**2
    steps = jnp.where(undone, steps, 0)

    # The pilot is as wide as a step at least, so it is blind to the cells.
    whiten = linalg.whitener(domain.squared(bandwidth) + jnp.diag(steps**2) / 2)
    pilot = sample.thin(_PILOT_ROWS)
    pilot_at = _by_block(sample, functools.partial(_log_derivatives, pilot, whiten))

    def put_back(block: Array) -> tuple[Block, Float[Array, " d"]]:
        """Each value's move, and the block's part of each column's Fisher information."""
        slope, curvature = _sharpened(pilot_at(block), steps)
        cells = _Cells.around(sample.points[block], steps, domain)
        return cells.quantiles(levels[block], slope, curvature), -curvature @ sample.weights[block]

    used = ceil_div(sample.count, sample.block_size) if sample.padded else jnp.int32(len(levels))
    moves, information = map_first(put_back, used, len(levels))
    points = sample.points + jnp.where(undone[:, None], moves, 0)
    if sample.counts is not None:
        kept = jnp.minimum(_MOST_AT_ONE_PLACE * sample.count / sample.observations, 1)
        counts = sample.counts * jnp.where(undone.any(), kept, 1)
        sample = dataclasses.replace(sample, counts=counts).with_weights(sample.weights)
    noisier = _variance_factor(steps, information.sum(axis=0), sample.observations / pilot.count)
    cell = None if sample.counts is None else jnp.diag(steps)
    return dataclasses.replace(sample, points=points, rounding_inflation=noisier, cell=cell), undone
