"""Programs that a user could have written against release 9163855.

They use what that release added or first documented: counts, landscapes and comparisons, solvers
of one's own, derivatives under named options, and exports that return draws and lines.
"""

import pathlib
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import export

import jaxband as jb
from tests.helpers import KEY
from tests.release import record
from tests.release.programs_4b33861 import (
    EXPORTED_WITH,
    HORIZON,
    LENGTHS,
    NAMED,
    OFFSET,
    START,
    TIMES,
    UNITS,
    band_values,
    rows,
)

EXPORT = record.FOLDER / f"9163855_jax_{EXPORTED_WITH}.export"
DRAWN = {name: value for name, value in NAMED.items() if name not in ("shape", "level")}


def counts():
    data = rows(400)
    repeats = np.random.default_rng(5).integers(1, 6, len(data))
    band = jb.confidence_band(KEY, data, START, HORIZON, counts=repeats, **NAMED)
    return band_values(band) | {"pdf": jb.kde(data, bandwidth=LENGTHS, counts=repeats).pdf(START)}


def own_solvers():
    density = jb.kde(rows(), bandwidth=LENGTHS)
    line = jb.gradient_line(density, START, HORIZON, metric=UNITS, solver=diffrax.Tsit5())
    options = NAMED | {"method": jb.PluginSDE("limit", solver=diffrax.ShARK()), "num_points": 16}
    band = jb.confidence_band(KEY, rows(), START, HORIZON / 10, **options)
    error = float(band.critical_value_error / band.critical_value)
    return {"line": line(TIMES) - OFFSET, "random radius": [float(band.radius.max()), error]}


def resampled_spread():
    """The standard deviation of n normal draws has the relative error 1/√(2n)."""
    draws = jb.error_draws(KEY, rows(), START, HORIZON, **DRAWN | {"method": jb.Bootstrap()})
    deviations = np.asarray(draws.errors)[:, -1].std(axis=0)
    return {f"random deviation {k}": [value, 2000**-0.5] for k, value in enumerate(deviations)}


def derivatives():
    """Of what no random number enters: the line to its mode, its times and its covariance."""

    def summary(start, lengths):
        draws = jb.error_draws(KEY, rows(500), start, **DRAWN | {"bandwidth": lengths})
        return {
            "end": draws.center[-1],
            "mean point": draws.center.mean(axis=0),
            "log horizon": jnp.log(draws.times[-1]),
            "log variance": jnp.log(jnp.trace(draws.covariance.mean(axis=0))),
        }

    slopes = jax.jit(jax.jacfwd(summary, (0, 1)))(START, LENGTHS)
    return {f"slope of {name}": np.stack(parts) for name, parts in slopes.items()}


def landscape_and_comparison():
    """Two clusters so far apart that any rule finds them."""
    rng = np.random.default_rng(6)
    table = pd.DataFrame(rng.normal(size=(900, 2)), columns=["a", "b"])
    table.loc[:299, "a"] += 12
    table["arm"] = np.where(rng.random(900) < 0.3 + 0.3 * (table["a"] > 6), "treated", "control")
    land = jb.landscape(KEY, table[["a", "b"]], 0.9)
    found = jb.compare_shares(KEY, table, "arm", 0.9)
    return {
        "shares": np.stack(land.shares),
        "open barrier": np.isinf(land.barriers.high),
        "landscape table": list(land.to_table()),
        "path coverage": land.path(0, 1).coverage,
        "conditions": found.conditions.tolist(),
        "condition shares": np.stack(found.shares),
        "differences": np.stack(found.differences),
        "comparison table": list(found.to_table()),
    }


def _write_export():
    """A function that returns its results as constants, so that the file stays small."""
    table = pd.DataFrame(rows(), columns=["a", "b"])
    density = jb.kde(table, bandwidth=LENGTHS)
    starts = np.array([START, 2 * OFFSET - START])
    lines = jb.gradient_line(density, starts, flow="mean_shift", metric=UNITS, num_points=8)
    options = DRAWN | {"method": jb.PluginSDE(), "num_points": 8, "num_draws": 100}
    draws = jb.error_draws(KEY, table, START, HORIZON, **options)
    results = jax.device_get((lines, draws))
    exported = export.export(jax.jit(lambda: results), platforms=["cpu", "cuda"])()
    EXPORT.write_bytes(exported.serialize())


def stored_export():
    lines, draws = export.deserialize(bytearray(EXPORT.read_bytes())).call()
    band = jb.calibrate(draws.until(HORIZON / 2), 0.8, shape=jb.Regularized(0.1))
    return {
        "line times": lines.times,
        "line points": lines.points - OFFSET,
        "line between": lines([0.1, 0.5, 2.0, 1e3]) - OFFSET,
        "second line": lines[1](0.3) - OFFSET,
        "columns": draws.columns,
        "errors": draws.errors[:3],
        "pointwise": draws.pointwise_axes(0.9),
        "center": band.center - OFFSET,
        "radius": band.radius,
    }


PROGRAMS = [
    counts,
    own_solvers,
    resampled_spread,
    derivatives,
    landscape_and_comparison,
    stored_export,
]


if __name__ == "__main__" and sys.argv[1:] == ["export"]:
    _write_export()
elif __name__ == "__main__":
    pages = (pathlib.Path(jb.__file__).parents[1] / "docs" / "api").glob("*.md")
    reference = "".join(page.read_text() for page in pages)
    record.write("9163855", record.documented(reference, r"` <!--(.*?)-->"), PROGRAMS)
