import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxband as jb
from tests.helpers import KEY, START, quiet, sample


@pytest.mark.parametrize(
    ("start", "options", "status", "words"),
    [
        ([-4.5, 3.0], {}, "FEW_OBSERVATIONS", "too few observations"),
        ([-1.488757, 0.0], {}, "CRITICAL_START", "critical point"),
        ([0.03, 0.9], {}, "BASIN_BOUNDARY", r"different modes.*\d+% ends elsewhere"),
        (START, {"level": 0.999}, "FEW_DRAWS", "raise num_draws"),
        ([40.0, 5.0], {}, "FAR_FROM_DATA", "far from all data"),
        ([1e30, 5.0], {}, "FAR_FROM_DATA", "far from all data"),
    ],
)
def test_one_warning_and_the_repr_name_the_cause(start, options, status, words):
    with pytest.warns(jb.BandWarning, match=words) as caught:
        band = jb.confidence_band(KEY, sample(), start, **options)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert band.status == jb.Status[status] and not band.ok and re.search(words, repr(band))
    if status == "FAR_FROM_DATA":
        assert np.isnan(band.radius).all() and not band.contains_trace([start])
    else:
        assert np.all(band.radius[1:] > 0)


@quiet
@pytest.mark.slow
def test_stray_share_is_the_bootstraps():
    start = [0.03, 0.9]
    band = jb.confidence_band(KEY, sample(), start)
    options = {"bandwidth": band.bandwidth, "kernel": jb.Gaussian(6), "num_draws": 400}
    draws = jb.error_draws(KEY, sample(), start, method=jb.Bootstrap(), **options)
    share = np.mean(np.abs(draws.errors[:, -1, 0]) > 1.5)
    assert share > 0.1 and band.stray_share == pytest.approx(share, abs=0.15)


@quiet
def test_symmetric_data_lead_to_a_saddle():
    half = sample(1000)
    data = np.vstack([half, half * [-1, 1]])
    band = jb.confidence_band(KEY, data, [0.0, 1.0], bandwidth=0.5, method=jb.LinearBootstrap())
    assert band.status == jb.Status.SADDLE


@pytest.mark.core
def test_bad_input_under_jit_gives_a_status_and_no_numbers():
    @jax.jit
    def run(data, weights, start, horizon, bandwidth, metric, level):
        options = {"weights": weights, "bandwidth": bandwidth, "metric": metric, "level": level}
        return jb.confidence_band(KEY, data, start, horizon, method=jb.LinearBootstrap(), **options)

    data, ones = jnp.asarray(sample(500)), jnp.ones(500)
    good = {"data": data, "weights": ones, "start": jnp.array([-0.7, 0.8]), "horizon": 5.0}
    good |= {"bandwidth": 0.5, "metric": jnp.eye(2), "level": 0.9}
    assert run(**good).ok
    for change, status in [
        ({"data": data.at[3, 1].set(jnp.nan)}, "INVALID_DATA"),
        ({"data": data.at[:, 1].set(2.0)}, "INVALID_DATA"),
        ({"data": data.at[:, 1].set(3 * data[:, 0] + 1)}, "INVALID_DATA"),
        ({"weights": ones.at[0].set(-1.0)}, "INVALID_WEIGHTS"),
        ({"weights": 0 * ones}, "INVALID_WEIGHTS"),
        ({"start": jnp.array([jnp.nan, 0.0])}, "INVALID_START"),
        ({"horizon": -1.0}, "INVALID_HORIZON"),
        ({"horizon": 0.0}, "INVALID_HORIZON"),
        ({"bandwidth": -0.5}, "INVALID_BANDWIDTH"),
        ({"metric": jnp.array([[1.0, 2.0], [2.0, 1.0]])}, "INVALID_METRIC"),
        ({"level": 95.0}, "INVALID_LEVEL"),
    ]:
        band = run(**good | change)
        assert jb.Status(int(band.status)).name == status and np.isnan(band.radius).all()
    far = run(**good | {"data": data + 4e6, "start": good["start"] + 4e6})
    assert far.status == jb.Status.LOW_PRECISION

    masked = run(**good | {"data": data.at[400:].set(jnp.nan), "weights": ones.at[400:].set(0)})
    np.testing.assert_allclose(
        masked.radius, run(**good | {"weights": 7 * ones.at[400:].set(0)}).radius, 1e-3
    )


@quiet
def test_times_never_fall_when_a_flows_clock_all_but_stops():
    # Toward the mode this φ grows so large that float32 cannot tell the times apart.
    def phi(density, x):
        return (density.pdf(x) / 0.05) ** 30.0

    for seed in range(20):
        band = jb.confidence_band(KEY, sample(1000, seed=seed), START, flow=phi, bandwidth=0.6)
        assert np.all(np.diff(band.times) >= 0) and np.isfinite(band.radius).all(), seed


def test_flow_without_a_slope_is_named_as_the_cause():
    def phi(density, x):
        return 1 + jnp.linalg.norm(jnp.maximum(x - 9, 0))

    with pytest.warns(jb.BandWarning, match="finite derivative"):
        band = jb.confidence_band(KEY, sample(1000), START, flow=phi, bandwidth=0.6)
    assert band.status == jb.Status.FLOW_UNDEFINED and np.isnan(band.radius).all()
