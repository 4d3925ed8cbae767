"""How long a user waits, beside an earlier release: python -m benchmarks.waiting [release sweep]

Run it in a clone, and nothing else meanwhile. The two versions take turns, job by job.
"""

import contextlib
import functools
import io
import itertools
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from unittest import mock

import jax
import numpy as np

import jaxband as jb
from benchmarks import common
from benchmarks.jobs import Timing, measure
from jaxband._xla.shelf import map_count, map_limit

RELEASE = "9163855"
COMPARED = (
    "default band",
    "new sizes",
    "a million rows",
    "200 starts",
    "SmoothedBootstrap",
    "gradient",
)


@contextlib.contextmanager
def _released() -> Iterator[None]:
    """A block in which new processes import the release."""
    command = ["git", "archive", RELEASE, "jaxband"]
    archive = subprocess.check_output(command, cwd=common.HERE.parent)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        with mock.patch.object(sys, "path", [folder, *sys.path]):
            yield


def _later_process() -> Timing:
    with tempfile.TemporaryDirectory() as folder:
        prepare = functools.partial(jb.use_cache, folder)
        measure("default band", prepare)
        return measure("default band", prepare)


def release() -> str:
    """Each figure, with its ratio to the release's."""
    jobs = {name: functools.partial(measure, name) for name in COMPARED}
    jobs["default band in a later process, after `use_cache`"] = _later_process
    rows = []
    for name, job in jobs.items():
        with _released():
            before = job()
        figures = zip(job()[:3], before[:3], strict=True)
        rows.append((name, *(f"{now:.3g} ({now / then:.2f})" for now, then in figures)))
    return common.table(("job", "first call, s", "warm, s", "peak GB"), rows)


def sweep() -> str:
    """200 bands in one process, each of which is another program. It takes most of an hour."""
    key = jax.random.key(0)
    methods = (None, jb.LinearBootstrap(), jb.StabilizedBootstrap(), jb.PluginSDE(), jb.Bootstrap())
    maps = []
    for num_points, dimension, method in itertools.product(range(16, 26), range(2, 6), methods):
        data = common.paper_rows(500, dimension)
        start = np.pad(common.START, (0, dimension - 2))
        jb.confidence_band(key, data, start, 5.0, method=method, num_points=num_points)
        maps.append(map_count())
    row = len(maps), f"{max(maps):,}", f"{map_limit():,}", f"{common.peak_memory():.2f}"
    return common.table(("different bands", "most memory maps", "allowed", "peak GB"), [row])


if __name__ == "__main__":
    common.run_parts(__doc__, [release, sweep])
