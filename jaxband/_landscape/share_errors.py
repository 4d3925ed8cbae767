"""The two parts of a share's error: which rows were drawn, and where the boundary lies."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from jaxband._clusters import graph, labelled
from jaxband._clusters.draws import Chance
from jaxband._clusters.partition import Partition
from jaxband._clusters.relabel import Relabelled
from jaxband._clusters.relief import Relief
from jaxband._landscape.estimates import Estimates
from jaxband._landscape.shares import wilson
from jaxband._sample import layout
from jaxband._sample.sample import Sample
from jaxband._status import Status
from jaxband._xla.control import compiled, fetch

ByDraw = Float[np.ndarray, "draws k"]


@compiled
def _sketch_of_share(sample: Sample, inside: Float[Array, " rows"]) -> Float[Array, " sources"]:
    """`Sample.sketch` of the weight of some rows, which are marked in the order of `flat`."""
    marks = layout.split(inside[None], len(sample.weights), sample.padded)
    return dataclasses.replace(sample, points=marks, domain=None).sketch(lambda marks: marks[0])


_flat = compiled(Sample.flat)


def row_factors(relief: Relief, partition: Partition) -> Float[np.ndarray, "k sources"]:
    """F such that F @ u is the shares' error at fixed boundaries, for the u of the draws."""
    sample = relief.estimator.sample
    points, weights = jax.device_get(_flat(sample))
    # The sample's rows may be pieces of the caller's, or have been spread over their cells.
    rows = np.flatnonzero(partition.counted & (partition.basins >= 0))
    nearest = graph.nearest(relief, points.T[weights > 0], partition.points[rows])[1][:, 0]
    labels = np.full(len(weights), -1)
    labels[weights > 0] = partition.owners[partition.basins[rows[nearest]]]
    marks = ((labels == k).astype(relief.dtype) for k in range(len(partition.kept)))
    return np.stack([fetch(_sketch_of_share(sample, inside)) for inside in marks])


def shares_of(
    labels: Int[np.ndarray, " n"], masses: Float[np.ndarray, " n"], count: int
) -> np.ndarray:
    """Of `count` clusters, among the rows that are in any."""
    totals = labelled.totals(labels, masses, count)
    return totals / totals.sum()


def boundary_errors(
    found: Relabelled,
    labels: Int[np.ndarray, " n"],
    masses: Float[np.ndarray, " n"],
    count: int,
    noise_margin: float,
) -> ByDraw:
    """The change in the shares of some rows as each draw moves the boundaries, scaled for bias.

    The smoothing's bias is taken to move a boundary as far as the noise does. Noise brings rows in
    at one place and takes them out at another. Bias need not, so it counts the rows that cross in
    either direction. That takes the place of the draws' own margin, wherever it is the larger.
    """
    weights = masses / masses[labels >= 0].sum()
    shares = labelled.totals(labels, weights, count)
    drawn = found.totals(weights, count)
    net = drawn / drawn.sum(axis=1, keepdims=True) - shares
    crossing = drawn + shares - 2 * found.staying(labels, weights, count)
    of_noise = np.mean(net**2, axis=0)
    of_both = (of_noise + np.mean(crossing**2, axis=0)) / noise_margin
    return net * np.sqrt(np.maximum(of_both, of_noise) / np.where(of_noise > 0, of_noise, 1))


def share_intervals(
    shares: Float[np.ndarray, " k"],
    factors: Float[np.ndarray, "k sources"],
    moved: ByDraw,
    chance: Chance,
    level: float,
) -> Estimates:
    """The two parts are correlated, since one draw of the rows' weights makes both."""
    of_rows = (factors @ chance.first(len(moved)).of_sources).T
    added = np.mean(moved**2 + 2 * moved * of_rows, axis=0)
    variances = np.sum(factors.astype(np.float64) ** 2, axis=1) + np.maximum(added, 0)
    return Estimates(shares, *wilson(shares, special.ndtri((1 + level) / 2) * np.sqrt(variances)))


class Memory(NamedTuple):
    """What a series' dependence does to the share of some of its rows."""

    #: The factor on its variance.
    design_effect: float
    #: How many independent parts that was estimated from.
    parts: float
    status: Status


@compiled
def _serial_variance(sample: Sample) -> tuple[Array, Array, Array]:
    sample = sample.with_dependence(None, True)
    assert sample.sources is not None
    factor = sample.sketch(lambda marks: marks[0])
    return jnp.sum(factor**2), sample.sources.parts, sample.sources.status


def memory_of(inside: np.ndarray, masses: Float[np.ndarray, " n"], dtype: np.dtype) -> Memory:
    """From whether each row of a series is in a basin."""
    weights = masses / masses.sum()
    share = weights @ inside
    if inside.all() or not inside.any():
        return Memory(1.0, math.inf, Status.OK)
    parts = ((inside - share)[None], weights, weights**2)
    sample = Sample.filled(
        tuple(part.astype(dtype) for part in parts),
        np.int32(len(weights)),
        layout.size_class(len(weights)),
    )
    variance, count, status = jax.device_get(_serial_variance(sample))
    effect = variance / (weights**2 @ (inside - share) ** 2)
    return Memory(max(float(effect), 1.0), float(count), Status(int(status)))
