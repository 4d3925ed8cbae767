"""What lines, draws and bands share: a trajectory, the frame that it is in, and a status."""

import dataclasses
from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxband._flow.trajectory import Trajectory
from jaxband._inputs import notices
from jaxband._inputs.header import Header
from jaxband._sample.frame import Frame, Magnitude, restore_scale
from jaxband._status import Status, combine, flag
from jaxband._xla.placement import on_host

T = TypeVar("T")


class Result(eqx.Module):
    """A result along one line, or along k lines on a leading axis.

    The line stays in its frame until it is read, since float32 may not hold it in the caller's.
    """

    trajectory: Trajectory
    frame: Frame
    #: The last time, in the caller's unit; exactly as given, if it was.
    horizon: Magnitude
    #: The distance along each axis that matters: a band's extent, or a share of the bandwidth.
    resolution: Float[Array, "... d"]
    status: Int[Array, "..."]
    header: Header = eqx.field(static=True, default=Header(), kw_only=True)

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The data's column names, or None."""
        return self.header.columns

    @property
    def times(self) -> Float[Array, "... m"]:
        """From 0 to the horizon; closer together where the line changes quickly."""
        last = jax.tree.map(lambda part: part[..., None], on_host(self.horizon))
        return restore_scale(self.trajectory.fractions, last)

    def checked(self, traced: bool) -> Self:
        """With `LOW_PRECISION` if traced code, which cannot widen them, would lose the numbers."""
        size = jnp.abs(self.frame.origin + self.frame.outward(self.trajectory.points)).max(axis=0)
        coarse = jnp.any(size * float(jnp.finfo(size.dtype).eps) > self.resolution / 10)
        lost = coarse | ~((self.horizon.value() > 0) & (self.horizon.value() < jnp.inf))
        status = combine(self.status, flag(traced & lost, Status.LOW_PRECISION))
        return dataclasses.replace(self, status=status)

    @property
    def ok(self) -> Bool[Array, "..."]:
        """Whether the status is `Status.OK`."""
        return jnp.logical_not(self.status)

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

    def __getitem__(self, index: int | slice | Array) -> Self:
        """The result for one of several starts."""
        if not jnp.ndim(self.status):
            raise TypeError(f"This {type(self).__name__} has one start, so it cannot be indexed.")
        if isinstance(index, int) and not -len(self.status) <= index < len(self.status):
            raise IndexError(f"There are {len(self.status)} starts, and none numbered {index}.")
        return jax.tree.map(lambda leaf: leaf[index], self)


def with_header(results: T, header: Header) -> T:
    """The results with the data's header. Programs never see that, so as not to compile anew."""

    def named(node: object) -> object:
        return dataclasses.replace(node, header=header) if isinstance(node, Result) else node

    return jax.tree.map(named, results, is_leaf=lambda node: isinstance(node, Result))
