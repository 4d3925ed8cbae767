"""How a line moves when its equation or its start does.

At a fixed clock s, the move solves δy′ = A δy + δv along the line, where A is the field's Jacobian
and δv the change in the field. That is solved here on the line's own steps, by collocation at
Radau's three nodes, which is L-stable and of order 5. It is a linear recursion, so it serves both
modes of differentiation.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband._flow.curve import Cubic, Curve, Scalar, Vector
from jaxband._flow.equation import Equation
from jaxband._xla import linalg
from jaxband._xla.control import either, lean_scan

_NODES = np.array([4 - 6**0.5, 4 + 6**0.5, 10]) / 10
_POWERS = np.arange(1, 4)
# From a cubic's values at the nodes, if it starts at zero: its coefficients,
_COEFFICIENTS = np.linalg.inv(_NODES[:, None] ** _POWERS)
# its slopes there, and its values at each third of the step.
_SLOPES = _POWERS * _NODES[:, None] ** (_POWERS - 1) @ _COEFFICIENTS
_THIRDS = (_POWERS[:, None] / 3) ** _POWERS @ _COEFFICIENTS
# Steps are taken in stretches of this many, and those past the line's end are skipped.
_STRETCH = 8


def _collocated(
    start: Vector, drifts: Float[Array, "nodes size size"], pushes: Float[Array, "nodes size"]
) -> Cubic:
    """The polynomial from `start` whose slope is drift × value + push at each node."""
    nodes, size = pushes.shape
    slopes = np.kron(_SLOPES, np.eye(size)).astype(start.dtype)
    system = slopes - jax.scipy.linalg.block_diag(*drifts)
    moves = linalg.apply(linalg.inverse(system), (linalg.apply(drifts, start) + pushes).ravel())
    return Cubic.through(start, _THIRDS.astype(start.dtype) @ moves.reshape(nodes, size))


def response(curve: Curve, equation: Equation, changed: Equation, start: Vector) -> Cubic:
    """The solution of z′ = A z + v along a curve of `equation`, where v is the field of `changed`.

    It is linear in v and in z(0) = `start`, so its derivative is the line's.
    """
    nodes = _NODES.astype(start.dtype)

    def step(z: Vector, recorded: tuple[Scalar, Cubic]) -> tuple[Vector, Cubic]:
        size, cubic = recorded
        points = jax.vmap(cubic.at)(jnp.asarray(nodes))[:, : equation.size]
        drifts = jax.vmap(equation.tangent)(points).jacobian
        pushes = jax.vmap(changed.slope)(points)
        moved = _collocated(z, size * drifts, size * pushes)
        return moved.end, moved

    def stretch(z: Vector, recorded: tuple[Array, Cubic]) -> tuple[Vector, Cubic]:
        def at_rest() -> tuple[Vector, Cubic]:
            return z, Cubic(jnp.tile(z, (_STRETCH, 1)), jnp.zeros((_STRETCH, 3, len(z)), z.dtype))

        return either(recorded[0].max() > 0, lambda: lean_scan(step, z, recorded), at_rest)

    stretches = jax.tree.map(
        lambda part: part.reshape(-1, _STRETCH, *part.shape[1:]), (curve.sizes, curve.cubics)
    )
    _, cubics = lean_scan(stretch, start[: equation.size], stretches)
    # Where t is the clock itself, it does not move.
    unmoved = (0, len(start) - equation.size)
    return Cubic(
        end=jnp.pad(jax.lax.collapse(cubics.end, 0, 2), ((0, 0), unmoved)),
        terms=jnp.pad(jax.lax.collapse(cubics.terms, 0, 2), ((0, 0), (0, 0), unmoved)),
    )
