"""The default method: linear draws around a drift with less noise."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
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


def _ceiling(fit: Fit, own: Float[Array, "m d d"], unit: float) -> Float[Array, "m d d"]:
    """The most convex that a smoother Hessian may be, given the estimate's `own`.

    Smoothing can blur a narrow ridge into a valley. Where the line lingers, errors across it
    would then grow without bound, though the estimate holds its line there. So the Hessian keeps
    a share of the estimate's concavity, less an allowance for each bandwidth travelled.
    """
    field = fit._trace.field
    kept = linalg.spectral(lambda v: jnp.where(v > 0, v, _CONCAVITY_KEPT * v), own)
    frame = field.whiten @ field.metric
    speeds = linalg.norm(field.gain * fit._jets.gradient @ frame.T) / unit
    slowness = linalg.inverse(frame @ field.whiten.T)
    return kept + _GROWTH_ALLOWED * speeds[:, None, None] * slowness


def _smooth_hessians(fit: Fit, lengths: Float[Array, " m"]) -> Float[Array, "m d d"]:
    """The Hessians from a kernel of order 6, so many bandwidths wide."""
    density, dimension = fit._density, fit.points.shape[-1]
    mass = constants.mass(density.kernel, dimension) / constants.mass(_KERNEL, dimension)
    z, profile = fit.points @ density.whiten.T, functools.partial(_KERNEL.profile, dimension)
    hessians = density._whitened_jet(z, 2, profile, lengths).hessian
    return hessians * (fit._trace.field.gain * mass * lengths**-dimension)[:, None, None]


def stabilized_factor(fit: Fit) -> Float[Array, "m d k"]:
    """F such that the error is F @ u, for a standard normal u.

    Hessians here are in whitened units, and times the field's gain.
    """
    whiten, gain, noise = fit._density.whiten, fit._trace.field.gain, noise_factor(fit)
    unit = constants.equivalent_length(fit._density.kernel, _KERNEL, len(whiten))
    unwhiten = linalg.inverse(whiten)
    own = (gain * fit._jets.hessian @ unwhiten).mT @ unwhiten
    response = fit._response.gradient / gain @ whiten.T
    (low, high), ceiling = _WIDENING, _ceiling(fit, own, unit)

    def widen(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        smooth = _smooth_hessians(fit, unit * carry[0])
        change = smooth - linalg.spectral(jax.nn.relu, smooth - ceiling) - own
        factor = Propagator.of(fit.times, fit.drift + response @ change @ whiten)(noise)
        variances = jnp.sum((factor.mT @ (whiten.T / unit)) ** 2, axis=(1, 2))
        # The largest variance so far, so that a band does not depend on what follows its horizon.
        largest = linalg.running_maximum(variances) + 1e-6
        rise = 3 * jnp.log(linalg.clip(largest, 0.05**2, 20**2) / _MIDDLING_ERROR**2)
        widening = low + (high - low) * jax.nn.sigmoid(rise)
        return (widening, factor), None

    initial = (jnp.full_like(fit.times, _TRIAL_WIDENING), jnp.zeros_like(noise))
    return lean_scan(widen, initial, None, 2)[0][1]


def _timing(fit: Fit, covariance: Float[Array, "m d d"]) -> tuple[Array, Array, Array]:
    """The second-order part of an error in timing, −bend × (across · Z)² × along.

    A line that is early by δ is off by v δ − v′ δ²/2. `along` is one standard deviation along the
    line, and `across` measures an error in those. Near the mode an error is no longer a matter of
    timing, so the bend fades there.
    """
    whiten = fit._density.whiten
    steps, durations = jnp.diff(fit.points, axis=0) @ whiten.T, jnp.diff(fit.times)
    lengths = jnp.sqrt(jnp.sum(steps**2, axis=-1) + 1e-12)
    speeds = jnp.log(lengths) - jnp.log(durations + 1e-12 * fit.times[-1] + 1e-30)
    # For each time, the steps before and after it; an end takes its neighbour's.
    eye = np.eye(len(steps), dtype=steps.dtype)
    inner = np.clip(np.arange(len(steps) + 1), 1, len(steps) - 1)
    before, after = eye[inner - 1], eye[inner]
    change, distance = (after - before) @ speeds, (after + before) / 2 @ lengths
    direction = (after + before) / 2 @ steps / distance[:, None]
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
