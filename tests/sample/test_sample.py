"""`Sample` against NumPy, in both of its layouts, with and without `jit`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxband as jb
from jaxband._sample.layout import scattered
from jaxband._sample.scatter import level_piles
from jaxband._xla.control import compiled
from tests import helpers
from tests.helpers import KEY, sample

N = 17_001
POINTS = sample(N).T.astype(np.float32)
WEIGHTS = np.random.default_rng(0).dirichlet(np.full(N, 5)).astype(np.float32)


class TestSample(chex.TestCase):
    def both(self, function):
        with jax.numpy_rank_promotion("allow"):
            made = (
                helpers.padded(POINTS, WEIGHTS),
                jb.Sample.of(jnp.asarray(POINTS), WEIGHTS),
            )
            return [self.variant(function)(rows) for rows in made]

    @chex.variants(with_jit=True, without_jit=True)
    def test_totals_and_moments(self):
        results = self.both(
            lambda s: (s.total(lambda x, w, _: x**3 @ w), s.moments(), s.effective_count)
        )
        moments = (POINTS @ WEIGHTS, np.cov(POINTS, aweights=WEIGHTS))
        for result in results:
            expected = (POINTS**3 @ WEIGHTS, moments, 1 / np.sum(WEIGHTS**2))
            chex.assert_trees_all_close(result, expected, rtol=1e-4, atol=1e-5)

    @chex.variants(with_jit=True, without_jit=True)
    def test_covariance_of_a_weighted_mean(self):
        terms = np.exp(POINTS) - (np.exp(POINTS) @ WEIGHTS)[:, None]
        for result in self.both(lambda s: s.covariance(jnp.exp)):
            np.testing.assert_allclose(result, terms * WEIGHTS**2 @ terms.T, rtol=1e-3)

    @chex.variants(with_jit=True, without_jit=True)
    def test_thinning_takes_the_same_rows(self):
        for points, weights in self.both(lambda s: s.thin(2048).flat()):
            rows = scattered(N, 2048)
            np.testing.assert_array_equal(points, POINTS[:, rows])
            np.testing.assert_allclose(weights, WEIGHTS[rows] / WEIGHTS[rows].sum(), 1e-5)

    @chex.variants(with_jit=True, without_jit=True)
    def test_resample_has_the_same_exponential_factors(self):
        padded, plain = self.both(lambda s: s.resample(KEY).flat()[1][:N] / WEIGHTS)
        np.testing.assert_allclose(padded, plain, 1e-5)
        assert stats.kstest(padded, "expon").pvalue > 0.001


@pytest.mark.parametrize("count", [5, 8193, 10**6 + 3, 2**31 - 1])
def test_scattered_rows_are_one_from_each_stretch(count):
    rows, wanted = scattered(count, 8192), min(count, 8192)
    edges = np.arange(wanted + 1) * count // wanted
    assert np.all((edges[:-1] <= rows) & (rows < edges[1:]))
    np.testing.assert_array_equal(scattered(jnp.int32(count), 8192, 8192)[:wanted], rows)


@pytest.mark.parametrize("step", [1e-9, 0.01, 0.3, 4.0])
def test_piles_are_levelled_by_their_exact_counts(step):
    rows = np.round(POINTS[:, :8000] / step) * np.float32(step)
    _, which, counts = np.unique(rows, axis=1, return_inverse=True, return_counts=True)
    expected = np.minimum(1, 10 * 8000 / len(counts) / counts[which])
    levelled = compiled(level_piles)(helpers.padded(rows, np.full(8000, 1 / 8000)).thin(8192))
    np.testing.assert_allclose(levelled.flat()[1][:8000], expected / expected.sum(), 1e-4)
    ties = np.ravel(levelled.copies)[:8000]
    np.testing.assert_allclose(ties, np.minimum(counts[which], 2 * counts.min()), 1e-5)
