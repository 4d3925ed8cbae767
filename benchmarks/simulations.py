"""Shares and barriers from reweighted, binned and clipped rows: python -m benchmarks.simulations

It resumes from benchmarks/out/simulations/; delete that folder to start again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import jaxband as jb
from benchmarks import common

GRID = np.linspace(-4, 9, 260_001)
LEVEL, TRIALS, PART = 0.9, 60, 10
Rng = np.random.Generator


class Wells(NamedTuple):
    """The truth about two wells along the first column. The heavier one's barrier is first."""

    light_share: float
    barriers: np.ndarray
    #: Where the lighter well has its mode.
    light_mode: float

    @classmethod
    def of(cls, energy: np.ndarray) -> "Wells":
        """From −log f on `GRID`."""
        turns = 1 + np.flatnonzero(np.diff(np.sign(np.diff(energy))))
        first, top, second = turns
        weights = np.exp(energy.min() - energy)
        left = weights[:top].sum() / weights.sum()
        heavy, light = (first, second) if left > 0.5 else (second, first)
        return cls(min(left, 1 - left), energy[top] - energy[[heavy, light]], GRID[light])


def drawn(rng: Rng, energy: np.ndarray, count: int) -> np.ndarray:
    """From the density with this −log f on `GRID`."""
    totals = np.exp(energy.min() - energy).cumsum()
    return np.interp(rng.random(count), totals / totals[-1], GRID)


def tilted_wells(x: np.ndarray) -> np.ndarray:
    """An energy whose barriers are about 0.75 and 1.3."""
    return (x**2 - 1) ** 2 + 4 / 15 * x


def even_wells(x: np.ndarray) -> np.ndarray:
    """One whose barriers are both 4."""
    return 4 * (x**2 - 1) ** 2


def tempered(rng: Rng, height: float) -> tuple[np.ndarray, np.ndarray, Wells]:
    """A tilted double well, sampled at `height` times the temperature; and the rows' weights."""
    energy = height * tilted_wells(GRID)
    along = drawn(rng, energy / height, 10_000)
    weights = np.exp((1 / height - 1) * np.interp(along, GRID, energy))
    return np.c_[along, rng.normal(size=10_000)], weights, Wells.of(energy)


def _mbar(biases: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The weights of Shirts and Chodera (2008), for rows that each occur so many times."""
    kernels, energies = np.exp(-biases), np.zeros(len(biases))
    size = times.sum() / len(biases)
    for _ in range(12):
        parts = np.exp(energies)[:, None] * kernels
        mixed = parts.sum(axis=0)
        parts /= mixed
        totals = parts @ times
        step = np.linalg.lstsq(np.diag(totals) - (parts * times) @ parts.T, size - totals, 1e-9)[0]
        energies += step.clip(-1, 1)
    return times / mixed


UMBRELLA_ENERGY = even_wells(GRID)


def umbrella(rng: Rng, replicates: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """21 windows of 200 rows on an even double well; their weights, and those of resamples."""
    centres = np.linspace(-1.5, 1.5, 21)
    along = np.concatenate(
        [drawn(rng, UMBRELLA_ENERGY + 100 * (GRID - c) ** 2, 200) for c in centres]
    )
    biases = 100 * (along - centres[:, None]) ** 2
    times = rng.multinomial(200, np.full(200, 1 / 200), (replicates, 21)).reshape(replicates, 4200)
    resampled = np.array([_mbar(biases, each) for each in times])
    return np.c_[along, rng.normal(size=4200)], _mbar(biases, np.ones(4200)), resampled


Case = tuple[np.ndarray, dict[str, Any], Wells]
_PAIR = -np.logaddexp(np.log(0.7) - GRID**2 / 2, np.log(0.3) - (GRID - 3.5) ** 2 / 2)


def _tempered(rng: Rng, height: float) -> Case:
    rows, weights, wells = tempered(rng, height)
    return rows, {"weights": weights}, wells


def _umbrella(rng: Rng) -> Case:
    rows, weights, replicates = umbrella(rng, 50)
    return rows, {"weights": weights, "replicate_weights": replicates}, Wells.of(UMBRELLA_ENERGY)


def _pair(rng: Rng, count: int) -> np.ndarray:
    return rng.normal(size=(count, 2)) + np.outer(rng.random(count) < 0.3, [3.5, 0])


def _histogram(rng: Rng) -> Case:
    first = np.arange(-5, 9, 0.5)
    edges = np.append(first, 9) - 0.25
    across = np.diff(special.ndtr(edges))
    chances = np.outer(0.7 * across + 0.3 * np.diff(special.ndtr(edges - 3.5)), across).ravel()
    cells = np.stack(np.meshgrid(first, first, indexing="ij"), axis=-1).reshape(-1, 2)
    counts = rng.multinomial(10**6, chances / chances.sum())
    return cells, {"counts": counts, "resolution": 0.5}, Wells.of(_PAIR)


def _clipped(rng: Rng) -> Case:
    rows = np.maximum(_pair(rng, 4000), [-np.inf, -0.85])
    return rows, {"bounds": {1: (-0.85, None)}}, Wells.of(_PAIR)


CASES: dict[str, Callable[[Rng], Case]] = {
    "tempered, barriers 4 and 6": lambda rng: _tempered(rng, 5),
    "tempered, barriers 11 and 19": lambda rng: _tempered(rng, 15),
    "umbrella windows": _umbrella,
    "a million in cells of 0.5": _histogram,
    "a fifth clipped": _clipped,
}


def trial(name: str, number: int) -> list[float]:
    """Whether the share and the barriers are held, and their widths; NaN unless ok."""
    rng, key = common.seeded(name, number)
    rows, options, wells = CASES[name](rng)
    land = jb.landscape(key, rows, LEVEL, metric=1.0, **options)
    if not land.ok or len(land.proven) != 2:
        return [np.nan] * 4
    light = int(np.abs(np.asarray(land.clusters.modes)[:, 0] - wells.light_mode).argmin())
    least, most = (float(end[light]) for end in land.shares[1:])
    low, high = (
        np.asarray(end)[[1 - light, light], [light, 1 - light]] for end in land.barriers[1:]
    )
    held = (low < wells.barriers) & (wells.barriers < high)
    return [least < wells.light_share < most, held.mean(), most - least, np.max(high - low)]


def _run(name: str, part: int) -> np.ndarray:
    return np.array([trial(name, part * PART + k) for k in range(PART)], float)


def main() -> None:
    parts = range(TRIALS // PART)
    done = common.saved("simulations", _run, [(name, k) for name in CASES for k in parts])
    rows = []
    for name in CASES:
        records = np.vstack([done[name, k] for k in parts])
        ok = np.isfinite(records[:, 0])
        held, widths = records[ok, :2].mean(axis=0), np.median(records[ok, 2:], axis=0)
        rows.append(
            (name, f"{ok.mean():.0%}", *(f"{x:.2f}" for x in held), *(f"{x:.2g}" for x in widths))
        )
    header = (
        "rows",
        "split and ok",
        "share held",
        "barriers held",
        "share's width",
        "barrier's width",
    )
    print(common.table(header, rows))


if __name__ == "__main__":
    main()
