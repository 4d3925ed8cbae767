"""Where the gradient flow takes each of many points, and the list of modes that they reach."""

import abc
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Int
from tqdm.auto import tqdm

from jaxband._clusters import exact, graph, labelled, newton
from jaxband._clusters.atlas import Atlas
from jaxband._clusters.relief import SAME_MODE, PerPlace, Places, Relief
from jaxband._estimators.tables import Table
from jaxband._flow.accuracy import Accuracy

# Ends on an atlas in one cell of this side lead to one mode.
_SAME_END = 0.25
# Times that a line is taken up again, if Newton's method finds no mode near its end.
_CLIMBS = 4
# A point that is further from all of an atlas' sites has no cluster.
_FARTHEST = 12.0

# A point that is cut off from its mode has strayed if that is so many times as far as the nearest.
_STRAY_RATIO = 2.0
_MOST_STRAYS = 256

# So many rows get lines of their own in any case.
_FIRST_ROWS = 4096
# Each round labels this many times as many rows as the last.
_ROUND_GROWTH = 4
# A row takes the basin of the labelled rows around it if so many agree,
_VOTERS = 12
# within this distance.
_VOTERS_REACH = 1.0
# In more columns no row has so many others near.
_MOST_VOTING_COLUMNS = 6

# In local widths: each row is this near a site of the atlas, as far as there is room.
_SITE_SPACING = 1.0
#: The same for an estimate of one bandwidth, which is rougher.
ONE_BANDWIDTH_SPACING = 0.4

#: That of the line from a row to its mode, of the last steps to that mode, and of a row's line on
#: an atlas.
TO_MODE = Accuracy(tolerance=2e-3, arrival=2e-2)
_AT_MODE = Accuracy(tolerance=2e-5, arrival=5e-4)
_ON_ATLAS = Accuracy(tolerance=2e-2, arrival=2e-2)


class Settled(NamedTuple):
    """Each point's basin or −1, and whether its line met a saddle; and each basin's mode."""

    basins: Int[np.ndarray, " m"]
    at_saddle: Bool[np.ndarray, " m"]
    modes: Places


class Ascent(eqx.Module):
    """How the lines of many points are followed on an estimate."""

    relief: Relief

    @abc.abstractmethod
    def modes_of(self, points: Places, known: Places) -> tuple[Places, Bool[np.ndarray, " m"]]:
        """The mode of each point, NaN if it has none; and whether it met a saddle.

        Modes that are `known` need not be found again.
        """

    @abc.abstractmethod
    def levels(self, points: Places) -> PerPlace:
        """`Soundings.levels`, or a cheap guess at them."""

    @abc.abstractmethod
    def widths(self, points: Places) -> PerPlace:
        """The same for `Soundings.widths`."""

    @abc.abstractmethod
    def atlas_for(self, rows: Places) -> Atlas:
        """One that covers the rows of the sample."""

    def _numbered(self, places: Places, known: Places) -> tuple[Int[np.ndarray, " m"], Places]:
        """The number of the mode at each place, and the modes with any new ones appended."""
        distinct, which = np.unique(places, axis=0, return_inverse=True)
        tolerances = SAME_MODE * self.widths(distinct)
        modes = known
        numbers = np.empty(len(distinct), int)
        for k, place in enumerate(distinct):
            distances = np.linalg.norm(self.relief.steps(place, modes), axis=-1)
            if not (distances < tolerances[k]).any():
                modes = np.vstack([modes, place])
                distances = np.append(distances, 0)
            numbers[k] = distances.argmin()
        return numbers[which.ravel()], modes

    def _with_own_lines(self, points: Places, known: Places) -> Settled:
        places, at_saddle = self.modes_of(points, known)
        found = np.isfinite(places).all(axis=-1)
        basins = np.full(len(points), -1)
        basins[found], modes = self._numbered(places[found], known)
        return Settled(basins, at_saddle, modes)

    def _inherited(self, points: Places, known: Places, basins: np.ndarray) -> np.ndarray:
        """The basin of the labelled points around each one, or −1 if those are few or disagree."""
        inherited = np.full(len(points), -1)
        if not len(known) or self.relief.dimension > _MOST_VOTING_COLUMNS:
            return inherited
        finite = np.flatnonzero(np.isfinite(points).all(axis=1))
        usable = np.isfinite(known).all(axis=1)
        if usable.sum() < _VOTERS:
            return inherited
        distances, voters = graph.nearest(self.relief, points[finite], known[usable], _VOTERS)
        votes = basins[usable][voters]
        near = distances[:, -1] < _VOTERS_REACH * self.widths(points[finite])
        inherited[finite] = np.where(near & (np.ptp(votes, axis=1) == 0), votes[:, 0], -1)
        return inherited

    def settle(self, points: Places, known: Places, progress: bool = False) -> Settled:
        """Number the points by mode. Modes that are not among the `known` are appended.

        Many points are taken in growing rounds, and only those near a boundary get a line.
        """
        order = np.random.default_rng(0).permutation(len(points))
        result = Settled(np.full(len(points), -1), np.zeros(len(points), bool), known)
        done = 0
        with tqdm(total=len(points), desc="rows", disable=not progress) as bar:
            while done < len(points):
                total = max(_FIRST_ROWS, _ROUND_GROWTH * done)
                earlier = order[:done]
                some = np.sort(order[done:total])
                basins = self._inherited(points[some], points[earlier], result.basins[earlier])
                result.basins[some] = basins
                doubtful = some[basins < 0]
                followed = self._with_own_lines(points[doubtful], result.modes)
                result.basins[doubtful] = followed.basins
                result.at_saddle[doubtful] = followed.at_saddle
                result = result._replace(modes=followed.modes)
                bar.update(len(some))
                done = total
        return result

    def with_strays_mended(self, points: Places, settled: Settled) -> Settled:
        """Lines that are followed on the estimate itself need no mending."""
        return settled

    def basins_at(self, points: Places, modes: Places) -> Int[np.ndarray, " m"]:
        """The basin of each point, or −1 if its line ends at none of the modes."""
        basins = self.settle(points, modes).basins
        return np.where(basins < len(modes), basins, -1)


class OnEstimate(Ascent):
    """For a bandwidth that the caller named, whose estimate may have a peak at any row."""

    table: Table | None

    @classmethod
    def of(cls, relief: Relief, rows: Places) -> "OnEstimate":
        """With a table around the rows, if one is on offer."""
        return cls(relief, exact.table_around(relief.estimator, rows))

    def modes_of(self, points: Places, known: Places) -> tuple[Places, Bool[np.ndarray, " m"]]:
        relief = self.relief
        ends = exact.ascend(relief, self.table, points, TO_MODE)
        places = ends.points
        fine = ends.at_mode
        # Ends crowd on a few modes, so one end in each small cell is polished for all.
        firsts, cells = graph.one_per_cell(relief, places[fine], SAME_MODE)
        places[fine] = exact.ascend(relief, None, places[fine][firsts], _AT_MODE).points[cells]

        # A point on a boundary ends at a saddle. It is pushed off, uphill, to a mode next to it.
        at_saddle = np.zeros(len(points), bool)
        doubtful = np.flatnonzero(~fine)
        starts = points[doubtful]
        for _ in range(relief.dimension + 1):
            if not len(doubtful):
                break
            ends = exact.ascend(relief, None, starts, _AT_MODE)
            places[doubtful] = np.where(ends.at_mode[:, None], ends.points, np.nan)
            stuck = ends.arrived & ~ends.at_mode
            doubtful = doubtful[stuck]
            at_saddle[doubtful] = True
            uphill = np.linalg.eigh(ends.hessians[stuck])[1][..., -1]
            starts = relief.moved(ends.points[stuck], SAME_MODE * uphill)
        return places, at_saddle

    def levels(self, points: Places) -> PerPlace:
        return self.relief.sound(points).levels

    def widths(self, points: Places) -> PerPlace:
        return np.ones(len(points))

    def atlas_for(self, rows: Places) -> Atlas:
        return Atlas.covering(self.relief, rows, ONE_BANDWIDTH_SPACING)


def _is_cut_off(
    relief: Relief, points: Places, basins: Int[np.ndarray, " m"], modes: Places, some: np.ndarray
) -> Bool[np.ndarray, " some"]:
    """Whether most neighbours of some points have no chain of that basin's points to its mode."""
    few = labelled.thinned(basins, _FIRST_ROWS)

    def neighbours(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Among the few, and whether each is in the same basin."""
        _, nearest = graph.nearest(relief, points[numbers], points[few], _VOTERS)
        return nearest, basins[few][nearest] == basins[numbers, None]

    nearest, is_alike = neighbours(few)
    parts = graph.parts(len(few), np.stack([np.nonzero(is_alike)[0], nearest[is_alike]]))
    distances = np.linalg.norm(relief.steps(points[few], modes[basins[few]]), axis=1)
    order = np.argsort(distances)
    innermost = order[np.unique(basins[few][order], return_index=True)[1]]
    nearest, is_alike = neighbours(some)
    return np.mean(is_alike & np.isin(parts, parts[innermost])[nearest], axis=1) < 1 / 2


class OnAtlas(Ascent):
    """For an estimate that is smooth between the rows. Its modes are found exactly all the same."""

    atlas: Atlas

    @classmethod
    def of(cls, relief: Relief, rows: Places) -> "OnAtlas":
        """With an atlas that covers the rows."""
        return cls(relief, Atlas.covering(relief, rows, _SITE_SPACING))

    def _is_inside(self, points: Places) -> Bool[np.ndarray, " m"]:
        """Whether each point is near the data, and behind no wall."""
        inside = np.isfinite(points).all(axis=1)
        distances, sites = graph.nearest(self.relief, points[inside], self.atlas.points, _VOTERS)
        # The nearest site may be a much narrower one than the next.
        is_near = np.any(distances < _FARTHEST * self.atlas.soundings.widths[sites], axis=1)
        clearances = self.relief.clearances(points[inside])
        between_walls = (clearances > -SAME_MODE).all(axis=1)
        inside[inside] = between_walls & is_near
        return inside

    def _climb(self, points: Places, known: Places) -> newton.Critical:
        """Follow the atlas to an end, and then the estimate itself unless that is a known mode."""
        ends = self.atlas.ends(points, _ON_ATLAS).points
        # Past its last site an atlas may rise for ever. Newton's steps then begin at the start.
        ends = np.where(self._is_inside(ends)[:, None], ends, points)
        sides = _SAME_END * self.widths(ends)
        firsts, cells = graph.one_per_cell(self.relief, ends, sides)
        ends = ends[firsts]
        reached = newton.Critical(ends, np.zeros(len(ends), bool), np.zeros_like(ends))
        if len(known):
            distances, nearest = graph.nearest(self.relief, ends, known)
            reached.found[:] = distances[:, 0] <= sides[firsts]
            ends[reached.found] = known[nearest[reached.found, 0]]
        is_new = ~reached.found
        refined = newton.refine(self.relief, ends[is_new], saddles=False)
        for whole, part in zip(reached, refined, strict=True):
            whole[is_new] = part
        return newton.Critical(*(part[cells] for part in reached))

    def modes_of(self, points: Places, known: Places) -> tuple[Places, Bool[np.ndarray, " m"]]:
        places = np.full(points.shape, np.nan)
        climbing = np.flatnonzero(self._is_inside(points))
        places[climbing] = points[climbing]
        # In a sparse tail the atlas may end a line where the estimate has no mode. Newton's steps
        # then run out on a slope, and the line goes on from there.
        for _ in range(_CLIMBS):
            if not len(climbing):
                break
            places[climbing], found, _ = self._climb(places[climbing], known)
            climbing = climbing[~found]
        return places, np.zeros(len(points), bool)

    def with_strays_mended(self, points: Places, settled: Settled) -> Settled:
        """The series of a lone site may carry a line over empty ground, to a distant basin.

        Such points, alone or in a clump, are cut off from the rest of that basin. They climb the
        estimate itself instead.
        """
        basins, at_saddle, modes = settled
        found = np.flatnonzero(basins >= 0)
        to_own = self.relief.steps(points[found], modes[basins[found]])
        to_any = graph.nearest(self.relief, points[found], modes)[0][:, 0]
        far = np.flatnonzero(np.linalg.norm(to_own, axis=1) > _STRAY_RATIO * to_any)
        is_cut_off = _is_cut_off(self.relief, points[found], basins[found], modes, far)
        strays = found[far[is_cut_off]][:_MOST_STRAYS]
        ends, arrived, _ = newton.refine(self.relief, points[strays], saddles=False)
        numbers, modes = self._numbered(ends[arrived], modes)
        basins = basins.copy()
        basins[strays[arrived]] = numbers
        return Settled(basins, at_saddle, modes)

    def levels(self, points: Places) -> PerPlace:
        return self.atlas.levels(points)

    def widths(self, points: Places) -> PerPlace:
        return self.atlas.soundings.widths[self.atlas.nearest(points)[1]]

    def atlas_for(self, rows: Places) -> Atlas:
        return self.atlas
