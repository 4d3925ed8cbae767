"""Bands from the caller's own densities, and lines of plain functions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal, norm
from scipy import stats

import jaxband as jb
from tests.helpers import CASES, KEY, mixture_gradient, quiet, solve_line, three_errors

START = np.array([1.5, 1.0])
NORMALS = np.random.default_rng(0).normal(size=(1000, 2))


def shifted(mean, x):
    return norm.logpdf(x, mean).sum()


def two_peaks(x):
    parts = zip(
        *(CASES["paper"][name] for name in ("weights", "means", "covariances")), strict=True
    )
    heights = (w * multivariate_normal.pdf(x, np.array(m), np.array(c)) for w, m, c in parts)
    return jnp.log(sum(heights))


@pytest.fixture(autouse=True)
def _as_a_user_runs_it():
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.core
def test_line_of_a_function_equals_scipy():
    case = CASES["paper"]
    line = jb.gradient_line(two_peaks, case["start"])
    expected = solve_line(lambda x: mixture_gradient(case, x), case["start"], line.times)
    assert line.ok
    np.testing.assert_allclose(line.points, expected, atol=1e-4)
    np.testing.assert_allclose(line.points[-1], case["mode"], atol=5e-4)


def test_line_of_a_function_needs_no_constant_and_no_like_units():
    # In this metric the mean-shift line is a ray, along which the offset decays as exp(−t).
    mode, lengths = np.array([0.02, -3000.0]), np.array([1e-3, 1e3])

    def log_posterior(x):
        return -300 - jnp.sum(((x - mode) / lengths) ** 2) / 2

    offset = lengths * [3, -2]
    line = jb.gradient_line(log_posterior, mode + offset, flow="mean_shift", metric=lengths)
    expected = np.outer(np.exp(-np.asarray(line.times)), offset)
    assert line.ok and line.times[-1] > 8
    np.testing.assert_allclose((line.points - mode) / lengths, expected / lengths, atol=2e-3)


@quiet
def test_line_of_a_function_is_not_ok_where_it_has_no_mode_or_no_value():
    lines = jb.gradient_line(lambda x: jnp.log(x[0]) - x[1] ** 2, [[1.0, 1.0], [-1.0, 1.0]])
    assert not lines.ok.any() and np.isnan(lines.points[1]).all()


def test_line_of_a_function_has_derivatives_in_what_that_closes_over():
    def end(mean):
        return jb.gradient_line(lambda x: shifted(mean, x), START, 2.0, flow="mean_shift").points[
            -1
        ]

    slopes = jax.jacrev(jax.jit(end))(jnp.array([0.3, -0.2]))
    np.testing.assert_allclose(slopes, (1 - np.exp(-2)) * np.eye(2), atol=5e-3)


@pytest.mark.core
def test_band_of_a_normal_mean_has_the_radius_of_a_chi_square():
    # A mean that is off by e moves the mean-shift line by (1 − exp(−t)) e.
    ensemble = jb.Ensemble(shifted, np.zeros(2), 0.05 * NORMALS)
    draws = ensemble.error_draws(START, 3.0, flow="mean_shift")
    growth = 1 - np.exp(-np.asarray(draws.times))
    np.testing.assert_allclose(draws.errors, -0.05 * NORMALS[:, None] * growth[:, None], atol=1e-4)
    band = ensemble.band(START, 3.0, 0.9, flow="mean_shift", shape=jb.Constant())
    expected = 0.05 * growth[-1] * np.sqrt(stats.chi2.ppf(0.9, 2))
    assert band.ok and abs(band.radius[-1] - expected) < 3 * band.critical_value_error
    np.testing.assert_array_equal(jb.calibrate(draws, 0.9, shape=jb.Constant()).axes, band.axes)
    assert len(jb.plot_draws(draws, count=7).collections[0].get_paths()) == 7


def test_joint_bands_hold_all_their_lines_at_once():
    ensemble = jb.Ensemble(shifted, np.zeros(2), 0.05 * NORMALS)
    starts = np.array([START, [-1.0, 1.5], [0.2, -2.0]])
    draws = ensemble.error_draws(starts, 3.0, flow="mean_shift", joint=True)
    bands = ensemble.band(starts, 3.0, 0.8, flow="mean_shift", joint=True)
    lines = np.asarray(draws.center)[:, None] - np.asarray(draws.errors)
    held = np.all([bands[k].contains(lines[k]) for k in range(3)], axis=0)
    assert bands.ok.all() and held.mean() == pytest.approx(0.8, abs=0.02)


@quiet
def test_draws_that_end_at_another_mode_give_a_status():
    ensemble = jb.Ensemble(lambda shift, x: two_peaks(x - shift), np.zeros(2), 0.3 * NORMALS)
    bands = ensemble.band([[-0.1, 1.0], [-1.8, 1.0]])
    assert bands.status.tolist() == [jb.Status.BASIN_BOUNDARY, jb.Status.OK]
    assert bands.stray_share[0] == pytest.approx(np.mean(0.3 * NORMALS[:, 0] < -0.1), abs=0.03)


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_band_from_a_correct_posterior_holds_its_level():
    """Normal rows, with the flat prior on the mean and Jeffreys' on each variance."""
    rows, trials, level = 200, 400, 0.9
    true = {"mean": np.zeros(2), "scale": np.array([1.0, 0.6])}

    def log_density(parameters, x):
        return norm.logpdf(x, parameters["mean"], parameters["scale"]).sum()

    def trial(key):
        keys = jax.random.split(key, 3)
        data = true["scale"] * jax.random.normal(keys[0], (rows, 2))
        estimate = {"mean": data.mean(axis=0), "scale": data.std(axis=0, ddof=1)}
        chi_squares = jax.random.chisquare(keys[1], rows - 1, (400, 2))
        scales = estimate["scale"] * jnp.sqrt((rows - 1) / chi_squares)
        means = estimate["mean"] + scales * jax.random.normal(keys[2], (400, 2)) / rows**0.5
        ensemble = jb.Ensemble(log_density, estimate, {"mean": means, "scale": scales})
        return ensemble.band(START, level=level, num_points=24)

    bands = jax.device_get(jax.lax.map(trial, jax.random.split(KEY, trials), batch_size=2))
    density = stats.multivariate_normal(true["mean"], true["scale"] ** 2)
    times, places = np.unique(bands.times, return_inverse=True)
    line = solve_line(lambda x: -density.pdf(x) * x / true["scale"] ** 2, START, times)
    assert bands.ok.all()
    held = bands.contains(line[places.reshape(trials, -1)])
    assert abs(held.mean() - level) < three_errors(level, trials)
    last = np.linalg.solve(bands.axes[:, -1], np.asarray(bands.center)[:, -1, :, None])
    assert np.mean(np.linalg.norm(last, axis=(1, 2)) < 1) > level - three_errors(level, trials)


@pytest.mark.slow
def test_band_has_derivatives_in_the_draws_in_both_modes():
    def log_width(log_spread):
        ensemble = jb.Ensemble(shifted, jnp.zeros(2), jnp.exp(log_spread) * NORMALS[:300])
        return jnp.log(ensemble.band(START, 3.0, flow="mean_shift").radius.mean())

    # The errors are in proportion to the spread.
    for derivative in (jax.grad, jax.jacfwd):
        assert jax.jit(derivative(log_width))(-3.0) == pytest.approx(1, abs=0.02)


def test_parameters_may_hold_what_is_no_array():
    class Shifted(eqx.Module):
        mean: jax.Array
        log_pdf: object = norm.logpdf

    draws = eqx.filter_vmap(Shifted)(jnp.asarray(0.05 * NORMALS))
    ensemble = jb.Ensemble(lambda m, x: m.log_pdf(x, m.mean).sum(), Shifted(jnp.zeros(2)), draws)
    ends = ensemble.error_draws(START).errors[:, -1]
    np.testing.assert_allclose(ends, -0.05 * NORMALS, atol=5e-3)


BAD = {
    "must be a function": lambda: jb.Ensemble(np.zeros(2), NORMALS, shifted),
    r"shape \(2, 1000\) where estimate has \(2,\)": lambda: jb.Ensemble(shifted, START, NORMALS.T),
    "structure of estimate": lambda: jb.Ensemble(shifted, {"a": START}, {"b": NORMALS}),
    "leading axis": lambda: jb.Ensemble(shifted, [START, START], [NORMALS, NORMALS[:9]]),
    "draws has NaN": lambda: jb.Ensemble(shifted, START, np.where(NORMALS > 3, np.nan, NORMALS)),
    "one number": lambda: jb.Ensemble(norm.logpdf, START, NORMALS).band([0.0, 0.0]),
    "needs data": lambda: jb.Ensemble(shifted, START, NORMALS).band([0.0, 0.0], metric="std"),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()


@pytest.mark.slow
def test_a_draw_without_a_density_gives_a_status_under_jit():
    band = jax.jit(lambda draws: jb.Ensemble(shifted, jnp.zeros(2), draws).band(START))
    assert band(0.05 * NORMALS).ok
    broken = band(jnp.asarray(0.05 * NORMALS).at[7, 1].set(np.nan))
    assert broken.status == jb.Status.NOT_FINITE and np.isnan(broken.radius).all()


def test_draws_that_run_out_of_steps_are_not_taken_for_strays():
    # On a washboard a line must feel its way over each of a thousand ripples.
    def washboard(depth, x):
        return shifted(0.0, x) + depth * jnp.sin(4000 * x[0]) / 4000

    ensemble = jb.Ensemble(washboard, 0.0, np.where(np.arange(300) < 60, 0.5, 0.01))
    with pytest.warns(jb.BandWarning, match="ran out of steps"):
        band = ensemble.band(START)
    assert band.status == jb.Status.UNFINISHED_DRAWS and band.stray_share == 0
