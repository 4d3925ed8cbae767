"""`gradient_line` and its result."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxband._api.density import Density
from jaxband._api.kde import KDE
from jaxband._api.result import Result, with_header
from jaxband._estimators.model import Model
from jaxband._estimators.surface import Surface, Transformed
from jaxband._flow.accuracy import Accuracy
from jaxband._flow.flows import Flow, Phi
from jaxband._flow.trajectory import Course, Trajectory, follow
from jaxband._inputs import arrays, notices, options
from jaxband._inputs.header import Header
from jaxband._inputs.points import as_starts
from jaxband._sample.frame import Frame, Magnitude
from jaxband._status import combine, failed
from jaxband._types import ArrayLike, Lengths, Points, Scalar
from jaxband._xla import linalg
from jaxband._xla.batching import chunk_size, map_leading, map_on_host
from jaxband._xla.control import as_pytree, compiled, is_nested, is_traced
from jaxband._xla.limits import require_memory

T = TypeVar("T")

_IN_FLOAT32 = Accuracy(tolerance=1e-5, arrival=3e-4)
_IN_FLOAT64 = Accuracy(tolerance=1e-8, arrival=1e-6, max_steps=1024)
# A guess at how many numbers a caller's function holds at once.
_TERMS_OF_A_FUNCTION = 1024


class Line(Result):
    """A gradient line, from `gradient_line`. Call it with times to get the points at those.

    With k starts, each attribute has a leading axis of length k.

    Attributes:
        times: `(m,)`, from 0 to the horizon; closer together where the line changes quickly.
        points: `(m, d)`.
        status: a `Status` code; `ok`, `message` and `columns` are as for a `Band`.

    Example:
        >>> truth = jb.GaussianMixture([1.0], [[1.0, 2.0]], [[[1.0, 0.5], [0.5, 1.0]]])
        >>> line = jb.gradient_line(truth, [0.0, 0.0])
        >>> line([0.0, 1e6]).round(2).tolist()  # the start, and the mode
        [[0.0, 0.0], [1.0, 2.0]]
    """

    _to_mode: bool = eqx.field(static=True)

    @property
    def points(self) -> Float[Array, "... m d"]:
        """The line at `times`."""
        return self.frame.restore(self.trajectory.points, self.resolution)

    def __call__(self, t: ArrayLike) -> Float[Array, "... d"]:
        """The points at times t, from the solver's own interpolant.

        A line to the mode stays there after its last time. Other times outside the line's
        range raise, or give NaN under `jit`.
        """
        times, last = arrays.to_numbers(t, "t"), self.times[..., -1]
        xp: PyTree = jnp if is_traced(times, last) else np
        last = xp.asarray(last).reshape(last.shape + (1,) * times.ndim)
        times = xp.asarray(times, last.dtype if xp is jnp else None)
        times, last = xp.broadcast_arrays(times, last)
        outside = ~(times >= 0) | ((times > last * (1 + 1e-5)) & (not self._to_mode))
        if xp is np and outside.any():
            raise ValueError(
                f"t must lie between 0 and the horizon, but holds {times[outside][0]}. Compute the "
                "line with a longer horizon, or with None."
            )
        fractions = xp.where(outside, xp.nan, xp.minimum(times / xp.where(last > 0, last, 1), 1e6))
        points = _interpolate(self.trajectory, fractions.astype(self.trajectory.times.dtype))
        flat = points.reshape(*self.status.shape, -1, points.shape[-1])
        return self.frame.restore(flat, self.resolution).reshape(points.shape)

    def __repr__(self) -> str:
        if is_traced(self) or jnp.ndim(self.status):
            text = "traced" if is_traced(self) else self.message
            return f"Line(points of shape {self.points.shape}, {text})"
        ends = [np.array2string(np.asarray(self.points)[k], precision=4) for k in (0, -1)]
        return f"Line(from {ends[0]} to {ends[1]} at t = {self.times[-1]:.4g}, {self.message})"


@compiled
def _interpolate(line: Trajectory, fractions: Array) -> Array:
    if line.failure.ndim:
        return jax.vmap(_interpolate)(line, fractions)
    points = map_leading(lambda share: line.at(share[0]), chunk_size(256), fractions[..., None])
    return jnp.where(failed(line.failure) | jnp.isnan(fractions)[..., None], jnp.nan, points)


class LineOptions(eqx.Module):
    """The checked options of a line on a density that is given."""

    horizon: Magnitude | None
    flow: Flow
    metric: Float[Array, "d d"] | str
    accuracy: Accuracy
    num_points: int = eqx.field(static=True)
    traced: bool = eqx.field(static=True, default=False)

    def follow(
        self, surface: Surface, frame: Frame, start: Float[Array, " d"]
    ) -> tuple[Course, Magnitude]:
        """The line in the frame, and its horizon in the caller's unit."""
        powers = self.flow.time_powers
        horizon = self.horizon and frame.inward.time(self.horizon, powers)
        flow = self.flow.in_frame(frame)
        course = follow(surface, frame.inward(start), horizon, flow, self.accuracy, self.num_points)
        return course, self.horizon or frame.outward.time(course.trajectory.horizon, powers)

    def line(self, surface: Surface, frame: Frame, start: Array, resolution: Array) -> Line:
        """The same, as a result."""
        course, horizon = self.follow(surface, frame, start)
        line = course.trajectory
        failure = combine(frame.status, line.failure)
        points = jnp.where(failed(failure), jnp.nan, line.points)
        return Line(
            trajectory=dataclasses.replace(line, points=points, failure=failure),
            frame=frame,
            horizon=horizon,
            resolution=resolution,
            status=combine(failure, line.doubt),
            _to_mode=self.horizon is None,
        ).checked(self.traced)


@compiled
def _on_density(density: Density, starts: Array, given: LineOptions, lanes: int) -> Line:
    own, metric = density.frame, given.metric
    if isinstance(metric, str):
        metric = jnp.diag(jnp.linalg.diagonal(own.outward.matrix(density.covariance_in_frame())))
    # The density was made before the metric was known, so it is seen from the metric's frame.
    frame = Frame.of(own.origin, metric, own.log_volume, own.status, own.domain)
    surface = Transformed(density.surface, own.inward.axes(frame.outward.linear))
    resolution = density.resolution()
    return map_leading(lambda start: given.line(surface, frame, start, resolution), lanes, starts)


@compiled
def _on_function(log_density: Callable, starts: Array, given: LineOptions, lanes: int) -> Line:
    def one(start: Array) -> Line:
        assert not isinstance(given.metric, str)
        model = Model.around(lambda _, x: log_density(x), None, start, given.metric)
        lengths = linalg.norm(model.frame.outward.axes(linalg.inverse(model.whiten)))
        return given.line(model, model.frame, start, lengths / 10)

    return map_leading(one, lanes, starts)


def _as_options(
    origin: Array,
    header: Header,
    horizon: Scalar | None,
    flow: str | Phi,
    metric: Lengths | None,
    num_points: int,
    solver: diffrax.AbstractSolver | None,
) -> LineOptions:
    return LineOptions(
        horizon=options.as_horizon(horizon, origin.dtype),
        flow=options.as_flow(flow),
        metric=options.as_metric(metric, origin, header),
        accuracy=(_IN_FLOAT32 if origin.dtype == np.float32 else _IN_FLOAT64).with_solver(solver),
        num_points=num_points,
    )


def as_model_line(
    start: Points,
    horizon: Scalar | None,
    flow: str | Phi,
    metric: Lengths | None,
    num_points: int,
    solver: diffrax.AbstractSolver | None = None,
) -> tuple[Float[Array, "... d"], LineOptions]:
    """The starts and options of lines on a caller's function. The start gives the dimension."""
    numbers = arrays.to_numbers(start, "start")
    if numbers.ndim == 0:
        raise ValueError("start is one number. Give a point of shape (d,), or several as (k, d).")
    origin: PyTree = np.zeros(numbers.shape[-1], arrays.working_dtype(numbers))
    given = _as_options(origin, Header(), horizon, flow, metric, num_points, solver)
    if isinstance(given.metric, str):
        raise ValueError('metric="std" needs data. With a function, give each column\'s length.')
    return as_starts(numbers, origin, Header(), None), given


def for_each_start(program: Callable[[Array], T], starts: Array, lanes: int, others: object) -> T:
    """A plain call takes so many starts at a time, and so compiles once for any number."""
    if starts.ndim == 1 or is_nested(starts, others):
        return program(starts)
    return map_on_host(program, starts, lanes)


def gradient_line(
    density: Density | Callable[[Array], Array],
    start: Points,
    horizon: Scalar | None = None,
    *,
    flow: str | Phi = "gradient",
    metric: Lengths | None = None,
    num_points: int = 128,
    solver: diffrax.AbstractSolver | None = None,
) -> Line:
    """The path of steepest ascent from a start: the solution of x′ = φ G ∇f(x), with no band.

    Args:
        density: from `kde`; a `GaussianMixture`; or a function that gives log f at a point `(d,)`.
            A constant added to that changes the times, and not the path.
        start: `(d,)`, or `(k, d)` for k lines; by name if the data had column names.
        horizon: the time T, or None to follow the line to its mode.
        flow: the factor φ, which sets the pace and leaves the path as it is. It is 1 for
            `"gradient"` and 1/f for `"mean_shift"`; with `"level"`, f rises at unit speed. Or give
            a positive function `phi(density, x)` that reads `pdf`, `gradient` or `hessian` at x.
        metric: G, as in `confidence_band`: None (the identity), `"std"`, d lengths or a matrix.
        num_points: m, the number of times reported. It does not affect the accuracy.
        solver: a diffrax ODE solver. The default suits stiff equations.

    Example:
        >>> truth = jb.GaussianMixture([1.0], [[1.0, 2.0]], [[[1.0, 0.5], [0.5, 1.0]]])
        >>> jb.gradient_line(truth, [0.0, 0.0]).points[-1].round(2).tolist()
        [1.0, 2.0]
    """
    count = options.as_count(num_points, "num_points", 2)
    program: Callable[..., Line]
    if isinstance(density, Density):
        header, terms = density.header, density.terms
        starts = as_starts(start, density.origin, header, density.frame.domain)
        given = _as_options(density.origin, header, horizon, flow, metric, count, solver)
        program = functools.partial(_on_density, density.unnamed())
    elif callable(density):
        header, terms = Header(), _TERMS_OF_A_FUNCTION
        starts, given = as_model_line(start, horizon, flow, metric, count, solver)
        program = functools.partial(_on_function, as_pytree(density))
    else:
        raise ValueError(
            "density must be a KDE, a GaussianMixture or a function, not "
            f"{type(density).__name__}. The order is gradient_line(jaxband.kde(data), start)."
        )
    steps = given.accuracy.max_steps
    needed = starts.size * (8 * count + 10 * steps) * starts.dtype.itemsize
    require_memory(needed, "These lines", "Use fewer starts or a smaller num_points.")
    if metric is None and isinstance(density, KDE):
        notices.warn_about_units(density.surface.sample, density.frame.outward.linear)
    given = dataclasses.replace(given, traced=is_traced(density, starts))
    lanes = chunk_size(8 * starts.shape[-1] * terms + 16 * steps)
    line = for_each_start(lambda some: program(some, given, lanes), starts, lanes, (density, given))
    notices.report("line", line.status)
    return with_header(line, header)
