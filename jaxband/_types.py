"""Names for the kinds of input that public functions accept."""

from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias, TypedDict, TypeVar

import jax
import numpy as np


class SupportsArray(Protocol):
    """Anything that NumPy can read, such as a pandas or polars frame or series."""

    def __array__(self) -> np.ndarray: ...


#: An array on the host, or one that JAX holds or traces.
Numbers: TypeAlias = np.ndarray | jax.Array
#: Either kind, where a function returns the kind that it was given.
SameKind = TypeVar("SameKind", np.ndarray, jax.Array)
#: A number of rows, which may be traced.
Count: TypeAlias = int | Numbers
Scalar: TypeAlias = float | Numbers
ArrayLike: TypeAlias = Scalar | SupportsArray | Sequence["ArrayLike"]
#: Points `(..., d)`, or their coordinates by column name.
Points: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
#: Rows `(n, d)`: an array, a frame or a table, or a mapping from names to columns.
Data: TypeAlias = Points
#: Lengths or a matrix, which may be labelled by column; or the name of a rule.
Lengths: TypeAlias = Points | str
_Interval: TypeAlias = Sequence[Scalar | None] | Numbers | None
#: A `(low, high)` or None for each column, or for some by name or position.
Intervals: TypeAlias = (
    Sequence[_Interval] | Mapping[str, _Interval] | Mapping[int, _Interval] | Numbers
)
#: A label for each row, or the name of the column that holds them.
Labels: TypeAlias = ArrayLike | Sequence[object] | str
#: One step for all columns, one for each, or some by name or position.
Steps: TypeAlias = ArrayLike | Sequence[Scalar | None] | Mapping[str, Scalar] | Mapping[int, Scalar]


class DataOptions(TypedDict, total=False):
    """The keyword arguments that describe the data, which every function of data takes."""

    weights: ArrayLike | str | None
    replicate_weights: ArrayLike | None
    counts: ArrayLike | str | None
    bounds: Intervals | None
    periodic: Intervals | None
    groups: Labels | None
    dependence: str | None
    resolution: Steps | None
