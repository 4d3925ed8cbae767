"""The default estimate, which chooses its scale at each place.

log f̂ is the coarsest local fit plus the details, each times a gate between zero and one. A gate
opens where the rows around show more energy in that detail than noise would give.
docs/adaptive.md has the formulas.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband import _recipe as recipe
from jaxband._estimators import hermite
from jaxband._estimators.estimator import Surroundings, is_far
from jaxband._estimators.hermite import Totals
from jaxband._estimators.ladder import (
    bias_multiples,
    design_effects,
    detail_noise,
    finer_ladder,
    ladder,
    overall_log_odds,
)
from jaxband._estimators.local_estimate import LocalEstimate
from jaxband._estimators.local_fit import Points
from jaxband._estimators.surface import Reading
from jaxband._estimators.survey import Survey, survey
from jaxband._sample.domain import Domain
from jaxband._sample.sample import Sample
from jaxband._xla import linalg, taylor
from jaxband._xla.batching import chunk_size, map_points
from jaxband._xla.jet import Jet

# Where the rows under a kernel grow as a smaller power than this of its volume, the kernel is wider
# than their cluster.
_CLUSTER_GROWTH = 0.55

#: For each width, the gate W of its detail. That of the widest is one.
Gates = Float[Array, "... widths"]


def _gated_terms(fits: taylor.Series, widths: np.ndarray) -> taylor.Series:
    """What each gate lets through, `(..., 2, widths)`: for log f̂, and for its guess at the bias.

    That guess is a multiple of the last detail that is kept, and is a part of log f̂.
    """
    eye = np.eye(len(widths), dtype=widths.dtype)
    less_coarser = eye - np.eye(len(widths), k=-1, dtype=widths.dtype)
    multiples = np.pad(bias_multiples(widths, recipe.GATE.bias_power), (1, 0))
    guess = less_coarser * multiples.astype(widths.dtype)

    # The details stand twice, as they are and limited, so that each step is one kernel.
    twice = jnp.einsum("jk,...krc->...jrc", np.vstack([less_coarser] * 2), fits)
    is_limited = np.repeat([False, True], len(widths))[:, None, None]
    details = jnp.where(
        is_limited, taylor.limited(twice, recipe.GATE.largest_guessed_detail), twice
    )
    terms = jnp.einsum("jk,...krc->...jrc", np.block([[eye, guess], [0 * eye, guess]]), details)
    return terms.reshape(*fits.shape[:-3], 2, *fits.shape[-3:])


def _local_width(gates: Gates, widths: np.ndarray) -> Float[Array, "..."]:
    """The local scale h, in z."""
    return jnp.exp(linalg.dot(gates, np.diff(np.log(widths), prepend=0).astype(widths.dtype)))


def noise_margin(count: Float[Array, "..."] | float) -> Float[Array, "..."] | float:
    """The factor on the noise's variance that allows for signal too weak to open any gate."""
    return (1 + recipe.NOISE.small_sample_margin * count**-0.5) ** 3.0


def _series_of_offsets(offsets: list[Array], order: int) -> Float[Array, "... k rows*columns"]:
    """[[1, u], [u, u uᵀ]] as far as a series goes, in one kernel."""
    entries = jnp.ones_like(offsets[0])[..., None]
    for axes in np.indices(taylor.shape(len(offsets), order)).reshape(2, -1):
        for k, offset in enumerate(offsets, 1):
            has_factor = (axes == k).astype(offset.dtype)
            entries *= has_factor * offset[..., None] + (1 - has_factor)
    return entries


class _Evidence(NamedTuple):
    """The details' energy at the surveyed rows, with their periodic images."""

    sites: Float[Array, "d k"]
    #: The logarithm of each site's share; and of that times each detail's energy.
    log_weights: Float[Array, "2 details k"]
    log_odds: Float[Array, " details"]

    @classmethod
    def of(cls, found: Survey, domain: Domain | None) -> "_Evidence":
        points, shares, _ = found.sites
        sites = jnp.where(shares[:, None] > 0, points, points[0])
        factors = jnp.stack([jnp.ones_like(found.energies.T), found.energies.T])
        # No share is so small that a window around its site could be empty.
        log_weights = jnp.log(factors * (shares + 1e-20))
        if domain is not None and domain.periodic:
            shifts = domain.shifts()
            sites = (shifts[:, None] + sites).reshape(-1, sites.shape[1])
            log_weights = jnp.tile(log_weights, len(shifts))
        return cls(sites.T, log_weights, overall_log_odds(shares @ found.energies))

    def window_sums(self, z: Points, widths: np.ndarray, order: int) -> taylor.Series:
        """Of the shares and of the energies, `(..., 2, details)`. Only their ratio is meant."""
        windows = recipe.ENERGY.window * widths[1:]
        offsets = list(jnp.unstack(linalg.clip(self.sites - z[..., None], -1e6, 1e6), axis=-2))
        squares = functools.reduce(jnp.add, (offset**2 for offset in offsets))
        squares = linalg.clip(squares, 0, 1e13)
        nearest = jax.lax.stop_gradient(jnp.min(squares, axis=-1, keepdims=True))
        excess = jnp.abs(squares - nearest)[..., None, None, :]
        terms = jnp.exp(self.log_weights - excess * (0.5 / windows**2)[:, None])

        if order == 0:
            return terms.sum(axis=-1)[..., None, None]
        moments = _series_of_offsets(offsets, order)
        sums = terms.reshape(*z.shape[:-1], -1, terms.shape[-1]) @ moments
        sums = sums.reshape(*terms.shape[:-1], *taylor.shape(z.shape[-1], order))
        return taylor.stretched(sums, windows**2)


class _Gated(NamedTuple):
    """The estimate at some points, and what it was made from."""

    #: log f̂ and its guess at the bias, `(..., 2)`.
    logs: taylor.Series
    gates: Gates
    #: The value of the fit, and N, at each width.
    fits: Float[Array, "... widths"]
    counts: Float[Array, "... widths"]


class LineView(NamedTuple):
    """The estimate at k points around a line, in z."""

    #: log f̂ less `log_constant`, and its guess b at the bias; each followed by its gradient.
    logs: Float[Array, "k 1+d"]
    bias_guess: Float[Array, "k 1+d"]
    noise_widths: Float[Array, " k"]
    #: The factor in those for a tip at the line's end. A clear one gives a step of the ladder.
    narrowing: Float[Array, ""]


class LocalView(NamedTuple):
    """The estimate at k points, in z."""

    #: `log_series` of order 2.
    log: Jet
    #: The guess b at its bias, and that one's gradient.
    biases: Float[Array, " k"]
    bias_slopes: Float[Array, "k d"]
    scales: Float[Array, " k"]
    extents: Float[Array, " k"]
    noise_widths: Float[Array, " k"]


class Adaptive(LocalEstimate):
    """The estimate. It is always positive, and integrates to one only approximately."""

    _evidence: _Evidence
    #: How many dependent rows are worth one, at each width; None if they are independent.
    _design_effects: Float[Array, " widths"] | None

    @classmethod
    def of(cls, sample: Sample) -> "Adaptive":
        """Choose the kernel's shape, and survey the details."""
        if sample.dimension > recipe.LADDER.columns:
            raise ValueError(
                f'bandwidth="adaptive" serves at most {recipe.LADDER.columns} columns, but data '
                f"has {sample.dimension}. Select fewer, or use another bandwidth."
            )
        found, fits = survey(sample)
        return cls(
            sample=sample,
            whiten=found.whiten,
            fits=fits,
            _evidence=_Evidence.of(found, fits.rows.domain),
            _design_effects=design_effects(fits.rows),
        )

    @property
    def widths(self) -> Float[np.ndarray, " widths"]:
        return ladder(self.sample)

    @property
    def points_at_once(self) -> int:
        return chunk_size(self._evidence.log_weights.size // 4)

    def _gates(self, z: Points, counts: taylor.Series, order: int) -> taylor.Series:
        """The probability that each detail, and every coarser one, is signal that rows can show.

        `counts` is N at each width.
        """
        counts = counts[..., 1:, :, :] * (taylor.value(counts[..., 1:, :, :]) > 0)
        if self._design_effects is not None:
            counts /= self._design_effects[1:, None, None]
        counts = taylor.plus(counts, recipe.LADDER.empty_count)
        windows = self._evidence.window_sums(self.fits.rows.wrap(z), self.widths, order)
        logs = taylor.log(jnp.concatenate([windows, counts[..., None, :, :, :]], axis=-4))
        of_shares, of_energies, of_counts = jnp.unstack(logs, axis=-4)

        log_energy = of_energies - of_shares
        of_signal = taylor.plus(recipe.GATE.local_slope * log_energy, self._evidence.log_odds)
        # These odds are N/rows for each factor of √2 by which the width falls.
        steps = 2 * np.log2(self.widths[:-1] / self.widths[1:])[:, None, None]
        of_rows = steps * taylor.plus(of_counts, -math.log(recipe.GATE.rows))
        log_factors = taylor.log_sigmoid(jnp.stack([of_signal, of_rows], axis=-4))
        coarser = np.tri(len(self.widths), len(self.widths) - 1, -1, z.dtype)
        return taylor.exp(jnp.einsum("sjk,...skrc->...jrc", np.stack([coarser] * 2), log_factors))

    def _gated(self, z: Points, sums: Totals, order: int) -> _Gated:
        counts = taylor.stretched(hermite.as_series(sums, z.shape[-1], order), self.widths)
        gates = self._gates(z, counts, order)
        fits = self.fits.series(z, sums, self.widths, order)
        terms = _gated_terms(fits, self.widths)
        logs = taylor.product(gates[..., None, :, :, :], terms).sum(axis=-3)
        return _Gated(logs, gates[..., 0, 0], fits[..., 0, 0], sums[..., 0])

    def log_series(self, z: Points, sums: Totals, order: int) -> taylor.Series:
        return self._gated(z, sums, order).logs[..., 0, :, :]

    def reading(self, x: Float[Array, " d"]) -> Reading:
        z = linalg.apply(self.whiten, x)
        sums = self.fits.sums(z, self.widths, 4)
        (logs, guess), gates, *_ = self._gated(z, sums, 2)
        # Far from the data the widest kernel is empty, or else the square of the fit underflows.
        far = is_far(sums[0, 0], self.fits.count, self.sample)
        far |= logs[0, 0] - guess[0, 0] < math.log(np.finfo(z.dtype).tiny) / 2
        return Reading(self.as_jet(logs), _local_width(gates, self.widths), valid=~far)

    def nominal_height(self, start: Float[Array, " d"]) -> tuple[Float[Array, ""], bool]:
        # That of a normal density with unit information. The first reading judges the start.
        log_height = linalg.log_determinant(self.whiten) - len(start) / 2 * math.log(2 * math.pi)
        return jnp.exp(log_height), False

    def nominal_whitener(self, start: Float[Array, " d"]) -> Float[Array, "d d"]:
        return self.whiten

    def _widths_and_weights(self, x: Points) -> tuple[Array, Float[Array, "... widths 2"]]:
        z = linalg.apply(self.whiten, x)
        near = self.fits.weights_near(z, self.widths)
        counts = self.fits.count * near[..., :1, None]
        gates = map_points(functools.partial(self._gates, order=0), self.points_at_once, z, counts)
        return gates[..., 0, 0], near

    def _as_bandwidths(self, gates: Gates) -> Float[Array, "... d d"]:
        root = linalg.inverse(self.whiten)
        return _local_width(gates, self.widths)[..., None, None] ** 2 * linalg.product(root, root.T)

    def scale(self, x: Points) -> Float[Array, "... d d"]:
        return self._as_bandwidths(self._widths_and_weights(x)[0])

    def scales(self, x: Float[Array, "m d"]) -> Float[Array, "m d d"]:
        return self.scale(x)

    def _extents(self, gates: Gates, weights: Float[Array, "m widths"]) -> Float[Array, " m"]:
        """The local scale, cut down where the kernel is wider than the cluster under it."""
        # The power of its volume by which N grows, averaged as the gates average the fits.
        volumes = len(self.whiten) * np.log(self.widths)
        powers = np.gradient(np.eye(len(volumes)), volumes, axis=0)
        by_gate = np.diff(powers, axis=0, prepend=0).astype(gates.dtype)
        growth = linalg.dot(gates, jnp.log(weights + 1e-12) @ by_gate.T)
        excess = _CLUSTER_GROWTH**2 / (growth**2 + 1e-3)
        return _local_width(gates, self.widths) * jnp.exp(-jnp.log1p(excess) / 4)

    def surroundings(self, line: Float[Array, "m d"]) -> Surroundings:
        gates, near = self._widths_and_weights(line)
        # Between two widths of the ladder, the logarithm of a count is about linear.
        rung = linalg.total(gates[0]) - 1
        blend = jax.nn.relu(1 - jnp.abs(rung - np.arange(len(self.widths), dtype=rung.dtype)))
        weights, variances = jnp.unstack(near + 1e-30, axis=-1)
        log_neighbours = jnp.sum(jnp.log(weights * (weights / variances) + 1e-30) * blend, axis=-1)
        return Surroundings(
            bandwidths=self._as_bandwidths(gates),
            fewest_neighbours=jax.lax.stop_gradient(jnp.exp(log_neighbours.min())),
            widths=_local_width(gates, self.widths),
            extents=self._extents(gates, weights),
        )

    def _noise_widths(self, gates: Gates) -> Float[Array, " k"]:
        """ν, the width of a fit whose noise stands for the estimate's error.

        A detail that is signal with probability W errs by W times its noise's variance, whether it
        is kept or not, as in a Wiener filter. The width with the sum of those variances is then
        narrowed by the margin.
        """
        power = len(self.whiten) + 1
        variance = gates @ np.diff(self.widths**-power, prepend=0).astype(gates.dtype)
        count = self.fits.count
        if self._design_effects is not None:
            count /= gates @ jnp.diff(self._design_effects, prepend=0)
        return (variance * noise_margin(count)) ** (-1 / power)

    def _hidden_tip(self, z: Float[Array, " d"], at: _Gated) -> Float[Array, ""]:
        """Between 0 and 1: whether the first detail that is dropped at z still raises the peak.

        A tip is too small a place to lift the energy around it, so its gate stays shut.
        """
        rows = self.fits.rows
        counts = jnp.abs(at.counts)
        noise = detail_noise(rows, z, counts, self._design_effects, order=0)
        if rows.rounding_inflation is not None:
            noise *= rows.rounding_inflation
        shown = counts[1:] / (counts[1:] + recipe.GATE.rows)
        scores = shown * jnp.diff(at.fits) * jax.lax.rsqrt(noise)
        score = linalg.dot(-jnp.diff(at.gates), scores) / recipe.NOISE.tip_score
        return 1 - 1 / (1 + linalg.clip(score, 0, 1e3) ** 6)

    def around_line(self, z: Float[Array, "k d"], end: int) -> LineView:
        """All that a band reads at its anchors. The one numbered `end` is at the line's end."""
        gated = self.at_each(self._gated, z, 1)
        tip = self._hidden_tip(z[end], _Gated(*(part[end] for part in gated)))
        narrowing = 2 ** (-tip / 2)
        logs, bias_guess = jnp.unstack(gated.logs[:, :, 0], axis=1)
        return LineView(logs, bias_guess, self._noise_widths(gated.gates) * narrowing, narrowing)

    def view(self, z: Float[Array, "k d"]) -> LocalView:
        """All that clustering reads at some points, from one pass over the rows."""
        logs, gates, _, counts = self.at_each(self._gated, z, 2)
        return LocalView(
            log=taylor.as_jet(logs[:, 0]),
            biases=logs[:, 1, 0, 0],
            bias_slopes=logs[:, 1, 0, 1:],
            scales=_local_width(gates, self.widths),
            extents=self._extents(gates, counts / self.fits.count),
            noise_widths=self._noise_widths(gates),
        )

    def refit(self, sample: Sample) -> "Adaptive":
        plain = super().refit(sample)
        return dataclasses.replace(plain, fits=plain.fits.with_summary(finer_ladder()[-1]))
