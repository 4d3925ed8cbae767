"""What a line needs of the function that it climbs."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxband._sample.domain import Domain
from jaxband._xla import linalg
from jaxband._xla.jet import Jet

#: The least height that float32 can divide by, with room to spare.
EMPTY = 1e-30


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


class Transformed(Surface):
    """The density of x, where `matrix @ x` has the density `surface`. `matrix` is triangular."""

    surface: Surface
    matrix: Float[Array, "d d"]

    @property
    def walls(self) -> Domain | None:
        return self.surface.walls and self.surface.walls.mapped(linalg.inverse(self.matrix))

    def jet(self, x: Float[Array, "... d"], order: int) -> Jet:
        jet = self.surface.jet(linalg.apply(self.matrix, x), order)
        return jet.pulled_back(self.matrix).scaled(linalg.determinant(self.matrix))

    def scale(self, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        return linalg.sandwich(linalg.inverse(self.matrix), self.surface.scale(self.matrix @ x))

    def support(self, x: Float[Array, " d"]) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        height, far = self.surface.support(self.matrix @ x)
        return height * linalg.determinant(self.matrix), far

    def is_ripple(self, x: Float[Array, " d"]) -> Bool[Array, ""]:
        return self.surface.is_ripple(self.matrix @ x)
