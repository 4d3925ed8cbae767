"""Rows that each stand for several observations."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import jaxband as jb
from benchmarks import kinds
from jaxband.sklearn import ModalClustering
from tests.helpers import KEY, START, approx, gaussian_kde, quiet, sample

ROWS = sample(300)
COUNTS = np.random.default_rng(0).geometric(0.3, 300) - 1
SMALL = {"bandwidth": 0.5, "num_points": 8, "num_draws": 2000}
LINEAR = SMALL | {"method": jb.LinearBootstrap()}


def histogram(rows, step):
    return np.unique(np.round(rows / step) * step, axis=0, return_counts=True)


def end_variance(data, **options):
    return np.trace(jb.error_draws(KEY, data, START, 6.0, **options).covariance[-1])


@quiet
def test_a_small_total_gives_the_band_of_the_repeated_rows():
    table = pd.DataFrame(np.where(COUNTS[:, None] > 0, ROWS, np.nan)).assign(n=COUNTS)
    counted = jb.confidence_band(KEY, table, START, counts="n")
    repeated = jb.confidence_band(KEY, np.repeat(ROWS, COUNTS, axis=0), START, dependence="none")
    np.testing.assert_allclose(counted.axes, repeated.axes, rtol=1e-5)
    assert counted.status == repeated.status


@quiet
@pytest.mark.parametrize("factor", [1, 0.37, 10**6])
def test_density_is_that_of_the_repeated_rows_at_any_total(factor):
    density = jb.kde(ROWS, counts=factor * COUNTS, bandwidth=0.5)
    expected, _ = gaussian_kde(np.repeat(ROWS, COUNTS, axis=0), 0.25 * np.eye(2), np.array(START))
    assert density.pdf(START) == approx(expected, rel=1e-4)


@quiet
@pytest.mark.slow
@pytest.mark.parametrize("weights", [None, np.linspace(0.2, 3, 300)], ids=["alone", "weighted"])
def test_variance_falls_as_one_over_the_total(weights):
    each = None if weights is None else np.repeat(weights, COUNTS)
    repeated = end_variance(np.repeat(ROWS, COUNTS, axis=0), weights=each, **LINEAR)
    for factor in (10**3, 10**6):
        counted = end_variance(ROWS, counts=factor * COUNTS, weights=weights, **LINEAR)
        assert factor * counted == approx(repeated, rel=0.01)


@quiet
@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_bootstrap_has_the_variance_of_all_the_observations():
    draws = 300
    options = SMALL | {"counts": 200 * COUNTS, "method": jb.Bootstrap(), "num_draws": draws}
    linear = end_variance(np.repeat(ROWS, COUNTS, axis=0), **LINEAR) / 200
    assert end_variance(ROWS, **options) == approx(linear, rel=3 * np.sqrt(2 / draws))
    with pytest.raises(ValueError, match="SmoothedBootstrap draws every observation"):
        end_variance(ROWS, **options | {"method": jb.SmoothedBootstrap()})


@quiet
@pytest.mark.slow
def test_traced_counts_give_the_same_band_its_derivative_and_a_status():
    def band(counts):
        return jb.confidence_band(KEY, ROWS, START, 6.0, counts=counts, **LINEAR)

    @jax.jit
    def push(counts):
        radius, slope = jax.jvp(lambda c: band(c).radius[-1], (counts,), (counts,))
        return radius, slope, band(counts).status

    counts = 1000.0 * COUNTS
    radius, slope, _ = push(counts)
    assert radius == approx(band(counts).radius[-1], rel=5e-3)
    assert slope == approx(-radius / 2, rel=0.02)  # It goes as one over the root of the total.
    assert push(np.append(-1, counts[1:]))[2] == jb.Status.INVALID_WEIGHTS


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_histogram_gives_the_width_of_its_rows_and_holds_at_a_billion():
    ratios = []
    for seed in range(6):
        rows = np.round(2 * sample(20_000, seed=seed)) / 2
        cells, counts = histogram(rows, 0.5)
        table = jb.confidence_band(KEY, cells, [-0.7, 1.0], counts=counts)
        ratios.append(table.radius[-1] / jb.confidence_band(KEY, rows, [-0.7, 1.0]).radius[-1])
    logs = np.log(ratios)
    assert abs(logs.mean()) < min(0.25, 3.5 * logs.std(ddof=1) / np.sqrt(len(logs)))
    kind = kinds.KINDS["counts of a billion"]
    ok, held, width, _ = np.transpose([kinds.trial(kind, True, [1, k]) for k in range(8)])
    assert held.sum() >= 6 and ok.sum() - held.sum() <= 2 and np.nanmedian(width) < 0.05


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize("start", [[0.65, 0.9], [0.5, -1.05]], ids=str)
def test_a_billion_counts_hold_a_line_that_starts_near_the_valley(start):
    kind = kinds.KINDS["counts of a billion"]
    table = kind.observe(np.random.default_rng(0))
    band = jb.confidence_band(KEY, table[:, :2], start, counts=table[:, 2], resolution=0.5)
    assert band.ok and band.contains(kind.truth.line(start, np.asarray(band.times, float)))


@pytest.mark.parametrize(
    ("counts", "words"),
    [
        (np.append(COUNTS[:-1], -2), "counts are negative in rows 299"),
        (np.append(COUNTS[:-1], np.nan), "counts .* 299"),
        (COUNTS[:5], "Give one count for each row"),
        (COUNTS / COUNTS.sum(), "counts sum to 1 .* pass weights"),
        ("n", "counts='n' must name one column"),
    ],
)
def test_bad_counts_are_named(counts, words):
    with pytest.raises(ValueError, match=words):
        jb.kde(ROWS, counts=counts, bandwidth=0.5)


def test_a_missing_value_is_named_by_the_callers_row():
    with pytest.raises(ValueError, match=r"data .* 7\b"):
        jb.kde(np.where(np.arange(300)[:, None] == 7, np.nan, ROWS), counts=np.full(300, 5))


@pytest.mark.parametrize("columns", [1, 2])
def test_a_histogram_passed_as_weights_is_told_of_counts(columns):
    rows = sample(5000)[:, :columns]
    cells, counts = histogram(rows, 0.25)
    with pytest.warns(jb.BandWarning, match="pass them as counts"):
        jb.kde(cells, weights=counts, bandwidth=0.5)
    survey_weights = np.random.default_rng(0).integers(1, 9, 5000)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jb.kde(cells, counts=counts, bandwidth=0.5)
        for data in (rows, np.round(4 * rows) / 4):
            jb.kde(data, weights=survey_weights, bandwidth=0.5)


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_clusters_of_a_table_are_those_of_its_rows():
    cells, counts = histogram(sample(20_000), 0.5)
    pipeline = make_pipeline(FunctionTransformer(), ModalClustering())
    model = pipeline.fit(cells, modalclustering__sample_weight=counts)[-1]
    sizes = np.asarray(model.clusters_.sizes)
    # The cells on the boundary hold 5% of the rows, and go to one side or the other.
    np.testing.assert_allclose(sizes, [10_000, 10_000], atol=800)
    np.testing.assert_array_equal(sizes, np.bincount(model.labels_, counts))
    np.testing.assert_allclose(np.sort(model.cluster_centers_[:, 0]), [-1.49, 1.49], atol=0.15)


def test_an_estimate_of_a_huge_histogram_does_not_print_its_capped_total():
    cells, counts = np.unique(np.round(sample() * 2) / 2, axis=0, return_counts=True)
    density = jb.kde(cells, counts=10**6 * counts, resolution=0.5)
    assert repr(density).startswith("KDE(binned rows, 2 columns")
