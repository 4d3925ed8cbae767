"""The flows x′ = φ G ∇f.

They all trace the same line. So each is integrated as the gradient flow, in a clock s of its
own, with the flow's time t as one more coordinate, dt/ds = 1/φ. That stays regular where φ
does not: the level flow reaches its mode at infinite speed.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxband._base import linalg
from jaxband._base.tracing import as_pytree
from jaxband._density.base import Density
from jaxband._density.sums import Jet
from jaxband._inputs.options import as_choice

Flow = str | Callable[[Any, Array], Array]
#: Unscaled derivatives up to an order, at a centred point.
Source = Callable[[Array, int], Jet]

_NO_GAP = 1e6


def as_flow(flow: Any) -> Flow:
    """A flow's name, or the function φ."""
    if callable(flow):
        return as_pytree(flow)
    names = ("gradient", "mean_shift", "level")
    return as_choice(flow, "flow", names, ", or a function phi(density, x)")


class _DensityAt:
    """The density as φ sees it: known at x alone, so that φ's own error can be linearised."""

    def __init__(self, x: Array, jet: Jet) -> None:
        self._x, self._jet = x, jet

    def _step(self, x: Array) -> Array:
        step = jnp.asarray(x) - self._x
        return step + jnp.where(jnp.all(step == 0), 0, jnp.nan).astype(step.dtype)

    def pdf(self, x: Array) -> Array:
        step = self._step(x)
        return self._jet.value + (self._jet.gradient + self._jet.hessian @ step / 2) @ step

    def gradient(self, x: Array) -> Array:
        return self._jet.gradient + self._jet.hessian @ self._step(x)

    def hessian(self, x: Array) -> Array:
        return self._jet.hessian + 0 * jnp.sum(self._step(x))


class Field(eqx.Module):
    """A flow, in units that make it of order one at the start, for any source of jets.

    A time t of this field is t × exp(`log_unit`) for the caller.
    """

    flow: str = eqx.field(static=True)
    phi: Callable[[Any, Array], Array] | None
    metric: Float[Array, "d d"]
    whiten: Float[Array, "d d"]
    origin: Float[Array, " d"]
    gain: Float[Array, ""]
    log_scale: Float[Array, ""]
    first_factor: Float[Array, ""]
    log_unit: Float[Array, ""]

    @classmethod
    def at(
        cls, density: Density, start: Float[Array, " d"], flow: Flow, metric: Float[Array, "d d"]
    ) -> tuple["Field", Bool[Array, ""]]:
        """The field for a line from `start`, and whether the start is too far out to have one."""
        # Results do not depend on these scales, so neither do their derivatives.
        height, far = jax.lax.stop_gradient(density)._support(jax.lax.stop_gradient(start))
        height = jnp.where(far, 1, height)
        size = jax.lax.stop_gradient(jnp.sum(density.whiten @ metric * density.whiten))
        log_height = jnp.log(height) + density.log_scale
        one, log_size = jnp.ones_like(size), jnp.log(size)
        name, phi = (flow, None) if isinstance(flow, str) else ("phi", flow)
        frame = (metric / size, density.whiten, density.origin, 1 / height, density.log_scale)
        parts = (name, phi, *frame)
        if flow == "mean_shift":
            return cls(*parts, one, -log_size), far
        if flow == "level":
            return cls(*parts, one, log_height), far
        first = one
        if flow != "gradient":
            first = cls(*parts, one, one)._factor(start, density._jet(start, 2))
            first = jax.lax.stop_gradient(jnp.where(first > 0, first, jnp.nan))
        return cls(*parts, first, -log_size - log_height - jnp.log(first)), far

    @classmethod
    def plain(cls, metric: Float[Array, "d d"], whiten: Float[Array, "d d"]) -> "Field":
        """The gradient flow of a function that is of order one already."""
        one, zero = jnp.ones((), metric.dtype), jnp.zeros((), metric.dtype)
        metric /= jnp.sum(whiten @ metric * whiten)
        return cls("gradient", None, metric, whiten, zero * metric[0], one, zero, one, zero)

    @property
    def order(self) -> int:
        """The highest derivative of the density that the field reads."""
        return 1 if self.phi is None else 2

    def _factor(self, x: Array, jet: Jet) -> Array:
        assert self.phi is not None
        point = self.origin + x
        factor = jnp.asarray(
            self.phi(_DensityAt(point, jet.scaled(jnp.exp(self.log_scale))), point)
        )
        if factor.size != 1:
            raise ValueError(f"flow must return one number, but returned shape {factor.shape}.")
        return factor.reshape(()).astype(x.dtype)

    def _ascent_and_clock(self, x: Array, jet: Jet) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        gradient = self.gain * jet.gradient
        ascent = linalg.apply(self.metric, gradient)
        if self.flow == "gradient":
            clock = jnp.ones_like(self.gain)
        elif self.flow == "mean_shift":
            clock = self.gain * jet.value
        elif self.flow == "level":
            clock = jnp.sum(ascent * gradient)
        else:
            clock = self.first_factor / self._factor(x, jet)
        return ascent, clock

    def rates(self, x: Float[Array, " d"], jet: Jet) -> Float[Array, " d+1"]:
        """d(x, t)/ds."""
        return jnp.append(*self._ascent_and_clock(x, jet))

    def velocity(self, x: Float[Array, " d"], jet: Jet) -> Float[Array, " d"]:
        """dx/dt."""
        ascent, clock = self._ascent_and_clock(x, jet)
        return ascent if self.flow == "gradient" else ascent / clock

    def jacobian(
        self, function: Callable[[Array, Jet], Array], source: Source, x: Array, jet: Jet
    ) -> Array:
        """The total derivative in x of `rates` or `velocity`, given the jet of order 2 there."""
        if self.order == 2:
            return jax.jacfwd(lambda y: function(y, source(y, 2)))(x)

        def nearby(step: Array) -> Array:
            value = jet.value + jnp.sum(jet.gradient * step)
            return function(x, Jet(value, jet.gradient + linalg.apply(jet.hessian, step)))

        return jax.jacfwd(nearby)(jnp.zeros_like(x))

    def response(self, x: Float[Array, " d"], jet: Jet) -> Jet:
        """The derivative of the velocity in the density's jet; None for parts it does not read."""
        # Taken in the jet times the gain, whose square float32 can hold.
        scaled = jet.scaled(self.gain)
        unit = eqx.tree_at(
            lambda f: (f.gain, f.log_scale),
            self,
            (jnp.ones_like(self.gain), self.log_scale - jnp.log(self.gain)),
        )
        full = jax.jacrev(lambda jet: unit.velocity(x, jet))(scaled).scaled(self.gain)
        value = None if self.flow in ("gradient", "level") else full.value
        return Jet(value, full.gradient, full.hessian if self.order == 2 else None)

    def length(self, step: Float[Array, "... d"]) -> Float[Array, "..."]:
        """The length of a step, in the density's length scale."""
        return linalg.safe_sqrt(self.squared_length(step))

    def squared_length(self, step: Float[Array, "... d"]) -> Float[Array, "..."]:
        """Its square."""
        return linalg.squared_norm(linalg.apply(self.whiten, step))

    def gap(self, jet: Jet) -> Float[Array, ""]:
        """The length of Newton's step to the nearest critical point; large if there is none."""
        hessian, gradient = jet.hessian * self.gain, jet.gradient * self.gain

        def newton(hessian: Array) -> Array:
            return self.length(linalg.apply(linalg.inverse(hessian), gradient))

        # At an inflection there is no step, and its derivative must not turn others into NaN.
        exists = newton(hessian) < _NO_GAP
        return jnp.where(
            exists, newton(jnp.where(exists, hessian, self.whiten.T @ self.whiten)), _NO_GAP
        )
