"""How closely a line is followed, and by which diffrax solver."""

import dataclasses
import math
import operator

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxband._flow.rosenbrock import Rosenbrock

# A caller's solver may need a step for each relaxation time.
_MOST_EXPLICIT_STEPS = 2**14
_ARRIVAL_FOR_ONE_ROW = 0.15
# Any closer, and float32 could not tell.
_CLOSEST_ARRIVAL = 1e-4


class Accuracy(eqx.Module):
    """Distances are in local bandwidths."""

    #: The largest error of a step.
    tolerance: Array | float
    #: The distance from a mode that counts as arrival.
    arrival: Array | float
    max_steps: int = eqx.field(static=True, default=256)
    #: The furthest that a step goes at the speed of its start.
    reach: float = eqx.field(static=True, default=math.inf)
    #: The largest error as a share of the way that is left, if the time of arrival matters.
    share_of_gap: float = eqx.field(static=True, default=math.inf)
    solver: diffrax.AbstractSolver = dataclasses.field(default_factory=Rosenbrock)

    def as_arrays(self, dtype: np.dtype) -> "Accuracy":
        """With its two distances on the device, so that other distances need no other program."""
        distances = np.asarray(self.tolerance, dtype), np.asarray(self.arrival, dtype)
        tolerance, arrival = jax.device_put(distances)
        return dataclasses.replace(self, tolerance=tolerance, arrival=arrival)

    def for_rows(self, count: Array) -> "Accuracy":
        """With an end so near the mode that the gap is small beside the noise of so many rows."""
        beside_noise = _ARRIVAL_FOR_ONE_ROW * jax.lax.rsqrt(jax.lax.stop_gradient(count))
        return dataclasses.replace(self, arrival=beside_noise.clip(_CLOSEST_ARRIVAL, self.arrival))

    def with_solver(self, solver: object) -> "Accuracy":
        """With the caller's solver, unless that is None."""
        if solver is None:
            return self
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
        solver = _completed(solver, max(float(self.tolerance), 1e-5))
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            solver = diffrax.HalfSolver(solver)  # for an estimate of its error
        return dataclasses.replace(self, solver=solver, max_steps=_MOST_EXPLICIT_STEPS)


def _completed(solver: diffrax.AbstractSolver, tolerance: float) -> diffrax.AbstractSolver:
    """With the settings that `diffeqsolve` fills in, which it does for no wrapped solver."""
    if isinstance(solver, diffrax.HalfSolver):
        return diffrax.HalfSolver(_completed(solver.solver, tolerance))
    if isinstance(solver, diffrax.AbstractRungeKutta):
        solver = dataclasses.replace(solver, scan_kind="lax")
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver
    finder = solver.root_finder
    filled = diffrax.VeryChord(rtol=tolerance, atol=tolerance)
    left_open = diffrax.Kvaerno5().root_finder
    for setting in map(operator.attrgetter, ("rtol", "atol", "norm")):
        if setting(finder) is setting(left_open):
            finder = eqx.tree_at(setting, finder, setting(filled))
    return eqx.tree_at(lambda s: s.root_finder, solver, finder)
