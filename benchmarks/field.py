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

PART = 25
LEVELS = (0.8, 0.9, 0.95)
JOINT_STARTS = 20
HEADER = ("ok", "covered at 0.80", "0.90", "0.95", "two radii off", "width", "geometric")
HEADER += ("volume over balls'",)
JOINT_HEADER = ("ok", "all held: separate", "joint", "joint width over separate", "poor starts")


class Study(NamedTuple):
    """A file of truths, the sample size, the trials of each truth, and the starts of each trial."""

    truths: str
    n: int
    trials: int
    starts: int = 1


STUDIES = {
    "headline": [Study("field", 2000, 300)],
    "held_out": [Study("held_out", 2000, 75)],
    "sizes": [Study("field", 500, 150), Study("field", 20_000, 100)],
    "joint": [Study("field", 2000, 25, JOINT_STARTS)],
    "more": [Study("more_field", 2000, 100), Study("more_field", 500, 100)],
}


def load(truths: str) -> dict[str, dict]:
    """The truths in a file of this folder."""
    return json.loads((common.HERE / f"{truths}.json").read_text())


def trial(key: jax.Array, truth: jb.GaussianMixture, n: int) -> list[float]:
    """The worst error over the band at each level, and the last three figures of `HEADER`.

    They are NaN if the band is not ok.
    """
    first, second = jax.random.split(key)
    rows = np.asarray(truth.sample(first, n + 1))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jb.BandWarning)
        draws = jb.error_draws(second, rows[1:], rows[0], metric=1.0)
    if caught or not draws.ok:
        return [np.nan] * (len(LEVELS) + 3)
    line = jb.gradient_line(truth, rows[0])
    true, rest = np.asarray(line(draws.times)), common.rest_of(line, float(draws.times[-1]))
    bands = [jb.calibrate(draws, level) for level in LEVELS]
    tube = jb.calibrate(draws, LEVELS[1], coverage="geometric")
    balls = jb.calibrate(draws, LEVELS[1], shape=jb.Studentized())
    return [
        *(common.worst_miss(band, true, rest) for band in bands),
        common.girth(bands[1]) / common.length(np.asarray(line.points)),
        bool(tube.contains_trace(np.vstack([true, rest]))),
        float(bands[1].volume / balls.volume),
    ]


def joint_trial(
    key: jax.Array, truth: jb.GaussianMixture, n: int, lines: list[jb.Line]
) -> np.ndarray:
    """By start: if its separate and its joint band hold, and their widths' ratio; NaN if not ok."""
    first, second = jax.random.split(key)
    data = np.asarray(truth.sample(first, n))
    starts = np.array([line.points[0] for line in lines])
    draws = jb.error_draws(second, data, starts, metric=1.0, joint=True)
    together = jax.device_get(jb.calibrate(draws, LEVELS[1]))
    draws = jax.device_get(draws)
    records = np.full((len(lines), 3), np.nan)
    for k in np.flatnonzero(together.ok).tolist():
        bands = jb.calibrate(draws[k], LEVELS[1]), together[k]
        true = np.asarray(lines[k](bands[1].times))
        rest = common.rest_of(lines[k], float(bands[1].times[-1]))
        held = (common.worst_miss(band, true, rest) <= 1 for band in bands)
        records[k] = *held, common.girth(bands[1]) / common.girth(bands[0])
    return records


def _run(truths: str, name: str, n: int, starts: int, part: int) -> np.ndarray:
    truth = common.mixture(load(truths)[name], components=12)
    seed = zlib.crc32(common.label((truths, name, n, starts, part)).encode()) // 2
    keys = jax.random.split(jax.random.key(seed), PART)
    if starts == 1:
        return np.array([trial(key, truth, n) for key in keys])
    # All of a truth's samples have the same starts, so that each start's own coverage shows.
    points = np.asarray(truth.sample(common.seeded(truths, name)[1], starts))
    lines = [jb.gradient_line(truth, point) for point in points]
    return np.array([joint_trial(key, truth, n, lines) for key in keys])


def _row(name: str, by_truth: list[np.ndarray]) -> tuple[str, ...]:
    records = np.vstack(by_truth)
    ok = np.isfinite(records[:, 0])
    *misses, widths, tubes, volumes = records[ok].T
    return (
        name,
        f"{ok.mean():.0%}",
        *(f"{np.mean(miss <= 1):.3f}" for miss in misses),
        f"{np.mean(misses[1] > 2):.1%}",
        f"{np.median(widths):.2f}",
        f"{tubes.mean():.3f}",
        f"{np.median(volumes):.2f}",
    )


def _joint_row(name: str, by_truth: list[np.ndarray]) -> tuple[str, ...]:
    separate, joint, ratios = np.moveaxis(by_truth, -1, 0)
    # A band that is not ok does not miss.
    return (
        name,
        f"{np.isfinite(ratios).mean():.0%}",
        f"{np.all(separate != 0, axis=-1).mean():.3f}",
        f"{np.all(joint != 0, axis=-1).mean():.3f}",
        f"{np.nanmedian(ratios):.2f}",
        f"{np.mean(np.mean(separate != 0, axis=1) < 0.75):.1%}",
    )


def report(study: Study) -> str:
    """The study's table, after running whatever part of it is not saved yet."""
    names, parts = list(load(study.truths)), range(study.trials // PART)
    jobs = [(study.truths, name, study.n, study.starts, k) for k in parts for name in names]
    done = common.saved("field", _run, jobs)
    by_truth = [np.vstack([done[job] for job in jobs if job[1] == name]) for name in names]
    records = {name: [own] for name, own in zip(names, by_truth, strict=True)} | {"all": by_truth}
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
