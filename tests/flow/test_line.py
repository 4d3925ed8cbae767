import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxband as jb
from jaxband._flow.accuracy import Accuracy
from jaxband._flow.field import Field
from jaxband._flow.rosenbrock import Rosenbrock
from jaxband._flow.solver import integrate
from jaxband._xla.control import self_contained
from tests.helpers import (
    CASES,
    START,
    Formula,
    approx,
    gaussian_kde,
    mixture,
    mixture_gradient,
    quiet,
    sample,
    shared,
    solve_line,
)

H = 0.16 * np.eye(2)


@pytest.mark.core
@pytest.mark.parametrize("name", ["paper", "trimodal", "three_d"])
def test_line_to_the_mode_equals_scipy(name):
    case = CASES[name]
    line = jb.gradient_line(mixture(name), case["start"])
    expected = solve_line(lambda x: mixture_gradient(case, x), case["start"], line.times)
    assert line.ok and line.times[0] == 0 and np.all(np.diff(line.times) > 0)
    np.testing.assert_allclose(line.points, expected, atol=5e-5)
    np.testing.assert_allclose(line.points[-1], case["mode"], atol=5e-4)
    np.testing.assert_allclose(line(1e9), case["mode"], atol=5e-4)


@pytest.mark.parametrize(
    ("flow", "horizon", "factor"),
    [
        ("gradient", 20.0, lambda f, g: 1),
        ("mean_shift", 1.0, lambda f, g: 1 / f),
        ("level", 0.03, lambda f, g: 1 / (g @ np.diag([4, 1]) @ g)),
        (lambda density, x: density.pdf(x) ** -0.5, 4.0, lambda f, g: f**-0.5),
    ],
    ids=["gradient", "mean_shift", "level", "phi"],
)
def test_each_flow_with_a_metric_equals_scipy(x64, flow, horizon, factor):
    def field(x):
        value, gradient = gaussian_kde(sample(), H, x)
        return factor(value, gradient) * np.diag([4, 1]) @ gradient

    line = jb.gradient_line(jb.kde(sample(), bandwidth=H), START, horizon, flow=flow, metric=[2, 1])
    times = np.linspace(0, horizon, 7)
    assert line.ok and line.times[-1] == horizon
    np.testing.assert_allclose(line.points, solve_line(field, START, line.times), atol=1e-6)
    np.testing.assert_allclose(line(times), solve_line(field, START, times), atol=1e-6)
    with pytest.raises(ValueError, match="between 0 and the horizon"):
        line(2 * horizon)


@quiet
@pytest.mark.parametrize(
    ("name", "start", "solver"),
    [
        ("faithful", [3.5, 70], None),
        ("quakes", [182, -24, 350], None),
        ("faithful", [3.5, 70], diffrax.Tsit5()),
        ("faithful", [3.5, 70], diffrax.Kvaerno5()),
    ],
    ids=["faithful", "quakes", "Tsit5", "Kvaerno5"],
)
def test_stiff_raw_units(name, start, solver):
    reference = shared("ks_reference.json")[name]
    data, bandwidth = shared(reference["csv"])[reference["columns"]].values, reference["Hns"]
    line = jb.gradient_line(jb.kde(data, bandwidth=bandwidth), start, solver=solver)
    expected = solve_line(lambda x: gaussian_kde(data, bandwidth, x)[1], start, line.times)
    assert line.ok
    assert np.all(np.abs(line.points - expected).max(axis=0) < 1e-3 * np.sqrt(np.diag(bandwidth)))
    np.testing.assert_allclose(line.points[-1], reference["kms"]["modes"][0], rtol=1e-4)


@pytest.mark.parametrize(
    "solver",
    [
        diffrax.HalfSolver(diffrax.Heun()),
        diffrax.Kvaerno3(root_finder=diffrax.VeryChord(rtol=1e-5, atol=1e-5)),
    ],
    ids=["HalfSolver", "own root finder"],
)
def test_a_callers_solver_may_wrap_another_or_bring_its_root_finder(solver):
    line = jb.gradient_line(mixture(), START, 10.0, solver=solver)
    expected = solve_line(lambda x: mixture_gradient(CASES["paper"], x), START, line.times)
    assert line.ok
    np.testing.assert_allclose(line.points, expected, atol=2e-3)


def test_level_flow_ends_at_the_modes_height():
    truth = mixture()
    rise = truth.pdf(CASES["paper"]["mode"]) - truth.pdf(START)
    line = jb.gradient_line(truth, START, flow="level")
    assert line.times[-1] == pytest.approx(float(rise), rel=1e-4)
    np.testing.assert_allclose(truth.pdf(line.points) - truth.pdf(START), line.times, atol=1e-5)
    with pytest.warns(jb.BandWarning, match="past the mode's height"):
        past = jb.gradient_line(truth, START, 1.05 * rise, flow="level")
    assert past.status == jb.Status.HORIZON_PAST_MODE and np.isnan(past.points).all()


def test_batch_of_starts_with_each_status():
    starts = [START, [0.3, 1.0], [0.0, 1.0], [0.0, 0.0], [90.0, 0.0]]
    with pytest.warns(jb.BandWarning, match="starts 2: SADDLE") as caught:
        lines = jb.gradient_line(mixture(), starts)
    names = [jb.Status(int(code)).name for code in lines.status]
    assert names == ["OK", "OK", "SADDLE", "CRITICAL_START", "FAR_FROM_DATA"] and len(caught) == 1
    np.testing.assert_allclose(lines.points[:2, -1], [[-1.488757, 0], [1.488757, 0]], atol=5e-4)
    np.testing.assert_allclose(lines([1.0, 2.0])[1], lines[1]([1.0, 2.0]), atol=1e-6)


@quiet
def test_ripple_and_undefined_flow():
    blob = 0.1 * np.random.default_rng(0).normal(size=(2000, 2)) * [3, 1]
    density = jb.kde(blob, bandwidth=1.0, kernel=jb.Gaussian(6))
    assert jb.gradient_line(density, [3.8, 0.5]).status == jb.Status.RIPPLE
    assert (
        jb.gradient_line(density, [2.2, 0.0], flow="mean_shift").status == jb.Status.FLOW_UNDEFINED
    )


@quiet
def test_explicit_solver_that_runs_out_of_steps_says_so():
    line = jb.gradient_line(mixture(), START, metric=[1, 1000], solver=diffrax.Heun())
    assert line.status == jb.Status.MODE_NOT_REACHED and np.isfinite(line.points).all()


def test_rosenbrock_has_order_four_under_diffeqsolve(x64):
    @jax.jit
    def error(step):
        term = diffrax.ODETerm(lambda t, y, _: jnp.array([-(y[0] ** 2), y[0] * y[1]]))
        y = diffrax.diffeqsolve(term, Rosenbrock(), 0.0, 1.0, step, jnp.ones(2)).ys[0]
        return jnp.linalg.norm(y - jnp.array([0.5, 2.0]))

    assert 3.7 < np.log2(error(1 / 32) / error(1 / 64)) < 5.2


@pytest.mark.parametrize("solver", [diffrax.KenCarp4, diffrax.SemiImplicitEuler, diffrax.EulerHeun])
def test_solvers_for_other_kinds_of_equation_are_refused(solver):
    with pytest.raises(ValueError, match=f"solver={solver.__name__}.*several parts"):
        jb.gradient_line(mixture(), START, solver=solver())


@pytest.mark.core
def test_an_attempt_that_leaves_the_fields_domain_does_not_spoil_derivatives():
    # Steps grow on the plain, and overshoot the stop at 1 into x > 1.1, where the speed is NaN.
    def speed(x):
        return 1 + 0 * jnp.sqrt(1.1 - x) - jnp.exp(8 * (x - 1))

    def source(x, order):
        return jb.Jet(x[0], speed(x), jax.jacfwd(speed)(x))

    def end(start):
        field, accuracy = Field.plain(jnp.eye(1), None, 0.0), Accuracy(1e-5, 0.0)
        solution = integrate(field, Formula(source), start[None], accuracy, jnp.float32(3.9))
        return solution.curve.at(jnp.float32(3.9))[0]

    run = jax.jit(self_contained(lambda x: (end(x), jax.grad(end)(x), jax.hessian(end)(x))))
    # The flow of a speed v has the derivative v(end)/v(start), and here v(start) is one.
    x, slope, bend = run(jnp.float32(-3))
    assert x == approx(1 - np.log1p(np.exp(0.8)) / 8, abs=1e-4)
    assert slope == approx(speed(x), rel=0.01)
    assert bend == approx(-8 * slope * (1 - slope), rel=0.1)
