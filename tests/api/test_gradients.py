import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import jaxband as jb
from benchmarks import training
from jaxband._inference.quantile import smooth_quantile
from jaxband._sample.layout import SMALL_CAPACITY
from jaxband._xla import spectra
from tests.helpers import KEY, approx, known_miss, quiet, sample

pytestmark = [pytest.mark.slow, quiet]
SMALL = {"num_draws": 100, "num_points": 12}


def inputs(dtype, horizon, bandwidth):
    """With duplicate rows and zero weights; a multiple of I has repeated eigenvalues."""
    data, weights = sample(500).copy(), np.random.default_rng(0).random(500) + 0.5
    data[:20], weights[20:30] = data[40:60], 0
    values = {"data": data, "weights": weights, "start": [-0.7, 0.8], "level": 0.85, "shape": 0.3}
    values |= {"horizon": horizon, "bandwidth": bandwidth}
    return {k: jnp.asarray(v, dtype) for k, v in values.items() if v is not None}


def parts(values, shape, **options):
    values = dict(values)
    band = jb.confidence_band(KEY, shape=shape(values.pop("shape")), **values, **options, **SMALL)
    return {name: getattr(band, name) for name in ("radius", "axes", "center", "volume")}


def summary(values, shape, **options):
    radius, axes, center, volume = parts(values, shape, **options).values()
    return radius.sum() + jnp.sin(axes + 1).sum() + jnp.cos(center).sum() + volume


def assert_within_two_percent(slopes, differences, name=""):
    """As vectors, since one entry may be near zero by chance."""
    miss = np.linalg.norm(np.subtract(slopes, differences))
    assert miss <= 0.02 * np.linalg.norm(differences) + 1e-8, name


def difference(function):
    """The median of three, since one may span a tiny jump where the solver takes another step."""
    each = [
        jax.tree.map(lambda a, b, s=s: (a - b) / (2 * s), function(s), function(-s))
        for s in (1e-6, 1e-5, 1e-4)
    ]
    return jax.tree.map(lambda *three: np.median(three, axis=0), *each)


def _phi(density, x):
    return density.pdf(x) ** -0.5


JOBS = {
    "defaults to the mode": (None, None, lambda p: jb.Studentized(lambda t: (1 + t) ** p), {}),
    "linear, level": (
        0.015,
        [0.5, 0.6],
        jb.Regularized,
        {
            "method": jb.LinearBootstrap(),
            "flow": "level",
            "coverage": "geometric",
            "bias_correction": True,
        },
    ),
    "limit SDE, phi": (
        1.5,
        0.3 * np.eye(2),
        lambda p: jb.Spherical(lambda t: t**p),
        {"method": jb.PluginSDE("limit"), "flow": _phi},
    ),
    "finite SDE, mean shift": (
        None,
        0.55,
        lambda p: jb.MatrixWeighted(lambda t: 1 + p * t),
        {"method": jb.PluginSDE(), "flow": "mean_shift"},
    ),
    "bootstrap": (6.0, 0.55, lambda p: jb.Constant(), {"method": jb.Bootstrap()}),
    "stabilized": (6.0, 0.55, jb.Regularized, {"method": jb.StabilizedBootstrap()}),
    "smoothed": (
        6.0,
        1.8,
        lambda p: jb.Spherical(),
        {"method": jb.SmoothedBootstrap(), "kernel": jb.Triweight()},
    ),
}


DAMPED = known_miss("Draws that near the saddle are damped, so a slope is off by about 6%.")


@pytest.mark.parametrize(
    "job", [pytest.param(job, marks=DAMPED if "defaults" in job else ()) for job in JOBS]
)
def test_forward_mode_equals_central_differences_in_every_input(x64, job, request):
    if job == "defaults to the mode":
        request.getfixturevalue("optimized")
    assert_forward_mode_equals_differences(job, inputs(np.float64, *JOBS[job][:2]))


@pytest.mark.usefixtures("optimized")
def test_no_draw_of_the_default_is_damped_on_one_smooth_mode(x64):
    values = inputs(np.float64, None, None)
    rows = np.random.default_rng(2).normal(size=(500, 2))
    rows[:20] = rows[40:60]
    assert_forward_mode_equals_differences(
        "defaults to the mode", values | {"data": jnp.array(rows)}
    )


@functools.cache
def pushed(job):
    _, _, shape, options = JOBS[job]
    return jax.jit(lambda v, t: jax.jvp(lambda v: parts(v, shape, **options), (v,), (t,)))


def assert_forward_mode_equals_differences(job, values):
    rng, push = np.random.default_rng(1), pushed(job)
    still = jax.tree.map(jnp.zeros_like, values)

    def both_ways(name):
        direction = values[name] * rng.normal(size=values[name].shape)
        if name == "data":
            # Parting duplicates is a step for the bandwidth rule, which counts ties.
            direction = direction.at[:20].set(direction[40:60])
        expected = difference(
            lambda s: push(values | {name: values[name] + s * direction}, still)[0]
        )
        slopes = push(values, still | {name: direction})[1]
        return {part: (slopes[part], expected[part]) for part in slopes}

    for name in values:
        found = [both_ways(name) for _ in range(4)]
        for part in found[0]:
            assert_within_two_percent(*zip(*(f[part] for f in found), strict=True), (name, part))


@pytest.mark.parametrize("job", ["defaults to the mode", "limit SDE, phi"])
def test_reverse_mode_in_float32_is_finite_and_equals_differences(job, request):
    if job == "defaults to the mode":
        request.getfixturevalue("optimized")
    horizon, bandwidth, shape, options = JOBS[job]
    values = inputs(np.float32, horizon, bandwidth)
    pull = jax.jit(jax.value_and_grad(lambda v: summary(v, shape, **options)))
    slopes = pull(values)[1]
    assert all(np.isfinite(slope).all() for slope in slopes.values())
    stretch = values["data"] * jnp.array([[0.0, 1.0]])
    for name, direction, count in (("level", 0.3, 16), ("data", stretch, 128)):
        # A step that float32 resolves is too long for a difference, so the slope is integrated.
        steps = np.linspace(-0.008, 0.008, count + 1, dtype=np.float32)
        path = [pull(values | {name: values[name] + s * direction}) for s in steps]
        along = np.array([np.sum(slope[name] * direction) for _, slope in path])
        integral = cumulative_trapezoid(along, steps, initial=0)
        # Each value is rounded by about 0.0006, so a chord between two would be off by 0.05.
        heights = np.array([value for value, _ in path], float)
        expected, found = np.polyfit(steps, np.column_stack([heights, integral]), 1)[0]
        assert found == approx(expected, rel=0.02, abs=0.05), name
        # On the way the solver's number of steps changes, and rounding decides where.
        assert np.abs(np.diff(along)).max() < 0.1 * np.abs(along).max(), name


def test_reverse_mode_under_vmap_through_the_summary_of_a_large_sample(x64):
    def width(data, start):
        options = {"bandwidth": 0.4, "method": jb.LinearBootstrap(), **SMALL}
        return jb.confidence_band(KEY, data, start, 6.0, **options).radius.sum()

    pull = jax.jit(jax.vmap(jax.value_and_grad(width), (None, 0)))
    data, starts = sample(SMALL_CAPACITY + 8000), np.array([[-0.7, 0.8], [2.0, -1.0]])
    direction = np.random.default_rng(1).normal(size=data.shape)
    up, down = (pull(data + s * direction, starts)[0] for s in (1e-3, -1e-3))
    slopes = np.tensordot(pull(data, starts)[1], direction, 2)
    assert_within_two_percent(slopes, (up - down) / 2e-3)


DESCRIBED = {"bounds": [None, (0, None)], "groups": np.arange(500) // 2}
REVERSED = {
    "default, a wall and groups": DESCRIBED,
    "resamples, a wall and groups": {"method": jb.Bootstrap(), "bandwidth": 0.55, **DESCRIBED},
    "stabilized": {"method": jb.StabilizedBootstrap(), "bandwidth": 0.55},
}


KNOWN_MISS = known_miss("Its slopes in the start are off by about 2.6%.")


@pytest.mark.parametrize(
    "job", [pytest.param(job, marks=KNOWN_MISS if "resamples" in job else ()) for job in REVERSED]
)
def test_reverse_mode_in_the_weights_and_the_start_equals_central_differences(x64, job):
    data, rng = sample(500).copy(), np.random.default_rng(1)
    data[:, 1] = rng.exponential(size=500)

    @jax.jit
    def width(values):
        weights, start = jnp.split(values, [500])
        options = {"weights": weights, **REVERSED[job], **SMALL}
        return jb.confidence_band(KEY, data, start, 6.0, **options).radius.sum()

    values = np.append(rng.random(500) + 0.5, [-0.7, 0.8])
    slopes = jax.jit(jax.grad(width))(values)
    for moved in (np.arange(502) < 500, np.arange(502) >= 500):
        directions = rng.normal(size=(6, 502)) * moved
        expected = [difference(lambda s, d=d: width(values + s * d)) for d in directions]
        assert np.abs(expected).max() > 1e-3
        assert_within_two_percent(directions @ slopes, expected)


@pytest.mark.usefixtures("optimized")
def test_slopes_add_up_to_the_change_along_a_path_of_starts_at_a_wall(x64):
    rng = np.random.default_rng(5)
    data = np.c_[rng.normal(size=300), rng.exponential(size=300)]

    def radii(shift):
        start = jnp.array([1.3, 0.8]) + shift * jnp.array([1.0, 0.5])
        band = jb.confidence_band(KEY, data, start, bounds=[None, (0, None)], metric=1.0, **SMALL)
        return band.radius[jnp.array([3, 6, -1])]

    push = jax.jit(lambda shift: jax.jvp(radii, (shift,), (1.0,)))
    shifts = np.linspace(0, 0.1, 51)
    heights, slopes = np.swapaxes([push(shift) for shift in shifts], 0, 1)
    integrals = cumulative_trapezoid(slopes, shifts, axis=0, initial=0)
    # A line through each leaves out the solver's ripples, which must be small themselves.
    assert_within_two_percent(*(np.polyfit(shifts, each, 1)[0] for each in (integrals, heights)))
    np.testing.assert_allclose(heights[0] + integrals, heights, rtol=0.005)


def test_reverse_mode_from_a_start_where_the_hessian_is_singular():
    # A round Gaussian's lines are rays, so a step across the ray turns the whole line with it.
    truth = jb.GaussianMixture([1.0], [[0.0, 0.0]], [np.eye(2)])
    pull = jax.jit(jax.value_and_grad(lambda start: jb.gradient_line(truth, start).points.sum()))
    for ray in jnp.eye(2):
        total, slope = pull(ray)
        assert slope @ ray[::-1] == approx(total, rel=0.02)


@pytest.mark.core
def test_root_has_the_right_derivative_at_repeated_and_zero_eigenvalues(x64):
    change = np.array([[0.3, 0.5, 0.1], [0.5, -0.2, 0.4], [0.1, 0.4, 0.7]])
    _, slope = jax.jvp(lambda m: spectra.spectral(jnp.sqrt, m), (4 * np.eye(3),), (change,))
    np.testing.assert_allclose(slope, change / 4, 1e-10)
    with jax.numpy_rank_promotion("allow"):
        assert np.isfinite(
            jax.jacrev(spectra.covariance_factor)(np.outer([1.0, 1, 0], [1, 1, 0]))
        ).all()


def test_smooth_quantile_keeps_the_level_and_steadies_the_gradient():
    # The statistic is ‖(θ u₁, u₂)‖ at θ = 1, whose square is χ² with two degrees of freedom.
    def logs(theta, key):
        return jnp.log(
            jnp.linalg.norm(jax.random.normal(key, (1000, 2)) * jnp.array([[theta, 1]]), axis=1)
        )

    def across_keys(quantile):
        function = jax.value_and_grad(lambda theta, key: quantile(logs(theta, key)))
        return jax.jit(jax.vmap(function, (None, 0)))(1.0, jax.random.split(KEY, 500))

    values, slopes = across_keys(lambda x: smooth_quantile(x, jnp.asarray(0.9))[0])
    _, rough = across_keys(lambda x: jnp.quantile(x, 0.9))
    assert np.mean(1 - np.exp(-np.exp(2 * values) / 2)) == approx(0.9, abs=0.004)
    assert slopes.mean() == approx(0.5, abs=3 * slopes.std() / np.sqrt(500))
    assert slopes.std() < rough.std() / 5


def test_the_slope_includes_the_way_onward(x64):
    # From here the band's end grows towards places that the rows only just fail to rule out.
    rows = training.standardized(*training.TABLES["penguins"]).astype(float)
    change = np.random.default_rng(0).normal(size=len(rows))

    @jax.jit
    def log_width(step):
        weights = jnp.exp(step * change)
        band = jb.confidence_band(KEY, rows, [-1.28, -0.85], weights=weights, metric=1.0, **SMALL)
        return jnp.log(band.radius[-1])

    steps = np.linspace(-0.02, 0.02, 5)
    widths, slopes = np.transpose([jax.jvp(log_width, (step,), (1.0,)) for step in steps])
    assert np.trapezoid(slopes, steps) == approx(widths[-1] - widths[0], rel=0.1)


def test_a_learned_projection_of_a_real_table_gets_a_thinner_band():
    for number in range(2):
        before, after = training.learned_widths(number, steps=12)[0]
        assert after < 0.9 * before
