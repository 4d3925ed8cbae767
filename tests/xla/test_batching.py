import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from jaxband._xla.batching import map_on_host
from tests.helpers import on_cpu


@on_cpu
def test_threads_keep_the_order_and_give_way_to_settings_that_they_would_not_see():
    seen, items = set(), np.arange(25.0)

    def program(page):
        seen.add((threading.get_ident(), jax.config.jax_default_matmul_precision))
        return 2 * page

    np.testing.assert_array_equal(map_on_host(program, items, 2, threads=True), 2 * items)
    assert len(seen) > 1
    seen.clear()
    with jax.default_matmul_precision("highest"):
        np.testing.assert_array_equal(map_on_host(program, items, 2, threads=True), 2 * items)
    assert seen == {(threading.get_ident(), "highest")}


def _blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def _in_a_thread_that_ends(function, *arguments):
    """For as long as a thread that set a limit lives, threadpoolctl lets no other change it."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


@pytest.fixture
def two_blas_threads():
    limit = _in_a_thread_that_ends(threadpool_limits, 2, "blas")
    try:
        if _blas_threads() != {2}:
            pytest.skip("This BLAS has no pool of threads that the process shares.")
        yield
    finally:
        _in_a_thread_that_ends(limit.restore_original_limits)


@pytest.mark.usefixtures("two_blas_threads")
@on_cpu
def test_calls_that_overlap_leave_blas_as_they_found_it():
    first_began, second_began, first_ended = (threading.Event() for _ in range(3))

    def first(page):
        if page[0] > 0:  # The first page runs alone, before any thread starts.
            assert _blas_threads() == {1}
            first_began.set()
            assert second_began.wait(30)
        return page

    def second(page):
        if page[0] > 0:
            second_began.set()
            assert first_ended.wait(30)
        return page

    with ThreadPoolExecutor(2) as callers:
        earlier = callers.submit(map_on_host, first, np.arange(3), 1, threads=True)
        assert first_began.wait(30)
        later = callers.submit(map_on_host, second, np.arange(3), 1, threads=True)
        earlier.result()
        first_ended.set()
        later.result()
    assert _blas_threads() == {2}
