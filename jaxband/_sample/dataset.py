"""Checked data on their way into a `Frame`."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxband._sample.frame import Frame
from jaxband._sample.sample import Sample
from jaxband._xla import linalg

# E log|Z| for a standard normal Z.
_MEAN_LOG_NORMAL = -0.635


class Dataset(eqx.Module):
    """Rows less the origin, but still in the caller's units."""

    sample: Sample
    origin: Float[Array, " d"]
    status: Int[Array, ""]

    def inward(self, metric: Array | str, bandwidth: Array | str) -> tuple[Frame, Sample]:
        """The frame for a metric or "std", and the sample in it.

        A bandwidth matrix sets the frame's scale, and otherwise the columns' typical size does.
        """
        if isinstance(metric, str):
            metric = jnp.diag(jnp.linalg.diagonal(self.sample.bulk().moments()[1]))
        if isinstance(bandwidth, str):
            # A geometric mean, which gross outliers hardly move.
            points = jax.lax.stop_gradient(self.sample.points)
            counted = (points != 0) & (self.sample.weights[:, None] > 0)
            logs = jnp.log(jnp.where(counted, jnp.abs(points), 1)).sum(axis=(0, 2))
            log_spread = jnp.sum(logs / jnp.maximum(counted.sum(axis=(0, 2)), 1) - _MEAN_LOG_NORMAL)
        else:
            log_spread = linalg.log_determinant(linalg.cholesky(bandwidth))
        log_volume = log_spread + len(self.origin) / 2 * math.log(2 * math.pi)
        frame = Frame.of(self.origin, metric, log_volume, self.status, self.sample.domain)
        return frame, self.sample.mapped(frame.inward.linear)
