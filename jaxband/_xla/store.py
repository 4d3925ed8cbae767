"""Compiled programs on disk. Loading one needs neither tracing nor compiling.

Whatever goes wrong here is met by compiling as if there were no store.
"""

import contextlib
import functools
import hashlib
import pickle
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.sharding import Sharding
from jax.stages import Compiled

from jaxband._xla import fingerprint
from jaxband._xla.folder import Folder
from jaxband._xla.skeleton import split

#: Under these settings a call must pass through `jit` itself.
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_debug_key_reuse")


class Context(NamedTuple):
    """What may differ between two calls with arguments of the same shapes."""

    device: jax.Device
    #: Whether any argument is tied to the device, as the results then are.
    committed: bool
    settings: str


@functools.cache
def _link_lapack() -> None:
    """JAX looks up LAPACK's routines when it first lowers one. A loaded program would crash."""
    jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), np.float32))


@functools.cache
def _whole_on(device: jax.Device) -> Sharding:
    """That of an array which lies whole in the device's ordinary memory."""
    return jax.device_put(np.float32(0), device).sharding


def _encoded(executable: Compiled) -> bytes:
    """Raises for a program that calls back to Python, or whose results cannot be described."""
    code, _, _ = serialize_executable.serialize(executable)
    _, results = executable.out_info
    description = fingerprint.pickled(results.hollow())
    if split(pickle.loads(description))[1] != results:
        raise pickle.PicklingError("The results would not come back as they are.")
    return pickle.dumps((code, len(jax.tree.leaves(executable.args_info)), description))


def _decoded(contents: bytes, device: jax.Device) -> Compiled:
    code, argument_count, description = pickle.loads(contents)
    _, results = split(pickle.loads(description))
    inputs = jax.tree.structure(((0,) * argument_count, {}))
    outputs = jax.tree.structure(([0] * results.array_count, results))
    if device.platform == "cpu":
        _link_lapack()
    return serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])


class Store:
    """Programs in a folder. Each maps arrays to a list of arrays and their `Skeleton`."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self.installation = fingerprint.installation()
        # Later imports may define more settings, which a process that traces nothing would lack.
        self.setting_names = fingerprint.setting_names()

    def context(self, arrays: Sequence[jax.Array]) -> Context | None:
        """That of a call with these arrays; None if it is debugged, or spans devices."""
        settings = jax.config.values
        if any(settings[name] for name in _DEBUGGING):
            return None
        if jax.process_count() > 1 or not jax.sharding.get_abstract_mesh().empty:
            return None
        shardings = {array.sharding for array in arrays if array.committed}
        committed = bool(shardings)
        sharding, *others = shardings or [jax.device_put(np.float32(0)).sharding]
        device = next(iter(sharding.device_set))
        if others or sharding != _whole_on(device):
            return None
        return Context(device, committed, repr([settings[name] for name in self.setting_names]))

    def key(self, program: object, context: Context) -> str | None:
        """The name of a program's entry; None if it involves code that cannot be named."""
        try:
            described = fingerprint.pickled(program)
        except Exception:
            return None
        device = fingerprint.hardware(context.device)
        setting = (self.setting_names, context.settings)
        surroundings = repr((self.installation, device, context.committed, setting))
        return hashlib.sha256(surroundings.encode() + described).hexdigest()

    def load(self, key: str, context: Context) -> Compiled | None:
        """The stored program, if there is a sound one."""
        contents = self.folder.read(key)
        if contents is not None:
            with contextlib.suppress(Exception):
                return _decoded(contents, context.device)
        return None

    def save(self, key: str, executable: Compiled) -> None:
        """Store the program, if it can be."""
        with contextlib.suppress(Exception):
            self.folder.write(key, _encoded(executable))
