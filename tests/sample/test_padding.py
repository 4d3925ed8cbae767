"""Rows of zero weight change no answer beyond rounding, wherever they are, whatever they hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxband as jb
from tests.helpers import KEY, approx, gaussian_kde, quiet, sample

pytestmark = [pytest.mark.slow, quiet]
SLOPE = [-0.7, 0.8]


def with_junk(data, total):
    """The rows in their order, among others of zero weight; and the weights with and without."""
    rng = np.random.default_rng(len(data))
    padded = rng.choice([np.nan, 0.0, 1.5, 1e30], (total, 2)).astype(np.float32)
    places, weights = np.sort(rng.choice(total, len(data), replace=False)), np.zeros(total, "f4")
    padded[places], weights[places] = data, rng.random(len(data)) + 0.5
    return padded, weights, weights[places]


# Across the sizes at which the rules thin the rows and a lattice takes over.
@pytest.mark.usefixtures("optimized")
def test_default_band_and_plugin_rule():
    def answers(data, weights):
        band = jb.confidence_band(KEY, data, SLOPE, weights=weights, metric="std")
        return band.bandwidth, band.center, band.radius, jb.select_bandwidth(data, weights=weights)

    traced = jax.jit(answers)
    for n in (300, 3000, 9000, 34_000):
        padded, weights, own = with_junk(sample(n), 40_000)
        expected = answers(sample(n), own)
        for result in (traced(padded, weights), answers(padded, weights)):
            for ours, theirs in zip(result, expected, strict=True):
                np.testing.assert_allclose(
                    ours, theirs, atol=1e-3 * np.abs(theirs).max(), err_msg=f"{n}"
                )


@pytest.mark.parametrize(
    "options",
    [
        {"method": jb.Bootstrap(), "bias_correction": True},
        {"method": jb.Bootstrap(), "kernel": jb.Triweight(), "bandwidth": 1.5},
        {"method": jb.SmoothedBootstrap("expected"), "kernel": jb.Triweight(), "bandwidth": 1.5},
    ],
    ids=["tables", "exact", "smoothed"],
)
def test_each_random_draw(options):
    def errors(data, weights):
        given = {"bandwidth": 0.5, "num_draws": 10, "num_points": 8, "weights": weights} | options
        return jb.error_draws(KEY, data, SLOPE, 6.0, **given).errors

    padded, weights, own = with_junk(sample(1500), 2500)
    expected = errors(sample(1500), own)
    np.testing.assert_allclose(
        jax.jit(errors)(padded, weights), expected, atol=1e-3 * expected.max()
    )


def test_known_rows_with_traced_weights():
    # Most rows are a placeholder, and the others have an offset that float32 could not carry.
    padded, weights = np.full((2000, 2), -1e30), np.arange(2000) % 4 == 1
    padded[weights] = sample(500) + 1e7
    traced = jax.jit(lambda w: jb.select_bandwidth(padded, weights=w))(weights)
    np.testing.assert_allclose(traced, jb.select_bandwidth(sample(500)), atol=1e-4)


def test_derivative_in_a_zero_weight_is_the_effect_of_adding_the_row():
    data, h = sample(200), 0.25 * np.eye(2)
    slope = jax.grad(lambda w: jb.kde(data, bandwidth=h, weights=w).pdf(data[0] + 0.1))
    own, rest = (gaussian_kde(rows, h, data[0] + 0.1)[0] for rows in (data[:1], data[1:]))
    assert slope(jnp.ones(200).at[0].set(0))[0] == approx((own - rest) / 199, rel=1e-4)
