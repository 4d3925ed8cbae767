"""A loop that minimises a function with an optax optimiser."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxband._inputs.arrays import brief
from jaxband._inputs.options import as_count

_ADAM = optax.adam(0.05)
_Carry: TypeAlias = tuple[optax.Params, optax.OptState]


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


def as_optimizer(optimizer: object, steps: object) -> Optimizer:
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


def _update(
    optimizer: optax.GradientTransformationExtraArgs,
    slope: Array,
    state: optax.OptState,
    parameters: optax.Params,
    offers: Sequence[Mapping[str, object]],
) -> tuple[optax.Updates, optax.OptState]:
    """The optimiser's update, with the first set of extra arguments that it takes.

    Most ignore those that they do not know, but `optax.contrib.sam` refuses them.
    """
    errors = []
    for extras in offers:
        try:
            return optimizer.update(slope, state, parameters, **extras)
        except (TypeError, AttributeError) as error:
            errors.append(error)
    raise ValueError(
        f"optimizer needs more than a loss and its gradient ({brief(errors[0])}). Use one such as "
        "optax.adam(0.05) or optax.lbfgs()."
    ) from errors[0]


def descend(loss: Callable[[Array], Array], start: Array, settings: Optimizer) -> History:
    """Minimise from `start`. A line search or a probe of the Hessian gets the function too."""
    optimizer = optax.with_extra_args_support(settings.transformation)
    paired = _looks_ahead(optimizer, start)

    def step(carry: _Carry, _: None) -> tuple[_Carry, History]:
        parameters, state = carry
        point = cast(
            Array, parameters.fast if isinstance(parameters, optax.LookaheadParams) else parameters
        )
        value, slope = jax.value_and_grad(loss)(point)
        usual = {
            "value": value,
            "grad": slope,
            # A line search hands every keyword that it does not know to `value_fn`.
            "value_fn": lambda point, obj_fn=None: loss(point),
            "obj_fn": loss,
        }
        gradient_only = {"grad_fn": lambda point, _: jax.grad(loss)(point)}
        updates, state = _update(optimizer, slope, state, parameters, (usual, gradient_only))
        return (optax.apply_updates(parameters, updates), state), History(value, point)

    first = optax.LookaheadParams.init_synced(start) if paired else start
    return jax.lax.scan(step, (first, optimizer.init(first)), None, settings.steps)[1]
