"""The method for the adaptive estimate: noisy densities near the line, each followed in full.

log f̂ and its gradient get Gaussian noise at some anchors around the line, and are interpolated
between them. A draw's line then costs nothing in n, and can stall at a mode or linger on a plateau
that the estimate runs through, which linear draws cannot.
"""

import dataclasses
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import stats

from jaxband import _recipe as recipe
from jaxband._estimators.adaptive import Adaptive
from jaxband._estimators.surface import Surface
from jaxband._inference.bootstrap import follow_again
from jaxband._inference.fit import Fit, Method, Process
from jaxband._inference.linearization import Linearization
from jaxband._status import Status, flag
from jaxband._xla import linalg, random
from jaxband._xla.batching import chunk_size, map_chunks
from jaxband._xla.jet import Jet


@functools.cache
def _pattern(dimension: int) -> tuple[np.ndarray, ...]:
    """For each anchor: its share of the line's length, its offset and its bump's width.

    The last two are in local bandwidths. Draws spread as they go, so later anchors lie further
    out, and two in seven surround the end.
    """
    count = recipe.ANCHORS
    cube = stats.qmc.Halton(dimension + 1, seed=0).random(count)
    away, normal = (
        0.15 + cube[:, 0] * np.linspace(*recipe.ANCHOR_REACH, count),
        stats.norm.ppf(cube[:, 1:]),
    )
    offsets = normal * (away / np.linalg.norm(normal, axis=1))[:, None]
    return np.linspace(0, 1.4, count).clip(max=1), offsets, 0.55 + 0.2 * away


class _Interpolant(Surface):
    """log f and its gradient as sums of normalised bumps, which fade far from every anchor."""

    ruler: Float[Array, "d d"]
    #: The anchors and their bumps' widths, as measured by `ruler`.
    anchors: Float[Array, "d k"]
    widths: Float[Array, " k"]
    log_height: Float[Array, ""]
    coefficients: Float[Array, "1+d k"]

    def basis(self, z: Float[Array, " d"]) -> Float[Array, " k"]:
        squares = sum((z[k] - row) ** 2 for k, row in enumerate(self.anchors))
        bumps = jnp.exp(squares * (-0.5 / self.widths**2))
        return bumps / (bumps.sum() + 0.02)

    def jet(self, x: Float[Array, " d"], order: int) -> Jet:
        def gradient(x: Array) -> tuple[Array, Jet]:
            log = jnp.sum(self.coefficients * self.basis(linalg.apply(self.ruler, x)), axis=-1)
            value = jnp.exp(self.log_height + log[0])
            jet = Jet(value, value * linalg.apply(self.ruler.T, log[1:]))
            return jet.gradient, jet

        if order < 2:
            return gradient(x)[1]
        hessian, jet = jax.jacfwd(gradient, has_aux=True)(x)
        return jet._replace(hessian=hessian)

    def scale(self, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        return linalg.inverse(self.ruler.T @ self.ruler)


def _place_anchors(model: Linearization) -> tuple[Float[Array, "k d"], Float[Array, " k"]]:
    """The anchors and their widths, in the bandwidth at the start."""
    ruler, points = model.field.ruler, model.trajectory.points
    z, scales = linalg.apply(ruler, points), jax.lax.map(model.estimator.scale, points)
    sizes = jnp.sqrt(linalg.trace(linalg.sandwich(ruler, scales)) / len(ruler))
    steps = jnp.sqrt(linalg.squared_norm(jnp.diff(z, axis=0)) + 1e-10)
    lengths = jnp.cumsum(jnp.pad(steps, (1, 0)))
    shares, offsets, widths = (part.astype(z.dtype) for part in _pattern(len(ruler)))
    along = jax.vmap(functools.partial(jnp.interp, shares * lengths[-1], lengths), 1, 1)
    feet, size = jnp.split(along(jnp.column_stack([z, sizes])), [len(ruler)], axis=1)
    return feet + size * offsets, size[:, 0] * widths


class AnchoredDraws(Method):
    """Lines of densities that the data leave plausible, each taken from the estimated line."""

    is_public: ClassVar[bool] = False

    def draw(self, key: PRNGKeyArray, fit: Fit, num_draws: int) -> Process:
        model, line = fit.linearization, fit.linearization.trajectory
        estimator, ruler, (z, widths) = model.estimator, model.field.ruler, _place_anchors(model)
        assert isinstance(estimator, Adaptive)
        unruler, (count, dimension) = linalg.inverse(ruler), z.shape
        anchors = linalg.apply(unruler, z)
        value, gradient, _ = estimator.jet(anchors, 1).pulled_back(unruler)
        slope, log_height = gradient / value[:, None], jnp.log(value).mean()
        logs = jnp.column_stack([jnp.log(value) - log_height, slope])

        # δ log f = δf/f, and δ∇log f = (δ∇f − δf ∇log f)/f.
        of_value = jnp.pad(-slope, ((0, 0), (1, 0)), constant_values=1) / value[:, None]
        of_gradient = jnp.pad(unruler.T, ((1, 0), (0, 0))) / value[:, None, None]
        cautious = dataclasses.replace(estimator, cautious=True)
        covariance = cautious.covariance(anchors, Jet(of_value, of_gradient)).reshape(logs.size, -1)
        inflation = recipe.INFLATION[0] * (estimator.count / 2000) ** recipe.INFLATION[1]
        factor = inflation * linalg.covariance_factor(covariance).reshape(count, dimension + 1, -1)

        surface = _Interpolant(ruler, z.T, widths, log_height, logs.T)
        design = jax.vmap(surface.basis)(z)
        hat = jnp.linalg.solve(design.T @ design + 2e-5 * np.eye(count, dtype=z.dtype), design.T)
        mean, factor = (hat @ logs).T, jnp.einsum("ka,acu->cku", hat, factor)

        def follow(item: tuple[PRNGKeyArray, Array]) -> tuple[Array, Array]:
            noise = factor @ (item[1] * random.normal(item[0], (logs.size,), z.dtype))
            drawn = dataclasses.replace(surface, coefficients=mean + noise)
            return follow_again(drawn, model.field, line)[0]

        # The first has no noise. Measured from its line, the error of interpolating cancels.
        items = (jax.random.split(key, num_draws + 1), jnp.arange(num_draws + 1).clip(max=1))
        lines, finished = map_chunks(follow, items, chunk_size(16 * count), fit.schedule)
        status = flag(jnp.mean(~finished) > recipe.MOST_UNFINISHED, Status.SOLVER_FAILED)
        return Process(lines[0] - lines[1:], status=status).converted(fit.frame.outward)
