"""Reductions along the last axis, which stays with length one. They serve NumPy and JAX alike."""

import numpy as np

from jaxband._types import Numbers
from jaxband._xla.placement import namespace


def row_sums(values: Numbers, where: Numbers | None = None) -> Numbers:
    """The sums of the chosen values. A sum of flags counts them."""
    chosen = values if where is None else namespace(values, where).where(where, values, 0)
    return chosen.sum(axis=-1, keepdims=True)


def row_maxima(values: Numbers, where: Numbers | None = None) -> Numbers:
    """The largest of the chosen values, or −∞."""
    chosen = values if where is None else namespace(values, where).where(where, values, -np.inf)
    return chosen.max(axis=-1, keepdims=True)


def row_minima(values: Numbers, where: Numbers | None = None) -> Numbers:
    """The least of the chosen values, or ∞."""
    return -row_maxima(-values, where)
