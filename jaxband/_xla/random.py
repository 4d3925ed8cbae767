"""The numbers of `jax.random`, several times as fast on a CPU.

There JAX runs the rounds of its generator, Threefry, as a loop over whole arrays. Written out,
they fuse with what follows and stay in registers; `python -m benchmarks.handwritten` measures the
gain. Other generators and float64 are left to JAX.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxband._types import Numbers

# Threefry-2x32 of 20 rounds, from Salmon, Moraes, Dror and Shaw (2011).
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


@jax.jit
def _threefry(words: UInt32[Array, " 2"], counters: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    schedule = (words[0], words[1], words[0] ^ words[1] ^ _PARITY)
    left, right = schedule[0], counters + schedule[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = left ^ (right << turn | right >> (32 - turn))
        left, right = left + schedule[group % 3], right + (schedule[(group + 1) % 3] + group)
    return left ^ right


def fingerprint(words: UInt32[Numbers, "d n"], seed: UInt32[Numbers, ""]) -> UInt32[Numbers, " n"]:
    """A hash of each column of words, in NumPy or in JAX."""
    hashed = seed
    for word in words:
        hashed = (hashed ^ word) * np.uint32(0x9E3779B1)
        hashed ^= hashed >> 15
    return hashed


def bits(key: PRNGKeyArray, shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    """`jax.random.bits`, of 32 bits."""
    if str(jax.random.key_impl(key)) != "threefry2x32":
        return jax.random.bits(key, shape, jnp.uint32)
    jax.random.bits(key)  # Never computed. It shows JAX's check of reuse that the key is spent.
    counters = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return _threefry(jax.random.key_data(key), counters)


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    """`jax.random.uniform`, on [0, 1)."""
    if dtype != jnp.float32:
        return jax.random.uniform(key, shape, dtype)
    return (bits(key, shape) >> 9).astype(jnp.int32).astype(dtype) * 2.0**-23


def normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    """`jax.random.normal`."""
    if dtype != jnp.float32:
        return jax.random.normal(key, shape, dtype)
    return 2**0.5 * jax.lax.erf_inv(2 * uniform(key, shape, dtype) - (1 - 2.0**-24))


def exponential(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    """`jax.random.exponential`."""
    return -jnp.log1p(-uniform(key, shape, dtype))


def exponential_at(key: PRNGKeyArray, numbers: Array, dtype: DTypeLike) -> Float[Array, "..."]:
    """The entries at `numbers` of an endless sequence of standard exponentials.

    A row thus gets the same random weight wherever it is stored, and whatever follows it.
    """
    words = _threefry(bits(key, (2,)), numbers.astype(jnp.uint32))
    return -jnp.log1p(-(words >> 9).astype(jnp.int32).astype(dtype) * 2.0**-23)


def integers(key: PRNGKeyArray, count: int, limit: Array) -> UInt32[Array, " count"]:
    """Uniform integers below a traced limit: ⌊limit × bits/2³²⌋, which needs no division."""
    words, limit = bits(key, (count,)), limit.astype(jnp.uint32)
    (a, b), (c, d) = ((x >> 16, x & 0xFFFF) for x in (words, limit))
    middle = a * d + (b * d >> 16)
    return a * c + (middle >> 16) + (b * c + (middle & 0xFFFF) >> 16)


def on_host(key: PRNGKeyArray) -> np.random.Generator:
    """NumPy's generator, seeded by a key, for work whose shapes depend on the data."""
    return np.random.default_rng(jax.device_get(jax.random.key_data(key)).tolist())
