"""Intervals for a share that stay within 0 and 1."""

import numpy as np
from jaxtyping import Float

Shares = Float[np.ndarray, "*shape"]


def score_interval(shares: Shares, allowances: Shares) -> tuple[Shares, Shares]:
    """The π with (p − π)² ≤ κ π (1 − π). The allowance κ is z² / n for n independent rows."""
    shares = np.clip(np.asarray(shares, np.float64), 0, 1)
    middle = shares + allowances / 2
    radius = np.sqrt(allowances * shares * (1 - shares) + allowances**2 / 4)
    low = (middle - radius) / (1 + allowances)
    high = (middle + radius) / (1 + allowances)
    return np.clip(low, 0, shares), np.clip(high, shares, 1)


def wilson(shares: Shares, half_widths: Shares) -> tuple[Shares, Shares]:
    """Wilson's interval for shares whose normal intervals would have these half-widths.

    A share of 0 or 1 implies no count of rows. It gets its normal interval, cut to [0, 1].
    """
    shares = np.clip(np.asarray(shares, np.float64), 0, 1)
    half_widths = np.asarray(half_widths, np.float64)
    variances = shares * (1 - shares)
    has_count = (variances > 0) & np.isfinite(half_widths)
    allowances = np.where(has_count, half_widths, 0) ** 2 / np.where(has_count, variances, 1)
    low, high = score_interval(shares, allowances)
    low = np.where(has_count, low, np.maximum(shares - half_widths, 0))
    high = np.where(has_count, high, np.minimum(shares + half_widths, 1))
    return low, high
