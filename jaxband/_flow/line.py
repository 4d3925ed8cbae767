"""`gradient_line` and its result."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband._base.batching import chunk_size, map_leading
from jaxband._base.status import combine, failed
from jaxband._base.tracing import compiled, is_traced
from jaxband._density.base import Density
from jaxband._density.estimate import KDE
from jaxband._flow.curve import Curve, Track
from jaxband._flow.fields import Flow, as_flow
from jaxband._flow.integrate import Settings
from jaxband._flow.path import Path
from jaxband._flow.trace import metric_matrix, trace
from jaxband._inputs import arrays, notices, options
from jaxband._inputs.limits import require_memory
from jaxband._inputs.points import as_starts


class Line(Curve):
    """A line of a flow. With k starts, each attribute has a leading axis of length k.

    Attributes:
        times: `(m,)`, from 0 to the horizon; closer together where the line changes quickly.
        points: `(m, d)`.
        status: a `Status` code; `ok` and `message` read it.
        columns: the data's column names, or None.
    """

    _path: Path
    _end_time: Float[Array, "..."]
    _to_mode: bool = eqx.field(static=True)

    @property
    def points(self) -> Float[Array, "... m d"]:
        """The line at `times`."""
        return self._track.points

    def __call__(self, t: Any) -> Float[Array, "... d"]:
        """The points at times t, from the solver's own interpolant.

        A line to the mode stays there after its last time. Other times outside the line's
        range raise, or give NaN under `jit`.
        """
        t, last = arrays.to_numbers(t, "t"), self.times[..., -1]
        xp: Any = jnp if is_traced(t, last) else np
        last = xp.asarray(last).reshape(last.shape + (1,) * t.ndim)
        t, last = xp.broadcast_arrays(xp.asarray(t, last.dtype) if xp is jnp else t, last)
        fractions = t / xp.where(last > 0, last, 1)
        outside = ~(t >= 0) | ((t > last * (1 + 1e-5)) & (not self._to_mode))
        if xp is np and outside.any():
            raise ValueError(
                f"t must lie between 0 and the horizon, but holds {t[outside][0]}. Compute the "
                "line with a longer horizon, or with None."
            )
        fractions = xp.where(outside, xp.nan, xp.minimum(fractions, 1e6))
        fractions = fractions.astype(self._end_time.dtype)
        centred = _interpolate(self._path, self._end_time, self.status, fractions)
        flat = centred.reshape(*self.status.shape, -1, centred.shape[-1])
        return self._track.restore(flat).reshape(centred.shape)

    def __repr__(self) -> str:
        if is_traced(self) or jnp.ndim(self.status):
            text = "traced" if is_traced(self) else self.message
            return f"Line(points of shape {self.points.shape}, {text})"
        ends = [np.array2string(np.asarray(self.points)[k], precision=4) for k in (0, -1)]
        return f"Line(from {ends[0]} to {ends[1]} at t = {self.times[-1]:.4g}, {self.message})"


@compiled
def _interpolate(path: Path, end_time: Array, status: Array, fractions: Array) -> Array:
    if status.ndim:
        return jax.vmap(_interpolate)(path, end_time, status, fractions)
    points = map_leading(lambda f: path.at(f[0] * end_time), fractions[..., None], chunk_size(256))
    return jnp.where(failed(status) | jnp.isnan(fractions)[..., None], jnp.nan, points)


@compiled
def _follow(
    density: Density,
    starts: Array,
    horizon: options.Magnitude | None,
    flow: Flow,
    metric: Array | str,
    settings: Settings,
    count: int,
    traced: bool,
) -> Line:
    matrix = metric_matrix(metric, density._variances)
    scale = 1 / jnp.max(jnp.abs(density.whiten), axis=0)

    def one(start: Array) -> Line:
        line = trace(density, start, horizon, flow, matrix, settings, count)
        points = jnp.where(failed(line.status), jnp.nan, line.points)
        track = Track(line.fractions, line.horizon, points, density.origin, scale / 10)
        status = combine(line.status, track.precision_status() * traced)
        return Line(track, status, density.columns, line.path, line.times[-1], horizon is None)

    rows = density.rows.size if isinstance(density, KDE) else 0
    return map_leading(one, starts, chunk_size(rows * starts.shape[-1] + 8 * settings.max_steps))


def gradient_line(
    density: Density,
    start: Any,
    horizon: Any = None,
    *,
    flow: Any = "gradient",
    metric: Any = None,
    num_points: int = 128,
    solver: Any = None,
) -> Line:
    """The solution of x′ = φ G ∇f(x) with x(0) = start.

    Args:
        density: from `kde`, or a `GaussianMixture`.
        start: `(d,)`, or `(k, d)` for k lines; by name if the data had column names.
        horizon: the time T, or None to follow the line to its mode.
        flow: φ. `"gradient"` (1), `"mean_shift"` (1/f), `"level"` (f rises at unit speed), or a
            positive function `phi(density, x)` that reads `pdf`, `gradient` or `hessian` at x.
        metric: G. None (the identity), `"std"`, d lengths or a matrix.
        num_points: m, the number of times reported. It does not affect the accuracy.
        solver: a diffrax solver. The default is linearly implicit, for stiff fields.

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
    starts = as_starts(start, density.origin, density.columns)
    count = options.as_count(num_points, "num_points", 2)
    tolerances = (1e-5, 3e-4, 256) if dtype == np.float32 else (1e-8, 1e-6, 1024)
    settings = Settings.of(solver, *tolerances)
    needed = starts.size * (8 * count + 10 * settings.max_steps) * dtype.itemsize
    require_memory(needed, "These lines", "Use fewer starts or a smaller num_points.")
    horizon, flow = options.as_horizon(horizon, dtype), as_flow(flow)
    if metric is None and isinstance(density, KDE) and not arrays.is_opaque(density.rows.points):
        factor = np.linalg.inv(np.asarray(density.whiten))
        notices.warn_about_units(factor @ np.asarray(density.rows.points)[0])
    metric = options.as_metric(metric, dimension, dtype)
    traced = is_traced(density, starts)
    line = _follow(density, starts, horizon, flow, metric, settings, count, traced)
    notices.report("line", line.status)
    return line
