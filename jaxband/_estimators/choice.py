"""From the `bandwidth`, `kernel` and `estimator` that a caller chose, to an `Estimator`."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxband._estimators.adaptive import Adaptive
from jaxband._estimators.bandwidth import RULES, squared_shares
from jaxband._estimators.estimator import Estimator, EstimatorFactory, KernelEstimator
from jaxband._estimators.kernels import Kernel
from jaxband._estimators.many_columns import with_company
from jaxband._estimators.walled import Walled
from jaxband._sample.domain import FEWEST_WIDTHS
from jaxband._sample.sample import Sample
from jaxband._xla import linalg

#: The name of the rule that clustering takes in many columns. No caller can give it.
MANY_COLUMNS = "many_columns"
_RULES = RULES | {MANY_COLUMNS: with_company}
#: A matrix H, or a name: that of a rule, or "adaptive".
Bandwidth = Float[Array, "d d"] | str


def is_named(bandwidth: object, name: str) -> bool:
    """Whether the bandwidth is this name, and not another or an array."""
    return isinstance(bandwidth, str) and bandwidth == name


def _suited(bandwidth: Array, sample: Sample, kernel: Kernel) -> Float[Array, "d d"]:
    """H; or NaN if it reaches across a closed column, or is askew to a corner."""
    domain = sample.domain
    if domain is None or domain.is_open:
        return bandwidth
    fits = squared_shares(bandwidth, domain, kernel) * FEWEST_WIDTHS**2 <= 1
    skew = linalg.sandwich(linalg.whitener(bandwidth), domain.squared(bandwidth) - bandwidth)
    return jnp.where(fits.all() & (jnp.abs(skew).max() < 1e-2), bandwidth, jnp.nan)


def estimate_in_frame(
    sample: Sample, bandwidth: Bandwidth, kernel: Kernel, factory: EstimatorFactory | None
) -> Estimator:
    """The adaptive estimate, the caller's own, or else the kernel estimate."""
    if is_named(bandwidth, "adaptive"):
        return Adaptive.of(sample)
    matrix = _RULES[bandwidth](sample, kernel) if isinstance(bandwidth, str) else bandwidth
    matrix = _suited(matrix, sample, kernel)
    if sample.walls is not None:
        return Walled.of(sample, matrix, kernel.order)
    estimator = (factory or KernelEstimator.of)(sample, matrix, kernel)
    if not isinstance(estimator, Estimator):
        raise ValueError(f"estimator must return an Estimator, not {type(estimator).__name__}.")
    return estimator
