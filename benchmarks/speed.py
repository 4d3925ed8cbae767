"""Speed and memory on the device at hand: python -m benchmarks.speed [jobs sizes peers scaling]

Run nothing else meanwhile. Each job has a process of its own, with no compilation cache.
"""

import argparse
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxband as jb
from benchmarks import common, peers
from benchmarks.peers import DRAWS, HORIZON, N

PAPER = {"bandwidth": common.paper_bandwidth(N), "num_draws": DRAWS}


def measure(n: int, dimension: int, starts: int, options: dict[str, Any]) -> tuple[float, ...]:
    """Seconds of the first plain call and of a warm one, and the process's peak GB."""
    data, start = common.paper_rows(n, dimension), np.pad(common.START, (0, dimension - 2))
    if starts > 1:
        start = start - np.linspace(0, 1, starts)[:, None] * np.eye(dimension)[0]
    key = jax.random.key(0)

    def call() -> jb.Band:
        return jb.confidence_band(key, data, start, HORIZON, **options)

    first = common.seconds(call, 1, warm=False)
    warm = common.seconds(call, 9 if n * starts <= 10**4 else 3 if starts == 1 else 1, warm=False)
    return first, warm, common.peak_memory()


def gradient() -> tuple[float, ...]:
    """As `measure`, for the mean radius of a default band on 2,000 rows and its gradient."""
    data, key = jax.device_put(common.paper_rows(2000)), jax.random.key(0)

    @jax.jit
    @jax.value_and_grad
    def width(data: jax.Array) -> jax.Array:
        return jb.confidence_band(key, data, common.START, HORIZON).radius.mean()

    first, warm = (common.seconds(lambda: width(data), k, warm=False) for k in (1, 5))
    return first, warm, common.peak_memory()


def groups() -> tuple[float, float]:
    """Seconds for a default band on 2,000 rows, and then for eleven more of 400 to 10,000 rows."""
    key, sizes = jax.random.key(0), np.geomspace(400, 10_000, 11).astype(int)
    first, *others = (common.paper_rows(n, seed=n) for n in (2000, *sizes))

    def bands(samples: list[np.ndarray]) -> list[jax.Array]:
        return [jb.confidence_band(key, data, common.START).center for data in samples]

    return common.seconds(lambda: bands([first]), 1, False), common.seconds(
        lambda: bands(others), 1, False
    )


def _beside_yardstick(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result from a fresh process, and the mean of the yardstick's times before and after."""
    before, result = common.yardstick(), common.in_fresh_process(function, *arguments)
    return result, (before + common.yardstick()) / 2


def _report(jobs: dict[str, tuple[Any, ...]]) -> None:
    rows = []
    for name, job in jobs.items():
        (first, warm, memory), unit = _beside_yardstick(measure if job else gradient, *job)
        times = f"{warm:.3f}", f"{warm / unit:.2f}", f"{first:.1f}", f"{first / unit:.0f}"
        rows.append((name, *times, f"{memory:.2f}"))
    header = ("job", "warm, s", "× yardstick", "first call, s", "× yardstick", "peak GB")
    print(common.table(header, rows), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["jobs", "sizes", "peers", "scaling"])
    tables = parser.parse_args().tables
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    unit = common.yardstick()
    print(f"{common.in_fresh_process(common.hardware)}; the yardstick takes {unit:.2f} s\n")
    if "jobs" in tables:
        methods = (jb.SmoothedBootstrap(), jb.PluginSDE(), jb.LinearBootstrap())
        jobs = {f"`{type(m).__name__}`": (N, 2, 1, {"method": m, **PAPER}) for m in methods}
        jobs |= {f"defaults, n = {n:,}": (n, 2, 1, {}) for n in (500, 2000, N, 10**6)}
        jobs |= {"200 starts, n = 2,000": (2000, 2, 200, {}), "value and gradient, n = 2,000": ()}
        _report(jobs)
    if "sizes" in tables:
        seconds, unit = _beside_yardstick(groups)
        times = zip(("the first band", "eleven more"), seconds, strict=True)
        rows = [(name, f"{time:.2f}", f"{time / unit:.1f}") for name, time in times]
        print(common.table(("groups of different sizes", "s", "× yardstick"), rows), flush=True)
    if "peers" in tables:
        print(common.in_fresh_process(peers.compare, unit), flush=True)
    if "scaling" in tables:
        jobs = {f"n = {n:,}": (n, 2, 1, {}) for n in (10**5, 10**7)}
        jobs |= {f"d = {d}, n = 100,000": (10**5, d, 1, {}) for d in (3, 5, 10)}
        _report(jobs)


if __name__ == "__main__":
    main()
