"""Local fits on a ladder of widths, and what they show at a sample's own rows.

A *detail* is the difference between the fits of log f at one width and at the next wider one.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxband import _recipe as recipe
from jaxband._estimators import hermite, walls
from jaxband._estimators.local_fit import LocalFits, Sums, detail_variance
from jaxband._sample.layout import scattered
from jaxband._sample.sample import Sample
from jaxband._sample.scatter import level_piles, robust_covariance
from jaxband._xla import linalg, spectra
from jaxband._xla.control import either, lean_scan, select


def ladder(dtype: DTypeLike) -> Float[np.ndarray, " widths"]:
    """The widths, each 1/√2 of the one before."""
    widest, count = recipe.LADDER
    return np.asarray(widest * 2 ** (-np.arange(count) / 2), dtype)


def _survey(fits: LocalFits, most: int, widths: Array, degree: int) -> tuple[Array, Array, Sums]:
    """Some rows `(k, d)`, their shares of the weight, and at each the sums over all other rows."""
    rows = fits.rows
    numbers = scattered(rows.count, most, min(most, rows.limits[1]))
    (sites, weights), squares = (
        rows.take(numbers),
        dataclasses.replace(rows, weights=rows.squares).take(numbers)[1],
    )
    # A row's weight in a variance exceeds its squared weight by the number of its copies.
    copies = squares / jnp.where(weights > 0, weights, 1)
    own = hermite.at_origin(rows.dimension, degree).astype(weights.dtype)
    sums = fits.sums(sites.T, widths, degree) - fits.count * copies[:, None, None] * own
    # What rounding leaves of a lone row may be negative.
    sums = jnp.where((np.arange(len(own)) == 0) & (sums < 0), 0, sums)
    return sites.T, weights / weights.sum(), sums


def _details(fits: LocalFits, sites: Array, sums: Sums) -> Float[Array, "k details d"]:
    """The details' gradients, scaled so that pure noise has a mean square of one."""
    widths, domain = jnp.asarray(ladder(sums.dtype)), fits.rows.walls
    steps = jnp.diff(fits.logs(sites, sums, widths)[..., 1:], axis=-2)
    noise = detail_variance(fits.rows.dimension) / (sums[..., 1:, :1] + 1e-12)
    noise *= fits.design_effects(widths[1:])[:, None]
    if domain is not None:
        excess = walls.excess_noise(domain.distances(sites)[:, None] / widths[1:, None])
        noise *= 1 + excess.sum(axis=-1, keepdims=True)
    return steps * widths[1:, None] * jax.lax.rsqrt(noise)


def measure(fits: LocalFits) -> tuple[Array, Array, Float[Array, "k details"]]:
    """Some rows `(k, d)`, their shares of the weight, and the energy of each detail at each.

    Piles and ties would pass for detail, so they are allowed for wherever that is cheap.
    """
    many = fits.rows.exceeds(recipe.ROWS.small_capacity)
    noisier = fits.rows.squares.sum() * fits.rows.effective_count  # if the rows were rounded
    plain = fits.rows.without_piles()
    rows = either(many ^ True, lambda: level_piles(plain), lambda: plain)
    # Under vmap, one lane's few rows take all lanes down that branch.
    rows = select(jnp.asarray(many), plain, rows)
    fits = dataclasses.replace(fits, rows=rows, count=1 / rows.squares.sum())
    sites, shares, sums = _survey(
        fits, recipe.SURVEY_SITES, jnp.asarray(ladder(rows.points.dtype)), 3
    )
    energies = linalg.squared_norm(_details(fits, sites, sums)) / noisier + recipe.ENERGY_RANGE[0]
    # Without a ceiling, one sharp edge would open the gates far beyond its own reach.
    return sites, shares, energies / (1 + energies / recipe.ENERGY_RANGE[1])


def log_signal(here: Array, overall: Array) -> Float[Array, " details"]:
    """The log probability that a detail is signal, from its mean energy here and in the sample.

    Under pure noise both are about one. The whole sample's is the more sensitive, but its term is
    bounded: detail elsewhere lowers the energy that is needed here, and does not replace it.
    """
    bias, by_here, by_all = recipe.GATE
    return jax.nn.log_sigmoid(bias + by_here * jnp.log(here) + by_all * (1 - overall**-2))


def _whitened(sample: Sample, root: Array) -> LocalFits:
    return LocalFits(sample.mapped(linalg.inverse(root)), 1 / sample.squares.sum())


def _squared(sample: Sample, root: Array) -> Array:
    """The nearest root in whose coordinates the walls meet at right angles."""
    if sample.walls is None:
        return root
    return jnp.linalg.cholesky(sample.walls.squared(root @ root.T))


def _within(sample: Sample, root: Array) -> Array:
    """The root, shrunk until the widest kernel fits into every period and between all walls."""
    if sample.domain is None or not sample.domain.closed:
        return root
    widths = (
        recipe.LADDER[0] * recipe.DOMAIN.widths_across * linalg.norm(sample.domain.spans() @ root)
    )
    return root * (1 + jnp.sum(widths**16)) ** (-1 / 16)


def choose_root(sample: Sample) -> Float[Array, "d d"]:
    """R such that in z = R⁻¹x the density is about equally rough in every direction.

    First the Fisher information of location becomes the identity: that finds the clusters' own
    shape, where the covariance would find their arrangement. Then the energy of the finest details
    that stand out from the noise is evened out. Last, R shrinks if those details lie so low on
    the ladder that few widths are left below them.
    """
    dimension, few = sample.dimension, level_piles(sample.thin(recipe.SHAPE_ROWS).without_piles())
    rate = (few.effective_count / 2000) ** (-1 / (dimension + 4))
    pilot = (recipe.INFORMATION_WIDTH * math.sqrt(dimension / 2) * rate)[None]

    covariance = robust_covariance(few)

    def to_unit_information(root: Array, _: None) -> tuple[Array, None]:
        fits = _whitened(few, root)
        shares, sums = _survey(fits, recipe.SHAPE_SITES, pilot, 2)[1:]
        scores, counts = fits.gaussians(sums, pilot, 2.0)[0][:, 0], sums[:, 0, 0]
        weights = shares * counts / (counts + recipe.SUPPORT.fewest_neighbours) + 1e-12
        information = (scores.T * weights) @ scores / weights.sum()
        # It is at least the inverse covariance. A little of that holds it up when rows are few.
        information += linalg.sandwich(root.T, linalg.inverse(covariance)) / (1 + counts @ shares)
        if few.domain is not None and few.domain.closed:
            # Around a period it may be nil. No kernel needs to be wider than a uniform density.
            spans = few.domain.spans() @ root
            information += 12 * spans.T @ spans
        return root @ jnp.linalg.cholesky(linalg.inverse(information)), None

    def to_even_roughness(root: Array, _: None) -> tuple[Array, Array]:
        root = _within(few, _squared(few, root))
        fits = _whitened(few, root)
        sites, shares, sums = _survey(fits, recipe.SHAPE_SITES, jnp.asarray(ladder(root.dtype)), 3)
        energies = jnp.tensordot(shares, linalg.outer(_details(fits, sites, sums)), 1)
        totals = linalg.trace(energies) + recipe.ENERGY_RANGE[0]
        logs = jnp.log(totals)
        weights = jax.nn.softmax(-2 * (logs - math.log(recipe.SHAPE_ENERGY)) ** 2 - logs)
        energy = jnp.tensordot(weights, energies, 1)
        stretch = spectra.spectral(lambda v: v ** (-2 * recipe.SHAPE_POWER), energy)
        stretch = jnp.linalg.cholesky(stretch)
        return root @ stretch * jnp.exp(-linalg.log_determinant(stretch) / dimension), totals

    root = jnp.linalg.cholesky(covariance)
    root = lean_scan(to_unit_information, root, None, recipe.SHAPE_ROUNDS[0])[0]
    root, totals = lean_scan(to_even_roughness, root, None, recipe.SHAPE_ROUNDS[1])
    used = jnp.exp(jnp.cumsum(log_signal(totals[-1], totals[-1]))).sum()
    root *= 2 ** (-jax.nn.softplus(2 * (used + recipe.SPARE_WIDTHS - totals.shape[1])) / 4)
    return _within(few, _squared(few, root))
