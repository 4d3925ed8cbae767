"""A smooth function of one variable that is costly to compute, as a table made on the host."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.interpolate import CubicSpline

_PIECES = 256


class Spline(NamedTuple):
    """Cubic pieces on even knots from `start` to `stop`. It is constant beyond them."""

    start: float
    stop: float
    #: Of the place within each piece, from 0 to 1. The highest power is first.
    coefficients: Float[np.ndarray, "pieces 4 outputs"]

    @classmethod
    def through(cls, x: Float[np.ndarray, " k"], *outputs: Float[np.ndarray, " k"]) -> "Spline":
        """From values at increasing x."""
        knots = np.linspace(x[0], x[-1], _PIECES + 1)
        at_knots = CubicSpline(x, np.column_stack(outputs))(knots)
        by_knot_number = CubicSpline(np.arange(_PIECES + 1), at_knots)
        return cls(float(x[0]), float(x[-1]), by_knot_number.c.swapaxes(0, 1))

    def __call__(self, x: Float[Array, "..."]) -> Float[Array, "... outputs"]:
        pieces_per_unit = _PIECES / (self.stop - self.start)
        position = jnp.clip((x - self.start) * pieces_per_unit, 0, _PIECES)
        piece = jnp.clip(position.astype(jnp.int32), 0, _PIECES - 1)
        within = (position - piece)[..., None]
        coefficients = jnp.asarray(self.coefficients, x.dtype)[piece]
        cubic, quadratic, linear, constant = jnp.unstack(coefficients, axis=-2)
        return ((cubic * within + quadratic) * within + linear) * within + constant
