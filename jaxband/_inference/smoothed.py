"""The paper's smoothed bootstrap."""

import functools
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxband._estimators import lattice_uses
from jaxband._estimators.estimator import KernelEstimator
from jaxband._estimators.kernels import GAUSSIAN
from jaxband._estimators.sampling import PositivePart
from jaxband._estimators.tables import Table
from jaxband._inference.bootstrap import (
    MOST_UNFINISHED,
    Followed,
    follow_again,
    resampled_lines,
    table_around,
)
from jaxband._inference.fit import Fit, Method, Process
from jaxband._inference.linearization import FittedLine
from jaxband._inputs.options import as_choice
from jaxband._xla import linalg, random
from jaxband._xla.batching import chunk_size, map_chunks
from jaxband._xla.control import either, only_if, select

# Rows under the kernel at which a resample's counts are taken as normal.
_COUNTED_NEIGHBOURS = 25.0
# The fewest resamples that stand in for E*f̂*.
_FEWEST_POOLED = 4
# The most. These add 1/64 to the variance.
_MOST_POOLED = 64
# Between those limits, the size of the pool.
_POOLED_ROWS = 2**24


def _expected_line(key: PRNGKeyArray, model: FittedLine, sampler: PositivePart) -> Array:
    """The line of f̂⁺ ∗ K_h: in closed form for the Gaussian of order 2, else of a large pool."""
    estimator, sample = sampler.estimator, sampler.estimator.sample
    if estimator.kernel == GAUSSIAN:
        own, half = estimator.profile, sample.dimension / 2
        expected = estimator.with_profile(lambda s, j: own(s / 2, j) / 2 ** (half + j))
    else:
        fewest = _FEWEST_POOLED
        most = _MOST_POOLED
        capacity = sample.limits[1]
        count = sample.count * jnp.clip(_POOLED_ROWS // sample.count, fewest, most)
        room = min(most * capacity, max(_POOLED_ROWS, fewest * capacity))
        expected = estimator.refit(sampler.resample(key, count, room))
    return follow_again(expected, model.field, model.trajectory).points


def _counted_lines(
    key: PRNGKeyArray, fit: Fit, sampler: PositivePart, table: Table, num_draws: int
) -> tuple[Float[Array, "draws+1 m d"], Bool[Array, ""]]:
    """The line of f̂⁺ ∗ K_h and then those of resamples, from their counts in the table's cells.

    The counts are multinomial, and are drawn from the normal law with the same covariance. That
    costs nothing in n, and keeps the lines differentiable. The flag is whether the lines can be
    used: the rare one that leaves the table stops at its edge, among the largest errors already.
    """
    grid, model, count = table.lattice, fit.line, sampler.estimator.sample.effective_count
    cell = grid.spacing ** len(grid.center) / linalg.determinant(grid.whiten)
    shares = cell * jax.nn.relu(grid.splined(table.coefficients[0]) - sampler.cutoff)
    deviations = shares * jax.lax.rsqrt(count * shares + 1e-4)
    elsewhere = linalg.safe_sqrt((1 - shares.sum()) / count)

    def follow(item: tuple[Array, Array]) -> Followed:
        number, outside = item
        own = jax.random.fold_in(jax.random.clone(key), number)
        noise = (number > 0) * deviations * random.normal(own, shares.shape, shares.dtype)
        masses = shares + noise - shares * (noise.sum() + elsewhere * outside)
        drawn = table.with_spread(grid.splined(masses))
        return follow_again(drawn, model.field, model.trajectory)

    numbers, size = jnp.arange(num_draws + 1), chunk_size(shares.size)
    first = jax.random.fold_in(jax.random.clone(key), 0)  # The line without noise needs no key.
    outsides = (numbers > 0) * random.normal(first, numbers.shape, shares.dtype)
    lines, finished, _, final = map_chunks(follow, (numbers, outsides), size, fit.schedule)
    return lines, final[0] & (jnp.mean(~(finished & final)) <= MOST_UNFINISHED)


def _is_dense(estimator: KernelEstimator, points: Float[Array, "m d"]) -> Bool[Array, ""]:
    """Whether the weights are equal, and so many rows lie along a line that counts are normal."""
    sample, least = estimator.sample, estimator.neighbours(points).min()
    return (least > _COUNTED_NEIGHBOURS) & (sample.effective_count > 0.999 * sample.count)


class SmoothedBootstrap(Method):
    """The paper's bootstrap: each draw is the line of a new sample from the estimated density.

    That density is f̂⁺ = max(0, f̂ − ĉ), where the constant ĉ makes it integrate to one. A sample is
    drawn row by row. But in two columns, with a Gaussian kernel, equal weights and over 25 rows
    under the kernel all along the line, only its counts in the cells of a fine lattice are drawn,
    from their normal limit, which is much quicker.

    Args:
        center: what each draw's error is measured from. `"estimate"`, the default, is the estimated
            line, as in the paper; the errors then include the shift that a second smoothing causes.
            `"expected"` is the line of the new samples' mean estimate, which leaves that out.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> options = dict(bandwidth=0.5, method=jb.SmoothedBootstrap(), num_draws=200)
        >>> draws = jb.error_draws(jax.random.key(1), data, [1.0, 0.5], 10.0, **options)
        >>> draws.errors.shape, draws.message
        ((200, 64, 2), 'ok')
    """

    center: str = eqx.field(static=True, default="estimate")
    is_coupled: ClassVar[bool] = True

    def __check_init__(self) -> None:
        as_choice(self.center, "center", ("estimate", "expected"))

    def check_request(self, to_mode: bool, kernel_sum: bool) -> None:
        if not kernel_sum:
            raise ValueError(
                "SmoothedBootstrap samples from a kernel estimate of one bandwidth and no bounds, "
                "and from no other estimator. Use Bootstrap()."
            )

    def draw(self, key: PRNGKeyArray, fit: Fit, num_draws: int) -> Process:
        model, (first, second, third) = fit.line, jax.random.split(key, 3)
        sample, line = model.estimator.sample, model.trajectory.points
        if sample.sources is not None:
            raise ValueError("SmoothedBootstrap draws independent rows. Use Bootstrap().")
        if sample.counts is not None:
            raise ValueError(
                "SmoothedBootstrap draws every observation, and so takes counts only if they are "
                "known whole numbers with a total of up to about 30,000. Use Bootstrap()."
            )
        sampler = PositivePart.of(model.estimator.reference(line[0]))

        def by_rows() -> tuple[Array, Array]:
            resample = functools.partial(
                sampler.resample, count=sample.count, most=sample.limits[1]
            )
            lines, biases, status = resampled_lines(
                jax.random.clone(first), fit, num_draws, resample
            )
            if self.center == "estimate":
                return lines - biases - line, status
            expected = _expected_line(second, model, sampler) - biases.mean(axis=0)
            return lines - biases - expected, status

        # A bias is estimated from rows, and each start of a joint band has a lattice of its own.
        use = (
            lattice_uses.RESAMPLES
            if sampler.estimator.kernel.order == 2
            else lattice_uses.WIDE_RESAMPLES
        )
        by_counts = not (fit.joint or model.bias)
        table = table_around(model.estimator, model.trajectory, use) if by_counts else None
        if table is None:
            errors, status = by_rows()
        else:
            dense = _is_dense(sampler.estimator, line)
            lines, final = only_if(
                dense, lambda: _counted_lines(third, fit, sampler, table, num_draws)
            )
            counted = lines[1:] - (line if self.center == "estimate" else lines[0]), jnp.int32(0)
            kept = dense & final
            errors, status = either(
                ~kept, lambda: select(kept, counted, by_rows()), lambda: counted
            )
        return Process(errors, status=status).converted(fit.frame.outward)
