"""A linearly implicit diffrax solver for stiff, autonomous fields in few dimensions."""

from collections.abc import Callable
from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from jaxband._xla import linalg
from jaxband._xla.control import lean_scan

# RODAS4, from Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.7.
_GAMMA = 0.25
_FIFTH = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
_POINTS = [
    [1.544],
    [0.9466785280815826, 0.2557011698983284],
    [3.314825187068521, 2.896124015972201, 0.9986419139977817],
    _FIFTH,
    [*_FIFTH, 1.0],
]
_COUPLING = [
    [-5.6688],
    [-2.430093356833875, -0.2063599157091915],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160],
    [
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ],
]
_OUTPUTS = [
    [*_FIFTH, 1.0, 1.0],
    [
        10.12623508344586,
        -7.487995877610167,
        -34.80091861555747,
        -7.992771707568823,
        1.025137723295662,
    ],
    [
        -0.6762803392801253,
        6.087714651680015,
        16.43084320892478,
        24.76722511418386,
        -6.594389125716872,
    ],
]


def _padded(table: list[list[float]], dtype: DTypeLike) -> Float[Array, "rows 6"]:
    return jnp.asarray([np.pad(row, (0, 6 - len(row))) for row in table], dtype)


class _Cubic(diffrax.AbstractLocalInterpolation):
    t0: PyTree  # type: ignore[misc]
    t1: PyTree  # type: ignore[misc]
    y0: Float[Array, " d"]
    terms: Float[Array, "3 d"]

    def evaluate(self, t0: PyTree, t1: PyTree = None, left: bool = True) -> Float[Array, " d"]:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        s = (t0 - self.t0) / (self.t1 - self.t0)
        return self.y0 + s * (self.terms[0] + (1 - s) * (self.terms[1] + s * self.terms[2]))


class Rosenbrock(diffrax.AbstractAdaptiveSolver):
    """Order 4, L-stable, with one Jacobian and one small inverse a step.

    diffrax has no Rosenbrock method. Its implicit solvers run a Newton loop in every stage, and
    its explicit ones need a step for each relaxation time; `python -m benchmarks.handwritten`
    measures what either costs. If `args` is given, it is the field and its Jacobian at the start
    of the step, which the caller has from one pass over the data.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., _Cubic]] = _Cubic

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 4

    def init(
        self, terms: diffrax.AbstractTerm, t0: PyTree, t1: PyTree, y0: Array, args: PyTree
    ) -> None:
        return None

    def func(self, terms: diffrax.AbstractTerm, t0: PyTree, y0: Array, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: PyTree,
        t1: PyTree,
        y0: Array,
        args: PyTree,
        solver_state: None,
        made_jump: PyTree,
    ) -> tuple[PyTree, PyTree, dict[str, PyTree], None, PyTree]:
        def field(y: Array) -> Array:
            return terms.vf(t0, y, args)

        size = t1 - t0
        slope, jacobian = (field(y0), jax.jacfwd(field)(y0)) if args is None else args
        solve = _GAMMA * linalg.inverse(jnp.eye(len(y0), dtype=y0.dtype) - _GAMMA * size * jacobian)

        def mix(weights: Array, stages: Array) -> Array:
            return jnp.sum(weights[..., None] * stages, axis=-2)

        def stage(stages: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
            slot, point, coupling = row
            right = size * field(y0 + mix(point, stages)) + mix(coupling, stages)
            return stages + jnp.outer(slot, mix(right, solve.T)), None

        slots = np.eye(6, dtype=y0.dtype)
        tableau = (slots[1:], _padded(_POINTS, y0.dtype), _padded(_COUPLING, y0.dtype))
        stages, _ = lean_scan(stage, jnp.outer(slots[0], mix(size * slope, solve.T)), tableau)
        outputs = mix(_padded(_OUTPUTS, y0.dtype), stages[None])
        dense = {"y0": y0, "terms": outputs}
        return y0 + outputs[0], stages[5], dense, None, diffrax.RESULTS.successful
