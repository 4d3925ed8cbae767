"""Compilation, and control flow that survives `vmap`."""

import contextlib
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxband._xla import meshes, plan, programs

P = ParamSpec("P")
T = TypeVar("T")


def self_contained(function: Callable[P, T]) -> Callable[P, T]:
    """Trace with full-precision products and the usual promotion, whatever the caller has set.

    GPUs would otherwise multiply float32 matrices in TF32, which keeps three digits. A custom
    derivative rule needs this too, since JAX calls it after the program's own trace has ended.
    """

    @functools.wraps(function)
    def scoped(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return scoped


def making_constants() -> contextlib.AbstractContextManager[None]:
    """A block in which diffrax may make its result codes, under a caller's `transfer_guard`."""
    return jax.transfer_guard("allow")


def placed(tree: T) -> T:
    """With its NumPy arrays on the device, by explicit transfers."""
    host = np.ndarray | np.generic
    return jax.tree.map(lambda a: jax.device_put(a) if isinstance(a, host) else a, tree)


def fetch(array: PyTree) -> np.ndarray:
    """An array on the host, by an explicit transfer."""
    return np.asarray(jax.device_get(array))


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`jit` of a `self_contained` function, which follows the plan for where it will run."""

    def apply(arguments: tuple[plan.Plan, tuple, dict]) -> T:
        chosen, args, kwargs = arguments
        with plan.following(chosen):
            return self_contained(function)(*args, **kwargs)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        # The plan is a static argument, and so a part of the program's key.
        arguments = (plan.current(args, kwargs), args, kwargs)
        if is_nested(args, kwargs):
            return programs.call_nested(source, arguments)
        return meshes.call_automatically(functools.partial(programs.call_plain, source), arguments)

    source = programs.Source(function, call, apply)
    return call


def is_traced(*trees: object) -> bool:
    """Whether any leaf has no value that Python can look at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_nested(*trees: object) -> bool:
    """Whether a call with these arguments is part of a caller's `jit`, `vmap` or `grad`."""
    return is_traced(trees) or is_traced(jax.device_put(np.float32(0)))


def is_opaque(value: object) -> bool:
    """Whether the host cannot or should not read the value: traced, or spread over devices."""
    return is_traced(value) or (isinstance(value, jax.Array) and not value.is_fully_replicated)


def is_resident(value: object) -> bool:
    """Whether reading the value would copy it off an accelerator. A CPU's memory is the host's."""
    if is_opaque(value) or not isinstance(value, jax.Array):
        return False
    return next(iter(value.devices())).platform != "cpu"


@jax.custom_batching.custom_vmap
def any_lane(flag: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Whether the flag holds in any lane of the enclosing `vmap`s."""
    return jnp.any(flag)


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_lane(flag), False


def cond_any(flag: Bool[Array, ""], general: Callable[[], T], shortcut: Callable[[], T]) -> T:
    """`general()` if `flag` holds in any lane of the enclosing `vmap`s, else `shortcut()`.

    A plain `lax.cond` runs both branches under `vmap`. This one still skips work, so
    `general` must be right for lanes whose flag is false too.
    """
    return jax.lax.cond(any_lane(flag), general, shortcut)


def recomputed(function: Callable[..., T]) -> Callable[..., T]:
    """A function for which reverse mode keeps the arguments alone, and recomputes the rest."""
    return jax.checkpoint(function, prevent_cse=False)


def either(flag: Bool[Array, ""] | bool, general: Callable[[], T], shortcut: Callable[[], T]) -> T:
    """`cond_any`, rematerialised. If the flag is a Python bool, one branch alone is traced.

    Otherwise reverse mode would keep the intermediate values of both branches, and fill those
    of the one not taken with zeros.
    """
    if isinstance(flag, bool):
        return general() if flag else shortcut()
    return recomputed(lambda: cond_any(flag, recomputed(general), recomputed(shortcut)))()


def lean_scan(step: Callable[[T, PyTree], PyTree], initial: T, *inputs: PyTree) -> tuple[T, PyTree]:
    """`lax.scan`, for which reverse mode keeps the carries alone and recomputes the rest.

    Every other value kept would cost three more kernels to compile: to clear, write and read it.
    """
    return jax.lax.scan(recomputed(step), initial, *inputs)


def only_if(flag: Bool[Array, ""] | bool, function: Callable[[], T]) -> T:
    """`function()` if the flag holds in any lane, and otherwise zeros of the same shapes."""
    if flag is True:
        return function()
    function = jax.jit(function, inline=True)  # traced once, for its shapes and for the branch
    shapes = jax.eval_shape(function)
    return either(flag, function, lambda: jax.tree.map(jnp.zeros_like, shapes))


def require_shape(arrays: PyTree, shapes: PyTree, hint: str) -> None:
    """A chex contract on what a caller's subclass returned, which raises a `ValueError`."""
    chex.assert_shape(arrays, shapes, custom_message=hint, exception_type=ValueError)


def select(flag: Bool[Array, ""], if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), if_true, if_false)


def as_pytree(function: PyTree) -> PyTree:
    """Wrap a plain function so that it can be a field of a pytree that crosses `jit`."""
    if callable(function) and jax.tree_util.all_leaves([function]):
        return jax.tree_util.Partial(function)
    return function


def with_open_closure(function: Callable[..., T], *examples: PyTree) -> Callable[..., T]:
    """The function of such arguments, as a pytree whose leaves are the arrays that it closes over.

    A custom derivative rule sees its arguments alone, and a caller's function may hold tracers.
    """
    arrays, rest = eqx.partition(eqx.filter_closure_convert(function, *examples), eqx.is_array)
    return jax.tree_util.Partial(lambda arrays, *args: eqx.combine(arrays, rest)(*args), arrays)
