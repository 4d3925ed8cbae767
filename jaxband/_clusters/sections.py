"""Cross-sections of a ridge: the rows' mass and spread under kernels that are turned along it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from scipy import special

from jaxband._clusters.relief import Relief
from jaxband._sample.sample import Sample
from jaxband._xla import linalg
from jaxband._xla.control import compiled

# Of mean shift across the ridge, from a saddle to a test kernel's own crest.
_CREST_STEPS = 4
# Sets of kernels that one call of a contrast's program takes.
_SECTIONS_PER_PAGE = 6


def _squares(x: Float[Array, "... d"], matrices: Array, rows: Array) -> Float[Array, "... size"]:
    """‖W (Xᵢ − x)‖², where each x has a matrix W of its own."""
    offsets = [row - x[..., k, None] for k, row in enumerate(rows)]
    axes = (
        sum(line[..., k, None] * offset for k, offset in enumerate(offsets))
        for line in jnp.unstack(matrices, axis=-2)
    )
    return jnp.clip(jnp.asarray(sum(axis**2 for axis in axes)), 0, 1e6)


@compiled
def _crests(
    sample: Sample, start: Float[Array, "k d"], whiten: Array, project: Array, reach: Array
) -> tuple[Array]:
    """Each point after steps of mean shift across the ridge."""

    def placed(move: Array) -> Array:
        return sample.wrap(
            start + move if sample.walls is None else sample.walls.clip(start + move)
        )

    def step(_: int, move: Array) -> Array:
        def summand(rows: Array, weights: Array, _: Array) -> tuple[Array, Array]:
            terms = jnp.exp(-_squares(x, whiten, rows) / 2) * weights
            return terms.sum(axis=-1, keepdims=True), terms @ rows.T

        x = placed(move)
        total, moment = sample.total(summand)
        move += linalg.apply(project, (moment - total * x) / (total + 1e-30))
        return move / jnp.maximum(linalg.norm(linalg.apply(whiten, move)) / reach, 1)[:, None]

    return (placed(jax.lax.fori_loop(0, _CREST_STEPS, step, jnp.zeros_like(start))),)


@compiled
def _sums(
    sample: Sample, x: Float[Array, "k p d"], whiten: Array, across: Array
) -> tuple[Float[Array, "k p 2"], Float[Array, "k p 2 p 2"], Float[Array, "k p"]]:
    def terms(rows: Array) -> Array:
        heights = jnp.exp(-_squares(sample.wrap(x), whiten, rows) / 2)
        return jnp.stack([heights, heights * _squares(sample.wrap(x), across, rows)], axis=-2)

    # Without centring, k rows can give no difference of more than √k standard errors.
    covariance = jnp.einsum("kpakqb->kpaqb", sample.covariance(terms, centred=False))
    both = sample.total(lambda rows, *masses: terms(rows) @ jnp.stack(masses, axis=1))
    sums, squares = both[..., 0], both[..., 0, 1]
    # A dense cluster far out under a kernel adds to its sum and hardly to its noise. So a sum is
    # taken to be at least as noisy as that of rows which are spread evenly.
    least = squares * 2 ** (-sample.dimension / 2)
    lacking = jax.nn.relu(least - jnp.einsum("kpp->kp", covariance[:, :, 0, :, 0]))
    eye = jnp.eye(x.shape[1], dtype=x.dtype)
    return sums, covariance.at[:, :, 0, :, 0].add(lacking[..., None] * eye), squares / sums[..., 0]


def _share_inside(relief: Relief, x: np.ndarray, whiten: np.ndarray) -> np.ndarray:
    """The share of each kernel that lies between the walls."""
    walls = relief.domain

    # The kernel's walled columns are taken as independent. Its ends share the error of that.
    to_columns = walls.to_columns[walls.walled]
    spreads = np.linalg.norm(to_columns @ np.linalg.inv(whiten), axis=-1)
    low, high = (
        special.ndtr((end - x @ to_columns.T) / spreads) for end in walls.limits()[:, walls.walled]
    )
    return np.prod(high - low, axis=-1)


def _paged(
    relief: Relief, program: PyTree, batch: tuple[int, ...], *parts: np.ndarray
) -> list[np.ndarray]:
    """`Relief.paged` of a program of the rows, for arrays whose first axes are `batch`."""
    flat = tuple(part.reshape(-1, *part.shape[len(batch) :]) for part in parts)
    results = relief.paged(functools.partial(program, relief.smooth_rows), flat, _SECTIONS_PER_PAGE)
    return [part.astype(np.float64).reshape(*batch, *part.shape[1:]) for part in results]


class Readings(NamedTuple):
    """The sum of each kernel, and of it times the squared distance across; and their covariance."""

    sums: Float[np.ndarray, "... p 2"]
    covariance: Float[np.ndarray, "... p 2 p 2"]
    #: The weight of a typical row under each kernel; NaN if there is none at all.
    row_weights: Float[np.ndarray, "... p"]
    #: Whether the rows depend on each other.
    dependent: bool

    def of(self, *kernels: int) -> "Readings":
        """Those of some kernels alone."""
        some = list(kernels)
        covariance = self.covariance[..., some, :, :, :][..., some, :]
        return Readings(
            self.sums[..., some, :], covariance, self.row_weights[..., some], self.dependent
        )


class Sections(NamedTuple):
    """Gaussian kernels, each with the ridge's direction and its widths along and across that.

    Both are in z, or in `shapes` @ z. All broadcast against the points.
    """

    points: Float[np.ndarray, "... d"]
    directions: Float[np.ndarray, "... d"]
    widths: Float[np.ndarray, "... 2"]
    #: None of them shortens any step.
    shapes: Float[np.ndarray, "... d d"]

    def _matrices(self, relief: Relief) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those that whiten an offset, that whiten its part across, and that project onto that."""
        ruler = self.shapes @ relief.ruler
        units = np.broadcast_to(self.directions, self.points.shape)
        units = units / (np.linalg.norm(units, axis=-1, keepdims=True) + 1e-300)
        along = units[..., None] * units[..., None, :]
        project, widths = np.eye(relief.dimension) - along, np.minimum(self.widths, relief.widest())
        across = project / widths[..., 1:, None] @ ruler
        whiten = along / widths[..., :1, None] @ ruler + across
        return whiten, across, np.linalg.inv(ruler) @ project @ ruler

    def crests(self, relief: Relief, reach: float) -> Float[np.ndarray, "... d"]:
        """Where each kernel's sum is highest across the ridge, within so many of its widths.

        A valley may curve, so a point that went far in a straight line would climb out of it.
        """
        (whiten, _, project), batch = self._matrices(relief), self.points.shape[:-1]
        reaches = np.full(batch, reach)
        return _paged(relief, _crests, batch, self.points, whiten, project, reaches)[0]

    def read(self, relief: Relief) -> Readings:
        """The last of the leading axes has the kernels whose covariance is wanted."""
        whiten, across, _ = self._matrices(relief)
        sums, covariance, row_weights = _paged(
            relief, _sums, self.points.shape[:-2], self.points, whiten, across
        )
        scales = 1 / _share_inside(relief, self.points, whiten)[..., None]
        both = scales[..., None, None] * scales[..., None, None, :, :]
        dependent = relief.estimator.sample.sources is not None
        return Readings((sums * scales).clip(1e-100), covariance * both, row_weights, dependent)
