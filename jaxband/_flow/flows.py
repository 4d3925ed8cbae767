"""The choice of φ in x′ = φ ∇f. It changes the pace along a line, and not the line."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxband._sample.frame import Frame
from jaxband._xla.control import with_open_closure
from jaxband._xla.jet import Jet

#: For each named flow, (a, b) such that its time has the unit length^a × density^b.
TIME_POWERS = {"gradient": (2, -1), "mean_shift": (2, 0), "level": (0, 1)}


class DensityAt(eqx.Module):
    """The density as a caller's φ sees it: known at x alone, so that its error can be linearised.

    Each method is the Taylor series at x, which gives derivatives of φ in x; elsewhere it is NaN.
    """

    _x: Array
    _jet: Jet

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


Phi = Callable[[DensityAt, Array], Array]


class Flow(eqx.Module):
    """A named flow, or the caller's function `phi` with the frame that gives it their units."""

    name: str = eqx.field(static=True)
    phi: Phi | None = None
    frame: Frame | None = None

    @property
    def time_powers(self) -> tuple[int, int]:
        """The unit of time. A caller's φ is a pure number in either frame."""
        return TIME_POWERS.get(self.name, TIME_POWERS["gradient"])

    @property
    def order(self) -> int:
        """The highest derivative of the density that the flow reads."""
        return 1 if self.phi is None else 2

    @property
    def is_uniform(self) -> bool:
        """Whether the flow's time is the solver's own clock."""
        return self.name == "gradient"

    @property
    def is_singular(self) -> bool:
        """Whether the speed is infinite at a mode."""
        return self.name == "level"

    def in_frame(self, frame: Frame) -> "Flow":
        """The flow for points and jets of this frame."""
        if self.phi is None:
            return self
        x = frame.origin
        phi = with_open_closure(self.phi, DensityAt(x, Jet(x[0], x, frame.metric)), x)
        return dataclasses.replace(self, phi=phi, frame=frame)

    def factor(self, x: Float[Array, " d"], jet: Jet, log_height: Array | float) -> Array:
        """The caller's φ, where the density's jet is `jet` × exp(log_height)."""
        assert self.phi is not None and self.frame is not None
        point = self.frame.origin + self.frame.outward(x)
        density = DensityAt(point, self.frame.outward_jet(jet, log_height))
        factor = jnp.asarray(self.phi(density, point))
        if factor.size != 1:
            raise ValueError(f"flow must return one number, but returned shape {factor.shape}.")
        return factor.reshape(()).astype(x.dtype)
