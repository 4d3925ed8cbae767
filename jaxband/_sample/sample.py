"""The weighted rows. Every pass over the data, and all their sampling noise, is in this file."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Self, TypeVar, cast

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxband import _recipe as recipe
from jaxband._sample import dependence, layout
from jaxband._sample.dependence import Pairs, Sources
from jaxband._sample.domain import Domain
from jaxband._types import Numbers
from jaxband._xla import linalg, plan, random
from jaxband._xla.batching import chunk_size, map_first
from jaxband._xla.control import either, lean_scan
from jaxband._xla.pairs import gram

T = TypeVar("T")
#: Maps a block of rows `(d, size)` to each row's terms `(..., size)` in a weighted mean.
Terms = Callable[[Array], Array]
#: A number for each row, stored in blocks.
ByRow = Float[Array, "blocks size"]


def _fold(
    add: Callable[..., T], initial: T, blocks: tuple[Array, ...], used_rows: Int[Array, ""] | None
) -> T:
    """Carry a total through `add(total, *block)`. Blocks past `used_rows` are skipped."""
    number, size = blocks[-1].shape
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


def _moments(terms: Terms, points: Array, weights: Array, variances: Array) -> tuple[Array, Array]:
    """Of ψ with a last term that is one: Σᵢ variancesᵢ ψᵢ ψᵢᵀ, and Σᵢ weightsᵢ ψᵢ."""
    values = jnp.pad(terms(points).reshape(-1, len(weights)), ((0, 1), (0, 0)), constant_values=1)
    return gram(values, variances), values @ weights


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
    weights: ByRow
    #: wᵢ²; for a node of a summary, the sum of those of the rows that it stands for.
    squared_weights: ByRow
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
    #: The factor by which rounding raises every variance; None if it was not undone.
    rounding_inflation: Float[Array, ""] | None = None
    #: How many equal rows each is one of; None unless they were counted.
    copies: ByRow | None = None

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
            squared_weights=layout.deal(weights**2 if squares is None else squares),
            count=jnp.int32(count),
            limits=(count, count),
            padded=False,
        )

    @classmethod
    def filled(
        cls,
        rows: tuple[Numbers, ...],
        count: ArrayLike,
        limits: tuple[int, int],
        size: int | None = None,
    ) -> Self:
        """Points `(d, k)`, weights and their squares, in blocks whose shapes depend on `limits`.

        They may be on the host. Those after `count` must have no weight.
        """
        # Leaves on the host become arrays when a program reads them.
        parts, count = cast(tuple[Array, ...], rows), cast(Array, count)
        points, weights, squared_weights = (layout.fill(part, limits[1], size) for part in parts)
        return cls(points, weights, squared_weights, count=count, limits=limits, padded=True)

    # ---- What is known of the rows.

    @property
    def dimension(self) -> int:
        """d, the number of columns."""
        return self.points.shape[-2]

    @property
    def block_size(self) -> int:
        """The number of rows that a sum takes at once."""
        return self.points.shape[-1]

    @property
    def skips_padding(self) -> bool:
        """Whether empty blocks cost nothing."""
        return self.padded and plan.current().cheap_branches

    @property
    def effective_count(self) -> Float[Array, ""]:
        """1/Σ wᵢ², the number of equally weighted rows that would be as noisy."""
        return 1 / jnp.vdot(self.weights, self.weights)

    @property
    def distinct_count(self) -> Float[Array, ""]:
        """The same, where a row and its copies are one observation."""
        copies = 1 if self.copies is None else self.copies
        return 1 / jnp.vdot(self.weights, self.weights * copies)

    @property
    def variance_weights(self) -> ByRow:
        """The weight of each row's term in a variance."""
        if self.rounding_inflation is None:
            return self.squared_weights
        return self.squared_weights * self.rounding_inflation

    @property
    def squares(self) -> ByRow:
        """`variance_weights`, by the name that `total` gives them."""
        return self.variance_weights

    @property
    def walls(self) -> Domain | None:
        """The domain, if it has a wall."""
        return self.domain if self.domain is not None and self.domain.walls else None

    def exceeds(self, count: int) -> Bool[Array, ""] | bool:
        """Whether there are more rows than this; a Python bool if that is known while tracing."""
        least, most = self.limits
        return least > count or (most > count and self.count > count)

    def wrap(self, x: Float[Array, "... d"]) -> Float[Array, "... d"]:
        """The points, moved by whole periods to where sums over the rows' images hold."""
        return x if self.domain is None else self.domain.wrap(x)

    def flat(self) -> tuple[Float[Array, "d rows"], Float[Array, " rows"]]:
        """The points and weights in their order, with the padding last."""
        return layout.join(self.points, self.padded), layout.join(self.weights, self.padded)

    def _pick(self, numbers: Int[Array, " k"]) -> tuple[Array, Array, Array | None]:
        """The points, the weights and the copies of the rows with these numbers, in one gather."""
        stride = self.block_size if self.padded else len(self.weights)
        quotient, remainder = divmod(numbers.astype(jnp.uint32), stride)
        block, slot = (quotient, remainder) if self.padded else (remainder, quotient)
        by_row = [part[:, None] for part in (self.weights, self.copies) if part is not None]
        table = jnp.concatenate([self.points, *by_row], axis=1)
        picked = table.at[block, :, slot].get(mode="promise_in_bounds").T
        copies = None if self.copies is None else picked[-1]
        return picked[: self.dimension], picked[self.dimension], copies

    def take(self, numbers: Int[Array, " k"]) -> tuple[Float[Array, "d k"], Float[Array, " k"]]:
        """The points and weights of the rows with these numbers."""
        return self._pick(numbers)[:2]

    def take_with_copies(self, numbers: Int[Array, " k"]) -> tuple[Array, Array, Array | int]:
        """The same, and their `copies`."""
        points, weights, copies = self._pick(numbers)
        return points, weights, 1 if copies is None else copies

    def where(self, chosen: Bool[Array, "blocks size"], room: int) -> tuple[Array, ...]:
        """The points, weights and `variance_weights` of the first `room` chosen rows, or zeros."""
        totals = jnp.cumsum(layout.join(chosen, self.padded), dtype=jnp.int32)
        numbers = jnp.searchsorted(totals, jnp.arange(1, room + 1, dtype=jnp.int32))
        return tuple(
            jnp.take(layout.join(part, self.padded), numbers, -1, mode="fill", fill_value=0)
            for part in self._blocks
        )

    def moments(self) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        """The weighted mean of the rows, and their unbiased covariance matrix."""
        weights = self.weights[:, None]
        mean = jnp.sum(self.points * weights, axis=(0, 2))
        offsets = self.points - mean[:, None]
        scatter = jnp.sum((offsets * weights) @ offsets.mT, axis=0)
        return mean, scatter / (1 - jnp.sum(weights**2))

    # ---- Other samples, from this one.

    def with_weights(self, weights: ByRow) -> Self:
        """The same rows with other weights, of any scale."""
        weights = weights / weights.sum()
        return dataclasses.replace(self, weights=weights, squared_weights=weights**2)

    def with_copies(self, copies: ByRow) -> Self:
        """The same rows, with the number of each one's copies."""
        return dataclasses.replace(self, copies=copies)

    def _stored(self, values: Float[Array, "... rows"]) -> Float[Array, "blocks ... size"]:
        return layout.fill(values, values.shape[-1]) if self.padded else layout.deal(values)

    def with_rows(self, points: Array, weights: Array, count: Array, least: int) -> Self:
        """The first `count` of other rows `(d, k)`, stored alike. `count` is at least `least`."""
        weights = jnp.where(jnp.arange(len(weights)) < count, weights, 0)
        rows = dataclasses.replace(
            self,
            points=self._stored(points),
            count=count,
            limits=(least, len(weights)),
            sources=None,
            pairs=self.pairs and self.pairs.thinned(count.astype(weights.dtype) / self.count),
            copies=None,
        )
        return rows.with_weights(self._stored(weights))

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
        share = kept.sum()
        weights = jnp.where(share > 0.25, kept / jnp.where(share > 0.25, share, 1), self.weights)
        return dataclasses.replace(self, weights=weights, squared_weights=weights**2)

    def without_piles(self) -> Self:
        """Less the rows that share one value of a column, which no smooth density describes."""
        return self if self.domain is None else self._without(self.domain.in_pile(self.points))

    def bulk(self) -> Self:
        """Less the rows with a gross outlier, such as a code for a missing value."""
        return self if self.domain is None else self._without(~self.domain.in_bulk(self.points))

    def mapped(self, matrix: Float[Array, "d d"]) -> Self:
        """The rows `matrix @ Xᵢ`."""
        return dataclasses.replace(
            self,
            points=linalg.product(matrix, self.points),
            domain=self.domain and self.domain.mapped(matrix),
            pairs=self.pairs and self.pairs.mapped(matrix),
        )

    def scaled(self, factor: Array | float) -> Self:
        """The rows `factor × Xᵢ`."""
        others = self.mapped(factor * jnp.eye(self.dimension, dtype=self.points.dtype))
        return dataclasses.replace(others, points=self.points * factor)

    def thin(self, most: int, wanted: Array | int | None = None) -> Self:
        """At most `most` rows, or a traced `wanted` below that, spread evenly over the sample."""
        if wanted is None and self.limits[1] <= most:
            return self
        least = min(self.limits[0], most) if wanted is None else 0
        wanted = most if wanted is None else wanted
        numbers = layout.scattered(self.count, wanted, min(most, self.limits[1]))
        return self._subset(numbers, jnp.minimum(self.count, wanted), least)

    def thin_if(self, condition: Bool[Array, ""], most: int) -> Self:
        """`thin(most)` if the condition holds, and else all the rows; in arrays that fit all."""
        room = self.limits[1]
        if room <= most:
            return self
        few = jnp.pad(layout.scattered(self.count, most, most), (0, room - most))
        numbers = jnp.where(condition, few, jnp.arange(room, dtype=few.dtype))
        return self._subset(numbers, jnp.minimum(self.count, jnp.where(condition, most, room)), 0)

    def _subset(self, numbers: Int[Array, " room"], count: Int[Array, ""], least: int) -> Self:
        points, weights, copies = self._pick(numbers)
        few = self.with_rows(points, weights, count, least)
        if copies is None:
            return few
        # A row keeps that share of its copies.
        share = count.astype(copies.dtype) / self.count
        return few.with_copies(self._stored(1 + (copies - 1) * share))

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

    # ---- Sums over the rows.

    @property
    def _blocks(self) -> tuple[Array, Array, Array]:
        return self.points, self.weights, self.variance_weights

    @property
    def _used_rows(self) -> Int[Array, ""] | None:
        return self.count if self.skips_padding else None

    def fold(self, add: Callable[[T, Array, Array, Array], T], initial: T) -> T:
        """Carry a total through `add(total, points, weights, variance_weights)`, block by block."""
        return _fold(add, initial, self._blocks, self._used_rows)

    def _sum(
        self, summand: Callable[..., T], blocks: tuple[Array, ...], used_rows: Array | None
    ) -> T:
        first = [part[0] for part in blocks]
        if len(blocks[0]) == 1:
            return summand(*first)
        summand = jax.jit(summand, inline=True)  # traced once, for its shapes and for the loop
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(summand, *first))
        # Rows that are not skipped take a branch that always holds. It keeps XLA from fusing the
        # slicing into the arithmetic, which would then be compiled anew for each number of blocks.
        always = used_rows is not None or not plan.current().cheap_branches or self.count >= 0

        def add(total: T, *block: Array) -> T:
            part = either(always, lambda: summand(*block), lambda: zeros)
            return jax.tree.map(jnp.add, total, part)

        return _fold(add, zeros, blocks, used_rows)

    def _over_images(self, function: Callable[..., T]) -> Callable[..., T]:
        """A function of a block of points and more, summed over the block's periodic images."""
        domain = self.domain
        if domain is None or not domain.periodic:
            return function

        def summed(points: Array, *rest: Array) -> T:
            def image(_: None, shift: Array) -> tuple[None, T]:
                return None, function(points + shift[:, None], *rest)

            _, each = lean_scan(image, None, domain.shifts())
            return jax.tree.map(lambda part: part.sum(axis=0), each)

        return summed

    def total(self, summand: Callable[[Array, Array, Array], T]) -> T:
        """The sum over blocks of `summand(points, weights, squares)`, which is any pytree.

        `points` is `(d, size)`, and `squares` are the rows' weights in a variance, usually wᵢ². A
        row of zero weight must add nothing. Where a column is periodic, the sum takes in each row's
        copies one period up and down.
        """
        return self._sum(self._over_images(summand), self._blocks, self._used_rows)

    # ---- Their sampling noise.

    def covariance(self, terms: Terms, centred: bool = True) -> Float[Array, "..."]:
        """The sampling covariance of Σᵢ wᵢ ψᵢ, where `terms(points)` gives ψ, `(..., size)`.

        It is Σᵢ wᵢ² ψᵢ ψᵢᵀ, with ψ less its mean if `centred`, and has each axis of ψ twice.
        For dependent rows, terms are first summed by group or stretch of time, and always centred.
        """
        terms = jax.jit(terms, inline=True)  # traced once, for its shape and for the sum
        shape = jax.eval_shape(terms, self.points[0]).shape[:-1]
        if self.sources is not None:
            factor = self.sketch(terms).reshape(-1, recipe.DEPENDENCE.sources)
            return gram(factor, jnp.ones_like(factor[0])).reshape(shape + shape)
        moments = functools.partial(_moments, self._over_images(terms))
        # Each row has many terms, so a whole block's would not fit in the cache.
        piece = max(chunk_size(2 * math.prod(shape)), 2 * recipe.ROWS.small_block)

        def in_pieces(*block: Array) -> tuple[Array, Array]:
            return self._sum(moments, tuple(layout.deal(part, piece) for part in block), None)

        products, means = self._sum(in_pieces, self._blocks, self._used_rows)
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
        points, weights, variances = (layout.join(part, self.padded) for part in self._blocks)
        signs = jnp.where(random.bits(jax.random.key(0), weights.shape) >> 31, 1, -1)
        signed_deviations = signs * linalg.safe_sqrt(variances)
        blocks = tuple(
            layout.fill(part, len(weights), recipe.DEPENDENCE.sources)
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
            totals: tuple[Array, Array], points: Array, weights: Array, numbers: Array
        ) -> tuple[Array, Array]:
            by_slot, mean = totals
            values = terms(points).reshape(-1, len(weights))
            values = jnp.pad(values, ((0, 1), (0, 0)), constant_values=1)
            slots, signs = sources.slots(numbers)
            return by_slot.at[slots].add((values * (weights * signs)).T), mean + values @ weights

        zeros = jnp.zeros((recipe.DEPENDENCE.sources, math.prod(shape) + 1), self.weights.dtype)
        blocks = (self.points, self.weights, sources.numbers)
        by_slot, mean = _fold(add, (zeros, zeros[0]), blocks, self._used_rows)
        centred = by_slot.T[:-1] - mean[:-1, None] * by_slot[:, -1]
        inflation = sources.inflation
        if self.rounding_inflation is not None:
            inflation *= self.rounding_inflation
        return jnp.sqrt(inflation) * sources.smoothed(centred).reshape(*shape, -1)
