"""Several sums and maxima along one axis, in NumPy or as one kernel of XLA's.

XLA's CPU compiler makes four kernels of each long reduction, but only one of a reduction with
several operands. That one adds its terms one by one, so it serves short axes alone.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxband._types import Count, Numbers
from jaxband._xla.placement import namespace

_SHORT_AXIS = 2**15


def reduce_rows(sums: Sequence[Numbers] = (), maxima: Sequence[Numbers] = ()) -> list[Numbers]:
    """The sums and then the maxima along the last axis, which stays with length one.

    The operands are broadcast together, and must have no derivative. A sum of flags counts them,
    and their maximum says whether any holds.
    """
    xp = namespace(sums, maxima)
    terms = [term.astype(np.int32) if term.dtype.kind == "b" else term for term in sums]
    operands = xp.broadcast_arrays(*terms, *maxima)
    terms = operands[: len(sums)]
    candidates = operands[len(sums) :]
    if xp is np or operands[0].shape[-1] > _SHORT_AXIS:
        results = [term.sum(axis=-1) for term in terms] + [each.max(axis=-1) for each in candidates]
    else:
        results = _reduce_at_once(terms, candidates)
    return [result[..., None] for result in results]


def quotient(count: Count, divisor: int) -> Count:
    """`count // divisor` for a count below a million, without the two kernels of a division."""
    return namespace(count).asarray((count + 0.5) * (1 / divisor)).astype(np.int32)


def _lowest(dtype: np.dtype) -> float:
    if dtype.kind == "b":
        return False
    return -np.inf if jnp.issubdtype(dtype, jnp.floating) else np.iinfo(dtype).min


def _reduce_at_once(terms: list[jax.Array], candidates: list[jax.Array]) -> list[jax.Array]:
    operations = [jax.lax.add] * len(terms) + [jnp.maximum] * len(candidates)
    initial = [np.zeros((), term.dtype) for term in terms]
    initial += [np.array(_lowest(each.dtype), each.dtype) for each in candidates]
    operands = [*terms, *candidates]

    def combine(first: list[jax.Array], second: list[jax.Array]) -> list[jax.Array]:
        return [join(a, b) for join, a, b in zip(operations, first, second, strict=True)]

    return jax.lax.reduce(operands, initial, combine, (operands[0].ndim - 1,))
