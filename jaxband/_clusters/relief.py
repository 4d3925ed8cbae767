"""An estimate as the host sees it: its heights, its noise, and distances on its domain.

Points are in the frame. Lengths and derivatives are in z = `ruler` x, where the kernel is round.
"""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxband._clusters.sounding import OfAdaptive, Sounder, Soundings
from jaxband._estimators.estimator import Estimator
from jaxband._inference.uncertainty import Uncertainty
from jaxband._sample.domain import FEWEST_WIDTHS, Domain
from jaxband._sample.sample import Sample
from jaxband._xla import plan
from jaxband._xla.batching import POINTS_PER_GROUP, map_filled, map_on_host
from jaxband._xla.control import compiled, fetch

# Points at which a CPU sounds the estimate at once.
_SOUNDED_AT_ONCE = 4
#: Ends this close are one mode. A point at a saddle is pushed off by as much.
SAME_MODE = 0.05

Places = Float[np.ndarray, "m d"]
PerPlace = Float[np.ndarray, " m"]


@compiled
def _ruler_and_rows(sounder: Sounder) -> tuple[Array, Sample]:
    return sounder.ruler(), sounder.smooth_rows()


@compiled
def _sound_page(sounder: Sounder, points: Array, numbers: Array) -> tuple[Array, ...]:
    """The page is filled up with its last point, whose number is repeated."""
    return map_filled(sounder.sound, points, numbers[-1] - numbers[0] + 1, _SOUNDED_AT_ONCE)


@compiled
def _uncertainty(sounder: Sounder, *page: Array) -> Uncertainty:
    return sounder.uncertainty(*page)


@compiled
def _changes(uncertainty: Uncertainty, *normals: Array) -> tuple[Array]:
    return (uncertainty.draws(*normals).swapaxes(0, 1),)


class Relief(eqx.Module):
    """An estimate to climb."""

    estimator: Estimator
    sounder: Sounder
    smooth_rows: Sample
    ruler: Float[np.ndarray, "d d"]
    #: On the host: in the frame, and in z.
    domain: Domain
    in_z: Domain

    @classmethod
    def of(cls, estimator: Estimator) -> "Relief":
        """Of any estimate."""
        sounder = Sounder.of(estimator)
        ruler, rows = _ruler_and_rows(sounder)
        domain = estimator.sample.domain or Domain.whole_space(len(ruler))
        ruler, domain = jax.tree.map(lambda part: fetch(part).astype(np.float64), (ruler, domain))
        return cls(estimator, sounder, rows, ruler, domain, domain.mapped(ruler))

    def rounded(self) -> "Relief":
        """With z as the frame of its distances. It must not be sounded."""
        return dataclasses.replace(self, ruler=np.eye(self.dimension), domain=self.in_z)

    @property
    def dimension(self) -> int:
        """d, the number of columns."""
        return len(self.ruler)

    @property
    def dtype(self) -> np.dtype:
        """That of the programs."""
        return self.estimator.sample.points.dtype

    @property
    def is_adaptive(self) -> bool:
        """Whether the kernel's width varies."""
        return isinstance(self.sounder, OfAdaptive)

    # ---- Distances.

    def wrap(self, points: Places) -> Places:
        """Points or offsets, moved by whole periods to near the origin."""
        return self.domain.wrap(points)

    def steps(self, starts: Places, ends: Places) -> Places:
        """From the starts to the ends in z, the shorter way round any period."""
        return self.wrap(ends - starts) @ self.ruler.T

    def moved(self, points: Places, steps: Places) -> Places:
        """The points after steps in z, which end at any wall."""
        return self.domain.clip(points + steps @ np.linalg.inv(self.ruler).T)

    def clearances(self, points: Places) -> Float[np.ndarray, "m walls"]:
        """Each point's distance from each wall."""
        return self.in_z.distances(points @ self.ruler.T)

    def widest(self) -> float:
        """The widest kernel for which sums over a period's images hold."""
        spans = self.in_z.spans()[: len(self.domain.periodic)]
        share = np.linalg.norm(spans, axis=1).max(initial=1e-300)
        return 1 / (FEWEST_WIDTHS * share)

    # ---- Passes over the rows.

    def paged(
        self,
        program: Callable[..., tuple[Array, ...]],
        items: tuple[np.ndarray, ...],
        size: int | None = None,
    ) -> list[np.ndarray]:
        """The results of a program of some arrays, on the host, for any number of their rows."""
        size = size or 2 * POINTS_PER_GROUP * plan.current(self.estimator).page_factor
        count = len(items[0])

        def as_input(part: np.ndarray) -> np.ndarray:
            filled = part if count else np.ones((1, *part.shape[1:]), part.dtype)
            return filled.astype(self.dtype if part.dtype.kind == "f" else np.int32)

        inputs = tuple(map(as_input, items))
        results = map_on_host(lambda page: program(*page), inputs, size, threads=True)
        return [np.array(part)[:count] for part in jax.device_get(results)]

    def sound(self, points: Places) -> Soundings:
        """log f̂ and its derivatives, from all the rows."""
        program = functools.partial(_sound_page, self.sounder)
        found = self.paged(program, (points, np.arange(len(points))))
        return Soundings(*(np.nan_to_num(part).astype(np.float64) for part in found))

    def changes(
        self,
        points: Places,
        soundings: Soundings,
        standard_normals: Float[np.ndarray, "draws sources"],
        bias_normals: Float[np.ndarray, " draws"],
    ) -> Float[np.ndarray, "m draws 1+d"]:
        """`Uncertainty.draws` at some points.

        All points share the standard normals, and so does any `Sample.sketch` of the same rows.
        """
        normals = jax.device_put([n.astype(self.dtype) for n in (standard_normals, bias_normals)])

        def program(*page: Array) -> tuple[Array]:
            return _changes(_uncertainty(self.sounder, *page), *normals)

        # A barrier allows for the bias in a level by itself, so here the gradient alone has one.
        bias_guess = np.pad(soundings.bias_slopes, ((0, 0), (1, 0)))
        return self.paged(program, (points, soundings.noise_widths, bias_guess))[0]

    def log_rows(self, levels: PerPlace, widths: PerPlace) -> PerPlace:
        """The log of the number of typical rows under the kernel, at some levels and widths."""
        return levels + self.dimension * np.log(widths / self.sounder.width_per_extent)
