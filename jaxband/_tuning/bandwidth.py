"""The bandwidth matrix that best estimates one line."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from jaxband._base import linalg
from jaxband._base.batching import Schedule
from jaxband._base.status import Status, combine, failed, flag
from jaxband._base.tracing import compiled
from jaxband._density.estimate import KDE
from jaxband._density.kernels import Gaussian, Kernel
from jaxband._density.local_bandwidth import for_line
from jaxband._draws.api import bandwidth_of, fit_line, metric_of, request_with_defaults
from jaxband._draws.request import Request
from jaxband._inputs import notices
from jaxband._tuning.descent import History, as_optimizer, descend

_PILOT_KERNEL = Gaussian(order=6)
# "auto" undersmooths for the sake of coverage. A pilot should have the least error instead.
_PILOT_WIDENING = 1.35


class TunedBandwidth(NamedTuple):
    """The result of `tune_bandwidth`.

    Attributes:
        bandwidth: H, `(d, d)`; NaN if the pilot line could not be computed.
        history: the logarithm of width plus bias, and H, by step.
        status: the `Status` code of the pilot line.
    """

    bandwidth: Float[Array, "d d"]
    history: History
    status: Int[Array, ""]


@compiled
def _tune(request: Request, optimizer: optax.GradientTransformation, steps: int) -> TunedBandwidth:
    sample, metric = request.sample, metric_of(request)
    unroot = linalg.inverse(jnp.linalg.cholesky(metric))

    def one(start: Array, schedule: Schedule) -> TunedBandwidth:
        pilot = _PILOT_WIDENING**2 * for_line(sample, start, metric, _PILOT_KERNEL)
        fit = fit_line(
            dataclasses.replace(request, kernel=_PILOT_KERNEL, bandwidth=pilot), start, schedule
        )
        first, size = jnp.linalg.cholesky(bandwidth_of(request, start)), fit.points.size
        gains = unroot @ fit.propagate(
            jnp.eye(size, dtype=start.dtype).reshape(*fit.points.shape, size)
        )

        def matrix(parameters: Array) -> Array:
            factor = first @ (jnp.tril(parameters, -1) + jnp.diag(jnp.exp(jnp.diag(parameters))))
            return factor @ factor.T

        def loss(parameters: Array) -> Array:
            density = KDE._of(sample, matrix(parameters), request.kernel)
            ratio = jnp.exp(density.log_scale - fit._density.log_scale)
            candidate = dataclasses.replace(
                fit, _density=density, _response=fit._response.scaled(ratio)
            )
            noise = candidate.noise_covariance().reshape(size, size)
            jets = density._jet(fit.points, fit._trace.field.order)
            bias = candidate._displacement(jets) - fit._displacement(fit._jets)
            width = jnp.sqrt(jnp.sum(gains @ noise * gains) / len(fit.points))
            return jnp.log(
                width + linalg.norm((bias @ unroot.T).reshape(-1)) / len(fit.points) ** 0.5
            )

        history = descend(loss, jnp.zeros_like(first), optimizer, steps)
        history = History(history.loss, jax.vmap(matrix)(history.parameters))
        status = combine(
            fit._trace.status, flag(~jnp.isfinite(first).all(), Status.INVALID_BANDWIDTH)
        )
        return TunedBandwidth(jnp.where(failed(status), jnp.nan, history.best), history, status)

    return request.for_each_start(one)


def tune_bandwidth(
    data: Any,
    start: Any,
    horizon: Any = None,
    *,
    bandwidth: Any = "plugin",
    kernel: Kernel | None = None,
    weights: Any = None,
    flow: Any = "gradient",
    metric: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
) -> TunedBandwidth:
    """The bandwidth matrix that minimises the line's band width plus its estimated bias.

    Both are taken along a pilot line of order 6, as root mean squares over the times. The width
    is the standard deviation of the linearised error, which a band's radius is a multiple of.
    The bias is how far the candidate's field would move the pilot line. The result suits a point
    estimate; for a band, whose bias must be negligible, use `bandwidth="auto"`.

    Args:
        data, start, horizon, kernel, weights, flow, metric: as in `confidence_band`.
        bandwidth: where the search starts.
        optimizer: any optax optimiser; None is `optax.adam(0.05)`.
        steps: its number of steps.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> tuned = jb.tune_bandwidth(data, [1.0, 0.5], 10.0, bandwidth=0.05)
        >>> bool(tuned.bandwidth[0, 0] > 0.2**2)
        True
    """
    options = {"bandwidth": bandwidth, "kernel": kernel, "weights": weights, "flow": flow}
    request = request_with_defaults(
        jax.random.key(0), data, start, horizon, metric=metric, num_points=32, **options
    )
    result = request.run(_tune, *as_optimizer(optimizer, steps))
    notices.report("pilot line", result.status)
    return result
