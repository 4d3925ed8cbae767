"""A loop that minimises a function with an optax optimiser."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree

from jaxband import _recipe as recipe
from jaxband._inputs.arrays import brief
from jaxband._inputs.options import as_count

_ADAM = optax.adam(recipe.TUNING.learning_rate)


class History(NamedTuple):
    """The course of the search in `thinnest_band` or `tune_bandwidth`. They keep its best step.

    Attributes:
        loss: `(steps,)`; the first is the starting point's.
        parameters: `(steps, ...)`, at which each loss was taken.
        best: the parameters of least loss.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> tuned = jb.tune_bandwidth(data, [1.0, 0.5], 10.0, bandwidth=0.05, steps=60)
        >>> bool(tuned.history.loss[-1] < tuned.history.loss[0]), tuned.history.parameters.shape
        (True, (60, 2, 2))
    """

    loss: Float[Array, " steps"]
    parameters: Float[Array, "steps ..."]

    @property
    def best(self) -> Float[Array, "..."]:
        """The parameters of least loss."""
        return self.parameters[jnp.argmin(jnp.where(jnp.isnan(self.loss), jnp.inf, self.loss))]


class Optimizer(NamedTuple):
    """An optax optimiser, and its number of steps."""

    transformation: optax.GradientTransformation
    steps: int


def as_optimizer(optimizer: PyTree, steps: object) -> Optimizer:
    """A checked optimiser and number of steps. `optax.MultiSteps` only resembles an optimiser."""
    optimizer = _ADAM if optimizer is None else optimizer
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer must be like optax.adam(0.05), not {brief(optimizer)}.")
    return Optimizer(optimizer, as_count(steps, "steps", 1))


def _looks_ahead(optimizer: optax.GradientTransformation, start: Array) -> bool:
    """Whether the optimiser keeps a fast and a slow copy of the parameters."""

    def found(node: object) -> bool:
        return isinstance(node, optax.LookaheadState)

    state = jax.eval_shape(optimizer.init, optax.LookaheadParams.init_synced(start))
    return any(map(found, jax.tree.leaves(state, is_leaf=found)))


def descend(loss: Callable[[Array], Array], start: Array, settings: Optimizer) -> History:
    """Minimise from `start`. A line search or a probe of the Hessian gets the function too."""
    optimizer = optax.with_extra_args_support(settings.transformation)
    paired = _looks_ahead(optimizer, start)

    def lenient(point: Array, obj_fn: object = None) -> Array:
        return loss(point)

    def step(carry: tuple[PyTree, optax.OptState], _: None) -> tuple[PyTree, History]:
        parameters, state = carry
        point = parameters.fast if paired else parameters
        value, slope = jax.value_and_grad(loss)(point)
        # A line search hands every keyword that it does not know to `value_fn`.
        extras = {"value": value, "grad": slope, "value_fn": lenient, "obj_fn": loss}
        try:
            updates, state = optimizer.update(slope, state, parameters, **extras)
        except (TypeError, AttributeError) as error:
            raise ValueError(
                f"optimizer needs more than a loss and its gradient ({brief(error)}). Use one "
                "such as optax.adam(0.05) or optax.lbfgs()."
            ) from error
        return (optax.apply_updates(parameters, updates), state), History(value, point)

    first = optax.LookaheadParams.init_synced(start) if paired else start
    return jax.lax.scan(step, (first, optimizer.init(first)), None, settings.steps)[1]
