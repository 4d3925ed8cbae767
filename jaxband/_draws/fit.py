"""The estimated line with its linearisation, and the interface of a method that draws errors."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxband._base.batching import Schedule
from jaxband._density.estimate import KDE
from jaxband._density.kernels import Profile
from jaxband._density.pairs import gram
from jaxband._density.rows import Rows
from jaxband._density.sums import Jet, kernel_terms
from jaxband._draws.bias import BiasKernel
from jaxband._draws.propagate import Propagator
from jaxband._flow.trace import Trace


class Fit(eqx.Module):
    """What a `Method` works from. Points are centred, and times are in a unit of their own.

    Attributes:
        times: `(m,)`.
        points: `(m, d)`, the estimated line.
        drift: `(m, d, d)`, the Jacobian A of the field along it, in the same unit of time.
    """

    drift: Float[Array, "m d d"]
    _density: KDE
    _trace: Trace
    _jets: Jet
    #: The derivative of the field in the density's jet, at each time.
    _response: Jet
    _propagator: Propagator
    _bias: BiasKernel | None
    _schedule: Schedule = eqx.field(static=True)

    @classmethod
    def _of(cls, density: KDE, trace: Trace, bias: BiasKernel | None, schedule: Schedule) -> "Fit":
        field, jets = trace.field, density._jet(trace.points, 2)

        def linearise(x: Array, jet: Jet) -> tuple[Array, Jet]:
            return field.jacobian(field.velocity, density._jet, x, jet), field.response(x, jet)

        drift, response = jax.vmap(linearise)(trace.points, jets)
        propagator = Propagator.of(trace.times, drift)
        return cls(drift, density, trace, jets, response, propagator, bias, schedule)

    @property
    def times(self) -> Float[Array, " m"]:
        return self._trace.times

    @property
    def points(self) -> Float[Array, "m d"]:
        return self._trace.points

    def propagate(self, forcing: Float[Array, "m d k"]) -> Float[Array, "m d k"]:
        """The solutions of Z′ = A Z + ξ with Z(0) = 0, for k forcings ξ given at `times`."""
        return self._propagator(forcing)

    def noise_covariance(self, centred: bool = True) -> Float[Array, "m d m d"]:
        """The sampling covariance of the estimated field along the line, jointly over times.

        It is Σᵢ wᵢ² ψᵢ(s) ψᵢ(t)ᵀ, where ψᵢ is row i's term in the field, less the terms' mean
        if `centred`.
        """
        density, shape = self._density, self.points.shape
        whiten, (value, gradient, hessian) = density.whiten, self._response
        hessian = None if hessian is None else whiten @ hessian @ whiten.T
        response, z = Jet(value, gradient @ whiten.T, hessian), self.points @ whiten.T

        def block(points: Array, weights: Array, squares: Array) -> tuple[Array, ...]:
            terms = kernel_terms(self._profile(), points, z, response).reshape(-1, len(weights))
            return gram(terms, squares), terms @ weights, terms @ squares

        total, mean, cross = density._near(
            z, lambda *rows: Rows.of(*rows, terms=z.size).total(block)
        )
        if centred:
            shift = jnp.outer(mean, mean * density.rows.squares.sum() / 2 - cross)
            total += shift + shift.T
        return total.reshape(shape + shape)

    def _profile(self) -> Profile:
        """The kernel of the band's centre, whose noise includes the bias estimate's."""
        plain, bias = self._density._profile, self._bias
        return plain if bias is None else lambda s, j: plain(s, j) - bias(s, j)

    def _estimated_bias(self, density: KDE) -> Float[Array, "m d"]:
        """Ŵ along this line, from the rows of `density`; zero without bias correction."""
        if self._bias is None:
            return jnp.zeros_like(self.points)
        return self._displacement(density._jet(self.points, self._trace.field.order, self._bias))

    def _displacement(self, change: Jet) -> Float[Array, "m d"]:
        """How far the line moves, to first order, when the density's jets along it change."""
        forcing = sum(
            jnp.sum((slope * part[:, None]).reshape(*self.points.shape, -1), axis=-1)
            for slope, part in zip(self._response, change, strict=True)
            if slope is not None
        )
        return self.propagate(jnp.asarray(forcing)[..., None])[..., 0]


class Process(eqx.Module):
    """What a `Method` returns.

    Attributes:
        errors: `(num_draws, m, d)`, draws of x̂ − x.
        covariance: `(m, d, d)`, or None to take it from the draws.
        roughness: for paths as rough as Brownian motion, `(m, d, d)`, the covariance that one
            step adds. Calibration then allows for the excursions between the grid's times.
        status: a `Status` code.
    """

    errors: Float[Array, "draws m d"]
    covariance: Float[Array, "m d d"] | None = None
    roughness: Float[Array, "m d d"] | None = None
    status: Int[Array, ""] | int = 0


class Method(eqx.Module):
    """A way to draw the error of an estimated line. Subclass it and write `draw`."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, fit: Fit, num_draws: int) -> Process:
        """Independent draws of the error at `fit.times`."""

    def _check_horizon(self, horizon: Any) -> None:
        """Raise if the method cannot serve this horizon."""
