"""A pytree taken apart into its arrays, which a program traces, and all the rest."""

import dataclasses
import enum
from collections.abc import Iterable

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

AnyArray = jax.Array | np.ndarray | np.generic


class _Slot(enum.Enum):
    """The place of an array. A member of an enum is still itself after pickling."""

    ARRAY = enum.auto()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree without its arrays. It is hashable, and `jit` passes it through."""

    structure: PyTreeDef
    leaves: tuple[object, ...]
    #: 1, 1.0 and True are equal, but do not give the same program.
    types: tuple[type, ...]

    def filled(self, arrays: Iterable[object]) -> PyTree:
        """The pytree with these in the places of its arrays."""
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is _Slot.ARRAY else leaf for leaf in self.leaves]
        return self.structure.unflatten(leaves)

    @property
    def array_count(self) -> int:
        """The number of places for arrays."""
        return self.types.count(_Slot)

    def hollow(self) -> PyTree:
        """The pytree with marks for its arrays. It can be pickled, and `split` again."""
        return self.structure.unflatten(self.leaves)


def split(tree: PyTree) -> tuple[list[AnyArray], Skeleton]:
    """The tree's arrays, and what is left of it."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = []
    for position, leaf in enumerate(leaves):
        if isinstance(leaf, AnyArray):
            arrays.append(leaf)
            leaves[position] = _Slot.ARRAY
    return arrays, Skeleton(structure, tuple(leaves), tuple(map(type, leaves)))
