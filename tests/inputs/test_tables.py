"""Tables of other libraries, their labels and their units."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from astropy import units as u
from astropy.table import MaskedColumn, QTable, Table

import jaxband as jb
from tests.helpers import KEY, sample

DATA, X = sample(400) * [1, 3], [-0.7, 2.0]
COLUMNS = {"a": DATA[:, 0], "b": DATA[:, 1]}
FRAME = pd.DataFrame(COLUMNS, index=np.arange(400)[::-1] * 2)
WEIGHTS = pd.Series(np.random.default_rng(0).random(400), FRAME.index)
SKY = {"a": DATA[:, 0] * u.deg, "b": DATA[:, 1] * u.km}


def slope(data, x=X, bandwidth=0.5, **options):
    return np.asarray(jb.kde(data, bandwidth=bandwidth, **options).gradient(x))


@pytest.mark.parametrize(
    "form",
    [
        COLUMNS,
        {name: list(column) for name, column in COLUMNS.items()},
        {"a": FRAME.a, "b": FRAME.b.sort_index()},
        Table(COLUMNS),
        Table(SKY),
        QTable(SKY),
        SKY,
        pa.table(COLUMNS),
        pa.record_batch(COLUMNS),
    ],
    ids=lambda form: type(form).__name__,
)
def test_every_table_gives_the_same_estimate(form):
    np.testing.assert_array_equal(slope(form, {"b": X[1], "a": X[0]}), slope(DATA))


def test_a_mapping_of_traced_columns():
    gradient = jax.jit(lambda c: jb.kde(c, bandwidth=0.5, weights="w").gradient(X))
    expected = slope(DATA, weights=WEIGHTS.values)
    np.testing.assert_allclose(gradient(COLUMNS | {"w": WEIGHTS.values}), expected, 1e-4)


def test_weights_and_groups_go_by_label_or_name_a_column():
    expected, groups = (
        slope(DATA, weights=WEIGHTS.values),
        pd.Series(np.arange(400) % 50, FRAME.index),
    )
    assert np.abs(slope(DATA, weights=WEIGHTS.sort_index().values) / expected - 1).max() > 0.01
    np.testing.assert_array_equal(slope(FRAME, weights=WEIGHTS.sort_index()), expected)
    for table in (FRAME.assign(w=WEIGHTS), pl.DataFrame({"w": WEIGHTS.values} | COLUMNS)):
        np.testing.assert_array_equal(slope(table, weights="w"), expected)
    expected = jb.select_bandwidth(DATA, groups=groups.values)
    np.testing.assert_array_equal(jb.select_bandwidth(FRAME, groups=groups.sort_index()), expected)
    named = FRAME.assign(g="subject " + groups.astype(str))
    np.testing.assert_array_equal(jb.select_bandwidth(named, groups="g"), expected)


def test_bandwidths_and_metrics_go_by_column():
    matrix, swapped = np.cov(DATA.T) / 9, FRAME[["b", "a"]]
    for labelled, plain in [
        (swapped.cov() / 9, matrix),
        ((FRAME.cov() / 9).loc[["b", "a"]], matrix),
        (pl.DataFrame({"b": matrix[::-1, 1], "a": matrix[::-1, 0]}), matrix),
        (swapped.std() / 3, np.sqrt(np.diag(matrix))),
        ({"b": 0.9, "a": 0.4}, [0.4, 0.9]),
    ]:
        np.testing.assert_allclose(slope(FRAME, X, labelled), slope(DATA, X, plain), 1e-5)
    density = jb.kde(FRAME, bandwidth=0.6)
    lines = [jb.gradient_line(density, X, metric=m).points for m in (swapped.cov(), 9 * matrix)]
    np.testing.assert_allclose(*lines, atol=1e-4)


def test_quantities_are_converted():
    expected, angles = slope(DATA), DATA * u.deg
    for bandwidth in (
        30 * u.arcmin,
        [30, 30] * u.arcmin,
        [30 * u.arcmin, 0.5],
        900 * np.eye(2) * u.arcmin**2,
    ):
        np.testing.assert_allclose(slope(angles, X, bandwidth), expected, 1e-5)
    np.testing.assert_allclose(slope(angles, (X * u.deg).to(u.rad)), expected, 1e-5)
    lengths, x = {"b": 500 * u.m, "a": 30 * u.arcmin}, [[-42 * u.arcmin, 2000 * u.m]]
    np.testing.assert_allclose(slope(Table(SKY), x, lengths)[0], expected, 1e-5)
    wrapped = slope(angles, periodic=[[-600, 600] * u.arcmin, None])
    np.testing.assert_allclose(wrapped, slope(DATA, periodic=[(-10, 10), None]), 1e-5)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: slope(FRAME, weights=WEIGHTS.reset_index(drop=True)), "other row labels"),
        (lambda: slope(FRAME, weights="w"), "must name one column.*'a', 'b'"),
        (lambda: slope(FRAME, X, pd.Series({"a": 1, "c": 1})), "names 'a', 'c'"),
        (lambda: slope(FRAME, X, FRAME.cov().rename(index={"a": "z"})), "names 'z', 'b'"),
        (lambda: slope(DATA, X, 30 * u.arcmin), "unit arcmin, but plain numbers"),
        (lambda: slope(SKY, X, 30 * u.arcmin), "unit arcmin, but the data are in km"),
        (lambda: jb.confidence_band(KEY, SKY, X, 3 * u.s), "horizon has the unit s"),
        (lambda: slope(COLUMNS | {"c": [1, 2]}), r"shapes .*c: \(2,\)"),
        (lambda: slope(COLUMNS | {"c": ["x"] * 400}), "not numeric: 'c'"),
        (lambda: slope(pa.table({"a": [1, None, 3, 4, 9], "b": [1, 5, 2, 7, 3]})), "rows 1 .*'a'"),
        (
            lambda: slope(Table([MaskedColumn(DATA[:, 0], mask=np.arange(400) == 7), DATA[:, 1]])),
            "rows 7 ",
        ),
        (lambda: slope(np.ones((2000, 300))), "300 columns, and the limit is 64.*principal"),
        (lambda: jb.confidence_band(KEY, DATA, X, method=COLUMNS), "is unknown"),
        (lambda: jb.confidence_band(KEY, DATA, X, flow=DATA.tolist()), "is unknown"),
        (lambda: slope([COLUMNS] * 9), "must be numeric"),
    ],
)
def test_refusals_are_short_and_name_the_cause(call, words):
    with pytest.raises(ValueError, match=words) as caught:
        call()
    assert len(str(caught.value)) < 300


def test_columns_of_very_different_scales_give_a_result():
    data = np.random.default_rng(0).normal(size=(2000, 2)) * [1, 1e5]
    with pytest.warns(jb.BandWarning, match='metric="std"'):
        band = jb.confidence_band(KEY, data, [1, 1e5])
    assert band.ok and np.abs(band.center[-1] / np.array([1, 1e5])).max() < 0.1
