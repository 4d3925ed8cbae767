"""The default band from random starts on real data's shapes: python -m benchmarks.field [tables]

Each truth is a Gaussian mixture fitted to the data that its file names. A trial draws n rows and
one more point as the start. It resumes from benchmarks/out/field/; delete that to start again.
"""

import argparse
import json
import warnings
import zlib
from typing import NamedTuple

import jax
import numpy as np

import jaxband as jb
from benchmarks import common

PART, LEVELS, JOINT_STARTS = 25, (0.8, 0.9, 0.95), 20
HEADER = ("ok", "covered at 0.80", "0.90", "0.95", "two radii off", "width", "geometric")
JOINT_HEADER = ("ok", "all held: separate", "joint", "joint radius over separate")


class Study(NamedTuple):
    """A file of truths, the sample size, the trials of each truth, and the starts of each trial."""

    truths: str
    n: int
    trials: int
    starts: int = 1


STUDIES = {
    "headline": [Study("field", 2000, 500)],
    "held_out": [Study("held_out", 2000, 150)],
    "sizes": [Study("field", 500, 500), Study("field", 20_000, 500)],
    "joint": [Study("field", 2000, 25, JOINT_STARTS)],
    "more": [Study("more_field", 2000, 100), Study("more_field", 500, 100)],
}


def load(truths: str) -> dict[str, dict]:
    """The truths in a file of this folder."""
    return json.loads((common.HERE / f"{truths}.json").read_text())


def trial(key: jax.Array, truth: jb.GaussianMixture, n: int) -> list[float]:
    """If it is ok; the worst error over the radius at each level; the width; if the tube holds."""
    first, second = jax.random.split(key)
    rows = np.asarray(truth.sample(first, n + 1))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jb.BandWarning)
        draws = jb.error_draws(second, rows[1:], rows[0], metric=1.0)
    if caught or not draws.ok:
        return [False, *[np.inf] * len(LEVELS), np.inf, False]
    line, bands = jb.gradient_line(truth, rows[0]), [jb.calibrate(draws, p) for p in LEVELS]
    true, radii = np.asarray(line(draws.times)), np.array([band.radius for band in bands])
    errors = np.linalg.norm(true - np.asarray(draws.center), axis=1)
    length = np.linalg.norm(np.diff(np.asarray(line.points), axis=0), axis=1).sum()
    tube = jb.calibrate(draws, LEVELS[1], coverage="geometric")
    worst = np.max(errors[1:] / radii[:, 1:], axis=1)
    return [bool(bands[1].ok), *worst, radii[1].max() / length, bool(tube.contains_trace(true))]


def joint_trial(key: jax.Array, truth: jb.GaussianMixture, n: int, starts: int) -> list[float]:
    """Whether separate and joint bands hold all lines whose bands are ok; if all are; the cost."""
    first, second = jax.random.split(key)
    points, data = np.split(np.asarray(truth.sample(first, n + starts)), [starts])
    draws = jb.error_draws(second, data, points, metric=1.0, joint=True)
    together, held = jb.calibrate(draws, LEVELS[1]), []
    for k in np.flatnonzero(together.ok):
        band, alone = together[int(k)], jb.calibrate(draws[int(k)], LEVELS[1])
        true = jb.gradient_line(truth, points[k])(band.times)
        held.append([alone.contains(true), band.contains(true), band.radius[-1] / alone.radius[-1]])
    separate, joint, ratios = np.transpose(held)
    return [separate.all(), joint.all(), len(held) / starts, np.median(ratios)]


def _run(truths: str, name: str, n: int, starts: int, part: int) -> np.ndarray:
    truth = common.mixture(load(truths)[name], components=12)
    seed = zlib.crc32(common.label((truths, name, n, starts, part)).encode()) // 2
    keys = jax.random.split(jax.random.key(seed), PART)
    if starts == 1:
        return np.array([trial(key, truth, n) for key in keys])
    return np.array([joint_trial(key, truth, n, starts) for key in keys])


def _row(name: str, records: np.ndarray) -> tuple[str, ...]:
    ok = records[:, 0] == 1
    worst, widths, tubes = records[ok, 1:-2], records[ok, -2], records[ok, -1]
    covered = (f"{share:.3f}" for share in np.mean(worst <= 1, axis=0))
    gross, width = f"{np.mean(worst[:, 1] > 2):.1%}", f"{np.median(widths):.2f}"
    return (name, f"{ok.mean():.0%}", *covered, gross, width, f"{tubes.mean():.3f}")


def _joint_row(name: str, records: np.ndarray) -> tuple[str, ...]:
    separate, joint, ok, _ = records.mean(axis=0)
    return (name, f"{ok:.0%}", f"{separate:.3f}", f"{joint:.3f}", f"{np.median(records[:, 3]):.2f}")


def report(study: Study) -> str:
    """The study's table, after running whatever part of it is not saved yet."""
    names, parts = list(load(study.truths)), range(study.trials // PART)
    jobs = [(study.truths, name, study.n, study.starts, k) for k in parts for name in names]
    done = common.saved("field", _run, jobs)
    records = {name: np.vstack([done[job] for job in jobs if job[1] == name]) for name in names}
    records["all"] = np.vstack(list(records.values()))
    header, row = (HEADER, _row) if study.starts == 1 else (JOINT_HEADER, _joint_row)
    title = f"{study.truths}, n = {study.n:,}, {study.trials} trials"
    return common.table((title, *header), [row(*item) for item in records.items()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(STUDIES))
    for name in parser.parse_args().tables:
        for study in STUDIES[name]:
            print(report(study), flush=True)


if __name__ == "__main__":
    main()
