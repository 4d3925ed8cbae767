"""The plug-in stochastic differential equation."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxband._base import linalg, random
from jaxband._base.batching import Schedule, chunk_size, map_chunks
from jaxband._density import constants
from jaxband._draws.fit import Fit, Method, Process
from jaxband._draws.propagate import refine, transitions
from jaxband._inputs.options import as_choice


def limit_rates(fit: Fit) -> Float[Array, "2*m-1 d d"]:
    """B² = c² f P/‖v‖ over n h^(d+1), on the refined grid; c², P and v in whitened units."""
    density, field = fit._density, fit._trace.field
    dimension = len(density.origin)
    velocity = jax.vmap(field.velocity)(fit.points, fit._jets) @ density.whiten.T
    # At a critical point B is infinite; the floor leaves a finite band for the status to flag.
    speed = jnp.sqrt(jnp.sum(velocity**2, axis=-1) + 1e-16)
    direction = velocity / speed[:, None]
    across = jnp.eye(dimension, dtype=speed.dtype) - direction[:, :, None] * direction[:, None]
    spread = (fit._response.gradient @ density.whiten.T / field.gain) @ across
    constant = constants.limit_constant(density.kernel, dimension)
    constant *= constants.mass(density.kernel, dimension)
    size = jnp.maximum(fit._jets.value * field.gain, 0) * field.gain * density.rows.squares.sum()
    rates = (constant * size / speed)[:, None, None] * (spread @ spread.mT)
    # Plain means at the midpoints: a cubic could leave the semidefinite matrices.
    doubled = jnp.repeat(rates, 2, axis=0)
    return (doubled[:-1] + doubled[1:]) / 2


def finite_rates(fit: Fit) -> Float[Array, "2*m-1 d d"]:
    """B‡² = H‡ + H‡ᵀ with negative eigenvalues clipped, from the sample's kernel products."""
    steps = jnp.diff(fit.times)
    below = jnp.tril(jnp.broadcast_to(steps / 2, (len(fit.times), len(steps))), -1)
    trapezoid = jnp.pad(below, ((0, 0), (0, 1))) + jnp.pad(below, ((0, 0), (1, 0)))
    history = jnp.einsum("tasb,ts->tab", fit.noise_covariance(centred=False), trapezoid)
    # Clipping depends on the frame. This is the one in which the gradient's noise is round.
    frame = fit._trace.field.metric @ fit._density.whiten.T
    unframe = linalg.inverse(fit._density.whiten.T) @ linalg.inverse(fit._trace.field.metric)
    rates = unframe @ refine(history + history.mT) @ unframe.T
    return frame @ linalg.spectral(jax.nn.relu, rates) @ frame.T


def simulate(
    key: PRNGKeyArray,
    times: Float[Array, " m"],
    drift: Float[Array, "m d d"],
    rates: Float[Array, "2*m-1 d d"],
    num_draws: int,
    schedule: Schedule,
) -> Process:
    """Draws of dU = A U dt + B dW from U(0) = 0, given B² on the refined grid.

    diffrax steps through the grid with each step's exact mean and covariance as its drift and
    diffusion, so the scheme is stable however stiff A is.
    """
    growth, added = transitions(times, drift, rates)
    roots, solver, dtype = linalg.covariance_factor(added), diffrax.Euler(), drift.dtype

    before, after = jnp.zeros((), dtype), jnp.ones((), dtype)

    def path(key: PRNGKeyArray) -> Array:
        def step(u: Array, parts: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            growth, root, increment = parts
            terms: Any = diffrax.MultiTerm(
                diffrax.ODETerm(lambda t, u, _: growth @ u),
                diffrax.ControlTerm(lambda t, u, _: root, lambda t0, t1, **_: increment),
            )
            u = solver.step(terms, before, after, u, None, None, False)[0]
            return u, u

        increments, zero = random.normal(key, roots.shape[:2], dtype), jnp.zeros_like(drift[0, 0])
        return jnp.concatenate(
            [zero[None], jax.lax.scan(step, zero, (growth, roots, increments))[1]]
        )

    def accumulate(total: Array, parts: tuple[Array, Array]) -> tuple[Array, Array]:
        moved = total + linalg.product(parts[0], total)
        total = moved + linalg.product(moved, parts[0].T) + parts[1]
        return total, total

    keys = jax.random.split(key, num_draws)
    errors = map_chunks(path, keys, chunk_size(drift[..., 0].size), schedule)
    zero = jnp.zeros_like(added[:1])
    covariance = jnp.concatenate([zero, jax.lax.scan(accumulate, zero[0], (growth, added))[1]])
    roughness = (added + jnp.concatenate([added[1:], added[-1:]])) / 2
    return Process(errors, covariance, jnp.concatenate([zero, roughness]))


class PluginSDE(Method):
    """dÛ = A Û dt + B dW, scaled by 1/√(n h^(d+1)).

    Args:
        diffusion: `"finite"` for the paper's finite-bandwidth B‡, or `"limit"` for the B of its
            theorem. That one is infinite at a mode, so it needs a finite horizon.
    """

    diffusion: str = eqx.field(static=True, default="finite")

    def __check_init__(self) -> None:
        as_choice(self.diffusion, "diffusion", ("finite", "limit"))

    def _check_horizon(self, horizon: Any) -> None:
        if horizon is None and self.diffusion == "limit":
            raise ValueError(
                'horizon=None cannot be used with PluginSDE("limit"), whose diffusion is infinite '
                'at the mode. Give a finite horizon, or use PluginSDE("finite").'
            )

    def draw(self, key: PRNGKeyArray, fit: Fit, num_draws: int) -> Process:
        rates = limit_rates(fit) if self.diffusion == "limit" else finite_rates(fit)
        return simulate(key, fit.times, fit.drift, rates, num_draws, fit._schedule)
