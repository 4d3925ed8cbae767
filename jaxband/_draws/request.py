"""The arguments that `error_draws` and `confidence_band` share, checked once."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Array, Float, PRNGKeyArray

from jaxband._base.batching import Schedule, map_chunks
from jaxband._base.tracing import is_traced
from jaxband._density.api import as_bandwidth
from jaxband._density.bandwidth import RULES
from jaxband._density.kernels import Gaussian, Kernel
from jaxband._draws.bootstrap import Bootstrap
from jaxband._draws.fit import Method
from jaxband._draws.stabilized import StabilizedBootstrap
from jaxband._flow.curve import Curve
from jaxband._flow.fields import Flow, as_flow
from jaxband._flow.integrate import Settings
from jaxband._inputs import arrays, notices, options
from jaxband._inputs.limits import require_memory
from jaxband._inputs.options import Magnitude
from jaxband._inputs.points import as_starts
from jaxband._inputs.sample import Sample, as_sample

T = TypeVar("T")


class Request(eqx.Module):
    """Everything that one program needs to draw errors."""

    key: PRNGKeyArray
    sample: Sample
    starts: Float[Array, "... d"]
    horizon: Magnitude | None
    method: Method
    kernel: Kernel
    bandwidth: Float[Array, "d d"] | str
    flow: Flow
    metric: Float[Array, "d d"] | str
    pilot: Float[Array, "d d"] | None
    settings: Settings
    bias_correction: bool = eqx.field(static=True)
    num_draws: int = eqx.field(static=True)
    num_points: int = eqx.field(static=True)
    columns: tuple[str, ...] | None = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    progress: bool = eqx.field(static=True)
    traced: bool = eqx.field(static=True)

    def run(self, program: Callable[..., T], *arguments: Any) -> T:
        """Call a program. It never sees the columns' names, so new names compile nothing."""

        def is_curve(node: Any) -> bool:
            return isinstance(node, Curve)

        def named(node: Any) -> Any:
            return dataclasses.replace(node, columns=self.columns) if is_curve(node) else node

        result = program(dataclasses.replace(self, columns=None), *arguments)
        return jax.tree.map(named, result, is_leaf=is_curve)

    def for_each_start(self, function: Callable[[Array, Schedule], Any]) -> Any:
        """Spread the starts over the mesh if there are several, and else let the draws be."""
        label = ("draws", "starts")[self.starts.ndim - 1] if self.progress else None
        schedule = Schedule(self.mesh, label)
        if self.starts.ndim == 1:
            return function(self.starts, schedule)
        return map_chunks(lambda start: function(start, Schedule()), self.starts, 1, schedule)


def _check_size(request: Request) -> None:
    dimension, itemsize = len(request.sample.origin), request.sample.origin.dtype.itemsize
    line, lines = request.num_points * dimension, request.starts.size // dimension
    needed = 8 * line * request.num_draws + 16 * line**2 + 4 * lines * line * dimension
    subject = (
        f"num_draws={request.num_draws:,} and num_points={request.num_points:,}, "
        f"for {lines:,} start(s) in {dimension} columns,"
    )
    require_memory(needed * itemsize, subject, "Lower one of them.")


def as_request(
    key: Any,
    data: Any,
    start: Any,
    horizon: Any,
    *,
    method: Any,
    kernel: Any,
    bandwidth: Any,
    weights: Any,
    flow: Any,
    metric: Any,
    bias_correction: Any,
    pilot_bandwidth: Any,
    num_draws: Any,
    num_points: Any,
    solver: Any,
    mesh: Any,
    progress: Any,
) -> Request:
    """Check the arguments, and fill in the defaults that depend on one another."""
    key = options.as_key(key, "(key, data, start, horizon)")
    sample, columns = as_sample(data, weights)
    notices.report("sample", sample.status)
    dtype, dimension = sample.origin.dtype, len(sample.origin)
    starts = as_starts(start, sample.origin, columns)
    horizon, flow = options.as_horizon(horizon, dtype), as_flow(flow)
    bandwidth = as_bandwidth(bandwidth, sample, ("auto", *RULES))
    if kernel is None:
        automatic = isinstance(bandwidth, str) and bandwidth == "auto"
        kernel = Gaussian(order=6 if automatic else 2)
    if method is None:
        method = Bootstrap() if flow == "level" and horizon is None else StabilizedBootstrap()
    method = options.as_instance(method, "method", Method)
    method._check_horizon(horizon)
    if pilot_bandwidth is not None:
        if not bias_correction:
            raise ValueError("pilot_bandwidth has no effect alone. Pass bias_correction=True.")
        pilot_bandwidth = options.as_lengths(pilot_bandwidth, "pilot_bandwidth", dimension, dtype)
    mesh = options.as_mesh(mesh)
    if not is_traced(data) and arrays.is_opaque(data) and isinstance(data.sharding, NamedSharding):
        mesh = None  # The devices are taken by the rows, and spreading draws would gather them.
    request = Request(
        key,
        sample,
        starts,
        horizon,
        method,
        options.as_instance(kernel, "kernel", Kernel),
        bandwidth,
        flow,
        options.as_metric(metric, dimension, dtype),
        pilot_bandwidth,
        Settings.of(solver, tolerance=5e-5, arrival=2e-3, max_steps=256),
        options.as_switch(bias_correction, "bias_correction"),
        options.as_count(num_draws, "num_draws", 2),
        options.as_count(num_points, "num_points", 4),
        columns,
        mesh,
        options.as_switch(progress, "progress"),
        is_traced(sample, starts),
    )
    _check_size(request)
    if metric is None:
        notices.warn_about_units(sample.points)
    return request
