"""Weighted rows in blocks: what is known of them, and the other samples that they give."""

import dataclasses
from typing import NamedTuple, Self, cast

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxband._sample import dependence, layout
from jaxband._sample.dependence import Pairs, Sources
from jaxband._sample.domain import Domain
from jaxband._types import Count, Numbers
from jaxband._xla import plan, random
from jaxband._xla.batching import map_first

#: A number for each row, stored in blocks.
ByRow = Float[Array, "blocks size"]


class Picked(NamedTuple):
    """Some of a sample's rows. The last two are None if they are in the sample."""

    points: Float[Array, "d k"]
    weights: Float[Array, " k"]
    copies: Float[Array, " k"] | None
    counts: Float[Array, " k"] | None


class WeightedRows(eqx.Module):
    """The contents of a `Sample`, which adds the sums over them."""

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
    #: The cell within which a row that stands for several was put back, by its edges; or None.
    cell: Float[Array, "d d"] | None = None
    #: How many equal rows each is one of; None unless they were counted.
    copies: ByRow | None = None
    #: How many independent observations each row stands for; None if one.
    counts: ByRow | None = None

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
        return 1 / jnp.vdot(self.weights, self._each(self.weights))

    @property
    def distinct_count(self) -> Float[Array, ""]:
        """The same, where a row and its copies are one observation."""
        copies = 1 if self.copies is None else self.copies
        return 1 / jnp.vdot(self.weights, self._each(self.weights) * copies)

    @property
    def observations(self) -> Float[Array, ""] | Int[Array, ""]:
        """The number of observations that the rows stand for."""
        return self.count if self.counts is None else jnp.vdot(self.counts, self.weights > 0)

    def _each(self, weights: ByRow) -> ByRow:
        """The weight of one of each row's observations."""
        return weights if self.counts is None else weights / self.counts

    @property
    def variance_weights(self) -> ByRow:
        """The weight of each row's term in a variance."""
        if self.rounding_inflation is None:
            return self.squared_weights
        return self.squared_weights * self.rounding_inflation

    @property
    def walls(self) -> Domain | None:
        """The domain, if it has a wall."""
        return self.domain if self.domain is not None and self.domain.walls else None

    @property
    def in_blocks(self) -> tuple[Array, Array, Array]:
        """The points, the weights and `variance_weights`."""
        return self.points, self.weights, self.variance_weights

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

    def pick(self, numbers: Int[Array, " k"]) -> Picked:
        """The rows with these numbers, in one gather."""
        stride = self.block_size if self.padded else len(self.weights)
        quotient, remainder = divmod(numbers.astype(jnp.uint32), stride)
        block, slot = (quotient, remainder) if self.padded else (remainder, quotient)
        by_row, structure = jax.tree.flatten((self.weights, self.copies, self.counts))
        table = jnp.concatenate([self.points, *(part[:, None] for part in by_row)], axis=1)
        picked = table.at[block, :, slot].get(mode="promise_in_bounds").T
        others = jax.tree.unflatten(structure, picked[self.dimension :])
        return Picked(picked[: self.dimension], *others)

    def take(self, numbers: Int[Array, " k"]) -> tuple[Float[Array, "d k"], Float[Array, " k"]]:
        """The points and weights of the rows with these numbers."""
        return self.pick(numbers)[:2]

    def where(self, chosen: Bool[Array, "blocks size"], room: int) -> tuple[Array, ...]:
        """The points, weights and `variance_weights` of the first `room` chosen rows, or zeros."""
        totals = jnp.cumsum(layout.join(chosen, self.padded), dtype=jnp.int32)
        numbers = jnp.searchsorted(totals, jnp.arange(1, room + 1, dtype=jnp.int32))
        return tuple(
            jnp.take(layout.join(part, self.padded), numbers, -1, mode="fill", fill_value=0)
            for part in self.in_blocks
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
        return self._reweighted(weights / weights.sum())

    def _reweighted(self, weights: ByRow) -> Self:
        squared_weights = weights * self._each(weights)
        return dataclasses.replace(self, weights=weights, squared_weights=squared_weights)

    def with_copies(self, copies: ByRow) -> Self:
        """The same rows, with the number of each one's copies."""
        return dataclasses.replace(self, copies=copies)

    def with_counts(self, counts: Float[Array, " rows"]) -> Self:
        """The same rows and weights, as so many observations. There is one for each of `flat`."""
        counts = layout.split(jnp.where(counts > 0, counts, 1), len(self.weights), self.padded)
        return dataclasses.replace(self, counts=counts).with_weights(self.weights)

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
            counts=None,
        )
        return rows.with_weights(self._stored(weights))

    def with_first(self, points: Float[Array, "d k"], weights: Float[Array, " k"]) -> Self:
        """With other rows in place of its own, each of which is one observation."""
        rest = (0, self.limits[1] - len(weights))
        copies, counts = jax.tree.map(jnp.ones_like, (self.copies, self.counts))
        stored = self._stored(jnp.pad(points, ((0, 0), rest)))
        rows = dataclasses.replace(self, points=stored, copies=copies, counts=counts)
        # Rows that were never made have no weight at all.
        return rows._reweighted(self._stored(jnp.pad(weights, rest)))

    def with_dependence(self, labels: Int[Array, " rows"] | None, serial: bool) -> Self:
        """The same rows, as groups or as a series. `labels` has one entry for each of `flat`."""
        sources, pairs = dependence.summarize(*self.flat(), self.count, labels, serial)
        if self.domain is not None:
            pairs = Pairs(self.domain.wrap(pairs.offsets.T).T, pairs.shares)
        if self.counts is not None:
            observations_per_row = self.effective_count * jnp.vdot(self.weights, self.weights)
            pairs = Pairs(pairs.offsets, pairs.shares * observations_per_row)
        numbers = layout.split(sources.numbers, len(self.weights), self.padded)
        sources = dataclasses.replace(sources, numbers=numbers)
        return dataclasses.replace(self, sources=sources, pairs=pairs)

    def with_replicates(self, factors: Float[Array, "rows r"]) -> Self:
        """With the noise of replicate weights. `factors` has one row for each of `flat`."""
        factors, numbers = (
            layout.split(part, len(self.weights), self.padded)
            for part in (factors.T, jnp.arange(len(factors), dtype=jnp.int32))
        )
        sources = Sources.of_replicates(factors, self.weights, numbers, self.dimension)
        return dataclasses.replace(self, sources=sources)

    def _without(self, chosen: Bool[Array, "blocks size"]) -> ByRow:
        """The weights with none on the chosen rows, unless those are most of the sample."""
        kept = jnp.where(chosen, 0, self.weights)
        return jnp.where(kept.sum() > 0.25, kept, self.weights)

    def smooth_part(self) -> Self:
        """Less the rows that share one value of a column, which no smooth density describes.

        The others keep their weights, which then sum to less than one.
        """
        if self.domain is None:
            return self
        return self._reweighted(self._without(self.domain.in_pile(self.points)))

    def without_piles(self) -> Self:
        """`smooth_part`, with weights that sum to one."""
        if self.domain is None:
            return self
        return self.with_weights(self._without(self.domain.in_pile(self.points)))

    def bulk(self) -> Self:
        """Less the rows with a gross outlier, such as a code for a missing value."""
        if self.domain is None:
            return self
        return self.with_weights(self._without(~self.domain.in_bulk(self.points)))

    def mapped(self, matrix: Float[Array, "d d"]) -> Self:
        """The rows `matrix @ Xᵢ`."""
        return dataclasses.replace(
            self,
            points=matrix @ self.points,
            domain=self.domain and self.domain.mapped(matrix),
            pairs=self.pairs and self.pairs.mapped(matrix),
            cell=None if self.cell is None else matrix @ self.cell,
        )

    def thin(self, most: int, wanted: Count | None = None) -> Self:
        """At most `most` rows, or a traced `wanted` below that, spread evenly over the sample."""
        if wanted is None and self.limits[1] <= most:
            return self
        least = min(self.limits[0], most) if wanted is None else 0
        wanted = most if wanted is None else wanted
        numbers = layout.scattered(self.count, wanted, min(most, self.limits[1]))
        count = jnp.minimum(self.count, wanted)
        points, weights, copies, counts = self.pick(numbers)
        few = self.with_rows(points, weights, count, least)
        share = count.astype(weights.dtype) / self.count
        if counts is not None:
            # Leaving rows out adds the noise of single observations.
            few = dataclasses.replace(few, counts=1 / (1 + self._stored(1 / counts - 1) * share))
            few = few.with_weights(few.weights)
        if copies is None:
            return few
        # A row keeps that share of its copies.
        return few.with_copies(self._stored(1 + (copies - 1) * share))

    def resample(self, key: PRNGKeyArray) -> Self:
        """One draw of the Bayesian bootstrap: each weight times a standard exponential."""
        if self.sources is not None:
            return self.with_weights(self.weights * self.sources.multipliers(key))
        blocks, size = self.weights.shape

        def factors(block: Array) -> Array:
            slots = jnp.arange(size)
            numbers = block * size + slots if self.padded else slots * blocks + block
            exponentials = random.exponential_at(key, numbers, self.weights.dtype)
            if self.counts is None:
                return exponentials
            # A lognormal, with the mean and the variance of the mean of so many exponentials.
            variances = jnp.log1p(1 / self.counts[block].reshape(numbers.shape))
            normal = ndtri(jnp.clip(jnp.exp(-exponentials), 1e-7, 1 - 1e-7))
            return jnp.exp(jnp.sqrt(variances) * normal - variances / 2)

        if self.padded and blocks > 1:
            used = -(-self.count // size)
            return self.with_weights(self.weights * map_first(factors, used, blocks))
        return self.with_weights(self.weights * factors(jnp.arange(blocks)[:, None]))
