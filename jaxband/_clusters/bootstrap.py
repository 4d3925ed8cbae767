"""How much of a clustering survives the sample's noise."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxband._clusters import significance
from jaxband._clusters.ascent import Ascent
from jaxband._clusters.certainty import certain_rows
from jaxband._clusters.draws import Chance, Plausible
from jaxband._clusters.partition import Partition
from jaxband._clusters.relabel import Boundaries, Located
from jaxband._sample.dependence import SOURCE_COUNT
from jaxband._xla.limits import require_memory


class Assessment(NamedTuple):
    """By point: its label, its clusters' shares of the draws, and whether it is certain."""

    labels: Int[np.ndarray, " m"]
    shares: sparse.coo_array
    certain: Bool[np.ndarray, " m"]
    #: By cluster.
    persistence: Float[np.ndarray, " k"]


def draw(
    rng: np.random.Generator, ascent: Ascent, partition: Partition, num_draws: int
) -> Plausible:
    """The one set of draws. The adaptive estimate gets more sites at its modes."""
    atlas = ascent.atlas_for(partition.points[partition.counted])
    if ascent.relief.is_adaptive:
        modes = partition.modes[partition.kept]
        atlas = atlas.detailed(modes, ascent.widths(modes))
    # A draw holds its normal numbers, and its noise at the sites both in pieces and joined.
    numbers = SOURCE_COUNT + 2 * (atlas.points.size + len(atlas.points))
    require_memory(4 * numbers * num_draws, f"num_draws={num_draws:,}", "Use fewer.", on_host=True)
    return Plausible.of(Chance.of(rng, num_draws), atlas)


def assess(
    rng: np.random.Generator,
    ascent: Ascent,
    partition: Partition,
    boundaries: Boundaries,
    points: np.ndarray | None,
    level: float,
) -> Assessment:
    """Of the rows, or of other points. Such a point is certain if all the rows around it are."""
    rows = boundaries.rows
    labels = partition.owners[rows.basins]
    changes = [np.flatnonzero(drawn != labels) for drawn in boundaries.fates.T]
    certain = certain_rows(ascent.relief, rows.points, labels, boundaries.near, changes, level)
    if not partition.is_tested:  # No label is right if its cluster is not real.
        p_values = significance.tested(rng, ascent, partition, level, progress=False).p_values
        real = (p_values[partition.kept] <= 1 - level)[partition.owners]
    else:  # Rows beyond an empty gap may have a mode of their own, too small to be found.
        real = partition.bridged(ascent) & (partition.gaps().sides < 0)
    certain &= real[rows.basins]

    if points is None:
        asked = Located(partition.points, partition.basins)
    else:
        asked = Located(points, ascent.basins_at(points, partition.modes))
    own_labels = partition.clusters_of(asked.basins)
    around = boundaries.around(asked.points)
    count = len(partition.kept)
    return Assessment(
        labels=own_labels,
        shares=boundaries.relabel(asked, around).memberships(count).tocoo(),
        certain=(certain[around] & (labels[around] == own_labels[:, None])).all(axis=1)
        & real[asked.basins],
        persistence=np.mean(boundaries.fates[:count] == np.arange(count)[:, None], axis=1),
    )
