"""`use_cache`. Here a function that is `compiled` anew stands for a later process."""

import contextlib
import json
import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jaxband as jb
from jaxband._xla import fingerprint, linalg
from jaxband._xla.batching import Schedule, map_chunks
from jaxband._xla.control import compiled
from jaxband._xla.folder import Folder
from tests.api.test_compilations import compiling_nothing
from tests.helpers import ROOT, on_cpu

pytestmark = pytest.mark.core
X = np.array([[3.0, 4.0], [5.0, 12.0]], np.float32)


@pytest.fixture
def folder(tmp_path):
    jb.use_cache(tmp_path)
    compiled(linalg.outer)(X)
    compiled(linalg.outer)(X)  # The first program that a process loads lowers a small one.
    for entry in tmp_path.iterdir():
        entry.unlink()
    yield tmp_path
    jb.use_cache(False)


def norms(x=X):
    return compiled(linalg.norm)(x)


def count(folder):
    return len(os.listdir(folder))


def test_a_stored_program_is_neither_traced_nor_compiled(folder):
    settings = dict(jax.config.values)
    first = compiled(jb.Sample.of)(X, np.array([0.25, 0.75], np.float32))
    with compiling_nothing(), jax.transfer_guard("disallow"):
        later = compiled(jb.Sample.of)(2 * X, np.array([0.25, 0.75], np.float32))
    assert jax.tree.structure(later) == jax.tree.structure(first) and count(folder) == 1
    np.testing.assert_array_equal(later.flat()[0], 2 * X)
    assert not later.points.committed
    jb.use_cache(folder)
    assert dict(jax.config.values) == settings


def test_a_program_in_jaxs_own_cache_is_stored_whole(folder):
    name = "jax_persistent_cache_min_compile_time_secs"
    least = jax.config.values[name]
    jax.config.update(name, 0)
    try:
        jb.use_cache(False)
        norms()
        jb.use_cache(folder)
        norms()
    finally:
        jax.config.update(name, least)
    with compiling_nothing():
        assert norms().tolist() == [5, 13]


def test_nothing_is_written_unless_asked(folder, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    jb.use_cache(False)
    norms()
    assert count(folder) == 0
    jb.use_cache()
    norms()
    assert count(folder / "jaxband") == 1


def test_arguments_are_in_the_key(folder):
    largest = [compiled(jnp.max)(X, axis).tolist() for axis in (0, 1, 0)]
    assert largest == [[5, 12], [4, 12], [5, 12]] and count(folder) == 2
    norms()
    assert norms(X[0]) == 5 and norms(X.astype(np.float16)).dtype == np.float16
    assert count(folder) == 5


def test_settings_are_in_the_key(folder):
    program = compiled(linalg.norm)
    program(X)
    with jax.log_compiles():
        program(X)
    assert count(folder) == 1
    with jax.default_prng_impl("rbg"):
        program(X)
    assert count(folder) == 2


@on_cpu
def test_results_lie_where_jit_would_put_them(folder):
    second, third = jax.devices()[1:3]
    for _ in range(2):
        program = compiled(linalg.norm)
        assert program(X).device == jax.devices()[0]
        tied = program(jax.device_put(X, second))
        with jax.default_device(third):
            loose = program(X)
        assert (tied.device, tied.committed) == (second, True)
        assert (loose.device, loose.committed) == (third, False)
        assert count(folder) == 3
    with compiling_nothing():
        assert norms(jax.device_put(X, second)).tolist() == [5, 13]


@pytest.mark.parametrize("part", ["jaxband", "jax", "jaxlib", "diffrax", "equinox", "flags", "CPU"])
def test_the_installation_is_in_the_key(folder, monkeypatch, part):
    norms()
    if part == "flags":
        monkeypatch.setenv("XLA_FLAGS", f"{os.environ['XLA_FLAGS']} --xla_cpu_max_isa=AVX")
    elif part == "CPU":
        monkeypatch.setattr(fingerprint, "processor", lambda: ["flags: sse2"])
    else:
        monkeypatch.setattr(f"{part}.__version__", "0.0.0")
    jb.use_cache(folder)
    norms()
    assert count(folder) == 2


def test_the_source_is_in_the_key(tmp_path):
    assert fingerprint.source_digest(ROOT / "jaxband") in fingerprint.installation()
    (tmp_path / "part").mkdir()
    digests = set()
    for text in ("MARGIN = 1", "MARGIN = 2"):
        (tmp_path / "part" / "recipe.py").write_text(text)
        digests.add(fingerprint.source_digest(tmp_path))
    assert len(digests) == 2


class Own(jb.Constant):
    pass


def doubled(x):
    return 2 * x


def test_the_callers_code_is_not_stored(folder):
    assert compiled(doubled)(X)[0, 0] == 6
    for function in (doubled, lambda x: 2 * x, jax.tree_util.Partial(doubled)):
        assert compiled(map_chunks)(function, X, 2)[0, 0] == 6
    assert compiled(jax.tree.leaves)(Own()) == []
    assert count(folder) == 0
    compiled(map_chunks)(linalg.norm, X, 2)
    compiled(jax.tree.leaves)(jb.Constant())
    assert count(folder) == 2


def test_progress_bars_sharded_rows_and_transformations_work_and_are_not_stored(folder, capsys):
    for _ in range(2):
        compiled(map_chunks)(linalg.norm, X, 1, Schedule(progress="rows"))
        jax.effects_barrier()
        assert "rows" in capsys.readouterr().err
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("rows",))
    assert norms(jax.device_put(X, NamedSharding(mesh, PartitionSpec("rows")))).tolist() == [5, 13]
    assert jax.vmap(norms)(jnp.asarray(X)).tolist() == [5, 13]
    with jax.disable_jit():
        assert norms().tolist() == [5, 13]
    assert count(folder) == 0


@pytest.mark.parametrize("damage", ["cut", "no program", "another program", "no folder"])
def test_damage_costs_time_and_never_a_result(folder, damage):
    norms(X[0])
    (other,) = folder.iterdir()
    norms()
    (entry,) = set(folder.iterdir()) - {other}
    if damage == "cut":
        entry.write_bytes(entry.read_bytes()[:-100])
    elif damage == "no program":
        Folder(folder).write(entry.stem, pickle.dumps("text"))
    elif damage == "another program":
        Folder(folder).write(entry.stem, Folder(folder).read(other.stem))
    else:
        folder.rename(folder.with_name(f"{folder.name}-moved"))
    assert norms().tolist() == [5, 13]
    with contextlib.nullcontext() if damage == "no folder" else compiling_nothing():
        assert norms().tolist() == [5, 13]


def test_bad_folders_are_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="cannot be used as a folder"):
        jb.use_cache(tmp_path / "file")
    for path in (True, 3, ""):
        with pytest.raises(ValueError, match="names no folder"):
            jb.use_cache(path)
    for mode in (0o770, 0o707, 0o1777):
        tmp_path.chmod(mode)
        with pytest.raises(ValueError, match="other users can write"):
            jb.use_cache(tmp_path)


PROCESS = """
import json, sys, jax, numpy as np
import jaxband as jb
from tests.helpers import KEY, START, sample
lowered = []
def listen(event, duration, fun_name=None, **details):
    if event.endswith("jaxpr_to_mlir_module_duration"):
        lowered.append(fun_name)
jax.monitoring.register_event_duration_secs_listener(listen)
jb.use_cache(sys.argv[1])
options = dict(bandwidth=0.5, method=jb.LinearBootstrap(), num_points=8, num_draws=200)
band = jb.confidence_band(KEY, sample(500), START, 5.0, **options)
print(json.dumps([lowered, band.message, np.asarray(band.axes).tolist()]))
"""


@pytest.mark.slow
def test_a_later_process_gives_the_same_band_and_compiles_none_of_it(tmp_path):
    command = [sys.executable, "-c", PROCESS, tmp_path]
    first, later = (json.loads(subprocess.check_output(command, cwd=ROOT)) for _ in range(2))
    assert len(first[0]) >= 2 and first[1] == "ok"
    assert later == [["jit(cholesky)"], *first[1:]]
