"""What a call says about data that were not declared."""

import re
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxband as jb
from benchmarks import kinds, populations
from jaxband._inputs.data import as_checked
from jaxband._sample.symptoms import examine
from jaxband._xla.control import compiled
from tests.helpers import FIELD, KEY, START, quiet, sample, shared, three_errors


def observed(name):
    kind, rng = kinds.KINDS[name], np.random.default_rng(0)
    return kind.observe(rng) if kind.observe else kind.truth.draw(rng, 2000)


def frame(data):
    return pd.DataFrame(data, columns=["a", "b"])


@pytest.mark.parametrize(
    ("name", "start", "words"),
    [
        ("exponential", [1.5, 1.0], r"Column 'a' stops at 0\.00\d*: pass bounds\."),
        ("degrees", [40, 15], "Column 'a' stops at .* periodic if it is an angle"),
        ("AR(1), 0.9", [1.0, 1.0], "column 'a'.*dependence='serial' or groups"),
        ("100 groups of 20", [1.0, 1.0], "column 'a'.*groups"),
        ("clipped at 1.3 sd", [1.0, 1.0], r"Column 'a' has \d+% of its rows at 1\.3:"),
    ],
)
def test_one_warning_names_the_column_and_the_argument(name, start, words):
    with pytest.warns(jb.BandWarning, match=words) as caught:
        band = jb.confidence_band(KEY, frame(observed(name)), start, metric=1.0)
    assert len(caught) == 1 and caught[0].filename == __file__ and not band.ok
    assert len(str(caught[0].message)) < 500
    with pytest.warns(jb.BandWarning, match=words):
        jb.kde(frame(observed(name)), bandwidth=0.5)


def test_status_says_it_under_jit():
    options = {"bandwidth": 0.4, "method": jb.LinearBootstrap(), "num_points": 8, "num_draws": 200}
    run = jax.jit(lambda x: jb.confidence_band(KEY, x, [1.0, 1.0], 8.0, **options).status)
    names = {"exponential": "WALL", "AR(1), 0.9": "DEPENDENT_ROWS", "steps of 1 sd": "ROUNDED"}
    for name, status in (names | {"clipped at 1.3 sd": "PILE"}).items():
        assert jb.Status(int(run(observed(name)))).name == status, name
    assert run(np.random.default_rng(0).normal(size=(2000, 2))) == jb.Status.OK


def test_what_is_far_from_the_line_or_denied_is_no_reason_to_warn():
    walled = np.vstack([sample()[:1400], abs(sample()[1400:]) * [-1, 1] + [30, 0]])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for data in (observed("7% at -999"), np.random.default_rng(0).permutation(walled)):
            assert jb.confidence_band(KEY, data, [-0.7, 0.8], metric=1.0).ok
        assert jb.confidence_band(KEY, observed("AR(1), 0.9"), [1, 1], dependence="none").ok


@pytest.mark.parametrize("n", [300, 2000])
def test_few_false_alarms_on_clean_rows_in_any_order(n):
    rng, alarms = np.random.default_rng(1), []
    for case in [*FIELD.values()] * 10:
        counts = rng.multinomial(n, np.divide(case["weights"], sum(case["weights"])))
        data = np.vstack(
            [*map(rng.multivariate_normal, case["means"], case["covariances"], counts)]
        )
        for rows in (rng.permutation(data), data, data[np.argsort(data[:, 0])]):
            found = examine((rows - np.median(rows, axis=0)).T, n, False)
            signs = (found.step, found.piles, found.walls)
            alarms.append(found.memory.any() or any(np.isfinite(sign).any() for sign in signs))
    assert np.mean(alarms) < 0.05 + three_errors(0.05, 80)


def test_penguins_stacked_by_species_are_not_a_chain():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jb.kde(shared("penguins.csv")[["bill_length_mm", "flipper_length_mm"]].dropna())


@pytest.mark.usefixtures("optimized")
def test_a_placeholder_neither_merges_clusters_nor_goes_unnamed():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(1000, 2)) + np.outer(rng.choice([-3, 3], 1000), [1, 0])
    clean = jb.select_bandwidth(data)
    data[rng.random(1000) < 0.07, 0] = -999
    with pytest.warns(jb.BandWarning, match=r"Column 'a' has [678]% of its rows at -999:"):
        found = [jb.modal_clusters(frame(data), bandwidth=name) for name in ("plugin", "auto")]
    np.testing.assert_allclose(np.diag(found[0].density.bandwidth), np.diag(clean), 0.15)
    for clusters in found:
        np.testing.assert_allclose(np.sort(clusters.modes[:2, 0]), [-3, 3], atol=0.5)


@quiet
def test_one_gross_row_does_not_spoil_the_metric():
    data = np.vstack([[-999, 0.3], sample(600)])
    options = {"bandwidth": 0.5, "method": jb.LinearBootstrap(), "num_points": 8}
    with pytest.warns(jb.BandWarning) as caught:
        band = jb.confidence_band(KEY, frame(data), START, 2.0, metric="std", **options)
    assert re.search(r"Column 'a' has 1 value.* -999", str(caught[0].message))
    np.testing.assert_allclose(np.diag(band.metric), np.var(sample(600), axis=0, ddof=1), 1e-4)


def walkers(count, steps, correlation):
    """Standard normal AR(1) chains in the plane; row i belongs to walker i mod `count`."""
    noise = np.random.default_rng(0).normal(size=(steps, count, 2))
    for step in range(1, steps):
        noise[step] = correlation * noise[step - 1] + np.sqrt(1 - correlation**2) * noise[step]
    return noise.reshape(-1, 2)


@pytest.mark.parametrize("correlation", [0.3, 0.9, 0.99])
@pytest.mark.parametrize(("count", "steps"), [(2, 1000), (5, 400), (32, 60), (32, 900), (500, 30)])
def test_interleaved_walkers_are_counted(count, steps, correlation):
    lags = as_checked(walkers(count, steps, correlation), {}, 1.0).symptoms.memory
    np.testing.assert_array_equal(lags, count)


def test_walkers_get_a_warning_until_they_are_declared():
    data = walkers(32, 200, 0.9)
    for options in ({}, {"dependence": "serial"}):
        with pytest.warns(jb.BandWarning, match=r"32 apart.*groups=np.arange\(6400\) % 32 and dep"):
            jb.kde(data, bandwidth=0.5, **options)
    declared = as_checked(data, {"groups": np.arange(6400) % 32, "dependence": "serial"}, 1.0)
    assert not declared.symptoms.memory.any()
    # The variance of the mean of an AR(1) series is (1 + ρ)/(1 − ρ) times that of independent rows.
    variance = compiled(lambda rows: rows.covariance(lambda x: x))(declared.dataset.sample)
    np.testing.assert_allclose(np.diagonal(variance), 19 / 6400, rtol=0.35)


def test_a_season_or_an_alternation_in_a_declared_series_is_not_taken_for_walkers():
    weekly = walkers(1, 2100, 0.5) + 2 * (np.arange(2100) % 7 == 0)[:, None]
    assert not examine(weekly.T, 2100, True).memory.any()
    assert not examine(walkers(1, 2100, -0.8).T, 2100, True).memory.any()


def test_traced_weights_find_what_the_host_finds_in_the_rows_that_count():
    def findings(data, weights):
        checked = as_checked(data, {"weights": weights}, 1.0)
        return checked.symptoms, checked.dataset.origin, checked.dataset.status

    traced = jax.jit(findings)
    names = ["exponential", "AR(1), 0.9", "steps of 1 sd", "clipped at 1.3 sd", "7% at -999"]
    for data in (*map(observed, names), walkers(32, 80, 0.9), sample(30)):
        data = data.astype(np.float32)
        weights = np.zeros(3000, np.float32)
        weights[np.random.default_rng(0).choice(3000, len(data), replace=False)] = 1
        padded = np.resize(np.float32([np.nan, 0, 1e30]), (3000, 2))
        padded[weights > 0] = data
        found, expected = jax.tree.leaves(traced(padded, weights)), findings(data, None)
        for ours, theirs in zip(found, jax.tree.leaves(expected), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-6)


def test_the_outermost_of_many_clusters_is_no_wall():
    for seed in range(12):
        rows = populations.CASES["50 at random"][0](np.random.default_rng(seed))
        with warnings.catch_warnings(action="error", category=jb.BandWarning):
            jb.kde(rows, bandwidth=1.0)
