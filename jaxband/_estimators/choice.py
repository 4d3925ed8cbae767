"""From the `bandwidth`, `kernel` and `estimator` that a caller chose, to an `Estimator`."""

from jaxtyping import Array, Float

from jaxband._estimators.adaptive import Adaptive
from jaxband._estimators.bandwidth import RULES
from jaxband._estimators.estimator import Estimator, EstimatorFactory, KernelEstimator
from jaxband._estimators.kernels import Kernel
from jaxband._sample.sample import Sample

#: A matrix H, or a name: one of `RULES`, or "adaptive".
Bandwidth = Float[Array, "d d"] | str


def is_named(bandwidth: object, name: str) -> bool:
    """Whether the bandwidth is this name, and not another or an array."""
    return isinstance(bandwidth, str) and bandwidth == name


def resolve(bandwidth: Bandwidth, sample: Sample, kernel: Kernel) -> Float[Array, "d d"]:
    """H, with a rule worked out."""
    return RULES[bandwidth](sample, kernel) if isinstance(bandwidth, str) else bandwidth


def estimate_in_frame(
    sample: Sample, bandwidth: Bandwidth, kernel: Kernel, factory: EstimatorFactory | None
) -> Estimator:
    """The adaptive estimate, the caller's own, or else the kernel estimate."""
    if is_named(bandwidth, "adaptive"):
        return Adaptive.of(sample)
    estimator = (factory or KernelEstimator.of)(sample, resolve(bandwidth, sample, kernel), kernel)
    if not isinstance(estimator, Estimator):
        raise ValueError(f"estimator must return an Estimator, not {type(estimator).__name__}.")
    return estimator
