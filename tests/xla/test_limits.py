"""The memory limit, on made-up systems, and what is refused by it."""

import ctypes
import os
import struct
import types

import jax.numpy as jnp
import numpy as np
import pytest

import jaxband as jb
from jaxband._xla import limits
from jaxband._xla.control import compiled
from jaxband._xla.limits import host_memory
from tests.helpers import KEY, sample

GB = 10**9
UNLIMITED_IN_V1 = 9223372036854771712


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        (None, {}, 64 * GB),
        ("0::/", {"memory.max": "max"}, 64 * GB),
        ("0::/", {"memory.max": 2 * GB}, 2 * GB),
        ("0::/jobs/7", {"jobs/7/memory.max": "max", "jobs/memory.max": 3 * GB}, 3 * GB),
        ("4:memory:/", {"memory/memory.limit_in_bytes": UNLIMITED_IN_V1}, 64 * GB),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": 4 * GB}, 4 * GB),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/",
            {
                "memory/slurm/job_7/step_0/memory.limit_in_bytes": UNLIMITED_IN_V1,
                "memory/slurm/job_7/memory.limit_in_bytes": 5 * GB,
                "memory/other/memory.limit_in_bytes": GB,
            },
            5 * GB,
        ),
        ("nonsense", {"memory/memory.limit_in_bytes": 6 * GB}, 6 * GB),
    ],
)
def test_control_groups(tmp_path, monkeypatch, groups, files, expected):
    sizes = {"SC_PAGE_SIZE": 1000, "SC_PHYS_PAGES": 64 * 10**6}
    monkeypatch.setattr(os, "sysconf", sizes.get, raising=False)
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert host_memory(tmp_path) == expected


def test_windows(tmp_path, monkeypatch):
    def global_memory_status(pointer):
        """Fills a MEMORYSTATUSEX, and fails as Windows does unless that holds its own length."""
        if struct.unpack("I", ctypes.string_at(pointer, 4)) != (64,):
            return 0
        ctypes.memmove(pointer, struct.pack("II7Q", 64, 50, 16 * GB, *[8 * GB] * 6), 64)
        return 1

    kernel32 = types.SimpleNamespace(GlobalMemoryStatusEx=global_memory_status)
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(ctypes, "windll", types.SimpleNamespace(kernel32=kernel32), raising=False)
    assert host_memory(tmp_path) == 16 * GB


def test_a_call_is_refused_by_what_its_program_needs(monkeypatch):
    @compiled
    def largest_gap(values):
        return jnp.sort(values[:, None] - values).max()

    values = np.arange(2000, dtype=np.float32)  # Their differences take 16 MB.
    monkeypatch.setattr(limits, "memory_limit", lambda: 10e6)
    for _ in range(2):
        with pytest.raises(ValueError, match="This call would need"):
            largest_gap(values)
    monkeypatch.setattr(limits, "memory_limit", lambda: 40e6)
    assert largest_gap(values) == 1999


def test_draws_of_clusters_that_cannot_fit_are_refused():
    clusters = jb.modal_clusters(sample())
    with pytest.raises(ValueError, match="num_draws=1,000,000,000 would need"):
        clusters.bootstrap(KEY, num_draws=10**9)
