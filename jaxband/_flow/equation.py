"""The differential equation of one line: a field on a surface."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxband._estimators.surface import Surface
from jaxband._flow.curve import Scalar, Vector
from jaxband._flow.field import Field
from jaxband._flow.rosenbrock import Tangent
from jaxband._xla import linalg
from jaxband._xla.jet import Jet


class Place(NamedTuple):
    """What one evaluation of the surface says about a point, beside the field there."""

    jet: Jet
    #: The local bandwidth over the field's.
    width: Scalar
    #: The length of Newton's step to a critical point, in local bandwidths. It is infinite where
    #: the surface does not hold.
    gap: Scalar
    #: One over the time in which the line moves a bandwidth, or relaxes or spreads by e.
    rate: Scalar
    #: One over the longest step that the walls allow.
    wall_rate: Scalar
    #: Whether the surface holds there.
    valid: Bool[Array, ""]


class Equation(eqx.Module):
    """dy/ds = `slope(y)`. The unknown y is x, followed by t unless that is the clock s itself."""

    field: Field
    surface: Surface

    @property
    def dimension(self) -> int:
        """That of x."""
        return len(self.field.to_bandwidths)

    @property
    def size(self) -> int:
        """That of y."""
        return self.dimension + (not self.field.flow.is_uniform)

    def _slope(self, x: Vector, jet: Jet) -> Vector:
        return self.field.rates(x, jet)[: self.size]

    def slope(self, y: Vector) -> Vector:
        """dy/ds."""
        x = y[: self.dimension]
        return self._slope(x, self.surface.jet(x, self.field.flow.order))

    @eqx.filter_jit  # diffrax traces a step several times, and this is its costly part
    def tangent(self, y: Vector) -> Tangent[Place]:
        """From one reading of the surface."""
        field = self.field
        x = y[: self.dimension]
        jet, width, valid = self.surface.reading(x)
        _, gradient, hessian = field.slid(x, jet.scaled(field.inverse_height))
        velocity = field.squared_bandwidth * gradient
        drift = field.squared_bandwidth * hessian

        squared_bend = jnp.abs(jnp.linalg.trace(drift @ drift))
        gap = field.length(linalg.newton_step(hessian, gradient)) / width
        place = Place(
            jet=jet,
            width=jnp.asarray(width, y.dtype),
            gap=jnp.where(valid, gap, jnp.inf),
            rate=jnp.sqrt(squared_bend + field.squared_length(velocity) / width**2 + 1e-30),
            wall_rate=field.wall_rate(x, jet, velocity),
            valid=jnp.asarray(valid),
        )
        if field.flow.is_uniform:
            return Tangent(y, velocity, drift, place)
        in_x = field.jacobian(field.rates, self.surface, x, jet)
        return Tangent(y, self._slope(x, jet), jnp.column_stack([in_x, 0 * y]), place)
