"""The default method: noisy densities near the line, each followed in full.

A draw's line costs nothing in n, and can stall at a mode or linger on a plateau that the estimate
runs through, which linear draws cannot.
"""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxband import _recipe as recipe
from jaxband._estimators.interpolant import Interpolant
from jaxband._inference.anchors import NoisyFields
from jaxband._inference.bootstrap import Followed, follow_again
from jaxband._inference.diagnostics import has_nowhere_to_go
from jaxband._inference.fit import Fit, Method, Process
from jaxband._inference.linearization import FittedLine
from jaxband._status import Status, combine, flag
from jaxband._xla import linalg, plan
from jaxband._xla.batching import chunk_size, map_chunks
from jaxband._xla.control import lean_scan

_WINSOR_ROUNDS = 3


def draw_accuracy(line: FittedLine) -> recipe.Accuracy:
    """That of the draws around a line."""
    return (
        recipe.ACCURACY.anchored if line.field.walls is None else recipe.ACCURACY.anchored_at_walls
    )


def _strays(surface: Interpolant, ends: Float[Array, "draws d"]) -> Bool[Array, " draws"]:
    """Whether each end is out of the anchors' reach, or across a valley from the first."""
    midpoints = (ends + ends[0]) / 2
    (at_end, between), (reached, _) = surface.log_height(jnp.stack([ends, midpoints]))
    valley = between < jnp.minimum(at_end, at_end[0]) + math.log(recipe.BASIN.other_mode_valley)
    return valley | ~reached


def winsorized(errors: Float[Array, "draws m d"], whiten: Array) -> Float[Array, "m d d"]:
    """The errors' second moments, with the longest ones shortened.

    One draw in a thousand that ends at another mode would otherwise set the band's shape.
    """
    squares = linalg.squared_norm(linalg.apply(whiten, errors)) + 1e-18

    def shorten(factors: Array, _: None) -> tuple[Array, None]:
        longest = recipe.NOISE.longest_draw * jnp.mean(factors**2 * squares, axis=0)
        return jnp.exp(-jnp.log1p((squares / longest) ** 4) / 8), None

    factors, _ = lean_scan(shorten, jnp.ones_like(squares), None, _WINSOR_ROUNDS)
    shortened = jnp.moveaxis(errors * factors[..., None], 0, -1)
    return jnp.einsum("mab,mcb->mac", shortened, shortened) / len(errors)


def _rounding_variances(line: FittedLine) -> Float[Array, "m d d"]:
    """A line's own rounding, which keeps the band open where the draws are too close to differ."""
    points = jax.lax.stop_gradient(line.trajectory.points)
    extent = (points**2 + points[0] ** 2)[:, None] + jax.lax.stop_gradient(line.bandwidths[0])
    eye = jnp.eye(points.shape[1], dtype=points.dtype)
    has_moved = line.trajectory.times[:, None, None] > 0
    return has_moved * float(jnp.finfo(points.dtype).eps) ** 2 * extent * eye


class AdaptiveBootstrap(Method):
    """The default: each draw adds noise to the adaptive estimate, and solves for the line again.

    The noise is the bootstrap's normal limit, and a random multiple of the estimate's guess at its
    own bias. It is drawn at about a hundred points around the line, so that the cost of a draw does
    not depend on the number of rows. It serves up to eight columns, and takes no `kernel`,
    `estimator` or `bias_correction`, and no `bandwidth` but `"auto"` or `"adaptive"`. Its rule may
    improve between releases.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> method = jb.AdaptiveBootstrap()
        >>> jb.confidence_band(jax.random.key(1), data, [1.0, 0.5], method=method).message
        'ok'
    """

    is_coupled: ClassVar[bool] = True
    tests_its_start: ClassVar[bool] = True

    def draw(self, key: PRNGKeyArray, fit: Fit, num_draws: int) -> Process:
        line = fit.line
        fields = NoisyFields.near(key, line, num_draws, fit.joint)
        at_once = chunk_size(4 * fields.surface.coefficients.size)
        # An accelerator would wait on every chunk's solver, so with several it never asks.
        fixed_steps = not plan.current().cheap_branches and num_draws >= at_once

        def follow(coefficients: Array) -> Followed:
            drawn = fields.surface.with_values(coefficients)
            return follow_again(
                drawn, line.field, line.trajectory, draw_accuracy(line), fixed_steps
            )

        lines = map_chunks(follow, fields.coefficients, at_once, fit.schedule)
        # Measured from the line without noise, the error of interpolating cancels.
        errors = lines.points[0] - lines.points[1:]
        covariance = winsorized(errors, fields.surface.whiten) + _rounding_variances(line)

        # A draw that ran out of steps has no end, so it says nothing of the basins.
        strays = _strays(*jax.lax.stop_gradient((fields.surface, lines.points[:, -1])))
        kinds = jnp.stack([strays & lines.finished, ~lines.finished])
        stray_share, unfinished_share = jnp.mean(kinds[:, 1:], axis=1, dtype=errors.dtype)
        unfinished = ~lines.finished[0] | (unfinished_share > recipe.RESAMPLING.most_unfinished)
        status = combine(
            fields.status,
            flag(fields.flat_start & has_nowhere_to_go(line), Status.CRITICAL_START),
            flag(unfinished, Status.UNFINISHED_DRAWS),
        )
        process = Process(errors, covariance, status=status, stray_share=stray_share)
        return process.converted(fit.frame.outward)
