"""From draws of the error to a band: the factor on a shape that gives the level."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxband._bands import geometry
from jaxband._bands.band import Band
from jaxband._bands.quantile import log_maximum, smooth_quantile
from jaxband._bands.shapes import Shape, Spread
from jaxband._base import linalg
from jaxband._base.batching import chunk_size, map_chunks
from jaxband._base.status import Status, combine, failed, flag
from jaxband._draws.result import ErrorDraws
from jaxband._inputs.options import Magnitude

# −ζ(1/2)/√(2π). Between two grid times Brownian motion overshoots its values there by this many
# standard deviations of a step (Broadie, Glasserman and Kou).
_OVERSHOOT = 0.5826
# The fewest draws that should lie beyond the quantile, on its thinner side.
_TAIL_DRAWS = 10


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
            error, squares = error * stretch[:, None], squares * stretch**2
        if coverage == "geometric":
            # The truth that this error implies, in the tube that will be reported. A tube around
            # the draw would carry radii that belong to other places, and covers too little.
            squares = geometry.tube_gauge(center - error, center, inverses)
        return log_maximum(squares[1:])

    cost = center.size * (len(center) if coverage == "geometric" else 1)
    return map_chunks(one, errors, chunk_size(cost))


def band_from(draws: ErrorDraws, level: Float[Array, ""], shape: Shape, coverage: str) -> Band:
    """Calibrate one line's draws, inside a program."""
    track, root = draws._track, jnp.linalg.cholesky(draws.metric)
    unroot = linalg.inverse(root)
    covariance = unroot @ draws.covariance @ unroot.T
    outline = shape.axes(
        Spread(track.times, track.fractions, covariance, jnp.exp(-draws._log_rate))
    )
    chex.assert_equal_shape([outline, covariance], exception_type=ValueError)
    sizes = linalg.diagonal(outline)
    usable = jnp.isfinite(outline).all() & (sizes[1:] > 0).all() & (sizes[0] >= 0).all()

    # At about the errors' own size, so that no square leaves the range of float32.
    guess = jax.lax.stop_gradient(jnp.sqrt(linalg.trace(covariance).max()) / sizes.max())
    outline = (guess * outline).astype(root.dtype)
    logs = log_suprema(draws.errors, draws._roughness, track.centred, root @ outline, coverage)
    log_factor, log_error = smooth_quantile(logs, level)

    possible = (level > 0) & (level < 1)
    status = combine(
        draws.status,
        flag(~possible, Status.INVALID_LEVEL),
        flag(~usable & ~failed(draws.status), Status.INVALID_SHAPE),
        flag(~jnp.isfinite(log_factor), Status.NOT_FINITE),
        flag(len(logs) * jnp.minimum(level, 1 - level) < _TAIL_DRAWS - 0.01, Status.FEW_DRAWS),
    )
    # Draws that failed are NaN already.
    factor = jnp.where(possible & usable & jnp.isfinite(log_factor), jnp.exp(log_factor), jnp.nan)
    longest = linalg.safe_sqrt(jnp.linalg.eigvalsh(outline @ outline.mT)[:, -1])
    axes = factor * root @ outline
    volume = geometry.log_volume(track.centred, axes) - linalg.log_determinant(root)
    return Band(
        dataclasses.replace(track, scale=linalg.norm(axes).max(axis=0)),
        status,
        draws.columns,
        factor * longest,
        axes,
        draws.covariance,
        draws.bandwidth,
        draws.metric,
        level,
        factor * guess,
        factor * guess * log_error,
        draws.stray_share,
        Magnitude.from_log(volume),
        coverage,
    )
