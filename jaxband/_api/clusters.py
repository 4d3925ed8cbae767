"""The result of `modal_clusters`, with its tests and its draws."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxband._api import cluster_verdicts
from jaxband._api.cluster_confidence import ClusterConfidence
from jaxband._api.kde import KDE
from jaxband._api.on_host import Judged, integers, require_values, warned
from jaxband._clusters import bootstrap, significance
from jaxband._clusters.ascent import Ascent
from jaxband._clusters.draws import MODE_DRAWS
from jaxband._clusters.ellipsoids import ellipsoids
from jaxband._clusters.partition import Partition
from jaxband._clusters.relabel import Boundaries
from jaxband._clusters.significance import HIGHEST_TEST_LEVEL
from jaxband._clusters.tree import Tree, cluster_tree
from jaxband._inputs import arrays, options, tables
from jaxband._inputs.points import as_centred
from jaxband._inputs.rows import Conditions, Rows, as_conditions
from jaxband._status import Status
from jaxband._types import Data, DataOptions, Points
from jaxband._xla import random
from jaxband._xla.control import fetch

# A mode that persists in a smaller share of the draws has no ellipsoid.
_LEAST_PERSISTENCE = 0.1


class Provenance(NamedTuple):
    """What was said about the rows, for a landscape or a comparison of their clusters."""

    #: Its table is the partition's points.
    rows: Rows
    #: Those of a cell of rounding, in the frame.
    edges: np.ndarray
    #: The data's own labels for their rows, by which a series is aligned; or None.
    row_labels: object = None
    subjects: Conditions | None = None
    dependence: str | None = None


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
    provenance: Provenance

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
        return jax.device_put(self.partition.rows_beyond_gap() >= 0)

    def described_by(self, data: Data, given: DataOptions) -> "Clusters":
        """With what a later comparison needs of the caller's own table."""
        groups, count = given.get("groups"), len(self.partition.points)
        provenance = self.provenance._replace(
            row_labels=tables.row_labels(data),
            subjects=None if groups is None else as_conditions(groups, data, count, "groups"),
            dependence=given.get("dependence"),
        )
        return dataclasses.replace(self, provenance=provenance)

    def _tree(self) -> Tree:
        """Of the clusters. Its saddles' numbers are those of the basins' tests."""
        partition = self.partition
        assert partition.tests is not None
        saddles, _, peaks, _ = partition.tests
        pairs = partition.owners[saddles.pairs]
        return cluster_tree(pairs, saddles.levels, peaks.levels[partition.kept])

    def _outward(self, points: np.ndarray) -> Float[Array, "k d"]:
        frame = self.density.frame
        widths = np.sqrt(np.diagonal(fetch(self.density.bandwidth)))
        return frame.restore(frame.into_period(points), widths)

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
        if not self.partition.is_tested:
            return None
        dtype = self.density.origin.dtype
        return jax.device_put(self.partition.p_values[self.partition.kept].astype(dtype))

    @property
    def saddles(self) -> Float[Array, "k d"] | None:
        """The point at which each cluster joins its parent's, as a level falls."""
        if (tests := self.partition.tests) is None:
            return None
        points = np.pad(tests.saddles.points, ((0, 1), (0, 0)), constant_values=np.nan)
        return self._outward(points[self._tree().saddles])

    @property
    def parents(self) -> Int[Array, " k"] | None:
        """The cluster with the highest mode among those that each one joins at its saddle."""
        return self.partition.tests and integers(self._tree().parents)

    def predict(self, points: Points) -> Int[Array, "..."]:
        """The cluster that the flow leads to from each of the `(..., d)` points.

        It is −1 where the estimate is flat, far from all data, or has a mode that no row reached.
        """
        require_values(points)
        inner = self._inward(points)
        basins = self.ascent.basins_at(inner.reshape(-1, inner.shape[-1]), self.partition.modes)
        return integers(self.partition.clusters_of(basins).reshape(inner.shape[:-1]))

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
        level = float(options.as_level(level, float))
        progress = options.as_switch(progress, "progress")
        if level > HIGHEST_TEST_LEVEL:
            most = HIGHEST_TEST_LEVEL
            raise ValueError(f"level={level:g} is too high to simulate. Give at most {most}.")
        return self.tested(rng, level, progress)

    def tested(self, rng: np.random.Generator, level: float, progress: bool) -> "Clusters":
        """`significant`, from checked arguments."""
        partition = significance.significant(rng, self.ascent, self.partition, level, progress)
        verdict = cluster_verdicts.of_tests(self.verdict, partition, self.ascent)
        return dataclasses.replace(self, partition=partition, verdict=verdict)

    def _numbers(self, chosen: Sequence[int], method: str) -> np.ndarray:
        numbers, count = np.asarray(jax.device_get(chosen)), len(self.partition.kept)
        is_list = numbers.ndim == 1 and numbers.size and numbers.dtype.kind in "iu"
        if not is_list or numbers.min() < 0 or numbers.max() >= count:
            raise ValueError(
                f"{method} takes lists of clusters' numbers, from 0 to {count - 1}, and not "
                f"{arrays.brief(chosen)}."
            )
        return numbers

    def _regrouped(self, groups: Int[np.ndarray, " k"]) -> "Clusters":
        """Each cluster goes to its group; one of −1 goes across its highest saddles."""
        partition = self.partition.with_saddles(self.ascent)
        anchors = partition.anchors[groups[partition.owners[partition.anchors]] >= 0]
        partition = partition.regrouped(anchors, groups[partition.owners[anchors]])
        return dataclasses.replace(self, partition=partition)

    def merge(self, *groups: Sequence[int]) -> "Clusters":
        """With the clusters of each list made one. Its mode is their highest.

        The result is numbered anew, largest first.

        Example:
            >>> noise = jax.random.normal(jax.random.key(0), (300, 2))
            >>> rows = noise.at[:100, 0].add(12.0).at[:40, 1].add(12.0)
            >>> jb.modal_clusters(rows, bandwidth=1.0).merge([1, 2]).sizes.tolist()
            [200, 100]
        """
        lists = [np.unique(self._numbers(group, "merge")) for group in groups]
        if np.bincount(np.concatenate([[0], *(some + 1 for some in lists)])).max() > 1:
            raise ValueError("merge has a cluster in two lists. Join those lists.")
        owners = np.arange(len(self.partition.kept))
        for some in lists:
            owners[some] = some[0]
        return self._regrouped(owners)

    def keep(self, clusters: Sequence[int]) -> "Clusters":
        """With these clusters alone. Each other one joins them across its highest saddles.

        The result is numbered anew, largest first.

        Example:
            >>> noise = jax.random.normal(jax.random.key(0), (300, 2))
            >>> rows = noise.at[:100, 0].add(12.0).at[:40, 1].add(6.0)
            >>> jb.modal_clusters(rows, bandwidth=1.0).keep([0, 1]).sizes.tolist()
            [200, 100]
        """
        each = np.arange(len(self.partition.kept))
        return self._regrouped(np.where(np.isin(each, self._numbers(clusters, "keep")), each, -1))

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
            points: `(m, d)`, to be labelled in place of the rows. Up to 256 each get lines of their
                own, which most rows of a large sample do not.
            num_draws: the number of draws in which rows are followed. Modes get 512 or more.
            level: the probability that all certain labels are right, and that an ellipsoid holds
                its mode.
            progress: show a progress bar.
        """
        require_values(key, level)
        if not len(self.partition.kept):
            raise ValueError(f"There are no clusters to assess. {self.message}")
        key = options.as_key(key, "bootstrap(key, num_draws=..., level=...)")
        level = float(options.as_level(level, float))
        dtype = self.density.origin.dtype
        num_draws = options.as_count(num_draws, "num_draws", 2)
        verdict = cluster_verdicts.of_noise(self.verdict, self.ascent.relief)
        inner = None if points is None else self._inward(points)
        inner = None if inner is None else inner.reshape(-1, inner.shape[-1])
        rng = random.on_host(key)
        progress = options.as_switch(progress, "progress")
        partition = self.partition
        # With one bandwidth, the ellipsoids take no draws.
        of_modes = MODE_DRAWS if self.ascent.relief.is_adaptive else 0
        draws = bootstrap.draw(rng, self.ascent, partition, max(num_draws, of_modes))
        boundaries = Boundaries.traced(rng, self.ascent, partition, draws, num_draws, progress)
        found = bootstrap.assess(rng, self.ascent, partition, boundaries, inner, level)
        if num_draws * (1 - level) < 2 - 1e-9:
            text = f"{num_draws} draws are too few for level {level:g}. Raise num_draws."
            verdict = verdict.otherwise(warned(Status.FEW_DRAWS, text))

        axes = ellipsoids(rng, self.ascent, partition, draws, level)
        axes[found.persistence < _LEAST_PERSISTENCE] = np.nan
        shares = found.shares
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
        each = zip(fetch(self.modes), widths * np.linalg.norm(axes, axis=0), strict=True)
        return [f"[{' '.join(arrays.coordinates(mode, scale))}]" for mode, scale in each]

    def __repr__(self) -> str:
        sizes = self.partition.sizes()
        p_values = self.p_values
        labels = fetch(self.labels)
        kind = "" if p_values is None else f" significant of {len(self.partition.modes)},"
        lines = [f"Clusters: {len(sizes)}{kind} in {len(labels)} rows"]
        if self.columns:
            lines[0] += f" ({', '.join(self.columns)})"
        for k, place in enumerate(self.places()[:10]):
            noun = "row, " if sizes[k] == 1 else "rows,"
            lines.append(f"  {k:<2} {sizes[k]:>7} {noun} mode at {place}")
            if p_values is not None:
                p = float(fetch(p_values)[k])
                lines[-1] += (
                    ", the highest" if p == 0 else ", p < 0.001" if p < 1e-3 else f", p = {p:.3f}"
                )
        counts = {
            "smaller clusters": len(sizes) - 10,
            "one-point modes": np.sum(sizes == 1),
            "rows at a saddle": np.sum(fetch(self.at_saddle)),
            "rows beyond a gap": np.sum(fetch(self.beyond_gap)),
            "rows without a cluster": np.sum(labels < 0),
        }
        lines += [f"  {name}: {n}" for name, n in counts.items() if n > 0]
        if p_values is None and len(sizes) > 1:
            lines.append(
                "Some of these may be noise: .significant(key) keeps those that the data support."
            )
        return "\n".join([*lines, self.message] if self.verdict.status else lines)
