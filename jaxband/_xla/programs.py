"""A function, compiled for one kind of arguments: by `jit`, or in an earlier process."""

import contextlib
import sys
import uuid
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
from jax.stages import Compiled
from jaxtyping import PyTree

from jaxband._xla.limits import require_room
from jaxband._xla.meshes import traced_automatically
from jaxband._xla.shelf import Shelf
from jaxband._xla.skeleton import AnyArray, Skeleton, split
from jaxband._xla.store import Context, Store
from jaxband._xla.waiting import Wait

#: The arrays of a function's results, and the rest of them.
Outputs = tuple[list[AnyArray], Skeleton]

# Only an outermost jit may carry options. On a GPU, trying out kernels for each of our many small
# products would take most of the time to compile, and gain little.
_COMPILER_OPTIONS = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
if jax.__version__.startswith("0.10."):
    # This series' new fusion emitters take half as long again to compile, and vectorise less.
    _COMPILER_OPTIONS["xla_cpu_use_fusion_emitters"] = False


class Source(NamedTuple):
    """What is compiled."""

    function: Callable[..., object]
    #: What stands in its place, if it was decorated.
    wrapper: Callable[..., object]
    #: Calls it with a pytree of arguments.
    apply: Callable[[PyTree], PyTree]

    @property
    def name(self) -> str:
        """The program's name in a profile."""
        return getattr(self.function, "__name__", "program")

    def importable(self) -> Callable[..., object]:
        """The function or its wrapper, whichever its module knows by its name."""
        module = sys.modules.get(self.wrapper.__module__)
        return self.wrapper if getattr(module, self.name, None) is self.wrapper else self.function


class Signature(NamedTuple):
    """The arguments, as far as a program depends on them."""

    skeleton: Skeleton
    #: Each array's shape and dtype, and whether that is weak.
    arrays: tuple[tuple[tuple[int, ...], Hashable, bool], ...]


def _flattened(source: Source, signature: Signature, name: str) -> Callable[..., Outputs]:
    """A new function of the arguments' arrays alone."""

    def flat(*arrays: jax.Array) -> Outputs:
        return split(source.apply(signature.skeleton.filled(arrays)))

    flat.__name__ = flat.__qualname__ = name
    return flat


class Program:
    """A source for one signature, with all that was compiled or loaded for it."""

    def __init__(self, source: Source, signature: Signature) -> None:
        flat = _flattened(source, signature, source.name)
        self.source = source
        self.signature = signature
        self.nested = jax.jit(flat)
        self.outermost = jax.jit(flat, compiler_options=_COMPILER_OPTIONS)
        self.has_run = False
        #: What runs in each context that has been looked up in `store`.
        self.looked_up: dict[Context, Callable[..., Outputs]] = {}
        self.store: Store | None = None

    def run(self, arrays: Sequence[jax.Array], store: Store | None) -> Outputs:
        """The outputs of a plain call."""
        context = None if store is None else store.context(arrays)
        if store is None or context is None:
            return self._run_jitted(arrays)
        if store is not self.store:
            self.looked_up = {}
            self.store = store
        executable = self.looked_up.get(context)
        if executable is None:
            return self._run_first(arrays, store, context)
        return executable(*arrays)

    def _run_jitted(self, arrays: Sequence[jax.Array]) -> Outputs:
        if self.has_run or jax.config.values["jax_disable_jit"]:
            return self.outermost(*arrays)
        with wait.compiling():
            traced = self.outermost.trace(*arrays)
            # A caller's function may hold tracers, and then the program is not yet complete.
            if not any(isinstance(constant, jax.core.Tracer) for constant in traced.jaxpr.consts):
                require_room(traced.lower().compile())
        self.has_run = True
        return self.outermost(*arrays)

    def _run_first(self, arrays: Sequence[jax.Array], store: Store, context: Context) -> Outputs:
        """Run the store's executable if it has one that works; or else compile, and store that."""
        key = store.key(self._description(), context)
        if key is None:
            self.looked_up[context] = self.outermost
            return self._run_jitted(arrays)
        loaded = store.load(key, context)
        if loaded is not None:
            with contextlib.suppress(Exception):
                outputs = jax.block_until_ready(loaded(*arrays))
                self.looked_up[context] = loaded
                return outputs
        with wait.compiling():
            executable = self._compiled_here(arrays)
        require_room(executable)
        store.save(key, executable)
        self.looked_up[context] = executable
        return executable(*arrays)

    def _compiled_here(self, arrays: Sequence[jax.Array]) -> Compiled:
        """An executable that does not come from JAX's persistent cache.

        One that does has lost its kernels when it is serialised again. A new name avoids it.
        """
        if not jax.config.values["jax_compilation_cache_dir"]:
            return self.outermost.lower(*arrays).compile()
        flat = _flattened(self.source, self.signature, f"{self.source.name}_{uuid.uuid4().hex}")
        return jax.jit(flat, compiler_options=_COMPILER_OPTIONS).lower(*arrays).compile()

    def _description(self) -> object:
        arrays = [(shape, str(dtype), weak) for shape, dtype, weak in self.signature.arrays]
        return self.source.importable(), self.signature.skeleton.hollow(), arrays


shelf: Shelf[Program] = Shelf()
wait = Wait()
_store: Store | None = None


def keep_in(store: Store | None) -> None:
    """From now on, plain calls look for their programs in this store, and add them to it."""
    global _store
    _store = store


def _signature(skeleton: Skeleton, arrays: Sequence[AnyArray]) -> Signature:
    types = tuple((a.shape, a.dtype, getattr(a, "weak_type", False)) for a in arrays)
    return Signature(skeleton, types)


def _shelved(source: Source, signature: Signature) -> Program:
    return shelf.get((source.apply, signature), lambda: Program(source, signature))


def call_plain(source: Source, arguments: PyTree) -> PyTree:
    """`source.apply(arguments)` as a program of its own. Leaves that are not arrays are static."""
    given, skeleton = split(arguments)
    # Transfers are explicit, so that a call passes under `jax.transfer_guard`.
    arrays = [a if isinstance(a, jax.Array) else jax.device_put(a) for a in given]
    values, results = _shelved(source, _signature(skeleton, arrays)).run(arrays, _store)
    return results.filled(jax.block_until_ready(values))


def call_nested(source: Source, arguments: PyTree) -> PyTree:
    """The same, as a part of a caller's `jit`, `vmap` or `grad`."""
    arrays, skeleton = split(arguments)
    # A caller's function among the arguments may hold their tracers, which we would then keep.
    find = Program if jax.config.values["jax_check_tracer_leaks"] else _shelved
    program = find(source, _signature(skeleton, arrays))
    values, results = traced_automatically(program.nested)(*arrays)
    return results.filled(values)
