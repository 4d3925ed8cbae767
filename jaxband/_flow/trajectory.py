"""One line: where it ends, the grid of times that resolves it, and its status."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxband import _recipe as recipe
from jaxband._estimators.surface import Surface
from jaxband._flow.field import Field
from jaxband._flow.flows import Flow
from jaxband._flow.solution import Solution
from jaxband._flow.solver import Settings, integrate
from jaxband._sample.frame import Magnitude
from jaxband._status import Status, combine, flag
from jaxband._xla import linalg
from jaxband._xla.batching import search
from jaxband._xla.control import fetch, is_traced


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
    solution: Solution | None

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
        xp: PyTree = jnp if is_traced(self.times) else np
        times = self.times if is_traced(self.times) else fetch(self.times)
        last = times[..., -1:]
        # One is set, since a compiler may turn t/t into t × (1/t), which need not be one.
        at_end = (times == last) & (last > 0)
        return xp.where(at_end, 1, xp.where(at_end, 0, times) / xp.where(last > 0, last, 1))

    def at(self, fraction: Float[Array, ""]) -> Float[Array, " d"]:
        """The point at a fraction of the horizon, by the solver's interpolant."""
        assert self.solution is not None
        return self.solution.at(fraction * self.times[-1])


def _arrival(solution: Solution, threshold: Array | float) -> tuple[Array, Array]:
    """The place where the distance to the critical point falls to the threshold.

    Interpolating in the logarithm makes the horizon a smooth function of the inputs.
    """
    taken = solution.steps.sizes > 0
    number = jnp.max(jnp.where(taken, jnp.arange(len(taken)), 0))
    crossed = solution.finished & taken[number] & (solution.gap < threshold)
    crossed &= solution.steps.gaps[number] > threshold
    before = jnp.log(jnp.where(crossed, solution.steps.gaps[number], 2 * threshold) / threshold)
    after = jnp.log(jnp.where(crossed, solution.gap, threshold) / threshold + 1e-6)
    return number, jnp.where(crossed, before / (before - after), 1)


def _grid(
    field: Field, solution: Solution, last: Int[Array, ""], reach: Float[Array, ""], count: int
) -> Float[Array, "count d+1"]:
    """Points (x, t) up to a place, evenly spaced in a blend of three measures of progress.

    Length resolves the bends, the logarithm of time resolves a stiff start, and the logarithm
    of the remaining length resolves the approach to the mode.
    """
    numbers, samples = jnp.arange(len(solution.steps.sizes)), recipe.GRID_SAMPLES
    extents = jnp.where(numbers < last, 1, jnp.where(numbers == last, reach, 0))
    within = np.linspace(0, 1, samples + 1, dtype=reach.dtype)
    sample = jax.vmap(jax.vmap(solution.within, (None, 0)))
    fine = sample(solution.steps, extents[:, None] * within)[..., :-1]
    lengths = jnp.cumsum(field.length(jnp.diff(fine, axis=1)).reshape(-1))
    clock = jnp.cumsum(jnp.repeat(solution.steps.sizes * extents, samples)) / samples

    travelled = lengths / (lengths[-1] + 1e-4)
    quickest = solution.steps.rates[0] + 10 / jnp.where(clock[-1] > 0, clock[-1], 1)
    elapsed = jnp.log1p(clock * quickest)
    by_length, by_time, by_remainder = recipe.GRID_BLEND
    progress = (
        by_length * travelled
        + by_time * elapsed / jnp.where(elapsed[-1] > 0, elapsed[-1], 1)
        - by_remainder * jnp.log1p(-0.98 * travelled)
    )

    targets = np.linspace(0, 1, count, dtype=reach.dtype)[1:-1] * progress[-1]
    pieces = jnp.minimum(search(progress, targets), len(progress) - 1)
    before, after = jnp.take(jnp.pad(progress, (1, 0)), pieces + np.c_[[0, 1]], mode="clip")
    shares = (targets - before) / jnp.where(after > before, after - before, 1)
    steps = jnp.minimum(pieces // samples, last)
    fractions = jnp.minimum((pieces - steps * samples + shares) / samples, 1)
    steps, fractions = jnp.append(steps, last), jnp.append(fractions, 1)
    fractions *= jnp.where(steps == last, reach, 1)
    later = jax.vmap(solution.within)(jax.vmap(solution.step)(steps), fractions)
    return jnp.concatenate([solution.start[None], later])


def follow(
    surface: Surface,
    start: Float[Array, " d"],
    horizon: Magnitude | None,
    flow: Flow,
    settings: Settings,
    count: int,
) -> tuple[Field, Trajectory]:
    """The flow's field, and its line up to the horizon or the mode, at `count` times."""
    field, far = Field.at(surface, start, flow, settings.arrival)
    limit = None if horizon is None else horizon.over(field.log_unit)
    solution = integrate(field, surface.jet, start, settings, limit, lambda _: ~far)
    place = _arrival(solution, settings.arrival) if limit is None else solution.locate(limit)
    grid = _grid(field, solution, *place, count)
    points, times = grid[:, :-1], grid[:, -1]
    if not solution.uniform:
        # Where a large φ all but stops the clock, rounding could turn it back.
        times = linalg.running_maximum(times)

    # The solver's last step ends a little past the line.
    fixed, still, end, last = jax.lax.stop_gradient((surface, field, points[-1], solution))
    jet, valid = still.slid(end, last.jet.moved(end - last.end[:-1])), jnp.isfinite(start).all()
    at_critical = jnp.maximum(still.gap(jet), last.gap) < recipe.AT_CRITICAL_POINT
    concave = linalg.is_positive_definite(-(jet.hessian + jet.hessian.T) * field.gain)
    if field.walls is not None:
        points, valid = field.walls.clip(points), valid & ~(field.clearances(start).min() < -1e-4)
    failures = [
        flag(~valid, Status.INVALID_START),
        flag(far, Status.FAR_FROM_DATA),
        flag(~solution.defined, Status.FLOW_UNDEFINED),
    ]
    doubts = [
        flag(solution.steps.gaps[0] < settings.arrival, Status.CRITICAL_START),
        flag(at_critical & ~concave, Status.SADDLE),
        flag(at_critical & fixed.is_ripple(end), Status.RIPPLE),
    ]
    if horizon is None or limit is None:
        doubts.append(flag(~solution.finished, Status.MODE_NOT_REACHED))
    else:
        short = solution.end[-1] < limit * (1 - 1e-4)
        failures += [
            flag(~((horizon.mantissa > 0) & (horizon.mantissa < jnp.inf)), Status.INVALID_HORIZON),
            flag(short & solution.finished, Status.HORIZON_PAST_MODE),
            flag(short, Status.SOLVER_FAILED),
        ]
    return field, Trajectory(
        times=times,
        log_unit=field.log_unit,
        points=points,
        at_mode=at_critical,
        failure=combine(*failures),
        doubt=combine(*doubts),
        solution=solution,
    )
