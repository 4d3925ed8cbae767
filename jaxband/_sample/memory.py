"""Signs that rows depend on earlier ones: on the row before, or on one a fixed way back."""

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxband import _recipe as recipe
from jaxband._types import Count, Numbers
from jaxband._xla.placement import namespace
from jaxband._xla.reductions import quotient, reduce_rows

# Correlations are compared at this many successive lags.
_LAGS = 3


def _changes(values: Float[Numbers, "d k"], lag: Count) -> Float[Numbers, "d k"]:
    """From each value to the one `lag` places on. The last `lag` of them mean nothing."""
    size = values.shape[1]
    padded = namespace(values).pad(values, ((0, 0), (0, recipe.MEMORY.longest_lag + _LAGS)))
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
    rule = recipe.MEMORY
    lag = xp.clip(quotient(count, 40), 4, rule.longest_lag)
    pairs = count - lag - (_LAGS - 1)
    used = xp.arange(rows.shape[1])[None] < pairs
    pairs = xp.maximum(pairs, 1).astype(rows.dtype)

    steps = _changes(rows, 1)
    widening = [
        _changes(bounded, lag + k) ** 2 - _changes(bounded, 1 + k) ** 2 for k in range(_LAGS)
    ]
    terms = [
        xp.sign(xp.abs(_changes(rows, lag)) - xp.abs(steps)),
        sum(widening[1:], widening[0]),
        bounded,
        bounded**2,
        xp.sign(steps),
        xp.abs(xp.sign(steps)),
    ]
    sums = reduce_rows(sums=[xp.where(used, term, 0) for term in terms])
    nearer, widened, mean, mean_square, rises, moves = (total * (1 / pairs) for total in sums)

    across_classes = rule.stacked_classes * lag * (1 / pairs)
    error = pairs**-0.5
    near = nearer > across_classes + 3 * error
    fall_in_covariance = widened / (2 * _LAGS)
    correlated = fall_in_covariance > (mean_square - mean**2) * (across_classes + 2.5 * error)
    # A sorted column moves one way. So, for the most part, does one that breaks its ties.
    any_sorted = xp.any(xp.abs(rises) > rule.sorted_trend * moves)
    return near | correlated, any_sorted & (xp.abs(rises) > rule.tie_breaking_trend * moves)


def _interleaved(bounded: Float[Numbers, "d k"], count: Count, fading: bool) -> Int[Numbers, "d 1"]:
    """The lag whose correlation stands out most above those beside it, or zero if none does.

    That is the number of walkers, if chains are interleaved. With `fading`, the peak must be lower
    at a late multiple of the lag, as that of a season is not.
    """
    xp = namespace(bounded)
    rule = recipe.INTERLEAVING
    size = bounded.shape[1]
    used = xp.arange(size)[None] < count
    total, counted = reduce_rows(sums=[xp.where(used, bounded, 0), used.astype(bounded.dtype)])
    centred = xp.where(used, bounded - total / counted, 0)

    lags = np.arange(max(size // rule.fewest_steps, 1) + 1, dtype=np.int32)[None]
    length = 1 << (size + lags.size).bit_length()
    spectrum = xp.fft.rfft(centred, length)
    products = xp.fft.irfft(spectrum * spectrum.conj(), length)
    own = products[:, : lags.size]
    below = xp.pad(own[:, :-1], ((0, 0), (1, 0)))
    above = products[:, 1 : lags.size + 1]
    peaks = own - xp.maximum(xp.maximum(below, above), 0)

    variance, deepest_trough = reduce_rows(maxima=[own, -own])
    least_peak = rule.least_peak * variance * count**-0.5
    stands_out = (peaks > least_peak) & (lags > 1) & (rule.fewest_steps * lags <= count)
    # A single series that oscillates has peaks too, but a deeper trough before them.
    stands_out &= own > deepest_trough
    if fading:
        multiples = quotient(count, rule.fewest_steps) // np.maximum(lags, 1) * lags
        late = peaks[:, multiples[0]] * (count - lags) / (count - multiples)
        stands_out &= peaks - late > xp.maximum(least_peak, rule.least_fading * peaks)
    # A slow chain is as alike at two steps as at one, so the shorter lag is favoured.
    favour = (np.maximum(lags, 1) ** -rule.favour_for_short_lags).astype(bounded.dtype)
    return xp.argmax(xp.where(stands_out, own * favour, 0), axis=1, keepdims=True)


def memory_lags(
    points: Float[Numbers, "d n"], count: Count, spread: Float[Numbers, "d 1"], dependent: bool
) -> Int[Numbers, "d 1"]:
    """For each column, how many places apart its similar values are; zero if it has no memory.

    Of rows that were declared `dependent`, only interleaved chains are reported.
    """
    xp = namespace(points)
    few = recipe.SYMPTOMS.rows
    many = recipe.INTERLEAVING.rows
    bounded = xp.tanh(points[:, :many] / (2 * spread))
    alike, by_sorting = _successive(points[:, :few], bounded[:, :few], xp.minimum(count, few))
    walkers = _interleaved(bounded, xp.minimum(count, many), fading=dependent)
    lags = walkers if dependent else xp.where(walkers > 0, walkers, alike)
    return xp.where(by_sorting, 0, lags)
