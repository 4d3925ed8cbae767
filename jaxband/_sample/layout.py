"""How rows are cut into blocks that fit the cache, with the rows on the fast axis."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxband import _recipe as recipe
from jaxband._xla import plan

_GOLDEN = 0.6180339887


def size_class(count: int) -> tuple[int, int]:
    """The fewest and the most rows of the samples that share a program with one of `count`."""
    if count <= recipe.ROWS.small_capacity:
        return 0, recipe.ROWS.small_capacity
    below, capacity = recipe.ROWS.small_capacity, recipe.ROWS.large_capacity
    while capacity < count:
        # Past some millions of rows, padding costs more memory than a compilation is worth.
        below, capacity = (
            capacity,
            capacity * (recipe.ROWS.capacity_growth if capacity < 2**22 else 2),
        )
    return below + 1, capacity


def fill(array: PyTree, capacity: int, size: int | None = None) -> Float[Array, "blocks ... size"]:
    """Blocks of a NumPy or JAX array, filled one after another, and with zeros up to `capacity`."""
    xp = array.__array_namespace__()
    usual = (
        recipe.ROWS.small_block
        if capacity <= recipe.ROWS.small_capacity
        else recipe.ROWS.large_block
    )
    size = size or min(plan.current(array).block_rows or usual, capacity)
    padding = [(0, 0)] * (array.ndim - 1) + [(0, -(-capacity // size) * size - array.shape[-1])]
    return xp.moveaxis(xp.pad(array, padding).reshape(*array.shape[:-1], -1, size), -2, 0)


def deal(array: Float[Array, "... n"], most: int | None = None) -> Float[Array, "blocks ... size"]:
    """Blocks of at most `most` rows, with row i in block i mod their number."""
    count, most = array.shape[-1], most or plan.current(array).block_rows
    if most is None and count > recipe.ROWS.small_capacity:
        blocks, size = -(-count // recipe.ROWS.large_block), recipe.ROWS.large_block
    else:
        blocks = -(-count // (most or recipe.ROWS.small_capacity // 2))
        size = count if blocks == 1 else -(-count // (blocks * 64)) * 64
    padding = [(0, 0)] * (array.ndim - 1) + [(0, blocks * size - count)]
    return jnp.moveaxis(jnp.pad(array, padding).reshape(*array.shape[:-1], size, blocks), -1, 0)


def join(blocks: Float[Array, "blocks ... size"], filled: bool) -> Float[Array, "... rows"]:
    """The inverse of `fill`, or else of `deal`, with the padding kept."""
    return jnp.moveaxis(blocks, 0, -2 if filled else -1).reshape(*blocks.shape[1:-1], -1)


def split(array: Array, blocks: int, filled: bool) -> Float[Array, "blocks ... size"]:
    """The inverse of `join`."""
    shape = (*array.shape[:-1], *((blocks, -1) if filled else (-1, blocks)))
    return jnp.moveaxis(array.reshape(shape), -2 if filled else -1, 0)


def scattered(count: PyTree, wanted: PyTree, room: int | None = None) -> Int[Array, " room"]:
    """Row numbers: one from each of `wanted` equal stretches of `count` rows, or all of fewer.

    The place in each stretch follows the golden ratio, so that no period in the rows aliases with
    it. Traced counts need a static `room`, the length of the result; what is left over is filler.
    """
    xp: PyTree = np if room is None else jnp
    steps = np.arange((min(count, wanted) if room is None else room) + 1, dtype=np.int32)
    whole, rest = divmod(xp.maximum(count, wanted), wanted)
    edges = steps * whole + steps * rest // wanted
    places = xp.asarray(steps[:-1] * _GOLDEN % 1, np.float32) * xp.diff(edges).astype(np.float32)
    return xp.minimum(edges[:-1] + places.astype(np.int32), xp.maximum(count - 1, steps[:-1]))
