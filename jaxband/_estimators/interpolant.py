"""A density near some anchors, from its logarithm and that logarithm's gradient at each."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxband import _recipe as recipe
from jaxband._estimators.surface import Reading, Surface
from jaxband._xla import linalg
from jaxband._xla.control import self_contained
from jaxband._xla.jet import Jet
from jaxband._xla.pairs import half_squares


@jax.custom_jvp
def _log_bumps(
    offset: Float[Array, "... d"], exponents: Array, peaks: Array, rates: Array
) -> Array:
    """By differences, which fuse with the exponential. Reverse mode is quicker as a product."""
    return rates * half_squares(offset, peaks)


@_log_bumps.defjvp
@self_contained
def _log_bumps_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    def product(offset: Array, exponents: Array) -> Array:
        square = jnp.sum(offset**2, axis=-1, keepdims=True)
        return jnp.concatenate([jnp.ones_like(square), offset, square], axis=-1) @ exponents.T

    return _log_bumps(*primals), jax.jvp(product, primals[:2], tangents[:2])[1]


class Bumps(NamedTuple):
    """Gaussian bumps bₖ, and the basis bₖ/(Σ b + floor), which fades far from all of them."""

    center: Float[Array, " d"]
    #: log bₖ is this matrix's row k times (1, y, ‖y‖²), where y is the offset from the centre.
    exponents: Float[Array, "k d+2"]
    #: The anchors' own offsets, and −1/width². Derivatives pass through `exponents` alone.
    peaks: Float[Array, "d k"]
    rates: Float[Array, " k"]

    @classmethod
    def of(cls, anchors: Float[Array, "k d"], widths: Float[Array, " k"]) -> "Bumps":
        """Centred on the last, which is at the line's end."""
        center = jax.lax.stop_gradient(anchors[-1])
        offsets = anchors - center
        rates = -1 / widths**2
        exponents = jnp.column_stack(
            [rates * linalg.squared_norm(offsets) / 2, -rates[:, None] * offsets, rates / 2]
        )
        return cls(center, exponents, *jax.lax.stop_gradient((offsets.T, rates)))

    def __call__(self, z: Float[Array, "... d"]) -> Float[Array, "... k"]:
        return jnp.exp(_log_bumps(z - self.center, self.exponents, self.peaks, self.rates))

    def fit(
        self, anchors: Float[Array, "k d"], values: Float[Array, "k columns"]
    ) -> Float[Array, "k columns"]:
        """The basis' coefficients for each column of values at the anchors, by ridge regression."""
        heights = self(anchors)
        design = heights / (heights.sum(axis=1, keepdims=True) + recipe.BUMPS.floor)
        ridge = recipe.BUMPS.ridge * np.eye(len(design), dtype=design.dtype)
        return linalg.solve_definite(design.T @ design + ridge, design.T) @ values


class Interpolant(Surface):
    """log f − `level`, and the gradient of log f, as sums over a basis in z = `whiten` x."""

    whiten: Float[Array, "d d"]
    bumps: Bumps
    level: Float[Array, ""]
    #: In z, the bandwidth in which a line's field measures its steps.
    nominal_width: Float[Array, ""]
    #: Ones, which sum the bumps themselves; then those of log f, and of its gradient in x.
    coefficients: Float[Array, "2+d k"]

    @property
    def faded_precision(self) -> Float[Array, ""]:
        """That of the last bump, which is a wide one at the line's end."""
        return -2 * self.bumps.exponents[-1, -1]

    def with_values(self, coefficients: Float[Array, "1+d k"]) -> "Interpolant":
        """With other coefficients for log f and its gradient."""
        padded = jnp.pad(coefficients, ((1, 0), (0, 0)), constant_values=1)
        return dataclasses.replace(self, coefficients=padded)

    def log_height(self, x: Float[Array, "... d"]) -> tuple[Array, Bool[Array, "..."]]:
        """log f, and whether x is so near the anchors that the field has half its strength."""
        sums = self.bumps(linalg.apply(self.whiten, x)) @ self.coefficients[:2].T
        total, log_sum = jnp.unstack(sums, axis=-1)
        return self.level + log_sum / (total + recipe.BUMPS.floor), total > recipe.BUMPS.floor

    def jet(self, x: Float[Array, " d"], order: int) -> Jet:
        return Jet(*self.reading(x).jet[: order + 1])

    def reading(self, x: Float[Array, " d"]) -> Reading:
        z = linalg.apply(self.whiten, x)
        _, linear, quadratic = jnp.split(self.bumps.exponents, [1, len(x) + 1], axis=1)
        # The gradient of log bₖ in x is linear + 2 × quadratic × offset.
        factors = jnp.hstack(
            [jnp.ones_like(quadratic), quadratic, linalg.product(linear, self.whiten)]
        )
        offset = linalg.apply(self.whiten.T, z - self.bumps.center)
        sums = (self.coefficients * self.bumps(z)) @ factors
        sums *= 1 / (sums[0, 0] + recipe.BUMPS.floor)
        values, of_quadratic, of_linear = jnp.split(sums, [1, 2], axis=1)
        slopes = of_linear + 2 * of_quadratic * offset
        _, log_value, log_gradient = jnp.split(values, [1, 2])
        of_total, of_value, of_gradient = jnp.split(slopes, [1, 2])

        height = jnp.exp(self.level + log_value[0, 0])
        bend = of_gradient + log_gradient * (of_value - (1 + log_value) * of_total)
        jet = Jet(height, height * log_gradient[:, 0], height * bend)
        # The bumps' width here, in z, on average. It levels off where they have faded.
        mean_precision = -2 * of_quadratic[0, 0] + (1 - values[0, 0]) * self.faded_precision
        return Reading(jet, width=jax.lax.rsqrt(mean_precision * self.nominal_width**2))

    def scale(self, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        return linalg.inverse(self.whiten.T @ self.whiten)
