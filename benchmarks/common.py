"""What the benchmarks share: the test densities, resumable studies, timing and tables."""

import argparse
import json
import multiprocessing
import os
import pathlib
import pickle
import platform
import time
import warnings
import zlib
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

import jaxband as jb

HERE = pathlib.Path(__file__).parent
OUT = HERE / "out"
RECORDS = ("held", "held_trace", "largest_radius", "status")
CASES = json.loads((HERE / "mixtures.json").read_text())
START, HORIZONS, SIZES = CASES["paper"]["start"], (2.0, 5.0, 10.0, 25.0), (2000, 5000, 10_000)

warnings.simplefilter("ignore", jb.BandWarning)


def mixture(case: dict[str, Any], components: int = 0) -> jb.GaussianMixture:
    """A case's density; padded with empty components, cases share one compiled program."""
    weights, extra = list(case["weights"]), max(0, components - len(case["weights"]))
    rows = [*range(len(weights)), *[0] * extra]
    means, covariances = np.array(case["means"]), np.array(case["covariances"])
    return jb.GaussianMixture(weights + [0.0] * extra, means[rows], covariances[rows])


def paper_mixture(dimension: int = 2) -> jb.GaussianMixture:
    """The paper's two components, in any dimension."""
    mean = 1.5 * np.eye(dimension)[0]
    return jb.GaussianMixture([0.5, 0.5], [-mean, mean], [0.8 * np.eye(dimension)] * 2)


def paper_rows(n: int, dimension: int = 2, seed: int = 0) -> np.ndarray:
    """A sample of it in float32, made by NumPy so that nothing is compiled for it."""
    rng = np.random.default_rng(seed)
    data = rng.standard_normal((n, dimension), np.float32) * np.float32(0.8**0.5)
    data[:, 0] += np.where(rng.random(n) < 0.5, -1.5, 1.5)
    return data


def paper_bandwidth(n: int) -> float:
    """The paper's h."""
    return 0.6 * n**-0.15


def length(points: np.ndarray) -> float:
    """Of the line through some points."""
    return float(np.linalg.norm(np.diff(points, axis=0), axis=1).sum())


def girth(band: jb.Band) -> float:
    """The radius of a ball as large as the band's largest cross-section."""
    axes = np.asarray(band.axes, np.float64)
    return float(np.abs(np.linalg.det(axes)).max() ** (1 / axes.shape[-1]))


def worst_miss(band: jb.Band, true: np.ndarray, rest: np.ndarray) -> float:
    """The least factor on the cross-sections with which the band would hold the whole true line.

    `true` is that line at the band's times, and `rest` its later points, up to its mode.
    """
    errors = np.subtract(true, band.center, dtype=np.float64)[1:, :, None]
    later = np.subtract(rest, band.center[-1], dtype=np.float64)[:, :, None]
    both = np.linalg.solve(band.axes[1:], errors), np.linalg.solve(band.axes[-1], later)
    return float(np.linalg.norm(np.vstack(both), axis=1).max())


def rest_of(line: jb.Line, time: float) -> np.ndarray:
    """A line's points from a time on, and its mode."""
    times = np.asarray(line.times)
    return np.asarray(line.points)[times >= min(time, times[-1])]


def hardware() -> str:
    """The device and versions that a figure was measured on."""
    info, name = pathlib.Path("/proc/cpuinfo"), platform.processor()
    if info.exists() and "model name" in info.read_text():
        name = info.read_text().split("model name")[1].split("\n")[0].strip("\t: ")
    device = jax.devices()[0].device_kind
    return f"{device}; {os.cpu_count()} cores of {name}; jax {jax.__version__}"


def table_row(cells: Sequence[Any]) -> str:
    """One line of a Markdown table."""
    return "| " + " | ".join(map(str, cells)) + " |\n"


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table."""
    return "".join(map(table_row, [header, ["---"] * len(header), *rows]))


def seconds(function: Callable[[], Any], repeats: int = 5, warm: bool = True) -> float:
    """The median time of a call."""
    times = []
    for _ in range(repeats + warm):
        begun = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - begun)
    return float(np.median(times[warm:]))


def peak_memory() -> float:
    """The most GB that this process has held on the host."""
    import resource

    status = pathlib.Path("/proc/self/status")
    if status.exists() and "VmHWM" in status.read_text():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    unit = 1 if platform.system() == "Darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call in a new interpreter, so that compilation and peak memory are the call's own."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def run_parts(description: str, functions: Sequence[Callable[[], str]]) -> None:
    """Print the result of each function named on the command line, or of all."""
    parts = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(parts))
    names = parser.parse_args().parts
    print(in_fresh_process(hardware), end="\n\n")
    for name in names:
        print(in_fresh_process(parts[name]), flush=True)


def _pin(counter: Any) -> None:
    with counter.get_lock():
        number, counter.value = counter.value, counter.value + 1
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), {cores[number % len(cores)]})


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(function: Callable[[Any], Any], jobs: Sequence[Any]) -> list[Any]:
    """`function` of each job: in one process a core on a CPU, and else in turn."""
    if not jobs or jax.default_backend() != "cpu":
        return [function(job) for job in jobs]
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its threads spin, and would share one core
    context, workers = multiprocessing.get_context("spawn"), min(_cores(), len(jobs), 8)
    with context.Pool(workers, _pin, (context.Value("i", 0),)) as pool:
        return pool.map(function, jobs, chunksize=1)


def label(job: Sequence[Any]) -> str:
    """A job's name, for its file and its seed."""
    return "-".join(map(str, job))


def _save(job: tuple[Callable[..., Any], pathlib.Path, tuple[Any, ...]]) -> None:
    function, path, arguments = job
    begun, partial = time.perf_counter(), path.with_suffix(".partial")
    partial.write_bytes(pickle.dumps(function(*arguments)))
    partial.rename(path)
    print(f"{path.stem}: {time.perf_counter() - begun:.0f} s", flush=True)


def saved(
    folder: str, function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]
) -> dict[Any, Any]:
    """`function(*job)` for each job. One with a result in that folder of `OUT` is not run again."""
    (OUT / folder).mkdir(parents=True, exist_ok=True)
    paths = {job: OUT / folder / f"{label(job)}.pickle" for job in jobs}
    in_parallel(_save, [(function, path, job) for job, path in paths.items() if not path.exists()])
    return {job: pickle.loads(path.read_bytes()) for job, path in paths.items()}


def seeded(*names: Any) -> tuple[np.random.Generator, jax.Array]:
    """A generator for a trial's sample and a key for its analysis, from the trial's names."""
    seed = zlib.crc32(repr(names).encode()) // 2
    return np.random.default_rng(seed), jax.random.key(seed)


def pooled(studies: Iterable[jb.CoverageStudy]) -> jb.CoverageStudy:
    """The trials of several studies as one."""
    studies = list(studies)
    parts = {name: np.concatenate([getattr(s, name) for s in studies]) for name in RECORDS}
    return jb.CoverageStudy((), (), 0.0, **parts)
