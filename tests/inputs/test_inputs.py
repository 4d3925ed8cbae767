import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxband as jb
from tests.helpers import KEY, START, approx, quiet, sample, shared

# Whole numbers that float16 holds exactly, so that every form has the same values.
WHOLE, FROM = np.round(sample() * 100), [-30, 100]
FRAME = pd.DataFrame(WHOLE, columns=["a", "b"])


def band(data=WHOLE, start=FROM, *more, key=KEY, **options):
    return jb.confidence_band(key, data, start, *more, **options)


@pytest.mark.parametrize(
    "form",
    [
        WHOLE.tolist(),
        jnp.asarray(WHOLE),
        jnp.asarray(WHOLE, jnp.int16),
        WHOLE.astype(np.int64),
        WHOLE.astype(np.float16),
        WHOLE.astype(object),
        WHOLE.astype(">f8"),
        np.asfortranarray(WHOLE),
        np.repeat(WHOLE, 2, axis=1)[:, ::2],
        np.ma.masked_array(WHOLE),
        np.rec.fromarrays(WHOLE.T, names="a,b"),
        FRAME,
        FRAME.astype({"a": "Int64", "b": "Float32"}),
        FRAME.astype(object),
        pl.DataFrame({"a": WHOLE[:, 0].astype(int), "b": WHOLE[:, 1]}),
    ],
    ids=lambda form: f"{type(form).__name__}-{getattr(form, 'dtype', '')}",
)
@pytest.mark.core
def test_every_form_gives_the_same_estimate(form):
    before = np.array(form).copy()
    expected = jb.kde(WHOLE, bandwidth=40).gradient(FROM)
    np.testing.assert_array_equal(jb.kde(form, bandwidth=40).gradient(FROM), expected)
    np.testing.assert_array_equal(np.array(form), before)


@pytest.mark.parametrize(
    "start",
    [
        {"b": 100, "a": -30},
        pd.Series({"b": 100, "c": "text", "a": -30}),
        pd.Series(FROM),
        (-30, 100),
    ],
    ids=["dict", "named series", "series", "tuple"],
)
@pytest.mark.core
def test_start_by_name_and_old_keys(start):
    ours = band(FRAME, start, key=jax.random.PRNGKey(0))
    np.testing.assert_array_equal(ours.radius, band().radius)
    assert ours.columns == ("a", "b") and "b_upper" in ours.to_table() and "a=-30" in repr(ours)


@pytest.mark.parametrize(
    ("unit", "offset"), [(100, 4e6), (1e-6, 0), (1e6, 0), (1e-3, 50), (60, 1.7e9), (1e10, 1.7e18)]
)
@pytest.mark.core
def test_offsets_and_units_in_float32(unit, offset):
    clean = jb.confidence_band(KEY, sample(), START)
    ours = band(sample() * unit + offset, np.multiply(START, unit) + offset)
    assert ours.ok and ours.contains(np.asarray(clean.center, float) * unit + offset)
    np.testing.assert_allclose(ours.radius / unit, clean.radius, rtol=0.01)
    np.testing.assert_allclose(
        (np.asarray(ours.center, float) - offset) / unit, clean.center, atol=2e-3
    )
    np.testing.assert_allclose(
        np.asarray(ours.times, float) / float(unit) ** 4, clean.times, rtol=0.01
    )
    assert float(ours.volume) / unit**2 == approx(clean.volume, rel=0.01)


def test_weights_of_any_scale_and_zero_weights():
    counts, extra = np.random.default_rng(0).integers(1, 5, len(WHOLE)), np.full((7, 2), np.nan)
    expected = band(weights=counts).radius
    assert np.abs(expected[1:] / band().radius[1:] - 1).max() > 0.01
    for weights in (
        counts * 1e-200,
        counts * 1e300,
        counts.astype(np.uint8),
        pd.Series(counts * 2**60),
    ):
        np.testing.assert_allclose(band(weights=weights).radius, expected, rtol=1e-3)
    dropped = band(np.vstack([extra, WHOLE]), weights=np.append(np.zeros(7), counts))
    np.testing.assert_allclose(dropped.radius, expected, rtol=1e-3)


def test_one_warning_about_units():
    stretched = sample() * [1, 100]
    with pytest.warns(jb.BandWarning, match='depends on the units.*metric="std"') as caught:
        band(stretched, [-0.8, 90])
    assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        band(stretched, [-0.8, 90], metric=[1, 100])


def _with(value, *where):
    data = WHOLE.copy()
    data[where] = value
    return data


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: band(_with(np.nan, 3, 1)), r"NaN.*rows 3 .*columns 1.*Drop"),
        (lambda: band(_with(np.inf, 7, 0)), r"infinite.*rows 7 "),
        (
            lambda: band(np.ma.masked_array(WHOLE, np.isnan(_with(np.nan, 5, 0)))),
            r"masked.*rows 5 ",
        ),
        (
            lambda: band(FRAME.astype("Int64").mask(FRAME.index.to_series() == 2, axis=0)),
            r"missing.*rows 2 .*'a', 'b'",
        ),
        (
            lambda: band(pl.DataFrame({"a": [1, None, 3, 4, 9], "b": [1, 5, 2, 7, 3]})),
            r"rows 1 .*'a'",
        ),
        (lambda: band(FRAME.assign(c="7")), r"not numeric: 'c'"),
        (lambda: band(FRAME.assign(c=pd.Timestamp(0))), r"not numeric: 'c'.*dates"),
        (lambda: band(WHOLE.astype(str)), "text"),
        (lambda: band(WHOLE + 1j), "complex"),
        (lambda: band([[1, 2], [3]]), "different lengths"),
        (lambda: band(WHOLE.T), "transpose"),
        (lambda: band(WHOLE[:, :1]), "one column"),
        (lambda: band(WHOLE[:3]), "too few rows"),
        (lambda: band(WHOLE[:0]), "too few rows"),
        (lambda: band(FRAME.assign(b=1.1)), "constant column: 'b'"),
        (
            lambda: band(FRAME.assign(c=np.arange(2000), e=FRAME.a - FRAME.b / 3), [0] * 4),
            "collinear columns: 'a', 'b', 'e'",
        ),
        (lambda: band(WHOLE * 1e30), "Rescale"),
        (lambda: band(start=[1, 2, 3]), "start has shape.*2 columns"),
        (lambda: band(start=[1, np.nan]), "start has NaN"),
        (lambda: band(FRAME, {"a": 1, "z": 2}), "columns are 'a', 'b'"),
        (lambda: band(start={"a": 1, "b": 2}), "no column names"),
        (lambda: band(weights=np.arange(2000) - 1), "negative in rows 0"),
        (lambda: band(weights=np.zeros(2000)), "weights are zero"),
        (lambda: band(weights=np.ones(5)), "one weight for each row"),
        (lambda: band(bandwidth=-1), "bandwidth is not positive definite"),
        (lambda: band(bandwidth=[[1, 2], [2, 1]]), "bandwidth is not positive definite"),
        (lambda: band(bandwidth=[[1, 0], [0.5, 1]]), "symmetric"),
        (lambda: band(metric=[1, 0]), "metric is not positive definite"),
        (lambda: band(metric=[1, 2, 3]), "metric has shape"),
        (lambda: band(level=95), "level must be between 0 and 1"),
        (lambda: band(WHOLE, FROM, 0), "horizon must be positive"),
        (lambda: band(WHOLE, FROM, np.inf), "None to follow"),
        (lambda: band(bandwidth="scott"), "'auto', 'normal_scale', 'plugin'"),
        (lambda: jb.kde(WHOLE, bandwidth="auto"), "are 'normal_scale', 'plugin'"),
        (lambda: band(flow="ascent"), "'gradient', 'mean_shift', 'level'"),
        (lambda: band(coverage="tube"), "'time_aligned', 'geometric'"),
        (lambda: band(metric="mahalanobis"), "'std'"),
        (lambda: band(method="sde"), "PluginSDE"),
        (lambda: band(shape=jb.Constant), r"Constant\(\.\.\.\)"),
        (lambda: band(kernel="gaussian"), "Triweight"),
        (lambda: band(solver="rk4"), "diffrax"),
        (lambda: band(num_draws=10.5), "integer"),
        (lambda: band(pilot_bandwidth=1.0), "bias_correction=True"),
        (lambda: jb.PluginSDE("exact"), "'finite', 'limit'"),
        (lambda: jb.SmoothedBootstrap("mean"), "'estimate', 'expected'"),
        (lambda: jb.Regularized(0), "sigma0"),
        (lambda: jb.confidence_band(WHOLE, FROM, KEY), "order of the arguments"),
        (lambda: jb.confidence_band(0, WHOLE, FROM), "jax.random.key"),
        (lambda: jb.confidence_band(KEY, FROM, WHOLE), "order of the arguments"),
        (lambda: jb.gradient_line(WHOLE, FROM), r"jaxband\.kde"),
        (lambda: jb.thinnest_band(KEY, WHOLE, FROM, bandwith=1), "'bandwidth'"),
        (lambda: band(num_draws=10**11), r"limit on this device is [\d.,]+ GB"),
        (lambda: band(num_points=10**7), "limit on this device"),
        (lambda: band(np.broadcast_to(1.0, (10**12, 2))), "limit on this device"),
    ],
)
@pytest.mark.core
def test_bad_input_names_the_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize(
    "function", [jb.kde, jb.select_bandwidth, jb.modal_clusters, lambda x: band(x, [40, 18])]
)
def test_every_entry_point_refuses_the_raw_penguins(function):
    penguins = shared("penguins.csv")
    with pytest.raises(ValueError, match="'species', 'island', 'sex'"):
        function(penguins)
    with pytest.raises(ValueError, match=r"rows 3, 271 .*'bill_length_mm'"):
        function(penguins[["bill_length_mm", "bill_depth_mm"]])


@quiet
def test_no_underflow_in_twenty_dimensions():
    data, start = np.random.default_rng(0).normal(size=(1000, 20)), np.full(20, 0.4)
    one, scaled = (jb.confidence_band(KEY, data * u, start * u, num_points=16) for u in (1, 1e4))
    assert (
        np.all(one.radius[1:] > 0)
        and np.isfinite(scaled.times).all()
        and 0 < scaled.volume < np.inf
    )
    np.testing.assert_allclose(scaled.radius / 1e4, one.radius, rtol=0.02)
