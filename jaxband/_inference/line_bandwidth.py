"""One bandwidth for a line's band, where a method or a kernel that was named needs just one.

It is read from the adaptive estimate: a multiple of the finest scale along a rough line. That
estimate has no bias for a normal density, and a kernel has, so the bandwidth that is best for a
normal density bounds it.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxband._estimators import integrals
from jaxband._estimators.adaptive import Adaptive
from jaxband._estimators.bandwidth import PILOT_ROWS, fitted, independent_count, normal_length
from jaxband._estimators.estimator import KernelEstimator
from jaxband._estimators.kernels import GAUSSIAN, Gaussian, Kernel
from jaxband._estimators.surface import EMPTY, Logarithm, Surface
from jaxband._flow.solver import rough_line
from jaxband._xla import linalg

# A line's bandwidth, over the finest scale of the density along it.
_OVER_FINEST_SCALE = 0.9
# The same, over the best bandwidth for a normal density.
_OVER_NORMAL_BEST = 0.75


def _stations(
    surface: Surface, to_widths: Float[Array, "d d"], start: Float[Array, " d"]
) -> Float[Array, "stations d"]:
    """Points half a width apart on a rough line. Those that are left over lie at its mode."""
    steps = rough_line(surface, to_widths, None, start)
    strides = linalg.norm(linalg.apply(to_widths, jnp.diff(steps, axis=0, prepend=steps[:1])))
    wanted = jnp.arange(len(steps), dtype=start.dtype) / 2
    return jax.vmap(jnp.interp, (None, None, 1), 1)(wanted, jnp.cumsum(strides + 1e-4), steps)


def for_line(estimator: Adaptive, start: Float[Array, " d"], kernel: Kernel) -> Float[Array, "d d"]:
    """H for a band along the line from `start` to its mode, small enough to hide the bias."""
    dimension = len(start)
    sample = estimator.sample
    root = linalg.inverse(estimator.whiten)
    shape = root @ root.T

    few = sample.thin(PILOT_ROWS)
    pilot_length = normal_length(GAUSSIAN, dimension, few.effective_count)
    pilot = KernelEstimator.of(few, pilot_length**2 * shape)
    surface = Logarithm(pilot, EMPTY * pilot.normalizer)
    points = _stations(surface, estimator.whiten / pilot_length, start)
    squared_scales = estimator.scales(points)[:, 0, 0] / shape[0, 0]
    finest = jnp.mean(squared_scales**-2)[None] ** -0.25

    # For a normal density as sharp as the line's peak, or as the whole sample if that is sharper.
    fits = estimator.fits
    _, hessian = fits.gaussians(fits.sums(estimator.whiten @ points[-1], finest, 2), finest, 1.0)
    curvature = jnp.sum(hessian**2) / dimension
    best = normal_length(kernel, dimension, independent_count(sample, shape))
    best *= _OVER_NORMAL_BEST * (1 + curvature**2) ** -0.125

    finest *= integrals.equivalent_length(Gaussian(6), kernel, dimension)
    finest *= _OVER_FINEST_SCALE
    return fitted(shape / jnp.hypot(finest**-2, best**-2), sample, kernel)
