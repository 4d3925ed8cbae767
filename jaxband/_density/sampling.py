"""Exact draws from f̂⁺ = max(0, f̂ − ĉ), in whitened coordinates."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxband._base import random
from jaxband._base.batching import map_chunks
from jaxband._base.tracing import cond_any
from jaxband._density import constants
from jaxband._density.kernels import Kernel, Profile
from jaxband._density.lattice import Lattice, Table
from jaxband._density.rows import Rows
from jaxband._density.sums import kernel_sum

_QUADRATURE_POINTS = 2**16
_PROPOSALS = 512
# A table answers a proposal in place of the exact sum when there are more rows than this.
_TABLE_ROWS = 500


class PositivePart(eqx.Module):
    """A sampler. A signed kernel needs rejection, from an estimate with a kernel above |K|."""

    rows: Rows
    kernel: Kernel
    cutoff: Float[Array, ""]
    tables: tuple[Table, Table] | None = None

    @classmethod
    def of(cls, rows: Rows, kernel: Kernel) -> "PositivePart":
        """Solve for ĉ, once for all draws."""
        sampler = cls(rows, kernel, jnp.zeros((), rows.points.dtype))
        if kernel.order == 2:
            return sampler
        resolution, tables = kernel.lattice(), None
        if resolution is not None and rows.points.shape[1] == 2 and rows.count > _TABLE_ROWS:
            center = jnp.median(rows.points[0], axis=-1)
            lattice = Lattice(center, resolution[0] / 2, 1.5 * resolution[1], 512)
            spread = lattice.spread(rows)
            first, second = (
                lattice.tabulate(spread, lattice.transfer(p)) for p in sampler._profiles()
            )
            tables = jax.lax.stop_gradient((first, second))
        sampler = cls(rows, kernel, sampler.cutoff, tables)
        return cls(rows, kernel, jax.lax.stop_gradient(sampler)._solve_cutoff(), tables)

    def _profiles(self) -> tuple[Profile, Profile]:
        dimension = self.rows.points.shape[1]
        stretch, height = constants.envelope(self.kernel, dimension)
        base = self.kernel.with_order(2)

        def above(s: Array, derivative: int) -> Array:
            scale = height / stretch ** (2 * derivative)
            return scale * base.profile(dimension, s / stretch**2, derivative)

        return functools.partial(self.kernel.profile, dimension), above

    def _heights(self, z: Float[Array, "k d"]) -> Float[Array, "2 k"]:
        """The estimate and the envelope at each point."""

        def exact() -> Array:
            return jnp.stack([kernel_sum(p, self.rows, z, 0).value for p in self._profiles()])

        tables = self.tables
        if tables is None:
            return exact()
        values = jnp.stack([jax.vmap(lambda x, t=t: t.jet(x, 0).value)(z) for t in tables])
        return cond_any(~jnp.all(tables[0].lattice.covers(z)), exact, lambda: values)

    def _propose(
        self, key: PRNGKeyArray, count: int, by_weight: bool
    ) -> tuple[Int[Array, " count"], Float[Array, "d count"]]:
        points, weights = self.rows.flat()
        first, second = jax.random.split(key)
        if by_weight:
            which = jax.random.choice(first, len(weights), (count,), p=weights)
        else:
            which = _uniform_rows(first, count, len(weights))
        noise = self.kernel.noise(second, len(points), count, points.dtype)
        if self.kernel.order > 2:
            noise *= constants.envelope(self.kernel, len(points))[0]
        return which.astype(jnp.int32), noise

    def _solve_cutoff(self) -> Float[Array, ""]:
        """Cutting f̂ at ĉ must remove as much as its negative part adds: ∫ min(f̂, ĉ) = 0.

        The integral is by importance sampling on a fixed set of points.
        """
        which, noise = self._propose(jax.random.key(0), _QUADRATURE_POINTS, by_weight=True)
        points = (self.rows.flat()[0][:, which] + noise).T
        heights = map_chunks(self._heights, points.reshape(-1, _PROPOSALS, len(noise)), 1)
        estimate, envelope = heights[:, 0], heights[:, 1]

        def newton(_: int, cutoff: Array) -> Array:
            # The function is concave and piecewise linear, so Newton rises to its root.
            excess = jnp.sum(jnp.minimum(estimate, cutoff) / envelope)
            return cutoff - excess / jnp.sum((estimate > cutoff) / envelope)

        return jax.lax.fori_loop(0, 30, newton, jnp.zeros((), estimate.dtype))

    def _accept(self, key: PRNGKeyArray, count: int, by_weight: bool) -> tuple[Array, Array]:
        points = self.rows.flat()[0]

        def more(state: tuple[Array, ...]) -> tuple[Array, ...]:
            attempt, filled, rows, noises = state
            first, second = jax.random.split(jax.random.fold_in(key, attempt))
            which, noise = self._propose(first, _PROPOSALS, by_weight)
            estimate, envelope = self._heights((points[:, which] + noise).T)
            threshold = random.uniform(second, which.shape, noise.dtype) * envelope
            # A NaN estimate accepts everything, so that the loop ends.
            kept = ~(threshold >= estimate - self.cutoff)
            slot = jnp.where(kept, filled + jnp.cumsum(kept) - 1, count)
            rows = rows.at[slot].set(which, mode="drop")
            noises = noises.at[:, slot].set(noise, mode="drop")
            return attempt + 1, filled + jnp.sum(kept, dtype=jnp.int32), rows, noises

        empty = (jnp.zeros(count, jnp.int32), jnp.zeros((len(points), count), points.dtype))
        start: tuple[Array, ...] = (jnp.int32(0), jnp.int32(0), *empty)
        _, _, which, noise = jax.lax.while_loop(lambda state: state[1] < count, more, start)
        return which, noise

    def draw(
        self, key: PRNGKeyArray, count: int, by_weight: bool = False
    ) -> tuple[Float[Array, "d count"], Float[Array, " count"]]:
        """Points, each with the weight of the row that it came from.

        With `by_weight` the points follow f̂⁺ by themselves. Without, they follow it once
        weighted, and so vary as the weighted sample does. Derivatives hold fixed which
        proposals are accepted.
        """
        if self.kernel.order == 2:
            which, noise = self._propose(key, count, by_weight)
        else:
            which, noise = jax.lax.stop_gradient(self)._accept(key, count, by_weight)
        points, weights = self.rows.flat()
        # Unsigned and promised, so that no index is wrapped or clipped.
        which, mode = which.astype(jnp.uint32), "promise_in_bounds"
        copies = jnp.stack([column.at[which].get(mode=mode) for column in points])
        return copies + noise, weights.at[which].get(mode=mode)


def _uniform_rows(key: PRNGKeyArray, count: int, rows: int) -> Int[Array, " count"]:
    if rows > 2**16:
        return jax.random.randint(key, (count,), 0, rows, jnp.int32)
    # ⌊rows × bits/2³²⌋ in two halves. It needs no division, and its bias is under 2⁻¹⁶.
    bits = random.bits(key, (count,))
    which = ((bits >> 16) * rows + ((bits & 0xFFFF) * rows >> 16)) >> 16
    # The branch is always taken. Without it XLA would run the generator anew, unvectorised, in
    # each gather that reads these numbers.
    return cond_any(jnp.all(which[:1] < rows), lambda: which, lambda: jnp.zeros_like(which))
