"""An estimator written from public names alone serves bands, lines and clusters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxband as jb
from tests.helpers import KEY, assert_close_matrices, gaussian_kde, quiet, sample, solve_line

pytestmark = [pytest.mark.slow, quiet]
UNITS, OFFSET = np.array([20.0, 3.0]), np.array([100.0, -50.0])
DATA, FROM = sample(8000) * UNITS + OFFSET, np.array([-0.7, 0.8]) * UNITS + OFFSET
H, G, HORIZON = np.diag((0.4 * UNITS) ** 2), np.diag(UNITS**2), 600.0
OPTIONS = {"bandwidth": H, "metric": G, "num_points": 16}


class Blend(jb.Estimator):
    """The mean of the kernel estimates at h and at 2h."""

    narrow: jb.KernelEstimator
    wide: jb.KernelEstimator

    @property
    def sample(self):
        return self.narrow.sample

    def jet(self, x, order):
        return jax.tree.map(
            lambda a, b: (a + b) / 2, self.narrow.jet(x, order), self.wide.jet(x, order)
        )

    def scale(self, x):
        return self.narrow.bandwidth

    def influence(self, x, response):
        narrow, wide = self.narrow.influence(x, response), self.wide.influence(x, response)
        return lambda rows: (narrow(rows) + wide(rows)) / 2

    def refit(self, sample):
        return Blend(self.narrow.refit(sample), self.wide.refit(sample))


def blend(sample, bandwidth, kernel):
    return Blend(*(jb.KernelEstimator.of(sample, k * bandwidth, kernel) for k in (1, 4)))


def field(x, data=DATA):
    return G @ (gaussian_kde(data, H, x)[1] + gaussian_kde(data, 4 * H, x)[1]) / 2


@pytest.mark.usefixtures("optimized")
def test_linear_and_bootstrap_bands():
    linear, full = (
        jb.confidence_band(KEY, DATA, FROM, HORIZON, estimator=blend, method=method, **OPTIONS)
        for method in (jb.LinearBootstrap(), jb.Bootstrap())
    )
    assert linear.ok and full.ok
    np.testing.assert_allclose(linear.center, solve_line(field, FROM, linear.times), atol=2e-3)
    ends = [
        solve_line(lambda x, rows=rows: field(x, rows), FROM, [HORIZON])[0]
        for rows in sample(200 * 1000, seed=1).reshape(200, 1000, 2) * UNITS + OFFSET
    ]
    expected = np.cov(np.transpose(ends)) * 1000 / len(DATA)
    assert_close_matrices(linear.covariance[-1], expected, 3.5 * np.sqrt(2 / 200))
    assert_close_matrices(
        full.covariance[1:], np.asarray(linear.covariance[1:]), 4 * np.sqrt(2 / 1000)
    )


def test_default_band():
    band = jb.confidence_band(KEY, DATA, FROM, estimator=blend, metric=G)
    assert band.ok and band.contains_trace([np.array([-1.488757, 0]) * UNITS + OFFSET])


@pytest.mark.usefixtures("optimized")
def test_clusters_and_density():
    data = DATA[:500]
    clusters = jb.modal_clusters(data, bandwidth=H, metric=G, estimator=blend)
    ends = np.array([solve_line(lambda x: field(x, data), x, [1e6])[0] for x in data[:25]])
    np.testing.assert_allclose(clusters.modes[clusters.labels[:25]], ends, atol=0.02)
    confidence = clusters.bootstrap(KEY, points=data[:5], num_draws=40)
    assert np.all(confidence.persistence[:2] > 0.9) and np.isfinite(confidence.axes[:2]).all()
    assert len(clusters.significant(KEY, 0.5).sizes) == 2
    for density in (clusters.density, jb.kde(data, bandwidth=H, estimator=blend)):
        np.testing.assert_allclose(G @ density.gradient(FROM), field(FROM, data), 1e-4)
    line = jb.gradient_line(clusters.density, data[0], metric=G)
    np.testing.assert_allclose(line.points[-1], ends[0], atol=0.02)


class Flattened(Blend):
    def influence(self, x, response):
        return lambda rows: self.narrow.influence(x, response)(rows).reshape(-1, rows.shape[1])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": jb.SmoothedBootstrap()}, "Use Bootstrap"),
        ({"method": jb.PluginSDE("limit")}, "kernel estimate"),
        ({"bias_correction": True}, "for kernel estimates"),
        ({"estimator": "blend"}, "function of"),
        ({"estimator": lambda *_: jnp.zeros(2)}, "must return an Estimator"),
        ({"estimator": lambda *given: Flattened(*[blend(*given).narrow] * 2)}, r"\(m, c, size\)"),
    ],
)
def test_what_cannot_serve_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        jb.confidence_band(KEY, DATA, FROM, HORIZON, **{"estimator": blend} | OPTIONS | options)
