"""`Interval`: estimates with their confidence limits."""

from typing import NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxband._landscape.estimates import Estimates
from jaxband._xla.control import fetch


class Interval(NamedTuple):
    """Estimates and the ends of their confidence intervals, as three arrays of one shape.

    Attributes:
        value: the estimates.
        low: the lower ends.
        high: the upper ends; infinite where the data give only a lower bound.

    Example:
        >>> noise = jax.random.normal(jax.random.key(0), (600, 2))
        >>> shares = jb.landscape(jax.random.key(1), noise.at[:200, 0].add(5.0)).shares
        >>> bool(shares.low[1] < 1 / 3 < shares.high[1])
        True
    """

    value: Float[Array, "*shape"]
    low: Float[Array, "*shape"]
    high: Float[Array, "*shape"]


def as_interval(estimates: Estimates, dtype: DTypeLike) -> Interval:
    """On the device."""
    return Interval(*(jax.device_put(part.astype(dtype)) for part in estimates))


def shown(interval: Interval, index: tuple[int, ...] | int, style: str) -> str:
    """One estimate with its interval, as a table shows it."""
    value, low, high = (float(fetch(part)[index]) for part in interval)
    return (
        f"over {low:{style}}"
        if high == np.inf
        else f"{value:{style}} ({low:{style}} to {high:{style}})"
    )


def columns_of(interval: Interval, name: str) -> dict[str, np.ndarray]:
    """Three flat columns of a table."""
    names = (name, f"{name}_lower", f"{name}_upper")
    return {key: fetch(part).flatten() for key, part in zip(names, interval, strict=True)}


def laid_out(rows: list[list[str]]) -> list[str]:
    """Lines of text with aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows]
