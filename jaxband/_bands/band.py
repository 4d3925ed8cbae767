"""The `Band`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxband._bands import geometry
from jaxband._base import linalg
from jaxband._base.batching import chunk_size, map_batches
from jaxband._base.tracing import compiled, is_traced
from jaxband._flow.curve import Curve
from jaxband._inputs import arrays
from jaxband._inputs.options import Magnitude
from jaxband._inputs.points import as_points, restore_scale, subtract


class Band(Curve):
    """A simultaneous confidence band. With k starts, each attribute has a leading axis.

    The cross-section at `times[j]` is the ellipsoid `center[j] + axes[j] @ u`, ‖u‖ ≤ 1.

    Attributes:
        times: `(m,)`, from 0 to the horizon, unevenly spaced.
        center: `(m, d)`, the estimated line.
        radius: `(m,)`, the longest semi-axis, in the metric.
        axes: `(m, d, d)`, in the data's units.
        volume: of the tube in space, in the metric.
        covariance: `(m, d, d)`, of the error at each time, in the data's units.
        bandwidth: H, `(d, d)`.
        metric: G, `(d, d)`.
        level: the confidence level.
        critical_value: the factor on the shape that gives the level.
        critical_value_error: its Monte Carlo standard error.
        stray_share: the share of draws that end at another mode, in steps of 1/32.
        coverage: `"time_aligned"` or `"geometric"`.
        status: a `Status` code; `ok` and `message` read it.
        columns: the data's column names, or None.
    """

    radius: Float[Array, "... m"]
    axes: Float[Array, "... m d d"]
    covariance: Float[Array, "... m d d"]
    bandwidth: Float[Array, "... d d"]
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
        return self._track.points

    @property
    def volume(self) -> Float[Array, "..."]:
        """The volume of the union of the cross-sections, in the metric."""
        return restore_scale(np.ones((), self.radius.dtype), self._volume)

    def _centred(self, value: Any, name: str) -> tuple[Array, Array]:
        """Points less the origin, and how far their own rounding may have moved them."""
        origin = self._track.origin[..., None, :]
        points = as_points(value, name, origin.shape[-1], self.columns)
        points = points[None] if points.ndim == 1 else points
        if points.shape[:-2] not in ((), self.status.shape) and self.status.ndim:
            raise ValueError(f"{name} has shape {points.shape}, for {self.status.shape} bands.")
        narrow = getattr(value, "dtype", None) == np.float32
        rounding = float(np.finfo(np.float32 if narrow else np.float64).eps) * abs(origin)
        return subtract(points, origin, origin.dtype), rounding

    def contains(self, curve: Any) -> Bool[Array, "..."]:
        """Whether `curve[j]` lies in the cross-section at `times[j]`, for every j.

        `curve` is `(m, d)`, or `(..., m, d)` for several. A band with NaN radii holds nothing.
        """
        centred, rounding = self._centred(curve, "curve")
        if centred.shape[-2] != self.radius.shape[-1]:
            raise ValueError(
                f"curve has {centred.shape[-2]} points, but the band has {self.radius.shape[-1]} "
                "times. Evaluate the curve at band.times, or use contains_trace."
            )
        return holds(self._track.centred, self.axes, centred, rounding, aligned=True)

    def contains_trace(self, points: Any) -> Bool[Array, "..."]:
        """Whether all of the `(k, d)` points lie in the tube, at whatever time."""
        centred, rounding = self._centred(points, "points")
        if centred.shape[-2] == 0:
            raise ValueError("points is empty. Give at least one point.")
        return holds(self._track.centred, self.axes, centred, rounding, aligned=False)

    def to_table(self) -> dict[str, np.ndarray]:
        """One row for each time, as columns that `pandas.DataFrame` and `polars.DataFrame` take.

        They are `time`, `radius` and `ok`; for each of the data's columns `<name>_center`,
        `<name>_lower` and `<name>_upper`, the cross-section's extent; and with k starts, `start`.
        """
        center, radius = np.asarray(self.center, np.float64), np.asarray(self.radius)
        extent = np.linalg.norm(np.asarray(self.axes, np.float64), axis=-1)
        table = {"time": np.asarray(self.times), "radius": radius}
        if radius.ndim > 1:
            numbers = np.arange(self.status.size).reshape(*self.status.shape, 1)
            table = {"start": numbers, **table}
        for k, name in enumerate(arrays.column_names(self.columns, center.shape[-1])):
            table[f"{name}_center"] = center[..., k]
            table[f"{name}_lower"] = center[..., k] - extent[..., k]
            table[f"{name}_upper"] = center[..., k] + extent[..., k]
        table["ok"] = np.asarray(self.ok)[..., None]
        return {name: np.broadcast_to(part, radius.shape).flatten() for name, part in table.items()}

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.radius, jax.Array | np.ndarray):
            return f"Band(traced, radius of shape {getattr(self.radius, 'shape', None)})"
        title = f"{100 * float(np.max(self.level)):g}% {self.coverage.replace('_', '-')}"
        if self.status.ndim:
            count, fine = self.status.size, int(np.sum(self.ok))
            summary = f"Band({count} starts, {title}, {fine} ok)"
            return summary if fine == count else f"{summary}\n{self.message}"
        center, radius = np.asarray(self.center), np.asarray(self.radius)
        scale, names = np.asarray(self._track.scale), self.columns

        def point(values: np.ndarray, scale: np.ndarray) -> str:
            with np.errstate(all="ignore"):
                digits = np.nan_to_num(np.clip(np.log10(np.abs(values) / scale) + 3, 3, 16), nan=3)
            texts = [f"{v:.{int(k)}g}" for v, k in zip(values, digits, strict=True)]
            return ", ".join(
                texts if names is None else map("=".join, zip(names, texts, strict=True))
            )

        lengths = np.sqrt(np.diagonal(self.bandwidth))
        error = float(self.critical_value_error) / float(self.critical_value)
        rows = {
            "from": point(center[0], scale),
            "to": f"{point(center[-1], scale)}  at t = {float(self.times[-1]):.4g}",
            "radius": f"{radius[0]:.3g} at the start, {radius[-1]:.3g} at the end, "
            f"{radius.max():.3g} at most  (± {error:.1%} Monte Carlo)",
            "bandwidth": point(lengths, lengths),
            "status": self.message,
        }
        return "\n".join([f"Band, {title}", *(f"  {k:<10} {v}" for k, v in rows.items())])


@compiled
def holds(center: Array, axes: Array, points: Array, rounding: Array, aligned: bool) -> Array:
    """Whether a band holds centred points: each at its own time, or anywhere in the tube."""

    def one(center: Array, axes: Array, points: Array, rounding: Array) -> Array:
        slack = rounding + 8 * float(jnp.finfo(center.dtype).eps) * jnp.abs(center).max(axis=0)
        inverses = geometry.inverse_axes(axes)
        if aligned:
            offsets = points - center
            excess = jnp.sign(offsets) * jnp.maximum(jnp.abs(offsets) - slack, 0)
            standard = geometry.apply(inverses, excess)
            return jnp.all(geometry.dot(standard, standard) <= 1 + 1e-5)
        gauge = map_batches(
            lambda part: geometry.tube_gauge(part, center, inverses),
            points,
            chunk_size(center.size),
        )
        at_start = jnp.all(jnp.abs(points - center[0]) <= slack, axis=-1)
        return jnp.all((gauge <= 1 + 1e-5) | at_start) & jnp.isfinite(linalg.trace(axes[-1]))

    return jnp.vectorize(one, signature="(m,d),(m,d,d),(k,d),(o,d)->()")(
        center, axes, points, rounding
    )
