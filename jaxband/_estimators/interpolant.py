"""A density near some anchors, from its logarithm and that logarithm's gradient at each."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxband import _recipe as recipe
from jaxband._estimators.surface import Surface
from jaxband._xla import linalg
from jaxband._xla.control import self_contained
from jaxband._xla.jet import Jet
from jaxband._xla.pairs import half_squares


@jax.custom_jvp
def _log_bumps(y: Float[Array, " d"], exponents: Array, peaks: Array) -> Float[Array, " k"]:
    """By differences, which fuse with the exponential. Reverse mode is quicker as a product."""
    return 2 * exponents[:, -1] * half_squares(y, peaks)


@_log_bumps.defjvp
@self_contained
def _log_bumps_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    def product(y: Array, exponents: Array) -> Array:
        return jnp.hstack([jnp.ones_like(y[0]), y, linalg.squared_norm(y)]) @ exponents.T

    return _log_bumps(*primals), jax.jvp(product, primals[:2], tangents[:2])[1]


class Bumps(NamedTuple):
    """Gaussian bumps bₖ, and the basis bₖ/(Σ b + floor), which fades far from all of them."""

    center: Float[Array, " d"]
    #: log bₖ is this matrix's row k times (1, y, ‖y‖²), where y is the offset from the centre.
    exponents: Float[Array, "k d+2"]
    #: The anchors' own offsets. Derivatives pass through `exponents` alone.
    peaks: Float[Array, "d k"]

    @classmethod
    def of(cls, anchors: Float[Array, "k d"], widths: Float[Array, " k"]) -> "Bumps":
        """Centred among the narrowest bumps, since those feel rounding the most."""
        rates = -0.5 / widths**2
        center = jax.lax.stop_gradient(rates @ anchors / rates.sum())
        y = anchors - center
        parts = [linalg.squared_norm(y), -2 * y, jnp.ones_like(rates)]
        return cls(center, rates[:, None] * jnp.column_stack(parts), jax.lax.stop_gradient(y.T))

    def __call__(self, z: Float[Array, " d"]) -> Float[Array, " k"]:
        return jnp.exp(_log_bumps(z - self.center, self.exponents, self.peaks))

    def hat(self, anchors: Float[Array, "k d"]) -> Float[Array, "k k"]:
        """The map from values at the anchors to coefficients, by ridge regression."""
        heights = jax.vmap(self.__call__)(anchors)
        design = heights / (heights.sum(axis=1, keepdims=True) + recipe.BUMP_FLOOR)
        ridge = recipe.BUMP_RIDGE * np.eye(len(design), dtype=design.dtype)
        factor = jnp.linalg.cholesky(design.T @ design + ridge)
        return jax.scipy.linalg.cho_solve((factor, True), design.T)


class Interpolant(Surface):
    """log f − `level`, and the gradient of log f in z = `whiten` x, as sums over a basis."""

    whiten: Float[Array, "d d"]
    bumps: Bumps
    level: Float[Array, ""]
    #: Ones, which sum the bumps themselves; then those of log f, and of its gradient.
    coefficients: Float[Array, "2+d k"]

    def with_values(self, coefficients: Float[Array, "1+d k"]) -> "Interpolant":
        """With other coefficients for log f and its gradient."""
        padded = jnp.pad(coefficients, ((1, 0), (0, 0)), constant_values=1)
        return dataclasses.replace(self, coefficients=padded)

    def _logs(self, x: Float[Array, " d"], with_slopes: bool) -> tuple[Array, Array | None]:
        """The interpolated values, and their derivatives in z."""
        z = linalg.apply(self.whiten, x)
        heights = self.bumps(z)
        if not with_slopes:
            sums = self.coefficients @ heights
            return sums[1:] / (sums[0] + recipe.BUMP_FLOOR), None
        factors = jnp.where(np.arange(len(z) + 2) > 0, self.bumps.exponents, 1)
        sums = (self.coefficients * heights) @ factors
        total = sums[0, 0] + recipe.BUMP_FLOOR
        logs, slopes = (
            sums[1:, 0] / total,
            sums[:, 1:-1] + 2 * sums[:, -1:] * (z - self.bumps.center),
        )
        return logs, (slopes[1:] - logs[:, None] * slopes[0]) / total

    def log_height(self, x: Float[Array, " d"]) -> Float[Array, ""]:
        """log f."""
        return self.level + self._logs(x, False)[0][0]

    def reaches(self, x: Float[Array, " d"]) -> Bool[Array, ""]:
        """Whether x is so near the anchors that the field has kept half its strength."""
        return self.bumps(linalg.apply(self.whiten, x)).sum() > recipe.BUMP_FLOOR

    def jet(self, x: Float[Array, " d"], order: int) -> Jet:
        logs, slopes = self._logs(x, order == 2)
        value = jnp.exp(self.level + logs[0])
        hessian = None if slopes is None else value * (slopes[1:] + logs[1:, None] * slopes[0])
        return Jet(value, value * logs[1:], hessian).pulled_back(self.whiten)

    def scale(self, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        return linalg.inverse(self.whiten.T @ self.whiten)
