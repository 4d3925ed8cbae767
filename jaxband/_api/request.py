"""The arguments that bands, draws, studies and tuning share: checked once, and converted once."""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from jaxband._api.choices import DrawOptions, Estimation, as_choices
from jaxband._api.kde import KDE, estimate
from jaxband._api.result import Result, with_header
from jaxband._estimators.adaptive import MOST_COLUMNS
from jaxband._estimators.choice import is_named
from jaxband._estimators.estimator import Estimator
from jaxband._inference.anchored import AdaptiveBootstrap
from jaxband._inference.draws import Draws, Problem, draw_errors
from jaxband._inference.fit import Fit, Method
from jaxband._inputs import advice, notices, options
from jaxband._inputs.data import Checked, as_checked
from jaxband._inputs.header import Header
from jaxband._inputs.points import as_starts
from jaxband._sample.frame import Frame, Magnitude
from jaxband._types import Data, Points, Scalar
from jaxband._xla import plan
from jaxband._xla.batching import Schedule, map_chunks, map_on_host, next_power_of_two
from jaxband._xla.control import is_nested, is_opaque, is_traced, placed
from jaxband._xla.limits import require_memory

T = TypeVar("T")
R = TypeVar("R", bound=Result)


def _numbers_for_draws(dimension: int, num_points: int, num_draws: int) -> int:
    """About how many one start holds for its errors, and for their covariance over all times."""
    size = num_points * dimension
    return size * (8 * num_draws + 16 * size)


class Request(eqx.Module):
    """All that one program needs to draw errors: less the origin, but in the caller's units."""

    key: PRNGKeyArray
    density: KDE
    starts: Float[Array, "... d"]
    problem: Problem
    method: Method
    num_draws: int = eqx.field(static=True)
    header: Header = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    progress: bool = eqx.field(static=True)
    joint: bool = eqx.field(static=True)
    traced: bool = eqx.field(static=True)

    def inward(self) -> tuple[Frame, Estimator, Problem]:
        """The frame, and the estimate and the problem in it."""
        given = self.problem
        frame = self.density.frame
        problem = dataclasses.replace(
            given,
            pilot=frame.inward.matrix(given.pilot),
            horizon=given.horizon and frame.inward.time(given.horizon, given.flow.time_powers),
            flow=given.flow.in_frame(frame),
        )
        return frame, self.density.surface, problem

    def draw(self, start: Float[Array, " d"], schedule: Schedule) -> tuple[Draws, Frame, Magnitude]:
        """The draws for one start, their frame, and their horizon in the caller's unit."""
        frame, shared, problem = self.inward()
        fit = Fit(problem.fit_line(shared, frame.inward(start)), frame, schedule, self.joint)
        # All starts have the same key on purpose: it couples their draws.
        draws = draw_errors(jax.random.clone(self.key), fit, self.method, self.num_draws)
        reached = frame.outward.time(draws.trajectory.horizon, problem.flow.time_powers)
        return draws, frame, self.problem.horizon or reached

    @property
    def lanes(self) -> int:
        """How many starts a device takes at once. Resamples fill it with a single start."""
        if not (self.method.is_linearized or isinstance(self.method, AdaptiveBootstrap)):
            return 1
        chosen = plan.current(self)
        *batch, dimension = self.starts.shape
        of_draws = _numbers_for_draws(dimension, self.problem.num_points, self.num_draws)
        # A pass over the rows holds a few working sets, and more in many columns.
        fitting = chosen.room_for_starts // (of_draws + 2 * dimension * chosen.working_set)
        # Powers of two keep the programs few, and the padding under a half.
        return min(next_power_of_two(fitting + 1) // 2, next_power_of_two(math.prod(batch))) or 1

    def for_each_start(self, function: Callable[[Array, Schedule], T]) -> T:
        """Inside a program: spread several starts over the mesh, or else one start's draws."""
        label = ("draws", "starts")[self.starts.ndim - 1] if self.progress else None
        schedule = Schedule(self.mesh, label)
        if self.starts.ndim == 1:
            return function(self.starts, schedule)
        return map_chunks(lambda x: function(x, Schedule()), self.starts, self.lanes, schedule)

    def results(self, finish: Callable[[Draws, Frame, Magnitude], R]) -> R:
        """Inside a program: `finish` of each start's `draw`."""
        return self.for_each_start(lambda *at: finish(*self.draw(*at)).checked(self.traced))

    def run(self, program: Callable[..., T], *arguments: object) -> T:
        """`program(request, *arguments)`, with the data's header on its results.

        A plain call with several starts runs it on as many at a time as the devices take. Any
        number of starts then needs one compilation.
        """
        request = dataclasses.replace(self, header=Header())
        if self.starts.ndim == 1 or is_nested(self, arguments):
            return with_header(program(request, *arguments), self.header)

        request, arguments = placed((dataclasses.replace(request, progress=False), arguments))

        # A key needs cloning for this check alone, and that is one more program to compile.
        checked = jax.config.values["jax_debug_key_reuse"]

        def some(starts: Array) -> T:
            key = jax.random.clone(self.key) if checked else self.key
            return program(dataclasses.replace(request, starts=starts, key=key), *arguments)

        size = self.lanes * getattr(self.mesh, "size", 1)
        size = size if size > 1 else 0  # One start at a time has no leading axis.
        label = "starts" if self.progress else None
        threads = self.mesh is None and isinstance(self.method, AdaptiveBootstrap)
        threads &= plan.current(self).host_threads > 1
        return with_header(map_on_host(some, self.starts, size, label, threads), self.header)


def _is_left_to_default(given: DrawOptions) -> bool:
    unnamed = all(given.get(name) is None for name in ("method", "kernel", "estimator"))
    return unnamed and is_named(given.get("bandwidth", "auto"), "auto")


def _require_memory(starts: Float[Array, "... d"], num_points: int, num_draws: int) -> None:
    dimension = starts.shape[-1]
    lines = starts.size // dimension
    numbers = (
        _numbers_for_draws(dimension, num_points, num_draws)
        + 4 * starts.size * num_points * dimension
    )
    subject = f"num_draws={num_draws:,} and num_points={num_points:,}, for {lines:,} start(s),"
    require_memory(numbers * starts.dtype.itemsize, subject, "Lower one of them.")


def _warn(checked: Checked, given: DrawOptions) -> None:
    """About columns whose units differ, and about too many of them."""
    if given.get("metric") is None:
        notices.warn_about_units(checked.dataset.sample)
    elif is_named(given.get("metric"), "std"):
        advice.warn_about_scales(checked)
    dimension = len(checked.dataset.origin)
    if dimension > MOST_COLUMNS and _is_left_to_default(given):
        notices.warn(
            f"The default band serves up to {MOST_COLUMNS} columns. With {dimension} "
            "you get StabilizedBootstrap with one bandwidth, which is very wide and may miss. "
            "Select fewer columns, or name that method to silence this."
        )


def as_request(
    key: PRNGKeyArray, data: Data, start: Points, horizon: Scalar | None, given: DrawOptions
) -> tuple[Request, Checked, Estimation]:
    """Check the arguments, fill in the defaults that depend on one another, and estimate."""
    for name in given:
        options.as_choice(name, "option", DrawOptions.__annotations__)
    key = options.as_key(key, "(key, data, start, horizon)")
    checked = as_checked(data, given, given.get("bandwidth", "auto"), given.get("metric"))
    dataset = checked.dataset
    starts = as_starts(start, dataset.origin, checked.header, dataset.sample.domain)
    estimation, problem, method = as_choices(horizon, given, checked)
    if is_named(estimation.bandwidth, "adaptive") and not problem.by_line:
        checked = checked.for_adaptive()
    mesh = options.as_mesh(given.get("mesh"))
    if not is_traced(data) and is_opaque(data):
        mesh = None  # The devices are taken by the rows, and spreading draws would gather them.
    num_draws = options.as_count(given.get("num_draws", 1000), "num_draws", 2)
    _require_memory(starts, problem.num_points, num_draws)
    _warn(checked, given)
    progress = options.as_switch(given.get("progress", False), "progress")
    joint = options.as_switch(given.get("joint", False), "joint")
    has_several_starts = starts.size > len(dataset.origin)
    request = Request(
        key=key,
        density=estimate(dataset, *estimation),
        starts=starts,
        problem=problem,
        method=method,
        num_draws=num_draws,
        header=checked.header,
        mesh=mesh,
        progress=progress,
        joint=joint and has_several_starts,
        traced=is_traced(dataset, starts),
    )
    return request, checked, estimation
