"""Descriptions of everything that a compiled program depends on, which hold between processes."""

import hashlib
import importlib
import importlib.resources
import io
import os
import pathlib
import pickle
import platform
import sys
from collections.abc import Iterator
from importlib.resources.abc import Traversable
from types import NotImplementedType

import jax

#: The packages whose code may be traced into a stored program. Their versions are in its key.
_LIBRARIES = (
    "chex",
    "diffrax",
    "equinox",
    "jax",
    "jaxlib",
    "lineax",
    "numpy",
    "optax",
    "optimistix",
    "scipy",
)
_KNOWN_CODE = {*_LIBRARIES, "jaxband", "builtins", "copyreg", "functools"}
_COMPILER_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS", "EQX_")
#: Settings that say what JAX reports, guards or keeps, and leave a program as it is.
_IDLE_SETTINGS = (
    "cache_misses",
    "compilation_cache",
    "jax_debug_log_modules",
    "jax_log",
    "persistent_cache",
    "traceback",
    "transfer_guard",
)
_PROCESSOR_FIELDS = ("vendor_id", "model name", "flags", "CPU implementer", "CPU part", "Features")


class _KnownCodePickler(pickle.Pickler):
    """Pickle refers to a class or function by name, which says nothing of a caller's code."""

    def reducer_override(self, value: object) -> NotImplementedType:
        module = getattr(value, "__module__", None) or type(value).__module__
        if module.partition(".")[0] not in _KNOWN_CODE:
            raise pickle.PicklingError(f"Code from {module} may change without notice.")
        return NotImplemented


def pickled(value: object) -> bytes:
    """The same bytes for the same value. Raises if it holds any code of the caller's."""
    file = io.BytesIO()
    pickler = _KnownCodePickler(file)
    pickler.fast = True  # Otherwise the bytes would depend on which equal parts are one object.
    pickler.dump(value)
    return file.getvalue()


def _sources(folder: Traversable) -> Iterator[bytes]:
    for item in sorted(folder.iterdir(), key=lambda item: item.name):
        if item.is_dir() and item.name != "__pycache__":
            yield from _sources(item)
        elif item.name.endswith((".py", ".pyc")) and item.is_file():
            yield item.name.encode()
            yield item.read_bytes()


def source_digest(package: Traversable) -> str:
    """A digest of a package's code."""
    return hashlib.sha256(b"\0".join(_sources(package))).hexdigest()


def _compiler_variables() -> list[tuple[str, str]]:
    return sorted(item for item in os.environ.items() if item[0].startswith(_COMPILER_VARIABLES))


# Files and variables may change while the process runs on with what it has read.
_AT_IMPORT = (source_digest(importlib.resources.files("jaxband")), _compiler_variables())


def processor() -> list[str]:
    """The CPU's model and instruction sets, or else the name of the machine that has it."""
    try:
        lines = pathlib.Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    described = sorted({line for line in lines if line.startswith(_PROCESSOR_FIELDS)})
    return described or [platform.node(), platform.processor()]


def installation() -> str:
    """The code, the compiler's flags and the host."""
    packages = ("jaxband", *_LIBRARIES)
    versions = [importlib.import_module(name).__version__ for name in packages]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    host = (sys.version, platform.system(), platform.machine(), processor(), cores)
    return repr((_AT_IMPORT, versions, _compiler_variables(), host))


def setting_names() -> list[str]:
    """Those of JAX's settings that may change a program."""
    names = sorted(jax.config.values)
    return [name for name in names if not any(idle in name for idle in _IDLE_SETTINGS)]


def hardware(device: jax.Device) -> str:
    """The device, and the runtime that drives it."""
    capability = getattr(device, "compute_capability", None)
    runtime = device.client.platform_version
    return repr((device.platform, device.id, device.device_kind, capability, runtime))
