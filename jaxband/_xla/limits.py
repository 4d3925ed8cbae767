"""Refusing a request that cannot fit in memory, before anything is allocated.

Entry points refuse at once what their results alone would not fit. The rest is known when a program
has been compiled, and is checked before it first runs.
"""

import contextlib
import ctypes
import functools
import os
import pathlib
from collections.abc import Iterator

import jax
from jax.stages import Compiled
from jaxtyping import PyTree

# Assumed where the system says nothing.
_UNKNOWN_MEMORY = 2**40


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    )


def _physical_memory() -> int:
    with contextlib.suppress(AttributeError, OSError, ValueError):
        pages = os.sysconf("SC_PHYS_PAGES")
        if pages > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    libraries = getattr(ctypes, "windll", None)
    status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
    if libraries is not None and libraries.kernel32.GlobalMemoryStatusEx(ctypes.pointer(status)):
        return status.total_physical
    return _UNKNOWN_MEMORY


def _limit_files(root: pathlib.Path) -> Iterator[pathlib.Path]:
    """Those of this process's control groups, v1 and v2, and of the groups that contain them."""
    groups = {"memory": "/", "": "/"}  # by controller; v2 names none
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), path)
    for controller, file in (("memory", "memory.limit_in_bytes"), ("", "memory.max")):
        group = pathlib.PurePosixPath(groups[controller].lstrip("/"))
        for folder in (group, *group.parents):
            yield root / "sys/fs/cgroup" / controller / folder / file


def host_memory(root: pathlib.Path) -> int:
    """Bytes of RAM, or the limit of a container or a batch job. `root` is the file system's."""
    limits = [_physical_memory()]
    for file in _limit_files(root):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limits)


@functools.cache
def memory_limit() -> float:
    """Bytes of the default device: an accelerator's pool, or else the host's memory."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit") or host_memory(pathlib.Path("/"))


def require_memory(needed: float, subject: str, remedy: str, on_host: bool = False) -> None:
    """Raise if `needed` bytes are more than the device has, or the host."""
    limit = host_memory(pathlib.Path("/")) if on_host else memory_limit()
    if needed > limit:
        raise ValueError(
            f"{subject} would need about {needed / 1e9:,.1f} GB of memory, but the limit on "
            f"this device is {limit / 1e9:,.1f} GB. {remedy}"
        )


def require_room(executable: Compiled) -> None:
    """Raise if a program needs more than the device has, by its compiler's own account."""
    sizes: PyTree = executable.memory_analysis()
    needed = sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes
    require_memory(needed, "This call", "Use fewer draws, points, starts or rows.")
