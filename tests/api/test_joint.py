"""`joint=True`: k bands that hold their lines at once."""

import jax
import numpy as np
import pytest

import jaxband as jb
from tests.helpers import KEY, START, approx, mixture, quiet, sample, three_errors

pytestmark = [pytest.mark.slow, quiet]
LINEAR = {"method": jb.LinearBootstrap(), "kernel": jb.Gaussian(6), "bandwidth": 0.55}
LINEAR |= {"num_points": 16}
STARTS = np.array([[-0.7, 0.8], [-2.3, 0.6], [-1.6, -1.0], [0.7, -0.8], [2.2, 0.8], [1.4, -1.1]])


@pytest.mark.usefixtures("optimized")
def test_all_lines_are_held_at_the_level_where_separate_bands_fall_short():
    trials, held = 200, []
    lines = [jb.gradient_line(mixture(), start) for start in STARTS]
    for seed, key in enumerate(jax.random.split(KEY, trials)):
        draws = jb.error_draws(key, sample(3000, seed=seed), STARTS, 2.0, joint=True, **LINEAR)
        true = np.stack(
            [line(times) for line, times in zip(lines, np.asarray(draws.times), strict=True)]
        )
        held.append(jb.calibrate(draws, 0.8).contains(true).all())
    # Separate bands for these distant starts would hold all six 0.8⁶ = 0.26 of the time.
    assert np.mean(held) == approx(0.8, abs=three_errors(0.8, trials))


def test_default_bands_pay_only_for_errors_that_differ():
    def factor(starts):
        draws = jb.error_draws(KEY, sample(), starts, joint=True)
        return jb.calibrate(draws, 0.9).radius[0, -1] / jb.calibrate(draws[0], 0.9).radius[-1]

    alike = np.add(START, 0.01 * np.arange(4)[:, None])
    assert factor(alike) == approx(1, abs=0.04) and factor([START, *STARTS[3:]]) > 1.12
    # Alone, a joint draw's band is the separate one, but for Monte Carlo error.
    alone = jb.calibrate(jb.error_draws(KEY, sample(), alike, joint=True)[0])
    separate = jb.confidence_band(KEY, sample(), START)
    error = 4 * np.sqrt(2) * separate.critical_value_error / separate.critical_value
    np.testing.assert_allclose(alone.radius, separate.radius, rtol=error)


def test_uncoupled_draws_get_bonferronis_bound_among_the_starts_with_numbers():
    options = {"method": jb.PluginSDE(), "bandwidth": 0.5, "num_points": 16}
    starts = [*STARTS[:2], [50.0, 0.0]]
    joint = jb.confidence_band(KEY, sample(), starts, 5.0, level=0.9, joint=True, **options)
    separate = jb.calibrate(jb.error_draws(KEY, sample(), starts, 5.0, **options), 0.95)
    np.testing.assert_allclose(joint.radius, separate.radius, rtol=1e-4)
    assert joint.ok.tolist() == [True, True, False] and np.all(joint.level == np.float32(0.9))
    few = jb.confidence_band(KEY, sample(), starts, 5.0, level=0.99, joint=True, **options)
    assert few.status[0] == jb.Status.FEW_DRAWS


def test_joint_bands_under_jit_and_grad(x64):
    def width(scale):
        starts = [*STARTS[:2], [50.0, 0.0]]
        band = jb.confidence_band(KEY, scale * sample(500), starts, 2.0, joint=True, **LINEAR)
        return band.radius[:2].sum()

    push = jax.jit(lambda scale: jax.jvp(width, (scale,), (1.0,)))
    assert push(1.0)[1] == approx((push(1 + 1e-3)[0] - push(1 - 1e-3)[0]) / 2e-3, rel=0.02)
