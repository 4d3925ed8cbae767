"""`confidence_band`, and its two halves `error_draws` and `calibrate`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import diffrax
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxband._api.band import Band, band_of, spread_of
from jaxband._api.choices import DrawOptions
from jaxband._api.draws import ErrorDraws, inward_draws, outward_draws
from jaxband._api.request import Request, as_request
from jaxband._api.result import with_header
from jaxband._api.verdict import judged, reported
from jaxband._estimators.estimator import EstimatorFactory
from jaxband._estimators.kernels import Kernel
from jaxband._flow.flows import Phi
from jaxband._inference.calibration import Factor, Target, joint_factors, statistics
from jaxband._inference.fit import Method
from jaxband._inference.shapes import Ellipsoidal, Shape
from jaxband._inputs import options
from jaxband._inputs.header import Header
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
from jaxband._xla.batching import map_chunks, map_on_host
from jaxband._xla.control import compiled, is_nested
from jaxband._xla.limits import require_memory

T = TypeVar("T")


def as_target(level: Scalar, shape: Shape | None, coverage: str, dtype: DTypeLike) -> Target:
    """The checked level, shape and kind of coverage."""
    return Target(
        level=options.as_level(level, dtype),
        shape=options.as_instance(Ellipsoidal() if shape is None else shape, "shape", Shape),
        coverage=options.as_choice(coverage, "coverage", ("time_aligned", "geometric")),
    )


@compiled
def _error_draws(request: Request) -> ErrorDraws:
    coupled = request.method.is_coupled if request.joint else None
    return request.results(functools.partial(outward_draws, coupled=coupled))


@compiled
def _statistics(item: tuple[ErrorDraws], target: Target) -> Array:
    inner, frame, horizon = inward_draws(*item)
    return statistics(inner, spread_of(inner, frame, horizon), target)


@compiled
def _band(item: tuple[ErrorDraws, Factor | None], target: Target) -> Band:
    return band_of(*inward_draws(item[0]), target, item[1])


_joint_factors = compiled(joint_factors)


def _for_each(program: Callable[[PyTree, Target], T], items: tuple, target: Target) -> T:
    """The program of each start's share of the items, of which the first are the draws."""
    if items[0].status.ndim == 0:
        return program(items, target)

    def one(item: tuple) -> T:
        return _for_each(program, item, target)

    return map_chunks(one, items, 1) if is_nested(items, target) else map_on_host(one, items, 0)


def calibrated(draws: ErrorDraws, target: Target) -> Band:
    """`calibrate`, from checked arguments and with no warning."""
    unnamed = dataclasses.replace(draws, header=Header())
    found = None
    if draws.coupled is not None and draws.status.ndim > 1:
        raise ValueError(
            "draws holds several sets of joint draws, as vmap returns them. Call calibrate inside "
            "the function that you vmap."
        )
    if draws.coupled is not None and draws.status.ndim:
        logs = _for_each(_statistics, (unnamed,), target)
        found = _joint_factors(logs, target.level, draws.coupled)
    return with_header(_for_each(_band, (unnamed, found), target), draws.header)


def _draws(request: Request) -> ErrorDraws:
    kept = 2 * request.starts.size * request.problem.num_points * request.num_draws
    require_memory(kept * request.starts.dtype.itemsize, "These draws", "Use fewer starts.")
    return request.run(_error_draws)


@compiled
def _confidence_band(request: Request, target: Target) -> Band:
    return request.results(functools.partial(band_of, target=target))


def error_draws(
    key: PRNGKeyArray,
    data: Data,
    start: Points,
    horizon: Scalar | None = None,
    *,
    method: Method | None = None,
    kernel: Kernel | None = None,
    bandwidth: Lengths = "auto",
    weights: ArrayLike | str | None = None,
    replicate_weights: ArrayLike | None = None,
    counts: ArrayLike | str | None = None,
    flow: str | Phi = "gradient",
    metric: Lengths | None = None,
    bias_correction: bool = False,
    pilot_bandwidth: Points | None = None,
    num_draws: int = 1000,
    num_points: int = 64,
    solver: diffrax.AbstractSolver | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    estimator: EstimatorFactory | None = None,
    joint: bool = False,
    bounds: Intervals | None = None,
    periodic: Intervals | None = None,
    groups: Labels | None = None,
    dependence: str | None = None,
    resolution: Steps | None = None,
) -> ErrorDraws:
    """Simulate the error of the estimated line. This is the costly half of `confidence_band`.

    `calibrate` then turns one set of draws into bands of any level and shape. The arguments are
    those of `confidence_band`.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> options = dict(bandwidth=0.5, method=jb.LinearBootstrap())
        >>> draws = jb.error_draws(jax.random.key(1), data, [1.0, 0.5], 10.0, **options)
        >>> draws.errors.shape  # draws, times, columns
        (1000, 64, 2)
    """
    given = DrawOptions(
        method=method,
        kernel=kernel,
        bandwidth=bandwidth,
        weights=weights,
        replicate_weights=replicate_weights,
        counts=counts,
        flow=flow,
        metric=metric,
        bias_correction=bias_correction,
        pilot_bandwidth=pilot_bandwidth,
        num_draws=num_draws,
        num_points=num_points,
        solver=solver,
        mesh=mesh,
        progress=progress,
        estimator=estimator,
        joint=joint,
        bounds=bounds,
        periodic=periodic,
        groups=groups,
        dependence=dependence,
        resolution=resolution,
    )
    request, checked, _ = as_request(key, data, start, horizon, given)
    return judged(_draws(request), checked, request.problem.kernel)


def calibrate(
    draws: ErrorDraws,
    level: Scalar = 0.95,
    *,
    shape: Shape | None = None,
    coverage: str = "time_aligned",
) -> Band:
    """The band that holds a share `level` of the draws from `error_draws`.

    `level`, `shape` and `coverage` are as in `confidence_band`. Draws that were made with
    `joint=True` give joint bands.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> options = dict(bandwidth=0.5, method=jb.LinearBootstrap())
        >>> draws = jb.error_draws(jax.random.key(1), data, [1.0, 0.5], 10.0, **options)
        >>> narrow, wide = jb.calibrate(draws, 0.8), jb.calibrate(draws, 0.95)
        >>> bool(narrow.volume < wide.volume)
        True
    """
    if not isinstance(draws, ErrorDraws):
        raise ValueError(f"draws must come from error_draws, but is a {type(draws).__name__}.")
    return reported(calibrated(draws, as_target(level, shape, coverage, draws.errors.dtype)))


def confidence_band(
    key: PRNGKeyArray,
    data: Data,
    start: Points,
    horizon: Scalar | None = None,
    *,
    level: Scalar = 0.95,
    method: Method | None = None,
    shape: Shape | None = None,
    kernel: Kernel | None = None,
    bandwidth: Lengths = "auto",
    weights: ArrayLike | str | None = None,
    replicate_weights: ArrayLike | None = None,
    counts: ArrayLike | str | None = None,
    flow: str | Phi = "gradient",
    metric: Lengths | None = None,
    coverage: str = "time_aligned",
    bias_correction: bool = False,
    pilot_bandwidth: Points | None = None,
    num_draws: int = 1000,
    num_points: int = 64,
    solver: diffrax.AbstractSolver | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    estimator: EstimatorFactory | None = None,
    joint: bool = False,
    bounds: Intervals | None = None,
    periodic: Intervals | None = None,
    groups: Labels | None = None,
    dependence: str | None = None,
    resolution: Steps | None = None,
) -> Band:
    """A simultaneous confidence band for the gradient line of the data's density from `start`.

    The line solves x′ = G ∇f(x) from x(0) = start, and so climbs the density f to a mode. The band
    is a tube around the estimated line that is meant to hold the whole true line, with probability
    `level`. Check `band.ok` before you use it.

    The call can be put under `jit`, `vmap` and `grad`. The defaults of `method`, `shape`, `kernel`
    and `bandwidth` are the best choices known, and may improve between releases.

    Args:
        key: the seed of the draws, such as `jax.random.key(0)`.
        data: `(n, d)`, d ≥ 2; an array, a dict of columns, or a pandas, polars, Arrow or
            astropy table. Other arguments are matched to its labels and converted to its units.
        start: `(d,)`, or `(k, d)` for k bands; by name if the data have column names.
        horizon: the time T at which the line stops, or None to follow it to its mode.
        level: the probability that the band holds the whole true line.
        method: how the line's error is simulated: `AdaptiveBootstrap()`, `StabilizedBootstrap()`,
            `LinearBootstrap()`, `Bootstrap()`, `SmoothedBootstrap()` or `PluginSDE()`. None is the
            first of these, unless other options call for one bandwidth or there are over eight
            columns. It is then `StabilizedBootstrap()`; or `Bootstrap()` with `bounds`, and for
            the level flow to its mode.
        shape: how the cross-section changes along the line. None is `Ellipsoidal()`, which follows
            the error's own shape. `Studentized()`, `Constant()` and `Spherical()` are balls, and
            `Regularized(sigma0)` and `MatrixWeighted()` are the paper's ellipsoids.
        kernel: `Gaussian` or `Triweight`, for an estimate of one bandwidth. None is the Gaussian:
            of order 6 with `bandwidth="auto"` (4 with `bounds`), and else of order 2.
        bandwidth: `"adaptive"` chooses how much to smooth at each place. The others give one
            bandwidth for all places: the rule `"plugin"` or `"normal_scale"`, a length, d lengths
            or a matrix of squared lengths. `"auto"` is what suits the method: `"adaptive"` for
            `AdaptiveBootstrap`, and for any other, one bandwidth that is chosen for this line.
        weights: non-negative sampling weights, or the name of the column that holds them. A
            row is one observation, whatever its weight.
        replicate_weights: `(r, n)`, the weights that each of r bootstrap resamples gives the rows,
            if `weights` were estimated. Their spread then sets the noise.
        counts: how many independent observations each row stands for, as in a histogram; or the
            name of the column that holds them. With `weights`, each of those has the row's weight.
        flow: the pace along the line: `"gradient"`, `"mean_shift"`, `"level"` or a function; see
            `gradient_line`.
        metric: what counts as one unit of distance in each column, which decides the direction
            of steepest ascent and the unit of `radius`. None keeps the data's units, and `"std"`
            takes each column's standard deviation. Or give d lengths, or the matrix G.
        coverage: `"time_aligned"` asks that the true line be in the cross-section of the same
            time, at every time. `"geometric"` asks only that its path lie in the tube, which
            makes that thinner.
        bias_correction: subtract the paper's estimate of the bias that smoothing gives the line.
        pilot_bandwidth: the bandwidth with which that bias is estimated; None selects it. Only
            its overall size counts: it is given the shape of the line's own bandwidth.
        num_draws: how many errors are simulated.
        num_points: m, the number of times at which the band is given.
        solver: a diffrax ODE solver for the estimated line. The default suits stiff equations.
        mesh: a `jax.sharding.Mesh` of devices that share the draws, or the starts if several.
        progress: show a progress bar. With one start, JAX then cannot cache or export the program.
        estimator: None for the kernel estimate, or a function of `(sample, bandwidth, kernel)`
            that makes your own `Estimator`.
        joint: with k starts, widen the bands so that all k lines lie in them at once, with
            probability `level`.
        bounds: a pair `(low, high)` for each column, with None for an open end or a whole entry;
            or a mapping by column. The density is zero outside, and may jump at these walls. A
            line that meets a wall slides along it.
        periodic: a pair `(low, high)` or None for each column, or a mapping by column. A line runs
            on from its start without a jump, and `contains` compares modulo the period.
        groups: a label for each row, or the name of the column that holds them. Rows with the
            same label may depend on each other in any way.
        dependence: `"serial"` for rows in time order, such as an MCMC chain; with `groups`, each
            group is one chain. `"none"` for independent rows. None assumes that they are
            independent, and warns if they do not look it.
        resolution: the step to which each column was rounded, and 0 for none; one for all
            columns, d of them, or a mapping. None detects it.

    Raises:
        ValueError: for bad input. Under `jit` values cannot be checked, and `Band.status` says it.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> band = jb.confidence_band(jax.random.key(1), data, [1.0, 0.5])
        >>> bool(band.ok), bool(band.contains_trace([[0.0, 0.0]]))
        (True, True)
    """
    given = DrawOptions(
        method=method,
        kernel=kernel,
        bandwidth=bandwidth,
        weights=weights,
        replicate_weights=replicate_weights,
        counts=counts,
        flow=flow,
        metric=metric,
        bias_correction=bias_correction,
        pilot_bandwidth=pilot_bandwidth,
        num_draws=num_draws,
        num_points=num_points,
        solver=solver,
        mesh=mesh,
        progress=progress,
        estimator=estimator,
        joint=joint,
        bounds=bounds,
        periodic=periodic,
        groups=groups,
        dependence=dependence,
        resolution=resolution,
    )
    request, checked, _ = as_request(key, data, start, horizon, given)
    target = as_target(level, shape, coverage, request.starts.dtype)
    if request.joint:
        band = calibrated(_draws(request), target)
    else:
        band = request.run(_confidence_band, target)
    return judged(band, checked, request.problem.kernel)
