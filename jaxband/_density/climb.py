"""A rough line to the mode in a fixed, small number of steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband._base import linalg
from jaxband._base.tracing import lean_scan

_STEPS = 24


class Climb(NamedTuple):
    """The points visited, each with its gradient and height. One array compiles to the least."""

    records: Float[Array, "steps ... 2*d+1"]

    @property
    def points(self) -> Float[Array, "steps ... d"]:
        return self.records[..., : self.records.shape[-1] // 2]

    @property
    def gradients(self) -> Float[Array, "steps ... d"]:
        return self.records[..., self.records.shape[-1] // 2 : -1]

    @property
    def heights(self) -> Float[Array, "steps ..."]:
        return self.records[..., -1]


def climb(
    slope: Callable[[Array], tuple[Array, Array]],
    start: Float[Array, "... d"],
    slowness: Float[Array, "d d"],
) -> Climb:
    """Implicit mean-shift steps that lengthen in time, so that any metric needs the same few.

    Args:
        slope: a positive height and the gradient at points, in units of the kernel's width.
        start: one point or several.
        slowness: the inverse of the metric, in the same units.
    """
    # From the quickest direction's time to eight times the slowest's, about.
    quickest = -jnp.log(linalg.trace(linalg.inverse(slowness)))
    stages = np.minimum(np.linspace(0, 2, _STEPS, dtype=start.dtype), 1)[:, None, None]
    rates = jnp.exp((stages - 1) * quickest - stages * jnp.log(8 * linalg.trace(slowness)))
    gains = 1.5 * linalg.inverse(np.eye(len(slowness), dtype=start.dtype) + rates * slowness)

    def step(z: Array, gain: Array) -> tuple[Array, Array]:
        height, gradient = slope(z)
        height = jnp.where(height < 1e-18, 1e-18, height)[..., None]
        record = jnp.concatenate([z, gradient, height], axis=-1)
        return z + linalg.apply(gain, gradient / height), record

    return Climb(lean_scan(step, start, gains)[1])
