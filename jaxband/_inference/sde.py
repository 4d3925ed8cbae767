"""The plug-in stochastic differential equation."""

import dataclasses
from typing import ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxband._estimators import integrals
from jaxband._inference.diffusion import simulate
from jaxband._inference.fit import Fit, Method, Process
from jaxband._inference.linearization import Linearization
from jaxband._inference.propagate import refine
from jaxband._inputs.options import as_choice
from jaxband._xla import linalg, spectra

_SDE_SOLVERS = (diffrax.AbstractItoSolver, diffrax.AbstractStratonovichSolver)


def limit_rates(model: Linearization) -> Float[Array, "2*m-1 d d"]:
    """B² = c² f P/‖v‖ over n h^(d+1), on the refined grid; c², P and v are in bandwidths."""
    field, points, ruler = model.field, model.trajectory.points, model.field.to_bandwidths
    velocity = jax.vmap(field.velocity)(points, model.jets) @ ruler.T
    # At a critical point B is infinite; the floor leaves a finite band for the status to flag.
    speed = jnp.sqrt(jnp.sum(velocity**2, axis=-1) + 1e-16)
    direction = velocity / speed[:, None]
    across = jnp.eye(len(ruler), dtype=speed.dtype) - direction[:, :, None] * direction[:, None]
    spread = (model.response.gradient @ ruler.T / field.inverse_height) @ across
    constant = integrals.limit_constant(model.estimator.reference(points[0]).kernel, len(ruler))
    one_row = jnp.exp(linalg.log_determinant(ruler)) / model.estimator.sample.effective_count
    size = jnp.maximum(model.jets.value * field.inverse_height, 0) * (
        field.inverse_height * one_row
    )
    rates = (constant * size / speed)[:, None, None] * (spread @ spread.mT)
    # Plain means at the midpoints: a cubic could leave the semidefinite matrices.
    doubled = jnp.repeat(rates, 2, axis=0)
    return (doubled[:-1] + doubled[1:]) / 2


def finite_rates(model: Linearization) -> Float[Array, "2*m-1 d d"]:
    """B‡² = H‡ + H‡ᵀ with negative eigenvalues clipped, where H‡(t) = ∫₀ᵗ E ξ(t) ξ(s)ᵀ ds."""
    steps, ruler = jnp.diff(model.trajectory.times), model.field.to_bandwidths
    below = jnp.tril(jnp.broadcast_to(steps / 2, (len(steps) + 1, len(steps))), -1)
    trapezoid = jnp.pad(below, ((0, 0), (0, 1))) + jnp.pad(below, ((0, 0), (1, 0)))
    history = jnp.einsum("tasb,ts->tab", model.noise_covariance(centred=False), trapezoid)
    # Clipping depends on the coordinates. In these, the gradient's noise is round.
    rates = linalg.sandwich(linalg.inverse(ruler).T, refine(history + history.mT))
    return linalg.sandwich(ruler.T, spectra.spectral(jax.nn.relu, rates))


class PluginSDE(Method):
    """Draws from the paper's stochastic differential equation for the line's error.

    The equation is dÛ = A Û dt + B dW, with A and B estimated along the line, and the error is
    Û/√(n h^(d+1)). The draws from `error_draws` give the equation too, as `drift` and `diffusion`.

    Args:
        diffusion: `"finite"`, the default, takes the B that the paper gives for a finite bandwidth.
            `"limit"` takes that of its theorem, which is infinite at a mode and so needs a horizon.
        solver: None draws each step from its exact law. A diffrax SDE solver such as
            `diffrax.ShARK()` or `diffrax.Heun()` integrates the same equation in 32 fixed steps
            between two times; where A is too stiff for those, the status is `SOLVER_FAILED`.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> options = dict(bandwidth=0.5, method=jb.PluginSDE("finite"), num_draws=200)
        >>> draws = jb.error_draws(jax.random.key(1), data, [1.0, 0.5], 10.0, **options)
        >>> draws.errors.shape, draws.message
        ((200, 64, 2), 'ok')
    """

    diffusion: str = eqx.field(static=True, default="finite")
    solver: diffrax.AbstractSolver | None = None
    is_linearized: ClassVar[bool] = True

    def __check_init__(self) -> None:
        as_choice(self.diffusion, "diffusion", ("finite", "limit"))
        if self.solver is not None and not isinstance(self.solver, _SDE_SOLVERS):
            raise ValueError(
                f"solver must be None or a diffrax SDE solver such as diffrax.ShARK(), not "
                f"{type(self.solver).__name__}."
            )
        if isinstance(self.solver, diffrax.AbstractFosterLangevinSRK):
            raise ValueError(
                f"solver={type(self.solver).__name__} is for Langevin equations alone. Use a "
                "general SDE solver such as diffrax.ShARK()."
            )

    def check_request(self, to_mode: bool, kernel_sum: bool) -> None:
        if self.diffusion == "limit" and to_mode:
            raise ValueError(
                'horizon=None cannot be used with PluginSDE("limit"), whose diffusion is infinite '
                'at the mode. Give a finite horizon, or use PluginSDE("finite").'
            )
        if self.diffusion == "limit" and not kernel_sum:
            raise ValueError(
                'PluginSDE("limit") needs a kernel estimate of one bandwidth, with no bounds and '
                'no other estimator. Use PluginSDE("finite").'
            )

    def draw(self, key: PRNGKeyArray, fit: Fit, num_draws: int) -> Process:
        model = fit.line.linearized()
        if self.diffusion == "limit" and model.estimator.sample.sources is not None:
            raise ValueError('PluginSDE("limit") is for independent rows. Use PluginSDE("finite").')
        rates = limit_rates(model) if self.diffusion == "limit" else finite_rates(model)
        keys = jax.random.split(key, num_draws)
        process = simulate(keys, (fit.times, model.drift, rates), fit.schedule, self.solver)
        diffusion = fit.frame.outward.axes(spectra.covariance_factor(rates[::2]))
        outward = process.converted(fit.frame.outward)
        return dataclasses.replace(outward, drift=fit.drift, diffusion=diffusion)
