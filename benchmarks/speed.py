"""The main jobs on the device at hand: python -m benchmarks.speed [jobs]

On an accelerator each job also runs on the CPU, and the command fails if the two results differ.
It ends with the smoothed bootstrap beside plain JAX on the same device. Run nothing else meanwhile.
"""

import argparse
import math
import sys

import jax

from benchmarks import common, peers
from benchmarks.jobs import JOBS, measure

# Devices differ in rounding, and so in the solver's steps.
TOLERANCE = 0.02


def _platform() -> str:
    return jax.default_backend()


def _use_cpu() -> None:
    jax.config.update("jax_platforms", "cpu")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    names = parser.parse_args().jobs
    print(common.in_fresh_process(common.hardware), end="\n\n")
    has_accelerator = common.in_fresh_process(_platform) != "cpu"
    header = ["job", "first call, s", "warm, s", "host's peak GB", "device's", "result"]
    if has_accelerator:
        header += ["CPU: first call, s", "CPU: warm, s", "CPU: result"]
    print(common.table(header, []), end="", flush=True)
    differing = []
    for name in names:
        here = measure(name)
        figures = list(here)
        if has_accelerator:
            cpu = measure(name, _use_cpu)
            figures += [cpu.first, cpu.warm, cpu.result]
            if not math.isclose(here.result, cpu.result, rel_tol=TOLERANCE):
                differing.append(name)
        print(
            common.table_row([name, *(f"{figure:.4g}" for figure in figures)]), end="", flush=True
        )
    print()
    print(common.in_fresh_process(peers.compare))
    if differing:
        sys.exit(f"The CPU's results differ by more than {TOLERANCE:.0%}: {', '.join(differing)}.")


if __name__ == "__main__":
    main()
