"""An ensemble of plausible densities, and the errors that its lines give.

The default method makes one around each line, and a caller may bring their own.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxband._estimators.surface import Member
from jaxband._flow.accuracy import Accuracy
from jaxband._flow.field import Field
from jaxband._flow.solver import Solution, integrate
from jaxband._flow.trajectory import Trajectory
from jaxband._inference.bootstrap import MOST_UNFINISHED, Followed
from jaxband._inference.diagnostics import OTHER_MODE_VALLEY
from jaxband._inference.fit import Process
from jaxband._status import Status, combine, flag
from jaxband._xla import linalg
from jaxband._xla.batching import Schedule, chunk_size, map_chunks
from jaxband._xla.control import lean_scan, self_contained

# In mean squares: the most that one draw counts for in the covariance.
_LONGEST_DRAW = 30.0
_WINSOR_ROUNDS = 3
# In the draws' spread: a draw that another's noise would move so far keeps half of its derivative.
_WILDEST = 10.0

T = TypeVar("T")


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


class _Lines(NamedTuple):
    """The lines of a family of densities from one start."""

    family: Member
    field: Field
    line: Trajectory
    accuracy: Accuracy
    schedule: Schedule

    def solved(self, parameters: PyTree, known: Solution | None = None) -> Solution:
        surface, line = self.family.with_parameters(parameters), self.line
        return integrate(
            self.field, surface, line.points[0], self.accuracy, line.times[-1], known=known
        )

    def followed(self, parameters: PyTree, known: Solution | None = None) -> Followed:
        solution = self.solved(parameters, known)
        points = jax.vmap(solution.curve.at)(self.line.times)
        return Followed(points, solution.finished, solution.defined, jnp.asarray(True))

    def each(self, function: Callable[..., T], *items: PyTree) -> T:
        size = chunk_size(self.family.terms)
        return map_chunks(lambda one: function(*one), items, size, self.schedule)


@eqx.filter_custom_jvp
def _followed(lines: _Lines, everyone: PyTree) -> Followed:
    """The first parameters are the estimate's."""
    return lines.each(lines.followed, everyone)


@_followed.def_jvp
@self_contained
def _damped_jvp(
    primals: tuple[_Lines, PyTree], tangents: tuple[_Lines, PyTree]
) -> tuple[Followed, Followed]:
    """A draw that is very fast at some time, or passes a saddle, has a huge derivative there.

    It holds only for a tiny step, and a few such draws would swamp all the others. They show in how
    far another draw's noise would push them, and their part is damped.
    """
    lines, everyone = primals
    solutions = lines.each(lines.solved, everyone)

    def with_derivative(lines: _Lines, everyone: PyTree) -> Followed:
        return lines.each(lines.followed, everyone, solutions)

    found, changes = eqx.filter_jvp(with_derivative, primals, tangents)
    noises = jax.tree.map(lambda part: jnp.roll(part, -2, axis=0) - part[0], everyone)
    _, pushes = jax.jvp(lambda p: with_derivative(lines, p).points, (everyone,), (noises,))
    spreads = jnp.mean(lines.field.squared_length(found.points - found.points[0]), axis=0)
    ratios = lines.field.squared_length(pushes) / (_WILDEST**2 * spreads + 1e-30)
    damping = jax.lax.stop_gradient(jnp.nan_to_num(1 / (1 + ratios**4)))[..., None]
    own = changes.points[0]
    return found, changes._replace(points=own + damping * (changes.points - own))


def _at_rest(family: _Lines, everyone: PyTree, lines: Followed) -> Followed:
    """Each draw's last point becomes its own mode, if that is the further out."""

    def rest(parameters: PyTree, end: Array) -> tuple[Array, Array]:
        surface = family.family.with_parameters(parameters)
        solution = integrate(family.field, surface, end, family.accuracy, None)
        return solution.end, solution.finished

    ends = lines.points[:, -1]
    modes, arrived = family.each(rest, everyone, ends)
    errors = jax.lax.stop_gradient(jnp.stack([ends - ends[0], modes - ends[0]], axis=1))
    scatter = winsorized(errors, family.field.to_bandwidths).sum(axis=0)
    standard = linalg.apply(linalg.inverse(linalg.regular_cholesky(scatter)), errors)
    is_further = linalg.squared_norm(standard[:, 1]) > linalg.squared_norm(standard[:, 0])
    last = jnp.where(is_further.at[0].set(False)[:, None], modes, ends)
    return lines._replace(
        points=lines.points.at[:, -1].set(last), finished=lines.finished & arrived
    )


class Densities(NamedTuple):
    """An estimate, and other parameters for it that the data leave plausible."""

    estimate: Member
    #: Like `estimate.parameters`, with a leading axis.
    draws: PyTree

    def errors(
        self,
        field: Field,
        line: Trajectory,
        accuracy: Accuracy,
        schedule: Schedule,
        to_rest: bool = False,
    ) -> Process:
        """The estimate's line less that of each draw, at the times of `line`, in the frame.

        With `to_rest`, the last error is that of the draw's own mode, if that is the larger.
        """
        estimate = self.estimate
        # The estimate's line is followed as the others are, so that the solver's error cancels.
        everyone = jax.tree.map(
            lambda own, drawn: jnp.concatenate([own[None], drawn]), estimate.parameters, self.draws
        )
        family = _Lines(estimate, field, line, accuracy, schedule)
        lines = _followed(family, everyone)
        if to_rest:
            lines = _at_rest(family, everyone, lines)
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
