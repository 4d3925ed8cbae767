"""The p-value of each mode.

Its statistic is calibrated under the least favourable density with one mode: a level ridge, as long
as all the valleys in the sample together, that leads up to a peak at one end.
"""

import numpy as np
from scipy import ndimage
from tqdm.auto import tqdm

from jaxband._clusters import labelled
from jaxband._clusters.ascent import Ascent
from jaxband._clusters.branches import branch_p_values
from jaxband._clusters.contrast import (
    FULL_SIZE_FROM,
    LEAST_SCALE,
    RIDGE_KERNELS,
    Contrasts,
    contrasts,
)
from jaxband._clusters.partition import Partition, Tests
from jaxband._clusters.relief import Relief
from jaxband._clusters.sounding import Soundings

# A mode lower than this many rows' peak has the p-value 1.
_FEWEST_ROWS = 2.5
# A wider kernel is ignored if it sees this many times the rows on the mode's own side.
_MOST_ROWS_SEEN = 2.0
# A group lies plainly apart if it has so many rows, and if their number times the fall of log f̂
# into the gap is so large: 20 rows beyond a valley of a fifth, or 5 beyond one of a 600th.
_FEWEST_APART = 5
_PLAINLY_APART = 32.0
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
    return relief.log_rows(peaks.levels + peaks.log_lightness, peaks.widths) > np.log(_FEWEST_ROWS)


def untested_share(relief: Relief, partition: Partition) -> float:
    """Of the observations, that in basins whose peaks are too low for the test."""
    assert partition.tests is not None
    testable = np.append(is_testable(relief, partition.tests.peaks), False)
    return float(np.average(~testable[partition.basins], weights=partition.observations))


def plainly_apart(relief: Relief, partition: Partition) -> tuple[np.ndarray, np.ndarray]:
    """The highest basin of each group of rows that lies far beyond a gap, and its size."""
    assert partition.tests is not None
    sides, depths = partition.gaps()
    rows = np.append(sides, -1)[partition.basins]
    sizes = labelled.totals(rows, partition.observations, len(sides))
    sizes *= is_testable(relief, partition.tests.peaks)  # Rows may weigh nothing.
    tops = np.flatnonzero((sizes >= _FEWEST_APART) & (sizes * depths >= _PLAINLY_APART))
    return tops, sizes[tops]


def _resolved(found: Contrasts) -> np.ndarray:
    """Whether each kernel `(m, kernels)` is short beside the valley. The finest always counts."""
    along = np.array(RIDGE_KERNELS)[:, 0]
    is_short = 2 * found.distances[:, None] >= _SHORTEST_VALLEY * along
    return is_short | (along == along[0])


def _best(found: Contrasts) -> np.ndarray:
    return np.where(_resolved(found), found.statistics, -np.inf).max(axis=1)


def _of_tips(
    relief: Relief, modes: np.ndarray, tests: Tests, tested: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The statistic of each tested mode; and for each kernel, the length of all their valleys."""
    saddles, tree, peaks, _ = tests
    passes = saddles.of(tree.saddles[tested])
    valleys = (passes.points, passes.directions)
    parents = tree.parents[tested]
    # A mode's kernels shrink if they would reach from the saddle to a much narrower parent.
    room = np.linalg.norm(relief.steps(passes.points, modes[parents]), axis=1)
    room = (room / FULL_SIZE_FROM + peaks.widths[parents]) / peaks.widths[tested]
    own = contrasts(relief, modes[tested], *valleys, room.clip(LEAST_SCALE, 1))
    of_parents = contrasts(relief, modes[parents], *valleys, largest=own.scales)
    is_foreign = own.at_peaks > _MOST_ROWS_SEEN * sizes[tested, None]
    is_foreign[:, 0] = False
    own = own._replace(statistics=np.where(is_foreign, -np.inf, own.statistics))

    # A valley runs from its mode to the same level beyond the saddle, about as far again.
    along = np.array(RIDGE_KERNELS)[:, :1]
    stretches = np.clip(2 * own.distances, _SHORTEST_VALLEY * along, _LONGEST_VALLEY * along)
    return np.minimum(_best(own), _best(of_parents)), np.sum(_resolved(own).T * stretches, axis=1)


def p_values(
    rng: np.random.Generator, relief: Relief, partition: Partition, level: float
) -> np.ndarray:
    """By mode, the chance that any false mode would stand out as much. Zero for the highest."""
    assert partition.tests is not None
    saddles, tree, peaks, _ = partition.tests
    values = (tree.parents >= 0).astype(float)
    is_tested = (tree.parents >= 0) & is_testable(relief, peaks)
    tested = np.flatnonzero(is_tested)
    if not len(tested):
        return values
    sizes = labelled.totals(partition.basins, partition.observations, len(values))
    for mode in np.argsort(peaks.levels, kind="stable"):
        sizes[tree.parents[mode]] += sizes[mode] * (tree.parents[mode] >= 0)
    of_tips, lengths = _of_tips(relief, partition.modes, partition.tests, tested, sizes)
    # A kernel may reach another cluster's rows, and only the branch's own are evidence for it.
    of_own_rows = np.sqrt(2 * np.log(2) * sizes[tested])
    statistics = np.minimum(of_tips, of_own_rows)

    num_draws = max(_FEWEST_DRAWS, round(_FEWEST_TAIL_DRAWS / (1 - level)))
    batch = max(1, int(2**20 * _GRID_STEP / lengths.max()))
    counts = np.diff([*range(0, num_draws, batch), num_draws])
    largest = np.concatenate([_level_ridge(rng, lengths, relief.dimension, n) for n in counts])
    values[tested] = (1 + np.sum(largest[:, None] >= statistics, axis=0)) / (1 + num_draws)
    in_doubt = is_tested & (values > 2 / num_draws)
    of_branches = branch_p_values(relief, *partition.located(), saddles, tree, peaks, in_doubt)
    values = np.minimum(values, np.maximum(of_branches, 1 / num_draws))
    # A parent is higher than its child, and its saddle is lower, so it is at least as real.
    for mode in tested[np.argsort(peaks.levels[tested])]:
        values[tree.parents[mode]] = min(values[tree.parents[mode]], values[mode])
    return values


def tested(
    rng: np.random.Generator, ascent: Ascent, partition: Partition, level: float, progress: bool
) -> Partition:
    """With the p-value of each mode. Its clusters stay as they are."""
    with tqdm(total=2, desc="saddles, tests", disable=not progress) as bar:
        partition = partition.with_saddles(ascent)
        assert partition.tests is not None
        bar.update()
        values = p_values(rng, ascent.relief, partition, level)
        bar.update()
    return partition._replace(tests=partition.tests._replace(p_values=values))


def significant(
    rng: np.random.Generator, ascent: Ascent, partition: Partition, level: float, progress: bool
) -> Partition:
    """With each basin whose p-value exceeds 1 − level merged into its neighbour."""
    if not len(partition.modes):
        return partition
    partition = tested(rng, ascent, partition, level, progress)
    kept = np.flatnonzero(partition.p_values <= 1 - level)
    return partition.regrouped(kept, np.arange(len(kept)))
