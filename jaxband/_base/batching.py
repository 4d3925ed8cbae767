"""Mapping over many items in chunks that bound memory, across devices, with progress."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm.auto import tqdm


def working_set() -> int:
    """Elements in one temporary array: cache-sized on a CPU, enough to fill an accelerator."""
    return 2**18 if jax.default_backend() == "cpu" else 2**23


def chunk_size(elements_per_item: int) -> int:
    """How many items fit in the working set at once."""
    return max(1, working_set() // elements_per_item)


@dataclasses.dataclass(frozen=True)
class Schedule:
    """Where a map runs, and the label of its progress bar if it shows one."""

    mesh: Mesh | None = None
    progress: str | None = None


_open_bars: dict[str, Any] = {}


def _report(label: str, total: int, done: Any) -> None:
    if label not in _open_bars:
        _open_bars[label] = tqdm(total=total, desc=label)
    bar = _open_bars[label]
    bar.update(max(0, min(int(done), total) - bar.n))
    if bar.n >= total:
        _open_bars.pop(label).close()


def _batched(function: Callable[[Any], Any], items: Any) -> Any:
    """`vmap(function)(items)`. A single item keeps its branches, and its plainer program."""
    if len(jax.tree.leaves(items)[0]) != 1:
        return jax.vmap(function)(items)
    return jax.tree.map(lambda a: a[None], function(jax.tree.map(lambda a: a[0], items)))


def map_chunks(
    function: Callable[[Any], Any], items: Any, size: int, schedule: Schedule | None = None
) -> Any:
    """`vmap(function)(items)`, at most `size` items at a time on each device."""
    return map_batches(functools.partial(_batched, function), items, size, schedule)


def map_batches(
    function: Callable[[Any], Any], items: Any, size: int, schedule: Schedule | None = None
) -> Any:
    """Apply a function of a batch of at most `size` items, on each device, to all the items.

    If no equal chunks of about that size exist, the last is filled up with repeats, so the body
    is compiled once. It is rematerialised, so the memory of a gradient is bounded too.
    """
    schedule = schedule or Schedule()
    mesh, count = schedule.mesh, jax.tree.leaves(items)[0].shape[0]
    devices = 1 if mesh is None else mesh.size
    fewest = -(-count // (size * devices))
    chunks = next((k for k in range(fewest, 2 * fewest) if count % (k * devices) == 0), fewest)
    width = -(-count // (chunks * devices)) * devices

    def constrain(tree: Any, spread: bool) -> Any:
        if mesh is None:
            return tree
        spec = PartitionSpec(mesh.axis_names) if spread else PartitionSpec()
        return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, spec))

    def run(chunk: Any) -> Any:
        if mesh is None:
            return function(chunk)
        shards = jax.tree.map(lambda a: a.reshape(devices, -1, *a.shape[1:]), chunk)
        results = constrain(jax.vmap(function)(constrain(shards, True)), True)
        return jax.tree.map(lambda a: a.reshape(width, *a.shape[2:]), results)

    def body(numbered: tuple[Any, Any]) -> Any:
        number, chunk = numbered
        result = (jax.checkpoint(run, prevent_cse=False) if chunks > 1 else run)(chunk)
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


def map_points(function: Callable[..., Any], size: int, points: Any, *more: Any) -> Any:
    """`function(points, *more)` for points `(..., d)`, given at most `size` of them at a time."""
    shape = points.shape[:-1]
    if math.prod(shape) <= size:
        return function(points, *more)
    flat = jax.tree.map(lambda a: a.reshape(-1, *a.shape[len(shape) :]), (points, *more))
    results = map_batches(lambda chunk: function(*chunk), flat, size)
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), results)


def map_leading(function: Callable[[Any], Any], points: Any, size: int) -> Any:
    """`map_points` for a function of one point `(d,)`."""

    def each(points: Any) -> Any:
        return function(points) if points.ndim == 1 else _batched(each, points)

    return map_points(each, size, points)
