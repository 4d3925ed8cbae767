"""The method and the estimate that a call gets, decided once from the options that it names."""

from typing import NamedTuple

import diffrax
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxband._estimators.adaptive import MOST_COLUMNS
from jaxband._estimators.bandwidth import RULES
from jaxband._estimators.choice import is_named
from jaxband._estimators.estimator import EstimatorFactory
from jaxband._estimators.kernels import GAUSSIAN, Gaussian, Kernel
from jaxband._flow.accuracy import Accuracy
from jaxband._flow.flows import Phi
from jaxband._inference.anchored import AdaptiveBootstrap
from jaxband._inference.bootstrap import Bootstrap
from jaxband._inference.draws import Problem
from jaxband._inference.fit import Method
from jaxband._inference.stabilized import StabilizedBootstrap
from jaxband._inputs import options
from jaxband._inputs.data import Checked
from jaxband._types import DataOptions, Lengths, Points, Scalar

# That of a band's centre: with one bandwidth, and on the adaptive estimate.
_ACCURACY = Accuracy(tolerance=2e-5, arrival=2e-3)
# The line itself would do with a tolerance ten times as large, but not its derivative.
_ADAPTIVE_ACCURACY = Accuracy(tolerance=1.5e-4, arrival=2e-3, reach=0.2, share_of_gap=0.01)


class DrawOptions(DataOptions, total=False):
    """The keyword arguments of `error_draws`."""

    method: Method | None
    kernel: Kernel | None
    bandwidth: Lengths
    flow: str | Phi
    metric: Lengths | None
    bias_correction: bool
    pilot_bandwidth: Points | None
    num_draws: int
    num_points: int
    solver: diffrax.AbstractSolver | None
    mesh: Mesh | None
    progress: bool
    estimator: EstimatorFactory | None
    joint: bool


class Estimation(NamedTuple):
    """The arguments of `estimate` after the data: how to make what all starts share."""

    bandwidth: Float[Array, "d d"] | str
    kernel: Kernel
    factory: EstimatorFactory | None
    metric: Float[Array, "d d"] | str


class Choices(NamedTuple):
    """With every default filled in."""

    estimation: Estimation
    problem: Problem
    method: Method


def _wants_adaptive(given: DrawOptions, bandwidth: object, corrected: bool, columns: int) -> bool:
    """Whether the line follows the adaptive estimate. `"auto"` is what suits the method."""
    if not is_named(bandwidth, "auto"):
        return is_named(bandwidth, "adaptive")
    if given.get("method") is not None:
        return isinstance(given.get("method"), AdaptiveBootstrap)
    one_bandwidth = corrected or given.get("kernel") is not None
    one_bandwidth |= given.get("estimator") is not None
    return not one_bandwidth and columns <= MOST_COLUMNS


def _as_method(method: Method | None, problem: Problem, adaptive: bool, walled: bool) -> Method:
    to_mode = problem.horizon is None
    if method is None and adaptive:
        method = AdaptiveBootstrap()
    elif method is None:
        singular = walled or (problem.flow.is_singular and to_mode)
        method = Bootstrap() if singular else StabilizedBootstrap()
    method = options.as_instance(method, "method", Method)
    kernel_sum = problem.estimator is None and not (adaptive or walled)
    method.check_request(to_mode=to_mode, kernel_sum=kernel_sum)
    return method


def as_choices(horizon: Scalar | None, given: DrawOptions, checked: Checked) -> Choices:
    """Check the options, and fill in the defaults that depend on one another."""
    origin = checked.dataset.origin
    sample = checked.dataset.sample
    header = checked.header
    walled = sample.walls is not None
    bandwidth = options.as_bandwidth(
        given.get("bandwidth", "auto"), origin, header, ("auto", *RULES)
    )
    corrected = options.as_switch(given.get("bias_correction", False), "bias_correction")
    pilot = given.get("pilot_bandwidth")
    if pilot is not None and not corrected:
        raise ValueError("pilot_bandwidth has no effect alone. Pass bias_correction=True.")

    adaptive = _wants_adaptive(given, bandwidth, corrected, len(origin))
    bandwidth = "adaptive" if adaptive else bandwidth
    automatic = is_named(bandwidth, "auto")
    kernel = given.get("kernel")
    if kernel is None:
        kernel = Gaussian(4 if walled else 6) if automatic else GAUSSIAN
    kernel = options.as_kernel(kernel)
    factory = options.as_estimator(given.get("estimator"), bandwidth, kernel, sample)
    if corrected and (factory is not None or adaptive or walled):
        raise ValueError(
            "bias_correction is for kernel estimates of one bandwidth and no bounds. Leave it out."
        )

    metric = options.as_metric(given.get("metric"), origin, header)
    by_line = automatic and len(origin) <= MOST_COLUMNS
    if by_line:
        estimation = Estimation("adaptive", GAUSSIAN, None, metric)
    else:
        # In many columns noise outweighs any bias, so nothing is taken off the plug-in bandwidth.
        estimation = Estimation("plugin" if automatic else bandwidth, kernel, factory, metric)
    accuracy = _ADAPTIVE_ACCURACY if adaptive else _ACCURACY
    problem = Problem(
        by_line=by_line,
        pilot=None
        if pilot is None
        else options.as_lengths(pilot, "pilot_bandwidth", origin, header),
        horizon=options.as_horizon(horizon, origin.dtype),
        flow=options.as_flow(given.get("flow", "gradient")),
        estimator=factory,
        accuracy=accuracy.with_solver(given.get("solver")),
        kernel=kernel,
        bias_correction=corrected,
        num_points=options.as_count(given.get("num_points", 64), "num_points", 4),
    )
    return Choices(estimation, problem, _as_method(given.get("method"), problem, adaptive, walled))
