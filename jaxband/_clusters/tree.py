"""The cluster tree: the order in which modes join as a level falls through their saddles."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import csgraph


def spanning(pairs: np.ndarray, levels: np.ndarray, count: int) -> np.ndarray:
    """The numbers of the saddles that first join two groups of modes, from the highest down."""
    groups, order = DisjointSet(range(count)), np.argsort(-levels, kind="stable")
    return order[np.array([groups.merge(a, b) for a, b in pairs[order].tolist()], bool)]


class Tree(NamedTuple):
    """By mode: the highest mode of the group that it joins, and the number of that saddle.

    Both are −1 for the highest mode of all.
    """

    parents: np.ndarray
    saddles: np.ndarray


def cluster_tree(pairs: np.ndarray, levels: np.ndarray, peaks: np.ndarray) -> Tree:
    """The tree of modes at the levels `peaks`, from their saddles' pairs and levels."""
    tree, tops = Tree(*np.full((2, len(peaks)), -1)), np.arange(len(peaks))
    for saddle in spanning(pairs, levels, len(peaks)):
        lower, higher = sorted(tops[pairs[saddle]], key=lambda mode: (peaks[mode], -mode))
        tree.parents[lower], tree.saddles[lower] = higher, saddle
        tops[tops == lower] = higher
    return tree


def owners_of(pairs: np.ndarray, levels: np.ndarray, kept: np.ndarray, count: int) -> np.ndarray:
    """For each mode, the place in `kept` of the one that it joins across the highest saddles."""
    _, highest = np.unique(pairs[np.argsort(-levels, kind="stable")], axis=0, return_index=True)
    highest = np.argsort(-levels, kind="stable")[highest]
    pairs = pairs[highest]
    levels = levels[highest]
    # With the kept modes tied to one more node, no saddle is used that would join two of them.
    ends = np.vstack([np.column_stack([kept, np.full_like(kept, count)]), pairs]).T
    ranks = np.append(np.ones(len(kept)), 2 + np.argsort(np.argsort(-levels, kind="stable")))
    graph = sparse.csr_array((ranks, tuple(ends.astype(np.int32))), (count + 1, count + 1))
    forest = csgraph.minimum_spanning_tree(graph)[:count, :count]
    parts = csgraph.connected_components(forest, directed=False)[1]
    return np.argsort(parts[kept])[parts]
