"""`compare_shares`, from rows to its table. test_conditions.py has the test's level and power."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxband as jb
from tests.helpers import KEY

pytestmark = pytest.mark.usefixtures("optimized")


def study(shares, sizes=200, seed=0):
    """A frame of subjects with these shares of a far basin. The first half are the controls."""
    rng = np.random.default_rng([9, seed])
    subjects = np.repeat(np.arange(len(shares)), sizes)
    second = rng.random(len(subjects)) < np.array(shares)[subjects]
    frame = pd.DataFrame(rng.normal(size=(len(subjects), 2)), columns=["a", "b"])
    frame["a"] += 12 * second
    frame["arm"] = np.where(subjects < len(shares) / 2, "control", "treated")
    frame["mouse"] = subjects
    return frame, second


def test_rows_as_the_unit_give_the_score_test_and_say_so():
    frame, second = study([0.3, 0.36], 600)
    found = jb.compare_shares(KEY, frame.drop(columns="mouse"), "arm")
    table = pd.crosstab(frame.arm, second)
    expected = stats.chi2_contingency(table, correction=False).pvalue
    assert found.p_value == pytest.approx(expected, rel=0.02)
    np.testing.assert_allclose(found.shares.value, table / 600, rtol=1e-5)
    assert found.ok and "taken as independent" in found.message and found.subject_shares is None


def test_subjects_as_the_unit():
    frame, second = study([0.1, 0.3, 0.5, 0.2, 0.45, 0.6], [100, 200, 400, 150, 100, 300])
    found = jb.compare_shares(KEY, frame, "arm", groups="mouse")
    own = pd.Series(second).groupby(frame.mouse).mean().to_numpy().reshape(2, 3)
    basin = int(found.clusters.predict([12, 0]))
    np.testing.assert_allclose(found.shares.value[:, basin], own.mean(axis=1), rtol=1e-5)
    np.testing.assert_allclose(found.subject_shares[0, :3, basin], own[0], rtol=1e-5)
    assert found.p_value == pytest.approx(stats.ttest_ind(*own).pvalue, rel=0.15)
    assert found.message == "ok" and found.clusters.columns == ("a", "b")
    table = pd.DataFrame(found.to_table())
    assert table.condition.tolist() == ["control"] * 2 + ["treated"] * 2
    assert np.all(table.difference_lower[2:] < 0) and np.all(table.difference_upper[2:] > 0)


def test_a_basin_that_one_condition_lacks_is_found():
    frame, _ = study([0, 0, 0, 0.2, 0.25, 0.22])
    frame["arm"] = pd.Categorical(frame.arm, ["treated", "control"])
    found = jb.compare_shares(KEY, frame, "arm", groups="mouse")
    assert found.conditions.tolist() == ["treated", "control"] and found.p_values[1] < 0.01
    assert found.shares.value[1, 1] == found.shares.low[1, 1] == 0 < found.shares.high[1, 1]
    assert found.differences.high[1, 1] < 0


def test_a_subject_in_both_conditions_is_its_own_control():
    frame, _ = study([0.1, 0.3, 0.5, 0.7, 0.22, 0.43, 0.62, 0.81], 500)
    apart = jb.compare_shares(KEY, frame, "arm", groups="mouse")
    paired = jb.compare_shares(KEY, frame.assign(mouse=frame.mouse % 4), "arm", groups="mouse")
    assert paired.p_value < 0.02 and apart.p_value > 0.3


def test_one_basin():
    frame, _ = study([0] * 4)
    with pytest.warns(jb.BandWarning, match="one basin"):
        found = jb.compare_shares(KEY, frame, "arm", groups="mouse")
    assert found.status == jb.Status.ONE_BASIN and "p =" not in repr(found)
    assert np.isnan(found.p_value) and found.shares.low.tolist() == [[1], [1]]


@pytest.mark.slow
def test_a_chains_shares_have_the_noise_of_its_stays():
    rng = np.random.default_rng(0)
    stays = rng.random(400) < np.repeat([0.2, 0.7], 200)
    rows = rng.normal(size=(4000, 2)) + np.outer(stays.repeat(10), [12, 0])
    found = jb.compare_shares(KEY, rows, np.arange(4000) // 2000, 0.9, dependence="serial")
    shares = stays.reshape(2, -1).mean(axis=1)
    errors = (found.shares.high - found.shares.low)[:, 0] / 2 / stats.norm.ppf(0.95)
    np.testing.assert_allclose(errors, np.sqrt(shares * (1 - shares) / 200), rtol=0.25)
    assert found.message == "ok"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"by": "arm", "groups": "mouse"}, "Condition treated has one subject"),
        ({"by": ["x"] * 600, "groups": "arm"}, "one condition"),
        ({"by": ["x", "y"], "groups": "arm"}, "by has shape"),
        ({"by": ["x", None] * 300, "groups": "arm"}, "by is missing"),
        ({"by": "dose"}, "must name one column"),
    ],
)
def test_bad_designs(options, words):
    frame, _ = study([0.3] * 3)
    with pytest.raises(ValueError, match=words):
        jb.compare_shares(KEY, frame, **options)
