"""Tubes made of ellipsoids: what they hold, and their volume."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxband._xla import linalg
from jaxband._xla.batching import chunk_size, map_batches


def apply(matrices: Float[Array, "... d d"], vectors: Float[Array, "... d"]) -> list[Array]:
    """Matrices times vectors, as a list of components, which keeps the long axes innermost."""
    size = vectors.shape[-1]
    if size > 4:
        return list(jnp.einsum("...ab,...b->a...", matrices, vectors))
    return [
        dot(list(jnp.moveaxis(matrices[..., a, :], -1, 0)), split(vectors)) for a in range(size)
    ]


def split(vectors: Float[Array, "... d"]) -> list[Array]:
    """The components of vectors."""
    return list(jnp.unstack(vectors, axis=-1))


def dot(first: list[Array], second: list[Array]) -> Array:
    """The inner product of two lists of components."""
    return functools.reduce(jnp.add, map(jnp.multiply, first, second))


def inverse_axes(axes: Float[Array, "m d d"]) -> Float[Array, "m d d"]:
    """The inverses, with a first cross-section that is a point widened to a speck."""
    speck = jnp.where(jnp.linalg.trace(axes[0]) > 0, axes[0], 1e-4 * axes[1])
    return linalg.inverse(jnp.where((np.arange(len(axes)) == 0)[:, None, None], speck, axes))


def tube_gauge(
    points: Float[Array, "k d"], centers: Float[Array, "m d"], inverses: Float[Array, "m d d"]
) -> Float[Array, " k"]:
    """The square of the least factor on the axes with which the tube holds each point.

    Between two cross-sections the point's standardised offset moves along a segment. For balls
    whose centre and radius change linearly that is exact.
    """
    early = apply(inverses[:-1], points[:, None] - centers[:-1])
    late = apply(inverses[1:], points[:, None] - centers[1:])
    step = [a - b for a, b in zip(early, late, strict=True)]
    share = jnp.clip(-dot(late, step) / (dot(step, step) + 1e-12), 0, 1)
    nearest = [b + share * s for b, s in zip(late, step, strict=True)]
    return linalg.least(dot(nearest, nearest), -1)


def holds(
    centers: Array, axes: Array, points: Array, slack: Array, aligned: bool
) -> Bool[Array, ""]:
    """Whether a tube holds all the points: each at its own time if `aligned`, or else anywhere.

    A point may be moved by `slack` along each axis, which allows for rounding.
    """
    inverses = inverse_axes(axes)
    if aligned:
        offsets = points - centers
        standard = apply(inverses, jnp.sign(offsets) * jnp.maximum(jnp.abs(offsets) - slack, 0))
        return jnp.all(dot(standard, standard) <= 1 + 1e-5)
    gauge = map_batches(
        lambda x: tube_gauge(x, centers, inverses), points, chunk_size(centers.size)
    )
    at_start = jnp.all(jnp.abs(points - centers[0]) <= slack, axis=-1)
    return jnp.all((gauge <= 1 + 1e-5) | at_start) & jnp.isfinite(jnp.linalg.trace(axes[-1]))


@functools.cache
def _directions(dimension: int) -> np.ndarray:
    """Fixed unit vectors that average quadratic forms exactly."""
    if dimension == 2:
        angles = (np.arange(64) + 0.5) * 2 * np.pi / 64
        return np.stack([np.cos(angles), np.sin(angles)])
    normal = np.random.default_rng(0).normal(size=(-(-256 // dimension), dimension, dimension))
    frames = np.concatenate(list(np.linalg.qr(normal)[0]), axis=1)
    return np.concatenate([frames, -frames], axis=1)


def log_volume(centers: Float[Array, "m d"], axes: Float[Array, "m d d"]) -> Float[Array, ""]:
    """The log of the volume that the cross-section sweeps: its first, and all that it moves into.

    A place that the tube leaves and enters again counts twice.
    """
    dimension = centers.shape[-1]
    directions = _directions(dimension)
    # The volume is in proportion to each column's unit, so these need no derivative.
    units = jax.lax.stop_gradient(jnp.linalg.diagonal(axes).max(axis=0))[:, None]
    axes = axes / units
    steps = jnp.diff(centers, axis=0)[..., None] / units
    # The first cross-section, and those halfway between two times.
    is_point = jnp.linalg.trace(axes[0]) <= 0
    first = jnp.where(is_point, axes[1], axes[0])
    sections = jnp.concatenate([first[None], (axes[:-1] + axes[1:]) / 2])
    # The speed at which the boundary moves outwards in direction u is uᵀ (a + B u).
    motion = linalg.inverse(sections)[1:] @ jnp.concatenate(
        [steps, jnp.diff(axes, axis=0)], axis=-1
    )
    powers = np.vstack([np.ones(directions.shape[1]), directions])
    monomials = (directions[:, None] * powers).reshape(-1, directions.shape[1])
    outward = motion.reshape(len(motion), -1) @ monomials.astype(axes.dtype)
    shares = dimension * jnp.mean(jnp.where(outward > 0, outward, 0), axis=-1)
    volume = jnp.append(~is_point, shares) @ linalg.determinant(sections)
    log_ball = dimension / 2 * math.log(math.pi) - math.lgamma(dimension / 2 + 1)
    return jnp.log(volume) + jnp.log(units).sum() + log_ball
