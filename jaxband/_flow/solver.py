"""The one way uphill: `diffrax.diffeqsolve`, with the derivative of the true line."""

import dataclasses
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxband._estimators.surface import Surface
from jaxband._flow.accuracy import Accuracy
from jaxband._flow.curve import Cubic, Curve, Scalar
from jaxband._flow.equation import Equation
from jaxband._flow.field import Field
from jaxband._flow.stepper import Controller, Stepper, Task
from jaxband._flow.stretches import InStretches
from jaxband._flow.variation import response
from jaxband._sample.domain import Domain
from jaxband._xla import plan
from jaxband._xla.control import making_constants, self_contained
from jaxband._xla.jet import Jet

# For a line that only has to show where it leads.
_ROUGH = Accuracy(tolerance=0.1, arrival=2e-2, max_steps=24, reach=0.7)


class Solution(NamedTuple):
    """A line, and what the solver met on it. `Place` defines a gap and a rate."""

    curve: Curve
    first_rate: Scalar
    #: At the start, where the last step began, and at the end.
    gaps: Float[Array, " 3"]
    #: The density's jet at the end. It has no derivative.
    jet: Jet
    #: Whether the line ended before the solver ran out of steps.
    finished: Bool[Array, ""]
    #: Whether the flow's pace was positive and finite all the way.
    defined: Bool[Array, ""]

    @property
    def end(self) -> Float[Array, " d"]:
        """Where the last step ended."""
        return self.curve.points[-1]


_Inputs = tuple[Task, Array, Solution | None]


@eqx.filter_custom_jvp
def _solve(task: Task, start: Float[Array, " d+1"], known: Solution | None) -> Solution:
    if known is not None:
        return known
    with making_constants():
        solved = diffrax.diffeqsolve(
            diffrax.ODETerm(_unused_field),
            Stepper(),
            t0=jnp.zeros((), start.dtype),
            t1=jnp.full((), jnp.inf, start.dtype),
            dt0=None,
            y0=start,
            args=task,
            saveat=diffrax.SaveAt(t1=True, dense=True, solver_state=True),
            stepsize_controller=Controller.of(task.accuracy.solver),
            adjoint=diffrax.ForwardMode() if plan.current().cheap_branches else InStretches(),
            max_steps=task.accuracy.max_steps,
            throw=False,
        )
        finished = solved.result == diffrax.RESULTS.event_occurred
    assert solved.ys is not None and solved.interpolation is not None
    end = solved.ys[0]
    steps = solved.interpolation.infos
    taken = jnp.arange(task.accuracy.max_steps) < solved.stats["num_accepted_steps"]
    cubics = Cubic(
        end=jnp.where(taken[:, None], steps["cubic"].end, end),
        terms=jnp.where(taken[:, None, None], steps["cubic"].terms, 0),
    )
    (last_read, _, _, last), _, first, previous_gap, defined = solved.solver_state  # type: ignore[misc]
    return Solution(
        curve=Curve(
            jnp.where(taken, steps["size"], 0), cubics, task.equation.field.flow.is_uniform
        ),
        first_rate=first.rate,
        gaps=jnp.stack([first.gap, previous_gap, last.gap]),
        jet=last.jet.moved(end[:-1] - last_read[: len(end) - 1]),
        finished=finished,
        defined=defined,
    )


def _unused_field(clock: object, point: Array, task: Task) -> Array:
    """The `Stepper` takes the field from its task, together with that field's Jacobian."""
    return jnp.zeros_like(point)


@_solve.def_jvp
@self_contained
def _solve_jvp(primals: _Inputs, tangents: _Inputs) -> tuple[Solution, ...]:
    task, start, _ = primals
    solution = _solve(*primals)
    curve = solution.curve
    equation_change, start_change = tangents[0].equation, tangents[1]

    def moved(changed: Equation, start: Array) -> Cubic:
        return response(curve, task.equation, changed, start)

    def landmarks(changed: Equation, ends: Array) -> tuple[Scalar, Array]:
        numbers = jnp.stack([0, jnp.maximum(curve.last_step - 1, 0), curve.last_step])
        places = jax.vmap(changed.tangent)(ends[numbers, : changed.size]).extra
        return places.rate[0], places.gap

    _, moves = eqx.filter_jvp(moved, (task.equation, start), (equation_change, start_change))
    _, (rate_change, gap_changes) = eqx.filter_jvp(
        landmarks, (task.equation, curve.cubics.end), (equation_change, moves.end)
    )
    unmoved = jax.tree.map(lambda _: None, solution)
    return solution, unmoved._replace(
        curve=dataclasses.replace(unmoved.curve, cubics=moves),
        first_rate=rate_change,
        gaps=gap_changes,
    )


def integrate(
    field: Field,
    surface: Surface,
    start: Float[Array, " d"],
    accuracy: Accuracy,
    horizon: Scalar | None,
    skip: Bool[Array, ""] | bool = False,
    known: Solution | None = None,
) -> Solution:
    """Follow the field on a surface past `horizon`, or with None to a critical point.

    It stops early where the surface does not hold, and with `skip` stays at the start. A solution
    that is `known` is not found again, and only gains its derivative.
    """
    task = Task(Equation(field, surface), accuracy, horizon, skip)
    return _solve(task, jnp.append(start, jnp.zeros((), start.dtype)), known)


def rough_line(
    surface: Surface,
    to_widths: Float[Array, "d d"],
    walls: Domain | None,
    start: Float[Array, " d"],
) -> Float[Array, "steps d"]:
    """The points after each of a fixed number of long steps up a function of order one."""
    field = Field.plain(to_widths, walls, _ROUGH.arrival)
    return integrate(field, surface, start, _ROUGH, jnp.asarray(jnp.inf, start.dtype)).curve.points
