"""Refusing a request that cannot fit in memory, before anything is allocated."""

import contextlib
import functools
import os
import pathlib

import jax


@functools.cache
def memory_limit() -> float:
    """Bytes of the default device: an accelerator's pool, or the host's or container's RAM."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    limits = [2**40]
    with contextlib.suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(pathlib.Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_memory(needed: float, subject: str, remedy: str) -> None:
    """Raise if `needed` bytes are more than the device has."""
    if needed > memory_limit():
        raise ValueError(
            f"{subject} would need about {needed / 1e9:,.0f} GB of memory, but the limit on "
            f"this device is {memory_limit() / 1e9:,.1f} GB. {remedy}"
        )
