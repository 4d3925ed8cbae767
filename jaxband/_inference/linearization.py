"""The estimated line, and how it moves to first order when the estimate changes."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxband._estimators.estimator import Estimator, Surroundings
from jaxband._flow.field import Field
from jaxband._flow.trajectory import Course, Trajectory
from jaxband._inference.propagate import Propagator
from jaxband._sample.sample import Sample, Terms
from jaxband._xla import linalg
from jaxband._xla.control import require_shape
from jaxband._xla.jet import Jet

# In bandwidths: linear draws are not trusted nearer a wall.
_WALL_CLEARANCE = 2.0
# A factor in a flow's pace, over which no linearisation holds.
_PACE_CHANGE = 4.0
# In bandwidths: how far before its mode a line's last speed is compared.
_SPEED_CHECK = 0.25


class FittedLine(eqx.Module):
    """An estimate, and the line that it gives."""

    estimator: Estimator
    #: An estimate of the bias of f̂, if the band's centre is corrected for it.
    bias: Estimator | None
    field: Field
    trajectory: Trajectory
    first_gap: Float[Array, ""]
    surroundings: Surroundings

    @classmethod
    def of(cls, estimator: Estimator, bias: Estimator | None, course: Course) -> "FittedLine":
        """With the field's lengths measured in the estimate's bandwidth at the start."""
        field, trajectory, first_gap = course
        surroundings = estimator.surroundings(trajectory.points)
        if surroundings.widths is not None:
            field = field.widened(surroundings.widths[0])
        return cls(estimator, bias, field, trajectory, first_gap, surroundings)

    @property
    def bandwidths(self) -> Float[Array, "m d d"]:
        """The estimate's scale at each time."""
        return self.surroundings.bandwidths

    def estimated_bias(self, resample: Sample | None = None) -> Float[Array, "m d"]:
        """The paper's Ŵ along this line, from the sample or a resample; zero if not corrected."""
        if self.bias is None:
            return jnp.zeros_like(self.trajectory.points)
        bias = self.bias if resample is None else self.bias.refit(resample)
        return self.linearized().displacement(
            bias.jet(self.trajectory.points, self.field.flow.order)
        )

    def _ends_at_infinite_speed(self) -> Bool[Array, ""] | bool:
        """If the line ends at a mode. A caller's φ is judged by the speed a little before it."""
        field, (before, end) = self.field, self.trajectory.points[-2:]
        if field.flow.phi is None:
            return field.flow.is_singular
        back = _SPEED_CHECK * (before - end) / field.length(before - end)
        both = jnp.stack([end + back, end])
        earlier, last = field.length(jax.vmap(field.velocity)(both, self.estimator.jet(both, 2)))
        return last > _PACE_CHANGE * earlier

    def is_singular(self) -> Bool[Array, ""]:
        """Whether no linearisation holds: near a wall, or at a mode reached at infinite speed."""
        field, line = self.field, self.trajectory
        singular = line.at_mode & self._ends_at_infinite_speed()
        if field.walls is None:
            return singular
        return singular | (field.clearances(line.points).min() < _WALL_CLEARANCE)

    def is_too_far(self, shift: Float[Array, "m d"]) -> Bool[Array, ""] | bool:
        """Whether a first-order shift leads to where the flow's factor φ is quite different.

        Such a shift grows without bound as a line nears a place where φ is infinite.
        """
        field, points = self.field, self.trajectory.points
        if not (field.flow.is_singular or field.flow.phi is not None):
            return False
        both = jnp.concatenate([points, points + shift])
        clocks = jax.vmap(field.rates)(both, self.estimator.jet(both, field.flow.order))[:, -1]
        before, after = jnp.split(jnp.log(clocks), 2)
        return ~(jnp.abs(after - before).max() < math.log(_PACE_CHANGE))

    def linearized(self) -> "Linearization":
        """With the field linearised at the trajectory's times."""
        estimator, field, points = self.estimator, self.field, self.trajectory.points
        jets, (m, d) = estimator.jet(points, 2), points.shape
        hint = "An estimator's jet must keep the leading axes of x."
        require_shape(list(jets), [(m,), (m, d), (m, d, d)], hint)

        def linearize(x: Array, jet: Jet) -> tuple[Array, Jet]:
            return field.jacobian(field.velocity, estimator, x, jet), field.response(x, jet)

        drift, response = jax.vmap(linearize)(points, jets)
        return Linearization(
            **vars(self),
            jets=jets,
            response=response,
            drift=drift,
            propagator=Propagator.of(self.trajectory.times, drift),
        )


class Linearization(FittedLine):
    """Z′ = A Z + ξ along a trajectory, where ξ is the error of the field, linear in that of f̂."""

    #: The estimate's derivatives at each time.
    jets: Jet
    #: The derivative of the field in those.
    response: Jet
    #: A, the Jacobian of the field in x.
    drift: Float[Array, "m d d"]
    propagator: Propagator

    def linearized(self) -> "Linearization":
        return self

    def _influence(self) -> Terms:
        """Each row's term in ξ, with its term in a bias correction."""
        parts = (e for e in (self.estimator, self.bias) if e is not None)
        own, *bias = (e.influence(self.trajectory.points, self.response) for e in parts)
        return (lambda rows: own(rows) - bias[0](rows)) if bias else own

    def noise_covariance(self, centred: bool = True) -> Float[Array, "m d m d"]:
        """The covariance of ξ, jointly over times."""
        if self.bias is None:
            return self.estimator.covariance(self.trajectory.points, self.response, centred)
        return self.estimator.sample.covariance(self._influence(), centred)

    def noise_factor(self, joint: bool) -> Float[Array, "m d k"]:
        """F such that ξ is F @ u, for a standard normal u; if `joint`, one u for all starts."""
        if joint:
            return self.estimator.sample.sketch(self._influence())
        shape, size = self.trajectory.points.shape, self.trajectory.points.size
        factor = linalg.low_rank_cholesky(self.noise_covariance().reshape(size, size))
        return factor.reshape(*shape, size)

    def displacement(self, change: Jet) -> Float[Array, "m d"]:
        """How far the line moves, to first order, when the density's jets along it change."""
        forcing = sum(
            jnp.sum((slope * part[:, None]).reshape(*self.drift.shape[:2], -1), axis=-1)
            for slope, part in zip(self.response, change, strict=True)
            if slope is not None
        )
        return self.propagator(jnp.asarray(forcing)[..., None])[..., 0]
