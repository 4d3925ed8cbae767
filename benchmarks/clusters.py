"""Clustering against scikit-learn, and the modes' ellipsoids: python -m benchmarks.clusters"""

import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxband as jb
from benchmarks import common
from benchmarks.more_cases import FRESH

TRIALS, ROWS = 150, 1000


def speed() -> str:
    """Two sizes with their peak memory, and then `MeanShift` on the smaller."""
    rows = []

    def timed(name: str, n: int, call: Callable[[np.ndarray], Any], repeats: int = 1) -> None:
        data = common.paper_rows(n)
        time = common.seconds(lambda: call(data), repeats, warm=False)
        memory = f"{common.peak_memory():.2f}" if "modal" in name else "—"
        rows.append((name, f"{n:,}", f"{time:.2f}", memory))

    for n in (10_000, 100_000):
        timed("`modal_clusters`, first call", n, lambda x: jb.modal_clusters(x).labels)
        timed("`modal_clusters`, warm", n, lambda x: jb.modal_clusters(x).labels, 3)

    from sklearn.cluster import MeanShift

    timed("`MeanShift()`", 10_000, MeanShift().fit_predict)
    timed("`MeanShift(bin_seeding=True)`", 10_000, MeanShift(bin_seeding=True).fit_predict)
    return common.table(("", "n", "s", "peak GB"), rows)


def _coverage(name: str) -> float:
    case, held = (common.CASES | FRESH)[name], []
    truth = common.mixture(case, components=9)
    mode = np.asarray(jb.gradient_line(truth, case["start"]).points[-1])
    for trial in range(TRIALS):
        first, second = jax.random.split(jax.random.key(zlib.crc32(f"{name}{trial}".encode()) // 2))
        clusters = jb.modal_clusters(truth.sample(first, ROWS))
        axes = clusters.bootstrap(second, points=mode, num_draws=50, level=0.9).axes
        misses = mode - np.asarray(clusters.modes)
        k = np.linalg.norm(misses, axis=1).argmin()
        held.append(np.linalg.norm(np.linalg.solve(axes[k], misses[k])) <= 1)
    print(f"{name} is done", flush=True)
    return float(np.mean(held))


def ellipsoids() -> str:
    """How often the 90% ellipsoid of the nearest estimated mode holds a case's true mode."""
    names = ("paper", "cytometry", "arc", "nested", "heavy", "satellite")
    return common.table(names, [[f"{share:.2f}" for share in common.in_parallel(_coverage, names)]])


if __name__ == "__main__":
    common.run_parts(__doc__, (speed, ellipsoids))
