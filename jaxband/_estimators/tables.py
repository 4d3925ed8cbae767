"""Stand-ins for a kernel estimate whose cost does not grow with the rows, and when to use them."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxband._estimators import lattice_uses
from jaxband._estimators.estimator import Estimator, KernelEstimator
from jaxband._estimators.lattice import Lattice
from jaxband._estimators.surface import Reading, Surface
from jaxband._sample.sample import Sample, Terms
from jaxband._xla import linalg
from jaxband._xla.control import either, only_if
from jaxband._xla.jet import Jet

T = TypeVar("T")


def offered_lattice(
    sample: Sample,
    center: Float[Array, " d"],
    whiten: Float[Array, "d d"],
    resolution: tuple[float, float],
    use: lattice_uses.LatticeUse,
) -> Lattice | None:
    """The lattice around `center` that replaces the exact sum for this use, or None.

    This is the only rule: a sum gets the largest lattice on offer in its dimension that it has
    enough rows to repay. Where the number of rows is traced, the arrays fit the largest that it
    may be, and the lattice covers only what the actual number would get. `resolution` is the
    kernel's spacing and margin, as measured by `whiten`. Walls and periods get no lattice.
    """
    if sample.domain is not None and not sample.domain.is_open:
        return None
    # By the number of nodes: whether the rows repay it, unless they are known not to.
    offers = {}
    for size in use.sizes.get(len(center), ()):
        repaid = size.rows == 0 or sample.exceeds(size.rows)
        if repaid is not False:
            offers[size.nodes] = repaid
    if not offers:
        return None
    extents = [jnp.where(repaid, nodes, 0) for nodes, repaid in offers.items()]
    spacing, margin = resolution
    return Lattice(
        center=center,
        whiten=whiten,
        extent=jnp.stack(extents).max().astype(center.dtype),
        spacing=use.spacing * float(spacing),
        margin=use.margin * margin,
        nodes=max(offers),
        always_used=offers[min(offers)] is True,
    )


def lattice_for(
    estimator: Estimator, center: Float[Array, " d"], use: lattice_uses.LatticeUse
) -> Lattice | None:
    """`offered_lattice` for an estimate that is one sum of a smooth kernel; otherwise None."""
    if not estimator.is_kernel_sum:
        return None
    kernel_sum = estimator.reference(center)
    resolution = kernel_sum.kernel.lattice()
    if resolution is None:
        return None
    whiten = linalg.whitener(kernel_sum.bandwidth)
    return offered_lattice(kernel_sum.sample, center, whiten, resolution, use)


class Table(Surface):
    """A kernel estimate as a cubic spline. It is right where `lattice.covers` holds."""

    lattice: Lattice
    bandwidth: Float[Array, "d d"]
    #: The filter from a sample's `Lattice.spread` to the coefficients.
    transfer: Float[Array, "2 channels ..."]
    coefficients: Float[Array, "channels ..."]

    @classmethod
    def of(cls, estimator: KernelEstimator, lattice: Lattice) -> "Table":
        """The table of an estimate."""
        transfer = only_if(lattice.used, lambda: lattice.transfer(estimator.profile))
        transfer *= estimator.normalizer
        empty = cls(lattice, estimator.bandwidth, transfer, coefficients=jnp.zeros(()))
        return empty.refit(estimator.sample)

    def refit(self, sample: Sample) -> "Table":
        """The table of the same kernel's sum over other rows."""
        lattice = self.lattice
        coefficients = only_if(
            lattice.used, lambda: lattice.convolve(lattice.spread(sample), self.transfer)
        )
        return dataclasses.replace(self, coefficients=coefficients)

    def with_spread(self, spread: Array) -> "Table":
        """`refit`, for rows that are on the lattice already."""
        coefficients = self.lattice.convolve(spread, self.transfer)
        return dataclasses.replace(self, coefficients=coefficients)

    def jet(self, x: Float[Array, "... d"], order: int) -> Jet:
        if x.ndim > 1:
            return jax.vmap(lambda point: self.jet(point, order))(x)
        return self.lattice.interpolate(self.coefficients, x, order)

    def reading(self, x: Float[Array, " d"]) -> Reading:
        return Reading(self.jet(x, 2), valid=self.lattice.covers(x))

    def scale(self, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        return self.bandwidth


def tabulated(
    estimator: Estimator, center: Float[Array, " d"], use: lattice_uses.LatticeUse
) -> Table | None:
    """The estimator's table around `center`, if `lattice_for` gives it one."""
    lattice = lattice_for(estimator, center, use)
    return None if lattice is None else Table.of(estimator.reference(center), lattice)


class Summarized(Estimator):
    """A kernel estimate that sums over a lattice's nodes inside its box, and over rows outside."""

    sample: Sample
    exact: KernelEstimator
    binned: KernelEstimator
    lattice: Lattice
    is_kernel_sum: ClassVar[bool] = True

    def locally(
        self, x: Array, compute: Callable[[KernelEstimator], T], widening: Array | float = 1.0
    ) -> T:
        outside = ~jnp.all(self.lattice.covers(x, widening) & (widening >= 1))
        return either(outside, lambda: compute(self.exact), lambda: compute(self.binned))

    def jet(self, x: Float[Array, "... d"], order: int) -> Jet:
        return self.locally(x, lambda estimator: estimator.jet(x, order))

    def covariance(self, x: Float[Array, "m d"], response: Jet, centred: bool = True) -> Array:
        return self.locally(x, lambda estimator: estimator.covariance(x, response, centred))

    def is_ripple(self, x: Float[Array, " d"]) -> Bool[Array, ""]:
        return self.locally(x, lambda estimator: estimator.is_ripple(x))

    def scale(self, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        return self.exact.bandwidth

    def influence(self, x: Float[Array, "m d"], response: Jet) -> Terms:
        return self.exact.influence(x, response)

    def refit(self, sample: Sample) -> KernelEstimator:
        return self.exact.refit(sample)

    def reference(self, x: Float[Array, " d"]) -> KernelEstimator:
        return self.exact


def summarized(estimator: Estimator, center: Float[Array, " d"]) -> Estimator:
    """The same estimate, made cheap around `center` if `lattice_for` gives it a summary."""
    lattice = lattice_for(estimator, center, lattice_uses.SUMMARY)
    # A summary no longer knows which rows depend on which.
    if lattice is None or estimator.sample.sources is not None:
        return estimator
    exact = estimator.reference(center)
    binned = exact.refit(lattice.summarize(exact.sample))
    return Summarized(sample=exact.sample, exact=exact, binned=binned, lattice=lattice)
