"""`gradient_line` and its result."""

import dataclasses
import functools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxband import _recipe as recipe
from jaxband._api.density import Density
from jaxband._api.kde import KDE
from jaxband._api.result import Result, with_header
from jaxband._estimators.surface import Transformed
from jaxband._flow.flows import Flow, Phi
from jaxband._flow.settings import Settings
from jaxband._flow.trajectory import Trajectory, follow
from jaxband._inputs import arrays, notices, options
from jaxband._inputs.limits import require_memory
from jaxband._inputs.points import as_starts
from jaxband._sample.frame import Frame, Magnitude
from jaxband._status import combine, failed
from jaxband._types import ArrayLike, Lengths, Points, Scalar
from jaxband._xla import linalg
from jaxband._xla.batching import chunk_size, map_leading, map_on_host
from jaxband._xla.control import compiled, is_nested, is_traced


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


class _Options(eqx.Module):
    horizon: Magnitude | None
    flow: Flow
    metric: Float[Array, "d d"] | str
    settings: Settings
    num_points: int = eqx.field(static=True)
    traced: bool = eqx.field(static=True)
    #: How many lines are followed at once.
    lanes: int = eqx.field(static=True)


@compiled
def _follow(density: Density, starts: Array, given: _Options) -> Line:
    own, metric, powers = density.frame, given.metric, given.flow.time_powers
    if isinstance(metric, str):
        metric = jnp.diag(linalg.diagonal(own.outward.matrix(density.covariance_in_frame())))
    # The density was made before the metric was known, so it is seen from the metric's frame.
    frame = Frame.of(own.origin, metric, own.log_volume, own.status, own.domain)
    surface = Transformed(density.surface, own.inward.axes(frame.outward.linear))
    horizon = given.horizon and frame.inward.time(given.horizon, powers)
    flow, count = given.flow.in_frame(frame), given.num_points

    def one(start: Array) -> Line:
        _, line = follow(surface, frame.inward(start), horizon, flow, given.settings, count)
        failure = combine(frame.status, line.failure)
        points = jnp.where(failed(failure), jnp.nan, line.points)
        return Line(
            trajectory=dataclasses.replace(line, points=points, failure=failure),
            frame=frame,
            horizon=given.horizon or frame.outward.time(line.horizon, powers),
            resolution=density.resolution(),
            status=combine(failure, line.doubt),
            _to_mode=horizon is None,
        ).checked(given.traced)

    return map_leading(one, given.lanes, starts)


def gradient_line(
    density: Density,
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
        density: from `kde`, or a `GaussianMixture`.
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
    if not isinstance(density, Density):
        raise ValueError(
            f"density must be a KDE or a GaussianMixture, not {type(density).__name__}. The order "
            "of the arguments is gradient_line(jaxband.kde(data), start, horizon)."
        )
    dtype, dimension = density.origin.dtype, len(density.origin)
    starts = as_starts(start, density.origin, density.header, density.frame.domain)
    count = options.as_count(num_points, "num_points", 2)
    accuracy = recipe.ACCURACY.float32 if dtype == np.float32 else recipe.ACCURACY.float64
    settings = Settings.of(solver, accuracy)
    needed = starts.size * (8 * count + 10 * settings.max_steps) * dtype.itemsize
    require_memory(needed, "These lines", "Use fewer starts or a smaller num_points.")
    given = _Options(
        horizon=options.as_horizon(horizon, dtype),
        flow=options.as_flow(flow),
        metric=options.as_metric(metric, density.origin, density.header),
        settings=settings,
        num_points=count,
        traced=is_traced(density, starts),
        lanes=chunk_size(8 * dimension * density.terms + 16 * settings.max_steps),
    )
    if metric is None and isinstance(density, KDE):
        notices.warn_about_units(density.surface.sample, density.frame.outward.linear)
    program = functools.partial(_follow, density.unnamed(), given=given)
    at_once = starts.ndim == 1 or is_nested(density, starts, given)
    line = program(starts) if at_once else map_on_host(program, starts, given.lanes)
    notices.report("line", line.status)
    return with_header(line, density.header)
