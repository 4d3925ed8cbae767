"""Exact draws from the positive part f̂⁺ = max(0, f̂ − ĉ) of a kernel estimate."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from jaxband._estimators import integrals, lattice_uses
from jaxband._estimators.estimator import KernelEstimator
from jaxband._estimators.tables import Table, tabulated
from jaxband._sample.layout import SMALL_BLOCK
from jaxband._sample.sample import Sample
from jaxband._xla import plan, random
from jaxband._xla.batching import ceil_div, map_chunks, map_first
from jaxband._xla.control import cond_any

# Of the integral for the cutoff ĉ.
_CUTOFF_POINTS = 2**16
# Of Newton's method for it.
_CUTOFF_STEPS = 30
# Of one round of rejection sampling.
_PROPOSALS_PER_ROUND = 512


def _envelope(estimator: KernelEstimator) -> KernelEstimator:
    """The sum of a kernel that lies above |K|, and that can be sampled from."""
    envelope = integrals.envelope(estimator.kernel, estimator.sample.dimension)
    base = estimator.nonnegative().profile
    shrink = envelope.stretch**-2

    def profile(s: Array, derivative: int) -> Array:
        return envelope.height * shrink**derivative * base(s * shrink, derivative)

    return estimator.with_profile(profile)


class _Proposals(NamedTuple):
    """Points, each as a row plus noise."""

    rows: UInt32[Array, " count"]
    #: For a bandwidth of one.
    noise: Float[Array, "d count"]


class _Rejection(NamedTuple):
    """The state of rejection sampling."""

    rounds: Int[Array, ""]
    #: How many proposals have passed. They are the first of `accepted`.
    passed: Int[Array, ""]
    accepted: _Proposals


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
        points, weights = estimator.sample.flat()
        root = jnp.linalg.cholesky(estimator.bandwidth)
        sampler = cls(estimator, points, weights, root, cutoff=jnp.zeros((), root.dtype))
        if estimator.kernel.order == 2:
            return sampler

        fixed = jax.lax.stop_gradient(estimator)
        origin = jnp.zeros_like(root[0])
        sums = (fixed, _envelope(fixed))
        offered = [tabulated(each, origin, lattice_uses.REJECTION) for each in sums]
        tables = tuple(table for table in offered if table is not None)
        sampler = dataclasses.replace(sampler, tables=tables)
        cutoff = jax.lax.stop_gradient(sampler)._solve_cutoff()
        return dataclasses.replace(sampler, cutoff=cutoff)

    @property
    def dimension(self) -> int:
        """d, the number of columns."""
        return len(self.root)

    def _heights(self, x: Float[Array, "k d"]) -> Float[Array, "2 k"]:
        """The estimate and its envelope at each point."""

        def exact() -> Array:
            both = (self.estimator, _envelope(self.estimator))
            return jnp.stack([estimator.jet(x, 0).value for estimator in both])

        if not self.tables:
            return exact()
        interpolated = jnp.stack([table.jet(x, 0).value for table in self.tables])
        covered = self.tables[0].lattice.covers(x).all()
        return cond_any(~covered, exact, lambda: interpolated)

    def _pick_rows(self, key: PRNGKeyArray, count: int, by_weight: bool) -> UInt32[Array, " count"]:
        available = self.estimator.sample.count
        if by_weight:
            rows = jax.random.choice(key, len(self.weights), (count,), p=self.weights)
            return jnp.minimum(rows, available - 1).astype(jnp.uint32)
        return random.integers(key, count, available)

    def _propose(self, key: PRNGKeyArray, count: int, by_weight: bool) -> _Proposals:
        """Draws from the envelope, which at order 2 is the estimate itself."""
        kernel = self.estimator.kernel
        rows_key, noise_key = jax.random.split(key)
        rows = self._pick_rows(rows_key, count, by_weight)
        noise = kernel.noise(noise_key, self.dimension, count, self.root.dtype)
        if kernel.order > 2:
            noise *= integrals.envelope(kernel, self.dimension).stretch
        return _Proposals(rows, noise)

    def _place(self, proposals: _Proposals) -> Float[Array, "d count"]:
        # Unsigned and promised, so that no index is wrapped or clipped.
        centers = [
            column.at[proposals.rows].get(mode="promise_in_bounds") for column in self.points
        ]
        return jnp.stack(centers) + self.root @ proposals.noise

    def _solve_cutoff(self) -> Float[Array, ""]:
        """Cutting f̂ at ĉ must remove as much as its negative part adds: ∫ min(f̂, ĉ) = 0.

        The integral is by importance sampling on a fixed set of points.
        """
        count = _CUTOFF_POINTS
        points = self._place(self._propose(jax.random.key(0), count, by_weight=True))
        at_once = _PROPOSALS_PER_ROUND if plan.current().cheap_launches else count
        heights = map_chunks(self._heights, points.T.reshape(-1, at_once, self.dimension), 1)
        estimate, envelope = jnp.unstack(heights, axis=1)

        def newton_step(_: int, cutoff: Array) -> Array:
            # The function is concave and piecewise linear, so Newton rises to its root.
            integral = jnp.sum(jnp.minimum(estimate, cutoff) / envelope)
            slope = jnp.sum((estimate > cutoff) / envelope)
            return cutoff - integral / slope

        zero = jnp.zeros((), estimate.dtype)
        return jax.lax.fori_loop(0, _CUTOFF_STEPS, newton_step, zero)

    def _rejection_round(self, key: PRNGKeyArray, by_weight: bool, state: _Rejection) -> _Rejection:
        """Add the proposals that pass the test u × envelope < f̂ − ĉ, for a uniform u."""
        proposal_key, test_key = jax.random.split(jax.random.fold_in(key, state.rounds))
        proposals = self._propose(proposal_key, _PROPOSALS_PER_ROUND, by_weight)
        estimate, envelope = self._heights(self._place(proposals).T)
        threshold = random.uniform(test_key, envelope.shape, self.root.dtype) * envelope
        # A NaN estimate accepts everything, so that the loop ends.
        passes = ~(threshold >= estimate - self.cutoff)

        past_the_end = len(state.accepted.rows)
        slots = jnp.where(passes, state.passed + jnp.cumsum(passes) - 1, past_the_end)
        accepted = _Proposals(
            rows=state.accepted.rows.at[slots].set(proposals.rows, mode="drop"),
            noise=state.accepted.noise.at[:, slots].set(proposals.noise, mode="drop"),
        )
        passed = state.passed + jnp.sum(passes, dtype=jnp.int32)
        return _Rejection(state.rounds + 1, passed, accepted)

    def _accept(self, key: PRNGKeyArray, count: int, by_weight: bool) -> _Proposals:
        """The first `count` proposals that pass."""
        empty = _Proposals(
            rows=jnp.zeros(count, jnp.uint32),
            noise=jnp.zeros((self.dimension, count), self.root.dtype),
        )
        final = jax.lax.while_loop(
            lambda state: state.passed < count,
            lambda state: self._rejection_round(key, by_weight, state),
            _Rejection(rounds=jnp.int32(0), passed=jnp.int32(0), accepted=empty),
        )
        return final.accepted

    def draw(
        self, key: PRNGKeyArray, count: int, by_weight: bool = False
    ) -> tuple[Float[Array, "d count"], Float[Array, " count"]]:
        """Points, each with the weight of the row that it came from.

        With `by_weight` the points follow f̂⁺ by themselves. Without, they follow it once
        weighted, and so vary as the weighted sample does. Derivatives hold fixed which
        proposals are accepted.
        """
        if self.estimator.kernel.order == 2:
            proposals = self._propose(key, count, by_weight)
        else:
            proposals = jax.lax.stop_gradient(self)._accept(key, count, by_weight)
        weights = self.weights.at[proposals.rows].get(mode="promise_in_bounds")
        return self._place(proposals), weights

    def resample(self, key: PRNGKeyArray, count: Int[Array, ""], most: int) -> Sample:
        """A sample of `count` draws, where `count` is traced and at most `most`.

        They come in pages with a key each, so the first ones are the same whatever `most` is.
        """
        page_size = SMALL_BLOCK
        pages = ceil_div(most, page_size)
        block_rows = plan.current().block_rows or page_size
        pages_per_block = min(block_rows // page_size, pages)

        def draw_block(block: Array) -> tuple[Array, Array]:
            numbers = block * pages_per_block + jnp.arange(pages_per_block)
            keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
            return map_chunks(lambda key: self.draw(key, page_size), keys, pages_per_block)

        used = ceil_div(count, page_size * pages_per_block)
        points, weights = map_first(draw_block, used, ceil_div(pages, pages_per_block))
        points = jnp.moveaxis(points, 2, 0).reshape(self.dimension, -1)
        return self.estimator.sample.with_rows(points[:, :most], weights.ravel()[:most], count, 0)
