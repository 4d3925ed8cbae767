"""Densities that the data leave plausible, over the whole sample.

Each is the estimate, plus normal noise in log f̂ and in its gradient at the sites of an atlas. The
adaptive estimate's noise is that of the default band. docs/modes.md has the formulas.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxband._clusters.atlas import Atlas, Noise
from jaxband._clusters.blend import Lines
from jaxband._clusters.relief import Places
from jaxband._flow.accuracy import Accuracy
from jaxband._sample.dependence import SOURCE_COUNT

#: The fewest draws of each mode. Labels use the first of them.
MODE_DRAWS = 512
# Times that a line in a draw is taken up, if it must arrive.
_LEGS = 4

_TO_CRITICAL_POINT = Accuracy(tolerance=5e-2, arrival=1e-2)


class Chance(NamedTuple):
    """The standard normal numbers behind some draws."""

    #: For each source of the rows' noise, as in `Sample.sketch`.
    of_sources: Float[np.ndarray, "sources draws"]
    #: ξ, the factor on the doubt about the bias.
    of_bias: Float[np.ndarray, " draws"]

    @classmethod
    def of(cls, rng: np.random.Generator, count: int) -> "Chance":
        """For so many draws. The first ones do not depend on how many follow."""
        normal = rng.standard_normal((count, 1 + SOURCE_COUNT), np.float32)
        return cls(normal[:, 1:].T, normal[:, 0])

    def first(self, count: int) -> "Chance":
        """For the first draws."""
        return Chance(self.of_sources[:, :count], self.of_bias[:count])

    def noise(self, atlas: Atlas) -> Noise:
        """What each draw adds at the sites."""
        return atlas.relief.changes(atlas.points, atlas.soundings, self.of_sources.T, self.of_bias)


class Plausible(NamedTuple):
    """One set of draws."""

    chance: Chance
    atlas: Atlas
    noise: Noise

    @classmethod
    def of(cls, chance: Chance, atlas: Atlas) -> "Plausible":
        """On an atlas."""
        return cls(chance, atlas, chance.noise(atlas))

    @property
    def number(self) -> int:
        """The number of draws."""
        return self.noise.shape[1]

    def with_atlas(self, atlas: Atlas) -> "Plausible":
        """The same draws, on an atlas that has more sites after their own."""
        added = atlas.only(slice(len(self.atlas.points), None))
        return Plausible(self.chance, atlas, np.concatenate([self.noise, self.chance.noise(added)]))

    def levels(self, sites: Int[np.ndarray, " m"]) -> Float[np.ndarray, "m draws"]:
        """log f at some sites."""
        return self.atlas.soundings.levels[sites, None] + self.noise[sites, :, 0]

    def lines(
        self,
        starts: Float[np.ndarray, "m draws d"],
        accuracy: Accuracy,
        *,
        mirrors: Places | None = None,
        with_trails: bool = False,
    ) -> Lines:
        """From m starts in each of the first draws. The results have both of those axes."""
        count, draws, dimension = starts.shape
        found = self.atlas.ends(
            starts.reshape(-1, dimension),
            accuracy,
            self.noise,
            np.tile(np.arange(draws), count),
            mirrors=None if mirrors is None else mirrors.repeat(draws, axis=0),
            legs=_LEGS,
            with_trails=with_trails,
        )
        return Lines(*(part.reshape(count, draws, *part.shape[1:]) for part in found))

    def critical_points(
        self, starts: Float[np.ndarray, "m draws d"], mirrors: Places | None = None
    ) -> Lines:
        """Modes; or with `mirrors` in z, saddles. Neither depends on the metric."""
        ruler = self.atlas.relief.ruler
        in_z = self._replace(atlas=self.atlas.rounded())
        found = in_z.lines(starts @ ruler.T, _TO_CRITICAL_POINT, mirrors=mirrors)
        return found._replace(points=found.points @ np.linalg.inv(ruler).T)
