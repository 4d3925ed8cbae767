"""One line: where it ends, the grid of times that resolves it, and its status."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxband._estimators.surface import Surface
from jaxband._flow.accuracy import Accuracy
from jaxband._flow.curve import Cubic, Curve
from jaxband._flow.field import Field
from jaxband._flow.flows import Flow
from jaxband._flow.solver import Solution, integrate
from jaxband._sample.frame import Magnitude
from jaxband._status import Status, combine, flag
from jaxband._xla import linalg
from jaxband._xla.control import fetch, is_traced
from jaxband._xla.placement import namespace

# In bandwidths: a line that ends this near a critical point has reached it.
_AT_CRITICAL_POINT = 0.02
# The places in each of the solver's steps at which the line's progress is measured. A time's slope
# jumps a little as it passes from one to the next.
_SAMPLES = 96


class Trajectory(eqx.Module):
    """A line in the frame, at m times from zero to its horizon."""

    #: In the unit exp(`log_unit`) of the frame's time; see `Field`.
    times: Float[Array, " m"]
    log_unit: Float[Array, ""]
    points: Float[Array, "m d"]
    at_mode: Bool[Array, ""]
    #: A status that leaves no numbers.
    failure: Int[Array, ""]
    #: One that leaves them. It is costly, and kept apart so that XLA drops it if it is not read.
    doubt: Int[Array, ""]
    #: The solver's record, which `at` needs. Draws and bands do not keep it.
    curve: Curve | None

    @property
    def status(self) -> Int[Array, ""]:
        """The most basic problem."""
        return combine(self.failure, self.doubt)

    @property
    def horizon(self) -> Magnitude:
        """The last time, in the frame's unit."""
        return Magnitude.from_log(self.log_unit, self.times[-1])

    @property
    def fractions(self) -> Float[Array, "... m"]:
        """The times over the horizon."""
        times = self.times if is_traced(self.times) else fetch(self.times)
        where = namespace(times).where
        last = times[..., -1:]
        # One is set, since a compiler may turn t/t into t × (1/t), which need not be one.
        at_end = (times == last) & (last > 0)
        return where(at_end, 1, where(at_end, 0, times) / where(last > 0, last, 1))

    def at(self, fraction: Float[Array, ""]) -> Float[Array, " d"]:
        """The point at a fraction of the horizon, by the solver's interpolant."""
        assert self.curve is not None
        return self.curve.at(fraction * self.times[-1])


class _End(NamedTuple):
    """The place on a curve where its line ends."""

    step: Int[Array, ""]
    fraction: Float[Array, ""]


def _arrival(solution: Solution, threshold: Array | float) -> _End:
    """The place where the distance to the critical point falls to the threshold.

    Interpolating in the logarithm makes the horizon a continuous function of the inputs.
    """
    gaps = solution.gaps[1:] / threshold
    last_step = solution.curve.last_step
    crossed = solution.finished & (last_step > 0) & (gaps[0] > 1) & (gaps[1] < 1)
    before, after = jnp.log(jnp.where(crossed, gaps, np.array([2, 1], gaps.dtype)) + 1e-6)
    return _End(last_step, jnp.where(crossed, before / (before - after), 1))


def _progress(field: Field, solution: Solution, end: _End) -> Float[Array, " steps*samples"]:
    """At some places in each step, a blend of three measures of how far the line has come.

    Length resolves the bends, the logarithm of time resolves a stiff start, and the logarithm
    of the remaining length resolves the approach to the mode.
    """
    curve = solution.curve
    numbers = jnp.arange(len(curve.sizes))
    extents = jnp.where(numbers == end.step, end.fraction, numbers < end.step)
    fractions = extents[:, None] * np.linspace(0, 1, _SAMPLES + 1, dtype=extents.dtype)
    points = jax.vmap(jax.vmap(Cubic.at, (None, 0)))(curve.cubics, fractions)
    length = jnp.cumsum(field.length(jnp.diff(points[..., :-1], axis=1)))
    clock = jnp.cumsum(jnp.repeat(curve.sizes * extents / _SAMPLES, _SAMPLES))

    by_length = length / (length[-1] + 1e-4)
    quickest = solution.first_rate + 10 / jnp.where(clock[-1] > 0, clock[-1], 1)
    elapsed = jnp.log1p(clock * quickest)
    by_time = elapsed / jnp.where(elapsed[-1] > 0, elapsed[-1], 1)
    by_remainder = -jnp.log1p(-0.98 * by_length)
    return 0.55 * by_length + 0.35 * by_time + 0.025 * by_remainder


def _grid(field: Field, solution: Solution, end: _End, count: int) -> Float[Array, "count d+1"]:
    """Points (x, t) up to the end, evenly spaced in `_progress`."""
    curve = solution.curve
    progress = _progress(field, solution, end)
    targets = np.linspace(0, 1, count, dtype=progress.dtype)[1:] * progress[-1]
    pieces = jnp.sum(progress[:-1] < targets[:, None], axis=1, dtype=jnp.int32)
    before, after = jnp.take(jnp.pad(progress, (1, 0)), pieces + np.c_[[0, 1]], mode="clip")
    shares = (targets - before) / jnp.where(after > before, after - before, 1)

    is_last = np.arange(1, count) == count - 1
    numbers = jnp.where(is_last, end.step, jnp.minimum(pieces // _SAMPLES, end.step))
    fractions = (pieces - numbers * _SAMPLES + shares) / _SAMPLES
    fractions = jnp.where(is_last | (fractions > 1), 1, fractions)
    fractions *= jnp.where(numbers == end.step, end.fraction, 1)
    later = jax.vmap(Cubic.at)(jax.vmap(curve.step)(numbers), fractions)
    return jnp.concatenate([curve.cubics.end[:1], later])


def _horizon_failure(
    solution: Solution, horizon: Magnitude, limit: Float[Array, ""]
) -> Int[Array, ""]:
    possible = (horizon.mantissa > 0) & (horizon.mantissa < jnp.inf)
    short = solution.curve.times[-1] < limit * (1 - 1e-4)
    return combine(
        flag(~possible, Status.INVALID_HORIZON),
        flag(short & solution.finished, Status.HORIZON_PAST_MODE),
        flag(short, Status.SOLVER_FAILED),
    )


def _judge_end(
    surface: Surface, field: Field, solution: Solution, end: Float[Array, " d"]
) -> tuple[Bool[Array, ""], Int[Array, ""]]:
    """Whether the line ends at a critical point, and a status if that is no true mode."""
    # The solver's last step ends a little past the line.
    at_critical = solution.gaps[-1] + field.length(end - solution.end) < _AT_CRITICAL_POINT
    hessian = field.slid(solution.end, solution.jet.scaled(field.inverse_height)).hessian
    concave = linalg.is_positive_definite(-hessian - hessian.T)
    return at_critical, combine(
        flag(at_critical & ~concave, Status.SADDLE),
        flag(at_critical & surface.is_ripple(end), Status.RIPPLE),
    )


class Course(NamedTuple):
    """A line, with the field that it follows."""

    field: Field
    trajectory: Trajectory
    #: The length of Newton's step from the start to a critical point, in local bandwidths.
    first_gap: Float[Array, ""]


def follow(
    surface: Surface,
    start: Float[Array, " d"],
    horizon: Magnitude | None,
    flow: Flow,
    accuracy: Accuracy,
    count: int,
) -> Course:
    """The flow's line up to the horizon or the mode, at `count` times."""
    field, far = Field.at(surface, start, flow, accuracy.arrival)
    if horizon is None:
        solution = integrate(field, surface, start, accuracy, None, skip=far)
        end = _arrival(solution, accuracy.arrival)
        end_failure: Array | int = 0
        unfinished = flag(~solution.finished, Status.MODE_NOT_REACHED)
    else:
        limit = horizon.over(field.log_unit)
        solution = integrate(field, surface, start, accuracy, limit, skip=far)
        end = _End(*solution.curve.locate(limit))
        end_failure = _horizon_failure(solution, horizon, limit)
        unfinished = jnp.int32(0)

    grid = _grid(field, solution, end, count)
    points = grid[:, :-1]
    times = grid[:, -1]
    if not flow.is_uniform:
        # Where a large φ all but stops the clock, rounding could turn it back.
        times = jax.lax.cummax(times)
    at_mode, false_mode = _judge_end(*jax.lax.stop_gradient((surface, field, solution, points[-1])))

    valid_start = jnp.isfinite(start).all()
    if field.walls is not None:
        points = field.walls.clip(points)
        valid_start &= ~(field.clearances(start).min() < -1e-4)
    first_gap, _, last_gap = solution.gaps
    trajectory = Trajectory(
        times=times,
        log_unit=field.log_unit,
        points=points,
        at_mode=at_mode,
        failure=combine(
            flag(~valid_start, Status.INVALID_START),
            flag(far | (first_gap == jnp.inf) | (last_gap == jnp.inf), Status.FAR_FROM_DATA),
            flag(~solution.defined, Status.FLOW_UNDEFINED),
            end_failure,
        ),
        doubt=combine(
            flag(first_gap < accuracy.arrival, Status.CRITICAL_START), false_mode, unfinished
        ),
        curve=solution.curve,
    )
    return Course(field, trajectory, first_gap)
