"""`groups` and `dependence="serial"`."""

import jax
import numpy as np
import pytest

import jaxband as jb
from benchmarks import kinds
from jaxband._inputs.data import as_checked
from jaxband._xla.control import compiled
from tests.helpers import KEY, approx, coverage_of, quiet, three_errors

pytestmark = pytest.mark.slow


@compiled
def noise_of_the_mean(sample):
    return sample.covariance(lambda rows: rows)


@compiled
def resampled_means(sample):
    return jax.lax.map(lambda key: sample.resample(key).moments()[0], jax.random.split(KEY, 600))


def sample_of(data, **given):
    return as_checked(data, given, 1.0).dataset.sample


def test_covariance_is_the_cluster_robust_one_whatever_the_order_and_labels():
    rng = np.random.default_rng(0)
    labels = rng.permutation(kinds.UNEQUAL)
    data, weights = kinds.subjects(rng, labels, 0.5), rng.random(len(labels)) * (labels != 3)
    weights /= weights.sum()
    terms = weights[:, None] * (data - weights @ data)
    totals = np.column_stack([np.bincount(labels, column) for column in terms.T])
    parts = 1 / np.sum(np.bincount(labels, weights) ** 2)
    for groups in (labels, [f"subject {k}" for k in labels], [(k % 7, k // 7) for k in labels]):
        sample = sample_of(data, groups=groups, weights=weights)
        expected = totals.T @ totals * parts / (parts - 4)
        np.testing.assert_allclose(noise_of_the_mean(sample), expected, 1e-3)
    spread = np.var(resampled_means(sample), axis=0)
    np.testing.assert_allclose(spread, np.sum(totals**2, axis=0), 4 * np.sqrt(2 / 600))


@pytest.mark.parametrize(("n", "rho"), [(2000, 0.0), (2000, 0.8), (30_000, 0.9)])
def test_variance_of_a_series_mean_is_that_of_theory(n, rho):
    rng, expected = np.random.default_rng(0), (1 + rho) / (1 - rho) / n
    samples = [sample_of(kinds.autoregression(rng, n, rho), dependence="serial") for _ in range(20)]
    ratios = np.ravel([np.diag(noise_of_the_mean(sample)) for sample in samples]) / expected
    parts = np.mean([sample.sources.parts for sample in samples])
    assert ratios.mean() == approx(1 + 3 / parts, abs=0.02 + 3 * ratios.std() / np.sqrt(40))
    # Exponential multipliers are a little less correlated than the normal ones behind them.
    spread = np.var(resampled_means(samples[0]), axis=0) / np.diag(noise_of_the_mean(samples[0]))
    np.testing.assert_allclose(spread, 0.9, atol=4 * np.sqrt(2 / 600))


def test_interleaved_chains_are_taken_apart():
    chains = np.stack([kinds.autoregression(np.random.default_rng(k), 600) for k in range(4)])
    stacked = sample_of(chains.reshape(-1, 2), dependence="serial")
    mixed = chains.swapaxes(0, 1).reshape(-1, 2)
    mixed = sample_of(mixed, dependence="serial", groups=np.tile(np.arange(4), 600))
    np.testing.assert_allclose(noise_of_the_mean(mixed), noise_of_the_mean(stacked), 0.02, 1e-5)


def test_copies_in_one_group_are_worth_one_row_to_a_rule():
    data = np.random.default_rng(0).normal(size=(300, 2))
    copied = jb.select_bandwidth(np.repeat(data, 8, axis=0), groups=np.arange(2400) // 8)
    np.testing.assert_allclose(np.diag(copied), np.diag(jb.select_bandwidth(data)), 0.05)


@quiet
@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize("name", ["AR(1), 0.9", "100 groups of 20"])
def test_band_holds_its_level_and_says_when_the_noise_cannot_be_known(name):
    ok, covered = coverage_of([name], 60)
    assert ok > 0.75 and covered > 0.9 - three_errors(0.9, 60 * ok)
    rng, few = np.random.default_rng(0), np.arange(2000) // 200
    data, given, status = {
        "AR(1), 0.9": (kinds.autoregression(rng, 400, 0.97), kinds.SERIAL, "SHORT_CHAIN"),
        "100 groups of 20": (kinds.subjects(rng, few, 0.1), {"groups": few}, "FEW_GROUPS"),
    }[name]
    band = jb.confidence_band(KEY, data, data.mean(axis=0) + 0.8, metric=1.0, **given)
    assert band.status == jb.Status[status]
