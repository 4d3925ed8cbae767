"""The `Band`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxband._api.result import Result
from jaxband._inference import geometry
from jaxband._inference.calibration import Factor, Target, calibrate_tube
from jaxband._inference.draws import Draws
from jaxband._inference.shapes import Spread
from jaxband._inputs import arrays
from jaxband._inputs.points import as_points
from jaxband._sample.domain import Domain, whole_periods
from jaxband._sample.frame import Frame, Magnitude, restore_scale, subtract_origin
from jaxband._types import Points
from jaxband._xla import linalg
from jaxband._xla.control import compiled, fetch, is_traced
from jaxband._xla.placement import on_host


class Band(Result):
    """A simultaneous confidence band: a tube around an estimated gradient line.

    The tube is given at m times. Its cross-section at `times[j]` is the ellipsoid of all points
    `center[j] + axes[j] @ u` with ‖u‖ ≤ 1. With k starts, each attribute has a leading axis of
    length k, and `band[i]` is the band of start i.

    To keep a band, save `to_table()`. A pickle can be read only by the version that wrote it.

    Attributes:
        times: `(m,)`, from 0 to the horizon, unevenly spaced.
        center: `(m, d)`, the estimated line.
        radius: `(m,)`, each cross-section's longest semi-axis, measured in the metric: in standard
            deviations if `metric="std"`.
        axes: `(m, d, d)`, the cross-sections, in the data's units.
        volume: the volume that the cross-section sweeps as it moves, measured in the metric. A
            place that the tube leaves and enters again counts twice.
        covariance: `(m, d, d)`, of the line's error at each time, in the data's units.
        bandwidths: `(m, d, d)`, the estimate's bandwidth matrix H at each point of the line.
        bandwidth: `(d, d)`, that at the start.
        metric: `(d, d)`, the matrix G in x′ = G ∇f(x).
        level: the confidence level; of all k bands together, if they were asked for as `joint`.
        critical_value: the factor by which the shape's axes were multiplied to reach the level.
        critical_value_error: its Monte Carlo standard error, which more draws make smaller.
        stray_share: the share of draws that end at another mode than the estimated line does.
        coverage: `"time_aligned"` or `"geometric"`.
        status: a `Status` code.
        ok: whether the status is `Status.OK`.
        message: the cause and the remedy, if it is not.
        columns: the data's column names, or None.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> band = jb.confidence_band(jax.random.key(1), data, [1.0, 0.5])
        >>> band.center.shape, band.message
        ((64, 2), 'ok')
        >>> list(band.to_table())[:5]
        ['time', 'radius', 'x0_center', 'x0_lower', 'x0_upper']
    """

    radius: Float[Array, "... m"]
    axes: Float[Array, "... m d d"]
    covariance: Float[Array, "... m d d"]
    bandwidth: Float[Array, "... d d"]
    bandwidths: Float[Array, "... m d d"]
    metric: Float[Array, "... d d"]
    level: Float[Array, "..."]
    critical_value: Float[Array, "..."]
    critical_value_error: Float[Array, "..."]
    stray_share: Float[Array, "..."]
    _volume: Magnitude
    coverage: str = eqx.field(static=True)

    @property
    def center(self) -> Float[Array, "... m d"]:
        """The estimated line at `times`."""
        return self.frame.restore(self.trajectory.points, self.resolution)

    @property
    def volume(self) -> Float[Array, "..."]:
        """The volume that the cross-section sweeps. A place that it passes twice counts twice."""
        return restore_scale(np.ones((), self.radius.dtype), self._volume)

    def _contains(self, value: Points, name: str, aligned: bool) -> Bool[Array, "..."]:
        origin = on_host(self.frame.origin)[..., None, :]
        count = self.radius.shape[-1]
        points = as_points(value, name, origin.shape[-1], self.header)
        points = points[None] if points.ndim == 1 else points
        if points.shape[:-2] not in ((), self.status.shape) and self.status.ndim:
            raise ValueError(f"{name} has shape {points.shape}, for {self.status.shape} bands.")
        if aligned and points.shape[-2] != count:
            raise ValueError(
                f"curve has {points.shape[-2]} points, but the band has {count} times. Evaluate "
                "the curve at band.times, or use contains_trace."
            )
        if points.shape[-2] == 0:
            raise ValueError("points is empty. Give at least one point.")
        # The points' own rounding may have moved them by this much.
        narrow = getattr(value, "dtype", None) == np.float32
        rounding = float(np.finfo(np.float32 if narrow else np.float64).eps) * abs(origin)
        tube = (self.frame.outward.linear, self.trajectory.points, self.axes)
        offsets = subtract_origin(points, origin)
        domain = self.frame.domain
        if domain is not None and domain.periodic:
            offsets = _unwrapped(offsets, *tube[:2], domain, aligned)
        return holds(tube, offsets, rounding, aligned)

    def contains(self, curve: Points) -> Bool[Array, "..."]:
        """Whether `curve[j]` lies in the cross-section at `times[j]`, for every j.

        `curve` is `(m, d)`, or `(..., m, d)` for several. A band with NaN radii holds nothing.
        """
        return self._contains(curve, "curve", aligned=True)

    def contains_trace(self, points: Points) -> Bool[Array, "..."]:
        """Whether each of the `(k, d)` points lies somewhere in the tube, whatever the time."""
        return self._contains(points, "points", aligned=False)

    def to_table(self) -> dict[str, np.ndarray]:
        """One row for each time, as a dict that `pandas.DataFrame` and `polars.DataFrame` take.

        Its columns are `time`, `radius` and `ok`, and with k starts `start`. For each column of the
        data, `<name>_center` is the line, and `<name>_lower` and `<name>_upper` are the least and
        greatest values in the cross-section, which ends at any wall.
        """
        center, radius = np.asarray(self.center, np.float64), np.asarray(self.radius)
        extent = np.linalg.norm(np.asarray(self.axes, np.float64), axis=-1)
        low, high = self.frame.limits()[..., None, :]
        lower = np.maximum(center - extent, np.minimum(low, center))
        upper = np.minimum(center + extent, np.maximum(high, center))
        table = {"time": np.asarray(self.times), "radius": radius}
        if radius.ndim > 1:
            numbers = np.arange(self.status.size).reshape(*self.status.shape, 1)
            table = {"start": numbers, **table}
        for k, name in enumerate(arrays.column_names(self.columns, center.shape[-1])):
            table[f"{name}_center"] = center[..., k]
            table[f"{name}_lower"] = lower[..., k]
            table[f"{name}_upper"] = upper[..., k]
        table["ok"] = np.asarray(self.ok)[..., None]
        return {name: np.broadcast_to(part, radius.shape).flatten() for name, part in table.items()}

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.radius, jax.Array | np.ndarray):
            return f"Band(traced, radius of shape {getattr(self.radius, 'shape', None)})"
        self = jax.device_get(self)
        title = f"{100 * float(np.max(self.level)):g}% {self.coverage.replace('_', '-')}"
        if self.status.ndim:
            count, fine = self.status.size, int(np.sum(self.status == 0))
            summary = f"Band({count} starts, {title}, {fine} ok)"
            return summary if fine == count else f"{summary}\n{self.message}"
        center = fetch(self.center)
        radius = np.asarray(self.radius)
        scale = np.asarray(self.resolution)
        names = self.columns

        def point(values: np.ndarray, scale: np.ndarray) -> str:
            texts = arrays.coordinates(values, scale)
            return ", ".join(texts if names is None else map("{}={}".format, names, texts))

        lengths = np.sqrt(np.diagonal(self.bandwidth))
        error = float(self.critical_value_error) / float(self.critical_value)
        rows = {
            "from": point(center[0], scale),
            "to": f"{point(center[-1], scale)}  at t = {fetch(self.times)[-1]:.4g}",
            "radius": f"{radius[0]:.3g} at the start, {radius[-1]:.3g} at the end, "
            f"{radius.max():.3g} at most  (± {error:.1%} Monte Carlo)",
            "bandwidth": point(lengths, lengths),
            "status": self.message,
        }
        return "\n".join([f"Band, {title}", *(f"  {k:<10} {v}" for k, v in rows.items())])


@compiled
def _unwrapped(offsets: Array, linear: Array, line: Array, domain: Domain, aligned: bool) -> Array:
    """Points moved by whole periods to the line: to its point at their time, or to its middle."""
    line = line @ linear.mT
    middle = (line.min(axis=-2, keepdims=True) + line.max(axis=-2, keepdims=True)) / 2
    gaps = offsets - (line if aligned else middle)
    return offsets - whole_periods(gaps, domain.periods()[..., None, :])


@compiled
def holds(tube: tuple[Array, Array, Array], offsets: Array, slack: Array, aligned: bool) -> Array:
    """`geometry.holds` over any leading axes; `tube` is a frame's map, a line in it, and axes."""

    def one(linear: Array, line: Array, axes: Array, offsets: Array, slack: Array) -> Array:
        own = 8 * float(jnp.finfo(line.dtype).eps) * jnp.abs(linear) @ jnp.abs(line).max(axis=0)
        return geometry.holds(linalg.apply(linear, line), axes, offsets, slack + own, aligned)

    each = jnp.vectorize(one, signature="(d,d),(m,d),(m,d,d),(k,d),(o,d)->()")
    return each(*tube, offsets, slack)


def spread_of(draws: Draws, frame: Frame, horizon: Magnitude) -> Spread:
    """What a `Shape` sees of the draws: the caller's times, and lengths in the metric."""
    fractions, length = draws.trajectory.fractions, frame.outward.length
    unit = jnp.exp(-draws.log_rate - (len(frame.origin) + 1) * jnp.log(length))
    times, covariance = fractions * horizon.value(), length**2 * draws.covariance
    return Spread(times=times, fractions=fractions, covariance=covariance, unit=unit)


def band_of(
    draws: Draws, frame: Frame, horizon: Magnitude, target: Target, found: Factor | None = None
) -> Band:
    """Calibrate one line's draws, and give the band in the caller's units."""
    tube = calibrate_tube(draws, spread_of(draws, frame, horizon), target, found)
    outward = frame.outward
    return Band(
        trajectory=draws.trajectory,
        frame=frame,
        horizon=horizon,
        resolution=linalg.largest(linalg.norm(outward.axes(tube.axes)), 0),
        status=tube.status,
        radius=outward.length * tube.radius,
        axes=outward.axes(tube.axes),
        covariance=outward.matrix(draws.covariance),
        bandwidth=outward.matrix(draws.bandwidths[0]),
        bandwidths=outward.matrix(draws.bandwidths),
        metric=frame.metric,
        level=target.level,
        critical_value=outward.length * tube.factor,
        critical_value_error=outward.length * tube.factor * tube.relative_error,
        stray_share=draws.stray_share,
        _volume=Magnitude.from_log(tube.log_volume + len(frame.origin) * jnp.log(outward.length)),
        coverage=target.coverage,
    )
