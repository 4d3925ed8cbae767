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
from jaxtyping import Array, Bool, Float, PyTree

from jaxband._estimators.surface import Surface
from jaxband._flow.flows import Flow
from jaxband._sample.domain import Domain
from jaxband._xla import linalg
from jaxband._xla.jet import Jet

#: A density's derivatives at a point, up to an order.
Source = Callable[[Array, int], Jet]

_NO_GAP = 1e6


class Field(eqx.Module):
    """dx/ds = pace × gain × ∇f, for any density f near the one that it was made for.

    A start may lie in a tail where the density is 10⁻²⁰ of its peak, so each line has a unit of
    time of its own, exp(`log_unit`), in which it moves about a bandwidth at first.
    """

    flow: Flow
    #: The matrix that measures a step in bandwidths.
    ruler: Float[Array, "d d"]
    #: A squared bandwidth.
    pace: Float[Array, ""]
    #: One over the density at the start.
    gain: Float[Array, ""]
    #: A caller's φ at the start.
    first_factor: Float[Array, ""]
    log_unit: Float[Array, ""]
    walls: Domain | None
    #: In bandwidths, the depth of the layer in which a line slows to a stop against a wall.
    layer: Array | float

    @classmethod
    def plain(cls, ruler: Array, walls: Domain | None, layer: Array | float) -> "Field":
        """The gradient flow of a function that is of order one already."""
        pace = jax.lax.stop_gradient(1 / jnp.sum(ruler**2))
        one, flow = jnp.ones_like(pace), Flow("gradient")
        units = {"pace": pace, "gain": one, "first_factor": one, "log_unit": 0 * one}
        return cls(flow=flow, ruler=ruler, walls=walls, layer=layer, **units)

    @classmethod
    def at(
        cls, surface: Surface, start: Array, flow: Flow, layer: Array | float
    ) -> tuple["Field", Bool[Array, ""]]:
        """The field for a line from `start`, and whether the start is too far out to have one."""
        # Results do not depend on these scales, so neither do their derivatives.
        height, far = jax.lax.stop_gradient(surface).support(jax.lax.stop_gradient(start))
        field = cls.plain(linalg.whitener(surface.scale(start)), surface.walls, layer)
        height = jnp.where(far, 1, height)
        first, (lengths, heights) = field.first_factor, flow.time_powers
        if flow.phi is not None:
            first = jax.lax.stop_gradient(flow.factor(start, surface.jet(start, 2), 0.0))
            first = jnp.where(first > 0, first, jnp.nan)
        log_unit = lengths / 2 * jnp.log(field.pace) + heights * jnp.log(height) - jnp.log(first)
        changes: PyTree = {"gain": 1 / height, "first_factor": first, "log_unit": log_unit}
        return dataclasses.replace(field, flow=flow, **changes), far

    def clearances(self, x: Float[Array, "... d"]) -> Float[Array, "... walls"]:
        """The distance from each wall, in bandwidths."""
        assert self.walls is not None
        return self.walls.distances(x) * self.length(self.walls.normals())

    def _slide(self, x: Float[Array, " d"], gradient: Array) -> Float[Array, " d"]:
        """The gradient less its push against the walls; behind one, that push is turned back.

        A sharp stop would stall the solver. The second round is for corners that the metric skews.
        """
        if self.walls is None:
            return gradient
        normals, grip = self.walls.normals(), 1 - jnp.tanh(self.clearances(x) / self.layer)
        inwards = linalg.apply(normals, gradient)
        pushes = grip * jax.nn.relu(-inwards)
        if len(self.walls.walled) > 1:
            pushes = grip * jax.nn.relu(
                pushes - inwards - linalg.apply(normals @ normals.T, pushes)
            )
        return gradient + linalg.apply(normals.T, pushes)

    def slid(self, x: Float[Array, " d"], jet: Jet) -> Jet:
        """The jet with the gradient that a line follows, and that one's Jacobian as its Hessian."""
        if self.walls is None:
            return jet

        def nearby(step: Array) -> Array:
            return self._slide(x + step, jet.gradient + linalg.apply(jet.hessian, step))

        return Jet(jet.value, self._slide(x, jet.gradient), jax.jacfwd(nearby)(jnp.zeros_like(x)))

    def _ascent_and_clock(self, x: Array, jet: Jet) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        """dx/ds and dt/ds, from the jet times the gain."""
        ascent = self.pace * self._slide(x, jet.gradient)
        match self.flow.name:
            case "gradient":
                return ascent, jnp.ones_like(self.gain)
            case "mean_shift":
                return ascent, jet.value
            case "level":
                return ascent, jnp.sum(ascent * jet.gradient)
        return ascent, self.first_factor / self.flow.factor(x, jet, -jnp.log(self.gain))

    def _velocity(self, x: Array, jet: Jet) -> Float[Array, " d"]:
        ascent, clock = self._ascent_and_clock(x, jet)
        return ascent if self.flow.name == "gradient" else ascent / clock

    def rates(self, x: Float[Array, " d"], jet: Jet) -> Float[Array, " d+1"]:
        """d(x, t)/ds."""
        return jnp.append(*self._ascent_and_clock(x, jet.scaled(self.gain)))

    def velocity(self, x: Float[Array, " d"], jet: Jet) -> Float[Array, " d"]:
        """dx/dt."""
        return self._velocity(x, jet.scaled(self.gain))

    def jacobian(
        self, function: Callable[[Array, Jet], Array], source: Source, x: Array, jet: Jet
    ) -> Array:
        """The total derivative in x of `rates` or `velocity`, given the jet of order 2 there."""
        if self.flow.order == 2:
            return jax.jacfwd(lambda y: function(y, source(y, 2)))(x)
        return jax.jacfwd(lambda step: function(x + step, jet.moved(step)))(jnp.zeros_like(x))

    def tangent(self, source: Source, x: Array, jet: Jet) -> tuple[Array, Float[Array, "d+1 d"]]:
        """`rates` and their `jacobian`."""
        if self.walls is not None or self.flow.name != "gradient":
            return self.rates(x, jet), self.jacobian(self.rates, source, x, jet)
        return self.rates(x, jet), jnp.pad(self.pace * (self.gain * jet.hessian), ((0, 1), (0, 0)))

    def response(self, x: Float[Array, " d"], jet: Jet) -> Jet:
        """The derivative of the velocity in the density's jet; None for parts it does not read."""
        # Taken in the jet times the gain, whose square float32 can hold.
        full = jax.jacrev(self._velocity, 1)(x, jet.scaled(self.gain)).scaled(self.gain)
        value = None if self.flow.name in ("gradient", "level") else full.value
        return Jet(value, full.gradient, full.hessian if self.flow.order == 2 else None)

    def length(self, step: Float[Array, "... d"]) -> Float[Array, "..."]:
        """The length of a step, in bandwidths."""
        return linalg.safe_sqrt(self.squared_length(step))

    def squared_length(self, step: Float[Array, "... d"]) -> Float[Array, "..."]:
        """Its square."""
        return linalg.squared_norm(linalg.apply(self.ruler, step))

    def gap(self, jet: Jet) -> Float[Array, ""]:
        """The length of Newton's step to the nearest critical point; large if there is none."""
        hessian, gradient = jet.hessian * self.gain, jet.gradient * self.gain

        def newton(hessian: Array) -> Array:
            return self.length(linalg.apply(linalg.inverse(hessian), gradient))

        # At an inflection there is no step, and its derivative must not turn others into NaN.
        exists = newton(hessian) < _NO_GAP
        stand_in = linalg.product(self.ruler.T, self.ruler)
        return jnp.where(exists, newton(jnp.where(exists, hessian, stand_in)), _NO_GAP)
