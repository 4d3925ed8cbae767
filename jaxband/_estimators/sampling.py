"""Exact draws from the positive part f̂⁺ = max(0, f̂ − ĉ) of a kernel estimate."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxband import _recipe as recipe
from jaxband._estimators import integrals
from jaxband._estimators.estimator import KernelEstimator
from jaxband._estimators.tables import Table, tabulated
from jaxband._sample.sample import Sample
from jaxband._xla import linalg, plan, random
from jaxband._xla.batching import map_chunks, map_first
from jaxband._xla.control import cond_any


def _envelope(estimator: KernelEstimator) -> KernelEstimator:
    """The sum of a kernel that lies above |K|, and that can be sampled from."""
    stretch, height = integrals.envelope(estimator.kernel, estimator.sample.dimension)
    base, shrink = estimator.nonnegative().profile, stretch**-2
    return estimator.with_profile(lambda s, j: height * shrink**j * base(s * shrink, j))


class PositivePart(eqx.Module):
    """A sampler. A draw is a row plus the kernel's noise; a signed kernel needs rejection too."""

    estimator: KernelEstimator
    points: Float[Array, "d rows"]
    weights: Float[Array, " rows"]
    #: The Cholesky factor of the bandwidth.
    root: Float[Array, "d d"]
    cutoff: Float[Array, ""]
    #: Of the estimate and its envelope, if `lattice_for` grants them.
    tables: tuple[Table, ...] = ()

    @classmethod
    def of(cls, estimator: KernelEstimator) -> "PositivePart":
        """Solve for ĉ, once for all draws."""
        (points, weights), root = estimator.sample.flat(), jnp.linalg.cholesky(estimator.bandwidth)
        sampler = cls(estimator, points, weights, root, cutoff=jnp.zeros((), root.dtype))
        if estimator.kernel.order == 2:
            return sampler
        fixed, center = jax.lax.stop_gradient(estimator), jnp.zeros_like(root[0])
        tables = (
            tabulated(e, center, recipe.LATTICES.rejection) for e in (fixed, _envelope(fixed))
        )
        sampler = dataclasses.replace(sampler, tables=tuple(t for t in tables if t is not None))
        return dataclasses.replace(sampler, cutoff=jax.lax.stop_gradient(sampler)._solve_cutoff())

    def _heights(self, x: Float[Array, "k d"]) -> Float[Array, "2 k"]:
        """The estimate and its envelope at each point."""

        def exact() -> Array:
            both = (self.estimator, _envelope(self.estimator))
            return jnp.stack([estimator.jet(x, 0).value for estimator in both])

        if not self.tables:
            return exact()
        values = jnp.stack([table.jet(x, 0).value for table in self.tables])
        return cond_any(~jnp.all(self.tables[0].lattice.covers(x)), exact, lambda: values)

    def _propose(self, key: PRNGKeyArray, count: int, by_weight: bool) -> tuple[Array, Array]:
        """Row numbers, and noise `(d, count)` for a bandwidth of one."""
        kernel, rows, dimension = self.estimator.kernel, self.estimator.sample.count, len(self.root)
        first, second = jax.random.split(key)
        if by_weight:
            which = jax.random.choice(first, len(self.weights), (count,), p=self.weights)
            which = jnp.minimum(which, rows - 1).astype(jnp.uint32)
        else:
            # The branch is always taken. Without it a CPU would run the generator anew, and
            # unvectorised, in each gather that reads these numbers.
            drawn = random.integers(first, count, rows)
            which = drawn
            if plan.current().cheap_branches:
                which = cond_any(drawn[0] < 2**31 - 1, lambda: drawn, lambda: jnp.zeros_like(drawn))
        stretch = 1.0 if kernel.order == 2 else integrals.envelope(kernel, dimension)[0]
        return which, stretch * kernel.noise(second, dimension, count, self.root.dtype)

    def _place(self, which: Int[Array, " count"], noise: Array) -> Float[Array, "d count"]:
        # Unsigned and promised, so that no index is wrapped or clipped.
        rows = jnp.stack([column.at[which].get(mode="promise_in_bounds") for column in self.points])
        return rows + linalg.product(self.root, noise)

    def _solve_cutoff(self) -> Float[Array, ""]:
        """Cutting f̂ at ĉ must remove as much as its negative part adds: ∫ min(f̂, ĉ) = 0.

        The integral is by importance sampling on a fixed set of points.
        """
        points = self._place(
            *self._propose(jax.random.key(0), recipe.SAMPLING.cutoff_points, True)
        ).T
        size = recipe.SAMPLING.proposals if plan.current().cheap_launches else len(points)
        heights = map_chunks(self._heights, points.reshape(-1, size, len(self.root)), 1)
        estimate, envelope = heights[:, 0], heights[:, 1]

        def newton(_: int, cutoff: Array) -> Array:
            # The function is concave and piecewise linear, so Newton rises to its root.
            excess = jnp.sum(jnp.minimum(estimate, cutoff) / envelope)
            return cutoff - excess / jnp.sum((estimate > cutoff) / envelope)

        return jax.lax.fori_loop(0, 30, newton, jnp.zeros((), estimate.dtype))

    def _accept(self, key: PRNGKeyArray, count: int, by_weight: bool) -> tuple[Array, Array]:
        """`count` proposals that pass the test u × envelope < f̂ − ĉ, for a uniform u."""

        def more(state: tuple[Array, ...]) -> tuple[Array, ...]:
            attempt, filled, rows, noises = state
            first, second = jax.random.split(jax.random.fold_in(key, attempt))
            which, noise = self._propose(first, recipe.SAMPLING.proposals, by_weight)
            estimate, envelope = self._heights(self._place(which, noise).T)
            threshold = random.uniform(second, which.shape, noise.dtype) * envelope
            # A NaN estimate accepts everything, so that the loop ends.
            kept = ~(threshold >= estimate - self.cutoff)
            slot = jnp.where(kept, filled + jnp.cumsum(kept) - 1, count)
            rows = rows.at[slot].set(which, mode="drop")
            noises = noises.at[:, slot].set(noise, mode="drop")
            return attempt + 1, filled + jnp.sum(kept, dtype=jnp.int32), rows, noises

        empty = (jnp.zeros(count, jnp.uint32), jnp.zeros((len(self.root), count), self.root.dtype))
        start: tuple[Array, ...] = (jnp.int32(0), jnp.int32(0), *empty)
        _, _, which, noise = jax.lax.while_loop(lambda state: state[1] < count, more, start)
        return which, noise

    def draw(self, key: PRNGKeyArray, count: int, by_weight: bool = False) -> tuple[Array, Array]:
        """Points `(d, count)`, each with the weight of the row that it came from.

        With `by_weight` the points follow f̂⁺ by themselves. Without, they follow it once
        weighted, and so vary as the weighted sample does. Derivatives hold fixed which
        proposals are accepted.
        """
        if self.estimator.kernel.order == 2:
            which, noise = self._propose(key, count, by_weight)
        else:
            which, noise = jax.lax.stop_gradient(self)._accept(key, count, by_weight)
        return self._place(which, noise), self.weights.at[which].get(mode="promise_in_bounds")

    def resample(self, key: PRNGKeyArray, count: Array, most: int) -> Sample:
        """A sample of `count` draws, where `count` is traced and at most `most`.

        They come in pages with a key each, so the first ones are the same whatever `most` is.
        """
        size, pages = recipe.ROWS.small_block, -(-most // recipe.ROWS.small_block)
        group = min((plan.current().block_rows or size) // size, pages)

        def some_pages(number: Array) -> tuple[Array, Array]:
            keys = jax.vmap(jax.random.fold_in, (None, 0))(key, number * group + jnp.arange(group))
            return map_chunks(lambda key: self.draw(key, size), keys, group)

        points, weights = map_first(some_pages, -(-count // (size * group)), -(-pages // group))
        points = jnp.moveaxis(points, 2, 0).reshape(len(self.root), -1)[:, :most]
        return self.estimator.sample.with_rows(points, weights.reshape(-1)[:most], count, 0)
