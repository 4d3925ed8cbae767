"""The default estimate, which chooses its scale at each place.

log f̂ is the coarsest local fit plus the details, each times a gate between zero and one.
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

from jaxband._estimators import hermite
from jaxband._estimators.estimator import Surroundings, is_far
from jaxband._estimators.gates import GATE_ROWS, Evidence
from jaxband._estimators.hermite import Totals
from jaxband._estimators.ladder import bias_multiples, detail_noise, finer_ladder, ladder
from jaxband._estimators.local_estimate import LocalEstimate
from jaxband._estimators.local_fit import LocalFits, Points
from jaxband._estimators.sites import SITES
from jaxband._estimators.surface import Reading
from jaxband._estimators.survey import survey
from jaxband._sample.sample import Sample
from jaxband._xla import linalg, taylor
from jaxband._xla.batching import chunk_size, map_points
from jaxband._xla.jet import Jet

#: The most that the estimate serves. The work grows as d³, and the anchors thin out.
MOST_COLUMNS = 8

#: A detail stands in for those left out, as if the bias grew as this power of the width.
BIAS_POWER = 2.34
# There its size levels off at this. A larger detail shows that the coarser fit failed, as beside a
# narrow cluster, and says nothing of the finer ones.
_LARGEST_GUESSED_DETAIL = 1.5

# The factor on the noise's variance is the cube of one plus this over √n.
_SMALL_SAMPLE_MARGIN = 6.7
# In standard errors: the dropped detail at a line's end that half counts as a tip.
_TIP_SCORE = 3.0

# Where the rows under a kernel grow as a smaller power than this of its volume, the kernel is wider
# than their cluster.
_CLUSTER_GROWTH = 0.55

#: For each width, the gate W of its detail. That of the widest is one.
Gates = Float[Array, "... widths"]


def _local_width(gates: Gates, widths: np.ndarray) -> Float[Array, "..."]:
    """The local scale h, in z."""
    return jnp.exp(linalg.dot(gates, np.diff(np.log(widths), prepend=0).astype(widths.dtype)))


def noise_margin(count: Float[Array, "..."] | float) -> Float[Array, "..."] | float:
    """The factor on the noise's variance that allows for signal too weak to open any gate."""
    return (1 + _SMALL_SAMPLE_MARGIN * count**-0.5) ** 3.0


class _Gated(NamedTuple):
    """The estimate at some points, and what it was made from."""

    #: log f̂ less `log_constant`, and its guess b at the bias.
    log: taylor.Series
    bias_guess: taylor.Series
    gates: Gates
    #: The value of the fit, and N, at each width.
    fits: Float[Array, "... widths"]
    counts: Float[Array, "... widths"]
    #: A typical row's weight over that of the rows under each kernel.
    lightness: Float[Array, "... widths"]

    @property
    def log_lightness(self) -> Float[Array, "..."]:
        """Its logarithm at the local scale."""
        return linalg.dot(self.gates, jnp.diff(jnp.log(self.lightness), prepend=0))


class Landmarks(NamedTuple):
    """The estimate at k points, in z, as far as it shows which way a line may go."""

    points: Float[Array, "k d"]
    #: log f̂ less `log_constant`, and its gradient.
    levels: Float[Array, " k"]
    slopes: Float[Array, "k d"]
    scales: Float[Array, " k"]
    #: The side of a cube that holds as many rows there as one site stands for.
    spacings: Float[Array, " k"]
    noise_widths: Float[Array, " k"]
    log_lightness: Float[Array, " k"]
    #: The Hessian of the fitted normals' own logarithms, mixed as the gates mix the fits.
    bends: Float[Array, "k d d"]


class LineView(NamedTuple):
    """The estimate at k points around a line, in z."""

    #: log f̂ less `log_constant`, and its guess b at the bias; each followed by its gradient.
    logs: Float[Array, "k 1+d"]
    bias_guess: Float[Array, "k 1+d"]
    noise_widths: Float[Array, " k"]
    #: The factor in those for a tip at the line's end. A clear one gives a step of the ladder.
    narrowing: Float[Array, ""]
    end: Landmarks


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
    log_lightness: Float[Array, " k"]


class Adaptive(LocalEstimate):
    """The estimate. It is always positive, and integrates to one only approximately."""

    _evidence: Evidence
    #: At the sites. It is None only while the estimate is made.
    landmarks: Landmarks | None = None

    @classmethod
    def of(cls, sample: Sample) -> "Adaptive":
        """Choose the kernel's shape, and survey the details."""
        if sample.dimension > MOST_COLUMNS:
            raise ValueError(
                f'bandwidth="adaptive" serves at most {MOST_COLUMNS} columns, but data '
                f"has {sample.dimension}. Select fewer, or use another bandwidth."
            )
        found, fits = survey(sample)
        estimate = cls(
            sample=sample,
            whiten=found.whiten,
            fits=fits,
            _evidence=Evidence.of(found, fits.rows),
        )
        sums = found.sums * (fits.count * fits.rows.weights.sum())
        points = found.sites.points
        at_sites = functools.partial(estimate._gated, order=1)
        gated = map_points(at_sites, estimate.points_at_once, points, sums)
        _, bends = fits.gaussians(sums, estimate.widths, caution=1.0)
        bends = jnp.einsum("kj,kjab->kab", gated.gates, jnp.diff(bends, axis=1, prepend=0))
        landmarks = estimate._landmarks(points, gated, bends)
        return dataclasses.replace(estimate, landmarks=landmarks)

    @property
    def widths(self) -> Float[np.ndarray, " widths"]:
        return ladder(self.sample)

    @property
    def points_at_once(self) -> int:
        return chunk_size(self._evidence.log_weights.size // 4)

    def _gated(self, z: Points, sums: Totals, order: int) -> _Gated:
        in_rows, factors = self.fits.in_rows(sums)
        counts = taylor.stretched(hermite.as_series(in_rows, z.shape[-1], order), self.widths)
        fits = self.fits.series(z, sums, self.widths, order)

        # The coarsest fit counts as a first detail, whose gate is one.
        eye = np.eye(len(self.widths))
        details = taylor.combined(eye - np.eye(len(eye), k=-1), fits)
        limited = taylor.limited(details, _LARGEST_GUESSED_DETAIL)
        wrapped = self.fits.rows.wrap(z)
        gates = self._evidence.gates(wrapped, counts, limited[..., 1:, :, :], self.widths, order)

        is_last_kept = taylor.combined(eye - np.eye(len(eye), k=1), gates)
        multiples = np.pad(bias_multiples(self.widths, BIAS_POWER), (1, 0))[:, None, None]
        bias_guess = taylor.product(is_last_kept, multiples.astype(z.dtype) * limited).sum(axis=-3)
        log = taylor.product(gates, details).sum(axis=-3) + bias_guess
        return _Gated(log, bias_guess, gates[..., 0, 0], fits[..., 0, 0], in_rows[..., 0], factors)

    def log_series(self, z: Points, sums: Totals, order: int) -> taylor.Series:
        return self._gated(z, sums, order).log

    def reading(self, x: Float[Array, " d"]) -> Reading:
        z = linalg.apply(self.whiten, x)
        sums = self.fits.sums(z, self.widths, 4)
        log, bias_guess, gates, *_ = self._gated(z, sums, 2)
        # Far from the data the widest kernel is empty, or else the square of the fit underflows.
        far = is_far(sums[0, 0], self.fits.count, self.sample)
        far |= log[0, 0] - bias_guess[0, 0] < math.log(np.finfo(z.dtype).tiny) / 2
        return Reading(self.as_jet(log), _local_width(gates, self.widths), valid=~far)

    def nominal_height(self, start: Float[Array, " d"]) -> tuple[Float[Array, ""], bool]:
        # That of a normal density with unit information. The first reading judges the start.
        log_height = linalg.log_determinant(self.whiten) - len(start) / 2 * math.log(2 * math.pi)
        return jnp.exp(log_height), False

    def nominal_whitener(self, start: Float[Array, " d"]) -> Float[Array, "d d"]:
        return self.whiten

    def _gates_at(self, x: Points) -> Gates:
        return self.at_each(self._gated, linalg.apply(self.whiten, x), 0).gates

    def _as_bandwidths(self, gates: Gates) -> Float[Array, "... d d"]:
        root = linalg.inverse(self.whiten)
        return _local_width(gates, self.widths)[..., None, None] ** 2 * (root @ root.T)

    def scale(self, x: Points) -> Float[Array, "... d d"]:
        return self._as_bandwidths(self._gates_at(x))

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
        gates = self._gates_at(line)
        near = self.fits.weights_near(linalg.apply(self.whiten, line), self.widths)
        # Between two widths of the ladder, the logarithm of a count is about linear.
        rung = gates[0].sum(axis=-1) - 1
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
        if (effects := self._evidence.design_effects) is not None:
            count /= gates @ jnp.diff(effects, prepend=0)
        return (variance * noise_margin(count)) ** (-1 / power)

    def _hidden_tip(self, z: Float[Array, " d"], at: _Gated) -> Float[Array, ""]:
        """Between 0 and 1: whether the first detail that is dropped at z still raises the peak.

        A tip is too small a place to lift the energy around it, so its gate stays shut.
        """
        rows = self.fits.rows
        counts = jnp.abs(at.counts)
        noise = detail_noise(rows, z, counts, self._evidence.design_effects, order=0)
        if rows.rounding_inflation is not None:
            noise *= rows.rounding_inflation
        shown = counts[1:] / (counts[1:] + GATE_ROWS)
        scores = shown * jnp.diff(at.fits) * jax.lax.rsqrt(noise)
        score = linalg.dot(-jnp.diff(at.gates), scores) / _TIP_SCORE
        return 1 - 1 / (1 + jnp.clip(score, 0, 1e3) ** 6)

    def around_line(self, z: Float[Array, "k+1 d"], near_end: int) -> LineView:
        """All that a band reads at its anchors, and at its end, which is the last point."""
        gated = self.at_each(self._gated, z, 1)
        tip = self._hidden_tip(z[near_end], _Gated(*(part[near_end] for part in gated)))
        narrowing = 2 ** (-tip / 2)
        marks = self._landmarks(z, gated, jnp.zeros_like(linalg.outer(z)))
        return LineView(
            logs=gated.log[:-1, 0],
            bias_guess=gated.bias_guess[:-1, 0],
            noise_widths=marks.noise_widths[:-1] * narrowing,
            narrowing=narrowing,
            end=Landmarks(*(part[-1] for part in marks)),
        )

    def _landmarks(self, z: Float[Array, "k d"], at: _Gated, bends: Array) -> Landmarks:
        levels = at.log[:, 0, 0]
        log_densities = levels + self.log_constant - linalg.log_determinant(self.whiten)
        return Landmarks(
            points=z,
            levels=levels,
            slopes=at.log[:, 0, 1:],
            scales=_local_width(at.gates, self.widths),
            spacings=jnp.exp(-(log_densities + math.log(SITES)) / z.shape[1]),
            noise_widths=self._noise_widths(at.gates),
            log_lightness=at.log_lightness,
            bends=bends,
        )

    def view(self, z: Float[Array, "k d"]) -> LocalView:
        """All that clustering reads at some points, from one pass over the rows."""
        gated = self.at_each(self._gated, z, 2)
        log, bias_guess, gates, _, counts, lightness = gated
        return LocalView(
            log=taylor.as_jet(log),
            biases=bias_guess[:, 0, 0],
            bias_slopes=bias_guess[:, 0, 1:],
            scales=_local_width(gates, self.widths),
            extents=self._extents(gates, counts / (lightness * self.fits.count)),
            noise_widths=self._noise_widths(gates),
            log_lightness=gated.log_lightness,
        )

    def refit(self, sample: Sample) -> "Adaptive":
        fits = LocalFits(
            sample.smooth_part().mapped(self.whiten), self.fits.count, counts_locally=True
        )
        return dataclasses.replace(self, sample=sample, fits=fits.with_summary(finer_ladder()[-1]))
