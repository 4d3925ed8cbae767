"""The default band from random starts on real data's shapes: python -m benchmarks.field [n ...]

Each truth in field.json is a Gaussian mixture fitted to the data named there. A trial draws n rows
and one more point as the start. It resumes from benchmarks/out/field/; delete that to start again.
"""

import argparse
import json
import pathlib
import warnings
import zlib

import jax
import numpy as np

import jaxband as jb
from benchmarks import common

TRUTHS = json.loads((common.HERE / "field.json").read_text())
PART, LEVEL = 125, 0.9


def trial(
    truth: jb.GaussianMixture, n: int, key: jax.Array, **options: object
) -> tuple[float, ...]:
    """Whether the band is ok, its largest miss over its radius, and its radius over the length."""
    first, second = jax.random.split(key)
    rows = np.asarray(truth.sample(first, n + 1))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jb.BandWarning)
        band = jb.confidence_band(second, rows[1:], rows[0], level=LEVEL, metric=1.0, **options)
    ok, line = bool(band.ok) and not caught, jb.gradient_line(truth, rows[0], metric=1.0)
    if not np.isfinite(band.radius).all():
        return ok, np.inf, np.inf
    gaps = np.linalg.norm(np.asarray(line(band.times)) - np.asarray(band.center), axis=1)
    length, radius = (
        np.linalg.norm(np.diff(line.points, axis=0), axis=1).sum(),
        np.asarray(band.radius),
    )
    return ok, np.max(gaps[1:] / radius[1:]), radius.max() / length


def _path(job: tuple[str, int, int]) -> pathlib.Path:
    return common.OUT / "field" / ("-".join(map(str, job)) + ".npy")


def _run(job: tuple[str, int, int]) -> None:
    truth = common.mixture(TRUTHS[job[0]], components=12)
    keys = jax.random.split(jax.random.key(zlib.crc32(repr(job).encode()) // 2), PART)
    partial = _path(job).with_suffix(".partial.npy")
    np.save(partial, [trial(truth, job[1], key) for key in keys])
    partial.rename(_path(job))


def _row(name: str, records: np.ndarray) -> tuple[str, ...]:
    ok, misses, widths = records[:, 0] > 0, records[:, 1], records[:, 2]
    shares = (
        f"{ok.mean():.0%}",
        f"{np.mean(misses[ok] <= 1):.3f}",
        f"{np.mean(misses[ok] > 2):.1%}",
    )
    return (name, *shares, f"{np.median(widths[ok]):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[2000, 500, 20_000])
    parser.add_argument("--trials", type=int, default=500)
    arguments = parser.parse_args()
    (common.OUT / "field").mkdir(parents=True, exist_ok=True)
    for n in arguments.sizes:
        jobs = {
            name: [(name, n, k) for k in range(-(-arguments.trials // PART))] for name in TRUTHS
        }
        common.in_parallel(
            _run, [j for each in jobs.values() for j in each if not _path(j).exists()]
        )
        records = {
            name: np.vstack([np.load(_path(j)) for j in each]) for name, each in jobs.items()
        }
        records["all"] = np.vstack(list(records.values()))
        header = (f"n = {n:,}", "ok", "covered, if ok", "missed by two radii", "width")
        print(common.table(header, [_row(*item) for item in records.items()]), flush=True)


if __name__ == "__main__":
    main()
