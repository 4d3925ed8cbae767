"""Bands from random starts on real data's shapes: python -m benchmarks.field [options]

Each truth is a Gaussian mixture fitted to the data that its file names. A trial draws n rows and
one more point as the start. It resumes from benchmarks/out/field/; delete that to start again.
"""

import argparse
import json
import pathlib
import zlib
from typing import NamedTuple

import jax
import numpy as np

import jaxband as jb
from benchmarks import common

PART, LEVELS = 25, (0.8, 0.9, 0.95)
HEADER = ("ok", "covered at 0.80", "0.90", "0.95", "two radii off", "width", "geometric")


class Job(NamedTuple):
    truths: str
    name: str
    bandwidth: str
    n: int
    seed: int
    part: int

    @property
    def path(self) -> pathlib.Path:
        return common.OUT / "field" / ("-".join(map(str, self)) + ".npy")


def load(truths: str) -> dict[str, dict]:
    """The truths in a file of this folder."""
    return json.loads((common.HERE / f"{truths}.json").read_text())


def trial(key: jax.Array, truth: jb.GaussianMixture, n: int, bandwidth: str) -> list[float]:
    """The status; the worst error over the radius at each level; the width; if the tube holds."""
    first, second = jax.random.split(key)
    rows = np.asarray(truth.sample(first, n + 1))
    draws = jb.error_draws(second, rows[1:], rows[0], metric=1.0, bandwidth=bandwidth)
    if not np.isfinite(draws.errors).all():
        return [int(draws.status), *[np.inf] * len(LEVELS), np.inf, False]
    line, bands = jb.gradient_line(truth, rows[0]), [jb.calibrate(draws, p) for p in LEVELS]
    true, radii = np.asarray(line(draws.times)), np.array([band.radius for band in bands])
    errors = np.linalg.norm(true - np.asarray(draws.center), axis=1)
    length = np.linalg.norm(np.diff(np.asarray(line.points), axis=0), axis=1).sum()
    tube = jb.calibrate(draws, LEVELS[1], coverage="geometric")
    worst = np.max(errors[1:] / radii[:, 1:], axis=1)
    return [int(bands[1].status), *worst, radii[1].max() / length, bool(tube.contains_trace(true))]


def _run(job: Job) -> None:
    truth = common.mixture(load(job.truths)[job.name], components=12)
    seed = zlib.crc32(f"{job.name} {job.n} {job.seed} {job.part}".encode()) // 2
    keys, partial = (
        jax.random.split(jax.random.key(seed), PART),
        job.path.with_suffix(".partial.npy"),
    )
    np.save(partial, [trial(key, truth, job.n, job.bandwidth) for key in keys])
    partial.rename(job.path)


def _row(name: str, records: np.ndarray) -> tuple[str, ...]:
    ok = records[:, 0] == jb.Status.OK
    worst, widths, tubes = records[ok, 1:-2], records[ok, -2], records[ok, -1]
    covered = (f"{share:.3f}" for share in np.mean(worst <= 1, axis=0))
    gross, width = f"{np.mean(worst[:, 1] > 2):.1%}", f"{np.median(widths):.2f}"
    return (name, f"{ok.mean():.0%}", *covered, gross, width, f"{tubes.mean():.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truths", default="field", choices=["field", "held_out"])
    parser.add_argument("--bandwidth", default="auto", choices=["auto", "adaptive"])
    for name, default in (("n", 2000), ("trials", 500), ("seed", 1)):
        parser.add_argument(f"--{name}", type=int, default=default)
    given = parser.parse_args()
    names, parts = list(load(given.truths)), range(-(-given.trials // PART))
    shared = {name: getattr(given, name) for name in ("truths", "bandwidth", "n", "seed")}
    jobs = [Job(name=name, part=part, **shared) for part in parts for name in names]
    (common.OUT / "field").mkdir(parents=True, exist_ok=True)
    common.in_parallel(_run, [job for job in jobs if not job.path.exists()])
    records = {name: np.vstack([np.load(j.path) for j in jobs if j.name == name]) for name in names}
    records["all"] = np.vstack(list(records.values()))
    print(common.table((f"n = {given.n:,}", *HEADER), [_row(*item) for item in records.items()]))


if __name__ == "__main__":
    main()
