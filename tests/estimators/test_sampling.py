import numpy as np
import pytest
from scipy import optimize, stats

import jaxband as jb
from tests.helpers import KEY, sample


@pytest.mark.parametrize(
    ("kernel", "bandwidth", "n"),
    [
        (jb.Gaussian(2), 0.4, 60),
        (jb.Gaussian(4), 0.4, 60),
        (jb.Gaussian(6), 0.3, 700),
        (jb.Triweight(2), 1.0, 60),
        (jb.Triweight(4), 1.0, 60),
    ],
    ids=str,
)
@pytest.mark.usefixtures("optimized")
def test_cutoff_and_draws_equal_quadrature(kernel, bandwidth, n):
    weights = np.random.default_rng(2).random(n)
    density = jb.kde(sample(n), bandwidth=bandwidth, kernel=kernel, weights=weights)
    step = 0.04
    axis = np.arange(-7.2, 7.2, step) + step / 2
    heights = np.asarray(
        density.pdf(np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)), float
    )
    assert heights.sum() * step**2 == pytest.approx(1, abs=1e-4)

    cutoff = 0.0
    if kernel.order > 2:
        cutoff = optimize.brentq(lambda c: np.maximum(heights - c, 0).sum() * step**2 - 1, 0, 1)
    assert density.cutoff() == pytest.approx(cutoff, rel=0.05)

    draws = np.asarray(density.sample(KEY, 40_000))
    expected = np.maximum(heights - cutoff, 0).reshape(36, 10, 36, 10).sum(axis=(1, 3))
    expected *= len(draws) / expected.sum()
    counts = np.histogram2d(*draws.T, bins=36, range=[(-7.2, 7.2)] * 2)[0]
    full = expected > 10
    statistic = np.sum((counts - expected)[full] ** 2 / expected[full])
    assert stats.chi2.sf(statistic, full.sum()) > 0.001
    assert np.min(density.pdf(draws)) >= 0.99 * density.cutoff()
