"""The paper's two tables and four figures: python -m benchmarks.paper

It resumes from benchmarks/out/paper/; delete that folder to start again.
"""

import argparse
import time

import jax
import numpy as np

import jaxband as jb
from benchmarks import common, paper_figures
from benchmarks.common import HORIZONS, SIZES, START

METHODS = {
    "linear": jb.LinearBootstrap(),
    "finite": jb.PluginSDE("finite"),
    "smoothed": jb.SmoothedBootstrap("estimate"),
    "limit": jb.PluginSDE("limit"),
}
PART = 250

# Tables 1 and 2 of Arias-Castro and Qiao, in thousandths. A row is one n and T; the columns are
# the bootstrap (raw, spherical) and the SDE (raw, spherical), time-aligned and then geometric.
PUBLISHED = np.array(
    [
        [898, 898, 936, 952, 987, 981, 999, 1000],
        [846, 855, 922, 948, 934, 902, 991, 964],
        [789, 812, 894, 924, 833, 836, 926, 931],
        [698, 758, 782, 834, 704, 761, 789, 835],
        [897, 897, 938, 956, 966, 945, 988, 996],
        [860, 869, 926, 950, 924, 907, 969, 961],
        [805, 830, 892, 925, 833, 852, 910, 929],
        [761, 807, 807, 851, 763, 808, 810, 851],
        [896, 896, 937, 956, 956, 938, 976, 978],
        [864, 872, 927, 951, 926, 913, 961, 964],
        [824, 842, 896, 925, 848, 863, 909, 929],
        [822, 860, 849, 879, 825, 861, 850, 880],
    ]
)


def study(method: str, n: int, part: int) -> jb.CoverageStudy:
    """One part of the trials. Every method sees the same samples."""
    return jb.coverage_study(
        jax.random.fold_in(jax.random.key(n), part),
        common.paper_mixture(),
        START,
        n,
        HORIZONS,
        trials=PART,
        level=0.9,
        shapes=(jb.Constant(), jb.Spherical()),
        method=METHODS[method],
        bandwidth=common.paper_bandwidth(n),
        num_draws=500,
        progress=False,
    )


def coverages(methods: tuple[str, str], trials: int) -> np.ndarray:
    """Coverage laid out as `PUBLISHED` is."""
    parts = range(-(-trials // PART))
    jobs = [(method, n, part) for method in methods for n in SIZES for part in parts]
    done = common.saved("paper", study, jobs)
    blocks = []
    for n in SIZES:
        both = [common.pooled(done[method, n, part] for part in parts) for method in methods]
        blocks.append(np.hstack([s.time_aligned for s in both] + [s.geometric for s in both]))
    return np.vstack(blocks)


def report(ours: np.ndarray, names: tuple[str, str]) -> None:
    """Print both tables, with the paper's value in brackets."""
    header = ["n", "T", *(f"{name}, {shape}" for name in names for shape in ("raw", "spherical"))]
    settings = [(f"{n:,}", f"{horizon:g}") for n in SIZES for horizon in HORIZONS]
    for title, columns in (("Time-aligned", slice(4)), ("Geometric", slice(4, 8))):
        mine, theirs = ours[:, columns], PUBLISHED[:, columns] / 1000
        cells = np.vectorize("{:.3f} ({:.3f})".format)(mine, theirs)
        gaps = np.abs(mine - theirs)
        print(f"{title}: largest gap {gaps.max():.3f}, {(gaps > 0.03).sum()} of 48 over 0.03\n")
        print(common.table(header, [(*s, *row) for s, row in zip(settings, cells, strict=True)]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=5000)
    parser.add_argument("--text-trials", type=int, default=500, help="for the text's own methods")
    arguments, begun = parser.parse_args(), time.perf_counter()
    ours = coverages(("linear", "finite"), arguments.trials)
    print(f"\n{common.hardware()}; the 96 cells took {time.perf_counter() - begun:.0f} s\n")
    report(ours, ("linear", "finite SDE"))
    paper_figures.draw_all(ours)
    if arguments.text_trials:
        report(coverages(("smoothed", "limit"), arguments.text_trials), ("smoothed", "limit SDE"))
    print(f"In all {time.perf_counter() - begun:.0f} s. The figures are in benchmarks/out/.")


if __name__ == "__main__":
    main()
