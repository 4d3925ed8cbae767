"""What a GPU would have to do, from its compiler: python -m benchmarks.gpu [--check] [jobs]

No card is needed, and nothing is timed. Each job is compiled for a T4, and its optimised program is
walked: a loop counts as often as its trip count says, and a branch as often as a run of the same
program on the CPU took it. It needs Python 3.13 and the `gpu-counts` extra.
"""

import argparse
import collections
import contextlib
import json
import os
import pathlib
import re
import sys
import tempfile
import traceback
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

os.environ |= {
    "JAX_PLATFORMS": "cpu",
    "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
    "TF_CPP_MIN_LOG_LEVEL": "3",
}

import jax
import numpy as np
from jax.experimental import topologies
from jax.interpreters import mlir

import jaxband as jb
from benchmarks import common

# The card's figures are approximate, which is enough for counting launches and bytes.
T4 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 49152,
    "shared_memory_per_core": 65536,
    "shared_memory_per_block_optin": 65536,
    "threads_per_core_limit": 1024,
    "core_count": 40,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "memory_bandwidth": 320 * 10**9,
    "l2_cache_size": 2**22,
    "clock_rate_ghz": 1.59,
    "device_memory_size": 15 * 10**9,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
}
FREE = {
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "opt-barrier",
    "after-all",
}
KEY, STARTS = jax.random.key(0), np.float32(common.START - np.linspace([0, 0], [1, 0], 100))


class Job(NamedTuple):
    """A function of the data, and the limits that `--check` holds it to."""

    function: Callable[[jax.Array], Any]
    rows: int = 10_000
    gradient: bool = False
    limits: tuple[float, float] = (np.inf, np.inf)


def _band(start: Any = common.START, **options: Any) -> Callable[[jax.Array], jb.Band]:
    return lambda data: jb.confidence_band(KEY, data, start, **options)


def _mapped(data: jax.Array) -> jb.Band:
    return jax.vmap(lambda start: _band(start)(data))(STARTS)


JOBS = {
    "default": Job(_band(), limits=(3000, 20)),
    "gradient": Job(_band(), gradient=True, limits=(12_000, np.inf)),
    "100 starts": Job(_band(STARTS)),
    "20,000 draws": Job(_band(num_draws=20_000)),
    **{
        f"{method.__name__}, {draws:,} draws": Job(_band(method=method(), num_draws=draws))
        for method, draws in (
            (jb.StabilizedBootstrap, 1000),
            (jb.LinearBootstrap, 1000),
            (jb.PluginSDE, 1000),
            (jb.Bootstrap, 2000),
            (jb.SmoothedBootstrap, 2000),
        )
    },
    "100 starts, a million rows": Job(_band(STARTS), 10**6),
    "the same by vmap": Job(_mapped, 10**6),
}


def card() -> jax.Device:
    """A T4 that is not there. Its Cholesky factors are one library call, as cuSOLVER's would be."""
    fields = " ".join(f"{name}: {value}" for name, value in T4.items())
    config = f"gpu_device_info {{ {fields} cuda_compute_capability {{ major: 7 minor: 5 }} }} "
    config += 'platform_name: "CUDA" dnn_version_info { major: 9 minor: 10 }'
    topology = topologies.get_topology_desc("", "cuda", target_config=config, topology="1x1x1")
    # The real ones cannot be compiled without a card.
    stand_in = mlir.lower_fun(lambda m: jax.lax.optimization_barrier(m * 2), multiple_results=False)
    mlir.register_lowering(jax.lax.linalg.cholesky_p, stand_in, platform="cuda")
    return topology.devices[0]


@contextlib.contextmanager
def _for_a_gpu(seen: dict[str, list[bool]] | None = None) -> Iterator[None]:
    """Trace as on a GPU, with each branch named after its place. `seen` collects the choices."""
    cond, visits = jax.lax.cond, collections.Counter[str]()

    def named(flag: jax.Array, *branches: Any) -> Any:
        frames = [
            f"{f.name}{f.lineno}" for f in traceback.extract_stack() if "jaxband/" in f.filename
        ]
        visits[place := "".join(frames)] += 1  # Derivative rules share a place among their uses.
        name = f"branch{zlib.crc32(f'{place}{visits[place]}'.encode())}"
        if seen is not None:
            jax.debug.callback(lambda taken: seen[name].append(bool(taken)), flag)
        with jax.named_scope(name):
            return cond(flag, *branches)

    jax.clear_caches()
    with (
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.object(jax.lax, "cond", named),
    ):
        yield


def count(program: str, taken: dict[str, float]) -> np.ndarray:
    """The launches and host synchronisations of an optimised program's text."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.-]+) \(.*\{\n((?:  .*\n)+)", program, re.M))

    def of(name: str) -> np.ndarray:
        return sum(map(of_instruction, bodies[name].splitlines()), np.zeros(2))

    def of_instruction(line: str) -> np.ndarray:
        kind = re.search(r" = .*? ([a-z-]+)\(", line)[1]
        called = re.findall(r"(?:body|condition|to_apply|calls)=%?([\w.-]+)", line)
        if kind == "while":
            if "known_trip_count" not in line:
                return np.full(2, np.inf)  # It makes the host wait in each round.
            loop = json.loads(line.split("backend_config=")[1])["known_trip_count"]
            return int(loop["n"]) * of(re.search(r"body=%?([\w.-]+)", line)[1])
        if kind == "conditional":
            share = taken.get(re.findall(r"branch\d+", line)[-1], 0)
            no, yes = re.findall(r"[\w.-]+", re.search(r"branch_computations=\{(.*?)\}", line)[1])
            return (
                np.array([0, 1])
                + (share * of(yes) if share else 0)
                + ((1 - share) * of(no) if share < 1 else 0)
            )
        if kind == "call":
            return of(called[0])
        return np.array([kind not in FREE and not kind.endswith("-done"), 0])

    return of(re.search(r"^ENTRY %?([\w.-]+)", program, re.M)[1])


def measure(name: str) -> tuple[float, float, float]:
    """Launches, synchronisations and GiB. For a million rows, the last alone."""
    job, device = JOBS[name], card()

    def width(data: jax.Array) -> jax.Array:
        return job.function(data).radius.mean()

    function = jax.value_and_grad(width) if job.gradient else job.function
    shape = jax.ShapeDtypeStruct(
        (job.rows, 2), "f4", sharding=jax.sharding.SingleDeviceSharding(device)
    )
    with _for_a_gpu(), tempfile.TemporaryDirectory() as folder:
        traced = jax.jit(function).lower(shape)
        # The assembler's optimisations take time, and change no count.
        program = traced.compile(
            {"xla_dump_to": folder, "xla_gpu_disable_gpuasm_optimizations": True}
        )
        text = next(pathlib.Path(folder).glob("*after_optimizations.txt")).read_text()
    sizes = program.memory_analysis()
    memory = sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes
    if job.rows > 10_000:
        return np.nan, np.nan, memory / 2**30
    seen = collections.defaultdict(list)
    with _for_a_gpu(seen):
        hurried = jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})
        jax.block_until_ready(hurried(common.paper_rows(job.rows)))
    jax.effects_barrier()
    taken = {branch: float(np.mean(choices)) for branch, choices in seen.items()}
    return *count(text, taken), memory / 2**30


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    parser.add_argument("--check", action="store_true", help="fail if a job is over its limits")
    given = parser.parse_args()
    print(f"Compiled for a T4 by jax {jax.__version__}\n")
    print(common.table(("job", "kernel launches", "host synchronisations", "GiB"), []), end="")
    for name in given.jobs:
        *counts, memory = common.in_fresh_process(measure, name)
        cells = ["" if np.isnan(value) else f"{value:,.0f}" for value in counts]
        print("|", " | ".join([name, *cells, f"{memory:.2f}"]), "|", flush=True)
        if given.check and np.any(np.greater(counts, JOBS[name].limits)):
            sys.exit(f"{name} is over its limits of {JOBS[name].limits}.")


if __name__ == "__main__":
    main()
