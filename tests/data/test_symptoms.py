"""What a call says about data that were not declared."""

import re
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxband as jb
from benchmarks import kinds
from jaxband._sample.symptoms import examine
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
        clusters = jb.modal_clusters(frame(data))
    np.testing.assert_allclose(np.diag(clusters.density.bandwidth), np.diag(clean), 0.15)
    np.testing.assert_allclose(np.sort(clusters.modes[:2, 0]), [-3, 3], atol=0.5)


@quiet
def test_one_gross_row_does_not_spoil_the_metric():
    data = np.vstack([[-999, 0.3], sample(600)])
    options = {"bandwidth": 0.5, "method": jb.LinearBootstrap(), "num_points": 8}
    with pytest.warns(jb.BandWarning) as caught:
        band = jb.confidence_band(KEY, frame(data), START, 2.0, metric="std", **options)
    assert re.search(r"Column 'a' has 1 value.* -999", str(caught[0].message))
    np.testing.assert_allclose(np.diag(band.metric), np.var(sample(600), axis=0, ddof=1), 1e-4)
