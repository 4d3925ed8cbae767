import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxband._landscape.conditions import compare
from jaxband._landscape.shares import wilson
from jaxband._landscape.summaries import by_row, by_subject

pytestmark = pytest.mark.filterwarnings("error")

#: With so many rows, only the spread of subjects matters.
MANY = 1e15


def of_rows(counts, **options):
    """From each condition's counts of the basins."""
    counts = np.array(counts, float)
    conditions, labels = np.indices(counts.shape).reshape(2, -1)
    flat = counts.ravel()
    return by_row(labels, conditions, flat, flat, num_basins=counts.shape[1], **options)


def of_subjects(arms, subjects=None, **options):
    """From each condition's table of counts, subjects by basins."""
    counts = np.concatenate(arms).astype(float)
    conditions = np.repeat(np.arange(len(arms)), [len(arm) for arm in arms])
    subjects = np.arange(len(counts)) if subjects is None else np.array(subjects)
    samples, labels = np.indices(counts.shape).reshape(2, -1)
    cells = (labels, conditions[samples], subjects[samples])
    return by_subject(*cells, counts.ravel(), counts.ravel(), num_basins=counts.shape[1], **options)


def two_basins(shares):
    return MANY * np.column_stack([shares, 1 - np.array(shares)])


def scipys_wilson(count, n, level):
    return stats.binomtest(count, n).proportion_ci(level, method="wilson")


@pytest.mark.parametrize("count", [1, 30, 99])
def test_wilson_is_scipys(count):
    share = np.array(count / 100)
    half_width = stats.norm.ppf(0.95) * np.sqrt(share * (1 - share) / 100)
    assert_allclose(wilson(share, half_width), scipys_wilson(count, 100, 0.9))


def test_wilson_at_the_ends():
    low, high = wilson(np.array([0, 1, 0, 0.5]), np.array([0, 0, 0.1, np.inf]))
    assert_array_equal(low, [0, 1, 0, 0])
    assert_array_equal(high, [0, 1, 0.1, 1])


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [((48, 32), (56, 14), (0.0524, 0.3339)), ((0, 29), (5, 51), (-0.0381, 0.1926))],
)
def test_rows_give_wilsons_and_newcombes_intervals(first, second, expected):
    """The differences are examples (a) and (d) of Newcombe (1998), by his method 10."""
    found = compare(of_rows([first, second]), 0.95)
    share = found.shares.low[0, 0], found.shares.high[0, 0]
    assert_allclose(share, scipys_wilson(first[0], sum(first), 0.95), atol=1e-12)
    difference = found.differences.low[1, 0], found.differences.high[1, 0]
    assert_allclose(difference, expected, atol=1e-4)
    assert not np.any([limit[0] for limit in found.differences])


def test_rows_of_equal_number_give_the_chi_squared_test():
    counts = [[30, 70], [45, 55]]
    expected = stats.chi2_contingency(counts, correction=False).pvalue
    found = compare(of_rows(counts), 0.9)
    assert_allclose([found.p_value, *found.p_values], expected)


def test_one_row_of_a_rare_basin_is_no_finding():
    counts = [[1, 49], [10, 9990]]
    assert stats.chi2_contingency(counts, correction=False).pvalue < 0.001
    assert compare(of_rows(counts), 0.9).p_value > 0.05


def test_p_values_are_adjusted_for_basins_and_for_pairs():
    counts = np.array([[128, 55, 107, 110], [100, 100, 100, 100], [100, 100, 100, 100]])
    tables = [np.column_stack([basin, 400 - basin]) for basin in counts[:2].T]
    plain = np.array([stats.chi2_contingency(t, correction=False).pvalue for t in tables])
    of_pairs = 1 - (1 - plain) ** 3
    found = compare(of_rows(counts), 0.9)
    assert_allclose(found.p_value, stats.false_discovery_control(of_pairs).min())
    # Once some basin differs, at most two of the four do not.
    assert_allclose(found.p_values[0], 1 - (1 - of_pairs[0]) ** 2)
    assert_allclose(found.p_values[1], found.p_value)


def test_a_design_effect_divides_the_rows_and_brings_its_t_quantile():
    effects = np.full((2, 2), 4.0)
    serial = of_rows([[120, 280], [180, 220]], design_effects=effects)
    assert_allclose(compare(serial, 0.9).shares.low[0, 0], scipys_wilson(30, 100, 0.9).low)
    rough = of_rows([[30, 70], [45, 55]], degrees_of_freedom=np.array([5, 5]))
    level = 2 * stats.norm.cdf(stats.t.ppf(0.95, 5)) - 1
    found = compare(rough, 0.9)
    assert_allclose(found.shares.low[0, 0], scipys_wilson(30, 100, level).low)
    statistic = stats.chi2_contingency([[30, 70], [45, 55]], correction=False).statistic
    assert_allclose(found.p_value, stats.f.sf(statistic, 1, 10))


def test_weights_give_the_variance_of_a_ratio():
    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=100_000)
    weights = rng.exponential(1 + 4 * labels)
    share = np.average(labels, weights=weights)
    error = np.linalg.norm(weights * (labels - share)) / weights.sum()
    found = compare(by_row(labels, 0 * labels, weights, weights**2, num_basins=2), 0.9).shares
    assert_allclose(found.value[0, 1], share)
    assert_allclose(found.high - found.low, 2 * stats.norm.ppf(0.95) * error, rtol=1e-3)


@pytest.mark.parametrize("paired", [False, True])
def test_subjects_give_students_test_and_intervals(paired):
    """The spread is so small that the angle is linear in the share."""
    first = 0.3 + 1e-5 * np.array([0.0, 1.0, 3.0, -2.0])
    second = 0.3 + 1e-5 * np.array([1.5, 3.0, 3.5, 0.5])
    subjects = [7, 3, 9, -1] * 2 if paired else None
    found = compare(of_subjects([two_basins(first), two_basins(second)], subjects), 0.9)
    expected = (stats.ttest_rel if paired else stats.ttest_ind)(second, first)
    assert_allclose(found.p_value, expected.pvalue, rtol=1e-3)
    difference = found.differences.low[1, 0], found.differences.high[1, 0]
    assert_allclose(difference, expected.confidence_interval(0.9), atol=2e-8)
    share = found.shares.low[0, 0], found.shares.high[0, 0]
    assert_allclose(share, stats.ttest_1samp(first, 0).confidence_interval(0.9), atol=2e-8)


def test_unequal_arms_give_welchs_test():
    """Both arms have the same variance, so Welch's degrees of freedom are the working model's."""
    first = 0.3 + 1e-3 * stats.zscore([0, 1, 5], ddof=1)
    second = 0.302 + 1e-3 * stats.zscore(np.arange(8), ddof=1)
    found = compare(of_subjects([two_basins(first), two_basins(second)]), 0.9)
    expected = stats.ttest_ind(first, second, equal_var=False)
    assert_allclose(found.p_value, expected.pvalue, rtol=0.01)


def test_a_subject_counts_once_whatever_its_rows():
    found = compare(of_subjects([[[900, 100], [1, 9]], [[5, 5], [30, 10]]]), 0.9)
    assert_allclose(found.shares.value[:, 0], [0.5, 0.625])


def test_subjects_that_agree_by_chance_are_no_surer_than_their_rows():
    found = compare(of_subjects([[[3, 7]] * 3, [[5, 5]] * 3]), 0.9)
    expected = stats.chi2_contingency([[9, 21], [15, 15]], correction=False).pvalue
    assert_allclose(found.p_value, expected)
    assert_allclose(found.shares.low[0, 0], scipys_wilson(9, 30, 0.9).low)


def test_an_empty_basin_takes_the_spread_of_the_others():
    varied = [[8000, 2000, 0], [5000, 5000, 0], [3000, 7000, 0]]
    found = compare(of_subjects([varied, [[5000, 4000, 1000], [5500, 3500, 1000]]]), 0.9)
    assert found.shares.low[0, 2] == 0
    assert found.shares.high[0, 2] > 0.1
    assert found.differences.low[1, 2] < 0.1 < found.differences.high[1, 2]


def test_subjects_that_each_stay_in_one_basin_count_as_one_row():
    found = compare(of_subjects([two_basins([0, 0]), two_basins([1, 1])]), 0.9)
    assert found.p_value > 0.05  # by chance, one such study in eight


def test_basins_that_vary_alike_lend_each_other_freedom():
    arm = np.full((3, 4), 0.25) + 1e-5 * np.array([[1, -1, 1, -1], [0, 0, 0, 0], [-1, 1, -1, 1]])
    other = arm + np.array([3e-5, -3e-5, 0, 0])
    plain = stats.ttest_ind(arm[:, 0], other[:, 0])
    found = compare(of_subjects([MANY * arm, MANY * other]), 0.9)
    # Two further basins bring 4 degrees of freedom each. Simes doubles the second p-value of four.
    assert_allclose(found.p_value, 2 * 2 * stats.t.sf(abs(plain.statistic), 12), rtol=0.01)


def test_a_steady_basin_is_not_drowned_by_varied_ones():
    large = np.array([300, 450, 600, 750, 850])
    rare = np.array([5, 10, 7, 12, 8])
    before = np.column_stack([large, 1000 - large - rare, rare])
    after = np.column_stack([large, 1000 - large, 0 * rare])
    assert stats.ttest_1samp(rare, 0).pvalue < 0.005
    assert compare(of_subjects([before, after]), 0.9).p_values[2] < 0.05


@pytest.mark.parametrize(("sizes", "rows"), [((3, 3), (300, 300)), ((3, 8), (40, 1000))])
def test_level_and_joint_coverage_by_simulation(sizes, rows):
    rng = np.random.default_rng(0)
    truth = np.array([0.5, 0.3, 0.18, 0.02])
    rejected = []
    held = []
    for _ in range(400):
        drawn = [rng.dirichlet(60 * truth, size) for size in sizes]
        arms = [rng.multinomial(n, shares) for n, shares in zip(rows, drawn, strict=True)]
        found = compare(of_subjects(arms), 0.8, joint=True)
        rejected.append(found.p_value < 0.05)
        lows = np.vstack([found.shares.low - truth, found.differences.low])
        highs = np.vstack([found.shares.high - truth, found.differences.high])
        held.append(np.all((lows <= 0) & (highs >= 0)))
    assert 0.01 < np.mean(rejected) <= 0.07
    assert 0.8 <= np.mean(held) < 0.95


def test_boundaries_widen_the_intervals_and_leave_the_p_values():
    summary = of_rows([[400_000, 600_000], [401_000, 599_000]])
    signs = np.array([[1.0, -1.0], [-1.0, 1.0]])
    moved = 1e-3 * np.stack([signs, 3 * signs], axis=1)

    def variances(limits):
        return ((limits.high - limits.low)[:, 0] / (2 * stats.norm.ppf(0.95))) ** 2

    found = compare(summary, 0.9, boundary_errors=moved, pooled_errors=-1e-3 * signs)
    # The gains are 1 − 2, which is cut to 0, and 9 − 6; the difference gains (3 − 1)².
    assert_allclose(variances(found.shares), [0.24e-6, 3.24e-6], rtol=1e-3)
    assert_allclose(variances(found.differences), [0, 4.48e-6], rtol=1e-3)
    assert_array_equal(found.p_values, compare(summary, 0.9).p_values)


def test_one_basin():
    found = compare(of_subjects([[[5], [9]], [[4], [2]]]), 0.9)
    assert_array_equal(found.shares, np.ones((3, 2, 1)))
    assert_array_equal(found.differences, np.zeros((3, 2, 1)))
    assert np.isnan([*found.p_values, found.p_value]).all()


def test_too_few_subjects_or_rows_are_refused():
    with pytest.raises(ValueError, match="Condition treated has one subject"):
        of_subjects([[[5, 1], [9, 2]], [[4, 4], [0, 0]]], names=["control", "treated"])
    with pytest.raises(ValueError, match="no row of positive weight"):
        of_rows([[5, 1], [0, 0]])
