"""Known truths and reference computations that share no code with the library."""

import functools
import json
import pathlib
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxband as jb
from benchmarks import kinds
from jaxband._estimators.surface import Surface
from jaxband._sample.layout import size_class

ROOT = pathlib.Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"
KEY = jax.random.key(0)
START = [-0.3, 1.0]
CASES = json.loads((ROOT / "benchmarks" / "mixtures.json").read_text())
FIELD = json.loads((ROOT / "benchmarks" / "field.json").read_text())

quiet = pytest.mark.filterwarnings("ignore::jaxband.BandWarning")


def shared(name):
    """A file of real data, or of values from R's ks. They are not part of the repository."""
    if not (SHARED / name).exists():
        pytest.skip(f"{name} is not distributed with jaxband; it is looked for in ../shared/data")
    path = SHARED / name
    return json.loads(path.read_text()) if path.suffix == ".json" else pd.read_csv(path)


def mixture(name="paper"):
    case = CASES[name]
    return jb.GaussianMixture(case["weights"], case["means"], case["covariances"])


def truth(name):
    """A mixture of field.json, with empty components added so that all share their programs."""
    weights, means, covariances = (FIELD[name][k] for k in ("weights", "means", "covariances"))
    rows = np.arange(12) % len(weights)
    shares = np.pad(weights, (0, 12 - len(weights)))
    return jb.GaussianMixture(shares, np.array(means)[rows], np.array(covariances)[rows])


@functools.cache
def sample(n=2000, name="paper", seed=0):
    """Drawn by NumPy, read-only."""
    case, rng = CASES[name], np.random.default_rng([1, seed])
    which = rng.choice(len(case["weights"]), n, p=np.divide(case["weights"], sum(case["weights"])))
    roots = np.linalg.cholesky(case["covariances"])[which]
    noise = rng.normal(size=roots.shape[:2])
    data = np.array(case["means"])[which] + np.einsum("nab,nb->na", roots, noise)
    data.flags.writeable = False
    return data


def gaussian_kde(data, bandwidth, x):
    """The value and gradient of the estimate of order 2 at one point."""
    offsets = data - x
    pulls = offsets @ np.linalg.inv(bandwidth)
    terms = np.exp(-np.sum(pulls * offsets, axis=1) / 2)
    terms /= len(data) * np.sqrt(np.linalg.det(2 * np.pi * np.asarray(bandwidth)))
    return terms.sum(), terms @ pulls


def mixture_gradient(case, x, extra=0.0):
    """The gradient of a case's density, smoothed by a Gaussian of variance `extra`."""
    total = 0
    for weight, mean, covariance in zip(
        case["weights"], case["means"], case["covariances"], strict=True
    ):
        covariance = np.array(covariance) + extra * np.eye(len(mean))
        height = weight * stats.multivariate_normal(mean, covariance).pdf(x)
        total = total + height * np.linalg.solve(covariance, mean - np.asarray(x))
    return total


def solve_line(field, start, times):
    times = np.asarray(times, float)
    options = {"method": "LSODA", "rtol": 1e-10, "atol": 1e-11, "dense_output": True}
    return integrate.solve_ivp(lambda t, x: field(x), (0, times[-1]), start, **options).sol(times).T


class Formula(Surface):
    """A surface whose jet is a function of the point."""

    source: Callable = eqx.field(static=True)

    def jet(self, x, order):
        return self.source(x, order)

    def scale(self, x):
        return np.eye(len(x))


def approx(expected, **tolerances):
    """`pytest.approx` for JAX scalars."""
    return pytest.approx(float(expected), **{name: float(v) for name, v in tolerances.items()})


def three_errors(probability, trials):
    """Three standard errors of a share."""
    return 3 * np.sqrt(probability * (1 - probability) / trials)


def assert_close_matrices(actual, expected, tolerance):
    """Entries agree to a share of the expected standard deviations' product."""
    scale = np.sqrt(np.diagonal(expected, axis1=-2, axis2=-1))
    gaps = np.abs(np.asarray(actual) - expected) / scale[..., :, None] / scale[..., None, :]
    assert gaps.max() < tolerance


def coverage_of(names, trials):
    """The share of declared default bands that are ok, and of those that hold SciPy's line."""
    records = [
        kinds.trial(kinds.KINDS[name], True, [1, k]) for name in names for k in range(trials)
    ]
    ok, held = np.mean(records, axis=0)[:2]
    return ok, held / ok


def padded(points, weights):
    """Rows `(d, n)` as a plain call stores them."""
    count, limits = np.int32(len(weights)), size_class(len(weights))
    return jax.device_put(jb.Sample.filled((points, weights, weights**2), count, limits))


def known_miss(reason):
    """Marks a test of something that does not hold yet. It fails once that does."""
    return pytest.mark.xfail(raises=AssertionError, strict=True, reason=reason)


on_cpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="It is about a CPU's programs.")
