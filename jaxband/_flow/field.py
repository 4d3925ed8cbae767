"""The vector field of a flow.

Every flow is integrated as the gradient flow, in a clock s of its own, with the flow's time t as
one more coordinate: dx/ds = ∇f and dt/ds = 1/φ. That stays regular where φ does not: the level
flow reaches its mode at infinite speed. At a wall, the part of ∇f that points out is dropped.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxband._estimators.surface import Surface
from jaxband._flow.flows import Flow
from jaxband._sample.domain import Domain
from jaxband._xla import linalg
from jaxband._xla.jet import Jet

Scalar = Float[Array, ""]
Vector = Float[Array, " d"]

# The share of the distance to a wall that a step may cover.
_TOWARDS_WALL = 0.7
# The share of the gradient's length over which a wall's push is rounded off.
_PUSH_ROUNDING = 0.1


class Field(eqx.Module):
    """dx/ds = `squared_bandwidth` × `inverse_height` × ∇f, for any f near the one it was made for.

    A start may lie in a tail where the density is 10⁻²⁰ of its peak, so each line has a unit of
    time of its own, exp(`log_unit`), in which it moves about a bandwidth at first.
    """

    flow: Flow
    #: The matrix that measures a step in bandwidths.
    to_bandwidths: Float[Array, "d d"]
    squared_bandwidth: Scalar
    #: One over the density at the start, roughly.
    inverse_height: Scalar
    #: The logarithm of that density, in the frame's unit and not the surface's.
    log_height: Scalar
    #: A caller's φ at the start.
    first_factor: Scalar
    log_unit: Scalar
    walls: Domain | None
    #: In bandwidths, the depth of the layer in which a line slows to a stop against a wall.
    wall_depth: Array | float

    @classmethod
    def plain(
        cls, to_bandwidths: Float[Array, "d d"], walls: Domain | None, wall_depth: Array | float
    ) -> "Field":
        """The gradient flow of a function that is of order one already."""
        squared_bandwidth = jax.lax.stop_gradient(1 / jnp.sum(to_bandwidths**2))
        one = jnp.ones_like(squared_bandwidth)
        return cls(
            flow=Flow("gradient"),
            to_bandwidths=to_bandwidths,
            squared_bandwidth=squared_bandwidth,
            inverse_height=one,
            log_height=jnp.zeros_like(one),
            first_factor=one,
            log_unit=jnp.zeros_like(one),
            walls=walls,
            wall_depth=wall_depth,
        )

    @classmethod
    def at(
        cls, surface: Surface, start: Vector, flow: Flow, wall_depth: Array | float
    ) -> tuple["Field", Bool[Array, ""] | bool]:
        """The field for a line from `start`, and whether the start is too far out to have one."""
        field = cls.plain(surface.nominal_whitener(start), surface.walls, wall_depth)
        # Results do not depend on these units, so neither do their derivatives.
        surface, start, flow_at_rest = jax.lax.stop_gradient((surface, start, flow))
        height, far = surface.nominal_height(start)
        height = jnp.where(far, 1, height)
        log_height = jnp.log(height) + surface.log_unit
        factor = field.first_factor
        if flow.phi is not None:
            factor = flow_at_rest.factor(start, surface.jet(start, 2), surface.log_unit)
            factor = jnp.where(factor > 0, factor, jnp.nan)
        length_power, height_power = flow.time_powers
        log_unit = length_power / 2 * jnp.log(field.squared_bandwidth)
        log_unit += height_power * log_height - jnp.log(factor)
        field = dataclasses.replace(
            field,
            flow=flow,
            inverse_height=1 / height,
            log_height=log_height,
            first_factor=factor,
            log_unit=log_unit,
        )
        return field, far

    def widened(self, ratio: Scalar) -> "Field":
        """The same field, with lengths measured in a bandwidth that is `ratio` times as large."""
        return dataclasses.replace(
            self, to_bandwidths=self.to_bandwidths / ratio, wall_depth=self.wall_depth / ratio
        )

    def length(self, step: Float[Array, "... d"]) -> Float[Array, "..."]:
        """The length of a step, in bandwidths."""
        return linalg.safe_sqrt(self.squared_length(step))

    def squared_length(self, step: Float[Array, "... d"]) -> Float[Array, "..."]:
        """Its square."""
        return linalg.squared_norm(linalg.apply(self.to_bandwidths, step))

    def clearances(self, x: Float[Array, "... d"]) -> Float[Array, "... walls"]:
        """The distance from each wall, in bandwidths."""
        assert self.walls is not None
        return self.walls.distances(x) * self.length(self.walls.normals())

    def _grips(self, x: Vector) -> Float[Array, " walls"]:
        """One at a wall, zero some depths before it, and over one behind it."""
        return 1 - jnp.tanh(self.clearances(x) / self.wall_depth)

    def _slide(self, x: Vector, gradient: Vector) -> Vector:
        if self.walls is None:
            return gradient
        return self.walls.slide(gradient, self._grips(x), _PUSH_ROUNDING)

    def slid(self, x: Vector, jet: Jet) -> Jet:
        """The jet with the gradient that a line follows, and that one's Jacobian as its Hessian."""
        if self.walls is None:
            return jet

        def nearby(step: Vector) -> tuple[Vector, Vector]:
            gradient = self._slide(x + step, jet.gradient + linalg.apply(jet.hessian, step))
            return gradient, gradient

        jacobian, gradient = jax.jacfwd(nearby, has_aux=True)(jnp.zeros_like(x))
        return Jet(jet.value, gradient, jacobian)

    def wall_rate(self, x: Vector, jet: Jet, velocity: Vector) -> Scalar:
        """One over the longest step that resolves what the walls do to a line.

        That is how it slows as it meets one, and the moment at which it leaves one.
        """
        if self.walls is None:
            return jnp.zeros_like(jet.value)
        normals = self.walls.normals()
        normals *= self.length(normals)[:, None]
        squared_room = self.clearances(x) ** 2 + self.wall_depth**2
        approach = linalg.apply(normals, velocity)
        meeting = approach**2 / (_TOWARDS_WALL**2 * squared_room)
        # Receding, a line needs the same care only while it is in the layer.
        grips = self._grips(x)
        meeting *= jnp.where(approach < 0, 1, grips)

        unit = self.squared_bandwidth * self.inverse_height
        push = unit * linalg.apply(normals, jet.gradient)
        change = unit * linalg.apply(normals, linalg.apply(jet.hessian, velocity))
        # A step of size h that misses that moment errs by about change × h²/2.
        leaving = (
            grips * change**2 * jax.lax.rsqrt(push**4 + (2 * self.wall_depth * change) ** 2 + 1e-30)
        )
        return linalg.safe_sqrt(jnp.sum(meeting + leaving))

    def _ascent_and_clock(self, x: Vector, relative: Jet) -> tuple[Vector, Scalar]:
        """dx/ds and dt/ds, from the jet over the height."""
        ascent = self.squared_bandwidth * self._slide(x, relative.gradient)
        match self.flow.name:
            case "gradient":
                return ascent, jnp.ones_like(self.inverse_height)
            case "mean_shift":
                return ascent, relative.value
            case "level":
                return ascent, jnp.sum(ascent * relative.gradient)
        factor = self.flow.factor(x, relative, self.log_height)
        return ascent, self.first_factor / factor

    def _velocity(self, x: Vector, relative: Jet) -> Vector:
        ascent, clock = self._ascent_and_clock(x, relative)
        return ascent if self.flow.is_uniform else ascent / clock

    def rates(self, x: Vector, jet: Jet) -> Float[Array, " d+1"]:
        """d(x, t)/ds."""
        return jnp.append(*self._ascent_and_clock(x, jet.scaled(self.inverse_height)))

    def velocity(self, x: Vector, jet: Jet) -> Vector:
        """dx/dt."""
        return self._velocity(x, jet.scaled(self.inverse_height))

    def jacobian(
        self, function: Callable[[Array, Jet], Array], surface: Surface, x: Vector, jet: Jet
    ) -> Float[Array, "outputs d"]:
        """The total derivative in x of `rates` or `velocity`, given the jet of order 2 there."""
        if self.flow.order == 2:
            return jax.jacfwd(lambda y: function(y, surface.jet(y, 2)))(x)
        return jax.jacfwd(lambda step: function(x + step, jet.moved(step)))(jnp.zeros_like(x))

    def response(self, x: Vector, jet: Jet) -> Jet:
        """The derivative of the velocity in the density's jet; None for parts it does not read."""
        # Taken in the jet over the height, whose square float32 can hold.
        relative = jet.scaled(self.inverse_height)
        full = jax.jacrev(self._velocity, 1)(x, relative).scaled(self.inverse_height)
        return Jet(
            value=None if self.flow.name in ("gradient", "level") else full.value,
            gradient=full.gradient,
            hessian=full.hessian if self.flow.order == 2 else None,
        )
