"""`bandwidth="adaptive"`: an estimate that chooses its scale at each place.

log f̂ is the coarsest local fit plus the *details*, the differences between one width's fit and the
next, each times a gate between zero and one. A gate opens where the rows around show more energy
in that detail than noise would give. docs/adaptive.md has the formulas.
"""

import dataclasses
import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband import _recipe as recipe
from jaxband._estimators import local_fit
from jaxband._estimators.estimator import Estimator
from jaxband._estimators.local_fit import EMPTY_COUNT, Moments, local_fits, outer
from jaxband._sample.layout import scattered
from jaxband._sample.sample import Sample, Terms
from jaxband._sample.scatter import robust_covariance
from jaxband._xla import linalg
from jaxband._xla.batching import map_leading
from jaxband._xla.control import lean_scan
from jaxband._xla.jet import Jet
from jaxband._xla.pairs import inner


def _ladder(like: Array) -> Float[Array, " widths"]:
    widest, count = recipe.LADDER
    return jnp.asarray(widest * 2 ** (-np.arange(count) / 2), like.dtype)


def _survey(sample: Sample, most: int, widths: Array) -> tuple[Array, Array, Moments]:
    """Some rows `(k, d)`, their weights, and the moments at each of all the other rows."""
    room, count = min(most, sample.limits[1]), sample.effective_count
    sites, weights = sample.take(scattered(sample.count, most, room))
    shares, sums = weights / weights.sum(), count * local_fit.moments(sample, sites.T, widths)
    return (
        sites.T,
        shares,
        sums.at[..., 0].set(jax.nn.relu(sums[..., 0] - count * weights[:, None])),
    )


def _details(sums: Moments, dimension: int) -> Float[Array, "k details d"]:
    """The details' gradients, scaled so that pure noise has a mean square of one."""
    widths = _ladder(sums)
    steps = jnp.diff(local_fits(sums, dimension, widths, 1.0)[0][..., 1:], axis=-2)
    noise = local_fit.detail_variance(dimension) / (sums[..., 1:, :1] + 1e-12)
    return steps * widths[1:, None] * jax.lax.rsqrt(noise)


def _choose_root(sample: Sample) -> Float[Array, "d d"]:
    """R such that in z = R⁻¹x the density is about equally rough in every direction.

    First the Fisher information of location becomes the identity: that finds the clusters' own
    shape, where the covariance would find their arrangement. Then the energy of the finest details
    that stand out from the noise is evened out.
    """
    dimension, (few, more) = sample.dimension, map(sample.thin, recipe.SHAPE_ROWS)
    rate = (few.effective_count / 2000) ** (-1 / (dimension + 4))
    pilot = (recipe.INFORMATION_WIDTH * math.sqrt(dimension / 2) * rate)[None]

    def to_unit_information(root: Array, _: None) -> tuple[Array, None]:
        shares, sums = _survey(few.mapped(linalg.inverse(root)), recipe.SHAPE_SITES, pilot)[1:]
        scores, counts = local_fits(sums, dimension, pilot, 2.0)[1][:, 0], sums[:, 0, 0]
        weights = shares * counts / (counts + 5) + 1e-12
        information = (scores.T * weights) @ scores / weights.sum()
        return root @ jnp.linalg.cholesky(linalg.inverse(information)), None

    def to_even_roughness(root: Array, _: None) -> tuple[Array, None]:
        rows = more.mapped(linalg.inverse(root))
        shares, sums = _survey(rows, recipe.SHAPE_SITES, _ladder(root))[1:]
        energies = jnp.tensordot(shares, outer(_details(sums, dimension)), 1)
        logs = jnp.log(linalg.trace(energies) + 1e-9)
        weights = jax.nn.softmax(-2 * (logs - math.log(recipe.SHAPE_ENERGY)) ** 2 - logs)
        energy = jnp.tensordot(weights, energies, 1)
        stretch = linalg.spectral(lambda v: v ** (-2 * recipe.SHAPE_POWER), energy)
        stretch = jnp.linalg.cholesky(stretch)
        return root @ stretch * jnp.exp(-linalg.log_determinant(stretch) / dimension), None

    root = jnp.linalg.cholesky(robust_covariance(more))
    root = lean_scan(to_unit_information, root, None, recipe.SHAPE_ROUNDS[0])[0]
    return lean_scan(to_even_roughness, root, None, recipe.SHAPE_ROUNDS[1])[0]


def _gates(log_odds: Float[Array, " details"], power: float = 1.0) -> Float[Array, " details"]:
    """A power of the probability that each detail, and every coarser one, is signal."""
    return jnp.exp(power * jnp.cumsum(jax.nn.log_sigmoid(log_odds)))


def _by_width(gates: Float[Array, " details"]) -> Float[Array, " widths"]:
    """The weights of the fits, from the details' gates; each detail also predicts the next."""
    gates += recipe.EXTRAPOLATION * (gates - jnp.pad(gates[1:], (0, 1)))
    return -jnp.diff(jnp.pad(gates, 1, constant_values=(1, 0)))


class Adaptive(Estimator):
    """The estimate. It is always positive, and integrates to one only approximately."""

    sample: Sample
    #: The number of rows that the gates were chosen for. A resample keeps it.
    count: Float[Array, ""]
    _whiten: Float[Array, "d d"]
    _whitened: Float[Array, "blocks d size"]
    #: Surveyed rows, their weights, and at each the details' energies and the counts.
    _sites: Float[Array, "d k"]
    _shares: Float[Array, " k"]
    _surveyed: Float[Array, "2 details k"]
    #: Whether `influence` also allows for the details that the gates held back.
    cautious: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, sample: Sample, *_: object) -> "Adaptive":
        """Choose the shape, and survey the details. It needs no bandwidth and no kernel."""
        if sample.dimension > recipe.ADAPTIVE_COLUMNS:
            raise ValueError(
                f'bandwidth="adaptive" serves at most {recipe.ADAPTIVE_COLUMNS} columns, but data '
                f"has {sample.dimension}. Select fewer, or use another bandwidth."
            )
        whiten = linalg.inverse(_choose_root(sample))
        rows = sample.mapped(whiten)
        sites, shares, sums = _survey(rows, recipe.SURVEY_SITES, _ladder(whiten))
        energies = jnp.sum(_details(sums, sample.dimension) ** 2, axis=-1)
        return cls(
            sample=sample,
            count=sample.effective_count,
            _whiten=whiten,
            _whitened=rows.points,
            _sites=sites.T,
            _shares=shares,
            _surveyed=jnp.stack([energies.T, sums[:, 1:, 0].T]),
        )

    def _moments(self, z: Float[Array, " d"]) -> Moments:
        rows = dataclasses.replace(self.sample, points=self._whitened)
        return self.count * local_fit.moments(rows, z, _ladder(z))

    def _log_odds(self, z: Float[Array, " d"], counts: Array) -> Float[Array, " details"]:
        """For each detail, the log odds that it is signal, if the coarser ones are."""
        widths = _ladder(z)[1:]
        # Axis by axis. As a reduction, its second derivative sums a product of two broadcasts, for
        # which the CPU compiler of jax 0.10 returns garbage.
        squares = sum((row - z[k]) ** 2 for k, row in enumerate(self._sites))
        squares = jnp.where(self._shares > 0, squares, jnp.inf)
        squares = linalg.clip(squares - jax.lax.stop_gradient(squares.min()), 0, 1e6)
        near = self._shares * jnp.exp(
            squares * (-0.5 / (recipe.GATE_WINDOW * widths[:, None]) ** 2)
        )
        energy, usual = jnp.sum(near * self._surveyed, axis=-1) / near.sum(axis=-1)
        bias, by_energy, by_width, by_count = recipe.GATE
        odds = bias + by_energy * jnp.log(energy + 0.05) + by_width * jnp.log(widths)
        return odds + by_count * jnp.log((counts + EMPTY_COUNT) / (usual + 1))

    def _log_jet(self, z: Float[Array, " d"], sums: Moments) -> tuple[Array, Array]:
        """log f̂ with its gradient in z, `(1 + d,)`; and the details' log odds."""
        dimension, widths = len(z), _ladder(z)
        fits = local_fits(sums, dimension, widths, 1.0)[0]

        def blend(step: Array) -> tuple[Array, tuple[Array, Array]]:
            counts = sums[1:, 0] + sums[1:, 1 : dimension + 1] @ step / widths[1:] ** 2
            odds = self._log_odds(z + step, counts)
            weights = _by_width(_gates(odds))
            return weights @ fits[:, 0], (weights @ fits, odds)

        of_gates, (blended, odds) = jax.jacfwd(blend, has_aux=True)(jnp.zeros_like(z))
        constant = linalg.log_determinant(self._whiten) - dimension / 2 * math.log(2 * math.pi)
        return blended + jnp.append(constant - jnp.log(self.count), of_gates), odds

    def jet(self, x: Float[Array, "... d"], order: int) -> Jet:
        def gradient(z: Array) -> tuple[Array, Jet]:
            log = self._log_jet(z, self._moments(z))[0]
            jet = Jet(jnp.exp(log[0]), jnp.exp(log[0]) * log[1:])
            return jet.gradient, jet

        def at(z: Array) -> Jet:
            if order < 2:
                return Jet(*gradient(z)[1][: order + 1])
            hessian, jet = jax.jacfwd(gradient, has_aux=True)(z)
            return jet._replace(hessian=(hessian + hessian.T) / 2)

        return map_leading(at, linalg.apply(self._whiten, x), 1).pulled_back(self._whiten)

    def scale(self, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        z, root = linalg.apply(self._whiten, x), linalg.inverse(self._whiten)
        gates = _gates(self._log_odds(z, self._moments(z)[1:, 0]))
        return recipe.LADDER[0] ** 2 * 2 ** -gates.sum() * root @ root.T

    def _sensitivity(self, z: Float[Array, " d"]) -> Float[Array, "1+d widths monomials"]:
        """The derivatives of f̂ and of its gradient in z, in the moments. The gates stay fixed."""
        sums = self._moments(z)
        log, odds = self._log_jet(z, sums)
        # A detail held back by a gate W leaves an error of about W times its noise's variance,
        # as in a Wiener filter. So a cautious draw counts that noise √W times, and not W times.
        gates = _gates(odds - recipe.NOISE_SHIFT, 0.5) if self.cautious else _gates(odds)
        weights, widths = _by_width(gates), _ladder(z)
        slopes = jax.jacrev(lambda m: weights @ local_fits(m, len(z), widths, 1.0)[0])(sums)
        slopes = slopes.at[1:].add(log[1:, None, None] * slopes[0])
        return self.count * jnp.exp(log[0]) * slopes

    def influence(self, x: Float[Array, "m d"], response: Jet) -> Terms:
        if response.hessian is not None:
            raise ValueError(
                'With bandwidth="adaptive", linear draws cannot serve a function as flow. Leave '
                "method at its default, or use Bootstrap()."
            )
        z, none = linalg.apply(self._whiten, x), jnp.zeros_like(response.gradient[..., 0])
        value = none if response.value is None else response.value
        mixes = jnp.concatenate([value[..., None], response.gradient @ self._whiten.T], axis=-1)
        slopes = jnp.einsum("mcj,mjwp->mpcw", mixes, map_leading(self._sensitivity, z, 1))

        def effects(rows: Array) -> Array:
            whitened = linalg.product(self._whiten, rows)

            def at(point: tuple[Array, Array]) -> Array:
                kernel, monomials = local_fit.terms(point[0], whitened, _ladder(z))
                factors = inner(point[1], kernel)
                return functools.reduce(jnp.add, map(jnp.multiply, factors, monomials))

            return jax.lax.map(jax.checkpoint(at, prevent_cse=False), (z, slopes))

        return effects

    def refit(self, sample: Sample) -> "Adaptive":
        whitened = sample.mapped(self._whiten).points
        return dataclasses.replace(self, sample=sample, _whitened=whitened)
