"""Estimates whose logarithm at a point is a function of the kernel sums there."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxband._estimators.estimator import Estimator
from jaxband._estimators.hermite import Totals, Widths
from jaxband._estimators.local_fit import LocalFits, Points
from jaxband._sample.sample import Sample, Terms
from jaxband._xla import linalg, taylor
from jaxband._xla.batching import chunk_size, map_leading, map_points
from jaxband._xla.jet import Jet

T = TypeVar("T")


class LocalEstimate(Estimator):
    """A subclass gives log f̂ as a Taylor series; the jet and each row's effect follow."""

    sample: Sample
    #: R⁻¹, which maps a point x to the coordinates z of `fits`.
    whiten: Float[Array, "d d"]
    fits: LocalFits

    @property
    @abc.abstractmethod
    def widths(self) -> Widths:
        """Of the kernels that are summed, in z."""

    @property
    def points_at_once(self) -> int:
        """How many points `log_series` may be given."""
        return chunk_size(self.sample.dimension**5)

    @abc.abstractmethod
    def log_series(self, z: Points, sums: Totals, order: int) -> taylor.Series:
        """log f̂ in z, less `log_constant`. Far out, it has a value where f̂ itself underflows."""

    @property
    def log_constant(self) -> Float[Array, ""]:
        """The logarithm of the factor that turns N/hᵈ into a density of x."""
        scale = linalg.log_determinant(self.whiten) - jnp.log(self.fits.count)
        return scale - self.sample.dimension / 2 * math.log(2 * math.pi)

    def at_each(self, function: Callable[[Points, Totals, int], T], z: Points, order: int) -> T:
        """A function of points, their sums and the order of a series, at all the points z."""
        sums = self.fits.sums(z, self.widths, 2 + order)
        return map_points(lambda z, sums: function(z, sums, order), self.points_at_once, z, sums)

    def as_jet(self, logs: taylor.Series) -> Jet:
        """f̂ with its derivatives in x, from `log_series`."""
        density = taylor.exp(logs, self.log_constant)
        return taylor.as_jet(density).pulled_back(self.whiten)

    def jet(self, x: Points, order: int) -> Jet:
        return self.as_jet(self.at_each(self.log_series, linalg.apply(self.whiten, x), order))

    def influence(self, x: Float[Array, "m d"], response: Jet) -> Terms:
        if response.hessian is not None:
            raise ValueError(
                'With bandwidth="adaptive" or with bounds, this method cannot take a function as '
                "flow. Leave method at its default, or use Bootstrap()."
            )
        z = linalg.apply(self.whiten, x)
        of_gradient = response.gradient
        of_value = jnp.zeros_like(of_gradient[..., 0]) if response.value is None else response.value
        mixes = jnp.concatenate([of_value[..., None], of_gradient @ self.whiten.T], axis=-1)

        def value_and_gradient(z: Points, sums: Totals) -> Float[Array, " 1+d"]:
            return taylor.exp(self.log_series(z, sums, 1), self.log_constant)[0]

        sums = self.fits.sums(z, self.widths, 3)
        in_sums = map_leading(jax.jacrev(value_and_gradient, 1), self.points_at_once, z, sums)
        derivatives = self.fits.in_rows(sums)[0].shape[-1]
        slopes = jnp.einsum("mcj,mjwp->mcwp", mixes, in_sums[..., :derivatives])
        effects = self.fits.effects(z, jnp.tile(self.widths, (len(z), 1)), slopes)
        return lambda rows: effects(self.whiten @ rows)

    def refit(self, sample: Sample) -> Self:
        fits = LocalFits(sample.mapped(self.whiten), self.fits.count)
        return dataclasses.replace(self, sample=sample, fits=fits)
