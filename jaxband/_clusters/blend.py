"""The program that follows lines on an atlas."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxband._clusters.relief import PerPlace, Places
from jaxband._estimators.surface import Reading, Surface
from jaxband._flow.accuracy import Accuracy
from jaxband._flow.field import Field
from jaxband._flow.solver import integrate
from jaxband._sample.domain import Domain
from jaxband._xla import linalg, plan
from jaxband._xla.control import compiled
from jaxband._xla.jet import Jet


class Sites(NamedTuple):
    """An atlas on the device, padded. All is in z."""

    #: In blocks, of which the first `used` are searched.
    places: Float[Array, "blocks d size"]
    used: Int[Array, ""]
    #: The sites that are blended where each is the nearest.
    neighbours: Int[Array, "sites near"]
    #: Each one's place, its width, the standard deviation of its weight, and its flat Hessian.
    series: Float[Array, "sites d+2+d*d"]
    #: Its value and gradient in each draw.
    jets: Float[Array, "sites draws 1+d"]
    #: The least width.
    finest: Float[Array, ""]
    ruler: Float[Array, "d d"]
    domain: Domain | None

    def offsets(self, z: Float[Array, " d"], places: Float[Array, "d k"]) -> Float[Array, "d k"]:
        """From some places to z, the shorter way round any period."""
        offsets = z[:, None] - places
        return offsets if self.domain is None else self.domain.wrap_block(offsets)

    def nearest(self, z: Float[Array, " d"]) -> Int[Array, ""]:
        """The number of the nearest site."""
        blocks, _, size = self.places.shape
        number_bits = blocks * size - 1

        # Positive floats sort as their bits do. With the number in the last bits, a plain minimum
        # finds it, which is many times quicker than `argmin`.
        def search(block: Array, least: Array) -> Array:
            squares = functools.reduce(jnp.add, self.offsets(z, self.places[block]) ** 2)
            bits = jax.lax.bitcast_convert_type(squares.astype(jnp.float32), jnp.int32)
            numbers = block * size + jnp.arange(size, dtype=jnp.int32)
            return jnp.minimum(least, (bits & ~number_bits | numbers).min())

        farthest = jnp.int32(np.iinfo(np.int32).max)
        if plan.current().cheap_branches:
            return jax.lax.fori_loop(jnp.int32(0), self.used, search, farthest) & number_bits
        # A loop of unknown length would make the host wait in every step of every line.
        return (
            jax.vmap(search, (0, None))(jnp.arange(blocks, dtype=jnp.int32), farthest).min()
            & number_bits
        )


def _rows(table: Array, *numbers: Array) -> Array:
    return table.at[numbers].get(mode="promise_in_bounds")


class _Blend(Surface):
    """One draw's log f. Its gradient is reflected in the plane normal to `mirror`, if not zero."""

    sites: Sites
    draw: Int[Array, ""]
    mirror: Float[Array, " d"]

    def _blended(self, z: Float[Array, " d"]) -> tuple[Jet, Float[Array, ""]]:
        """The weighted mean of the nearby sites' series, and of their widths."""
        sites = self.sites
        dimension = len(z)
        near = _rows(sites.neighbours, sites.nearest(z))
        places, (widths, reaches), bends = jnp.split(
            _rows(sites.series, near).T, [dimension, dimension + 2]
        )
        bends = bends.reshape(dimension, dimension, -1)
        jets = _rows(sites.jets, near, self.draw).T

        offsets = sites.offsets(z, places)
        pulls = -offsets / reaches**2
        log_weights = linalg.add_rows(pulls * offsets) / 2 - dimension * jnp.log(reaches)
        weights = jnp.exp(log_weights - log_weights.max())
        turns = linalg.add_rows(bends * offsets)
        gradients = jets[1:] + turns
        values = jets[0] + linalg.add_rows((gradients - turns / 2) * offsets)
        # The weights move too, towards the sites ahead.
        changes = (bends + gradients[:, None] * pulls).reshape(-1, len(near))

        # One matrix product makes all the sums, which a CPU would be slow to reduce one by one.
        terms = jnp.vstack([jnp.ones_like(widths), widths, values, gradients, pulls, changes])
        sums = (terms * weights) @ jnp.ones_like(weights)
        means = sums / sums[0]
        gradient, pull, change = jnp.split(means[3:], [dimension, 2 * dimension])
        jacobian = change.reshape(dimension, dimension) - gradient[:, None] * pull
        return Jet(means[2], gradient, jacobian), means[1]

    def reading(self, x: Float[Array, " d"]) -> Reading:
        jet, width = self._blended(linalg.apply(self.sites.ruler, x))
        jet = jet.pulled_back(self.sites.ruler)
        reflection = jnp.eye(len(x), dtype=x.dtype) - 2 * linalg.outer(self.mirror)
        gradient = linalg.apply(reflection, jet.gradient)
        return Reading(Jet(jet.value, gradient, reflection @ jet.hessian), width)

    def jet(self, x: Float[Array, " d"], order: int) -> Jet:
        return Jet(*self.reading(x).jet[: order + 1])

    def scale(self, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        return linalg.inverse(self.sites.ruler.T @ self.sites.ruler)


class Lines(NamedTuple):
    """Lines that were followed."""

    #: Where each ended, the value of log f there, and whether that is a critical point.
    points: Places
    levels: PerPlace
    arrived: Bool[np.ndarray, " m"]
    #: Where each step ended. After the line's end, that is repeated.
    trails: Float[np.ndarray, "m steps d"]


@compiled
def follow(
    sites: Sites,
    accuracy: Accuracy,
    starts: Array,
    draws: Array,
    mirrors: Array,
) -> tuple[Array, ...]:
    """The fields of `Lines`."""
    walls = None
    if sites.domain is not None and sites.domain.walls:
        walls = sites.domain.mapped(linalg.inverse(sites.ruler))
    field = Field.plain(sites.ruler, walls, accuracy.arrival * sites.finest)

    def one(start: Array, draw: Array, mirror: Array) -> tuple[Array, ...]:
        solution = integrate(field, _Blend(sites, draw, mirror), start, accuracy, None)
        trail = solution.curve.points
        trail = trail if walls is None else walls.clip(trail)
        return trail[-1], solution.jet.value, solution.finished & solution.defined, trail

    return jax.vmap(one)(starts, draws, mirrors)
