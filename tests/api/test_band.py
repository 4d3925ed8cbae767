import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxband as jb
from tests.helpers import (
    KEY,
    START,
    approx,
    gaussian_kde,
    quiet,
    sample,
    shared,
    solve_line,
)


@pytest.fixture(scope="module")
def band():
    return jb.confidence_band(KEY, sample(), START)


@pytest.fixture(scope="module")
def draws():
    return jb.error_draws(KEY, sample(), START, 20.0, bandwidth=0.45, method=jb.LinearBootstrap())


@pytest.mark.core
def test_default_is_thin_at_the_start_and_holds_the_mode(band):
    assert band.ok and band.level == approx(0.95)
    assert band.radius[0] == 0 and band.radius[1] < 0.1 * band.radius.max()
    assert band.contains_trace([[-1.488757, 0.0]]) and not band.contains_trace([[1.488757, 0.0]])
    np.testing.assert_allclose(band.center[0], START, atol=1e-6)


@pytest.mark.core
def test_repr_and_table(band):
    text = repr(band)
    assert "95% time-aligned" in text and f"{float(band.radius.max()):.3g} at most" in text
    table = pd.DataFrame(band.to_table())
    angles = np.linspace(0, 2 * np.pi, 4000)
    highest = (np.asarray(band.axes) @ [np.cos(angles), np.sin(angles)])[:, 1].max(axis=1)
    np.testing.assert_allclose(table["x1_upper"] - table["x1_center"], highest, atol=1e-6)
    np.testing.assert_array_equal(table["time"], band.times)


def test_contains_is_the_ellipsoids(draws):
    band = jb.calibrate(draws, shape=jb.MatrixWeighted())
    center, axes, direction = np.asarray(band.center), np.asarray(band.axes), np.array([0.6, -0.8])
    assert band.contains(center + 0.99 * axes @ direction)
    outside = center.copy()
    outside[30] += 1.01 * axes[30] @ direction
    assert not band.contains(outside) and not band.contains(center[::-1])
    assert band.contains_trace(center[::-1]) and band.contains_trace((center[1:] + center[:-1]) / 2)
    np.testing.assert_allclose(band.radius, np.linalg.norm(axes, 2, axis=(1, 2)), 1e-4)
    with pytest.raises(ValueError, match=r"band\.times"):
        band.contains(center[:5])


@pytest.mark.parametrize("shape", [jb.Constant(), jb.MatrixWeighted()], ids=str)
def test_volume_and_trace_equal_a_count_of_points(draws, shape):
    band = jb.calibrate(draws, shape=shape)
    fine = np.linspace(0, 63, 400)
    center, axes = (
        np.apply_along_axis(lambda v: np.interp(fine, np.arange(64), v), 0, np.asarray(part))[1:]
        for part in (band.center, band.axes)
    )
    low, high = (
        center.min(axis=0) - float(band.radius.max()),
        center.max(axis=0) + float(band.radius.max()),
    )
    points = low + (high - low) * stats.qmc.Sobol(2, seed=0).random(2**13)
    gauge = np.linalg.norm(
        np.einsum("tab,ptb->pta", np.linalg.inv(axes), points[:, None] - center), axis=-1
    ).min(axis=1)
    assert band.volume == approx(np.mean(gauge <= 1) * np.prod(high - low), rel=0.03)
    clear = np.abs(gauge - 1) > 0.02
    np.testing.assert_array_equal(band.contains_trace(points[clear, None]), gauge[clear] <= 1)


def test_shapes_follow_their_formulas(draws):
    t, covariance = np.asarray(draws.times[1:]), np.asarray(draws.covariance[1:])
    variance, rate = np.trace(covariance, axis1=1, axis2=2), 2000 * 0.45**3

    def balls(radii):
        return radii[:, None, None] ** 2 * np.eye(2)

    expected = [
        (jb.Spherical(), balls(np.sqrt(t) * np.log(np.log(1 / np.minimum(t, 0.3))))),
        (jb.Spherical(lambda t: 1 + t), balls(1 + t)),
        (
            jb.Studentized(lambda t: jnp.sqrt(jnp.log(30 / t))),
            balls(np.sqrt(variance * np.log(30 / t))),
        ),
        (jb.Regularized(0.2), covariance + 0.2 / rate * np.eye(2)),
        (
            jb.MatrixWeighted(np.linspace(2, 1, 64)),
            covariance * np.linspace(2, 1, 64)[1:, None, None] ** 2,
        ),
    ]
    for shape, scatter in expected:
        band = jb.calibrate(draws, 0.9, shape=shape)
        axes = np.asarray(band.axes[1:] / band.critical_value)
        np.testing.assert_allclose(axes @ axes.swapaxes(1, 2), scatter, rtol=1e-3, atol=1e-12)
        suprema = np.linalg.norm(
            np.linalg.solve(axes, np.asarray(draws.errors)[:, 1:, :, None])[..., 0], axis=-1
        ).max(axis=1)
        assert band.critical_value == approx(np.quantile(suprema, 0.9), rel=0.02)
    with pytest.raises(ValueError, match="shape cannot be used"):
        jb.calibrate(draws, shape=jb.MatrixWeighted(np.linspace(1, -1, 64)))


def test_pointwise_ellipsoids(draws):
    axes = np.asarray(draws.pointwise_axes(0.9))
    np.testing.assert_allclose(
        axes @ axes.swapaxes(1, 2), stats.chi2.ppf(0.9, 2) * draws.covariance, rtol=1e-3, atol=1e-10
    )


def test_draws_are_reused_for_an_earlier_horizon(draws):
    direct = jb.error_draws(KEY, sample(), START, 8.0, bandwidth=0.45, method=jb.LinearBootstrap())
    cut = draws.until(8.0)
    assert cut.times[-1] == 8
    np.testing.assert_allclose(cut.center[-1], direct.center[-1], atol=1e-4)
    np.testing.assert_allclose(
        np.diag(cut.covariance[-1]), np.diag(direct.covariance[-1]), rtol=0.01
    )
    with pytest.raises(ValueError, match="later"):
        draws.until(21.0)


@pytest.mark.slow
def test_monte_carlo_error_is_the_spread_across_keys():
    bands = [jb.confidence_band(key, sample(), START) for key in jax.random.split(KEY, 60)]
    # The default's shape comes from the same draws, so only its product with the factor is judged.
    spread = np.std(np.log([b.radius.max() for b in bands]), ddof=1)
    error = np.mean([b.critical_value_error / b.critical_value for b in bands])
    assert error == approx(spread, rel=3.5 / np.sqrt(120))


@quiet
@pytest.mark.slow
def test_integration_and_grid_errors_are_under_one_percent():
    options = {"method": jb.LinearBootstrap(), "shape": jb.Constant(), "num_draws": 100_000}
    faithful = shared("faithful.csv").values
    for data, start, h in (
        (sample(272), START, np.eye(2) * 0.09),
        (faithful, [3.6, 70], np.diag([0.09, 25])),
    ):
        coarse, fine = (
            jb.confidence_band(KEY, data, start, bandwidth=h, num_points=m, **options)
            for m in (64, 192)
        )
        exact = solve_line(
            lambda x, data=data, h=h: gaussian_kde(data, h, x)[1], start, coarse.times
        )
        assert np.linalg.norm(coarse.center - exact, axis=1).max() < 0.01 * coarse.radius[-1]
        assert coarse.radius[-1] == approx(fine.radius[-1], rel=0.01)


@pytest.mark.slow
@quiet
@pytest.mark.usefixtures("optimized")
def test_many_rows_of_which_a_third_are_in_piles():
    rows = shared("hsct.csv").to_numpy()
    orders = (rows, np.random.default_rng(0).permutation(rows))
    first, second = (jb.confidence_band(KEY, each, [520.0, 180.0], metric=1.0) for each in orders)
    assert first.ok and second.ok
    assert first.contains_trace(second.center[-1]) and second.contains_trace(first.center[-1])


@pytest.mark.parametrize(
    ("file", "start"),
    [
        ("faithful.csv", {"eruptions": 3.8, "waiting": 75}),
        ("quakes.csv", {"long": 181.5, "lat": -21.5, "depth": 560}),
        ("penguins.csv", {"bill_length_mm": 44, "flipper_length_mm": 212}),
        ("gvhd_control.csv", {"CD3": 200, "CD8": 280}),
    ],
)
@pytest.mark.slow
def test_real_data_with_nothing_but_a_start(file, start):
    data = shared(file)[list(start)].dropna()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The columns differ")
        # Lengths share the program of None, so only one file pays for that of "std".
        metric = "std" if file == "faithful.csv" else data.std().values
        bands = [jb.confidence_band(KEY, data, start, metric=m) for m in (None, metric)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jb.BandWarning)  # of walls that the lines do not near
        density = jb.kde(data, bandwidth="adaptive")
    for band in bands:
        hessian = np.asarray(density.hessian(band.center[-1]), float)
        newton = np.linalg.solve(hessian, density.gradient(band.center[-1]))
        assert band.ok and np.linalg.eigvalsh(hessian).max() < 0
        assert np.all(np.abs(newton) < 0.01 * np.sqrt(np.diag(band.bandwidth)))
    np.testing.assert_allclose(bands[1].metric, np.diag(data.var()), 1e-4)
    in_deviations = bands[1].axes[-1] / data.std().values[:, None]
    np.testing.assert_allclose(np.linalg.norm(in_deviations, 2), bands[1].radius[-1], 1e-4)
