"""Small functions whose derivative is taken as a whole Jacobian, in forward mode.

Reverse mode turns each slice and broadcast of a function into a kernel of its own, so it compiles
to five or six times the kernels of the function. A Jacobian in forward mode takes about twice
those, and is then reversed by one product.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxband._xla.control import self_contained

Vectors = Float[Array, "... size"]
Function = Callable[..., Vectors]

# With more numbers going in at each point, the Jacobian's arithmetic outweighs its compiling.
_MOST_INPUTS = 40


def jacobian(
    function: Function, arguments: tuple[Vectors, ...], chosen: list[int]
) -> tuple[Vectors, Float[Array, "inputs ... outputs"]]:
    """The function's values, and their derivatives in each entry of the chosen arguments."""
    sizes = [arguments[k].shape[-1] for k in chosen]

    def of_chosen(*some: Vectors) -> Vectors:
        given = dict(zip(chosen, some, strict=True))
        return function(*(given.get(k, argument) for k, argument in enumerate(arguments)))

    def along(direction: Array) -> tuple[Vectors, Vectors]:
        primals = [arguments[k] for k in chosen]
        parts = jnp.split(direction, np.cumsum(sizes)[:-1])
        tangents = [jnp.broadcast_to(t, p.shape) for t, p in zip(parts, primals, strict=True)]
        return jax.jvp(of_chosen, primals, tangents)

    directions = jnp.eye(sum(sizes), dtype=arguments[chosen[0]].dtype)
    return jax.vmap(along, out_axes=(None, 0))(directions)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _pointwise(function: Function, *arguments: Vectors) -> Vectors:
    return function(*arguments)


@functools.partial(_pointwise.defjvp, symbolic_zeros=True)
@self_contained
def _pointwise_jvp(
    function: Function, primals: tuple[Vectors, ...], tangents: tuple[Vectors, ...]
) -> tuple[Vectors, Vectors]:
    moved = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
    values, slopes = jacobian(function, primals, moved)
    changes = jnp.concatenate([tangents[k] for k in moved], axis=-1)
    return values, jnp.sum(jnp.moveaxis(slopes, 0, -1) * changes[..., None, :], axis=-1)


def pointwise(function: Function, *arguments: Vectors) -> Vectors:
    """`function(*arguments)`, which maps vectors to a vector at each place on the leading axes.

    The arguments share those axes, and the function reads no other array.
    """
    if sum(argument.shape[-1] for argument in arguments) > _MOST_INPUTS:
        return function(*arguments)
    return _pointwise(function, *arguments)
