"""Rows that depend on each other: in groups, or in a series.

Two summaries serve every use. `Sources` says which rows share their noise, and so gives standard
errors and resamples. `Pairs` says how near each other dependent rows lie, and so how much noisier
than usual a kernel sum of each width is.
"""

import dataclasses
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxband import _recipe as recipe
from jaxband._status import Status, flag
from jaxband._xla import linalg, random
from jaxband._xla.control import lean_scan

_SIDES = ("left", "right")


class Sources(eqx.Module):
    """Independent sources of noise: one for each group, or overlapping windows of a series."""

    #: Each row's group, or its stretch among `recipe.DEPENDENCE.sources` consecutive ones.
    numbers: Int[Array, "..."]
    #: For a series, L in the correlation exp(−k²/(2L²)) of the multipliers k stretches apart.
    window: Float[Array, ""] | None
    #: How many independent parts the sample is worth, for estimating its own noise.
    parts: Float[Array, ""]
    #: The factor on a covariance that allows for its bias, and for its own noise.
    inflation: Float[Array, ""]

    @property
    def status(self) -> Int[Array, ""]:
        """Whether there are too few parts to estimate the noise from."""
        cause = Status.FEW_GROUPS if self.window is None else Status.SHORT_CHAIN
        return flag(~(self.parts >= recipe.DEPENDENCE.fewest_parts - 1e-3), cause)

    def slots(self, numbers: Int[Array, " k"]) -> tuple[Int[Array, " k"], Int[Array, " k"]]:
        """The slot that each source adds its terms to, and a sign that parts those sharing one."""
        tails = random.exponential_at(jax.random.key(0), numbers, jnp.float32) > math.log(2)
        return numbers % recipe.DEPENDENCE.sources, jnp.where(
            tails & (numbers >= recipe.DEPENDENCE.sources), -1, 1
        )

    def smoothed(self, slots: Float[Array, "... slots"]) -> Float[Array, "... slots"]:
        """Values by slot, convolved so that independent ones get the multipliers' correlation."""
        if self.window is None:
            return slots
        lags = np.fft.fftfreq(recipe.DEPENDENCE.sources, 1 / recipe.DEPENDENCE.sources).astype(
            slots.dtype
        )
        taper = jnp.exp(-((lags / self.window) ** 2))
        return jnp.fft.irfft(jnp.fft.rfft(slots) * jnp.fft.rfft(taper / linalg.norm(taper)))

    def multipliers(self, key: PRNGKeyArray) -> Float[Array, "..."]:
        """A standard exponential for each row, shared as the rows' noise is."""
        if self.window is None:
            return random.exponential_at(key, self.numbers, self.parts.dtype)
        normal = self.smoothed(random.normal(key, (recipe.DEPENDENCE.sources,), self.parts.dtype))
        return -log_ndtr(normal)[self.numbers]


class Pairs(eqx.Module):
    """A sample of the offsets Xⱼ − Xᵢ between dependent rows, and as many between others.

    Σ shares × ρ(offsets) estimates Σᵢ≠ⱼ wᵢ wⱼ (ρ(Xⱼ − Xᵢ) − Eρ)/Σ wᵢ², over the dependent pairs.
    """

    offsets: Float[Array, "d pairs"]
    shares: Float[Array, " pairs"]

    def mapped(self, matrix: Float[Array, "d d"]) -> "Pairs":
        """Those of the rows `matrix @ Xᵢ`."""
        return Pairs(linalg.product(matrix, self.offsets), self.shares)

    def thinned(self, share: Float[Array, ""]) -> "Pairs":
        """Those of a random share of the rows."""
        return dataclasses.replace(self, shares=self.shares * share)

    def design_effect(self, correlation: Callable[[Array], Array]) -> Float[Array, "..."]:
        """The factor by which dependence raises a sum's variance, less its own standard error.

        `correlation` maps squared distances to the correlation `(..., pairs)` of two rows' terms.
        """
        terms = self.shares * correlation(linalg.squared_norm(self.offsets.T))
        return 1 + jax.nn.relu(terms.sum(axis=-1) - linalg.safe_sqrt((terms**2).sum(axis=-1)))


def _memory(series: Float[Array, "d rows"], count: Int[Array, ""]) -> Float[Array, ""]:
    """L in rows: a multiple of the longest autocorrelation time among the columns' bounded moments.

    The time is summed under a window that is wider than L, so that a slow, weak memory shows.
    """
    size = series.shape[1]
    used = jnp.arange(size) < count

    def centred(values: Array) -> Array:
        return used * (values - jnp.sum(used * values, axis=1, keepdims=True) / count)

    typical = jnp.sum(jnp.abs(centred(series)), axis=1, keepdims=True) / count
    bounded = jnp.tanh(series / (2 * typical))
    spectra = jnp.fft.rfft(centred(jnp.concatenate([bounded, bounded**2])), 2 * size)
    products = jnp.fft.irfft(spectra.real**2 + spectra.imag**2)[:, :size]
    correlations, lags = products / (products[:, :1] + 1e-6), np.arange(size, dtype=series.dtype)
    of_time, wider = (recipe.DEPENDENCE.window_per_time, recipe.DEPENDENCE.pilot_widening)

    def update(window: Array, _: None) -> tuple[Array, None]:
        times = 2 * correlations @ jnp.exp(-((lags / (wider * window)) ** 2) / 2) - 1
        return jnp.maximum(of_time * linalg.largest(times), window), None

    return lean_scan(update, jnp.ones((), series.dtype), None, 12)[0]


def _kept_by_window(memory: Float[Array, ""]) -> Float[Array, ""]:
    """The share of a mean's variance that the window keeps, for an AR(1) series of that memory."""
    # Past some dozens of rows it no longer depends on the memory.
    time = linalg.clip(memory / recipe.DEPENDENCE.window_per_time, 1.001, 50)
    lags, window = np.arange(1, 400, dtype=memory.dtype), recipe.DEPENDENCE.window_per_time * time
    logs = lags * jnp.log((time - 1) / (time + 1)) - (lags / window) ** 2 / 2
    return (1 + 2 * jnp.exp(logs).sum()) / time


def summarize(
    points: Float[Array, "d rows"],
    weights: Float[Array, " rows"],
    count: Int[Array, ""],
    labels: Int[Array, " rows"] | None,
    serial: bool,
) -> tuple[Sources, Pairs]:
    """Of the first `count` rows. With `serial` and `labels`, the groups are joined end to end."""
    places, dtype = jnp.arange(len(weights), dtype=jnp.int32), weights.dtype
    order, keys = places, places
    if labels is not None:
        unused = places >= count
        _, keys, order = jax.lax.sort((unused, labels, places), num_keys=2, is_stable=True)
    points, weights = points[:, order], weights[order]

    u, v = random.uniform(jax.random.key(0), (2, recipe.DEPENDENCE.pairs), dtype)
    evenly = (np.arange(len(u), dtype=dtype) + 0.5) / len(u)
    first = jnp.minimum((evenly * count).astype(jnp.int32), count - 1)
    if serial:
        memory = _memory(points, count)
        stretch = jnp.maximum(count.astype(dtype) / recipe.DEPENDENCE.sources, 1)
        numbers = jnp.minimum((places / stretch).astype(jnp.int32), recipe.DEPENDENCE.sources - 1)
        # Two stretches at least, or the correlation across their common end would be lost.
        window = jnp.hypot(memory / stretch, 2 * (stretch > 1))
        parts = count / (math.sqrt(math.pi) * window * stretch)
        kept = _kept_by_window(memory)
        # Lags are log-uniform, since the short ones matter most.
        longest = jnp.log(jnp.maximum(count.astype(dtype) / recipe.DEPENDENCE.fewest_parts, 2))
        lags = jnp.exp(u * longest).astype(jnp.int32)
        second = (first + lags) % count
        stands_for = 2 * jnp.exp(-((lags / memory) ** 2) / 2) * longest / jnp.log1p(1 / lags)
    else:
        begins = (places == 0) | (places == count) | (keys != jnp.roll(keys, 1))
        numbers, window = jnp.cumsum(begins, dtype=jnp.int32) - 1, None
        parts = 1 / jnp.sum(jnp.zeros_like(weights).at[numbers].add(weights) ** 2)
        kept = jnp.ones_like(parts)
        start, stop = (jnp.searchsorted(numbers, numbers[first], side) for side in _SIDES)
        stands_for = stop - start - 1
        second = start + (first - start + 1 + (u * stands_for).astype(jnp.int32)) % (stop - start)
    other = (first + 1 + (v * (count - 1)).astype(jnp.int32)) % count
    shares = stands_for * weights[first] * weights[second] / jnp.sum(weights**2) * count / len(u)
    offsets = [points[:, partner] - points[:, first] for partner in (second, other)]
    # Centring takes one part away, and an inverse Wishart's mean has d + 1 fewer still.
    inflation = parts / jnp.maximum(parts - len(points) - 2, parts / 2) / kept
    sources = Sources(jnp.zeros_like(places).at[order].set(numbers), window, parts, inflation)
    return sources, Pairs(jnp.concatenate(offsets, axis=1), jnp.append(shares, -shares))
