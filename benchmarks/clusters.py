"""Clustering against scikit-learn, and the modes' ellipsoids: python -m benchmarks.clusters"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxband as jb
from benchmarks import common
from benchmarks.more_cases import FRESH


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


def ellipsoids(trials: int = 200, n: int = 1000) -> str:
    """How often the 90% ellipsoid of the nearest estimated mode holds a case's true mode."""
    rows = []
    for name in ("paper", "trimodal", "cytometry", "arc", "nested", "heavy", "satellite"):
        case, held = (common.CASES | FRESH)[name], []
        mode = np.asarray(jb.gradient_line(common.mixture(case, 9), case["start"]).points[-1])
        for trial in range(trials):
            data = common.mixture(case, 9).sample(jax.random.key(10_000 + trial), n)
            clusters, options = jb.modal_clusters(data), {"num_draws": 50, "level": 0.9}
            axes = clusters.bootstrap(jax.random.key(trial), points=mode, **options).axes
            misses = mode - np.asarray(clusters.modes)
            k = np.linalg.norm(misses, axis=1).argmin()
            held.append(np.linalg.norm(np.linalg.solve(axes[k], misses[k])) <= 1)
        rows.append((name, f"{np.mean(held):.2f}"))
    return common.table((f"case, n = {n:,}", "coverage"), rows)


if __name__ == "__main__":
    common.run_parts(__doc__, (speed, ellipsoids))
