"""Local fits on a ladder of widths, and what they show at a sample's own rows.

A *detail* is the difference between the fits of log f at one width and at the next wider one.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float
from scipy.special import hyp0f1

from jaxband import _recipe as recipe
from jaxband._estimators import hermite, walls
from jaxband._estimators.hermite import Totals
from jaxband._estimators.local_fit import LocalFits
from jaxband._sample.layout import scattered
from jaxband._sample.sample import Sample
from jaxband._xla import linalg
from jaxband._xla.spline import Spline

_FREQUENCIES = np.linspace(0, 12, 4000)


def ladder(dtype: DTypeLike) -> Float[np.ndarray, " widths"]:
    """The widths, each 1/√2 of the one before."""
    return np.asarray(recipe.LADDER.widest * 2 ** (-np.arange(recipe.LADDER.widths) / 2), dtype)


def _detail_spectrum(dimension: int) -> np.ndarray:
    """The power of a detail's gradient at each radial frequency, under pure noise.

    To first order a fit is the Gaussian kernel of order 4, with transform (1 + ω²/2) exp(−ω²/2).
    """
    squares = _FREQUENCIES**2
    detail = (1 + squares / 2) * np.exp(-squares / 2) - (1 + squares) * np.exp(-squares)
    return detail**2 * _FREQUENCIES ** (dimension + 1)


@functools.cache
def _detail_variance(dimension: int) -> float:
    """N h² E‖∇D‖² under pure noise, where D is the fit at h less the fit at √2 h."""
    volume = np.exp(-(_FREQUENCIES**2) / 2) @ _FREQUENCIES ** (dimension - 1)
    return float(_detail_spectrum(dimension).sum() / volume)


@functools.cache
def _detail_correlation(dimension: int) -> Spline:
    """The correlation of two rows' terms in ∇D, by their distance in widths."""
    power = _detail_spectrum(dimension)[::10]
    distances = np.linspace(0, 12, 100)
    waves = hyp0f1(dimension / 2, -(np.outer(distances, _FREQUENCIES[::10]) ** 2) / 4)
    return Spline.through(distances, waves @ power / power.sum())


def design_effects(rows: Sample) -> Float[Array, " widths"] | None:
    """The factor by which dependence raises the variance of a detail's gradient, by width."""
    if rows.pairs is None:
        return None
    correlation = _detail_correlation(rows.dimension)
    widths = ladder(rows.points.dtype)[:, None]
    return rows.pairs.design_effect(
        lambda squares: correlation(linalg.safe_sqrt(squares) / widths)[..., 0]
    )


class Sites(NamedTuple):
    """Some of a sample's rows, spread evenly over it, at which the fits are looked at."""

    points: Float[Array, "k d"]
    #: Their weights, scaled to sum to one.
    shares: Float[Array, " k"]
    #: The weight of each with all its copies, which is left out of its own sums.
    own_weights: Float[Array, " k"]

    @classmethod
    def of(cls, rows: Sample) -> "Sites":
        """Where there are too few rows, the rest have no share."""
        most = recipe.ENERGY.sites
        numbers = scattered(rows.count, most, min(most, rows.limits[1]))
        points, weights, copies = rows.take_with_copies(numbers)
        return cls(points.T, weights / weights.sum(), weights * copies)

    def sums(self, fits: LocalFits, widths: np.ndarray, degree: int) -> Totals:
        """At each site, the sums over all other rows."""
        own = fits.count * self.own_weights[:, None, None]
        if fits.summary is None:
            # Copies may weigh less, or have been thinned out. To leave out more than is there
            # would give moments that no rows have, so a last, tiny kernel weighs what is there.
            sums = fits.sums(self.points, np.append(widths, widths[-1:] / 100), degree)
            sums, at_site = sums[:, :-1], sums[:, -1:, :1]
            own = jnp.where(at_site < own, at_site, own)
        else:
            sums = fits.sums(self.points, widths, degree)
        own_terms = hermite.at_origin(fits.rows.dimension, degree).astype(self.points.dtype)
        sums -= own * own_terms
        # What rounding leaves of a lone row may be negative.
        return jnp.where((np.arange(len(own_terms)) == 0) & (sums < 0), 0, sums)


def standardized_details(
    fits: LocalFits, sites: Sites, sums: Totals, effects: Float[Array, " widths"] | None
) -> Float[Array, "k details d"]:
    """The details' gradients, scaled so that pure noise has a mean square of one."""
    widths = ladder(sums.dtype)
    gradients = jnp.diff(fits.logs(sites.points, sums, widths)[..., 1:], axis=-2)
    noise = _detail_variance(fits.rows.dimension) / (sums[..., 1:, :1] + 1e-12)
    if effects is not None:
        noise *= effects[1:, None]
    if fits.rows.walls is not None:
        distances = fits.rows.walls.distances(sites.points)[:, None] / widths[1:, None]
        noise *= 1 + walls.excess_noise(distances).sum(axis=-1, keepdims=True)
    return gradients * (widths[1:, None] * jax.lax.rsqrt(noise))


def energies(details: Float[Array, "k details d"], rows: Sample) -> Float[Array, "k details"]:
    """Of each standardised detail. The noise that rounding adds is no sign of structure."""
    squares = linalg.squared_norm(details)
    if rows.rounding_inflation is not None:
        squares /= rows.rounding_inflation
    squares += recipe.ENERGY.floor
    return squares / (1 + squares / recipe.ENERGY.ceiling)


def overall_log_odds(mean_energies: Float[Array, " details"]) -> Float[Array, " details"]:
    """The log odds that a detail is signal, where its energy nearby is that of noise.

    The whole sample's energy is the more sensitive, but its term is bounded: detail elsewhere
    lowers the energy that is needed here, and does not replace it.
    """
    return recipe.GATE.intercept + recipe.GATE.overall_gain * (1 - mean_energies**-2)
