"""Local normal fits to a sample, at several kernel widths at once."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxband._estimators import hermite, lattice_uses, normal_fit
from jaxband._estimators.hermite import Totals, Widths
from jaxband._estimators.tables import offered_lattice
from jaxband._sample.sample import Sample, Terms
from jaxband._xla import taylor
from jaxband._xla.batching import chunk_size, map_points
from jaxband._xla.control import either, only_if
from jaxband._xla.pairs import half_squares

T = TypeVar("T")
Points = Float[Array, "... d"]


# Rows that are lighter still, beside a typical one, count for less than a row.
_LIGHTEST = 1e-9


class LocalFits(eqx.Module):
    """Rows to fit, in coordinates z where the kernel is round. `count` turns weights into rows.

    At a width h they give N(z) = count × Σᵢ wᵢ exp(−‖Zᵢ − z‖²/(2h²)). Many rows are replaced by a
    summary: the same rows, blurred onto a lattice. Blurs add in variance, so a kernel that is
    narrower by the blur gives the same sums.
    """

    rows: Sample
    count: Float[Array, ""]
    summary: Sample | None = None
    summarized: Bool[Array, ""] | bool = False
    #: The variance of the blur, or zero.
    blur: Float[Array, ""] | float = 0.0
    #: Whether a fit counts the rows under its kernel by their own weights, however light those are
    #: beside others. The sums then end in one more, of the squared weights.
    counts_locally: bool = eqx.field(static=True, default=False)

    def with_summary(self, finest: float) -> "LocalFits":
        """With a summary for widths down to `finest`, if the rows repay one and it holds them."""
        eye = jnp.eye(self.rows.dimension, dtype=self.count.dtype)
        use = lattice_uses.BLURRED_SUMMARY
        lattice = offered_lattice(self.rows, 0 * eye[0], eye, (finest, 0), use)
        if lattice is None:
            return self
        summary, held = only_if(lattice.used, lambda: lattice.blur(self.rows))
        blur = jnp.where(held, lattice.blur_variance, 0).astype(eye.dtype)
        return dataclasses.replace(self, summary=summary, summarized=held, blur=blur)

    def over_rows(self, compute: Callable[[Sample], T]) -> T:
        """`compute` of the summary if there is one, and else of the rows."""
        summary = self.summary
        if summary is None:
            return compute(self.rows)
        exact = ~jnp.asarray(self.summarized)
        return either(exact, lambda: compute(self.rows), lambda: compute(summary))

    def over_sources(self, compute: Callable[[Sample], T]) -> T:
        """`over_rows` for a covariance. A summary no longer knows which rows depend on which."""
        return self.over_rows(compute) if self.rows.sources is None else compute(self.rows)

    def _narrowed(self, widths: Widths) -> Widths:
        return widths if self.summary is None else jnp.sqrt(widths**2 - self.blur)

    def sums(self, z: Points, widths: Widths, degree: int) -> Totals:
        """N and its derivatives up to a degree. Only the widths' common factor may be traced."""
        dimension = z.shape[-1]
        z = self.rows.wrap(z)
        narrowed = self._narrowed(widths)
        # Widths that all points share are not copied for each.
        own = narrowed if narrowed.ndim > 1 else None

        def masses(weights: Array, variances: Array) -> Array:
            kinds = [weights, variances / typical] if self.counts_locally else [weights]
            return self.count * jnp.stack(kinds)

        def over(rows: Sample) -> Array:
            def at(z: Points, own: Widths | None) -> Array:
                some = narrowed if own is None else own
                return rows.total(lambda x, *both: hermite.sums(z, some, x, masses(*both), degree))

            return map_points(at, chunk_size(rows.block_size * widths.shape[-1]), z, own)

        typical = self.rows.variance_weights.sum() / self.rows.weights.sum()
        exponents = dimension + hermite.powers(dimension, degree).sum(axis=1)
        plain, squared = jnp.split(self.over_rows(over), [len(exponents)], axis=-1)
        sums = jnp.concatenate([hermite.from_monomials(plain, narrowed, dimension), squared], -1)
        if self.summary is None:
            return sums
        exponents = np.append(exponents, [dimension] * self.counts_locally)
        return sums * (widths / narrowed)[..., None] ** exponents.astype(z.dtype)

    def in_rows(self, sums: Totals) -> tuple[Totals, Float[Array, "... widths"]]:
        """The sums in the unit of a row near their point, and the factor that took them there."""
        if not self.counts_locally:
            return sums, jnp.ones_like(sums[..., 0])
        weights, squares = jnp.abs(sums[..., 0]), jnp.abs(sums[..., -1])
        factors = (weights + _LIGHTEST**2) / (squares + _LIGHTEST * weights + _LIGHTEST**2)
        return factors[..., None] * sums[..., :-1], factors

    def weights_near(self, z: Points, widths: Widths) -> Float[Array, "... widths 2"]:
        """The rows' weights, and their weights in a variance, each summed under the kernels."""
        z = self.rows.wrap(z)
        narrowed = self._narrowed(widths)

        def block(z: Points, points: Array, weights: Array, variances: Array) -> Array:
            kernels = jnp.exp(half_squares(z, points)[..., None, :] * -(narrowed**-2.0)[:, None])
            return kernels @ jnp.stack([weights, variances], axis=-1)

        def over(rows: Sample) -> Array:
            size = chunk_size(rows.block_size * len(widths))
            return map_points(lambda z: rows.total(functools.partial(block, z)), size, z)

        return self.over_rows(over) * ((widths / narrowed) ** z.shape[-1])[:, None]

    def _slack(self, widths: Widths) -> Widths:
        return 3 * (self.blur / widths**2) ** 2

    def _setting(self, z: Points, sums: Totals, widths: Widths) -> normal_fit.Setting:
        """At each z and width."""
        slack = jnp.broadcast_to(self._slack(widths), sums.shape[:-1]).astype(sums.dtype)
        walls = self.rows.walls
        if walls is None:
            return normal_fit.Setting(slack)
        distances = walls.distances(z)[..., None, :] / widths[..., None]
        return normal_fit.Setting(slack, distances, walls.normals())

    def series(
        self,
        z: Points,
        sums: Totals,
        widths: Widths,
        order: int,
        fit: normal_fit.Fit = normal_fit.log_fit,
    ) -> taylor.Series:
        """log(f × count × (2π)^(d/2)) by the fit at each width, from sums of degree 2 + `order`."""
        dimension = z.shape[-1]
        sums, factors = self.in_rows(sums)
        per_width = normal_fit.in_space(fit, dimension, order, sums, self._setting(z, sums, widths))
        return taylor.plus(
            taylor.stretched(per_width, widths),
            -dimension * widths.__array_namespace__().log(widths) - jnp.log(factors),
        )

    def logs(self, z: Points, sums: Totals, widths: Widths) -> Float[Array, "... widths 1+d"]:
        """The value and the gradient from `series`."""
        return self.series(z, sums, widths, 1)[..., 0, :]

    def linearized(
        self, z: Points, sums: Totals, widths: Widths
    ) -> tuple[Float[Array, "... widths d"], Float[Array, "... 1+d widths derivatives"]]:
        """The fits' gradients, and the derivatives of `logs` in the sums."""
        sums, factors = self.in_rows(sums)
        series = normal_fit.in_sums(z.shape[-1], sums, self._setting(z, sums, widths))
        series = taylor.stretched(series[..., None, :], widths[..., None])[..., 0, :]
        slopes = factors[..., None, None] * series[..., 1:, :]
        return series[..., 0, 1:], jnp.moveaxis(slopes, -1, -3)

    def gaussians(self, sums: Totals, widths: Widths, caution: float) -> tuple[Array, Array]:
        """The gradient C⁻¹g/h and the Hessian of each fitted normal's own logarithm.

        `sums` are of degree 2 or more, and `caution` is κ. Walls are ignored.
        """
        slack = jnp.asarray(self._slack(widths))
        score, hessian = normal_fit.own_normal(
            self.rows.dimension, self.in_rows(sums)[0], slack, caution
        )
        return score / widths[..., None], hessian / widths[..., None, None] ** 2

    def effects(
        self,
        z: Float[Array, "k d"],
        widths: Float[Array, "k widths"],
        slopes: Float[Array, "k c widths derivatives"],
    ) -> Terms:
        """Each row's effect on c functions at each z, which have these `slopes` in the sums.

        It is a cubic in the row times the kernel. The cubics are expanded about one of the last
        points, so that one matrix product evaluates them all.
        """
        z = self.rows.wrap(z)
        center = jax.lax.stop_gradient(z[len(z) * 7 // 8])
        cubics = hermite.cubics(self.count * slopes, z - center, widths)

        def of(rows: Array) -> Array:
            offsets = jnp.clip(rows - center[:, None], -1e4, 1e4)
            monomials = hermite.monomials(list(offsets), 3)
            squares = half_squares(z - center, offsets)
            parts = (
                (cubics[:, :, j] @ monomials) * jnp.exp(squares / -(width**2))[:, None]
                for j, width in enumerate(widths.T[..., None])
            )
            return functools.reduce(jnp.add, parts)

        return of
