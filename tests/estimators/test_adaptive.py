import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxband as jb
from jaxband._estimators.adaptive import Adaptive
from jaxband._estimators.local_fit import LocalFits
from jaxband._xla.control import compiled
from tests.helpers import (
    KEY,
    START,
    approx,
    quiet,
    sample,
    truth,
)

pytestmark = [pytest.mark.slow, quiet, pytest.mark.usefixtures("optimized")]


def band(data, start, key=KEY, **options):
    return jb.confidence_band(key, data, start, level=0.9, metric=1.0, **options)


def test_local_fit_of_a_normal_density_is_exact_at_every_width(x64):
    # A grid weighted by the density is a sample without noise.
    normal, x = stats.multivariate_normal([0.3, 0], [[1, 0.5], [0.5, 0.8]]), np.array([1.2, -0.4])
    grid, widths = np.mgrid[-7:7:0.1, -7:7:0.1].reshape(2, -1), np.array([0.3, 1.0, 4.0])

    @compiled
    def fits(weights):
        local = LocalFits(jb.Sample.of(grid, weights), jnp.asarray(1e12))
        return local.logs(x, local.sums(x, widths, 3), widths)

    expected = [
        normal.logpdf(x) + np.log(2e12 * np.pi),
        *np.linalg.solve(normal.cov, normal.mean - x),
    ]
    # The fit adds 10⁻⁵ h² to the covariance, whose least eigenvalue is 0.39, against rounding.
    errors = np.abs(fits(normal.pdf(grid.T) * 0.01) / np.array([expected]) - 1)
    assert np.all(errors.max(axis=1) < 1e-6 + 2e-5 * widths**2 / 0.39)


def test_derivatives_and_influence_equal_differences(x64):
    rows, x, step = sample(300).T, np.array([[-0.7, 0.8], [2.5, -1.0]]), 1e-5
    estimator = compiled(lambda w: Adaptive.of(jb.Sample.of(rows, w)))(np.full(300, 1 / 300))
    jet = compiled(lambda estimator, x: estimator.jet(x, 2))
    for axis, shift in enumerate(step * np.eye(2)):
        here, up, down = (jet(estimator, x + s * shift[None]) for s in (0, 1, -1))
        np.testing.assert_allclose(here.gradient[:, axis], (up.value - down.value) / 2 / step, 1e-5)
        np.testing.assert_allclose(
            here.hessian[:, axis], (up.gradient - down.gradient) / 2 / step, 1e-5
        )

    # Across re-weighted samples, the gradient's spread is that which its influence predicts.
    @compiled
    def spreads(estimator):
        def redrawn(key):
            noise = estimator.sample.resample(key).weights - estimator.sample.weights
            nearby = estimator.sample.with_weights(estimator.sample.weights + 0.01 * noise)
            return 100 * estimator.refit(nearby).jet(x[0], 1).gradient

        response = jb.Jet(None, jnp.eye(2)[None])
        return jax.lax.map(redrawn, jax.random.split(KEY, 800)), estimator.covariance(
            x[:1], response
        )

    gradients, covariance = spreads(estimator)
    np.testing.assert_allclose(
        np.diag(covariance[0, :, 0]), np.var(gradients, axis=0), 4 * np.sqrt(2 / 800)
    )


def test_hessian_in_three_columns_and_float32_equals_differences():
    density, x = jb.kde(sample(1000, "three_d"), bandwidth="adaptive"), np.array([-1.0, 0.4, 0.2])
    up, down = (density.gradient(x + step * np.eye(3)) for step in (0.01, -0.01))
    expected = np.asarray(up - down) / 0.02
    np.testing.assert_allclose(density.hessian(x), expected, atol=0.01 * np.abs(expected).max())


def test_estimate_beats_one_bandwidth_on_peaks_beside_plains():
    data, points = np.split(np.asarray(truth("quakes").sample(KEY, 2500)), [2000])
    adaptive, single = (jb.kde(data, bandwidth=name) for name in ("adaptive", "plugin"))
    errors = [
        np.abs(np.log(f.pdf(points) / truth("quakes").pdf(points))).mean()
        for f in (adaptive, single)
    ]
    assert errors[0] < 0.75 * errors[1]


@pytest.mark.parametrize("seed", [1, 5])
def test_a_narrow_cluster_makes_no_peak_in_the_wide_one_around_it(seed):
    rng = np.random.default_rng(seed)
    which = rng.integers(3, size=1500)
    means = np.array([[0, 0], [8, 0], [300, 0]])
    data = np.array([[1], [1], [100]])[which] * rng.normal(size=(1500, 2)) + means[which]
    radii = np.geomspace(0.5, 700, 80)
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    rings = radii[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)]) + [4, 0]
    heights = np.asarray(jb.kde(data, bandwidth="adaptive").pdf(rings), float)
    # Beyond the narrow clusters the true density is at most the wide one's peak.
    assert heights[radii > 12].max() < 3 / (3 * 2 * np.pi * 100**2)
    assert np.trapezoid(2 * np.pi * radii * heights.mean(axis=1), radii) == approx(1, abs=0.15)


def test_clusters_of_two_normals():
    clusters = jb.modal_clusters(sample(600), bandwidth="adaptive")
    sides = np.sign(np.asarray(clusters.modes)[np.asarray(clusters.labels), 0])
    assert clusters.sizes[:2].sum() > 590 and np.mean(sides == np.sign(sample(600)[:, 0])) > 0.97


def test_summary_of_many_rows_gives_their_own_fits():
    # One cluster lies off the lattice, and a pile is narrower than its spacing.
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(2, 100_000)).astype("f4")
    rows[0, :10_000] += 60
    rows[:, 10_000:11_000] = [[-8.03], [0.4]]
    places = np.array([[1.0, -0.5], [60.5, 1.0], [-8.3, 0.1]], "f4")
    widths = np.array([2.0, 0.7, 0.25], "f4")

    @compiled
    def both(rows):
        exact = LocalFits(jb.Sample.of(rows, jnp.full(100_000, 1e-5)), jnp.float32(1e5))
        fits = (exact, exact.with_summary(0.177))
        sums = [local.sums(places, widths, 3) for local in fits]
        logs = [local.logs(places, own, widths) for local, own in zip(fits, sums, strict=True)]
        return *logs, sums[0][..., 0], fits[1].summarized, fits[1].summary.count

    exact, summarized, counts, used, size = map(np.asarray, both(rows))
    assert used and size < 15_000 and np.isfinite(summarized).all()
    # The slope's own standard error is about 1/(h √N).
    errors = np.abs(summarized - exact)[:2, :, 1:] * (widths * np.sqrt(counts[:2]))[..., None]
    # Rows off the lattice move by 0.1 at random, which is 0.4 of the finest width. A slope's terms
    # then change by about three times that share of their own spread.
    assert errors[0].max() < 0.1 and np.all(errors[1].max(axis=1) < np.hypot(0.7, 6 * 0.1 / widths))
    assert not both(rows * np.float32(30))[3]


def test_scale_is_finer_at_a_sharp_peak_than_in_a_normal_cluster():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(6000, 2)) * np.repeat([1.0, 0.25], [5000, 1000])[:, None]
    data[:3000, 0] += 25
    sharp, smooth = (band(rng.permutation(data), start) for start in ([0.3, 0.2], [26.0, 1.0]))
    sizes = [np.linalg.det(found.bandwidths) ** 0.25 for found in (sharp, smooth)]
    assert (
        sharp.ok and smooth.ok and sizes[0].shape == (64,) and sizes[1].min() > 2 * sizes[0].max()
    )
    np.testing.assert_array_equal(sharp.bandwidth, sharp.bandwidths[0])
    found = band(data, [26.0, 1.0])
    line = jb.gradient_line(jb.kde(data, bandwidth="adaptive"), [26.0, 1.0], metric=1.0)
    assert np.abs(line(found.times) - found.center).max() < 0.02 * found.radius.max()


def test_anchors_where_the_density_underflows_leave_the_band_its_width():
    # With no detail the kernel is four standard deviations wide, and anchors lie ten out.
    for seed in range(8):
        found = band(np.random.default_rng(seed).normal(size=(30_000, 2)), [1.0, 1.0])
        # No estimate of a normal density's mode beats the mean, whose 90% radius this is.
        assert found.ok and found.radius[-1] > stats.chi.ppf(0.9, 2) / 30_000**0.5


class Uncut(jb.Shape):
    def axes(self, spread):
        return jb.Ellipsoidal().axes(spread)


def test_no_cross_section_is_far_beyond_every_draw():
    # From far out, a few draws arrive long before the rest. That calls for a large factor.
    draws = jb.error_draws(KEY, sample(), [-3.9, 2.7])
    default, uncut = (jb.calibrate(draws, shape=shape) for shape in (None, Uncut()))

    def most_room(band):
        """The largest factor by which a cross-section exceeds the least that holds all draws."""
        standard = np.linalg.solve(band.axes[1:], np.asarray(draws.errors)[:, 1:, :, None])
        return 1 / np.linalg.norm(standard, axis=(2, 3)).max(axis=0).min()

    assert most_room(default) < 1.501 < most_room(uncut)
    truths = np.asarray(draws.center)[None] - np.asarray(draws.errors)
    np.testing.assert_array_equal(default.contains(truths), uncut.contains(truths))


def test_a_peak_too_sharp_for_the_ladder_is_flagged():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(20_000, 2)) * np.repeat([1.0, 1e-3], [18_500, 1500])[:, None]
    assert band(data, [0.2, 0.1]).status == jb.Status.UNRESOLVED


@pytest.mark.parametrize("seed", range(3))
def test_a_round_spike_on_a_round_density_leaves_the_kernel_round(seed):
    data = np.random.default_rng(seed).normal(size=(20_000, 2))
    data[:2000] = data[:2000] / 100 + [0.4, 0.3]
    narrow, wide = np.sqrt(np.linalg.eigvalsh(band(data, [-1.0, -1.0]).bandwidths[0]))
    assert wide < 2 * narrow


def test_band_feels_no_unit_offset_or_gross_outlier():
    plain = band(sample(), START)
    moved = band(sample() * 3e4 + 5e6, np.multiply(START, 3e4) + 5e6)
    assert plain.ok and moved.ok
    np.testing.assert_allclose(moved.radius / 3e4, plain.radius, rtol=0.02)
    spoilt = band(np.vstack([sample()[:-1], [[1e9, -1e7]]]), START)
    assert spoilt.ok and spoilt.radius.max() == approx(plain.radius.max(), rel=0.1)
    assert band(sample(), [40.0, 5.0]).status == jb.Status.FAR_FROM_DATA


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: band(sample(), START, bandwidth="adaptive", kernel=jb.Gaussian(4)), "no kernel"),
        (
            lambda: band(sample(), START, bandwidth="adaptive", method=jb.SmoothedBootstrap()),
            "one bandwidth",
        ),
        (
            lambda: band(sample(), START, bandwidth="adaptive", bias_correction=True),
            "one bandwidth",
        ),
        (lambda: jb.tune_bandwidth(sample(), START, bandwidth="adaptive"), "no one matrix"),
        (
            lambda: jb.kde(np.random.default_rng(0).random((50, 9)), bandwidth="adaptive"),
            "8 columns",
        ),
    ],
)
def test_what_cannot_serve_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("rows", [500, 3000])
def test_copies_that_weigh_less_or_are_thinned_out_leave_a_valid_estimate(rows):
    # In heavy tails a row and its copy stand nearly alone under the finer kernels.
    for seed in range(20):
        rng = np.random.default_rng(seed)
        data = np.repeat(rng.standard_t(3, (rows // 2, 2)), 2, axis=0)
        weights = rng.uniform(0.5, 1.5, rows)
        density = jb.kde(rng.permutation(data), weights=weights, bandwidth="adaptive")
        assert density.pdf([0.0, 0.0]) == approx(stats.t(3).pdf(0) ** 2, rel=0.6), seed
