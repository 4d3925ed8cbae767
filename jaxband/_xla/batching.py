"""Mapping over many items in chunks that bound memory, across devices, with progress."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from jaxband._xla import plan
from jaxband._xla.control import is_traced, only_if, recomputed


def chunk_size(elements_per_item: int) -> int:
    """How many items fit in the working set at once."""
    return max(1, plan.current().working_set // elements_per_item)


Function = Callable[[PyTree], PyTree]


@dataclasses.dataclass(frozen=True)
class Schedule:
    """Where a map runs, and the label of its progress bar if it shows one."""

    mesh: Mesh | None = None
    progress: str | None = None


_PLAIN = Schedule()
_open_bars: dict[str, tqdm] = {}


def _report(label: str, total: int, done: Array) -> None:
    if label not in _open_bars:
        _open_bars[label] = tqdm(total=total, desc=label)
    bar = _open_bars[label]
    bar.update(max(0, min(int(done), total) - bar.n))
    if bar.n >= total:
        _open_bars.pop(label).close()


def _batched(function: Function, items: PyTree) -> PyTree:
    """`vmap(function)(items)`. A single item keeps its branches, and its plainer program."""
    if len(jax.tree.leaves(items)[0]) != 1:
        return jax.vmap(function)(items)
    return jax.tree.map(lambda a: a[None], function(jax.tree.map(lambda a: a[0], items)))


def map_chunks(function: Function, items: PyTree, size: int, schedule: Schedule = _PLAIN) -> PyTree:
    """`vmap(function)(items)`, at most `size` items at a time on each device."""
    return map_batches(functools.partial(_batched, function), items, size, schedule)


def map_batches(
    function: Function, items: PyTree, size: int, schedule: Schedule = _PLAIN
) -> PyTree:
    """Apply a function of a batch of at most `size` items, on each device, to all the items.

    If no equal chunks of about that size exist, the last is filled up with repeats, so the body
    is compiled once. It is rematerialised, so the memory of a gradient is bounded too.
    """
    mesh, count = schedule.mesh, jax.tree.leaves(items)[0].shape[0]
    devices = 1 if mesh is None else mesh.size
    fewest = -(-count // (size * devices))
    chunks = next((k for k in range(fewest, 2 * fewest) if count % (k * devices) == 0), fewest)
    width = -(-count // (chunks * devices)) * devices

    def constrain(tree: PyTree, spread: bool) -> PyTree:
        if mesh is None:
            return tree
        spec = PartitionSpec(mesh.axis_names) if spread else PartitionSpec()
        return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, spec))

    def run(chunk: PyTree) -> PyTree:
        if mesh is None:
            return function(chunk)
        shards = jax.tree.map(lambda a: a.reshape(devices, -1, *a.shape[1:]), chunk)
        results = constrain(jax.vmap(function)(constrain(shards, True)), True)
        return jax.tree.map(lambda a: a.reshape(width, *a.shape[2:]), results)

    def body(numbered: tuple[Array | int, PyTree]) -> PyTree:
        number, chunk = numbered
        result = (recomputed(run) if chunks > 1 else run)(chunk)
        if schedule.progress is not None:
            report = functools.partial(_report, schedule.progress, count)
            jax.debug.callback(report, (number + 1) * width)
        return result

    if chunks * width > count:
        items = jax.tree.map(lambda a: a[jnp.arange(chunks * width) % count], items)
    if chunks == 1:
        results = body((0, items))
    else:
        split = jax.tree.map(lambda a: a.reshape(chunks, width, *a.shape[1:]), items)
        results = jax.lax.map(body, (jnp.arange(chunks), split))
        results = jax.tree.map(lambda a: a.reshape(chunks * width, *a.shape[2:]), results)
    return jax.tree.map(lambda a: a[:count], constrain(results, False))


def map_points(function: Callable[..., PyTree], size: int, points: Array, *more: PyTree) -> PyTree:
    """`function(points, *more)` for points `(..., d)`, given at most `size` of them at a time."""
    shape = points.shape[:-1]
    if math.prod(shape) <= size:
        return function(points, *more)
    flat = jax.tree.map(lambda a: a.reshape(-1, *a.shape[len(shape) :]), (points, *more))
    results = map_batches(lambda chunk: function(*chunk), flat, size)
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), results)


def map_leading(function: Callable[..., PyTree], size: int, points: Array, *more: PyTree) -> PyTree:
    """`map_points` for a function of one point `(d,)`."""

    def each(*items: PyTree) -> PyTree:
        return function(*items) if items[0].ndim == 1 else _batched(lambda one: each(*one), items)

    return map_points(each, size, points, *more)


def map_first(function: Callable[[Array], PyTree], used: Array, count: int) -> PyTree:
    """`function(i)` stacked for i below `count`. From the traced `used` on it is zero.

    A CPU skips those. An accelerator would wait longer for the branch than for the work.
    """
    if not plan.current().cheap_branches:
        values = jax.lax.map(function, jnp.arange(count))
        return jax.tree.map(lambda part: jnp.where(jnp.arange(count) < used, part.T, 0).T, values)
    return jax.lax.map(lambda i: only_if(i < used, lambda: function(i)), jnp.arange(count))


def _side_by_side(program: Function, pages: Iterator[PyTree]) -> Iterator[PyTree]:
    """`map(program, pages)` on several threads. XLA runs a chain of small kernels on one core."""
    yield program(next(pages))  # This compiles it.
    workers = min((os.cpu_count() or 1) + 1, plan.current().host_threads)  # One is in Python.
    # After each Cholesky factor the idle threads of BLAS would spin, on the cores that ours need.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(workers) as pool:
        # Settings from a `with` block, such as `jax.enable_x64`, hold in the caller's thread alone.
        alike = pool.submit(lambda: jax.config.values).result() == jax.config.values
        each = pool.map if alike else map
        yield from each(lambda page: jax.device_get(program(page)), pages)


def map_on_host(
    program: Function,
    items: PyTree,
    size: int,
    progress: str | None = None,
    threads: bool = False,
) -> PyTree:
    """Call a program of `size` items until all are done, and join the results.

    The last call is filled up with repeats, so one compilation serves any number of items. With
    a size of zero, the program takes a single item without a leading axis. `threads` lets a CPU
    make several calls at once. Such a program must not factor a batch of large matrices, for which
    LAPACK waits on threads that the other calls hold.
    """
    items = jax.device_get(items)
    count, step, results = len(jax.tree.leaves(items)[0]), max(size, 1), []
    firsts = range(0, max(count, 1), step)
    numbers = (
        np.minimum(first + np.arange(size), count - 1) if size else first for first in firsts
    )
    pages = (jax.tree.map(lambda a, rows=rows: a[rows], items) for rows in numbers)
    threads = threads and len(firsts) > 2 and plan.current().host_threads > 1
    each = _side_by_side if threads else map
    with tqdm(total=count, desc=progress, disable=progress is None) as bar:
        for result in each(program, pages):
            results.append(result if progress is None else jax.block_until_ready(result))
            bar.update(min(step, count - bar.n))
    xp, results = (jnp, results) if is_traced(results) else (np, jax.device_get(results))
    join = xp.concatenate if size else xp.stack
    return jax.device_put(jax.tree.map(lambda *parts: join(parts)[:count], *results))


def search(ascending: Array, values: Array, side: str = "left") -> Array:
    """`jnp.searchsorted` in a short array. An accelerator compares all pairs, in one launch."""
    method = "scan" if plan.current().cheap_launches else "compare_all"
    return jnp.searchsorted(ascending, values, side, method=method)
