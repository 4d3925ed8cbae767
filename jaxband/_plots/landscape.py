"""The pictures of a landscape."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxband._api.landscape import Landscape
from jaxband._clusters.tree import spanning
from jaxband._landscape.paths import free_energy, lengths_along
from jaxband._plots import background, canvas
from jaxband._plots.clusters import draw_clusters
from jaxband._plots.outline import outline, project
from jaxband._status import BandWarning

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_GRID = 80


def _require_landscape(land: object) -> None:
    if not isinstance(land, Landscape):
        raise ValueError(f"land must come from landscape, not be a {type(land).__name__}.")


def _neighbours(land: Landscape) -> list[list[int]]:
    """The pairs of clusters that the highest passes join."""
    if land.passes is None:
        return []
    partition = land.clusters.partition
    pairs = partition.owners[land.passes.saddles.pairs]
    return pairs[spanning(pairs, land.passes.saddles.levels, len(partition.kept))].tolist()


def _draw_path(ax: "Axes", land: Landscape, ends: list[int], pair: list[int]) -> None:
    """With its copies a period away, so that it comes back in where it leaves the picture."""
    from matplotlib import patches, path

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BandWarning)  # The picture shows it, by dashes.
        band = land.path(*ends)
    style = "-" if band.ok else "--"
    limits = band.frame.limits()[:, pair]
    for shift in band.frame.outward.on_host(land.clusters.ascent.relief.domain.shifts()):
        center = (np.asarray(band.center, np.float64) + shift)[:, pair]
        ax.plot(*center.T, color="black", linewidth=1.4, linestyle=style, zorder=4)
        if np.isfinite(band.axes).all():
            tube = path.Path(*outline(center, project(band.axes, pair), limits))
            shade = {"facecolor": (1, 1, 1, 0.55), "edgecolor": "black", "linewidth": 0.6}
            ax.add_patch(patches.PathPatch(tube, linestyle=style, zorder=3.5, **shade))


def _draw_energy(ax: "Axes", land: Landscape, pair: list[int]) -> None:
    """Contours of −log f above its least, down to where a row or so is left."""
    density, partition = land.clusters.density, land.clusters.partition
    across = np.stack(
        np.meshgrid(*(np.linspace(*ends, _GRID) for ends in (ax.get_xlim(), ax.get_ylim())))
    )
    heights = np.asarray(density.pdf(np.moveaxis(across[np.argsort(pair)], 0, -1)), np.float64)
    energies = np.log(heights.max() / np.maximum(heights, 1e-300))
    assert partition.tests is not None
    peaks = partition.tests.peaks.of(partition.kept)
    log_rows = land.clusters.ascent.relief.log_rows(
        peaks.levels + peaks.log_lightness, peaks.widths
    )
    top = max(float(np.max(peaks.levels.max() - peaks.levels + log_rows)), 2)
    contours = ax.contour(
        *across, energies.clip(max=top), 8, cmap="gray", vmax=1.4 * top, linewidths=0.8, zorder=3
    )
    bar = ax.figure.colorbar(contours, ax=ax, label="free energy, −log f")
    bar.lines[0].set_linewidth(5)


def plot_landscape(
    land: Landscape, *, columns: Sequence[int | str] = (0, 1), ax: "Axes | None" = None
) -> "Axes":
    """Draw the basins with their shares, the saddles, and the paths over those with their bands.

    A star marks a mode, and a cross a saddle. A path that is not ok is dashed, and none leads to a
    basin that is not proven. Two columns get contours of free energy. One is drawn under its
    density, and has no paths.

    Args:
        land: from `landscape`.
        columns: the two columns to show, by name or position.
        ax: the matplotlib axes to draw on, or None for a new figure.

    Example:
        >>> noise = jax.random.normal(jax.random.key(0), (600, 2))
        >>> land = jb.landscape(jax.random.key(1), noise.at[:200, 0].add(5.0))
        >>> len(jb.plot_landscape(land).texts)  # a label for each basin
        2
    """
    _require_landscape(land)
    clusters = land.clusters
    ax, _ = draw_clusters(clusters, None, columns, ax)
    declared = background.declared_for(clusters.density.frame, clusters.density.header, {})
    dimension = len(declared.steps)
    pair = (
        [0] if dimension == 1 else canvas.choose_columns(ax, columns, clusters.columns, dimension)
    )
    for column, limits in zip(pair, ("xlim", "ylim"), strict=False):
        if (period := declared.intervals(column)[1]) is not None:
            ax.set(**{limits: tuple(map(float, period))})
    if dimension == 2:
        _draw_energy(ax, land, pair)
    view = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    modes = np.asarray(clusters.modes, np.float64)
    saddles = np.asarray(clusters.saddles, np.float64)[np.asarray(clusters.parents) >= 0]
    points = np.vstack([modes, saddles])
    if modes.shape[1] == 1:
        points = np.column_stack([points, clusters.density.pdf(points)])
    else:
        points = points[:, pair]
        for ends in _neighbours(land):
            if np.asarray(land.proven)[ends].all():
                _draw_path(ax, land, ends, pair)
    ax.plot(*points[len(modes) :].T, "X", color="black", markeredgecolor="white", ms=10, zorder=5)
    ax.set(**view)
    for k, share in enumerate(np.asarray(land.shares.value)):
        text = f"{k}: {share:.1%}" if share >= 0.001 else f"{k}: {share:.1e}"
        canvas.label(ax, text, points[k], canvas.basin_color(k), np.delete(points, k, axis=0))
    return ax


def plot_profile(land: Landscape, start: int, end: int, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the free energy −log f along the path between two modes, with a simultaneous band.

    It is measured from the first mode. In an empty valley the curve is dashed, and its band has no
    top. A numbered star marks each mode on the way.

    Args:
        land: from `landscape`.
        start, end: the numbers of the two modes.
        ax: the matplotlib axes to draw on, or None for a new figure.

    Example:
        >>> noise = jax.random.normal(jax.random.key(0), (600, 2))
        >>> land = jb.landscape(jax.random.key(1), noise.at[:200, 0].add(5.0))
        >>> jb.plot_profile(land, 0, 1).get_ylabel()
        'free energy, −log f'
    """
    _require_landscape(land)
    path = land.route(start, end)
    assert land.passes is not None and land.valleys is not None
    ax = canvas.axes_or_new(ax)
    lengths = float(land.clusters.density.frame.outward.length) * lengths_along(path.points)
    energies, low, high = free_energy(land.passes, path.points, land.own_level)

    # The path has two halves for each saddle. Beside an empty one, rows say little of the middle.
    places = np.linspace(0, len(path.crossed), len(lengths), endpoint=False)
    empty = land.valleys.empty[path.crossed][places.astype(int)] & (np.abs(places % 1 - 0.5) < 0.25)
    color = "0.25"
    top = 1.15 * high.max()
    if empty.any():
        low = np.where(empty, np.minimum(low, float(land.barriers.low[start, end])), low)
        ax.set_ylim(low.min() - top / 20, top)
    label = f"{100 * land.level:g}% band"
    ax.fill_between(
        lengths, low, np.where(empty, top, high), color=color, alpha=0.25, lw=0, label=label
    )
    ax.plot(lengths, energies, color=color, linestyle="--")
    ax.plot(lengths, np.where(empty, np.nan, energies), color=color)
    partition, relief = land.clusters.partition, land.clusters.ascent.relief
    passed = np.unique(land.passes.saddles.pairs[path.crossed])
    for k in np.flatnonzero(np.isin(partition.kept, passed)):
        j = np.linalg.norm(
            relief.steps(partition.modes[partition.kept[k]], path.points), axis=1
        ).argmin()
        place, own = np.array([lengths[j], energies[j]]), canvas.basin_color(k)
        ax.plot(*place, "*", color=own, markersize=14, zorder=5)
        canvas.label(ax, str(k), place, own, np.column_stack([lengths, energies]))
    ax.set_xlabel(f"length along the path from mode {start} to mode {end}")
    ax.set_ylabel("free energy, −log f")
    ax.legend()
    return ax
