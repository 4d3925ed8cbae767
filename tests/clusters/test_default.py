"""Clusters with no bandwidth named: at any scale, in many columns, and in many rows."""

import numpy as np
import pytest
from scipy import stats

import jaxband as jb
from benchmarks import common
from benchmarks.modes import NULLS
from benchmarks.populations import CASES
from tests.helpers import KEY, known_miss, quiet, sample, shared, solve_line

pytestmark = pytest.mark.usefixtures("optimized")


def assert_found(real, truth):
    """Each true cluster is one cluster of its own."""
    table = np.zeros((truth.max() + 1, len(real.sizes)))
    np.add.at(table, (truth, np.asarray(real.labels)), 1)
    assert table.shape[0] == table.shape[1] == len(set(table.argmax(axis=1)))
    assert table.max(axis=1).sum() > 0.99 * len(truth)


def test_pairs_that_lie_far_apart_are_each_split():
    rng = np.random.default_rng(0)
    centres = np.array([[x + gap, y] for x in (0, 100) for y in (0, 100) for gap in (0, 8)])
    truth = rng.integers(8, size=2400)
    real = jb.modal_clusters(rng.normal(size=(2400, 2)) + centres[truth]).significant(KEY)
    assert_found(real, truth)
    assert real.ok


# At 300 the pair lies on the wide cluster's flank. In the last two, its rows are the
# nearest to the empty valley, and are no sign of a thin ridge there.
@pytest.mark.parametrize(
    ("far", "seed"), [((700, 700), 0), ((300, 0), 5), ((300, 0), 3), ((1000, 0), 8), ((500, 0), 2)]
)
def test_a_pair_beside_a_cluster_that_is_100_times_as_wide(far, seed):
    rng = np.random.default_rng(seed)
    truth = rng.integers(3, size=1500)
    spreads = np.array([[1], [1], [100]])[truth]
    rows = spreads * rng.normal(size=(1500, 2)) + np.array([[0, 0], [8, 0], far])[truth]
    assert_found(jb.modal_clusters(rows, metric=1.0).significant(KEY), truth)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(
    ("n", "d", "k"),
    [
        (1500, 10, 3),
        pytest.param(800, 10, 8, marks=known_miss("All eight are found, and seven proven.")),
        (300, 30, 3),
        (300, 30, 1),
    ],
)
def test_clusters_in_many_columns(n, d, k):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(n, d))
    truth = rng.integers(k, size=n)
    real = jb.modal_clusters(noise + 7 * np.eye(d)[truth]).significant(KEY)
    assert_found(real, truth)
    assert real.status != jb.Status.UNTESTABLE


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "bandwidth", "words"), [(200, 0.3, "modes of a row or two"), (30, "auto", "too few")]
)
def test_one_cluster_is_not_what_a_failure_looks_like(n, bandwidth, words):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(n, 10)) + 7 * np.eye(10)[rng.integers(3, size=n)]
    clusters = jb.modal_clusters(rows, bandwidth=bandwidth)
    with pytest.warns(jb.BandWarning, match=words):
        real = clusters.significant(KEY)
    assert real.status == jb.Status.UNTESTABLE and words in repr(real)


@pytest.mark.slow
def test_labels_and_modes_are_those_of_the_estimates_own_lines():
    rows = sample(2000)
    clusters = jb.modal_clusters(rows)
    density = clusters.density
    nearest = np.argsort(np.abs(rows[:, 0]))[:120:4]

    def field(x):
        return np.asarray(density.gradient(x)) / float(density.pdf(x))

    lines = jb.gradient_line(density, rows[nearest])
    ends = np.asarray(lines.points[:, -1])
    misses = np.linalg.norm(ends - np.asarray(clusters.modes)[clusters.labels[nearest]], axis=1)
    assert np.sum(misses > 0.01) <= 1
    np.testing.assert_allclose(solve_line(field, ends[0], [0.1])[0], ends[0], atol=0.01)


@pytest.mark.slow
def test_rows_that_inherit_their_label_have_that_of_their_own_line():
    rows = sample(30_000)
    clusters = jb.modal_clusters(rows)
    # Few points at a time each get a line.
    beside = np.argsort(np.abs(rows[:, 0]))[:4000]
    np.testing.assert_array_equal(clusters.predict(rows[beside]), clusters.labels[beside])
    confidence = clusters.significant(KEY).bootstrap(KEY, num_draws=40)
    doubtful = np.asarray(confidence.stability) < 0.9
    assert 50 < doubtful.sum() < 1500 and np.abs(rows[doubtful, 0]).max() < 0.6
    assert not np.asarray(confidence.certain)[doubtful].any()


@pytest.mark.slow
def test_a_line_from_a_heavy_tail_does_not_stop_on_the_slope():
    rows = NULLS["Student, 2"][0](
        common.seeded("false modes", "Student, 2", 20_000, 2, 4)[0], 20_000, 2
    )
    assert len(jb.modal_clusters(rows).significant(KEY).sizes) == 1


@pytest.mark.slow
@quiet
def test_a_lone_row_beyond_the_atlas_has_a_label():
    rng, _ = common.seeded("false modes", "lognormal", 20_000, 2, 6)
    clusters = jb.modal_clusters(NULLS["lognormal"][0](rng, 20_000, 2).astype(np.float32))
    assert clusters.labels.min() == 0 and clusters.status != jb.Status.MODE_NOT_REACHED


@pytest.mark.slow
def test_memberships_without_lines_are_near_those_with_lines():
    rows = sample(30_000)
    real = jb.modal_clusters(rows).significant(KEY)
    beside = np.flatnonzero(np.abs(rows[:, 0]) < 0.15)[:250]
    shared_out, exact = (
        np.asarray(real.bootstrap(KEY, num_draws=40, points=points).membership[:, 0])
        for points in (None, rows[beside])
    )
    # They must do much better than calling every label sure.
    assert np.mean((shared_out[beside] - exact) ** 2) < np.mean((exact.round() - exact) ** 2) / 2


@pytest.mark.slow
def test_what_worked_with_one_bandwidth_still_does():
    rows = sample(500)
    kernel = jb.Triweight()
    named = jb.modal_clusters(rows, kernel=kernel).density
    np.testing.assert_allclose(named.bandwidth, jb.select_bandwidth(rows, kernel=kernel), rtol=1e-4)
    density = jb.modal_clusters(rows).density
    draws = np.asarray(density.sample(KEY, 2000))
    assert density.cutoff() == 0 and stats.ks_2samp(draws[:, 0], rows[:, 0]).pvalue > 0.01


@pytest.mark.slow
def test_rows_merged_across_a_gap_are_told_apart():
    angles = shared("alanine.csv").query("kelvin == 401")[["phi", "psi"]]
    clusters = jb.modal_clusters(angles, periodic=[(-180, 180)] * 2, dependence="serial")
    assert not clusters.beyond_gap.any()
    with pytest.warns(jb.BandWarning, match="almost empty valley"):
        real = clusters.significant(KEY)
    beyond = np.asarray(real.beyond_gap)
    rare = angles.phi.between(20, 100).to_numpy()
    assert real.status == jb.Status.GAP and "rows beyond a gap" in repr(real)
    assert 110 < beyond.sum() < 150 and np.mean(rare[beyond]) > 0.9


def many_clusters(count, on_grid, seed):
    """Unit normals of 200 rows, 8 or more apart; and each row's cluster."""
    rng = np.random.default_rng(seed)
    truth = rng.permutation(np.repeat(np.arange(count), 200))
    across = 6 if count == 30 else 10
    centres = [8.0 * np.array([k % across, k // across]) for k in range(count * on_grid)]
    while len(centres) < count:
        centre = rng.uniform(0, 12 * count**0.5, 2)
        if all(np.linalg.norm(centre - other) > 8 for other in centres):
            centres.append(centre)
    return np.array(centres)[truth] + rng.normal(size=(len(truth), 2)), truth


@pytest.mark.slow
def test_thirty_clusters_that_look_flat_from_afar():
    rows, truth = many_clusters(30, on_grid=True, seed=3)
    band = jb.confidence_band(KEY, rows, [1.0, 0.5])
    assert band.ok and band.contains_trace([0.0, 0.0]) and band.radius[-1] < 2
    assert_found(jb.modal_clusters(rows).significant(KEY), truth)


@pytest.mark.slow
@pytest.mark.parametrize("number", [1, 6], ids=["a lone row", "a clump that strays"])
def test_each_row_of_a_hundred_clusters_has_its_label_though_the_atlas_is_full(number):
    name = "100 on a grid"
    real = jb.modal_clusters(CASES[name][0](common.seeded(name, number)[0])).significant(KEY)
    assert real.ok and len(real.sizes) == 100 and np.abs(real.sizes - 200).max() < 20
