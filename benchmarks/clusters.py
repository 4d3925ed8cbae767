"""Clustering against scikit-learn, and the modes' ellipsoids: python -m benchmarks.clusters"""

import jax
import numpy as np

import jaxband as jb
from benchmarks import common


def speed() -> str:
    """10,000 rows beside `MeanShift`, then 100,000 rows for the peak memory."""
    from sklearn.cluster import MeanShift

    truth, rows = common.paper_mixture(), []
    for n in (10_000, 100_000):
        data = np.asarray(truth.sample(jax.random.key(0), n))
        calls = {"`modal_clusters`, first call": lambda x=data: jb.modal_clusters(x).labels}
        calls["`modal_clusters`, warm"] = lambda x=data: jb.modal_clusters(x).labels
        if n == 10_000:
            calls["`MeanShift()`"] = lambda x=data: MeanShift().fit(x).labels_
            calls["`MeanShift(bin_seeding=True)`"] = lambda x=data: (
                MeanShift(bin_seeding=True).fit(x).labels_
            )
        for name, call in calls.items():
            time = common.seconds(call, 1, warm=False)
            rows.append((name, f"{n:,}", f"{time:.2f}", f"{common.peak_memory():.2f}"))
    return common.table(("", "n", "s", "peak GB so far"), rows)


def ellipsoids(trials: int = 50) -> str:
    """How often the 90% ellipsoid of the nearest estimated mode holds a case's true mode."""
    rows = []
    for name in ("paper", "trimodal", "skewed"):
        case, held = common.CASES[name], []
        for trial in range(trials):
            clusters = jb.modal_clusters(
                common.mixture(case).sample(jax.random.key(10_000 + trial), 300)
            )
            axes = clusters.bootstrap(
                jax.random.key(trial), points=case["mode"], num_draws=40, level=0.9
            ).axes
            misses = np.array(case["mode"]) - np.asarray(clusters.modes)
            k = np.linalg.norm(misses, axis=1).argmin()
            held.append(np.linalg.norm(np.linalg.solve(axes[k], misses[k])) <= 1)
        rows.append((name, f"{np.mean(held):.2f}"))
    return common.table(("case, n = 300", "coverage"), rows)


if __name__ == "__main__":
    common.run_parts(__doc__, (speed, ellipsoids))
