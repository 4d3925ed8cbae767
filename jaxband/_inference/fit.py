"""The interface of a method that draws errors: what it gets, and what it returns.

`Method.draw` is a boundary with the caller's code, so it speaks the caller's units. The built-in
methods work on `Fit.line`, in the frame, and convert their result with `converted`.
"""

import abc
import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxband._inference.linearization import FittedLine
from jaxband._inference.onward import Onward
from jaxband._sample.frame import Conversion, Frame
from jaxband._xla.batching import Schedule


class Fit(eqx.Module):
    """The estimated line and its linearisation, as `Method.draw` receives them.

    Attributes:
        times: `(m,)`, in a unit that the library chooses for this line, and not that of the band.
        points: `(m, d)`, the estimated line, in the data's units but measured from their centre.
        drift: `(m, d, d)`, the Jacobian A of the field along the line, in the same unit of time.
        joint: whether the draws will be calibrated together with those of other starts.

    Example:
        >>> class Persistent(jb.Method):
        ...     # Supposes that the field's error at the start lasts all along the line.
        ...     def draw(self, key, fit, num_draws):
        ...         m, d = fit.points.shape
        ...         root = jax.numpy.linalg.cholesky(fit.noise_covariance()[0, :, 0])
        ...         noise = root @ jax.random.normal(key, (d, num_draws))
        ...         errors = fit.propagate(jax.numpy.broadcast_to(noise, (m, d, num_draws)))
        ...         return jb.Process(errors.transpose(2, 0, 1))
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> options = dict(bandwidth=0.5, method=Persistent())
        >>> jb.error_draws(jax.random.key(1), data, [1.0, 0.5], 10.0, **options).errors.shape
        (1000, 64, 2)
    """

    #: The estimator and its trajectory in the library's frame, and the way back from that.
    line: FittedLine
    frame: Frame
    #: The devices and the progress bar for a map over the draws.
    schedule: Schedule = eqx.field(static=True)
    joint: bool = eqx.field(static=True)

    @property
    def times(self) -> Float[Array, " m"]:
        return self.line.trajectory.times

    @property
    def points(self) -> Float[Array, "m d"]:
        return self.frame.outward(self.line.trajectory.points)

    @property
    def drift(self) -> Float[Array, "m d d"]:
        return self.frame.outward.axes(self.line.linearized().drift @ self.frame.inward.linear)

    def propagate(self, forcing: Float[Array, "m d k"]) -> Float[Array, "m d k"]:
        """The solutions of Z′ = A Z + ξ with Z(0) = 0, for k forcings ξ given at `times`."""
        inner = self.line.linearized().propagator(self.frame.inward.axes(forcing))
        return self.frame.outward.axes(inner)

    def noise_covariance(self, centred: bool = True) -> Float[Array, "m d m d"]:
        """The sampling covariance of the estimated field along the line, jointly over times.

        It is Σᵢ wᵢ² ψᵢ(s) ψᵢ(t)ᵀ, where ψᵢ is row i's term in the field, less the terms' mean
        if `centred`.
        """
        by_times = jnp.swapaxes(self.line.linearized().noise_covariance(centred), 1, 2)
        return jnp.swapaxes(self.frame.outward.matrix(by_times), 1, 2)


class Process(eqx.Module):
    """The simulated errors that `Method.draw` returns, in the data's units.

    Attributes:
        errors: `(num_draws, m, d)`, draws of the estimated line less the true one.
        covariance: `(m, d, d)`, of the error at each time, or None to take it from the draws.
        roughness: for paths as rough as Brownian motion, `(m, d, d)`, the covariance that one
            step adds. Calibration then allows for the excursions between the m times.
        status: a `Status` code.
        stray_share: the share of draws that end at another mode, or None to have it estimated.
        drift: `(m, d, d)`, A if the errors solve dU = A U dt + B dW at `Fit.times`; or None.
        diffusion: `(m, d, d)`, B; or None.

    Example:
        >>> steps = 0.01 * jax.random.normal(jax.random.key(0), (1000, 64, 2))
        >>> walks = jb.Process(steps.at[:, 0].set(0).cumsum(axis=1))  # no error at the start
        >>> walks.errors.shape, walks.covariance
        ((1000, 64, 2), None)
    """

    errors: Float[Array, "draws m d"]
    covariance: Float[Array, "m d d"] | None = None
    roughness: Float[Array, "m d d"] | None = None
    status: Int[Array, ""] | int = 0
    stray_share: Float[Array, ""] | None = None
    drift: Float[Array, "m d d"] | None = None
    diffusion: Float[Array, "m d d"] | None = None
    #: The default method's own, and in the frame.
    onward: Onward | None = None

    def converted(self, conversion: Conversion) -> "Process":
        """With its errors in the data's units, or in the frame. Its equation stays as it is."""
        return dataclasses.replace(
            self,
            errors=conversion(self.errors),
            covariance=conversion.matrix(self.covariance),
            roughness=conversion.matrix(self.roughness),
        )


class Method(eqx.Module):
    """A way to simulate the error of an estimated line. Subclass it and write `draw`.

    Example:
        >>> class Cautious(jb.Method):
        ...     def draw(self, key, fit, num_draws):
        ...         return jb.Process(2 * jb.LinearBootstrap().draw(key, fit, num_draws).errors)
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> options = dict(bandwidth=0.5, method=jb.LinearBootstrap())
        >>> draws = jb.error_draws(jax.random.key(1), data, [1.0, 0.5], 10.0, **options)
        >>> options["method"] = Cautious()
        >>> doubled = jb.error_draws(jax.random.key(1), data, [1.0, 0.5], 10.0, **options)
        >>> round(float(doubled.errors.std() / draws.errors.std()), 2)
        2.0
    """

    #: Whether draws solve the linearised equation, which fails where the speed is infinite.
    is_linearized: ClassVar[bool] = False
    #: Whether, with `Fit.joint` and one key, draws for several starts are draws of all their errors
    #: at once. Joint bands from other methods use Bonferroni's bound.
    is_coupled: ClassVar[bool] = False
    #: Whether the status of its `Process` says if the gradient at the start may be zero.
    tests_its_start: ClassVar[bool] = False

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, fit: Fit, num_draws: int) -> Process:
        """Independent draws of the error at `fit.times`."""

    def check_request(self, to_mode: bool, kernel_sum: bool) -> None:
        """Raise a `ValueError` if the method cannot serve this call.

        `to_mode` says that there is no horizon, and `kernel_sum` that the estimate is a plain
        kernel estimate of one bandwidth.
        """
