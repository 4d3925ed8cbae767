"""Labels, ellipsoids and speed of clustering: python -m benchmarks.clusters [parts]"""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxband as jb
from benchmarks import cluster_peers, common, field
from benchmarks.basins import Truth

ROWS, LEVEL = 2000, 0.9
#: The edges of the classes of membership in which it is compared with the truth.
EDGES = np.array([0, 0.005, 0.1, 0.3, 0.5, 0.7, 0.9, 0.995, 1.001])


def _normals(gap: float) -> dict[str, list]:
    return {"weights": [1, 1], "means": [[0, 0], [gap, 0]], "covariances": [np.eye(2)] * 2}


PAIRS = {f"normals {gap} sd apart": _normals(gap) for gap in (3.5, 4)}
FIELD = field.load("field")
TRIALS = dict.fromkeys(PAIRS, 15) | dict.fromkeys(FIELD, 15)


def _trial(truth: Truth, rng: np.random.Generator, key: jax.Array) -> list[float]:
    rows, (first, second) = truth.sample(rng, ROWS), jax.random.split(key)
    clusters = jb.modal_clusters(rows).significant(first)
    confidence, modes = clusters.bootstrap(second, level=LEVEL), np.asarray(clusters.modes)
    # A true basin whose mode was not found counts with the cluster that holds its mode.
    right = np.asarray(clusters.predict(truth.modes))[truth.labels(rows)]
    certain, shares = np.asarray(confidence.certain), np.asarray(confidence.membership)
    all_right = np.all((np.asarray(clusters.labels) == right)[certain & (right >= 0)])

    # The clusters whose own modes lie in the basin of a clear true mode.
    targets = truth.modes[truth.labels(modes.astype(float))]
    clear = np.isin(targets[:, 0], truth.clear_modes[:, 0])
    misses = np.linalg.solve(
        np.nan_to_num(confidence.axes, nan=0) + 1e-12 * np.eye(len(modes.T)),
        (targets - modes)[..., None],
    )
    held = np.linalg.norm(misses, axis=(1, 2)) <= 1

    several, hits = len(modes) > 1, right[:, None] == np.arange(len(modes))
    sums = [
        several * np.histogram(shares, EDGES, weights=1.0 * w)[0]
        for w in (shares >= 0, shares, hits)
    ]
    return [several, all_right, certain.mean(), clear.sum(), held[clear].sum(), *np.ravel(sums)]


def _clusterings(name: str, trials: int) -> np.ndarray:
    truth = Truth((PAIRS | FIELD)[name])
    return np.array(
        [_trial(truth, *common.seeded("clusters", name, k)) for k in range(trials)], float
    )


@functools.cache
def _records() -> dict[str, np.ndarray]:
    done = common.saved("clusterings", _clusterings, [*TRIALS.items()])
    return {name: done[name, trials] for name, trials in TRIALS.items()}


def labels() -> str:
    """At level 0.90: labels in the samples that were split, and ellipsoids of clear true modes."""
    rows = []
    for name, records in (_records() | {"all": np.vstack([*_records().values()])}).items():
        split = records[records[:, 0] > 0]
        sure = [f"{share:.2f}" for share in split[:, 1:3].mean(axis=0)] if len(split) else "——"
        modes, held = records[:, 3:5].sum(axis=0)
        rows.append((name, len(records), len(split), *sure, int(modes), f"{held / modes:.2f}"))
    header = ("samples", "split", "certain: all right", "rows certain", "modes", "in ellipsoid")
    return common.table(("density", *header), rows)


def calibration() -> str:
    """How often a row truly belongs to a cluster, by its membership of that cluster."""
    counts, stated, true = np.vstack([*_records().values()])[:, 5:].sum(axis=0).reshape(3, -1)
    lines = {"true share": true / counts, "mean membership": stated / counts}
    first, second = ([name, *(f"{x:.3f}" for x in line)] for name, line in reversed(lines.items()))
    return common.table(first, [second, ["cases", *(f"{count:,.0f}" for count in counts)]])


def angles(n: int) -> np.ndarray:
    """On a torus, in degrees, with four basins like those of a peptide's backbone."""
    rng = np.random.default_rng(0)
    means = np.array([[-145, 157], [-66, 143], [-62, -48], [-141, -60], [52, -110]])
    which = rng.choice(5, n, p=[0.46, 0.36, 0.10, 0.07, 0.01])
    return np.degrees(rng.vonmises(np.radians(means[which]), [7, 5], (n, 2)))


#: The control sample of `GvHD` in R's mclust, which is not distributed with jaxband.
GVHD = common.HERE.parents[1] / "shared" / "data" / "gvhd_control.csv"

#: The rows, and the options that describe them.
TIMED: dict[str, Callable[[], tuple[np.ndarray, dict[str, Any]]]] = {
    "two normals, 2,000 rows": lambda: (common.paper_rows(2000), {}),
    "10,000 pairs of angles": lambda: (angles(10_000), {"periodic": [(-180, 180)] * 2}),
    "GvHD: 6,809 cells, four channels with bounds": lambda: (
        np.loadtxt(GVHD, delimiter=",", skiprows=1),
        {"bounds": [(0, None)] * 4},
    ),
    "two normals, 20,000 rows in four columns": lambda: (common.paper_rows(20_000, 4), {}),
    "two normals, a million rows": lambda: (common.paper_rows(1_000_000), {}),
}


def _timed(name: str) -> tuple[float, ...]:
    rows, options = TIMED[name]()
    key = jax.random.key(0)

    def three_steps() -> jax.Array:
        return jb.modal_clusters(rows, **options).significant(key).bootstrap(key).certain

    first, warm = (common.seconds(three_steps, 1, warm=False) for _ in range(2))
    memory = common.peak_memory()
    peer = np.nan
    if len(rows) <= 20_000:
        peer = common.seconds(lambda: cluster_peers.hdbscan(rows, allow_single_cluster=True), 1)
    return (
        first,
        warm,
        common.seconds(lambda: jb.landscape(key, rows, **options).ok, 1),
        memory,
        peer,
    )


def speed() -> str:
    """`modal_clusters`, `significant` and `bootstrap` together; and a warm `landscape`."""
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    rows = []
    for name in (name for name in TIMED if GVHD.exists() or "GvHD" not in name):
        first, warm, landscape, memory, peer = common.in_fresh_process(_timed, name)
        times = [f"{each:.1f}" for each in (first, warm)]
        ratio = "not run" if np.isnan(peer) else f"{warm / peer:.1f}"
        rows.append((name, *times, f"{memory:.2f}", f"{landscape / warm:.2f}", ratio))
    header = ("first call, s", "warm, s", "peak GB", "`landscape` over warm", "warm over HDBSCAN")
    return common.table(("rows", *header), rows)


if __name__ == "__main__":
    common.run_parts(__doc__, (labels, calibration, speed))
