"""Where arrays are, and which library computes with them there."""

import enum
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxband._xla import control

T = TypeVar("T")


class Place(enum.IntEnum):
    """Where values are. Each place is harder for the host to read than the one before."""

    #: In the host's memory, as a CPU's JAX arrays are too.
    HOST = 0
    #: On an accelerator, so that reading them makes a copy.
    RESIDENT = 1
    #: Spread over several devices, which the host should not gather.
    SHARDED = 2
    #: Under a caller's `jit`, `vmap` or `grad`.
    TRACED = 3


def _place(value: object) -> Place:
    if control.is_traced(value):
        return Place.TRACED
    if control.is_opaque(value):
        return Place.SHARDED
    return Place.RESIDENT if control.is_resident(value) else Place.HOST


def place_of(*values: object) -> Place:
    """The place of the value that is hardest to read."""
    return max(map(_place, values))


def namespace(*trees: object) -> ModuleType:
    """`jax.numpy` if any leaf is a JAX array, and otherwise NumPy, which compiles nothing."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def on_host(tree: T) -> T:
    """The tree with NumPy leaves; or as it is, if any of it is traced."""
    return tree if control.is_traced(tree) else jax.device_get(tree)
