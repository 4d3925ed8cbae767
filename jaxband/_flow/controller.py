"""The size of the solver's steps, as a smooth function of the line so far."""

import math
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxband import _recipe as recipe
from jaxband._flow.rosenbrock import SOLVED
from jaxband._xla import linalg

Scalar = Float[Array, ""]


class Terrain(NamedTuple):
    """What the controller needs to know of a step."""

    #: Its squared error, over the square of the error that is allowed.
    squared_miss: Scalar
    #: One over the square of the longest step that the place at its end allows.
    squared_rate: Scalar


class Stride(NamedTuple):
    """The controller's state."""

    #: The size that the errors so far call for.
    planned: Scalar
    #: The share of that size which the next step takes. After a step that was kept only in part it
    #: is about zero: the field is not known there, so the next step does little but read it.
    share: Scalar
    #: The share of the last step that was kept.
    kept: Scalar


class SmoothController(diffrax.AbstractStepSizeController):
    """Keeps less of a step as its error grows, and blends the limits on the next one's size.

    `diffrax.PIDController` keeps a step or rejects it, so its lines jump as their inputs move. Here
    the share that is kept falls smoothly from one to zero. The next size is a p-norm blend of the
    size that would have met the tolerance, a multiple of the last size, and what the terrain
    allows. So a line is smooth in whatever its field depends on. `args` is the `Terrain`.
    """

    #: Whether a step must be kept whole or not at all, as for a caller's solver.
    whole_steps: bool = eqx.field(static=True)

    def wrap(self, direction: object) -> "SmoothController":
        return self

    def init(  # type: ignore[override]
        self, terms: object, t0: Scalar, t1: Scalar, y0: Array, dt0: Scalar, *_: object
    ) -> tuple[Scalar, Stride]:
        one = jnp.ones_like(dt0)
        return t0 + dt0, Stride(planned=dt0, share=one, kept=one)

    def _kept(self, squared_miss: Scalar) -> Scalar:
        if self.whole_steps:
            return (squared_miss <= 1).astype(squared_miss.dtype)
        lowest = recipe.STEPS.wholly_kept**2
        highest = recipe.STEPS.wholly_rejected**2
        within = linalg.clip(squared_miss, lowest, highest)
        room = jnp.log(highest / within) / math.log(highest / lowest)
        return jnp.where(squared_miss <= lowest, 1, room**2 * (3 - 2 * room))

    def adapt_step_size(  # type: ignore[override]
        self,
        t0: Scalar,
        t1: Scalar,
        y0: Array,
        y1_candidate: Array,
        args: Terrain,
        y_error: Array,
        error_order: float,
        controller_state: Stride,
    ) -> tuple[Bool[Array, ""], Scalar, Scalar, bool, Stride, diffrax.RESULTS]:
        planned, share, _ = controller_state
        kept = self._kept(args.squared_miss)

        # Each limit is a term (size / longest size)^power. An error grows as size^error_order.
        power = 2 * error_order
        by_error = args.squared_miss / recipe.STEPS.aim**2
        # A step that only read the field says nothing of how long one may be.
        telling = 1 - kept * (1 - share**2)
        by_growth = telling / recipe.STEPS.growth**2 + (1 - telling)
        by_terrain = kept * planned**2 * args.squared_rate
        planned *= (telling * by_error + (by_growth + by_terrain) ** int(error_order)) ** (
            -1 / power
        )

        # The field is known at the start of a step and at its end, and not in between.
        known = (1 - 2 * kept) ** 16
        stride = Stride(planned, share=known * (kept + (1 - kept) * share), kept=kept)
        start = t1 - (1 - kept) * (t1 - t0)
        return (
            kept > 0,
            start,
            start + planned * stride.share,
            False,
            stride,
            SOLVED,
        )
