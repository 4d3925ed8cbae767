"""How far the adaptive estimate keeps each detail at a place: its gate, between zero and one.

A gate opens where the rows around show more energy in that detail than noise would give.
docs/adaptive.md has the formulas.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband._estimators import hermite
from jaxband._estimators.ladder import (
    LOCAL_SLOPE,
    PRIOR_LOG_ODDS,
    design_effects,
    detail_variances,
    overall_log_odds,
)
from jaxband._estimators.local_fit import Points
from jaxband._estimators.normal_fit import EMPTY_COUNT
from jaxband._estimators.survey import Survey
from jaxband._sample.sample import Sample
from jaxband._xla import linalg, taylor

# Over which a detail's energy is averaged around a point, in that detail's width.
_ENERGY_WINDOW = 1.7

# Added to the odds of a gate, so that their logarithm has derivatives.
_LEAST_ODDS = 1e-9
#: A gate is at most N/(N + this), where N rows lie under the kernel.
GATE_ROWS = 2.0
# Past so many it nears one quickly. A detail may be huge, and a hundredth of it would be an error.
_PLENTY_OF_ROWS = 20.0
# In standard errors: a detail whose own value is this large is as likely to be signal as not.
_PLAIN_SCORE = 7.0


def _log_enough_rows(rows: taylor.Series, widths: np.ndarray) -> taylor.Series:
    """The logarithm of 1/(1 + (2/Nⱼ)^(2 log₂ λⱼ)/(1 + (Nⱼ/20)²)) for each detail."""
    powers = 2 * np.log2(widths[:-1] / widths[1:])[:, None, None]
    rows = taylor.plus(rows, EMPTY_COUNT)
    logs = taylor.log(rows / GATE_ROWS)
    plenty = -taylor.log_sigmoid(-2 * taylor.log(rows / _PLENTY_OF_ROWS))
    return taylor.log_sigmoid(powers * logs + plenty)


def _swamped_odds(counts: taylor.Series, rows: taylor.Series) -> taylor.Series:
    """The odds from a wider kernel that holds fewer rows, and so is the noisier of the two."""
    gain = taylor.plus(taylor.quotient(rows, taylor.plus(counts[..., :-1, :, :], 1.0)), -1.0)
    gain = taylor.limited(gain * (taylor.value(gain) > 0), 10.0)
    return 10 * taylor.product(gain, gain)


class Evidence(NamedTuple):
    """The details' energy at the sites and their periodic images, and the worth of a row."""

    sites: Float[Array, "d k"]
    #: The logarithm of each site's share; and of that times each detail's energy.
    log_weights: Float[Array, "2 details k"]
    log_odds: Float[Array, " details"]
    #: So many rows under a kernel could be one observation.
    lump: Float[Array, ""]
    #: How many dependent rows are worth one, at each width; None if they are independent.
    design_effects: Float[Array, " widths"] | None

    @classmethod
    def of(cls, found: Survey, rows: Sample) -> "Evidence":
        sites, shares = found.sites
        domain = rows.domain
        factors = jnp.stack([jnp.ones_like(found.energies.T), found.energies.T])
        # No share is so small that a window around its site could be empty.
        log_weights = jnp.log(factors * (shares + 1e-20))
        if domain is not None and domain.periodic:
            shifts = domain.shifts()
            sites = (shifts[:, None] + sites).reshape(-1, sites.shape[1])
            log_weights = jnp.tile(log_weights, len(shifts))
        log_odds = overall_log_odds(shares @ found.energies)
        return cls(sites.T, log_weights, log_odds, found.lump, design_effects(rows))

    def _log_energy(self, z: Points, widths: np.ndarray, order: int) -> taylor.Series:
        """log Eⱼ(z): of each detail's mean energy under a window around z."""
        dimension = z.shape[-1]
        windows = _ENERGY_WINDOW * widths[1:]
        offsets = jnp.clip(self.sites - z[..., None], -1e6, 1e6)
        squares = linalg.squared_norm(offsets.mT)
        # A mean is a ratio, so its weights are taken over the nearest site's, which cannot vanish.
        nearest = jax.lax.stop_gradient(squares.min(axis=-1, keepdims=True))
        excess = jnp.abs(squares - nearest)[..., None, None, :]
        terms = jnp.exp(self.log_weights - excess * (0.5 / windows**2)[:, None])

        # The derivatives leave out −I/window² times the sum, which cancels in the ratio too.
        monomials = hermite.monomials(list(jnp.unstack(offsets, axis=-2)), order)
        moments = jnp.einsum("...sjk,...pk->...sjp", terms, monomials)
        sums = taylor.stretched(hermite.as_series(moments, dimension, order), windows**2)
        of_shares, of_energies = jnp.unstack(taylor.log(sums), axis=-4)
        return of_energies - of_shares

    def _independent(self, counts: taylor.Series) -> taylor.Series:
        """The independent rows under each detail's kernel, from N at each width."""
        counts = counts[..., 1:, :, :] * (taylor.value(counts[..., 1:, :, :]) > 0)
        # A few heavy rows far out may swamp a kernel. It still has those under any narrower one.
        is_finer = np.tri(counts.shape[-3], dtype=bool).T
        fullest = jnp.where(is_finer, counts[..., None, :, 0, 0], -1).argmax(axis=-1)
        choice = jax.nn.one_hot(fullest, len(is_finer), dtype=counts.dtype)
        counts = jnp.einsum("...jk,...krc->...jrc", choice, counts)
        effects = self.design_effects
        return counts if effects is None else counts / effects[1:, None, None]

    def _plain_odds(
        self, rows: taylor.Series, details: taylor.Series, widths: np.ndarray
    ) -> taylor.Series:
        """The odds from a detail's own rise, which shows a group too rare to have any site."""
        noise = detail_variances(len(self.sites), widths, order=0)[:, None, None]
        rises = details * (taylor.value(details) > 0)
        squares = taylor.product(rows, taylor.product(rises, rises))
        ratio = taylor.limited(squares / (noise * self.lump * _PLAIN_SCORE**2), 30.0)
        ratio = taylor.product(ratio, ratio)
        return taylor.product(ratio, ratio)

    def gates(
        self,
        z: Points,
        counts: taylor.Series,
        details: taylor.Series,
        widths: np.ndarray,
        order: int,
    ) -> taylor.Series:
        """Wⱼ: the probability that each detail, and every coarser one, is needed and shown."""
        log_energy = self._log_energy(z, widths, order)
        own = taylor.exp(taylor.plus(LOCAL_SLOPE * log_energy, self.log_odds))
        rows = self._independent(counts)
        own += self._plain_odds(rows, details, widths) + _swamped_odds(counts, rows)
        so_far = np.tri(len(widths) - 1)
        log_shown = taylor.combined(so_far, _log_enough_rows(rows, widths))

        # A detail is needed if it is signal, or lies on the way to a finer one that is.
        finer = taylor.combined(
            1 - so_far, taylor.product(own, taylor.exp(log_shown, PRIOR_LOG_ODDS))
        )
        odds = taylor.plus(own + finer, _LEAST_ODDS)
        log_gates = taylor.combined(so_far, taylor.log_sigmoid(taylor.log(odds))) + log_shown
        return taylor.exp(taylor.combined(np.eye(len(widths), len(so_far), -1), log_gates))
