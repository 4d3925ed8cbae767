"""How often `significant` reports a false mode, and finds a true one: python -m benchmarks.modes"""

from collections.abc import Callable

import numpy as np

import jaxband as jb
from benchmarks import cluster_peers, common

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


def _hourglass(rng: np.random.Generator, n: int, _: int) -> np.ndarray:
    rows = rng.uniform((-2.5, -1.2), (2.5, 1.2), (4 * n + 100, 2))
    x, y = np.abs(rows.T)
    return rows[y < 0.2 + 0.4 * x][:n]


def _ring(rng: np.random.Generator, n: int, _: int) -> np.ndarray:
    angle = rng.uniform(0, 2 * np.pi, n)
    return np.column_stack([np.cos(angle), np.sin(angle)]) + 0.15 * rng.normal(size=(n, 2))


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
    "hourglass": (_hourglass, 1),
    "ring": (_ring, 1),
}
DENSITIES = NULLS | ALTERNATIVES | THIN
#: Samples of each density, by rows and columns.
TRIALS = {
    (200, 1): 15,
    (200, 2): 20,
    (200, 4): 10,
    (500, 10): 8,
    (500, 30): 4,
    (2000, 1): 10,
    (2000, 2): 20,
    (2000, 4): 4,
    (20_000, 2): 6,
}
THIN_TRIALS = {200: 60, 500: 30, 2000: 5}
#: For the comparison with other methods.
POWER_TRIALS = {
    "3 sd apart": 100,
    "3.5 sd apart": 20,
    "satellite": 20,
    "two moons": 20,
    "Student, 3": 10,
    "lognormal": 10,
    "uniform": 10,
    "curved ridge": 10,
    "hairpin ridge": 5,
}


def _trial(name: str, n: int, d: int, trial: int) -> tuple[np.ndarray, object]:
    rng, key = common.seeded("false modes", name, n, d, trial)
    return DENSITIES[name][0](rng, n, d).astype(np.float32), key


def _modes(name: str, n: int, d: int, trials: int) -> np.ndarray:
    """By sample: the number of significant modes, and the status."""
    samples = (_trial(name, n, d, trial) for trial in range(trials))
    found = (jb.modal_clusters(rows).significant(key) for rows, key in samples)
    return np.array([(len(real.sizes), int(real.status)) for real in found])


def _false_modes(names: list[str], trials: dict[tuple[int, int], int]) -> str:
    jobs = [(name, *shape, count) for shape, count in trials.items() for name in names]
    found = common.saved("modes", _modes, jobs)
    rows = []
    for (n, d), count in trials.items():
        cells = [np.sum(found[name, n, d, count][:, 0] > DENSITIES[name][1]) for name in names]
        statuses = np.concatenate([found[name, n, d, count][:, 1] for name in names])
        doubts = [np.sum(statuses == status) for status in (jb.Status.UNTESTABLE, jb.Status.GAP)]
        rows.append((f"{n:,}", d, count, *cells, *doubts))
    return common.table(("rows", "columns", "samples", *names, "`UNTESTABLE`", "`GAP`"), rows)


def false_modes() -> str:
    """The samples in which more modes are kept at level 0.95 than the density has."""
    return _false_modes(list(NULLS), TRIALS)


def thin_ridges() -> str:
    """The same in the plane, for level ridges that are thin in places."""
    return _false_modes(list(THIN), {(n, 2): count for n, count in THIN_TRIALS.items()})


def _peers(name: str, trials: int) -> np.ndarray:
    samples = (_trial(name, 2000, 2, trial)[0] for trial in range(trials))
    return np.array([cluster_peers.splits(rows) for rows in samples])


def power() -> str:
    """The share of samples of 2,000 rows in the plane that each method splits.

    The dip test is told the axis. ToMATo's threshold is told too: that which 5% of the uniform
    samples exceed.
    """
    cases = list(POWER_TRIALS.items())
    ours = common.saved("modes", _modes, [(name, 2000, 2, count) for name, count in cases])
    peers = common.saved("peers", _peers, cases)
    threshold = np.quantile(peers["uniform", POWER_TRIALS["uniform"]][:, 1], 0.95)
    rows = []
    for name, count in cases:
        dip, prominence, *clusters = peers[name, count].T
        split = [ours[name, 2000, 2, count][:, 0] > 1, dip < 0.05, prominence > threshold]
        split += [found > 1 for found in clusters]
        rows.append((name, DENSITIES[name][1], count, *(f"{some.mean():.2f}" for some in split)))
    methods = ("jaxband", "dip test", "ToMATo", "HDBSCAN", "HDBSCAN, one allowed", "density peaks")
    return common.table(("density", "modes", "samples", *methods), rows)


if __name__ == "__main__":
    common.run_parts(__doc__, (false_modes, thin_ridges, power))
