"""From a sample to draws of the error of its line, all in the frame."""

import dataclasses
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxband._estimators.adaptive import Adaptive
from jaxband._estimators.bias import bias_estimator, pilot_ratio
from jaxband._estimators.choice import estimate_in_frame
from jaxband._estimators.estimator import Estimator, EstimatorFactory
from jaxband._estimators.kernels import Kernel
from jaxband._estimators.tables import summarized
from jaxband._flow.accuracy import Accuracy
from jaxband._flow.flows import Flow
from jaxband._flow.trajectory import Trajectory, follow
from jaxband._inference.diagnostics import diagnose
from jaxband._inference.fit import Fit, Method, Process
from jaxband._inference.line_bandwidth import for_line
from jaxband._inference.linearization import FittedLine
from jaxband._inference.onward import Onward
from jaxband._sample.frame import Magnitude
from jaxband._status import Status, combine, failed, flag
from jaxband._xla import linalg
from jaxband._xla.control import require_shape


class Problem(eqx.Module):
    """How a line is estimated, given the estimate that all starts share."""

    #: Whether that is the adaptive estimate, from which each line takes one bandwidth of its own.
    by_line: bool = eqx.field(static=True)
    pilot: Float[Array, "d d"] | None
    horizon: Magnitude | None
    flow: Flow
    estimator: EstimatorFactory | None
    accuracy: Accuracy
    kernel: Kernel = eqx.field(static=True)
    bias_correction: bool = eqx.field(static=True)
    num_points: int = eqx.field(static=True)

    def estimator_for(self, shared: Estimator, start: Float[Array, " d"]) -> Estimator:
        """The estimate that the line from this start follows."""
        if not self.by_line:
            return shared
        bandwidth = for_line(cast(Adaptive, shared), start, self.kernel)
        return estimate_in_frame(shared.sample, bandwidth, self.kernel, self.estimator)

    def fit_line(self, shared: Estimator, start: Float[Array, " d"]) -> FittedLine:
        """Follow the estimate's line."""
        estimator = self.estimator_for(shared, start)
        bias = None
        if self.bias_correction:
            # No summary here: the bias's pilot reaches further than its margin allows for.
            reference = estimator.reference(start)
            bias = bias_estimator(reference, pilot_ratio(reference, self.pilot))
        else:
            estimator = summarized(estimator, start)
        accuracy = self.accuracy
        if isinstance(estimator, Adaptive) and estimator.walls is None:
            accuracy = accuracy.for_rows(estimator.fits.count)
        course = follow(estimator, start, self.horizon, self.flow, accuracy, self.num_points)
        field, line, _ = course
        matrices = field.to_bandwidths.T @ field.to_bandwidths
        matrices = matrices if self.pilot is None else jnp.stack([matrices, self.pilot])
        invalid = flag(~linalg.is_positive_definite(matrices).all(), Status.INVALID_BANDWIDTH)
        line = dataclasses.replace(line, failure=combine(line.failure, invalid))
        return FittedLine.of(estimator, bias, course._replace(trajectory=line))


class Draws(eqx.Module):
    """Draws of the error of a line; see `ErrorDraws`, which is these in the caller's units."""

    #: The band's centre: the estimated line less `bias`. Its status is that of the draws.
    trajectory: Trajectory
    errors: Float[Array, "draws m d"]
    covariance: Float[Array, "m d d"]
    roughness: Float[Array, "m d d"] | None
    bias: Float[Array, "m d"]
    bandwidths: Float[Array, "m d d"]
    stray_share: Float[Array, ""]
    #: The logarithm of n h^(d+1), the rate of the paper's theorems.
    log_rate: Float[Array, ""]
    #: As in `Process`, and so in the data's units.
    drift: Float[Array, "m d d"] | None = None
    diffusion: Float[Array, "m d d"] | None = None
    onward: Onward | None = None

    @classmethod
    def of(
        cls,
        line: Trajectory,
        process: Process,
        *,
        doubt: Int[Array, ""],
        bias: Float[Array, "m d"],
        bandwidths: Float[Array, "m d d"],
        log_rate: Float[Array, ""],
    ) -> "Draws":
        """From a process in the frame that has all its parts. After a failure they are NaN."""
        assert process.covariance is not None and process.stray_share is not None
        overflow = flag(~jnp.isfinite(process.covariance).all(), Status.NOT_FINITE)
        failure = combine(line.failure, process.status, overflow)

        def known(values: Array) -> Array:
            return jnp.where(failed(failure), jnp.nan, values)

        center = dataclasses.replace(
            line,
            points=known(line.points - bias),
            failure=failure,
            doubt=combine(line.doubt, doubt),
            curve=None,
        )
        return cls(
            trajectory=center,
            errors=known(process.errors),
            covariance=known(process.covariance),
            roughness=process.roughness,
            bias=bias,
            bandwidths=bandwidths,
            stray_share=process.stray_share,
            log_rate=log_rate,
            drift=jax.tree.map(known, process.drift),
            diffusion=jax.tree.map(known, process.diffusion),
            onward=process.onward,
        )

    def until(self, fraction: Float[Array, ""]) -> "Draws":
        """The draws up to a fraction of the horizon, where they are interpolated linearly."""
        line = self.trajectory
        fractions = line.fractions
        after = jnp.clip(jnp.searchsorted(fractions, fraction), 1, len(fractions) - 1)
        before = fractions[after - 1]
        kept = jnp.arange(len(fractions)) < after
        share = jnp.minimum((fraction - before) / (fractions[after] - before), 1)

        def cut(values: Array) -> Array:
            last = (1 - share) * values[after - 1] + share * values[after]
            return jnp.where(kept.reshape(-1, *[1] * (values.ndim - 1)), values, last)

        possible = (fraction > 0) & (fraction < 1 + 1e-5)
        failure = combine(line.failure, flag(~possible, Status.INVALID_HORIZON))
        times = jnp.where(kept, line.times, fraction * line.times[-1])
        return dataclasses.replace(
            self,
            trajectory=dataclasses.replace(
                line, times=times, points=cut(line.points), failure=failure
            ),
            errors=jnp.where(possible, jax.vmap(cut)(self.errors), jnp.nan),
            covariance=cut(self.covariance),
            bias=cut(self.bias),
            bandwidths=cut(self.bandwidths),
            roughness=jax.tree.map(cut, self.roughness),
            drift=jax.tree.map(cut, self.drift),
            diffusion=jax.tree.map(cut, self.diffusion),
            onward=self.onward and self.onward.unless(fraction < 1 - 1e-5),
        )


def _wall_variances(model: FittedLine) -> Float[Array, "m d d"]:
    """Every draw may come to rest at one corner, which the line finds only to the layer's depth."""
    to_bandwidths = model.field.to_bandwidths
    layer = model.field.wall_depth**2 * linalg.inverse(to_bandwidths.T @ to_bandwidths)
    has_moved = model.trajectory.times > 0
    return has_moved[:, None, None] * layer


def _log_rate(model: FittedLine) -> Float[Array, ""]:
    dimension = len(model.field.to_bandwidths)
    log_bandwidth = -linalg.log_determinant(model.field.to_bandwidths) / dimension
    return (dimension + 1) * log_bandwidth + jnp.log(model.estimator.sample.effective_count)


def draw_errors(key: PRNGKeyArray, fit: Fit, method: Method, num_draws: int) -> Draws:
    """The method's draws, with every reason not to trust them."""
    model = fit.line
    line = model.trajectory
    process = method.draw(key, fit, num_draws)
    hint = "method must return errors of shape (num_draws, m, d)."
    require_shape(process.errors, (num_draws, *line.points.shape), hint)
    process = process.converted(fit.frame.inward)
    errors = process.errors
    covariance = process.covariance
    if covariance is None:
        covariance = jnp.einsum("bma,bmc->mac", errors, errors) / len(errors)

    singular = method.is_linearized and model.is_singular()
    if model.field.walls is not None:
        covariance += _wall_variances(model)

    # The probes for other basins start from the linear draws, and so fail with them at a wall.
    probed = model.field.walls is None or jnp.logical_not(singular)
    doubt, stray_share = diagnose(model, method, covariance, process.stray_share, probed)

    bias = model.estimated_bias()
    if model.bias is not None:  # It is of first order, whatever the method.
        singular |= model.is_singular() | model.is_too_far(-bias)
    return Draws.of(
        dataclasses.replace(line, failure=combine(fit.frame.status, line.failure)),
        dataclasses.replace(process, covariance=covariance, stray_share=stray_share),
        doubt=combine(doubt, flag(singular, Status.SINGULAR_END)),
        bias=bias,
        bandwidths=model.bandwidths,
        log_rate=_log_rate(model),
    )
