"""`resolution`, given or detected."""

import warnings

import numpy as np
import pytest

import jaxband as jb
from jaxband._inputs.data import as_checked
from tests.helpers import KEY, approx, quiet, sample

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimized")]


def rounded(n):
    return np.round(np.random.default_rng(0).normal(size=(n, 2)))


@pytest.mark.parametrize("n", [30_000, 200_000])
def test_rows_go_back_into_their_cells_with_the_variance_they_had(n):
    unit = np.array([2.54, 1e-3])
    exact = np.random.default_rng(0).normal(size=(n, 2))
    dataset = as_checked(np.round(exact) * unit + 7, {}, "plugin").dataset
    rows = (np.asarray(dataset.sample.flat()[0]).T[:n] + np.asarray(dataset.origin) - 7) / unit
    assert np.abs(rows - np.round(exact)).max() < 0.502 and len(np.unique(rows[:, 0])) > n / 2
    # Rounding adds 0.083, and an even spread as much again. The difference has an error of 0.004.
    np.testing.assert_allclose(rows.var(axis=0), exact.var(axis=0), atol=0.015)


@pytest.mark.parametrize("n", [1000, 20_000])
def test_band_finds_the_mode_between_the_steps(n):
    band = jb.confidence_band(KEY, rounded(n), [1.0, 1.0])
    assert band.ok and band.contains_trace([[0.0, 0.0]])


@pytest.mark.parametrize("n", [1000, 20_000])
def test_band_between_the_steps_is_about_as_thin_as_that_of_a_mean(n):
    assert jb.confidence_band(KEY, rounded(n), [1.0, 1.0]).radius[-1] < 6 / n**0.5


def test_clusters_are_not_the_steps():
    clusters = jb.modal_clusters(rounded(1000))
    assert clusters.sizes[0] > 980 and np.abs(clusters.modes[0]).max() < 0.3


def test_fine_steps_change_nothing():
    data = np.round(sample(), 1)
    for result in (
        jb.select_bandwidth,
        lambda x, **k: jb.confidence_band(KEY, x, [-1, 1], **k).radius,
    ):
        np.testing.assert_array_equal(result(data), result(data, resolution=0))


def test_a_given_bandwidth_is_kept_with_a_warning_if_it_resolves_the_steps():
    data = rounded(1000)
    with pytest.warns(jb.BandWarning, match="Column 0 is rounded to steps of 1, .*resolution"):
        density = jb.kde(data, bandwidth=0.2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        raw, undone = (jb.kde(data, bandwidth=0.2, resolution=step) for step in (0, 1))
        jb.kde(data, bandwidth=0.8)
    assert density.pdf([0.5, 0.5]) == raw.pdf([0.5, 0.5]) < 0.01
    assert undone.pdf([0.5, 0.5]) == approx(np.exp(-0.25) / 2 / np.pi, abs=0.045)


@quiet
def test_cells_end_at_a_wall():
    counts = np.round(np.random.default_rng(0).exponential(2, size=(2000, 2)))
    dataset = as_checked(counts, {"bounds": [(0, None)] * 2, "resolution": 1}, 1.0).dataset
    rows = np.asarray(dataset.sample.flat()[0]).T[:2000] + np.asarray(dataset.origin)
    assert 0 <= rows.min() < 0.01 and rows[counts == 0].max() <= 0.5


@pytest.mark.parametrize(
    "declared",
    [{"groups": np.arange(4000) // 2}, {"dependence": "serial"}],
    ids=["groups", "serial"],
)
def test_rounding_adds_its_variance_to_dependent_rows_too(declared):
    step = 1.4
    data = step * np.round(np.random.default_rng(0).normal(size=(4000, 2)) / step)
    options = {"bandwidth": 0.7, "method": jb.LinearBootstrap(), "num_points": 16}
    independent = jb.confidence_band(KEY, data, [1.0, 1.0], resolution=step, **options)
    dependent = jb.confidence_band(KEY, data, [1.0, 1.0], resolution=step, **options, **declared)
    # The rows are independent, so only the noise in estimating their dependence may show: 3%.
    assert independent.ok and dependent.ok
    assert dependent.radius[-1] == approx(independent.radius[-1], rel=0.08)
