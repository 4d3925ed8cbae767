"""A line as one cubic for each of the solver's steps."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

Scalar = Float[Array, ""]
Vector = Float[Array, " size"]

# Halvings that place a time within its step, to the precision of float32.
_HALVINGS = 22


class Cubic(NamedTuple):
    """y(θ) = end − (1 − θ) (chord − θ (bend + θ twist)), for the fraction θ of one step."""

    end: Vector
    #: The chord, the bend and the twist.
    terms: Float[Array, "3 size"]

    @classmethod
    def through(cls, start: Vector, moves: Float[Array, "3 size"]) -> "Cubic":
        """From y(θ) − y(0) at θ = 1/3, 2/3 and 1."""
        first_third, two_thirds, chord = moves
        early = 4.5 * first_third - 1.5 * chord
        late = 4.5 * two_thirds - 3 * chord
        return cls(start + chord, jnp.stack([chord, 2 * early - late, 3 * (late - early)]))

    def at(self, fraction: Scalar | float) -> Vector:
        """y(θ)."""
        chord, bend, twist = self.terms
        return self.end - (1 - fraction) * (chord - fraction * (bend + fraction * twist))


class Curve(eqx.Module):
    """The position x and the time t along a line, by the solver's own clock s.

    The first step has size zero, and so ends at the start. So have all steps past the line's end.
    """

    sizes: Float[Array, " steps"]
    cubics: Cubic
    #: Whether t is s itself, as for the gradient flow.
    uniform: bool = eqx.field(static=True)

    @property
    def points(self) -> Float[Array, "steps d"]:
        """Where each step ends."""
        return self.cubics.end[:, :-1]

    @property
    def times(self) -> Float[Array, " steps"]:
        """When each step ends."""
        return self.cubics.end[:, -1]

    @property
    def last_step(self) -> Int[Array, ""]:
        """The number of the last step that moved."""
        return jnp.max(jnp.where(self.sizes > 0, jnp.arange(len(self.sizes)), 0))

    def step(self, number: Int[Array, ""]) -> Cubic:
        """One step."""
        return jax.tree.map(lambda part: jnp.take(part, number, axis=0, mode="clip"), self.cubics)

    def locate(self, time: Scalar) -> tuple[Int[Array, ""], Scalar]:
        """The step that holds a time, and the fraction of it. Past the end, that end."""
        time = jnp.where(time > self.times[-1], self.times[-1], time)
        number = jnp.sum(self.times[:-1] < time, dtype=jnp.int32)
        step = self.step(number)
        if self.uniform:
            duration = step.terms[0, -1]
            return number, 1 - (step.end[-1] - time) / jnp.where(duration > 0, duration, 1)

        def late(fraction: Scalar) -> Scalar:
            return step.at(fraction)[-1] - time

        def bisect(halving: Array, fraction: Scalar) -> Scalar:
            side = jnp.sign(jax.lax.stop_gradient(late(fraction)))
            return fraction - side * (0.5 ** (halving + 2)).astype(fraction.dtype)

        fraction = jax.lax.fori_loop(0, _HALVINGS, bisect, jnp.full_like(time, 0.5))
        # One Newton step, mostly for its derivative.
        miss, slope = jax.jvp(late, (fraction,), (jnp.ones_like(fraction),))
        usable = jnp.abs(miss) < 1e-3 * slope
        return number, fraction - jnp.where(usable, miss / jnp.where(usable, slope, 1), 0)

    def at(self, time: Scalar) -> Float[Array, " d"]:
        """x at a time."""
        number, fraction = self.locate(time)
        return self.step(number).at(fraction)[:-1]
