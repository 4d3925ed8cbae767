"""Smooth densities that are given by formulas, and their gradient lines by SciPy.

`SEEN` were used in designing the default band. `UNSEEN` had no part in the rule for its width.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, special, stats

Rng = np.random.Generator


class Truth(NamedTuple):
    """A density, by a formula that takes complex numbers and goes on smoothly behind any wall."""

    #: Its arguments are the columns.
    pdf: Callable[..., np.ndarray]
    draw: Callable[[Rng, int], np.ndarray]

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """At one point, by a complex step."""
        return self.pdf(*(x[:, None] + 1e-20j * np.eye(len(x)))).imag * 1e20

    def line(self, start: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The gradient line at these times."""
        solution = integrate.solve_ivp(
            lambda _, x: self.gradient(x),
            (0, times[-1]),
            start,
            method="LSODA",
            rtol=1e-6,
            atol=1e-7,
            dense_output=True,
        )
        return solution.sol(times).T

    def rest(self, point: np.ndarray) -> np.ndarray:
        """The gradient line from a point to its mode, at a pace that does not die in a tail."""

        def slope(_: float, x: np.ndarray) -> np.ndarray:
            return self.gradient(x) / self.pdf(*x[:, None])

        # At a mode on the origin the solver's steps would shrink without end.
        solver = integrate.LSODA(slope, 0, point, 1e6, first_step=1e-3, rtol=1e-6, atol=1e-7)
        points = [point]
        while solver.status == "running" and np.linalg.norm(slope(0, solver.y)) > 1e-6:
            solver.step()
            points.append(solver.y.copy())
        return np.array(points)


def normal(x: np.ndarray) -> np.ndarray:
    """The standard normal density."""
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def standard_normal(dimension: int) -> Truth:
    """Independent standard normal columns."""
    return Truth(
        lambda *x: normal(np.array(x)).prod(axis=0), lambda rng, n: rng.normal(size=(n, dimension))
    )


def student(dimension: int, degrees: float) -> Truth:
    """The round multivariate t."""
    peak = stats.multivariate_t(np.zeros(dimension), df=degrees).pdf(np.zeros(dimension))

    def pdf(*x: np.ndarray) -> np.ndarray:
        return peak * (1 + np.square(x).sum(axis=0) / degrees) ** (-(degrees + dimension) / 2)

    def draw(rng: Rng, n: int) -> np.ndarray:
        return rng.normal(size=(n, dimension)) * np.sqrt(degrees / rng.chisquare(degrees, (n, 1)))

    return Truth(pdf, draw)


def moved(truth: Truth, shift: list[float], scale: float | list[float] = 1.0) -> Truth:
    """That of shift + scale × X."""
    shifts = np.array(shift, float)
    scales = np.broadcast_to(scale, shifts.shape)
    return Truth(
        lambda *x: truth.pdf(*((np.array(x).T - shifts) / scales).T) / scales.prod(),
        lambda rng, n: shifts + scales * truth.draw(rng, n),
    )


def mixed(share: float, first: Truth, second: Truth) -> Truth:
    """A mixture, with this share of the first."""

    def draw(rng: Rng, n: int) -> np.ndarray:
        return np.where(rng.random((n, 1)) < share, first.draw(rng, n), second.draw(rng, n))

    return Truth(lambda *x: share * first.pdf(*x) + (1 - share) * second.pdf(*x), draw)


def bent(truth: Truth, bend: float) -> Truth:
    """The second column is shifted by a parabola in the first."""

    def draw(rng: Rng, n: int) -> np.ndarray:
        rows = truth.draw(rng, n)
        rows[:, 1] += bend * rows[:, 0] ** 2
        return rows

    return Truth(lambda x, y, *rest: truth.pdf(x, y - bend * x**2, *rest), draw)


def twisted(truth: Truth, rate: float) -> Truth:
    """Each point of the plane is turned by an angle that grows with its radius."""

    def turn(x: np.ndarray, y: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
        angle = rate * np.sqrt(1 + x**2 + y**2)
        return x * np.cos(angle) - y * np.sin(angle), x * np.sin(angle) + y * np.cos(angle)

    return Truth(
        lambda x, y: truth.pdf(*turn(x, y, -rate)),
        lambda rng, n: np.column_stack(turn(*truth.draw(rng, n).T, rate)),
    )


def ring(thickness: float, concentration: float) -> Truth:
    """A normal radius about one, and a von Mises angle."""

    def pdf(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        radius = np.sqrt(x**2 + y**2)
        of_angle = np.exp(concentration * x / radius) / (2 * np.pi * special.i0(concentration))
        return of_angle * normal((radius - 1) / thickness) / (thickness * radius)

    def draw(rng: Rng, n: int) -> np.ndarray:
        angles = rng.vonmises(0, concentration, n)
        return rng.normal(1, thickness, (n, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])

    return Truth(pdf, draw)


def funnel(dimension: int, flare: float) -> Truth:
    """Neal's funnel: the first column sets the logarithm of the others' spread."""

    def pdf(first: np.ndarray, *rest: np.ndarray) -> np.ndarray:
        spread = np.exp(flare * first)
        return normal(first) * (normal(np.array(rest) / spread) / spread).prod(axis=0)

    def draw(rng: Rng, n: int) -> np.ndarray:
        rows = rng.normal(size=(n, dimension))
        rows[:, 1:] *= np.exp(flare * rows[:, :1])
        return rows

    return Truth(pdf, draw)


def tip(dimension: int, bluntness: float, skew: float) -> Truth:
    """The hyperbolic density, ∝ exp(skew x₁ − √(bluntness² + ‖x‖²))."""
    order = (dimension + 1) / 2
    decay = np.sqrt(1 - skew**2)
    mass = 2 * (2 * np.pi) ** (order - 1) * special.kv(order, bluntness * decay)
    mass *= (bluntness / decay) ** order
    variances = stats.geninvgauss(order, bluntness * decay, scale=bluntness / decay)

    def pdf(*x: np.ndarray) -> np.ndarray:
        return np.exp(skew * x[0] - np.sqrt(bluntness**2 + np.square(x).sum(axis=0))) / mass

    def draw(rng: Rng, n: int) -> np.ndarray:
        variance = variances.rvs((n, 1), random_state=rng)
        drift = skew * variance * np.eye(dimension)[0]
        return drift + np.sqrt(variance) * rng.normal(size=(n, dimension))

    return Truth(pdf, draw)


def gumbel(dimension: int) -> Truth:
    """Independent skewed columns."""
    return Truth(
        lambda *x: np.exp(-np.array(x) - np.exp(-np.array(x))).prod(axis=0),
        lambda rng, n: rng.gumbel(size=(n, dimension)),
    )


def independent(*columns: Truth) -> Truth:
    """The product of densities of one column each."""
    return Truth(
        lambda *x: np.prod([one.pdf(own) for one, own in zip(columns, x, strict=True)], axis=0),
        lambda rng, n: np.hstack([one.draw(rng, n) for one in columns]),
    )


def boltzmann(energy: Callable[..., np.ndarray], box: list[tuple[float, float]]) -> Truth:
    """∝ exp(−energy) in the plane, which is negligible outside the box. Draws are by rejection."""
    low, high = np.transpose(box)

    @functools.cache
    def mass_and_peak() -> tuple[float, float]:
        heights = np.exp(-energy(*np.meshgrid(*np.linspace(low, high, 1000).T)))
        return heights.mean() * np.prod(high - low) * (1000 / 999) ** 2, heights.max()

    def draw(rng: Rng, n: int) -> np.ndarray:
        rows = np.zeros((0, 2))
        while len(rows) < n:
            trials = rng.uniform(low, high, (20 * n, 2))
            kept = rng.uniform(0, 1.01 * mass_and_peak()[1], 20 * n) < np.exp(-energy(*trials.T))
            rows = np.vstack([rows, trials[kept]])
        return rows[:n]

    return Truth(lambda x, y: np.exp(-energy(x, y)) / mass_and_peak()[0], draw)


def _mueller_brown(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The potential of Müller and Brown (1979), at a temperature of 25."""
    terms = [
        -200 * np.exp(-((x - 1) ** 2) - 10 * y**2),
        -100 * np.exp(-(x**2) - 10 * (y - 0.5) ** 2),
        -170 * np.exp(-6.5 * (x + 0.5) ** 2 + 11 * (x + 0.5) * (y - 1.5) - 6.5 * (y - 1.5) ** 2),
        15 * np.exp(0.7 * (x + 1) ** 2 + 0.6 * (x + 1) * (y - 1) + 0.7 * (y - 1) ** 2),
    ]
    return sum(terms) / 25


def _double_well(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 2 * (x**2 - 1) ** 2 + 0.3 * x + 2 * (y - 0.4 * x**2) ** 2


def _pair(dimension: int, distance: float) -> Truth:
    one = standard_normal(dimension)
    return mixed(0.5, one, moved(one, [distance] + [0] * (dimension - 1)))


_PLANE = standard_normal(2)
_SKEWED = gumbel(2)
SEEN = {
    "ring": ring(0.1, 1.0),
    "sharp tip": tip(2, 0.2, 0.4),
    "cluster in a field": mixed(0.15, moved(student(2, 3), [5, 3]), moved(_PLANE, [0, 0], 15)),
    "widths 1 and 100": mixed(0.5, _SKEWED, moved(_SKEWED, [600, 200], 100)),
    "100 widths apart": mixed(0.4, _pair(2, 4), moved(_SKEWED, [80, 60])),
    "funnel": funnel(2, 0.7),
    "double well": boltzmann(_double_well, [(-2.2, 2.2), (-3, 4)]),
    "heavy tails, 3 columns": student(3, 3),
    "sharp tip, 3 columns": tip(3, 0.3, 0.3),
    "banana, 4 columns": bent(standard_normal(4), 0.5),
    "funnel, 5 columns": funnel(5, 0.3),
    "two normals, 6 columns": _pair(6, 4),
    "skewed, 8 columns": gumbel(8),
}
UNSEEN = {
    "spiral": twisted(moved(_PLANE, [0, 0], [2, 0.3]), 0.9),
    "Müller-Brown": boltzmann(_mueller_brown, [(-3, 2), (-1.5, 3.5)]),
    "narrow cluster on a slope": mixed(0.2, moved(_SKEWED, [20, -10]), moved(_PLANE, [0, 0], 40)),
    "skewed, 3 columns": gumbel(3),
    "funnel, 4 columns": funnel(4, 0.4),
    "heavy tails, 6 columns": student(6, 6),
    "crossing sharp ridges": independent(tip(1, 0.3, 0.3), tip(1, 0.5, -0.2)),
    "sharp tip, 4 columns": tip(4, 0.5, 0.2),
    "long tail": mixed(0.8, _SKEWED, moved(_PLANE, [12, 1], [12, 1])),
    "very heavy tails": student(2, 1.5),
}
