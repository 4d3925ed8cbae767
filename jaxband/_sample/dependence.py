"""Rows that depend on each other: in groups, or in a series.

Two summaries serve every use. `Sources` says which rows share their noise, and so gives standard
errors and resamples. `Pairs` says how near each other dependent rows lie, and so how much noisier
than usual a kernel sum of each width is.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxband._status import Status, flag
from jaxband._xla import linalg, random
from jaxband._xla.control import lean_scan

#: Sources of noise that joint draws share. They move a radius by about 1%.
SOURCE_COUNT = 2048
#: Replicates take that many of them, and the rows' own noise the rest.
MOST_REPLICATES = SOURCE_COUNT // 2
# Pairs of dependent rows from which a design effect is estimated.
_PAIR_COUNT = 8192
# A series' window, over its autocorrelation time.
_WINDOW_PER_TIME = 1.25
# The window in which that time is measured, over the series' window.
_PILOT_WIDENING = 3.0
# Rounds in which the window and that time are found from each other.
_WINDOW_ROUNDS = 12
# Groups, or windows of a series, needed to estimate the noise.
_FEWEST_PARTS = 20


class Sources(eqx.Module):
    """Independent sources of noise: groups, overlapping windows of a series, or replicates."""

    #: Each row's group, or its stretch among `SOURCE_COUNT` consecutive ones.
    numbers: Int[Array, "..."]
    #: For a series, L in the correlation exp(−k²/(2L²)) of the multipliers k stretches apart.
    window: Float[Array, ""] | None
    #: How many independent parts the sample is worth, for estimating its own noise.
    parts: Float[Array, ""]
    #: The factor on a covariance that allows for its bias, and for its own noise.
    inflation: Float[Array, ""]
    #: The change that each replicate makes in each row's weight, as a share of it, over √r.
    replicates: Float[Array, "... r size"] | None = None
    #: The part of each row's own standard deviation that the replicates lack.
    lacking: Float[Array, ""] | float = 1.0

    @classmethod
    def of_replicates(
        cls, factors: Float[Array, "blocks r size"], weights: Array, numbers: Array, dimension: int
    ) -> "Sources":
        """A resample gives a row's weight a relative variance of one. Any less is made up for."""
        count = factors.shape[1]
        changes = (factors - factors.mean(axis=1, keepdims=True)) / math.sqrt(count - 1)
        variance = jnp.vdot(weights**2, jnp.sum(changes**2, axis=1)) / jnp.sum(weights**2)
        parts = jnp.asarray(count, weights.dtype)
        inflation = parts / jnp.maximum(parts - dimension - 2, parts / 2)
        return cls(
            numbers, None, parts, inflation, changes, linalg.safe_sqrt(jax.nn.relu(1 - variance))
        )

    @property
    def status(self) -> Int[Array, ""]:
        """Whether there are too few parts to estimate the noise from."""
        cause = Status.FEW_GROUPS if self.window is None else Status.SHORT_CHAIN
        enough = self.parts >= _FEWEST_PARTS - 1e-3
        return flag(~enough, cause)

    def slots(self, numbers: Int[Array, " k"]) -> tuple[Int[Array, " k"], Int[Array, " k"]]:
        """The slot that each source adds its terms to, and a sign that parts those sharing one."""
        slots = SOURCE_COUNT if self.replicates is None else SOURCE_COUNT - MOST_REPLICATES
        coin = random.exponential_at(jax.random.key(0), numbers, jnp.float32) > math.log(2)
        signs = jnp.where(coin & (numbers >= slots), -1, 1)
        return numbers % slots, signs

    def smoothed(self, slots: Float[Array, "... slots"]) -> Float[Array, "... slots"]:
        """Values by slot, convolved so that independent ones get the multipliers' correlation."""
        if self.window is None:
            return slots
        count = SOURCE_COUNT
        lags = np.fft.fftfreq(count, 1 / count).astype(slots.dtype)
        taper = jnp.exp(-((lags / self.window) ** 2))
        taper /= linalg.norm(taper)
        return jnp.fft.irfft(jnp.fft.rfft(slots) * jnp.fft.rfft(taper))

    def multipliers(self, key: PRNGKeyArray) -> Float[Array, "..."]:
        """A standard exponential for each row, shared as the rows' noise is."""
        dtype = self.parts.dtype
        if self.replicates is not None:
            count = self.replicates.shape[1]
            first, second = jax.random.split(key)
            change = self.replicates[:, jax.random.randint(first, (), 0, count)] * math.sqrt(count)
            own = self.lacking * (random.exponential_at(second, self.numbers, dtype) - 1)
            return jax.nn.relu(1 + change) * (1 + own)
        if self.window is None:
            return random.exponential_at(key, self.numbers, dtype)
        independent = random.normal(key, (SOURCE_COUNT,), dtype)
        exponentials = -log_ndtr(self.smoothed(independent))
        return exponentials[self.numbers]


class Pairs(eqx.Module):
    """A sample of the offsets Xⱼ − Xᵢ between dependent rows, and as many between others.

    Σ shares × ρ(offsets) estimates Σᵢ≠ⱼ wᵢ wⱼ (ρ(Xⱼ − Xᵢ) − Eρ)/Σ wᵢ², over the dependent pairs.
    """

    offsets: Float[Array, "d pairs"]
    shares: Float[Array, "... pairs"]

    def mapped(self, matrix: Float[Array, "d d"]) -> "Pairs":
        """Those of the rows `matrix @ Xᵢ`."""
        return Pairs(matrix @ self.offsets, self.shares)

    def thinned(self, share: Float[Array, ""]) -> "Pairs":
        """Those of a random share of the rows."""
        return dataclasses.replace(self, shares=self.shares * share)

    def design_effect(
        self, correlation: Callable[[Float[Array, " pairs"]], Float[Array, "... pairs"]]
    ) -> Float[Array, "..."]:
        """The factor by which dependence raises a sum's variance, less its own standard error.

        `correlation` maps squared distances to the correlation of two rows' terms.
        """
        terms = self.shares * correlation(linalg.squared_norm(self.offsets.T))
        excess, variance = jnp.stack([terms, terms**2]).sum(axis=-1)
        return 1 + jax.nn.relu(excess - linalg.safe_sqrt(variance))


class _Structure(NamedTuple):
    """What groups and a series each say about the rows, in their sorted order."""

    #: As in `Sources`.
    numbers: Int[Array, " rows"]
    window: Float[Array, ""] | None
    parts: Float[Array, ""]
    #: The share of a mean's variance that the sources keep.
    variance_kept: Float[Array, ""] | float
    #: For each sampled row, one that depends on it.
    partners: Int[Array, " pairs"]
    #: The number of that row's dependent partners which this one stands for.
    multiplicity: Array


def _groups(
    labels: Int[Array, " rows"],
    weights: Float[Array, " rows"],
    count: Int[Array, ""],
    sampled: Int[Array, " pairs"],
    uniform: Float[Array, " pairs"],
) -> _Structure:
    """Of rows that are sorted by label. A row's partner is any other row of its group."""
    rows = len(labels)
    places = jnp.arange(rows, dtype=jnp.int32)
    begins_group = (places == 0) | (places == count) | (labels != jnp.roll(labels, 1))
    numbers = jnp.cumsum(begins_group, dtype=jnp.int32) - 1
    group_weights = jnp.zeros_like(weights).at[numbers].add(weights)

    group_starts = jnp.full(rows + 1, rows, jnp.int32).at[numbers].min(places)
    start = group_starts[numbers[sampled]]
    size = group_starts[numbers[sampled] + 1] - start
    places_on = 1 + (uniform * (size - 1)).astype(jnp.int32)
    return _Structure(
        numbers=numbers,
        window=None,
        parts=1 / jnp.sum(group_weights**2),
        variance_kept=1.0,
        partners=start + (sampled - start + places_on) % size,
        multiplicity=size - 1,
    )


def _autocorrelations(
    series: Float[Array, "d rows"], count: Int[Array, ""]
) -> Float[Array, "2d rows"]:
    """By lag, of a bounded function of each column and of its square."""
    rows = series.shape[1]
    used = jnp.arange(rows) < count

    def centred(values: Array) -> Array:
        mean = jnp.sum(used * values, axis=1, keepdims=True) / count
        return used * (values - mean)

    mean_deviation = jnp.sum(jnp.abs(centred(series)), axis=1, keepdims=True) / count
    bounded = jnp.tanh(series / (2 * mean_deviation))
    moments = centred(jnp.concatenate([bounded, bounded**2]))
    spectra = jnp.fft.rfft(moments, 2 * rows)
    autocovariances = jnp.fft.irfft(spectra.real**2 + spectra.imag**2)[:, :rows]
    return autocovariances / (autocovariances[:, :1] + 1e-6)


def _memory(series: Float[Array, "d rows"], count: Int[Array, ""]) -> Float[Array, ""]:
    """L in rows: a multiple of the longest autocorrelation time among the columns' bounded moments.

    The time is summed under a window that is wider than L, so that a slow, weak memory shows.
    """
    correlations = _autocorrelations(series, count)
    lags = np.arange(series.shape[1], dtype=series.dtype)

    def lengthen(memory: Array, _: None) -> tuple[Array, None]:
        window = _PILOT_WIDENING * memory
        taper = jnp.exp(-((lags / window) ** 2) / 2)
        times = 2 * correlations @ taper - 1
        wanted = _WINDOW_PER_TIME * linalg.largest(times)
        return jnp.maximum(wanted, memory), None

    one_row = jnp.ones((), series.dtype)
    return lean_scan(lengthen, one_row, None, _WINDOW_ROUNDS)[0]


def _kept_by_window(memory: Float[Array, ""]) -> Float[Array, ""]:
    """The share of a mean's variance that the window keeps, for an AR(1) series of that memory."""
    # Past some dozens of rows it no longer depends on the memory.
    time = jnp.clip(memory / _WINDOW_PER_TIME, 1.001, 50)
    window = _WINDOW_PER_TIME * time
    lags = np.arange(1, 400, dtype=memory.dtype)
    log_correlations = lags * jnp.log((time - 1) / (time + 1))
    log_taper = -((lags / window) ** 2) / 2
    return (1 + 2 * jnp.exp(log_correlations + log_taper).sum()) / time


def _series(
    points: Float[Array, "d rows"],
    count: Int[Array, ""],
    sampled: Int[Array, " pairs"],
    uniform: Float[Array, " pairs"],
) -> _Structure:
    """Of rows in the order of time. A row's partner lies some lag after it."""
    length = count.astype(points.dtype)
    memory = _memory(points, count)

    rows_per_stretch = jnp.maximum(length / SOURCE_COUNT, 1)
    places = jnp.arange(points.shape[1], dtype=jnp.int32)
    stretches = (places / rows_per_stretch).astype(jnp.int32)
    # Two stretches at least, or the correlation across their common end would be lost.
    window = jnp.hypot(memory / rows_per_stretch, 2 * (rows_per_stretch > 1))

    # Lags are log-uniform, since the short ones matter most.
    log_longest = jnp.log(jnp.maximum(length / _FEWEST_PARTS, 2))
    lags = jnp.exp(uniform * log_longest).astype(jnp.int32)
    lag_probability = jnp.log1p(1 / lags) / log_longest
    taper = jnp.exp(-((lags / memory) ** 2) / 2)
    return _Structure(
        numbers=jnp.minimum(stretches, SOURCE_COUNT - 1),
        window=window,
        parts=length / (math.sqrt(math.pi) * window * rows_per_stretch),
        variance_kept=_kept_by_window(memory),
        partners=(sampled + lags) % count,
        multiplicity=2 * taper / lag_probability,
    )


def _pairs(
    points: Float[Array, "d rows"],
    weights: Float[Array, " rows"],
    count: Int[Array, ""],
    sampled: Int[Array, " pairs"],
    uniform: Float[Array, " pairs"],
    structure: _Structure,
) -> Pairs:
    """Each sampled row with its partner; and with any other row, which counts against that."""
    others = (sampled + 1 + (uniform * (count - 1)).astype(jnp.int32)) % count
    ends = jnp.stack([structure.partners, others])
    offsets = points[:, ends] - points[:, None, sampled]

    own_weights, partner_weights = weights[jnp.stack([sampled, structure.partners])]
    shares = structure.multiplicity * own_weights * partner_weights / jnp.sum(weights**2)
    shares = shares * count / len(sampled)
    return Pairs(offsets.reshape(len(points), -1), jnp.append(shares, -shares))


def summarize(
    points: Float[Array, "d rows"],
    weights: Float[Array, " rows"],
    count: Int[Array, ""],
    labels: Int[Array, " rows"] | None,
    serial: bool,
) -> tuple[Sources, Pairs]:
    """Of the first `count` rows. With `serial` and `labels`, the groups are joined end to end."""
    order = None
    if labels is not None:
        places = jnp.arange(len(weights), dtype=jnp.int32)
        unused = places >= count
        _, labels, order = jax.lax.sort((unused, labels, places), num_keys=2, is_stable=True)
        points = points[:, order]
        weights = weights[order]

    pairs = _PAIR_COUNT
    for_partners, for_others = random.uniform(jax.random.key(0), (2, pairs), weights.dtype)
    fractions = (np.arange(pairs, dtype=weights.dtype) + 0.5) / pairs
    sampled = jnp.minimum((fractions * count).astype(jnp.int32), count - 1)
    if serial:
        structure = _series(points, count, sampled, for_partners)
    else:
        assert labels is not None
        structure = _groups(labels, weights, count, sampled, for_partners)

    numbers = structure.numbers
    if order is not None:
        numbers = jnp.zeros_like(numbers).at[order].set(numbers)
    # Centring takes one part away, and an inverse Wishart's mean has d + 1 fewer still.
    parts = structure.parts
    degrees_of_freedom = jnp.maximum(parts - len(points) - 2, parts / 2)
    inflation = parts / degrees_of_freedom / structure.variance_kept
    sources = Sources(numbers, structure.window, parts, inflation)
    return sources, _pairs(points, weights, count, sampled, for_others, structure)
