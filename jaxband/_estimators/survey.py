"""The kernel's shape for the adaptive estimate, and the details' energy in that shape.

The matrix R makes the density about equally rough in every direction of z = R⁻¹x. First the Fisher
information of location becomes the identity: that finds the clusters' own shape, where the
covariance would find their arrangement. Then the energy of the finest details that stand out from
the noise is evened out. Last, R shrinks if those details lie so low on the ladder that few widths
are left below them.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxband._estimators import normal_fit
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
from jaxband._types import Numbers
from jaxband._xla import linalg
from jaxband._xla.control import lean_scan, only_if, select

# From which the kernel's shape is chosen.
_SHAPE_ROWS = 2048
# At which the Fisher information is read, in the plane with 2,000 rows.
_INFORMATION_WIDTH = 0.7
# In each round, the kernel holds this share of the rows that one of that width would. A kernel that
# reaches from one cluster to the next would never learn how narrow they are. A wide one then
# undoes what the narrow ones' noise did.
_CROWDINGS = (1 / 96, 1 / 4, 2, 1)
# In each of them, the longest score. The last round takes the information as it is.
_LONGEST_SCORES = (6, 6, 6, 1e6)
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

# The width of the ladder that is nearest the one for the Fisher information, from its fine end.
_INFORMATION_RUNG = -5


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


def _score(dimension: int, sums: Float[Array, "k derivatives"]) -> Float[Array, "k d"]:
    caution = _SCORE_CAUTION
    return normal_fit.own_normal(dimension, sums, jnp.zeros((), sums.dtype), caution)[0]


def _mean_outer(shares: Float[Array, " k"], scores: Float[Array, "k d"], most: Numbers) -> Matrix:
    """The mean of s sᵀ, where no square counts for over `most` times their geometric mean.

    Beside a spike, the few sites whose kernels reach it have huge scores. Those point to the spike
    from wherever the sites happen to lie, and would skew the kernel further in each round.
    """
    squares = linalg.squared_norm(scores) + 1e-12
    typical = jnp.exp(shares @ jnp.log(squares))
    weights = shares / jnp.hypot(1, squares / typical / most)
    return (weights * scores.T) @ scores / weights.sum()


def _information(
    rows: Sample, sites: Sites, sums: Float[Array, "k derivatives"], spread: Matrix, most: Numbers
) -> Matrix:
    """The Fisher information of location, per squared width of the kernel that gave the sums.

    `spread` maps a step of one such width to the coordinates that whiten the covariance.
    """
    counts = sums[:, 0]
    scores = _score(rows.dimension, sums)
    weights = sites.shares * counts / (counts + _SCORE_ROWS) + 1e-12
    information = _mean_outer(weights / weights.sum(), scores, most)
    # It is at least the inverse covariance. A little of that holds it up when rows are few.
    information += spread.T @ spread / (1 + sites.shares @ counts)
    if rows.domain is None or not rows.domain.closed:
        return information
    # Around a period it may be nil. No kernel needs to be wider than a uniform density.
    spans = rows.domain.spans() * finer_ladder()[_INFORMATION_RUNG]
    return information + 12 * spans.T @ spans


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


def _look(fits: LocalFits, sites: Sites) -> tuple[Totals, Float[Array, "k details d"]]:
    """The sums and the standardised details at the sites, from one pass over the rows."""
    sums = fits.sums(sites.points, ladder(fits.rows), 3)
    return sums, standardized_details(fits, sites, sums, design_effects(fits.rows))


class _Round(NamedTuple):
    """What one look at the rows is for."""

    finds_information: Bool[Numbers, "..."]
    is_last: Bool[Numbers, "..."]
    #: The share of the usual number of rows that the kernel for the information holds.
    crowding: Float[Numbers, "..."]
    longest: Float[Numbers, "..."]

    @classmethod
    def plan(cls, with_last: bool, dtype: np.dtype) -> "_Round":
        """The rounds that choose the shape, and perhaps a last one on all the rows."""
        rounds = [(True, False, *pair) for pair in zip(_CROWDINGS, _LONGEST_SCORES, strict=True)]
        rounds += [(False, False, 1, 1)] * _ROUGHNESS_ROUNDS + [(False, True, 1, 1)] * with_last
        finds_information, is_last, *numbers = zip(*rounds, strict=True)
        return cls(np.array(finds_information), np.array(is_last), *np.array(numbers, dtype))


class _Progress(NamedTuple):
    """The shape for the next round, and the last round's shape and what that showed."""

    following: Matrix
    whiten: Matrix
    energies: Float[Array, "k details"]
    sums: Totals


def _round(
    few: Sample,
    every: Sample,
    sites: Sites,
    first: Matrix,
    quiet: Array,
    copies: Array,
    so_far: _Progress,
    this: _Round,
) -> tuple[_Progress, None]:
    """One look at the rows, and the shape that follows from it. `first` whitens the covariance."""
    dimension = few.dimension
    finds_information = this.finds_information
    rows = select(jnp.asarray(this.is_last), every, few)

    # The information is read at one width of the ladder, so that is scaled to suit.
    rung = float(finer_ladder()[_INFORMATION_RUNG])
    shrinkage = (rows.distinct_count / 2000) ** (-1 / (dimension + 4))
    width = _INFORMATION_WIDTH * math.sqrt(dimension / 2) * shrinkage
    # A narrow kernel must still hold several distinct rows.
    width *= jnp.clip(this.crowding * copies, max=jnp.maximum(this.crowding, 1)) ** (1 / dimension)
    whiten = so_far.following
    whiten = jnp.where(finds_information, whiten * (rung / width), _suited(rows.domain, whiten))
    fits = LocalFits(_in_shape(rows, whiten), rows.distinct_count, counts_locally=True)
    sums, details = _look(fits, sites.mapped(whiten))

    spread = rung * (first @ linalg.inverse(whiten))
    at_rung, _ = fits.in_rows(sums[:, _INFORMATION_RUNG])
    information = _information(fits.rows, sites, at_rung, spread, this.longest) / rung**2
    by_detail = jnp.tensordot(sites.shares, linalg.outer(details[:, -FINER_WIDTHS:]), 1)
    metric = jnp.where(finds_information, information, _roughness(by_detail, quiet))
    following = linalg.precision_root(metric) @ whiten
    return _Progress(following, whiten, energies(details, rows), sums / fits.count), None


def _rounds(
    few: Sample, every: Sample | None, sites: Sites, first: Matrix, quiet: Array, copies: Array
) -> _Progress:
    """They are one loop, and so are compiled once. `every` is stored as `few` is.

    A typical row has so many `copies`.
    """
    derivatives = math.comb(few.dimension + 3, 3) + 1
    blank = jnp.zeros_like(first, shape=(len(sites.shares), len(ladder(few)), derivatives))
    one_round = functools.partial(_round, few, every or few, sites, first, quiet, copies)
    rounds = _Round.plan(every is not None, first.dtype)
    return lean_scan(one_round, _Progress(first, first, blank[:, 1:, 0], blank), rounds)[0]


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

    # On a CPU the padding costs nothing, so the last look can share the rounds' program.
    room = sample.limits[1]
    one_loop = room <= _SHAPE_ROWS or (room <= SMALL_CAPACITY and sample.skips_padding)
    few = _shape_rows(levelled, room if one_loop else _SHAPE_ROWS)
    first = linalg.whitener(robust_covariance(few.thin(_SHAPE_ROWS)))
    sites = Sites.of(few.thin(_SHAPE_ROWS).bulk(), first)
    quiet = (1 - few.count / sample.count).astype(first.dtype)
    typical = jnp.maximum(jnp.vdot(levelled.weights, copies) * (1 - quiet), 1)
    if one_loop:
        every = levelled if room <= _SHAPE_ROWS else levelled.thin(room, room)
        _, whiten, found, sums = _rounds(few, every, sites, first, quiet, typical)
    else:
        whiten = _suited(sample.domain, _rounds(few, None, sites, first, quiet, typical).following)
        surveyed = LocalFits(
            _in_shape(levelled, whiten), levelled.distinct_count, counts_locally=True
        )
        sums, details = _look(surveyed.with_summary(finer_ladder()[-1]), sites.mapped(whiten))
        found, sums = energies(details, levelled), sums / surveyed.count
    fits = LocalFits(
        _in_shape(sample.smooth_part(), whiten), sample.effective_count, counts_locally=True
    )
    surveyed_sites = Survey(whiten, sites.mapped(whiten), found, sums, copies.max())
    return surveyed_sites, fits.with_summary(finer_ladder()[-1])
