"""Speed and memory on the device at hand: python -m benchmarks.speed [jobs peers scaling]

Run nothing else meanwhile. Each job has a process of its own, with no compilation cache.
"""

import argparse
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxband as jb
from benchmarks import baselines, common

N, HORIZON, DRAWS = 10_000, 25.0, 500
PAPER = {"bandwidth": common.paper_bandwidth(N), "num_draws": DRAWS}


def _data(n: int, dimension: int = 2) -> np.ndarray:
    rng = np.random.default_rng(0)
    data = rng.standard_normal((n, dimension), np.float32) * np.float32(0.8**0.5)
    data[:, 0] += np.where(rng.random(n) < 0.5, -1.5, 1.5)
    return data


def measure(n: int, dimension: int, starts: int, options: dict[str, Any]) -> tuple[float, ...]:
    """Seconds of the first plain call and of a warm one, and the process's peak GB."""
    data, start = _data(n, dimension), np.pad(common.START, (0, dimension - 2))
    if starts > 1:
        start = start - np.linspace(0, 1, starts)[:, None] * np.eye(dimension)[0]
    key = jax.random.key(0)

    def call() -> jb.Band:
        return jb.confidence_band(key, data, start, HORIZON, **options)

    first = common.seconds(call, 1, warm=False)
    warm = common.seconds(call, 9 if n * starts <= 10**4 else 3 if starts == 1 else 1, warm=False)
    return first, warm, common.peak_memory()


def _report(jobs: dict[str, tuple[Any, ...]], unit: float) -> None:
    rows = []
    for name, job in jobs.items():
        first, warm, memory = common.in_fresh_process(measure, *job)
        rows.append(
            (
                name,
                f"{warm:.3f}",
                f"{warm / unit:.3f}",
                f"{first:.1f}",
                f"{first / unit:.1f}",
                f"{memory:.2f}",
            )
        )
    header = ("job", "warm, s", "× yardstick", "first call, s", "× yardstick", "peak GB")
    print(common.table(header, rows), flush=True)


def peers(unit: float) -> str:
    """500 smoothed-bootstrap lines four ways, and the rate of the exact kernel sum."""
    data, h, start = _data(N), PAPER["bandwidth"], jnp.array(common.START)
    key, smoothed = jax.random.key(0), {"method": jb.SmoothedBootstrap(), **PAPER}
    band = jb.confidence_band(key, data, start, HORIZON, shape=jb.Constant(), **smoothed)
    exact = jb.gradient_line(jb.kde(data, bandwidth=h), start, HORIZON)

    def error(line: Any, times: Any) -> str:
        return f"{np.linalg.norm(line - exact(times), axis=1).max() / band.radius[-1]:.2%}"

    euler = baselines.numpy_line(data.astype(float), h, common.START, HORIZON)
    results = {
        "the paper's recipe in NumPy (5 draws timed, × 100)": (
            100
            * common.seconds(
                lambda: baselines.numpy_draws(data.astype(float), h, common.START, HORIZON, 5),
                1,
                False,
            ),
            error(euler, np.linspace(0.01, HORIZON, len(euler))),
        ),
        "`gaussian_kde`, `grad`, `vmap`": (
            common.seconds(lambda: baselines.obvious_draws(data, h, start, HORIZON, DRAWS), 1),
            error(baselines.obvious_line(data, h, start, HORIZON), np.arange(1.0, 26)),
        ),
        "yardstick.c (kernel sums alone)": (unit, "—"),
        "jaxband (the whole band)": (
            common.seconds(
                lambda: jb.confidence_band(
                    key, data, start, HORIZON, shape=jb.Constant(), **smoothed
                )
            ),
            "under 1%, by test",
        ),
    }
    rows = [
        (name, f"{time:.2f}", f"{time / unit:.2f}", gap) for name, (time, gap) in results.items()
    ]
    density, points = jb.kde(data, bandwidth=h), _data(N)
    rate = N * len(points) / common.seconds(lambda: density.gradient(points))
    return (
        common.table(("implementation", "s", "× yardstick", "error / radius"), rows)
        + f"\nThe exact sum makes {rate / 1e6:.0f} million kernel evaluations a second; the "
        f"yardstick makes {500 * 150 * 10_000 / unit / 1e6:.0f} million.\n"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["jobs", "peers", "scaling"])
    tables = parser.parse_args().tables
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    unit = common.yardstick()
    print(f"{common.in_fresh_process(common.hardware)}; the yardstick takes {unit:.2f} s\n")
    if "jobs" in tables:
        methods = (jb.SmoothedBootstrap(), jb.PluginSDE(), jb.LinearBootstrap())
        jobs = {f"`{type(m).__name__}`": (N, 2, 1, {"method": m, **PAPER}) for m in methods}
        _report(jobs | {f"defaults, n = {n:,}": (n, 2, 1, {}) for n in (N, 10**6)}, unit)
    if "peers" in tables:
        print(common.in_fresh_process(peers, unit), flush=True)
    if "scaling" in tables:
        jobs = {f"n = {n:,}": (n, 2, 1, {}) for n in (10**5, 10**7)}
        jobs |= {f"d = {d}, n = 100,000": (10**5, d, 1, {}) for d in (3, 5, 10)}
        jobs["100 starts, 10,000 draws, n = 10,000"] = (N, 2, 100, {"num_draws": 10_000})
        _report(jobs, unit)


if __name__ == "__main__":
    main()
