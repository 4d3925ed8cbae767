"""One bandwidth for a line's band, where a method or a kernel that was named needs just one.

It is read from the adaptive estimate: a multiple of the finest scale along a rough line. That
estimate has no bias for a normal density, and a kernel has, so the bandwidth that is best for a
normal density bounds it.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxband import _recipe as recipe
from jaxband._estimators import integrals
from jaxband._estimators.adaptive import Adaptive
from jaxband._estimators.bandwidth import fitted, independent_count, normal_length
from jaxband._estimators.kernels import GAUSSIAN, Gaussian, Kernel
from jaxband._estimators.mean_shift import mean_shift
from jaxband._estimators.sums import kernel_sum
from jaxband._xla import linalg


def for_line(estimator: Adaptive, start: Float[Array, " d"], kernel: Kernel) -> Float[Array, "d d"]:
    """H for a band along the line from `start` to its mode, small enough to hide the bias."""
    dimension = len(start)
    of_finest = recipe.BANDWIDTH.over_finest_scale
    of_best = recipe.BANDWIDTH.over_normal_best
    sample, few = estimator.sample, estimator.sample.thin(recipe.BANDWIDTH.pilot_rows)
    whiten = estimator.whiten / normal_length(GAUSSIAN, dimension, few.effective_count)
    root, profile = linalg.inverse(whiten), functools.partial(GAUSSIAN.profile, dimension)
    slope = functools.partial(kernel_sum, profile, few.mapped(whiten), order=1)
    points = linalg.apply(root, mean_shift(slope, whiten @ sample.wrap(start), root.T @ root)[0])

    sizes = linalg.trace(linalg.sandwich(estimator.whiten, estimator.scales(points))) / dimension
    finest = jnp.mean(sizes**-2)[None] ** -0.25
    end, fits = estimator.whiten @ points[-1], estimator.fits
    curvature = jnp.sum(fits.gaussians(fits.sums(end, finest, 2), finest, 1.0)[1] ** 2) / dimension
    # For a normal density as sharp as the line's peak, or as the whole sample if that is sharper.
    root = linalg.inverse(estimator.whiten)
    best = normal_length(kernel, dimension, independent_count(sample, root @ root.T))
    best *= (1 + curvature**2) ** -0.125
    finest *= integrals.equivalent_length(Gaussian(6), kernel, dimension)
    bandwidth = root @ root.T / jnp.hypot((of_finest * finest) ** -2, (of_best * best) ** -2)
    return fitted(bandwidth, sample, kernel)
