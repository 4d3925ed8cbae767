import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxband as jb
from tests.helpers import KEY, START, quiet, sample

pytestmark = [pytest.mark.slow, quiet]
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=25)


@seeded
@given(st.floats(-6, 6), arrays(float, 2, elements=st.floats(-1e5, 1e5)))
def test_translation_and_scaling(exponent, shift):
    unit, plain = 10**exponent, jb.confidence_band(KEY, sample(), START)
    moved = jb.confidence_band(KEY, (sample() + shift) * unit, (START + shift) * unit)
    np.testing.assert_allclose(moved.radius / unit, plain.radius, rtol=0.01)
    np.testing.assert_allclose(
        np.asarray(moved.center, float) / unit - shift, plain.center, atol=2e-3
    )
    np.testing.assert_allclose(
        np.diag(moved.bandwidth) / unit**2, np.diag(plain.bandwidth), rtol=1e-3
    )


@seeded
@given(st.floats(0, 2 * np.pi))
def test_rotation(angle):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    plain, turned = (jb.confidence_band(KEY, sample() @ r.T, r @ START) for r in (np.eye(2), turn))
    # The draws do not turn with the data, so the two critical values are independent estimates.
    error = 4 * np.sqrt(2) * plain.critical_value_error / plain.critical_value
    girths = (np.sqrt(np.linalg.det(band.axes)) for band in (turned, plain))
    np.testing.assert_allclose(*girths, rtol=error)
    np.testing.assert_allclose(turned.center @ turn, plain.center, atol=0.02 * plain.radius.max())


@seeded
@given(st.floats(0.02, 0.98), st.floats(0.001, 0.019))
def test_a_higher_level_is_wider(level, more):
    low, high = (jb.confidence_band(KEY, sample(), START, level=x) for x in (level, level + more))
    assert np.all(high.radius[1:] > low.radius[1:]) and high.volume > low.volume


@settings(seeded, max_examples=150)
@given(
    arrays(
        float,
        st.sampled_from([(8, 2), (8, 2), (8, 2), (2, 2), (8, 1), (0, 2), (8,)]),
        elements=st.floats(-9, 9) | st.floats(),
        fill=st.nothing(),
    )
    | arrays(
        float,
        (8, 2),
        elements=st.floats(-9, 9) | st.sampled_from([0.0, 1e-9, 1e9]),
        fill=st.nothing(),
    ),
    arrays(float, 2, elements=st.floats(-9, 9)),
)
def test_any_small_array_gives_a_band_a_status_or_a_value_error(data, start):
    try:
        band = jb.confidence_band(KEY, data, start)
    except ValueError as error:
        assert "data" in str(error)
        return
    if band.ok or band.status >= 20:
        assert (
            np.isfinite(band.radius).all()
            and band.radius[-1] > 0
            and np.isfinite(band.center).all()
        )
    else:
        assert np.isnan(band.radius).all()
    assert band.message in repr(band)
