"""How far the density at a mode exceeds that at its saddle, in standard errors.

The kernels are narrow along the ridge, where the dip is, and wide across it, which lowers the
noise. A wide kernel would take a ridge that only narrows for one that dips, so the ridge's width is
measured too. docs/clusters.md has the formulas.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import rel_entr

from jaxband import _recipe as recipe
from jaxband._clusters.ascent import Landscape
from jaxband._clusters.sections import Readings, Sections


def _along_ridge(landscape: Landscape, peaks: np.ndarray, saddles: np.ndarray) -> np.ndarray:
    """At each peak, the way to a saddle in kernel widths, turned to where the peak is flattest."""
    chords = landscape.wrap(saddles - peaks) @ np.asarray(landscape.ruler).T
    values, vectors = np.linalg.eigh(landscape.slopes_and_bends(peaks)[1])
    return np.einsum(
        "kab,kb,kcb,kc->ka",
        vectors,
        1 / (np.abs(values) + recipe.MODE_TEST.least_bend),
        vectors,
        chords,
    )


def _noise(pair: Readings, mix: Float[np.ndarray, "... 2 2"]) -> np.ndarray:
    """The standard error of the difference between a mix of the peak's sums and the valley's."""
    parts = np.einsum("...pa,...paqb,...qb->pq...", mix, pair.covariance, mix)
    # A positive correlation is ignored, as it is in the calibration.
    return np.sqrt(np.abs(parts[0, 0] + parts[1, 1] - 2 * np.minimum(parts[0, 1], 0)) + 1e-300)


def _deviance(found: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The binomial deviance for each row. With few rows its root is nearer normal than a score."""
    return 2 * (rel_entr(found, expected) + rel_entr(1 - found, 1 - expected)).clip(0)


def _narrowing(pair: Readings) -> np.ndarray:
    """The evidence, from zero to one, that the rows spread less across the valley than the peak."""
    totals = pair.sums.sum(axis=-2, keepdims=True)
    mix = np.broadcast_to(np.array([-1, 1]) * totals[..., :1] / totals, pair.sums.shape)
    score = -np.diff(np.sum(mix * pair.sums, axis=-1))[..., 0] / _noise(pair, mix)
    return np.interp(score, recipe.MODE_TEST.narrowing, (0, 1))


def _fall(pair: Readings, power: np.ndarray) -> np.ndarray:
    """The statistic for a fall in mass/(mean square across)^power, from a peak to a valley.

    If there is none, the masses are like Poisson counts with means in the ratio of the divisors.
    """
    masses, squares = pair.sums[..., 0], pair.sums[..., 1] / pair.sums[..., 0]
    power = power[..., None]
    mix = np.stack(np.broadcast_arrays(1 + power, -power / squares), axis=-1)
    found, expected = (part[..., 1] / part.sum(axis=-1) for part in (masses, squares**power))
    root_count = masses.sum(axis=-1) / _noise(pair, mix)
    return np.sign(expected - found) * root_count * np.sqrt(_deviance(found, expected))


def _heights(pair: Readings, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """The statistic for a fall in height, for normal cross-sections; and the `_narrowing` in it."""
    share = _narrowing(pair) * (dimension > 1)
    return _fall(pair, share * (dimension - 1) / 2), share


def _thin_core(readings: Readings) -> np.ndarray:
    """The evidence, from zero to one, that more of a valley's mass than a peak's is in its core.

    The four kernels are the wide and the thin one at the peak, and the same in the valley.
    """
    wide, thin = readings.sums[..., ::2, 0], readings.sums[..., 1::2, 0]
    shares = (thin / wide).clip(max=1 - 1e-9)
    pooled = np.average(shares, -1, wide)
    mix = np.stack([-pooled, np.ones_like(pooled)], axis=-1)
    blocks = (readings.of(*pair).covariance[..., 0, :, 0] for pair in ((0, 1), (2, 3)))
    variance = np.abs(np.einsum("...p,...pq,...q", mix, sum(blocks), mix)) + 1e-300
    rows_per_mass = pooled * (1 - pooled) * wide.sum(axis=-1) / variance
    deviance = rows_per_mass * np.sum(wide * _deviance(shares, pooled[..., None]), axis=-1)
    return np.interp(
        np.sign(np.diff(shares)[..., 0]) * np.sqrt(deviance), recipe.MODE_TEST.thin_core, (0, 1)
    )


def _capped(statistics: np.ndarray, cap: np.ndarray, share: np.ndarray) -> np.ndarray:
    return statistics - share * np.maximum(statistics - cap, 0)


def _cores(landscape: Landscape, finest: Sections) -> tuple[np.ndarray, np.ndarray]:
    """By mode and parent: a thin kernel's statistic, and the evidence that it is the one to heed.

    `finest` has the finest kernel at the mode, the saddle and the parent. It would blend a ridge
    much thinner than itself with the next bend, and so miss that it is thin.
    """
    dimension = finest.points.shape[-1]
    thin = finest.widths * (1, recipe.MODE_TEST.core_area ** (1 / (dimension - 1)))
    points, order = finest.points.copy(), np.array([[0, 0, 1, 1], [2, 2, 1, 1]])
    valley = Sections(points[:, 1], finest.directions[:, 1], thin)
    points[:, 1] = valley.crests(landscape, recipe.MODE_TEST.core_reach)
    widths = np.stack([finest.widths, thin] * 2, axis=1)[:, None]
    readings = Sections(points[:, order], finest.directions[:, order], widths).read(landscape)
    return _heights(readings.of(1, 3), dimension)[0], _thin_core(readings)


def contrasts(
    landscape: Landscape, points: Float[np.ndarray, "m 3 d"], direction: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By (mode, saddle, parent): its statistic by kernel, and the most its rows could give.

    `direction` is that of the ridge at the saddle, in kernel widths.
    """
    first, last = (_along_ridge(landscape, points[:, end], points[:, 1]) for end in (0, 2))
    directions, dimension = np.stack([first, direction, last], axis=1), points.shape[-1]
    widths = landscape.local_widths(points[:, 0])[:, None, None] * np.array(
        recipe.MODE_TEST.kernels
    )
    order = [0, 1, 2, 1]
    x = np.repeat(points[:, None, order], len(recipe.MODE_TEST.kernels), axis=1)
    # A wider kernel may find a higher pass to one side, so the valley is read there too.
    valleys = Sections(x[:, :, 3], direction[:, None], widths)
    x[:, :, 3] = valleys.crests(landscape, recipe.MODE_TEST.crest_reach)
    readings = Sections(x, directions[:, None, order], widths[:, :, None]).read(landscape)

    def least(peak: int) -> np.ndarray:
        # Where the finest kernel finds that the ridge narrows, the others can claim no more.
        results = (_heights(readings.of(peak, valley), dimension) for valley in (1, 3))
        return np.min([_capped(z, z[:, :1], share[:, :1]) for z, share in results], axis=0)

    statistics = np.stack([least(0), least(2)], axis=1)
    if dimension > 1:
        caps, shares = _cores(landscape, Sections(points, directions, widths[:, 0]))
        statistics = _capped(statistics, caps[..., None], shares[..., None])
    most = readings.sums[:, 0, 0, 0] / np.sqrt(readings.covariance[:, 0, 0, 0, 0, 0] + 1e-300)
    return statistics.min(axis=1), most * np.sqrt(2 * np.log(2))
