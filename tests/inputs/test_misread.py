"""Input that NumPy or scikit-learn would turn into plausible numbers, or into a garbled error."""

import datetime
import decimal
import re

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from astropy import units as u
from astropy.table import MaskedColumn, QTable, Table
from astropy.utils.masked import Masked

import jaxband as jb
from jaxband._inputs.data import as_checked
from jaxband._inputs.rows import as_rows
from jaxband.sklearn import ModalClustering
from tests.helpers import KEY, quiet, sample

DATA = sample(400)
FRAME = pd.DataFrame(DATA, columns=["a", "b"])
SEVENTH = np.arange(400) == 7
MASKED = np.ma.array(DATA, mask=np.c_[SEVENTH, np.zeros(400, bool)])
SKY = {"a": DATA[:, 0] * u.deg, "b": DATA[:, 1] * u.km}
GROUPS = np.arange(400) % 50

ENTRY_POINTS = {
    "kde": jb.kde,
    "select_bandwidth": jb.select_bandwidth,
    "modal_clusters": jb.modal_clusters,
    "confidence_band": lambda data, **options: jb.confidence_band(KEY, data, [0, 1], **options),
    "fit": lambda data, **options: ModalClustering().fit(data, **options),
}


def assert_refused_everywhere(words, data, **options):
    for name, function in ENTRY_POINTS.items():
        with pytest.raises(ValueError, match=words) as caught:
            function(data, **options)
        assert len(str(caught.value)) < 300, name


def dictionary(values):
    return pa.array(values, mask=SEVENTH).dictionary_encode()


@pytest.mark.parametrize(
    "data",
    [
        MASKED,
        list(MASKED),
        [list(row) for row in MASKED],
        MASKED.astype(object),
        Masked(DATA * u.m, MASKED.mask),
        list(Masked(DATA, MASKED.mask)),
        {"a": list(MASKED[:, 0]), "b": DATA[:, 1]},
        Table([MaskedColumn(MASKED[:, 0], unit="deg"), DATA[:, 1]]),
        QTable([MaskedColumn(MASKED[:, 0], unit="deg"), DATA[:, 1]]),
        Table([MASKED[:, 0], DATA[:, 1]]).as_array(),
        pa.table({"a": dictionary(DATA[:, 0]), "b": DATA[:, 1]}),
        pa.record_batch({"a": dictionary(GROUPS), "b": DATA[:, 1]}),
        FRAME.astype("Float64").mask(MASKED.mask).to_numpy(object),
    ],
    ids=lambda data: type(data).__name__,
)
def test_a_missing_value_is_refused_whatever_holds_it(data):
    assert_refused_everywhere(r"missing or masked values in rows 7 \(", data)


@pytest.mark.parametrize(
    "holder",
    [
        np.ma.array(GROUPS, mask=SEVENTH),
        list(np.ma.array(GROUPS, mask=SEVENTH)),
        Masked(GROUPS, SEVENTH),
        MaskedColumn(GROUPS, mask=SEVENTH, unit="s"),
        dictionary(GROUPS),
        pa.chunked_array([dictionary(GROUPS)]),
        list(pa.array(GROUPS, mask=SEVENTH)),
        list(np.where(SEVENTH, np.nan, GROUPS).astype(np.float32)),
        [decimal.Decimal("NaN" if k == 7 else k) for k in range(400)],
    ],
    ids=lambda holder: type(holder).__name__,
)
def test_a_missing_weight_or_group_is_refused(holder):
    assert_refused_everywhere(r"groups is missing in rows 7\.", DATA, groups=holder)
    if not isinstance(holder[0], pa.Scalar) or not isinstance(holder, list):
        assert_refused_everywhere(r"weights has .*missing.* positions 7\.", DATA, weights=holder)


def test_missing_text_and_parts_of_labels_are_no_group():
    named = pa.table({"a": DATA[:, 0], "b": DATA[:, 1], "g": dictionary(GROUPS.astype(str))})
    pairs = [("site", None if k == 7 else k % 50) for k in range(400)]
    for data, groups in ((named, "g"), (DATA, pairs)):
        with pytest.raises(ValueError, match=r"groups is missing in rows 7\."):
            jb.kde(data, groups=groups)


def test_a_mask_survives_a_change_of_unit():
    density = jb.kde(SKY, bandwidth=0.5)
    minutes = MaskedColumn(60 * MASKED[:, 0], unit="arcmin")
    with pytest.raises(ValueError, match="masked values in rows 7 "):
        density.pdf(Table({"a": minutes, "b": DATA[:, 1]}))
    with pytest.raises(ValueError, match="bandwidth has NaN, infinite, missing or masked"):
        jb.kde(DATA * u.deg, bandwidth=minutes[6:8])
    points = Table({"a": minutes[:5], "b": DATA[:5, 1]})
    np.testing.assert_allclose(density.pdf(points), density.pdf(DATA[:5]), 1e-5)


def test_an_index_is_not_data():
    kept = FRAME[FRAME.b > -1]
    stored = pa.Table.from_pandas(kept)
    assert "__index_level_0__" in stored.column_names
    for table in (
        stored,
        stored.to_batches()[0],
        pl.from_arrow(stored),
        pl.from_arrow(stored).to_pandas(),
        pa.Table.from_pandas(kept.rename_axis("row")),
    ):
        rows = as_rows(table, {})
        assert rows.header.columns == ("a", "b")
        np.testing.assert_array_equal(rows.table, kept)
    density = jb.kde(DATA, bandwidth=0.5)
    np.testing.assert_array_equal(density.pdf(stored), density.pdf(kept.to_numpy()))
    by_subject = pa.Table.from_pandas(FRAME.set_index(pd.Index(GROUPS, name="subject")))
    np.testing.assert_array_equal(as_rows(by_subject, {"groups": "subject"}).labels, GROUPS)
    matrix = pa.Table.from_pandas((FRAME.cov() / 9).loc[["b", "a"]])
    np.testing.assert_allclose(jb.kde(FRAME, bandwidth=matrix).bandwidth, FRAME.cov() / 9, 1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("data", "words"),
    [
        (pl.LazyFrame(FRAME), r"LazyFrame.*Pass \w+\.collect\(\)"),
        (xr.DataTree.from_dict({"run": FRAME.to_xarray()}), r"DataTree.*\['run'\]\.to_dataset"),
        (FRAME.assign(t=pd.date_range("2020", periods=400)), "not numeric: 't'.*dates"),
        (FRAME.assign(t=pd.date_range("2020", periods=400, tz="UTC")), "not numeric: 't'.*dates"),
        (pl.DataFrame(FRAME).with_columns(t=datetime.date(2020, 1, 1)), "not numeric: 't'.*dates"),
        (DATA.reshape(50, 8, 2), r"walkers.*groups=np.tile\(np.arange\(8\), 50\)"),
        ((1000 * DATA).astype("timedelta64[s]"), "dates or durations"),
        ([[datetime.date(2020, 1, 1), x] for x in DATA[:, 0]], "dates or durations"),
    ],
    ids=[
        "lazy",
        "tree",
        "dates",
        "zoned dates",
        "polars dates",
        "chains",
        "durations",
        "list of dates",
    ],
)
def test_what_is_no_table_of_numbers_is_refused_in_a_sentence(data, words):
    assert_refused_everywhere(words, data)


@pytest.mark.filterwarnings("error")
def test_a_query_is_refused_as_any_argument():
    lazy = pl.LazyFrame(FRAME)
    for name in ("weights", "groups", "bandwidth", "bounds"):
        with pytest.raises(ValueError, match=rf"Pass {name}\.collect"):
            jb.kde(FRAME, **{name: lazy})


def test_an_unknown_unit_is_accepted_until_it_must_be_converted():
    table = Table({"a": DATA[:, 0], "b": DATA[:, 1]})
    table["a"].unit = u.Unit("e-/s", parse_strict="silent")
    table["b"].unit = u.km
    density = jb.kde(table, bandwidth=0.5)
    np.testing.assert_array_equal(density.pdf(table), jb.kde(DATA, bandwidth=0.5).pdf(DATA))
    for bandwidth in (0.5 * u.km, np.eye(2) * u.km**2):
        with pytest.raises(ValueError, match=r"bandwidth .*does not know the unit 'e-/s'"):
            jb.kde(table, bandwidth=bandwidth)


def message_for(data):
    with pytest.raises(ValueError, match="dependence='serial'") as caught:
        jb.kde(data)
    return str(caught.value)


@pytest.mark.parametrize("shape", [(50, 8, 2), (4, 100, 2)])
def test_the_call_shown_for_an_array_of_chains_keeps_each_together(shape):
    chain_axis = int(np.argmin(shape[:2]))
    data = DATA.reshape(shape) + 100 * np.indices(shape)[chain_axis]
    call = re.search(r"pass (.*), groups=(.*), dependence", message_for(data))
    table, groups = (eval(text, {"np": np, "data": data}) for text in call.groups())
    np.testing.assert_array_equal(groups, np.round(table[:, 0] / 100))


def test_the_call_shown_for_a_posterior_runs():
    axes = ("chain", "draw")
    draws = {"mu": (axes, DATA[:, 0].reshape(4, -1)), "tau": (axes, DATA[:, 1].reshape(4, -1))}
    tree = xr.DataTree.from_dict({"posterior": xr.Dataset(draws)})
    for data in (tree, tree["posterior"], tree["posterior"].to_dataset()):
        call = re.search(r"table = (.*), and pass table, groups=(.*), dep", message_for(data))
        table = eval(call[1], {"data": data})
        rows = as_rows(table, {"groups": eval(call[2], {"table": table})})
        np.testing.assert_array_equal(rows.table, DATA)
        np.testing.assert_array_equal(rows.labels, np.arange(400) // 100 * 100)
    assert "table = data.to_dataframe()" in message_for(tree["posterior"]["mu"])


def percentages(count, decimals, parts=3):
    shares = np.random.default_rng(0).dirichlet([4] * parts, count)
    return np.round(100 * shares, decimals)


@pytest.mark.parametrize(
    ("count", "decimals", "parts"), [(2000, 1, 3), (60, 1, 3), (2000, 0, 3), (500, 0, 5)]
)
def test_shares_that_sum_to_a_constant_are_collinear(count, decimals, parts):
    shares = percentages(count, decimals, parts)
    table = pd.DataFrame(shares).add_prefix("p").assign(age=sample(2000)[:count, 0])
    listed = ", ".join(f"'p{k}'" for k in range(parts))
    for name, function in ENTRY_POINTS.items():
        if name != "fit":
            with pytest.raises(ValueError, match=f"collinear columns: {listed}[,.] .*Drop one"):
                function(table)
    as_checked(table.drop(columns="p0"), {}, 1.0)


def test_finely_rounded_shares_are_collinear_in_float64(x64):
    with pytest.raises(ValueError, match="up to their rounding"):
        as_checked(percentages(300, 3), {}, 1.0)


def test_rounded_shares_give_a_status_under_jit():
    status = jax.jit(lambda data: as_checked(data, {}, 1.0).dataset.status)
    shares = percentages(500, 0)
    assert status(shares) == jb.Status.INVALID_DATA
    shares[:, 2] += np.random.default_rng(1).integers(-2, 3, 500)
    assert status(shares) == jb.Status.OK


def test_close_or_coarse_columns_are_not_collinear():
    x, noise = np.random.default_rng(0).normal(size=(2, 2000))
    for data in (
        np.c_[x, x + 0.01 * noise],
        np.round(np.c_[x, x + 0.2 * noise], 1),
        np.round(np.c_[x, x + 0.5 * noise]),
        np.c_[x, noise > 2],
    ):
        assert as_checked(data, {}, 1.0).dataset.status == jb.Status.OK
    as_checked(percentages(2000, 0), {"resolution": 0}, 1.0)


@quiet
@pytest.mark.slow
def test_repr_shows_a_coordinate_that_is_small_beside_the_bandwidth():
    noise = np.random.default_rng(0).normal(size=(300, 2))
    text = repr(jb.modal_clusters(noise * [1e4, 0.1] + [3e5, -71.3], bandwidth=1e5, metric=1.0))
    assert re.search(r"mode at \[\S+ -71\.3\]", text)


def test_a_traced_missing_group_gives_a_status_unless_its_row_has_no_weight():
    def status(groups, weights):
        return as_checked(DATA, {"groups": groups, "weights": weights}, 1.0).dataset.status

    traced = jax.jit(status)
    groups = np.where(SEVENTH, np.nan, GROUPS)
    assert traced(groups, np.ones(400)) == jb.Status.INVALID_DATA
    assert traced(groups, 1.0 - SEVENTH) == jb.Status.OK
