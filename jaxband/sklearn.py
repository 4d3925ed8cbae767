"""Modal clustering as a scikit-learn estimator. It needs the `sklearn` extra."""

import numbers
from collections.abc import Mapping
from typing import Self

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxband._inputs import untabled

try:
    from sklearn.base import BaseEstimator, ClusterMixin
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError(
        "jaxband.sklearn needs scikit-learn 1.6 or later: pip install scikit-learn, or jaxband "
        "with its [sklearn] extra."
    ) from error

from jaxband._api.clustering import modal_clusters
from jaxband._inputs import arrays, rank, tables, units
from jaxband._inputs.tables import Foreign
from jaxband._inputs.untabled import flattening_call, require_table
from jaxband._types import ArrayLike, Intervals, Labels, Lengths, Points, Steps

__all__ = ["ModalClustering"]


def _spells_numbers(values: Foreign) -> bool:
    """Whether a column is text such as "7", which scikit-learn reads as numbers."""
    array, masked = tables.plain_array(values)
    if array.dtype.kind not in "OUT" or np.any(masked):
        return False
    try:
        return all(isinstance(entry, str) and np.isfinite(float(entry)) for entry in array.flat)
    except ValueError:
        return False


def _checked_frame(table: Foreign) -> Foreign:
    """A frame less any stored index, if its other columns are numbers and none is missing."""
    columns = tables.data_columns(table)
    numeric = [column for column in columns if not _spells_numbers(column.values)]
    names = tuple(str(column.label) for column in numeric)
    arrays.require_finite(np.asarray(arrays.from_columns(numeric, "X")), "X", names)
    if isinstance(table, Mapping | np.ndarray) or not hasattr(table, "shape"):
        raise ValueError(
            f"X is a {type(table).__name__} of named columns, which scikit-learn cannot read. Pass "
            "a pandas or polars frame, or call jaxband.modal_clusters."
        )
    if not tables.index_labels(table):
        return table
    labels = [column.label for column in columns]
    return table[labels] if tables.is_pandas(table) else table.select(labels)


def _readable(X: Foreign) -> Foreign:
    """X, unless scikit-learn would misread it: it drops masks, and takes dates for numbers."""
    require_table(X, "X")
    if tables.column_labels(X) is not None:
        return _checked_frame(X)
    if not (isinstance(X, list | tuple | np.ndarray) or hasattr(X, "dims")):
        return X
    array, masked = tables.plain_array(X)
    if array.ndim == 3:
        call = flattening_call(array.shape, "X")
        raise ValueError(f"X must be an (n, d) table of rows, but has shape {array.shape}. {call}")
    misread = np.any(masked) or array.dtype.kind in "mM"
    if array.dtype.kind == "O":
        misread |= any(tables.is_date(entry) or tables.is_missing(entry) for entry in array.flat)
    if misread:
        arrays.require_finite(arrays.to_numbers(units.magnitude(X), "X"), "X")
    return X


def _as_counts(sample_weight: Foreign, rows: int) -> Float[np.ndarray, " n"] | None:
    """One for each row. scikit-learn also takes one number for all."""
    if sample_weight is None:
        return None
    counts = np.asarray(arrays.to_numbers(sample_weight, "sample_weight"))
    if counts.shape not in ((), (rows,)):
        raise ValueError(f"sample_weight has shape {counts.shape}, but X has {rows} rows.")
    counts = np.broadcast_to(counts, rows)
    arrays.require_non_negative(counts, "sample_weight")
    if not counts.any():
        raise ValueError("sample_weight is zero in every row. Give some rows a positive weight.")
    return counts


class ModalClustering(ClusterMixin, BaseEstimator):
    """Clusters as the basins of the density's significant modes; their number is not an input.

    Columns that are constant, or a linear function of earlier ones up to their rounding, are left
    out.

    Args:
        level: the probability that no false mode is kept. None keeps every mode of the estimate.
        bandwidth, metric, bounds, periodic, dependence, resolution: as in `modal_clusters`.
        num_draws: draws of the bootstrap, for `predict_proba`.
        random_state: an integer, a NumPy `RandomState` or None; it seeds the test and the draws.

    Attributes:
        labels_: `(n,)`, each row's cluster, numbered from the largest; −1 for none.
        cluster_centers_: `(k, columns used)`, the modes.
        columns_: the positions of the columns that were used.
        unit_: the unit of X if that was a quantity, and else None.
        clusters_: the `Clusters`, with their p-values and saddles.

    Example:
        >>> from jaxband.sklearn import ModalClustering
        >>> noise = jax.random.normal(jax.random.key(0), (300, 2))
        >>> model = ModalClustering(bandwidth=0.3).fit(noise.at[:100, 0].add(12.0))
        >>> model.predict([[0.0, 1.0], [11.0, 0.0]]).tolist()
        [0, 1]
    """

    def __init__(
        self,
        *,
        level: float | None = 0.95,
        bandwidth: Lengths = "auto",
        metric: Lengths | None = None,
        bounds: Intervals | None = None,
        periodic: Intervals | None = None,
        dependence: str | None = None,
        resolution: Steps | None = None,
        num_draws: int = 200,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.level = level
        self.bandwidth = bandwidth
        self.metric = metric
        self.bounds = bounds
        self.periodic = periodic
        self.dependence = dependence
        self.resolution = resolution
        self.num_draws = num_draws
        self.random_state = random_state

    def _columns_to_use(self, rows: Float[np.ndarray, "n d"]) -> Int[np.ndarray, " k"]:
        step = float(self.resolution) if isinstance(self.resolution, numbers.Real) else np.nan
        informative = rank.informative_columns(rows, arrays.working_dtype(rows), step)
        if not len(informative):
            raise ValueError("X has the same values in every row, so it has no density.")
        by_position = (self.bounds, self.periodic, self.resolution, self.bandwidth, self.metric)
        plain = all(isinstance(option, str | numbers.Real | None) for option in by_position)
        # Options that list the columns would no longer match, so `modal_clusters` names the fault.
        return informative if plain else np.arange(rows.shape[1])

    def _table(self, rows: np.ndarray) -> Points:
        """The columns in use, by name if they have names, so that options can refer to those."""
        names = getattr(self, "feature_names_in_", None)
        return (
            rows[:, self.columns_]
            if names is None
            else {names[j]: rows[:, j] for j in self.columns_}
        )

    def fit(
        self,
        X: ArrayLike,
        y: object = None,
        *,
        sample_weight: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        replicate_weights: ArrayLike | None = None,
        groups: Labels | None = None,
    ) -> Self:
        """Find the clusters of the rows X. `y` is ignored.

        As everywhere in scikit-learn, a `sample_weight` of 3 means that the row occurred three
        times: it is the `counts` of `modal_clusters`. `weights` are sampling weights, as there. A
        pandas series of either, or of `groups`, is matched to the rows of a frame by its index.
        """
        rows = validate_data(self, _readable(X), dtype=np.float64, ensure_min_samples=3)
        if len(rows) < rows.shape[1] + 2:
            raise ValueError(f"X has {len(rows)} rows for {rows.shape[1]} columns. Give more rows.")
        if weights is None and sample_weight is None:
            untabled.require_unweighted(X, "X", "X.index.get_level_values('weights')")
        self.unit_ = units.unit_of(X)
        index = tables.row_labels(X)
        counts = _as_counts(tables.aligned(sample_weight, "sample_weight", index), len(rows))
        self.columns_ = self._columns_to_use(rows if counts is None else rows[counts > 0])
        self.seed_ = int(check_random_state(self.random_state).randint(2**31))
        clusters = modal_clusters(
            self._table(rows),
            bandwidth=self.bandwidth,
            metric=self.metric,
            weights=tables.aligned(weights, "weights", index),
            replicate_weights=replicate_weights,
            counts=counts,
            bounds=self.bounds,
            periodic=self.periodic,
            groups=tables.aligned(groups, "groups", index),
            dependence=self.dependence,
            resolution=self.resolution,
        )
        if self.level is not None:
            clusters = clusters.significant(jax.random.key(self.seed_), self.level)
        self.clusters_ = clusters
        self.labels_ = np.array(clusters.labels, np.int64)
        self.cluster_centers_ = np.array(clusters.modes, np.float64)
        return self

    def _points(self, X: ArrayLike) -> Points:
        check_is_fitted(self)
        if self.unit_ is not None:
            X = units.in_unit(X, self.unit_, "X")
        return self._table(validate_data(self, _readable(X), dtype=np.float64, reset=False))

    def predict(self, X: ArrayLike) -> Int[np.ndarray, " m"]:
        """The cluster that each row's gradient line leads to; −1 far from all the fitted rows."""
        points = self._points(X)
        return np.array(self.clusters_.predict(points), np.int64)

    def predict_proba(self, X: ArrayLike) -> Float[np.ndarray, "m k"]:
        """Each row's probability of belonging to each cluster: the bootstrap's `membership`."""
        points = self._points(X)
        key = jax.random.key(self.seed_)
        found = self.clusters_.bootstrap(key, points=points, num_draws=self.num_draws, level=0.5)
        shares = np.array(found.membership, np.float64)
        return shares / shares.sum(axis=1, keepdims=True)
