"""A linearly implicit diffrax solver for stiff, autonomous fields in few dimensions.

With the field F₀ and its Jacobian J at the start of a step of size h, y′ = F₀ + J (y − y₀) + g. The
linear part alone predicts the end U. The field and its Jacobian at U then give the remainder g as
a cubic a θ² + b θ³ in the fraction θ of the step, and so, with φₖ(z) = Σⱼ zʲ/(j + k)!,

    y(θ) = y₀ + h [θ φ₁(θhJ) F₀ + 2 θ³ φ₃(θhJ) a + 6 θ⁴ φ₄(θhJ) b].

That has order 4. U is within O(h³) of y(1), so what was found there starts the next step too.
"""

import functools
import math
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, TypeVar, cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband._flow.curve import Cubic, Vector
from jaxband._xla import linalg
from jaxband._xla.control import self_contained

Extra = TypeVar("Extra")
Time = float | Float[Array, ""]

#: diffrax declares its results as strings, which they are not.
SOLVED = cast(diffrax.RESULTS, diffrax.RESULTS.successful)

# Each φ is replaced by R × a polynomial in R − I, where R = (I − γhJ)⁻¹. With five terms and
# this γ, the exponential that results is L-stable and of order 5 (Hairer and Wanner, Solving
# Ordinary Differential Equations II, section IV.6).
_GAMMA = 0.2780538411
_TERMS = 5


@functools.cache
def _phi(k: int, theta: float = 1.0, terms: int = _TERMS) -> Float[np.ndarray, " terms"]:
    """The coefficients for θᵏ φₖ(θz): they match its Taylor series at 0, and its decay as 1/z."""
    series = [[_GAMMA**j * math.comb(j, i) for i in range(terms)] for j in range(terms - 1)]
    wanted = [theta ** (k + j) / math.factorial(k + j) for j in range(terms - 1)]
    decay = _GAMMA * theta ** (k - 1) / math.factorial(k - 1) if k else 0
    conditions = np.vstack([series, (-1) ** np.arange(terms)])
    return np.pad(np.linalg.solve(conditions, np.append(wanted, decay)), (0, _TERMS - terms))


def _at_thirds(k: int) -> Float[np.ndarray, "3 terms"]:
    return np.stack([_phi(k, theta) for theta in (1 / 3, 2 / 3, 1)])


def _resolvent_powers(scaled_jacobian: Float[Array, "d d"]) -> Float[Array, "terms d d"]:
    """R (R − I)ᵏ for each k, from hJ."""
    eye = np.eye(len(scaled_jacobian), dtype=scaled_jacobian.dtype)
    resolvent = linalg.inverse(eye - _GAMMA * scaled_jacobian)
    powers = [resolvent]
    for _ in range(_TERMS - 1):
        powers.append(linalg.product(resolvent - eye, powers[-1]))
    return jnp.stack(powers)


class Tangent(NamedTuple, Generic[Extra]):
    """The field and its Jacobian at a point, with whatever else the same evaluation gave."""

    point: Vector
    slope: Vector
    jacobian: Float[Array, "d d"]
    extra: Extra

    def at(self, y: Vector) -> Vector:
        """The field nearby, to first order."""
        return self.slope + linalg.apply(self.jacobian, y - self.point)


class CubicInterpolation(diffrax.AbstractLocalInterpolation):
    """A `Cubic`, as diffrax reads it."""

    t0: Time  # type: ignore[misc]
    t1: Time  # type: ignore[misc]
    cubic: Cubic

    def evaluate(self, t0: Time, t1: Time | None = None, left: bool = True) -> Vector:  # type: ignore[override]
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        return self.cubic.at((t0 - self.t0) / (self.t1 - self.t0))


class Rosenbrock(diffrax.AbstractAdaptiveSolver):
    """Order 4, L-stable, with one evaluation of the field and its Jacobian a step.

    diffrax has no such method. Its implicit solvers run a Newton loop in every stage, and its
    explicit ones need a step for each relaxation time.
    If `args` is given, it maps a point to its `Tangent`.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., CubicInterpolation]] = CubicInterpolation

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 4

    def init(  # type: ignore[override]
        self,
        terms: diffrax.AbstractTerm,
        t0: Time,
        t1: Time,
        y0: Vector,
        args: Callable[[Vector], Tangent] | None,
    ) -> Tangent:
        if args is not None:
            return args(y0)
        return Tangent(y0, terms.vf(t0, y0, None), jax.jacfwd(terms.vf, 1)(t0, y0, None), None)

    def func(self, terms: diffrax.AbstractTerm, t0: Time, y0: Vector, args: object) -> Vector:  # type: ignore[override]
        return terms.vf(t0, y0, args)

    @self_contained
    def step(  # type: ignore[override]
        self,
        terms: diffrax.AbstractTerm,
        t0: Time,
        t1: Time,
        y0: Vector,
        args: Callable[[Vector], Tangent] | None,
        solver_state: Tangent,
        made_jump: bool,
    ) -> tuple[Vector, Vector, dict[str, Cubic], Tangent, diffrax.RESULTS]:
        here = solver_state
        size = t1 - t0
        powers = _resolvent_powers(size * here.jacobian)

        def times(coefficients: np.ndarray, vector: Vector) -> Array:
            """A function of hJ, times h and the vector."""
            return coefficients.astype(y0.dtype) @ linalg.apply(powers, size * vector)

        slope = here.at(y0)
        there = self.init(terms, t1, t1, y0 + times(_phi(1), slope), args)

        # g and its derivative in θ at the step's end. Where the field is stiff, U is not near
        # enough to that end, so g is first carried the rest of the way.
        jacobian_change = there.jacobian - here.jacobian
        remainder = there.slope - here.at(there.point)
        remainder += linalg.apply(jacobian_change, times(2 * _phi(3), remainder))
        remainder_slope = linalg.apply(jacobian_change, times(_phi(0), slope))
        a = 3 * remainder - remainder_slope
        b = remainder_slope - 2 * remainder

        moves = times(_at_thirds(1), slope) + times(2 * _at_thirds(3), a)
        moves += times(6 * _at_thirds(4), b)
        third_order = times(_phi(1, terms=4), slope) + times(2 * _phi(3), a + b)
        cubic = Cubic.through(y0, moves)
        return cubic.end, moves[-1] - third_order, {"cubic": cubic}, there, SOLVED
