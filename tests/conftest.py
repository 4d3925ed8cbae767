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
        "--xla_gpu_autotune_level=0 --xla_gpu_enable_triton_gemm=false",
        "--xla_cpu_parallel_codegen_split_count=1",
        "--xla_cpu_use_fusion_emitters=false" * _SERIES_WITH_SLOW_EMITTERS,
    ]
)
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # workers share a GPU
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
from tests.helpers import KEY, START, sample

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


@pytest.fixture(scope="session", autouse=True)
def _commonest_programs():
    """Many tests share these, which run ten times as slowly unless they are optimised.

    JAX keeps whichever version was compiled first. A run of a few tests, without workers, does not
    wait for them, and nor does one on an accelerator.
    """
    if "PYTEST_XDIST_WORKER" not in os.environ or jax.default_backend() != "cpu":
        return
    jax.config.update("jax_disable_most_optimizations", False)
    jb.confidence_band(KEY, sample(), START)
    jb.landscape(KEY, sample())
    jax.config.update("jax_disable_most_optimizations", True)
