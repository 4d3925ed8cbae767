"""Tables as users hold them, and whether the advice about them leads to the right answer."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxband as jb
from jaxband._inputs.rows import as_conditions, as_rows
from jaxband.sklearn import ModalClustering
from tests.helpers import KEY, sample

DATA = sample(400)
WEIGHTS = np.where(DATA[:, 0] < 0, 9.0, 1.0)
WEIGHTED = pd.DataFrame(
    DATA, pd.MultiIndex.from_arrays([range(400), WEIGHTS], names=[None, "weights"]), ["a", "b"]
)
DOSES = ["none", "low", "high"]
BY = DOSES[::-1] * 4


@pytest.mark.parametrize("table", [WEIGHTED, pa.Table.from_pandas(WEIGHTED)], ids=type)
def test_weights_in_an_index_are_not_ignored(table):
    with pytest.raises(ValueError, match="weights='weights'"):
        jb.landscape(KEY, table)
    rows = as_rows(table, {"weights": "weights"})
    np.testing.assert_array_equal(rows.table, DATA)
    np.testing.assert_array_equal(rows.weights, WEIGHTS)


def test_scikit_learn_does_not_ignore_them_either():
    with pytest.raises(ValueError, match="get_level_values"):
        ModalClustering().fit(WEIGHTED)


ORDERED = pa.array(pd.Categorical(BY, DOSES, ordered=True))
ORDERS = {
    "pandas": (lambda: pd.Series(pd.Categorical(BY, DOSES)), DOSES),
    "polars Enum": (lambda: pl.Series(BY, dtype=pl.Enum(DOSES)), DOSES),
    "polars Categorical": (lambda: pl.Series(DOSES + BY, dtype=pl.Categorical)[3:], sorted(DOSES)),
    "ordered dictionary": (lambda: ORDERED, DOSES),
    "the same in chunks": (lambda: pa.chunked_array([ORDERED[:5], ORDERED[5:]]), DOSES),
    "the same in pandas": (lambda: pd.Series(ORDERED, dtype=pd.ArrowDtype(ORDERED.type)), DOSES),
    "unordered dictionary": (lambda: pa.array(BY).dictionary_encode(), sorted(DOSES)),
}


@pytest.mark.parametrize("kind", ORDERS)
def test_conditions_have_the_order_that_the_caller_gave_them(kind):
    make, expected = ORDERS[kind]
    found = as_conditions(make(), DATA[:12], 12)
    assert list(found.names) == expected
    assert [found.names[number] for number in found.numbers] == BY


@pytest.mark.parametrize("by", [DATA[:, 1], DATA[:, 1].round(2), np.arange(400)])
def test_a_continuous_condition_is_refused(by):
    with pytest.raises(ValueError, match="like a measurement"):
        jb.compare_shares(KEY, DATA, by)


def test_the_call_that_joins_trajectories_works():
    data = [DATA[:150], DATA[150:]]
    with pytest.raises(ValueError, match="list of 2 tables") as refusal:
        jb.kde(data)
    arguments = re.search(r"pass (.*)\.$", str(refusal.value))[1]
    rows = eval(
        f"read({arguments})", {"np": np, "data": data, "read": lambda x, **o: as_rows(x, o)}
    )
    np.testing.assert_array_equal(rows.table, DATA)
    np.testing.assert_array_equal(rows.labels == rows.labels[0], np.arange(400) < 150)


@pytest.mark.parametrize("frames", [np.arange(2000), 0.002 * (np.arange(2000) % 500)])
def test_a_column_of_frame_numbers_is_named(frames):
    with pytest.warns(jb.BandWarning, match="Column 'frame' goes in equal steps.*drop it.$"):
        jb.kde({"x": sample()[:, 0], "frame": frames}, bandwidth=[0.3, frames.std()])


def test_a_sorted_column_is_not_taken_for_frame_numbers():
    sorted_column = np.sort(np.random.default_rng(0).random(2000))
    with pytest.warns(jb.BandWarning, match="pass bounds"):
        jb.kde({"x": sample()[:, 0], "y": sorted_column}, bandwidth=0.3)


@pytest.mark.slow
def test_the_cosine_and_sine_of_an_angle_are_named_and_the_angle_gives_the_shares():
    rng = np.random.default_rng(0)
    angles = rng.vonmises(np.where(rng.random(2000) < 0.7, 3.0, 0.0), 4.0)
    cosines, sines = np.cos(angles), np.sin(angles)
    with pytest.warns(jb.BandWarning, match="^Columns 'c' and 's' are the cosine and sine"):
        jb.kde({"c": cosines, "s": sines}, bandwidth=0.3)
    land = jb.landscape(KEY, np.arctan2(sines, cosines), periodic=[(-np.pi, np.pi)])
    assert land.ok
    np.testing.assert_allclose(land.shares.value, [0.7, 0.3], atol=3 * (0.21 / 2000) ** 0.5)
