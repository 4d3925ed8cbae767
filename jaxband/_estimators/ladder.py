"""Local fits on a ladder of widths, and what they show at a sample's own rows.

A *detail* is the difference between the fits of log f at one width and at the next wider one.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import hyp0f1

from jaxband._estimators import walls
from jaxband._estimators.hermite import Totals
from jaxband._estimators.local_fit import LocalFits
from jaxband._estimators.sites import Sites
from jaxband._sample.sample import Sample
from jaxband._types import Numbers
from jaxband._xla import linalg
from jaxband._xla.spline import Spline

#: In z: the width that suits one normal cluster.
BASE_WIDTH = 4.0
#: The widths below it. Each is 1/√2 of the one before.
FINER_WIDTHS = 9
# Those above it, for places where the density is broader. Each is twice the next.
_COARSER_WIDTHS = 5

#: Added to every energy.
ENERGY_FLOOR = 0.05
# Without this cap, one sharp edge would open the gates far beyond its own reach.
_ENERGY_CEILING = 50.0

#: The log odds that a detail is signal where its energy is that of noise,
PRIOR_LOG_ODDS = -5.6
#: their slope in the logarithm of the energy nearby,
LOCAL_SLOPE = 5.5
# and the most that the whole sample's energy adds to them.
_OVERALL_GAIN = 3.7

_FREQUENCIES = np.linspace(0, 12, 4000)


def finer_ladder() -> Float[np.ndarray, " widths"]:
    """The base width, and those below it."""
    return BASE_WIDTH * 2 ** (-np.arange(1 + FINER_WIDTHS) / 2)


def ladder(rows: Sample) -> Float[np.ndarray, " widths"]:
    """All the widths, from the widest. None above the base fits a period, or between two walls."""
    is_closed = rows.domain is not None and bool(rows.domain.closed)
    count = 0 if is_closed else _COARSER_WIDTHS
    coarser = BASE_WIDTH * 2.0 ** np.arange(count, 0, -1)
    return np.append(coarser, finer_ladder()).astype(rows.points.dtype)


def bias_multiples(widths: np.ndarray, power: float) -> Float[np.ndarray, " details"]:
    """The multiple of each detail that cancels its finer fit's bias, if that grows as h^power."""
    ratios = widths[:-1] / widths[1:]
    return 1 / (ratios**power - 1)


def _detail_spectrum(dimension: int, ratio: float, order: int = 1) -> np.ndarray:
    """Under pure noise, the power by radial frequency of a detail's value (order 0) or gradient.

    To first order a fit is the Gaussian kernel of order 4, with transform (1 + ω²/2) exp(−ω²/2).
    """
    halves = np.outer([1, ratio**2], _FREQUENCIES**2 / 2)
    narrow, wide = (1 + halves) * np.exp(-halves)
    return (narrow - wide) ** 2 * _FREQUENCIES ** (dimension - 1 + 2 * order)


def detail_variances(
    dimension: int, widths: np.ndarray, order: int = 1
) -> Float[np.ndarray, " details"]:
    """N E D², or N h² E‖∇D‖², under pure noise. D is the fit at h less that at the width before."""
    volume = np.exp(-(_FREQUENCIES**2) / 2) @ _FREQUENCIES ** (dimension - 1)
    ratios = widths[:-1] / widths[1:]
    powers = [_detail_spectrum(dimension, ratio, order).sum() for ratio in ratios]
    return (powers / volume).astype(widths.dtype)


def fit_variance(dimension: int, order: int) -> float:
    """N E ℓ², or N h² E‖∇ℓ‖², under pure noise: the same, where the width before is endless."""
    return float(detail_variances(dimension, np.array([1e6, 1]), order)[0])


@functools.cache
def _detail_correlation(dimension: int) -> Spline:
    """The correlation of two rows' terms in ∇D, by their distance in widths."""
    power = _detail_spectrum(dimension, 2**0.5)[::10]
    distances = np.linspace(0, 12, 100)
    waves = hyp0f1(dimension / 2, -(np.outer(distances, _FREQUENCIES[::10]) ** 2) / 4)
    return Spline.through(distances, waves @ power / power.sum())


def cell_effects(rows: Sample, widths: Float[Numbers, " k"]) -> Float[Array, " k"]:
    """The factor on a variance at each width, if rows stand for several observations.

    Such a row puts them all at one place in its cell, which a narrow kernel sees.
    """
    if rows.cell is None:
        return jnp.ones_like(widths)
    seen = 1 / (1 + 3 * widths**2 / (jnp.sum(rows.cell**2) + 1e-20))
    return 1 + (rows.observations / rows.count - 1) * seen**3


def design_effects(rows: Sample) -> Float[Array, " widths"] | None:
    """By width, the factor on the variance of a detail's gradient, for dependence and for cells."""
    widths = ladder(rows)
    if rows.pairs is None:
        return None if rows.cell is None else cell_effects(rows, widths)
    correlation = _detail_correlation(rows.dimension)
    return cell_effects(rows, widths) * rows.pairs.design_effect(
        lambda squares: correlation(linalg.safe_sqrt(squares) / widths[:, None])[..., 0]
    )


def detail_noise(
    rows: Sample,
    z: Float[Array, "... d"],
    counts: Float[Array, "... widths"],
    effects: Float[Array, " widths"] | None,
    order: int,
) -> Float[Array, "... details"]:
    """E D² (order 0), or h² E‖∇D‖², under pure noise, at points whose kernels hold `counts` rows.

    The factors for dependence and for walls are the gradient's, at either order.
    """
    widths = ladder(rows)
    noise = detail_variances(rows.dimension, widths, order) / (counts[..., 1:] + 1e-12)
    if effects is not None:
        noise *= effects[1:]
    if rows.walls is not None:
        distances = rows.walls.distances(z)[..., None, :] / widths[1:, None]
        noise *= 1 + walls.excess_noise(distances).sum(axis=-1)
    return noise


def standardized_details(
    fits: LocalFits, sites: Sites, sums: Totals, effects: Float[Array, " widths"] | None
) -> Float[Array, "k details d"]:
    """The details' gradients, scaled so that pure noise has a mean square of one."""
    widths = ladder(fits.rows)
    gradients = jnp.diff(fits.logs(sites.points, sums, widths)[..., 1:], axis=-2)
    noise = detail_noise(fits.rows, sites.points, fits.in_rows(sums)[0][..., 0], effects, order=1)
    return gradients * (widths[1:] * jax.lax.rsqrt(noise))[..., None]


def energies(details: Float[Array, "k details d"], rows: Sample) -> Float[Array, "k details"]:
    """Of each standardised detail. The noise that rounding adds is no sign of structure."""
    squares = linalg.squared_norm(details)
    if rows.rounding_inflation is not None:
        squares /= rows.rounding_inflation
    squares += ENERGY_FLOOR
    return squares / (1 + squares / _ENERGY_CEILING)


def overall_log_odds(mean_energies: Float[Array, " details"]) -> Float[Array, " details"]:
    """The log odds that a detail is signal, where its energy nearby is that of noise.

    The whole sample's energy is the more sensitive, but its term is bounded: detail elsewhere
    lowers the energy that is needed here, and does not replace it.
    """
    return PRIOR_LOG_ODDS + _OVERALL_GAIN * (1 - mean_energies**-2)
