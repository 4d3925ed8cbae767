"""The lines of many resampled estimates: from tables where those hold, exactly elsewhere."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxband._base import linalg
from jaxband._base.batching import Schedule, chunk_size, map_batches, map_chunks
from jaxband._base.tracing import cond_any, select
from jaxband._density.estimate import KDE
from jaxband._density.lattice import Lattice
from jaxband._density.rows import Rows
from jaxband._flow.fields import Source
from jaxband._flow.path import Path

#: Integrates from a source of jets, as far as a test of the point says that it is valid.
Follow = Callable[[Source, Callable[[Array], Array]], Path]

# Below this many rows the exact sum is as quick as a table.
_TABLE_ROWS = 400
_NODES = 64


def lattice_around(density: KDE, points: Float[Array, "m d"]) -> Lattice | None:
    """The lattice for draws near a line, or None if exact sums are the better choice."""
    if points.shape[-1] > 2 or density.rows.count < _TABLE_ROWS:
        return None
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    return density._lattice(middle, _NODES if density.rows.count < 30_000 else 2 * _NODES)


def follow_each(
    density: KDE,
    lattice: Lattice | None,
    keys: PRNGKeyArray,
    resample: Callable[[PRNGKeyArray], Rows],
    follow: Follow,
    read: Callable[[Path], Any],
    schedule: Schedule,
) -> Any:
    """`read` of the path for each key's resample. A path that leaves its table is redone."""

    def exact(key: PRNGKeyArray) -> Any:
        return read(follow(density._with_rows(resample(key))._jet, lambda _: jnp.asarray(True)))

    rows_at_once = chunk_size(density.rows.weights.size * len(density.origin))
    if lattice is None:
        return map_chunks(exact, keys, min(rows_at_once, chunk_size(2048)), schedule)
    transfer, whiten = lattice.transfer(density._profile), density.whiten

    def tabulated(spread: Array) -> tuple[Any, Array]:
        table = lattice.tabulate(spread, transfer)
        path = follow(
            lambda x, order: table.jet(linalg.apply(whiten, x), order).pulled_back(whiten),
            lambda x: lattice.covers(linalg.apply(whiten, x)),
        )
        return read(path), ~lattice.covers(whiten @ path.end[:-1])

    def mend(item: tuple[PRNGKeyArray, Any, Array]) -> Any:
        key, result, left = item
        return cond_any(left, lambda: select(left, exact(key), result), lambda: result)

    def batch(keys: PRNGKeyArray) -> Any:
        at_once = max(1, rows_at_once // 64)
        spreads = map_chunks(lambda key: lattice.spread(resample(key)), keys, at_once)
        return map_chunks(mend, (keys, *jax.vmap(tabulated)(spreads)), 1)

    return map_batches(batch, keys, chunk_size(lattice.nodes**2), schedule)
