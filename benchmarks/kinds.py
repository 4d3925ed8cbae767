"""Bounded, dependent, weighted, rounded and other data: python -m benchmarks.kinds [tables]

A trial draws a sample and one more point as the start, and asks for the default 90% band: once with
the data declared, and once without. The true line is SciPy's, on the density's closed form. It
resumes from benchmarks/out/kinds/; delete that to start again.
"""

import argparse
import warnings
import zlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import integrate, signal, special, stats

import jaxband as jb
from benchmarks import common, field, simulations
from benchmarks.truths import Rng, Truth, normal

PART, N = 25, 2000
POSITIVE = (0, None)


class Kind(NamedTuple):
    """What is observed of a truth, and the arguments that say so; None if there are none."""

    truth: Truth
    declared: dict | None
    observe: Callable[[Rng], np.ndarray] | None = None
    #: From what is observed, the rows to pass and more arguments; if declared, and if not.
    describe: Callable[[np.ndarray, bool], tuple[np.ndarray, dict]] | None = None


def _von_mises(x: np.ndarray, concentration: float) -> np.ndarray:
    return np.exp(concentration * np.cos(x)) / (2 * np.pi * special.i0(concentration))


def _columns(*draws: Callable[[Rng, int], np.ndarray]) -> Callable[[Rng, int], np.ndarray]:
    return lambda rng, n: np.column_stack([draw(rng, n) for draw in draws])


def _gauss(rng: Rng, n: int) -> np.ndarray:
    return rng.normal(size=n)


def _exponential(rng: Rng, n: int) -> np.ndarray:
    return rng.exponential(size=n)


def _two_modes(rng: Rng, n: int) -> np.ndarray:
    return rng.normal(size=(n, 2)) + np.outer(rng.choice([-1.5, 1.5], n), [1, 0])


def _cylinder(rng: Rng, n: int) -> np.ndarray:
    angles = rng.vonmises(0, 2, n)
    return np.column_stack([angles % (2 * np.pi), np.sin(angles) + rng.normal(size=n)])


_CUT = stats.multivariate_normal([0.6, -0.3], [[1, 0.5], [0.5, 1]])
_KEPT = integrate.dblquad(lambda x, y: _CUT.pdf([x, y]), 0, 7, 0, 7, epsabs=1e-5)[0]


def _cut_pdf(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    given = (y + 0.3 - (x - 0.6) / 2) / 0.75**0.5
    return normal(x - 0.6) * normal(given) / 0.75**0.5 / _KEPT


def _cut_draw(rng: Rng, n: int) -> np.ndarray:
    rows = _CUT.rvs(5 * n + 50, random_state=rng)
    return rows[(rows > 0).all(axis=1)][:n]


NORMAL = Truth(lambda x, y: normal(x) * normal(y), _columns(_gauss, _gauss))
TWO_MODES = Truth(lambda x, y: (normal(x - 1.5) + normal(x + 1.5)) / 2 * normal(y), _two_modes)
HALF_NORMAL = Truth(lambda x, y: 4 * NORMAL.pdf(x, y), lambda rng, n: abs(NORMAL.draw(rng, n)))
EXPONENTIAL = Truth(lambda x, y: np.exp(-x) * normal(y), _columns(_exponential, _gauss))
CORNER = Truth(lambda x, y: np.exp(-x - y), _columns(_exponential, _exponential))
GAMMA = Truth(
    lambda x, y: x * np.exp(-x) * normal(y), _columns(lambda rng, n: rng.gamma(2, size=n), _gauss)
)
LOGNORMAL = Truth(
    lambda x, y: normal(np.log(x) / 0.6) / (0.6 * x) * y**2 * np.exp(-y) / 2,
    _columns(lambda rng, n: rng.lognormal(0, 0.6, n), lambda rng, n: rng.gamma(3, size=n)),
)
INTERVAL = Truth(
    lambda x, y: (0.4 - 0.075 * x) * normal(y),
    _columns(lambda rng, n: (4 - np.sqrt(16 - 15 * rng.random(n))) * 4 / 3, _gauss),
)
TORUS = Truth(
    lambda x, y: _von_mises(x, 1.5) * _von_mises(y - 1, 3),
    lambda rng, n: rng.vonmises([0, 1], [1.5, 3], (n, 2)) % (2 * np.pi),
)
CYLINDER = Truth(lambda x, y: _von_mises(x, 2) * normal(y - np.sin(x)), _cylinder)
DEGREES = Truth(
    lambda x, y: sum(normal((x - turn) / 30) for turn in (0, 360)) * normal(y / 20) / 600,
    _columns(lambda rng, n: rng.normal(0, 30, n) % 360, lambda rng, n: rng.normal(0, 20, n)),
)


def autoregression(rng: Rng, n: int = N, rho: float = 0.9) -> np.ndarray:
    """A stationary series of standard normal rows."""
    noise = rng.normal(size=(n + 200, 2)) * np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise, axis=0)[200:]


def metropolis(rng: Rng, truth: Truth, n: int, step: float) -> np.ndarray:
    """A random-walk chain that starts in equilibrium."""
    rows = truth.draw(rng, n)
    moves, thresholds, height = step * rng.normal(size=(n, 2)), rng.random(n), truth.pdf(*rows[0])
    for k in range(1, n):
        proposed = truth.pdf(*(rows[k - 1] + moves[k]))
        accepted = proposed > thresholds[k] * height
        rows[k], height = rows[k - 1] + accepted * moves[k], proposed if accepted else height
    return rows


def subjects(rng: Rng, labels: np.ndarray, shared: float) -> np.ndarray:
    """Standard normal rows, of whose variance a share is common to their group."""
    own, common_part = (rng.normal(size=(n, 2)) for n in (len(labels), labels.max() + 1))
    return np.sqrt(shared) * common_part[labels] + np.sqrt(1 - shared) * own


def _rounded(truth: Truth, steps: list[float], n: int = N) -> Kind:
    def observe(rng: Rng) -> np.ndarray:
        rows, safe = truth.draw(rng, n), np.where(steps, steps, 1)
        return np.where(steps, np.round(rows / safe) * safe, rows)

    return Kind(truth, {"resolution": steps}, observe)


def _missing(rng: Rng) -> np.ndarray:
    return np.where(rng.random((N, 2)) < [0.07, 0], -999, TWO_MODES.draw(rng, N))


def walkers(rng: Rng, count: int = 32, steps: int = 125) -> np.ndarray:
    """An ensemble sampler's flat chain, in which the walkers take turns."""
    chains = [autoregression(rng, steps, 0.8) for _ in range(count)]
    return np.stack(chains, axis=1).reshape(-1, 2)


def _resampled(rng: Rng) -> np.ndarray:
    return TWO_MODES.draw(rng, 500)[rng.integers(500, size=3000)]


def _as_weighted(rows: np.ndarray, declared: bool) -> tuple[np.ndarray, dict]:
    distinct, copies = np.unique(rows, axis=0, return_counts=True)
    return (distinct, {"weights": copies, "dependence": "none"}) if declared else (rows, {})


def _importance_weighted(rows: np.ndarray, _: bool) -> tuple[np.ndarray, dict]:
    """The rows are normal with a deviation of three, and their weights make them `TWO_MODES`."""
    return rows, {"weights": TWO_MODES.pdf(*rows.T) / NORMAL.pdf(*rows.T / 3)}


def _nested(rng: Rng, live: int = 400, count: int = 6000) -> np.ndarray:
    """A nested sampler's dead points, for a standard normal likelihood on a disc of radius 30."""
    radii = 30 * np.exp(-np.cumsum(rng.exponential(size=count)) / live / 2)
    angles = rng.uniform(0, 2 * np.pi, count)
    return radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])


def _nested_weighted(rows: np.ndarray, declared: bool) -> tuple[np.ndarray, dict]:
    """Each weight is the likelihood times the expected area of the row's shell."""
    squares = np.sum(rows**2, axis=1)
    options = {"weights": np.exp(-squares / 2) * squares}
    return rows, options | {"dependence": "none"} if declared else options


def _histogram(truth: Truth, total: int, step: float = 0.5) -> Kind:
    """A table of the cells that are not empty, with their counts as a last column."""
    centres = step * np.stack(np.meshgrid(*[np.arange(-16, 17)] * 2), axis=-1).reshape(-1, 2)
    nodes, weights = np.polynomial.legendre.leggauss(5)
    x, y = centres.T[..., None] + step / 2 * nodes
    masses = truth.pdf(x[:, :, None], y[:, None]) @ weights @ weights

    def observe(rng: Rng) -> np.ndarray:
        counts = rng.multinomial(total, masses / masses.sum())
        return np.column_stack([centres, counts])[counts > 0]

    def describe(table: np.ndarray, declared: bool) -> tuple[np.ndarray, dict]:
        return table[:, :2], {"counts" if declared else "weights": table[:, 2]}

    return Kind(truth, {"resolution": step}, observe, describe)


def _well(energy: Callable[[np.ndarray], np.ndarray]) -> Truth:
    """∝ exp(−energy) in the first column, beside a normal one."""
    grid = simulations.GRID
    mass = integrate.trapezoid(np.exp(-energy(grid)), grid)
    along = _columns(lambda rng, n: simulations.drawn(rng, energy(grid), n), _gauss)
    return Truth(lambda x, y: np.exp(-energy(x)) / mass * normal(y), along)


def _with_weights(table: np.ndarray, declared: bool) -> tuple[np.ndarray, dict]:
    """After the two columns come the weights, and any replicates of those."""
    options = {"weights": table[:, 2]}
    if declared and table.shape[1] > 3:
        options["replicate_weights"] = table[:, 3:].T
    return table[:, :2], options


def _umbrella(rng: Rng) -> np.ndarray:
    rows, weights, replicates = simulations.umbrella(rng, 50)
    return np.column_stack([rows, weights, replicates.T])


def _log_counts(rng: Rng) -> np.ndarray:
    """The first column is the logarithm of a whole number, so its steps are uneven."""
    first, second = NORMAL.draw(rng, N).T
    return np.column_stack([2 * np.log(np.rint(np.exp(first / 2 + 2))) - 4, second])


EQUAL, CHAINS = np.arange(N) // 20, np.arange(N) // 500
UNEQUAL = np.repeat(np.arange(150), np.random.default_rng(0).geometric(150 / N, 150))
SERIAL, TURN = {"dependence": "serial"}, (0, 2 * np.pi)
KINDS = {
    "half normal, two walls": Kind(HALF_NORMAL, {"bounds": [POSITIVE] * 2}),
    "exponential": Kind(EXPONENTIAL, {"bounds": [POSITIVE, None]}),
    "exponential, two walls": Kind(CORNER, {"bounds": [POSITIVE] * 2}),
    "correlated normal, two walls": Kind(Truth(_cut_pdf, _cut_draw), {"bounds": [POSITIVE] * 2}),
    "gamma": Kind(GAMMA, {"bounds": [POSITIVE, None]}),
    "lognormal and gamma": Kind(LOGNORMAL, {"bounds": [POSITIVE] * 2}),
    "slope on an interval": Kind(INTERVAL, {"bounds": [(0, 4), None]}),
    "torus": Kind(TORUS, {"periodic": [TURN] * 2}),
    "cylinder": Kind(CYLINDER, {"periodic": [TURN, None]}),
    "degrees": Kind(DEGREES, {"periodic": [(0, 360), None]}),
    "AR(1), 0.9": Kind(NORMAL, SERIAL, autoregression),
    "Metropolis": Kind(NORMAL, SERIAL, lambda rng: metropolis(rng, NORMAL, N, 1.0)),
    "4 chains, two modes": Kind(
        TWO_MODES,
        SERIAL | {"groups": CHAINS},
        lambda rng: np.vstack([metropolis(rng, TWO_MODES, 500, 2.0) for _ in range(4)]),
    ),
    "100 groups of 20": Kind(NORMAL, {"groups": EQUAL}, lambda rng: subjects(rng, EQUAL, 0.8)),
    "unequal groups": Kind(NORMAL, {"groups": UNEQUAL}, lambda rng: subjects(rng, UNEQUAL, 0.5)),
    "32 walkers": Kind(NORMAL, SERIAL | {"groups": np.arange(4000) % 32}, walkers),
    "3,000 rows resampled from 500": Kind(TWO_MODES, {}, _resampled, _as_weighted),
    "importance weights": Kind(
        TWO_MODES, {}, lambda rng: 3 * NORMAL.draw(rng, 5000), _importance_weighted
    ),
    "nested sampling": Kind(NORMAL, {}, _nested, _nested_weighted),
    "a tempered double well": Kind(
        _well(lambda x: 5 * simulations.tilted_wells(x)),
        {},
        lambda rng: np.column_stack(simulations.tempered(rng, 5)[:2]),
        _with_weights,
    ),
    "umbrella windows": Kind(_well(simulations.even_wells), {}, _umbrella, _with_weights),
    "counts of 20,000": _histogram(TWO_MODES, 20_000),
    "counts of a million": _histogram(TWO_MODES, 10**6),
    "counts of a billion": _histogram(TWO_MODES, 10**9),
    "steps of 1 sd": _rounded(NORMAL, [1, 1]),
    "steps of 1 sd, 20,000 rows": _rounded(NORMAL, [1, 1], 20_000),
    "steps of 0.7, two modes": _rounded(TWO_MODES, [0.7, 0]),
    "uneven steps": Kind(NORMAL, {}, _log_counts),
    "7% at -999": Kind(Truth(lambda *x: 0.93 * TWO_MODES.pdf(*x), _two_modes), None, _missing),
    "clipped at 1.3 sd": Kind(
        Truth(
            NORMAL.pdf,
            lambda rng, n: stats.truncnorm.rvs(-9, [1.3, 9], size=(n, 2), random_state=rng),
        ),
        {"bounds": [(None, 1.3), None]},
        lambda rng: np.minimum(NORMAL.draw(rng, N), [1.3, np.inf]),
    ),
}


#: The multiples of a band's last time at which its last cross-section must still hold the line.
LATER = np.array([1.5, 2, 4, 8])


def true_line(kind: Kind, start: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The projected gradient flow, with the gradient by a complex step."""
    pairs = (kind.declared or {}).get("bounds", [None] * 2)
    low, high = np.array([pair or (None, None) for pair in pairs], float).T

    def velocity(_: float, x: np.ndarray) -> np.ndarray:
        gradient = kind.truth.gradient(x)
        return np.where(((x <= low) & (gradient < 0)) | ((x >= high) & (gradient > 0)), 0, gradient)

    options = {"method": "RK23", "rtol": 1e-6, "atol": 1e-7, "dense_output": True}
    return integrate.solve_ivp(velocity, (0, times[-1]), start, **options).sol(times).T


def trial(kind: Kind, declared: bool, seed: list[int]) -> list[float]:
    """Whether the band is ok with no warning; whether it holds the line; its width; its status."""
    rng = np.random.default_rng(seed)
    data = kind.observe(rng) if kind.observe else kind.truth.draw(rng, N)
    start, key = kind.truth.draw(rng, 1)[0], jax.random.key(rng.integers(2**31))
    options = (kind.declared or {}) if declared else {}
    if kind.describe:
        data, more = kind.describe(data, declared)
        options = options | more
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jb.BandWarning)
        band = jb.confidence_band(key, data, start, level=0.9, metric=1.0, **options)
    if caught or not band.ok:
        return [False, False, np.nan, int(band.status)]
    times = np.asarray(band.times, float)
    true, rest = np.split(true_line(kind, start, np.append(times, times[-1] * LATER)), [len(times)])
    held = all(band.contains(np.vstack([true[:-1], end])) for end in (true[-1], *rest))
    return [True, held, common.girth(band) / common.length(true), 0]


def _run(name: str, declared: bool, part: int) -> np.ndarray:
    seed = zlib.crc32(common.label((name, declared, part)).encode())
    return np.array([trial(KINDS[name], declared, [seed, k]) for k in range(PART)])


def _records(names: list[str], declared: bool, trials: int) -> dict[str, np.ndarray]:
    parts = range(trials // PART)
    done = common.saved("kinds", _run, [(name, declared, k) for name in names for k in parts])
    return {name: np.vstack([done[name, declared, k] for k in parts]) for name in names}


def declared() -> str:
    """Coverage among ok bands, with the data declared."""
    records = _records(
        [name for name, kind in KINDS.items() if kind.declared is not None], True, 100
    )
    rows = [
        (name, f"{ok.mean():.0%}", f"{held.sum() / ok.sum():.3f}", f"{np.nanmedian(width):.2f}")
        for name, (ok, held, width, _) in ((name, part.T) for name, part in records.items())
    ]
    return common.table(("declared, 100 trials", "ok", "covered", "width"), rows)


def undeclared() -> str:
    """How often a plain call warns, and how often it misses in silence."""
    rows = [
        (name, f"{1 - part[:, 0].mean():.0%}", f"{np.mean(part[:, 0] > part[:, 1]):.0%}")
        for name, part in _records(list(KINDS), False, 50).items()
    ]
    return common.table(("undeclared, 50 trials", "warned", "missed in silence"), rows)


def alarms() -> str:
    """How often `kde`, which reports every symptom that it finds, warns about clean data."""
    rng, rows = np.random.default_rng(0), []
    cases = [case for name in ("field", "held_out") for case in field.load(name).values()]
    orders = {
        "as drawn": lambda data, _: rng.permutation(len(data)),
        "sorted": lambda data, _: np.argsort(data[:, 0]),
        "stacked by class": lambda data, _: np.arange(len(data)),
        "sorted within classes": lambda data, classes: np.lexsort((data[:, -1], classes)),
    }

    def warns(case: dict, n: int, order: Callable) -> bool:
        counts = rng.multinomial(n, np.divide(case["weights"], sum(case["weights"])))
        parts = map(rng.multivariate_normal, case["means"], case["covariances"], counts)
        data, classes = np.vstack(list(parts)), np.repeat(np.arange(len(counts)), counts)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jb.BandWarning)
            jb.kde(data[order(data, classes)], bandwidth=0.3)
        return bool(caught)

    for name, order in orders.items():
        shares = (np.mean([warns(c, n, order) for c in cases * 25]) for n in (200, 2000, 20_000))
        rows.append((name, *(f"{share:.1%}" for share in shares)))
    return common.table(("clean rows, 500 samples", "n = 200", "2,000", "20,000"), rows)


def main() -> None:
    tables = {table.__name__: table for table in (declared, undeclared, alarms)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables))
    for name in parser.parse_args().tables:
        print(tables[name](), flush=True)


if __name__ == "__main__":
    main()
