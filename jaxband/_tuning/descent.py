"""Minimisation with any optax optimiser."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxband._inputs.options import as_count

_ADAM = optax.adam(0.05)


class History(NamedTuple):
    """The course of an optimisation. The result is its best step, not its last.

    Attributes:
        loss: `(steps,)`; the first is the starting point's.
        parameters: `(steps, ...)`, at which each loss was taken.
    """

    loss: Float[Array, " steps"]
    parameters: Float[Array, "steps ..."]

    @property
    def best(self) -> Float[Array, "..."]:
        """The parameters of least loss."""
        return self.parameters[jnp.argmin(jnp.where(jnp.isnan(self.loss), jnp.inf, self.loss))]


def as_optimizer(optimizer: Any, steps: Any) -> tuple[optax.GradientTransformation, int]:
    """A checked optimiser and number of steps."""
    optimizer = _ADAM if optimizer is None else optimizer
    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer must be like optax.adam(0.05), not {optimizer!r}.")
    return optimizer, as_count(steps, "steps", 1)


def descend(
    loss: Callable[[Array], Array],
    start: Array,
    optimizer: optax.GradientTransformation,
    steps: int,
) -> History:
    """Take `steps` steps. Optimisers with a line search get the function too."""
    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry: tuple[Array, Any], _: None) -> tuple[tuple[Array, Any], History]:
        parameters, state = carry
        value, slope = jax.value_and_grad(loss)(parameters)
        extras = {"value": value, "grad": slope, "value_fn": loss}
        updates, state = optimizer.update(slope, state, parameters, **extras)
        return (optax.apply_updates(parameters, updates), state), History(value, parameters)

    return jax.lax.scan(step, (start, optimizer.init(start)), None, steps)[1]
