"""From draws of the error to a band: the factor on a shape that gives the level."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxband._inference import geometry
from jaxband._inference.draws import Draws
from jaxband._inference.quantile import log_maximum, smooth_quantile
from jaxband._inference.shapes import Ellipsoidal, Shape, Spread
from jaxband._status import Status, combine, failed, flag
from jaxband._xla import linalg, spectra
from jaxband._xla.batching import chunk_size, map_chunks
from jaxband._xla.control import require_shape

#: The fewest draws that should lie beyond the quantile, on its thinner side.
TAIL_DRAWS = 10
# The default cross-section is at most this times the least that holds every draw at its time.
_WIDEST_BAND = 1.5

# −ζ(1/2)/√(2π). Between two grid times Brownian motion overshoots its values there by this many
# standard deviations of a step (Broadie, Glasserman and Kou).
_OVERSHOOT = 0.5826


class Target(eqx.Module):
    """What a band is calibrated to: a level, a shape, and "time_aligned" or "geometric"."""

    level: Float[Array, ""]
    shape: Shape
    coverage: str = eqx.field(static=True)


class Tube(NamedTuple):
    """A calibrated band in the frame: its axes are `factor` times the shape's."""

    axes: Float[Array, "m d d"]
    radius: Float[Array, " m"]
    factor: Float[Array, ""]
    #: The factor's Monte Carlo standard error, relative to it.
    relative_error: Float[Array, ""]
    log_volume: Float[Array, ""]
    status: Int[Array, ""]


def log_suprema(
    errors: Float[Array, "draws m d"],
    roughness: Float[Array, "m d d"] | None,
    center: Float[Array, "m d"],
    axes: Float[Array, "m d d"],
    coverage: str,
) -> Float[Array, " draws"]:
    """For each draw, the log of the least factor on the axes that would have covered the line."""
    inverses = geometry.inverse_axes(axes)
    steps = None if roughness is None else inverses @ roughness @ inverses.mT

    def one(error: Array) -> Array:
        standard = geometry.apply(inverses, error)
        squares = geometry.dot(standard, standard)
        if steps is not None:
            outward = geometry.dot(standard, geometry.apply(steps, jnp.stack(standard, axis=-1)))
            stretch = 1 + _OVERSHOOT * linalg.safe_sqrt(outward) / (squares + 1e-12)
            error = error * stretch[:, None]
            squares = squares * stretch**2
        if coverage == "geometric":
            # The truth that this error implies, in the tube that will be reported. A tube around
            # the draw would carry radii that belong to other places, and covers too little.
            squares = geometry.tube_gauge(center - error, center, inverses)
        return log_maximum(squares[1:])

    cost = center.size * (len(center) if coverage == "geometric" else 1)
    return map_chunks(one, errors, chunk_size(cost))


class Factor(NamedTuple):
    """The log factor on a shape's outline, its standard error, and the share of draws above it."""

    log: Float[Array, "..."]
    error: Float[Array, "..."]
    tail: Float[Array, "..."]
    #: Bonferroni's share of the misses for each line.
    own_tail: Float[Array, "..."]


class _Outline(NamedTuple):
    """A shape's axes, times a guess at their factor."""

    axes: Float[Array, "m d d"]
    guess: Float[Array, ""] | float
    #: Whether the shape's axes were valid.
    usable: Bool[Array, ""] | np.bool_


def _is_default(shape: Shape) -> bool:
    """A subclass of the default may return any axes, and so is treated as a caller's shape."""
    return type(shape) is Ellipsoidal


def _outline(draws: Draws, spread: Spread, shape: Shape) -> _Outline:
    outline = shape.axes(spread)
    require_shape(outline, draws.covariance.shape, "shape must return axes of shape (m, d, d).")
    if _is_default(shape):
        return _Outline(outline, 1.0, np.True_)
    count, dimension, _ = outline.shape
    positive = (outline > 0) | ((outline == 0) & (np.arange(count) == 0)[:, None, None])
    usable = jnp.all(jnp.isfinite(outline) & (positive | ~np.eye(dimension, dtype=bool)))
    # At about the errors' own size, so that no square leaves the range of float32.
    guess = jax.lax.stop_gradient(jnp.sqrt(draws.covariance.max()) / outline.max())
    return _Outline((guess * outline).astype(draws.errors.dtype), guess, usable)


def statistics(draws: Draws, spread: Spread, target: Target) -> Float[Array, " draws"]:
    """`log_suprema` of one line's draws, for the target's shape."""
    outline = _outline(draws, spread, target.shape).axes
    center = draws.trajectory.points
    return log_suprema(draws.errors, draws.roughness, center, outline, target.coverage)


def joint_factors(logs: Float[Array, "starts draws"], level: Array, coupled: bool) -> Factor:
    """For each start's `statistics`, a factor such that all lines are held at once.

    Coupled draws are draws of all the errors together. Each start's statistic is then measured
    from its own quantile, in its own spread, and the largest over the starts is calibrated. Other
    draws get Bonferroni's bound. A start without numbers takes no part.
    """
    known = jnp.isfinite(logs).all(axis=1)
    logs = jnp.where(known[:, None], logs, jnp.linspace(0, 1, logs.shape[1], dtype=logs.dtype))
    own_tail = (1 - level) / jnp.maximum(known.sum(), 1)
    tail = 1 - level if coupled else own_tail
    factors, errors = jax.vmap(smooth_quantile, (0, None))(logs, 1 - tail)
    if coupled:
        spreads = logs.std(axis=1)
        excess = (logs - factors[:, None]) / spreads[:, None]
        largest = jax.nn.logsumexp(excess * 100, axis=0, where=known[:, None]) / 100
        common, error = smooth_quantile(largest, level)
        factors = factors + common * spreads
        errors = jnp.hypot(errors, error * spreads)
    tails = (jnp.full_like(errors, share) for share in (tail, own_tail))
    return Factor(jnp.where(known, factors, jnp.nan), errors, *tails)


def _cut_back(
    factor: Float[Array, ""], outline: Float[Array, "m d d"], errors: Float[Array, "draws m d"]
) -> Float[Array, " m"]:
    """The factor at each time, so that no cross-section is far beyond all draws.

    Heavy tails at one time call for a factor that is absurd at others. The same draws are held.
    """
    standard = geometry.apply(geometry.inverse_axes(outline), errors)
    outermost = linalg.largest(geometry.dot(standard, standard), 0)
    most = _WIDEST_BAND * jnp.sqrt(outermost + 1e-12)
    return jnp.where(most < factor, most, factor)


def calibrate_tube(
    draws: Draws, spread: Spread, target: Target, found: Factor | None = None
) -> Tube:
    """The multiple of the target's shape that holds a share `level` of one line's draws.

    Joint calibration has `found` the factor already.
    """
    outline, guess, usable = _outline(draws, spread, target.shape)
    level = target.level
    if found is None:
        quantile, error = smooth_quantile(statistics(draws, spread, target), level)
        found = Factor(quantile, error, 1 - level, 1 - level)
    line = draws.trajectory
    log_factor = found.log

    possible = (level > 0) & (level < 1)
    tail_draws = len(draws.errors) * jnp.minimum(level, found.tail)
    status = combine(
        line.status,
        flag(~possible, Status.INVALID_LEVEL),
        flag(~usable & ~failed(line.status), Status.INVALID_SHAPE),
        flag(~jnp.isfinite(log_factor), Status.NOT_FINITE),
        flag(tail_draws < TAIL_DRAWS - 0.01, Status.FEW_DRAWS),
    )
    # Draws that failed are NaN already.
    factor = jnp.where(possible & usable & jnp.isfinite(log_factor), jnp.exp(log_factor), jnp.nan)
    factors = jnp.broadcast_to(factor, len(outline))
    if _is_default(target.shape):
        factors = _cut_back(factor, outline, draws.errors)
    axes = factors[:, None, None] * outline
    if draws.onward is not None:
        keep_shape = not _is_default(target.shape)
        axes = draws.onward.widened(axes, line.fractions, found.own_tail, keep_shape)
    radius = linalg.safe_sqrt(spectra.largest_eigenvalue(axes @ axes.mT))
    return Tube(
        axes=axes,
        radius=radius,
        factor=factor * guess,
        relative_error=found.error,
        log_volume=geometry.log_volume(line.points, axes),
        status=status,
    )
