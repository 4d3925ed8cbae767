"""The default method: noisy densities near the line, each followed in full.

log f̂ and its gradient get Gaussian noise at some anchors around the line, and are interpolated
between them. A draw's line then costs nothing in n, and can stall at a mode or linger on a plateau
that the estimate runs through, which linear draws cannot.
"""

import functools
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from scipy.special import ndtri

from jaxband import _recipe as recipe
from jaxband._estimators.adaptive import Adaptive
from jaxband._estimators.interpolant import Bumps, Interpolant
from jaxband._estimators.ladder import ladder
from jaxband._estimators.local_fit import LocalFits, Sums
from jaxband._inference.bootstrap import follow_again
from jaxband._inference.fit import Fit, Method, Process
from jaxband._inference.linearization import FittedLine
from jaxband._status import Status, combine, flag
from jaxband._xla import linalg, plan, random
from jaxband._xla.batching import chunk_size, map_chunks


@functools.cache
def _pattern(dimension: int) -> tuple[np.ndarray, ...]:
    """For each anchor: its share of the line's length, its offset and its bump's width.

    The last two are in local bandwidths. Draws spread as they go, so later anchors lie further
    out, and some surround the end. Multiples of irrational numbers spread them evenly.
    """
    count, (nearest, first, last) = recipe.ANCHORS[min(dimension, 3)], recipe.ANCHOR_REACH
    cube = (np.arange(count)[:, None] + 0.5) * np.sqrt([2, 3, 5, 7, 11, 13][: dimension + 1]) % 1
    away, normal = nearest + cube[:, 0] * np.linspace(first, last, count), ndtri(cube[:, 1:])
    offsets = normal * (away / np.linalg.norm(normal, axis=1))[:, None]
    shares = np.linspace(0, 1 / (1 - recipe.ANCHORS_AT_END), count).clip(max=1)
    return shares, offsets, np.polyval(recipe.BUMP_WIDTH, away)


def _place(
    z: Float[Array, "m d"], sizes: Float[Array, " m"]
) -> tuple[Float[Array, "k d"], Float[Array, " k"]]:
    """The anchors and their bumps' widths, from the line's points and its scale at each."""
    steps = jnp.sqrt(linalg.squared_norm(jnp.diff(z, axis=0)) + 1e-10) / (sizes[1:] + sizes[:-1])
    lengths = np.tri(len(z), len(steps), -1, z.dtype) @ steps
    shares, offsets, widths = (part.astype(z.dtype) for part in _pattern(z.shape[1]))
    passed = linalg.clip((shares[:, None] * lengths[-1] - lengths[:-1]) / steps, 0, 1)
    feet, size = z[0] + passed @ jnp.diff(z, axis=0), sizes[0] + passed @ jnp.diff(sizes)
    return feet + size[:, None] * offsets, size * widths


def _noise_factor(fits: LocalFits, z: Array, widths: Array, sums: Sums, joint: bool) -> Array:
    """F `(k, 1 + d, sources)` such that F @ u is the noise in the fits, for a standard normal u."""
    slopes = jax.vmap(jax.jacrev(fits.log_fit, 1))(z, sums[:, 0], widths[:, 0])[:, :, None]
    effects, size = fits.effects(z, widths, slopes), z.size + len(z)
    if joint:
        return fits.over_sources(lambda rows: rows.sketch(effects))
    covariance = fits.over_sources(lambda rows: rows.covariance(effects)).reshape(size, size)
    return linalg.regular_cholesky(covariance, recipe.ANCHOR_JITTER).reshape(len(z), -1, size)


def _strays(surface: Interpolant, ends: Float[Array, "draws d"]) -> Bool[Array, " draws"]:
    """Whether each end is out of the anchors' reach, or across a valley from the first."""
    there, between = jax.vmap(jax.vmap(surface.log_height))(jnp.stack([ends, (ends + ends[0]) / 2]))
    valley = between < jnp.minimum(there, there[0]) + math.log(recipe.BASIN.other_mode_valley)
    return valley | ~jax.vmap(surface.reaches)(ends)


def _winsorized(errors: Float[Array, "draws m d"], whiten: Array) -> Float[Array, "m d d"]:
    """The errors' second moments, with the longest ones shortened.

    One draw in a thousand that ends at another mode would otherwise set the band's shape.
    """
    squares = linalg.squared_norm(linalg.apply(whiten, errors)) + 1e-18
    weights = jnp.ones_like(squares)
    for _ in range(3):
        ratios = squares / (recipe.LONGEST_DRAW * jnp.mean(weights * squares, axis=0))
        weights = jax.lax.rsqrt(jnp.sqrt(1 + ratios**4))
    return jnp.einsum("bma,bmc->mac", weights[..., None] * errors, errors) / len(errors)


def _doubt(sizes: Float[Array, " m"], counts: Float[Array, " k"], dimension: int) -> Int[Array, ""]:
    """A status, from the scales along the line and the rows under each anchor's kernel."""
    beside = np.linalg.norm(_pattern(dimension)[1], axis=1) < 0.5
    # Past halfway to the ladder's end, nothing finer is left to measure the bias by.
    unresolved = sizes.min() < math.sqrt(ladder(float)[-2:].prod())
    return combine(
        flag(counts[beside].min() < recipe.SUPPORT.fewest_rows, Status.FEW_OBSERVATIONS),
        flag(unresolved, Status.UNRESOLVED),
    )


class NoisyFields(NamedTuple):
    """Densities that the data leave plausible near a line. The first has no noise."""

    #: The estimate, interpolated; its coefficients; and what each draw adds to those.
    surface: Interpolant
    mean: Float[Array, "1+d k"]
    noises: Float[Array, "1+draws 1+d k"]
    #: In the coordinates where the estimate's kernel is round.
    anchors: Float[Array, "k d"]
    status: Int[Array, ""]

    @classmethod
    def near(
        cls, key: PRNGKeyArray, line: FittedLine, num_draws: int, joint: bool
    ) -> "NoisyFields":
        """Around a line of the adaptive estimate. With `joint`, all lines share a key's noise."""
        estimator = line.estimator
        assert isinstance(estimator, Adaptive)
        whiten = estimator.whiten
        sizes = jnp.sqrt(linalg.trace(linalg.sandwich(whiten, line.bandwidths)) / len(whiten))
        z, widths = _place(linalg.apply(whiten, line.trajectory.points), sizes)
        walls = estimator.fits.rows.walls
        z = z if walls is None else walls.clip(z)
        logs, narrow = estimator.logs_and_noise_widths(z)
        level = logs[:, 0].mean()
        logs = logs.at[:, 0].add(-level)

        narrow = narrow[:, None]
        sums = estimator.fits.sums(z, narrow, 3)
        factor = _noise_factor(estimator.fits, z, narrow, sums, joint)
        bumps = Bumps.of(z, widths)
        hat = bumps.hat(z)
        factor = jnp.einsum("ka,acu->cku", hat, factor)
        mean = (hat @ logs).T
        normal = random.normal(key, (num_draws + 1, factor.shape[-1]), z.dtype)
        normal = jnp.where(np.arange(len(normal))[:, None], normal, 0)
        # In a field that is not finite all draws stay at the start, and so would seem to agree.
        broken = flag(~jnp.isfinite(mean.sum() + factor.sum()), Status.NOT_FINITE)
        return cls(
            surface=Interpolant(whiten, bumps, level, mean).with_values(mean),
            mean=mean,
            noises=jnp.einsum("bu,cku->bck", normal, factor),
            anchors=z,
            status=combine(broken, _doubt(sizes, sums[:, 0, 0], len(whiten))),
        )


def draw_accuracy(line: FittedLine) -> recipe.Accuracy:
    """A draw's steps must be fine enough to find the layer at a wall."""
    return recipe.ANCHORED_LINE if line.field.walls is None else recipe.RESAMPLED_LINE


class _AnchoredDraws(Method):
    """Lines of densities that the data leave plausible, each taken from the estimated line."""

    is_coupled: ClassVar[bool] = True

    def draw(self, key: PRNGKeyArray, fit: Fit, num_draws: int) -> Process:
        line, accuracy, dtype = fit.line, draw_accuracy(fit.line), fit.line.bandwidths.dtype
        surface, mean, noises, _, status = NoisyFields.near(key, line, num_draws, fit.joint)

        # An accelerator would wait on every chunk's solver, so with several it never asks.
        size = chunk_size(4 * surface.coefficients.size)
        blind = not plan.current().cheap_branches and num_draws >= size

        def follow(noise: Array) -> tuple[Array, Array]:
            drawn = surface.with_values(mean + noise)
            return follow_again(drawn, line.field, line.trajectory, accuracy, blind=blind)[0]

        # Measured from the line without noise, the error of interpolating cancels.
        lines, finished = map_chunks(follow, noises, size, fit.schedule)
        strays = _strays(*jax.lax.stop_gradient((surface, lines[:, -1]))) | ~finished
        share = jnp.mean(strays[1:], dtype=dtype)
        # A line's own rounding keeps the band open where the draws are too close to differ.
        errors, moved = lines[0] - lines[1:], line.trajectory.times[:, None] > 0
        extent = linalg.largest(jnp.abs(lines[0]), 0)
        extent += jnp.sqrt(linalg.diagonal(line.bandwidths[0]))
        rounding = moved * float(jnp.finfo(dtype).eps) * extent
        covariance = _winsorized(errors, surface.whiten) + jax.vmap(jnp.diag)(rounding**2)
        process = Process(errors, covariance, status=status, stray_share=share)
        return process.converted(fit.frame.outward)


ANCHORED_DRAWS = _AnchoredDraws()
