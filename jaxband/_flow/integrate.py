"""Adaptive integration as a bounded scan over a diffrax solver's steps.

`diffeqsolve` would leave host callbacks in the program, and differentiate in one mode only.
Derivatives here pass through the step sizes too, so they match finite differences at any
tolerance.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxband._base import linalg
from jaxband._base.tracing import cond_any, decision, either, lean_scan
from jaxband._flow.fields import Field, Source
from jaxband._flow.path import Path, Steps
from jaxband._flow.rosenbrock import Rosenbrock


class Settings(eqx.Module):
    """A solver, its error per step, and how near a critical point counts as there.

    Both distances are in the density's length scale.
    """

    solver: Any
    tolerance: Any
    arrival: Any
    max_steps: int = eqx.field(static=True)

    @classmethod
    def of(cls, solver: Any, tolerance: Any, arrival: Any, max_steps: int) -> "Settings":
        """Make a caller's solver adaptive, and differentiable in both modes."""
        if solver is None:
            return cls(Rosenbrock(), tolerance, arrival, max_steps)
        if not isinstance(solver, diffrax.AbstractSolver):
            raise ValueError(
                f"solver={solver!r} is unknown. Valid options are None or a diffrax solver such "
                "as diffrax.Tsit5()."
            )
        if isinstance(solver, diffrax.AbstractRungeKutta):
            solver = dataclasses.replace(solver, scan_kind="bounded")
        if isinstance(solver, diffrax.AbstractImplicitSolver):
            finder = diffrax.VeryChord(rtol=max(tolerance, 1e-5), atol=max(tolerance, 1e-5))
            solver = eqx.tree_at(lambda s: s.root_finder, solver, finder)
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            solver = diffrax.HalfSolver(solver)
        # An explicit solver needs a step for every relaxation time of the stiffest direction.
        return cls(solver, tolerance, arrival, 2**14)


class _State(NamedTuple):
    y: Float[Array, " d+1"]
    size: Float[Array, ""]
    taken: Int[Array, ""]
    gap: Float[Array, ""]
    done: Bool[Array, ""]
    defined: Bool[Array, ""]


def _until_done(
    attempt: Callable[[_State], tuple[_State, Steps]], initial: _State, blank: Steps, most: int
) -> tuple[_State, Steps]:
    """Repeat an attempt, and stack `most` records. States and records travel as one vector each."""
    (packed, as_state), (_, as_record) = ravel_pytree(initial), ravel_pytree(blank)

    def idle(packed: Array, *count: int) -> tuple[Array, Array]:
        record = ravel_pytree(blank._replace(ends=as_state(packed).y))[0]
        return packed, jnp.broadcast_to(record, count + record.shape)

    def active(packed: Array) -> tuple[Array, Array]:
        state, record = attempt(as_state(packed))
        return ravel_pytree(state)[0], ravel_pytree(record)[0]

    # In two levels, so that the steps never taken cost little in reverse mode too.
    inner = math.isqrt(most)

    def one(packed: Array, _: None) -> tuple[Array, Array]:
        return either(~as_state(packed).done, lambda: active(packed), lambda: idle(packed))

    def several(packed: Array, _: None) -> tuple[Array, Array]:
        return cond_any(
            ~as_state(packed).done,
            lambda: lean_scan(one, packed, None, inner),
            lambda: idle(packed, inner),
        )

    packed, records = lean_scan(several, packed, None, -(-most // inner))
    return as_state(packed), jax.vmap(as_record)(records.reshape(-1, records.shape[-1]))


def integrate(
    field: Field,
    source: Source,
    start: Float[Array, " d"],
    settings: Settings,
    horizon: Float[Array, ""] | None,
    to_mode: bool,
    valid: Callable[[Array], Bool[Array, ""]],
) -> Path:
    """Follow the field past `horizon`, if there is one, and to a critical point, if `to_mode`.

    The path stops early at a point where the source is not `valid`.
    """
    solver, dtype = settings.solver, start.dtype
    zero = jnp.zeros((), dtype)
    term = diffrax.ODETerm(lambda s, y, _: field.rates(y[:-1], source(y[:-1], field.order)))
    exponent = 1 / (solver.error_order(term) or 1)

    def advance(term: Any, y: Array, size: Array, args: Any) -> tuple[Array, Array, Any, Array]:
        state = solver.init(term, zero, size, y, args)
        new, error, dense, _, result = solver.step(term, zero, size, y, args, state, False)
        return new, error, dense, result == diffrax.RESULTS.successful

    def attempt(state: _State) -> tuple[_State, Steps]:
        y, x = state.y, state.y[:-1]
        jet = source(x, 2)
        slope, jacobian = field.rates(x, jet), field.jacobian(field.rates, source, x, jet)
        gap = field.gap(jet) if to_mode else jax.lax.stop_gradient(field.gap(jet))
        bend = jnp.sum(jacobian[:-1] * jacobian[:-1].T)
        rate = jnp.sqrt(jnp.abs(bend) + field.squared_length(slope[:-1]) + 1e-20)
        size = jnp.where(state.size > 0, state.size, 0.1 / rate)
        new, error, dense, solved = advance(
            term, y, size, (slope, jnp.pad(jacobian, ((0, 0), (0, 1))))
        )

        allowed = settings.tolerance + 8 * float(jnp.finfo(dtype).eps) * field.length(x)
        drift = error[-1] / jnp.where(new[-1] > 0, new[-1], 1)
        square = field.squared_length(error[:-1]) + drift**2 + (1e-4 * allowed) ** 2
        log_miss = jnp.log(square) / 2 - jnp.log(allowed)
        log_miss = jnp.where(solved & jnp.isfinite(log_miss), log_miss, math.log(1e4))
        growth = linalg.clip(0.85 * jnp.exp(-exponent * log_miss), 0.2, 6)
        arrived = gap < settings.arrival
        # At a critical point φ may be infinite, and then time simply stops.
        regular = jnp.isfinite(slope).all() & (field.phi is None or jnp.isfinite(jacobian).all())
        defined = arrived | ((slope[-1] > 0) & regular)
        timed = True if horizon is None else y[-1] >= horizon
        stalled = arrived & ~(slope[-1] * size > 1e-6 * y[-1])
        # A line that starts at its mode still runs long enough for its error to settle.
        settled = (arrived & (state.taken >= 4)) | (not to_mode)
        done = state.done | ~defined | ~valid(x) | stalled | (timed & settled)
        accepted = ~done & (log_miss <= 0)
        if horizon is not None and not to_mode:
            done |= accepted & (new[-1] >= horizon)
        accepted, done = decision(jnp.stack([accepted, done]))
        backwards = (np.arange(len(y)) == len(x)) & (new < y)
        y = jnp.where(accepted & ~backwards, new, y)
        following = _State(
            y,
            jnp.where(done, size, size * growth),
            state.taken + accepted,
            jnp.where(state.done, state.gap, gap),
            done,
            state.defined & (defined | state.done),
        )
        dense = jax.tree.map(lambda part: jnp.where(accepted, part, 0), dense)
        return following, Steps(jnp.where(accepted, size, 0), y, gap, rate, dense)

    first = jnp.append(start, zero)
    stand_in = diffrax.ODETerm(lambda s, y, _: y)
    shapes = jax.eval_shape(lambda: advance(stand_in, first, zero, (first, jnp.diag(first)))[2])

    initial = _State(first, zero, jnp.int32(0), zero, jnp.asarray(False), jnp.asarray(True))
    blank = Steps(zero, first, zero, zero, jax.tree.map(jnp.zeros_like, shapes))
    final, steps = _until_done(attempt, initial, blank, settings.max_steps)
    return Path(
        solver.interpolation_cls,
        steps,
        first,
        final.gap,
        final.done,
        final.defined,
        field.flow == "gradient",
    )
