"""A stand-in for log f̂ and for its draws, on which a line costs nothing in the number of rows.

The estimate is sounded at *sites*. Between them, their Taylor series of order 2 are blended, which
is exact for a normal density. A draw adds its noise to each site's value and gradient.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxband._clusters import graph
from jaxband._clusters.blend import Lines, Sites, follow
from jaxband._clusters.relief import PerPlace, Places, Relief
from jaxband._clusters.sounding import Soundings
from jaxband._flow.accuracy import Accuracy
from jaxband._sample.layout import SMALL_CAPACITY, scattered
from jaxband._xla import plan
from jaxband._xla.batching import ceil_div

# Times that a line on an atlas is taken up again, if it runs out of steps.
_LEGS = 12

# For a sample of the smallest size class; and for a larger one, or in the plane, where few samples
# need them all.
_MOST_SITES = 1024
_MOST_SITES_FOR_MANY_ROWS = 1792
# Those that are spread evenly over the rows.
_FIRST_SITES = 64
# The multiples of the sites' spacing in successive rounds.
_COARSE_SPACINGS = (4, 2, 1, 1)
# The most rows that one round chooses from.
_CANDIDATES = 4096
# A site's weight has the standard deviation of this, times the sites' spacing over √d,
_BLENDING = 0.6
# and of at least this.
_LEAST_REACH = 0.05
# So many sites are blended at a point, in one or two columns and in more.
_BLENDED_IN_THE_PLANE = 16
_BLENDED_IN_MORE_COLUMNS = 32
# Further sites around a mode or a saddle, and how far they go.
_AROUND_A_CENTRE = 32
_DETAILED_REACH = 1.2
# The steps in one leg of a line, and the furthest that each goes.
_LEG_STEPS = 12
_STEP_REACH = 1.5
# Where the kernel's axes differ by this factor in the metric, a leg has so many steps.
_STIFF_FROM = 10.0
_STIFF_STEPS = 64
# Sites in a block of the program, and the fewest that it has room for.
_BLOCK_SITES = 128
_LEAST_CAPACITY = 2048
# That one call of the program takes on a CPU.
_LINES_PER_PAGE = 128
_DRAWS_PER_TABLE = 256

Noise = Float[np.ndarray, "sites draws 1+d"]


class Atlas(NamedTuple):
    """Sites, with the estimate's soundings there."""

    relief: Relief
    points: Places
    soundings: Soundings

    @classmethod
    def at(cls, relief: Relief, points: Places) -> "Atlas":
        """With these sites."""
        return cls(relief, points, relief.sound(points))

    @classmethod
    def covering(cls, relief: Relief, points: Places, spacing: float) -> "Atlas":
        """With some of the points as sites: so many that each is near one, as far as there is room.

        The spacing is in local widths, which are known at the sites alone. So it falls in rounds,
        and lone rows get their sites before crowded places get all of theirs.
        """
        large = len(points) > SMALL_CAPACITY or relief.dimension <= 2
        most = _MOST_SITES_FOR_MANY_ROWS if large else _MOST_SITES
        atlas = cls.at(relief, np.unique(points[scattered(len(points), _FIRST_SITES)], axis=0))
        for rounds_left, factor in reversed(list(enumerate(_COARSE_SPACINGS[::-1]))):
            room = most - len(atlas.points)
            distances, nearest = graph.nearest(relief, points, atlas.points)
            radii = factor * spacing * atlas.soundings.widths[nearest[:, 0]]
            bare = np.flatnonzero(distances[:, 0] > radii)
            bare = np.random.default_rng(0).permutation(bare)[:_CANDIDATES]
            share = room // (1 + rounds_left)
            atlas = atlas.with_sites(
                points[bare[graph.darts(relief, points[bare], radii[bare], share)]]
            )
        return atlas

    def with_sites(self, points: Places) -> "Atlas":
        """With these sites after its own."""
        if not len(points):
            return self
        soundings = self.soundings.joined(self.relief.sound(points))
        return Atlas(self.relief, np.vstack([self.points, points]), soundings)

    def rounded(self) -> "Atlas":
        """The same with z as its frame. The flow has other lines there, and is never stiff."""
        return Atlas(self.relief.rounded(), self.points @ self.relief.ruler.T, self.soundings)

    def only(self, some: slice) -> "Atlas":
        """With some of its sites."""
        return Atlas(self.relief, self.points[some], self.soundings.of(some))

    def detailed(self, centres: Places, widths: PerPlace) -> "Atlas":
        """With sites at the centres and close around them, as many as there is room for."""
        room = max(_LEAST_CAPACITY - len(self.points), len(centres))
        count = min(_AROUND_A_CENTRE, room // max(len(centres), 1))
        directions = np.random.default_rng(0).normal(size=(count, self.relief.dimension))
        radii = _DETAILED_REACH * np.sqrt(np.arange(count) / _AROUND_A_CENTRE)
        pattern = directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
        points = self.relief.moved(centres[:, None], widths[:, None, None] * pattern)
        return self.with_sites(points.reshape(-1, self.relief.dimension))

    def nearest(self, points: Places) -> tuple[PerPlace, Int[np.ndarray, " m"]]:
        """Each point's distance from its nearest site, in that one's width; and its number."""
        distances, numbers = graph.nearest(self.relief, points, self.points)
        return distances[:, 0] / self.soundings.widths[numbers[:, 0]], numbers[:, 0]

    def levels(self, points: Places) -> PerPlace:
        """Roughly, from the series of the nearest site, which may not rise far."""
        numbers = self.nearest(points)[1]
        near = self.soundings.of(numbers)
        steps = self.relief.steps(self.points[numbers], points)
        slopes = near.slopes + np.einsum("mab,mb->ma", near.bends, steps) / 2
        return near.levels + np.minimum(np.sum(slopes * steps, axis=1), 1)

    def _padded(self, by_site: np.ndarray, *shape: int) -> Array:
        """On the device, with zeros up to one of a few sizes, which keeps the programs few."""
        capacity = _LEAST_CAPACITY
        while capacity < len(by_site):
            capacity *= 4
        dtype = self.relief.dtype if by_site.dtype.kind == "f" else np.int32
        table = np.zeros((capacity, *(shape or by_site.shape[1:])), dtype)
        table[tuple(map(slice, by_site.shape))] = by_site
        return jax.device_put(table)

    def _placed(self) -> Sites:
        """With the estimate itself as the first draw."""
        relief = self.relief
        count = len(self.points)
        widths = self.soundings.widths
        blended = _BLENDED_IN_THE_PLANE if relief.dimension <= 2 else _BLENDED_IN_MORE_COLUMNS
        gaps, near = graph.nearest(relief, self.points, self.points, blended)
        reaches = _BLENDING * gaps[:, :3][:, -1] / math.sqrt(relief.dimension)
        reaches = np.clip(reaches, _LEAST_REACH * widths, widths)
        z = self.points @ relief.ruler.T
        series = np.column_stack([z, widths, reaches, self.soundings.bends.reshape(count, -1)])
        neighbours = self._padded(near[:, np.arange(blended) % near.shape[1]])
        # The padding repeats the sites, and loses every tie with them.
        places = np.resize(z, (len(neighbours) // _BLOCK_SITES, _BLOCK_SITES, relief.dimension)).mT
        ruler, places, finest, domain = jax.tree.map(
            lambda part: jax.device_put(part.astype(relief.dtype)),
            (relief.ruler, places, widths.min(), None if relief.in_z.is_open else relief.in_z),
        )
        return Sites(
            places=places,
            used=jax.device_put(np.int32(ceil_div(count, _BLOCK_SITES))),
            neighbours=neighbours,
            series=self._padded(series),
            jets=self._table(0),
            finest=finest,
            ruler=ruler,
            domain=domain,
        )

    def _table(self, noise: Noise | float) -> Array:
        jets = np.column_stack([self.soundings.levels, self.soundings.slopes])[:, None] + noise
        return self._padded(jets, _DRAWS_PER_TABLE, jets.shape[-1])

    def ends(
        self,
        starts: Places,
        accuracy: Accuracy,
        noise: Noise | None = None,
        draws: Int[np.ndarray, " m"] | None = None,
        *,
        mirrors: Places | None = None,
        legs: int = _LEGS,
        with_trails: bool = False,
        is_decided: Callable[[Places], Bool[np.ndarray, " m"]] | None = None,
    ) -> Lines:
        """The line from each start: on the estimate, or in its own draw of the `noise`.

        A unit vector in `mirrors` turns the flow round along itself, so that a saddle attracts it.
        A line that runs out of steps goes on, in so many `legs` in all, until it `is_decided`.
        """
        relief = self.relief
        draws = np.zeros(len(starts), int) if draws is None else draws
        mirrors = np.zeros_like(starts) if mirrors is None else mirrors
        per_table = _DRAWS_PER_TABLE
        lanes = _LINES_PER_PAGE * plan.current(relief.estimator).page_factor
        # Each leg begins with a short step, so a stiff flow needs long legs to get anywhere.
        is_stiff = np.linalg.cond(relief.ruler) > _STIFF_FROM
        max_steps = _STIFF_STEPS if is_stiff else _LEG_STEPS
        accuracy = dataclasses.replace(accuracy, max_steps=max_steps, reach=_STEP_REACH)
        steps = max_steps * with_trails
        lines = Lines(
            points=starts.astype(np.float64),
            levels=np.zeros(len(starts)),
            arrived=np.zeros(len(starts), bool),
            trails=np.zeros((len(starts), legs * steps, relief.dimension), relief.dtype),
        )
        sites = self._placed()
        for table in np.unique(draws // per_table):
            if noise is not None:
                sites = sites._replace(
                    jets=self._table(noise[:, table * per_table :][:, :per_table])
                )
            program = functools.partial(follow, sites, accuracy.as_arrays(relief.dtype))
            some = np.flatnonzero(draws // per_table == table)
            for leg in range(legs):
                some = some[~lines.arrived[some]]
                if leg and is_decided is not None:
                    some = some[~is_decided(lines.points[some])]
                if not len(some):
                    break
                items = (lines.points[some], draws[some] % per_table, mirrors[some])
                _record(lines, some, Lines(*relief.paged(program, items, lanes)), leg * steps)
        return lines


def _record(lines: Lines, some: np.ndarray, leg: Lines, first_step: int) -> None:
    """Add a leg to some of the lines. One that broke down stays where it was."""
    finite = np.isfinite(leg.points).all(axis=1)
    lines.points[some[finite]] = leg.points[finite]
    lines.levels[some] = leg.levels
    lines.arrived[some] = leg.arrived
    if lines.trails.size:
        last_step = first_step + leg.trails.shape[1]
        ends = lines.points[some, None]
        lines.trails[some, first_step:last_step] = np.where(finite[:, None, None], leg.trails, ends)
        lines.trails[some, last_step:] = ends
