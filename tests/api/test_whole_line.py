"""A band with no horizon holds the true line for all time, and reads all the rows alike."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxband as jb
from benchmarks import smooth, truths
from tests.helpers import KEY

RING = truths.SEEN["ring"]
RNG = np.random.default_rng


def test_a_line_that_stalls_on_a_ring_has_the_true_mode_in_its_band():
    misses = np.array([smooth.trial(RING, "whole line", k)[0] for k in range(30)])
    misses = misses[np.isfinite(misses)]
    assert len(misses) >= 18
    assert np.sum(misses <= 1) >= stats.binom.ppf(0.01, len(misses), 0.85)


def test_a_band_that_ends_at_a_plain_mode_is_no_wider_for_it():
    draws = jb.error_draws(KEY, RNG(0).normal(size=(2000, 2)), [1.0, 0.5])
    whole, until_then = jb.calibrate(draws), jb.calibrate(draws.until(0.9999 * draws.times[-1]))
    np.testing.assert_allclose(whole.radius, until_then.radius, rtol=0.02)


def test_an_ensembles_band_holds_draws_that_go_on_after_its_last_time():
    def log_density(parameters, x):
        return jax.scipy.stats.norm.logpdf(x, parameters[0], parameters[1]).sum()

    # The estimate arrives long before these draws, which are slow along the second column.
    means = RNG(0).normal(size=(400, 2)) * [0.02, 0.3]
    scales = np.broadcast_to([1.0, 10.0], means.shape)
    ensemble = jb.Ensemble(
        log_density, np.array([[0.0, 0.0], [1.0, 1.0]]), np.stack([means, scales], 1)
    )
    band = ensemble.band([1.0, 0.0], level=0.9)
    offsets = means - np.asarray(band.center[-1])
    inside = np.linalg.norm(np.linalg.solve(band.axes[-1], offsets.T), axis=0) < 1
    assert inside.mean() > 0.88


def skewed(count):
    return truths.SEEN["sharp tip"].draw(RNG(count), count)


@pytest.mark.parametrize("count", [600, 2000, 7000, pytest.param(50_000, marks=pytest.mark.slow)])
def test_the_order_of_the_rows_moves_a_band_by_less_than_its_monte_carlo_error(count):
    rows = skewed(count)
    first, *others = (
        jb.confidence_band(KEY, RNG(seed).permutation(rows), [2.0, 1.5]) for seed in range(4)
    )
    error = float(first.critical_value_error / first.critical_value)
    for band in others:
        np.testing.assert_allclose(band.radius.mean(), first.radius.mean(), rtol=error)


@pytest.mark.parametrize("row", [0, 17, 300])
def test_a_weight_that_vanishes_gives_the_band_without_its_row(row):
    rows = skewed(1000)
    weights = np.where(np.arange(1000) == row, 1e-3, 1)
    faint = jb.confidence_band(KEY, rows, [2.0, 1.5], weights=weights)
    without = jb.confidence_band(KEY, np.delete(rows, row, axis=0), [2.0, 1.5])
    np.testing.assert_allclose(faint.radius.mean(), without.radius.mean(), rtol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("common", "rare", "distance"), [(200_000, 200, 6), (10**6, 50, 9)])
def test_a_rare_population_has_its_own_mode(common, rare, distance):
    rows = RNG(0).normal(size=(common + rare, 2))
    rows[:rare, 0] += distance
    rows = RNG(1).permutation(rows)
    band = jb.confidence_band(KEY, rows, [distance + 0.7, 0.7])
    np.testing.assert_allclose(band.center[-1], [distance, 0], atol=0.6)
    sizes = jb.modal_clusters(rows).significant(KEY).sizes
    assert len(sizes) == 2 and sizes[1] == pytest.approx(rare, rel=0.15)
