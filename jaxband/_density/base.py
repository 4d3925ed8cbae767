"""What an estimate and a known truth have in common."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxband._base.status import failed
from jaxband._base.tracing import compiled
from jaxband._density.sums import Jet
from jaxband._inputs.limits import require_memory
from jaxband._inputs.options import as_count, as_key
from jaxband._inputs.points import as_centred, restore_points


class Density(eqx.Module):
    """A density with derivatives, which lines can follow.

    Inside programs, points are centred on `origin`, and values leave out the factor
    exp(`log_scale`), so that neither offsets nor units strain float32.
    """

    origin: Float[Array, " d"]
    #: z = whiten @ x is in units of the density's own length scale.
    whiten: Float[Array, "d d"]
    log_scale: Float[Array, ""]
    status: Int[Array, ""]
    columns: tuple[str, ...] | None = eqx.field(static=True)

    @abc.abstractmethod
    def _jet(self, x: Float[Array, "... d"], order: int) -> Jet:
        """Unscaled derivatives up to `order`, at centred points."""

    @abc.abstractmethod
    def _draw(self, key: PRNGKeyArray, count: int) -> Float[Array, "count d"]:
        """Centred draws."""

    @abc.abstractmethod
    def _variances(self) -> Float[Array, " d"]:
        """The variance of each column, for metric="std"."""

    def _support(self, x: Float[Array, " d"]) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """A positive stand-in for the unscaled value, and whether x is too far out to use."""
        value = self._jet(x, 0).value
        return value, ~(value > 1e-30)

    def _is_ripple(self, x: Float[Array, " d"]) -> Bool[Array, ""]:
        """Whether a mode at x is an artefact."""
        return jnp.asarray(False)

    def _evaluate(self, x: Any, order: int) -> Array:
        return _derivative(self, as_centred(x, "x", self.origin, self.columns), order)

    def pdf(self, x: Any) -> Float[Array, "..."]:
        """The density at x, which is `(d,)` or `(..., d)`."""
        return self._evaluate(x, 0)

    def gradient(self, x: Any) -> Float[Array, "... d"]:
        """The gradient of the density at x."""
        return self._evaluate(x, 1)

    def hessian(self, x: Any) -> Float[Array, "... d d"]:
        """The Hessian of the density at x."""
        return self._evaluate(x, 2)

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
        """n independent draws."""
        key, n = as_key(key, "sample(key, n)"), as_count(n, "n", 1)
        require_memory(32 * n * len(self.origin), f"n={n:,} draws", "Draw them in batches.")
        draws, resolution = _sample(self, key, n)
        return restore_points(draws, self.origin, resolution)


@compiled
def _derivative(density: Density, x: Array, order: int) -> Array:
    # In two halves, because the factor alone may overflow where the product does not.
    half = jnp.where(failed(density.status), jnp.nan, jnp.exp(density.log_scale / 2))
    return density._jet(x, order)[order] * half * half


@compiled
def _sample(density: Density, key: PRNGKeyArray, count: int) -> tuple[Array, Array]:
    draws = jnp.where(failed(density.status), jnp.nan, density._draw(key, count))
    return draws, 1e-4 / jnp.max(jnp.abs(density.whiten), axis=0)
