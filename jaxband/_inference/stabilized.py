"""Linear draws around a drift with less noise."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxband._estimators import integrals
from jaxband._estimators.kernels import Gaussian
from jaxband._inference.fit import Fit, Method, Process
from jaxband._inference.linear import gaussian_draws
from jaxband._inference.linearization import Linearization
from jaxband._inference.propagate import Propagator
from jaxband._xla import linalg, spectra
from jaxband._xla.control import lean_scan

# The smoother drift's bandwidth over the line's, where the error is small,
_LEAST_WIDENING = 1.22
# and where it is large.
_GREATEST_WIDENING = 2.3
# That of a first pass, which measures the line's error.
_TRIAL_WIDENING = 1.9
# The error, in bandwidths, that gets the widening halfway.
_MIDDLING_ERROR = 0.78
# The steepness of the change, in the log of the squared error.
_SWITCH_STEEPNESS = 3.0
# The share of the estimate's concavity that the smoother Hessian keeps,
_CONCAVITY_KEPT = 0.1
# less this many e-folds of an error's growth for each bandwidth travelled.
_GROWTH_ALLOWED = 2.0
# The change of log speed in one standard error at which the timing term fades.
_TIMING_FADE = 0.5

_KERNEL = Gaussian(order=6)


def _ceiling(model: Linearization, own: Float[Array, "m d d"], unit: float) -> Array:
    """The most convex that a smoother Hessian may be, given the estimate's `own`.

    Smoothing can blur a narrow ridge into a valley. Where the line lingers, errors across it
    would then grow without bound, though the estimate holds its line there. So the Hessian keeps
    a share of the estimate's concavity, less an allowance for each bandwidth travelled.
    """
    ruler = model.field.to_bandwidths
    kept = spectra.spectral(lambda v: jnp.where(v > 0, v, _CONCAVITY_KEPT * v), own)
    speeds = model.field.length(model.field.inverse_height * model.jets.gradient) / unit
    return kept + _GROWTH_ALLOWED * speeds[:, None, None] * linalg.inverse(ruler @ ruler.T)


def stabilized_factor(model: Linearization, joint: bool) -> Float[Array, "m d k"]:
    """F such that the error is F @ u, for a standard normal u.

    Hessians here are per squared bandwidth, and relative to the density at the start.
    """
    ruler, gain, noise = (
        model.field.to_bandwidths,
        model.field.inverse_height,
        model.noise_factor(joint),
    )
    times, points, unruler = model.trajectory.times, model.trajectory.points, linalg.inverse(ruler)
    # The bandwidth of order 6 that is as noisy as the line's own, in units of that.
    kernel = model.estimator.reference(points[0]).kernel
    unit = integrals.equivalent_length(kernel, _KERNEL, len(ruler))
    own = linalg.sandwich(unruler.T, gain * model.jets.hessian)
    response = model.response.gradient / gain @ ruler.T
    low = _LEAST_WIDENING
    high = _GREATEST_WIDENING
    ceiling = _ceiling(model, own, unit)

    def widen(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        lengths = unit * carry[0]
        smooth = model.estimator.locally(
            points, lambda e: e.with_kernel(_KERNEL).jet(points, 2, lengths).hessian, lengths
        )
        smooth = linalg.sandwich(unruler.T, gain * smooth)
        change = smooth - spectra.spectral(jax.nn.relu, smooth - ceiling) - own
        factor = Propagator.of(times, model.drift + response @ change @ ruler)(noise)
        variances = jnp.sum((factor.mT @ (ruler.T / unit)) ** 2, axis=(1, 2))
        # The largest variance so far, so that a band does not depend on what follows its horizon.
        largest = jnp.clip(jax.lax.cummax(variances) + 1e-6, 0.05**2, 20**2)
        rise = _SWITCH_STEEPNESS * jnp.log(largest / _MIDDLING_ERROR**2)
        return (low + (high - low) * jax.nn.sigmoid(rise), factor), None

    initial = (jnp.full_like(times, _TRIAL_WIDENING), jnp.zeros_like(noise))
    return lean_scan(widen, initial, None, 2)[0][1]


def _timing(model: Linearization, covariance: Float[Array, "m d d"]) -> tuple[Array, Array, Array]:
    """The second-order part of an error in timing, −bend × (across · Z)² × along.

    A line that is early by δ is off by v δ − v′ δ²/2. `along` is one standard deviation along the
    line, and `across` measures an error in those. Near the mode an error is no longer a matter of
    timing, so the bend fades there.
    """
    ruler, times = model.field.to_bandwidths, model.trajectory.times
    steps = jnp.diff(model.trajectory.points, axis=0) @ ruler.T
    lengths = jnp.sqrt(jnp.sum(steps**2, axis=-1) + 1e-12)
    speeds = jnp.log(lengths) - jnp.log(jnp.diff(times) + 1e-12 * times[-1] + 1e-30)
    # For each time, the steps before and after it; an end takes its neighbour's.
    eye = np.eye(len(steps), dtype=steps.dtype)
    inner = np.clip(np.arange(len(steps) + 1), 1, len(steps) - 1)
    before, after = eye[inner - 1], eye[inner]
    change, distance = (after - before) @ speeds, (after + before) / 2 @ lengths
    direction = (after + before) / 2 @ steps / distance[:, None]
    measure = direction @ ruler
    deviation = jnp.sqrt(jnp.sum(linalg.apply(covariance, measure) * measure, axis=-1) + 1e-12)
    rate = deviation * change
    bend = rate * distance / (distance**2 + (rate / _TIMING_FADE) ** 2) / 2
    along = deviation[:, None] * direction @ linalg.inverse(ruler).T
    return measure / deviation[:, None], along, bend


class StabilizedBootstrap(Method):
    """`LinearBootstrap`, with the field's Jacobian A taken from a smoother estimate.

    A Hessian needs more smoothing than a gradient. At the line's own bandwidth it is noisy, and
    too steep on average, because the line settles where the noise has made a peak; linear draws
    then come out too narrow. So A is estimated with a bandwidth 1.2 to 2.3 times as large, the
    larger for a noisier line. The draws also carry the second-order effect of an error in timing.
    It is the default method when you give a bandwidth.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> options = dict(bandwidth=0.5, method=jb.StabilizedBootstrap(), num_draws=200)
        >>> draws = jb.error_draws(jax.random.key(1), data, [1.0, 0.5], 10.0, **options)
        >>> draws.errors.shape, draws.message
        ((200, 64, 2), 'ok')
    """

    is_linearized: ClassVar[bool] = True
    is_coupled: ClassVar[bool] = True

    def draw(self, key: PRNGKeyArray, fit: Fit, num_draws: int) -> Process:
        model = fit.line.linearized()
        linear = gaussian_draws(key, stabilized_factor(model, fit.joint), num_draws, fit.schedule)
        assert linear.covariance is not None
        across, along, bend = _timing(model, linear.covariance)
        shifts = jnp.sum(linear.errors * across, axis=-1, keepdims=True)
        added = 3 * bend[:, None, None] ** 2 * along[:, :, None] * along[:, None]
        errors = linear.errors - bend[:, None] * shifts**2 * along
        return Process(errors, linear.covariance + added).converted(fit.frame.outward)
