"""Basins that are hard to find, that cannot be proved, or that the caller chooses."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jaxband as jb
from tests.helpers import KEY

SIZES = [400, 300, 200, 100]
MEANS = np.array([[0, 0], [12, 0], [12, 7], [-8, 0]])
WHICH = np.random.default_rng(0).permutation(np.repeat(range(4), SIZES))
ROWS = MEANS[WHICH] + np.random.default_rng(1).normal(size=(1000, 2))


@pytest.fixture(scope="module")
def four():
    return jb.modal_clusters(ROWS, bandwidth=1.0)


def test_merged_and_kept_clusters_have_the_rows_that_were_named(four):
    merged = four.merge([1, 3])
    assert merged.sizes.tolist() == [400, 400, 200]
    assert len(set(np.asarray(merged.labels)[np.isin(WHICH, [1, 3])])) == 1
    kept = four.keep([0, 1])
    assert kept.sizes.tolist() == [500, 500]
    assert kept.predict(MEANS[2]) == kept.predict(MEANS[1]) != kept.predict(MEANS[3])
    lower = four.keep([2, 3])
    assert sorted(lower.parents.tolist())[0] == -1 and np.sum(lower.parents == -1) == 1
    assert four.sizes.tolist() == SIZES and kept.p_values is None


@pytest.mark.parametrize("lists", [([0, 4],), ([0, 1], [1, 2]), (0, 1), ([],), ([0.5],)])
def test_a_bad_merge_is_refused(four, lists):
    with pytest.raises(ValueError, match="merge"):
        four.merge(*lists)


def test_a_landscape_of_chosen_clusters_has_their_binomial_intervals(four):
    land = jb.landscape(KEY, four.merge([2, 3]))
    shares = np.array([0.4, 0.3, 0.3])
    np.testing.assert_allclose(land.shares.value, shares, atol=1e-6)
    widths = 2 * 1.96 * np.sqrt(shares * (1 - shares) / 1000)
    np.testing.assert_allclose(land.shares.high - land.shares.low, widths, rtol=0.1)
    assert land.ok and land.proven.all()
    with pytest.raises(ValueError, match="carry their own weights"):
        jb.landscape(KEY, four, weights=np.ones(1000))


def test_a_barrier_names_the_basin_just_across_its_saddle():
    # Behind basin 0's one saddle lie both others, and the far end of the bend is the nearer.
    rng = np.random.default_rng(0)
    first = rng.normal(size=(700, 2))
    second = rng.normal(size=(500, 2)) * [2.5, 0.7] + [8, 0]
    third = rng.normal(size=(300, 2)) * 0.7 + [6, 3.0]
    land = jb.landscape(KEY, np.vstack([first, second, third]), dependence="none")
    assert len(land.proven) == 3 and land.to_table()["barrier_to"][0] == 1


def test_a_comparison_of_chosen_clusters_feeds_a_regression(four):
    subjects = np.arange(1000) % 8
    by = np.array(["a", "b"])[subjects // 4]
    found = jb.compare_shares(KEY, four, by, groups=subjects + 10, reference="b")
    assert found.conditions.tolist() == ["b", "a"]
    table = pd.DataFrame(found.by_subject()).sort_values("subject")
    counts = pd.crosstab(subjects, WHICH).to_numpy()
    np.testing.assert_array_equal(table.filter(like="basin_"), counts)
    assert table["subject"].tolist() == [*range(10, 18)] and table["condition"].iloc[0] == "a"
    expected = (counts[:4] - counts[4:]).mean(axis=0) / 125
    np.testing.assert_allclose(found.differences.value[1], expected, atol=1e-6)
    np.testing.assert_allclose(found.to_table()["x0_mode"][:4], MEANS[:, 0], atol=0.4)
    with pytest.raises(ValueError, match="reference"):
        jb.compare_shares(KEY, four, by, reference="c")


def test_stray_frames_are_a_basin_of_their_own_and_spoil_no_other():
    rng = np.random.default_rng(0)
    states = np.repeat(rng.random(400) < 0.4, 10)
    rows = rng.normal(size=(4000, 2)) + np.outer(states, [6, 0])
    rows[2000:2050] = rng.normal(size=(50, 2)) + np.array([0, 12])
    land = jb.landscape(KEY, rows, dependence="serial")
    assert land.ok and land.proven.tolist() == [True, True, False]
    assert land.shares.value[2] == pytest.approx(50 / 4000)
    assert land.to_table()["ok"].tolist() == land.basin_ok.tolist() == [True, True, False]
    assert land.barrier_ok[0, 1] and land.barrier_status[0, 2] == jb.Status.UNPROVEN


def test_a_basin_of_one_small_condition_is_compared():
    rng = np.random.default_rng(0)
    subjects = np.repeat(range(8), [2500] * 4 + [200] * 4)
    rows = rng.normal(size=(len(subjects), 2))
    rows[:, 0] += 4 * (subjects > 3) * (rng.random(len(rows)) < 0.3)
    # The large condition has a shoulder there, which fills the valley.
    rows[:, 0] += 2 * (subjects <= 3) * (rng.random(len(rows)) < 0.3)
    assert len(jb.modal_clusters(rows, dependence="none").significant(KEY).sizes) == 1
    found = jb.compare_shares(KEY, rows, subjects > 3, groups=subjects)
    assert found.proven.tolist() == [True, True] and found.p_value < 0.05
    assert found.shares.low[1, 1] < 0.3 < found.shares.high[1, 1]
    assert found.clusters.sizes.sum() == len(rows)


@pytest.mark.slow
def test_many_joint_intervals_take_no_more_draws():
    rng = np.random.default_rng(0)
    which = rng.permutation(np.repeat(range(20), 150))
    rows = 7 * np.c_[which % 5, which // 5] + rng.normal(size=(3000, 2))
    land = jb.landscape(KEY, rows, joint=True)
    assert len(land.proven) == 20 and len(pickle.dumps(land)) < 45e6
