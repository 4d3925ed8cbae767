"""Signs that rows depend on earlier ones: on the row before, or on one a fixed way back."""

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxband._types import Count, Numbers
from jaxband._xla.placement import namespace
from jaxband._xla.reductions import row_maxima, row_minima, row_sums

#: Rows that are examined for any symptom.
EXAMINED_ROWS = 2048

# A row is compared with the next, and with one at most this many places on.
_LONGEST_LAG = 20
# So many classes, one after another, do not pass for a memory.
_STACKED_CLASSES = 10
# Rises less falls, as a share, of a sorted column.
_SORTED_TREND = 0.8
# The same of a column that breaks its ties.
_TIE_BREAKING_TREND = 0.2

# Rows that are examined for chains that take turns.
_CONSECUTIVE_ROWS = 8192
# Steps that each chain must take within those.
_FEWEST_STEPS = 4
# In standard errors: how far the peak stands above the lags beside it.
_LEAST_PEAK = 5.5
# In a declared series, the share of the peak that must be gone at a late multiple of its lag.
_LEAST_FADING = 0.25
# Of several peaks, the one with the most correlation × lag^(−this) is reported.
_FAVOUR_FOR_SHORT_LAGS = 0.05

# Correlations are compared at this many successive lags.
_LAGS = 3

# Stretches of rows that are compared for windows, the fewest rows in one, and the most of a
# column's variance that lies within them.
_STRETCHES = 32
_FEWEST_IN_STRETCH = 10
_MOST_WITHIN = 0.3


def _changes(values: Float[Numbers, "d k"], lag: Count) -> Float[Numbers, "d k"]:
    """From each value to the one `lag` places on. The last `lag` of them mean nothing."""
    size = values.shape[1]
    padded = namespace(values).pad(values, ((0, 0), (0, _LONGEST_LAG + _LAGS)))
    if isinstance(padded, np.ndarray):
        return padded[:, lag : lag + size] - values
    return jax.lax.dynamic_slice_in_dim(padded, lag, size, axis=1) - values


def _successive(
    rows: Float[Numbers, "d k"], bounded: Float[Numbers, "d k"], count: Count
) -> tuple[Bool[Numbers, "d 1"], Bool[Numbers, "d 1"]]:
    """Whether a row is more like the next than like later ones; and whether that is by sorting.

    The later ones are only some places on, so that stacking by class makes little difference.
    Correlations show a weak memory, and a comparison of distances one within narrow clusters.
    """
    xp = namespace(rows)
    lag = xp.clip(count // 40, 4, _LONGEST_LAG)
    pairs = count - lag - (_LAGS - 1)
    used = xp.arange(rows.shape[1])[None] < pairs
    pairs = xp.maximum(pairs, 1).astype(rows.dtype)

    steps = _changes(rows, 1)
    widening = [
        _changes(bounded, lag + k) ** 2 - _changes(bounded, 1 + k) ** 2 for k in range(_LAGS)
    ]

    def average(terms: Numbers) -> Numbers:
        return row_sums(terms, used) / pairs

    nearer = average(xp.sign(xp.abs(_changes(rows, lag)) - xp.abs(steps)))
    widened = average(sum(widening[1:], widening[0]))
    variance = average(bounded**2) - average(bounded) ** 2
    rises, moves = average(xp.sign(steps)), average(xp.abs(xp.sign(steps)))

    across_classes = _STACKED_CLASSES * lag / pairs
    error = pairs**-0.5
    near = nearer > across_classes + 3 * error
    fall_in_covariance = widened / (2 * _LAGS)
    correlated = fall_in_covariance > variance * (across_classes + 2.5 * error)
    # A sorted column moves one way. So, for the most part, does one that breaks its ties.
    any_sorted = xp.any(xp.abs(rises) > _SORTED_TREND * moves)
    return near | correlated, any_sorted & (xp.abs(rises) > _TIE_BREAKING_TREND * moves)


def _interleaved(bounded: Float[Numbers, "d k"], count: Count, fading: bool) -> Int[Numbers, "d 1"]:
    """The lag whose correlation stands out most above those beside it, or zero if none does.

    That is the number of walkers, if chains are interleaved. With `fading`, the peak must be lower
    at a late multiple of the lag, as that of a season is not.
    """
    xp = namespace(bounded)
    size = bounded.shape[1]
    used = xp.arange(size)[None] < count
    mean = row_sums(bounded, used) / row_sums(used.astype(bounded.dtype))
    centred = xp.where(used, bounded - mean, 0)

    lags = np.arange(max(size // _FEWEST_STEPS, 1) + 1, dtype=np.int32)[None]
    length = 1 << (size + lags.size).bit_length()
    spectrum = xp.fft.rfft(centred, length)
    products = xp.fft.irfft(spectrum * spectrum.conj(), length)
    own = products[:, : lags.size]
    below = xp.pad(own[:, :-1], ((0, 0), (1, 0)))
    above = products[:, 1 : lags.size + 1]
    peaks = own - xp.maximum(xp.maximum(below, above), 0)

    least_peak = _LEAST_PEAK * row_maxima(own) * count**-0.5
    stands_out = (peaks > least_peak) & (lags > 1) & (_FEWEST_STEPS * lags <= count)
    # A single series that oscillates has peaks too, but a deeper trough before them.
    stands_out &= own > -row_minima(own)
    if fading:
        multiples = count // _FEWEST_STEPS // np.maximum(lags, 1) * lags
        late = peaks[:, multiples[0]] * (count - lags) / (count - multiples)
        stands_out &= peaks - late > xp.maximum(least_peak, _LEAST_FADING * peaks)
    # A slow chain is as alike at two steps as at one, so the shorter lag is favoured.
    favour = (np.maximum(lags, 1) ** -_FAVOUR_FOR_SHORT_LAGS).astype(bounded.dtype)
    return xp.argmax(xp.where(stands_out, own * favour, 0), axis=1, keepdims=True)


def memory_lags(
    points: Float[Numbers, "d n"], count: Count, spread: Float[Numbers, "d 1"], dependent: bool
) -> Int[Numbers, "d 1"]:
    """For each column, how many places apart its similar values are; zero if it has no memory.

    Of rows that were declared `dependent`, only interleaved chains are reported.
    """
    xp = namespace(points)
    few = EXAMINED_ROWS
    many = _CONSECUTIVE_ROWS
    bounded = xp.tanh(points[:, :many] / (2 * spread))
    alike, by_sorting = _successive(points[:, :few], bounded[:, :few], xp.minimum(count, few))
    walkers = _interleaved(bounded, xp.minimum(count, many), fading=dependent)
    lags = walkers if dependent else xp.where(walkers > 0, walkers, alike)
    return xp.where(by_sorting, 0, lags)


def in_windows(table: Numbers, weights: Numbers | None) -> Float[np.ndarray, " d"]:
    """One for each column that weighted rows cross window by window, as in umbrella sampling.

    Stretches of such rows lie apart, and within each the weight follows the column.
    """
    size = len(table) // _STRETCHES
    if weights is None or size < _FEWEST_IN_STRETCH:
        return np.zeros(table.shape[1], np.float32)
    some = np.arange(_STRETCHES)[:, None] * size + np.arange(min(size, EXAMINED_ROWS // 8))
    rows = np.nan_to_num(np.asarray(table)[some].astype(np.float64))
    logs = np.log(np.asarray(weights, np.float64)[some, None] + 1e-300)
    offsets, changes = (part - part.mean(axis=1, keepdims=True) for part in (rows, logs))
    with np.errstate(all="ignore"):
        apart = offsets.var(axis=(0, 1)) < _MOST_WITHIN * rows.var(axis=(0, 1))
        spreads = offsets.std(axis=1) * (changes.std(axis=1) + 1e-9)
        follows = np.median(np.abs(np.mean(offsets * changes, axis=1)) / spreads, axis=0) > 0.5
    is_sorted = np.abs(np.sign(np.diff(rows, axis=1)).mean(axis=(0, 1))) > _SORTED_TREND
    return (apart & follows & ~is_sorted.any()).astype(np.float32)
