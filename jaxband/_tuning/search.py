"""Minimisation of a band's volume, and of a line's error."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxband._estimators.adaptive import MOST_COLUMNS, Adaptive
from jaxband._estimators.bandwidth import fitted, plugin
from jaxband._estimators.choice import estimate_in_frame
from jaxband._estimators.estimator import Estimator
from jaxband._estimators.kernels import Gaussian
from jaxband._inference.calibration import Target, calibrate_tube
from jaxband._inference.draws import Draws, Problem
from jaxband._inference.line_bandwidth import for_line
from jaxband._inference.shapes import Shape, Spread
from jaxband._status import Status, combine, flag
from jaxband._tuning.descent import History, Optimizer, descend
from jaxband._xla import linalg

# Of the optimised weight; few enough that it cannot bend around single draws.
_KNOTS = 8

# A line's bandwidth undersmooths. This times it has about the least error.
_TUNING_WIDENING = 1.35
# In the starting bandwidth. On whole numbers that are taken as exact, a pilot would have no width.
_LEAST_PILOT = 0.01


def _weights(log_weights: Float[Array, " knots"], count: int) -> Float[Array, " count"]:
    """A weight at each time, log-linear between evenly spaced knots."""
    places, knots = (
        jnp.linspace(0, 1, k, dtype=log_weights.dtype) for k in (count, len(log_weights))
    )
    return jnp.exp(jnp.interp(places, knots, log_weights - log_weights.mean()))


class _Reweighted(Shape):
    base: Shape
    log_weights: Float[Array, " knots"]

    def axes(self, spread: Spread) -> Float[Array, "m d d"]:
        return self.base.axes(spread) * _weights(self.log_weights, len(spread.times))[:, None, None]


def search_weight(
    draws: Draws, spread: Spread, target: Target, optimizer: Optimizer
) -> tuple[Target, History]:
    """The target with the best weight on its shape, and the log volume and weight by step."""

    def reweighted(log_weights: Array) -> Target:
        return dataclasses.replace(target, shape=_Reweighted(target.shape, log_weights))

    flat = jnp.zeros(_KNOTS, draws.errors.dtype)
    history = descend(
        lambda w: calibrate_tube(draws, spread, reweighted(w)).log_volume, flat, optimizer
    )
    weights = jax.vmap(lambda w: _weights(w, len(spread.times)))(history.parameters)
    return reweighted(history.best), History(history.loss, weights)


def search_bandwidth(
    shared: Estimator, problem: Problem, start: Float[Array, " d"], optimizer: Optimizer
) -> tuple[History, Int[Array, ""]]:
    """log(standard error + bias) of the line, and H, by step; and the pilot line's status.

    Both terms are linearised along a pilot line, and are root mean squares over its times.
    """
    sample, first = shared.sample, problem.estimator_for(shared, start).scale(start)
    kernel = Gaussian(6 if sample.walls is None else 4)
    if sample.dimension > MOST_COLUMNS:
        bandwidth = plugin(sample, kernel)
    else:
        bandwidth = for_line(Adaptive.of(sample), start, kernel)
    bandwidth = fitted(_TUNING_WIDENING**2 * bandwidth + _LEAST_PILOT**2 * first, sample, kernel)
    wide = estimate_in_frame(sample, bandwidth, kernel, None)
    pilot = dataclasses.replace(problem, by_line=False).fit_line(wide, start).linearized()
    points, root = pilot.trajectory.points, jnp.linalg.cholesky(first)
    gains = pilot.propagator(jnp.eye(points.size, dtype=start.dtype).reshape(*points.shape, -1))

    def matrix(parameters: Array) -> Array:
        factor = root @ (jnp.tril(parameters, -1) + jnp.diag(jnp.exp(jnp.diag(parameters))))
        return fitted(factor @ factor.T, sample, problem.kernel)

    def loss(parameters: Array) -> Array:
        candidate = estimate_in_frame(sample, matrix(parameters), problem.kernel, problem.estimator)
        noise = candidate.covariance(points, pilot.response).reshape(points.size, points.size)
        jets = candidate.jet(points, problem.flow.order)
        bias = pilot.displacement(jets) - pilot.displacement(pilot.jets)
        error = jnp.sqrt(jnp.sum(gains @ noise * gains)) + linalg.norm(bias.reshape(-1))
        return jnp.log(error / len(points) ** 0.5)

    history = descend(loss, jnp.zeros_like(root), optimizer)
    has_no_loss = ~jnp.isfinite(history.loss[0]) & (pilot.trajectory.status == Status.OK)
    has_no_loss &= ~pilot.is_singular()
    invalid = flag(has_no_loss | ~jnp.isfinite(root).all(), Status.INVALID_BANDWIDTH)
    status = combine(
        pilot.trajectory.status, invalid, flag(pilot.is_singular(), Status.SINGULAR_END)
    )
    return History(history.loss, jax.vmap(matrix)(history.parameters)), status
