"""Other packages' clusters and basins, each with the settings that its own documentation advises.

dadapy 0.3.4 pins NumPy 1 and an older jax, which its density peaks do not need. To build it beside
NumPy 2, unpack its source distribution and run there:

    sed -i 's/__pyx_v_d->subarray/PyDataType_SUBARRAY(__pyx_v_d)/' dadapy/_cython/*.c
    pip install flax networkx seaborn setuptools wheel
    pip install --no-deps --no-build-isolation .
"""

import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy import stats

#: HDBSCAN's default of 5 is too few for thousands of rows: it asks for the least size of interest.
SMALLEST_CLUSTER = 25
#: In kJ/mol, at ConformAtlas' default temperature of 300 K.
KT = 2.494


class Basins(NamedTuple):
    """The minimum `(k, 2)` of each basin, and its population with the ends of its interval."""

    centres: np.ndarray
    populations: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Splits(NamedTuple):
    """What each peer says of whether a sample has several modes."""

    #: Of the first column.
    dip_p_value: float
    #: That of ToMATo's second peak.
    tomato_prominence: float
    hdbscan: int
    hdbscan_allowing_one: int
    density_peaks: int


def conformatlas_basins(rows: np.ndarray, level: float, *, adjusted: bool) -> Basins:
    """ConformAtlas on two columns, with automatic bins and the smoothing that it advises.

    By default it merges basins across barriers under 1 kT, and its bootstrap holds them fixed.
    If `adjusted`, that limit is halved, and the basins are found again in each resample.
    It reports percentiles at level 0.95 only. For another level, their distances from the
    population are scaled by the ratio of normal quantiles.
    """
    import pandas as pd
    from conformatlas import api, bootstrap, timeseries

    if rows.shape[1] != 2:
        raise ValueError(f"ConformAtlas takes two columns, and these rows have {rows.shape[1]}.")
    first, second = np.asarray(rows, float).T
    frames = np.arange(len(rows))
    table = pd.DataFrame(
        {"PC1": first, "PC2": second, "replicate": "only", "frame": frames, "time_ps": frames}
    )
    landscape = api.landscape(table, smooth_sigma=1.0)
    least_barrier = KT / 2 if adjusted else None
    found = api.states(landscape, min_barrier=least_barrier)
    inefficiency = max(timeseries.statistical_inefficiency(column) for column in (first, second))
    resamples = bootstrap.bootstrap_landscape(
        first,
        second,
        table["replicate"].to_numpy(),
        landscape.fel,
        found.basin_map,
        found.states,
        {"only": timeseries.block_length_from_g(inefficiency, len(rows))},
        mode="resegment" if adjusted else "fixed",
        resegment_kwargs={"min_barrier": least_barrier},
    )
    states = pd.DataFrame(resamples.resegment_state_table if adjusted else resamples.state_table)
    suffix = "_resegmented" if adjusted else ""
    populations = states["population"].to_numpy()
    factor = stats.norm.ppf((1 + level) / 2) / stats.norm.ppf(0.975)
    low = populations + factor * (states[f"population_ci95_low{suffix}"].to_numpy() - populations)
    high = populations + factor * (states[f"population_ci95_high{suffix}"].to_numpy() - populations)
    minima = {state.label: (state.min_pc1, state.min_pc2) for state in found.states}
    return Basins(np.array([minima[label] for label in states["state"]]), populations, low, high)


def density_peaks(rows: np.ndarray, merging: float = 1.65) -> int:
    """dadapy's number of clusters, by the steps of its README. `merging` is its Z."""
    # Its extensions look up this alias of NumPy 1 when they are imported.
    with mock.patch.object(np, "float_", np.float64, create=True):
        from dadapy.data import Data

    with warnings.catch_warnings(action="ignore"):
        data = Data(np.asarray(rows, float), n_jobs=1)
        data.compute_distances(maxk=min(100, len(rows) - 1))
        data.compute_id_2NN()
        data.compute_density_PAk()
        data.compute_clustering_ADP(Z=merging)
    return int(data.N_clusters)


def hdbscan(rows: np.ndarray, *, allow_single_cluster: bool) -> int:
    """scikit-learn's number of clusters, which is zero if it calls every row noise."""
    from sklearn.cluster import HDBSCAN

    model = HDBSCAN(SMALLEST_CLUSTER, allow_single_cluster=allow_single_cluster, copy=True)
    return int(model.fit_predict(rows).max() + 1)


def tomato_prominence(rows: np.ndarray) -> float:
    """That of the second peak, which is huge if the graph of neighbours is in pieces."""
    from gudhi.clustering.tomato import Tomato

    tomato = Tomato(k=30).fit(rows)
    if len(tomato.max_weight_per_cc_) > 1:
        return 1e9
    return float(np.abs(np.diff(tomato.diagram_.reshape(-1, 2))).max(initial=0))


def splits(rows: np.ndarray) -> Splits:
    """Every peer that counts modes, on one sample."""
    from diptest import diptest

    return Splits(
        dip_p_value=float(diptest(rows[:, 0].astype(float))[1]),
        tomato_prominence=tomato_prominence(rows),
        hdbscan=hdbscan(rows, allow_single_cluster=False),
        hdbscan_allowing_one=hdbscan(rows, allow_single_cluster=True),
        density_peaks=density_peaks(rows),
    )
