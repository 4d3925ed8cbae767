"""A rough line to the mode in a fixed, small number of steps."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxband._base import linalg
from jaxband._base.tracing import lean_scan

_STEPS = 24


def climb(
    slope: Callable[[Array], tuple[Array, Array]],
    start: Float[Array, "... d"],
    slowness: Float[Array, "d d"],
) -> tuple[Float[Array, "steps ... d"], Float[Array, "steps ..."], Float[Array, "steps ... d"]]:
    """Implicit mean-shift steps that lengthen in time, so that any metric needs the same few.

    Args:
        slope: a positive height and the gradient at points, in units of the kernel's width.
        start: one point or several.
        slowness: the inverse of the metric, in the same units.

    Returns:
        The points visited, with their heights and gradients.
    """
    slowness /= linalg.trace(slowness)
    first, eye = (
        1 / linalg.trace(linalg.inverse(slowness)),
        jnp.eye(len(slowness), dtype=start.dtype),
    )
    stages = jnp.minimum(jnp.linspace(0, 2, _STEPS, dtype=start.dtype), 1)
    gains = 1.5 * linalg.inverse(eye + slowness / (first * (8 / first) ** stages)[:, None, None])

    def step(z: Array, gain: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        height, gradient = slope(z)
        height = jnp.maximum(height, 1e-18)
        return z + linalg.apply(gain, gradient / height[..., None]), (z, height, gradient)

    return lean_scan(step, start, gains)[1]
