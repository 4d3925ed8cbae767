"""A path between two modes, as a geometric `Band`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxband._api.band import Band, band_of
from jaxband._api.kde import KDE
from jaxband._clusters.ascent import Ascent
from jaxband._flow.trajectory import Trajectory
from jaxband._inference.calibration import Target
from jaxband._inference.draws import Draws
from jaxband._inference.ensemble import winsorized
from jaxband._inference.shapes import Shape, Spread, rounded_axes
from jaxband._landscape.paths import Path, lengths_along
from jaxband._sample.frame import Frame, Magnitude
from jaxband._status import Status
from jaxband._xla import linalg
from jaxband._xla.control import compiled


class _AlongPath(Shape):
    """As `Ellipsoidal`, but a path's first point is as unsure as any other."""

    def axes(self, spread: Spread) -> Float[Array, "m d d"]:
        return rounded_axes(spread.covariance)


@compiled
def _calibrated(
    points: Float[Array, "m d"],
    errors: Float[Array, "draws m d"],
    lengths: Float[Array, " m"],
    widths: Float[Array, " m"],
    ruler: Float[Array, "d d"],
    stray_share: Float[Array, ""],
    level: Float[Array, ""],
    *,
    status: Int[Array, ""],
    frame: Frame,
) -> Band:
    zero = jnp.zeros_like(level)
    bandwidths = widths[:, None, None] ** 2 * linalg.inverse(ruler.T @ ruler)
    trajectory = Trajectory(
        times=lengths,
        log_unit=zero,
        points=points,
        at_mode=jnp.asarray(True),
        failure=jnp.int32(Status.OK),
        doubt=status,
        curve=None,
    )
    draws = Draws(
        trajectory=trajectory,
        errors=errors,
        # A mode in a corner may never move at all.
        covariance=winsorized(errors, ruler) + 1e-6 * bandwidths,
        roughness=None,
        bias=jnp.zeros_like(points),
        bandwidths=bandwidths,
        stray_share=stray_share,
        log_rate=zero,
    )
    length = Magnitude.from_log(jnp.log(frame.outward.length), lengths[-1])
    return band_of(draws, frame, length, Target(level, _AlongPath(), "geometric"))


def path_band(path: Path, ascent: Ascent, density: KDE, level: float, status: Status) -> Band:
    """Its times are lengths along the path, in the metric."""
    relief = ascent.relief
    along = (path.points, path.points - path.drawn, lengths_along(path.points))
    numbers = (*along, ascent.widths(path.points), relief.ruler, path.stray_share, level)
    placed = [jax.device_put(np.asarray(part, relief.dtype)) for part in numbers]
    band = _calibrated(*placed, status=jax.device_put(np.int32(status)), frame=density.frame)
    return dataclasses.replace(band, header=density.header)
