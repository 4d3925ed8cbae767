"""How often `significant` reports a false mode, and finds a true one: python -m benchmarks.modes"""

from collections.abc import Callable

import numpy as np

import jaxband as jb
from benchmarks import common

Sampler = Callable[[np.random.Generator, int, int], np.ndarray]


def _student(freedom: int) -> Sampler:
    return lambda rng, n, d: rng.normal(size=(n, d)) / np.sqrt(rng.gamma(freedom / 2, 1, (n, 1)))


def _ridge(rng: np.random.Generator, n: int, d: int) -> np.ndarray:
    """A parabola with a level top."""
    along, rows = rng.uniform(-2, 2, n), 0.3 * rng.normal(size=(n, d))
    rows[:, 0] = along
    rows[:, 1:2] += 0.3 * along[:, None] ** 2
    return rows


def _pair(gap: float, share: float = 0.5, spread: float = 1.0) -> Sampler:
    def sample(rng: np.random.Generator, n: int, d: int) -> np.ndarray:
        second = rng.random((n, 1)) < share
        return rng.normal(size=(n, d)) * np.where(second, spread, 1) + second * gap * np.eye(d)[0]

    return sample


def _heavy_pair(rng: np.random.Generator, n: int, d: int) -> np.ndarray:
    return _student(3)(rng, n, d) + 6 * (rng.random((n, 1)) < 0.4) * np.eye(d)[0]


def _moons(rng: np.random.Generator, n: int, _: int) -> np.ndarray:
    angle, second = rng.uniform(0, np.pi, n), rng.random((n, 1)) < 0.5
    arc = np.column_stack([np.cos(angle), np.sin(angle)])
    return np.where(second, (1, 0.5) - arc, arc) + 0.08 * rng.normal(size=(n, 2))


def _bent(curve: Callable[[np.ndarray], np.ndarray], length: float, noise: float) -> Sampler:
    """y = curve(x) + noise, for a uniform x. Its top is level, and it is thin where it is steep."""

    def sample(rng: np.random.Generator, n: int, _: int) -> np.ndarray:
        along = rng.uniform(0, length, n)
        return np.column_stack([along, curve(along) + noise * rng.normal(size=n)])

    return sample


def _dumbbell(rng: np.random.Generator, n: int, _: int) -> np.ndarray:
    """Uniform on two unit discs and a bar of width 0.3 between them."""
    rows = rng.uniform((-3.5, -1), (3.5, 1), (4 * n + 100, 2))
    x, y = np.abs(rows.T)
    return rows[(np.hypot(x - 2.5, y) < 1) | ((x < 2.5) & (y < 0.15))][:n]


#: Each density's sampler and its number of modes.
NULLS: dict[str, tuple[Sampler, int]] = {
    "normal": (lambda rng, n, d: rng.normal(size=(n, d)), 1),
    "Student, 2": (_student(2), 1),
    "Student, 3": (_student(3), 1),
    "lognormal": (lambda rng, n, d: rng.lognormal(size=(n, d)), 1),
    "uniform": (lambda rng, n, d: rng.random((n, d)), 1),
    "curved ridge": (_ridge, 1),
    "two normals": (_pair(5), 2),
    "two Students": (_heavy_pair, 2),
}
ALTERNATIVES: dict[str, tuple[Sampler, int]] = {
    "3 sd apart": (_pair(3), 2),
    "3.5 sd apart": (_pair(3.5), 2),
    "satellite": (_pair(5, 0.03, 0.7), 2),
    "two moons": (_moons, 2),
}
THIN: dict[str, tuple[Sampler, int]] = {
    "hairpin ridge": (_bent(np.sin, 4 * np.pi, 0.4), 1),
    "thin hairpins": (_bent(np.sin, 4 * np.pi, 0.2), 1),
    "zigzag": (_bent(lambda x: np.abs(x % 2 - 1), 5, 0.1), 1),
    "dumbbell": (_dumbbell, 1),
}
DENSITIES = NULLS | ALTERNATIVES | THIN
#: Trials by rows, for one to four columns. From three columns on, the cost grows as n².
TRIALS = {200: (100, 100, 50, 50), 2000: (100, 100, 20, 20), 20_000: (20, 20, 10, 3)}
THIN_TRIALS, POWER_TRIALS = {200: 100, 500: 100, 2000: 100, 20_000: 20}, 200


def _trial(name: str, n: int, d: int, trial: int) -> tuple[np.ndarray, object]:
    rng, key = common.seeded("modes", name, n, d, trial)
    return DENSITIES[name][0](rng, n, d).astype(np.float32), key


def _modes(name: str, n: int, d: int, trials: int) -> np.ndarray:
    samples = (_trial(name, n, d, trial) for trial in range(trials))
    return np.array([len(jb.modal_clusters(rows).significant(key).sizes) for rows, key in samples])


def false_modes() -> str:
    """The samples in which more modes are kept at level 0.95 than the density has."""
    cells = [(n, d, trials) for n, row in TRIALS.items() for d, trials in enumerate(row, 1)]
    counts = common.saved("modes", _modes, [(name, *cell) for cell in cells for name in NULLS])
    rows = [
        (f"{n:,}", d, trials, *(np.sum(counts[k, n, d, trials] > NULLS[k][1]) for k in NULLS))
        for n, d, trials in cells
    ]
    return common.table(("rows", "columns", "samples", *NULLS), rows)


def thin_ridges() -> str:
    """The same in the plane, for level ridges that are in places thinner than the bandwidth."""
    counts = common.saved(
        "modes", _modes, [(k, n, 2, t) for n, t in THIN_TRIALS.items() for k in THIN]
    )
    rows = [
        (f"{n:,}", trials, *(np.sum(counts[name, n, 2, trials] > 1) for name in THIN))
        for n, trials in THIN_TRIALS.items()
    ]
    return common.table(("rows", "samples", *THIN), rows)


def _peers(name: str, trials: int) -> np.ndarray:
    """The dip test's p-value, ToMATo's second prominence, and HDBSCAN's number of clusters."""
    from diptest import diptest
    from gudhi.clustering.tomato import Tomato
    from sklearn.cluster import HDBSCAN

    results = []
    for rows, _ in (_trial(name, 2000, 2, trial) for trial in range(trials)):
        tomato = Tomato(k=30).fit(rows)
        finite = np.abs(np.diff(tomato.diagram_.reshape(-1, 2))).max(initial=0)
        prominence = 1e9 if len(tomato.max_weight_per_cc_) > 1 else finite
        count = HDBSCAN(min_cluster_size=25, copy=True).fit_predict(rows).max() + 1
        results.append((diptest(rows[:, 0].astype(float))[1], float(prominence), int(count)))
    return np.array(results)


def power() -> str:
    """The share of samples of 2,000 rows in the plane that each method splits.

    The dip test is told the axis. ToMATo's threshold is told too: that which 5% of the uniform
    samples exceed.
    """
    trials = dict.fromkeys(ALTERNATIVES, POWER_TRIALS)
    trials |= dict.fromkeys([*list(NULLS)[2:6], "hairpin ridge"], TRIALS[2000][1])
    ours = common.saved("modes", _modes, [(name, 2000, 2, count) for name, count in trials.items()])
    peers = common.saved("peers", _peers, list(trials.items()))
    threshold, rows = np.quantile(peers["uniform", trials["uniform"]][:, 1], 0.95), []
    for name, count in trials.items():
        dip, prominence, found = peers[name, count].T
        split = (ours[name, 2000, 2, count] > 1, dip < 0.05, prominence > threshold, found > 1)
        modes = DENSITIES[name][1]
        rows.append((name, modes, *(f"{some.mean():.2f}" for some in split)))
    return common.table(("density", "modes", "jaxband", "dip test", "ToMATo", "HDBSCAN"), rows)


if __name__ == "__main__":
    common.run_parts(__doc__, (false_modes, thin_ridges, power))
