import numpy as np
import pytest
import scipy.linalg

import jaxband as jb
from benchmarks import common, truths
from tests.helpers import KEY, START, mixture, quiet, sample, shared

pytestmark = pytest.mark.slow


def size(matrix):
    return np.linalg.det(np.asarray(matrix, float)) ** (1 / (2 * len(matrix)))


@pytest.mark.parametrize("name", ["faithful", "quakes"])
def test_plugin_is_near_that_of_ks(name):
    reference = shared("ks_reference.json")[name]
    ours = jb.select_bandwidth(shared(reference["csv"])[reference["columns"]])
    assert size(ours) == pytest.approx(size(reference["Hpi"]), rel=0.25)


@pytest.mark.parametrize("kernel", [jb.Gaussian(), jb.Triweight(4)], ids=str)
def test_plugin_is_the_normal_scale_on_normal_data(kernel):
    data = sample(2000, "correlated")
    rules = [jb.select_bandwidth(data, rule, kernel=kernel) for rule in ("plugin", "normal_scale")]
    lengths = np.sqrt(scipy.linalg.eigvalsh(*rules))
    np.testing.assert_allclose(lengths, 1, atol=0.15)


def _outliers(data):
    data[:3] = [[1e6, 1e6], [-3e4, 2], [5, 9e5]]


def _pile(data):
    data[::4] = [-1.0, 0.5]


def _zero_inflated(data):
    data[::3, 1] = 0


def _rounded(data):
    data[:] = np.round(data * 2) / 2


def _duplicated(data):
    data[:] = np.tile(data[:500], (4, 1))


@quiet
@pytest.mark.parametrize(
    ("spoil", "factor"),
    [(_outliers, 1.05), (_pile, 2), (_zero_inflated, 2), (_rounded, 1.5), (_duplicated, 1.5)],
)
def test_awkward_values_neither_collapse_nor_blow_up_a_rule(spoil, factor):
    data = sample().copy()
    spoil(data)
    for rule in (jb.select_bandwidth, lambda x: jb.confidence_band(KEY, x, START).bandwidth):
        assert 1 / factor < size(rule(data)) / size(rule(sample())) < factor


@quiet
def test_auto_takes_the_shape_of_the_cluster():
    stretched = jb.confidence_band(KEY, sample(2000, "correlated"), [1.5, 0.3]).bandwidth
    assert stretched[0, 1] / np.sqrt(stretched[0, 0] * stretched[1, 1]) == pytest.approx(
        0.7, abs=0.15
    )
    # Two round clusters: the sample's covariance is 3.8 times as long in x. The kernel is shorter
    # there instead, since the density is normal in y, where a local Gaussian fit has no bias.
    pair = jb.confidence_band(KEY, sample(), START).bandwidth
    assert 1 / 3 < pair[0, 0] / pair[1, 1] < 1


@quiet
@pytest.mark.parametrize(
    "options",
    [
        {"method": jb.SmoothedBootstrap(), "kernel": jb.Triweight(4), "num_draws": 200},
        {"method": jb.PluginSDE("limit"), "bias_correction": True},
    ],
    ids=["smoothed", "limit"],
)
def test_auto_is_one_bandwidth_for_a_named_method_or_kernel(options):
    band = jb.confidence_band(KEY, sample(600), [-0.7, 0.8], 8.0, num_points=16, **options)
    assert band.ok and np.ptp(band.bandwidths, axis=0).max() == 0
    assert band.contains(jb.gradient_line(mixture(), [-0.7, 0.8])(band.times))


@quiet
def test_auto_is_one_bandwidth_past_eight_columns_and_says_so():
    data = np.random.default_rng(0).normal(size=(3000, 9))
    with pytest.warns(jb.BandWarning, match="up to 8 columns. With 9 you get StabilizedBootstrap"):
        band = jb.confidence_band(KEY, data, np.full(9, 0.5), num_points=16)
    assert band.contains_trace([np.zeros(9)])
    assert np.ptp(band.bandwidths, axis=0).max() == 0


def test_default_serves_six_columns():
    truth = truths.SEEN["two normals, 6 columns"]
    data = truth.draw(np.random.default_rng(0), 2000)
    band = jb.confidence_band(KEY, data, np.full(6, 0.5), num_points=16, num_draws=200)
    true = truth.line(np.full(6, 0.5), np.asarray(band.times, float))
    assert band.ok and band.contains(true) and common.girth(band) < common.length(true)
