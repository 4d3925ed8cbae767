"""`landscape` and its result."""

import numbers

import jax
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxband._api.band import Band
from jaxband._api.basins import Search, relabelled, statuses
from jaxband._api.clusters import Clusters
from jaxband._api.interval import Interval, as_interval, columns_of, laid_out, shown
from jaxband._api.on_host import Judged, integers, require_values, warned
from jaxband._api.path_band import path_band
from jaxband._clusters import bootstrap
from jaxband._clusters.draws import MODE_DRAWS
from jaxband._estimators.adaptive import MOST_COLUMNS
from jaxband._inputs import arrays, notices, options
from jaxband._inputs.counts import masses
from jaxband._inputs.rows import as_rows
from jaxband._landscape import share_errors
from jaxband._landscape.barriers import Valleys, barrier_intervals, valleys_of
from jaxband._landscape.cells import divided
from jaxband._landscape.estimates import Estimates, pointwise_level
from jaxband._landscape.passes import Passes
from jaxband._landscape.paths import Path, path_between
from jaxband._status import Status
from jaxband._types import ArrayLike, Data, DataOptions, Intervals, Labels, Lengths, Steps
from jaxband._xla import random
from jaxband._xla.control import fetch

# A larger share of draws that take another route earns a status.
_MOST_ON_OTHER_ROUTES = 0.1

_MOST_SHOWN = 10


class Landscape(Judged):
    """A density's basins and the barriers between them, with intervals. Made by `landscape`.

    Attributes:
        clusters: the `Clusters` of the k basins, largest share first; or those that you passed.
        proven: `(k,)`, whether each basin's mode is significant. A group that lies plainly apart
            is a basin even if it is not.
        shares: an `Interval` `(k,)`, the probability of each basin.
        barriers: an `Interval` `(k, k)`. Entry (i, j) is log f at mode i, less log f at the highest
            pass on the way to mode j. For a simulation that is in kT. Where the valley is empty,
            `high` is infinite, and only `low` means anything.
        representatives: `(k,)`, the number of the row that is nearest each mode.
        level: of each interval and each path; or of all at once, if they are `joint`.
        joint: whether they are.
        status: a `Status` code; `ok` and `message` read it. It holds for the whole landscape.
        basin_status: `(k,)`, that of each share; and `basin_ok`.
        barrier_status: `(k, k)`, that of each barrier; and `barrier_ok`.

    Example:
        >>> noise = jax.random.normal(jax.random.key(0), (600, 2))
        >>> land = jb.landscape(jax.random.key(1), noise.at[:200, 0].add(5.0))
        >>> land.barriers.value.shape, land.path(0, 1).coverage
        ((2, 2), 'geometric')
    """

    clusters: Clusters
    proven: Bool[Array, " k"]
    shares: Interval
    barriers: Interval
    representatives: Int[Array, " k"]
    level: float
    joint: bool
    #: These two are None if there is one mode.
    passes: Passes | None
    valleys: Valleys | None

    @property
    def own_level(self) -> float:
        """That of one interval."""
        return _own_level(self.clusters, self.level, self.joint)

    @property
    def basin_status(self) -> Int[Array, " k"]:
        """The `Status` of each basin's share."""
        whole = self.verdict.status
        of_shares = Status.OK if whole == Status.MANY_COLUMNS and len(self.proven) > 1 else whole
        return statuses(of_shares, fetch(self.proven))

    @property
    def barrier_status(self) -> Int[Array, "k k"]:
        """The `Status` of each barrier."""
        proven = fetch(self.proven)
        return statuses(self.verdict.status, proven[:, None] & proven)

    @property
    def basin_ok(self) -> Bool[Array, " k"]:
        """Whether each basin's share can be trusted."""
        return jax.device_put(fetch(self.basin_status) == 0)

    @property
    def barrier_ok(self) -> Bool[Array, "k k"]:
        """Whether each barrier can be trusted."""
        return jax.device_put(fetch(self.barrier_status) == 0)

    def route(self, start: int, end: int) -> Path:
        """`path` in the frame, with its draws."""
        count = len(self.representatives)
        for name, mode in (("start", start), ("end", end)):
            mode = mode.item() if isinstance(mode, jax.Array) and not mode.shape else mode
            if not isinstance(mode, numbers.Integral) or not 0 <= int(mode) < count:
                raise ValueError(
                    f"{name}={arrays.brief(mode)} is no mode's number. The landscape has {count}, "
                    "numbered from 0."
                )
        if start == end or self.passes is None:
            raise ValueError(f"start and end are both {start}. A path joins two different modes.")
        partition = self.clusters.partition
        origin = self.clusters.density.frame.into_period(partition.modes[partition.kept])[start]
        return path_between(partition, self.passes, int(start), int(end), origin)

    def path(self, start: int, end: int) -> Band:
        """The path of least free energy from one mode to another, as a geometric `Band`.

        It joins the gradient lines from each saddle on the way to that saddle's two modes. Its
        `times` are lengths along it, in the metric. Its `stray_share` is that of the draws which
        take another route.
        """
        path = self.route(start, end)
        assert self.valleys is not None
        own = Status(fetch(self.barrier_status)[start, end])
        doubts = {
            own: bool(own),
            Status.FEW_OBSERVATIONS: self.valleys.empty[path.crossed].any(),
            Status.UNSURE_ROUTE: path.stray_share > _MOST_ON_OTHER_ROUTES,
        }
        status = min((status for status, holds in doubts.items() if holds), default=Status.OK)
        band = path_band(path, self.clusters.ascent, self.clusters.density, self.own_level, status)
        notices.report("path", band.status)
        return band

    def _ways_out(self) -> tuple[np.ndarray, Interval]:
        """For each mode, the one behind its lowest barrier, and that barrier. NaN with one mode."""
        values = fetch(self.barriers.value)
        partition = self.clusters.partition
        others = np.zeros(1, int)
        if self.passes is not None:
            # Several modes may lie behind one saddle. The one just across it is named.
            pairs = partition.owners[self.passes.saddles.pairs]
            heights = np.full(values.shape, -np.inf)
            np.maximum.at(heights, tuple(pairs.T), self.passes.saddles.levels)
            heights = np.maximum(heights, heights.T)
            others = np.lexsort((-heights, values, np.isinf(heights), np.eye(len(values))))[:, 0]
        is_alone = len(values) == 1
        parts = (fetch(part)[np.arange(len(values)), others] for part in self.barriers)
        return others - is_alone, Interval(*(part * (np.nan if is_alone else 1) for part in parts))

    def to_table(self) -> dict[str, np.ndarray]:
        """One row for each basin, as a dict that `pandas.DataFrame` and `polars.DataFrame` take.

        Its columns are `basin`; `<name>_mode` for each column of the data; `share`; `barrier`, the
        lowest out of the basin; `barrier_to`, the basin behind that; `representative`; `ok`
        and `status`, of the row's share and barrier; and `proven`. `share` and `barrier` are each
        followed by `_lower` and `_upper`.
        """
        modes = fetch(self.clusters.modes)
        names = arrays.column_names(self.clusters.columns, modes.shape[1])
        others, barriers = self._ways_out()
        # A barrier to an unproven basin does not make the share of a proven one any less sure.
        codes = np.diagonal(fetch(self.barrier_status))
        return {
            "basin": np.arange(len(modes)),
            **{f"{name}_mode": column for name, column in zip(names, modes.T, strict=True)},
            **columns_of(self.shares, "share"),
            **columns_of(barriers, "barrier"),
            "barrier_to": others,
            "representative": fetch(self.representatives),
            "ok": codes == 0,
            "status": np.array([Status(code).name for code in codes]),
            "proven": fetch(self.proven),
        }

    def __repr__(self) -> str:
        others, barriers = self._ways_out()
        rows = [["basin", "mode", "share", "lowest barrier"]]
        for k, place in enumerate(self.clusters.places()[:_MOST_SHOWN]):
            way_out = "none" if others[k] < 0 else f"{shown(barriers, k, '.2f')}, to {others[k]}"
            name = str(k) if fetch(self.proven)[k] else f"{k} (not proven)"
            rows.append([name, place, shown(self.shares, k, ".3f"), way_out])
        kind = "joint " * self.joint
        basins = "1 basin" if len(others) == 1 else f"{len(others)} basins"
        lines = [
            f"Landscape: {basins}, with {kind}{100 * self.level:g}% intervals",
            *laid_out(rows),
        ]
        return "\n".join([*lines, self.message] if self.verdict.status else lines)


def _representatives(clusters: Clusters) -> np.ndarray:
    partition = clusters.partition
    labels = np.where(partition.counted, partition.clusters_of(partition.basins), -1)
    nearest = []
    for k, mode in enumerate(partition.modes[partition.kept]):
        rows = np.flatnonzero(labels == k)
        steps = clusters.ascent.relief.steps(mode, partition.points[rows])
        nearest.append(rows[np.sum(steps**2, axis=1).argmin()])
    return np.array(nearest)


def _own_level(clusters: Clusters, level: float, joint: bool) -> float:
    """Joint intervals are the distinct shares and barriers, and the paths between neighbours."""
    count = len(clusters.partition.kept)
    shares = 1 if count == 2 else count
    # The two modes that join first have one barrier each; any other may meet a saddle more.
    barriers = count * (count + 1) // 2 - 1
    return pointwise_level(level, shares + barriers + count - 1 if joint else 1)


def landscape(
    key: PRNGKeyArray,
    data: Data | Clusters,
    level: float = 0.95,
    joint: bool = False,
    *,
    bandwidth: Lengths = "auto",
    metric: Lengths | None = None,
    weights: ArrayLike | str | None = None,
    replicate_weights: ArrayLike | None = None,
    counts: ArrayLike | str | None = None,
    bounds: Intervals | None = None,
    periodic: Intervals | None = None,
    groups: Labels | None = None,
    dependence: str | None = None,
    resolution: Steps | None = None,
    progress: bool = False,
) -> Landscape:
    """How much lies in each basin, how high the barriers are, and which way leads over them.

    The basins are those of the significant modes of `modal_clusters`. The intervals allow for the
    error in the boundaries and the saddles too, since each draw finds those again.

    Args:
        key: a JAX random key.
        data: `(n, d)`, or `(n,)` for one column; or `Clusters`, whose basins are then taken as
            they are, with all that was said about their data.
        level: the probability that an interval holds the true value. Modes are tested at this
            level too, or at 0.95 if that is higher.
        joint: widen the intervals and the paths, so that all hold at once.
        bandwidth: as in `modal_clusters`. With one of your own, the intervals are for the density
            as that kernel smooths it.
        metric: as in `gradient_line`. It moves boundaries and paths, and no barrier.
        weights, replicate_weights, counts, bounds, periodic, groups, dependence, resolution: as
            in `confidence_band`.
        progress: show progress bars.

    Example:
        >>> noise = jax.random.normal(jax.random.key(0), (600, 2))
        >>> land = jb.landscape(jax.random.key(1), noise.at[:200, 0].add(5.0))
        >>> [round(share, 1) for share in land.shares.value.tolist()], land.message
        ([0.7, 0.3], 'ok')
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
    require_values(key, data, level, bandwidth, metric, given)
    rng = random.on_host(options.as_key(key, "landscape(key, data)"))
    level = float(options.as_level(level, float))
    joint = options.as_switch(joint, "joint")
    progress = options.as_switch(progress, "progress")
    search = Search(rng, level, metric, bandwidth, progress)
    if isinstance(data, Clusters):
        clusters, proven = search.chosen(data, given)
    else:
        clusters, proven = search.found(as_rows(data, given, one_column=True), given)
        clusters = clusters.described_by(data, given)
    ascent = clusters.ascent
    partition = clusters.partition
    count = len(partition.kept)
    own_level = _own_level(clusters, level, joint)

    verdict = clusters.verdict
    shares = Estimates(*np.ones((3, 1)))
    barriers = Estimates(*np.zeros((3, 1, 1)))
    passes = None
    valleys = None
    if count > 1:
        draws = bootstrap.draw(rng, ascent, partition, MODE_DRAWS)
        parts = divided(ascent, partition, clusters.provenance.edges)
        labels = partition.clusters_of(parts.located.basins)
        by_row = parts.masses(masses(clusters.provenance.rows))
        moved = relabelled(rng, clusters, draws, parts.located, progress)
        shares = share_errors.share_intervals(
            share_errors.shares_of(labels, by_row, count),
            share_errors.row_factors(ascent.relief, partition),
            share_errors.boundary_errors(
                moved, labels, by_row, count, ascent.relief.sounder.noise_margin()
            ),
            draws.chance,
            own_level,
        )
        passes = Passes.of(ascent, partition, draws)
        valleys = valleys_of(ascent.relief, partition, passes.saddles, own_level)
        barriers = barrier_intervals(partition, passes, valleys, own_level)
    if ascent.relief.dimension > MOST_COLUMNS:
        verdict = verdict.otherwise(warned(Status.MANY_COLUMNS))
    return Landscape(
        clusters=clusters,
        proven=jax.device_put(proven),
        shares=as_interval(shares, ascent.relief.dtype),
        barriers=as_interval(barriers, ascent.relief.dtype),
        representatives=integers(_representatives(clusters)),
        level=level,
        joint=joint,
        passes=passes,
        valleys=valleys,
        verdict=verdict,
    )
