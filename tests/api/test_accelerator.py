"""What is done otherwise on a GPU, run on the CPU; and JAX's own checks of a program's manners."""

import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxband as jb
from jaxband._inputs.data import as_checked
from jaxband._xla import control, random
from tests.helpers import KEY, START, quiet, sample

pytestmark = [pytest.mark.slow, quiet]
SMALL = {"bandwidth": 0.45, "num_points": 16, "num_draws": 203}
STARTS = [START, [0.7, -0.8], [-2.0, 1.0]]
PROGRAMS = {
    "starts at once": (600, STARTS, {"method": jb.LinearBootstrap(), **SMALL}),
    "resamples": (600, START, {"method": jb.Bootstrap(), **SMALL}),
    "default": (3000, START, {}),
    "default, starts at once": (600, STARTS, {"num_points": 16, "num_draws": 203}),
    "stabilized": (600, START, {"method": jb.StabilizedBootstrap(), **SMALL}),
    "SDE": (600, START, {"method": jb.PluginSDE(), **SMALL}),
}


@pytest.mark.parametrize("program", PROGRAMS)
def test_an_accelerators_program_gives_the_same_band(monkeypatch, program):
    rows, start, options = PROGRAMS[program]
    expected = jb.confidence_band(KEY, sample(rows), start, 8.0, **options)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    band = jb.confidence_band(KEY, sample(rows), start, 8.0, **options)
    np.testing.assert_array_equal(band.status, expected.status)
    np.testing.assert_allclose(band.center, expected.center, atol=1e-3)
    np.testing.assert_allclose(band.radius, expected.radius, rtol=1e-2)


def test_rows_on_an_accelerator_are_not_fetched_unless_they_are_bad(monkeypatch):
    data, weights = jnp.asarray(sample(700)), jnp.arange(700.0) % 3
    expected, fetched = as_checked(data, {"weights": weights}, 1.0).dataset, []
    get = jax.device_get
    monkeypatch.setattr(control, "is_resident", lambda value: isinstance(value, jax.Array))
    monkeypatch.setattr(jax, "device_get", lambda tree: fetched.append(tree) or get(tree))
    with jax.transfer_guard("disallow"):
        checked = as_checked(data, {"weights": weights}, 1.0)
        jb.kde(data, bandwidth=0.4, weights=weights)
    assert checked.rows.table is data and checked.rows.weights is weights
    assert max(np.size(leaf) for leaf in jax.tree.leaves(fetched)) <= 4
    assert jax.tree.structure(checked.dataset) == jax.tree.structure(expected)
    used = np.asarray(expected.sample.weights) > 0
    np.testing.assert_allclose(checked.dataset.sample.weights, expected.sample.weights, 1e-5)
    for ours, theirs in zip(
        checked.dataset.sample.flat()[0], expected.sample.flat()[0], strict=True
    ):
        np.testing.assert_allclose(ours[used.ravel()], theirs[used.ravel()], atol=1e-6)
    with pytest.raises(ValueError, match="rows 17 "):
        jb.kde(data.at[17, 0].set(jnp.nan))


@pytest.mark.core
def test_plain_calls_make_no_implicit_transfer():
    data, starts = jnp.asarray(sample()), jnp.array([START, START])
    with jax.transfer_guard("disallow"):
        band, bands = (jb.confidence_band(KEY, data, start) for start in (START, starts))
        density = jb.kde(data)
        parts = band.ok, band.center, band.times, band.volume, band.contains(band.center)
        others = density.pdf(starts), jb.gradient_line(density, START).points, repr(band)
    assert parts[0] and parts[-1] and bands.ok.all() and np.isfinite(others[0]).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": jb.Bootstrap(), "bias_correction": True, **SMALL},
        {"method": jb.SmoothedBootstrap("expected"), "kernel": jb.Gaussian(4), **SMALL},
        {"method": jb.PluginSDE(), **SMALL},
    ],
    ids=["default", "Bootstrap", "SmoothedBootstrap", "PluginSDE"],
)
def test_no_key_is_used_twice_in_a_program(options):
    def bands(key, data):
        return jb.confidence_band(key, data, [START, START], 8.0, **options).radius

    with jax.debug_key_reuse(True):
        assert jax.make_jaxpr(bands)(jax.random.key(0), sample(300)).out_avals[0].shape[0] == 2


@pytest.mark.core
@pytest.mark.parametrize("draw", [random.uniform, random.normal, random.exponential])
def test_jaxs_check_of_reuse_sees_our_generator(draw):
    def twice(key):
        return [draw(key, (3,), jnp.float32) for _ in range(2)]

    with jax.debug_key_reuse(True), pytest.raises(jax.errors.KeyReuseError):
        jax.make_jaxpr(twice)(jax.random.key(0))


def test_no_key_is_used_twice_by_a_plain_call_with_several_starts():
    with jax.debug_key_reuse(True):
        options = {"method": jb.SmoothedBootstrap("expected"), **SMALL}
        bands = jb.confidence_band(jax.random.key(0), sample(600), [START, START], 8.0, **options)
    np.testing.assert_array_equal(*bands.radius)


@pytest.fixture
def implicit_reads(monkeypatch):
    """Where jaxband reads a device's array unasked. JAX's guard cannot see that on a CPU."""
    kind, places = type(jnp.zeros(1)), set()
    read = kind._value.fget

    def recorded(array):
        stack = traceback.extract_stack()
        ours = [call for call in stack if call.filename.startswith(jb.__path__[0])]
        if ours and all(call.name != "device_get" for call in stack):
            places.add(f"{ours[-1].filename}:{ours[-1].lineno}")
        return read(array)

    def no_buffer(array, flags):
        raise BufferError

    monkeypatch.setattr(kind, "_value", property(recorded))
    # From Python 3.12 on, this sends NumPy's reads the same way.
    monkeypatch.setattr(kind, "__buffer__", no_buffer, raising=False)
    return places


@pytest.mark.core
def test_a_landscape_makes_no_implicit_transfer(implicit_reads):
    data = jnp.asarray(sample(900))
    with jax.transfer_guard("disallow"):
        land = jb.landscape(KEY, data, periodic={0: (-6, 6)})
        found = jb.compare_shares(KEY, data, np.arange(900) % 2, periodic={0: (-6, 6)})
        confidence = land.clusters.bootstrap(KEY)
        texts = [repr(each) for each in (land, land.clusters, land.path(0, 1), found, confidence)]
        tables = land.to_table(), found.to_table()
    assert not implicit_reads
    assert "2 basins" in texts[0] and tables[0]["ok"].all()
