import jax
import numpy as np
import pytest

import jaxband as jb
from jaxband._clusters.ellipsoids import linear_errors
from jaxband._clusters.exact import table_around
from jaxband._clusters.relief import Relief
from tests.helpers import (
    CASES,
    KEY,
    gaussian_kde,
    mixture,
    mixture_gradient,
    quiet,
    sample,
    shared,
    solve_line,
    three_errors,
)

# These run for longer than they compile, and share programs.
pytestmark = pytest.mark.usefixtures("optimized")


@pytest.mark.parametrize("name", [pytest.param("faithful", marks=pytest.mark.core), "quakes"])
def test_agrees_with_kms(name):
    reference = shared("ks_reference.json")[name]
    data, kms = shared(reference["csv"])[reference["columns"]], reference["kms"]
    clusters = jb.modal_clusters(data, bandwidth=reference["Hns"], metric=reference["Hns"])
    assert np.mean(np.asarray(clusters.labels) == kms["labels"]) >= 0.99
    np.testing.assert_allclose(clusters.modes, kms["modes"], rtol=2e-4)
    np.testing.assert_array_equal(clusters.sizes, np.bincount(clusters.labels))
    np.testing.assert_array_equal(clusters.predict(data[data.columns[::-1]]), clusters.labels)


def test_predict_follows_the_flow_and_not_the_nearest_mode():
    rng, bandwidth = np.random.default_rng(0), 0.36 * np.eye(2)
    data = np.vstack(
        [rng.normal(size=(900, 2)) * [2.0, 0.6], rng.normal(size=(100, 2)) * 0.3 + [3, 3]]
    )
    clusters, points = (
        jb.modal_clusters(data, bandwidth=bandwidth),
        rng.uniform([0, -1], [4, 4], (40, 2)),
    )

    def field(x):
        value, gradient = gaussian_kde(data, bandwidth, x)
        return gradient / value

    def nearest(points):
        return np.linalg.norm(points[:, None] - np.asarray(clusters.modes), axis=-1).argmin(axis=1)

    ends = np.array([solve_line(field, x, [0, 500])[-1] for x in points])
    np.testing.assert_array_equal(clusters.predict(points), nearest(ends))
    assert (nearest(ends) != nearest(points)).sum() >= 3 and clusters.predict([900.0, 0.0]) == -1


def test_saddles_one_point_modes_and_zero_weights():
    half = np.round(np.random.default_rng(0).normal(size=(20, 2)) * 32) / 64 + [2, 0]
    data = np.vstack([half, -half, [[0, 0], [0, 64], [0, -64], [2, 0.1], [30, 30]]])
    with pytest.warns(jb.BandWarning, match="row numbered 40 ended at a saddle"):
        clusters = jb.modal_clusters(data, bandwidth=1.0, metric=1.0, weights=[1] * 43 + [0, 0])
    assert clusters.sizes.tolist() == [21, 20, 1, 1] and clusters.one_point.tolist() == [0, 0, 1, 1]
    assert clusters.labels[43] == clusters.labels[0] and clusters.labels[44] == -1
    assert "one-point modes: 2" in repr(clusters) and "rows at a saddle: 1" in repr(clusters)


@quiet
def test_rows_near_the_true_boundary_are_unsure_and_noise_does_not_persist():
    data = sample(1000)
    clusters = jb.modal_clusters(data, bandwidth=0.4)
    result = clusters.bootstrap(KEY, num_draws=60)
    stability, distance = np.asarray(result.stability), np.abs(data[:, 0])
    assert (
        stability[distance < 0.08].mean() < 0.85
        and stability[(distance > 0.8) & (distance < 2.5)].mean() > 0.98
    )
    assert np.all(result.persistence[:2] > 0.95)
    noisy = jb.modal_clusters(data, bandwidth=0.2)
    assert len(noisy.sizes) > 4 and noisy.bootstrap(KEY, num_draws=40).persistence.min() < 0.7


@quiet
@pytest.mark.slow
def test_ellipsoids_hold_the_true_modes():
    modes, held, trials = np.array([CASES["geyser"]["mode"], CASES["geyser"]["means"][0]]), [], 40
    for seed in range(trials):
        clusters = jb.modal_clusters(sample(300, "geyser", seed))
        axes = np.asarray(
            clusters.bootstrap(jax.random.key(seed), points=modes, num_draws=30, level=0.9).axes
        )
        for mode in modes:
            k = np.linalg.norm(np.asarray(clusters.modes) - mode, axis=1).argmin()
            held.append(np.linalg.norm(np.linalg.solve(axes[k], mode - clusters.modes[k])) <= 1)
    assert np.mean(held) == pytest.approx(0.9, abs=three_errors(0.9, 2 * trials))


@quiet
def test_ellipsoid_allows_for_the_bias_of_a_skewed_mode():
    case = CASES["skewed"]

    def exact(h):
        smoothed = solve_line(lambda x: mixture_gradient(case, x, h**2), case["mode"], [200.0])
        return smoothed[0] - case["mode"]

    # A grid weighted by the density is a sample without noise.
    grid = np.mgrid[-3:5:0.08, -3:5:0.08].reshape(2, -1).T
    density = jb.kde(grid, bandwidth=0.1, weights=mixture("skewed").pdf(grid))
    mode = density.frame.inward.on_host(case["mode"] + exact(0.1) - np.asarray(density.origin))
    errors, _ = linear_errors(Relief.of(density.surface), mode[None])
    estimate = density.frame.outward.on_host(errors[0])
    np.testing.assert_allclose(estimate, exact(0.1), rtol=0.1)

    # Here the bias is larger than the ellipsoid that the noise alone would give.
    clusters = jb.modal_clusters(sample(30_000, "skewed"), bandwidth=0.33)
    axes = clusters.bootstrap(KEY, points=case["mode"], num_draws=100).axes[0]
    assert np.linalg.norm(np.linalg.solve(axes, exact(0.33))) < 1


@quiet
@pytest.mark.parametrize("signs", [(1, 1), (1, -1)])
def test_the_table_holds_the_bulk_of_skewed_rows(signs):
    # Rows off the table cost n each. Midway between the extremes there are hardly any.
    data = np.random.default_rng(0).lognormal(0, 1.5, (10_000, 2)) * signs
    density = jb.kde(data, bandwidth=0.1)
    points = density.frame.inward.on_host(data - np.asarray(density.origin)).astype("f4")
    with jax.numpy_rank_promotion("allow"):
        held = table_around(density.surface, points).lattice.covers(points)
    assert np.asarray(held)[np.abs(data).max(axis=1) < 5].all()


def test_refuses_to_be_traced():
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(jb.modal_clusters)(sample())
