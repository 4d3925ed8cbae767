"""What clustering reads of an estimate at some points: its heights, and their uncertainty.

Points are in the frame. Lengths and derivatives are in z = `ruler` x, where the kernel is round.
"""

import abc
import dataclasses
import functools
import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband._clusters.merging import with_rows_merged
from jaxband._estimators.adaptive import Adaptive, noise_margin
from jaxband._estimators.estimator import Estimator
from jaxband._estimators.ladder import cell_effects
from jaxband._estimators.surface import logarithm
from jaxband._inference.uncertainty import Logs, Uncertainty
from jaxband._sample.sample import Sample
from jaxband._xla import linalg
from jaxband._xla.control import fetch
from jaxband._xla.jet import Jet

#: The log of the share of one row's peak below which f̂ counts as zero.
LOWEST_LEVEL = -25.0

Points = Float[Array, "m d"]


class Soundings(NamedTuple):
    """log f̂ at m points."""

    #: In units of the peak that one row makes under a kernel of width one.
    levels: Float[np.ndarray, " m"]
    slopes: Float[np.ndarray, "m d"]
    bends: Float[np.ndarray, "m d d"]
    #: The local kernel width, which is one for an estimate of one bandwidth.
    widths: Float[np.ndarray, " m"]
    #: The adaptive estimate's b, ∇b, h and ν. Other estimates have 0, 0, 1 and 1.
    biases: Float[np.ndarray, " m"]
    bias_slopes: Float[np.ndarray, "m d"]
    scales: Float[np.ndarray, " m"]
    noise_widths: Float[np.ndarray, " m"]
    #: The logarithm of a typical row's weight over that of the rows there, or zero.
    log_lightness: Float[np.ndarray, " m"]

    def of(self, some: np.ndarray | slice) -> "Soundings":
        """Those at some of the points."""
        return Soundings(*(part[some] for part in self))

    def joined(self, other: "Soundings") -> "Soundings":
        """These, and then the others."""
        return Soundings(*(np.concatenate(parts) for parts in zip(self, other, strict=True)))


class Sounder(eqx.Module):
    """Reads one kind of estimate."""

    #: The kernel's width over its extent, under which rows are counted.
    width_per_extent: eqx.AbstractClassVar[float]

    @staticmethod
    def of(estimator: Estimator) -> "Sounder":
        """The one that suits an estimate."""
        if isinstance(estimator, Adaptive):
            return OfAdaptive(with_rows_merged(estimator), estimator.fits.rows)
        return OfOneBandwidth(estimator)

    @abc.abstractmethod
    def ruler(self) -> Float[Array, "d d"]:
        """The matrix that measures a step in z."""

    @abc.abstractmethod
    def smooth_rows(self) -> Sample:
        """The rows whose density is estimated."""

    @abc.abstractmethod
    def sound(self, points: Points) -> tuple[Array, ...]:
        """The fields of `Soundings`."""

    @abc.abstractmethod
    def uncertainty(self, points: Points, noise_widths: Array, bias_guess: Logs) -> Uncertainty:
        """Its sources of noise are those of `Sample.sketch`, and so the same at all points."""

    def noise_margin(self) -> float:
        """The factor by which that variance was raised, for signal that was smoothed away."""
        return 1.0


class OfOneBandwidth(Sounder):
    """A kernel estimate, or a caller's own."""

    estimator: Estimator

    width_per_extent: ClassVar[float] = 1.0

    def _origin(self) -> Float[Array, " d"]:
        return jnp.zeros(self.estimator.sample.dimension, self.estimator.sample.points.dtype)

    def ruler(self) -> Float[Array, "d d"]:
        return self.estimator.reference(self._origin()).ruler

    def one_row(self) -> Float[Array, ""]:
        """The height of the peak that one row of average weight makes."""
        height = self.estimator.reference(self._origin()).normalizer
        return height / self.estimator.sample.effective_count

    def smooth_rows(self) -> Sample:
        return self.estimator.sample

    def sound(self, points: Points) -> tuple[Array, ...]:
        lowest = math.exp(LOWEST_LEVEL) * self.one_row()
        logs = jax.vmap(logarithm, (0, None))(self.estimator.jet(points, 2), lowest)
        heights, slopes, bends = logs.pulled_back(linalg.inverse(self.ruler()))
        levels = jnp.fmax(jnp.log(heights / self.one_row()), LOWEST_LEVEL)
        ones = jnp.ones_like(levels)
        return (levels, slopes, bends, ones, 0 * ones, jnp.zeros_like(slopes), ones, ones, 0 * ones)

    def uncertainty(self, points: Points, noise_widths: Array, bias_guess: Logs) -> Uncertainty:
        unrule = linalg.inverse(self.ruler())
        value, gradient, _ = self.estimator.jet(points, 1)
        scale = 1 / jnp.hypot(value, math.exp(LOWEST_LEVEL) * self.one_row())[:, None]
        of_value = jnp.pad(-scale * gradient @ unrule, ((0, 0), (1, 0)), constant_values=1)
        response = Jet(scale * of_value, scale[..., None] * jnp.pad(unrule.T, ((1, 0), (0, 0))))
        factor = self.estimator.sample.sketch(self.estimator.influence(points, response))
        return Uncertainty(jnp.nan_to_num(factor), jnp.zeros_like(bias_guess))


class OfAdaptive(Sounder):
    """The default estimate."""

    #: Of rows that may have been merged.
    estimator: Adaptive
    #: The rows themselves, in z.
    rows: Sample

    # That makes it about a plug-in bandwidth.
    width_per_extent: ClassVar[float] = 0.4

    def ruler(self) -> Float[Array, "d d"]:
        return self.estimator.whiten

    def smooth_rows(self) -> Sample:
        return self.estimator.sample.smooth_part()

    def sound(self, points: Points) -> tuple[Array, ...]:
        view = self.estimator.view(linalg.apply(self.ruler(), points))
        widths = self.width_per_extent * view.extents
        rest = (view.biases, view.bias_slopes, view.scales, view.noise_widths, view.log_lightness)
        return (*view.log, widths, *rest)

    def uncertainty(self, points: Points, noise_widths: Array, bias_guess: Logs) -> Uncertainty:
        fits, rows = self.estimator.fits, self.rows
        z = rows.wrap(linalg.apply(self.ruler(), points))
        widths = noise_widths[:, None]
        sums = fits.sums(z, widths, 3)
        _, slopes = fits.linearized(z, sums, widths)

        def effects_at(block: Array, z: Array, width: Array, slopes: Array) -> Array:
            # Points may lie far apart, so each is its own origin. Under ν, a row has one image.
            offsets = block - z[:, None]
            offsets = offsets if rows.domain is None else rows.domain.wrap_block(offsets)
            return fits.effects(jnp.zeros_like(z[None]), width[None], slopes[None])(offsets)[0]

        def terms(block: Array) -> Array:
            return jax.vmap(functools.partial(effects_at, block))(z, widths, slopes)

        factor = jnp.nan_to_num(dataclasses.replace(rows, domain=None).sketch(terms))
        counts = fits.in_rows(sums)[0][:, 0, 0]
        effects = cell_effects(rows, noise_widths)
        return Uncertainty.of(factor, bias_guess, noise_widths, counts, effects)

    def noise_margin(self) -> float:
        return float(noise_margin(float(fetch(self.estimator.fits.count))))
