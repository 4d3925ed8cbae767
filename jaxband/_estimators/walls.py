"""What a wall changes in a local fit. Lengths are in kernel widths.

Near a wall the rows under a kernel follow a truncated normal, not a normal. For a normal of unit
variance whose mean is α from the wall, with λ = φ(α)/Φ(α), the truncated one has the mean
μ = α + λ and the variance s² = 1 − λμ. The tables invert these, and all fade to nothing a few
widths from the wall.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import erfcx, log_ndtr

from jaxband._xla.spline import Spline


def _truncated(alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """λ, μ and s."""
    hazard = np.sqrt(2 / np.pi) / erfcx(-alpha / np.sqrt(2))
    return hazard, alpha + hazard, np.sqrt(1 - hazard * (alpha + hazard))


@functools.cache
def _quadratic_table() -> Spline:
    alpha = np.linspace(-30, 7, 1500)
    hazard, mean, deviation = _truncated(alpha)
    constant = np.log(deviation) - hazard**2 / 2 - log_ndtr(alpha)
    terms, ratio = np.stack([constant, -hazard * deviation, hazard * mean / 2]), mean / deviation
    # The ratio is 1 for an exponential. Noise or a heavier tail can take it lower.
    below = np.linspace(0.8, 0.99, 20)
    slopes = (terms[:, 1:2] - terms[:, :1]) / (ratio[1] - ratio[0])
    extended = np.hstack([terms[:, :1] + slopes * (below - ratio[0]), terms])
    return Spline.through(np.append(below, ratio), *extended)


def quadratic_coefficients(ratio: Float[Array, "..."]) -> Float[Array, "3 ..."]:
    """The log of a truncated normal's density over that of the normal with its mean and variance.

    `ratio` is μ/s. The result holds the coefficients of 1, y and y², where y is the point's
    distance from the wall less μ, over s.
    """
    return jnp.moveaxis(_quadratic_table()(ratio), -1, 0)


@functools.cache
def _mass_table() -> Spline:
    alpha = np.linspace(-2.5, 7, 400)
    return Spline.through(_truncated(alpha)[1], log_ndtr(alpha))


def log_mass(mean: Float[Array, "..."]) -> Float[Array, "..."]:
    """log Φ(α) from μ: the share of a kernel sum that the wall leaves, if log f is linear."""
    return _mass_table()(mean)[..., 0]


@functools.cache
def _flat_table() -> Spline:
    alpha = np.linspace(-1, 7, 400)
    return Spline.through(alpha, _truncated(alpha)[0])


def flat_offset(distance: Float[Array, "..."]) -> Float[Array, "..."]:
    """λ: how far the mean under a kernel lies inwards of its centre, if the density is flat."""
    return _flat_table()(distance)[..., 0]


@functools.cache
def _noise_table() -> Spline:
    rows = np.stack(np.meshgrid(np.arange(0.1, 16, 0.2), np.arange(-8, 8.1, 0.4))).reshape(2, -1)

    def fit(point: np.ndarray, width: float) -> np.ndarray:
        """Each row's weight in a local quadratic fit, which is the local Gaussian linearised."""
        x, y = (rows - point[:, None]) / width
        basis, kernel = np.stack([x**0, x, y, x * x, x * y, y * y]), np.exp(-(x * x + y * y) / 2)
        return np.linalg.solve(basis * kernel @ basis.T, basis * kernel)[0]

    def variance(distance: float) -> float:
        point, steps = np.array([distance, 0]), 1e-3 * np.eye(2)
        details = [fit(point + step, 1) - fit(point + step, 2**0.5) for step in (*steps, *-steps)]
        slopes = np.subtract(details[:2], details[2:])
        return np.sum(slopes**2) * np.exp(log_ndtr(distance))

    distances = np.linspace(0, 7, 57)
    variances = np.array([variance(distance) for distance in distances])
    return Spline.through(distances, variances / variances[-1] - 1)


def excess_noise(distance: Float[Array, "..."]) -> Float[Array, "..."]:
    """The share by which a wall raises the variance of a detail's gradient, in the plane."""
    return _noise_table()(distance)[..., 0]
