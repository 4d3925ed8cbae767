"""The paper's four figures, drawn from this library's results."""

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import integrate, stats

import jaxband as jb
from benchmarks import common
from benchmarks.common import HORIZONS, SIZES, START

N = 10_000
BLUE, ORANGE, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
METHODS = {
    "SDE plug-in": (jb.PluginSDE(), BLUE),
    "smoothed bootstrap": (jb.SmoothedBootstrap(), ORANGE),
}


def _sample(seed: int) -> jax.Array:
    return common.paper_mixture().sample(jax.random.key(seed), N)


def _draws(seed: int, method: jb.Method) -> jb.ErrorDraws:
    options = {"method": method, "bandwidth": common.paper_bandwidth(N), "num_draws": 500}
    return jb.error_draws(jax.random.key(1000 + seed), _sample(seed), START, 25.0, **options)


def _landscape(ax: Axes) -> None:
    truth = common.paper_mixture()
    grid = np.stack(np.meshgrid(np.linspace(-3.2, 3.2, 120), np.linspace(-2, 2, 80)), axis=-1)
    ax.contour(*np.moveaxis(grid, -1, 0), truth.pdf(grid), 8, colors="0.7", linewidths=0.6)
    ax.plot(
        *np.asarray(jb.gradient_line(truth, START, 25.0).points).T, "k", zorder=6, label="truth"
    )
    ax.set_aspect("equal")


def _errors() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """100 estimated lines, and their exact and linearised errors at the horizons."""
    truth, times = common.paper_mixture(), np.linspace(0, 25, 251)
    true = np.asarray(jb.gradient_line(truth, START, 25.0)(times))
    hessians, gradients = np.asarray(truth.hessian(true)), np.asarray(truth.gradient(true))
    estimates = [jb.kde(_sample(s), bandwidth=common.paper_bandwidth(N)) for s in range(100)]
    lines = np.stack([jb.gradient_line(estimate, START, 25.0)(times) for estimate in estimates])
    noise = np.stack([estimate.gradient(true) for estimate in estimates]) - gradients

    def slope(t: float, z: np.ndarray) -> np.ndarray:
        k = round(10 * t)
        return (z.reshape(-1, 2) @ hessians[k] + noise[:, k]).ravel()

    linear = integrate.solve_ivp(slope, (0, 25), np.zeros(200), t_eval=HORIZONS, max_step=0.1).y
    exact = (lines - true)[:, np.searchsorted(times, np.array(HORIZONS) - 1e-9)]
    return lines, exact, linear.reshape(100, 2, -1).swapaxes(1, 2)


def _ellipse(ax: Axes, covariance: np.ndarray, color: str, style: str, label: str | None) -> None:
    angles = np.linspace(0, 2 * np.pi, 100)
    axes = np.linalg.cholesky(covariance * stats.chi2.ppf(0.9, 2))
    ax.plot(
        *axes @ [np.cos(angles), np.sin(angles)], style, color=color, linewidth=1.1, label=label
    )


def superposition(lines: np.ndarray) -> Figure:
    """Figure 1."""
    figure = Figure(figsize=(7, 4.6), layout="constrained")
    ax = figure.subplots()
    _landscape(ax)
    ax.plot(*lines.T, color=ORANGE, linewidth=0.6, alpha=0.4)
    ax.set_title("100 estimated lines and the true one (black), n = 10,000")
    return figure


def pointwise(exact: np.ndarray, linear: np.ndarray) -> Figure:
    """Figure 2."""
    figure, scale = (
        Figure(figsize=(13, 3.9), layout="constrained"),
        (N * common.paper_bandwidth(N) ** 3) ** 0.5,
    )
    draws = {
        name: [_draws(seed, method) for seed in range(3)] for name, (method, _) in METHODS.items()
    }
    for k, (ax, horizon) in enumerate(zip(figure.subplots(1, 4), HORIZONS, strict=True)):
        pair = scale * np.stack([exact[:, k], linear[:, k]])
        ax.plot(pair[..., 0], pair[..., 1], color="0.8", linewidth=0.5, zorder=0)
        for points, color, name in zip(
            pair, (PURPLE, GREEN), ("error", "linearised error"), strict=True
        ):
            ax.scatter(*points.T, s=7, color=color, label=name)
            _ellipse(ax, np.cov(points.T), color, "--", None)
        for name, (_, color) in METHODS.items():
            for seed, one in enumerate(draws[name]):
                ends = scale * np.asarray(one.until(horizon).errors[:, -1])
                _ellipse(ax, np.cov(ends.T), color, "-", None if seed else name)
        ax.set_title(f"T = {horizon:g}")
        ax.set_aspect("equal", "datalim")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def tubes() -> Figure:
    """Figure 3."""
    figure = Figure(figsize=(10, 4.8), layout="constrained")
    draws = [_draws(1, method) for method, _ in METHODS.values()]
    panels, low, high = figure.subplots(1, 2, sharex=True, sharey=True), START, START
    for ax, shape in zip(panels, (jb.Constant(), jb.Spherical()), strict=True):
        _landscape(ax)
        bands = [jb.calibrate(d, 0.9, shape=shape) for d in draws]
        jb.plot_band(bands, labels=list(METHODS), ax=ax)
        outlines = np.concatenate([patch.get_path().vertices for patch in ax.patches])
        low, high = np.minimum(low, outlines.min(axis=0)), np.maximum(high, outlines.max(axis=0))
        ax.set_title(f"90% bands, {type(shape).__name__}")
    ax.set(xlim=(low[0] - 0.2, high[0] + 0.2), ylim=(low[1] - 0.2, high[1] + 0.2))
    return figure


def coverage(cells: np.ndarray) -> Figure:
    """Figure 4, from coverages laid out as the paper's tables are."""
    figure = Figure(figsize=(12, 6), layout="constrained")
    names = [f"{m}, {s}" for m in ("linear bootstrap", "finite SDE") for s in ("raw", "spherical")]
    styles = [(color, style) for color in (ORANGE, BLUE) for style in ("o-", "s--")]
    cells = cells.reshape(len(SIZES), len(HORIZONS), 2, 4)
    for (kind, column), ax in np.ndenumerate(figure.subplots(2, 4, sharex=True, sharey=True)):
        for series, name, (color, style) in zip(
            cells[:, column, kind].T, names, styles, strict=True
        ):
            ax.plot(SIZES, series, style, color=color, label=name)
        ax.axhline(0.9, color="black", linewidth=0.7)
        ax.set(
            title=f"{('time-aligned', 'geometric')[kind]}, T = {HORIZONS[column]:g}", xticks=SIZES
        )
    figure.supylabel("coverage")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=4, title="by n"
    )
    return figure


def draw_all(cells: np.ndarray) -> None:
    """Save the four figures."""
    lines, exact, linear = _errors()
    figures = (superposition(lines), pointwise(exact, linear), tubes(), coverage(cells))
    for number, figure in enumerate(figures, start=1):
        figure.savefig(common.OUT / f"figure_{number}.png", dpi=110)
