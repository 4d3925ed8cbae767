"""A smooth function of one variable that is costly to compute, as a table made on the host."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.interpolate import CubicSpline

from jaxband._xla import linalg

_PIECES = 256


class Spline(NamedTuple):
    """Cubic pieces on even knots from `start` to `stop`. It is constant beyond them."""

    start: float
    stop: float
    coefficients: Float[np.ndarray, "pieces 4 outputs"]

    @classmethod
    def through(cls, x: Float[np.ndarray, " k"], *outputs: Float[np.ndarray, " k"]) -> "Spline":
        """From values at increasing x."""
        even = CubicSpline(x, np.column_stack(outputs))(np.linspace(x[0], x[-1], _PIECES + 1))
        pieces = CubicSpline(np.arange(_PIECES + 1), even).c.swapaxes(0, 1)
        return cls(float(x[0]), float(x[-1]), pieces)

    def __call__(self, x: Float[Array, "..."]) -> Float[Array, "... outputs"]:
        place = linalg.clip((x - self.start) * (_PIECES / (self.stop - self.start)), 0, _PIECES)
        piece = jnp.clip(place.astype(jnp.int32), 0, _PIECES - 1)
        a, b, c, d = jnp.unstack(jnp.asarray(self.coefficients, x.dtype)[piece], axis=-2)
        u = (place - piece)[..., None]
        return ((a * u + b) * u + c) * u + d
