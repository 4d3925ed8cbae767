"""A path between two modes, as a geometric `Band`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxband._api.band import Band, band_of, spread_of
from jaxband._api.kde import KDE
from jaxband._clusters.ascent import Ascent
from jaxband._flow.trajectory import Trajectory
from jaxband._inference.calibration import TAIL_DRAWS, Factor, Target, statistics
from jaxband._inference.draws import Draws
from jaxband._inference.ensemble import winsorized
from jaxband._inference.quantile import smooth_quantile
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


def _factor(logs: Float[Array, " draws"], level: Float[Array, ""]) -> Factor:
    """Past the level that the draws can show, the tail goes on as that of a normal error does.

    There the squared factor grows in proportion to the logarithm of the tail's probability.
    """
    last_tail = jnp.maximum(1 - level, TAIL_DRAWS / len(logs))
    levels = jnp.stack([1 - last_tail, 1 - jnp.minimum(10 * last_tail, (1 + last_tail) / 2)])
    (last, earlier), (error, _) = jax.vmap(smooth_quantile, (None, 0))(logs, levels)
    per_decade = -jnp.expm1(2 * (earlier - last))
    log = last + jnp.log1p(per_decade * jnp.log10(last_tail / (1 - level))) / 2
    return Factor(log, error, last_tail, last_tail)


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
    target = Target(level, _AlongPath(), "geometric")
    logs = statistics(draws, spread_of(draws, frame, length), target)
    return band_of(draws, frame, length, target, _factor(logs, level))


def path_band(path: Path, ascent: Ascent, density: KDE, level: float, status: Status) -> Band:
    """Its times are lengths along the path, in the metric."""
    relief = ascent.relief
    along = (path.points, path.points - path.drawn, lengths_along(path.points))
    numbers = (*along, ascent.widths(path.points), relief.ruler, path.stray_share, level)
    placed = [jax.device_put(np.asarray(part, relief.dtype)) for part in numbers]
    band = _calibrated(*placed, status=jax.device_put(np.int32(status)), frame=density.frame)
    return dataclasses.replace(band, header=density.header)
