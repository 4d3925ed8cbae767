"""Local Gaussian fits to a density, at several kernel widths at once.

At a point z and a width h, let N(z) = Σᵢ exp(−‖Zᵢ − z‖²/(2h²)), and let g and B be the gradient
and the Hessian of log N, per width. The Gaussian that would give that N, g and B has

    log f(z) = log N − d log h − ½ log det C − ½ gᵀ C⁻¹ g + constant,    C = I + B N/(N + κ).

It is positive, its bias is of order h⁴, and a normal density gives it none at any h. The κ rows'
worth of caution keep C invertible where rows are few.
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

from jaxband import _recipe as recipe
from jaxband._estimators import hermite
from jaxband._estimators.tables import offered_lattice
from jaxband._sample.sample import Sample, Terms
from jaxband._xla import linalg
from jaxband._xla.batching import chunk_size, map_points
from jaxband._xla.control import either, only_if
from jaxband._xla.pairs import half_squares, inner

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
        lattice = offered_lattice(self.rows, 0 * eye[0], eye, (finest, 0), recipe.BLURRED_SUMMARY)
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
        dimension = z.shape[-1]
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

        `sums` are of degree 2, and `prior` is κ.
        """
        _, trust, first, bend = self._cumulants(sums, widths, prior)
        eye, widths = np.eye(first.shape[-1], dtype=first.dtype), widths[..., None]
        precision = linalg.inverse(eye + trust * bend)
        return linalg.apply(precision, first) / widths, (eye - precision) / widths[..., None] ** 2

    def logs(self, sums: Sums, widths: Widths) -> Float[Array, "... widths 1+d"]:
        """log f and its gradient in z, for κ = 1, from sums of degree 3."""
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


@functools.cache
def detail_variance(dimension: int) -> float:
    """N h² E‖∇D‖² under pure noise, where D is the fit at h less the fit at √2 h.

    To first order a fit is the Gaussian kernel of order 4, with transform (1 + ω²/2) exp(−ω²/2).
    """
    w = np.linspace(0, 12, 4000)
    gap = (1 + w**2 / 2) * np.exp(-(w**2) / 2) - (1 + w**2) * np.exp(-(w**2))
    return float(gap**2 @ w ** (dimension + 1) / (np.exp(-(w**2) / 2) @ w ** (dimension - 1)))
