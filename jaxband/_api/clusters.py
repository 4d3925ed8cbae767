"""`modal_clusters` and its result."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxband import _recipe as recipe
from jaxband._api.cluster_confidence import ClusterConfidence, Judged
from jaxband._api.kde import KDE, estimate_with
from jaxband._clusters import bootstrap
from jaxband._clusters.ascent import Ascent, OnAtlas, OnEstimate
from jaxband._clusters.ellipsoids import ellipsoids
from jaxband._clusters.partition import Partition
from jaxband._clusters.relabel import Boundaries
from jaxband._clusters.relief import Relief
from jaxband._clusters.significance import is_testable
from jaxband._estimators.bandwidth import RULES
from jaxband._estimators.choice import MANY_COLUMNS, Bandwidth, is_named
from jaxband._estimators.estimator import EstimatorFactory
from jaxband._estimators.kernels import GAUSSIAN, Kernel
from jaxband._inputs import arrays, notices, options
from jaxband._inputs.counts import observations
from jaxband._inputs.data import Checked, as_checked
from jaxband._inputs.points import as_centred
from jaxband._sample.frame import subtract_origin
from jaxband._sample.sample import Sample
from jaxband._status import Status, Verdict
from jaxband._types import ArrayLike, Data, DataOptions, Intervals, Labels, Lengths, Points, Steps
from jaxband._xla import random
from jaxband._xla.control import compiled, fetch, is_traced


def require_values(*values: object) -> None:
    """Refuse to be traced."""
    if is_traced(values):
        raise ValueError(
            "Clustering cannot be traced, since the number of modes depends on the data. Call it "
            "outside jit, vmap and grad; it compiles its own inner loops."
        )


def warned(status: Status, text: str | None = None) -> Verdict:
    """A verdict, after a warning of it."""
    text = text or f"{status.message[0].upper()}{status.message[1:]}."
    notices.warn(text)
    return Verdict(status, text)


@compiled
def _effective_count(sample: Sample) -> Float[Array, ""]:
    return sample.effective_count


def integers(values: np.ndarray) -> Int[Array, "..."]:
    """On the device; as floats if they are too large for 32 bits."""
    fits = values.max(initial=0) <= np.iinfo(np.int32).max
    return jax.device_put(values.astype(np.int32 if fits else np.float32))


class Clusters(Judged):
    """The basins of an estimate's modes, largest first. Made by `modal_clusters`.

    Attributes:
        modes: `(k, d)`.
        sizes: `(k,)`, in rows of positive weight; with `counts`, in observations.
        labels: `(n,)`, indices into `modes`; −1 for a row that reached none of them.
        at_saddle: `(n,)`, rows on a boundary. Each was given to one of the clusters beside it.
        beyond_gap: `(n,)`, rows that `significant` merged into a cluster across a valley below a
            fifth of their own peak. They may have a mode of their own, which the data do not prove.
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
    ascent: Ascent

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The data's column names, or None."""
        return self.density.columns

    @property
    def labels(self) -> Int[Array, " n"]:
        """Each row's cluster."""
        return integers(self.partition.clusters_of(self.partition.basins))

    @property
    def sizes(self) -> Int[Array, " k"]:
        """The number of rows in each cluster."""
        return integers(self.partition.sizes())

    @property
    def one_point(self) -> Bool[Array, " k"]:
        """Whether each cluster has a single row."""
        return jax.device_put(self.partition.sizes() == 1)

    @property
    def beyond_gap(self) -> Bool[Array, " n"]:
        """Whether each row was merged into its cluster across an almost empty valley."""
        return jax.device_put(
            np.append(self.partition.beyond_gap(), -1)[self.partition.basins] >= 0
        )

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
        return tests and integers(self.partition.clusters_of(tests.tree.parents[kept]))

    def predict(self, points: Points) -> Int[Array, "..."]:
        """The cluster that the flow leads to from each of the `(..., d)` points.

        It is −1 where the estimate is flat, far from all data, or has a mode that no row reached.
        """
        require_values(points)
        inner = self._inward(points)
        basins = self.ascent.basins_at(inner.reshape(-1, inner.shape[-1]), self.partition.modes)
        return integers(self.partition.clusters_of(basins).reshape(inner.shape[:-1]))

    def _noise_verdict(self, so_far: Verdict) -> Verdict:
        """That one, or else whether dependent rows can show their own noise."""
        sources = self.density.surface.sample.sources
        status = Status(0 if sources is None else int(sources.status))
        if status in (Status.OK, so_far.status):
            return so_far
        return so_far.otherwise(warned(status))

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
        require_values(key, level)
        rng = random.on_host(options.as_key(key, "significant(key, level)"))
        level, progress = (
            float(options.as_level(level, float)),
            options.as_switch(progress, "progress"),
        )
        if level > recipe.MODE_TEST.highest_level:
            most = recipe.MODE_TEST.highest_level
            raise ValueError(f"level={level:g} is too high to simulate. Give at most {most}.")
        return self.tested(rng, level, progress)

    def tested(self, rng: np.random.Generator, level: float, progress: bool) -> "Clusters":
        """`significant`, from checked arguments."""
        partition = self.partition.tested(rng, self.ascent, level, progress)
        tested = dataclasses.replace(self, partition=partition)
        return dataclasses.replace(tested, verdict=tested._tested_verdict())

    def _tested_verdict(self) -> Verdict:
        """Each cause is warned of, and the first is the status."""
        partition = self.partition
        is_of_a_test = self.verdict.status in (Status.UNTESTABLE, Status.GAP)
        verdict = self._noise_verdict(Verdict() if is_of_a_test else self.verdict)
        if partition.tests is None:
            return verdict
        rule = recipe.MODE_TEST
        count = float(fetch(_effective_count(self.density.surface.sample)))
        share = partition.untested_share(self.ascent)
        remedy = "Use more rows, fewer columns or a larger bandwidth."
        if count < max(rule.fewest_in_all, rule.fewest_per_column * partition.points.shape[1]):
            text = f"{count:.0f} rows' worth are too few, in these columns, to show a second mode."
            verdict = verdict.otherwise(warned(Status.UNTESTABLE, text))
        elif share > rule.most_untested:
            text = f"{share:.0%} of the rows lie at modes of a row or two, which no test can judge."
            verdict = verdict.otherwise(warned(Status.UNTESTABLE, f"{text} {remedy}"))
        sides = np.append(partition.beyond_gap(), -1)[partition.basins]
        sizes = np.bincount(sides + 1, partition.observations, len(partition.modes) + 1)[1:]
        sizes *= is_testable(self.ascent.relief, partition.tests.peaks)  # Rows may weigh nothing.
        if sizes.max() >= recipe.GAPS.fewest_rows:
            cluster = partition.owners[sizes.argmax()]
            text = (
                f"{sizes.max():,.0f} rows of cluster {cluster} lie beyond an almost empty valley, "
                "but their own mode is not significant. `beyond_gap` marks them."
            )
            verdict = verdict.otherwise(warned(Status.GAP, text))
        return verdict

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

        No rows are resampled or weighted anew. A draw is the estimate, plus normal noise in its
        logarithm and its gradient with the covariance of their sampling error. For the adaptive
        estimate it has a random bias too, as the default band's draws do. Each draw finds the modes
        again, and follows the rows near a boundary.

        Args:
            key: a JAX random key.
            points: `(m, d)`, to be labelled in place of the rows.
            num_draws: the number of draws in which rows are followed. Modes get 512 or more.
            level: the probability that all certain labels are right, and that an ellipsoid holds
                its mode.
            progress: show a progress bar.
        """
        require_values(key, level)
        if not len(self.partition.kept):
            raise ValueError(f"There are no clusters to assess. {self.message}")
        key = options.as_key(key, "bootstrap(key, num_draws=..., level=...)")
        level, dtype = float(options.as_level(level, float)), self.density.origin.dtype
        num_draws = options.as_count(num_draws, "num_draws", 2)
        verdict = self._noise_verdict(self.verdict)
        inner = (
            None if points is None else self._inward(points).reshape(-1, len(self.density.origin))
        )
        rng, progress = random.on_host(key), options.as_switch(progress, "progress")
        partition = self.partition
        draws = bootstrap.draw(rng, self.ascent, partition, num_draws)
        boundaries = Boundaries.traced(rng, self.ascent, partition, draws, num_draws, progress)
        found = bootstrap.assess(rng, self.ascent, partition, boundaries, inner, level)
        if num_draws * (1 - level) < 2 - 1e-9:
            text = f"{num_draws} draws are too few for level {level:g}. Raise num_draws."
            verdict = verdict.otherwise(warned(Status.FEW_DRAWS, text))

        axes = ellipsoids(rng, self.ascent, partition, draws, level)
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

    def places(self) -> list[str]:
        """The modes as text, with the digits that matter."""
        partition = self.partition
        relief = self.ascent.relief
        axes = self.density.frame.outward.on_host(np.linalg.inv(relief.ruler).T)
        widths = self.ascent.widths(partition.modes[partition.kept])[:, None]
        each = zip(np.asarray(self.modes), widths * np.linalg.norm(axes, axis=0), strict=True)
        return [f"[{' '.join(arrays.coordinates(mode, scale))}]" for mode, scale in each]

    def __repr__(self) -> str:
        sizes, p_values, labels = self.partition.sizes(), self.p_values, np.asarray(self.labels)
        kind = "" if p_values is None else f" significant of {len(self.partition.modes)},"
        lines = [f"Clusters: {len(sizes)}{kind} in {len(labels)} rows"]
        if self.columns:
            lines[0] += f" ({', '.join(self.columns)})"
        for k, place in enumerate(self.places()[:10]):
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
            "rows beyond a gap": np.sum(np.asarray(self.beyond_gap)),
            "rows without a cluster": np.sum(labels < 0),
        }
        lines += [f"  {name}: {n}" for name, n in counts.items() if n > 0]
        if p_values is None and len(sizes) > 1:
            lines.append(
                "Some of these may be noise: .significant(key) keeps those that the data support."
            )
        return "\n".join(lines if self.ok else [*lines, self.message])


def _smoothing(checked: Checked, bandwidth: object, kernel: object, estimator: object) -> Bandwidth:
    """The bandwidth, with "auto" resolved to what suits the other options and the columns."""
    origin = checked.dataset.origin
    matrix = options.as_bandwidth(bandwidth, origin, checked.header, ("auto", *RULES))
    if not is_named(matrix, "auto"):
        return matrix
    if estimator is not None or kernel is not GAUSSIAN:
        return "plugin"
    return "adaptive" if len(origin) <= recipe.LADDER.columns else MANY_COLUMNS


def clusters_of(
    checked: Checked,
    metric: Lengths | None,
    progress: bool,
    bandwidth: Lengths = "auto",
    kernel: Kernel = GAUSSIAN,
    estimator: EstimatorFactory | None = None,
) -> Clusters:
    """`modal_clusters` of checked data."""
    table = jax.device_get(checked.rows.table)
    dataset = checked.dataset
    if metric is None:
        notices.warn_about_units(dataset.sample)
    smoothing = _smoothing(checked, bandwidth, kernel, estimator)
    density, verdict = estimate_with(checked, smoothing, kernel, estimator, metric)
    offsets = subtract_origin(table, dataset.origin)
    points = density.frame.inward.on_host(offsets).astype(offsets.dtype)
    observed = observations(checked.rows)
    counted = observed > 0
    is_smooth = is_named(smoothing, "adaptive") or is_named(smoothing, MANY_COLUMNS)
    # Where the rows have no density the estimate is NaN, and no line on it reaches a mode.
    kind = OnAtlas if is_smooth and not fetch(density.status) else OnEstimate
    ascent = kind.of(Relief.of(density.surface), points[counted])
    partition, at_saddle = Partition.of(ascent, points, observed, progress)

    split = "end at a saddle, on a boundary, and went to a cluster beside it (`at_saddle`)"
    lost = "reached no mode, and have the label -1; try metric='std'"
    for rows, status, what in (
        (counted & (partition.basins < 0), Status.MODE_NOT_REACHED, lost),
        (at_saddle, Status.SADDLE, split),
    ):
        if rows.any():
            text = f"Rows {arrays.listing(np.flatnonzero(rows))} {what}."
            verdict = verdict.otherwise(warned(status, text))
    return Clusters(
        at_saddle=jax.device_put(at_saddle),
        density=density,
        partition=partition,
        ascent=ascent,
        verdict=verdict,
    )


def modal_clusters(
    data: Data,
    *,
    bandwidth: Lengths = "auto",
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
        data: `(n, d)`, or `(n,)` for one column.
        bandwidth: as in `kde`; or `"auto"`, the smoothing that suits the other options. That is
            `"adaptive"`; `"plugin"` if you name a kernel or an estimator; and past eight columns,
            one bandwidth under which most rows have company.
        kernel, estimator: as in `kde`. Kernels of order 4 and 6 ripple in the tails, which adds
            small false clusters.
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
    require_values(data, bandwidth, metric, given)
    progress = options.as_switch(progress, "progress")
    checked = as_checked(data, given, bandwidth, one_column=True)
    return clusters_of(checked, metric, progress, bandwidth, kernel, estimator)
