"""Plain populations that are easy to lose, beside two peers: python -m benchmarks.populations

It resumes from benchmarks/out/populations/; delete that folder to start again.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np

import jaxband as jb
from benchmarks import cluster_peers, common
from benchmarks.modes import THIN

Rng = np.random.Generator
PART = 5


def _around(rng: Rng, means: np.ndarray) -> np.ndarray:
    which = rng.permutation(np.repeat(np.arange(len(means)), 200))
    return means[which] + rng.normal(size=(len(which), 2))


def _grid(count: int, rng: Rng) -> np.ndarray:
    return _around(rng, 8 * np.c_[np.divmod(np.arange(count), int(np.ceil(count**0.5)))])


def _strewn(count: int, rng: Rng) -> np.ndarray:
    """At random places, at least 7 standard deviations apart."""
    means = np.zeros((1, 2))
    while len(means) < count:
        trial = rng.uniform(0, 11 * count**0.5, 2)
        if np.linalg.norm(means - trial, axis=1).min() > 7:
            means = np.vstack([means, trial])
    return _around(rng, means)


def _narrow_on_a_flank(rng: Rng) -> np.ndarray:
    rows = rng.normal(size=(2000, 2))
    rows[:1000] = rows[:1000] * 0.05 + [2, 0]
    return rng.permutation(rows)


def _pair(count: int, share: float, distance: float, columns: int, rng: Rng) -> np.ndarray:
    rows = rng.normal(size=(count, columns))
    rows[:, 0] += distance * (rng.random(count) < share)
    return rows


def _rare_visits(rng: Rng) -> np.ndarray:
    """A series that spends one in twenty of its stretches of 50 rows elsewhere."""
    away = np.repeat(rng.random(400) < 0.05, 50)
    return rng.normal(size=(len(away), 2)) + np.outer(away, [5, 0])


#: Each one's sampler, its number of modes, and the number of samples.
CASES: dict[str, tuple[Callable[[Rng], np.ndarray], int, int]] = {
    **{f"{k} on a grid": (functools.partial(_grid, k), k, 20) for k in (30, 50, 100)},
    **{f"{k} at random": (functools.partial(_strewn, k), k, 20) for k in (30, 50, 100)},
    "a narrow cluster on a wide one's flank": (_narrow_on_a_flank, 2, 20),
    "4 sd apart in 20 columns": (functools.partial(_pair, 2000, 0.3, 4, 20), 2, 10),
    "200 rows 6 sd from 200,000": (functools.partial(_pair, 200_000, 0.001, 6, 2), 2, 5),
    "50 rows 10 sd from a million": (functools.partial(_pair, 10**6, 5e-5, 10, 2), 2, 5),
    "rare visits of a series": (_rare_visits, 2, 10),
    "two halves 3 sd apart": (functools.partial(_pair, 2000, 0.5, 3, 2), 2, 20),
    "hairpins": (lambda rng: THIN["hairpin ridge"][0](rng, 2000, 2), 1, 10),
}


def _counts(name: str, part: int) -> np.ndarray:
    """By sample: the clusters of each method, and jaxband's status."""
    from isosplit6 import isosplit6

    found = []
    for number in range(part * PART, (part + 1) * PART):
        rows = CASES[name][0](common.seeded(name, number)[0])
        dependence = "serial" if CASES[name][0] is _rare_visits else None
        ours = jb.modal_clusters(rows, dependence=dependence).significant(jax.random.key(number))
        is_small = len(rows) <= 20_000
        hdbscan = cluster_peers.hdbscan(rows, allow_single_cluster=True) if is_small else np.nan
        found.append([len(ours.sizes), isosplit6(rows).max(), hdbscan, int(ours.status)])
    return np.array(found)


def main() -> None:
    jobs = [(name, part) for name, case in CASES.items() for part in range(case[2] // PART)]
    done = common.saved("populations", _counts, jobs)
    rows = []
    for name, (_, modes, samples) in CASES.items():
        *counts, statuses = np.vstack([done[job] for job in jobs if job[0] == name]).T
        right = ["not run" if np.isnan(some).any() else np.sum(some == modes) for some in counts]
        rows.append((name, samples, *right, np.count_nonzero(statuses)))
    header = ("rows", "samples", "right: jaxband", "isosplit6", "HDBSCAN", "jaxband not ok")
    print(common.table(header, rows))


if __name__ == "__main__":
    main()
