"""Densities with known basins, barriers and paths, by NumPy and SciPy alone.

`SEEN` are for designing `landscape`. `UNSEEN` are to be run only when its rule is fixed.
"""

import functools
import itertools
import json
import pathlib
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, ndimage, special, stats
from scipy.sparse import csgraph

from benchmarks import basins, truths
from benchmarks.truths import Rng, Truth

#: A `(low, high)` or None for each column.
Ranges = list[tuple[float | None, float | None] | None]

#: Of an ascent, as a share of the narrowest mode's standard deviation.
STEP = 0.25
#: A share is an integral over 2 to this power of Sobol points.
SOBOL_POWER = 19
#: Only the points near a boundary are climbed. A grid labels the rest; its cells, by dimension.
CELLS = {1: 256, 2: 96, 3: 28}
#: From a saddle to a mode.
PATH_POINTS = 200


class Pass(NamedTuple):
    """A saddle, and the gradient lines from it to two modes, as one line from the first."""

    log_height: float
    line: np.ndarray


class Terrain:
    """A density's landscape under the flow x' = ∇f. Each part is computed when first asked for.

    At a wall the gradient must point inwards, so that no line slides along it.
    """

    def __init__(
        self, truth: Truth, *, bounds: Ranges | None = None, periodic: Ranges | None = None
    ) -> None:
        self.truth = truth
        self.bounds = bounds
        self.periodic = periodic

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments that describe its samples to jaxband."""
        options = {"metric": 1.0, "bounds": self.bounds, "periodic": self.periodic}
        return {name: value for name, value in options.items() if value is not None}

    def sample(self, rng: Rng, n: int) -> np.ndarray:
        """Independent rows `(n, d)`."""
        return self.truth.draw(rng, n)

    def log_height(self, points: np.ndarray) -> np.ndarray:
        """log f at points `(m, d)`, up to a constant."""
        with np.errstate(over="ignore"):
            return np.log(self.truth.pdf(*points.T) + 1e-300)

    def wrapped(self, offsets: np.ndarray) -> np.ndarray:
        """Differences of points, each the shorter way round in a periodic column."""
        offsets = np.array(offsets, float)
        for column, ends in enumerate(self.periodic or []):
            if ends is not None:
                period = np.ptp(np.array(ends, float))
                offsets[..., column] -= period * np.round(offsets[..., column] / period)
        return offsets

    @functools.cached_property
    def modes(self) -> np.ndarray:
        """`(k, d)`, from the highest to the lowest."""
        modes = self._critical_points(rising_directions=0)
        return modes[np.argsort(-self.log_height(modes).round(9), kind="stable")]

    def labels(self, points: np.ndarray) -> np.ndarray:
        """The mode that each point's gradient line leads to, by Heun's rule in arc length."""
        positions = np.array(points, float)
        least_step = STEP / np.sqrt(-np.linalg.eigvalsh(self._hessian(self.modes)).min())
        labels = np.zeros(len(positions), int)
        active = np.arange(len(positions))
        for _ in range(2000):
            distances = self._distances(positions, self.modes)
            labels[active] = distances.argmin(axis=1)
            nearest = distances.min(axis=1, keepdims=True)
            first = self._uphill(positions)
            going = (nearest[:, 0] > 2 * least_step) & first.any(axis=1)
            active = active[going]
            if not len(active):
                break
            steps = np.maximum(least_step, STEP * nearest[going] / 10)
            second = self._uphill(positions[going] + steps * first[going])
            positions = positions[going] + steps * (first[going] + second) / 2
        return labels

    @functools.cached_property
    def shares(self) -> np.ndarray:
        """`(k,)`: the probability of each basin."""
        dimension = self.modes.shape[1]
        cells = CELLS[dimension]
        ticks = np.linspace(1e-4, 1 - 1e-4, cells + 1)
        nodes = np.stack(np.meshgrid(*[ticks] * dimension, indexing="ij"), axis=-1)
        node_points, _ = self._from_cube(nodes.reshape(-1, dimension))
        of_nodes = self.labels(node_points).reshape(nodes.shape[:-1])
        corners = {"size": 2, "origin": -1, "mode": "nearest"}
        least = ndimage.minimum_filter(of_nodes, **corners)
        greatest = ndimage.maximum_filter(of_nodes, **corners)

        cube = stats.qmc.Sobol(dimension, seed=0).random_base2(SOBOL_POWER)
        points, volumes = self._from_cube(cube)
        masses = np.exp(self.log_height(points)) * volumes
        places = tuple((cube.T * cells).astype(int))
        labels = least[places]
        doubtful = (labels != greatest[places]) & (masses > 1e-5 * masses.mean())
        labels[doubtful] = self.labels(points[doubtful])
        return np.bincount(labels, masses, len(self.modes)) / masses.sum()

    @functools.cached_property
    def barriers(self) -> np.ndarray:
        """`(k, k)`: log f(mode i) − log f(the highest pass from i to j)."""
        peaks = self.log_height(self.modes)
        barriers = np.zeros((len(peaks), len(peaks)))
        for start, end in itertools.permutations(range(len(peaks)), 2):
            lowest = min(some.log_height for some in self._route(start, end))
            barriers[start, end] = peaks[start] - lowest
        return barriers

    def path(self, start: int, end: int) -> np.ndarray:
        """`(m, d)`, from mode to mode over the highest passes. It is not wrapped at a period."""
        path = self.modes[start][None]
        for some in self._route(start, end):
            path = np.vstack([path, some.line[1:] - some.line[0] + path[-1]])
        return path

    @functools.cached_property
    def _pilot(self) -> np.ndarray:
        return self.sample(np.random.default_rng(0), 2000)

    def _distances(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        offsets = self.wrapped(points[:, None] - others)
        return np.sqrt(np.einsum("mka,mka->mk", offsets, offsets))

    def _gradient(self, points: np.ndarray) -> np.ndarray:
        shifts = 1e-5 * np.eye(points.shape[1])
        rises = [self.log_height(points + by) - self.log_height(points - by) for by in shifts]
        return np.stack(rises, axis=-1) / 2e-5

    def _hessian(self, points: np.ndarray) -> np.ndarray:
        shifts = 1e-3 * np.eye(points.shape[1])
        rises = [self._gradient(points + by) - self._gradient(points - by) for by in shifts]
        return np.stack(rises, axis=-1) / 2e-3

    def _uphill(self, points: np.ndarray) -> np.ndarray:
        gradient = self._gradient(points)
        return gradient / (np.linalg.norm(gradient, axis=1, keepdims=True) + 1e-300)

    def _critical_points(self, rising_directions: int) -> np.ndarray:
        curvatures = np.linalg.eigvalsh(self._hessian(self._roots))
        return self._roots[np.sum(curvatures > 0, axis=1) == rising_directions]

    @functools.cached_property
    def _roots(self) -> np.ndarray:
        """The zeros of the gradient, by Newton's method from rows and from between rows."""
        first, second = self._pilot[:600].reshape(2, 300, -1)
        points = np.vstack([first, first + self.wrapped(second - first) / 2])
        reach = 0.1 * self._pilot.std(axis=0).min()
        for _ in range(60):
            steps = -np.linalg.pinv(self._hessian(points)) @ self._gradient(points)[..., None]
            lengths = np.linalg.norm(steps, axis=1)
            points = points + steps[..., 0] * reach / np.maximum(lengths, reach)
        settled = np.abs(self._gradient(points)).max(axis=1) < 1e-6
        points = points[settled & (self.log_height(points) > self.log_height(first).min() - 10)]
        distinct = np.unique(np.argmax(self._distances(points, points) < 1e-3, axis=1))
        middle = np.nan_to_num(self._ends(self.periodic, np.nan).mean(axis=0))
        return middle + self.wrapped(points[distinct] - middle)

    def _ends(self, ranges: Ranges | None, missing: float) -> np.ndarray:
        """`(2, d)`: each column's low and high end, or ∓`missing`."""
        columns = ranges or [None] * self._pilot.shape[1]
        ends = np.array([pair or (None, None) for pair in columns], float).T
        return np.where(np.isnan(ends), [[-missing], [missing]], ends)

    def _from_cube(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points of the unit cube, spread over the domain by Cauchy quantiles, and the Jacobian."""
        low = np.maximum(self._ends(self.bounds, np.inf), self._ends(self.periodic, np.inf))[0]
        high = np.minimum(self._ends(self.bounds, np.inf), self._ends(self.periodic, np.inf))[1]
        spread = stats.cauchy(self._pilot.mean(axis=0), self._pilot.std(axis=0))
        points = spread.ppf(spread.cdf(low) + cube * (spread.cdf(high) - spread.cdf(low)))
        return points, 1 / spread.pdf(points).prod(axis=1)

    def _line(self, saddle: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The gradient line that leaves a saddle this way, evenly spaced up to its mode."""
        solution = integrate.solve_ivp(
            lambda _, x: self._gradient(x[None])[0],
            (0, 1000),
            saddle + 1e-4 * direction,
            method="LSODA",
            rtol=1e-8,
            atol=1e-8,
            dense_output=True,
        )
        times = np.linspace(solution.t[:-1], solution.t[1:], 10, axis=1).ravel()
        points = np.vstack([saddle, solution.sol(times).T])
        lengths = np.append(0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum())
        even = np.linspace(0, lengths[-1], PATH_POINTS)
        return np.column_stack([np.interp(even, lengths, column) for column in points.T])

    @functools.cached_property
    def _passes(self) -> dict[tuple[int, int], Pass]:
        """The highest between each two neighbouring modes, in both directions."""
        saddles = self._critical_points(rising_directions=1)
        passes = {}
        for saddle in saddles[np.argsort(self.log_height(saddles))]:
            across = np.linalg.eigh(self._hessian(saddle[None])[0]).eigenvectors[:, -1]
            line = np.vstack([self._line(saddle, -across)[:0:-1], self._line(saddle, across)])
            start, end = self._distances(line[[0, -1]], self.modes).argmin(axis=1).tolist()
            log_height = float(self.log_height(saddle[None])[0])
            passes[start, end] = Pass(log_height, line)
            passes[end, start] = Pass(log_height, line[::-1])
        return passes

    def _route(self, start: int, end: int) -> list[Pass]:
        """Along the spanning tree of the highest passes."""
        top = self.log_height(self.modes[:1])[0]
        depths = np.zeros((len(self.modes), len(self.modes)))
        for pair, some in self._passes.items():
            depths[pair] = top - some.log_height
        tree = csgraph.minimum_spanning_tree(depths)
        _, following = csgraph.breadth_first_order(tree, end, directed=False)
        route = []
        while start != end:
            route.append(self._passes[start, following[start]])
            start = following[start]
        return route


def _mixture(case: dict[str, Any]) -> Truth:
    mixture = basins.Truth(case)
    return Truth(lambda *x: mixture.height(np.column_stack(x)), mixture.sample)


def _stored(file: str, name: str) -> Truth:
    return _mixture(json.loads((pathlib.Path(__file__).parent / file).read_text())[name])


def _normals(weights: list[float], means: list[list[float]], scales: list[Any]) -> Truth:
    """A mixture whose components have a standard deviation, or one for each column."""
    covariances = [np.square(scale) * np.eye(len(means[0])) for scale in scales]
    return _mixture({"weights": weights, "means": means, "covariances": covariances})


def _above_zero(truth: Truth) -> Terrain:
    """Cut off by a wall at zero in the last of two columns."""

    def draw(rng: Rng, n: int) -> np.ndarray:
        rows = np.zeros((0, 2))
        while len(rows) < n:
            trials = truth.draw(rng, n)
            rows = np.vstack([rows, trials[trials[:, 1] > 0]])
        return rows[:n]

    return Terrain(Truth(truth.pdf, draw), bounds=[None, (0.0, None)])


def _angles(weights: list[float], means: list[list[float]], concentrations: list[float]) -> Terrain:
    """A mixture of products of von Mises densities, on a torus."""

    def pdf(*x: np.ndarray) -> np.ndarray:
        terms = [
            weight
            * np.exp(kappa * np.cos(np.column_stack(x) - mean).sum(axis=1))
            / special.i0(kappa) ** 2
            for weight, mean, kappa in zip(weights, means, concentrations, strict=True)
        ]
        return np.sum(terms, axis=0)

    def draw(rng: Rng, n: int) -> np.ndarray:
        which = rng.choice(len(weights), n, p=weights)
        return rng.vonmises(np.array(means)[which], np.array(concentrations)[which, None])

    return Terrain(Truth(pdf, draw), periodic=[(-np.pi, np.pi)] * 2)


def _warm_mueller_brown(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The energy at a temperature of 35, from the density at 25."""
    with np.errstate(divide="ignore"):
        return -np.log(truths.UNSEEN["Müller-Brown"].pdf(x, y)) * 25 / 35


def _three_holes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The potential of Metzner, Schütte and Vanden-Eijnden (2006). It has two routes."""
    terms = [
        3 * np.exp(-(x**2) - (y - 1 / 3) ** 2),
        -3 * np.exp(-(x**2) - (y - 5 / 3) ** 2),
        -5 * np.exp(-((x - 1) ** 2) - y**2),
        -5 * np.exp(-((x + 1) ** 2) - y**2),
        0.2 * x**4 + 0.2 * (y - 1 / 3) ** 4,
    ]
    return np.sum(terms, axis=0)


def _pair(share: float, one: Truth, shift: list[float], scale: float = 1.0) -> Truth:
    return truths.mixed(share, one, truths.moved(one, shift, scale))


_VALLEY = _normals([0.55, 0.45], [[-1.3, 0], [1.4, 0]], [[0.75, 0.45], [0.7, 0.45]])
SEEN = {
    "two normals": Terrain(_stored("mixtures.json", "paper")),
    "three normals": Terrain(
        _normals([0.4, 0.35, 0.25], [[0, 0], [3.7, 0], [2.6, 3.7]], [1, 0.9, 0.85])
    ),
    "unequal pair": Terrain(_normals([0.75, 0.25], [[0, 0], [3.6, 1]], [1, 0.75])),
    "a basin of 2%": Terrain(_normals([0.982, 0.018], [[0, 0], [3.6, 0.8]], [1, 0.3])),
    "one column": Terrain(_normals([0.45, 0.35, 0.2], [[0], [4], [7.2]], [1, 0.9, 0.6])),
    "pair, 3 columns": Terrain(
        _normals([0.6, 0.4], [[0, 0, 0], [3.4, 1.5, 1]], [1, [1, 0.7, 0.9]])
    ),
    "double well": Terrain(truths.SEEN["double well"]),
    "skewed pair": Terrain(_pair(0.6, truths.gumbel(2), [5, 1.5])),
    "bent valley": Terrain(truths.bent(_VALLEY, 0.45)),
    "angles": _angles([0.5, 0.3, 0.2], [[-1.4, 2.7], [-1.2, -1.3], [1.1, -0.7]], [4, 4, 4]),
    "eruptions": Terrain(_stored("field.json", "eruptions")),
    "wall": _above_zero(_normals([0.6, 0.4], [[0, 0.7], [3.8, 1.2]], [1, 0.9])),
    "four normals": Terrain(
        _normals(
            [0.35, 0.3, 0.2, 0.15], [[0, 0], [4, 0.5], [5, 4.2], [-1.5, 3.5]], [1, 0.9, 0.8, 0.7]
        )
    ),
    "geyser": Terrain(_stored("mixtures.json", "geyser")),
    "triple, 3 columns": Terrain(
        _normals([0.45, 0.35, 0.2], [[0, 0, 0], [3.8, 0.5, 0], [4.5, 3, 2.6]], [1, 0.9, 0.8])
    ),
    "Müller-Brown": Terrain(truths.boltzmann(_warm_mueller_brown, [(-3.5, 2), (-1.5, 3.5)])),
    "Student pair": Terrain(_pair(0.65, truths.student(2, 4), [3.8, 1], 0.8)),
    "twisted pair": Terrain(
        truths.twisted(_normals([0.65, 0.35], [[-1.4, 0], [1.6, 0]], [[0.7, 0.5]] * 2), 0.5)
    ),
}
UNSEEN = {
    "broad and narrow": Terrain(_normals([0.7, 0.3], [[0, 0], [3.2, 1.6]], [1.2, 0.45])),
    "pointed pair": Terrain(_pair(0.55, truths.tip(2, 0.5, 0.0), [6, 1], 0.9)),
    "three holes": Terrain(truths.boltzmann(_three_holes, [(-3.5, 3.5), (-3, 4)])),
    "skewed, one column": Terrain(_pair(0.7, truths.gumbel(1), [6], 0.8)),
    "angles at the seam": _angles([0.6, 0.4], [[3.0, -2.8], [0.6, 2.4]], [2.5, 5]),
    "Student pair, 3 columns": Terrain(_pair(0.5, truths.student(3, 6), [3, 2, 1], 0.9)),
}
