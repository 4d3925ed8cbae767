"""What a line needs of the function that it climbs."""

import abc
import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxband._sample.domain import Domain
from jaxband._xla import linalg
from jaxband._xla.jet import Jet

#: The least height that float32 can divide by, with room to spare.
EMPTY = 1e-30


class Reading(NamedTuple):
    """What a solver learns of a surface at one point."""

    #: Of order 2.
    jet: Jet
    #: The local bandwidth over the nominal one.
    width: Float[Array, ""] | float = 1.0
    #: Whether the surface holds there.
    valid: Bool[Array, ""] | bool = True


class Surface(eqx.Module):
    """A density in the library's frame: an estimate, a table of one, or a known truth."""

    @abc.abstractmethod
    def jet(self, x: Float[Array, "... d"], order: int) -> Jet:
        """The density at x, with its derivatives up to `order`, which is 0, 1 or 2."""

    @abc.abstractmethod
    def scale(self, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        """The bandwidth matrix at x: the squared lengths over which the density can change."""

    @property
    def walls(self) -> Domain | None:
        """The domain, if lines must stay between its walls."""
        return None

    @property
    def log_unit(self) -> Float[Array, ""] | float:
        """The logarithm of the unit in which `jet` gives the density."""
        return 0.0

    def reading(self, x: Float[Array, " d"]) -> Reading:
        """All that one step of a line needs."""
        return Reading(self.jet(x, 2))

    def nominal_whitener(self, start: Float[Array, " d"]) -> Float[Array, "d d"]:
        """The matrix that measures the steps of a line from `start` in nominal bandwidths."""
        return linalg.whitener(self.scale(start))

    def nominal_height(self, start: Float[Array, " d"]) -> tuple[Float[Array, ""], Array | bool]:
        """`support` of a line's start, or a cheaper height if a `reading` there says as much."""
        return self.support(start)

    def scales(self, x: Float[Array, "m d"]) -> Float[Array, "m d d"]:
        """`scale` at each of several points."""
        return jax.vmap(self.scale)(x)

    def support(self, x: Float[Array, " d"]) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """A positive stand-in for the density at x, and whether x is too far out to use."""
        value = self.jet(x, 0).value
        return value, ~(value > EMPTY)

    def is_ripple(self, x: Float[Array, " d"]) -> Bool[Array, ""]:
        """Whether a mode at x is an artefact of the estimator."""
        return jnp.asarray(False)


class Member(Surface):
    """One of a family of densities, which differ in their parameters."""

    parameters: eqx.AbstractVar[PyTree]

    @property
    @abc.abstractmethod
    def terms(self) -> int:
        """About how many numbers a `reading` holds at once."""

    @abc.abstractmethod
    def log_height(self, x: Float[Array, "... d"]) -> tuple[Array, Bool[Array, "..."]]:
        """log f up to a constant, and whether the family holds at x."""

    def with_parameters(self, parameters: PyTree) -> Self:
        """Another of the family."""
        return dataclasses.replace(self, parameters=parameters)


def logarithm(jet: Jet, floor: Array | float) -> Jet:
    """f itself, with the derivatives of asinh(f/floor)."""
    height = jnp.hypot(jet.value, floor)
    gradient = jet.gradient / height
    if jet.hessian is None:
        return Jet(jet.value, gradient)
    bend = jet.value / height * jnp.outer(gradient, gradient)
    return Jet(jet.value, gradient, jet.hessian / height - bend)


class Logarithm(Surface):
    """A surface's `logarithm`, at one point. It has the same lines, and an even pace along them."""

    surface: Surface
    floor: Float[Array, ""]

    def jet(self, x: Float[Array, " d"], order: int) -> Jet:
        return logarithm(self.surface.jet(x, order), self.floor)

    def reading(self, x: Float[Array, " d"]) -> Reading:
        jet, _, valid = self.surface.reading(x)
        return Reading(logarithm(jet, self.floor), valid=valid)

    def scale(self, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        return self.surface.scale(x)


class Transformed(Surface):
    """The density of x, where `matrix @ x` has the density `surface`. `matrix` is triangular."""

    surface: Surface
    matrix: Float[Array, "d d"]

    @property
    def walls(self) -> Domain | None:
        return self.surface.walls and self.surface.walls.mapped(linalg.inverse(self.matrix))

    def jet(self, x: Float[Array, "... d"], order: int) -> Jet:
        return self._pulled_back(self.surface.jet(linalg.apply(self.matrix, x), order))

    def _pulled_back(self, jet: Jet) -> Jet:
        return jet.pulled_back(self.matrix).scaled(linalg.determinant(self.matrix))

    def reading(self, x: Float[Array, " d"]) -> Reading:
        reading = self.surface.reading(linalg.apply(self.matrix, x))
        return reading._replace(jet=self._pulled_back(reading.jet))

    def nominal_whitener(self, start: Float[Array, " d"]) -> Float[Array, "d d"]:
        return self.surface.nominal_whitener(self.matrix @ start) @ self.matrix

    def scale(self, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        return linalg.sandwich(linalg.inverse(self.matrix), self.surface.scale(self.matrix @ x))

    def nominal_height(self, start: Float[Array, " d"]) -> tuple[Float[Array, ""], Array | bool]:
        height, far = self.surface.nominal_height(self.matrix @ start)
        return height * linalg.determinant(self.matrix), far

    def is_ripple(self, x: Float[Array, " d"]) -> Bool[Array, ""]:
        return self.surface.is_ripple(self.matrix @ x)
