"""A density near some anchors, from its logarithm and that logarithm's gradient at each."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxband._estimators.surface import Member, Reading
from jaxband._xla import linalg
from jaxband._xla.jet import Jet
from jaxband._xla.pairs import half_squares

# The sum of bumps at which the field has faded by half.
_FLOOR = 0.02
# The penalty on the coefficients.
_RIDGE = 2e-5


class Bumps(NamedTuple):
    """Gaussian bumps Bₖ of height one, and the basis Bₖ/(floor + Σ B), which fades far from all."""

    anchors: Float[Array, "k d"]
    #: One over each bump's variance.
    precisions: Float[Array, " k"]

    def heights(self, z: Float[Array, "... d"]) -> Float[Array, "... k"]:
        """Bₖ(z)."""
        return jnp.exp(-self.precisions * half_squares(z, self.anchors.T))

    def basis(self, z: Float[Array, "... d"]) -> Float[Array, "... k"]:
        """Its sum is about one among the anchors."""
        heights = self.heights(z)
        return heights / (_FLOOR + heights.sum(axis=-1, keepdims=True))

    def regression(self) -> Float[Array, "k k"]:
        """The matrix from values at the anchors to the basis' coefficients, by ridge regression."""
        design = self.basis(self.anchors)
        ridge = _RIDGE * np.eye(len(design), dtype=design.dtype)
        return jax.scipy.linalg.solve(design.T @ design + ridge, design.T, assume_a="pos")


class Interpolant(Member):
    """L = log f − `level`, and the gradient V of log f, as sums over a basis in z = `whiten` x."""

    whiten: Float[Array, "d d"]
    bumps: Bumps
    level: Float[Array, ""]
    #: In z, the bandwidth in which a line's field measures its steps.
    nominal_width: Float[Array, ""]
    #: The coefficients of L, and then those of V in z.
    parameters: Float[Array, "1+d k"]

    @property
    def terms(self) -> int:
        return 4 * self.parameters.size

    def log_height(self, x: Float[Array, "... d"]) -> tuple[Array, Bool[Array, "..."]]:
        basis = self.bumps.basis(linalg.apply(self.whiten, x))
        return basis @ self.parameters[0], basis.sum(axis=-1) > 1 / 2

    def jet(self, x: Float[Array, " d"], order: int) -> Jet:
        if order == 2:
            return self.reading(x).jet
        values = self.parameters @ self.bumps.basis(linalg.apply(self.whiten, x))
        height = jnp.exp(self.level + values[0])
        return Jet(height, height * values[1:]).pulled_back(self.whiten)

    def reading(self, x: Float[Array, " d"]) -> Reading:
        anchors, precisions = self.bumps
        z = linalg.apply(self.whiten, x)
        heights = self.bumps.heights(z)
        # ∇Bₖ is Bₖ pₖ (aₖ − z). About the last anchor it is expanded, so that all draws' sums are
        # one matrix product. The row of ones sums the bumps themselves.
        factors = jnp.column_stack(
            [jnp.ones_like(precisions), precisions, precisions[:, None] * (anchors - anchors[-1])]
        )
        sums = (jnp.vstack([jnp.ones_like(precisions), self.parameters]) * heights) @ factors
        means = sums / (_FLOOR + sums[0, 0])
        pulls = means[:, 2:] - means[:, 1:2] * (z - anchors[-1])
        strength, mean_precision = means[0, :2]
        values = means[1:, 0]
        slopes = pulls[1:] - values[:, None] * pulls[0]

        height = jnp.exp(self.level + values[0])
        bend = slopes[1:] + jnp.outer(values[1:], slopes[0])
        jet = Jet(height, height * values[1:], height * bend).pulled_back(self.whiten)
        # Where the bumps have faded their width is that of the last, a wide one at the line's end.
        precision = mean_precision + (1 - strength) * precisions[-1]
        return Reading(jet, width=jax.lax.rsqrt(precision) / self.nominal_width)

    def scale(self, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        return linalg.inverse(self.whiten.T @ self.whiten)
