"""Every pass over the data, and all their sampling noise."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxband._sample import layout
from jaxband._sample.dependence import SOURCE_COUNT, Sources
from jaxband._sample.layout import SMALL_BLOCK
from jaxband._sample.weighted import WeightedRows
from jaxband._xla import linalg, plan, random
from jaxband._xla.batching import chunk_size
from jaxband._xla.control import either, lean_scan

T = TypeVar("T")
#: Maps a block of rows `(d, size)` to each row's terms `(..., size)` in a weighted mean.
Terms = Callable[[Array], Array]


def _fold(
    add: Callable[..., T], initial: T, blocks: tuple[Array, ...], used_rows: Int[Array, ""] | None
) -> T:
    """Carry a total through `add(total, *block)`. Blocks past `used_rows` are skipped."""
    number, size = blocks[1].shape
    if number == 1:
        return add(initial, *(part[0] for part in blocks))
    if used_rows is None:
        return lean_scan(lambda total, block: (add(total, *block), None), initial, blocks)[0]

    def step(carry: tuple[Array, T], _: None) -> tuple[tuple[Array, T], None]:
        k, total = carry
        used = k * size < used_rows
        total = either(used, lambda: add(total, *(b[k] for b in blocks)), lambda: total)
        return (k + 1, total), None

    return lean_scan(step, (jnp.uint32(0), initial), None, number)[0][1]


def _pieces(block: tuple[Array, ...], shape: tuple[int, ...]) -> tuple[Array, ...]:
    """A block in smaller ones, since each row has terms of this shape."""
    rows = max(chunk_size(2 * math.prod(shape)), 2 * SMALL_BLOCK)
    return tuple(layout.deal(part, rows) for part in block)


def _moments(terms: Terms, points: Array, weights: Array, variances: Array) -> tuple[Array, Array]:
    """Of ψ with a last term that is one: Σᵢ variancesᵢ ψᵢ ψᵢᵀ, and Σᵢ weightsᵢ ψᵢ."""
    values = jnp.pad(terms(points).reshape(-1, len(weights)), ((0, 1), (0, 0)), constant_values=1)
    return (values * variances) @ values.T, values @ weights


class Sample(WeightedRows):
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

    @property
    def _used_rows(self) -> Int[Array, ""] | None:
        return self.count if self.skips_padding else None

    def fold(self, add: Callable[[T, Array, Array, Array], T], initial: T) -> T:
        """Carry a total through `add(total, points, weights, variance_weights)`, block by block."""
        return _fold(add, initial, self.in_blocks, self._used_rows)

    def _sum(
        self, summand: Callable[..., T], blocks: tuple[Array, ...], used_rows: Array | None
    ) -> T:
        first = [part[0] for part in blocks]
        if len(blocks[0]) == 1:
            return summand(*first)
        summand = jax.jit(summand, inline=True)  # traced once, for its shapes and for the loop
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(summand, *first))

        def add(total: T, *block: Array) -> T:
            return jax.tree.map(jnp.add, total, summand(*block))

        return _fold(add, zeros, blocks, used_rows)

    def _over_images(self, function: Callable[..., T]) -> Callable[..., T]:
        """A function of a block of points and more, summed over the block's periodic images."""
        domain = self.domain
        if domain is None or not domain.periodic:
            return function

        function = jax.jit(function, inline=True)  # traced once, for its shapes and for the loop

        def summed(points: Array, *rest: Array) -> T:
            def add(total: T, shift: Array) -> tuple[T, None]:
                return jax.tree.map(jnp.add, total, function(points + shift[:, None], *rest)), None

            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, points, *rest))
            return lean_scan(add, zeros, domain.shifts())[0]

        return summed

    def total(self, summand: Callable[[Array, Array, Array], T]) -> T:
        """The sum over blocks of `summand(points, weights, squares)`, which is any pytree.

        `points` is `(d, size)`, and `squares` are the rows' weights in a variance, usually wᵢ². A
        row of zero weight must add nothing. Where a column is periodic, the sum takes in each row's
        copies one period up and down.
        """
        return self._sum(self._over_images(summand), self.in_blocks, self._used_rows)

    # ---- Their sampling noise.

    def covariance(self, terms: Terms, centred: bool = True) -> Float[Array, "..."]:
        """The sampling covariance of Σᵢ wᵢ ψᵢ, where `terms(points)` gives ψ, `(..., size)`.

        It is Σᵢ wᵢ² ψᵢ ψᵢᵀ, with ψ less its mean if `centred`, and has each axis of ψ twice.
        For dependent rows, terms are first summed by group or stretch of time, and always centred.
        """
        terms = jax.jit(terms, inline=True)  # traced once, for its shape and for the sum
        shape = jax.eval_shape(terms, self.points[0]).shape[:-1]
        if self.sources is not None:
            factor = self.sketch(terms).reshape(-1, SOURCE_COUNT)
            return (factor @ factor.T).reshape(shape + shape)
        moments = functools.partial(_moments, self._over_images(terms))

        def in_pieces(*block: Array) -> tuple[Array, Array]:
            return self._sum(moments, _pieces(block, shape), None)

        products, means = self._sum(in_pieces, self.in_blocks, self._used_rows)
        second = products[:-1, :-1]
        if centred:
            mean = means[:-1]
            shift = jnp.outer(mean, mean * products[-1, -1] / 2 - products[-1, :-1])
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
        points, weights, variances = (layout.join(part, self.padded) for part in self.in_blocks)
        signs = jnp.where(random.bits(jax.random.key(0), weights.shape) >> 31, 1, -1)
        signed_deviations = signs * linalg.safe_sqrt(variances)
        blocks = tuple(
            layout.fill(part, len(weights), SOURCE_COUNT)
            for part in (points, weights, signed_deviations)
        )

        def summand(points: Array, weights: Array, deviations: Array) -> tuple[Array, ...]:
            values = terms(points)
            return values * deviations, values @ weights, deviations

        used_rows = self.count if plan.current().cheap_branches else None
        by_source, mean, deviations = self._sum(summand, blocks, used_rows)
        return by_source - mean[..., None] * deviations

    def _by_source(self, terms: Terms, sources: Sources) -> Float[Array, "... sources"]:
        shape = jax.eval_shape(terms, self.points[0]).shape[:-1]

        def add(
            totals: tuple[Array, Array],
            points: Array,
            weights: Array,
            numbers: Array,
            *changes: Array,
        ) -> tuple[Array, Array]:
            by_slot, mean = totals
            values = terms(points).reshape(-1, len(weights))
            values = jnp.pad(values, ((0, 1), (0, 0)), constant_values=1)
            slots, signs = sources.slots(numbers)
            by_slot = by_slot.at[slots].add((values * (weights * signs * sources.lacking)).T)
            for change in changes:
                by_slot = by_slot.at[-len(change) :].add((change * weights) @ values.T)
            return by_slot, mean + values @ weights

        def in_pieces(totals: tuple[Array, Array], *block: Array) -> tuple[Array, Array]:
            return _fold(add, totals, _pieces(block, shape), None)

        zeros = jnp.zeros((SOURCE_COUNT, math.prod(shape) + 1), self.weights.dtype)
        blocks = (self.points, self.weights, sources.numbers, *jax.tree.leaves(sources.replicates))
        by_slot, mean = _fold(in_pieces, (zeros, zeros[0]), blocks, self._used_rows)
        centred = by_slot.T[:-1] - mean[:-1, None] * by_slot[:, -1]
        inflation = sources.inflation
        if self.rounding_inflation is not None:
            inflation *= self.rounding_inflation
        return jnp.sqrt(inflation) * sources.smoothed(centred).reshape(*shape, -1)
