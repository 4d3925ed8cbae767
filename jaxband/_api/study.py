"""Coverage by simulation from a known density."""

import dataclasses
from collections.abc import Sequence
from typing import Unpack, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxband._api.band import band_of, holds
from jaxband._api.choices import DrawOptions, Estimation
from jaxband._api.confidence import as_target
from jaxband._api.density import Density
from jaxband._api.kde import estimate
from jaxband._api.line import Line, gradient_line
from jaxband._api.request import Request, as_request
from jaxband._inference.calibration import Target
from jaxband._inference.shapes import Ellipsoidal, Shape
from jaxband._inputs import options as checks
from jaxband._inputs.header import Header
from jaxband._inputs.points import as_starts
from jaxband._sample.dataset import Dataset
from jaxband._sample.frame import Magnitude
from jaxband._sample.sample import Sample
from jaxband._status import failed
from jaxband._types import DataOptions, Points
from jaxband._xla.batching import Schedule, chunk_size, map_chunks, map_on_host
from jaxband._xla.control import compiled, select

# Trials between two updates of the progress bar, unless more fit on the device at once.
_BATCH = 10


@dataclasses.dataclass(frozen=True, repr=False)
class CoverageStudy:
    """The result of `coverage_study`. Print it for a table.

    Each summary, such as `time_aligned`, has a row for each horizon and a column for each shape.
    It holds NumPy arrays and is not a pytree, so it cannot pass through `jit`.

    Attributes:
        horizons: as given.
        shapes: as given.
        level: the nominal level.
        held: `(trials, horizons, shapes)`, whether each band held the true line at every time.
        held_trace: whether its tube held the true line's path, whatever the timing.
        largest_radius: each band's largest radius.
        status: each band's `Status` code.

    Example:
        >>> truth = jb.GaussianMixture([1.0], [[0.0, 0.0]], [[[1.0, 0.0], [0.0, 1.0]]])
        >>> options = dict(bandwidth=0.3, method=jb.LinearBootstrap(), trials=20, progress=False)
        >>> study = jb.coverage_study(jax.random.key(0), truth, [1.0, 0.5], 1000, [2, 5], **options)
        >>> study.held.shape, study.median_radius.shape
        ((20, 2, 1), (2, 1))
    """

    horizons: tuple[float | None, ...]
    shapes: tuple[Shape, ...]
    level: float
    held: np.ndarray
    held_trace: np.ndarray
    largest_radius: np.ndarray
    status: np.ndarray

    def _error(self, share: np.ndarray) -> np.ndarray:
        return np.sqrt(share * (1 - share) / len(self.held))

    @property
    def time_aligned(self) -> Float[np.ndarray, "horizons shapes"]:
        """The share of bands that held the line at every time. One with no numbers is a miss."""
        return self.held.mean(axis=0)

    @property
    def time_aligned_error(self) -> Float[np.ndarray, "horizons shapes"]:
        """The Monte Carlo standard error of `time_aligned`."""
        return self._error(self.time_aligned)

    @property
    def geometric(self) -> Float[np.ndarray, "horizons shapes"]:
        """The share of tubes that held the line's path, whatever the timing."""
        return self.held_trace.mean(axis=0)

    @property
    def geometric_error(self) -> Float[np.ndarray, "horizons shapes"]:
        """The Monte Carlo standard error of `geometric`."""
        return self._error(self.geometric)

    @property
    def median_radius(self) -> Float[np.ndarray, "horizons shapes"]:
        """The median over trials of the largest radius."""
        return np.median(np.nan_to_num(self.largest_radius, nan=np.inf), axis=0)

    @property
    def flagged(self) -> Float[np.ndarray, "horizons shapes"]:
        """The share of bands that were not ok."""
        return (self.status != 0).mean(axis=0)

    def __repr__(self) -> str:
        lines = [
            f"Coverage at level {self.level:g}, {len(self.held)} trials",
            f"{'horizon':>9}  {'shape':<15} {'time-aligned':<14} {'geometric':<14} radius  flagged",
        ]
        for cell in np.ndindex(self.time_aligned.shape):
            horizon, shape = self.horizons[cell[0]], type(self.shapes[cell[1]]).__name__
            lines.append(
                f"{'mode' if horizon is None else f'{horizon:g}':>9}  {shape:<15} "
                f"{self.time_aligned[cell]:.3f} ± {self.time_aligned_error[cell]:.3f}  "
                f"{self.geometric[cell]:.3f} ± {self.geometric_error[cell]:.3f}  "
                f"{self.median_radius[cell]:<7.3g} {self.flagged[cell]:.1%}"
            )
        return "\n".join(lines)


@compiled
def _trials(
    numbers: Int[Array, " batch"],
    request: Request,
    estimation: Estimation,
    truth: tuple[Density, Line, int],
    horizons: Magnitude,
    targets: tuple[Target, ...],
) -> tuple[Array, ...]:
    """The records of the numbered trials. `truth` is the density, its line and the sample size."""
    density, line, count = truth
    weights = jnp.full(count, 1 / count, density.origin.dtype)
    true_rest = line.frame.outward(line.trajectory.points)

    def trial(number: Array) -> tuple[Array, ...]:
        first, second = jax.random.split(jax.random.fold_in(jax.random.clone(request.key), number))
        sample = Sample.of(density.frame.outward(density.draw_in_frame(first, count)).T, weights)
        dataset = Dataset(sample, density.origin, density.status)
        own = dataclasses.replace(request, key=second, density=estimate(dataset, *estimation))
        draws, frame, last = own.draw(request.starts, Schedule())

        def judge(horizon: Magnitude) -> tuple[Array, ...]:
            to_mode = horizon.exponent == jnp.inf
            # Past the estimated line's arrival, its last cross-section stands for the band.
            horizon = select(horizon.ratio(last) < 1, horizon, last)
            cut, cells = draws.until(horizon.ratio(last)), []
            fractions = cut.trajectory.fractions * horizon.ratio(line.horizon)
            true = line.frame.outward(jax.vmap(line.trajectory.at)(fractions))
            is_passed = line.trajectory.fractions < fractions[-1]
            rest = jnp.where(to_mode & ~is_passed[:, None], true_rest, true[-1])
            for target in targets:
                band = band_of(cut, frame, horizon, target)
                tube = (frame.outward.linear, cut.trajectory.points, band.axes)
                end, last_axes = (part[-1:].repeat(len(rest), 0) for part in tube[1:])
                last_section = (tube[0], end, last_axes)
                slack = 0 * true[:1]
                held = (
                    holds(tube, true, slack, True) & holds(last_section, rest, slack, True),
                    holds(tube, jnp.vstack([true, rest]), slack, False),
                )
                cells.append((*held, band.radius.max(), band.status))
            return tuple(map(jnp.stack, zip(*cells, strict=True)))

        return jax.lax.map(judge, horizons)

    cost = count * request.problem.num_points * len(density.origin) + request.num_draws * 256
    return map_chunks(trial, numbers, chunk_size(cost), Schedule(request.mesh))


def coverage_study(  # type: ignore[misc]  # `progress` is the study's own
    key: PRNGKeyArray,
    truth: Density,
    start: Points,
    n: int,
    horizons: Sequence[float | None] = (None,),
    *,
    trials: int = 500,
    level: float = 0.95,
    shapes: Sequence[Shape | None] = (None,),
    coverage: str = "time_aligned",
    progress: bool = True,
    **options: Unpack[DrawOptions],
) -> CoverageStudy:
    """How often bands from samples of a known density hold its true line.

    Each trial draws errors once, to the longest horizon, and reuses them for every horizon and
    shape. Trials run under `vmap`, as many at a time as suit the device.

    Args:
        key: a JAX random key. Trial i is the same whatever `trials` is.
        truth: a `GaussianMixture`, or a `KDE` of order 2.
        start: `(d,)`.
        n: the size of each sample.
        horizons: the times at which the lines stop; None stands for all time, and then the last
            cross-section must hold the rest of the true line, with its mode.
        trials: the number of samples.
        level: as in `confidence_band`.
        shapes: the shapes of band to compare; None stands for the default.
        coverage: how the bands are calibrated. Both kinds of coverage are always measured.
        progress: show a progress bar.
        **options: passed to `error_draws`; `mesh` spreads the trials.

    Example:
        >>> truth = jb.GaussianMixture([1.0], [[0.0, 0.0]], [[[1.0, 0.0], [0.0, 1.0]]])
        >>> options = dict(bandwidth=0.3, method=jb.LinearBootstrap(), trials=20, progress=False)
        >>> study = jb.coverage_study(jax.random.key(0), truth, [1.0, 0.5], 1000, [2, 5], **options)
        >>> bool(study.time_aligned.min() > 0.7)
        True
    """
    key = checks.as_key(key, "(key, truth, start, n, horizons)")
    if not isinstance(truth, Density):
        raise ValueError(f"truth must be a GaussianMixture, not {type(truth).__name__}.")
    horizons = tuple(np.ravel(np.asarray(horizons, object)))
    shapes = (shapes,) if isinstance(shapes, Shape) else tuple(shapes)
    if not (horizons and shapes):
        raise ValueError("horizons and shapes must not be empty. Give at least one of each.")
    trials, dtype = checks.as_count(trials, "trials", 1), truth.origin.dtype
    targets = tuple(as_target(level, shape, coverage, dtype) for shape in shapes)
    endless = Magnitude(np.ones((), dtype), np.asarray(np.inf, dtype))
    each = [checks.as_horizon(horizon, dtype) or endless for horizon in horizons]
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *each)
    longest = None if None in horizons else max(horizon or 0 for horizon in horizons)

    example = truth.sample(jax.random.clone(key), n).astype(dtype)
    starts = as_starts(start, truth.origin, truth.header, None)
    if starts.ndim > 1 or any(
        options.get(name) is not None for name in DataOptions.__annotations__
    ):
        raise ValueError(
            "A study takes one start, and no weights, counts, bounds or other description of the "
            "data: its samples are independent draws from the truth."
        )
    if truth.frame.domain is not None:
        raise ValueError("truth must have no bounds and no periods.")
    request, _, estimation = as_request(key, example, start, longest, cast(DrawOptions, options))
    request = dataclasses.replace(request, starts=starts, header=Header(), density=None)  # type: ignore[arg-type]
    flow, metric = options.get("flow", "gradient"), options.get("metric")
    line = gradient_line(truth, start, longest, flow=flow, metric=1.0 if metric is None else metric)
    if failed(line.status):
        raise ValueError(f"The true line cannot be computed. {line.message}.")

    batch = max(_BATCH, min(trials, chunk_size(n * request.problem.num_points)))
    shared = (request, estimation, (truth, line, n), stacked, targets)
    label = "trials" if progress else None
    records = map_on_host(lambda some: _trials(some, *shared), np.arange(trials), batch, label)
    held, traces, radii, status = map(np.asarray, records)
    return CoverageStudy(
        horizons=horizons,
        shapes=tuple(Ellipsoidal() if shape is None else shape for shape in shapes),
        level=float(level),
        held=held,
        held_trace=traces,
        largest_radius=radii,
        status=status,
    )
