"""The smoothed bootstrap as one would write it without jaxband, for the speed comparison."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import gaussian_kde


def numpy_line(data: np.ndarray, h: float, start: list[float], horizon: float) -> np.ndarray:
    """The paper's recipe: Euler's method with a step of 0.01."""
    columns, x, line = np.ascontiguousarray(data.T), np.array(start), []
    for _ in range(round(horizon / 0.01)):
        offsets = columns - x[:, None]
        terms = np.exp(-(offsets[0] ** 2 + offsets[1] ** 2) / (2 * h * h))
        x = x + 0.01 * offsets @ terms / (len(data) * 2 * np.pi * h**4)
        line.append(x)
    return np.array(line)


def numpy_draws(data: np.ndarray, h: float, start: list[float], horizon: float, count: int) -> list:
    """The lines of `count` smoothed resamples."""
    rng = np.random.default_rng(0)
    resamples = (
        rng.choice(data, len(data)) + h * rng.normal(size=data.shape) for _ in range(count)
    )
    return [numpy_line(resample, h, start, horizon) for resample in resamples]


@functools.partial(jax.jit, static_argnames="steps")
def obvious_line(
    data: jax.Array, h: float, start: jax.Array, horizon: float, steps: int
) -> jax.Array:
    """`gaussian_kde`, `grad`, and the classical Runge–Kutta method."""
    estimate = gaussian_kde(data.T)
    # gaussian_kde only offers multiples of the covariance, so the round kernel is set by hand.
    object.__setattr__(estimate, "inv_cov", jnp.eye(2) / h**2)
    object.__setattr__(estimate, "covariance", jnp.eye(2) * h**2)
    field, dt = jax.grad(lambda x: estimate.evaluate(x[:, None])[0]), horizon / steps

    def step(x: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        a = field(x)
        b = field(x + dt * a / 2)
        c = field(x + dt * b / 2)
        x = x + dt * (a + 2 * b + 2 * c + field(x + dt * c)) / 6
        return x, x

    return jax.lax.scan(step, start, None, steps)[1]


@functools.partial(jax.jit, static_argnames=("steps", "count"))
def obvious_draws(
    data: jax.Array, h: float, start: jax.Array, horizon: float, steps: int, count: int
) -> jax.Array:
    """The same under `vmap` over smoothed resamples."""

    def one(key: jax.Array) -> jax.Array:
        first, second = jax.random.split(key)
        resample = jax.random.choice(first, data, (len(data),))
        resample += h * jax.random.normal(second, data.shape)
        return obvious_line(resample, h, start, horizon, steps)

    return jax.vmap(one)(jax.random.split(jax.random.key(0), count))
