"""Estimates with intervals, on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Estimates(NamedTuple):
    """Estimates, and the ends of their intervals."""

    value: Float[np.ndarray, "*shape"]
    low: Float[np.ndarray, "*shape"]
    high: Float[np.ndarray, "*shape"]


def pointwise_level(level: float, count: int) -> float:
    """That of each of so many intervals, if all are to hold at once (Šidák 1967)."""
    return level ** (1 / count)
