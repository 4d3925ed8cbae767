"""The whole pipeline as one XLA program."""

import re

import chex
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaxband as jb
from tests.helpers import KEY, START, quiet, sample

pytestmark = [pytest.mark.slow, quiet]
METHODS = [
    jb.StabilizedBootstrap(),
    jb.LinearBootstrap(),
    jb.Bootstrap(),
    jb.SmoothedBootstrap("expected"),
    jb.PluginSDE("finite"),
    jb.PluginSDE("limit"),
    jb.PluginSDE(solver=diffrax.ShARK()),
]


def assert_portable(function, *arguments):
    text = export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert "callback" not in text and not re.search("syev|Eigh", text)
    products = re.findall(r"stablehlo\.(?:dot_general|convolution) .*", text)
    assert products and [p for p in products if "precision = [HIGHEST, HIGHEST]" not in p] == []


@pytest.mark.parametrize("method", METHODS, ids=lambda method: " ".join(str(method).split()))
def test_every_method_exports_batches_and_is_traced_once(method):
    def band(data, start, horizon, bandwidth):
        options = {"method": method, "bandwidth": bandwidth, "num_draws": 200, "num_points": 16}
        return jb.confidence_band(KEY, data, start, horizon, **options)

    datasets = jnp.stack([sample(600), sample(600), sample(600, seed=1)])
    arguments = (
        datasets,
        jnp.array([[-0.7, 0.8]] * 3),
        jnp.array([5.0, 5.0, 2.0]),
        jnp.full(3, 0.5),
    )
    assert_portable(band, *(argument[0] for argument in arguments))

    chex.clear_trace_counter()
    batched = jax.jit(chex.assert_max_traces(lambda *a: jax.vmap(band)(*a), n=1))
    forward, backward = batched(*arguments), batched(*(argument[::-1] for argument in arguments))
    assert forward.ok.all() and forward.radius.dtype == np.float32
    np.testing.assert_allclose(forward.radius, backward.radius[::-1], rtol=1e-3)
    line = jb.gradient_line(jb.kde(sample(600, seed=1), bandwidth=0.5), [-0.7, 0.8], 2.0)
    np.testing.assert_allclose(forward.center[2], line(forward.times[2]), atol=1e-4)


def test_default_bands_under_vmap_equal_those_of_a_plain_call():
    starts = jnp.array([START, [0.7, -0.8], [-2.0, 1.0], [2.0, 1.0]])
    mapped = jax.vmap(lambda start: jb.confidence_band(KEY, sample(), start))(starts)
    plain = jb.confidence_band(KEY, sample(), starts)
    np.testing.assert_array_equal(mapped.status, plain.status)
    np.testing.assert_allclose(mapped.center[:, -1], plain.center[:, -1], atol=2e-3)
    np.testing.assert_allclose(mapped.radius[:, -1], plain.radius[:, -1], rtol=0.02)


def test_no_sum_has_a_shape_that_crashes_the_cpu_compiler_of_jax_0_10():
    """That is, seven axes or more, of which one has length one."""

    def band(data):
        return jb.confidence_band(KEY, data, [1.0] * 3, bounds=[(0, None), None, None])

    text = jax.jit(jax.vmap(band)).lower(np.zeros((5, 300, 3), np.float32)).as_text()
    sums = re.findall(r"across dimensions = \[(.*?)\] : \(tensor<([\dx]+)xf32>", text)
    shapes = [
        (np.array(shape.split("x"), int), np.array(axes.split(","), int))
        for axes, shape in sums
        if axes
    ]
    assert max(len(shape) for shape, _ in shapes) >= 6
    assert [s for s, axes in shapes if len(s) >= 7 and 1 in s and s[axes].prod() > 1] == []


@pytest.mark.parametrize(
    ("n", "options"),
    [
        pytest.param(100_000, {}, marks=pytest.mark.core, id="defaults"),
        pytest.param(
            600,
            {
                "bandwidth": "plugin",
                "kernel": jb.Gaussian(4),
                "method": jb.SmoothedBootstrap(),
                "bias_correction": True,
                "coverage": "geometric",
            },
            id="rejection",
        ),
    ],
)
def test_selected_bandwidths_export(n, options):
    data = jax.ShapeDtypeStruct((n, 2), jnp.float32)
    assert_portable(lambda data: jb.confidence_band(KEY, data, START, **options), data)


def test_gradient_exports_at_full_precision():
    def width(data):
        return jb.confidence_band(KEY, data, START, 5.0, bandwidth=0.5).volume

    assert_portable(jax.grad(width), jnp.asarray(sample(600)))


def test_jit_of_the_function_itself_in_float64_equals_a_plain_call_in_float32(x64):
    options = {"bandwidth": 0.5, "num_draws": 20_000}
    static = jax.jit(jb.confidence_band, static_argnames=("num_draws", "method"))
    wide = static(
        KEY,
        sample(),
        jnp.array(START),
        10.0,
        method=jb.PluginSDE(),
        shape=jb.Regularized(0.1),
        **options,
    )
    narrow = jb.confidence_band(
        KEY,
        sample().astype(np.float32),
        START,
        10.0,
        method=jb.PluginSDE(),
        shape=jb.Regularized(0.1),
        **options,
    )
    for name in ("times", "center", "radius", "axes", "volume", "bandwidth"):
        assert getattr(wide, name).dtype == np.float64 and getattr(narrow, name).dtype == np.float32
    np.testing.assert_allclose(narrow.center, wide.center, atol=1e-3)
    np.testing.assert_allclose(narrow.radius, wide.radius, rtol=0.03)


def test_several_starts_with_progress(capfd):
    starts, options = (
        [START, [0.7, -0.8], [50.0, 0.0]],
        {"bandwidth": 0.45, "method": jb.LinearBootstrap()},
    )
    bands = jb.confidence_band(KEY, sample(), starts, 20.0, progress=True, **options)
    jax.effects_barrier()
    assert "3/3" in capfd.readouterr().err
    single = jb.calibrate(jb.error_draws(KEY, sample(), START, 20.0, **options))
    assert bands.axes.shape == (3, 64, 2, 2) and bands.ok.tolist() == [True, True, False]
    np.testing.assert_allclose(bands[0].radius, single.radius, rtol=2e-3)
    assert bands.contains(np.nan_to_num(bands.center)).tolist() == [True, True, False]
    assert len(bands) == 3 and bands[0]
    assert len(bands.to_table()["start"]) == 3 * 64 and "2 ok" in repr(bands)


@pytest.mark.parametrize("method", [jb.StabilizedBootstrap(), jb.SmoothedBootstrap()], ids=str)
def test_memory_does_not_grow_as_rows_times_draws(method):
    def radius(data):
        return jb.confidence_band(
            KEY, data, START, 25.0, method=method, bandwidth=0.3, num_draws=10_000
        ).radius

    program = jax.jit(radius).lower(jax.ShapeDtypeStruct((1_000_000, 2), jnp.float32)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2e8
