"""Intervals and tests for the shares of basins in several conditions, from their `Summary`."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import optimize, special

from jaxband._landscape.estimates import Estimates, pointwise_level
from jaxband._landscape.shares import score_interval
from jaxband._landscape.summaries import PerShare, Subjects, Summary, ratio

PerBasin = Float[np.ndarray, " k"]
#: One condition, or two whose difference is meant.
Arms = tuple[int, ...]

#: In a test, the other basins weigh at most so many times a basin's own dispersion. With more, a
#: basin that varies more than the rest is rejected too often.
_MOST_PRIOR_WEIGHT = 2


class Results(NamedTuple):
    """A comparison of conditions."""

    shares: Estimates
    #: Each condition less the first.
    differences: Estimates
    #: Of "this basin has one share in all conditions", adjusted for the basins.
    p_values: PerBasin
    #: Of "no share differs". It is never above the least of `p_values`.
    p_value: float


class _Dispersion(NamedTuple):
    """An estimate for each basin, and its degrees of freedom."""

    value: PerBasin
    freedom: PerBasin


def compare(
    summary: Summary,
    level: float,
    *,
    boundary_errors: Float[np.ndarray, "draws c k"] | None = None,
    pooled_errors: Float[np.ndarray, "draws k"] | None = None,
    joint: bool = False,
) -> Results:
    """Intervals at this level, and p-values.

    `boundary_errors` are the changes in the shares as the boundaries move, and `pooled_errors` are
    the same draws' errors of the pooled shares at fixed boundaries. Only the intervals use them,
    since conditions that are alike have the same shares in any partition.
    """
    shares = summary.shares
    num_conditions, num_basins = shares.shape
    differences = shares - shares[0]
    if num_basins == 1:
        nothing = np.full(1, np.nan)
        return Results(Estimates(*[shares] * 3), Estimates(*[differences] * 3), nothing, np.nan)

    free_basins = 1 if num_basins == 2 else num_basins
    num_intervals = free_basins * (2 * num_conditions - 1) if joint else 1
    tail = (1 - pointwise_level(level, num_intervals)) / 2

    share_limits = _share_limits(summary, tail)
    difference_limits = _difference_limits(summary, tail)

    if boundary_errors is not None:
        moved = np.asarray(boundary_errors, np.float64)
        moved = moved - moved.mean(axis=0)
        gains = np.mean(moved**2, axis=0)
        if pooled_errors is not None:
            gains = gains + 2 * np.mean(moved * pooled_errors[:, None], axis=0)
        quantile = -special.ndtri(tail)
        share_margins = quantile * np.sqrt(np.maximum(gains, 0))
        difference_margins = quantile * np.std(moved - moved[:, :1], axis=0)
        share_limits = _widened(share_limits, share_margins, least=0)
        difference_limits = _widened(difference_limits, difference_margins, least=-1)

    pairs = list(itertools.combinations(range(num_conditions), 2))
    smallest = np.ones(num_basins)
    for pair in pairs:
        smallest = np.minimum(smallest, _pair_p_values(summary, pair))
    p_values, p_value = _closed_test(_sidak(smallest, max(len(pairs), 1)))
    return Results(share_limits, difference_limits, p_values, p_value)


def _from_rows(summary: Summary, arms: Arms) -> _Dispersion:
    """What rows alone give to one condition's angle, or to the difference of two."""
    parts = summary.row_dispersions[list(arms)]
    value = parts.sum(axis=0)
    inverse_freedom = np.sum((parts / value) ** 2 / summary.row_freedom[list(arms), None], axis=0)
    return _Dispersion(value, ratio(np.ones_like(value), inverse_freedom, np.inf))


def _mixed(shares: np.ndarray) -> np.ndarray:
    """Where a share is neither 0 nor 1, so that it can show a spread between subjects."""
    return (shares > 0) & (shares < 1)


def _from_subjects(summary: Summary, subjects: Subjects, arms: Arms) -> _Dispersion:
    """What the spread of subjects gives to the same, by the sandwich estimate CR2."""
    sizes = subjects.present.sum(axis=1)[:, None]
    scales = np.sqrt(sizes * (sizes - 1) * summary.shares * (1 - summary.shares))
    deviations = subjects.present[..., None] * (subjects.shares - summary.shares[:, None])
    residuals = ratio(deviations, scales[:, None])
    of_means = np.sum(residuals**2, axis=1)

    chosen = list(arms)
    if len(arms) == 1:
        value = of_means[arms[0]]
        freedom = np.full_like(value, sizes[arms[0], 0] - 1)
    else:
        value = np.sum((residuals[arms[1]] - residuals[arms[0]]) ** 2, axis=0)
        of_rows = summary.row_dispersions[chosen]
        freedom = _pair_freedom(of_means[chosen], of_rows, subjects.present[chosen])

    # A basin that shows no spread takes the other basins', or else the other conditions', or else
    # the largest that a subject can have.
    mixed = _mixed(summary.shares)
    informative = mixed[chosen].any(axis=0)
    if informative.any():
        borrowed = value[informative].mean()
    else:
        of_one_subject = (sizes * of_means)[mixed].mean() if mixed.any() else 1.0
        borrowed = of_one_subject * np.sum(1 / sizes[chosen])
    return _Dispersion(np.where(informative, value, borrowed), freedom)


def _pair_freedom(
    of_means: Float[np.ndarray, "2 k"],
    of_rows: Float[np.ndarray, "2 k"],
    present: Bool[np.ndarray, "2 s"],
) -> PerBasin:
    """Satterthwaite's degrees of freedom, if subjects vary alike in both conditions but for rows.

    As Bell and McCaffrey do, this takes them from a working model: those from each condition's own
    variance are too many just when that variance is too small by chance.
    """
    sizes = present.sum(axis=1, keepdims=True)
    freedoms = sizes - 1
    excess = np.sum(sizes * freedoms * (of_means - of_rows), axis=0) / freedoms.sum()
    expected = np.maximum(excess, 0) / sizes + of_rows
    fractions = expected / expected.sum(axis=0)
    paired = present.all(axis=0).sum()
    overlap = paired * (1 - np.sum(1 / sizes) + paired / sizes.prod()) / freedoms.prod()
    return 1 / (np.sum(fractions**2 / freedoms, axis=0) + 2 * overlap * fractions.prod(axis=0))


def _sources(summary: Summary, arms: Arms) -> list[_Dispersion]:
    rows = _from_rows(summary, arms)
    if summary.subjects is None:
        return [rows]
    return [rows, _from_subjects(summary, summary.subjects, arms)]


def _allowance(sources: list[_Dispersion], tail: float) -> PerBasin:
    """The squared half-width of an angle's interval: by rows or by subjects, whichever is wider."""
    squares = [special.stdtrit(source.freedom, tail) ** 2 * source.value for source in sources]
    return np.max(squares, axis=0)


def _share_limits(summary: Summary, tail: float) -> Estimates:
    allowances = [_allowance(_sources(summary, (arm,)), tail) for arm in range(len(summary.shares))]
    return Estimates(summary.shares, *score_interval(summary.shares, np.array(allowances)))


def _difference_limits(summary: Summary, tail: float) -> Estimates:
    value = summary.shares - summary.shares[0]
    low = value.copy()
    high = value.copy()
    for condition in range(1, len(value)):
        below, above = _newcombe_margins(summary, (0, condition), tail)
        low[condition] -= below
        high[condition] += above
    return Estimates(value, np.maximum(low, -1), np.minimum(high, 1))


def _newcombe_margins(summary: Summary, pair: Arms, tail: float) -> tuple[PerBasin, PerBasin]:
    """How far a difference's interval reaches down and up, from its shares' intervals (MOVER)."""
    shares = summary.shares[list(pair)]
    of_pair = _sources(summary, pair)
    allowances = np.empty_like(shares)
    for side, arm in enumerate(pair):
        sources = zip(_sources(summary, (arm,)), of_pair, strict=True)
        with_pairs_freedom = [_Dispersion(own.value, both.freedom) for own, both in sources]
        allowances[side] = _allowance(with_pairs_freedom, tail)
    lows, highs = score_interval(shares, allowances)
    below = shares - lows
    above = highs - shares

    # That with which the two angles' allowances add up to the allowance of their difference.
    saving = allowances.sum(axis=0) - _allowance(of_pair, tail)
    correlation = np.clip(ratio(saving, 2 * np.sqrt(allowances).prod(axis=0)), -1, 1)
    correlation = np.where(_mixed(shares).all(axis=0), correlation, 0)
    return _joined(below[1], above[0], correlation), _joined(above[1], below[0], correlation)


def _joined(first: PerBasin, second: PerBasin, correlation: PerBasin) -> PerBasin:
    return np.sqrt((first - second) ** 2 + 2 * (1 - correlation) * first * second)


def _widened(limits: Estimates, margins: PerShare, least: float) -> Estimates:
    low = limits.value - np.hypot(limits.value - limits.low, margins)
    high = limits.value + np.hypot(limits.high - limits.value, margins)
    return Estimates(limits.value, np.maximum(low, least), np.minimum(high, 1))


def _pair_p_values(summary: Summary, pair: Arms) -> PerBasin:
    """A difference must stand out from the sampling of rows, and from the spread of subjects."""
    shares = summary.shares[list(pair)]
    dispersions = summary.row_dispersions[list(pair)]
    rows = _from_rows(summary, pair)
    pooled = np.sum(shares * dispersions[::-1], axis=0) / rows.value
    # With a rare basin and unequal sizes, each of these is too small for one sign of difference.
    score_variance = pooled * (1 - pooled) * rows.value
    wald_variance = np.sum(shares * (1 - shares) * dispersions, axis=0)
    variance = np.maximum(score_variance, wald_variance)
    p_values = _t_test(shares[1] - shares[0], variance, rows.freedom)
    if summary.subjects is None:
        return p_values
    own = _from_subjects(summary, summary.subjects, pair)
    subjects = _moderated(own, rows.value, _mixed(shares).sum(axis=0) > 0)
    angles = 2 * np.arcsin(np.sqrt(shares))
    return np.maximum(p_values, _t_test(angles[1] - angles[0], subjects.value, subjects.freedom))


def _moderated(
    own: _Dispersion, of_rows: PerBasin, informative: Bool[np.ndarray, " k"]
) -> _Dispersion:
    """Each basin's dispersion, drawn towards the others' as far as they all agree."""
    count = informative.sum()
    if count < 3:
        return own
    # The prior's degrees of freedom are from the moments of the logarithms (Smyth 2004).
    halves = own.freedom[informative] / 2
    logs = np.log(np.maximum(own.value, of_rows)[informative] * halves) - special.digamma(halves)
    excess = logs.var(ddof=1) - _trigamma(halves).mean()
    prior_half = _inverse_trigamma(max(excess, 1e-6))

    # The more the basins differ, the further the prior's scale lies below their mean. A steady
    # basin is raised only towards that scale, and a varied one is lowered only towards the mean.
    mean = (own.value[informative].sum() - informative * own.value) / (count - informative)
    scale = mean * np.exp(special.digamma(prior_half)) / prior_half
    target = np.clip(own.value, scale, mean)

    # Shares add up to 1, so the k − 1 other basins hold only k − 2 further estimates.
    most = min(count - 2, _MOST_PRIOR_WEIGHT) * own.freedom[informative].mean()
    prior_freedom = min(2 * prior_half, most)
    freedom = own.freedom + prior_freedom
    return _Dispersion((own.freedom * own.value + prior_freedom * target) / freedom, freedom)


def _trigamma(x: np.ndarray) -> np.ndarray:
    return special.zeta(2, x)


def _inverse_trigamma(y: float) -> float:
    return optimize.brentq(lambda x: _trigamma(x) - y, 1 / y, 1 + 1 / y)


def _t_test(difference: PerBasin, variance: PerBasin, freedom: PerBasin) -> PerBasin:
    squared = ratio(difference**2, variance, np.where(difference == 0, 0, np.inf))
    return 2 * special.stdtr(freedom, -np.sqrt(squared))


def _sidak(p_values: PerBasin, tests: int | Int[np.ndarray, " k"]) -> PerBasin:
    return -special.expm1(special.xlog1py(tests, -p_values))


def _closed_test(p_values: PerBasin) -> tuple[PerBasin, float]:
    """Simes's test of all basins, and then Holm's steps down.

    Shares add up to 1, so if any basin differs then at most k − 2 do not (Shaffer 1986).
    """
    count = len(p_values)
    order = np.argsort(p_values)
    ranks = np.arange(1, count + 1)
    overall = float(np.min(p_values[order] * count / ranks))
    nulls = np.minimum(ranks[::-1], max(count - 2, 1))
    steps = np.maximum.accumulate(_sidak(p_values[order], nulls))
    return np.maximum(steps, overall)[np.argsort(order)], overall
