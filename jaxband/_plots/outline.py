"""The shadow of a tube on two columns, as polygons."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxband._inference import geometry
from jaxband._xla.batching import chunk_size, map_batches
from jaxband._xla.control import compiled

_RESOLUTION = 400


def project(axes: np.ndarray | Array, pair: list[int]) -> np.ndarray:
    """The axes of each ellipsoid's exact projection, as lower-triangular 2 × 2 matrices."""
    rows = np.asarray(axes, np.float64)[..., pair, :]
    lower = np.linalg.qr(rows.swapaxes(-1, -2)).R.swapaxes(-1, -2)
    return lower * np.where(np.diagonal(lower, 0, -2, -1) < 0, -1, 1)[..., None, :]


def ellipses(centers: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Closed polygons `(k, 73, 2)` around projected ellipsoids."""
    angles = np.linspace(0, 2 * np.pi, 73)
    return centers[:, None] + np.stack([np.cos(angles), np.sin(angles)], axis=-1) @ axes.mT


@compiled
def _gauge(points: Array, centers: Array, axes: Array) -> Array:
    inverses = geometry.inverse_axes(axes)
    size = chunk_size(centers.size)
    return map_batches(lambda part: geometry.tube_gauge(part, centers, inverses), points, size)


def outline(
    centers: np.ndarray, axes: np.ndarray, limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and matplotlib path codes of the union of `(m, 2)` ellipses and their joins.

    It ends at the walls, whose low and high `limits` are `(2, 2)`.
    """
    from contourpy import contour_generator

    # In a frame where the tube is about round, a grid resolves even a long, thin one.
    rim = ellipses(centers, axes).reshape(-1, 2)
    middle, frame = rim.mean(axis=0), np.linalg.cholesky(np.cov(rim.T))
    unframe = np.linalg.inv(frame)
    rim = (rim - middle) @ unframe.T
    xs, ys = np.linspace(rim.min(axis=0) - 0.05, rim.max(axis=0) + 0.05, _RESOLUTION).T
    grid = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
    parts = (grid, (centers - middle) @ unframe.T, unframe @ axes)
    gauge = np.sqrt(_gauge(*(jnp.asarray(part, jnp.float32) for part in parts)))
    # Clipping alone would smear what lies behind a wall along it.
    places = grid @ frame.T + middle
    behind = np.maximum(limits[0] - places, places - limits[1]) / np.linalg.norm(frame, axis=1)
    gauge = np.maximum(gauge, 1 + behind.max(axis=1))
    generator = contour_generator(xs, ys, gauge.reshape(len(ys), len(xs)), fill_type="OuterCode")
    polygons: PyTree = generator.filled(-1, 1)
    vertices, codes = polygons
    return np.clip(np.concatenate(vertices) @ frame.T + middle, *limits), np.concatenate(codes)
