"""The default band from fixed starts: python -m benchmarks.defaults [paper cases named large]

It resumes from benchmarks/out/defaults/; delete that folder to start again.
"""

import argparse
import zlib
from typing import Any

import jax
import numpy as np

import jaxband as jb
from benchmarks import common
from benchmarks.common import CASES, HORIZONS, SIZES, START
from benchmarks.more_cases import MORE

PART = 125
NAMED = ", one bandwidth"
COLUMNS = ["10% of the line", "50%", "90%", "to the mode", "flagged"]


def _horizons(case: dict[str, Any]) -> list[float]:
    """The times at 10%, 50% and 90% of the true line's length."""
    if "horizons" in case:
        return case["horizons"]
    line = jb.gradient_line(common.mixture(case), case["start"])
    lengths = np.append(0, np.cumsum(np.linalg.norm(np.diff(line.points, axis=0), axis=1)))
    return list(np.interp([0.1, 0.5, 0.9], lengths / lengths[-1], line.times))


def study(name: str, n: int, level: float, part: int) -> jb.CoverageStudy:
    """One part of the trials of one case; "default" and "recipe" are the paper's settings."""
    options: dict[str, Any] = {}
    if name in ("default", "recipe"):
        case, horizons = {**CASES["paper"], "start": START}, HORIZONS
    else:
        case = (CASES | MORE)[name.removesuffix(NAMED)]
        horizons = (*_horizons(case), None)
    if name.endswith(NAMED):
        options = {"method": jb.StabilizedBootstrap()}
    if name == "recipe":
        options = {"method": jb.LinearBootstrap(), "shapes": [jb.Constant()], "num_draws": 500}
        options["bandwidth"] = common.paper_bandwidth(n)
    key = jax.random.key(zlib.crc32(f"{name} {n} {level} {part}".encode()) // 2)
    truth = common.mixture(case, components=9)
    return jb.coverage_study(
        key, truth, case["start"], n, horizons, trials=PART, level=level, progress=False, **options
    )


def run(settings: list[tuple[str, int, float]], trials: int) -> dict[Any, jb.CoverageStudy]:
    """The pooled study of each (case, n, level)."""
    parts = range(-(-trials // PART))
    done = common.saved("defaults", study, [(*s, part) for s in settings for part in parts])
    return {s: common.pooled(done[(*s, part)] for part in parts) for s in settings}


def _cells(result: jb.CoverageStudy) -> list[str]:
    pairs = zip(result.time_aligned[:, 0], result.median_radius[:, 0], strict=True)
    return [f"{held:.3f} ({radius:.3f})" for held, radius in pairs]


def _report(results: dict[Any, jb.CoverageStudy]) -> None:
    rows = [
        (name, f"{n:,}", *_cells(result), f"{result.flagged.max():.1%}")
        for (name, n, _), result in results.items()
    ]
    print(common.table(["case", "n", *COLUMNS], rows), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["paper", "cases", "named", "large"])
    tables = parser.parse_args().tables
    print(f"{common.hardware()}. Cells are coverage (median of the longest semi-axis).\n")
    if "paper" in tables:
        results = run([(name, n, 0.9) for n in SIZES[::2] for name in ("default", "recipe")], 250)
        rows = [(f"{n:,}", name, *_cells(result)) for (name, n, _), result in results.items()]
        print(common.table(["n", "band", *(f"T = {t:g}" for t in HORIZONS)], rows), flush=True)
    if "cases" in tables:
        _report(run([(name, 2000, 0.9) for name in (*CASES, "thin_arc", "spike")], 125))
    if "named" in tables:
        names = ("paper", "skewed", "correlated", "cytometry", "long_tails")
        _report(run([(name + NAMED, 2000, 0.9) for name in names], 250))
    if "large" in tables:
        _report(run([(name, 200_000, 0.9) for name in ("arc", "nested", "heavy")], 125))


if __name__ == "__main__":
    main()
