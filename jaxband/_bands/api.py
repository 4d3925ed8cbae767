"""`confidence_band` and `calibrate`."""

from typing import Any

import jax
from jaxtyping import Array, PRNGKeyArray

from jaxband._bands.band import Band
from jaxband._bands.calibration import band_from
from jaxband._bands.shapes import Shape, Studentized
from jaxband._base.batching import map_chunks
from jaxband._base.status import Status
from jaxband._base.tracing import compiled, is_traced
from jaxband._density.kernels import Kernel
from jaxband._draws.api import draw_errors
from jaxband._draws.fit import Method
from jaxband._draws.request import Request, as_request
from jaxband._draws.result import ErrorDraws
from jaxband._inputs import notices, options


def as_target(level: Any, shape: Any, coverage: Any, dtype: Any) -> tuple[Array, Shape, str]:
    """The checked level, shape and kind of coverage."""
    return (
        options.as_level(level, dtype),
        options.as_instance(Studentized() if shape is None else shape, "shape", Shape),
        options.as_choice(coverage, "coverage", ("time_aligned", "geometric")),
    )


def reported(band: Band) -> Band:
    """The band, after the error or the one warning that its status calls for."""
    if not is_traced(band.status) and (jax.device_get(band.status) == Status.INVALID_SHAPE).any():
        raise ValueError(f"shape cannot be used: {Status.INVALID_SHAPE.message}.")
    notices.report("band", band.status, band.stray_share)
    return band


@compiled
def _calibrate(draws: ErrorDraws, level: Array, shape: Shape, coverage: str) -> Band:
    if draws.status.ndim:
        return map_chunks(lambda one: _calibrate(one, level, shape, coverage), draws, 1)
    return band_from(draws, level, shape, coverage)


@compiled
def _confidence_band(request: Request, level: Array, shape: Shape, coverage: str) -> Band:
    return request.for_each_start(
        lambda start, where: band_from(draw_errors(request, start, where), level, shape, coverage)
    )


def calibrate(
    draws: ErrorDraws,
    level: Any = 0.95,
    *,
    shape: Shape | None = None,
    coverage: str = "time_aligned",
) -> Band:
    """A band from the result of `error_draws`. The arguments are those of `confidence_band`.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> draws = jb.error_draws(jax.random.key(1), data, [1.0, 0.5], 10.0)
        >>> narrow, wide = jb.calibrate(draws, 0.8), jb.calibrate(draws, 0.95)
        >>> bool(narrow.volume < wide.volume)
        True
    """
    if not isinstance(draws, ErrorDraws):
        raise ValueError(f"draws must come from error_draws, but is a {type(draws).__name__}.")
    return reported(_calibrate(draws, *as_target(level, shape, coverage, draws.errors.dtype)))


def confidence_band(
    key: PRNGKeyArray,
    data: Any,
    start: Any,
    horizon: Any = None,
    *,
    level: Any = 0.95,
    method: Method | None = None,
    shape: Shape | None = None,
    kernel: Kernel | None = None,
    bandwidth: Any = "auto",
    weights: Any = None,
    flow: Any = "gradient",
    metric: Any = None,
    coverage: str = "time_aligned",
    bias_correction: bool = False,
    pilot_bandwidth: Any = None,
    num_draws: int = 1000,
    num_points: int = 64,
    solver: Any = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool = False,
) -> Band:
    """A simultaneous confidence band for the gradient line of the data's density from `start`.

    It runs as one XLA program, and can be put under `jit`, `vmap` and `grad`. What `None` and
    `"auto"` stand for in `method`, `shape`, `kernel` and `bandwidth` is the best known recipe,
    and may improve between releases.

    Args:
        key: a JAX random key.
        data: `(n, d)`, d ≥ 2; any array-like, or a pandas or polars frame.
        start: `(d,)`, or `(k, d)` for k bands; by name if the data have column names.
        horizon: the time T, or None to follow the line to its mode.
        level: the probability that the band holds the whole true line.
        method: how errors are drawn: `StabilizedBootstrap` (the default), `LinearBootstrap`,
            `Bootstrap`, `SmoothedBootstrap` or `PluginSDE`.
        shape: `Studentized` (the default), `Constant`, `Spherical`, `Regularized` or
            `MatrixWeighted`.
        kernel: `Gaussian` or `Triweight`. None is the Gaussian: of order 6 with
            `bandwidth="auto"`, and of order 2 with any other bandwidth.
        bandwidth: `"auto"` (chosen for this line's coverage), `"plugin"`, `"normal_scale"`, a
            length, d lengths or a matrix.
        weights: non-negative sampling weights of independent rows.
        flow: `"gradient"`, `"mean_shift"`, `"level"` or `phi(density, x)`; see `gradient_line`.
        metric: G in x′ = G ∇f: None, `"std"`, d lengths or a matrix. Radii are measured in it.
        coverage: `"time_aligned"` holds x(t) at each t; `"geometric"` holds the line as a set.
        bias_correction: subtract the paper's estimate Ŵ of the line's bias.
        pilot_bandwidth: the bandwidth for Ŵ, of which only the size is used; None selects it.
        num_draws: draws of the error.
        num_points: m, the number of times.
        solver: a diffrax solver for the estimated line.
        mesh: devices to spread the draws over, or the starts if there are several.
        progress: show a progress bar. This puts a host callback in the program.

    Raises:
        ValueError: for bad input whose values are known. Under `jit`, see `Band.status`.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> band = jb.confidence_band(jax.random.key(1), data, [1.0, 0.5])
        >>> bool(band.ok), bool(band.contains_trace([[0.0, 0.0]]))
        (True, True)
    """
    arguments = dict(locals())
    del arguments["level"], arguments["shape"], arguments["coverage"]
    request = as_request(**arguments)
    target = as_target(level, shape, coverage, request.starts.dtype)
    return reported(request.run(_confidence_band, *target))
