"""The weighted rows. Every pass over the data, and all their sampling noise, is in this file."""

import dataclasses
from collections.abc import Callable
from typing import Self, TypeVar

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxband import _recipe as recipe
from jaxband._sample import dependence, layout
from jaxband._sample.dependence import Pairs, Sources
from jaxband._sample.domain import Domain
from jaxband._xla import linalg, plan, random
from jaxband._xla.batching import chunk_size, map_first
from jaxband._xla.control import either, lean_scan
from jaxband._xla.pairs import gram

T = TypeVar("T")
#: Maps a block of rows `(d, size)` to each row's terms `(..., size)` in a weighted mean.
Terms = Callable[[Array], Array]


class Sample(eqx.Module):
    """The rows Xᵢ, with weights wᵢ that sum to one, as an `Estimator` receives them.

    The rows are centred, and scaled so that the metric is the identity. They are stored in blocks
    and padded with rows of zero weight, so read them through `total`. Sums, covariances and
    resamples allow for the periods and the dependence that were declared.

    Attributes:
        count: n, the number of rows of positive weight. It is an array and not a Python number, so
            that one compiled program serves many sizes.
        effective_count: 1/Σ wᵢ², the number of equally weighted rows that would be as noisy.
        dimension: d, the number of columns.

    Example:
        >>> points = jax.numpy.array([[0.0, 4.0], [1.0, 1.0]])  # one point in each column
        >>> sample = jb.Sample.of(points, jax.numpy.array([0.25, 0.75]))
        >>> sample.total(lambda points, weights, squares: points @ weights).tolist()  # the mean
        [3.0, 1.0]
    """

    points: Float[Array, "blocks d size"]
    weights: Float[Array, "blocks size"]
    #: The weight of each row's term in a variance: wᵢ², unless rows stand in for others.
    squares: Float[Array, "blocks size"]
    count: Int[Array, ""]
    #: The least and the greatest count, as far as they are known while tracing.
    limits: tuple[int, int] = eqx.field(static=True)
    #: Whether rows fill one block after another, so that sums can skip the empty ones. Otherwise
    #: they are dealt out in turn, which leaves data that are sharded by rows on their devices.
    padded: bool = eqx.field(static=True)
    domain: Domain | None = None
    #: Both are None for independent rows.
    sources: Sources | None = None
    pairs: Pairs | None = None

    @classmethod
    def of(
        cls,
        points: Float[Array, "d n"],
        weights: Float[Array, " n"],
        squares: Float[Array, " n"] | None = None,
    ) -> Self:
        """The sample of n points `(d, n)`, with weights that sum to one."""
        chex.assert_shape(weights, points.shape[1:])
        count = len(weights)
        return cls(
            points=layout.deal(points),
            weights=layout.deal(weights),
            squares=layout.deal(weights**2 if squares is None else squares),
            count=jnp.int32(count),
            limits=(count, count),
            padded=False,
        )

    @classmethod
    def filled(
        cls,
        rows: tuple[PyTree, ...],
        count: PyTree,
        limits: tuple[int, int],
        size: int | None = None,
    ) -> Self:
        """Points `(d, k)`, weights and squares, in blocks whose shapes depend on `limits` alone.

        They may be on the host. Those after `count` must have no weight.
        """
        points, weights, squares = (layout.fill(part, limits[1], size) for part in rows)
        return cls(points, weights, squares, count=count, limits=limits, padded=True)

    def with_rows(self, points: Array, weights: Array, count: Array, least: int) -> Self:
        """The first `count` of other rows `(d, k)`, stored alike. `count` is at least `least`."""
        weights = jnp.where(jnp.arange(len(weights)) < count, weights, 0)
        cut = (lambda a: layout.fill(a, len(weights))) if self.padded else layout.deal
        limits = (least, len(weights))
        pairs = self.pairs and self.pairs.thinned(count.astype(weights.dtype) / self.count)
        rows = dataclasses.replace(self, points=cut(points), count=count, limits=limits)
        return dataclasses.replace(rows, sources=None, pairs=pairs).with_weights(cut(weights))

    def with_dependence(self, labels: Int[Array, " rows"] | None, serial: bool) -> Self:
        """The same rows, as groups or as a series. `labels` has one entry for each of `flat`."""
        sources, pairs = dependence.summarize(*self.flat(), self.count, labels, serial)
        if self.domain is not None:
            pairs = Pairs(self.domain.wrap(pairs.offsets.T).T, pairs.shares)
        numbers = layout.split(sources.numbers, len(self.weights), self.padded)
        sources = dataclasses.replace(sources, numbers=numbers)
        return dataclasses.replace(self, sources=sources, pairs=pairs)

    def _without(self, chosen: Bool[Array, "blocks size"]) -> Self:
        """With no weight on the chosen rows, unless they are most of the sample."""
        kept = jnp.where(chosen, 0, self.weights)
        return self.with_weights(jnp.where(kept.sum() > 0.25, kept, self.weights))

    def without_piles(self) -> Self:
        """Less the rows that share one value of a column, which no smooth density describes."""
        return self if self.domain is None else self._without(self.domain.in_pile(self.points))

    def bulk(self) -> Self:
        """Less the rows with a gross outlier, such as a code for a missing value."""
        return self if self.domain is None else self._without(~self.domain.in_bulk(self.points))

    def with_weights(self, weights: Float[Array, "blocks size"]) -> Self:
        """The same rows with other weights, of any scale."""
        weights = weights / weights.sum()
        return dataclasses.replace(self, weights=weights, squares=weights**2)

    def mapped(self, matrix: Float[Array, "d d"]) -> Self:
        """The rows `matrix @ Xᵢ`."""
        domain = self.domain and self.domain.mapped(matrix)
        pairs = self.pairs and self.pairs.mapped(matrix)
        points = linalg.product(matrix, self.points)
        return dataclasses.replace(self, points=points, domain=domain, pairs=pairs)

    def scaled(self, factor: Array | float) -> Self:
        """The rows `factor × Xᵢ`."""
        others = self.mapped(factor * jnp.eye(self.dimension, dtype=self.points.dtype))
        return dataclasses.replace(others, points=self.points * factor)

    @property
    def walls(self) -> Domain | None:
        """The domain, if it has a wall."""
        return self.domain if self.domain is not None and self.domain.walls else None

    def wrap(self, x: Float[Array, "... d"]) -> Float[Array, "... d"]:
        """The points, moved by whole periods to where sums over the rows' images hold."""
        return x if self.domain is None else self.domain.wrap(x)

    def _over_images(self, function: Callable[..., T]) -> Callable[..., T]:
        """A function of a block of points and more, summed over the block's periodic images."""
        domain = self.domain
        if domain is None or not domain.periodic:
            return function

        def summed(points: Array, *rest: Array) -> T:
            def image(_: None, shift: Array) -> tuple[None, T]:
                return None, function(points + shift[:, None], *rest)

            each = lean_scan(image, None, domain.shifts())[1]
            return jax.tree.map(lambda part: part.sum(axis=0), each)

        return summed

    @property
    def dimension(self) -> int:
        """d, the number of columns."""
        return self.points.shape[-2]

    @property
    def block_size(self) -> int:
        """The number of rows that a sum takes at once."""
        return self.points.shape[-1]

    @property
    def effective_count(self) -> Float[Array, ""]:
        """1/Σ wᵢ², the number of equally weighted rows that would be as noisy."""
        return 1 / jnp.sum(self.weights**2)

    def exceeds(self, count: int) -> Bool[Array, ""] | bool:
        """Whether there are more rows than this; a Python bool if that is known while tracing."""
        least, most = self.limits
        return least > count or (most > count and self.count > count)

    def flat(self) -> tuple[Float[Array, "d rows"], Float[Array, " rows"]]:
        """The points and weights in their order, with the padding last."""
        return layout.join(self.points, self.padded), layout.join(self.weights, self.padded)

    def take(self, numbers: Int[Array, " k"]) -> tuple[Float[Array, "d k"], Float[Array, " k"]]:
        """The points and weights of the rows with these numbers."""
        first, second = divmod(numbers, self.block_size if self.padded else len(self.weights))
        block, slot = (first, second) if self.padded else (second, first)
        return self.points[block, :, slot].T, self.weights[block, slot]

    def where(self, chosen: Bool[Array, "blocks size"], room: int) -> tuple[Array, Array, Array]:
        """The points, weights and squares of the first `room` chosen rows; then zero weights."""
        totals = jnp.cumsum(layout.join(chosen, self.padded), dtype=jnp.int32)
        numbers = jnp.searchsorted(totals, jnp.arange(1, room + 1, dtype=jnp.int32))
        parts = (layout.join(p, self.padded) for p in (self.points, self.weights, self.squares))
        points, weights, squares = (
            jnp.take(p, numbers, -1, mode="fill", fill_value=0) for p in parts
        )
        return points, weights, squares

    def thin(self, most: int, wanted: Array | int | None = None) -> Self:
        """At most `most` rows, or a traced `wanted` below that, spread evenly over the sample."""
        if wanted is None and self.limits[1] <= most:
            return self
        least = min(self.limits[0], most) if wanted is None else 0
        wanted, room = most if wanted is None else wanted, min(most, self.limits[1])
        points, weights = self.take(layout.scattered(self.count, wanted, room))
        return self.with_rows(points, weights, jnp.minimum(self.count, wanted), least)

    def fold(self, add: Callable[[T, Array, Array, Array], T], initial: T) -> T:
        """Carry a total through `add(total, points, weights, squares)`, block by block."""
        blocks = (self.points, self.weights, self.squares)
        if len(self.weights) == 1:
            return add(initial, *(part[0] for part in blocks))
        if not self.padded or not plan.current().cheap_branches:
            return lean_scan(lambda total, rows: (add(total, *rows), None), initial, blocks)[0]

        def step(total: T, k: Array) -> tuple[T, None]:
            used = k * self.block_size < self.count
            return either(used, lambda: add(total, *(b[k] for b in blocks)), lambda: total), None

        return lean_scan(step, initial, jnp.arange(len(self.weights)))[0]

    def total(self, summand: Callable[[Array, Array, Array], T]) -> T:
        """The sum over blocks of `summand(points, weights, squares)`, which is any pytree.

        `points` is `(d, size)`, and `squares` are the rows' weights in a variance, usually wᵢ². A
        row of zero weight must add nothing. Where a column is periodic, the sum takes in each row's
        copies one period up and down.
        """
        return self._total(self._over_images(summand))

    def _total(self, summand: Callable[[Array, Array, Array], T]) -> T:
        first = (self.points[0], self.weights[0], self.squares[0])
        if len(self.weights) == 1:
            return summand(*first)
        summand = jax.jit(summand, inline=True)  # traced once, for its shapes and for the loop
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(summand, *first))

        def add(total: T, *block: Array) -> T:
            # Unpadded rows take a branch that always holds. It keeps XLA from fusing the slicing
            # into the arithmetic, which would then be compiled anew for each number of blocks.
            always = self.padded or not plan.current().cheap_branches or self.count >= 0
            part = either(always, lambda: summand(*block), lambda: zeros)
            return jax.tree.map(jnp.add, total, part)

        return self.fold(add, zeros)

    def covariance(self, terms: Terms, centred: bool = True) -> Float[Array, "..."]:
        """The sampling covariance of Σᵢ wᵢ ψᵢ, where `terms(points)` gives ψ, `(..., size)`.

        It is Σᵢ wᵢ² ψᵢ ψᵢᵀ, with ψ less its mean if `centred`, and has each axis of ψ twice.
        For dependent rows, terms are first summed by group or stretch of time, and always centred.
        """
        shape = jax.eval_shape(terms, self.points[0]).shape[:-1]
        if self.sources is not None:
            factor = self.sketch(terms).reshape(-1, recipe.DEPENDENCE.sources)
            return gram(factor, jnp.ones_like(factor[0])).reshape(shape + shape)
        terms = self._over_images(terms)

        def moments(points: Array, weights: Array, squares: Array) -> tuple[Array, ...]:
            psi = terms(points).reshape(-1, len(weights))
            return gram(psi, squares), psi @ weights, psi @ squares

        def in_pieces(points: Array, weights: Array, squares: Array) -> tuple[Array, ...]:
            # Each row has many terms, so a whole block's would not fit in the cache.
            most = max(chunk_size(2 * int(np.prod(shape))), 2 * recipe.ROWS.small_block)
            points, weights, squares = (layout.deal(p, most) for p in (points, weights, squares))
            pieces = dataclasses.replace(self, points=points, weights=weights, squares=squares)
            return dataclasses.replace(pieces, padded=False)._total(moments)

        second, mean, cross = self._total(in_pieces)
        if centred:
            shift = jnp.outer(mean, mean * self.squares.sum() / 2 - cross)
            second += shift + shift.T
        return second.reshape(shape + shape)

    def sketch(self, terms: Terms) -> Float[Array, "... sources"]:
        """F such that F @ u, for a standard normal u, has about the `covariance` of the terms.

        Each row is added, with a fixed sign, to one of a fixed number of sources of noise. So the
        same u gives any other terms of the same rows their right correlation with these.
        Rows that depend on each other share their source.
        """
        terms = self._over_images(terms)
        if self.sources is not None:
            return self._by_source(terms, self.sources)
        points, weights, squares = (
            layout.join(part, self.padded) for part in (self.points, self.weights, self.squares)
        )
        signs = jnp.where(random.bits(jax.random.key(0), weights.shape) >> 31, 1, -1)
        parts = (points, weights, signs * linalg.safe_sqrt(squares))
        rows = self.filled(parts, self.count, (0, len(weights)), recipe.DEPENDENCE.sources)

        def summand(points: Array, weights: Array, roots: Array) -> tuple[Array, ...]:
            psi = terms(points)
            return psi * roots, psi @ weights, roots

        folded, mean, roots = rows.total(summand)
        return folded - mean[..., None] * roots

    def _by_source(self, terms: Terms, sources: Sources) -> Float[Array, "... sources"]:
        shape = jax.eval_shape(terms, self.points[0]).shape[:-1]

        def add(totals: tuple[Array, Array], *block: Array) -> tuple[Array, Array]:
            (points, weights, numbers), (by_slot, mean) = block, totals
            psi = terms(points).reshape(-1, len(weights))
            psi = jnp.pad(psi, ((0, 1), (0, 0)), constant_values=1)
            slots, signs = sources.slots(numbers)
            return by_slot.at[slots].add((psi * (weights * signs)).T), mean + psi @ weights

        zeros = jnp.zeros((recipe.DEPENDENCE.sources, int(np.prod(shape)) + 1), self.weights.dtype)
        numbered = dataclasses.replace(self, squares=sources.numbers)
        by_slot, mean = numbered.fold(add, (zeros, zeros[0]))
        centred = by_slot.T[:-1] - mean[:-1, None] * by_slot[:, -1]
        return jnp.sqrt(sources.inflation) * sources.smoothed(centred).reshape(*shape, -1)

    def moments(self) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        """The weighted mean of the rows, and their unbiased covariance matrix."""
        weights = self.weights[:, None]
        mean = jnp.sum(self.points * weights, axis=(0, 2))
        offsets = self.points - mean[:, None]
        scatter = jnp.sum((offsets * weights) @ offsets.mT, axis=0)
        return mean, scatter / (1 - jnp.sum(weights**2))

    def resample(self, key: PRNGKeyArray) -> Self:
        """One draw of the Bayesian bootstrap: each weight times a standard exponential."""
        if self.sources is not None:
            return self.with_weights(self.weights * self.sources.multipliers(key))
        blocks, size = self.weights.shape

        def factors(block: Array) -> Array:
            slots = jnp.arange(size)
            numbers = block * size + slots if self.padded else slots * blocks + block
            return random.exponential_at(key, numbers, self.weights.dtype)

        if self.padded and blocks > 1:
            used = -(-self.count // size)
            return self.with_weights(self.weights * map_first(factors, used, blocks))
        return self.with_weights(self.weights * factors(jnp.arange(blocks)[:, None]))
