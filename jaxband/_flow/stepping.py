"""A loop that runs until it is done, and that both modes of differentiation can pass through.

JAX cannot reverse a `while_loop`, and to reverse nested scans it must run them again at each level.
So the loop's states are kept, and its derivative is a linear recursion over those.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree

from jaxband._xla.control import any_lane, cond_any, lean_scan, recomputed, self_contained
from jaxband._xla.plan import current

Vector = Float[Array, " size"]
#: Maps a state to the next one and to a record. A state's first entry is whether it is done. A
#: record's is a positive code for what the step chose. The second argument is that code if the step
#: is being made again, and else zero: a close choice must not fall the other way by rounding.
Step = Callable[[Vector, Float[Array, ""]], tuple[Vector, Vector]]


class _Plan(NamedTuple):
    #: A `Step` as a function of the arrays that it reads, a state and a choice.
    step: Callable[..., list[Array]]
    width: int
    #: The lengths of nested loops, and how many of these ask whether there is work left.
    counts: tuple[int, ...]
    asking: int
    cheap_branches: bool


def _nested(
    step: Callable[[Array, PyTree], tuple[Array, Array]],
    busy: Callable[[Array, PyTree], Bool[Array, ""]],
    plan: _Plan,
    width: int,
    initial: Array,
    inputs: PyTree,
) -> tuple[Array, Float[Array, "steps width"]]:
    """A scan that skips whole stretches at whose start it is not `busy`, and leaves zeros there."""

    def level(carry: Array, inputs: PyTree, depth: int) -> tuple[Array, Array]:
        if depth == len(plan.counts):
            return step(carry, inputs)

        def stretch(carry: Array, inputs: PyTree) -> tuple[Array, Array]:
            work = functools.partial(level, carry, inputs, depth + 1)
            if depth >= plan.asking:
                return work()
            nothing = jnp.zeros((*plan.counts[depth + 1 :], width), carry.dtype)
            return cond_any(busy(carry, inputs), recomputed(work), lambda: (carry, nothing))

        return lean_scan(stretch, carry, inputs, plan.counts[depth])

    inputs = jax.tree.map(lambda part: part.reshape(plan.counts + part.shape[1:]), inputs)
    final, rows = level(initial, inputs, 0)
    return final, rows.reshape(-1, width)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _run(plan: _Plan, keep: bool, arrays: list[Array], initial: Vector) -> tuple[Vector, Array]:
    """The last state and the records. With `keep`, each record ends with the state before it."""
    width, most = plan.width + keep * len(initial), math.prod(plan.counts)

    def step(state: Array, _: None) -> tuple[Array, Array]:
        following, record = plan.step(arrays, state, jnp.zeros_like(state[0]))
        return following, jnp.append(record, state) if keep else record

    if not plan.cheap_branches:
        # A loop of unknown length would make the host wait at every step.
        return _nested(step, lambda state, _: state[0] == 0, plan, width, initial, None)

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, state, rows = carry
        state, row = step(state, None)
        return number + 1, state, jax.lax.dynamic_update_index_in_dim(rows, row, number, 0)

    start = (jnp.int32(0), initial, jnp.zeros((most, width), initial.dtype))
    return jax.lax.while_loop(lambda c: (c[0] < most) & any_lane(c[1][0] == 0), advance, start)[1:]


@jax.custom_jvp
def _grafted(value: Array, other: Array) -> Array:
    """`value`, with the derivative of `other`."""
    return value


_grafted.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


@functools.partial(_run.defjvp, symbolic_zeros=True)
@self_contained
def _run_jvp(plan: _Plan, keep: bool, primals: PyTree, tangents: PyTree) -> PyTree:
    (arrays, initial), (changes, change) = primals, tangents
    final, rows = _run(plan, True, arrays, initial)
    width, size = rows.shape[1] if keep else plan.width, len(initial)

    # A replay of the kept states, whose own values are never needed. It is differentiated by
    # `jax.jvp`, since jax 0.7 cannot transpose a scan that was written on tangents directly.
    def replay(some: dict[int, Array], initial: Array) -> tuple[Array, Array]:
        def step(carry: Array, row: Array) -> tuple[Array, Array]:
            state = _grafted(row[-size:], carry)
            read = [some.get(k, part) for k, part in enumerate(arrays)]
            following, record = plan.step(read, state, row[0])
            record = jnp.append(record, state) if keep else record
            return _grafted(row[-size:], following), _grafted(row[:width], record)

        return _nested(step, lambda _, rows: rows.ravel()[0] > 0, plan, width, initial, rows)

    moved = {k: part for k, part in enumerate(changes) if not isinstance(part, SymbolicZero)}
    change = jnp.zeros_like(initial) if isinstance(change, SymbolicZero) else change
    slopes = jax.jvp(replay, ({k: arrays[k] for k in moved}, initial), (moved, change))[1]
    return (final, rows[:, :width]), slopes


def until_done(step: Step, initial: Vector, most: int, blind: bool) -> tuple[Vector, Array]:
    """The last state and the stacked records of about `most` steps; zeros for those not made.

    A step may still be made after a state is done, and must then leave it as it is. With `blind`,
    an accelerator makes all steps, and the host never waits to learn if it could stop.
    """
    traced = jax.make_jaxpr(jax.jit(step))(initial, initial[0])
    chosen = current()
    inner = () if chosen.cheap_branches else (chosen.steps_between_looks,)
    side = 2 ** int(math.log2(max(1, most // math.prod(inner))) / 2)
    counts = (most,) if blind else (side, -(-most // (side * math.prod(inner))), *inner)
    function = functools.partial(jax.core.eval_jaxpr, traced.jaxpr)
    plan = _Plan(
        function, traced.out_avals[1].size, counts, 0 if blind else 2, chosen.cheap_branches
    )
    return _run(plan, False, list(traced.consts), initial)
