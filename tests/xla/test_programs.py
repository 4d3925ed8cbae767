"""What `compiled` keeps, releases and says."""

import gc
import io
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxband._xla import programs, shelf, waiting
from jaxband._xla.control import compiled
from tests.helpers import on_cpu

pytestmark = pytest.mark.core
on_linux = pytest.mark.skipif(not shelf.map_count(), reason="The system lists no memory maps.")


def test_a_function_is_traced_once_for_each_kind_of_arguments():
    traced = []

    @compiled
    def scaled(x, factor):
        traced.append(factor)
        return {"product": x * factor, "factor": factor}

    x = np.arange(3, dtype=np.int32)
    results = [scaled(x, factor) for factor in (1, 1.0, True, 1, 1.0)]
    assert repr(traced) == "[1, 1.0, True]"
    assert [r["product"].dtype.kind for r in results] == list("ifiif")
    assert results[2]["factor"] is True
    assert scaled(jnp.asarray(2.0), np.float16(1))["product"].dtype == np.float16
    assert scaled(np.float32(2.0), np.float16(1))["product"].dtype == np.float32


def test_a_function_that_holds_a_tracer_is_not_kept_when_leaks_are_checked():
    apply = compiled(lambda function, x: function(x))
    with jax.checking_leaks():
        assert jax.jit(lambda y: apply(lambda x: x + y, y))(1.0) == 2


def _series(x, power):
    return jnp.cumsum(jnp.sin(x) ** power)[-1]


@pytest.fixture
def own_shelf(monkeypatch):
    """A shelf apart from the programs that other tests share, and whose caches stay."""
    monkeypatch.setattr(programs, "shelf", shelf.Shelf())
    monkeypatch.setattr(jax, "clear_caches", lambda: None)
    monkeypatch.setattr(shelf, "_LATEST_KEPT", 2)
    monkeypatch.setattr(shelf, "_FULL_SHARE", 9)
    gc.freeze()  # Each release collects garbage, and need not look through all of JAX.
    yield
    gc.unfreeze()


@on_linux
@pytest.mark.usefixtures("own_shelf")
@pytest.mark.parametrize("transform", [lambda f: f, jax.vmap, jax.jacfwd], ids=["", "vmap", "jvp"])
@on_cpu
def test_a_sweep_stays_within_the_memory_maps(monkeypatch, transform):
    series, x = compiled(_series), jnp.ones((2, 2))

    def run(power):
        jax.block_until_ready(transform(lambda x: series(x, power))(x))
        return shelf.map_count()

    run(1)
    before = run(2)
    each = run(3) - before
    monkeypatch.setattr(shelf, "map_limit", lambda: 2 * (before + 2 * each))
    counts = [run(power) for power in range(4, 12)]
    assert each > 0 and counts[-1] < before + 5 * each


@pytest.mark.usefixtures("own_shelf")
def test_the_program_that_was_used_longest_ago_goes_first(monkeypatch):
    monkeypatch.setattr(shelf, "_MOST_HELD", 3)
    traced = []
    note = compiled(traced.append)
    for name in "abcadab":
        note(name)
    assert "".join(traced) == "abcdb"


@pytest.mark.usefixtures("own_shelf")
def test_maps_that_are_not_ours_clear_the_caches_once(monkeypatch):
    cleared, own = [], shelf.Shelf()
    monkeypatch.setattr(shelf, "_FULL_SHARE", 0.7)
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    monkeypatch.setattr(shelf, "map_limit", lambda: 1000)
    monkeypatch.setattr(shelf, "map_count", lambda: 800 + len(own))
    for key in range(5):
        own.get(key, object)
    assert len(cleared) == 1 and len(own) == 5


@pytest.mark.usefixtures("own_shelf")
def test_a_callers_compilation_is_a_reason_to_look(monkeypatch):
    own = shelf.Shelf()
    monkeypatch.setattr(shelf, "_LATEST_KEPT", 1)
    monkeypatch.setattr(shelf, "_FULL_SHARE", 9)
    own.get("old", object)
    own.get("new", object)
    monkeypatch.setattr(shelf, "map_count", shelf.map_limit)
    own.get("new", object)
    assert len(own) == 2
    jax.jit(lambda: 1)()
    own.get("new", object)
    assert list(own.programs) == ["new"]


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Cell(io.StringIO):
    __module__ = "ipykernel.iostream"


def _traces_slowly(seconds):
    time.sleep(seconds)
    return sys.stderr.getvalue()


@pytest.fixture
def slow_program(monkeypatch):
    """It returns what had been said by the end of its tracing."""
    monkeypatch.delenv("JAXBAND_QUIET", raising=False)
    monkeypatch.setattr(programs, "wait", waiting.Wait(patience=0.1))
    return compiled(_traces_slowly)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("stream", [Terminal, Cell])
def test_a_long_wait_is_explained_once_while_it_lasts(monkeypatch, slow_program, stream):
    monkeypatch.setattr(sys, "stderr", stream())
    assert "use_cache" in slow_program(0.3)
    slow_program(0.15)
    assert sys.stderr.getvalue().count("\n") == 1


def test_short_waits_add_up_unless_they_are_apart(monkeypatch):
    monkeypatch.delenv("JAXBAND_QUIET", raising=False)
    monkeypatch.setattr(sys, "stderr", Terminal())
    now, wait = [0.0], waiting.Wait(patience=10)
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    for pause, seconds, said in ((0, 9.99, False), (60, 9.99, False), (0.1, 0, True)):
        now[0] += pause
        with wait.compiling():
            time.sleep(0.1)
            now[0] += seconds
        assert bool(sys.stderr.getvalue()) == said


@pytest.mark.parametrize("case", ["in a log", "silenced", "under jit"])
def test_nothing_is_said(monkeypatch, slow_program, case):
    monkeypatch.setattr(sys, "stderr", io.StringIO() if case == "in a log" else Terminal())
    if case == "silenced":
        monkeypatch.setenv("JAXBAND_QUIET", "1")
    if case == "under jit":
        jax.eval_shape(lambda: len(slow_program(0.2)))
    else:
        slow_program(0.2)
    assert sys.stderr.getvalue() == ""
