"""One compilation serves every number of rows, starts and points."""

import contextlib

import jax
import numpy as np
import pandas as pd
import pytest

import jaxband as jb
from tests.helpers import KEY, START, mixture, quiet, sample

pytestmark = [pytest.mark.slow, quiet]
SIZES = (12, 399, 1025, 2049, 8193, 32_768)


@contextlib.contextmanager
def compiling_nothing():
    """Fails if a program is lowered, be it only to find it in the persistent cache."""
    programs = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            programs.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        found, programs = programs, []
    assert found == []


def test_the_count_sees_a_compilation():
    with pytest.raises(AssertionError), compiling_nothing():
        jax.jit(lambda x: x + 1)(1.0)


@pytest.mark.core
def test_bands_of_any_size_names_and_number_of_starts():
    first = jb.confidence_band(KEY, sample(), START)
    old_key, frame = jax.random.PRNGKey(3), pd.DataFrame(sample(), columns=["new", "names"])
    jb.confidence_band(old_key, sample(), START)
    with compiling_nothing():
        radii = [
            np.max(np.asarray(jb.confidence_band(KEY, sample(n), START).radius)) for n in SIZES
        ]
        other = jb.confidence_band(old_key, sample(700).tolist(), (1, 1), level=0.8, metric=2)
        weighted = jb.confidence_band(KEY, frame, START, weights=np.arange(2000) % 3)
        several = [jb.confidence_band(KEY, sample(), [START] * k) for k in (1, 2, 5)]
        assert several[2].center.shape == (5, 64, 2) and several[2].times.shape == (5, 64)
    assert radii[-1] < radii[-2] < radii[-3] and other.level == pytest.approx(0.8)
    assert weighted.columns == ("new", "names")
    np.testing.assert_array_equal(several[2].radius[4], first.radius)


@pytest.mark.parametrize("method", [jb.Bootstrap(), jb.SmoothedBootstrap()], ids=str)
def test_draws_of_any_size(method):
    def band(n, starts):
        options = {"method": method, "bandwidth": "plugin", "num_draws": 8, "num_points": 8}
        return jb.calibrate(jb.error_draws(KEY, sample(n), starts, 5.0, **options))

    band(500, START)
    with compiling_nothing():
        bands = [band(n, [START] * k) for k, n in enumerate(SIZES[1:], 1)]
    assert all(np.isfinite(band.radius).all() for band in bands)


def test_large_samples_share_a_few_more_programs():
    jb.kde(sample(32_769)).pdf(START)
    with compiling_nothing():
        values = [jb.kde(sample(n)).pdf(START) for n in (100_000, 290_000)]
    np.testing.assert_allclose(values, mixture().pdf(START), rtol=0.1)


@pytest.mark.core
def test_estimates_of_any_size_at_any_number_of_points():
    jb.kde(sample()).pdf(START)
    with compiling_nothing():
        for n, shape in zip(SIZES, [(), (0,), (1,), (3, 7), (2049,), (5,)], strict=True):
            frame = pd.DataFrame(sample(n), columns=[f"{n}", "b"])
            assert jb.kde(frame).pdf(np.zeros((*shape, 2))).shape == shape
            assert jb.select_bandwidth(frame).shape == (2, 2)


def test_lines_of_any_size_and_number():
    jb.gradient_line(jb.kde(sample()), [START])
    with compiling_nothing():
        lines = [jb.gradient_line(jb.kde(sample(n)), sample(k)) for n, k in ((300, 40), (9000, 3))]
    assert [len(line) for line in lines] == [40, 3]


@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize(("name", "sizes"), [("paper", (50, 401, 9000)), ("three_d", (60, 3001))])
def test_clusters_of_any_size(name, sizes):
    jb.modal_clusters(sample(200, name))
    with compiling_nothing():
        for n in sizes:
            clusters = jb.modal_clusters(sample(n, name))
            assert clusters.predict(sample(n, name)[: n // 7]).shape == (n // 7,)
    assert clusters.sizes.sum() == n
