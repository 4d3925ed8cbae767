"""How much of a clustering survives the sample's noise."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from tqdm.auto import tqdm

from jaxband import _recipe as recipe
from jaxband._clusters import graph
from jaxband._clusters.ascent import Landscape
from jaxband._clusters.certainty import certain_rows
from jaxband._clusters.partition import Partition
from jaxband._clusters.relabel import Located, Relabelling, relabel


class Assessment(NamedTuple):
    """By point: its label, its clusters' shares of the draws, and whether it is certain."""

    labels: np.ndarray
    shares: sparse.coo_array
    certain: np.ndarray
    #: By cluster.
    persistence: np.ndarray


def _shares(
    found: Relabelling, basins: np.ndarray, followed: np.ndarray, ends: np.ndarray, count: int
) -> sparse.csr_array:
    """For points in these basins, of which some were followed. Those in none get no share."""
    (total, draws), owners = found.owners.shape, found.owners
    labels = np.vstack([owners, owners[ends, np.arange(draws)]]).ravel()
    places = (np.repeat(np.arange(len(labels) // draws), draws), labels)
    table = sparse.csr_array((np.ones(len(labels)), places), (len(labels) // draws + 1, count))
    which = basins.copy()
    which[followed] = total + np.arange(len(followed))
    return table[which] / draws


def _changes(found: Relabelling, basins: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    """For each draw, the rows to which it gives another label."""

    def changed(owners: np.ndarray, ends: np.ndarray) -> np.ndarray:
        drawn = owners[basins]
        drawn[found.followed] = owners[ends]
        return np.flatnonzero(drawn != labels)

    return list(map(changed, found.owners.T, found.ends.T))


def assess(
    rng: np.random.Generator,
    landscape: Landscape,
    partition: Partition,
    points: np.ndarray | None,
    level: float,
    num_draws: int,
    progress: bool,
) -> Assessment:
    """Of the rows, or of other points. Such a point is certain if all the rows around it are."""
    known, kept, count = (
        partition.counted & (partition.basins >= 0),
        partition.kept,
        len(partition.kept),
    )
    everything = np.vstack([partition.modes[kept], partition.points[known]]).astype(np.float64)
    basins = np.append(kept, partition.basins[known])
    firsts, which = graph.one_per_cell(landscape, everything, basins, recipe.LABELS.same_row)
    rows, labels = Located(everything[firsts], basins[firsts]), partition.owners[basins[firsts]]
    near = graph.neighbours(landscape, rows.points)
    with tqdm(desc="rows followed", unit=" rows", disable=not progress) as bar:
        found = relabel(rng, landscape, partition, rows, near, num_draws, bar)
    shares = _shares(found, rows.basins, found.followed, found.ends, count)

    changes = _changes(found, rows.basins, labels)
    certain = certain_rows(landscape, rows.points, labels, near, changes, level)
    if partition.tests is None:  # No label is right if its cluster is not real.
        certain &= np.isin(rows.basins, partition.tested(rng, landscape, level).kept)
    else:  # Rows beyond an empty gap may have a mode of their own, too small to be found.
        certain &= partition.bridged()[rows.basins]

    def of_others(others: Located) -> tuple[sparse.csr_array, np.ndarray]:
        around = graph.nearest(
            landscape, np.nan_to_num(others.points), rows.points, recipe.CLUSTERS.neighbours
        )[1]
        some = np.flatnonzero(np.isin(around, found.followed).any(axis=1) & (others.basins >= 0))
        table = _shares(found, others.basins, some, found.follow(others.points[some]), count)
        agree = labels[around] == partition.clusters_of(others.basins)[:, None]
        return table, (certain[around] & agree).all(axis=1)

    persistence = shares[which[:count]].diagonal()
    if points is not None:
        basins = partition.basins_at(landscape, points)
        table, sure = of_others(Located(points, basins))
        return Assessment(partition.clusters_of(basins), table.tocoo(), sure, persistence)
    # Rows of zero weight are labelled as other points are, so that they change no other row.
    table, sure = of_others(Located(partition.points[~known], partition.basins[~known]))
    order = np.argsort(np.argsort(~known, kind="stable"))
    table = sparse.vstack([shares[which[count:]], table], "csr")[order].tocoo()
    sure = np.append(certain[which[count:]], sure)[order]
    return Assessment(partition.clusters_of(partition.basins), table, sure, persistence)
