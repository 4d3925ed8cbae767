"""The default band on densities that are no normal mixtures: python -m benchmarks.smooth [tables]

A trial draws 2,000 rows and one more point as the start, and asks for the default 90% band. It
resumes from benchmarks/out/smooth/; delete that to start again.
"""

import argparse
import warnings

import numpy as np

import jaxband as jb
from benchmarks import common
from benchmarks.truths import SEEN, UNSEEN, Truth

ROWS = 2000
PART = 25
TABLES = {"seen": SEEN, "unseen": UNSEEN}
HEADER = ("trials", "ok", "covered", "two radii off", "width", "volume over balls'")


def trial(truth: Truth, *names: object) -> list[float]:
    """The worst error over the band, the width, and the volume over balls'; or NaN if not ok."""
    rng, key = common.seeded(*names)
    rows = truth.draw(rng, ROWS + 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jb.BandWarning)
        draws = jb.error_draws(key, rows[1:], rows[0], metric=1.0)
    if caught or not draws.ok:
        return [np.nan] * 3
    band = jb.calibrate(draws, 0.9)
    balls = jb.calibrate(draws, 0.9, shape=jb.Studentized())
    true = truth.line(rows[0], np.asarray(band.times, float))
    rest = truth.rest(true[-1])
    width = common.girth(band) / common.length(np.vstack([true, rest]))
    return [common.worst_miss(band, true, rest), width, float(band.volume / balls.volume)]


def _run(name: str, part: int) -> np.ndarray:
    return np.array([trial((SEEN | UNSEEN)[name], name, part, k) for k in range(PART)])


def _parts(truth: Truth) -> range:
    """Fewer in many columns, where a trial takes longer."""
    columns = truth.draw(np.random.default_rng(0), 1).shape[1]
    return range(8 if columns <= 3 else 4)


def _row(name: str, records: np.ndarray) -> tuple[object, ...]:
    ok = np.isfinite(records[:, 0])
    misses, widths, volumes = records[ok].T
    shares = f"{ok.mean():.0%}", f"{np.mean(misses <= 1):.2f}", f"{np.mean(misses > 2):.1%}"
    return name, len(records), *shares, f"{np.median(widths):.2f}", f"{np.median(volumes):.2g}"


def report(table: str) -> str:
    """The table, after running whatever part of it is not saved yet."""
    truths = TABLES[table]
    done = common.saved(
        "smooth", _run, [(name, k) for name in truths for k in _parts(truths[name])]
    )
    records = {name: np.vstack([done[name, k] for k in _parts(truths[name])]) for name in truths}
    records["all"] = np.vstack(list(records.values()))
    return common.table((table, *HEADER), [_row(*item) for item in records.items()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(TABLES))
    for table in parser.parse_args().tables:
        print(report(table), flush=True)


if __name__ == "__main__":
    main()
