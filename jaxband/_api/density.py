"""What an estimate and a known truth offer the caller."""

import abc
import dataclasses
import functools
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxband._estimators.surface import Surface
from jaxband._inputs.header import Header
from jaxband._inputs.options import as_count, as_key
from jaxband._inputs.points import as_centred
from jaxband._sample.frame import Frame
from jaxband._status import failed
from jaxband._types import Points
from jaxband._xla import linalg
from jaxband._xla.batching import POINTS_PER_GROUP, map_filled
from jaxband._xla.control import compiled, fetch, is_nested
from jaxband._xla.limits import require_memory

# Points that one call of the program for `pdf` can take.
_POINTS_PER_PAGE = 2048


class Density(eqx.Module):
    """A `Surface` with the frame that it is in, and so a density in the caller's units."""

    frame: Frame
    header: Header = eqx.field(static=True)

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The data's column names, or None."""
        return self.header.columns

    @property
    @abc.abstractmethod
    def surface(self) -> Surface:
        """The density in the frame."""

    @property
    @abc.abstractmethod
    def terms(self) -> int:
        """How many rows or components an evaluation sums at once."""

    @abc.abstractmethod
    def draw_in_frame(self, key: PRNGKeyArray, count: int) -> Float[Array, "count d"]:
        """Independent draws, in the frame."""

    @abc.abstractmethod
    def covariance_in_frame(self) -> Float[Array, "d d"]:
        """The covariance of the rows or of a draw, for metric="std"."""

    @property
    def status(self) -> Int[Array, ""]:
        """`Status.OK`, unless input under `jit` was bad; then every value is NaN."""
        return self.frame.status

    @property
    def origin(self) -> Float[Array, " d"]:
        """The point that the frame is centred on."""
        return self.frame.origin

    def unnamed(self) -> Self:
        """Without the columns' names and units, so that new ones compile nothing."""
        return self if self.header == Header() else dataclasses.replace(self, header=Header())

    def resolution(self) -> Float[Array, " d"]:
        """Along each of the caller's axes, a tenth of the length over which the density changes."""
        scale = self.frame.outward.matrix(self.surface.scale(jnp.zeros_like(self.origin)))
        return 0.1 / linalg.largest(jnp.abs(linalg.whitener(scale)), 0)

    def _evaluate(self, x: Points, order: int) -> Array:
        offsets = as_centred(x, "x", self.origin, self.header)
        if is_nested(self, offsets) or not isinstance(offsets, np.ndarray):
            return _derivative(self.unnamed(), offsets, order)
        # In pages of one size, so that any number of points needs one compilation.
        flat, size = offsets.reshape(-1, len(self.origin)), _POINTS_PER_PAGE
        pages = [flat[first : first + size] for first in range(0, max(len(flat), 1), size)]
        padded = ((np.pad(p, ((0, size - len(p)), (0, 0))), np.int32(len(p))) for p in pages)
        values = np.concatenate([fetch(_page(self.unnamed(), *page, order)) for page in padded])
        return jax.device_put(values[: len(flat)].reshape(offsets.shape[:-1] + values.shape[1:]))

    def pdf(self, x: Points) -> Float[Array, "..."]:
        """The density at x, which is `(d,)` or `(..., d)`."""
        return self._evaluate(x, 0)

    def gradient(self, x: Points) -> Float[Array, "... d"]:
        """The gradient of the density at x."""
        return self._evaluate(x, 1)

    def hessian(self, x: Points) -> Float[Array, "... d d"]:
        """The Hessian of the density at x."""
        return self._evaluate(x, 2)

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
        """n independent draws from the density, as the rows of an array."""
        key, n = as_key(key, "sample(key, n)"), as_count(n, "n", 1)
        require_memory(32 * n * len(self.origin), f"n={n:,} draws", "Draw them in batches.")
        return self.frame.restore(*_sample(self.unnamed(), key, n))


@compiled
def _derivative(density: Density, offsets: Array, order: int) -> Array:
    jet = density.surface.jet(density.frame.inward(offsets), order)
    values, domain = density.frame.outward_jet(jet)[order], density.frame.domain
    if domain is not None and domain.walls:
        low, high = domain.limits() + jnp.abs(domain.ends) * np.array([[-1], [1]], np.int8) * 1e-6
        outside = ((offsets < low) | (offsets > high)).any(axis=-1)
        values = jnp.where(outside.reshape(outside.shape + (1,) * order), 0, values)
    return jnp.where(failed(density.status), jnp.nan, values)


@compiled
def _page(density: Density, offsets: Array, count: Array, order: int) -> Array:
    """`_derivative` at the first `count` points."""
    at = functools.partial(_derivative, density, order=order)
    return map_filled(at, offsets, count, POINTS_PER_GROUP)


@compiled
def _sample(density: Density, key: PRNGKeyArray, count: int) -> tuple[Array, Array]:
    draws = density.frame.into_period(density.draw_in_frame(key, count))
    draws = jnp.where(failed(density.status), jnp.nan, draws)
    return draws, density.resolution()
