"""`modal_clusters`."""

import jax
import numpy as np

from jaxband._api import cluster_verdicts
from jaxband._api.clusters import Clusters, Provenance
from jaxband._api.kde import estimate_with
from jaxband._api.on_host import require_values
from jaxband._clusters.ascent import OnAtlas, OnEstimate
from jaxband._clusters.partition import Partition
from jaxband._clusters.relief import Relief
from jaxband._estimators.adaptive import MOST_COLUMNS
from jaxband._estimators.bandwidth import RULES
from jaxband._estimators.choice import MANY_COLUMNS, Bandwidth, is_named
from jaxband._estimators.estimator import EstimatorFactory
from jaxband._estimators.kernels import GAUSSIAN, Kernel
from jaxband._inputs import notices, options
from jaxband._inputs.counts import observations
from jaxband._inputs.data import Checked, check_in_any_order
from jaxband._inputs.header import Header
from jaxband._inputs.rows import Rows, as_rows
from jaxband._sample.frame import subtract_origin
from jaxband._types import ArrayLike, Data, DataOptions, Intervals, Labels, Lengths, Steps
from jaxband._xla.control import fetch


def _smoothing(checked: Checked, bandwidth: object, kernel: object, estimator: object) -> Bandwidth:
    """The bandwidth, with "auto" resolved to what suits the other options and the columns."""
    origin = checked.dataset.origin
    matrix = options.as_bandwidth(bandwidth, origin, checked.header, ("auto", *RULES))
    if not is_named(matrix, "auto"):
        return matrix
    if estimator is not None or kernel is not GAUSSIAN:
        return "plugin"
    return "adaptive" if len(origin) <= MOST_COLUMNS else MANY_COLUMNS


def clusters_of(
    rows: Rows,
    given: DataOptions,
    metric: Lengths | None,
    progress: bool,
    bandwidth: Lengths = "auto",
    kernel: Kernel = GAUSSIAN,
    estimator: EstimatorFactory | None = None,
) -> Clusters:
    """`modal_clusters` of rows that have been read."""
    table = jax.device_get(rows.table)
    is_default = is_named(bandwidth, "auto") or is_named(bandwidth, "adaptive")
    checked, order = check_in_any_order(rows, given, bandwidth, is_default)
    dataset = checked.dataset
    if metric is None:
        notices.warn_about_units(dataset.sample)
    smoothing = _smoothing(checked, bandwidth, kernel, estimator)
    density, verdict = estimate_with(checked, smoothing, kernel, estimator, metric)
    offsets = subtract_origin(table, dataset.origin)
    points = density.frame.inward.on_host(offsets).astype(offsets.dtype)
    observed = observations(rows)
    is_smooth = is_named(smoothing, "adaptive") or is_named(smoothing, MANY_COLUMNS)
    # Where the rows have no density the estimate is NaN, and no line on it reaches a mode.
    kind = OnAtlas if is_smooth and not fetch(density.status) else OnEstimate
    ascent = kind.of(Relief.of(density.surface), points[order[observed[order] > 0]])
    partition, at_saddle = Partition.of(ascent, points, observed, order, progress)
    edges = density.frame.inward.on_host(np.diag(fetch(checked.steps)))
    host_rows = jax.device_get(rows._replace(table=points, header=Header()))
    return Clusters(
        at_saddle=jax.device_put(at_saddle),
        density=density,
        partition=partition,
        ascent=ascent,
        provenance=Provenance(host_rows, edges),
        verdict=cluster_verdicts.of_ascent(verdict, partition, at_saddle),
    )


def modal_clusters(
    data: Data,
    *,
    bandwidth: Lengths = "auto",
    kernel: Kernel = GAUSSIAN,
    weights: ArrayLike | str | None = None,
    replicate_weights: ArrayLike | None = None,
    counts: ArrayLike | str | None = None,
    metric: Lengths | None = None,
    estimator: EstimatorFactory | None = None,
    bounds: Intervals | None = None,
    periodic: Intervals | None = None,
    groups: Labels | None = None,
    dependence: str | None = None,
    resolution: Steps | None = None,
    progress: bool = False,
) -> Clusters:
    """Cluster the rows by the mode that their gradient lines lead to.

    Every mode of the estimate gets a cluster, even one that noise made. `Clusters.significant`
    keeps those that the data support.

    Args:
        data: `(n, d)`, or `(n,)` for one column.
        bandwidth: as in `kde`; or `"auto"`, the smoothing that suits the other options. That is
            `"adaptive"`; `"plugin"` if you name a kernel or an estimator; and past eight columns,
            one bandwidth under which most rows have company.
        kernel, estimator: as in `kde`. Kernels of order 4 and 6 ripple in the tails, which adds
            small false clusters.
        metric: as in `gradient_line`. The bandwidth matrix as metric gives mean shift's clusters.
        weights, replicate_weights, counts, bounds, periodic, groups, dependence, resolution: as
            in `confidence_band`.
        progress: show a progress bar.

    Example:
        >>> noise = jax.random.normal(jax.random.key(0), (300, 2))
        >>> clusters = jb.modal_clusters(noise.at[:100, 0].add(12.0), bandwidth=1.0)
        >>> clusters.sizes.tolist(), int(clusters.predict([9.0, 1.0]))
        ([200, 100], 1)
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
    require_values(data, bandwidth, metric, given)
    progress = options.as_switch(progress, "progress")
    rows = as_rows(data, given, one_column=True)
    found = clusters_of(rows, given, metric, progress, bandwidth, kernel, estimator)
    return found.described_by(data, given)
