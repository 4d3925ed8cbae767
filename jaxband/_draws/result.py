"""`ErrorDraws`: one set of draws, to reuse for several levels, shapes and horizons."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband._base import linalg
from jaxband._base.chi_square import chi_square_quantile
from jaxband._base.status import Status, combine, flag
from jaxband._base.tracing import compiled, is_traced
from jaxband._flow.curve import Curve
from jaxband._inputs import options
from jaxband._inputs.options import Magnitude


class ErrorDraws(Curve):
    """Draws of the error x̂ − x of an estimated line, in the data's units. From `error_draws`.

    Attributes:
        times: `(m,)`.
        center: `(m, d)`, the estimated line, less `bias`.
        errors: `(num_draws, m, d)`.
        covariance: `(m, d, d)`, Σ̂(t) / (n h^(d+1)) in the paper's notation.
        bias: `(m, d)`, the correction h^order Ŵ; zero without `bias_correction`.
        bandwidth: H, `(d, d)`.
        metric: G, `(d, d)`.
        stray_share: the share of draws that end at another mode, in steps of 1/32.
        status: a `Status` code; `ok` and `message` read it.
    """

    errors: Float[Array, "... draws m d"]
    covariance: Float[Array, "... m d d"]
    bias: Float[Array, "... m d"]
    bandwidth: Float[Array, "... d d"]
    metric: Float[Array, "... d d"]
    stray_share: Float[Array, "..."]
    _roughness: Float[Array, "... m d d"] | None
    #: The logarithm of n h^(d+1), with h in the metric.
    _log_rate: Float[Array, "..."]

    @property
    def center(self) -> Float[Array, "... m d"]:
        """The estimated line at `times`."""
        return self._track.points

    def pointwise_axes(self, level: Any = 0.95) -> Float[Array, "... m d d"]:
        """The ellipsoids `center[t] + axes[t] @ u`, ‖u‖ ≤ 1, that each hold x(t) alone."""
        return _pointwise(self.covariance, options.as_level(level, self.errors.dtype))

    def until(self, horizon: Any) -> "ErrorDraws":
        """The same draws up to an earlier horizon. Shapes are kept, so the last time repeats."""
        earlier = options.as_horizon(horizon, self.errors.dtype)
        if earlier is None:
            return self
        if not is_traced(self, earlier) and np.any(horizon > self.times[..., -1] * (1 + 1e-5)):
            raise ValueError(
                f"horizon={horizon} is later than the draws' own, {self.times[..., -1]}. "
                "Draw again with the longest horizon that you need."
            )
        return truncate(self, earlier)

    def __repr__(self) -> str:
        text = "traced" if is_traced(self) else self.message
        return f"ErrorDraws(errors of shape {self.errors.shape}, {text})"


@compiled
def _pointwise(covariance: Array, level: Array) -> Array:
    quantile = chi_square_quantile(level, covariance.shape[-1], polish=True)
    return jnp.sqrt(quantile) * linalg.regular_cholesky(covariance)


@compiled
def truncate(draws: ErrorDraws, horizon: Magnitude) -> ErrorDraws:
    """The draws up to an earlier horizon, where they are interpolated linearly."""
    if jnp.ndim(draws.status):
        return jax.vmap(lambda one: truncate(one, horizon))(draws)
    track = draws._track
    end = horizon.ratio(track.horizon)
    after = jnp.clip(jnp.searchsorted(track.fractions, end), 1, len(track.fractions) - 1)
    before, kept = track.fractions[after - 1], jnp.arange(len(track.fractions)) < after
    share = jnp.minimum((end - before) / (track.fractions[after] - before), 1)

    def clip(values: Array) -> Array:
        last = (1 - share) * values[after - 1] + share * values[after]
        return jnp.where(kept.reshape(-1, *[1] * (values.ndim - 1)), values, last)

    possible = (end > 0) & (end < 1 + 1e-5)
    errors = jnp.where(possible, jax.vmap(clip)(draws.errors), jnp.nan)
    changes = {
        "fractions": jnp.where(kept, track.fractions / end, 1),
        "centred": clip(track.centred),
    }
    return dataclasses.replace(
        draws,
        _track=dataclasses.replace(track, horizon=horizon, **changes),
        status=combine(draws.status, flag(~possible, Status.INVALID_HORIZON)),
        errors=errors,
        covariance=clip(draws.covariance),
        bias=clip(draws.bias),
        _roughness=None if draws._roughness is None else clip(draws._roughness),
    )
