"""Weighted points in blocks. Every pass over the data, in every stage, goes through this file."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxband._base.batching import chunk_size, working_set
from jaxband._base.tracing import either, lean_scan

#: Maps a block's points `(d, size)`, weights and squares to its part of a sum.
Summand = Callable[[Array, Array, Array], Any]

# Shorter blocks would spend their time in the loop.
_SHORTEST = 2048


class Rows(eqx.Module):
    """Weighted points, in blocks small enough for the cache, with rows on the fast axis.

    Row i sits in block i mod `blocks`, so that data sharded by rows are sharded within each
    block, and the loop over blocks never moves them. `squares` weighs a variance.
    """

    points: Float[Array, "blocks d size"]
    weights: Float[Array, "blocks size"]
    squares: Float[Array, "blocks size"]
    count: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        points: Float[Array, "d n"],
        weights: Float[Array, " n"],
        squares: Float[Array, " n"] | None = None,
        *,
        terms: int = 16,
        unit: int = 64,
    ) -> "Rows":
        """Cut points into blocks whose `terms` numbers a row fit in the working set.

        If there are several, rows of zero weight fill them up to a multiple of `unit`.
        """
        count, most = len(weights), max(working_set() // terms, _SHORTEST)
        unit = min(unit, most)
        blocks = -(-count // (most // unit * unit))
        size = count if blocks == 1 else -(-count // (blocks * unit)) * unit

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

    def points_at_once(self) -> int:
        """For how many points the terms of one block fit in the working set."""
        return chunk_size(self.size * self.points.shape[-2])

    def scaled(self, factor: Any) -> "Rows":
        """The same rows with their points times a factor."""
        return Rows(self.points * factor, self.weights, self.squares, self.count)

    def flat(self) -> tuple[Float[Array, "d n"], Float[Array, " n"]]:
        """The points and weights in their first order."""
        points = jnp.moveaxis(self.points, 0, -1).reshape(self.points.shape[1], -1)
        return points[:, : self.count], self.weights.T.reshape(-1)[: self.count]

    def fold(self, function: Callable[[Any, Array, Array, Array], Any], initial: Any) -> Any:
        """Carry a total through `function(total, points, weights, squares)`, block by block."""
        blocks = (self.points, self.weights, self.squares)
        if len(self.weights) == 1:
            return function(initial, *(part[0] for part in blocks))
        return lean_scan(lambda total, block: (function(total, *block), None), initial, blocks)[0]

    def total(self, summand: Summand) -> Any:
        """The sum over blocks."""
        return self.deferred_total(summand)()

    def deferred_total(self, summand: Summand) -> Callable[[], Any]:
        """`total` as a branch. Its kernels depend on the size of the blocks, not their number."""
        first = (self.points[0], self.weights[0], self.squares[0])
        if len(self.weights) == 1:
            return lambda: summand(*first)
        summand = jax.jit(summand, inline=True)  # traced once, for its shapes and for the loop
        shapes = jax.eval_shape(summand, *first)

        def zeros() -> Any:
            return jax.tree.map(jnp.zeros_like, shapes)

        # The branch is always taken. It keeps XLA from fusing the slicing into the arithmetic,
        # which would then be compiled once for each number of blocks, and not be vectorised.
        def step(total: Any, block: tuple[Array, ...]) -> tuple[Any, None]:
            part = either(block[0] >= 0, lambda: summand(*block[1:]), zeros)
            return jax.tree.map(jnp.add, total, part), None

        blocks = (jnp.arange(len(self.weights)), self.points, self.weights, self.squares)
        return lambda: lean_scan(step, zeros(), blocks)[0]
