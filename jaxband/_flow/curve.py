"""What lines, draws and bands share: a curve in the caller's units, and a status."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxband._base.status import Status, flag
from jaxband._inputs import notices
from jaxband._inputs.options import Magnitude
from jaxband._inputs.points import restore_points, restore_scale


class Track(eqx.Module):
    """Times and points, held in a form that loses nothing in float32."""

    fractions: Float[Array, "... m"]
    horizon: Magnitude
    centred: Float[Array, "... m d"]
    origin: Float[Array, "... d"]
    #: The distance along each axis that matters: a band's extent, or a share of the bandwidth.
    scale: Float[Array, "... d"]

    @property
    def times(self) -> Float[Array, "... m"]:
        """The times in the caller's unit."""
        return restore_scale(self.fractions, jax.tree.map(lambda a: a[..., None], self.horizon))

    @property
    def points(self) -> Float[Array, "... m d"]:
        """The points in the caller's coordinates."""
        return self.restore(self.centred)

    def restore(self, centred: Float[Array, "... k d"]) -> Float[Array, "... k d"]:
        """Other centred points in the caller's coordinates."""
        return restore_points(centred, self.origin[..., None, :], 1e-3 * self.scale[..., None, :])

    def precision_status(self) -> Int[Array, ""]:
        """`LOW_PRECISION` if traced code, which cannot widen them, would lose the numbers."""
        size = jnp.abs(self.origin + self.centred).max(axis=0)
        coarse = size * float(jnp.finfo(size.dtype).eps) > 0.1 * self.scale
        horizon = self.horizon.value()
        lost = jnp.any(coarse) | ~((horizon > 0) & (horizon < jnp.inf))
        return flag(lost, Status.LOW_PRECISION)


class Curve(eqx.Module):
    """A result along one line, or along k lines on a leading axis."""

    _track: Track
    status: Int[Array, "..."]
    columns: tuple[str, ...] | None = eqx.field(static=True)

    @property
    def times(self) -> Float[Array, "... m"]:
        """From 0 to the horizon; closer together where the line changes quickly."""
        return self._track.times

    @property
    def ok(self) -> Bool[Array, "..."]:
        """Whether the status is `Status.OK`."""
        return self.status == 0

    @property
    def message(self) -> str:
        """The cause and the remedy if the result is not ok."""
        return notices.describe(self.status, getattr(self, "stray_share", None))

    def __len__(self) -> int:
        """The number of starts, if there are several."""
        if not jnp.ndim(self.status):
            raise TypeError(f"This {type(self).__name__} has one start, so it has no length.")
        return len(self.status)

    def __bool__(self) -> bool:
        return True  # Python would otherwise ask `__len__`.

    def __getitem__(self, index: Any) -> Self:
        """The result for one of several starts."""
        if not jnp.ndim(self.status):
            raise TypeError(f"This {type(self).__name__} has one start, so it cannot be indexed.")
        if isinstance(index, int) and not -len(self.status) <= index < len(self.status):
            raise IndexError(f"There are {len(self.status)} starts, and none numbered {index}.")
        return jax.tree.map(lambda leaf: leaf[index], self)
