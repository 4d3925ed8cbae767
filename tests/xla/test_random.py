import jax
import numpy as np
import pytest
from scipy import stats

from jaxband._xla import random
from tests.helpers import KEY

pytestmark = pytest.mark.core


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
def test_numbers_are_those_of_jax(generator):
    key, shape = jax.random.key(7, impl=generator), (3, 5001)
    np.testing.assert_array_equal(random.bits(key, shape), jax.random.bits(key, shape))
    for name in ("uniform", "normal", "exponential"):
        ours, theirs = (getattr(m, name)(key, shape, np.float32) for m in (random, jax.random))
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("rows", [3, 10_000, 2**16])
def test_rows_are_chosen_evenly(rows):
    counts = np.bincount(np.asarray(random.integers(KEY, 10**6, np.int32(rows))), minlength=rows)
    assert len(counts) == rows and stats.chisquare(counts).pvalue > 0.001


@pytest.mark.parametrize("limit", [1, 65_537, 10**7, 2**31 - 1])
def test_integers_are_the_high_word_of_the_product(limit):
    expected = np.asarray(jax.random.bits(KEY, (1000,)), np.uint64) * np.uint64(limit) >> 32
    np.testing.assert_array_equal(random.integers(KEY, 1000, np.int32(limit)), expected)


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
def test_numbered_exponentials_depend_on_their_number_alone(generator):
    key, numbers = jax.random.key(7, impl=generator), np.arange(20_000)
    values = np.asarray(random.exponential_at(key, numbers, np.float32))
    assert stats.kstest(values, "expon").pvalue > 0.001
    np.testing.assert_allclose(
        random.exponential_at(key, numbers[::-7], np.float32), values[::-7], 1e-6
    )
