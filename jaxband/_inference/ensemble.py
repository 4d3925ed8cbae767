"""An ensemble of plausible densities, and the errors that its lines give.

The default method makes one around each line, and a caller may bring their own.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxband._estimators.surface import Member
from jaxband._flow.accuracy import Accuracy
from jaxband._flow.field import Field
from jaxband._flow.trajectory import Trajectory
from jaxband._inference.bootstrap import MOST_UNFINISHED, Followed, follow_again
from jaxband._inference.diagnostics import OTHER_MODE_VALLEY
from jaxband._inference.fit import Process
from jaxband._status import Status, combine, flag
from jaxband._xla import linalg
from jaxband._xla.batching import Schedule, chunk_size, map_chunks
from jaxband._xla.control import lean_scan

# In mean squares: the most that one draw counts for in the covariance.
_LONGEST_DRAW = 30.0
_WINSOR_ROUNDS = 3


def winsorized(errors: Float[Array, "draws m d"], whiten: Array) -> Float[Array, "m d d"]:
    """The errors' second moments, with the longest ones shortened.

    One draw in a thousand that ends at another mode would otherwise set the band's shape.
    """
    squares = linalg.squared_norm(linalg.apply(whiten, errors)) + 1e-18

    def reweigh(weights: Array, _: None) -> tuple[Array, None]:
        longest = _LONGEST_DRAW * jnp.mean(weights * squares, axis=0)
        return jnp.exp(-jnp.log1p((squares / longest) ** 4) / 4), None

    weights, _ = lean_scan(reweigh, jnp.ones_like(squares), None, _WINSOR_ROUNDS)
    return jnp.einsum("bma,bmc->mac", errors * weights[..., None], errors) / len(errors)


def _rounding_variances(field: Field, line: Trajectory) -> Float[Array, "m d d"]:
    """A line's own rounding, which keeps the band open where the draws are too close to differ."""
    points, to_bandwidths = jax.lax.stop_gradient((line.points, field.to_bandwidths))
    bandwidths = jnp.linalg.diagonal(linalg.inverse(to_bandwidths.T @ to_bandwidths))
    variances = float(jnp.finfo(points.dtype).eps) ** 2 * (points**2 + points[0] ** 2 + bandwidths)
    return jax.vmap(jnp.diag)(variances * (line.times[:, None] > 0))


def _strays(
    estimate: Member, own_end: Float[Array, " d"], ends: Float[Array, "draws d"]
) -> Bool[Array, " draws"]:
    """Whether each end is where the estimate does not hold, or across a valley from its own."""
    places = jnp.stack(jnp.broadcast_arrays(own_end, ends, (own_end + ends) / 2))
    (at_own_end, at_ends, halfway), (_, holds, _) = estimate.log_height(places)
    valley = halfway < jnp.minimum(at_ends, at_own_end) + math.log(OTHER_MODE_VALLEY)
    return valley | ~holds


class Densities(NamedTuple):
    """An estimate, and other parameters for it that the data leave plausible."""

    estimate: Member
    #: Like `estimate.parameters`, with a leading axis.
    draws: PyTree

    def errors(
        self, field: Field, line: Trajectory, accuracy: Accuracy, schedule: Schedule
    ) -> Process:
        """The estimate's line less that of each draw, at the times of `line`, in the frame."""
        estimate = self.estimate

        def follow(parameters: PyTree) -> Followed:
            return follow_again(estimate.with_parameters(parameters), field, line, accuracy)

        # The estimate's line is followed as the others are, so that the solver's error cancels.
        everyone = jax.tree.map(
            lambda own, drawn: jnp.concatenate([own[None], drawn]), estimate.parameters, self.draws
        )
        lines = map_chunks(follow, everyone, chunk_size(estimate.terms), schedule)
        own = jax.tree.map(lambda part: part[0], lines)
        drawn = jax.tree.map(lambda part: part[1:], lines)
        errors = own.points - drawn.points

        # A draw that ran out of steps has no end, so it says nothing of the basins.
        strays = _strays(*jax.lax.stop_gradient((estimate, own.points[-1], drawn.points[:, -1])))
        unfinished = jnp.mean(~drawn.finished) > MOST_UNFINISHED
        return Process(
            errors=errors,
            covariance=winsorized(errors, field.to_bandwidths) + _rounding_variances(field, line),
            status=combine(
                flag(~lines.defined.all(), Status.NOT_FINITE),
                flag(unfinished | ~own.finished, Status.UNFINISHED_DRAWS),
            ),
            stray_share=jnp.mean(strays & drawn.finished, dtype=errors.dtype),
        )
