"""A caller's own density, which is known by its logarithm alone."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxband._estimators.surface import Member, Reading
from jaxband._sample.frame import Frame
from jaxband._xla import linalg
from jaxband._xla.control import with_open_closure
from jaxband._xla.jet import Jet

Vector = Float[Array, " d"]
#: log f, from the model's parameters and a point.
LogDensity = Callable[[PyTree, Vector], Float[Array, ""]]

# A column in which the start shows no change is taken to be this many times as wide as the others.
_WIDEST = 1e6


def _jet_of(function: Callable[[Vector], Array], x: Vector) -> Jet:
    def gradient(x: Vector) -> tuple[Vector, tuple[Array, Vector]]:
        value, slope = jax.value_and_grad(function)(x)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
    return Jet(value, slope, hessian)


class Model(Member):
    """The density in a frame. It has no bandwidth, so its derivatives give it a scale."""

    log_density: LogDensity
    parameters: PyTree
    frame: Frame
    #: Measures a step in the lengths over which log f changes by about one at the start.
    whiten: Float[Array, "d d"]
    log_start_height: Float[Array, ""]

    @classmethod
    def around(
        cls, log_density: LogDensity, parameters: PyTree, start: Vector, metric: Array
    ) -> "Model":
        """In a frame that suits the line from `start`. No result depends on that frame."""

        def checked(parameters: PyTree, x: Vector) -> Array:
            value = jnp.asarray(log_density(parameters, x))
            if value.size != 1:
                raise ValueError(
                    f"log_density must return one number for one point, not shape {value.shape}."
                )
            return value.reshape(()).astype(x.dtype)

        function = with_open_closure(checked, parameters, start)
        log, slope, bend = jax.lax.stop_gradient(_jet_of(lambda x: function(parameters, x), start))
        precisions = jnp.abs(jnp.linalg.diagonal(bend)) + slope**2
        precisions = jnp.where(precisions > 0, precisions, precisions.max() / _WIDEST**2)
        precisions = jnp.where((precisions > 0) & (precisions < jnp.inf), precisions, 1)

        log_volume = jnp.sum(math.log(2 * math.pi) - jnp.log(precisions)) / 2
        frame = Frame.of(jnp.zeros_like(start), metric, log_volume, 0)
        whiten = jnp.sqrt(precisions)[:, None] * frame.outward.linear
        return cls(function, parameters, frame, whiten, log + frame.log_volume)

    @property
    def terms(self) -> int:
        sizes = (leaf.size for leaf in jax.tree.leaves(self.parameters))
        return (sum(sizes) + 64) * len(self.whiten) ** 2

    @property
    def log_unit(self) -> Float[Array, ""]:
        return jax.lax.stop_gradient(self.log_start_height)

    def _log(self, y: Vector) -> Float[Array, ""]:
        in_frame = self.log_density(self.parameters, self.frame.outward(y)) + self.frame.log_volume
        return in_frame - self.log_unit

    def log_height(self, x: Float[Array, "... d"]) -> tuple[Array, Bool[Array, "..."]]:
        logs = jnp.vectorize(self._log, signature="(d)->()")(x)
        return logs, jnp.isfinite(logs)

    def jet(self, x: Vector, order: int) -> Jet:
        return Jet(*self.reading(x).jet[: order + 1])

    def reading(self, x: Vector) -> Reading:
        log = _jet_of(self._log, x)
        height = jnp.exp(log.value)
        bend = log.hessian + linalg.outer(log.gradient)
        # Its width is the shortest length over which log f changes by about one.
        _, slope, curvature = log.pulled_back(linalg.inverse(self.whiten))
        precision = jnp.sqrt(jnp.sum(curvature**2) + jnp.sum(slope**2) ** 2 + _WIDEST**-2)
        return Reading(Jet(height, height * log.gradient, height * bend), jax.lax.rsqrt(precision))

    def nominal_whitener(self, start: Vector) -> Float[Array, "d d"]:
        return self.whiten

    def scale(self, x: Vector) -> Float[Array, "d d"]:
        return self.reading(x).width ** 2 * linalg.inverse(self.whiten.T @ self.whiten)
