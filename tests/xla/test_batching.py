import threading

import jax
import numpy as np

from jaxband._xla.batching import map_on_host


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
