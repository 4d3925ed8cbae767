"""Reweighted simulations, histograms and clipped channels."""

import warnings

import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxband as jb
from benchmarks.simulations import tempered, umbrella
from tests.helpers import KEY

RNG = np.random.default_rng


@pytest.mark.parametrize("height", [5, 15])
def test_a_light_well_and_its_barrier_are_judged_by_their_own_rows(height):
    misses = 0
    for seed in range(6):
        rows, weights, truth = tempered(RNG(seed), height)
        land = jb.landscape(KEY, rows, 0.99, weights=weights)
        assert land.ok and land.proven.tolist() == [True, True]
        assert land.shares.low[1] < truth.light_share < land.shares.high[1]
        low, high = (np.asarray(end)[[0, 1], [1, 0]] for end in land.barriers[1:])
        assert np.all(high - low < 2)
        misses += not np.all((low < truth.barriers) & (truth.barriers < high))
    # A sample misses one of its two barriers with a chance of up to 2%, and two of six with 0.6%.
    assert misses <= 1


def test_replicate_weights_give_the_spread_of_umbrella_sampling():
    shares = []
    for seed in range(40):
        rows, weights, _ = umbrella(RNG(seed), replicates=0)
        shares.append(weights[rows[:, 0] > 0].sum() / weights.sum())
    rows, weights, replicates = umbrella(RNG(0), replicates=50)
    land = jb.landscape(KEY, rows, 0.68, weights=weights, replicate_weights=replicates)
    error = float(land.shares.high[0] - land.shares.low[0]) / 2
    # Each standard deviation is known to about 11%.
    assert land.ok and error == pytest.approx(np.std(shares), rel=0.45)
    with pytest.warns(jb.BandWarning, match="replicate_weights"):
        assert jb.landscape(KEY, rows, weights=weights).status == jb.Status.ESTIMATED_WEIGHTS


def test_replicates_of_whole_groups_give_the_band_of_those_groups():
    rng = RNG(0)
    groups = np.arange(2000) % 100
    rows = 0.6 * rng.normal(size=(100, 2))[groups] + 0.8 * rng.normal(size=(2000, 2))
    replicates = rng.multinomial(100, np.full(100, 0.01), 400)[:, groups]
    options = dict(bandwidth=0.6, method=jb.LinearBootstrap())
    by_groups = jb.confidence_band(KEY, rows, [1.0, 0.5], 10.0, groups=groups, **options)
    band = jb.confidence_band(KEY, rows, [1.0, 0.5], 10.0, replicate_weights=replicates, **options)
    np.testing.assert_allclose(band.radius.mean(), by_groups.radius.mean(), rtol=0.15)
    with pytest.raises(ValueError, match="replicate_weights has shape"):
        jb.kde(rows, replicate_weights=replicates.T)


def histogram(count, step, means, shares):
    centres = np.arange(-5, 9, step)
    first = sum(
        share * np.diff(special.ndtr(np.append(centres, 9) - step / 2 - mean))
        for mean, share in zip(means, shares, strict=True)
    )
    second = np.diff(special.ndtr(np.append(centres, 9) - step / 2))
    chances = np.outer(first, second).ravel()
    counts = RNG(0).multinomial(count, chances / chances.sum())
    cells = np.stack(np.meshgrid(centres, centres, indexing="ij"), axis=-1).reshape(-1, 2)
    return cells[counts > 0], counts[counts > 0]


def test_a_cell_that_a_boundary_crosses_is_divided():
    def density(x):
        return 0.7 * stats.norm.pdf(x) + 0.3 * stats.norm.pdf(x - 3.5)

    boundary = optimize.minimize_scalar(density, bounds=(1, 3)).x
    true = 0.7 * special.ndtr(boundary) + 0.3 * special.ndtr(boundary - 3.5)
    cells, counts = histogram(10**6, 0.5, [0, 3.5], [0.7, 0.3])
    shares = jb.landscape(KEY, cells, 0.99, counts=counts, resolution=0.5).shares
    assert shares.low[0] < true < shares.high[0] < shares.low[0] + 0.02


def test_huge_counts_of_one_normal_have_one_mode():
    cells, counts = histogram(10**8, 0.25, [0], [1])
    assert len(jb.modal_clusters(cells, counts=counts, resolution=0.25).significant(KEY).sizes) == 1


@pytest.mark.parametrize("seed", range(2))
def test_the_logarithm_of_a_count_makes_no_basins(seed):
    rng = RNG(seed)
    rows = np.c_[np.log1p(rng.poisson(3, 3000)), rng.normal(size=3000)]
    with warnings.catch_warnings(action="ignore", category=jb.BandWarning):
        assert len(jb.landscape(KEY, rows).proven) == 1


def test_rows_that_are_clipped_to_a_wall_make_no_mode_and_count_in_their_basin():
    rng = RNG(0)
    second = rng.random(6000) < 0.4
    rows = np.maximum(rng.normal(size=(6000, 2)) + np.where(second[:, None], [7, 5], [0.8, 0.8]), 0)
    land = jb.landscape(KEY, rows, bounds=[(0, None)] * 2)
    assert land.ok and np.mean(land.clusters.labels == second) > 0.999
    np.testing.assert_allclose(land.clusters.modes, [[0.8, 0.8], [7, 5]], atol=0.4)
    with pytest.warns(jb.BandWarning, match="pass bounds if values were clipped"):
        jb.modal_clusters(rows)
