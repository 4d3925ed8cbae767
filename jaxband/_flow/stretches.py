"""diffrax's loop for an accelerator, whose host must wait whenever it asks if a line is done."""

from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxband._xla.control import any_lane, select

# Steps between two questions.
_STRETCH = 16


def _in_stretches(
    goes_on: Callable[[PyTree], Array],
    step: Callable[[PyTree], PyTree],
    state: PyTree,
    max_steps: int,
    buffers: Callable[[PyTree], PyTree],
) -> PyTree:
    def is_running(state: PyTree) -> Array:
        return goes_on(state) & (state.num_steps < max_steps)

    def advance(_: int, state: PyTree) -> PyTree:
        # A line that is done writes past the end of its record, where nothing reads.
        following = step(state)
        return eqx.tree_at(buffers, select(is_running(state), following, state), buffers(following))

    def stretch(state: PyTree) -> PyTree:
        return jax.lax.fori_loop(0, min(_STRETCH, max_steps), advance, state)

    state = jax.tree.map(jnp.asarray, state)
    if max_steps <= _STRETCH:
        return stretch(state)
    return jax.lax.while_loop(lambda state: any_lane(is_running(state)), stretch, state)


class InStretches(diffrax.AbstractAdjoint):
    """`diffrax.ForwardMode`, but it asks only now and then, and of a short line never."""

    def loop(  # type: ignore[override]
        self,
        *,
        throw: bool,
        passed_solver_state: bool,
        passed_controller_state: bool,
        **rest: PyTree,
    ) -> PyTree:
        return self._loop(inner_while_loop=None, outer_while_loop=_in_stretches, **rest)
