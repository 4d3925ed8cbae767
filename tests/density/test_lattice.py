"""Each approximation against the exact sum, to 1% of the radius, and its way back to that sum."""

import jax
import numpy as np
import pytest

import jaxband as jb
from jaxband._density import estimate
from jaxband._flow import ensemble
from tests.helpers import KEY, START, quiet, sample

pytestmark = quiet


def exactly(monkeypatch, module, name, value, function):
    monkeypatch.setattr(module, name, value)
    jax.clear_caches()
    try:
        return function()
    finally:
        jax.clear_caches()


def test_summary_of_a_large_sample_and_a_line_that_leaves_it(monkeypatch):
    def bands():
        # At the small bandwidth the line is 25 bandwidths long, and runs off the lattice.
        data = sample(200_000, "correlated")
        options = {"kernel": jb.Gaussian(6), "num_draws": 500}
        return [
            jb.confidence_band(KEY, data, [1.9, 1.9], 60.0, bandwidth=h, **options)
            for h in (0.5, 0.08)
        ]

    quick = bands()
    for ours, exact in zip(
        quick, exactly(monkeypatch, estimate, "_SUMMARY_NODES", {}, bands), strict=True
    ):
        tolerance = 0.01 * float(exact.radius.max())
        np.testing.assert_allclose(ours.center, exact.center, atol=tolerance)
        np.testing.assert_allclose(ours.radius, exact.radius, atol=tolerance)
    assert np.ptp(quick[1].center[:, 0]) > 15 * 0.08


@pytest.mark.parametrize("method", [jb.SmoothedBootstrap()], ids=str)
def test_tables_and_draws_that_leave_them(monkeypatch, method):
    def draws():
        # The long line fits its table only just, so some draws leave it and some do not.
        jobs = (
            (sample(30_000 - 1), START, 0.15),
            (sample(30_000 - 1, "correlated"), [2.2, 2.2], 0.075),
        )
        return [
            jb.error_draws(KEY, data, start, horizon, method=method, bandwidth=h, num_draws=40)
            for (data, start, h), horizon in zip(jobs, (25.0, 150.0), strict=True)
        ]

    quick = draws()
    for ours, exact in zip(
        quick, exactly(monkeypatch, ensemble, "_TABLE_ROWS", 10**9, draws), strict=True
    ):
        radius = np.quantile(np.linalg.norm(exact.errors, axis=-1).max(axis=1), 0.9)
        gaps = np.linalg.norm(ours.errors - exact.errors, axis=-1).max(axis=1)
        assert 0 < np.quantile(gaps, 0.9) < 0.01 * radius
    assert (gaps < 1e-5 * radius).any() or np.ptp(ours.center[:, 0]) > 27 * 0.075
