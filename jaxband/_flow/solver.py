"""Adaptive integration as a bounded loop over a diffrax solver's steps.

`diffrax.diffeqsolve` differentiates in one mode or the other, by its `adjoint`, and a band needs
both; `python -m benchmarks.handwritten` shows it. Derivatives here pass through the step sizes too,
so at any tolerance they match a difference that spans no rejection, nor a change in `_growth`.
"""

import dataclasses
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
from jaxband._flow.rosenbrock import Probe, Rosenbrock, Tangent, with_clock
from jaxband._flow.solution import Solution, Steps
from jaxband._flow.stepping import until_done
from jaxband._xla import linalg
from jaxband._xla.control import select
from jaxband._xla.jet import Jet


class Settings(eqx.Module):
    """A solver and a `recipe.Accuracy`, whose two distances may be traced."""

    solver: diffrax.AbstractSolver
    tolerance: Array | float
    arrival: Array | float
    max_steps: int = eqx.field(static=True)
    #: Whether to make all those attempts, and never ask if the line is done.
    blind: bool = eqx.field(static=True, default=False)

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
        if solver.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm):
            raise ValueError(
                f"solver={type(solver).__name__}() needs an equation in several parts, and a "
                "gradient flow has one. Use None, or a solver such as diffrax.Kvaerno5()."
            )
        if isinstance(solver, diffrax.AbstractRungeKutta):
            solver = dataclasses.replace(solver, scan_kind="bounded")
        if isinstance(solver, diffrax.AbstractImplicitSolver):
            finder = diffrax.VeryChord(rtol=max(tolerance, 1e-5), atol=max(tolerance, 1e-5))
            solver = eqx.tree_at(lambda s: s.root_finder, solver, finder)
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            solver = diffrax.HalfSolver(solver)
        return cls(solver, tolerance, arrival, recipe.EXPLICIT_SOLVER_STEPS)


# What became of an attempt. A wild one is so far off that the next size does not depend on how far.
_ACCEPTED, _REJECTED, _WILD = 1, 2, 3


class _State(NamedTuple):
    done: Bool[Array, ""]
    point: Float[Array, " d+1"]
    #: The field there, in the coordinates that are solved for, and as `extra` the density's jet.
    here: Tangent
    #: The distance to a critical point.
    gap: Float[Array, ""]
    #: Of the next attempt. It is zero for the first, which only finds the jet at the start.
    size: Float[Array, ""]
    taken: Int[Array, ""]
    defined: Bool[Array, ""]


def _repeated(
    attempt: Callable[[_State, Array], tuple[_State, Array, Steps]],
    initial: _State,
    settings: Settings,
) -> tuple[_State, Steps]:
    """Repeat an attempt, and stack its records. States and records travel as one vector each."""
    (first, as_state), unravellers = ravel_pytree(initial), []

    def step(packed: Array, earlier: Array) -> tuple[Array, Array]:
        state, choice, record = attempt(as_state(packed), earlier)
        row, as_record = ravel_pytree((choice.astype(packed.dtype), record))
        unravellers.append(as_record)  # A solver's record has no known shape until it is traced.
        return ravel_pytree(state)[0], row

    last, rows = until_done(step, first, settings.max_steps, settings.blind)
    final, (choices, steps) = as_state(last), jax.vmap(unravellers[0])(rows)
    return final, steps._replace(ends=jnp.where(choices[:, None] > 0, steps.ends, final.point))


def _growth(log_factor: Float[Array, ""], at_walls: bool) -> Float[Array, ""]:
    """The factor from one step's size to the next, given the best one that the error predicts.

    At a wall each error depends so strongly on the last size that the sizes are chaotic, and their
    derivatives would swamp the line's. There the factor takes only a few values.
    """
    if at_walls:
        log_factor = recipe.STEP_NOTCH * jnp.round(log_factor / recipe.STEP_NOTCH)
    return linalg.clip(recipe.STEP_SAFETY * jnp.exp(log_factor), *recipe.STEP_CHANGE)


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
    solver, zero = settings.solver, jnp.zeros((), start.dtype)
    term = diffrax.ODETerm(lambda s, y, _: field.rates(y[:-1], source(y[:-1], field.flow.order)))
    exponent = 1 / (solver.error_order(term) or 1)

    # The gradient flow's time is the clock itself. Without it the step's matrices are smaller.
    own, d, uniform = isinstance(solver, Rosenbrock), len(start), field.flow.name == "gradient"
    solved_for = d if own and uniform else d + 1

    def tangent(y: Array, jet: Jet) -> Tangent:
        slope, jacobian = field.tangent(source, y[:d], jet)
        jacobian = jnp.pad(jacobian[:solved_for], ((0, 0), (0, solved_for - d)))
        return Tangent(y[:solved_for], slope[:solved_for], jacobian, jet)

    def shifted(known: Tangent, y: Array) -> Jet:
        return known.extra.moved((y - known.point)[:d])

    def near(known: Tangent, y: Array) -> Array:
        return field.rates(y[:d], shifted(known, y))[:solved_for]

    def advance(term: PyTree, probe: Probe, state: _State) -> tuple[PyTree, ...]:
        """The step's end, the jet there, its error, its interpolant, and whether it was solved."""
        here, y, size = state.here, state.here.point, state.size
        args, memory = (probe, here) if own else (None, solver.init(term, zero, size, y, None))
        new, error, dense, there, result = solver.step(term, zero, size, y, args, memory, False)
        new = jnp.where(size > 0, new, y)
        jet = shifted(there, new) if own else probe.at(new).extra
        if solved_for == d:
            new, error, dense = with_clock(new, error, dense, state.point[-1], size)
        # equinox compares these at once, which puts a constant on the device.
        with jax.transfer_guard("allow"):
            return new, jet, error, dense, own or result == diffrax.RESULTS.successful

    def attempt(state: _State, earlier: Array) -> tuple[_State, Array, Steps]:
        y, x, size, begun = state.point, state.point[:-1], state.size, state.size > 0
        probe = Probe(lambda y: tangent(y, source(y[:d], 2)), near, field.walls is not None)
        # A wild attempt may overflow, which would make derivatives NaN. It is not made again.
        wild, least = earlier == _WILD, recipe.STEP_CHANGE[0]
        tame = state._replace(size=jnp.where(wild, 0, size))
        new, jet, error, dense, solved = advance(term, probe, tame)

        # The error is that of the point, in bandwidths, and the relative error of the time.
        allowed = settings.tolerance + 8 * float(jnp.finfo(y.dtype).eps) * field.length(x)
        drift = error[-1] / jnp.where(new[-1] > 0, new[-1], 1)
        square = field.squared_length(error[:-1]) + drift**2 + (1e-4 * allowed) ** 2
        log_miss = jnp.log(square) / 2 - jnp.log(allowed)
        log_miss = jnp.where(solved & jnp.isfinite(log_miss), log_miss, 100)
        growth = jnp.where(wild, least, _growth(-log_miss * exponent, field.walls is not None))
        good = begun & ~state.done & (log_miss <= 0)
        choice = jnp.where(good, _ACCEPTED, jnp.where(growth > least, _REJECTED, _WILD))
        accepted = jnp.where(earlier > 0, earlier, choice) == _ACCEPTED
        backwards = (np.arange(len(y)) == len(x)) & (new < y)
        y = jnp.where(accepted & ~backwards, new, y)
        here = tangent(y, select(accepted | ~begun, jet, state.here.extra))

        (_, slope, jacobian, jet), x, taken = here, y[:-1], state.taken + accepted
        gap = field.gap(field.slid(x, jet))
        gap = gap if horizon is None else jax.lax.stop_gradient(gap)
        bend = jnp.sum(jacobian[:d, :d] * jacobian[:d, :d].T)
        rate = jnp.sqrt(jnp.abs(bend) + field.squared_length(slope[:d]) + 1e-20)
        following = jnp.where(begun, size * growth, 0.1 / rate)
        arrived = gap < settings.arrival
        # A line that starts at its mode still runs long enough for its error to settle.
        there = arrived & (taken >= 4) if horizon is None else y[-1] >= horizon
        # At a critical point φ may be infinite, and then time simply stops.
        regular = jnp.isfinite(slope).all() & (
            field.flow.phi is None or jnp.isfinite(jacobian).all()
        )
        clock = 1 if uniform else slope[-1]
        defined = arrived | there | (regular & (clock > 0))
        stalled = arrived & ~(clock * following > 1e-6 * y[-1])
        done = state.done | ~defined | ~valid(x) | stalled | there
        record = Steps(
            sizes=jnp.where(accepted, size, 0),
            ends=y,
            gaps=jnp.where(begun, state.gap, gap),
            rates=rate,
            dense=jax.tree.map(lambda part: jnp.where(accepted, part, 0), dense),
        )
        size, defined = jnp.where(done, size, following), state.defined & (defined | state.done)
        return _State(done, y, here, gap, size, taken, defined), choice, record

    first, no = jnp.append(start, zero), jnp.asarray(False)
    flat = Jet(zero, jnp.zeros_like(start), jnp.zeros_like(field.ruler))
    y, none = first[:solved_for], jnp.int32(0)
    here = Tangent(y, jnp.zeros_like(y), jnp.zeros_like(jnp.diag(y)), flat)
    initial = _State(no, first, here, gap=zero, size=zero, taken=none, defined=~no)
    final, steps = _repeated(attempt, initial, settings)
    return Solution(
        interpolation=solver.interpolation_cls,
        steps=steps,
        start=first,
        jet=final.here.extra,
        gap=final.gap,
        finished=final.done,
        defined=final.defined,
        uniform=uniform,
    )
