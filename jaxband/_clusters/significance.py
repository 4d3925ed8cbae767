"""The p-value of each mode.

Its statistic is calibrated under the least favourable density with one mode: a level ridge, as long
as all the valleys in the sample together, that leads up to a peak at one end.
"""

import numpy as np
from scipy import ndimage

from jaxband._clusters.contrast import (
    FULL_SIZE_FROM,
    LEAST_SCALE,
    RIDGE_KERNELS,
    Contrasts,
    contrasts,
)
from jaxband._clusters.relief import Relief, Soundings
from jaxband._clusters.saddles import Saddles
from jaxband._clusters.tree import Tree

# A mode lower than this many rows' peak has the p-value 1.
_FEWEST_ROWS = 2.5
# A wider kernel is ignored if it sees this many times the rows on the mode's own side.
_MOST_ROWS_SEEN = 2.0
#: A higher level would take minutes to simulate.
HIGHEST_TEST_LEVEL = 0.9999

# The least that a valley counts for, in widths along the ridge.
_SHORTEST_VALLEY = 6.0
# The most.
_LONGEST_VALLEY = 11.0
# Of the grid on which the level ridge is simulated.
_GRID_STEP = 0.4
# The fewest simulations.
_FEWEST_DRAWS = 4000
# The fewest of them beyond the threshold.
_FEWEST_TAIL_DRAWS = 40


def _level_ridge(
    rng: np.random.Generator, lengths: np.ndarray, dimension: int, count: int
) -> np.ndarray:
    """Draws of the largest statistic on a ridge that has these lengths for the kernels."""
    steps = np.round(lengths / _GRID_STEP).astype(int)
    used = [(k, own) for k, own in zip(RIDGE_KERNELS, steps, strict=True) if own]
    margin = int(3 * max(narrow for (narrow, _), _ in used) / _GRID_STEP)
    shape = (count, steps.max() + 1 + 2 * margin)
    largest = np.zeros(count)
    white = np.zeros(shape, np.float32)
    before = 0.0
    for (narrow, wide), own in used:
        # The correlation of two Gaussian kernels of different widths, across the ridge.
        shared = (2 * wide * before / (wide**2 + before**2)) ** ((dimension - 1) / 2) * (before > 0)
        white = shared * white + (1 - shared**2) ** 0.5 * rng.standard_normal(shape, np.float32)
        reach = int(3 * narrow / _GRID_STEP)
        taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) * _GRID_STEP / narrow) ** 2)
        field = ndimage.convolve1d(white[:, : own + 1 + 2 * margin], taps)[:, margin:-margin]
        rises = np.max(field - np.minimum.accumulate(field, axis=1), axis=1)
        largest = np.maximum(largest, rises / np.sqrt(2 * taps @ taps))
        before = wide
    return largest


def is_testable(relief: Relief, peaks: Soundings) -> np.ndarray:
    """Whether each mode has more than a few rows under its kernel."""
    return relief.log_rows(peaks.levels, peaks.widths) > np.log(_FEWEST_ROWS)


def _resolved(found: Contrasts) -> np.ndarray:
    """Whether each kernel `(m, kernels)` is short beside the valley. The finest always counts."""
    along = np.array(RIDGE_KERNELS)[:, 0]
    is_short = 2 * found.distances[:, None] >= _SHORTEST_VALLEY * along
    return is_short | (along == along[0])


def _best(found: Contrasts) -> np.ndarray:
    return np.where(_resolved(found), found.statistics, -np.inf).max(axis=1)


def p_values(
    rng: np.random.Generator,
    relief: Relief,
    modes: np.ndarray,
    peaks: Soundings,
    saddles: Saddles,
    tree: Tree,
    sizes: np.ndarray,
    level: float,
) -> np.ndarray:
    """By mode, the chance that any false mode would stand out as much. Zero for the highest.

    `sizes` are the observations in each basin.
    """
    values = (tree.parents >= 0).astype(float)
    tested = np.flatnonzero((tree.parents >= 0) & is_testable(relief, peaks))
    if not len(tested):
        return values
    passes = saddles.of(tree.saddles[tested])
    valleys = (passes.points, passes.directions)
    parents = tree.parents[tested]
    # A mode's kernels shrink if they would reach from the saddle to a much narrower parent.
    room = np.linalg.norm(relief.steps(passes.points, modes[parents]), axis=1)
    room = (room / FULL_SIZE_FROM + peaks.widths[parents]) / peaks.widths[tested]
    own = contrasts(relief, modes[tested], *valleys, room.clip(LEAST_SCALE, 1))
    of_parents = contrasts(relief, modes[parents], *valleys, largest=own.scales)
    # A kernel may reach another cluster's rows, and only the mode's own are evidence for it.
    behind = sizes.astype(float)
    for mode in np.argsort(peaks.levels, kind="stable"):
        behind[tree.parents[mode]] += behind[mode] * (tree.parents[mode] >= 0)
    of_own_rows = np.sqrt(2 * np.log(2) * behind[tested])
    is_foreign = own.at_peaks > _MOST_ROWS_SEEN * behind[tested, None]
    is_foreign[:, 0] = False
    own = own._replace(statistics=np.where(is_foreign, -np.inf, own.statistics))
    statistics = np.min([_best(own), _best(of_parents), of_own_rows], axis=0)

    # A valley runs from its mode to the same level beyond the saddle, about as far again.
    along = np.array(RIDGE_KERNELS)[:, :1]
    shortest = _SHORTEST_VALLEY * along
    stretches = np.clip(2 * own.distances, shortest, _LONGEST_VALLEY * along)
    lengths = np.sum(_resolved(own).T * stretches, axis=1)
    num_draws = max(_FEWEST_DRAWS, round(_FEWEST_TAIL_DRAWS / (1 - level)))
    batch = max(1, int(2**20 * _GRID_STEP / lengths.max()))
    counts = np.diff([*range(0, num_draws, batch), num_draws])
    largest = np.concatenate([_level_ridge(rng, lengths, modes.shape[1], n) for n in counts])
    values[tested] = (1 + np.sum(largest[:, None] >= statistics, axis=0)) / (1 + num_draws)
    # A parent is higher than its child, and its saddle is lower, so it is at least as real.
    for mode in tested[np.argsort(peaks.levels[tested])]:
        values[tree.parents[mode]] = min(values[tree.parents[mode]], values[mode])
    return values
