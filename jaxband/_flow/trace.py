"""One line: where it ends, the grid of times that resolves it, and its status."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxband._base import linalg
from jaxband._base.status import Status, combine, flag
from jaxband._density.base import Density
from jaxband._flow.fields import Field, Flow
from jaxband._flow.integrate import Settings, integrate
from jaxband._flow.path import Path
from jaxband._inputs.options import Magnitude

_SAMPLES_PER_STEP = 8
# A line that ends this near a critical point, in length scales, is judged as having reached it.
_NEAR = 0.02


class Trace(eqx.Module):
    """A line in centred coordinates, with `times` in the field's unit."""

    field: Field
    path: Path
    times: Float[Array, " m"]
    points: Float[Array, "m d"]
    horizon: Magnitude
    at_mode: Bool[Array, ""]
    #: A status that leaves no numbers.
    failure: Int[Array, ""]
    #: One that leaves them. It is costly, and kept apart so that XLA drops it if it is not read.
    doubt: Int[Array, ""]

    @property
    def status(self) -> Int[Array, ""]:
        """The most basic problem."""
        return combine(self.failure, self.doubt)

    @property
    def fractions(self) -> Float[Array, " m"]:
        """The times over the horizon."""
        # The last is set, since a compiler may turn t/t into t × (1/t), which need not be one.
        return (self.times / jnp.where(self.times[-1] > 0, self.times[-1], 1)).at[-1].set(1)


def _arrival(path: Path, threshold: float) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """The place where the distance to the critical point falls to the threshold.

    Interpolating in the logarithm makes the horizon a smooth function of the inputs.
    """
    taken = path.steps.sizes > 0
    number = jnp.max(jnp.where(taken, jnp.arange(len(taken)), 0))
    crossed = path.finished & taken[number] & (path.gap < threshold)
    crossed &= path.steps.gaps[number] > threshold
    before = jnp.log(jnp.where(crossed, path.steps.gaps[number], 2 * threshold) / threshold)
    after = jnp.log(jnp.where(crossed, path.gap, threshold) / threshold + 1e-6)
    return number, jnp.where(crossed, before / (before - after), 1)


def _grid(
    field: Field, path: Path, last: Int[Array, ""], reach: Float[Array, ""], count: int
) -> Float[Array, "count d+1"]:
    """Points (x, t) up to a place, evenly spaced in a blend of three measures of progress.

    Length resolves the bends, the logarithm of time resolves a stiff start, and the logarithm
    of the remaining length resolves the approach to the mode.
    """
    numbers = jnp.arange(len(path.steps.sizes))
    extents = jnp.where(numbers < last, 1, jnp.where(numbers == last, reach, 0))
    within = np.linspace(0, 1, _SAMPLES_PER_STEP + 1, dtype=reach.dtype)
    sample = jax.vmap(jax.vmap(path.within, (None, 0)))
    fine = sample(path.steps, extents[:, None] * within)[..., :-1]
    lengths = jnp.cumsum(field.length(jnp.diff(fine, axis=1)).reshape(-1))
    clock = (
        jnp.cumsum(jnp.repeat(path.steps.sizes * extents, _SAMPLES_PER_STEP)) / _SAMPLES_PER_STEP
    )

    travelled = lengths / (lengths[-1] + 1e-4)
    quickest = path.steps.rates[0] + 10 / jnp.where(clock[-1] > 0, clock[-1], 1)
    elapsed = jnp.log1p(clock * quickest)
    progress = (
        0.55 * travelled
        + 0.35 * elapsed / jnp.where(elapsed[-1] > 0, elapsed[-1], 1)
        - 0.025 * jnp.log1p(-0.98 * travelled)
    )

    targets = np.linspace(0, 1, count, dtype=reach.dtype)[1:-1] * progress[-1]
    pieces = jnp.minimum(jnp.searchsorted(progress, targets), len(progress) - 1)
    before, after = jnp.take(jnp.pad(progress, (1, 0)), pieces + np.c_[[0, 1]], mode="clip")
    shares = (targets - before) / jnp.where(after > before, after - before, 1)
    steps = jnp.minimum(pieces // _SAMPLES_PER_STEP, last)
    fractions = jnp.minimum((pieces - steps * _SAMPLES_PER_STEP + shares) / _SAMPLES_PER_STEP, 1)
    steps, fractions = jnp.append(steps, last), jnp.append(fractions, 1)
    fractions *= jnp.where(steps == last, reach, 1)
    later = jax.vmap(lambda k, fraction: path.within(path.step(k), fraction))(steps, fractions)
    return jnp.concatenate([path.start[None], later])


def metric_matrix(
    metric: Float[Array, "d d"] | str, variances: Callable[[], Float[Array, " d"]]
) -> Float[Array, "d d"]:
    """G, with "std" worked out from the columns' variances."""
    return jnp.diag(variances()) if isinstance(metric, str) else metric


def trace(
    density: Density,
    start: Float[Array, " d"],
    horizon: Magnitude | None,
    flow: Flow,
    metric: Float[Array, "d d"],
    settings: Settings,
    count: int,
) -> Trace:
    """Follow the line, and sample it at `count` times."""
    field, far = Field.at(density, start, flow, metric)
    limit = None if horizon is None else horizon.over(field.log_unit)
    path = integrate(field, density._jet, start, settings, limit, horizon is None, lambda _: ~far)
    place = _arrival(path, settings.arrival) if limit is None else path.locate(limit)
    grid = _grid(field, path, *place, count)
    points, times = grid[:, :-1], grid[:, -1]
    if not path.uniform:
        # Where a large φ all but stops the clock, rounding could turn it back.
        times = linalg.running_maximum(times)

    fixed, end = jax.lax.stop_gradient((density, points[-1]))
    jet = fixed._jet(end, 2)
    at_critical = jax.lax.stop_gradient(field).gap(jet) < _NEAR
    concave = linalg.is_positive_definite(-jet.hessian * field.gain)
    failures = [
        density.status,
        flag(~jnp.isfinite(start).all(), Status.INVALID_START),
        flag(~linalg.is_positive_definite(metric), Status.INVALID_METRIC),
        flag(far, Status.FAR_FROM_DATA),
        flag(~path.defined, Status.FLOW_UNDEFINED),
    ]
    doubts = [
        flag(path.steps.gaps[0] < settings.arrival, Status.CRITICAL_START),
        flag(at_critical & ~concave, Status.SADDLE),
        flag(at_critical & fixed._is_ripple(end), Status.RIPPLE),
    ]
    if horizon is None or limit is None:
        horizon = Magnitude.from_log(field.log_unit, times[-1])
        doubts.append(flag(~path.finished, Status.MODE_NOT_REACHED))
    else:
        short = path.end[-1] < limit * (1 - 1e-4)
        failures += [
            flag(~((horizon.mantissa > 0) & (horizon.mantissa < jnp.inf)), Status.INVALID_HORIZON),
            flag(short & path.finished, Status.HORIZON_PAST_MODE),
            flag(short, Status.SOLVER_FAILED),
        ]
    return Trace(
        field, path, times, points, horizon, at_critical, combine(*failures), combine(*doubts)
    )
