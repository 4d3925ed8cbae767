"""The kernel's shape for the adaptive estimate, and the details' energy in that shape.

The matrix R makes the density about equally rough in every direction of z = R⁻¹x. First the Fisher
information of location becomes the identity: that finds the clusters' own shape, where the
covariance would find their arrangement. Then the energy of the finest details that stand out from
the noise is evened out. Last, R shrinks if those details lie so low on the ladder that few widths
are left below them.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband._estimators.hermite import Totals
from jaxband._estimators.ladder import (
    BASE_WIDTH,
    ENERGY_FLOOR,
    FINER_WIDTHS,
    LOCAL_SLOPE,
    PRIOR_LOG_ODDS,
    design_effects,
    energies,
    finer_ladder,
    ladder,
    overall_log_odds,
    standardized_details,
)
from jaxband._estimators.local_fit import LocalFits
from jaxband._estimators.sites import Sites, condensed
from jaxband._sample.domain import WIDTHS_ACROSS, Domain
from jaxband._sample.layout import SMALL_CAPACITY
from jaxband._sample.sample import Sample
from jaxband._sample.scatter import count_copies, level_piles, robust_covariance
from jaxband._xla import linalg
from jaxband._xla.control import lean_scan, only_if, select

# From which the kernel's shape is chosen.
_SHAPE_ROWS = 2048
# At which the Fisher information is read, in the plane with 2,000 rows.
_INFORMATION_WIDTH = 0.7
# In each round, the kernel holds this share of the rows that one of that width would. A kernel that
# reaches from one cluster to the next would never learn how narrow they are. A wide one then
# undoes what the narrow ones' noise did.
_CROWDINGS = np.array([1 / 96, 1 / 4, 2, 1])
# In each of them, one over the most that a squared score counts for, in typical ones.
_SCORE_LIMITS = np.array([1 / 6, 1 / 6, 1 / 6, 0])
# Rows' worth of caution in a score.
_SCORE_CAUTION = 2.0
# A score counts half if this many rows lie under its kernel.
_SCORE_ROWS = 4.0
# That of the details which set the directions' widths.
_TELLING_ENERGY = 3.0
# The share of their unevenness that one round takes out.
_EVENING_STEP = 0.6
_ROUGHNESS_ROUNDS = 2
# Widths that are kept below the finest at which those rows show detail.
_SPARE_WIDTHS = 3

Matrix = Float[Array, "d d"]


class Survey(NamedTuple):
    """R⁻¹, and what the rows show in the coordinates z."""

    whiten: Matrix
    sites: Sites
    energies: Float[Array, "k details"]
    #: The kernel sums at the sites, for weights that sum to one.
    sums: Totals
    #: The most copies that any row has.
    lump: Float[Array, ""]


def _in_shape(sample: Sample, whiten: Matrix) -> Sample:
    """The rows in z. The fits need a domain only for its walls and periods."""
    is_open = sample.domain is None or sample.domain.is_open
    return (dataclasses.replace(sample, domain=None) if is_open else sample).mapped(whiten)


def _fits(sample: Sample, whiten: Matrix, count: Array) -> LocalFits:
    fits = LocalFits(_in_shape(sample, whiten), count, counts_locally=True)
    return fits.with_summary(finer_ladder()[-1])


def _suited(domain: Domain | None, whiten: Matrix) -> Matrix:
    """The nearest shape in which the walls meet at right angles, and the widest kernel fits."""
    if domain is None or domain.is_open:
        return whiten
    if len(domain.walled) > 1:
        root = linalg.inverse(whiten)
        whiten = linalg.whitener(domain.squared(root @ root.T))
    if not domain.closed:
        return whiten
    shares = linalg.squared_norm(domain.spans() @ linalg.inverse(whiten))
    excess = (BASE_WIDTH * WIDTHS_ACROSS) ** 2 * shares
    return whiten * (1 + jnp.sum(excess**8)) ** (1 / 16)


def _mean_outer(shares: Float[Array, " k"], scores: Float[Array, "k d"], limit: Array) -> Matrix:
    """The mean of s sᵀ, where no square counts for over their geometric mean over `limit`.

    Beside a spike, the few sites whose kernels reach it have huge scores. Those point to the spike
    from wherever the sites happen to lie, and would skew the kernel further in each round.
    """
    squares = linalg.squared_norm(scores) + 1e-12
    typical = jnp.exp(shares @ jnp.log(squares))
    weights = shares / jnp.hypot(1, limit * squares / typical)
    return (weights * scores.T) @ scores / weights.sum()


def _information(rows: Sample, sites: Sites, spread: Matrix, limit: Array) -> Matrix:
    """The Fisher information of location, under a kernel of width one.

    `spread` maps a step to the coordinates that whiten the covariance.
    """
    fits = LocalFits(rows, rows.distinct_count, counts_locally=True)
    width = np.ones(1, spread.dtype)
    sums = fits.sums(sites.points, width, 2)
    counts = fits.in_rows(sums)[0][:, 0, 0]
    scores = fits.gaussians(sums, width, _SCORE_CAUTION)[0][:, 0]
    weights = sites.shares * counts / (counts + _SCORE_ROWS) + 1e-12
    information = _mean_outer(weights / weights.sum(), scores, limit)
    # It is at least the inverse covariance. A little of that holds it up when rows are few.
    information += spread.T @ spread / (1 + sites.shares @ counts)
    if rows.domain is None or not rows.domain.closed:
        return information
    # Around a period it may be nil. No kernel needs to be wider than a uniform density.
    spans = rows.domain.spans()
    return information + 12 * spans.T @ spans


def _by_information(rows: Sample, sites: Sites, first: Matrix, copies: Array) -> Matrix:
    """The shape in which the information is the identity, from one that whitens the covariance.

    A typical row has so many `copies`.
    """
    dimension = rows.dimension
    shrinkage = (rows.distinct_count / 2000) ** (-1 / (dimension + 4))
    usual_width = _INFORMATION_WIDTH * math.sqrt(dimension / 2) * shrinkage

    def refine(whiten: Matrix, stage: tuple[Array, Array]) -> tuple[Matrix, None]:
        crowding, limit = stage
        # A narrow kernel must still hold several distinct rows.
        crowding = jnp.minimum(crowding * copies, jnp.maximum(crowding, 1))
        whiten /= usual_width * crowding ** (1 / dimension)
        spread = first @ linalg.inverse(whiten)
        information = _information(_in_shape(rows, whiten), sites.mapped(whiten), spread, limit)
        return linalg.precision_root(information) @ whiten, None

    stages = (_CROWDINGS.astype(first.dtype), _SCORE_LIMITS.astype(first.dtype))
    return lean_scan(refine, first, stages)[0]


def _roughness(by_detail: Float[Array, "details d d"], quiet: Float[Array, ""]) -> Matrix:
    """The metric in which details are more even and finer ones are left, from each mean v vᵀ.

    Condensed rows lack the share `quiet` of a sample's noise, which keeps the kernel round.
    """
    dimension = by_detail.shape[-1]
    eye = np.eye(dimension, dtype=by_detail.dtype)
    totals = jnp.linalg.trace(by_detail) + ENERGY_FLOOR
    noisy = totals + quiet
    weights = jnp.exp(-2 * jnp.log(noisy / _TELLING_ENERGY) ** 2) / noisy + 1e-30
    matrices = by_detail + quiet / dimension * eye
    roughness = jnp.tensordot(weights, matrices, 1) / (weights @ noisy) + 1e-6 * eye
    unit_roughness = roughness * linalg.determinant(roughness) ** (-1 / dimension)
    blend = (1 - _EVENING_STEP) * eye + _EVENING_STEP * unit_roughness

    # As in a gate, a detail is in use if it is signal or lies on the way to a finer one that is.
    own = jnp.exp(overall_log_odds(totals) + LOCAL_SLOPE * jnp.log(totals))
    odds = own + math.exp(PRIOR_LOG_ODDS) * (jax.lax.cumsum(own, reverse=True) - own)
    in_use = jnp.cumprod(odds / (1 + odds)).sum()
    reserve = jax.nn.softplus(2 * (in_use + _SPARE_WIDTHS - len(totals)))
    log_size = reserve * math.log(2) / 2 - jnp.log(linalg.determinant(blend)) / dimension
    return jnp.exp(log_size) * blend


class _Look(NamedTuple):
    """What one pass over the rows shows at the sites, in one shape."""

    whiten: Matrix
    #: For weights that sum to one.
    sums: Totals
    details: Float[Array, "k details d"]

    @classmethod
    def at(cls, sample: Sample, sites: Sites, whiten: Matrix) -> "_Look":
        whiten = _suited(sample.domain, whiten)
        fits = _fits(sample, whiten, sample.distinct_count)
        sites = sites.mapped(whiten)
        sums = fits.sums(sites.points, ladder(fits.rows), 3)
        details = standardized_details(fits, sites, sums, design_effects(fits.rows))
        return cls(whiten, sums / fits.count, details)


def _by_roughness(few: Sample, every: Sample, sites: Sites, whiten: Matrix, quiet: Array) -> _Look:
    """The look at all the rows, after a few of them have evened out the details' energy."""

    def refine(whiten: Matrix, rows: Sample) -> tuple[Matrix, _Look]:
        look = _Look.at(rows, sites, whiten)
        by_detail = jnp.tensordot(sites.shares, linalg.outer(look.details[:, -FINER_WIDTHS:]), 1)
        return linalg.precision_root(_roughness(by_detail, quiet)) @ look.whiten, look

    if few.limits != every.limits:
        whiten, _ = lean_scan(
            lambda whiten, _: refine(whiten, few), whiten, None, _ROUGHNESS_ROUNDS
        )
        return _Look.at(every, sites, whiten)
    # If both are stored alike, the last look is one more turn of the loop, and is compiled with it.
    is_last = np.arange(_ROUGHNESS_ROUNDS + 1) == _ROUGHNESS_ROUNDS
    _, looks = lean_scan(lambda now, last: refine(now, select(last, every, few)), whiten, is_last)
    return _Look(*(part[-1] for part in looks))


def _shape_rows(sample: Sample, room: int) -> Sample:
    """The rows themselves if they are few, and else `condensed`; stored with so much room."""
    if sample.limits[1] <= _SHAPE_ROWS:
        return sample
    few = sample.thin(room, _SHAPE_ROWS)
    many = sample.exceeds(_SHAPE_ROWS)
    stand_ins = few.with_first(*only_if(many, lambda: condensed(sample, _SHAPE_ROWS)))
    return select(jnp.asarray(many), stand_ins, few)


def survey(sample: Sample) -> tuple[Survey, LocalFits]:
    """The survey, and the fits to the rows in its coordinates.

    Ties would pass for detail, so the survey cuts them down. The fits take them as they are.
    """
    smooth = sample.without_piles()
    copies = count_copies(smooth)
    levelled = level_piles(smooth, copies)

    room = sample.limits[1]
    # On a CPU the padding costs nothing, so the few rows can be stored as all of them are.
    stored_alike = _SHAPE_ROWS < room <= SMALL_CAPACITY and sample.skips_padding
    few = _shape_rows(levelled, room if stored_alike else _SHAPE_ROWS)
    every = levelled.thin(room, room) if stored_alike else levelled
    quiet = (1 - few.count / sample.count).astype(copies.dtype)
    typical_copies = jnp.maximum(jnp.vdot(levelled.weights, copies) * (1 - quiet), 1)

    compact = few.thin(_SHAPE_ROWS)
    whiten = linalg.whitener(robust_covariance(compact))
    sites = Sites.of(compact.bulk(), whiten)
    whiten = _by_information(compact, sites, whiten, typical_copies)
    whiten, sums, details = _by_roughness(few, every, sites, whiten, quiet)
    found = Survey(whiten, sites.mapped(whiten), energies(details, every), sums, copies.max())
    return found, _fits(sample.smooth_part(), whiten, sample.effective_count)
