"""Each approximation against the exact sum, to 1% of the radius, and its way back to that sum."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxband as jb
from jaxband._base.batching import Schedule
from jaxband._base.tracing import compiled
from jaxband._density import lattice
from jaxband._draws import api
from jaxband._flow import ensemble
from jaxband._inputs.sample import as_sample
from tests.helpers import KEY, START, quiet, sample

pytestmark = quiet


@pytest.fixture
def patched(monkeypatch):
    """Call with a constant of the library changed, in a program of its own."""

    def call(module, name, value, *arguments, **options):
        monkeypatch.setattr(module, name, value)
        request = api.request_with_defaults(KEY, *arguments, **options)
        return compiled(lambda r: api.draw_errors(r, r.starts, Schedule()))(request)

    return call


@pytest.mark.usefixtures("optimized")
def test_summary_of_a_large_sample(patched):
    arguments = (sample(100_000), START, 25.0)
    options = {"bandwidth": 0.4, "kernel": jb.Gaussian(6), "num_points": 32}
    ours, exact = (
        jb.calibrate(patched(lattice, "_SUMMARY_NODES", nodes, *arguments, **options))
        for nodes in (lattice._SUMMARY_NODES, {})
    )
    assert 0 < np.abs(ours.center - exact.center).max() < 0.01 * exact.radius.max()
    np.testing.assert_allclose(ours.radius, exact.radius, rtol=0.01)


@pytest.mark.parametrize(("name", "n", "h"), [("paper", 30_000, 0.05), ("three_d", 800_000, 0.1)])
def test_summary_gives_way_to_the_exact_sum_outside_its_box(name, n, h):
    @compiled
    def gaps(rows):
        eye = jnp.eye(len(rows.origin))
        axis, parts = eye[0], (rows, h**2 * eye, jb.Gaussian())
        density, summarized = jb.KDE._of(*parts), jb.KDE._of(*parts, near=-1.5 * axis)
        ratios = [
            summarized._jet(x * axis, 0).value / density._jet(x * axis, 0).value
            for x in (-1.2, 1.5)
        ]
        return jnp.abs(jnp.stack(ratios) - 1)

    inside, outside = gaps(as_sample(sample(n, name))[0])
    assert outside < 1e-6 < inside < 1e-3


def test_derivative_in_the_rows_inside_and_outside_the_summary():
    rows, h = as_sample(sample(30_000))[0], 0.05

    @compiled
    def slopes(x):
        def height(points):
            moved = dataclasses.replace(rows, points=points)
            density = jb.KDE._of(moved, h**2 * jnp.eye(2), jb.Gaussian(), jnp.array([-1.5, 0]))
            return density._jet(x, 0).value

        return jax.grad(height)(rows.points)

    for x, tolerance in (([-1.2, 0.0], 0.02), ([1.5, 0.0], 1e-4)):
        z = (np.array(x)[:, None] - rows.points) / h
        expected = z / h * np.exp(-np.sum(np.square(z), axis=0, keepdims=True) / 2) / 30_000
        gap = np.abs(slopes(jnp.array(x)) - expected).max()
        assert gap < tolerance * np.abs(expected).max()


def test_tables_and_draws_that_leave_them(patched):
    # On so small a table the outermost draws reach the edge.
    arguments = (sample(), START, 25.0)
    options = {"method": jb.SmoothedBootstrap(), "bandwidth": 0.2, "num_draws": 64}
    ours = patched(ensemble, "_NODES", 30, *arguments, **options)
    exact = patched(ensemble, "_TABLE_ROWS", 10**9, *arguments, **options)
    radius, ours_radius = (
        np.quantile(np.linalg.norm(d.errors, axis=-1).max(axis=1), 0.9) for d in (exact, ours)
    )
    gaps = np.linalg.norm(ours.errors - exact.errors, axis=-1).max(axis=1) / radius
    # A draw that passes close to a saddle magnifies any error, so the worst one has no bound.
    assert np.quantile(gaps, 0.9) < 0.01 and abs(ours_radius / radius - 1) < 0.01
    assert 0 < np.mean(gaps < 1e-5) < 1  # those that left the table are the exact ones
