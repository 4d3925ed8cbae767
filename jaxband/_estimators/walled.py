"""The Gaussian kernel estimate of one bandwidth, free of the bias that walls would give it."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxband import _recipe as recipe
from jaxband._estimators import walls
from jaxband._estimators.local_estimate import LocalEstimate
from jaxband._estimators.local_fit import LocalFits, Sums, with_gradient
from jaxband._estimators.surface import EMPTY
from jaxband._sample.sample import Sample
from jaxband._xla import linalg


class Walled(LocalEstimate):
    """At order 4, the local Gaussian fit. At order 2, the kernel sum over its share inside.

    That share is the one that a density with a linear logarithm would leave, with the slope read
    from the rows. So away from the walls the estimate of order 2 is the usual one.
    """

    bandwidth: Float[Array, "d d"]
    order: int = eqx.field(static=True)

    @classmethod
    def of(cls, sample: Sample, bandwidth: Float[Array, "d d"], order: int) -> "Walled":
        """The estimate with a bandwidth matrix in whose coordinates the walls are square."""
        whiten = linalg.whitener(bandwidth)
        fits = LocalFits(sample.mapped(whiten), sample.effective_count)
        return cls(sample=sample, whiten=whiten, fits=fits, bandwidth=bandwidth, order=order)

    @property
    def widths(self) -> Float[Array, " widths"]:
        return jnp.ones(1, self.whiten.dtype)

    def _log_sum(self, z: Float[Array, " d"], sums: Sums) -> Float[Array, " widths"]:
        domain, count, prior = self.fits.rows.walls, sums[:, 0], recipe.DOMAIN.flat_rows
        assert domain is not None
        distances, inwards = domain.distances(z), sums[0, 1 : len(z) + 1] @ domain.normals().T
        # Some rows' worth of a flat density keep a lone row at the wall from making a spike.
        means = distances + (inwards + prior * walls.flat_offset(distances)) / (count + prior)
        return jnp.log(count + EMPTY**0.6) - walls.log_mass(means).sum()

    def log_jet(self, z: Float[Array, " d"], sums: Sums) -> Float[Array, " 1+d"]:
        if self.order == 2:
            return with_gradient(self._log_sum, z, sums, self.widths)[0]
        return self.fits.log_fit(z, sums[0], self.widths[0])

    def scale(self, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        return self.bandwidth
