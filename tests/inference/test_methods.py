import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxband as jb
from benchmarks import common
from tests.helpers import (
    CASES,
    KEY,
    START,
    assert_close_matrices,
    gaussian_kde,
    mixture_gradient,
    quiet,
    sample,
    solve_line,
)

pytestmark = [pytest.mark.slow, quiet]
SLOPE = [-0.7, 0.8]


def _phi(density, x):
    return 1 / jnp.sqrt(density.pdf(x) + 30 * jnp.sum(density.hessian(x) ** 2))


@pytest.mark.parametrize(
    ("flow", "horizon"),
    [("gradient", 10.0), ("mean_shift", 0.6), ("level", 0.02), (_phi, 3.0)],
    ids=["gradient", "mean_shift", "level", "phi"],
)
@pytest.mark.usefixtures("optimized")
def test_linear_draws_equal_the_bootstraps_at_large_n(flow, horizon):
    options = {
        "bandwidth": 0.5,
        "flow": flow,
        "num_points": 16,
        "num_draws": 1000,
        "metric": [1.5, 1],
    }
    linear, full = (
        jb.error_draws(KEY, sample(8000), SLOPE, horizon, method=method, **options)
        for method in (jb.LinearBootstrap(), jb.Bootstrap())
    )
    assert linear.ok and full.ok
    assert_close_matrices(
        full.covariance[1:], np.asarray(linear.covariance[1:]), 4 * np.sqrt(2 / 1000)
    )


@pytest.mark.parametrize("kernel", [jb.Gaussian(), jb.Gaussian(4), jb.Triweight()], ids=str)
@pytest.mark.usefixtures("optimized")
def test_smoothed_bootstrap_equals_lines_of_fresh_samples(kernel):
    h = {"Gaussian": 0.3 * kernel.order**0.5, "Triweight": 1.4}[type(kernel).__name__]
    density, count = jb.kde(sample(1000), bandwidth=h, kernel=kernel), 300
    options = {"bandwidth": h, "kernel": kernel, "num_draws": count, "num_points": 8}
    draws = jb.error_draws(
        KEY, sample(1000), SLOPE, 6.0, method=jb.SmoothedBootstrap("expected"), **options
    )
    fresh = np.asarray(density.sample(KEY, count * 1000)).reshape(count, 1000, 2)
    ends = [
        jb.gradient_line(jb.kde(x, bandwidth=h, kernel=kernel), SLOPE, 6.0).points[-1]
        for x in fresh
    ]
    expected, errors = np.cov(np.transpose(ends)), np.asarray(draws.errors[:, -1])
    assert_close_matrices(np.cov(errors.T), expected, 3.5 * np.sqrt(4 / count))
    assert np.all(
        np.abs(errors.mean(axis=0)) < 3.5 * np.sqrt(np.diag(expected) * (1 / count + 1 / 64))
    )


@pytest.mark.usefixtures("optimized")
def test_smoothed_bootstrap_around_the_estimate_carries_the_second_smoothing():
    options = {"bandwidth": 0.4, "num_draws": 2500, "num_points": 8}
    draws = jb.error_draws(KEY, sample(1000), SLOPE, 6.0, method=jb.SmoothedBootstrap(), **options)
    twice = jb.gradient_line(jb.kde(sample(1000), bandwidth=0.4 * 2**0.5), SLOPE, 6.0).points[-1]
    errors, expected = np.asarray(draws.errors[:, -1]), twice - draws.center[-1]
    tolerance = 3.5 * errors.std(axis=0) / np.sqrt(2500)
    assert np.all(np.abs(errors.mean(axis=0) - expected) < tolerance)
    assert np.all(np.abs(expected) > 2 * tolerance)  # so that no shift at all would fail


@pytest.mark.usefixtures("optimized")
def test_counts_in_cells_give_the_band_that_drawing_rows_gives():
    # Weights that differ by a hair more than 0.1% in their effective number ask for rows.
    options = {"bandwidth": 0.4, "num_draws": 2500, "num_points": 8}
    counts, rows, same = (
        jb.error_draws(
            KEY, sample(1000), SLOPE, 6.0, method=jb.SmoothedBootstrap(), weights=w, **options
        )
        for w in 1 + np.outer([0, 0.04, 0.02], (-1) ** np.arange(1000))
    )
    agreement = [
        np.corrcoef(counts.errors[:, -1, 0], d.errors[:, -1, 0])[0, 1] for d in (rows, same)
    ]
    assert agreement[0] < 0.1 and agreement[1] > 0.99  # so each way was taken
    assert_close_matrices(
        counts.covariance[1:], np.asarray(rows.covariance[1:]), 4 * np.sqrt(4 / 2500)
    )
    first, second = (jb.calibrate(draws, 0.9, shape=jb.Constant()) for draws in (counts, rows))
    assert abs(first.critical_value - second.critical_value) < 4.3 * first.critical_value_error


@pytest.mark.usefixtures("optimized")
def test_bias_correction_equals_the_exact_bias_of_a_smoothed_mixture():
    case, h = CASES["paper"], 0.25
    options = {"bandwidth": h, "method": jb.LinearBootstrap(), "bias_correction": True}
    runs = [jb.error_draws(KEY, sample(400_000, seed=s), SLOPE, 10.0, **options) for s in range(8)]
    times = np.linspace(0, 10, 41)
    true, smoothed = (
        solve_line(lambda x, v=v: mixture_gradient(case, x, v), SLOPE, times) for v in (0, h**2)
    )
    bias, size = smoothed - true, np.linalg.norm(smoothed - true, axis=1).max()
    estimates = np.array([[np.interp(times, run.times, w) for w in run.bias.T] for run in runs]).mT
    # Ŵ is the leading term, from a pilot with a bias of its own: that is allowed a fifth, all along
    # the line. One sample's Ŵ adds its noise, whose standard deviation the eight measure.
    noise = np.sqrt(estimates.var(axis=0, ddof=1).sum(axis=-1))
    assert np.linalg.norm(estimates.mean(axis=0) - bias, axis=-1).max() < 0.2 * size
    assert np.all(np.linalg.norm(estimates[0] - bias, axis=-1) < 0.2 * size + 3 * noise)
    center = np.mean([run.center[-1] for run in runs], axis=0)
    assert np.linalg.norm(center - true[-1]) < 0.35 * np.linalg.norm(bias[-1])


@pytest.mark.usefixtures("optimized")
def test_the_noise_of_the_bias_estimate_is_in_the_draws():
    options = {"bandwidth": 0.5, "bias_correction": True, "pilot_bandwidth": 0.6, "num_points": 16}
    linear, full = (
        jb.error_draws(KEY, sample(4000), SLOPE, 3.0, method=method, **options)
        for method in (jb.LinearBootstrap(), jb.Bootstrap())
    )
    centers = [
        jb.error_draws(
            KEY, sample(4000, seed=seed), SLOPE, 3.0, method=jb.LinearBootstrap(), **options
        ).center[-1]
        for seed in range(300)
    ]
    assert_close_matrices(
        linear.covariance[-1], np.cov(np.transpose(centers)), 3.5 * np.sqrt(2 / 300)
    )
    assert_close_matrices(
        full.covariance[-1], np.asarray(linear.covariance[-1]), 4 * np.sqrt(2 / 1000)
    )


@pytest.mark.parametrize(
    "method",
    [jb.Bootstrap(), jb.PluginSDE(), jb.PluginSDE("limit"), jb.StabilizedBootstrap()],
    ids=str,
)
def test_triweight_with_each_method_and_every_shape(method):
    options = {"bandwidth": 2.2, "kernel": jb.Triweight(4), "num_draws": 400, "num_points": 24}
    linear, draws = (
        jb.error_draws(KEY, sample(), SLOPE, 8.0, method=m, **options)
        for m in (jb.LinearBootstrap(), method)
    )
    assert (
        draws.ok
        and 0.5 < np.sqrt(np.trace(draws.covariance[-1]) / np.trace(linear.covariance[-1])) < 2
    )
    if method in (jb.PluginSDE("limit"), jb.StabilizedBootstrap()):
        return  # Calibration sees only whether paths are rough, and the other two cover both.
    for shape in (
        jb.Constant(),
        jb.Spherical(),
        jb.Studentized(),
        jb.Regularized(0.1),
        jb.MatrixWeighted(),
    ):
        band = jb.calibrate(draws, 0.8, shape=shape)
        inside = band.contains(np.asarray(band.center) + np.asarray(draws.errors)).mean()
        # On the grid alone a rough path is inside more often than it is at all times.
        assert 0.78 < inside < (0.95 if isinstance(method, jb.PluginSDE) else 0.82)


def test_level_flow_to_the_mode():
    band = jb.confidence_band(KEY, sample(), START, flow="level", num_draws=200)
    assert band.ok and band.contains_trace([CASES["paper"]["mode"]]) and common.girth(band) < 1
    linear = jb.confidence_band(
        KEY, sample(), SLOPE, flow="level", bandwidth=0.5, method=jb.LinearBootstrap()
    )
    assert not linear.ok


class _Still(jb.Method):
    """Linearises nothing, and is quick to compile."""

    def draw(self, key, fit, num_draws):
        errors = 0.01 * jax.random.normal(key, (num_draws, *fit.points.shape))
        return jb.Process(errors, stray_share=jnp.zeros(()))


def _level_by_hand(density, x):
    return 1 / jnp.sum(density.gradient(x) ** 2)


class _StillAndLinear(_Still):
    is_linearized = True


def test_a_function_as_flow_is_singular_if_its_speed_at_the_mode_is_infinite():
    def factor(power, density, x):
        return jnp.sum(density.gradient(x) ** 2) ** -power

    # The speed is ‖∇f‖ to the power 1 − 2 × power.
    options = {"bandwidth": 0.5, "num_points": 16, "num_draws": 8, "method": _StillAndLinear()}
    for power, status in ((0, "OK"), (0.5, "OK"), (0.75, "SINGULAR_END"), (1, "SINGULAR_END")):
        flow = jax.tree_util.Partial(factor, np.float32(power))
        assert (
            jb.error_draws(KEY, sample(), SLOPE, flow=flow, **options).status == jb.Status[status]
        )


@pytest.mark.parametrize("flow", ["level", _level_by_hand], ids=["named", "function"])
def test_a_bias_correction_that_runs_away_near_the_mode_is_flagged(flow):
    def draws(horizon):
        options = {"bandwidth": 0.5, "bias_correction": True, "num_points": 16, "num_draws": 8}
        return jb.error_draws(KEY, sample(), SLOPE, horizon, flow=flow, method=_Still(), **options)

    # The level flow's time is the height gained.
    def height(x):
        return gaussian_kde(sample(), 0.25 * np.eye(2), x)[0]

    rise = -optimize.minimize(lambda x: -height(x), [-1.5, 0.0]).fun - height(np.array(SLOPE))
    early, late = draws(0.3 * rise), draws(0.99 * rise)
    assert early.ok and np.abs(early.bias).max() < 0.5
    assert late.status == jb.Status.SINGULAR_END and np.abs(late.bias).max() > 1
