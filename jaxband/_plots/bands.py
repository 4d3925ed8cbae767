"""Pictures of bands and of draws."""

import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from jaxtyping import PyTree

from jaxband._api.band import Band
from jaxband._api.draws import ErrorDraws
from jaxband._inputs.declared import Declared
from jaxband._inputs.options import as_count
from jaxband._plots import background, canvas
from jaxband._plots.outline import outline, project
from jaxband._status import Status
from jaxband._types import ArrayLike, Data, DataOptions, Intervals, Labels, Steps

if TYPE_CHECKING:
    from matplotlib.axes import Axes

R = TypeVar("R", Band, ErrorDraws)


def _each(
    results: R | Sequence[R], kind: type[R], labels: Sequence[str] | None
) -> list[tuple[R, str, str | None]]:
    """Single results, each with a colour and a label, from one, a batch or a list."""

    def flatten(result: PyTree) -> Iterator[R]:
        if isinstance(result, list | tuple) or np.ndim(getattr(result, "status", 0)):
            for part in result:
                yield from flatten(part)
        elif isinstance(result, kind):
            yield result
        else:
            maker = "confidence_band or calibrate" if kind is Band else "error_draws"
            raise ValueError(f"This plot takes the result of {maker}, not {type(result).__name__}.")

    singles = list(flatten(results))
    names: list[str | None] = [None] * len(singles)
    if labels is not None:
        names = [labels] if isinstance(labels, str) else list(labels)
    if not singles or len(names) != len(singles):
        raise ValueError(
            f"There are {len(singles)} to draw, and {len(names)} labels. Give one label for each."
        )
    for k, single in enumerate(singles):
        if not single.ok:
            names[k] = f"{names[k] or ''} (not ok: {Status(int(single.status)).name})".strip()
    return list(zip(singles, itertools.cycle(canvas.COLORS), names, strict=False))


def _legend(ax: "Axes") -> None:
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend().get_texts():
            text.set(parse_math=False, usetex=False)


def _prepare(
    ax: "Axes", first: R, data: Data | None, columns: Sequence[int | str], given: DataOptions
) -> tuple[list[int], Declared]:
    """Label the axes and draw the data. Returns the two columns, and the walls and periods."""
    center = np.asarray(first.center, np.float64)
    pair = canvas.choose_columns(ax, columns, first.columns, center.shape[-1])
    declared = background.declared_for(first.frame, first.header, given)
    if data is not None:
        middle = (center.min(axis=0) + center.max(axis=0))[pair] / 2
        background.draw_data(ax, data, given, declared, first.header, pair, middle)
    return pair, declared


def plot_band(
    band: Band | Sequence[Band],
    data: Data | None = None,
    *,
    columns: Sequence[int | str] = (0, 1),
    labels: Sequence[str] | None = None,
    ax: "Axes | None" = None,
    weights: ArrayLike | str | None = None,
    replicate_weights: ArrayLike | None = None,
    counts: ArrayLike | str | None = None,
    bounds: Intervals | None = None,
    periodic: Intervals | None = None,
    groups: Labels | None = None,
    dependence: str | None = None,
    resolution: Steps | None = None,
) -> "Axes":
    """Draw bands as outlines, each with a circle at its start and a star at its end.

    The arguments that are not listed are those of `confidence_band`, and serve the contours. Walls
    and periods are the band's own unless you pass others. The result is the matplotlib `Axes`.

    Args:
        band: a `Band` of one or several starts, or a list of them. One that is not ok is dashed.
        data: rows to show underneath, with contours of their density.
        columns: the two columns, by name or position, that the tube is projected on.
        labels: one legend entry for each band.
        ax: the matplotlib axes to draw on, or None for a new figure.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> band = jb.confidence_band(jax.random.key(1), data, [1.0, 0.5])
        >>> ax = jb.plot_band(band, data, labels=["95% band"])
        >>> ax.get_legend_handles_labels()[1]
        ['95% band']
    """
    bands, ax = _each(band, Band, labels), canvas.axes_or_new(ax)
    from matplotlib import colors, patches, path

    given = DataOptions(weights=weights, bounds=bounds, periodic=periodic, groups=groups)
    given["replicate_weights"] = replicate_weights
    given |= DataOptions(counts=counts, dependence=dependence, resolution=resolution)
    pair, declared = _prepare(ax, bands[0][0], data, columns, given)
    for one, color, label in bands:
        center = np.asarray(one.center, np.float64)[:, pair]
        if np.isfinite(one.axes).all():
            limits = one.frame.limits()[:, pair]
            tube = path.Path(*outline(center, project(one.axes, pair), limits))
            style = {"facecolor": colors.to_rgba(color, 0.25), "ls": "-" if one.ok else "--"}
            ax.add_patch(patches.PathPatch(tube, edgecolor=color, zorder=3, **style))
        ax.plot(*center.T, color=color, label=label, zorder=4)
        canvas.mark_ends(ax, center, color)
    background.draw_walls(ax, declared, pair)
    _legend(ax)
    return ax


def plot_draws(
    draws: ErrorDraws,
    data: Data | None = None,
    *,
    count: int = 100,
    columns: Sequence[int | str] = (0, 1),
    ax: "Axes | None" = None,
    weights: ArrayLike | str | None = None,
    replicate_weights: ArrayLike | None = None,
    counts: ArrayLike | str | None = None,
    bounds: Intervals | None = None,
    periodic: Intervals | None = None,
    groups: Labels | None = None,
    dependence: str | None = None,
    resolution: Steps | None = None,
) -> "Axes":
    """Draw the estimated line, and that line plus each of the first `count` simulated errors.

    The other arguments are those of `plot_band`.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> options = dict(bandwidth=0.5, method=jb.LinearBootstrap())
        >>> draws = jb.error_draws(jax.random.key(1), data, [1.0, 0.5], 10.0, **options)
        >>> ax = jb.plot_draws(draws, count=30)
        >>> len(ax.collections[0].get_paths())
        30
    """
    sets, ax = _each(draws, ErrorDraws, None), canvas.axes_or_new(ax)
    from matplotlib.collections import LineCollection

    count = as_count(count, "count", 1)
    given = DataOptions(weights=weights, bounds=bounds, periodic=periodic, groups=groups)
    given["replicate_weights"] = replicate_weights
    given |= DataOptions(counts=counts, dependence=dependence, resolution=resolution)
    pair, declared = _prepare(ax, sets[0][0], data, columns, given)
    for one, color, label in sets:
        center = np.asarray(one.center, np.float64)[:, pair]
        lines = center + np.asarray(one.errors)[:count, :, pair]
        ax.add_collection(LineCollection(list(lines), colors=color, linewidths=0.6, alpha=0.3))
        ax.plot(*center.T, color="black", label=label, zorder=4)
        canvas.mark_ends(ax, center, "black")
    background.draw_walls(ax, declared, pair)
    _legend(ax)
    return ax


def plot_width(
    band: Band | Sequence[Band], *, labels: Sequence[str] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the radius of bands against time; the arguments are those of `plot_band`.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> band = jb.confidence_band(jax.random.key(1), data, [1.0, 0.5])
        >>> jb.plot_width(band).get_ylabel()
        'radius'
    """
    bands, ax = _each(band, Band, labels), canvas.axes_or_new(ax)
    for one, color, label in bands:
        ax.plot(one.times, one.radius, "-" if one.ok else "--", color=color, label=label)
    ax.update_datalim([(0, 0)])
    ax.set(xlabel="time", ylabel="radius")
    ax.autoscale_view()
    _legend(ax)
    return ax
