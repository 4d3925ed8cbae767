"""The solver's record of a line, and the points between its steps."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxband._xla.jet import Jet


class Steps(NamedTuple):
    """What each attempt recorded. One that was rejected or skipped has size zero."""

    sizes: Float[Array, " steps"]
    ends: Float[Array, "steps d+1"]
    #: The distance to a critical point where the step began, if that was recorded.
    gaps: Float[Array, " steps"] | None
    #: The first is the field's rate of change at the start.
    rates: Float[Array, " steps"]
    #: What the solver needs to interpolate within the step.
    dense: dict[str, Array]


class Solution(eqx.Module):
    """A solution (x, t), dense. A place on it is a step's number and a fraction of that step."""

    interpolation: Callable[..., diffrax.AbstractLocalInterpolation] = eqx.field(static=True)
    steps: Steps
    start: Float[Array, " d+1"]
    #: The density's jet at the end, and the distance to a critical point that this gives.
    jet: Jet | None
    gap: Float[Array, ""] | None
    finished: Bool[Array, ""]
    defined: Bool[Array, ""]
    #: Whether t is the clock s itself, as for the gradient flow.
    uniform: bool = eqx.field(static=True)

    @property
    def end(self) -> Float[Array, " d+1"]:
        """Where the last step ended."""
        return self.steps.ends[-1]

    def within(self, step: Steps, fraction: Float[Array, ""]) -> Float[Array, " d+1"]:
        """(x, t) at a fraction of one recorded step."""
        ends = {"t0": jnp.zeros_like(fraction), "t1": jnp.ones_like(fraction)}
        inside = self.interpolation(**ends, **step.dense).evaluate(fraction)
        return jnp.where(step.sizes > 0, inside, step.ends)

    def step(self, number: Int[Array, ""]) -> Steps:
        """One step's record, read as one row of a table."""
        unravel = ravel_pytree(jax.tree.map(lambda part: part[0], self.steps))[1]
        table = jax.vmap(lambda step: ravel_pytree(step)[0])(self.steps)
        return unravel(jnp.take(table, number, axis=0, mode="clip"))

    def locate(self, time: Float[Array, ""]) -> tuple[Int[Array, ""], Float[Array, ""]]:
        """The place at a time. Past the last step, that step's end."""
        times = self.steps.ends[:, -1]
        time = jnp.where(time > times[-1], times[-1], time)
        number = jnp.sum(times[:-1] < time, dtype=jnp.int32)
        step = self.step(number)
        if self.uniform:
            return number, 1 - (step.ends[-1] - time) / jnp.where(step.sizes > 0, step.sizes, 1)

        def late(fraction: Array) -> Array:
            return self.within(step, fraction)[-1] - time

        def bisect(k: Array, fraction: Array) -> Array:
            move = jnp.sign(jax.lax.stop_gradient(late(fraction)))
            return fraction - move * (0.5 ** (k + 2)).astype(fraction.dtype)

        fraction = jax.lax.fori_loop(0, 22, bisect, jnp.full_like(time, 0.5))
        # One Newton step, mostly for its derivative.
        miss, slope = jax.jvp(late, (fraction,), (jnp.ones_like(fraction),))
        usable = jnp.abs(miss) < 1e-3 * slope
        return number, fraction - jnp.where(usable, miss / jnp.where(usable, slope, 1), 0)

    def at(self, time: Float[Array, ""]) -> Float[Array, " d"]:
        """x at a time."""
        number, fraction = self.locate(time)
        return jnp.where(time > 0, self.within(self.step(number), fraction), self.start)[:-1]
