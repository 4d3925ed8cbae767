"""`kde` and `select_bandwidth`."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxband._base.status import failed
from jaxband._base.tracing import compiled
from jaxband._density.bandwidth import RULES
from jaxband._density.estimate import KDE
from jaxband._density.kernels import Gaussian, Kernel
from jaxband._inputs import notices, options
from jaxband._inputs.sample import Sample, as_sample

GAUSSIAN = Gaussian()


def as_bandwidth(
    bandwidth: Any, sample: Sample, rules: tuple[str, ...] = tuple(RULES), name: str = "bandwidth"
) -> Float[Array, "d d"] | str:
    """A checked matrix, or the name of a rule."""
    if isinstance(bandwidth, str) or bandwidth is None:
        return options.as_choice(bandwidth, name, rules, ", a length, d lengths or a matrix")
    return options.as_lengths(bandwidth, name, len(sample.origin), sample.origin.dtype)


@compiled
def resolve(sample: Sample, bandwidth: Array | str, kernel: Kernel) -> Float[Array, "d d"]:
    """The matrix itself, or the one that a global rule selects."""
    matrix = RULES[bandwidth](sample, kernel) if isinstance(bandwidth, str) else bandwidth
    return jnp.where(failed(sample.status), jnp.nan, matrix)


@compiled
def estimate(sample: Sample, bandwidth: Array | str, kernel: Kernel) -> KDE:
    """The estimate from checked input."""
    return KDE._of(sample, resolve(sample, bandwidth, kernel), kernel)


def select_bandwidth(
    data: Any, rule: str = "plugin", *, kernel: Kernel = GAUSSIAN, weights: Any = None
) -> Float[Array, "d d"]:
    """The bandwidth matrix H that a rule selects for estimating the gradient.

    Args:
        data: `(n, d)`; rows are observations.
        rule: `"plugin"` (two stages, robust to outliers) or `"normal_scale"`.
        kernel: the kernel that H is meant for.
        weights: non-negative sampling weights.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (500, 2))
        >>> jb.select_bandwidth(data).shape
        (2, 2)
    """
    sample, _ = as_sample(data, weights)
    notices.report("bandwidth", sample.status)
    rule = options.as_choice(rule, "rule", tuple(RULES))
    return resolve(sample, rule, options.as_instance(kernel, "kernel", Kernel))


def kde(
    data: Any, *, bandwidth: Any = "plugin", kernel: Kernel = GAUSSIAN, weights: Any = None
) -> KDE:
    """A kernel density estimate, with its gradient and Hessian in closed form.

    Args:
        data: `(n, d)`; rows are observations.
        bandwidth: a length h, d lengths, a matrix H (h² I for a length), `"plugin"` or
            `"normal_scale"`.
        kernel: `Gaussian` or `Triweight`, of order 2, 4 or 6.
        weights: non-negative sampling weights; their scale does not matter.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (500, 2))
        >>> jb.kde(data, bandwidth=0.4).hessian([0.0, 0.5]).shape
        (2, 2)
    """
    sample, columns = as_sample(data, weights)
    notices.report("estimate", sample.status)
    kernel = options.as_instance(kernel, "kernel", Kernel)
    density = estimate(sample, as_bandwidth(bandwidth, sample), kernel)
    return dataclasses.replace(density, columns=columns)
