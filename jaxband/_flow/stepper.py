"""The solver and the step-size rule that `diffrax.diffeqsolve` gets for a line.

`Stepper` wraps any solver. It measures errors in local bandwidths, and says when the line is done,
both from the one reading of the surface that the step makes anyway.
"""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, cast

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxband._flow.accuracy import Accuracy
from jaxband._flow.curve import Cubic, Scalar, Vector
from jaxband._flow.equation import Equation, Place
from jaxband._flow.rosenbrock import SOLVED, CubicInterpolation, Rosenbrock, Tangent
from jaxband._xla.control import select

Flag = Bool[Array, ""]

_DONE = cast(diffrax.RESULTS, diffrax.RESULTS.event_occurred)
# The first step's size, times the field's rate of change, over the tolerance's fourth root.
_FIRST_STEP = 0.4
# The longest step. Near rest the error allows longer ones, but their slope in time is then poor.
_SHARE_OF_HORIZON = 1 / 8
# A line that starts at its mode takes this many steps, so that its error can settle.
_FEWEST_STEPS = 4
# In bandwidths. A shorter move may be rounding.
_LEAST_MOVE = 1e-4
# In bandwidths: the longest gap to a mode that is put down to rounding.
_MOST_UNRESOLVED = 0.01


class Task(NamedTuple):
    """One line's problem."""

    equation: Equation
    accuracy: Accuracy
    #: None to go on to a critical point.
    horizon: Scalar | None
    #: Whether to stay at the start.
    skip: Flag | bool


class Progress(NamedTuple):
    """The stepper's state. Its first step has size zero, and only reads the surface."""

    #: The field at the line's end so far, or within a step's error of it.
    tangent: Tangent[Place]
    steps_taken: Int[Array, ""]
    first: Place
    #: The gap where the last step began.
    previous_gap: Scalar
    #: Whether the flow's pace has been positive and finite.
    defined: Flag


class _Report(NamedTuple):
    """What the controller learns of a step, in place of its error."""

    #: The error over the one that is allowed.
    miss: Scalar
    #: The longest next step, if this one is kept.
    longest: Scalar
    #: One if the line ends there, and else zero. diffrax takes no flags here.
    done: Scalar


class _Attempt(NamedTuple):
    cubic: Cubic
    error: Vector
    tangent: Tangent[Place]


class _Record(CubicInterpolation):
    size: Scalar


def _by_rosenbrock(
    term: diffrax.AbstractTerm, task: Task, y: Vector, here: Tangent[Place], size: Scalar
) -> _Attempt:
    _, error, dense, there, _ = Rosenbrock().step(
        term, 0.0, size, y, task.equation.tangent, here, False
    )
    return _Attempt(dense["cubic"], error, there)


def _by_callers_solver(task: Task, y: Vector, size: Scalar) -> _Attempt:
    """Its own interpolant is replaced by a cubic, whose error counts towards the step's."""
    solver = task.accuracy.solver
    term = diffrax.ODETerm(lambda s, y, _: task.equation.slope(y))
    zero = jnp.zeros_like(size)
    memory = solver.init(term, zero, size, y, None)
    end, error, dense, _, result = solver.step(term, zero, size, y, None, memory, False)
    assert error is not None
    inside = solver.interpolation_cls(t0=zero, t1=size, **dense).evaluate
    moves = jnp.stack([inside(size / 3), inside(2 * size / 3), end]) - y
    cubic = Cubic.through(y, jnp.where(size > 0, moves, 0))
    error = jnp.hypot(error, cubic.at(1 / 6) - inside(size / 6))
    error = jnp.where(result == SOLVED, error, jnp.inf)
    return _Attempt(cubic, error, task.equation.tangent(cubic.end))


def _rounding(task: Task, y: Vector) -> Scalar:
    """How far rounding may move a point, in the field's bandwidths."""
    equation = task.equation
    return 8 * float(jnp.finfo(y.dtype).eps) * equation.field.length(y[: equation.dimension])


def _miss(task: Task, attempt: _Attempt) -> Scalar:
    """The error is that of the position, in bandwidths, and the relative error of the time."""
    equation, accuracy, *_ = task
    field = equation.field
    place = attempt.tangent.extra
    end = attempt.cubic.end
    tolerance = accuracy.tolerance
    if accuracy.share_of_gap < math.inf:
        tolerance = jnp.fmin(tolerance, accuracy.share_of_gap * (place.gap + accuracy.arrival))
    squared_error = field.squared_length(attempt.error[: equation.dimension])
    if not field.flow.is_uniform:
        squared_error += (attempt.error[-1] / jnp.where(end[-1] > 0, end[-1], 1)) ** 2
    return jnp.sqrt(squared_error / ((tolerance * place.width) ** 2 + _rounding(task, end) ** 2))


def _longest_next(task: Task, attempt: _Attempt, size: Scalar) -> Scalar:
    """What the walls and the reach allow; after the first reading, what the tolerance suggests."""
    equation, accuracy, *_ = task
    place = attempt.tangent.extra
    x = slice(equation.dimension)
    # A stiff field is fast even very near its slow path, but does not take the line far.
    mean_speed = (equation.field.length(attempt.cubic.terms[0, x]) + _LEAST_MOVE) / size
    speed = jnp.minimum(equation.field.length(attempt.tangent.slope[x]), 2 * mean_speed)
    by_reach = speed / (accuracy.reach * place.width)
    at_first = place.rate / (_FIRST_STEP * accuracy.tolerance**0.25)
    longest = 1 / jnp.hypot(jnp.where(size > 0, by_reach, at_first), place.wall_rate)
    if task.horizon is None or not equation.field.flow.is_uniform:
        return longest
    return jnp.fmin(longest, _SHARE_OF_HORIZON * task.horizon)


def _verdict(task: Task, progress: Progress, time: Scalar, size: Scalar) -> tuple[Flag, Flag]:
    """Whether the line is done, and whether its flow is defined."""
    flow = task.equation.field.flow
    y, slope, jacobian, place = progress.tangent
    # Far from the origin, the numbers may not be able to come any nearer.
    unresolved = jnp.minimum(_rounding(task, y) / place.width, _MOST_UNRESOLVED)
    arrived = place.gap < jnp.maximum(task.accuracy.arrival, unresolved)
    if task.horizon is None:
        finished = arrived & (progress.steps_taken >= _FEWEST_STEPS)
    else:
        finished = time >= task.horizon
    regular = jnp.isfinite(slope).all()
    if flow.phi is not None:
        regular &= jnp.isfinite(jacobian).all()
    if not flow.is_uniform:
        pace = slope[-1]
        regular &= pace > 0
        # At a critical point φ may be infinite, and then time simply stops.
        finished |= arrived & ~(pace * jnp.maximum(size, 1 / place.rate) > 1e-6 * time)
    defined = arrived | finished | regular | task.skip
    return finished | ~defined | ~place.valid | task.skip, defined


def _with_time(cubic: Cubic, task: Task, time: Scalar, size: Scalar) -> Cubic:
    """A step's cubic in (x, t), from that in the equation's own unknown."""
    if not task.equation.field.flow.is_uniform:
        # Where a large φ all but stops the clock, a step's error could turn it back.
        return cubic._replace(end=cubic.end.at[-1].max(time))
    of_clock = jnp.stack([size, 0 * size, 0 * size])
    return Cubic(jnp.append(cubic.end, time + size), jnp.column_stack([cubic.terms, of_clock]))


class Stepper(diffrax.AbstractAdaptiveSolver):
    """Steps (x, t) by the solver of the `Task`, which is diffrax's `args`."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., _Record]] = _Record

    def init(  # type: ignore[override]
        self, term: diffrax.AbstractTerm, t0: Scalar, t1: Scalar, point: Vector, task: Task
    ) -> Progress:
        # Reading the surface here too would compile it twice.
        y = point[: task.equation.size]
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(task.equation.tangent, y))
        return Progress(blank, jnp.int32(0), blank.extra, blank.extra.gap, jnp.asarray(True))

    def func(self, term: diffrax.AbstractTerm, t0: Scalar, point: Vector, task: Task) -> Vector:  # type: ignore[override]
        return term.vf(t0, point, task)

    def step(  # type: ignore[override]
        self,
        term: diffrax.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        point: Float[Array, " d+1"],
        task: Task,
        before: Progress,
        made_jump: bool,
    ) -> tuple[Vector, _Report, dict, Progress, diffrax.RESULTS]:
        size = t1 - t0
        y = point[: task.equation.size]
        if isinstance(task.accuracy.solver, Rosenbrock):
            attempt = _by_rosenbrock(term, task, y, before.tangent, size)
        else:
            attempt = _by_callers_solver(task, y, size)

        has_moved = size > 0
        still = Cubic(y, jnp.zeros_like(attempt.cubic.terms))
        cubic = _with_time(select(has_moved, attempt.cubic, still), task, point[-1], size)
        progress = Progress(
            tangent=attempt.tangent,
            steps_taken=before.steps_taken + has_moved,
            first=select(has_moved, before.first, attempt.tangent.extra),
            previous_gap=before.tangent.extra.gap,
            defined=before.defined,
        )
        done, defined = _verdict(task, progress, cubic.end[-1], size)
        miss = jnp.where(has_moved, _miss(task, attempt), 0)
        return (
            cubic.end,
            _Report(miss, _longest_next(task, attempt, size), done.astype(miss.dtype)),
            {"cubic": cubic, "size": size},
            progress._replace(defined=defined),
            SOLVED,
        )


class Controller(diffrax.AbstractStepSizeController):
    """diffrax's own rule for the error, within the longest step that the `Stepper` allows.

    Each step starts its clock at zero, as an autonomous equation may. A line can take 10²⁰ times
    as long to leave a tail as to climb its peak, and no running clock could resolve both.
    """

    by_error: diffrax.PIDController

    @classmethod
    def of(cls, solver: diffrax.AbstractSolver) -> "Controller":
        """For that solver's order, or a cubic's if that is lower."""
        order = min(4, solver.error_order(diffrax.ODETerm(lambda s, y, _: y)) or 1)
        rule = diffrax.PIDController(
            rtol=0.0, atol=1.0, safety=0.8, factormin=0.1, factormax=3.0, error_order=order
        )
        return cls(rule)

    def wrap(self, direction: object) -> "Controller":
        return self

    def init(  # type: ignore[override]
        self,
        term: diffrax.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        point: Vector,
        _: None,
        *rest: object,
    ) -> tuple[object, object]:
        return self.by_error.init(term, t0, t1, point, jnp.zeros_like(t0), *rest)  # type: ignore[arg-type]

    def adapt_step_size(  # type: ignore[override]
        self,
        t0: Scalar,
        t1: Scalar,
        point: Vector,
        candidate: Vector,
        task: Task,
        report: _Report,
        order: float,
        state: PyTree,
    ) -> tuple[Flag, Scalar, Scalar, bool, object, diffrax.RESULTS]:
        zero = jnp.zeros_like(t0)
        judged = self.by_error.adapt_step_size(t0, t1, zero, zero, None, report.miss, order, state)
        kept, start, end, _, state, _ = judged
        size = jnp.where(t1 > t0, end - start, jnp.inf)
        size = jnp.where(kept, jnp.minimum(size, report.longest), size)
        result = diffrax.RESULTS.where(kept & (report.done > 0), _DONE, SOLVED)
        return jnp.asarray(kept), zero, size, False, state, result
