"""The Gaussian kernel estimate of one bandwidth, free of the bias that walls would give it."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxband._estimators import normal_fit, walls
from jaxband._estimators.hermite import Totals, Widths
from jaxband._estimators.local_estimate import LocalEstimate
from jaxband._estimators.local_fit import LocalFits, Points
from jaxband._estimators.surface import EMPTY
from jaxband._sample.sample import Sample
from jaxband._xla import linalg, taylor

# Rows' worth of a flat density, in the slope that corrects a kernel sum at a wall.
_FLAT_ROWS = 4.0


def _log_corrected_sum(window: normal_fit.Window) -> taylor.Series:
    """log N, less the log of the kernel's share inside the walls."""
    assert window.distances is not None
    count = window.sums[..., 0, 0, :, :]
    inwards, _ = window.along_normals()
    # Some rows' worth of a flat density keep a lone row at the wall from making a spike.
    flat_rows = _FLAT_ROWS
    inwards += flat_rows * taylor.apply(walls.flat_offset, window.distances)
    means = window.distances + taylor.quotient(
        inwards, taylor.plus(count, flat_rows)[..., None, :, :]
    )
    log_shares = taylor.apply(walls.log_mass, means)
    return taylor.log(taylor.plus(count, EMPTY**0.6)) - log_shares.sum(axis=-3)


class Walled(LocalEstimate):
    """At order 4, the local normal fit. At order 2, the kernel sum over its share inside.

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
    def widths(self) -> Widths:
        return np.ones(1, self.whiten.dtype)

    def log_series(self, z: Points, sums: Totals, order: int) -> taylor.Series:
        fit = _log_corrected_sum if self.order == 2 else normal_fit.log_fit
        return self.fits.series(z, sums, self.widths, order, fit)[..., 0, :, :]

    def scale(self, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        return self.bandwidth
