"""Mapping over many items in chunks that bound memory, across devices, with progress.

Items and results are pytrees of arrays. A batch of them has one more leading axis on each leaf.
"""

import contextlib
import dataclasses
import functools
import math
import os
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from jaxband._xla import plan
from jaxband._xla.control import is_traced, only_if, recomputed

#: Points at which a CPU evaluates a density at once.
POINTS_PER_GROUP = 16

Item = TypeVar("Item")
Result = TypeVar("Result")
Count = TypeVar("Count", int, Array)


def ceil_div(numerator: Count, denominator: int) -> Count:
    """The number of parts of size `denominator` that hold `numerator`."""
    return -(-numerator // denominator)


def next_power_of_two(count: int) -> int:
    """The least that is no smaller than `count`."""
    return 1 << (count - 1).bit_length()


def chunk_size(elements_per_item: int) -> int:
    """How many items fit in the working set at once."""
    return max(1, plan.current().working_set // elements_per_item)


def _length(items: object) -> int:
    return len(jax.tree.leaves(items)[0])


def _take(items: Item, index: np.ndarray | Array | slice | int | None) -> Item:
    return jax.tree.map(lambda leaf: leaf[index], items)


def _reshape_leading(items: Item, axes: int, shape: tuple[int, ...]) -> Item:
    """With the first `axes` axes of each leaf replaced by `shape`."""
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[axes:]), items)


# ---- Inside a program.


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


def _batched(function: Callable[[Item], Result], items: Item) -> Result:
    """`vmap(function)(items)`. A single item keeps its branches, and its plainer program."""
    if _length(items) != 1:
        return jax.vmap(function)(items)
    result = function(_take(items, 0))
    return _take(result, None)


def _count_chunks(count: int, size: int, devices: int) -> int:
    """The fewest chunks that hold the items, or up to twice as many if those divide them evenly."""
    fewest = ceil_div(count, size * devices)
    even = (chunks for chunks in range(fewest, 2 * fewest) if count % (chunks * devices) == 0)
    return next(even, fewest)


def _across_devices(function: Callable[[Item], Result], mesh: Mesh, chunk: Item) -> Result:
    """A function of a batch, with an equal share of the chunk on each device."""
    spread = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    shards = _reshape_leading(chunk, 1, (mesh.size, -1))
    shards = jax.lax.with_sharding_constraint(shards, spread)
    results = jax.lax.with_sharding_constraint(jax.vmap(function)(shards), spread)
    return _reshape_leading(results, 2, (_length(chunk),))


def map_batches(
    function: Callable[[Item], Result], items: Item, size: int, schedule: Schedule = _PLAIN
) -> Result:
    """Apply a function of a batch of at most `size` items, on each device, to all the items.

    If no equal chunks of about that size exist, the last is filled up with repeats, so the body
    is compiled once. It is rematerialised, so the memory of a gradient is bounded too.
    """
    mesh = schedule.mesh
    count = _length(items)
    devices = 1 if mesh is None else mesh.size
    chunks = _count_chunks(count, size, devices)
    width = ceil_div(count, chunks * devices) * devices

    def run(chunk: Item) -> Result:
        return function(chunk) if mesh is None else _across_devices(function, mesh, chunk)

    def run_and_report(numbered: tuple[Array | int, Item]) -> Result:
        number, chunk = numbered
        result = recomputed(run)(chunk) if chunks > 1 else run(chunk)
        if schedule.progress is not None:
            report = functools.partial(_report, schedule.progress, count)
            jax.debug.callback(report, (number + 1) * width)
        return result

    if chunks * width > count:
        items = _take(items, jnp.arange(chunks * width) % count)
    if chunks == 1:
        results = run_and_report((0, items))
    else:
        items = _reshape_leading(items, 1, (chunks, width))
        results = jax.lax.map(run_and_report, (jnp.arange(chunks), items))
        results = _reshape_leading(results, 2, (chunks * width,))
    if mesh is not None:
        results = jax.lax.with_sharding_constraint(results, NamedSharding(mesh, PartitionSpec()))
    return _take(results, slice(count))


def map_chunks(
    function: Callable[[Item], Result], items: Item, size: int, schedule: Schedule = _PLAIN
) -> Result:
    """`vmap(function)(items)`, at most `size` items at a time on each device."""
    return map_batches(functools.partial(_batched, function), items, size, schedule)


def map_points(
    function: Callable[..., Result], size: int, points: Float[Array, "... d"], *more: object
) -> Result:
    """`function(points, *more)`, for at most `size` points at a time, and their part of `more`."""
    shape = points.shape[:-1]
    if math.prod(shape) <= size:
        return function(points, *more)
    flat = _reshape_leading((points, *more), len(shape), (-1,))
    results = map_batches(lambda chunk: function(*chunk), flat, size)
    return _reshape_leading(results, 1, shape)


def map_leading(
    function: Callable[..., Result], size: int, points: Float[Array, "... d"], *more: object
) -> Result:
    """`map_points` for a function of one point `(d,)`."""

    def each(points: Array, *more: object) -> Result:
        if points.ndim == 1:
            return function(points, *more)
        return _batched(lambda item: each(item[0], *item[1]), (points, more))

    return map_points(each, size, points, *more)


def map_first(
    function: Callable[[Int[Array, ""]], Result], used: Int[Array, ""], count: int
) -> Result:
    """`function(i)` stacked for i below `count`. From the traced `used` on it is zero.

    A CPU skips those. An accelerator would wait longer for the branch than for the work.
    """
    numbers = jnp.arange(count)
    if plan.current().cheap_branches:
        return jax.lax.map(lambda i: only_if(i < used, lambda: function(i)), numbers)
    results = jax.lax.map(function, numbers)
    return jax.tree.map(lambda leaf: jnp.where(numbers < used, leaf.T, 0).T, results)


def map_filled(
    function: Callable[[Array], Result], page: Float[Array, "m d"], count: Int[Array, ""], size: int
) -> Result:
    """A function of `size` points, at the first `count` of a page. The rest cost a CPU nothing."""
    size *= plan.current().page_factor
    groups = page.reshape(-1, size, page.shape[-1])
    results = map_first(lambda k: function(groups[k]), ceil_div(count, size), len(groups))
    return _reshape_leading(results, 2, (len(page),))


# ---- On the host.


_blas_is_limited = threading.Lock()


@contextlib.contextmanager
def _serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, unless a call from another thread is doing so.

    The setting is the whole process's. A second call would find the first one's limit, and restore
    that for good. Nor can the last call to leave restore it: in threadpoolctl 3.8, only the thread
    that set a limit can lift it.
    """
    if not _blas_is_limited.acquire(blocking=False):
        yield
        return
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        _blas_is_limited.release()


def _run_pages(
    program: Callable[[Item], Result], pages: Iterator[Item], workers: int
) -> Generator[Result, None, None]:
    """`map(program, pages)` on some threads. XLA runs a chain of small kernels on one core."""
    if workers == 1:
        yield from map(program, pages)
        return
    yield program(next(pages))  # This compiles it.
    # After each Cholesky factor the idle threads of BLAS would spin, on the cores that ours need.
    with _serial_blas(), ThreadPoolExecutor(workers) as pool:
        # Settings from a `with` block, such as `jax.enable_x64`, hold in the caller's thread alone.
        same_settings = pool.submit(lambda: jax.config.values).result() == jax.config.values
        each = pool.map if same_settings else map
        yield from each(lambda page: jax.device_get(program(page)), pages)


def _pages(items: Item, size: int) -> Iterator[Item]:
    """Batches of `size` items, of which the last is filled up; for a size of zero, single items."""
    count = _length(items)
    for first in range(0, max(count, 1), max(size, 1)):
        numbers = np.minimum(first + np.arange(size), count - 1)
        yield _take(items, numbers if size else first)


def map_on_host(
    program: Callable[..., Result],
    items: object,
    size: int,
    progress: str | None = None,
    threads: bool = False,
) -> Result:
    """Call a program of `size` items until all are done, and join the results.

    The last call is filled up with repeats, so one compilation serves any number of items. With
    a size of zero, the program takes a single item without a leading axis. `threads` lets a CPU
    make several calls at once. Such a program must not factor a batch of large matrices, for which
    LAPACK waits on threads that the other calls hold.
    """
    items = jax.device_get(items)
    count = _length(items)
    per_page = max(size, 1)
    workers = 1
    if threads and count > 2 * per_page:
        # One more than the cores, since one is mostly in Python.
        workers = min((os.cpu_count() or 1) + 1, plan.current().host_threads)

    results = []
    with (
        tqdm(total=count, desc=progress, disable=progress is None) as bar,
        contextlib.closing(_run_pages(program, _pages(items, size), workers)) as finished,
    ):
        for result in finished:
            results.append(result if progress is None else jax.block_until_ready(result))
            bar.update(min(per_page, count - bar.n))

    xp: ModuleType = jnp
    if not is_traced(results):
        xp = np
        results = jax.device_get(results)
    join = xp.concatenate if size else xp.stack
    return jax.device_put(jax.tree.map(lambda *parts: join(parts)[:count], *results))
