"""The estimated line, and how it moves to first order when the estimate changes."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxband._estimators.estimator import Estimator
from jaxband._flow.field import Field
from jaxband._flow.trajectory import Trajectory
from jaxband._inference.propagate import Propagator
from jaxband._sample.sample import Sample
from jaxband._xla.control import require_shape
from jaxband._xla.jet import Jet


class Linearization(eqx.Module):
    """Z′ = A Z + ξ along a trajectory, where ξ is the error of the field, linear in that of f̂."""

    estimator: Estimator
    #: An estimate of the bias of f̂, if the band's centre is corrected for it.
    bias: Estimator | None
    field: Field
    trajectory: Trajectory
    #: The estimate's derivatives at each time.
    jets: Jet
    #: The derivative of the field in those.
    response: Jet
    #: A, the Jacobian of the field in x.
    drift: Float[Array, "m d d"]
    propagator: Propagator

    @classmethod
    def of(
        cls, estimator: Estimator, bias: Estimator | None, field: Field, trajectory: Trajectory
    ) -> "Linearization":
        """Linearise the field at the trajectory's times."""
        points = trajectory.points
        jets, (m, d) = estimator.jet(points, 2), points.shape
        hint = "An estimator's jet must keep the leading axes of x."
        require_shape(list(jets), [(m,), (m, d), (m, d, d)], hint)

        def linearize(x: Array, jet: Jet) -> tuple[Array, Jet]:
            return field.jacobian(field.velocity, estimator.jet, x, jet), field.response(x, jet)

        drift, response = jax.vmap(linearize)(points, jets)
        return cls(
            estimator=estimator,
            bias=bias,
            field=field,
            trajectory=trajectory,
            jets=jets,
            response=response,
            drift=drift,
            propagator=Propagator.of(trajectory.times, drift),
        )

    def noise_covariance(self, centred: bool = True) -> Float[Array, "m d m d"]:
        """The covariance of ξ, jointly over times. It includes the noise of a bias correction."""
        points = self.trajectory.points
        if self.bias is None:
            return self.estimator.covariance(points, self.response, centred)
        own, bias = (e.influence(points, self.response) for e in (self.estimator, self.bias))
        return self.estimator.sample.covariance(lambda rows: own(rows) - bias(rows), centred)

    def displacement(self, change: Jet) -> Float[Array, "m d"]:
        """How far the line moves, to first order, when the density's jets along it change."""
        forcing = sum(
            jnp.sum((slope * part[:, None]).reshape(*self.drift.shape[:2], -1), axis=-1)
            for slope, part in zip(self.response, change, strict=True)
            if slope is not None
        )
        return self.propagator(jnp.asarray(forcing)[..., None])[..., 0]

    def estimated_bias(self, resample: Sample | None = None) -> Float[Array, "m d"]:
        """The paper's Ŵ along this line, from the sample or a resample; zero if not corrected."""
        if self.bias is None:
            return jnp.zeros_like(self.trajectory.points)
        bias = self.bias if resample is None else self.bias.refit(resample)
        return self.displacement(bias.jet(self.trajectory.points, self.field.flow.order))
