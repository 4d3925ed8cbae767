"""Totals and subsets of points that carry labels."""

import numpy as np
from jaxtyping import Float, Int

# Points that a label keeps when they are thinned.
_FEWEST_KEPT = 16


def totals(
    labels: Int[np.ndarray, " m"], weights: Float[np.ndarray, " m"], count: int
) -> Float[np.ndarray, " count"]:
    """The weight of each of `count` labels. A point labelled −1 counts for none."""
    return np.bincount(labels + 1, weights, count + 1)[1:]


def kinds(table: np.ndarray) -> Int[np.ndarray, " m"]:
    """A label for each row of a table, which equal rows share."""
    return np.unique(table, axis=0, return_inverse=True)[1].ravel()


def _shuffled(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points' numbers in a random order, and how many of each one's label come before it."""
    order = np.random.default_rng(0).permutation(len(labels))
    by_label = np.argsort(labels[order], kind="stable")
    ascending = labels[order][by_label]
    ranks = np.empty(len(labels), int)
    ranks[by_label] = np.arange(len(labels)) - np.searchsorted(ascending, ascending)
    return order, ranks


def thinned(labels: np.ndarray, most: int) -> np.ndarray:
    """The numbers of about `most` points at random, with some of each label however rare."""
    if len(labels) <= most:
        return np.arange(len(labels))
    order, ranks = _shuffled(labels)
    return np.union1d(order[:most], order[ranks < _FEWEST_KEPT])


def alike_from_each(labels: np.ndarray, most: int) -> np.ndarray:
    """The numbers of about `most` points at random: equally many of each label, or all of it."""
    order, ranks = _shuffled(labels)
    return order[np.argsort(ranks, kind="stable")[: max(most, np.sum(ranks == 0))]]
