"""The bootstrap's fields near the boundaries, cheap enough to follow every row in every draw.

The gradient of log f̂ and its noise in each draw are taken at *sites*, which are some of the rows.
Between them it is extended from the nearest site by the Hessian there. So a line costs nothing in
n, in any dimension. All lengths are in kernel widths.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxband import _recipe as recipe
from jaxband._clusters import graph
from jaxband._clusters.ascent import Landscape
from jaxband._types import Numbers
from jaxband._xla import linalg, plan
from jaxband._xla.batching import map_on_host
from jaxband._xla.control import compiled


class _Sites(NamedTuple):
    """All that a step reads about a site, apart from its gradient."""

    #: The site itself and its nearest others, and the offsets to them.
    neighbours: Int[Array, "sites k"]
    offsets: Float[Array, "sites d k"]
    bends: Float[Array, "sites d d"]
    #: B and λ such that an implicit step of duration τ is B diag(τ/(1 + τλ)) Bᵀ × gradient.
    bases: Float[Array, "sites d d"]
    rates: Float[Array, "sites d"]
    clearances: Float[Array, "sites walls"]


def _shortened(vector: Array, most: float) -> Array:
    return vector * jax.lax.rsqrt(jnp.maximum(linalg.squared_norm(vector) / most**2, 1))


@compiled
def _follow(
    sites: _Sites,
    normals: Array,
    slopes: Float[Array, "draws sites d"],
    starts: tuple[Numbers, Numbers],
) -> Int[Array, "starts draws"]:
    """The last site of each draw's line from each start, which is a site and an offset from it."""
    stride = recipe.ATLAS.longest_step
    reach = recipe.ATLAS.farthest_stray

    def line(slopes: Array, site: PyTree, offset: PyTree) -> Array:
        def step(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            site, offset, time = state
            here, slope = jax.tree.map(
                lambda a: a.at[site].get(mode="promise_in_bounds"), (sites, slopes)
            )
            gains = here.bases * (time / (1 + time * here.rates))
            response = linalg.product(gains, here.bases.T)
            move = linalg.apply(response, slope + linalg.apply(here.bends, offset))
            for normal, clearance in zip(normals, here.clearances, strict=True):
                push = linalg.apply(response, normal)
                behind = jax.nn.relu(-clearance - linalg.dot(normal, offset + move))
                move += behind * push / linalg.dot(normal, push)
            time *= linalg.clip(stride / linalg.norm(move), 0.1, 3)
            offset += _shortened(move, stride)
            best = linalg.squared_norm(offset - here.offsets.T).argmin()
            return here.neighbours[best], _shortened(offset - here.offsets[:, best], reach), time

        start = (site, _shortened(offset, reach), jnp.full((), stride, offset.dtype))
        return jax.lax.fori_loop(0, recipe.ATLAS.steps, step, start)[0]

    return jax.vmap(jax.vmap(line, (0, None, None)), (None, 0, 0))(slopes, *starts)


class Atlas:
    """The fields of the draws around some sites, from their sources of noise `(sources, draws)`."""

    def __init__(self, landscape: Landscape, points: np.ndarray, normal: np.ndarray) -> None:
        ruler, walls = np.asarray(landscape.ruler, np.float64), landscape.estimator.walls
        self._landscape, self._points, self._count = landscape, points, normal.shape[1]
        neighbours = graph.nearest(landscape, points, points, recipe.CLUSTERS.neighbours + 1)[1]
        neighbours = neighbours[:, np.arange(recipe.CLUSTERS.neighbours + 1) % neighbours.shape[1]]
        offsets = landscape.wrap(points[neighbours] - points[:, None]) @ ruler.T
        slopes, bends = landscape.slopes_and_bends(points, sliding=False)

        # The metric is R Rᵀ here. Only the directions that pull a line back are taken implicitly.
        root, (values, vectors) = ruler / np.linalg.norm(ruler, 2), np.linalg.eigh(bends)
        restoring = root.T @ (vectors * np.maximum(-values, 0)[:, None] @ vectors.mT) @ root
        rates, vectors = np.linalg.eigh(restoring)
        normals, clearances = np.zeros((0, len(ruler))), np.zeros((len(points), 0))
        if walls is not None:
            normals = np.asarray(walls.normals()) @ np.linalg.inv(ruler)
            lengths, first = np.linalg.norm(normals, axis=1), np.asarray(walls.distances(points[0]))
            clearances = (first + (points - points[0]) @ ruler.T @ normals.T) / lengths
            normals /= lengths[:, None]

        # Padding keeps the number of compiled programs small.
        extra = 4 ** max(6, int(np.ceil(np.log2(len(points)) / 2))) - len(points)

        def placed(part: np.ndarray, axis: int = 0) -> Array:
            part = part.astype(np.int32 if part.dtype.kind == "i" else landscape.ruler.dtype)
            return jax.device_put(
                np.pad(part, [(0, extra * (k == axis)) for k in range(part.ndim)])
            )

        parts = (neighbours, offsets.mT, bends, root @ vectors, rates.clip(0), clearances)
        self._sites, self._normals = _Sites(*map(placed, parts)), placed(normals, -1)
        drawn = slopes[..., None].astype(np.float32) + landscape.noise(points, normal)[:, 1:]
        size = recipe.ATLAS.draws_per_page
        pages = np.arange(-(-self._count // size) * size).reshape(-1, size) % self._count
        self._slopes = [placed(np.moveaxis(drawn[..., page], -1, 0), 1) for page in pages]

    def ends(self, points: np.ndarray) -> Int[np.ndarray, "points draws"]:
        """The site at which each draw's line from each point comes to rest, or leaves the sites."""
        landscape = self._landscape
        size = recipe.ATLAS.rows_per_page * plan.current(landscape).page_factor
        sites = graph.nearest(landscape, points, self._points)[1][:, 0]
        offsets = landscape.wrap(points - self._points[sites]) @ np.asarray(landscape.ruler).T
        starts = (sites.astype(np.int32), offsets.astype(landscape.ruler.dtype))

        def page(some: tuple[np.ndarray, np.ndarray]) -> list[Array]:
            return [_follow(self._sites, self._normals, slopes, some) for slopes in self._slopes]

        return np.concatenate(map_on_host(page, starts, size), axis=1)[:, : self._count]
