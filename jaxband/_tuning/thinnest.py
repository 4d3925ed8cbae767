"""The band of least volume."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxband._bands.api import as_target, reported
from jaxband._bands.band import Band
from jaxband._bands.calibration import band_from
from jaxband._bands.shapes import Shape, Spread
from jaxband._base.batching import Schedule
from jaxband._base.tracing import compiled
from jaxband._draws.api import draw_errors, request_with_defaults
from jaxband._draws.request import Request
from jaxband._tuning.descent import History, as_optimizer, descend

# Few enough that the weight cannot bend around single draws.
_KNOTS = 8


class _Reweighted(Shape):
    base: Shape
    log_weights: Float[Array, " knots"]

    def weights(self, count: int) -> Float[Array, " m"]:
        places, knots = (
            jnp.linspace(0, 1, k, dtype=self.log_weights.dtype) for k in (count, _KNOTS)
        )
        return jnp.exp(jnp.interp(places, knots, self.log_weights - self.log_weights.mean()))

    def axes(self, spread: Spread) -> Float[Array, "m d d"]:
        return self.base.axes(spread) * self.weights(len(spread.times))[:, None, None]


class ThinnestBand(NamedTuple):
    """The result of `thinnest_band`.

    Attributes:
        band: calibrated on draws that the optimiser never saw.
        history: the log volume on the training draws, and the weight at `band.times`, by step.
    """

    band: Band
    history: History


@compiled
def _thinnest(
    request: Request,
    level: Array,
    shape: Shape,
    coverage: str,
    optimizer: optax.GradientTransformation,
    steps: int,
) -> ThinnestBand:
    doubled = dataclasses.replace(request, num_draws=2 * request.num_draws)

    def one(start: Array, schedule: Schedule) -> ThinnestBand:
        draws = draw_errors(doubled, start, schedule)
        training, fresh = (dataclasses.replace(draws, errors=e) for e in jnp.split(draws.errors, 2))

        def log_volume(log_weights: Array) -> Array:
            return band_from(
                training, level, _Reweighted(shape, log_weights), coverage
            )._volume.log()

        history = descend(log_volume, jnp.zeros(_KNOTS, start.dtype), optimizer, steps)
        band = band_from(fresh, level, _Reweighted(shape, history.best), coverage)
        weights = jax.vmap(lambda p: _Reweighted(shape, p).weights(request.num_points))
        return ThinnestBand(band, History(history.loss, weights(history.parameters)))

    return request.for_each_start(one)


def thinnest_band(
    key: PRNGKeyArray,
    data: Any,
    start: Any,
    horizon: Any = None,
    *,
    level: Any = 0.95,
    shape: Shape | None = None,
    coverage: str = "time_aligned",
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
    **options: Any,
) -> ThinnestBand:
    """The band whose weight function gives the least volume at the level.

    The weight multiplies `shape`. It is optimised on `num_draws` draws, and the band is then
    calibrated on as many fresh ones.

    Args:
        key, data, start, horizon, level, shape, coverage: as in `confidence_band`.
        optimizer: any optax optimiser; None is `optax.adam(0.05)`.
        steps: its number of steps.
        **options: passed to `error_draws`.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> band, history = jb.thinnest_band(jax.random.key(1), data, [1.0, 0.5], 10.0)
        >>> bool(history.loss.min() < history.loss[0])
        True
    """
    request = request_with_defaults(key, data, start, horizon, **options)
    target = as_target(level, shape, coverage, request.starts.dtype)
    result = request.run(_thinnest, *target, *as_optimizer(optimizer, steps))
    return result._replace(band=reported(result.band))
