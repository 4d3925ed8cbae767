"""Programs that a user could have written against release 4b33861, with named options only.

They use what that release added: described data, joint bands, tests of modes, the scikit-learn
estimator, an `Estimator` of one's own, and serialised exports.
"""

import pathlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import export
from scipy import interpolate, signal

import jaxband as jb
from jaxband.sklearn import ModalClustering
from tests.helpers import KEY, sample
from tests.release import record

# JAX reads no export from a later version, nor from one that is over six months older.
EXPORTED_WITH = "0.7" if jax.__version_info__ < (0, 10) else "0.10"
EXPORT = record.FOLDER / f"4b33861_jax_{EXPORTED_WITH}.export"
# An offset and two units, so that a slip in any conversion shows.
UNITS = np.array([3.0, 2.0])
OFFSET = np.array([50.0, -4.0])
START = np.array([-0.7, 0.8]) * UNITS + OFFSET
LENGTHS = 0.5 * UNITS
HORIZON = 60.0
TIMES = HORIZON * np.array([0.1, 0.3, 0.6, 1.0])
NAMED = {
    "bandwidth": LENGTHS,
    "kernel": jb.Gaussian(2),
    "metric": UNITS,
    "method": jb.LinearBootstrap(),
    "shape": jb.Constant(),
    "level": 0.9,
    "num_points": 32,
}


def rows(n=1200):
    return sample(n) * UNITS + OFFSET


def _at_times(band, values):
    """The values at `TIMES`, since a band's own times follow the solver's steps."""
    return interpolate.PchipInterpolator(np.asarray(band.times), np.asarray(values))(TIMES)


def _radius(band):
    error = band.critical_value_error / band.critical_value
    return [float(band.radius.max()), float(error)]


def band_values(band):
    return {
        "points": _at_times(band, band.center - OFFSET),
        "covariance": _at_times(band, band.covariance),
        "bandwidth": band.bandwidth,
        "status": band.status,
        "random radius": _radius(band),
    }


def walls():
    """The line meets the wall early, and slides along it."""
    data = rows(2400)[rows(2400)[:, 1] > OFFSET[1] + 0.5]
    bounds = [None, (OFFSET[1] + 0.5, None)]
    start = OFFSET + np.array([-2.1, 1.0])
    density = jb.kde(data, bandwidth=LENGTHS, kernel=jb.Gaussian(2), bounds=bounds)
    options = NAMED | {"method": jb.Bootstrap(), "num_draws": 200, "num_points": 64, "level": 0.6}
    band = jb.confidence_band(KEY, data, start, HORIZON, bounds=bounds, **options)
    return {
        "pdf": density.pdf(OFFSET + np.array([[-4.0, 0.4], [-4.0, 0.5], [-4.0, 1.0], [3.0, 3.0]])),
        "points": _at_times(band, band.center - OFFSET),
        "status": band.status,
        "random radius": _radius(band),
    }


def groups_and_joint():
    """Each of 300 subjects is measured four times. Options name the table's columns."""
    noise = 0.3 * UNITS * np.random.default_rng(1).normal(size=(1200, 2))
    table = pd.DataFrame(np.repeat(rows(300), 4, axis=0) + noise, columns=["a", "b"])
    table["subject"] = np.repeat([f"s{k}" for k in range(300)], 4)
    table["weight"] = np.random.default_rng(2).random(1200) + 0.5
    starts = np.array([START, 2 * OFFSET - START, OFFSET - np.array([7.0, 2.0])])
    options = NAMED | {"groups": "subject", "weights": "weight", "joint": True, "num_draws": 4000}
    bands = jb.confidence_band(KEY, table, starts, HORIZON, **options)
    values = {f"{name} {k}": v for k in range(3) for name, v in band_values(bands[k]).items()}
    columns = bands.to_table()
    last = {name: column[31::32] for name, column in columns.items()}
    return values | {
        "columns": bands.columns,
        "table": list(columns),
        "table start": last["start"],
        "table time": last["time"],
        "table center": last["a_center"] - OFFSET[0],
        "table extent": (last["b_upper"] - last["b_lower"]) / last["radius"],
        "table ok": last["ok"],
    }


def serial():
    """A chain whose rows have the correlation 0.6 from one to the next."""
    steps = np.random.default_rng(3).normal(size=(3000, 2))
    chain = signal.lfilter([0.8], [1, -0.6], steps, axis=0) * UNITS + OFFSET
    return band_values(jb.confidence_band(KEY, chain, START, HORIZON, dependence="serial", **NAMED))


def rounded():
    data = np.round(rows(3000) / UNITS) * UNITS
    return band_values(jb.confidence_band(KEY, data, START, HORIZON, resolution=UNITS, **NAMED))


def _extrapolate(narrow, wide):
    return (4 * narrow - wide) / 3


class Extrapolated(jb.Estimator):
    """A Gaussian sum written out by hand, less the bias that a wider `KernelEstimator` shows."""

    sample: jb.Sample
    bandwidth: jax.Array
    wide: jb.KernelEstimator

    @classmethod
    def of(cls, sample, bandwidth, kernel):
        return cls(sample, bandwidth, jb.KernelEstimator.of(sample, 4 * bandwidth, kernel))

    def _heights(self, x, points):
        """For a bandwidth that is diagonal, in two columns."""
        lengths = jnp.sqrt(jnp.diagonal(self.bandwidth))
        gaps = (points - x[:, None]) / lengths[:, None]
        return jnp.exp(-jnp.sum(gaps**2, axis=0) / 2) / (2 * jnp.pi * lengths.prod())

    def jet(self, x, order):
        if x.ndim > 1:
            return jax.vmap(lambda one: self.jet(one, order))(x)

        def summand(points, weights, squares):
            def value(y):
                return self._heights(y, points) @ weights

            derivatives = (value, jax.jacfwd(value), jax.jacfwd(jax.jacfwd(value)))
            return jb.Jet(*(part(self.sample.wrap(x)) for part in derivatives[: order + 1]))

        return jax.tree.map(_extrapolate, self.sample.total(summand), self.wide.jet(x, order))

    def influence(self, x, response):
        narrow = jb.KernelEstimator.of(self.sample, self.bandwidth).influence(x, response)
        wide = self.wide.influence(x, response)
        return lambda points: _extrapolate(narrow(points), wide(points))

    def scale(self, x):
        return self.bandwidth

    def refit(self, sample):
        return Extrapolated(sample, self.bandwidth, self.wide.refit(sample))


def own_estimator_with_a_period():
    """The line runs over the seam, which lies just short of the mode."""
    low = OFFSET[0] - 3.0
    data = rows()
    data[:, 0] = low + (data[:, 0] - low) % 18
    options = NAMED | {"estimator": Extrapolated.of, "periodic": [(low, low + 18), None]}
    band = jb.confidence_band(KEY, data, START, HORIZON, **options)
    shifted = np.asarray(band.center) + np.array([[[18, 0]], [[9, 0]]])
    return band_values(band) | {"contains": band.contains(shifted)}


@jax.jit
def _of_a_sample(points, weights, squares):
    own = jb.Sample.of(points, weights, squares)

    def mean(sample):
        return sample.total(lambda points, weights, squares: points @ weights)

    estimate = jb.KernelEstimator.of(own, jnp.array([[0.3, 0.1], [0.1, 0.2]]), jb.Triweight(2))
    means = jax.vmap(lambda key: mean(own.resample(key)))(jax.random.split(KEY, 800))
    return {
        "count": own.count,
        "dimension": own.dimension,
        "effective count": own.effective_count,
        "mean": mean(own),
        "squares": own.total(lambda points, weights, squares: points**2 @ squares),
        "covariance": own.covariance(lambda points: points + 1),
        "uncentred": own.covariance(lambda points: points + 1, centred=False),
        "wrapped": own.wrap(points[:, 0]),
        "hessian": estimate.jet(points[:, 0], 2).hessian,
        "random deviation": jnp.array([means[:, 0].std(), 1 / np.sqrt(2 * 800)]),
    }


def own_sample():
    weights = np.random.default_rng(4).random(200) + 0.5
    weights /= weights.sum()
    return _of_a_sample(sample(200).T, weights, 3 * weights**2)


def significant_clusters():
    data = rows(600)
    options = {"bandwidth": 0.4 * UNITS, "metric": UNITS}
    found = jb.modal_clusters(data, **options)
    real = found.significant(KEY, 0.95)
    model = ModalClustering(level=0.95, **options).fit(data)
    return {
        "all sizes": found.sizes,
        "sizes": real.sizes,
        "modes": real.modes - OFFSET,
        "saddle": real.saddles[1] - OFFSET,
        "parents": real.parents,
        "kept": np.asarray(real.p_values) < 0.05,
        "labels": real.labels[:60],
        "model labels": model.labels_[:60],
        "model centers": model.cluster_centers_ - OFFSET,
        "model columns": model.columns_,
        "model sizes": model.clusters_.sizes,
        "model predictions": model.predict([START, 2 * OFFSET - START]),
    }


def _write_export():
    """A function that returns a line and a band as constants, so that the file stays small."""
    table = pd.DataFrame(rows(), columns=["a", "b"])
    bounds = {"b": (-20.0, None)}
    density = jb.kde(table, bandwidth=LENGTHS, bounds=bounds)
    line = jb.gradient_line(density, START, HORIZON, metric=UNITS, num_points=8)
    band = jb.confidence_band(KEY, table, START, HORIZON, **NAMED)
    results = jax.device_get((line, band))
    exported = export.export(jax.jit(lambda: results), platforms=["cpu", "cuda"])()
    EXPORT.write_bytes(exported.serialize())


def stored_export():
    line, band = export.deserialize(bytearray(EXPORT.read_bytes())).call()
    shifted = np.asarray(band.center) + np.array([[[0, 0]], [[0, 3]]])
    return {
        "line times": line.times,
        "line points": line.points - OFFSET,
        "line between": line(TIMES) - OFFSET,
        "line message": line.message,
        "times": band.times,
        "center": band.center - OFFSET,
        "axes": band.axes,
        "volume": band.volume,
        "contains": band.contains(shifted),
        "table": list(band.to_table()),
        "text": repr(band).splitlines()[0],
    }


PROGRAMS = [
    walls,
    groups_and_joint,
    serial,
    rounded,
    own_estimator_with_a_period,
    own_sample,
    significant_clusters,
    stored_export,
]


if __name__ == "__main__" and sys.argv[1:] == ["export"]:
    _write_export()
elif __name__ == "__main__":
    page = (pathlib.Path(jb.__file__).parents[1] / "docs" / "api.md").read_text()
    record.write("4b33861", record.documented(page, r"\(([\w ]+)\)"), PROGRAMS)
