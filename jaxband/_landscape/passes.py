"""The modes and the saddles in each draw, and the routes over those saddles."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse import csgraph

from jaxband._clusters import graph
from jaxband._clusters.ascent import Ascent
from jaxband._clusters.atlas import Atlas
from jaxband._clusters.blend import Lines
from jaxband._clusters.draws import Plausible
from jaxband._clusters.partition import Partition
from jaxband._clusters.peaks import drawn_peaks
from jaxband._clusters.relief import Places, Relief
from jaxband._clusters.saddles import SADDLE_PUSH, Saddles
from jaxband._clusters.tree import spanning
from jaxband._flow.accuracy import Accuracy

# Sites of the atlas along each line from a saddle to a mode.
_STATIONS = 12

#: That of a line from a saddle to a mode, whose every step is kept.
ALONG_PATH = Accuracy(tolerance=5e-3, arrival=2e-2)

Curves = Float[np.ndarray, "... points d"]


def evenly(
    relief: Relief, curves: Curves, fractions: Float[np.ndarray, " m"]
) -> Float[np.ndarray, "... m d"]:
    """The points at some fractions of each curve's length in z."""
    steps = np.linalg.norm(np.diff(curves, axis=-2) @ relief.ruler.T, axis=-1) + 1e-12
    reached = np.cumsum(steps, axis=-1)
    wanted = fractions * reached[..., -1:]
    numbers = np.sum(reached[..., None, :-1] < wanted[..., None], axis=-1)
    short = (np.take_along_axis(reached, numbers, -1) - wanted) / np.take_along_axis(
        steps, numbers, -1
    )
    before, after = (np.take_along_axis(curves, numbers[..., None] + k, -2) for k in (0, 1))
    return after + short[..., None] * (before - after)


def route(pairs: np.ndarray, levels: np.ndarray, start: int, end: int) -> list[tuple[int, int]]:
    """From one basin to another over the highest passes: each pass, and the basin before it."""
    count = int(pairs.max()) + 1
    tree = spanning(pairs, levels, count)
    links = sparse.csr_array((tree + 1, tuple(pairs[tree].T.astype(np.int32))), (count, count))
    links = links + links.T
    _, following = csgraph.breadth_first_order(links, end, directed=False)
    steps = []
    while start != end:
        steps.append((int(links[start, following[start]]) - 1, start))
        start = int(following[start])
    return steps


def bottlenecks(
    pairs: np.ndarray, levels: Float[np.ndarray, "m draws"], among: Int[np.ndarray, " k"]
) -> Float[np.ndarray, "k k draws"]:
    """Between each two of some basins, the lowest level on the highest route."""
    count = int(pairs.max()) + 1
    reach = np.full((len(among), count, levels.shape[1]), -np.inf)
    reach[np.arange(len(among)), among] = np.inf
    while True:
        before = reach.copy()
        for (a, b), level in zip(pairs, levels, strict=True):
            reach[:, a] = np.maximum(reach[:, a], np.minimum(reach[:, b], level))
            reach[:, b] = np.maximum(reach[:, b], np.minimum(reach[:, a], level))
        if np.array_equal(before, reach):
            return reach[:, among]


def _uphill_directions(relief: Relief, saddles: Saddles) -> Places:
    """The unit vector in the frame along which the flow leaves each saddle for its second basin."""
    bends = relief.ruler.T @ relief.sound(saddles.points).bends @ relief.ruler
    rough = saddles.directions @ np.linalg.inv(relief.ruler).T
    directions = np.where(saddles.exact[:, None], np.linalg.eigh(bends)[1][..., -1], rough)
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def pushed(atlas: Atlas, points: Curves, directions: Places, widths: np.ndarray) -> Curves:
    """Points `(m, draws, d)`, each a little way along its direction in the frame."""
    steps = directions @ atlas.relief.ruler.T
    steps *= (SADDLE_PUSH * widths / np.linalg.norm(steps, axis=1))[:, None]
    return atlas.relief.moved(points, steps[:, None])


def _half_paths(atlas: Atlas, points: Places, directions: Places, widths: np.ndarray) -> Curves:
    """The estimate's lines `(m, 2, steps, d)` from each point, backwards and forwards."""
    both = [pushed(atlas, points[:, None], sign * directions, widths) for sign in (-1, 1)]
    starts = np.concatenate(both, axis=1)
    flat = starts.reshape(-1, points.shape[1])
    trails = atlas.ends(flat, ALONG_PATH, with_trails=True).trails
    first = np.repeat(points[:, None, None], 2, axis=1)
    return np.concatenate([first, trails.reshape(len(points), 2, -1, points.shape[1])], axis=2)


def _relevant(partition: Partition) -> Saddles:
    """The passes that may lie on a route between two clusters' modes."""
    assert partition.tests is not None
    saddles = partition.tests.saddles
    # A rough pass below a true saddle of the same basins is a point on that one's boundary.
    _, pair = np.unique(saddles.pairs, axis=0, return_inverse=True)
    best = np.full(len(saddles.levels), -np.inf)
    np.maximum.at(best, pair.ravel()[saddles.exact], saddles.levels[saddles.exact])
    saddles = saddles.of(saddles.exact | (saddles.levels > best[pair.ravel()]))
    # No route enters a basin that has no other way out.
    while True:
        ways = np.bincount(saddles.pairs.ravel(), minlength=len(partition.modes))
        ways[partition.kept] += 2
        through = (ways[saddles.pairs] > 1).all(axis=1)
        if through.all():
            return saddles
        saddles = saddles.of(through)


class Passes(NamedTuple):
    """The m passes between k clusters, in the estimate and in each draw."""

    draws: Plausible
    saddles: Saddles
    widths: Float[np.ndarray, " m"]
    #: The unit vector in the frame from each saddle towards the second of its basins.
    directions: Places
    #: The estimate's lines from each saddle to the first of its basins, and to the second.
    halves: Float[np.ndarray, "m 2 steps d"]
    #: In each draw: `(k, draws)` and `(m, draws)`.
    peaks: Lines
    points: Float[np.ndarray, "m draws d"]
    levels: Float[np.ndarray, "m draws"]
    #: Whether the draw has a saddle there at all.
    found: Bool[np.ndarray, "m draws"]

    @classmethod
    def of(cls, ascent: Ascent, partition: Partition, draws: Plausible) -> "Passes":
        """Find each saddle again in each draw."""
        relief = ascent.relief
        saddles = _relevant(partition)
        widths = ascent.widths(saddles.points)
        draws = draws.with_atlas(draws.atlas.detailed(saddles.points, widths))
        directions = _uphill_directions(relief, saddles)
        halves = _half_paths(draws.atlas, saddles.points, directions, widths)
        misses = relief.steps(halves[:, :, None, -1], partition.modes[saddles.pairs][:, None])
        misses = np.linalg.norm(misses, axis=-1)
        turned = misses[:, 0, 1] + misses[:, 1, 0] < misses[:, 0, 0] + misses[:, 1, 1]
        directions[turned] *= -1
        halves[turned] = halves[turned, ::-1]

        # A draw's saddle is sought from the place on the estimate's path where the draw is lowest.
        fractions = (np.arange(_STATIONS) + 0.5) / _STATIONS
        stations = evenly(relief, halves, fractions).reshape(len(widths), -1, relief.dimension)
        first = len(draws.atlas.points)
        draws = draws.with_atlas(draws.atlas.with_sites(stations.reshape(-1, relief.dimension)))
        along = draws.levels(np.arange(first, len(draws.atlas.points)))
        along = along.reshape(len(widths), -1, draws.number)
        starts = np.take_along_axis(stations, along.argmin(axis=1)[..., None], axis=1)
        sought = draws.critical_points(starts, saddles.directions)

        # Where a draw has no saddle, the search runs off. Its own lowest station then stands in.
        ends = relief.steps(saddles.points[:, None], halves[:, :, -1])
        reaches = np.linalg.norm(ends, axis=-1).max(axis=1, keepdims=True)
        strayed = np.linalg.norm(relief.steps(starts, sought.points), axis=-1)
        found = sought.arrived & (strayed < reaches / 2) & np.isfinite(sought.levels)
        # Nor does another pass's saddle count.
        nearest = graph.nearest(
            relief, sought.points.reshape(-1, relief.dimension), saddles.points
        )[1]
        found &= nearest.reshape(found.shape) == np.arange(len(found))[:, None]
        return cls(
            draws=draws,
            saddles=saddles,
            widths=widths,
            directions=directions,
            halves=halves,
            peaks=drawn_peaks(ascent, partition, draws),
            points=np.where(found[..., None], sought.points, starts),
            levels=np.where(found, sought.levels, along.min(axis=1)),
            found=found,
        )
