"""The default method: linear draws around a drift with less noise."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxband._base import linalg
from jaxband._base.tracing import lean_scan
from jaxband._density import constants
from jaxband._density.kernels import Gaussian
from jaxband._draws.fit import Fit, Method, Process
from jaxband._draws.linear import gaussian_draws, noise_factor
from jaxband._draws.propagate import Propagator

_KERNEL = Gaussian(order=6)
# The drift's bandwidth over the line's: the least and the greatest. A first pass at the trial
# value measures the error, in bandwidths; a middling one gets the value halfway.
_WIDENING = (1.22, 2.3)
_TRIAL_WIDENING = 1.9
_MIDDLING_ERROR = 0.78
# See `_ceiling`: the share of concavity kept, and the e-folds of growth for each bandwidth.
_CONCAVITY_KEPT = 0.1
_GROWTH_ALLOWED = 2.0
# The change of log speed over one standard deviation beyond which the timing term fades.
_FADE = 0.5


def _ceiling(fit: Fit, unit: float) -> Float[Array, "m d d"]:
    """The most convex that a smoother Hessian may be, in whitened units and times the gain.

    Smoothing can blur a narrow ridge into a valley. Where the line lingers, errors across it
    would then grow without bound, though the estimate holds its line there. So the Hessian keeps
    a share of the estimate's concavity, less an allowance for each bandwidth travelled.
    """
    field, unwhiten = fit._trace.field, linalg.inverse(fit._density.whiten)
    own = linalg.sandwich(unwhiten.T, field.gain * fit._jets.hessian)
    kept = linalg.spectral(lambda v: jnp.where(v > 0, v, _CONCAVITY_KEPT * v), own)
    speeds = field.length(linalg.apply(field.metric, field.gain * fit._jets.gradient)) / unit
    slowness = linalg.sandwich(unwhiten.T, linalg.inverse(field.metric))
    return kept + _GROWTH_ALLOWED * speeds[:, None, None] * slowness


def _smooth_drift(
    fit: Fit, lengths: Float[Array, " m"], ceiling: Float[Array, "m d d"]
) -> Float[Array, "m d d"]:
    """The drift with each Hessian taken from a kernel of order 6, so many bandwidths wide."""
    density, dimension = fit._density, fit.points.shape[-1]
    mass = constants.mass(density.kernel, dimension) / constants.mass(_KERNEL, dimension)
    jets = density._jet(fit.points, 2, functools.partial(_KERNEL.profile, dimension), lengths)
    hessians = jets.hessian * (mass / lengths**dimension)[:, None, None]
    gain, unwhiten = fit._trace.field.gain, linalg.inverse(density.whiten)
    excess = linalg.spectral(jax.nn.relu, linalg.sandwich(unwhiten.T, gain * hessians) - ceiling)
    hessians -= linalg.sandwich(density.whiten.T, excess) / gain
    return fit.drift + linalg.product(fit._response.gradient, hessians - fit._jets.hessian)


def stabilized_factor(fit: Fit) -> Float[Array, "m d k"]:
    """F such that the error is F @ u, for a standard normal u."""
    density, noise = fit._density, noise_factor(fit)
    unit = constants.equivalent_length(density.kernel, _KERNEL, fit.points.shape[-1])
    (low, high), ceiling = _WIDENING, _ceiling(fit, unit)

    def widen(widening: Array, _: None) -> tuple[Array, Array]:
        factor = Propagator.of(fit.times, _smooth_drift(fit, unit * widening, ceiling))(noise)
        variances = jnp.sum(linalg.product(density.whiten / unit, factor) ** 2, axis=(1, 2))
        # The largest error so far, so that a band does not depend on what follows its horizon.
        error = jnp.sqrt(jax.lax.cummax(variances) + 1e-6)
        return low + (high - low) / (1 + (_MIDDLING_ERROR / jnp.clip(error, 0.05, 20)) ** 6), factor

    return lean_scan(widen, jnp.full_like(fit.times, _TRIAL_WIDENING), None, 2)[1][-1]


def _timing(fit: Fit, covariance: Float[Array, "m d d"]) -> tuple[Array, Array, Array]:
    """The second-order part of an error in timing, −bend × (across · Z)² × along.

    A line that is early by δ is off by v δ − v′ δ²/2. `along` is one standard deviation along the
    line, and `across` measures an error in those. Near the mode an error is no longer a matter of
    timing, so the bend fades there.
    """
    whiten = fit._density.whiten
    steps, durations = jnp.diff(fit.points, axis=0) @ whiten.T, jnp.diff(fit.times)
    lengths = jnp.sqrt(jnp.sum(steps**2, axis=-1) + 1e-12)
    speeds = jnp.log(lengths / jnp.maximum(durations, 1e-12 * fit.times[-1] + 1e-30))

    def centred(values: Array) -> Array:
        return jnp.concatenate([values[:1], values, values[-1:]])

    change, distance = centred(jnp.diff(speeds)), centred(lengths[1:] + lengths[:-1]) / 2
    direction = centred(steps[1:] + steps[:-1]) / (2 * distance[:, None])
    measure = direction @ whiten
    deviation = jnp.sqrt(jnp.sum(linalg.apply(covariance, measure) * measure, axis=-1) + 1e-12)
    rate = deviation * change
    bend = rate * distance / (distance**2 + (rate / _FADE) ** 2) / 2
    along = deviation[:, None] * direction @ linalg.inverse(whiten).T
    return measure / deviation[:, None], along, bend


class StabilizedBootstrap(Method):
    """`LinearBootstrap`, with the drift A taken from a smoother estimate. The default.

    A Hessian needs more smoothing than a gradient. At the line's own bandwidth it is noisy, and
    too steep on average, because the line settles where the noise has made a peak; linear
    draws then come out too narrow. Here its bandwidth is 1.2 to 2.3 times as large, the more
    so the noisier the line. The draws also carry the second-order effect of an error in timing.
    """

    def draw(self, key: PRNGKeyArray, fit: Fit, num_draws: int) -> Process:
        linear = gaussian_draws(key, stabilized_factor(fit), num_draws, fit._schedule)
        assert linear.covariance is not None
        across, along, bend = _timing(fit, linear.covariance)
        shifts = jnp.sum(linear.errors * across, axis=-1, keepdims=True)
        added = 3 * bend[:, None, None] ** 2 * along[:, :, None] * along[:, None]
        return Process(linear.errors - bend[:, None] * shifts**2 * along, linear.covariance + added)
