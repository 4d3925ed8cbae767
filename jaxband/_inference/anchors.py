"""Densities that the data leave plausible near a line of the adaptive estimate.

log f̂ and its gradient get normal noise at some anchors around the line, and are interpolated
between them. docs/adaptive.md has the formulas.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from scipy.special import ndtri

from jaxband import _recipe as recipe
from jaxband._estimators.adaptive import Adaptive
from jaxband._estimators.interpolant import Bumps, Interpolant
from jaxband._estimators.ladder import finer_ladder, fit_variance
from jaxband._estimators.local_fit import LocalFits
from jaxband._inference.linearization import FittedLine
from jaxband._inference.quantile import chi_square_quantile
from jaxband._status import Status, combine, flag
from jaxband._types import SameKind
from jaxband._xla import linalg, random

_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23)
_WAVES = 32


class _Pattern(NamedTuple):
    """Where the anchors lie around any line, and last its start. Lengths are in its local scale."""

    #: How far along the line each one's foot is, as a share of its length.
    shares: Float[np.ndarray, " k"]
    offsets: Float[np.ndarray, "k d"]
    distances: Float[np.ndarray, " k"]

    @property
    def at_end(self) -> int:
        """The number of the anchor that is nearest the line's end."""
        return int(np.where(self.shares == 1, self.distances, np.inf).argmin())


@functools.cache
def _pattern(dimension: int) -> _Pattern:
    """Draws spread as they go, so later anchors lie further out, and some surround the end."""
    anchors = recipe.ANCHORS
    counts = (anchors.in_one_column, anchors.in_two_columns, anchors.in_more_columns)
    count = counts[min(dimension, 3) - 1]
    # Multiples of irrational numbers spread evenly over the cube.
    cube = (np.arange(count)[:, None] + 0.5) * np.sqrt(_PRIMES[: dimension + 1]) % 1
    reach = np.linspace(anchors.first_reach, anchors.last_reach, count)
    distances = anchors.nearest + cube[:, 0] * reach
    normal = ndtri(cube[:, 1:])
    directions = normal / np.linalg.norm(normal, axis=1, keepdims=True)
    shares = np.linspace(0, 1 / (1 - anchors.at_end), count).clip(max=1)
    offsets = directions * distances[:, None]
    return _Pattern(
        np.append(shares, 0), np.pad(offsets, ((0, 1), (0, 0))), np.append(distances, 0)
    )


def _place(
    line: Float[Array, "m d"], scales: Float[Array, " m"]
) -> tuple[Float[Array, "k d"], Float[Array, " k"]]:
    """The pattern's points and their bumps' widths, from the line's points in z and its scales."""
    shares, offsets, distances = (part.astype(line.dtype) for part in _pattern(line.shape[1]))
    both = jnp.column_stack([line, scales])
    changes = jnp.diff(both, axis=0)
    squares = linalg.squared_norm(changes[:, :-1]) + 1e-10
    steps = jnp.sqrt(squares / (scales[1:] + scales[:-1]) ** 2)
    # For each anchor and step, the length from the step's start to the anchor's foot.
    before = np.tri(len(steps), k=-1, dtype=line.dtype)
    remaining = shares[:, None] * steps.sum() - before @ steps
    passed = linalg.clip(remaining / steps, 0, 1)
    feet, scale = jnp.split(both[0] + passed @ changes, [line.shape[1]], axis=1)
    bump_widths = recipe.BUMPS.base_width + recipe.BUMPS.widening * distances
    return feet + scale * offsets, scale[:, 0] * bump_widths


class _Noise(NamedTuple):
    """The sampling noise of the fits at the anchors, and what that at the start allows."""

    #: F such that F @ u is the noise in their values and gradients, for a standard normal u.
    factor: Float[Array, "k 1+d sources"]
    #: N, the rows under each kernel, and last under the start's.
    counts: Float[Array, " k+1"]
    #: Whether a Wald test fails to reject a zero gradient at the start.
    flat_start: Bool[Array, ""]

    @classmethod
    def at(
        cls, fits: LocalFits, z: Float[Array, "k+1 d"], widths: Float[Array, "k+1 1"], joint: bool
    ) -> "_Noise":
        """From one pass over the rows. The last point is the start."""
        dimension = z.shape[1]
        sums = fits.sums(z, widths, 3)
        gradients, slopes = fits.linearized(z, sums, widths)
        effects = fits.effects(z, widths, slopes)
        if joint:
            sketch = fits.over_sources(lambda rows: rows.sketch(effects))
            factor = sketch[:-1]
            at_start = sketch[-1, 1:] @ sketch[-1, 1:].T
        else:
            size = z.size + len(z)
            covariance = fits.over_sources(lambda rows: rows.covariance(effects))
            covariance = covariance.reshape(size, size)
            at_anchors = covariance[: -1 - dimension, : -1 - dimension]
            factor = linalg.jittered_cholesky(at_anchors, recipe.NOISE.jitter)
            factor = factor.reshape(len(z) - 1, 1 + dimension, -1)
            at_start = covariance[-dimension:, -dimension:]
        gradient = gradients[-1, 0]
        statistic = linalg.dot(gradient, linalg.apply(linalg.inverse(at_start), gradient))
        flat_start = statistic < chi_square_quantile(recipe.START_TEST.level, dimension)
        return cls(factor, sums[:, 0, 0], flat_start)


def doubt(over_noise: SameKind) -> SameKind:
    """τ, the doubt about the guess at the bias, from that guess's square over the noise's variance.

    A guess far above the noise comes from a detail that dwarfs the next, whose gate stayed shut.
    The bias then falls quickly, and leaves little doubt.
    """
    return recipe.NOISE.bias_doubt / (1 + over_noise / recipe.NOISE.doubt_fades)


def _with_doubt(
    logs: Float[Array, "k 2 1+d"], precisions: Float[Array, " k"]
) -> Float[Array, "k 2 1+d"]:
    """log f̂, and in place of its guess at the bias, one standard deviation of that guess's error.

    `precisions` are N ν².
    """
    slopes = logs[:, 1, 1:]
    over_noise = linalg.squared_norm(slopes) * jnp.abs(precisions) / fit_variance(slopes.shape[1])
    return jnp.where(np.array([[False], [True]]), doubt(over_noise)[:, None, None] * logs, logs)


def _shares_of_doubt(start: Float[Array, " d"]) -> Float[Array, " sources"]:
    """A unit vector of random waves at a start. Those of distant starts are about orthogonal."""
    frequencies = np.random.default_rng(0).normal(size=(_WAVES, len(start))).astype(start.dtype)
    phases = linalg.apply(jnp.asarray(frequencies / recipe.NOISE.doubt_reach), start)
    return jnp.append(jnp.cos(phases), jnp.sin(phases)) / math.sqrt(_WAVES)


def _status(
    scales: Float[Array, " m"], counts: Float[Array, " k"], dimension: int
) -> Int[Array, ""]:
    """A status, from the scales along the line and the rows under each anchor's kernel."""
    beside = _pattern(dimension).distances < recipe.ANCHORS.beside
    sparse = jnp.any(beside & (counts < recipe.SUPPORT.fewest_rows))
    # Past halfway to the ladder's end, nothing finer is left to measure the bias by.
    unresolved = scales.min() < math.sqrt(finer_ladder()[-2:].prod())
    return combine(flag(sparse, Status.FEW_OBSERVATIONS), flag(unresolved, Status.UNRESOLVED))


class NoisyFields(NamedTuple):
    """The densities of all draws. The first has no noise."""

    #: The estimate, interpolated; and each draw's coefficients for that.
    surface: Interpolant
    coefficients: Float[Array, "1+draws 1+d k"]
    #: In the coordinates where the estimate's kernel is round.
    anchors: Float[Array, "k d"]
    status: Int[Array, ""]
    #: Whether the gradient at the line's start cannot be told from zero.
    flat_start: Bool[Array, ""]

    @classmethod
    def near(
        cls, key: PRNGKeyArray, line: FittedLine, num_draws: int, joint: bool
    ) -> "NoisyFields":
        """Around a line. With `joint`, all lines share a key's noise."""
        estimator = line.estimator
        if not isinstance(estimator, Adaptive):
            raise ValueError('AdaptiveBootstrap needs bandwidth="adaptive" or "auto".')
        whiten = estimator.whiten
        dimension = len(whiten)
        scales = line.surroundings.widths
        extents = line.surroundings.extents
        assert scales is not None and extents is not None
        points, bump_widths = _place(linalg.apply(whiten, line.trajectory.points), extents)
        if estimator.fits.rows.walls is not None:
            points = estimator.fits.rows.walls.clip(points)
        anchors = points[:-1]

        logs, noise_widths, narrowing = estimator.around_line(anchors, _pattern(dimension).at_end)
        levels = logs.mean(axis=0)
        logs -= levels * (np.indices(levels.shape).sum(axis=0) == 0)
        widths = jnp.vstack([noise_widths[:, None], recipe.START_TEST.widening * scales[:1]])
        factor, counts, flat_start = _Noise.at(estimator.fits, points, widths, joint)

        # The bias is one more source of noise. So is the estimate, which each draw takes once.
        logs = _with_doubt(logs, noise_widths**2 * counts[:-1]).mT
        if joint:
            estimate, bias = jnp.split(logs, 2, axis=-1)
            logs = jnp.concatenate([estimate, bias * _shares_of_doubt(points[-1])], axis=-1)
        values = jnp.concatenate([logs, factor], axis=-1)
        of_log, of_gradient = jnp.split(values, [1], axis=1)
        in_x = jnp.concatenate([of_log, linalg.product(whiten.T, of_gradient)], axis=1)
        bumps = Bumps.of(anchors, bump_widths[:-1])
        fitted = bumps.fit(anchors, in_x.reshape(len(anchors), -1))
        fitted = fitted.reshape(values.shape)
        normal = random.normal(key, (num_draws + 1, values.shape[-1] - 1), values.dtype)
        normal = jnp.where(np.arange(num_draws + 1)[:, None] > 0, normal, 0)
        mixes = jnp.pad(normal, ((0, 0), (1, 0)), constant_values=1)
        coefficients = jnp.einsum("bu,kcu->bck", mixes, fitted)

        # In a field that is not finite all draws stay at the start, and so would seem to agree.
        # The fit spreads any such value to every bump.
        broken = flag(~jnp.isfinite(linalg.total(coefficients[1, :, 0])), Status.NOT_FINITE)
        # A tip at the line's end does not make the rows along it any sparser.
        support = counts / narrowing**dimension
        estimate = coefficients[0]
        surface = Interpolant(
            whiten, bumps, levels[0, 0] + estimator.log_constant, scales[0], estimate
        )
        return cls(
            surface=surface.with_values(estimate),
            coefficients=coefficients,
            anchors=anchors,
            status=combine(broken, _status(scales, support, dimension)),
            flat_start=flat_start,
        )
