"""The default estimate, which chooses its scale at each place.

log f̂ is the coarsest local fit plus the details, each times a gate between zero and one. A gate
opens where the rows around show more energy in that detail than noise would give.
docs/adaptive.md has the formulas.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxband import _recipe as recipe
from jaxband._estimators import hermite
from jaxband._estimators.estimator import Estimator
from jaxband._estimators.ladder import choose_root, ladder, log_signal, measure
from jaxband._estimators.local_fit import LocalFits, Sums
from jaxband._sample.sample import Sample, Terms
from jaxband._xla import linalg
from jaxband._xla.batching import chunk_size, map_leading
from jaxband._xla.jet import Jet

T = TypeVar("T")


def _by_width(gates: Float[Array, " details"]) -> Float[Array, " widths"]:
    """The weights of the fits, from the details' gates; each detail also predicts the next."""
    gates += recipe.EXTRAPOLATION * (gates - jnp.pad(gates[1:], (0, 1)))
    return -jnp.diff(jnp.pad(gates, 1, constant_values=(1, 0)))


class Adaptive(Estimator):
    """The estimate. It is always positive, and integrates to one only approximately."""

    sample: Sample
    #: R⁻¹, which maps a point x to the coordinates z of `fits`.
    whiten: Float[Array, "d d"]
    fits: LocalFits
    #: Surveyed rows, their weights, and the details' energies at each.
    _sites: Float[Array, "d k"]
    _shares: Float[Array, " k"]
    _energies: Float[Array, "details k"]

    @classmethod
    def of(cls, sample: Sample) -> "Adaptive":
        """Choose the shape, and survey the details."""
        if sample.dimension > recipe.ADAPTIVE_COLUMNS:
            raise ValueError(
                f'bandwidth="adaptive" serves at most {recipe.ADAPTIVE_COLUMNS} columns, but data '
                f"has {sample.dimension}. Select fewer, or use another bandwidth."
            )
        whiten = linalg.inverse(choose_root(sample))
        fits = LocalFits(sample.mapped(whiten), sample.effective_count).with_summary(
            ladder(float)[-1]
        )
        sites, shares, energies = measure(fits)
        return cls(
            sample=sample,
            whiten=whiten,
            fits=fits,
            _sites=sites.T,
            _shares=shares,
            _energies=energies.T,
        )

    @property
    def _widths(self) -> Float[Array, " widths"]:
        return jnp.asarray(ladder(self.whiten.dtype))

    def _at_each(self, function: Callable[[Array, Sums], T], z: Array, degree: int) -> T:
        """A function of one point and its sums, at each of the points z."""
        size = chunk_size(self._energies.size * z.shape[-1])
        return map_leading(function, size, z, self.fits.sums(z, self._widths, degree))

    def _gates(self, z: Float[Array, " d"], counts: Array) -> Float[Array, " details"]:
        """The probability that each detail, and every coarser one, is signal that rows can show."""
        widths = self._widths[1:, None]
        # Axis by axis. As a reduction, its second derivative sums a product of two broadcasts, for
        # which the CPU compiler of jax 0.10 returns garbage.
        squares = sum(linalg.clip(row - z[k], -1e6, 1e6) ** 2 for k, row in enumerate(self._sites))
        squares = jnp.where(self._shares > 0, squares, jnp.inf)
        squares = linalg.clip(squares - jax.lax.stop_gradient(squares.min()), 0, 1e6)
        near = jnp.exp(squares * (-0.5 / (recipe.GATE_WINDOW * widths) ** 2))
        here = (near * self._energies) @ self._shares / (near @ self._shares)
        rows = jax.nn.relu(counts) + recipe.EMPTY_COUNT
        logs = log_signal(here, self._energies @ self._shares) - jnp.log1p(recipe.GATE_ROWS / rows)
        return jnp.exp(jnp.tri(len(logs), dtype=logs.dtype) @ logs)

    def _log_jet(self, z: Float[Array, " d"], sums: Sums) -> Float[Array, " 1+d"]:
        """log f̂ with its gradient in z."""
        dimension, widths = len(z), self._widths
        fits = self.fits.logs(sums, widths)

        def blend(step: Array) -> tuple[Array, Array]:
            counts = sums[1:, 0] + linalg.apply(sums[1:, 1 : dimension + 1], step) / widths[1:]
            blended = _by_width(self._gates(z + step, counts)) @ fits
            return blended[0], blended

        of_gates, blended = jax.jacfwd(blend, has_aux=True)(jnp.zeros_like(z))
        constant = linalg.log_determinant(self.whiten) - dimension / 2 * math.log(2 * math.pi)
        return blended + jnp.append(constant - jnp.log(self.fits.count), of_gates)

    def jet(self, x: Float[Array, "... d"], order: int) -> Jet:
        def first_order(z: Array, sums: Sums) -> Jet:
            log = self._log_jet(z, sums)
            return Jet(jnp.exp(log[0]), jnp.exp(log[0]) * log[1:])

        def at(z: Array, sums: Sums) -> Jet:
            if order < 2:
                return Jet(*first_order(z, sums)[: order + 1])

            def nearby(step: Array) -> tuple[Array, Jet]:
                jet = first_order(z + step, hermite.moved(sums, step / self._widths[:, None]))
                return jet.gradient, jet

            hessian, jet = jax.jacfwd(nearby, has_aux=True)(jnp.zeros_like(z))
            return jet._replace(hessian=(hessian + hessian.T) / 2)

        z = linalg.apply(self.whiten, x)
        return self._at_each(at, z, max(3, order + 2)).pulled_back(self.whiten)

    def _gates_at(self, z: Float[Array, "... d"]) -> Float[Array, "... details"]:
        return self._at_each(lambda z, sums: self._gates(z, sums[1:, 0]), z, 0)

    def scale(self, x: Float[Array, "... d"]) -> Float[Array, "... d d"]:
        gates = self._gates_at(linalg.apply(self.whiten, x))
        root = recipe.LADDER[0] * linalg.inverse(self.whiten)
        return 2 ** -gates.sum(axis=-1)[..., None, None] * (root @ root.T)

    def scales(self, x: Float[Array, "m d"]) -> Float[Array, "m d d"]:
        return self.scale(x)

    def noise_widths(self, z: Float[Array, "k d"]) -> Float[Array, " k"]:
        """The width of the fit whose noise stands for the estimate's whole error at each z.

        A detail that is signal with probability W errs by W times its noise's variance, whether it
        is kept or not, as in a Wiener filter. The width with the sum of those variances is then
        narrowed, for the extrapolation's noise and for signal too weak to open any gate.
        """
        power, (least, more) = z.shape[-1] + 1, recipe.NOISE_MARGIN
        variances = self._widths**-power
        total = variances[0] + self._gates_at(z) @ jnp.diff(variances)
        return total ** (-1 / power) / (1 + least + more * jax.lax.rsqrt(self.fits.count))

    def influence(self, x: Float[Array, "m d"], response: Jet) -> Terms:
        if response.hessian is not None:
            raise ValueError(
                'With bandwidth="adaptive", linear draws cannot serve a function as flow. Leave '
                "method at its default, or use Bootstrap()."
            )
        z, none = linalg.apply(self.whiten, x), jnp.zeros_like(response.gradient[..., 0])
        value = none if response.value is None else response.value
        mixes = jnp.concatenate([value[..., None], response.gradient @ self.whiten.T], axis=-1)

        def sensitivity(z: Array, sums: Sums) -> Array:
            """The derivatives of f̂ and of its gradient in z, in the sums."""

            def jet(sums: Sums) -> Array:
                log = self._log_jet(z, sums)
                return jnp.exp(log[0]) * log.at[0].set(1)

            return jax.jacrev(jet)(sums)

        slopes = jnp.einsum("mcj,mjwp->mcwp", mixes, self._at_each(sensitivity, z, 3))
        effects = self.fits.effects(z, jnp.tile(self._widths, (len(z), 1)), slopes)
        return lambda rows: effects(linalg.product(self.whiten, rows))

    def refit(self, sample: Sample) -> "Adaptive":
        fits = LocalFits(sample.mapped(self.whiten), self.fits.count)
        return dataclasses.replace(self, sample=sample, fits=fits.with_summary(ladder(float)[-1]))
