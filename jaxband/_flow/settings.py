"""The solver that follows a line, ours or a caller's, with its controller and its accuracy."""

import dataclasses
import operator

import diffrax
import equinox as eqx
from jaxtyping import Array

from jaxband import _recipe as recipe
from jaxband._flow.controller import SmoothController
from jaxband._flow.rosenbrock import Rosenbrock


def _adaptive(solver: diffrax.AbstractSolver, tolerance: float) -> diffrax.AbstractSolver:
    """A caller's solver with an estimate of its error, and differentiable in both modes."""
    if isinstance(solver, diffrax.HalfSolver):
        return diffrax.HalfSolver(_differentiable(solver.solver, tolerance))
    solver = _differentiable(solver, tolerance)
    adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    return solver if adaptive else diffrax.HalfSolver(solver)


def _differentiable(solver: diffrax.AbstractSolver, tolerance: float) -> diffrax.AbstractSolver:
    if isinstance(solver, diffrax.AbstractRungeKutta):
        solver = dataclasses.replace(solver, scan_kind="bounded")
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver
    # diffrax leaves a root finder's tolerances open, for `diffeqsolve` to fill in.
    finder = solver.root_finder
    tolerance = max(tolerance, 1e-5)
    filled = diffrax.VeryChord(rtol=tolerance, atol=tolerance)
    left_open = diffrax.Kvaerno5().root_finder
    for setting in map(operator.attrgetter, ("rtol", "atol", "norm")):
        if setting(finder) is setting(left_open):
            finder = eqx.tree_at(setting, finder, setting(filled))
    return eqx.tree_at(lambda s: s.root_finder, solver, finder)


class Settings(eqx.Module):
    """A solver, its controller, and a `recipe.Accuracy` whose two distances may be traced."""

    solver: diffrax.AbstractSolver
    controller: SmoothController
    tolerance: Array | float
    arrival: Array | float
    reach: float = eqx.field(static=True)
    first_step: float | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    #: Whether an accelerator makes all those steps, and never asks if the line is done.
    fixed_steps: bool = eqx.field(static=True, default=False)
    #: Whether to record the distance to a critical point even where the line does not need it.
    records_gaps: bool = eqx.field(static=True, default=True)

    @classmethod
    def of(cls, solver: object, accuracy: recipe.Accuracy) -> "Settings":
        """For the caller's solver, or with None the default."""
        tolerance, arrival, max_steps, reach, first_step = accuracy
        if solver is None:
            controller = SmoothController(whole_steps=False)
            return cls(Rosenbrock(), controller, tolerance, arrival, reach, first_step, max_steps)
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
        controller = SmoothController(whole_steps=True)
        solver = _adaptive(solver, tolerance)
        max_steps = recipe.STEPS.most_explicit
        return cls(solver, controller, tolerance, arrival, reach, first_step, max_steps)
