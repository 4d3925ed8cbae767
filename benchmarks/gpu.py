"""What a GPU would need, from its compiler: python -m benchmarks.gpu [--check] [jobs]

No card is needed, and nothing is timed. Each job is the call that a user makes, laid out for an
accelerator. Its programs are compiled for a T4, and the largest gives its memory. They are run on
the CPU to count how often the host would wait: for each program, each branch, and each round of a
loop whose length is not known. It needs Python 3.13 and the `gpu-counts` extra.
"""

import argparse
import collections
import contextlib
import math
import os
import sys
import traceback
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
from jaxband._xla.programs import Program

# The card's figures are approximate, which is enough for counting bytes.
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
KEY = jax.random.key(0)


class _Seen(Exception):
    """The last program of a job that is not run has been seen."""


class Job(NamedTuple):
    """A function of the data, and the limits that `--check` holds it to."""

    function: Callable[[Any], Any]
    rows: int
    columns: int = 2
    most_gib: float = 1.0
    #: None for a job that is compiled, and not run.
    most_waits: float | None = None
    under_jit: bool = False


def _bands(starts: int, **options: Any) -> Callable[[Any], jb.Band]:
    def call(data: Any) -> jb.Band:
        points = common.paper_rows(starts, data.shape[1], seed=1)
        return jb.confidence_band(KEY, data, points[0] if starts == 1 else points, **options)

    return call


def _mapped(data: jax.Array) -> jb.Band:
    return jax.vmap(lambda start: jb.confidence_band(KEY, data, start))(common.paper_rows(100))


def _described(rows: int, columns: int) -> dict[str, Any]:
    return {
        "groups": np.arange(rows) // 5,
        "periodic": {0: (-9, 9), 1: (-9, 9)},
        "bounds": dict.fromkeys(range(2, columns), (-9, 9)),
    }


JOBS = {
    "default": Job(_bands(1), 10_000, most_waits=20),
    "2 starts": Job(_bands(2), 500, most_waits=20),
    "2 starts, groups": Job(_bands(2, groups=np.arange(500) // 5, num_draws=500), 500, 4),
    "200 starts": Job(_bands(200), 10_000),
    "200 starts, 8 columns": Job(_bands(200), 10_000, 8),
    "the same with groups, periods and walls": Job(_bands(200, **_described(10_000, 8)), 10_000, 8),
    "100 starts": Job(_bands(100), 10**6, most_gib=2),
    "the same under jit": Job(_bands(100), 10**6, most_gib=2, under_jit=True),
    "the same by vmap": Job(_mapped, 10**6, most_gib=2, under_jit=True),
    "landscape": Job(lambda data: jb.landscape(KEY, data), 10_000, most_waits=200),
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


def _gib(function: Any, arrays: list[Any], device: jax.Device) -> float:
    """What a jitted function holds on the device."""
    there = jax.sharding.SingleDeviceSharding(device)
    shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=there) for array in arrays]
    # The assembler's optimisations take time, and change no size.
    program = function.lower(*shapes).compile({"xla_gpu_disable_gpuasm_optimizations": True})
    sizes = program.memory_analysis()
    total = sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes
    return total / 2**30


@contextlib.contextmanager
def _counting_flags(waits: collections.Counter) -> Iterator[None]:
    """Count each flag that a program would hand to the host."""
    cond, while_loop = jax.lax.cond, jax.lax.while_loop

    def counted(flag: jax.Array) -> jax.Array:
        jax.debug.callback(lambda _: waits.update(["flags"]), flag)
        return flag

    def counted_cond(flag: jax.Array, *rest: Any) -> Any:
        # diffrax's own branches are on constants, and so are compiled away.
        is_ours = "diffrax" not in traceback.extract_stack(limit=2)[0].filename
        return cond(counted(flag) if is_ours else flag, *rest)

    def counted_loop(goes_on: Callable[[Any], jax.Array], step: Any, state: Any) -> Any:
        counted(goes_on(state))
        return while_loop(goes_on, lambda old: (new := step(old), counted(goes_on(new)))[0], state)

    with mock.patch.multiple(jax.lax, cond=counted_cond, while_loop=counted_loop):
        yield


def measure(name: str) -> tuple[float, float]:
    """The GiB of the job's largest program, and its waits; NaN if it is not run."""
    job, device = JOBS[name], card()
    data = common.paper_rows(job.rows, job.columns)
    waits = collections.Counter[str]()
    programs: dict[Program, list[Any]] = {}
    run = Program.run

    def recorded(program: Program, arrays: list[Any], store: None) -> Any:
        programs[program] = arrays
        waits.update(["programs"])
        if job.most_waits is None and program.source.name == "_confidence_band":
            raise _Seen
        return run(program, arrays, store)

    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        if job.under_jit:
            return _gib(jax.jit(job.function), [data], device), math.nan
        with (
            mock.patch.object(Program, "run", recorded),
            _counting_flags(waits),
            contextlib.suppress(_Seen),
        ):
            job.function(data)
        jax.effects_barrier()
        jax.clear_caches()
        gib = max(_gib(program.nested, arrays, device) for program, arrays in programs.items())
    return gib, math.nan if job.most_waits is None else waits.total()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    parser.add_argument("--check", action="store_true", help="fail if a job is over its limits")
    given = parser.parse_args()
    print(f"Compiled for a T4 by jax {jax.__version__}\n")
    print(common.table(("job", "rows", "columns", "GiB", "waits"), []), end="")
    for name in given.jobs:
        job = JOBS[name]
        gib, waits = common.in_fresh_process(measure, name)
        counted = "" if math.isnan(waits) else waits
        print(f"| {name} | {job.rows:,} | {job.columns} | {gib:.2f} | {counted} |", flush=True)
        if given.check and (gib > job.most_gib or waits > (job.most_waits or math.inf)):
            sys.exit(f"{name} is over its limits.")


if __name__ == "__main__":
    main()
