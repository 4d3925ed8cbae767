"""Names for the kinds of input that public functions accept."""

from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias, TypeVar

import jax
import numpy as np


class SupportsArray(Protocol):
    """Anything that NumPy can read, such as a pandas or polars frame or series."""

    def __array__(self) -> np.ndarray: ...


#: An array on the host, or one that JAX holds or traces.
Numbers: TypeAlias = np.ndarray | jax.Array
#: Either kind, where a function returns the kind that it was given.
SameKind = TypeVar("SameKind", np.ndarray, jax.Array)
Scalar: TypeAlias = float | Numbers
ArrayLike: TypeAlias = Scalar | SupportsArray | Sequence["ArrayLike"]
#: Points `(..., d)`, or their coordinates by column name.
Points: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
