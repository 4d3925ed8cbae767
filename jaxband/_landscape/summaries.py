"""The shares of basins in several conditions, given each row's basin; and their dispersions.

The dispersion of a share p is its variance over p (1 − p). That is 1 / n for n independent rows,
and to first order it is the variance of the angle 2 arcsin √p, on which basins can be compared.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

PerShare = Float[np.ndarray, "c k"]


class Subjects(NamedTuple):
    """Each subject's shares in each condition, which are zero where it is not present."""

    shares: Float[np.ndarray, "c s k"]
    present: Bool[np.ndarray, "c s"]


class Summary(NamedTuple):
    """All that a comparison needs of the rows."""

    shares: PerShare
    #: What the sampling of rows alone gives to each share.
    row_dispersions: PerShare
    #: The degrees of freedom of those, which are infinite for independent rows.
    row_freedom: Float[np.ndarray, " c"]
    subjects: Subjects | None


def _tabulate(
    cells: tuple[np.ndarray, ...], values: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    places = np.ravel_multi_index(cells, shape)
    return np.bincount(places, values, int(np.prod(shape))).reshape(shape)


def ratio(top: np.ndarray, bottom: np.ndarray, otherwise: np.ndarray | float = 0.0) -> np.ndarray:
    """The quotient, where the bottom is positive."""
    defined = bottom > 0
    return np.where(defined, top / np.where(defined, bottom, 1), otherwise)


def _row_dispersions(
    totals: Float[np.ndarray, "*sets k"], squares: Float[np.ndarray, "*sets k"]
) -> Float[np.ndarray, "*sets k"]:
    """Σ w² (1[in the basin] − p)² / (W² p (1 − p)), or Kish's Σ w² / W² where p is 0 or 1."""
    total = totals.sum(axis=-1, keepdims=True)
    square = squares.sum(axis=-1, keepdims=True)
    shares = ratio(totals, total)
    typical_weight = ratio(square, total)
    weight_inside = ratio(squares, totals, typical_weight)
    weight_outside = ratio(square - squares, total - totals, typical_weight)
    return ratio((1 - shares) * weight_inside + shares * weight_outside, total)


def by_row(
    labels: Int[np.ndarray, " n"],
    conditions: Int[np.ndarray, " n"],
    weights: Float[np.ndarray, " n"],
    squares: Float[np.ndarray, " n"],
    *,
    num_basins: int,
    design_effects: PerShare | None = None,
    degrees_of_freedom: Float[np.ndarray, " c"] | None = None,
) -> Summary:
    """The summary with the row as the unit. `squares` are the rows' weights in a variance."""
    shape = (int(conditions.max()) + 1, num_basins)
    totals = _tabulate((conditions, labels), weights, shape)
    if not totals.any(axis=1).all():
        raise ValueError("A condition in `by` has no row of positive weight. Leave it out.")
    shares = totals / totals.sum(axis=1, keepdims=True)
    dispersions = _row_dispersions(totals, _tabulate((conditions, labels), squares, shape))
    if design_effects is not None:
        dispersions = dispersions * design_effects
    freedom = np.full(len(shares), np.inf if degrees_of_freedom is None else degrees_of_freedom)
    return Summary(shares, dispersions, freedom.astype(np.float64), None)


def with_replicates(
    summary: Summary,
    labels: Int[np.ndarray, " n"],
    conditions: Int[np.ndarray, " n"],
    replicates: Float[np.ndarray, "r n"],
) -> Summary:
    """With the shares' spread over replicate weights, where that exceeds what the rows give."""
    shape = summary.shares.shape
    totals = np.array([_tabulate((conditions, labels), weights, shape) for weights in replicates])
    angles = 2 * np.arcsin(np.sqrt(ratio(totals, totals.sum(axis=-1, keepdims=True))))
    return summary._replace(
        row_dispersions=np.maximum(summary.row_dispersions, angles.var(axis=0, ddof=1)),
        row_freedom=np.minimum(summary.row_freedom, len(replicates) - 1),
    )


def by_subject(
    labels: Int[np.ndarray, " n"],
    conditions: Int[np.ndarray, " n"],
    subjects: Int[np.ndarray, " n"],
    weights: Float[np.ndarray, " n"],
    squares: Float[np.ndarray, " n"],
    *,
    num_basins: int,
    names: Sequence[object] | None = None,
) -> Summary:
    """The summary with the subject as the unit. An error calls the conditions by their `names`."""
    distinct, subjects = np.unique(subjects, return_inverse=True)
    cells = (conditions, subjects, labels)
    shape = (int(conditions.max()) + 1, len(distinct), num_basins)
    totals = _tabulate(cells, weights, shape)
    present = totals.sum(axis=-1) > 0
    sizes = present.sum(axis=1, keepdims=True)
    if sizes.min() < 2:
        smallest = int(sizes.argmin())
        raise ValueError(
            f"Condition {smallest if names is None else names[smallest]} has "
            f"{'one' if sizes.min() else 'no'} subject in `groups`, so its effect cannot be told "
            "from the spread between subjects. Give it two or more, or leave it out."
        )
    shares = ratio(totals, totals.sum(axis=-1, keepdims=True))
    dispersions = _row_dispersions(totals, _tabulate(cells, squares, shape))
    return Summary(
        shares=shares.sum(axis=1) / sizes,
        row_dispersions=dispersions.sum(axis=1) / sizes**2,
        row_freedom=np.full(len(sizes), np.inf),
        subjects=Subjects(shares, present),
    )
