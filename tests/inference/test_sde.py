import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, interpolate, optimize, sparse, stats
from scipy.sparse.linalg import splu

import jaxband as jb
from jaxband._estimators import integrals
from jaxband._inference.calibration import log_suprema
from jaxband._inference.diffusion import simulate
from jaxband._inference.quantile import smooth_quantile
from jaxband._xla.batching import Schedule
from tests.helpers import KEY, START, approx, assert_close_matrices, quiet, sample

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("d", "points"), [(2, 121), (3, 45)])
@pytest.mark.parametrize("speed", [0.5, 1.0, 2.0])
@pytest.mark.parametrize(
    ("kernel", "reach"), [(jb.Gaussian(), 6), (jb.Gaussian(4), 7), (jb.Triweight(), 1)], ids=str
)
def test_limit_diffusion_equals_its_defining_integral(kernel, reach, speed, d, points):
    def gradient(z):
        return (
            -z
            * kernel.profile(d, np.sum(z**2, -1, keepdims=True) / 2, 1)
            / integrals.mass(kernel, d)
        )

    direction = np.arange(1.0, d + 1) / np.linalg.norm(np.arange(1.0, d + 1))
    axis, taus = np.linspace(-reach, reach, points), np.linspace(-2, 2, 61) * reach / speed
    z = np.stack(np.meshgrid(*[axis] * d), axis=-1).reshape(-1, d)
    shifted = sum(gradient(z + tau * speed * direction) for tau in taus) * (taus[1] - taus[0])
    integral = gradient(z).T @ shifted * (axis[1] - axis[0]) ** d
    closed = (
        integrals.limit_constant(kernel, d) * (np.eye(d) - np.outer(direction, direction)) / speed
    )
    np.testing.assert_allclose(closed, integral, atol=2e-3 * np.abs(integral).max())


def coefficients(draws, h, diffusion):
    """A(t) and B(t)² on a fine grid, from the paper's formulas and the public estimate."""
    density, times = jb.kde(sample(), bandwidth=h), np.linspace(0, float(draws.times[-1]), 401)
    x = np.asarray(jb.gradient_line(density, START, times[-1])(times), float)
    f, v, drift = (
        np.asarray(g(x), float) for g in (density.pdf, density.gradient, density.hessian)
    )
    if diffusion == "limit":
        speed = np.linalg.norm(v, axis=1)[:, None, None]
        across = np.eye(2) - v[:, :, None] * v[:, None] / speed**2
        rates = f[:, None, None] * across / speed / (2 * np.sqrt(4 * np.pi))
    else:
        z = (x[:, None] - sample()) / h
        terms = -z * np.exp(-np.sum(z**2, -1, keepdims=True) / 2) / (2 * np.pi)
        past = integrate.cumulative_trapezoid(terms, times, axis=0, initial=0)
        history = terms.swapaxes(1, 2) @ past / len(sample()) / h**3
        values, vectors = np.linalg.eigh(history + history.swapaxes(1, 2))
        rates = vectors * np.maximum(values, 0)[:, None] @ vectors.swapaxes(1, 2)
    return times, drift, rates / (len(sample()) * h**3)


def sde_draws(diffusion):
    options = {"method": jb.PluginSDE(diffusion), "bandwidth": 0.35, "num_draws": 20_000}
    return jb.error_draws(KEY, sample(), START, 20.0, **options)


@quiet
@pytest.mark.parametrize("diffusion", ["limit", "finite"])
def test_covariance_solves_the_lyapunov_equation(diffusion):
    draws = sde_draws(diffusion)
    times, drift, rates = coefficients(draws, 0.35, diffusion)

    def slope(t, flat):
        a, b = (
            np.array([np.interp(t, times, c) for c in m.reshape(-1, 4).T]).reshape(2, 2)
            for m in (drift, rates)
        )
        return (a @ flat.reshape(2, 2) + flat.reshape(2, 2) @ a.T + b).ravel()

    later = np.asarray(draws.times[8:], float).clip(max=20)
    solution = integrate.solve_ivp(slope, (0, 20), np.zeros(4), t_eval=later, rtol=1e-7, atol=1e-12)
    expected, errors = solution.y.T.reshape(-1, 2, 2), np.asarray(draws.errors[:, 8:])
    assert_close_matrices(draws.covariance[8:], expected, 0.015)
    sampled = np.einsum("bta,btc->tac", errors, errors) / len(errors)
    assert_close_matrices(sampled, expected, 0.015 + 4 * np.sqrt(2 / len(errors)))


@quiet
def test_quantile_solves_the_backward_equation():
    draws = sde_draws("limit")
    radius = float(jb.calibrate(draws, 0.9, shape=jb.Constant()).radius[-1])
    times, drift, rates = coefficients(draws, 0.35, "limit")

    def survival(size):
        """ψ(0, 0), by implicit Euler and central differences on the disc."""
        axis, step = np.linspace(-radius, radius, size, retstep=True)
        y = np.stack(np.meshgrid(axis, axis, indexing="ij")).reshape(2, -1)
        # Absorbing nodes lie up to a cell outside those kept; a third of one centres the edge.
        inside = np.flatnonzero(np.linalg.norm(y, axis=0) < radius - 0.37 * step)
        first = sparse.diags([-1.0, 1.0], [-1, 1], (size, size)) / (2 * step)
        second, eye = (
            sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (size, size)) / step**2,
            sparse.eye(size),
        )
        pairs = ((first, eye), (eye, first), (second, eye), (eye, second), (first, first))
        dx, dy, dxx, dyy, dxy = (sparse.kron(*pair).tocsr()[inside][:, inside] for pair in pairs)
        psi = np.ones(len(inside))
        for k in range(len(times) - 3, 0, -4):
            move, b = drift[k] @ y[:, inside], rates[k]
            generator = sparse.diags(move[0]) @ dx + sparse.diags(move[1]) @ dy
            generator += (b[0, 0] * dxx + b[1, 1] * dyy) / 2 + b[0, 1] * dxy
            psi = splu((sparse.eye(len(psi)) - times[4] * generator).tocsc()).solve(psi)
        return psi[np.searchsorted(inside, size**2 // 2)]

    # Three standard errors are 0.006, and the grid of the equation errs by about as much.
    assert survival(101) == approx(0.9, abs=0.012)


@pytest.mark.core
@pytest.mark.parametrize("m", [16, 64])
def test_supremum_of_brownian_motion_is_not_biased_low(m):
    @jax.jit
    @jax.numpy_rank_promotion("allow")
    def quantile(key):
        drift, rates = jnp.zeros((m, 1, 1)), jnp.ones((2 * m - 1, 1, 1))
        process = simulate(
            jax.random.split(key, 100_000), (jnp.linspace(0, 1, m), drift, rates), Schedule()
        )
        logs = log_suprema(
            process.errors, process.roughness, drift[:, 0], drift + 1, "time_aligned"
        )
        return smooth_quantile(logs, jnp.asarray(0.9))

    log_quantile, error = quantile(KEY)

    def inside(limit):
        """P(|W| ≤ limit at the m times), by quadrature of the normal transition density."""
        nodes, weights = limit * np.array(np.polynomial.legendre.leggauss(200))
        step = stats.norm(0, (m - 1) ** -0.5).pdf
        transition = step(nodes[:, None] - nodes) * weights
        return weights @ np.linalg.matrix_power(transition, m - 2) @ step(nodes)

    # The exact quantile at those times is 1.83 or 1.89, and that of the whole path is 1.960. The
    # allowance is right to first order in √Δt, and what it leaves over is on the high side.
    expected = optimize.brentq(lambda x: inside(x) - 0.9, 1, 3) + 0.5826 / np.sqrt(m - 1)
    assert 1.960 < expected < 1.960 * 1.01
    assert np.exp(log_quantile) == approx(expected, rel=3 * error + 0.004)  # smoothing adds 0.2%
    assert error == approx(0.3 / np.sqrt(1e5) / (4 * 0.05844) / 1.96, rel=0.2)


@quiet
@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize(
    ("diffusion", "solver"),
    [("finite", diffrax.ShARK()), ("limit", diffrax.Heun()), ("finite", diffrax.Euler())],
    ids=["ShARK", "Heun", "Euler"],
)
def test_diffrax_solver_agrees_with_the_exact_propagator(diffusion, solver):
    count, exact = 4000, sde_draws(diffusion)
    options = {"method": jb.PluginSDE(diffusion, solver), "bandwidth": 0.35, "num_draws": count}
    solved = jb.error_draws(KEY, sample(), START, 20.0, **options)
    assert solved.status == exact.status
    assert_close_matrices(
        solved.covariance[1:], np.asarray(exact.covariance[1:]), 4 * np.sqrt(2 / count)
    )
    ours, theirs = (jb.calibrate(d, 0.9, shape=jb.Constant()) for d in (solved, exact))
    error = np.hypot(ours.critical_value_error, theirs.critical_value_error)
    assert ours.critical_value == approx(theirs.critical_value, abs=3 * error)


@pytest.mark.parametrize("diffusion", ["finite", "limit"])
def test_drift_and_diffusion_give_the_errors_in_the_callers_units(diffusion):
    """The covariance of dU = A U dt + B dW solves Σ′ = A Σ + Σ Aᵀ + B Bᵀ."""
    units = np.array([30.0, 0.2])
    options = {"method": jb.PluginSDE(diffusion), "bandwidth": 0.35 * units, "metric": units}
    draws = jb.error_draws(KEY, sample() * units, START * units, 120.0, **options).until(90.0)
    times, kept = np.unique(draws.times, return_index=True)
    drift, root = (
        interpolate.make_interp_spline(times, np.asarray(part)[kept], k=1)
        for part in (draws.drift, draws.diffusion)
    )

    def slope(t, flat):
        moved = drift(t) @ flat.reshape(2, 2)
        return (moved + moved.T + root(t) @ root(t).T).ravel()

    solved = integrate.solve_ivp(slope, times[[0, -1]], np.zeros(4), rtol=1e-6, atol=1e-12)
    errors = np.asarray(draws.errors)[:, -1]
    expected = solved.y[:, -1].reshape(2, 2)
    assert_close_matrices(draws.covariance[-1], expected, 0.02)
    assert_close_matrices(errors.T @ errors / len(errors), expected, 3 * np.sqrt(2 / len(errors)))


@quiet
def test_solver_whose_steps_are_too_long_says_so():
    options = {
        "method": jb.PluginSDE("finite", diffrax.Euler()),
        "bandwidth": 0.35,
        "num_draws": 4000,
    }
    stiff = jb.error_draws(KEY, sample(), START, 20.0, metric=[1, 300], **options)
    assert stiff.status == jb.Status.SOLVER_FAILED and np.isnan(stiff.errors).all()
    with pytest.raises(ValueError, match="SDE solver"):
        jb.PluginSDE(solver=diffrax.Tsit5())
    with pytest.raises(ValueError, match="Langevin"):
        jb.PluginSDE(solver=diffrax.ALIGN())


def test_limit_needs_a_finite_horizon():
    with pytest.raises(ValueError, match="finite horizon"):
        jb.confidence_band(KEY, sample(), START, method=jb.PluginSDE("limit"))
