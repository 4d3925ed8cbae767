"""Set-up for every test. The suite spends its time compiling, so XLA is told to hurry."""

import gc
import importlib.metadata
import os
import tempfile

# The fusion emitters of this series take half as long again to compile.
_SERIES_WITH_SLOW_EMITTERS = importlib.metadata.version("jaxlib").startswith("0.10.")
os.environ["XLA_FLAGS"] = " ".join(
    [
        os.environ.get("XLA_FLAGS", ""),
        "--xla_force_host_platform_device_count=4",
        "--xla_cpu_parallel_codegen_split_count=1",
        "--xla_cpu_use_fusion_emitters=false" * _SERIES_WITH_SLOW_EMITTERS,
    ]
)
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
os.environ["MPLBACKEND"] = "agg"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its idle threads spin, and starve the other workers
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    # Workers inherit the variable, so that a program is compiled once in a run.
    _cache = tempfile.TemporaryDirectory(prefix="jaxband-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    # With a core of its own, a worker never waits for threads that another one holds up.
    _cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {_cores[int(os.environ["PYTEST_XDIST_WORKER"][2:]) % len(_cores)]})

import jax
import pytest

import jaxband as jb
from jaxband._api import kde as estimates
from jaxband._api import request as requests
from jaxband._clusters.relief import Relief

# As strict as a caller can be: the library must not rely on implicit promotion outside itself.
jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(100_000, 50, 100)  # tracing makes many objects, and few cycles


@pytest.fixture
def x64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def optimized():
    """For a test that runs for longer than it compiles."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


def _optimizing(function, wanted):
    def call(*arguments):
        hurried = jax.config.read("jax_disable_most_optimizations")
        jax.config.update("jax_disable_most_optimizations", hurried and not wanted(*arguments))
        try:
            return function(*arguments)
        finally:
            jax.config.update("jax_disable_most_optimizations", hurried)

    return call


def _is_plain(sample):
    return sample.dimension == 2 and sample.padded and sample.domain.is_open and not sample.sources


def _is_plainest_band(request, *_):
    default = isinstance(request.method, jb.AdaptiveBootstrap) and request.problem.horizon is None
    return default and _is_plain(request.density.surface.sample)


# Many tests share the plainest band's two programs, which are ten times as slow unoptimised. JAX
# keeps whichever version was compiled first, so every test must ask for the fast one.
requests.Request.run = _optimizing(requests.Request.run, _is_plainest_band)
requests.estimate = estimates.estimate = _optimizing(
    estimates.estimate, lambda data, name, *_: isinstance(name, str) and _is_plain(data.sample)
)
# The same goes for the programs of the default clusters in the plane.
Relief.paged = _optimizing(
    Relief.paged, lambda relief, *_: relief.is_adaptive and relief.dimension == 2
)
