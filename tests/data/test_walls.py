"""`bounds`: an estimate with no bias at a wall, and lines that slide along it."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxband as jb
from benchmarks import kinds
from jaxband._estimators.local_fit import LocalFits
from jaxband._flow.accuracy import Accuracy
from jaxband._flow.field import Field
from jaxband._flow.solver import integrate
from jaxband._inputs.data import as_checked
from jaxband._xla.control import compiled
from jaxband._xla.jet import Jet
from tests.helpers import KEY, Formula, approx, coverage_of, gaussian_kde, quiet, three_errors

pytestmark = pytest.mark.slow
CORNER = [(0, None), (0, None)]


def rows(truth, n):
    return truth.draw(np.random.default_rng(0), n)


def test_local_fit_of_a_truncated_normal_is_exact_up_to_the_wall(x64):
    # A grid weighted by the density is a sample without noise.
    normal, widths = (
        stats.multivariate_normal([-0.4, 0], [[1, 0.5], [0.5, 0.8]]),
        np.array([0.4, 2]),
    )
    grid = np.mgrid[0.005:6:0.01, -6:6:0.2].reshape(2, -1).T
    heights = normal.pdf(grid)
    dataset = as_checked(grid, {"weights": heights, "bounds": [(0, None), None]}, 1.0).dataset

    @compiled
    def logs(sample, z):
        fits = LocalFits(sample, np.float64(1e12))
        return fits.logs(z, fits.sums(z, widths, 3), widths)

    for x in np.array([[0.0, 0.3], [0.3, -0.5], [1.5, 1.0]]):
        height = np.log(normal.pdf(x) / (heights.sum() * 0.002) * 2e12 * np.pi)
        expected = [height, *np.linalg.solve(normal.cov, normal.mean - x)]
        found = logs(dataset.sample, x - np.asarray(dataset.origin))
        np.testing.assert_allclose(found, [expected] * 2, atol=3e-3)


@pytest.mark.usefixtures("optimized")
def test_kde_is_unbiased_at_a_corner_zero_outside_and_the_usual_one_inside():
    data, h = rows(kinds.CORNER, 30_000), 0.15
    density = jb.kde(data, bandwidth=h, bounds=CORNER)
    # Some 1,000 rows lie under the kernel there, and fitting two slopes triples their 3% error.
    assert density.pdf([0.0, 0.0]) == approx(1, abs=0.25)
    assert density.pdf([[-1e-3, 1.0], [1.0, -5.0]]).tolist() == [0, 0]
    value, gradient = gaussian_kde(data, h**2 * np.eye(2), np.array([1.0, 1.2]))
    assert density.pdf([1.0, 1.2]) == approx(value, rel=1e-4)
    np.testing.assert_allclose(density.gradient([1.0, 1.2]), gradient, 1e-3)
    grid = np.mgrid[0.05:7:0.1, 0.05:7:0.1].reshape(2, -1).T
    assert np.sum(density.pdf(grid)) / 100 == approx(1, abs=0.03)


@pytest.mark.parametrize("metric", [np.eye(2), np.array([[1, -0.6], [-0.6, 2]])], ids=["I", "skew"])
def test_line_slides_along_a_wall_as_the_projected_flow_does(metric):
    density = jb.kde(rows(kinds.CORNER, 3000), bandwidth=0.6, bounds=CORNER)
    line = jb.gradient_line(density, [0.4, 1.5], metric=metric)
    points = np.asarray(line.points)
    assert line.ok and points.min() > -1e-6 and np.abs(points[-1]).max() < 1e-3
    # On the wall x = 0, the steepest allowed velocity is ∂f/∂y over the inverse metric's entry.
    time = float(line.times[np.argmax((points[:, 0] < 2e-3) & (points[:, 1] < 0.5))])
    here, later = np.asarray(line(np.array([time, time + 1e-2])))
    speed = density.gradient([0.0, (here[1] + later[1]) / 2])[1] / np.linalg.inv(metric)[1, 1]
    assert here[0] < 2e-3 and (later[1] - here[1]) / 1e-2 == approx(speed, rel=0.02)


def test_no_step_jumps_through_a_wall():
    walls = jb.kde(rows(kinds.CORNER, 3000), bandwidth=0.6, bounds=CORNER).surface.walls
    corner, accuracy = (
        -np.asarray(walls.distances(np.zeros(2, "f4"))),
        Accuracy(2e-3, 2e-3, reach=0.2),
    )
    field, slope = (
        Field.plain(np.eye(2, dtype="f4"), walls, accuracy.arrival),
        np.float32([0, -0.2]),
    )

    # Its lines fall to the floor at a steady speed, and relax along it to x = 4.
    def source(x, order):
        bend = np.diag(np.float32([-0.1, 0]))
        return Jet(0 * x[0], slope + bend @ (x - corner - 4), bend)

    @compiled
    def line(start, times):
        solution = integrate(field, Formula(source), start, accuracy, times[-1])
        return jax.vmap(solution.curve.at)(times)

    times = np.linspace(0, 80, 400, dtype="f4")
    for x, y in np.random.default_rng(0).uniform(1, 4, (40, 2)):
        exact = np.c_[4 + (x - 4) * np.exp(-times / 20), np.maximum(y - times / 10, 0)]
        found = np.asarray(line(np.float32(corner + np.array([x, y])), times)) - corner
        assert np.abs(found - exact).max() < accuracy.arrival + 3 * accuracy.tolerance


@pytest.mark.usefixtures("optimized")
def test_band_ends_at_a_mode_in_the_corner():
    band = jb.confidence_band(KEY, rows(kinds.HALF_NORMAL, 20_000), [1.0, 1.0], bounds=CORNER)
    assert band.ok and band.contains_trace([[0.0, 0.0]]) and band.center[-1].max() < 0.1


@pytest.mark.usefixtures("optimized")
def test_band_holds_its_level_at_walls():
    ok, covered = coverage_of(["exponential, two walls", "correlated normal, two walls"], 150)
    assert ok > 0.75 and covered > 0.9 - three_errors(0.9, 300 * ok)


@pytest.mark.usefixtures("optimized")
def test_clusters_have_their_modes_on_the_walls():
    data = rows(kinds.CORNER, 600) * [0.6, 1]
    data[:300, 0] = 8 - data[:300, 0]
    clusters = jb.modal_clusters(data, bandwidth=0.7, bounds={0: (0, 8), 1: (0, None)})
    modes = np.asarray(clusters.modes)[:2]
    np.testing.assert_allclose(modes[np.argsort(modes[:, 0])], [[0, 0], [8, 0]], atol=0.01)
    assert clusters.sizes[:2].sum() > 590 and clusters.predict([-1.0, 1.0]) == -1
    assert clusters.bootstrap(KEY, num_draws=20, level=0.8).persistence[:2].min() > 0.9


@quiet
def test_linear_draws_are_flagged_at_a_wall():
    options = {"bounds": CORNER, "bandwidth": 0.4, "num_points": 8, "num_draws": 200}
    data = rows(kinds.CORNER, 500)
    band = jb.confidence_band(KEY, data, [1.0, 0.5], method=jb.LinearBootstrap(), **options)
    assert band.status == jb.Status.SINGULAR_END


def test_derivatives_of_lines_that_meet_a_wall_are_those_of_the_true_lines(x64):
    # Towards a mode behind the wall, x₀ decays as exp(−t) whenever and wherever the wall is met.
    data = np.abs(np.random.default_rng(0).normal(size=(50, 2)))
    walls = as_checked(data, {"bounds": [None, (0, None)]}, 1.0).dataset.sample.walls
    wall, accuracy = float(walls.limits()[0, 1]), Accuracy(2e-3, 2e-2, reach=0.6)

    def source(x, order):
        return Jet(1 + 0 * x[0], np.array([0, wall - 1]) - x, -np.eye(2) + 0 * x[0])

    def end(start):
        field = Field.plain(jax.numpy.eye(2), walls, accuracy.arrival)
        horizon = jax.numpy.asarray(3.0)  # The field's pace is one half.
        solution = integrate(field, Formula(source), start, accuracy, horizon)
        return solution.curve.at(horizon)

    starts = np.random.default_rng(1).uniform([-3, wall + 0.1], [3, wall + 1], (1000, 2))
    slopes = np.asarray(compiled(jax.vmap(jax.jacfwd(end)))(starts))
    assert np.abs(slopes - np.diag([np.exp(-1.5), 0])).max() < 0.05
