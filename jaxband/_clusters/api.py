"""`modal_clusters` and its result."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxband._base.tracing import is_traced
from jaxband._clusters.ascent import Landscape
from jaxband._clusters.confidence import ClusterConfidence, assess
from jaxband._clusters.modes import group, settle
from jaxband._density.api import GAUSSIAN, as_bandwidth, estimate
from jaxband._density.estimate import KDE
from jaxband._density.kernels import Kernel
from jaxband._flow.trace import metric_matrix
from jaxband._inputs import arrays, notices, options
from jaxband._inputs.points import as_centred, restore_points, subtract
from jaxband._inputs.sample import as_sample


def _require_values(*values: Any) -> None:
    if is_traced(values):
        raise ValueError(
            "Clustering cannot be traced, since the number of modes depends on the data. Call it "
            "outside jit, vmap and grad; it compiles its own inner loops."
        )


class Clusters(eqx.Module):
    """The basins of an estimate's modes, largest first.

    Attributes:
        modes: `(k, d)`.
        sizes: `(k,)`, in rows of positive weight.
        labels: `(n,)`, indices into `modes`; −1 for a row that reached none of them.
        at_saddle: `(n,)`, rows on a boundary. Each was given to one of the clusters beside it.
        one_point: `(k,)`, modes made by a single observation.
        density: the `KDE`.
    """

    sizes: Int[Array, " k"]
    labels: Int[Array, " n"]
    at_saddle: Bool[Array, " n"]
    one_point: Bool[Array, " k"]
    _modes: Float[Array, "k d"]
    _points: Float[Array, "n d"]
    _landscape: Landscape

    @property
    def density(self) -> KDE:
        """The estimate whose modes these are."""
        return self._landscape.density

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The data's column names, or None."""
        return self.density.columns

    @property
    def modes(self) -> Float[Array, "k d"]:
        """The modes."""
        resolution = 1e-3 * np.sqrt(np.diagonal(self.density.bandwidth))
        return restore_points(self._modes, self.density.origin, resolution)

    def predict(self, points: Any) -> Int[Array, "..."]:
        """The cluster that the flow leads to from each of the `(..., d)` points.

        It is −1 where the estimate is flat, far from all data, or has a mode that no row reached.
        """
        _require_values(points)
        centred = np.asarray(as_centred(points, "points", self.density.origin, self.columns))
        places, _ = settle(self._landscape, centred.reshape(-1, centred.shape[-1]))
        labels, _ = group(places, np.asarray(self._modes), np.asarray(self.density._ruler))
        labels[labels >= len(self._modes)] = -1
        return jnp.asarray(labels.reshape(centred.shape[:-1]), jnp.int32)

    def bootstrap(
        self,
        key: PRNGKeyArray,
        *,
        points: Any = None,
        num_draws: int = 200,
        level: float = 0.95,
        progress: bool = False,
    ) -> ClusterConfidence:
        """Each row's stability, and each mode's persistence and confidence ellipsoid.

        Every draw re-weights the rows, keeps the bandwidth, and clusters them again. Given
        `(k, d)` points, the stability is theirs instead, which is much quicker if they are few.
        """
        _require_values(key, level)
        key = options.as_key(key, "bootstrap(key, num_draws=..., level=...)")
        level = float(options.as_level(level, np.float64))
        num_draws = options.as_count(num_draws, "num_draws", 2)
        if num_draws * (1 - level) < 2:
            notices.warn(f"{num_draws} draws are too few for level {level:g}. Raise num_draws.")
        labels = np.asarray(self.labels if points is None else self.predict(points)).reshape(-1)
        if points is not None:
            points = as_centred(points, "points", self.density.origin, self.columns)
        modes = np.asarray(self._modes)
        points = np.reshape(
            np.asarray(self._points if points is None else points), (-1, modes.shape[1])
        )
        return assess(key, self._landscape, points, labels, modes, num_draws, level, progress)

    def __repr__(self) -> str:
        lines = [f"Clusters: {len(self.sizes)} in {len(self.labels)} rows"]
        if self.columns:
            lines[0] += f" ({', '.join(self.columns)})"
        for k, mode in enumerate(np.asarray(self.modes)[:10]):
            place = np.array2string(mode, precision=4, suppress_small=True)
            lines.append(f"  {k:<2} {int(self.sizes[k]):>7} rows, mode at {place}")
        counts = {
            "smaller clusters": len(self.sizes) - 10,
            "one-point modes": int(self.one_point.sum()),
            "rows at a saddle": int(self.at_saddle.sum()),
            "rows without a cluster": int((self.labels < 0).sum()),
        }
        return "\n".join(lines + [f"  {name}: {n}" for name, n in counts.items() if n > 0])


def modal_clusters(
    data: Any,
    *,
    bandwidth: Any = "plugin",
    kernel: Kernel = GAUSSIAN,
    weights: Any = None,
    metric: Any = None,
) -> Clusters:
    """Cluster the rows by the mode that their gradient lines lead to.

    Args:
        data, bandwidth, kernel, weights: as in `kde`. Kernels of order 4 and 6 ripple in the
            tails, which adds small false clusters.
        metric: as in `gradient_line`. The bandwidth matrix as metric gives mean shift's clusters.

    Example:
        >>> noise = jax.random.normal(jax.random.key(0), (300, 2))
        >>> clusters = jb.modal_clusters(noise.at[:100, 0].add(12.0), bandwidth=1.0)
        >>> clusters.sizes.tolist(), int(clusters.predict([9.0, 1.0]))
        ([200, 100], 1)
    """
    _require_values(data, bandwidth, weights, metric)
    if arrays.is_opaque(data):
        data = jax.device_get(data)
    sample, columns = as_sample(data, jax.device_get(weights))
    dtype, dimension = sample.origin.dtype, len(sample.origin)
    kernel = options.as_instance(kernel, "kernel", Kernel)
    bandwidth, checked = (
        as_bandwidth(bandwidth, sample),
        options.as_metric(metric, dimension, dtype),
    )
    if metric is None:
        notices.warn_about_units(sample.points)
    density = dataclasses.replace(estimate(sample, bandwidth, kernel), columns=columns)
    landscape = Landscape.of(density, jnp.asarray(metric_matrix(checked, density._variances)))

    # Rows of zero weight are labelled too, but make no cluster and count towards none.
    points = np.asarray(subtract(arrays.to_numbers(data, "data"), sample.origin, dtype))
    counted = (
        np.ones(len(points), bool) if weights is None else arrays.to_numbers(weights, "weights") > 0
    )
    places, at_saddle = settle(landscape, points)
    labels, modes = group(places, points[:0], np.asarray(density._ruler))
    sizes = np.bincount(labels[counted & (labels >= 0)], minlength=len(modes))
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    renumber = np.full(len(modes) + 1, -1)
    renumber[order] = np.arange(len(order))
    labels = renumber[labels]

    for rows, what in (
        (
            at_saddle,
            "end at a saddle, on a boundary, and went to a cluster beside it (`at_saddle`)",
        ),
        (counted & (labels < 0), "reached no mode, and have the label -1; try metric='std'"),
    ):
        if rows.any():
            notices.warn(f"Rows {arrays.listing(np.flatnonzero(rows))} {what}.")
    return Clusters(
        jnp.asarray(sizes[order], jnp.int32),
        jnp.asarray(labels, jnp.int32),
        jnp.asarray(at_saddle),
        jnp.asarray(sizes[order] == 1),
        jnp.asarray(modes[order], dtype),
        jnp.asarray(points),
        landscape,
    )
