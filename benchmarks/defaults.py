"""The coverage of the default band: python -m benchmarks.defaults [paper cases fresh geometric]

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
from benchmarks.more_cases import FRESH, HARD

PART = 250
GEOMETRIC = ", geometric"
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
        case = (CASES | FRESH | HARD)[name.removesuffix(GEOMETRIC)]
        horizons = (*_horizons(case), None)
    if name.endswith(GEOMETRIC):
        options = {"coverage": "geometric"}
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
    done = common.run_studies("defaults", study, [(*s, part) for s in settings for part in parts])
    return {s: common.pooled(done[(*s, part)] for part in parts) for s in settings}


def _cells(name: str, result: jb.CoverageStudy) -> list[str]:
    coverage = result.geometric if name.endswith(GEOMETRIC) else result.time_aligned
    pairs = zip(coverage[:, 0], result.median_radius[:, 0], strict=True)
    return [f"{held:.3f} ({radius:.3f})" for held, radius in pairs]


def _report(results: dict[Any, jb.CoverageStudy]) -> None:
    rows = [
        (name, f"{n:,}", f"{level:.2f}", *_cells(name, result), f"{result.flagged.max():.1%}")
        for (name, n, level), result in results.items()
    ]
    print(common.table(["case", "n", "level", *COLUMNS], rows), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["paper", "cases", "fresh", "geometric"])
    tables = parser.parse_args().tables
    print(f"{common.hardware()}. Cells are coverage (median of the largest radius).\n")
    if "paper" in tables:
        results = run([(name, n, 0.9) for n in SIZES for name in ("default", "recipe")], 1000)
        rows = [(f"{n:,}", name, *_cells(name, result)) for (name, n, _), result in results.items()]
        print(common.table(["n", "band", *(f"T = {t:g}" for t in HORIZONS)], rows), flush=True)
    if "cases" in tables:
        _report(run([(name, n, 0.9) for n in (2000, 500) for name in CASES], 500))
        _report(run([(name, 2000, 0.9) for name in HARD], 500))
    if "fresh" in tables:
        settings = [(name, 2000, 0.9) for name in FRESH]
        settings += [(name, 2000, level) for level in (0.8, 0.95) for name in ("arc", "heavy")]
        _report(run(settings, 500))
        _report(run([(name, 100_000, 0.9) for name in ("arc", "nested", "heavy")], 250))
    if "geometric" in tables:
        names = ("arc", "nested", "heavy", "satellite")
        _report(run([(name + GEOMETRIC, 2000, 0.9) for name in names], 500))


if __name__ == "__main__":
    main()
