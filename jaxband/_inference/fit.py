"""The interface of a method that draws errors: what it gets, and what it returns.

`Method.draw` is a boundary with the caller's code, so it speaks the caller's units. The built-in
methods work on `Fit.line`, in the frame, and convert their result with `converted`.
"""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxband._inference.linearization import FittedLine
from jaxband._sample.frame import Conversion, Frame
from jaxband._xla.batching import Schedule


class Fit(eqx.Module):
    """What a `Method` works from. Points are centred, and times are in a unit of their own.

    Attributes:
        times: `(m,)`.
        points: `(m, d)`, the estimated line, in the data's units.
        drift: `(m, d, d)`, the Jacobian A of the field along it, in the same unit of time.
        line: the estimator and its trajectory, in the library's frame.
        frame: the change of coordinates between the two.
        schedule: the devices and the progress bar for a map over the draws.
        joint: whether the draws will be calibrated together with those of other starts.
    """

    line: FittedLine
    frame: Frame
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
    """What a `Method` returns.

    Attributes:
        errors: `(num_draws, m, d)`, draws of x̂ − x.
        covariance: `(m, d, d)`, or None to take it from the draws.
        roughness: for paths as rough as Brownian motion, `(m, d, d)`, the covariance that one
            step adds. Calibration then allows for the excursions between the grid's times.
        status: a `Status` code.
        stray_share: the share of draws that end at another mode, or None to have it estimated.
    """

    errors: Float[Array, "draws m d"]
    covariance: Float[Array, "m d d"] | None = None
    roughness: Float[Array, "m d d"] | None = None
    status: Int[Array, ""] | int = 0
    stray_share: Float[Array, ""] | None = None

    def converted(self, conversion: Conversion) -> "Process":
        """The process in the data's units, or in the frame."""
        covariance, roughness = map(conversion.matrix, (self.covariance, self.roughness))
        return Process(
            conversion(self.errors), covariance, roughness, self.status, self.stray_share
        )


class Method(eqx.Module):
    """A way to draw the error of an estimated line. Subclass it and write `draw`."""

    #: Whether draws solve the linearised equation, which fails where the speed is infinite.
    is_linearized: ClassVar[bool] = False
    #: Whether, with `Fit.joint` and one key, draws for several starts are draws of all their errors
    #: at once. Joint bands from other methods use Bonferroni's bound.
    is_coupled: ClassVar[bool] = False

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, fit: Fit, num_draws: int) -> Process:
        """Independent draws of the error at `fit.times`."""

    def check_request(self, to_mode: bool, kernel_sum: bool) -> None:
        """Raise if the method cannot serve a line to its mode, or any but a `kernel_sum`."""
