"""The path of least free energy between two modes, in the estimate and in each draw."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxband._clusters.atlas import Atlas
from jaxband._clusters.partition import Partition
from jaxband._clusters.relief import PerPlace, Places, Relief
from jaxband._clusters.tree import spanning
from jaxband._landscape.barriers import filling
from jaxband._landscape.estimates import Estimates
from jaxband._landscape.passes import ALONG_PATH, Curves, Passes, evenly, pushed, route

# A path has this many points for each two saddles that it crosses.
_PATH_POINTS = 64


class Path(NamedTuple):
    """At m points, with no jump at a period."""

    points: Places
    #: The point of each draw's path that is as far along between the same saddle and mode.
    drawn: Float[np.ndarray, "draws m d"]
    #: The numbers of the passes that it crosses.
    crossed: list[int]
    #: The share of draws whose highest route leaves the clusters by other passes.
    stray_share: float


def _drawn_halves(partition: Partition, passes: Passes, number: int) -> Curves:
    """`(2, draws, steps, d)`, as `Passes.halves`. One that stalls goes on straight to its peak."""
    draws = passes.draws
    saddles = np.repeat(passes.points[None, number], 2, axis=0)
    directions = np.outer([-1, 1], passes.directions[number])
    starts = pushed(draws.atlas, saddles, directions, passes.widths[[number] * 2])
    trails = draws.lines(starts, ALONG_PATH, with_trails=True).trails
    ends = trails[:, :, -1].copy()
    for end, basin in zip(ends, passes.saddles.pairs[number], strict=True):
        if basin in partition.kept:
            end += draws.atlas.relief.wrap(passes.peaks.points[partition.owners[basin]] - end)
    return np.concatenate([saddles[:, :, None], trails, ends[:, :, None]], axis=2)


def _joined(
    relief: Relief, start: np.ndarray, halves: list[tuple[Curves, Curves]]
) -> tuple[Places, Curves]:
    """The estimate's and the draws' pieces end to end, each moved by whole periods to fit."""
    count = _PATH_POINTS * -(-len(halves) // 4)
    places = np.linspace(0, len(halves), count)
    numbers = np.minimum(places.astype(int), len(halves) - 1)
    own = []
    drawn = []
    for number, (curve, curves) in enumerate(halves):
        jump = start - curve[0]
        shift = jump - relief.wrap(jump)
        fractions = places[numbers == number] - number
        own.append(evenly(relief, curve, fractions) + shift)
        drawn.append(evenly(relief, curves, fractions) + shift)
        start = curve[-1] + shift
    return np.concatenate(own), np.concatenate(drawn, axis=1)


def _stray_share(
    partition: Partition, passes: Passes, ends: np.ndarray, crossed: list[int]
) -> float:
    pairs = passes.saddles.pairs
    between = np.flatnonzero(np.ptp(partition.owners[pairs], axis=1) > 0)
    if len(between) == len(partition.kept) - 1:
        return 0.0
    # The route depends on the draw's tree alone, and few trees occur.
    trees = np.sort([spanning(pairs, levels, len(partition.modes)) for levels in passes.levels.T])
    _, firsts, counts = np.unique(trees, axis=0, return_index=True, return_counts=True)
    own = set(between) & set(crossed)
    others = [
        set(between) & {number for number, _ in route(pairs, passes.levels[:, draw], *ends)} != own
        for draw in firsts
    ]
    return float(np.average(others, weights=counts))


def path_between(
    partition: Partition, passes: Passes, start: int, end: int, origin: np.ndarray
) -> Path:
    """From the mode of one cluster, whose image is at `origin`, to that of another."""
    relief = passes.draws.atlas.relief
    pairs = passes.saddles.pairs
    ends = partition.kept[[start, end]]
    steps = route(pairs, passes.saddles.levels, *ends)
    halves = []
    for number, before in steps:
        own = passes.halves[number].astype(np.float64)
        own[:, -1] += relief.wrap(partition.modes[pairs[number]] - own[:, -1])
        drawn = _drawn_halves(partition, passes, number)
        first = int(pairs[number, 0] != before)
        halves.append((own[first, ::-1], drawn[first, :, ::-1]))
        halves.append((own[1 - first], drawn[1 - first]))
    crossed = [number for number, _ in steps]
    points, drawn = _joined(relief, origin, halves)
    return Path(points, drawn, crossed, _stray_share(partition, passes, ends, crossed))


def lengths_along(points: Places) -> PerPlace:
    """From the first point to each."""
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    return np.pad(steps.cumsum(dtype=np.float64), (1, 0))


def free_energy(passes: Passes, points: Places, level: float) -> Estimates:
    """−log f at some points, less that at the first, with a band that holds at all of them."""
    atlas = Atlas.at(passes.draws.atlas.relief, points)
    energies = atlas.soundings.levels[0] - atlas.soundings.levels
    noise = passes.draws.chance.noise(atlas)[..., 0]
    errors = noise[1:] - noise[0]
    spreads = np.sqrt(np.mean(errors**2, axis=1)) + 1e-30
    factor = np.quantile(np.abs(errors / spreads[:, None]).max(axis=0), level)
    margins = factor * np.pad(spreads, (1, 0))
    return Estimates(energies, energies - margins, energies + margins + filling(atlas.soundings))
