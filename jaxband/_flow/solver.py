"""Adaptive integration as a bounded scan over a diffrax solver's steps.

`diffrax.diffeqsolve` differentiates in one mode or the other, by its `adjoint`, and a band needs
both; `python -m benchmarks.handwritten` shows it. Derivatives here pass through the step sizes too,
so they match finite differences at any tolerance.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxband import _recipe as recipe
from jaxband._flow.field import Field, Source
from jaxband._flow.rosenbrock import Rosenbrock
from jaxband._flow.solution import Solution, Steps
from jaxband._xla import linalg
from jaxband._xla.control import cond_any, decision, either, lean_scan


class Settings(eqx.Module):
    """A solver and a `recipe.Accuracy`, whose two distances may be traced."""

    solver: diffrax.AbstractSolver
    tolerance: Array | float
    arrival: Array | float
    max_steps: int = eqx.field(static=True)

    @classmethod
    def of(cls, solver: PyTree, accuracy: recipe.Accuracy) -> "Settings":
        """Make a caller's solver adaptive, and differentiable in both modes."""
        tolerance, arrival, max_steps = accuracy
        if solver is None:
            return cls(Rosenbrock(), tolerance, arrival, max_steps)
        if not isinstance(solver, diffrax.AbstractSolver):
            raise ValueError(
                f"solver={repr(solver)[:60]} is unknown. Valid options are None or a diffrax "
                "solver such as diffrax.Tsit5()."
            )
        if isinstance(solver, diffrax.AbstractRungeKutta):
            solver = dataclasses.replace(solver, scan_kind="bounded")
        if isinstance(solver, diffrax.AbstractImplicitSolver):
            finder = diffrax.VeryChord(rtol=max(tolerance, 1e-5), atol=max(tolerance, 1e-5))
            solver = eqx.tree_at(lambda s: s.root_finder, solver, finder)
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            solver = diffrax.HalfSolver(solver)
        return cls(solver, tolerance, arrival, recipe.EXPLICIT_SOLVER_STEPS)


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


def anywhere(x: Float[Array, " d"]) -> Bool[Array, ""]:
    """The `valid` of a source that holds everywhere."""
    return jnp.asarray(True)


def integrate(
    field: Field,
    source: Source,
    start: Float[Array, " d"],
    settings: Settings,
    horizon: Float[Array, ""] | None,
    valid: Callable[[Array], Bool[Array, ""]],
) -> Solution:
    """Follow the field past `horizon`, or with None to a critical point.

    It stops early at a point where the source is not `valid`.
    """
    to_mode = horizon is None
    solver, dtype = settings.solver, start.dtype
    zero = jnp.zeros((), dtype)
    term = diffrax.ODETerm(lambda s, y, _: field.rates(y[:-1], source(y[:-1], field.flow.order)))
    exponent = 1 / (solver.error_order(term) or 1)

    def advance(term: PyTree, y: Array, size: Array, args: PyTree) -> tuple[PyTree, ...]:
        state = solver.init(term, zero, size, y, args)
        new, error, dense, _, result = solver.step(term, zero, size, y, args, state, False)
        return new, error, dense, result == diffrax.RESULTS.successful

    def attempt(state: _State) -> tuple[_State, Steps]:
        y, x = state.y, state.y[:-1]
        jet = source(x, 2)
        slope, jacobian = field.rates(x, jet), field.jacobian(field.rates, source, x, jet)
        gap = field.gap(field.slid(x, jet))
        gap = gap if to_mode else jax.lax.stop_gradient(gap)
        bend = jnp.sum(jacobian[:-1] * jacobian[:-1].T)
        rate = jnp.sqrt(jnp.abs(bend) + field.squared_length(slope[:-1]) + 1e-20)
        size = jnp.where(state.size > 0, state.size, 0.1 / rate)
        new, error, dense, solved = advance(
            term, y, size, (slope, jnp.pad(jacobian, ((0, 0), (0, 1))))
        )

        # The error is that of the point, in bandwidths, and the relative error of the time.
        allowed = settings.tolerance + 8 * float(jnp.finfo(dtype).eps) * field.length(x)
        drift = error[-1] / jnp.where(new[-1] > 0, new[-1], 1)
        square = field.squared_length(error[:-1]) + drift**2 + (1e-4 * allowed) ** 2
        log_miss = jnp.log(square) / 2 - jnp.log(allowed)
        log_miss = jnp.where(solved & jnp.isfinite(log_miss), log_miss, math.log(1e4))
        growth = linalg.clip(
            recipe.STEP_SAFETY * jnp.exp(-exponent * log_miss), *recipe.STEP_CHANGE
        )
        arrived = gap < settings.arrival
        # At a critical point φ may be infinite, and then time simply stops.
        regular = jnp.isfinite(slope).all() & (
            field.flow.phi is None or jnp.isfinite(jacobian).all()
        )
        defined = arrived | ((slope[-1] > 0) & regular)
        stalled = arrived & ~(slope[-1] * size > 1e-6 * y[-1])
        # A line that starts at its mode still runs long enough for its error to settle.
        there = arrived & (state.taken >= 4) if horizon is None else y[-1] >= horizon
        done = state.done | ~defined | ~valid(x) | stalled | there
        accepted = ~done & (log_miss <= 0)
        if horizon is not None:
            done |= accepted & (new[-1] >= horizon)
        accepted, done = decision(jnp.stack([accepted, done]))
        backwards = (np.arange(len(y)) == len(x)) & (new < y)
        y = jnp.where(accepted & ~backwards, new, y)
        following = _State(
            y=y,
            size=jnp.where(done, size, size * growth),
            taken=state.taken + accepted,
            gap=jnp.where(state.done, state.gap, gap),
            done=done,
            defined=state.defined & (defined | state.done),
        )
        dense = jax.tree.map(lambda part: jnp.where(accepted, part, 0), dense)
        taken = jnp.where(accepted, size, 0)
        return following, Steps(sizes=taken, ends=y, gaps=gap, rates=rate, dense=dense)

    first = jnp.append(start, zero)
    stand_in = diffrax.ODETerm(lambda s, y, _: y)
    shapes = jax.eval_shape(lambda: advance(stand_in, first, zero, (first, jnp.diag(first)))[2])

    no, dense = jnp.asarray(False), jax.tree.map(jnp.zeros_like, shapes)
    initial = _State(y=first, size=zero, taken=jnp.int32(0), gap=zero, done=no, defined=~no)
    blank = Steps(sizes=zero, ends=first, gaps=zero, rates=zero, dense=dense)
    final, steps = _until_done(attempt, initial, blank, settings.max_steps)
    return Solution(
        interpolation=solver.interpolation_cls,
        steps=steps,
        start=first,
        gap=final.gap,
        finished=final.done,
        defined=final.defined,
        uniform=field.flow.name == "gradient",
    )
