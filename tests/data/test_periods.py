"""`periodic`: sums that wrap, and lines that run on."""

import numpy as np
import pytest

import jaxband as jb
from benchmarks import kinds
from tests.helpers import KEY, approx, coverage_of, gaussian_kde, quiet, three_errors

pytestmark = pytest.mark.slow
DEGREES = [(0, 360), None]
DATA = kinds.DEGREES.draw(np.random.default_rng(0), 2000)


@quiet
def test_kde_is_the_wrapped_kernel_sum():
    data, h = (
        np.random.default_rng(0).uniform([0, -50], [360, 50], (300, 2)),
        [[900, 200], [200, 400]],
    )
    density = jb.kde(data, bandwidth=h, periodic=DEGREES)
    images = np.vstack([data + np.array([360 * turn, 0]) for turn in range(-3, 4)])
    for x in np.array([[0.0, 10], [181, -20], [359, 0], [-400, 5]]):
        value, gradient = gaussian_kde(images, np.array(h), x)
        assert density.pdf(x) == approx(7 * value, rel=1e-4)
        np.testing.assert_allclose(density.gradient(x), 7 * gradient, atol=1e-4 * value)
    angles = np.asarray(density.sample(KEY, 2000))[:, 0]
    assert 0 <= angles.min() < 3 and 357 < angles.max() <= 360


def test_rule_ignores_the_seam():
    expected = jb.select_bandwidth(np.column_stack([(DATA[:, 0] + 180) % 360, DATA[:, 1]]))
    np.testing.assert_allclose(jb.select_bandwidth(DATA, periodic=DEGREES), expected, 0.02, 0.2)


@pytest.mark.usefixtures("optimized")
def test_band_runs_across_the_seam():
    bands = [jb.confidence_band(KEY, DATA, [x, 15], periodic=DEGREES) for x in (325, -35)]
    assert bands[0].ok and bands[0].center[-1, 0] == approx(360, abs=3)
    np.testing.assert_allclose(bands[0].center - np.array([[360, 0]]), bands[1].center, atol=0.02)
    assert bands[0].contains_trace([[0, 0], [720, 0]]) and bands[0].contains(bands[1].center)
    assert not bands[0].contains_trace([[180, 0]])


@pytest.mark.usefixtures("optimized")
def test_band_holds_its_level_across_the_seam():
    ok, covered = coverage_of(["cylinder"], 300)
    assert ok > 0.75 and covered > 0.9 - three_errors(0.9, 300 * ok)


@pytest.mark.usefixtures("optimized")
def test_clusters_on_either_side_of_any_cut_are_whole():
    # Opposite clusters, so that one lies across the seam and the other across the inner cut.
    data = 15 * np.random.default_rng(0).normal(size=(900, 2))
    data[:, 0] = (data[:, 0] + np.repeat([0, 180], [600, 300])) % 360
    clusters = jb.modal_clusters(data, bandwidth=15, periodic=DEGREES)
    angles = np.asarray(clusters.modes)[:, 0]
    assert clusters.sizes.tolist() == [600, 300] and np.all((angles >= 0) & (angles <= 360))
    np.testing.assert_allclose(np.cos(np.radians(angles)), [1, -1], atol=0.01)
    assert clusters.predict([[350, 0], [10, 0], [-170, 0], [170, 0]]).tolist() == [0, 0, 1, 1]
    assert clusters.bootstrap(KEY, num_draws=20, level=0.8).persistence.min() == 1
