"""How long a new process waits: python -m benchmarks.waiting [first sweep] [--check]

Run nothing else meanwhile. Each job has a process of its own, with JAX's compilation cache off.
`--check` only counts the kernels of the first two jobs, which do not depend on the machine's speed,
and fails if there are too many.
"""

import argparse
import functools
import itertools
import os
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.backend import get_backend

import jaxband as jb
from benchmarks import common
from jaxband._xla.shelf import map_count, map_limit

ROWS = 2000
MOST_BAND_KERNELS = 450
# The aim is 1,600. This keeps the count from growing meanwhile.
MOST_GRADIENT_KERNELS = 1900

#: Prepares its input, and returns the call that is measured.
Job = Callable[[], Callable[[], Any]]


class Wait(NamedTuple):
    """What a first call cost."""

    seconds: float
    kernels: int
    peak_gb: float


def band(cache: str | None = None) -> Callable[[], jb.Band]:
    """A default band; with a folder, after `use_cache`."""
    key = jax.random.key(0)
    data = common.paper_rows(ROWS)

    def call() -> jb.Band:
        if cache is not None:
            jb.use_cache(cache)
        return jb.confidence_band(key, data, common.START)

    return call


def _described_rows() -> tuple[np.ndarray, dict[str, Any]]:
    """Rows with a wall, a period, groups and rounding, and the options that declare those."""
    data = common.paper_rows(ROWS)
    data[:, 0] = np.round(2 * data[:, 0]) / 2
    data[:, 1] = np.abs(data[:, 1])
    options = {
        "bounds": [None, (0, None)],
        "periodic": [(-6, 6), None],
        "groups": np.arange(ROWS) // 4,
        "resolution": [0.5, 0],
    }
    return data, options


def gradient(described: bool = False, run: bool = True) -> Callable[[], Any]:
    """A default band's mean radius and its gradient in the weights, under a plain `jit`."""
    key = jax.random.key(0)
    data, options = _described_rows() if described else (common.paper_rows(ROWS), {})
    weights = jax.device_put(np.ones(ROWS, np.float32))

    @jax.jit
    @jax.value_and_grad
    def width(weights: jax.Array) -> jax.Array:
        return jb.confidence_band(key, data, common.START, weights=weights, **options).radius.mean()

    return lambda: width(weights) if run else width.lower(weights).compile()


def _kernels() -> int:
    """The fusions in all the programs that this process holds."""
    programs = get_backend().live_executables()
    modules = (module for program in programs for module in program.hlo_modules())
    return sum(module.to_string().count(" fusion(") for module in modules)


def measure(job: Job) -> Wait:
    """The cost of the job's call, which must be the first in its process."""
    call = job()
    earlier = _kernels()
    begun = time.perf_counter()
    jax.block_until_ready(call())
    seconds = time.perf_counter() - begun
    peak_gb = common.peak_memory()
    return Wait(seconds, _kernels() - earlier, peak_gb)


def _row(name: str, job: Job) -> tuple[str, ...]:
    before = common.yardstick()
    wait = common.in_fresh_process(measure, job)
    yardsticks = wait.seconds / np.mean([before, common.yardstick()])
    figures = f"{wait.seconds:.1f}", f"{yardsticks:.1f}", f"{wait.kernels:,}", f"{wait.peak_gb:.2f}"
    return name, *figures


def first() -> str:
    """The first call of each kind, on 2,000 rows in the plane."""
    described = functools.partial(gradient, described=True)
    rows = [
        _row("first default band", band),
        _row("first value and gradient in the weights, under a plain `jax.jit`", gradient),
        _row("the same with walls, a period, groups and rounding", described),
    ]
    with tempfile.TemporaryDirectory() as folder:
        cached = functools.partial(band, folder)
        common.in_fresh_process(measure, cached)
        rows.append(_row("first band of a later process, after `jb.use_cache()`", cached))
    return common.table(("job", "s", "× yardstick", "kernels", "peak GB"), rows)


def _many_bands() -> tuple[int, int, float]:
    """The number of bands, the most memory maps that were held, and the peak GB."""
    key = jax.random.key(0)
    methods = (None, jb.LinearBootstrap(), jb.StabilizedBootstrap(), jb.PluginSDE(), jb.Bootstrap())
    maps = []
    for num_points, dimension, method in itertools.product(range(16, 26), range(2, 6), methods):
        data = common.paper_rows(500, dimension)
        start = np.pad(common.START, (0, dimension - 2))
        jb.confidence_band(key, data, start, 5.0, method=method, num_points=num_points)
        maps.append(map_count())
    return len(maps), max(maps), common.peak_memory()


def sweep() -> str:
    """200 bands in one process, each of which is another program. It takes most of an hour."""
    count, maps, peak_gb = common.in_fresh_process(_many_bands)
    row = count, f"{maps:,}", f"{map_limit():,}", f"{peak_gb:.2f}"
    return common.table(("different bands", "most memory maps", "allowed", "peak GB"), [row])


def check() -> bool:
    """Whether both counts are within their limits."""
    # Kernels are formed before LLVM optimises them, and need no record of their source.
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
    jobs = {
        "default band": (band, MOST_BAND_KERNELS),
        "value and gradient": (functools.partial(gradient, run=False), MOST_GRADIENT_KERNELS),
    }
    within = []
    for name, (job, limit) in jobs.items():
        kernels = common.in_fresh_process(measure, job).kernels
        print(f"{name}: {kernels:,} kernels, of at most {limit:,}", flush=True)
        within.append(0 < kernels <= limit)
    return all(within)


def main() -> None:
    parts = {"first": first, "sweep": sweep}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["first"])
    parser.add_argument("--check", action="store_true")
    arguments = parser.parse_args()
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    os.environ["JAXBAND_QUIET"] = "1"
    if arguments.check:
        sys.exit(0 if check() else 1)
    print(common.in_fresh_process(common.hardware), end="\n\n")
    for name in arguments.parts:
        print(parts[name](), flush=True)


if __name__ == "__main__":
    main()
