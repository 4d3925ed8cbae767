"""`modal_clusters` and its result."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxband import _recipe as recipe
from jaxband._api.cluster_confidence import ClusterConfidence, Judged
from jaxband._api.kde import KDE, estimate_from
from jaxband._clusters.ascent import Landscape
from jaxband._clusters.bootstrap import assess
from jaxband._clusters.ellipsoids import ellipsoids
from jaxband._clusters.partition import Partition
from jaxband._estimators.estimator import EstimatorFactory
from jaxband._estimators.kernels import GAUSSIAN, Kernel
from jaxband._inputs import arrays, notices, options
from jaxband._inputs.counts import observations
from jaxband._inputs.data import as_checked
from jaxband._inputs.points import as_centred
from jaxband._sample.frame import subtract_origin
from jaxband._status import Status, Verdict
from jaxband._types import ArrayLike, Data, DataOptions, Intervals, Labels, Lengths, Points, Steps
from jaxband._xla import random
from jaxband._xla.control import is_traced


def _require_values(*values: object) -> None:
    if is_traced(values):
        raise ValueError(
            "Clustering cannot be traced, since the number of modes depends on the data. Call it "
            "outside jit, vmap and grad; it compiles its own inner loops."
        )


def _warned(status: Status, text: str) -> Verdict:
    notices.warn(text)
    return Verdict(status, text)


def _integers(values: np.ndarray) -> Int[Array, "..."]:
    fits = values.max(initial=0) <= np.iinfo(np.int32).max
    return jax.device_put(values.astype(np.int32 if fits else np.float32))


class Clusters(Judged):
    """The basins of an estimate's modes, largest first. Made by `modal_clusters`.

    Attributes:
        modes: `(k, d)`.
        sizes: `(k,)`, in rows of positive weight; with `counts`, in observations.
        labels: `(n,)`, indices into `modes`; −1 for a row that reached none of them.
        at_saddle: `(n,)`, rows on a boundary. Each was given to one of the clusters beside it.
        one_point: `(k,)`, modes made by a single observation.
        density: the `KDE`.
        p_values: `(k,)`, adjusted for the search among all modes; 0 for the highest. This and the
            next two are None until `significant` has tested the modes.
        saddles: `(k, d)`, the highest pass from each mode to a higher one; NaN for the highest.
        parents: `(k,)`, the highest mode beyond that pass; −1 for the highest.
        status: a `Status` code; `ok` and `message` read it.

    Example:
        >>> noise = jax.random.normal(jax.random.key(0), (300, 2))
        >>> clusters = jb.modal_clusters(noise.at[:100, 0].add(12.0), bandwidth=0.3)
        >>> real = clusters.significant(jax.random.key(1))
        >>> len(clusters.sizes) > 5, real.sizes.tolist(), real.parents.tolist()
        (True, [200, 100], [-1, 0])
    """

    at_saddle: Bool[Array, " n"]
    density: KDE
    #: These two are in the density's frame.
    partition: Partition
    landscape: Landscape
    #: Whether the estimate was left to the library, so that the adaptive one may judge its modes.
    by_rule: bool = eqx.field(static=True)

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The data's column names, or None."""
        return self.density.columns

    @property
    def labels(self) -> Int[Array, " n"]:
        """Each row's cluster."""
        return _integers(self.partition.clusters_of(self.partition.basins))

    @property
    def sizes(self) -> Int[Array, " k"]:
        """The number of rows in each cluster."""
        return _integers(self.partition.sizes())

    @property
    def one_point(self) -> Bool[Array, " k"]:
        """Whether each cluster has a single row."""
        return jax.device_put(self.partition.sizes() == 1)

    def _outward(self, points: np.ndarray) -> Float[Array, "k d"]:
        frame, widths = self.density.frame, np.sqrt(np.diagonal(self.density.bandwidth))
        return frame.restore(frame.into_period(points.astype(frame.origin.dtype)), widths)

    def _inward(self, points: Points) -> np.ndarray:
        offsets = as_centred(points, "points", self.density.origin, self.density.header)
        return self.density.frame.inward.on_host(offsets).astype(offsets.dtype)

    @property
    def modes(self) -> Float[Array, "k d"]:
        """The modes; within the period, if a column has one."""
        return self._outward(self.partition.modes[self.partition.kept])

    @property
    def p_values(self) -> Float[Array, " k"] | None:
        """The chance that noise alone would make any mode that stands out as much as this one."""
        tests, dtype = self.partition.tests, self.density.origin.dtype
        return tests and jax.device_put(tests.p_values[self.partition.kept].astype(dtype))

    @property
    def saddles(self) -> Float[Array, "k d"] | None:
        """The point at which each cluster joins its parent's, as a level falls."""
        if (tests := self.partition.tests) is None:
            return None
        points = np.pad(tests.saddles.points, ((0, 1), (0, 0)), constant_values=np.nan)
        return self._outward(points[tests.tree.saddles[self.partition.kept]])

    @property
    def parents(self) -> Int[Array, " k"] | None:
        """The cluster with the highest mode among those that each one joins at its saddle."""
        tests, kept = self.partition.tests, self.partition.kept
        return tests and _integers(self.partition.clusters_of(tests.tree.parents[kept]))

    def predict(self, points: Points) -> Int[Array, "..."]:
        """The cluster that the flow leads to from each of the `(..., d)` points.

        It is −1 where the estimate is flat, far from all data, or has a mode that no row reached.
        """
        _require_values(points)
        inner = self._inward(points)
        basins = self.partition.basins_at(self.landscape, inner.reshape(-1, inner.shape[-1]))
        return _integers(self.partition.clusters_of(basins).reshape(inner.shape[:-1]))

    def _noise_verdict(self) -> Verdict:
        """That of these clusters, or else whether dependent rows can show their own noise."""
        sources = self.landscape.estimator.sample.sources
        status = Status(0 if sources is None else int(sources.status))
        if status in (Status.OK, self.verdict.status):
            return self.verdict
        return self.verdict.otherwise(_warned(status, f"{status.message.capitalize()}."))

    def significant(
        self, key: PRNGKeyArray, level: float = 0.95, *, progress: bool = False
    ) -> "Clusters":
        """The clusters whose modes the data support.

        A mode is kept if the density there is significantly higher than at its saddle. Every other
        cluster is merged into the neighbour across its highest saddle.

        Args:
            key: a JAX random key, for simulating the p-values.
            level: the probability that no false mode is kept.
            progress: show a progress bar.
        """
        _require_values(key, level)
        rng = random.on_host(options.as_key(key, "significant(key, level)"))
        level, progress = (
            float(options.as_level(level, float)),
            options.as_switch(progress, "progress"),
        )
        if level > recipe.MODE_TEST.highest_level:
            most = recipe.MODE_TEST.highest_level
            raise ValueError(f"level={level:g} is too high to simulate. Give at most {most}.")
        partition = self.partition.tested(rng, self.landscape, level, progress)
        return dataclasses.replace(self, partition=partition, verdict=self._noise_verdict())

    def bootstrap(
        self,
        key: PRNGKeyArray,
        *,
        points: Points | None = None,
        num_draws: int = 200,
        level: float = 0.95,
        progress: bool = False,
    ) -> ClusterConfidence:
        """Each row's membership of each cluster, the certain rows, and the modes' ellipsoids.

        A draw adds normal noise to the estimate's logarithm and its gradient, with the covariance
        of their sampling error, and follows the rows near a boundary again. The bandwidth is kept.

        Args:
            key: a JAX random key.
            points: `(m, d)`, to be labelled in place of the rows.
            num_draws: the number of draws.
            level: the probability that all certain labels are right, and that an ellipsoid holds
                its mode.
            progress: show a progress bar.
        """
        _require_values(key, level)
        if not len(self.partition.kept):
            raise ValueError(f"There are no clusters to assess. {self.message}")
        key = options.as_key(key, "bootstrap(key, num_draws=..., level=...)")
        level, dtype = float(options.as_level(level, float)), self.density.origin.dtype
        num_draws, verdict = options.as_count(num_draws, "num_draws", 2), self._noise_verdict()
        inner = (
            None if points is None else self._inward(points).reshape(-1, len(self.density.origin))
        )
        rng, progress = random.on_host(key), options.as_switch(progress, "progress")
        found = assess(rng, self.landscape, self.partition, inner, level, num_draws, progress)
        if num_draws * (1 - level) < 2 - 1e-9:
            text = f"{num_draws} draws are too few for level {level:g}. Raise num_draws."
            verdict = verdict.otherwise(_warned(Status.FEW_DRAWS, text))

        partition = self.partition
        most = recipe.ELLIPSOIDS.most_adaptive
        fewest = recipe.ELLIPSOIDS.fewest_adaptive_rows
        adaptive = self.by_rule * int(np.sum(partition.sizes()[:most] >= fewest))
        axes = ellipsoids(key, self.landscape, partition.modes[partition.kept], level, adaptive)
        axes[found.persistence < recipe.ELLIPSOIDS.least_persistence], shares = np.nan, found.shares
        own = shares.data * (shares.col == found.labels[shares.row])
        return ClusterConfidence(
            stability=jax.device_put(np.bincount(shares.row, own, len(found.labels)).astype(dtype)),
            persistence=jax.device_put(found.persistence.astype(dtype)),
            axes=jax.device_put(self.density.frame.outward.on_host(axes.mT).mT.astype(dtype)),
            level=level,
            certain=jax.device_put(found.certain),
            shares=(shares.row, shares.col, shares.data),
            verdict=verdict,
        )

    def __repr__(self) -> str:
        sizes, p_values, labels = self.partition.sizes(), self.p_values, np.asarray(self.labels)
        kind = "" if p_values is None else f" significant of {len(self.partition.modes)},"
        lines = [f"Clusters: {len(sizes)}{kind} in {len(labels)} rows"]
        if self.columns:
            lines[0] += f" ({', '.join(self.columns)})"
        widths = np.sqrt(np.diagonal(np.asarray(self.density.bandwidth)))
        for k, mode in enumerate(np.asarray(self.modes)[:10]):
            place = f"[{' '.join(arrays.coordinates(mode, widths))}]"
            noun = "row, " if sizes[k] == 1 else "rows,"
            lines.append(f"  {k:<2} {sizes[k]:>7} {noun} mode at {place}")
            if p_values is not None:
                p = float(np.asarray(p_values)[k])
                lines[-1] += (
                    ", the highest" if p == 0 else ", p < 0.001" if p < 1e-3 else f", p = {p:.3f}"
                )
        counts = {
            "smaller clusters": len(sizes) - 10,
            "one-point modes": np.sum(sizes == 1),
            "rows at a saddle": np.sum(np.asarray(self.at_saddle)),
            "rows without a cluster": np.sum(labels < 0),
        }
        lines += [f"  {name}: {n}" for name, n in counts.items() if n > 0]
        if p_values is None and len(sizes) > 1:
            lines.append(
                "Some of these may be noise: .significant(key) keeps those that the data support."
            )
        return "\n".join(lines if self.ok else [*lines, self.message])


def membership_of(
    clusters: Clusters, key: PRNGKeyArray, points: Points, num_draws: int
) -> Float[Array, "m k"]:
    """`bootstrap(...).membership`, without the cost of compiling the adaptive ellipsoids."""
    quick = dataclasses.replace(clusters, by_rule=False)
    return quick.bootstrap(key, points=points, num_draws=num_draws, level=0.5).membership


def modal_clusters(
    data: Data,
    *,
    bandwidth: Lengths = "plugin",
    kernel: Kernel = GAUSSIAN,
    weights: ArrayLike | str | None = None,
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
        data, bandwidth, kernel, estimator: as in `kde`. Kernels of order 4 and 6 ripple in the
            tails, which adds small false clusters.
        metric: as in `gradient_line`. The bandwidth matrix as metric gives mean shift's clusters.
        weights, counts, bounds, periodic, groups, dependence, resolution: as in
            `confidence_band`.
        progress: show a progress bar.

    Example:
        >>> noise = jax.random.normal(jax.random.key(0), (300, 2))
        >>> clusters = jb.modal_clusters(noise.at[:100, 0].add(12.0), bandwidth=1.0)
        >>> clusters.sizes.tolist(), int(clusters.predict([9.0, 1.0]))
        ([200, 100], 1)
    """
    given = DataOptions(
        weights=weights,
        counts=counts,
        bounds=bounds,
        periodic=periodic,
        groups=groups,
        dependence=dependence,
        resolution=resolution,
    )
    _require_values(data, bandwidth, metric, given)
    progress = options.as_switch(progress, "progress")
    checked = as_checked(data, given, bandwidth, one_column=True)
    table = jax.device_get(checked.rows.table)
    dataset = checked.dataset
    if metric is None:
        notices.warn_about_units(dataset.sample)
    density, verdict = estimate_from(checked, bandwidth, kernel, estimator, metric)
    offsets = subtract_origin(table, dataset.origin)
    points = density.frame.inward.on_host(offsets).astype(offsets.dtype)
    observed = observations(checked.rows)
    counted = observed > 0
    landscape = Landscape.of(density.surface, points[counted])
    partition, at_saddle = Partition.of(landscape, points, observed, progress)

    split = "end at a saddle, on a boundary, and went to a cluster beside it (`at_saddle`)"
    lost = "reached no mode, and have the label -1; try metric='std'"
    for rows, status, what in (
        (counted & (partition.basins < 0), Status.MODE_NOT_REACHED, lost),
        (at_saddle, Status.SADDLE, split),
    ):
        if rows.any():
            text = f"Rows {arrays.listing(np.flatnonzero(rows))} {what}."
            verdict = verdict.otherwise(_warned(status, text))
    by_rule = isinstance(bandwidth, str) and estimator is None
    return Clusters(
        at_saddle=jax.device_put(at_saddle),
        density=density,
        partition=partition,
        landscape=landscape,
        by_rule=by_rule and points.shape[1] <= recipe.LADDER.columns,
        verdict=verdict,
    )
