"""A linearly implicit diffrax solver for stiff, autonomous fields in few dimensions.

With the field F₀ and its Jacobian J at the start of a step of size h, y′ = F₀ + J (y − y₀) + g. The
linear part alone predicts the end U. The field and its Jacobian at U then give g as a cubic
a θ² + b θ³ in the fraction θ of the step, and so, with φₖ(z) = Σⱼ zʲ/(j + k)!,

    y(θ) = y₀ + h [θ φ₁(θhJ) F₀ + 2 θ³ φ₃(θhJ) a + 6 θ⁴ φ₄(θhJ) b].

That has order 4. U is within O(h³) of y(1), so what was found there starts the next step too.
"""

import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxband._xla import linalg
from jaxband._xla.control import self_contained

# Each φ is replaced by R × a polynomial in R − I, where R = (I − γhJ)⁻¹. With five terms and
# this γ, the exponential that results is L-stable and of order 5 (Hairer and Wanner, Solving
# Ordinary Differential Equations II, section IV.6).
_GAMMA, _TERMS = 0.2780538411, 5


def _phi(k: int, theta: float = 1.0, terms: int = _TERMS) -> Float[np.ndarray, " terms"]:
    """The coefficients for θᵏ φₖ(θz): they match its Taylor series at 0, and its decay as 1/z."""
    series = [[_GAMMA**j * math.comb(j, i) for i in range(terms)] for j in range(terms - 1)]
    wanted = [theta ** (k + j) / math.factorial(k + j) for j in range(terms - 1)]
    decay = _GAMMA * theta ** (k - 1) / math.factorial(k - 1) if k else 0
    found = np.linalg.solve(np.vstack([series, (-1) ** np.arange(terms)]), np.append(wanted, decay))
    return np.pad(found, (0, _TERMS - terms))


@functools.cache
def _table() -> Float[np.ndarray, "15 terms"]:
    """φ₁, φ₀ and 2φ₃; then the maps from F₀, g(1) and g′(1) to a `_Cubic` and its error."""

    def move(theta: float) -> np.ndarray:
        a, b = 2 * _phi(3, theta), 6 * _phi(4, theta)
        return np.stack([_phi(1, theta), 3 * a - 2 * b, b - a])

    early, late = ((move(s) / s - move(1)) / (1 - s) for s in (1 / 3, 2 / 3))
    third_order = np.stack([_phi(1, terms=4), 2 * _phi(3), np.zeros(_TERMS)])
    outputs = [move(1), 2 * early - late, 3 * (late - early), move(1) - third_order]
    return np.vstack([_phi(1), _phi(0), 2 * _phi(3), *np.stack(outputs, axis=1)])


class Tangent(NamedTuple):
    """The field and its Jacobian at a point, with whatever else the same evaluation gave."""

    point: Float[Array, " d"]
    slope: Float[Array, " d"]
    jacobian: Float[Array, "d d"]
    extra: PyTree = None

    def at(self, y: Float[Array, " d"]) -> Float[Array, " d"]:
        """The field nearby, to first order."""
        return self.slope + linalg.apply(self.jacobian, y - self.point)


class Probe(NamedTuple):
    """A caller's own way to a point's `Tangent`, and from that to the field at a point nearby."""

    at: Callable[[Array], Tangent]
    near: Callable[[Tangent, Array], Array]
    #: Whether the field can change abruptly, as it does at a wall.
    abrupt: bool = False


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
    """Order 4, L-stable, with one evaluation of the field and its Jacobian a step.

    diffrax has no such method. Its implicit solvers run a Newton loop in every stage, and its
    explicit ones need a step for each relaxation time; `python -m benchmarks.handwritten`
    measures what either costs. If `args` is given, it is a `Probe`.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., _Cubic]] = _Cubic

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 4

    def init(
        self, terms: diffrax.AbstractTerm, t0: PyTree, t1: PyTree, y0: Array, args: PyTree
    ) -> Tangent:
        if args is not None:
            return args.at(y0)
        return Tangent(y0, terms.vf(t0, y0, None), jax.jacfwd(terms.vf, 1)(t0, y0, None))

    def func(self, terms: diffrax.AbstractTerm, t0: PyTree, y0: Array, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    @self_contained
    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: PyTree,
        t1: PyTree,
        y0: Array,
        args: PyTree,
        solver_state: Tangent,
        made_jump: PyTree,
    ) -> tuple[PyTree, PyTree, dict[str, PyTree], Tangent, PyTree]:
        here, size, eye = solver_state, t1 - t0, np.eye(len(y0), dtype=y0.dtype)
        resolvent = linalg.inverse(eye - _GAMMA * size * here.jacobian)
        powers = [size * resolvent]
        for _ in range(_TERMS - 1):
            powers.append(linalg.product(resolvent - eye, powers[-1]))
        maps = jnp.tensordot(_table().astype(y0.dtype), jnp.stack(powers), 1)

        slope = here.at(y0)
        move, velocity = linalg.apply(maps[:2], slope)
        there = self.init(terms, t1, t1, y0 + move, args)
        # Where the field is stiff, g at U differs from g at the step's true end.
        first = there.slope - here.at(there.point)
        end = there.point + linalg.apply(maps[2], first)
        rest = (there.at(end) if args is None else args.near(there, end)) - here.at(end)
        bend = linalg.apply(there.jacobian - here.jacobian, velocity)
        parts = map(linalg.apply, jnp.split(maps[3:], 3), (slope, rest, bend))
        outputs = functools.reduce(jnp.add, parts)
        dense, error = {"y0": y0, "terms": outputs[:3]}, outputs[3]
        if args is not None and args.abrupt:
            # The three guesses at the end may lie on different sides of the change.
            new = y0 + outputs[0]
            for other in (first, args.near(there, new) - here.at(new)):
                error = jnp.abs(error) + jnp.abs(linalg.apply(maps[2], other - rest))
        return y0 + outputs[0], error, dense, there, diffrax.RESULTS.successful


def with_clock(
    new: Array, error: PyTree, dense: dict[str, Array], time: Array, size: Array
) -> tuple[Array, Array, dict[str, Array]]:
    """The results of a step, with one more coordinate that starts at `time` and has speed one."""
    terms = jnp.column_stack([dense["terms"], jnp.pad(size[None], (0, 2))])
    dense = {"y0": jnp.append(dense["y0"], time), "terms": terms}
    return jnp.append(new, time + size), jnp.pad(error, (0, 1)), dense
