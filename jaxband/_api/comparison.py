"""`compare_shares` and its result."""

from collections.abc import Hashable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxband._api.basins import BOUNDARY_DRAWS, Search, relabelled, statuses
from jaxband._api.clusters import Clusters
from jaxband._api.design import Design, as_array
from jaxband._api.interval import Interval, as_interval, columns_of, laid_out, shown
from jaxband._api.on_host import Judged, require_values, warned
from jaxband._clusters import bootstrap
from jaxband._inputs import arrays, options
from jaxband._landscape import conditions, share_errors
from jaxband._landscape.cells import divided
from jaxband._status import Status
from jaxband._types import ArrayLike, Data, DataOptions, Intervals, Labels, Lengths, Steps
from jaxband._xla import random
from jaxband._xla.control import fetch

_MOST_SHOWN = 10
# A smaller p-value is given as this, since float32 would make it zero.
_LEAST_P = np.float32(1e-30)
_INDEPENDENT = "The rows were taken as independent. If they come from subjects, pass groups."


def _shown_p(p: np.ndarray) -> str:
    return "none" if np.isnan(p) else f"< {_LEAST_P:g}" if p <= _LEAST_P else f"{p:.2g}"


class Comparison(Judged):
    """The shares of k basins in c conditions. Made by `compare_shares`.

    Attributes:
        conditions: the c labels: the `reference`, and then in the order of their categories, or
            else sorted.
        clusters: the `Clusters` of all rows, so that basin j is the same in every condition.
        proven: `(k,)`, whether each basin's mode is significant.
        shares: an `Interval` `(c, k)`. With `groups`, each is the mean of the subjects' shares.
        differences: an `Interval` `(c, k)`, each condition's share less the first one's.
        p_value: of "no share differs between any two conditions". NaN with one basin.
        p_values: `(k,)`, of the same for each basin, adjusted for the number of basins.
        subject_shares: `(c, subjects, k)`, in the order of the subjects' first rows. NaN where one
            is absent; None without `groups`.
        level: of each interval; or of all at once, if they are `joint`.
        joint: whether they are.
        status: a `Status` code; `ok` and `message` read it. It holds for the whole comparison.
        basin_status: `(k,)`, that of each basin; and `basin_ok`.

    Example:
        >>> noise = jax.random.normal(jax.random.key(0), (600, 2))
        >>> by = ["control", "control", "treated"] * 100 + ["control"] * 100 + ["treated"] * 200
        >>> found = jb.compare_shares(jax.random.key(1), noise.at[:200, 0].add(5.0), by)
        >>> found.conditions.tolist(), found.differences.value.shape
        (['control', 'treated'], (2, 2))
    """

    conditions: np.ndarray
    clusters: Clusters
    proven: Bool[Array, " k"]
    shares: Interval
    differences: Interval
    p_value: Float[Array, ""]
    p_values: Float[Array, " k"]
    subject_shares: Float[Array, "c subjects k"] | None
    level: float
    joint: bool
    #: What `by_subject` gives; None without `groups`.
    subject_table: dict[str, np.ndarray] | None
    #: Whether neither subjects nor a series were declared.
    by_independent_rows: bool = eqx.field(static=True)

    @property
    def message(self) -> str:
        """The cause and the remedy if the result is not ok; and if rows were the unit, that."""
        message = self.verdict.message
        return f"{message.rstrip('.')}. {_INDEPENDENT}" if self.by_independent_rows else message

    @property
    def basin_status(self) -> Int[Array, " k"]:
        """The `Status` of each basin's shares and p-value."""
        return statuses(self.verdict.status, fetch(self.proven))

    @property
    def basin_ok(self) -> Bool[Array, " k"]:
        """Whether they can be trusted."""
        return jax.device_put(fetch(self.basin_status) == 0)

    def by_subject(self) -> dict[str, np.ndarray]:
        """Each subject's rows in each basin, as a table for a regression.

        It has a row for each subject in each of its conditions. Its columns are `subject`,
        `condition`, `rows`, and `basin_0` and so on, which sum to `rows`. They heed `counts`, and
        no `weights`.
        """
        if self.subject_table is None:
            raise ValueError("This comparison has no subjects. Pass groups to compare_shares.")
        return {name: column.copy() for name, column in self.subject_table.items()}

    def to_table(self) -> dict[str, np.ndarray]:
        """One row for each condition and basin, as a dict that `pandas.DataFrame` takes.

        Its columns are `condition`, `basin`, `share`, `difference`, `p_value`, `ok`, `status`,
        `proven`, and `<name>_mode` for each column of the data. `share` and `difference` are each
        followed by `_lower` and `_upper`. `p_value` is the basin's.
        """
        count, basins = self.shares.value.shape
        modes, codes = fetch(self.clusters.modes), fetch(self.basin_status)
        names = arrays.column_names(self.clusters.columns, modes.shape[1])
        by_basin = {
            "p_value": fetch(self.p_values),
            "ok": codes == 0,
            "status": np.array([Status(code).name for code in codes]),
            "proven": fetch(self.proven),
            **{f"{name}_mode": column for name, column in zip(names, modes.T, strict=True)},
        }
        return {
            "condition": np.repeat(self.conditions, basins),
            "basin": np.tile(np.arange(basins), count),
            **columns_of(self.shares, "share"),
            **columns_of(self.differences, "difference"),
            **{name: np.tile(column, count) for name, column in by_basin.items()},
        }

    def __repr__(self) -> str:
        rows = [["basin", "mode", *map(str, self.conditions), "p"]]
        for k, place in enumerate(self.clusters.places()[:_MOST_SHOWN]):
            shares = [shown(self.shares, (c, k), ".3f") for c in range(len(self.conditions))]
            name = str(k) if fetch(self.proven)[k] else f"{k} (not proven)"
            rows.append([name, place, *shares, _shown_p(fetch(self.p_values)[k])])
        kind = "joint " * self.joint
        title = f"Comparison: shares with {kind}{100 * self.level:g}% intervals"
        if len(self.proven) > 1:
            title += f"; p = {_shown_p(fetch(self.p_value))} that none differs"
        lines = [title.replace("= <", "<"), *laid_out(rows)]
        return "\n".join(lines if self.message == "ok" else [*lines, self.message])


def compare_shares(
    key: PRNGKeyArray,
    data: Data | Clusters,
    by: Labels,
    level: float = 0.95,
    groups: Labels | None = None,
    *,
    reference: Hashable = None,
    joint: bool = False,
    bandwidth: Lengths = "auto",
    metric: Lengths | None = None,
    weights: ArrayLike | str | None = None,
    replicate_weights: ArrayLike | None = None,
    counts: ArrayLike | str | None = None,
    bounds: Intervals | None = None,
    periodic: Intervals | None = None,
    dependence: str | None = None,
    resolution: Steps | None = None,
    progress: bool = False,
) -> Comparison:
    """Whether the shares of a density's basins differ between conditions, and by how much.

    The basins are those that the pooled rows show, or any one condition. If the rows come from
    subjects, such as cells from mice, pass `groups`: a test on rows would take the subjects' own
    differences for an effect.

    Args:
        key: a JAX random key.
        data: `(n, d)`, or `(n,)` for one column; or `Clusters`, whose basins are then taken as
            they are, with all that was said about their data.
        by: each row's condition, or the name of the column that holds it.
        level: the probability that an interval holds the true value.
        groups: each row's subject, or the name of the column that holds it. The subject is then
            the unit. One may appear in several conditions, and each condition needs two.
        reference: the condition that the others are compared with. It is put first.
        joint: widen the intervals, so that all hold at once.
        dependence: `"serial"` if each condition, or each subject in it, is a chain in time order.
        bandwidth, metric: as in `modal_clusters`.
        weights, replicate_weights, counts, bounds, periodic, resolution: as in `confidence_band`.
        progress: show progress bars.

    Raises:
        ValueError: if there is one condition, `by` is continuous, or a condition has one subject.

    Example:
        >>> noise = jax.random.normal(jax.random.key(0), (600, 2))
        >>> by = ["control", "control", "treated"] * 100 + ["control"] * 100 + ["treated"] * 200
        >>> found = jb.compare_shares(jax.random.key(1), noise.at[:200, 0].add(5.0), by)
        >>> bool(found.p_value < 0.001)
        True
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
    require_values(key, data, by, level, bandwidth, metric, given)
    rng = random.on_host(options.as_key(key, "compare_shares(key, data, by)"))
    level = float(options.as_level(level, float))
    joint = options.as_switch(joint, "joint")
    progress = options.as_switch(progress, "progress")
    design = Design.of(data, by, reference, given)
    rows, found, subjects, is_serial = design
    search = Search(rng, level, metric, bandwidth, progress)
    if isinstance(data, Clusters):
        clusters, proven = search.chosen(data, given | {"groups": None})
    else:
        clusters, proven = search.found_in_any(*design.pooled(given), found.numbers)
        clusters = clusters.described_by(data, given)
    partition = clusters.partition
    relief = clusters.ascent.relief
    count = len(partition.kept)
    labels = partition.clusters_of(partition.basins)
    summary = design.summary(labels, count)
    verdict = clusters.verdict
    if count == 1:
        verdict = verdict.otherwise(warned(Status.ONE_BASIN))
    if is_serial and subjects is None:
        summary, of_chains = design.with_memory(summary, labels, relief.dtype)
        verdict = of_chains.otherwise(verdict)

    moved = None
    of_rows = None
    if count > 1:
        draws = bootstrap.draw(rng, clusters.ascent, partition, BOUNDARY_DRAWS)
        parts = divided(clusters.ascent, partition, clusters.provenance.edges)
        fates = relabelled(rng, clusters, draws, parts.located, progress)
        each = [parts.masses(own) for own in design.condition_masses()]
        of_parts = partition.clusters_of(parts.located.basins)
        shares = np.array([share_errors.shares_of(of_parts, own, count) for own in each])
        summary = summary._replace(shares=shares)
        margin = relief.sounder.noise_margin()
        errors = [share_errors.boundary_errors(fates, of_parts, own, count, margin) for own in each]
        moved = np.stack(errors, axis=1)
        sources = draws.chance.first(len(moved)).of_sources
        of_rows = (share_errors.row_factors(relief, partition) @ sources).T
    results = conditions.compare(
        summary, level, boundary_errors=moved, pooled_errors=of_rows, joint=joint
    )

    subject_shares = None
    if summary.subjects is not None:
        present = np.where(summary.subjects.present[..., None], summary.subjects.shares, np.nan)
        subject_shares = jax.device_put(present.astype(relief.dtype))
    return Comparison(
        conditions=as_array(found.names),
        clusters=clusters,
        proven=jax.device_put(proven),
        shares=as_interval(results.shares, relief.dtype),
        differences=as_interval(results.differences, relief.dtype),
        p_value=jax.device_put(np.maximum(results.p_value, _LEAST_P).astype(relief.dtype)),
        p_values=jax.device_put(np.maximum(results.p_values, _LEAST_P).astype(relief.dtype)),
        subject_shares=subject_shares,
        level=level,
        joint=joint,
        subject_table=design.subject_table(labels, count),
        by_independent_rows=subjects is None and not is_serial and rows.replicates is None,
        verdict=verdict,
    )
