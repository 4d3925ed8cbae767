"""A loop that runs until it is done, and that both modes of differentiation can pass through.

JAX cannot reverse a `while_loop`, and to reverse nested scans it must run them again at each level.
So the loop's states are kept, and its derivative is a linear recursion over those.
`diffrax.DirectAdjoint` has both modes too; `python -m benchmarks.handwritten` shows its cost.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxband._xla import plan
from jaxband._xla.control import (
    any_lane,
    cond_any,
    is_traced,
    lean_scan,
    recomputed,
    self_contained,
)

State = TypeVar("State")
Record = TypeVar("Record")
#: A state or a record as one vector, which compiles to one read and one write.
Packed = Float[Array, " size"]
Rows = Float[Array, "steps width"]
Carry = TypeVar("Carry")
#: Those of the arrays that a step reads which are differentiated, by their numbers.
_Moved = dict[int, Array]


class Outcome(NamedTuple, Generic[State, Record]):
    """What a step returns. A state's first leaf says whether it is done."""

    state: State
    #: A positive number for whatever the step decided. When the step is made again for its
    #: derivative, it is told this, so that a close decision cannot fall the other way by rounding.
    decision: Float[Array, ""]
    record: Record


class _Loop(NamedTuple):
    #: From the arrays that it reads, a state and a decision, to a state and a row of the record.
    step: Callable[[list[Array], Packed, Array], tuple[Packed, Packed]]
    row_width: int
    #: The lengths of nested loops, and how many of these ask whether there is work left.
    lengths: tuple[int, ...]
    asking: int
    cheap_branches: bool


def _skipping_scan(
    loop: _Loop,
    step: Callable[[Carry, Packed], tuple[Carry, Packed]],
    busy: Callable[[Carry, Array], Bool[Array, ""]],
    initial: Carry,
    inputs: Rows,
    width: int,
) -> tuple[Carry, Rows]:
    """A scan that skips whole stretches at whose start it is not `busy`, and leaves zeros there."""

    def stretch(depth: int, carry: Carry, inputs: Array) -> tuple[Carry, Array]:
        def work() -> tuple[Carry, Array]:
            if depth == len(loop.lengths):
                return step(carry, inputs)
            return lean_scan(functools.partial(stretch, depth + 1), carry, inputs)

        if not 0 < depth <= loop.asking:
            return work()
        nothing = jnp.zeros((*loop.lengths[depth:], width), inputs.dtype)
        return cond_any(busy(carry, inputs), recomputed(work), lambda: (carry, nothing))

    final, rows = stretch(0, initial, inputs.reshape(*loop.lengths, inputs.shape[1]))
    return final, rows.reshape(-1, width)


def _is_running(state: Packed, _: Array | None = None) -> Bool[Array, ""]:
    return state[0] == 0


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _run(loop: _Loop, keep: bool, arrays: list[Array], initial: Packed) -> tuple[Packed, Rows]:
    """The last state and the record. With `keep`, each row ends with the state before it."""
    width = loop.row_width + keep * len(initial)
    most = math.prod(loop.lengths)

    def step(state: Packed, _: Array | None = None) -> tuple[Packed, Packed]:
        following, row = loop.step(arrays, state, jnp.zeros_like(state[0]))
        return following, jnp.append(row, state) if keep else row

    if not loop.cheap_branches:
        # A loop of unknown length would make the host wait at every step.
        return _skipping_scan(
            loop, step, _is_running, initial, jnp.zeros((most, 0), initial.dtype), width
        )

    def goes_on(carry: tuple[Array, Packed, Rows]) -> Bool[Array, ""]:
        number, state, _ = carry
        return (number < most) & any_lane(_is_running(state))

    def advance(carry: tuple[Array, Packed, Rows]) -> tuple[Array, Packed, Rows]:
        number, state, rows = carry
        state, row = step(state)
        return number + 1, state, jax.lax.dynamic_update_index_in_dim(rows, row, number, 0)

    empty = jnp.zeros((most, width), initial.dtype)
    return jax.lax.while_loop(goes_on, advance, (jnp.uint32(0), initial, empty))[1:]


@jax.custom_jvp
def _with_derivative_of(value: Array, other: Array) -> Array:
    return value


_with_derivative_of.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def _replay(
    loop: _Loop, keep: bool, rows: Rows, arrays: list[Array], moved: _Moved, initial: Packed
) -> tuple[Packed, Rows]:
    """The kept steps again. Only their derivatives are needed, so each starts from its own row.

    The arrays that move are carried along, so that reverse mode adds up their derivatives in one
    place, and not at each level of the loops.
    """
    width = rows.shape[1] if keep else loop.row_width

    def step(carry: tuple[Packed, _Moved], row: Packed) -> tuple[tuple[Packed, _Moved], Packed]:
        kept = row[-len(initial) :]
        state = _with_derivative_of(kept, carry[0])
        moved = {k: _with_derivative_of(arrays[k], array) for k, array in carry[1].items()}
        read = [moved.get(k, array) for k, array in enumerate(arrays)]
        following, record = loop.step(read, state, row[0])
        record = jnp.append(record, state) if keep else record
        carry = (_with_derivative_of(kept, following), moved)
        return carry, _with_derivative_of(row[:width], record)

    def was_made(_: object, rows: Array) -> Bool[Array, ""]:
        return rows.ravel()[0] > 0

    (final, _), records = _skipping_scan(loop, step, was_made, (initial, moved), rows, width)
    return final, records


@functools.partial(_run.defjvp, symbolic_zeros=True)
@self_contained
def _run_jvp(
    loop: _Loop,
    keep: bool,
    primals: tuple[list[Array], Packed],
    tangents: tuple[list[Array], Packed],
) -> tuple[tuple[Packed, Rows], tuple[Packed, Rows]]:
    arrays, initial = primals
    array_changes, initial_change = tangents
    final, rows = _run(loop, True, arrays, initial)
    changes = {k: c for k, c in enumerate(array_changes) if not isinstance(c, SymbolicZero)}
    if isinstance(initial_change, SymbolicZero):
        initial_change = jnp.zeros_like(initial)

    replay = functools.partial(_replay, loop, keep, rows, arrays)
    # By `jax.jvp`, since jax 0.7 cannot transpose a scan that was written on tangents directly.
    moved = {k: arrays[k] for k in changes}
    _, slopes = jax.jvp(replay, (moved, initial), (changes, initial_change))
    return (final, rows if keep else rows[:, : loop.row_width]), slopes


def _pack(tree: object) -> Packed:
    """`ravel_pytree` as a sum. XLA fuses nothing into a concatenation of over eight parts."""
    leaves = jax.tree.leaves(tree)
    dtype = jnp.result_type(*leaves)
    size = sum(leaf.size for leaf in leaves)
    ends = itertools.accumulate(leaf.size for leaf in leaves)
    parts = (
        jnp.pad(leaf.ravel().astype(dtype), (end - leaf.size, size - end))
        for leaf, end in zip(leaves, ends, strict=True)
    )
    return functools.reduce(jnp.add, parts)


def _lengths(most: int, between_looks: int) -> tuple[int, ...]:
    """Of nested loops that make at least `most` steps, and ask seldom whether they may stop."""
    looks = -(-most // between_looks)
    outer = 2 ** int(math.log2(looks) / 2)
    inner = (between_looks,) if between_looks > 1 else ()
    return (outer, -(-looks // outer), *inner)


def until_done(
    step: Callable[[State, Array], Outcome[State, Record]], initial: State, most: int, fixed: bool
) -> Outcome[State, Record]:
    """The last state, and the stacked decisions and records of `most` steps, or a few more.

    Those of steps that were not made are zero. A step may still be made after a state is done,
    and must then leave it as it is. With `fixed`, an accelerator makes all steps, and the host
    never waits to learn if it could stop. The step's second argument is its earlier decision, or
    zero the first time.
    """
    packed, unpack_state = ravel_pytree(initial)
    traced, shapes = jax.make_jaxpr(jax.jit(step), return_shape=True)(initial, packed[0])
    blank = jax.tree.map(jnp.zeros_like, (shapes.decision, shapes.record))
    blank_row, unpack_row = ravel_pytree(blank)

    # A constant that entered the loop as an argument could not fuse with its use. The others stay
    # inside a `jit`, which keeps them from being lifted out again.
    passed = [k for k, array in enumerate(traced.consts) if is_traced(array)]

    @jax.jit
    def packed_step(arrays: list[Array], state: Packed, decision: Array) -> tuple[Packed, Packed]:
        given = dict(zip(passed, arrays, strict=True))
        read = [given.get(k, array) for k, array in enumerate(traced.consts)]
        leaves = jax.tree.leaves(unpack_state(state))
        results = jax.core.eval_jaxpr(traced.jaxpr, read, *leaves, decision)
        outcome = jax.tree.unflatten(jax.tree.structure(shapes), results)
        return _pack(outcome.state), _pack((outcome.decision, outcome.record))

    chosen = plan.current()
    loop = _Loop(
        step=packed_step,
        row_width=len(blank_row),
        lengths=(most,)
        if fixed or chosen.cheap_branches
        else _lengths(most, chosen.steps_between_looks),
        asking=0 if fixed else 1 if chosen.cheap_branches else 2,
        cheap_branches=chosen.cheap_branches,
    )
    final, rows = _run(loop, False, [traced.consts[k] for k in passed], packed)
    return Outcome(unpack_state(final), *jax.vmap(unpack_row)(rows))
