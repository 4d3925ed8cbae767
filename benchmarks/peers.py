"""500 smoothed-bootstrap lines, by jaxband and by its peers, at equal accuracy."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxband as jb
from benchmarks import baselines, common
from benchmarks.common import START
from benchmarks.jobs import DRAWS, HORIZON, N

H = common.paper_bandwidth(N)
OPTIONS = {"method": jb.SmoothedBootstrap(), "bandwidth": H, "num_draws": DRAWS}

#: Seconds, and the error that nine lines in ten stay under.
Result = tuple[float, float]


class _Exact(jb.Gaussian):
    """Offers no lattice, so it gives the same draws by exact sums."""

    def lattice(self) -> None:
        return None


def _error(solve: Callable[[np.ndarray], np.ndarray]) -> float:
    """The error of a peer's evenly timed points, over ten samples."""
    gaps = []
    for seed in range(10):
        data = common.paper_rows(N, seed=seed)
        line, exact = solve(data), jb.gradient_line(jb.kde(data, bandwidth=H), START, HORIZON)
        times = np.linspace(0, HORIZON, len(line) + 1)[1:]
        gaps.append(np.linalg.norm(line - exact(times), axis=1).max())
    return float(np.quantile(gaps, 0.9))


def _numpy(data: np.ndarray) -> Result:
    wide = data.astype(float)
    time = common.seconds(lambda: baselines.numpy_draws(wide, H, START, HORIZON, 5), 1, False)
    return time * DRAWS / 5, _error(lambda x: baselines.numpy_line(x, H, START, HORIZON))


def _obvious(data: np.ndarray, allowed: float) -> tuple[int, Result]:
    """With the fewest steps that are accurate enough."""
    start = jnp.array(START)
    for steps in (5, 7, 10, 14, 20, 28, 40):
        error = _error(lambda x, k=steps: baselines.obvious_line(x, H, start, HORIZON, k))
        if error < allowed:
            break
    time = common.seconds(lambda: baselines.obvious_draws(data, H, start, HORIZON, steps, DRAWS), 1)
    return steps, (time, error)


def compare() -> str:
    """A table of warm times, and of errors as shares of the band's radius."""
    data, key = common.paper_rows(N), jax.random.key(0)

    def draws(**options: Any) -> jb.ErrorDraws:
        return jb.error_draws(key, data, START, HORIZON, **OPTIONS, **options)

    radius = float(jb.calibrate(draws(), 0.9, shape=jb.Constant()).radius[-1])
    by_counts = common.seconds(draws)
    # With uneven weights a resample is drawn row by row, as it is for the exact sums.
    uneven = np.resize([0.96, 1.04], N)
    by_rows = common.seconds(lambda: draws(weights=uneven))
    gaps = draws(weights=uneven).errors - draws(weights=uneven, kernel=_Exact()).errors
    gaps = np.linalg.norm(gaps, axis=-1).max(axis=1)
    steps, obvious = _obvious(data, 0.01 * radius)
    results = {
        "the paper's recipe in NumPy (5 draws timed, × 100)": _numpy(data),
        f"`gaussian_kde`, `grad`, `vmap`; {steps} Runge–Kutta steps": obvious,
        "jaxband, resampling row by row": (by_rows, np.quantile(gaps, 0.9)),
    }
    rows = [(name, f"{t:.3g}", f"{error / radius:.2%}") for name, (t, error) in results.items()]
    rows.append(("jaxband, drawing counts", f"{by_counts:.3g}", "—"))
    return common.table(("implementation", "s", "error / radius"), rows)
