"""The kernel sum. Every pass over the data, in every stage, goes through this file."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxband._base import linalg
from jaxband._base.batching import chunk_size, map_batches, working_set
from jaxband._base.tracing import self_contained
from jaxband._density.kernels import Profile


class Jet(NamedTuple):
    """A function's value and derivatives at a point. Those not asked for are None."""

    value: Any
    gradient: Any = None
    hessian: Any = None

    def pulled_back(self, whiten: Float[Array, "d d"]) -> "Jet":
        """The derivatives in x, from those in z = whiten @ x."""
        return Jet(
            self.value,
            None if self.gradient is None else linalg.apply(whiten.T, self.gradient),
            None if self.hessian is None else linalg.sandwich(whiten.T, self.hessian),
        )

    def scaled(self, factor: Any) -> "Jet":
        """The jet of the function times a constant."""
        return jax.tree.map(lambda part: part * factor, self)


class Rows(eqx.Module):
    """Weighted points, in blocks small enough for the cache, with rows on the fast axis.

    Row i sits in block i mod `blocks`, so that data sharded by rows are sharded within each
    block, and the loop over blocks never moves them. `squares` weighs a variance.
    """

    points: Float[Array, "blocks d size"]
    weights: Float[Array, "blocks size"]
    squares: Float[Array, "blocks size"]
    count: int = eqx.field(static=True)
    prefetch: bool = eqx.field(static=True, default=True)

    @classmethod
    def of(
        cls,
        points: Float[Array, "d n"],
        weights: Float[Array, " n"],
        squares: Float[Array, " n"] | None = None,
    ) -> "Rows":
        """Cut points into blocks, filled up with rows of zero weight."""
        count = len(weights)
        blocks = -(-count // (working_set() // 16))
        size = count if blocks == 1 else -(-count // (blocks * 64)) * 64

        def cut(array: Array) -> Array:
            padding = [(0, 0)] * (array.ndim - 1) + [(0, blocks * size - count)]
            return jnp.moveaxis(
                jnp.pad(array, padding).reshape(*array.shape[:-1], -1, blocks), -1, 0
            )

        masses = cut(weights)
        return cls(cut(points), masses, masses**2 if squares is None else cut(squares), count)

    @property
    def size(self) -> int:
        """Rows in one block."""
        return self.points.shape[-1]

    def seldom_read(self) -> "Rows":
        """The same rows for a fallback, whose loops should be short to compile more than quick."""
        return dataclasses.replace(self, prefetch=False)

    def flat(self) -> tuple[Float[Array, "d n"], Float[Array, " n"]]:
        """The points and weights in their first order."""
        points = jnp.moveaxis(self.points, 0, -1).reshape(self.points.shape[1], -1)
        return points[:, : self.count], self.weights.T.reshape(-1)[: self.count]

    def fold(self, function: Callable[[Any, Array, Array, Array], Any], initial: Any) -> Any:
        """Carry a total through `function(total, points, weights, squares)`, block by block."""
        blocks = (self.points, self.weights, self.squares)
        if len(self.weights) == 1:
            return function(initial, *(part[0] for part in blocks))
        body = jax.checkpoint(function, prevent_cse=False)
        if not self.prefetch:
            return jax.lax.scan(lambda total, part: (body(total, *part), None), initial, blocks)[0]

        # Each step fetches the next one's block. Sliced where it is used, the block would be
        # fused into the arithmetic, which some versions of XLA then fail to vectorise.
        def step(carry: tuple[Any, Any], following: Array) -> tuple[tuple[Any, Any], None]:
            total, block = carry
            return (body(total, *block), tuple(part[following] for part in blocks)), None

        numbers = jnp.roll(jnp.arange(len(self.weights)), -1)
        return jax.lax.scan(step, (initial, tuple(part[0] for part in blocks)), numbers)[0][0]

    def total(self, function: Callable[[Array, Array, Array], Any]) -> Any:
        """The sum over blocks of `function(points, weights, squares)`."""
        first = (self.points[0], self.weights[0], self.squares[0])
        if len(self.weights) == 1:
            return function(*first)
        function = jax.jit(function, inline=True)  # traced once, for its shapes and for the loop
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *first))
        return self.fold(
            lambda total, *block: jax.tree.map(jnp.add, total, function(*block)), zeros
        )


@jax.custom_jvp
def offsets_from(
    z: Float[Array, "... d"], points: Float[Array, "d n"]
) -> tuple[Float[Array, "... d n"], Float[Array, "... n"]]:
    """z − Zᵢ and s = ‖z − Zᵢ‖²/2, by differences: a matrix product would cancel badly."""
    # Summed axis by axis, this fuses into the exponential's loop; a reduction would not.
    s = sum((z[..., k, None] - points[k]) ** 2 for k in range(len(points)))
    return z[..., None] - points, jnp.asarray(s) / 2


@offsets_from.defjvp
@self_contained
def _offsets_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Any, Any]:
    (offsets, s), (dz, dpoints) = offsets_from(*primals), tangents
    change = dz[..., None] - linalg.outer_ones(dpoints, dz.shape[:-1])
    return (offsets, s), (change, jnp.sum(offsets * change, axis=-2))


def weighted(terms: Float[Array, "... n"], weights: Float[Array, " n"]) -> Float[Array, "... n"]:
    """Each row's terms times its weight."""
    return terms * linalg.repeated(weights, terms.shape[:-1])


def over_points(
    function: Callable[..., Any], rows: Rows, z: Float[Array, "... d"], *more: Any
) -> Any:
    """`function(z, *more)`, for as many points at a time as fit beside a block of rows."""
    shape, size = z.shape[:-1], chunk_size(rows.size * z.shape[-1])
    if math.prod(shape) <= size:
        return function(z, *more)
    flat = jax.tree.map(lambda part: part.reshape(-1, *part.shape[len(shape) :]), (z, *more))
    results = map_batches(lambda chunk: function(*chunk), flat, size)
    return jax.tree.map(lambda part: part.reshape(shape + part.shape[1:]), results)


def kernel_sum(
    profile: Profile,
    rows: Rows,
    z: Float[Array, "... d"],
    order: int,
    stretch: Float[Array, "..."] | None = None,
) -> Jet:
    """Σᵢ wᵢ K((z − Zᵢ)/stretch), and its derivatives up to `order`."""
    dimension = z.shape[-1]

    def at(z: Array, stretch: Array | None) -> Jet:
        def sharpened(values: Array) -> Array:
            if stretch is None:
                return values
            return values * jnp.expand_dims(stretch**-2, range(stretch.ndim, values.ndim))

        def block(points: Array, weights: Array, _: Array) -> Jet:
            offsets, s = offsets_from(z, points)
            s = sharpened(s)

            def moment(factors: Array) -> Array:
                return sharpened(jnp.einsum("...dn,...n->...d", offsets, factors))

            value = profile(s, 0) @ weights
            if order == 0:
                return Jet(value)
            slope = weighted(profile(s, 1), weights)
            if order == 1:
                return Jet(value, -moment(slope))
            bend = weighted(profile(s, 2), weights)
            if dimension <= 3:
                parts = jnp.unstack(offsets, axis=-2)
                outer = jnp.stack([moment(part * bend) for part in parts], axis=-2)
            else:
                outer = sharpened((offsets * bend[..., None, :]) @ offsets.mT)
            total = slope.sum(axis=-1)[..., None, None] * jnp.eye(dimension, dtype=s.dtype)
            return Jet(value, -moment(slope), sharpened(outer - total))

        return rows.total(block)

    return over_points(at, rows, z, stretch)


def kernel_terms(
    profile: Profile, points: Float[Array, "d n"], z: Float[Array, "m d"], response: Jet
) -> Float[Array, "m c n"]:
    """Each row's term of the kernel sum at each z, passed through a linear map of the jet.

    `response` has parts (m, c), (m, c, d) and (m, c, d, d); one that is None is skipped.
    """
    offsets, s = offsets_from(z, points)
    terms = -linalg.product(response.gradient, offsets) * profile(s, 1)[:, None]
    if response.value is not None:
        terms += response.value[..., None] * profile(s, 0)[:, None]
    if response.hessian is not None:
        square = jnp.einsum("mcab,man,mbn->mcn", response.hessian, offsets, offsets)
        diagonal = jnp.einsum("mcaa->mc", response.hessian)[..., None]
        terms += square * profile(s, 2)[:, None] - diagonal * profile(s, 1)[:, None]
    return terms
