"""Membership and certainty, mostly for two equal normals: their true boundary lies midway."""

import jax
import numpy as np
import pytest

import jaxband as jb
from benchmarks.basins import Truth
from tests.helpers import KEY, quiet, three_errors

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimized"), quiet]


def pair(seed, gap=4.0, n=2000):
    rng = np.random.default_rng([3, seed])
    return rng.normal(size=(n, 2)) + rng.choice([-gap / 2, gap / 2], (n, 1)) * (1, 0)


def test_certain_labels_are_all_right_and_memberships_are_calibrated():
    all_right, certain, stated, right = [], [], [], []
    for seed in range(30):
        rows, (first, second) = pair(seed), jax.random.split(jax.random.key(seed))
        real = jb.modal_clusters(rows, bandwidth=0.35).significant(first)
        confidence = real.bootstrap(second, level=0.9, num_draws=100)
        labels, sure = np.asarray(real.labels), np.asarray(confidence.certain)
        hits = (np.asarray(real.modes)[labels, 0] > 0) == (rows[:, 0] > 0)
        np.testing.assert_allclose(confidence.membership.sum(axis=1), 1, rtol=1e-5)
        own = np.asarray(confidence.membership)[np.arange(2000), labels]
        np.testing.assert_allclose(own, confidence.stability, atol=1e-5)
        all_right.append(hits[sure].all()), certain.append(sure.mean())
        stated.append(np.sum(1 - own)), right.append(np.sum(~hits))
    assert np.mean(all_right) >= 0.9 - three_errors(0.9, 30) and np.mean(certain) >= 0.85
    # The memberships foretell the number of wrong labels.
    error = np.std(np.subtract(stated, right)) / np.sqrt(30)
    assert np.mean(right) > 5 and np.mean(stated) == pytest.approx(np.mean(right), abs=3 * error)


def test_rows_under_the_smoothed_flank_of_a_sharp_cluster_are_not_certain():
    covariances = [0.15**2 * np.eye(2), np.eye(2)]
    truth = Truth({"weights": [1, 1], "means": [[0, 0], [2.5, 0]], "covariances": covariances})
    all_right, certain = [], []
    for seed in range(10):
        rows = truth.sample(np.random.default_rng([5, seed]), 2000)
        real = jb.modal_clusters(rows, bandwidth=0.3).significant(KEY)
        sure = np.asarray(real.bootstrap(jax.random.key(seed), level=0.9, num_draws=100).certain)
        hits = np.asarray(real.predict(truth.modes))[truth.labels(rows)] == np.asarray(real.labels)
        all_right.append(hits[sure].all()), certain.append(sure.mean())
    assert np.mean(all_right) >= 0.9 - three_errors(0.9, 10) and np.mean(certain) >= 0.85


def test_points_other_than_the_rows():
    real = jb.modal_clusters(pair(0), bandwidth=0.35).significant(KEY)
    points = np.array([[-2, 0], [2, 0], np.nanmax(real.saddles, axis=0), [900, 0]])
    confidence = real.bootstrap(KEY, points=points)
    assert confidence.certain.tolist() == [True, True, False, False] and confidence.ok
    of_first = np.asarray(confidence.membership)[:, real.predict([-2, 0])]
    np.testing.assert_allclose(of_first[[0, 1, 3]], [1, 0, 0.5])
    assert 0.2 < of_first[2] < 0.8


def test_no_row_of_a_false_cluster_is_certain_though_it_persists():
    rows = np.vstack([pair(0), [[0, 9]]])
    clusters = jb.modal_clusters(rows, bandwidth=0.35)
    confidence = clusters.bootstrap(KEY, num_draws=50)
    assert confidence.persistence[clusters.labels[-1]] == 1 and not confidence.certain[-1]
    assert confidence.certain.mean() > 0.8
    merged = clusters.significant(KEY)
    assert merged.labels[-1] < 2 and not merged.bootstrap(KEY, num_draws=50).certain[-1]


def test_statuses_and_progress(capsys):
    clusters = jb.modal_clusters(pair(0), bandwidth=0.35, progress=True)
    assert clusters.ok and clusters.status == jb.Status.OK and clusters.message == "ok"
    with pytest.warns(jb.BandWarning, match="too few"):
        few = clusters.significant(KEY, progress=True).bootstrap(KEY, num_draws=10, progress=True)
    assert few.status == jb.Status.FEW_DRAWS and not few.ok and "num_draws" in repr(few)
    bars = capsys.readouterr().err
    assert all(name in bars for name in ("rows:", "saddles", "rows followed"))
