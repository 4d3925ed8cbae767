"""`landscape`. The full study of its coverage is in benchmarks/landscapes.py."""

import functools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxband as jb
from benchmarks import common, landscapes
from benchmarks.terrains import SEEN
from tests.helpers import KEY, quiet, three_errors

pytestmark = pytest.mark.usefixtures("optimized")


def pair(gap, n=1000, share=0.3, seed=0):
    rng = np.random.default_rng([7, seed])
    second = rng.random(n) < share
    return rng.normal(size=(n, 2)) + np.outer(second, [gap, 0]), second


def of_terrain(name, n=2000, seed=0, level=0.99, **options):
    terrain = SEEN[name]
    rows = terrain.sample(np.random.default_rng([8, seed]), n)
    land = jb.landscape(jax.random.key(seed), rows, level, **terrain.options, **options)
    return terrain, land


def assert_holds(terrain, land):
    trial = landscapes.judged(terrain, land)
    assert land.ok and sorted(trial.basins) == list(range(len(terrain.modes)))
    for _, low, high, truth in (trial.shares.T, trial.barriers.T):
        assert np.all((low <= truth) & (truth <= high))
    assert trial.path_held


@functools.cache
def far_apart():
    rows, second = pair(12)
    return second, jb.landscape(KEY, rows, 0.9)


def test_with_no_row_near_the_boundary_a_share_is_binomial():
    second, land = far_apart()
    expected = stats.binomtest(int(second.sum()), 1000).proportion_ci(0.9, "wilson")
    shares = np.array(land.shares)[:, 1]
    np.testing.assert_allclose(shares, [second.mean(), *expected], atol=1e-4)


def test_an_empty_valley_gives_a_lower_bound_and_no_path():
    _, land = far_apart()
    # The true barriers are near 12²/8 = 18, and 1,000 rows cannot show over log 1000.
    assert np.isinf(land.barriers.high[0, 1]) and 3 < land.barriers.low[0, 1] < np.log(1000)
    assert land.ok and "over" in repr(land)
    with pytest.warns(jb.BandWarning, match="FEW_OBSERVATIONS"):
        assert not land.path(0, 1).ok


def test_one_mode():
    rows, _ = pair(0)
    land = jb.landscape(KEY, rows, joint=True)
    assert land.ok and np.array(land.shares).tolist() == [[1], [1], [1]]
    assert np.array(land.barriers).tolist() == [[[0]]] * 3 and "none" in repr(land)
    assert land.to_table()["barrier_to"].tolist() == [-1]
    with pytest.raises(ValueError, match="end=1 is no mode"):
        land.path(0, 1)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [((pair(0)[0], KEY), "key must be"), ((KEY, pair(0)[0], 90), "level must be")],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(ValueError, match=words):
        jb.landscape(*arguments)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(jb.landscape)(KEY, pair(0)[0])


@pytest.mark.slow
def test_table_representatives_and_a_path_through_a_mode_between():
    rng = np.random.default_rng(0)
    centres = np.array([[0, 0], [4, 1.5], [8, 0]])[rng.choice(3, 2000, p=[0.45, 0.2, 0.35])]
    frame = pd.DataFrame(100 + 10 * (centres + rng.normal(size=(2000, 2))), columns=["a", "b"])
    land = pickle.loads(pickle.dumps(jb.landscape(KEY, frame, metric=1.0)))
    table = pd.DataFrame(land.to_table())
    assert list(table)[:6] == ["basin", "a_mode", "b_mode", "share", "share_lower", "share_upper"]
    assert table.barrier_to.tolist()[:2] == [2, 2]
    np.testing.assert_allclose(frame.iloc[table.representative], land.clusters.modes, atol=1.5)

    path = land.path(0, 1)
    center = np.asarray(path.center)
    assert path.ok and path.coverage == "geometric" and path.columns == ("a", "b")
    np.testing.assert_allclose(center[[0, -1]], land.clusters.modes[:2], atol=1e-2)
    assert path.contains_trace([[100, 100], [140, 115], [180, 100]])
    assert not path.contains_trace([[140, 100]])
    length = np.linalg.norm(np.diff(center, axis=0), axis=1).sum()
    assert path.times[-1] == pytest.approx(length, rel=1e-3)
    heights = np.log(land.clusters.density.pdf(center))
    assert land.barriers.value[0, 1] == pytest.approx(heights[0] - heights.min(), abs=0.02)


@pytest.mark.slow
@quiet
def test_coverage():
    trials = [landscapes.judged(*of_terrain("unequal pair", 1500, k, 0.8)) for k in range(24)]
    for name in ("shares", "barriers"):
        _, low, high, truth = np.stack([getattr(trial, name)[0] for trial in trials]).T
        assert np.mean((low <= truth) & (truth <= high)) > 0.8 - three_errors(0.8, 24), name
    value, low, high, truth = np.stack([trial.shares[0] for trial in trials]).T
    errors = (high - low) / 2 / stats.norm.ppf(0.9)
    actual = np.sqrt(np.mean((value - truth) ** 2))
    assert np.mean(errors) == pytest.approx(actual, rel=3 / np.sqrt(2 * 24))
    assert np.median(errors / np.sqrt(value * (1 - value) / 1500)) > 1.03
    held = [trial.path_held for trial in trials if trial.path_held is not None]
    assert len(held) > 18 and np.mean(held) > 0.8 - three_errors(0.8, len(held))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["one column", "angles", "wall", "a basin of 2%"])
def test_intervals_and_a_path_hold_on(name):
    assert_holds(*of_terrain(name, 4000))


@pytest.mark.slow
def test_a_barrier_that_the_guess_at_the_bias_raises_is_held():
    # In this sample the estimate is too high by more than its noise allows.
    terrain = SEEN["double well"]
    rng, key = common.seeded("landscape", "double well", 2000, 16)
    land = jb.landscape(key, terrain.sample(rng, 2000), 0.9, **terrain.options)
    value, low, _, truth = landscapes.judged(terrain, land).barriers.T
    assert np.all((low < truth) & (truth < value))


@pytest.mark.slow
def test_joint_intervals_are_those_of_a_higher_level():
    rows, _ = pair(4)
    # One share, two barriers and a path.
    joint = jb.landscape(KEY, rows, 0.9, joint=True)
    each = jb.landscape(KEY, rows, 0.9**0.25)
    np.testing.assert_allclose(joint.barriers, each.barriers, rtol=1e-5)
    np.testing.assert_allclose(joint.shares, each.shares, rtol=1e-5)
    assert "joint 90%" in repr(joint)


@pytest.mark.slow
def test_two_routes_of_one_height_are_reported():
    rng = np.random.default_rng(0)
    angles = rng.vonmises(0, 0.7, 3000) / 2 + np.pi * rng.integers(2, size=3000)
    ring = 3 * np.column_stack([np.cos(angles), np.sin(angles)])
    land = jb.landscape(KEY, ring + 0.5 * rng.normal(size=(3000, 2)))
    with pytest.warns(jb.BandWarning, match="another route"):
        path = land.path(0, 1)
    assert len(land.representatives) == 2 and path.status == jb.Status.UNSURE_ROUTE
    assert 0.1 < path.stray_share < 0.7


@pytest.mark.slow
@quiet
def test_a_shares_error_follows_weights_counts_groups_and_chains():
    rows, second = pair(12, 400)

    def error(data, **options):
        value, low, high = np.array(jb.landscape(KEY, data, 0.9, **options).shares)[:, 1]
        return value, (high - low) / 2 / stats.norm.ppf(0.95)

    share = second.mean()
    binomial = np.sqrt(share * (1 - share) / 400)
    np.testing.assert_allclose(
        error(rows, counts=np.full(400, 4)), [share, binomial / 2], rtol=0.05
    )
    weights = np.where(second, 0.5, 1) / np.where(second, 0.5, 1).sum()
    weighted = weights @ second
    expected = [weighted, np.sqrt(weights**2 @ (second - weighted) ** 2)]
    np.testing.assert_allclose(error(rows, weights=weights), expected, rtol=0.05)

    # Five rows from each draw of the basin tell no more of its share than one does.
    fives = np.outer(second.repeat(5), [12, 0]) + np.random.default_rng(1).normal(size=(2000, 2))
    groups = np.arange(2000) // 5
    np.testing.assert_allclose(error(fives, groups=groups), [share, binomial], rtol=0.05)
    np.testing.assert_allclose(error(fives, dependence="serial"), [share, binomial], rtol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("stretch", [8, 300])
def test_a_barrier_does_not_depend_on_the_metric(stretch):
    rows, _ = pair(5)
    plain = jb.landscape(KEY, rows)
    stretched = jb.landscape(KEY, rows * [1, stretch], metric=1.0)
    np.testing.assert_allclose(stretched.barriers, plain.barriers, atol=0.1)
