"""Each approximation against the exact sum, to 1% of the radius, and its way back to that sum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxband as jb
from jaxband._api.request import as_request
from jaxband._estimators import lattice_uses
from jaxband._estimators.sampling import PositivePart
from jaxband._estimators.tables import lattice_for, summarized
from jaxband._inference.bootstrap import follow_resamples
from jaxband._xla.batching import Schedule
from jaxband._xla.control import compiled
from tests import helpers
from tests.helpers import KEY, START, quiet, sample

pytestmark = [pytest.mark.slow, quiet]


class Exact(jb.Gaussian):
    """Offers no lattice, so every sum is exact."""

    def lattice(self):
        return None


def rows_of(data):
    return compiled(jb.Sample.of)(
        data.T.astype(np.float32), np.full(len(data), 1 / len(data), "f4")
    )


@pytest.mark.usefixtures("optimized")
def test_summary_of_a_large_sample():
    ours, exact = (
        jb.confidence_band(
            KEY, sample(100_000), START, 25.0, bandwidth=0.4, kernel=k, num_points=32
        )
        for k in (jb.Gaussian(6), Exact(6))
    )
    assert 0 < np.abs(ours.center - exact.center).max() < 0.01 * exact.radius.max()
    np.testing.assert_allclose(ours.radius, exact.radius, rtol=0.01)


@pytest.mark.parametrize(("name", "n", "h"), [("paper", 33_000, 0.05), ("three_d", 800_000, 0.1)])
def test_summary_gives_way_to_the_exact_sum_outside_its_box(name, n, h):
    @compiled
    def gaps(rows):
        eye = jnp.eye(rows.dimension)
        exact = jb.KernelEstimator.of(rows, h**2 * eye)
        near = summarized(exact, -1.5 * eye[0])
        ratios = [
            near.jet(x * eye[0], 0).value / exact.jet(x * eye[0], 0).value for x in (-1.2, 1.5)
        ]
        return jnp.abs(jnp.stack(ratios) - 1)

    inside, outside = gaps(rows_of(sample(n, name)))
    assert outside < 1e-6 < inside < 1e-3


def test_derivative_in_the_rows_inside_and_outside_the_summary():
    data, h = sample(33_000), 0.05

    @compiled
    def slopes(x, points):
        def height(points):
            rows = jb.Sample.of(points, jnp.full(len(data), 1 / len(data)))
            exact = jb.KernelEstimator.of(rows, h**2 * jnp.eye(2))
            return summarized(exact, jnp.array([-1.5, 0])).jet(x, 0).value

        return jax.grad(height)(points)

    for x, tolerance in (([-1.2, 0.0], 0.02), ([1.5, 0.0], 1e-4)):
        z = (np.array(x)[:, None] - data.T) / h
        expected = z * np.exp(-np.sum(np.square(z), axis=0) / 2) / (2 * np.pi * h**3 * len(data))
        gap = np.abs(slopes(jnp.array(x), data.T) - expected).max()
        assert gap < tolerance * np.abs(expected).max()


@pytest.mark.parametrize(("count", "extent"), [(100, 0), (101, 16), (1000, 16), (1001, 32)])
def test_one_rule_picks_the_lattice_by_the_rows_and_not_by_the_padding(count, extent):
    use = lattice_uses.LatticeUse(
        {2: (lattice_uses.LatticeSize(16, 100), lattice_uses.LatticeSize(32, 1000))}
    )
    choose = compiled(
        lambda rows, kernel: lattice_for(
            jb.KernelEstimator.of(rows, jnp.eye(2), kernel), jnp.zeros(2), use
        )
    )
    padded = helpers.padded(sample(count).T, np.full(count, 1 / count))
    lattice = choose(rows_of(sample(count)), jb.Gaussian())
    assert choose(padded, jb.Gaussian()).extent == (lattice.extent if lattice else 0) == extent
    assert choose(padded, jb.Triweight()) is None


@pytest.mark.usefixtures("optimized")
def test_tables_and_draws_that_leave_them(monkeypatch):
    # On so small a table about half of the draws reach the edge.
    small = lattice_uses.LatticeUse({2: (lattice_uses.LatticeSize(27),)})
    monkeypatch.setattr(lattice_uses, "RESAMPLES", small)
    keys, h = jax.random.split(KEY, 64), 0.2

    @compiled
    def lines(request, other, share):
        """Each smoothed draw's error, with a `share` of fresh noise added to its weights."""
        frame, shared, problem = request.inward()
        rows, model = shared.sample, problem.fit_line(shared, frame.inward(request.starts))
        sampler = PositivePart.of(model.estimator)

        def resample(key):
            drawn = sampler.resample(key, rows.count, 2000)
            noise = drawn.resample(jax.random.fold_in(key, other)).weights - drawn.weights
            return drawn.with_weights(drawn.weights + share * noise)

        found = follow_resamples(keys, resample, model, Schedule()).points
        return frame.outward(found - model.trajectory.points)

    def errors(kernel, other=0, share=0.0):
        request, *_ = as_request(KEY, sample(), START, 25.0, {"bandwidth": h, "kernel": kernel})
        return np.asarray(lines(request, np.int32(other), np.float32(share)))

    def largest(offsets):
        return np.linalg.norm(offsets, axis=-1).max(axis=-1)

    ours, exact = errors(jb.Gaussian()), errors(Exact())
    gaps, radius = largest(ours - exact), np.quantile(largest(exact), 0.9)
    assert np.quantile(gaps, 0.9) < 0.01 * radius
    assert np.quantile(largest(ours), 0.9) == pytest.approx(radius, rel=0.01)
    assert 0.1 < np.mean(gaps < 1e-5 * radius) < 0.9  # those that left the table are the exact ones
    # A table's error is a random field with under 1% of the sampling noise's standard deviation.
    # A draw that passes a saddle magnifies any error, so each is measured against what that much
    # noise does to it. Four standard deviations allow for the worst of 64 draws.
    moves = [largest(errors(Exact(), other, 0.01) - exact) for other in range(1, 17)]
    assert np.all(gaps < 4 * np.sqrt(np.mean(np.square(moves), axis=0)))
