"""Local Gaussian fits to a density, at several kernel widths at once.

At a point z and a width h, let N(z) = Σᵢ exp(−‖Zᵢ − z‖²/(2h²)), and let g and B be the gradient
and the Hessian of log N, per width. The Gaussian that would give that N, g and B has

    log f(z) = log N − d log h − ½ log det C − ½ gᵀ C⁻¹ g + constant,    C = I + B N/(N + κ).

It is positive, its bias is of order h⁴, and a normal density gives it none at any h. The κ rows'
worth of caution keep C invertible where rows are few. Near a wall the Gaussian is a truncated one.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import hyp0f1

from jaxband import _recipe as recipe
from jaxband._estimators import hermite, walls
from jaxband._estimators.tables import offered_lattice
from jaxband._sample.sample import Sample, Terms
from jaxband._xla import linalg
from jaxband._xla.batching import chunk_size, map_points
from jaxband._xla.control import either, only_if
from jaxband._xla.pairs import half_squares, inner
from jaxband._xla.spline import Spline

T = TypeVar("T")
#: For each width, N and its derivatives per width, in the order of `hermite.powers`.
Sums = Float[Array, "... widths derivatives"]
Widths = Float[Array, "... widths"]


class LocalFits(eqx.Module):
    """Rows to fit, in coordinates where the kernel is round. `count` turns weights into rows.

    Many rows are replaced by a summary: the same rows, blurred onto a lattice. Blurs add in
    variance, so a kernel that is narrower by the blur gives the same sums.
    """

    rows: Sample
    count: Float[Array, ""]
    summary: Sample | None = None
    summarized: Bool[Array, ""] | bool = False
    #: The variance of the blur, or zero.
    blur: Float[Array, ""] | float = 0.0

    def with_summary(self, finest: float) -> "LocalFits":
        """With a summary for widths down to `finest`, if the rows repay one and it holds them."""
        eye = jnp.eye(self.rows.dimension, dtype=self.count.dtype)
        lattice = offered_lattice(
            self.rows, 0 * eye[0], eye, (finest, 0), recipe.LATTICES.blurred_summary
        )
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

    def sums(self, z: Float[Array, "... d"], widths: Widths, degree: int) -> Sums:
        """N and its derivatives up to a degree. Only the widths' common factor may be traced."""
        dimension, z = z.shape[-1], self.rows.wrap(z)
        widths = jnp.broadcast_to(widths, z.shape[:-1] + widths.shape[-1:])
        narrowed = jnp.sqrt(widths**2 - self.blur)

        def over(rows: Sample) -> Array:
            def at(z: Array, widths: Array) -> Array:
                return rows.total(lambda p, w, _: hermite.sums(z, widths, p, w, degree))

            size = chunk_size(rows.block_size * widths.shape[-1])
            return hermite.from_monomials(map_points(at, size, z, narrowed), narrowed, dimension)

        exponents = (dimension + hermite.powers(dimension, degree).sum(axis=1)).astype(z.dtype)
        gain = 1.0 if self.summary is None else (widths / narrowed)[..., None] ** exponents
        return self.count * gain * self.over_rows(over)

    def _cumulants(self, sums: Sums, widths: Widths, prior: float) -> tuple[Array, ...]:
        """N, the share N/(N + κ), and the derivatives of log N that `sums` reach."""
        # Rounding and the lattice both move a variance a little, which must not take C to zero.
        slack = 3 * (self.blur / widths**2) ** 2
        count, dimension = sums[..., 0] + recipe.EMPTY_COUNT + slack, self.rows.dimension
        trust = count / (count + prior) / (1 + 1e-5 + slack)
        first, second, *third = hermite.tensors(sums / count[..., None], dimension)
        bend = second - linalg.outer(first)
        if third:
            mixed = bend[..., None] * first[..., None, None, :]
            third[0] -= mixed + mixed.mT + first[..., None, None] * second[..., None, :, :]
        return count, trust[..., None, None], first, bend, *third

    def gaussians(self, sums: Sums, widths: Widths, prior: float) -> tuple[Array, Array]:
        """The gradient C⁻¹g/h and the Hessian of each fitted Gaussian's own logarithm.

        `sums` are of degree 2 or more, and `prior` is κ. Walls are ignored.
        """
        _, trust, first, bend, *_ = self._cumulants(sums, widths, prior)
        eye, widths = np.eye(first.shape[-1], dtype=first.dtype), widths[..., None]
        precision = linalg.inverse(eye + trust * bend)
        return linalg.apply(precision, first) / widths, (eye - precision) / widths[..., None] ** 2

    def _wall_terms(self, z: Float[Array, "... d"], sums: Array, widths: Array) -> Array:
        """What truncation adds to log f, summed over the walls, which meet at right angles."""
        domain, (_, trust, first, bend) = self.rows.walls, self._cumulants(sums, widths, 1.0)
        assert domain is not None
        normals, distances = domain.normals(), domain.distances(z) / widths[..., None]
        inwards = linalg.apply(normals, first)
        spread = jnp.sqrt(1 + linalg.diagonal(linalg.sandwich(normals, trust * bend)))
        return walls.quadratic_term((distances + inwards) / spread, -inwards / spread).sum(axis=-1)

    def logs(self, z: Array, sums: Sums, widths: Widths) -> Float[Array, "... widths 1+d"]:
        """`log_fit` at each of several widths."""
        return self.log_fit(z[..., None, :], sums, widths)

    def log_fit(
        self, z: Float[Array, "... d"], sums: Float[Array, "... derivatives"], widths: Array
    ) -> Float[Array, "... 1+d"]:
        """log f and its gradient at z, for κ = 1, from the sums of degree 3 there."""
        logs = self._open_logs(sums, widths)
        if self.rows.walls is None:
            return logs
        return logs + with_gradient(
            functools.partial(self._wall_terms, widths=widths), z, sums, widths
        )

    def _open_logs(self, sums: Sums, widths: Widths) -> Float[Array, "... widths 1+d"]:
        count, trust, first, bend, third = self._cumulants(sums, widths, 1.0)
        dimension = first.shape[-1]
        spread = np.eye(dimension, dtype=first.dtype) + trust * bend
        precision = linalg.inverse(spread)
        pull = linalg.apply(precision, first)
        value = jnp.log(count / widths**dimension) - jnp.log(linalg.determinant(spread)) / 2
        value -= linalg.dot(pull, first) / 2
        # The value's derivative in C is Q. C moves with z through B, and through N/(N + κ).
        q = (trust * (linalg.outer(pull) - precision) / 2).reshape(*count.shape, -1)
        through_share = linalg.dot(q, bend.reshape(q.shape)) / (count + 1)
        slope = first * (1 + through_share[..., None]) - linalg.apply(bend, pull)
        slope += linalg.apply(third.reshape(*first.shape, -1), q)
        return jnp.concatenate([value[..., None], slope / widths[..., None]], axis=-1)

    def effects(
        self,
        z: Float[Array, "k d"],
        widths: Float[Array, "k widths"],
        slopes: Float[Array, "k c widths derivatives"],
    ) -> Terms:
        """Each row's effect on c functions at each z, which have these `slopes` in the sums.

        It is a cubic in the row times the kernel. The cubics are expanded about the last point,
        so that one matrix product evaluates them all.
        """
        z = self.rows.wrap(z)
        center = jax.lax.stop_gradient(z[-1])
        cubics = self.count * hermite.cubics(slopes, z - center, widths)

        def of(rows: Array) -> Array:
            offsets = linalg.clip(rows - center[:, None], -1e4, 1e4)
            monomials = hermite.monomials(list(offsets), 3)
            squares = half_squares(z - center, offsets)
            parts = (
                inner(cubics[:, :, j], monomials) * jnp.exp(squares / -(width**2))[:, None]
                for j, width in enumerate(widths.T[..., None])
            )
            return functools.reduce(jnp.add, parts)

        return of

    def over_sources(self, compute: Callable[[Sample], T]) -> T:
        """`over_rows` for a covariance. A summary no longer knows which rows depend on which."""
        return self.over_rows(compute) if self.rows.sources is None else compute(self.rows)

    def design_effects(self, widths: Widths) -> Widths:
        """The factor by which dependence raises the variance of a detail's gradient, by width."""
        if self.rows.pairs is None:
            return jnp.ones_like(widths)
        table = _detail_correlation(self.rows.dimension)
        return self.rows.pairs.design_effect(
            lambda squares: table(linalg.safe_sqrt(squares) / widths[..., None])[..., 0]
        )


def with_gradient(
    function: Callable[[Array, Sums], Widths], z: Float[Array, "... d"], sums: Sums, widths: Widths
) -> Float[Array, "... widths 1+d"]:
    """A function of a point and its sums, with its gradient, from sums of one degree more."""

    def nearby(step: Array) -> tuple[Array, Array]:
        values = function(z + step, hermite.moved(sums, step / widths[..., None]))
        return values, values

    slopes, values = jax.jacfwd(nearby, has_aux=True)(jnp.zeros(z.shape[-1], z.dtype))
    return jnp.concatenate([values[..., None], slopes], axis=-1)


_FREQUENCIES = np.linspace(0, 12, 4000)


def _detail_spectrum(dimension: int) -> np.ndarray:
    """The power of a detail's gradient at each radial frequency, under pure noise.

    To first order a fit is the Gaussian kernel of order 4, with transform (1 + ω²/2) exp(−ω²/2).
    """
    w = _FREQUENCIES
    gap = (1 + w**2 / 2) * np.exp(-(w**2) / 2) - (1 + w**2) * np.exp(-(w**2))
    return gap**2 * w ** (dimension + 1)


@functools.cache
def detail_variance(dimension: int) -> float:
    """N h² E‖∇D‖² under pure noise, where D is the fit at h less the fit at √2 h."""
    volume = np.exp(-(_FREQUENCIES**2) / 2) @ _FREQUENCIES ** (dimension - 1)
    return float(_detail_spectrum(dimension).sum() / volume)


@functools.cache
def _detail_correlation(dimension: int) -> Spline:
    """The correlation of two rows' terms in ∇D, by their distance in widths."""
    power, distances = _detail_spectrum(dimension)[::10], np.linspace(0, 12, 100)
    waves = hyp0f1(dimension / 2, -(np.outer(distances, _FREQUENCIES[::10]) ** 2) / 4)
    return Spline.through(distances, waves @ power / power.sum())
