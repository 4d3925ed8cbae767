"""`error_draws`: from a sample to draws of the error of its line."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxband._base import linalg
from jaxband._base.batching import Schedule
from jaxband._base.status import Status, combine, failed, flag
from jaxband._base.tracing import compiled
from jaxband._density.api import resolve
from jaxband._density.estimate import KDE
from jaxband._density.kernels import Kernel
from jaxband._density.local_bandwidth import for_line
from jaxband._density.scatter import covariance
from jaxband._draws.bias import BiasKernel
from jaxband._draws.diagnostics import diagnose
from jaxband._draws.fit import Fit, Method
from jaxband._draws.linear import LinearBootstrap
from jaxband._draws.request import Request, as_request
from jaxband._draws.result import ErrorDraws
from jaxband._draws.sde import PluginSDE
from jaxband._draws.stabilized import StabilizedBootstrap
from jaxband._flow.curve import Track
from jaxband._flow.trace import metric_matrix, trace
from jaxband._inputs import notices
from jaxband._inputs.limits import require_memory
from jaxband._inputs.options import as_choice


def metric_of(request: Request) -> Float[Array, "d d"]:
    """The request's G."""
    points, weights = request.sample.points, request.sample.weights
    return metric_matrix(request.metric, lambda: jnp.diagonal(covariance(points, weights)))


def bandwidth_of(request: Request, start: Float[Array, " d"]) -> Float[Array, "d d"]:
    """H, with a rule worked out."""
    if isinstance(request.bandwidth, str) and request.bandwidth == "auto":
        return for_line(request.sample, start, metric_of(request), request.kernel)
    return resolve(request.sample, request.bandwidth, request.kernel)


def fit_line(request: Request, start: Float[Array, " d"], schedule: Schedule) -> Fit:
    """Select the bandwidth, follow the line, and linearise along it."""
    sample, metric = request.sample, metric_of(request)
    # The bias's pilot reaches further than a summary's margin allows for.
    near = None if request.bias_correction else start
    density = KDE._of(sample, bandwidth_of(request, start), request.kernel, near)
    bias = BiasKernel.of(density, sample, request.pilot) if request.bias_correction else None
    line = trace(
        density, start, request.horizon, request.flow, metric, request.settings, request.num_points
    )
    return Fit._of(density, line, bias, schedule)


def draw_errors(request: Request, start: Float[Array, " d"], schedule: Schedule) -> ErrorDraws:
    """The draws for one start, inside a program."""
    fit = fit_line(request, start, schedule)
    density, line, metric = fit._density, fit._trace, metric_of(request)
    process = request.method.draw(request.key, fit, request.num_draws)
    errors, spread = process.errors, process.covariance
    if errors.shape != (request.num_draws, *fit.points.shape):
        raise ValueError(f"method returned errors of shape {errors.shape}, not (num_draws, m, d).")
    if spread is None:
        spread = jnp.einsum("bma,bmc->mac", errors, errors) / len(errors)

    doubts, stray_share = diagnose(fit, spread)
    linear = isinstance(request.method, LinearBootstrap | StabilizedBootstrap | PluginSDE)
    singular = flag(line.at_mode & (linear and request.flow == "level"), Status.SINGULAR_END)
    overflow = flag(~jnp.isfinite(spread).all(), Status.NOT_FINITE)
    status = combine(line.failure, process.status, overflow)
    if request.pilot is not None:
        valid = linalg.is_positive_definite(request.pilot)
        status = combine(status, flag(~valid, Status.INVALID_BANDWIDTH))

    # The doubts spoil no number, so a program that ignores the status need not compute them.
    def known(values: Any) -> Any:
        return jnp.where(failed(status), jnp.nan, values)

    bias, dimension = fit._estimated_bias(density), len(start)
    extent = 2 * linalg.safe_sqrt(linalg.diagonal(spread)).max(axis=0)
    track = Track(line.fractions, line.horizon, known(fit.points - bias), density.origin, extent)
    log_length = -linalg.log_determinant(density.whiten @ jnp.linalg.cholesky(metric)) / dimension
    return ErrorDraws(
        track,
        combine(status, line.doubt, singular, doubts, track.precision_status() * request.traced),
        None,
        known(errors),
        known(spread),
        bias,
        density.bandwidth,
        metric,
        stray_share,
        process.roughness,
        (dimension + 1) * log_length - jnp.log(density.rows.squares.sum()),
    )


@compiled
def _error_draws(request: Request) -> ErrorDraws:
    return request.for_each_start(lambda start, schedule: draw_errors(request, start, schedule))


def error_draws(
    key: PRNGKeyArray,
    data: Any,
    start: Any,
    horizon: Any = None,
    *,
    method: Method | None = None,
    kernel: Kernel | None = None,
    bandwidth: Any = "auto",
    weights: Any = None,
    flow: Any = "gradient",
    metric: Any = None,
    bias_correction: bool = False,
    pilot_bandwidth: Any = None,
    num_draws: int = 1000,
    num_points: int = 64,
    solver: Any = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool = False,
) -> ErrorDraws:
    """Draws of the error of the estimated line: the first half of `confidence_band`.

    The arguments are those of `confidence_band`, and `calibrate` is the second half.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> draws = jb.error_draws(jax.random.key(1), data, [1.0, 0.5], 10.0)
        >>> draws.errors.shape
        (1000, 64, 2)
    """
    request = as_request(**locals())
    kept = 2 * request.starts.size * request.num_points * request.num_draws
    require_memory(kept * request.starts.dtype.itemsize, "These draws", "Use fewer starts.")
    draws = request.run(_error_draws)
    notices.report("set of draws", draws.status, draws.stray_share)
    return draws


def request_with_defaults(*arguments: Any, **options: Any) -> Request:
    """The checked request that `error_draws` would make of these arguments."""
    signature = inspect.signature(error_draws)
    for name in options:
        as_choice(name, "option", list(signature.parameters)[4:])
    bound = signature.bind(*arguments, **options)
    bound.apply_defaults()
    return as_request(**bound.arguments)
