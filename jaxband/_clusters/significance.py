"""The p-value of each mode.

Its statistic is calibrated under the least favourable density with one mode: a level ridge, as long
as all the valleys in the sample together, that leads up to a peak at one end.
"""

import numpy as np
from scipy import ndimage

from jaxband import _recipe as recipe
from jaxband._clusters.ascent import Landscape
from jaxband._clusters.contrast import contrasts
from jaxband._clusters.saddles import Saddles
from jaxband._clusters.tree import Tree


def _level_ridge(
    rng: np.random.Generator, lengths: np.ndarray, dimension: int, count: int
) -> np.ndarray:
    """Draws `(count, m)` of the largest statistic on ridges of the `(kernels, m)` lengths."""
    steps = np.round(lengths / recipe.RIDGE.step).astype(int)
    used = [(k, own) for k, own in zip(recipe.MODE_TEST.kernels, steps, strict=True) if own.any()]
    margin = int(3 * max(narrow for (narrow, _), _ in used) / recipe.RIDGE.step)
    shape, largest = (count, steps.max() + 1 + 2 * margin), np.zeros((count, steps.shape[1]))
    white, before = np.zeros(shape, np.float32), 0.0
    for (narrow, wide), own in used:
        # The correlation of two Gaussian kernels of different widths, across the ridge.
        shared = (2 * wide * before / (wide**2 + before**2)) ** ((dimension - 1) / 2) * (before > 0)
        white = shared * white + (1 - shared**2) ** 0.5 * rng.standard_normal(shape, np.float32)
        reach = int(3 * narrow / recipe.RIDGE.step)
        taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) * recipe.RIDGE.step / narrow) ** 2)
        field = ndimage.convolve1d(white[:, : own.max() + 1 + 2 * margin], taps)[:, margin:-margin]
        rises = np.maximum.accumulate(field - np.minimum.accumulate(field, axis=1), axis=1)
        largest, before = np.maximum(largest, rises[:, own] / np.sqrt(2 * taps @ taps)), wide
    return largest


def p_values(
    rng: np.random.Generator,
    landscape: Landscape,
    modes: np.ndarray,
    saddles: Saddles,
    tree: Tree,
    level: float,
) -> np.ndarray:
    """By mode, the chance that any false mode would stand out as much. Zero for the highest."""
    values, peaks = (tree.parents >= 0).astype(float), landscape.levels(modes)
    tested = np.flatnonzero((tree.parents >= 0) & (peaks > np.log(recipe.MODE_TEST.fewest_rows)))
    if not len(tested):
        return values
    own, parents, passes = modes[tested], modes[tree.parents[tested]], tree.saddles[tested]
    points = np.stack([own, saddles.points[passes], parents], axis=1)
    statistics, most = contrasts(landscape, points, saddles.directions[passes])

    # A valley runs from its mode to the same level beyond the saddle, about as far again.
    offsets = landscape.wrap(points[:, 1] - own) @ np.asarray(landscape.ruler).T
    valleys = 2 * np.linalg.norm(offsets, axis=1) / landscape.local_widths(own)
    shortest = recipe.RIDGE.shortest_valley
    longest = recipe.RIDGE.longest_valley
    narrow = np.array(recipe.MODE_TEST.kernels)[:, :1]
    resolved = (valleys >= shortest * narrow) | (narrow == narrow[0])
    statistics = np.where(resolved.T, statistics, -np.inf).max(axis=1)
    # Only modes with rows enough to reach a value compete for it (Tarone 1990).
    rivals = most[:, None] >= np.minimum(statistics, most)
    lengths = resolved * np.clip(valleys, shortest * narrow, longest * narrow) @ rivals
    num_draws = max(recipe.RIDGE.fewest_draws, round(recipe.RIDGE.fewest_tail_draws / (1 - level)))
    exceeded, batch = np.zeros(len(tested)), max(1, int(2**20 * recipe.RIDGE.step / lengths.max()))
    for done in range(0, num_draws, batch):
        largest = _level_ridge(rng, lengths, modes.shape[1], min(batch, num_draws - done))
        exceeded += np.sum(largest >= statistics, axis=0)
    values[tested] = (1 + exceeded) / (1 + num_draws)
    # A parent is higher than its child, and its saddle is lower, so it is at least as real.
    for mode in tested[np.argsort(peaks[tested])]:
        values[tree.parents[mode]] = min(values[tree.parents[mode]], values[mode])
    return values
