import jax
import numpy as np
import pytest
from scipy import stats

from jaxband._base import random
from jaxband._density.sampling import _uniform_rows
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
    counts = np.bincount(np.asarray(_uniform_rows(KEY, 10**6, rows)), minlength=rows)
    assert len(counts) == rows and stats.chisquare(counts).pvalue > 0.001
