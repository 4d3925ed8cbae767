"""`kde`, its result, and `select_bandwidth`."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxband._api.density import Density
from jaxband._estimators import integrals
from jaxband._estimators.adaptive import Adaptive
from jaxband._estimators.bandwidth import RULES
from jaxband._estimators.choice import Bandwidth, estimate_in_frame
from jaxband._estimators.estimator import Estimator, EstimatorFactory
from jaxband._estimators.kernels import GAUSSIAN, Kernel
from jaxband._estimators.sampling import PositivePart
from jaxband._inputs import advice, options
from jaxband._inputs.data import Checked, as_checked
from jaxband._inputs.header import Header
from jaxband._sample.dataset import Dataset
from jaxband._status import Status, Verdict, combine, failed, flag
from jaxband._types import (
    ArrayLike,
    Data,
    DataOptions,
    Intervals,
    Labels,
    Lengths,
    Steps,
)
from jaxband._xla import linalg
from jaxband._xla.control import compiled, fetch, is_traced
from jaxband._xla.jet import Jet


class KDE(Density):
    """An estimated density. Made by `kde`.

    With one bandwidth matrix H and the kernel K, it is f̂(x) = Σᵢ wᵢ K(H^(−1/2)(x − Xᵢ)) / √det H.
    With a kernel of order 4 or 6 it can be negative, and `sample` draws from
    f̂⁺ = max(0, f̂ − ĉ), where ĉ is `cutoff()`. For the adaptive estimate, `sample` draws from the
    estimate with the `"plugin"` bandwidth.

    Attributes:
        bandwidth: H, `(d, d)`; if it varies, its value at the columns' medians.
        kernel: K.
        columns: the data's column names, or None.
        status: `Status.OK`, unless input under `jit` was bad; then every value is NaN.

    Example:
        >>> density = jb.kde(jax.random.normal(jax.random.key(0), (500, 2)), bandwidth=0.4)
        >>> bool(density.pdf([0.0, 0.0]) > density.pdf([2.0, 0.0]))
        True
    """

    bandwidth: Float[Array, "d d"]
    kernel: Kernel = eqx.field(static=True)
    _estimator: Estimator

    @property
    def surface(self) -> Estimator:
        return self._estimator

    @property
    def terms(self) -> int:
        return self._estimator.sample.block_size

    def __repr__(self) -> str:
        sample = self._estimator.sample
        count = sample.observations
        rows = "traced" if is_traced(count) else np.rint(fetch(count)).astype(int)
        if sample.cell is not None:  # Their counts were capped, and no longer give the total.
            rows = "binned"
        return f"KDE({rows} rows, {self.origin.shape[-1]} columns, {self.kernel})"

    def _sampler(self) -> PositivePart:
        sample = self._estimator.sample
        if isinstance(self._estimator, Adaptive) and sample.walls is None:
            return PositivePart.of(estimate_in_frame(sample, "plugin", GAUSSIAN, None))  # type: ignore[arg-type]
        if not self._estimator.is_kernel_sum:
            raise ValueError(
                "An estimate with bounds, or from your own estimator, cannot be sampled from."
            )
        return PositivePart.of(self._estimator.reference(jnp.zeros_like(self.origin)))

    def draw_in_frame(self, key: PRNGKeyArray, count: int) -> Float[Array, "count d"]:
        return self._sampler().draw(key, count, by_weight=True)[0].T

    def covariance_in_frame(self) -> Float[Array, "d d"]:
        return self._estimator.sample.bulk().moments()[1]

    def cutoff(self) -> Float[Array, ""]:
        """ĉ ≥ 0, for which max(0, f̂ − ĉ) integrates to one."""
        return _cutoff(self.unnamed())


@compiled
def _cutoff(density: KDE) -> Array:
    return density.frame.outward_jet(Jet(density._sampler().cutoff)).value


@compiled
def estimate(
    dataset: Dataset,
    bandwidth: Array | str,
    kernel: Kernel,
    factory: EstimatorFactory | None,
    metric: Array | str,
) -> KDE:
    """The estimate from checked input, in the frame of a metric. Bands share this program."""
    frame, sample = dataset.inward(metric, bandwidth)
    estimator = estimate_in_frame(sample, frame.inward.matrix(bandwidth), kernel, factory)
    if isinstance(estimator, Adaptive):
        # Its scale at a point takes a pass over the rows, which a band does not need. So these are
        # stand-ins, of which the first is valid if the estimate is.
        matrix = jnp.diag(jnp.linalg.diagonal(estimator.whiten))
        shown = frame.outward.linear
    else:
        matrix = estimator.scale(jnp.zeros_like(frame.origin))
        shown = frame.outward.matrix(matrix) if isinstance(bandwidth, str) else bandwidth
        shown = jnp.where(failed(frame.status), jnp.nan, shown)
    invalid = flag(~linalg.is_positive_definite(matrix), Status.INVALID_BANDWIDTH)
    return KDE(
        frame=dataclasses.replace(frame, status=combine(frame.status, invalid)),
        header=Header(),
        bandwidth=shown,
        kernel=kernel,
        _estimator=estimator,
    )


@compiled
def _bandwidth_at_origin(density: KDE) -> Float[Array, "d d"]:
    matrix = density.frame.outward.matrix(density.surface.scale(jnp.zeros_like(density.origin)))
    return jnp.where(failed(density.status), jnp.nan, matrix)


def estimate_from(
    checked: Checked, bandwidth: object, kernel: object, estimator: object, metric: object = None
) -> tuple[KDE, Verdict]:
    """`estimate` from the caller's options, with its header, and what it was warned about."""
    matrix = options.as_bandwidth(bandwidth, checked.dataset.origin, checked.header)
    return estimate_with(checked, matrix, kernel, estimator, metric)


def estimate_with(
    checked: Checked, matrix: Bandwidth, kernel: object, estimator: object, metric: object
) -> tuple[KDE, Verdict]:
    """The same, from a bandwidth that has been checked."""
    dataset = checked.dataset
    header = checked.header
    kernel = options.as_kernel(kernel)
    factory = options.as_estimator(estimator, matrix, kernel, dataset.sample)
    lengths = options.as_metric(metric, dataset.origin, header)
    density = estimate(dataset, matrix, kernel, factory, lengths)
    if isinstance(density.surface, Adaptive):
        density = dataclasses.replace(density, bandwidth=_bandwidth_at_origin(density))
        checked = checked.for_adaptive()
    verdict = Verdict()
    if not is_traced(density.status, density.bandwidth):
        if fetch(density.status) == Status.INVALID_BANDWIDTH and density.frame.domain is not None:
            raise ValueError(f"bandwidth cannot be used: {Status.INVALID_BANDWIDTH.message}.")
        width = integrals.width(kernel, len(density.origin))
        widths = width * np.sqrt(np.diagonal(fetch(density.bandwidth)))
        verdict = advice.warn_about_density(checked, widths)
    return dataclasses.replace(density, header=header), verdict


def select_bandwidth(
    data: Data,
    rule: str = "plugin",
    *,
    kernel: Kernel = GAUSSIAN,
    weights: ArrayLike | str | None = None,
    replicate_weights: ArrayLike | None = None,
    counts: ArrayLike | str | None = None,
    bounds: Intervals | None = None,
    periodic: Intervals | None = None,
    groups: Labels | None = None,
    dependence: str | None = None,
    resolution: Steps | None = None,
) -> Float[Array, "d d"]:
    """The bandwidth matrix H that a rule selects for estimating the gradient.

    Args:
        data: `(n, d)`, or `(n,)` for one column; rows are observations.
        rule: `"plugin"` (two stages, robust to outliers) or `"normal_scale"`.
        kernel: the kernel that H is meant for.
        weights, replicate_weights, counts, bounds, periodic, groups, dependence, resolution: as
            in `confidence_band`.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (500, 2))
        >>> jb.select_bandwidth(data).shape
        (2, 2)
    """
    given = DataOptions(
        weights=weights,
        replicate_weights=replicate_weights,
        counts=counts,
        bounds=bounds,
        periodic=periodic,
        groups=groups,
        dependence=dependence,
        resolution=resolution,
    )
    checked = as_checked(data, given, rule, one_column=True)
    return estimate_from(checked, options.as_choice(rule, "rule", RULES), kernel, None)[0].bandwidth


def kde(
    data: Data,
    *,
    bandwidth: Lengths = "plugin",
    kernel: Kernel = GAUSSIAN,
    weights: ArrayLike | str | None = None,
    replicate_weights: ArrayLike | None = None,
    counts: ArrayLike | str | None = None,
    estimator: EstimatorFactory | None = None,
    bounds: Intervals | None = None,
    periodic: Intervals | None = None,
    groups: Labels | None = None,
    dependence: str | None = None,
    resolution: Steps | None = None,
) -> KDE:
    """A kernel density estimate, with its gradient and Hessian in closed form.

    Args:
        data: `(n, d)`, or `(n,)` for one column; rows are observations.
        bandwidth: a length h, d lengths, a matrix H (h² I for a length), `"plugin"`,
            `"normal_scale"`, or `"adaptive"` for an estimate that chooses its scale at each place.
        kernel: `Gaussian` or `Triweight`, of order 2, 4 or 6.
        weights, replicate_weights, counts, bounds, periodic, groups, dependence, resolution: as
            in `confidence_band`.
        estimator: None, or a function of `(sample, bandwidth, kernel)` that makes an `Estimator`.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (500, 2))
        >>> jb.kde(data, bandwidth=0.4).hessian([0.0, 0.5]).shape
        (2, 2)
    """
    given = DataOptions(
        weights=weights,
        replicate_weights=replicate_weights,
        counts=counts,
        bounds=bounds,
        periodic=periodic,
        groups=groups,
        dependence=dependence,
        resolution=resolution,
    )
    checked = as_checked(data, given, bandwidth, one_column=True)
    return estimate_from(checked, bandwidth, kernel, estimator)[0]
