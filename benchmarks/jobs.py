"""The calls that are timed. They use public names alone, so an earlier release can run them too."""

import functools
import itertools
import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxband as jb
from benchmarks import common
from benchmarks.common import START

N, HORIZON, DRAWS = 10_000, 25.0, 500
#: What the manual advises for a caller's own `jit`. A CPU ignores them.
GPU_OPTIONS = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}

#: Does the job once, and returns a number that sums up its result.
Call = Callable[[], Any]


class Timing(NamedTuple):
    """What a job cost in a new process, and what it found."""

    first: float
    warm: float
    peak_gb: float
    #: The most that it held on an accelerator; zero on a CPU.
    device_gb: float
    result: float


def _bands(rows: int, starts: int = 0, **options: Any) -> Call:
    data, key = common.paper_rows(rows), jax.random.key(0)
    start = data[:starts] if starts else START
    return lambda: np.nanmean(jb.confidence_band(key, data, start, **options).radius)


def _of_the_paper(method: jb.Method) -> Call:
    h = common.paper_bandwidth(N)
    return _bands(N, horizon=HORIZON, method=method, bandwidth=h, num_draws=DRAWS)


def _new_sizes() -> Call:
    calls = itertools.cycle([_bands(rows) for rows in range(2000, 2020)])
    return lambda: next(calls)()


def _gradient() -> Call:
    data, key = common.paper_rows(2000), jax.random.key(0)

    @functools.partial(jax.jit, compiler_options=GPU_OPTIONS)
    @jax.value_and_grad
    def width(weights: jax.Array) -> jax.Array:
        return jb.confidence_band(key, data, START, weights=weights).radius.mean()

    return lambda: np.linalg.norm(width(np.ones(len(data), np.float32))[1])


def _landscape() -> Call:
    data, key = common.paper_rows(N), jax.random.key(0)
    return lambda: jb.landscape(key, data).shares.low[0]


#: Each prepares its input, and returns the call.
JOBS: dict[str, Callable[[], Call]] = {
    "default band": lambda: _bands(2000),
    "new sizes": _new_sizes,
    "a million rows": lambda: _bands(10**6),
    "200 starts": lambda: _bands(2000, starts=200),
    "SmoothedBootstrap": lambda: _of_the_paper(jb.SmoothedBootstrap()),
    "Bootstrap": lambda: _of_the_paper(jb.Bootstrap()),
    "PluginSDE": lambda: _of_the_paper(jb.PluginSDE()),
    "LinearBootstrap": lambda: _of_the_paper(jb.LinearBootstrap()),
    "gradient": _gradient,
    "landscape": _landscape,
}


def _timed(name: str, prepare: Callable[[], object] | None) -> Timing:
    if prepare is not None:
        prepare()
    call = JOBS[name]()
    begun = time.perf_counter()
    result = float(call())
    first = time.perf_counter() - begun
    warm = common.seconds(call, 1, warm=False)
    if warm < 1:
        warm = common.seconds(call, 9, warm=False)
    on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
    return Timing(first, warm, common.peak_memory(), on_device / 1e9, result)


def measure(name: str, prepare: Callable[[], object] | None = None) -> Timing:
    """A job in a new process, which first calls `prepare`. JAX's compilation cache is off."""
    os.environ |= {"JAX_ENABLE_COMPILATION_CACHE": "false", "JAXBAND_QUIET": "1"}
    return common.in_fresh_process(_timed, name, prepare)
