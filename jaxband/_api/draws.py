"""`ErrorDraws`: one set of draws, to reuse for several levels, shapes and horizons."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband._api.result import Result
from jaxband._inference.draws import Draws
from jaxband._inference.onward import Onward
from jaxband._inference.quantile import chi_square_quantile
from jaxband._inputs import options
from jaxband._sample.frame import Frame, Magnitude, restore_scale
from jaxband._types import Scalar
from jaxband._xla import linalg
from jaxband._xla.control import compiled, is_traced


class ErrorDraws(Result):
    """Simulated errors x̂ − x of an estimated line, in the data's units. From `error_draws`.

    Attributes:
        times: `(m,)`, from 0 to the horizon, unevenly spaced.
        center: `(m, d)`, the estimated line, with `bias` subtracted.
        errors: `(num_draws, m, d)`.
        covariance: `(m, d, d)`, of the error at each time; the paper's Σ̂(t) / (n h^(d+1)).
        bias: `(m, d)`, the line's estimated bias; zero without `bias_correction`.
        bandwidths: `(m, d, d)`, the estimate's bandwidth matrix H at each point of the line.
        bandwidth: `(d, d)`, that at the start.
        metric: `(d, d)`, the matrix G in x′ = G ∇f(x).
        stray_share: the share of draws that end at another mode than the estimated line does.
        drift: `(m, d, d)`. For `PluginSDE`, the errors solve dU = A U dt + B dW from U(0) = 0, in
            the data's units and those of `times`, and this is A at `times`. Otherwise None.
        diffusion: `(m, d, d)`, B at `times`; or None.
        status: a `Status` code; `ok`, `message` and `columns` are as for a `Band`.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> options = dict(bandwidth=0.5, method=jb.LinearBootstrap())
        >>> draws = jb.error_draws(jax.random.key(1), data, [1.0, 0.5], 10.0, **options)
        >>> early = jb.calibrate(draws.until(4.0), 0.9)
        >>> float(early.times[-1])
        4.0
    """

    errors: Float[Array, "... draws m d"]
    covariance: Float[Array, "... m d d"]
    bias: Float[Array, "... m d"]
    bandwidths: Float[Array, "... m d d"]
    metric: Float[Array, "... d d"]
    stray_share: Float[Array, "..."]
    #: These two stay in the frame.
    _roughness: Float[Array, "... m d d"] | None
    _log_rate: Float[Array, "..."]
    #: These two are per unit of the trajectory's own time.
    _drift: Float[Array, "... m d d"] | None = None
    _diffusion: Float[Array, "... m d d"] | None = None
    #: In the frame.
    _onward: Onward | None = None
    #: None for separate bands. For joint ones, the method's `is_coupled`.
    coupled: bool | None = eqx.field(static=True, default=None)

    @property
    def center(self) -> Float[Array, "... m d"]:
        """The estimated line at `times`."""
        return self.frame.restore(self.trajectory.points, self.resolution)

    @property
    def bandwidth(self) -> Float[Array, "... d d"]:
        """H at the start."""
        return self.bandwidths[..., 0, :, :]

    def _per_time(self, matrices: Array | None, power: float) -> Array | None:
        if matrices is None:
            return None
        return restore_scale(matrices, _time_unit(self.horizon, self.trajectory.times, -power))

    @property
    def drift(self) -> Float[Array, "... m d d"] | None:
        """A in the equation of `PluginSDE`, at `times`."""
        return self._per_time(self._drift, 1.0)

    @property
    def diffusion(self) -> Float[Array, "... m d d"] | None:
        """B in the equation of `PluginSDE`, at `times`."""
        return self._per_time(self._diffusion, 0.5)

    def pointwise_axes(self, level: Scalar = 0.95) -> Float[Array, "... m d d"]:
        """Ellipsoids `center[j] + axes[j] @ u`, ‖u‖ ≤ 1, each for the true point at one time.

        They take the error to be normal. They do not hold the line at all times at once.
        """
        return _pointwise(self.covariance, options.as_level(level, self.errors.dtype))

    def until(self, horizon: Scalar | None) -> "ErrorDraws":
        """The same draws up to an earlier horizon. There are still m times: the last repeats."""
        earlier = options.as_horizon(horizon, self.errors.dtype)
        if horizon is None or earlier is None:
            return self
        if not is_traced(self, earlier) and np.any(horizon > self.times[..., -1] * (1 + 1e-5)):
            raise ValueError(
                f"horizon={horizon} is later than the draws' own, {self.times[..., -1]}. "
                "Draw again with the longest horizon that you need."
            )
        return _truncate(self, earlier)

    def __repr__(self) -> str:
        text = "traced" if is_traced(self) else self.message
        return f"ErrorDraws(errors of shape {self.errors.shape}, {text})"


@compiled
def _time_unit(horizon: Magnitude, own_times: Float[Array, "... m"], power: float) -> Magnitude:
    """A power of a trajectory's unit of time, in the caller's, with three more axes."""
    log_unit = jnp.log(horizon.mantissa / own_times[..., -1]) + horizon.exponent * math.log(2)
    return Magnitude.from_log(power * log_unit[..., None, None, None])


@compiled
def _pointwise(covariance: Array, level: Array) -> Array:
    quantile = chi_square_quantile(level, covariance.shape[-1], polish=True)
    return jnp.sqrt(quantile) * linalg.regular_cholesky(covariance)


def outward_draws(
    draws: Draws, frame: Frame, horizon: Magnitude, coupled: bool | None
) -> ErrorDraws:
    """One line's draws in the caller's units."""
    covariance = frame.outward.matrix(draws.covariance)
    return ErrorDraws(
        trajectory=draws.trajectory,
        frame=frame,
        horizon=horizon,
        resolution=2 * linalg.largest(linalg.safe_sqrt(jnp.linalg.diagonal(covariance)), 0),
        status=draws.trajectory.status,
        errors=frame.outward(draws.errors),
        covariance=covariance,
        bias=frame.outward(draws.bias),
        bandwidths=frame.outward.matrix(draws.bandwidths),
        metric=frame.metric,
        stray_share=draws.stray_share,
        _roughness=draws.roughness,
        _log_rate=draws.log_rate,
        _drift=draws.drift,
        _diffusion=draws.diffusion,
        _onward=draws.onward,
        coupled=coupled,
    )


def inward_draws(draws: ErrorDraws) -> tuple[Draws, Frame, Magnitude]:
    """The inverse of `outward_draws`."""
    frame = draws.frame
    inner = Draws(
        trajectory=dataclasses.replace(draws.trajectory, doubt=draws.status),
        errors=frame.inward(draws.errors),
        covariance=frame.inward.matrix(draws.covariance),
        roughness=draws._roughness,
        bias=frame.inward(draws.bias),
        bandwidths=frame.inward.matrix(draws.bandwidths),
        stray_share=draws.stray_share,
        log_rate=draws._log_rate,
        drift=draws._drift,
        diffusion=draws._diffusion,
        onward=draws._onward,
    )
    return inner, frame, draws.horizon


@compiled
def _truncate(draws: ErrorDraws, horizon: Magnitude) -> ErrorDraws:
    if jnp.ndim(draws.status):
        return jax.vmap(lambda one: _truncate(one, horizon))(draws)
    inner, frame, last = inward_draws(draws)
    cut = outward_draws(inner.until(horizon.ratio(last)), frame, horizon, draws.coupled)
    return dataclasses.replace(cut, header=draws.header)
