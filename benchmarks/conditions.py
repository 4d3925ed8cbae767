"""Tests and intervals for shares in several conditions: python -m benchmarks.conditions

Each row's basin is given, so no density is estimated. `SEEN` were used in designing the rule.
`UNSEEN` were first run when it was fixed.
"""

import contextlib
import warnings
from typing import NamedTuple

import numpy as np

from benchmarks import common
from jaxband._landscape import conditions, summaries
from jaxband._landscape.estimates import Estimates

Rng = np.random.Generator


class Design(NamedTuple):
    """A study. Under the alternative, the last condition has more or less of the last basin."""

    #: The typical share of each basin.
    shares: tuple[float, ...]
    #: In each condition.
    subjects: tuple[int, ...]
    #: The alternative's factor on the odds of the last basin.
    fold: float
    #: Dirichlet subjects: the concentration, for all conditions or for each.
    concentration: float | tuple[float, ...] | None = None
    #: Logistic-normal subjects: the standard deviation of a log weight, for all basins or for each.
    spread: float | tuple[float, ...] = 0.0
    #: The median for a subject, for all conditions or for each.
    rows: int | tuple[int, ...] = 500
    #: The standard deviation of the logarithm of a subject's rows.
    rows_spread: float = 0.3
    #: So many subjects are in every condition, and their log weights have a correlation of 0.7.
    paired: int = 0

    def subject_shares(self, rng: Rng, trials: int, differs: bool) -> list[np.ndarray]:
        """For each condition, the true shares `(trials, subjects, k)`."""
        basins = len(self.shares)
        lasting = rng.normal(size=(trials, self.paired, basins))
        drawn = []
        for condition, count in enumerate(self.subjects):
            typical = np.array(self.shares)
            if differs and condition == len(self.subjects) - 1:
                typical[-1] *= self.fold
            typical /= typical.sum()
            if self.concentration is None:
                noise = rng.normal(size=(trials, count, basins))
                noise[:, : self.paired] *= np.sqrt(0.3)
                noise[:, : self.paired] += np.sqrt(0.7) * lasting
                weights = typical * np.exp(np.multiply(self.spread, noise))
            else:
                concentration = np.broadcast_to(self.concentration, len(self.subjects))[condition]
                weights = rng.gamma(concentration * typical, size=(trials, count, basins))
            drawn.append(weights / weights.sum(axis=-1, keepdims=True))
        return drawn

    def counts(self, rng: Rng, trials: int, differs: bool) -> np.ndarray:
        """Each basin's rows `(trials, samples, k)`, where a sample is a subject in a condition."""
        shares = np.concatenate(self.subject_shares(rng, trials, differs), axis=1)
        medians = np.broadcast_to(self.rows, len(self.subjects))[self.conditions]
        rows = np.ceil(medians * rng.lognormal(0, self.rows_spread, shares.shape[:2]))
        return rng.multinomial(rows.astype(int), shares)

    def mean_shares(self, differs: bool) -> np.ndarray:
        """The truth `(c, k)`, by simulation."""
        drawn = self.subject_shares(np.random.default_rng(0), 50_000, differs)
        return np.array([shares.mean(axis=(0, 1)) for shares in drawn])

    @property
    def conditions(self) -> np.ndarray:
        """Of each sample."""
        return np.repeat(np.arange(len(self.subjects)), self.subjects)

    @property
    def owners(self) -> np.ndarray:
        """The subject of each sample."""
        places = np.concatenate([np.arange(count) for count in self.subjects])
        return np.where(places < self.paired, places, places + max(self.subjects) * self.conditions)


_TWO = (0.7, 0.3)
_THREE = (0.5, 0.3, 0.2)
_FOUR = (0.4, 0.25, 0.1, 0.25)
_FIVE = (0.35, 0.3, 0.15, 0.05, 0.15)
_SIX = (0.45, 0.2, 0.15, 0.08, 0.04, 0.08)
_EIGHT = (0.3, 0.2, 0.15, 0.1, 0.08, 0.05, 0.02, 0.1)
_RARE = (0.55, 0.3, 0.14, 0.01)
SEEN = {
    "3 + 3, 2 basins": Design(_TWO, (3, 3), 2.4, concentration=50),
    "3 + 3, 3 basins": Design(_THREE, (3, 3), 2.8, spread=0.3),
    "3 + 3, 5 basins": Design(_FIVE, (3, 3), 2.8, concentration=50),
    "3 + 3, 8 basins": Design(_EIGHT, (3, 3), 2.8, spread=0.3),
    "5 + 5, 3 basins": Design(_THREE, (5, 5), 2.0, concentration=50),
    "5 + 5, 5 basins, wide spread": Design(_FIVE, (5, 5), 4.5, spread=0.7),
    "10 + 10, 2 basins": Design(_TWO, (10, 10), 1.7, spread=0.35),
    "10 + 10, 8 basins": Design(_EIGHT, (10, 10), 1.8, concentration=50),
    "3 + 10": Design(_FIVE, (3, 10), 2.3, concentration=50),
    "3 + 10, the 3 more varied": Design(_FIVE, (3, 10), 2.6, concentration=(20, 80)),
    "5 + 5, one basin more varied": Design(_FIVE, (5, 5), 4, spread=(0.15, 0.15, 0.15, 0.15, 0.7)),
    "3 + 3, one basin more varied": Design(_FIVE, (3, 3), 6, spread=(0.15, 0.15, 0.15, 0.15, 0.7)),
    "5 + 5, uneven rows": Design(_FIVE, (5, 5), 2.2, spread=0.3, rows=200, rows_spread=1.0),
    "3 + 3, 50 and 1,000 rows": Design(_THREE, (3, 3), 2.4, concentration=200, rows=(50, 1000)),
    "10 + 10, 50 and 1,000 rows, a basin of 1%": Design(
        _RARE, (10, 10), 2.8, spread=0.3, rows=(50, 1000)
    ),
    "3 + 3, a basin of 1% is emptied": Design(_RARE, (3, 3), 0.0, concentration=200),
    "3 + 3, a patchy basin of 1%": Design(_RARE, (3, 3), 15, concentration=20),
    "3 + 10, a patchy basin of 1%": Design(_RARE, (3, 10), 12, concentration=20),
    "5 pairs": Design(_FIVE, (5, 5), 1.9, spread=0.4, paired=5),
    "5 + 5, 3 of them paired": Design(_THREE, (5, 5), 2.1, spread=0.4, paired=3),
    "3 + 3 + 3": Design(_FIVE, (3, 3, 3), 2.6, spread=0.3),
    "3 + 3, 4 basins": Design(_FOUR, (3, 3), 0.3, spread=0.35, rows=300),
    "3 + 5, 6 basins": Design(_SIX, (3, 5), 3.2, concentration=40, rows=300),
    "5 + 10, 2 basins": Design((0.9, 0.1), (5, 10), 2.6, spread=0.4, rows=300),
    "5 + 5, 7 basins, 800 and 100 rows": Design(
        (0.3, 0.25, 0.15, 0.1, 0.05, 0.03, 0.12), (5, 5), 2.3, spread=0.3, rows=(800, 100)
    ),
    "10 + 10, 4 basins, uneven rows": Design(
        _FOUR, (10, 10), 1.9, concentration=25, rows=150, rows_spread=1.2
    ),
    "5 + 5, a basin of 2% is emptied": Design((0.6, 0.38, 0.02), (5, 5), 0.0, spread=0.5, rows=150),
    "3 pairs": Design(_FOUR, (3, 3), 2.4, spread=0.4, paired=3),
    "10 + 6, 4 of them paired": Design(_SIX, (10, 6), 2.3, spread=0.5, rows=300, paired=4),
}
UNSEEN = {
    "3 + 3, 6 basins": Design(_SIX, (3, 3), 3.6, spread=0.35, rows=250),
    "5 + 3, 4 basins": Design(_FOUR, (5, 3), 0.35, concentration=60, rows=250),
    "5 + 5, 6 basins, 100 and 600 rows": Design(
        _SIX, (5, 5), 2.6, concentration=60, rows=(100, 600)
    ),
    "10 + 5, a basin of 3% is emptied": Design(
        (0.4, 0.3, 0.17, 0.1, 0.03), (10, 5), 0.0, spread=0.6, rows=100
    ),
    "10 pairs, 3 basins": Design(_THREE, (10, 10), 1.6, spread=0.5, rows=200, paired=10),
}
DESIGNS = SEEN | UNSEEN
LEVEL = 0.9
SIZE = 0.05
TRIALS = 2000
#: scanpro is slower, and gets the first so many samples: with no difference, and with one.
PEER_TRIALS = {False: 40, True: 80}


def _counts(name: str, differs: bool, trials: int) -> np.ndarray:
    """The first so many of a design's samples."""
    rng, _ = common.seeded("conditions", name, differs)
    return DESIGNS[name].counts(rng, TRIALS, differs)[:trials]


class Outcomes(NamedTuple):
    """What jaxband made of each sample."""

    p_value: np.ndarray
    p_values: np.ndarray
    #: Whether each interval held, `(trials, c, k)` and `(trials, c − 1, k)`.
    shares_held: np.ndarray
    differences_held: np.ndarray


def _held(limits: list[Estimates], truth: np.ndarray) -> np.ndarray:
    return np.array([(some.low <= truth) & (truth <= some.high) for some in limits])


def _jaxband(name: str, differs: bool, trials: int) -> tuple[np.ndarray, ...]:
    """The fields of `Outcomes`. A basin's rows in a sample are passed as one row with a count."""
    design = DESIGNS[name]
    basins = len(design.shares)
    samples, labels = np.indices((sum(design.subjects), basins)).reshape(2, -1)
    cells = (labels, design.conditions[samples], design.owners[samples])
    results = [
        conditions.compare(summaries.by_subject(*cells, counts, counts, num_basins=basins), LEVEL)
        for counts in _counts(name, differs, trials).reshape(trials, -1)
    ]
    truth = design.mean_shares(differs)
    return (
        np.array([found.p_value for found in results]),
        np.array([found.p_values for found in results]),
        _held([found.shares for found in results], truth),
        _held([found.differences for found in results], truth - truth[0])[:, 1:],
    )


def _scanpro(name: str, differs: bool, trials: int) -> np.ndarray:
    """Its adjusted p-values `(trials, k)` with its defaults, or NaN where it raises an error."""
    import pandas as pd
    from scanpro import scanpro

    design = DESIGNS[name]
    covariates = ["subject"] if design.paired else None
    p_values = np.full((trials, len(design.shares)), np.nan)
    for trial, counts in enumerate(_counts(name, differs, trials)):
        samples, labels = np.indices(counts.shape).reshape(2, -1).repeat(counts.ravel(), axis=1)
        frame = pd.DataFrame({"basin": labels, "sample": samples})
        frame["condition"] = np.char.add("c", design.conditions.astype(str))[samples]
        frame["subject"] = np.char.add("s", design.owners.astype(str))[samples]
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            found = scanpro(frame, "basin", "condition", "sample", covariates, verbosity=0)
            adjusted = found.results["adjusted_p_values"]
            p_values[trial] = adjusted.reindex(range(len(design.shares)), fill_value=1.0)
    return p_values


def _outcomes(differs: bool) -> dict[str, Outcomes]:
    trials = PEER_TRIALS[True] if differs else TRIALS
    saved = common.saved("conditions", _jaxband, [(name, differs, trials) for name in DESIGNS])
    return {job[0]: Outcomes(*fields) for job, fields in saved.items()}


def _peer_p_values(differs: bool) -> dict[str, np.ndarray]:
    jobs = [(name, differs, PEER_TRIALS[differs]) for name in DESIGNS]
    return {job[0]: found for job, found in common.saved("scanpro", _scanpro, jobs).items()}


def _title(name: str) -> str:
    return f"{name} (unseen)" if name in UNSEEN else name


def rejections() -> str:
    """False rejections of "no share differs" at 0.05, and the power to name the changed basin."""
    null = _outcomes(False)
    changed = _outcomes(True)
    peer_null = _peer_p_values(False)
    peer_changed = _peer_p_values(True)
    rows = [
        (
            _title(name),
            f"{np.mean(null[name].p_value < SIZE):.3f}",
            f"{np.mean(peer_null[name].min(axis=1) < SIZE):.2f}",
            f"{np.mean(changed[name].p_values[:, -1] < SIZE):.2f}",
            f"{np.mean(peer_changed[name][:, -1] < SIZE):.2f}",
        )
        for name in DESIGNS
    ]
    header = ("subjects", "false, jaxband", "false, scanpro", "power, jaxband", "power, scanpro")
    failures = sum(np.isnan(p[:, 0]).sum() for p in (*peer_null.values(), *peer_changed.values()))
    return common.table(header, rows) + f"\nscanpro gave no p-values for {failures} samples.\n"


def coverage() -> str:
    """Of intervals at level 0.90: all of them and the worst, and all where a basin has changed."""
    null = _outcomes(False)
    changed = _outcomes(True)
    rows = []
    for name in DESIGNS:
        figures = (
            null[name].shares_held.mean(),
            null[name].shares_held.mean(axis=0).min(),
            changed[name].shares_held.mean(),
            null[name].differences_held.mean(),
            null[name].differences_held.mean(axis=0).min(),
            changed[name].differences_held.mean(),
        )
        rows.append((_title(name), *(f"{figure:.2f}" for figure in figures)))
    header = ("subjects", "shares", "worst", "changed", "differences", "worst", "changed")
    return common.table(header, rows)


if __name__ == "__main__":
    common.run_parts(__doc__, (rejections, coverage))
