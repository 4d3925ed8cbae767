import os
import re
import socket
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxband as jb
from jaxband._api.request import Request
from jaxband._xla import batching, plan
from tests.helpers import KEY, ROOT, START, quiet, sample

pytestmark = [pytest.mark.slow, quiet]
SMALL = {"bandwidth": 0.45, "num_points": 16, "num_draws": 203}


@pytest.fixture
def programs(monkeypatch):
    """The compiled text of each band's program."""
    texts, run = [], Request.run

    def spying_run(request, original, *arguments):
        def spy(*arguments):
            dynamic, static = eqx.partition(arguments, eqx.is_array)
            program = jax.jit(lambda d: original(*eqx.combine(d, static))).lower(dynamic).compile()
            texts.append(program.as_text())
            return program(dynamic)

        return run(request, spy, *arguments)

    monkeypatch.setattr(Request, "run", spying_run)
    return texts


def assert_same(ours, single):
    np.testing.assert_allclose(ours.center, single.center, atol=1e-3)
    np.testing.assert_allclose(ours.radius, single.radius, rtol=5e-3)


@pytest.mark.parametrize(
    ("method", "start"),
    [
        pytest.param(
            jb.LinearBootstrap(),
            [START, [0.7, -0.8], [-2.0, 1.0]],
            id="starts",
        ),
        pytest.param(jb.Bootstrap(), START, id="draws"),
    ],
)
def test_mesh_gives_one_devices_result(programs, method, start):
    mesh = jax.make_mesh((4,), ("devices",))
    spread, single = (
        jb.confidence_band(KEY, sample(600), start, 8.0, method=method, mesh=m, **SMALL)
        for m in (mesh, None)
    )
    assert_same(spread, single)
    assert "all-gather" in programs[0] and "all-gather" not in programs[1]


@pytest.mark.usefixtures("optimized")
def test_rows_stay_sharded(programs):
    n, mesh = 80_000, jax.make_mesh((4,), ("rows",))
    data = jax.device_put(sample(n).astype(np.float32), NamedSharding(mesh, PartitionSpec("rows")))
    sharded, single = (
        jb.confidence_band(KEY, x, START, 8.0, mesh=m) for x, m in ((data, mesh), (sample(n), None))
    )
    assert_same(sharded, single)
    shapes = re.findall(r"= \(?f32\[([\d,]+)\]\S* all-(?:gather|reduce|to-all)", programs[0])
    # The devices add up their lattices, of 256² cells whatever n is.
    moved = [s for s in shapes if max(map(int, s.split(","))) > 16_000 and s != "65536,32"]
    assert shapes and moved == []
    with pytest.raises(ValueError, match="NaN"):
        jb.confidence_band(KEY, data * np.float32("nan"), START, 8.0)


def test_chunks_follow_the_back_end(monkeypatch):
    on_cpu = batching.chunk_size(1024)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert batching.chunk_size(1024) == plan.ACCELERATOR.page_factor * on_cpu > on_cpu


PROCESS = """
import sys, jax, numpy as np
address, rank = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_cpu_collectives_implementation", "gloo")
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
import jaxband as jb
from tests.helpers import START, sample
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("devices",))
sharding = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("devices"))
rows = jax.make_array_from_process_local_data(sharding, np.split(sample(600), 2)[rank].astype("f4"))
options = dict(bandwidth=0.45, num_points=16, num_draws=203, method=jb.LinearBootstrap(), mesh=mesh)
for data in (sample(600), rows):
    band = jb.confidence_band(jax.random.key(0), data, START, 8.0, **options)
    print("radius", *np.asarray(band.radius))
"""


def _python(script, *arguments, **variables):
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    environment["XLA_FLAGS"] = re.sub(r"\S*device_count\S*", "", environment["XLA_FLAGS"])
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.Popen(
        command, cwd=ROOT, env=environment | variables, stdout=subprocess.PIPE, text=True
    )


def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [
        _python(PROCESS, address, rank, JAX_ENABLE_COMPILATION_CACHE="false") for rank in (0, 1)
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    single = jb.confidence_band(KEY, sample(600), START, 8.0, method=jb.LinearBootstrap(), **SMALL)
    radii = [
        line.split()[1:]
        for out in outputs
        for line in out.splitlines()
        if line.startswith("radius")
    ]
    np.testing.assert_allclose(np.array(radii, float), np.tile(single.radius, (4, 1)), rtol=5e-3)


CROWDED = """
import os
os.environ["XLA_FLAGS"] += " --xla_force_host_platform_device_count=4"
os.environ["PJRT_NPROC"] = "1"
import jax, jaxband as jb
from tests.helpers import KEY, START, sample
mesh = jax.make_mesh((4,), ("devices",))
rows = jax.device_put(sample(600).astype("f4"), jax.NamedSharding(mesh, jax.P("devices")))
options = dict(bandwidth=0.5, method=jb.LinearBootstrap())
for data, start in ((sample(2000), START), (sample(2000), [START] * 5), (rows, START)):
    print(jb.confidence_band(KEY, data, start, mesh=mesh, **options).ok.all())
"""


def test_more_devices_than_threads_do_not_deadlock():
    process = _python(CROWDED)
    try:
        assert process.communicate(timeout=300)[0].split() == ["True"] * 3
    finally:
        process.kill()


CACHED = """
import jax, jaxband as jb, numpy as np
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append("/cache_hits" in event))
data = np.random.default_rng(0).normal(size=(300, 2))
jb.confidence_band(jax.random.key(0), data, [1, 0.5], bandwidth=0.6, method=jb.LinearBootstrap())
print(sum(hits))
"""


def test_persistent_cache_serves_the_program(tmp_path):
    variables = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "1",
    }
    first, second = (
        int(_python(CACHED, **variables).communicate(timeout=300)[0]) for _ in range(2)
    )
    assert first == 0 and second >= 1 and len(list(tmp_path.glob("*confidence_band*cache"))) == 1


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto], ids=["explicit", "automatic"])
def test_a_mesh_that_is_set_serves_draws_and_sharded_rows(kind):
    data = sample(600).astype(np.float32)
    options = SMALL | {"method": jb.LinearBootstrap()}
    single = jb.confidence_band(KEY, data, START, 8.0, **options)
    mesh = jax.make_mesh((4,), ("devices",), axis_types=(kind,))
    with jax.set_mesh(mesh):
        rows = jax.device_put(data, NamedSharding(mesh, PartitionSpec("devices")))
        for some, more in ((data, {"mesh": mesh}), (rows, {})):
            band = jb.confidence_band(jax.random.key(0), some, START, 8.0, **options, **more)
            assert_same(band, single)
            assert band.radius.max() > 0  # Results can be computed with, under that mesh.
