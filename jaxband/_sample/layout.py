"""How rows are cut into blocks that fit the cache, with the rows on the fast axis."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxband._types import Numbers, SameKind
from jaxband._xla import plan
from jaxband._xla.batching import ceil_div, next_power_of_two

#: Plain calls with up to this many rows share one program.
SMALL_CAPACITY = 2**15
#: Rows in a block of that program. Its cost rises in steps of these.
SMALL_BLOCK = 1024
# The rows that the second program holds.
_LARGE_CAPACITY = 32 * 96**2
# Rows in a block from there on. It is a summary's size, so that both share XLA's kernels.
_LARGE_BLOCK = 96**2
# Each later program holds this many times the rows of the one before.
_CAPACITY_GROWTH = 4
# From here on it is twice, since padding would cost more memory than a compilation is worth.
_DOUBLING_FROM = 2**22
# Rows that are not padded to a capacity are dealt into blocks of a multiple of this.
_BLOCK_MULTIPLE = 64
#: Rows from which the origin, the scale and a first check of the rank are taken.
GLANCE_ROWS = 1024

_GOLDEN_RATIO = 0.6180339887
_LEAST_CAPACITY = 256


def size_class(count: int, *arrays: object) -> tuple[int, int]:
    """The fewest and the most rows of the samples that share a program with one of `count`.

    That program takes these arrays. A CPU skips the padding, so its classes can be wide.
    """
    if not plan.current(*arrays).cheap_branches:
        capacity = max(next_power_of_two(count), _LEAST_CAPACITY)
        return 0 if capacity <= SMALL_CAPACITY else capacity // 2 + 1, capacity
    if count <= SMALL_CAPACITY:
        return 0, SMALL_CAPACITY
    fewest = SMALL_CAPACITY + 1
    capacity = _LARGE_CAPACITY
    while capacity < count:
        fewest = capacity + 1
        capacity *= _CAPACITY_GROWTH if capacity < _DOUBLING_FROM else 2
    return fewest, capacity


def _padded(array: SameKind, length: int) -> SameKind:
    """With zeros after its last axis, up to this length."""
    widths = [(0, 0)] * (array.ndim - 1) + [(0, length - array.shape[-1])]
    return array.__array_namespace__().pad(array, widths)


def fill(array: SameKind, capacity: int, size: int | None = None) -> SameKind:
    """Blocks `(blocks, ..., size)`, filled one after another, and with zeros up to `capacity`."""
    if size is None:
        small = capacity <= SMALL_CAPACITY
        for_cache = SMALL_BLOCK if small else _LARGE_BLOCK
        size = min(plan.current(array).block_rows or for_cache, capacity)
    blocks = ceil_div(capacity, size)
    cut = _padded(array, blocks * size).reshape(*array.shape[:-1], blocks, size)
    return array.__array_namespace__().moveaxis(cut, -2, 0)


def _dealt_shape(count: int, most: int | None) -> tuple[int, int]:
    """The number of blocks for `count` rows, and their size."""
    if most is None and count > SMALL_CAPACITY:
        return ceil_div(count, _LARGE_BLOCK), _LARGE_BLOCK
    blocks = ceil_div(count, most or SMALL_CAPACITY // 2)
    if blocks == 1:
        return 1, count
    multiple = _BLOCK_MULTIPLE
    return blocks, ceil_div(count, blocks * multiple) * multiple


def deal(array: Float[Array, "... n"], most: int | None = None) -> Float[Array, "blocks ... size"]:
    """Blocks of at most `most` rows, with row i in block i mod their number."""
    blocks, size = _dealt_shape(array.shape[-1], most or plan.current(array).block_rows)
    cut = _padded(jnp.asarray(array), blocks * size).reshape(*array.shape[:-1], size, blocks)
    return jnp.moveaxis(cut, -1, 0)


def join(blocks: SameKind, filled: bool) -> SameKind:
    """The inverse of `fill`, or else of `deal`, with the padding kept."""
    block_axis = -2 if filled else -1
    return (
        blocks.__array_namespace__()
        .moveaxis(blocks, 0, block_axis)
        .reshape(*blocks.shape[1:-1], -1)
    )


def split(
    array: Float[Array, "... rows"], blocks: int, filled: bool
) -> Float[Array, "blocks ... size"]:
    """The inverse of `join`."""
    leading = array.shape[:-1]
    if filled:
        return jnp.moveaxis(array.reshape(*leading, blocks, -1), -2, 0)
    return jnp.moveaxis(array.reshape(*leading, -1, blocks), -1, 0)


def scattered(
    count: int | Numbers, wanted: int | Numbers, room: int | None = None
) -> Int[Array, " room"]:
    """Row numbers: one from each of `wanted` equal stretches of `count` rows, or all of fewer.

    The place in each stretch follows the golden ratio, so that no period in the rows aliases with
    it. Traced counts need a static `room`, the length of the result; what is left over is filler.
    """
    xp: ModuleType = np if room is None else jnp
    if room is None:
        room = min(int(count), int(wanted))
    stretches = np.arange(room + 1, dtype=np.int32)
    # In two parts, since stretches × count would overflow.
    # Nothing is negative, and JAX's own `//` would compile kernels for that case.
    divide = np.floor_divide if xp is np else jax.lax.div
    wanted = xp.asarray(wanted, np.int32)
    total = xp.maximum(xp.asarray(count, np.int32), wanted)
    length = divide(total, wanted)
    edges = stretches * length + divide(stretches * (total - length * wanted), wanted)
    fractions = xp.asarray(stretches[:-1] * _GOLDEN_RATIO % 1, np.float32)
    offsets = fractions * xp.diff(edges).astype(np.float32)
    numbers = edges[:-1] + offsets.astype(np.int32)
    return xp.minimum(numbers, xp.maximum(count - 1, stretches[:-1]))
