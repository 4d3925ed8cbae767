import jax
import numpy as np
import pytest
from scipy import stats

import jaxband as jb
from tests.helpers import CASES, KEY, mixture, mixture_gradient, sample, shared


@pytest.mark.core
@pytest.mark.parametrize("name", ["faithful", "quakes"])
def test_equals_ks(x64, name):
    reference = shared("ks_reference.json")[name]
    data, points = shared(reference["csv"])[reference["columns"]], reference["points"]
    density = jb.kde(data, bandwidth="normal_scale")
    np.testing.assert_allclose(jb.select_bandwidth(data, "normal_scale"), reference["Hns"], 1e-10)
    np.testing.assert_allclose(density.pdf(points), reference["density"], 1e-10)
    np.testing.assert_allclose(density.gradient(points), reference["gradient"], 1e-10)
    np.testing.assert_allclose(density.hessian(points).reshape(5, -1), reference["hessian"], 1e-10)


@pytest.mark.parametrize(
    ("kernel", "d"),
    [
        (jb.Gaussian(2), 2),
        (jb.Gaussian(4), 3),
        (jb.Gaussian(6), 5),
        (jb.Triweight(2), 3),
        (jb.Triweight(6), 2),
    ],
    ids=str,
)
def test_closed_forms_equal_autodiff(x64, kernel, d):
    rng = np.random.default_rng(0)
    root = np.eye(d) + 0.3 * rng.normal(size=(d, d))
    options = {"bandwidth": root @ root.T, "kernel": kernel, "weights": rng.random(200)}
    density, x = jb.kde(rng.normal(size=(200, d)), **options), 0.3 * rng.normal(size=d)
    gradient, hessian = jax.jit(lambda x: (jax.grad(density.pdf)(x), jax.hessian(density.pdf)(x)))(
        x
    )
    np.testing.assert_allclose(density.gradient(x), gradient, 1e-9)
    np.testing.assert_allclose(density.hessian(x), hessian, 1e-9)


@pytest.mark.core
def test_weighted_estimate_of_many_blocks_equals_scipy(x64):
    data, weights = sample(40_001), np.random.default_rng(1).random(40_001)
    reference = stats.gaussian_kde(data.T, weights=weights)
    points = sample(24, seed=1)
    values = jb.kde(data, bandwidth=reference.covariance, weights=weights).pdf(
        points.reshape(2, 12, 2)
    )
    np.testing.assert_allclose(values, reference(points.T).reshape(2, 12), 1e-10)


def test_bandwidth_forms_agree():
    forms = (0.5, [0.5, 0.5], 0.25 * np.eye(2))
    values = [jb.kde(sample(), bandwidth=form).pdf([0.1, 0.2]) for form in forms]
    expected = stats.norm.pdf(sample(), [0.1, 0.2], 0.5).prod(axis=1).mean()
    np.testing.assert_allclose(values, expected, 1e-5)


def test_mixture_equals_scipy(x64):
    case, truth, x = CASES["trimodal"], mixture("trimodal"), np.array([0.3, -0.4])
    parts = zip(case["weights"], case["means"], case["covariances"], strict=True)
    total = sum(case["weights"])
    value = sum(w * stats.multivariate_normal(m, c).pdf(x) for w, m, c in parts) / total
    assert truth.pdf(x) == pytest.approx(value, rel=1e-10)
    np.testing.assert_allclose(truth.gradient(x), mixture_gradient(case, x) / total, 1e-10)
    np.testing.assert_allclose(truth.hessian(x), jax.jacfwd(truth.gradient)(x), 1e-10)


def test_mixture_sample_has_the_right_margin():
    case, draws = CASES["trimodal"], np.asarray(mixture("trimodal").sample(KEY, 20_000))
    direction = np.array([1.0, 0.7])
    means, spreads = case["means"] @ direction, np.sqrt(case["covariances"] @ direction @ direction)
    test = stats.kstest(
        draws @ direction, lambda x: stats.norm.cdf(x[:, None], means, spreads) @ case["weights"]
    )
    assert test.pvalue > 0.003


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([1, -1], [[0, 0], [1, 1]], [np.eye(2)] * 2), "non-negative"),
        (([1], [[0, 0]], [[[1, 2], [2, 1]]]), r"covariances\[0\] is not positive definite"),
        (([1], [[0, 0]], np.eye(2)), "shapes"),
    ],
)
def test_bad_mixture(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        jb.GaussianMixture(*arguments)
