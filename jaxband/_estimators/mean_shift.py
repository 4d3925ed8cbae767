"""A rough line to the mode in a fixed, small number of steps."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband import _recipe as recipe
from jaxband._xla import linalg
from jaxband._xla.control import lean_scan
from jaxband._xla.jet import Jet


def mean_shift(
    slope: Callable[[Array], Jet], start: Float[Array, "... d"], slowness: Float[Array, "d d"]
) -> tuple[Float[Array, "steps ... d"], Jet]:
    """The points visited by implicit mean-shift steps, and the height and gradient at each.

    A step is z ← z + c (I + S/τ)⁻¹ ∇f/f. Its duration τ grows from the time scale of the quickest
    direction to that of the slowest, so that any metric needs the same few steps.

    Args:
        slope: a positive height and the gradient at points, in kernel widths.
        start: one point or several.
        slowness: S, the inverse of the metric, in kernel widths.
    """
    quickest, size = -jnp.log(linalg.trace(linalg.inverse(slowness))), len(slowness)
    stages = np.linspace(0, 2, recipe.MEAN_SHIFT_STEPS, dtype=start.dtype).clip(max=1)[
        :, None, None
    ]
    rates = jnp.exp((stages - 1) * quickest - stages * jnp.log(8 * linalg.trace(slowness)))
    gains = recipe.MEAN_SHIFT_GAIN * linalg.inverse(
        np.eye(size, dtype=start.dtype) + rates * slowness
    )

    def step(z: Array, gain: Array) -> tuple[Array, Array]:
        height, gradient, _ = slope(z)
        height = jnp.where(height < 1e-18, 1e-18, height)[..., None]
        record = jnp.concatenate([z, gradient, height], axis=-1)  # one array compiles to the least
        return z + linalg.apply(gain, gradient / height), record

    records = lean_scan(step, start, gains)[1]
    return records[..., :size], Jet(records[..., -1], records[..., size:-1])
