"""`thinnest_band` and `tune_bandwidth`."""

import dataclasses
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxband._api.band import Band, band_of, spread_of
from jaxband._api.choices import DrawOptions
from jaxband._api.confidence import as_target
from jaxband._api.request import Request, as_request
from jaxband._api.verdict import judged
from jaxband._estimators.choice import is_named
from jaxband._estimators.kernels import Kernel
from jaxband._flow.flows import Phi
from jaxband._inference.calibration import Target
from jaxband._inference.linear import LinearBootstrap
from jaxband._inference.shapes import Shape
from jaxband._inputs import advice, notices
from jaxband._status import combine, failed
from jaxband._tuning.descent import History, Optimizer, as_optimizer
from jaxband._tuning.search import search_bandwidth, search_weight
from jaxband._types import (
    ArrayLike,
    Data,
    Intervals,
    Labels,
    Lengths,
    Points,
    Scalar,
    Steps,
)
from jaxband._xla.batching import Schedule
from jaxband._xla.control import compiled, fetch, is_traced


class ThinnestBand(NamedTuple):
    """The result of `thinnest_band`.

    Attributes:
        band: the `Band`, calibrated on draws that the optimiser never saw.
        history: a `History`. Its loss is the log of the band's volume on the optimiser's draws, and
            its parameters are the weight function's values at `band.times`.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> options = dict(bandwidth=0.5, method=jb.LinearBootstrap())
        >>> thinnest = jb.thinnest_band(jax.random.key(1), data, [1.0, 0.5], 10.0, **options)
        >>> bool(thinnest.band.ok), thinnest.history.best.shape
        (True, (64,))
    """

    band: Band
    history: History


class TunedBandwidth(NamedTuple):
    """The result of `tune_bandwidth`.

    Attributes:
        bandwidth: the best matrix H, `(d, d)`; NaN if the pilot line could not be computed.
        history: a `History`. Its loss is log(standard error + bias), and its parameters are H.
        status: the `Status` code of the pilot line, along which the error was measured. It is
            `SINGULAR_END` if that line nears a wall, or is of the level flow and reaches its mode.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> tuned = jb.tune_bandwidth(data, [1.0, 0.5], 10.0, bandwidth=0.05, steps=60)
        >>> tuned.bandwidth.shape, jb.Status(int(tuned.status)).name
        ((2, 2), 'OK')
    """

    bandwidth: Float[Array, "d d"]
    history: History
    status: Int[Array, ""]


@compiled
def _thinnest(request: Request, target: Target, optimizer: Optimizer) -> ThinnestBand:
    doubled = dataclasses.replace(request, num_draws=2 * request.num_draws)

    def one(start: Array, schedule: Schedule) -> ThinnestBand:
        draws, frame, horizon = doubled.draw(start, schedule)
        training, fresh = (dataclasses.replace(draws, errors=e) for e in jnp.split(draws.errors, 2))
        best, history = search_weight(training, spread_of(draws, frame, horizon), target, optimizer)
        history = history._replace(loss=history.loss + len(start) * jnp.log(frame.outward.length))
        return ThinnestBand(band_of(fresh, frame, horizon, best).checked(request.traced), history)

    return request.for_each_start(one)


@compiled
def _tune(request: Request, optimizer: Optimizer) -> TunedBandwidth:
    frame, shared, problem = request.inward()

    def one(start: Array, schedule: Schedule) -> TunedBandwidth:
        (loss, matrices), status = search_bandwidth(shared, problem, frame.inward(start), optimizer)
        history = History(loss + jnp.log(frame.outward.length), frame.outward.matrix(matrices))
        status = combine(frame.status, status)
        return TunedBandwidth(jnp.where(failed(status), jnp.nan, history.best), history, status)

    return request.for_each_start(one)


def thinnest_band(
    key: PRNGKeyArray,
    data: Data,
    start: Points,
    horizon: Scalar | None = None,
    *,
    level: Scalar = 0.95,
    shape: Shape | None = None,
    coverage: str = "time_aligned",
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = None,
    steps: int = 100,
    **options: Unpack[DrawOptions],
) -> ThinnestBand:
    """The band of least volume at the level, among those that re-weight `shape` along the line.

    A weight function of time multiplies the cross-sections of `shape`. It is optimised on
    `num_draws` draws, and the band is then calibrated on as many fresh ones, so that the search
    cannot lower the level. The arguments that are not listed are those of `confidence_band`.

    Args:
        optimizer: an optax optimiser; None is `optax.adam(0.05)`.
        steps: its number of steps.
        **options: passed to `error_draws`.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> options = dict(bandwidth=0.5, method=jb.LinearBootstrap())
        >>> band, history = jb.thinnest_band(jax.random.key(1), data, [1.0, 0.5], 10.0, **options)
        >>> bool(history.loss.min() < history.loss[0])
        True
    """
    request, checked, _ = as_request(key, data, start, horizon, options)
    if request.joint:
        raise ValueError("thinnest_band cannot make joint bands. Leave joint out.")
    target = as_target(level, shape, coverage, request.starts.dtype)
    result = request.run(_thinnest, target, as_optimizer(optimizer, steps))
    return result._replace(band=judged(result.band, checked, request.problem.kernel))


def tune_bandwidth(
    data: Data,
    start: Points,
    horizon: Scalar | None = None,
    *,
    bandwidth: Lengths = "plugin",
    kernel: Kernel | None = None,
    weights: ArrayLike | str | None = None,
    replicate_weights: ArrayLike | None = None,
    counts: ArrayLike | str | None = None,
    flow: str | Phi = "gradient",
    metric: Lengths | None = None,
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = None,
    steps: int = 100,
    bounds: Intervals | None = None,
    periodic: Intervals | None = None,
    groups: Labels | None = None,
    dependence: str | None = None,
    resolution: Steps | None = None,
) -> TunedBandwidth:
    """The bandwidth matrix that minimises one line's standard error plus its estimated bias.

    Both are measured along a pilot line, which is estimated with a kernel of order 6, as root mean
    squares over its times. The bias is how far the line would move if the candidate's estimate
    replaced the pilot's. The result suits a point estimate. A band needs less bias than that, so
    keep `bandwidth="auto"` for bands. The arguments not listed are those of `confidence_band`.

    Args:
        bandwidth: where the search starts.
        optimizer: an optax optimiser; None is `optax.adam(0.05)`.
        steps: its number of steps.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> tuned = jb.tune_bandwidth(data, [1.0, 0.5], 10.0, bandwidth=0.05, steps=60)
        >>> bool(tuned.bandwidth[0, 0] > 0.2**2)  # far larger than where it started
        True
    """
    if is_named(bandwidth, "adaptive"):
        raise ValueError('bandwidth="adaptive" has no one matrix to tune. Start from "plugin".')
    given = DrawOptions(
        method=LinearBootstrap(),
        num_points=32,
        bandwidth=bandwidth,
        kernel=kernel,
        flow=flow,
        metric=metric,
        weights=weights,
        replicate_weights=replicate_weights,
        counts=counts,
        bounds=bounds,
        periodic=periodic,
        groups=groups,
        dependence=dependence,
        resolution=resolution,
    )
    request, checked, _ = as_request(jax.random.key(0), data, start, horizon, given)
    result = request.run(_tune, as_optimizer(optimizer, steps))
    notices.report("pilot line", result.status)
    if not is_traced(result):
        lengths = np.sqrt(np.diagonal(fetch(result.bandwidth), 0, -2, -1))
        advice.warn_about_density(checked, np.atleast_2d(lengths).min(axis=0))
    return result
