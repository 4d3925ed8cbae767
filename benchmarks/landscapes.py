"""Coverage of shares, barriers and paths: python -m benchmarks.landscapes [parts]"""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

import jaxband as jb
from benchmarks import cluster_peers, common
from benchmarks.terrains import SEEN, UNSEEN, Terrain

TERRAINS = SEEN | UNSEEN
LEVEL = 0.9
#: Each truth's samples, by the number of rows. They are run and stored in batches. With 20,000
#: rows, the first twenty were in view when the allowance for a boundary's bias was designed.
TRIALS = {2000: range(20), 500: range(10), 20_000: range(20, 25)}
JOINT_TRIALS = range(3)
PEER_TRIALS = 15
BATCH = 5
#: The planar truths with no wall or period, which ConformAtlas can take.
FOR_PEERS = ("two normals", "three normals", "unequal pair", "double well", "four normals")


class Trial(NamedTuple):
    """One sample's landscape, against the truth."""

    ok: bool
    #: The true basin of each mode that was found.
    basins: np.ndarray
    #: Each `(value, low, high, truth)`: by mode, and by ordered pair of modes.
    shares: np.ndarray
    barriers: np.ndarray
    #: Whether the band held the path between the two largest basins; None if it was not ok.
    path_held: bool | None


def _sample(name: str, n: int, number: int) -> tuple[np.ndarray, object]:
    rng, key = common.seeded("landscape", name, n, number)
    return TERRAINS[name].sample(rng, n), key


def judged(terrain: Terrain, land: jb.Landscape) -> Trial:
    """A true basin whose mode was not found counts with the cluster that holds that mode."""
    basins = terrain.labels(np.asarray(land.clusters.modes, float))
    owners = np.asarray(land.clusters.predict(terrain.modes))
    true_shares = np.bincount(owners + 1, terrain.shares, len(basins) + 1)[1:]
    shares = np.column_stack([*land.shares, true_shares])
    pairs = tuple(np.nonzero(~np.eye(len(basins), dtype=bool)))
    true_barriers = terrain.barriers[np.ix_(basins, basins)]
    barriers = np.column_stack(
        [np.asarray(part)[pairs] for part in (*land.barriers, true_barriers)]
    )
    path_held = None
    if len(basins) > 1 and (band := land.path(0, 1)).ok:
        path_held = basins[0] != basins[1] and bool(band.contains_trace(terrain.path(*basins[:2])))
    return Trial(bool(land.ok), basins, shares, barriers, path_held)


def _batch(name: str, n: int, first: int, joint: bool) -> list[tuple]:
    terrain = TERRAINS[name]
    numbers = range(first, (JOINT_TRIALS if joint else TRIALS[n]).stop)[:BATCH]
    samples = (_sample(name, n, number) for number in numbers)
    lands = (jb.landscape(key, rows, LEVEL, joint, **terrain.options) for rows, key in samples)
    return [tuple(judged(terrain, land)) for land in lands]


def _trials(names: Iterable[str], n: int, joint: bool = False) -> dict[str, list[Trial]]:
    firsts = (JOINT_TRIALS if joint else TRIALS[n])[::BATCH]
    jobs = list(itertools.product(names, [n], firsts, [joint]))
    trials: dict[str, list[Trial]] = {}
    for (name, *_), batch in common.saved("landscapes", _batch, jobs).items():
        trials.setdefault(name, []).extend(Trial(*fields) for fields in batch)
    return trials


def _held(intervals: np.ndarray) -> np.ndarray:
    _, low, high, truth = intervals.T
    return (low <= truth) & (truth <= high)


def _mean(values: Iterable[float]) -> str:
    values = list(values)
    return f"{np.mean(values):.2f}" if values else "—"


def _width_ratio(terrain: Terrain, trials: list[Trial]) -> float:
    """The mean half-width of a share's interval, over what its true spread calls for."""
    whole = [t for t in trials if sorted(t.basins) == list(range(len(terrain.modes)))]
    if len(whole) < 5:
        return np.nan
    value, low, high, truth = np.stack([t.shares[np.argsort(t.basins)] for t in whole]).T
    needed = special.ndtri((1 + LEVEL) / 2) * np.sqrt(np.mean((value - truth) ** 2, axis=1))
    return float(np.mean(np.mean(high - low, axis=1) / 2 / needed))


def _row(name: str, trials: list[Trial], ratio: float) -> tuple[object, ...]:
    split = [trial for trial in trials if trial.ok and len(trial.basins) > 1]
    shares = _mean(_held(trial.shares).mean() for trial in split)
    barriers = _mean(_held(trial.barriers).mean() for trial in split)
    bounded = _mean(np.isfinite(trial.barriers[:, 2]).mean() for trial in split)
    paths = [trial.path_held for trial in split if trial.path_held is not None]
    width = f"{ratio:.2f}" if np.isfinite(ratio) else "—"
    return name, len(split), shares, width, barriers, bounded, len(paths), _mean(paths)


def _table(title: str, found: dict[str, list[Trial]], each: bool) -> list[tuple[object, ...]]:
    ratios = {name: _width_ratio(TERRAINS[name], trials) for name, trials in found.items()}
    rows = [_row(name, trials, ratios[name]) for name, trials in found.items()] if each else []
    pooled = list(itertools.chain(*found.values()))
    known = [ratio for ratio in ratios.values() if np.isfinite(ratio)]
    return [*rows, _row(title, pooled, float(np.median(known or [np.nan])))]


_HEADER = ("split and ok", "shares", "width", "barriers", "bounded", "paths ok", "paths")


def seen() -> str:
    """The truths that were in view during the design, with 2,000 rows."""
    return common.table(("seen", *_HEADER), _table("all", _trials(SEEN, 2000), each=True))


def unseen() -> str:
    """The others."""
    return common.table(("unseen", *_HEADER), _table("all", _trials(UNSEEN, 2000), each=True))


def sizes() -> str:
    """The truths pooled, with fewer rows and with more."""
    rows = []
    for n in (500, 20_000):
        for label, names in (("seen", SEEN), ("unseen", UNSEEN)):
            rows += _table(f"{n:,}, {label}", _trials(names, n), each=False)
    return common.table(("rows", *_HEADER), rows)


def joint() -> str:
    """The samples of 2,000 rows in which all shares, all barriers and the path hold at once."""
    rows = []
    for is_joint in (False, True):
        trials = itertools.chain(*_trials(TERRAINS, 2000, is_joint).values())
        split = [trial for trial in trials if trial.ok and len(trial.basins) > 1]
        held = (
            _held(trial.shares).all()
            and _held(trial.barriers).all()
            and trial.path_held is not False
            for trial in split
        )
        rows.append((f"`joint={is_joint}`", len(split), _mean(held)))
    return common.table(("all truths", "split and ok", "all held"), rows)


def _conformatlas(name: str, adjusted: bool) -> list[np.ndarray]:
    """As `Trial.shares`. Basins that lie in one true basin are each compared with all of it."""
    terrain = TERRAINS[name]
    found = []
    for number in range(PEER_TRIALS):
        rows, _ = _sample(name, 2000, number)
        basins = cluster_peers.conformatlas_basins(rows, LEVEL, adjusted=adjusted)
        found.append(np.column_stack([*basins[1:], terrain.shares[terrain.labels(basins.centres)]]))
    return found


def _binomial(shares: np.ndarray) -> np.ndarray:
    value, _, _, truth = shares.T
    margin = special.ndtri((1 + LEVEL) / 2) * np.sqrt(value * (1 - value) / 2000)
    return np.column_stack([value, value - margin, value + margin, truth])


def peers() -> str:
    """Shares on the same samples. Each cell has the samples with the right number of basins, and
    among those the coverage and the mean width."""
    ours = _trials(FOR_PEERS, 2000)
    jobs = list(itertools.product(FOR_PEERS, (False, True)))
    theirs = common.saved("conformatlas", _conformatlas, jobs)
    rows = []
    for name in FOR_PEERS:
        own = [trial.shares for trial in ours[name][:PEER_TRIALS]]
        cells = []
        for found in (own, list(map(_binomial, own)), theirs[name, False], theirs[name, True]):
            right = [shares for shares in found if len(shares) == len(TERRAINS[name].modes)]
            widths = [np.mean(shares[:, 2] - shares[:, 1]) for shares in right]
            width = f"{np.mean(widths):.3f}" if right else "—"
            cells.append(f"{len(right)}; {_mean(_held(some).mean() for some in right)}; {width}")
        rows.append((name, *cells))
    methods = ("jaxband", "binomial, on its labels", "ConformAtlas", "ConformAtlas, adjusted")
    return common.table(("density", *methods), rows)


if __name__ == "__main__":
    common.run_parts(__doc__, (seen, unseen, sizes, joint, peers))
