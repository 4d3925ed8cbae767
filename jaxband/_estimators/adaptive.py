"""The default estimate, which chooses its scale at each place.

log f̂ is the coarsest local fit plus the details, each times a gate between zero and one. A gate
opens where the rows around show more energy in that detail than noise would give.
docs/adaptive.md has the formulas.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband import _recipe as recipe
from jaxband._estimators.ladder import choose_root, ladder, log_signal, measure
from jaxband._estimators.local_estimate import LocalEstimate
from jaxband._estimators.local_fit import LocalFits, Sums
from jaxband._sample.sample import Sample
from jaxband._xla import linalg


def _by_width(gates: Float[Array, " details"]) -> Float[Array, " widths"]:
    """The weights of the fits, from the details' gates; each detail also predicts the next."""
    gates += recipe.EXTRAPOLATION * (gates - jnp.pad(gates[1:], (0, 1)))
    return -jnp.diff(jnp.pad(gates, 1, constant_values=(1, 0)))


class Adaptive(LocalEstimate):
    """The estimate. It is always positive, and integrates to one only approximately."""

    #: Surveyed rows, their weights, and the details' energies at each.
    _sites: Float[Array, "d k"]
    _shares: Float[Array, " k"]
    _energies: Float[Array, "details k"]
    #: How many dependent rows are worth one, at each width.
    _design_effects: Float[Array, " widths"]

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
        domain = fits.rows.domain
        if domain is not None and domain.periodic:
            shifts = domain.shifts()
            sites = (shifts[:, None] + sites).reshape(-1, sample.dimension)
            shares = jnp.tile(shares, len(shifts)) / len(shifts)
            energies = jnp.tile(energies, (len(shifts), 1))
        return cls(
            sample=sample,
            whiten=whiten,
            fits=fits,
            _sites=sites.T,
            _shares=shares,
            _energies=energies.T,
            _design_effects=fits.design_effects(jnp.asarray(ladder(whiten.dtype))),
        )

    @property
    def widths(self) -> Float[Array, " widths"]:
        return jnp.asarray(ladder(self.whiten.dtype))

    @property
    def work(self) -> int:
        return self._energies.size

    def _gates(self, z: Float[Array, " d"], counts: Array) -> Float[Array, " details"]:
        """The probability that each detail, and every coarser one, is signal that rows can show."""
        widths, z = self.widths[1:, None], self.fits.rows.wrap(z)
        # Axis by axis. As a reduction, its second derivative sums a product of two broadcasts, for
        # which the CPU compiler of jax 0.10 returns garbage.
        squares = sum(linalg.clip(row - z[k], -1e6, 1e6) ** 2 for k, row in enumerate(self._sites))
        squares = jnp.where(self._shares > 0, squares, jnp.inf)
        squares = linalg.clip(squares - jax.lax.stop_gradient(squares.min()), 0, 1e6)
        near = jnp.exp(squares * (-0.5 / (recipe.GATE_WINDOW * widths) ** 2))
        here = (near * self._energies) @ self._shares / (near @ self._shares)
        rows = jax.nn.relu(counts) / self._design_effects[1:] + recipe.EMPTY_COUNT
        logs = log_signal(here, self._energies @ self._shares) - jnp.log1p(recipe.GATE_ROWS / rows)
        return jnp.exp(jnp.where(np.tri(len(logs), dtype=bool), logs, 0).sum(axis=1))

    def log_jet(self, z: Float[Array, " d"], sums: Sums) -> Float[Array, " 1+d"]:
        dimension, widths = len(z), self.widths
        fits = self.fits.logs(z, sums, widths)

        def blend(step: Array) -> tuple[Array, Array]:
            counts = sums[1:, 0] + linalg.apply(sums[1:, 1 : dimension + 1], step) / widths[1:]
            blended = _by_width(self._gates(z + step, counts)) @ fits
            return blended[0], blended

        of_gates, blended = jax.jacfwd(blend, has_aux=True)(jnp.zeros_like(z))
        return blended + jnp.pad(of_gates, (1, 0))

    def scale(self, x: Float[Array, "... d"]) -> Float[Array, "... d d"]:
        gates = self.at_each(lambda z, s: self._gates(z, s[1:, 0]), linalg.apply(self.whiten, x), 0)
        root = recipe.LADDER[0] * linalg.inverse(self.whiten)
        return 2 ** -gates.sum(axis=-1)[..., None, None] * (root @ root.T)

    def scales(self, x: Float[Array, "m d"]) -> Float[Array, "m d d"]:
        return self.scale(x)

    def logs_and_noise_widths(self, z: Float[Array, "k d"]) -> tuple[Array, Float[Array, " k"]]:
        """`log_density` at each z, and the width of the fit whose noise stands for its whole error.

        A detail that is signal with probability W errs by W times its noise's variance, whether it
        is kept or not, as in a Wiener filter. The width with the sum of those variances is then
        narrowed, for the extrapolation's noise and for signal too weak to open any gate.
        """
        power, (least, more) = z.shape[-1] + 1, recipe.NOISE_MARGIN
        logs, gates = self.at_each(
            lambda z, s: (self.log_density(z, s), self._gates(z, s[1:, 0])), z, 3
        )
        variances, effects = self.widths**-power, self._design_effects
        total = variances[0] + gates @ jnp.diff(variances)
        count = self.fits.count / (effects[0] + gates @ jnp.diff(effects))
        return logs, total ** (-1 / power) / (1 + least + more * jax.lax.rsqrt(count))

    def refit(self, sample: Sample) -> "Adaptive":
        plain = super().refit(sample)
        return dataclasses.replace(plain, fits=plain.fits.with_summary(ladder(float)[-1]))
