"""Labels, ellipsoids and speed of clustering: python -m benchmarks.clusters [parts]"""

import functools
from collections.abc import Callable

import jax
import numpy as np

import jaxband as jb
from benchmarks import common, field
from benchmarks.basins import Truth

ROWS, LEVEL = 2000, 0.9
#: The edges of the classes of membership in which it is compared with the truth.
EDGES = np.array([0, 0.005, 0.1, 0.3, 0.5, 0.7, 0.9, 0.995, 1.001])


def _normals(gap: float) -> dict[str, list]:
    return {"weights": [1, 1], "means": [[0, 0], [gap, 0]], "covariances": [np.eye(2)] * 2}


PAIRS = {f"normals {gap} sd apart": _normals(gap) for gap in (3.5, 4)}
FIELD = field.load("field") | {k: common.CASES[k] for k in ("cytometry", "geyser", "trimodal")}
HELD_OUT = field.load("held_out")
TRIALS = dict.fromkeys(PAIRS, 100) | dict.fromkeys(FIELD, 150) | dict.fromkeys(HELD_OUT, 20)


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
    truth = Truth((PAIRS | FIELD | HELD_OUT)[name])
    return np.array(
        [_trial(truth, *common.seeded("clusters", name, k)) for k in range(trials)], float
    )


@functools.cache
def _records() -> dict[str, np.ndarray]:
    done = common.saved("clusterings", _clusterings, [*TRIALS.items()])
    records = {name: done[name, trials] for name, trials in TRIALS.items()}
    others = np.vstack([records.pop(name) for name in HELD_OUT])
    return records | {f"{len(HELD_OUT)} other fitted mixtures": others}


def labels() -> str:
    """At level 0.90. Labels are judged in the samples that were split into several clusters."""
    rows = []
    for name, records in _records().items():
        split = records[records[:, 0] > 0]
        sure = [f"{share:.2f}" for share in split[:, 1:3].mean(axis=0)] if len(split) else "——"
        rows.append((name, len(records), len(split), *sure))
    header = ("samples", "split", "certain: all right", "rows certain")
    return common.table(("density", *header), rows)


def ellipsoids() -> str:
    """How often the ellipsoid of level 0.90 holds a clear true mode, in 30 samples of each."""
    done = common.saved("clusterings", _clusterings, [(name, 30) for name in field.load("field")])
    totals = {name: records[:, 3:5].sum(axis=0) for (name, _), records in done.items()}
    totals["all"] = np.sum(list(totals.values()), axis=0)
    modes, held = np.transpose(list(totals.values()))
    shares = [f"{share:.2f}" for share in held / modes]
    return common.table(
        ("density", *totals), [("modes", *modes.astype(int)), ("in ellipsoid", *shares)]
    )


def calibration() -> str:
    """How often a row truly belongs to a cluster, by its membership of that cluster."""
    counts, stated, true = np.vstack([*_records().values()])[:, 5:].sum(axis=0).reshape(3, -1)
    lines = {"true share": true / counts, "mean membership": stated / counts}
    first, second = ([name, *(f"{x:.3f}" for x in line)] for name, line in reversed(lines.items()))
    return common.table(first, [second, ["cases", *(f"{count:,.0f}" for count in counts)]])


def _everything(rows: np.ndarray) -> jax.Array:
    key = jax.random.key(0)
    return jb.modal_clusters(rows).significant(key).bootstrap(jax.random.key(1)).certain


def _heavy_rows(n: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return (rng.standard_t(3, (n, 2)) + (5, 0) * (rng.random((n, 1)) < 0.5)).astype(np.float32)


def _skewed_rows(n: int) -> np.ndarray:
    return np.random.default_rng(0).lognormal(0, 1.5, (n, 2)).astype(np.float32)


def _timed(sampler: Callable[[int], np.ndarray], n: int) -> tuple[float, ...]:
    rows, repeats = sampler(n), 3 if n <= 10_000 else 1
    first, warm = (common.seconds(lambda: _everything(rows), k, False) for k in (1, repeats))
    alone = common.seconds(lambda: jb.modal_clusters(rows).labels, repeats, False)
    return first, warm, alone, common.peak_memory()


def speed() -> str:
    """`modal_clusters`, `significant` and `bootstrap` together, in two columns."""
    rows, yardstick = [], common.yardstick()
    samplers = {"two normals": common.paper_rows, "two Students": _heavy_rows}
    samplers["lognormal, σ = 1.5"] = _skewed_rows
    for n in (10_000, 100_000):
        for name, sampler in samplers.items():
            first, warm, alone, memory = common.in_fresh_process(_timed, sampler, n)
            figures = (f"{first:.0f}", f"{warm:.1f}", f"{warm / yardstick:.0f}", f"{alone:.1f}")
            rows.append((name, f"{n:,}", *figures, f"{memory:.2f}"))
    header = ("first call, s", "warm, s", "in yardsticks", "`modal_clusters` alone, s", "peak GB")
    return common.table(("density", "rows", *header), rows)


def mean_shift() -> str:
    """scikit-learn's `MeanShift` on the 10,000 rows of two normals."""
    from sklearn.cluster import MeanShift

    rows = common.paper_rows(10_000)
    fits = [functools.partial(MeanShift(bin_seeding=b).fit, rows) for b in (False, True)]
    times = [f"{common.seconds(fit, 1, warm=False):.1f}" for fit in fits]
    return common.table(("`MeanShift()`, s", "with `bin_seeding`, s"), [times])


if __name__ == "__main__":
    common.run_parts(__doc__, (labels, ellipsoids, calibration, speed, mean_shift))
