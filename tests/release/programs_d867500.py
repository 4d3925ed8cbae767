"""Programs that a user could have written against release d867500, with named options only."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxband as jb
from tests.helpers import KEY, START, mixture, sample
from tests.release import record

# An offset, two units and a full metric, so that a slip in any conversion shows.
UNITS, OFFSET = np.array([30.0, 7.0]), np.array([500.0, -40.0])
METRIC = np.array([[1.3, 0.3], [0.3, 0.8]]) * np.outer(UNITS, UNITS) / 9
BANDWIDTH = np.array([[0.25, 0.05], [0.05, 0.2]]) * np.outer(UNITS, UNITS)
FROM = np.array([-0.7, 0.8]) * UNITS + OFFSET
WEIGHTS = np.random.default_rng(3).random(2000) + 0.5
NAMED = {"bandwidth": BANDWIDTH, "metric": METRIC, "weights": WEIGHTS, "num_points": 32}
HORIZON = 1.2e4
# Undocumented fields of the release, which docs/api.md never offered.
INTERNAL = {"origin", "whiten", "log_scale", "rows", "summary"}


def rows(n=2000, name="paper"):
    return sample(n, name) * UNITS + OFFSET


def _line(result, points):
    return {"times": result.times, "points": points - OFFSET, "status": result.status}


def _band(band, exact_covariance=True):
    values = _line(band, band.center) | {"bandwidth": band.bandwidth, "metric": band.metric}
    if exact_covariance:
        values |= {"outline": band.axes / band.critical_value, "covariance": band.covariance}
    error = float(band.critical_value_error / band.critical_value)
    return values | {
        "random radius": [float(band.radius.max()), error],
        "random volume": [float(band.volume), 2 * error],
    }


def estimates():
    points, values = rows()[:5], {}
    for name, density in {
        "plugin": jb.kde(rows(), weights=WEIGHTS),
        "triweight": jb.kde(rows(), bandwidth="normal_scale", kernel=jb.Triweight(4)),
    }.items():
        values |= {f"{name} {f}": getattr(density, f)(points) for f in ("pdf", "gradient")}
        values |= {f"{name} hessian": density.hessian(points), name: density.bandwidth}
    for n in (300, 2048, 5000, 20_000, 50_000):
        values[f"plugin, {n} rows"] = jb.select_bandwidth(rows(n, "skewed"))
    # The release took rounded values as they are, which now has to be asked for.
    raw = {"resolution": 0} if "resolution" in inspect.signature(jb.kde).parameters else {}
    values["plugin, rounded"] = jb.select_bandwidth(np.round(sample() * 2), **raw)
    return values


def lines():
    density, values = jb.kde(rows(), bandwidth=BANDWIDTH), {}
    for flow, horizon, metric in (
        ("gradient", None, METRIC),
        ("mean_shift", 5.0, METRIC),
        ("level", 1e-4, "std"),
    ):
        line = jb.gradient_line(density, FROM, horizon, flow=flow, metric=metric, num_points=16)
        values |= {f"{flow} {k}": v for k, v in _line(line, line.points).items()}
        values[f"{flow} between"] = line(float(line.times[-1]) / 7) - OFFSET
    truth = jb.gradient_line(mixture(), [START, [1.0, -2.0]], 9.0, metric=[2, 1], num_points=16)
    return values | {"truth": truth.points, "truth times": truth.times}


def linear():
    frame = pd.DataFrame(rows(), columns=["a", "b"])
    draws = jb.error_draws(KEY, frame, FROM, HORIZON, method=jb.LinearBootstrap(), **NAMED)
    values = {"pointwise": draws.pointwise_axes(0.9), "cut": draws.until(HORIZON / 3).covariance}
    for shape in (jb.Spherical(lambda t: 1 + t / 1e4), jb.Regularized(0.3), jb.MatrixWeighted()):
        band = jb.calibrate(draws, 0.9, shape=shape)
        values |= {f"{k} {type(shape).__name__}": v for k, v in _band(band).items()}
    return values | {"table": list(band.to_table())}


def stabilized():
    options = NAMED | {"method": jb.StabilizedBootstrap(), "kernel": jb.Gaussian(6)}
    options |= {"bandwidth": 3 * BANDWIDTH, "shape": jb.Studentized(), "coverage": "geometric"}
    return _band(jb.confidence_band(KEY, rows(), FROM, **options))


def _phi(density, x):
    return (1 + (x[0] - 480) ** 2 / 1e3) / jnp.sqrt(density.pdf(x))


def limit_sde():
    options = NAMED | {"method": jb.PluginSDE("limit"), "flow": _phi, "shape": jb.Constant()}
    return _band(jb.confidence_band(KEY, rows(), FROM, 150.0, **options))


def finite_sde():
    options = NAMED | {"method": jb.PluginSDE("finite"), "metric": "std", "shape": jb.Constant()}
    options |= {"bias_correction": True, "flow": "mean_shift", "kernel": jb.Gaussian(2)}
    draws = jb.error_draws(
        KEY, rows(), FROM, 0.4, **{k: options[k] for k in options.keys() - {"shape"}}
    )
    return _band(jb.calibrate(draws, 0.9, shape=jb.Constant())) | {"bias": draws.bias}


def bootstraps():
    values = {}
    for method in (jb.Bootstrap(), jb.SmoothedBootstrap("expected")):
        options = NAMED | {"method": method, "shape": jb.Constant(), "level": 0.8}
        band = jb.confidence_band(KEY, rows(), FROM, HORIZON, **options)
        values |= {f"{k} {type(method).__name__}": v for k, v in _band(band, False).items()}
    return values


def large_sample():
    options = {"bandwidth": 0.3, "method": jb.LinearBootstrap(), "shape": jb.Studentized()}
    band = jb.confidence_band(KEY, sample(50_000), [START, [1.0, -1.0]], 20.0, **options)
    return {"points": band.center, "times": band.times, "covariance": band.covariance}


class Narrow(jb.Kernel):
    reach = 8.0

    def profile(self, dimension, s, derivative):
        return 4**derivative * s.__array_namespace__().exp(-4 * s)

    def noise(self, key, dimension, count, dtype):
        return jax.random.normal(key, (dimension, count), dtype) / 2


class Mixed(jb.LinearBootstrap):
    """Reads all that a `Fit` offers, and adds a length in the data's units."""

    length: float = 0.5

    def draw(self, key, fit, num_draws):
        parts = [
            fit.points,
            fit.times[:, None] * fit.drift[:, 0],
            fit.propagate(jnp.ones((*fit.points.shape, 1)))[..., 0],
            jnp.sqrt(jnp.einsum("tata->ta", fit.noise_covariance())),
            jnp.sqrt(jnp.einsum("tata->ta", fit.noise_covariance(centred=False))),
            super().draw(key, fit, num_draws).covariance[:, 0],
        ]
        signs = jnp.linspace(-1, 1, num_draws - len(parts))[:, None, None]
        errors = jnp.concatenate([jnp.stack(parts), self.length * signs * jnp.ones_like(parts[0])])
        return jb.Process(errors)


class Tapered(jb.Shape):
    def axes(self, spread):
        deviation = jnp.sqrt(spread.covariance[:, 0, 1] ** 2 + spread.unit**2)
        return spread.balls(deviation + 1e-6 * spread.times + 0.01 * spread.fractions)


def subclasses():
    options = NAMED | {"kernel": Narrow(), "method": Mixed(), "bandwidth": 4 * BANDWIDTH}
    draws = jb.error_draws(KEY, rows(), FROM, HORIZON, **options)
    band = jb.calibrate(draws, 0.9, shape=Tapered())
    values = {f"part {k}": draws.errors[k] for k in range(7)}
    # These draws are largest at the first time, which follows the solver's first step.
    factor = band.critical_value
    axes = {"axes": band.radius / factor, "volume of axes": band.volume / factor**2}
    return values | axes | {"first radius": band.radius[1]}


def clusters():
    found = jb.modal_clusters(rows(1000), bandwidth=BANDWIDTH, metric=METRIC)
    confidence = found.bootstrap(KEY, points=FROM, num_draws=100, level=0.8)
    size = float(np.linalg.det(confidence.axes[0])) ** 0.5
    return {
        "modes": found.modes - OFFSET,
        "sizes": found.sizes,
        "labels": found.predict(rows(1000)[:60]),
        "pdf": found.density.pdf(FROM),
        "random ellipsoid": [size, 0.07],  # the error of a quantile of 100 draws of a χ
    }


def tuning():
    options = {"bandwidth": BANDWIDTH, "metric": METRIC, "steps": 3}
    tuned = jb.tune_bandwidth(rows(), FROM, HORIZON, **options)
    # Its pilot line has the bandwidth of the recipe, which may move.
    return {"first": tuned.history.parameters[0], "status": tuned.status}


PROGRAMS = [estimates, lines, linear, stabilized, limit_sde, finite_sde, bootstraps, large_sample]
PROGRAMS += [subclasses, clusters, tuning]


if __name__ == "__main__":
    names = record.interface({name: getattr(jb, name) for name in jb.__all__})
    offered = {name: names[name] for name in names if name.partition(".")[2] not in INTERNAL}
    record.write("d867500", offered, PROGRAMS)
