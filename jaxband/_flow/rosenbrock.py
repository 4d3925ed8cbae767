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

from jaxband._xla import linalg
from jaxband._xla.control import self_contained

Extra = TypeVar("Extra")
Time = float | Float[Array, ""]
Vector = Float[Array, " d"]

#: diffrax declares its results as strings, which they are not.
SOLVED = cast(diffrax.RESULTS, diffrax.RESULTS.successful)

# Each φ is replaced by R × a polynomial in R − I, where R = (I − γhJ)⁻¹. With five terms and
# this γ, the exponential that results is L-stable and of order 5 (Hairer and Wanner, Solving
# Ordinary Differential Equations II, section IV.6).
_GAMMA = 0.2780538411
_TERMS = 5


def _phi(k: int, theta: float = 1.0, terms: int = _TERMS) -> Float[np.ndarray, " terms"]:
    """The coefficients for θᵏ φₖ(θz): they match its Taylor series at 0, and its decay as 1/z."""
    series = [[_GAMMA**j * math.comb(j, i) for i in range(terms)] for j in range(terms - 1)]
    wanted = [theta ** (k + j) / math.factorial(k + j) for j in range(terms - 1)]
    decay = _GAMMA * theta ** (k - 1) / math.factorial(k - 1) if k else 0
    conditions = np.vstack([series, (-1) ** np.arange(terms)])
    return np.pad(np.linalg.solve(conditions, np.append(wanted, decay)), (0, _TERMS - terms))


def _move(theta: float) -> Float[np.ndarray, "3 terms"]:
    """The maps from F₀, g(1) and g′(1) to y(θ) − y₀."""
    of_a = 2 * _phi(3, theta)
    of_b = 6 * _phi(4, theta)
    return np.stack([_phi(1, theta), 3 * of_a - 2 * of_b, of_b - of_a])


@functools.cache
def _coefficients() -> Float[np.ndarray, "15 terms"]:
    """φ₁, φ₀ and 2φ₃; then the maps from F₀, g(1) and g′(1) to a `_Cubic` and to its error."""
    early, late = ((_move(s) / s - _move(1)) / (1 - s) for s in (1 / 3, 2 / 3))
    third_order = np.stack([_phi(1, terms=4), 2 * _phi(3), np.zeros(_TERMS)])
    outputs = [_move(1), 2 * early - late, 3 * (late - early), _move(1) - third_order]
    return np.vstack([_phi(1), _phi(0), 2 * _phi(3), *np.concatenate(outputs)])


@jax.custom_jvp
def _resolvent_powers(scaled_jacobian: Float[Array, "d d"]) -> Float[Array, "terms d d"]:
    """R (R − I)ᵏ for each k, from hJ."""
    eye = np.eye(len(scaled_jacobian), dtype=scaled_jacobian.dtype)
    resolvent = linalg.inverse(eye - _GAMMA * scaled_jacobian)
    powers = [resolvent]
    for _ in range(_TERMS - 1):
        powers.append(linalg.product(resolvent - eye, powers[-1]))
    return jnp.stack(powers)


@_resolvent_powers.defjvp
@self_contained
def _resolvent_powers_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Since dR = γ R dJ R, each dPₖ is γ times the sum of Pᵢ dJ Pⱼ over i + j = k and i + j = k − 1.
    powers = _resolvent_powers(*primals)
    term, left, right = np.indices((_TERMS,) * 3)
    counted = _GAMMA * np.isin(term - left - right, (0, 1)).astype(powers.dtype)
    weighted = jnp.einsum("kij,jcd->kicd", counted, powers)
    return powers, jnp.einsum("iab,bc,kicd->kad", powers, tangents[0], weighted)


class Tangent(NamedTuple, Generic[Extra]):
    """The field and its Jacobian at a point, with whatever else the same evaluation gave."""

    point: Vector
    slope: Vector
    jacobian: Float[Array, "d d"]
    extra: Extra

    def at(self, y: Vector) -> Vector:
        """The field nearby, to first order."""
        return self.slope + linalg.apply(self.jacobian, y - self.point)


class _Cubic(diffrax.AbstractLocalInterpolation):
    t0: Time  # type: ignore[misc]
    t1: Time  # type: ignore[misc]
    y0: Vector
    terms: Float[Array, "3 d"]

    def evaluate(self, t0: Time, t1: Time | None = None, left: bool = True) -> Vector:  # type: ignore[override]
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        share = (t0 - self.t0) / (self.t1 - self.t0)
        chord, bend, twist = self.terms
        return self.y0 + share * (chord + (1 - share) * (bend + share * twist))


class Rosenbrock(diffrax.AbstractAdaptiveSolver):
    """Order 4, L-stable, with one evaluation of the field and its Jacobian a step.

    diffrax has no such method. Its implicit solvers run a Newton loop in every stage, and its
    explicit ones need a step for each relaxation time; `python -m benchmarks.handwritten`
    measures what either costs. If `args` is given, it maps a point to its `Tangent`.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., _Cubic]] = _Cubic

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
    ) -> tuple[Vector, Vector, dict[str, Array], Tangent, diffrax.RESULTS]:
        here = solver_state
        size = t1 - t0
        dimension = len(y0)
        powers = _resolvent_powers(size * here.jacobian)
        maps = _coefficients().astype(y0.dtype) @ powers.reshape(_TERMS, -1)
        maps = maps.reshape(5, 3, dimension, dimension)
        predictors, to_outputs = jnp.split(maps, [1])
        to_move, to_correction = jnp.split(predictors[0], [2])

        slope = size * here.at(y0)
        move, velocity = linalg.apply(to_move, slope)
        there = self.init(terms, t1, t1, y0 + move, args)

        jacobian_change = size * (there.jacobian - here.jacobian)
        remainder = size * (there.slope - here.at(there.point))
        # Where the field is stiff, g at U differs from g at the step's true end.
        correction = linalg.apply(to_correction[0], remainder)
        remainder += linalg.apply(jacobian_change, correction)
        remainder_slope = linalg.apply(jacobian_change, velocity)

        forcings = jnp.concatenate([slope, remainder, remainder_slope])
        outputs = linalg.apply(jnp.swapaxes(to_outputs, 1, 2).reshape(4 * dimension, -1), forcings)
        outputs = outputs.reshape(4, dimension)
        cubic, error = jnp.split(outputs, [3])
        dense = {"y0": y0, "terms": cubic}
        return y0 + cubic[0], error[0], dense, there, SOLVED


def shortened(dense: dict[str, Array], share: Float[Array, ""]) -> dict[str, Array]:
    """The interpolant of a step's first part."""
    chord, bend, twist = jnp.unstack(dense["terms"])
    terms = [
        share * (chord + (1 - share) * (bend + share * twist)),
        share**2 * (bend - (1 - share) * twist),
        share**3 * twist,
    ]
    return {"y0": dense["y0"], "terms": jnp.stack(terms)}


def with_clock(dense: dict[str, Array], time: Array, size: Array) -> dict[str, Array]:
    """A step's interpolant, with one more coordinate that starts at `time` and has speed one."""
    terms = jnp.column_stack([dense["terms"], jnp.pad(size[None], (0, 2))])
    return {"y0": jnp.append(dense["y0"], time), "terms": terms}
