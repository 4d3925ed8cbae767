"""What importance and nested samplers put out, before and after resampling."""

import warnings

import jax
import numpy as np
import pytest

import jaxband as jb
from benchmarks import kinds
from jaxband._sample.symptoms import examine
from jaxband._xla.control import compiled
from tests.helpers import KEY, coverage_of, sample, three_errors


def resampled(distinct, rows, columns=2):
    rng = np.random.default_rng(0)
    return rng.normal(size=(distinct, columns))[rng.integers(distinct, size=rows)]


def heavily_weighted():
    """A standard normal with 1,030 effective rows. Some weights underflow in float32."""
    rows = 3 * np.random.default_rng(0).normal(size=(5000, 2))
    return rows, np.exp(-4 / 9 * (rows**2).sum(axis=1))


def has_copies(data):
    return examine(np.float32(data - np.median(data, axis=0)).T, len(data), False).copied.any()


def test_resampled_rows_get_a_status_and_the_remedy_works():
    data = resampled(500, 3000)
    with pytest.warns(jb.BandWarning, match=r"COPIES.*np\.unique.*weights=copies") as caught:
        band = jb.confidence_band(KEY, data, [1.0, 0.5])
    assert len(caught) == 1 and not band.ok
    with pytest.warns(jb.BandWarning, match="exact copies"):
        jb.kde(data, bandwidth=0.5)
    rows, copies = np.unique(data, axis=0, return_counts=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert jb.confidence_band(KEY, rows, [1.0, 0.5], weights=copies).contains_trace([[0, 0]])
        jb.kde(data, bandwidth=0.5, dependence="none")


@pytest.mark.parametrize(
    "data",
    [
        resampled(500, 3000),
        resampled(2000, 2000),
        resampled(40, 3000),
        resampled(20_000, 100_000),
        resampled(500, 3000, columns=1),
        resampled(500, 3000, columns=5),
        resampled(500, 3000).round(4),
    ],
)
def test_copies_are_found(data):
    assert has_copies(data)


@pytest.mark.parametrize("rows", [200, 3000, 100_000])
@pytest.mark.parametrize("columns", [1, 2])
def test_the_ties_of_rounding_and_piles_are_no_copies(rows, columns):
    data = sample(rows)[:, :columns]
    assert not any(has_copies(data.round(digits)) for digits in range(7))
    assert not has_copies(np.where(np.arange(rows)[:, None] % 4, data, -999))
    assert columns == 1 or not has_copies(np.log1p(np.round(np.exp(data + 2))))


def test_a_program_finds_copies_as_the_host_does():
    traced = compiled(lambda points: examine(points, 3000, False).copied.any())
    assert traced(np.float32(resampled(500, 3000).T))
    assert not traced(np.float32(sample(3000).round(1).T))


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_bands_from_weighted_samplers_hold_their_level():
    ok, held = coverage_of(["importance weights", "nested sampling"], 40)
    assert ok > 0.9 and held > 0.9 - three_errors(0.9, 80)


@pytest.mark.slow
def test_weights_over_many_orders_of_magnitude_have_finite_gradients_in_float32():
    rows, weights = heavily_weighted()
    assert jb.confidence_band(KEY, rows, [1.0, 0.5], weights=weights).ok

    def width(weights):
        options = {"weights": weights, "num_points": 12, "num_draws": 200}
        return jb.confidence_band(KEY, rows[:1000], [1.0, 0.5], **options).radius.mean()

    some = np.float32(weights[:1000] ** 2)
    assert some.min() < 1e-38
    slopes = np.asarray(jax.jit(jax.grad(width))(some))
    # The weights' scale does not matter, so the slopes along them cancel.
    assert abs(slopes @ some) < 1e-3 * np.abs(slopes) @ some


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_every_row_of_a_nested_sampler_gets_a_label():
    kind = kinds.KINDS["nested sampling"]
    rows, options = kind.describe(kind.observe(np.random.default_rng(0)), True)
    clusters = jb.modal_clusters(rows, **options)
    assert options["weights"].min() < 1e-100 and clusters.ok and clusters.labels.min() >= 0
    real = clusters.significant(KEY)
    assert real.ok and real.sizes.tolist() == [len(rows)]
