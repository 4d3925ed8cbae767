"""The kernel density estimate."""

import functools
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxband._base import linalg
from jaxband._base.batching import map_points
from jaxband._base.status import Status, combine, flag
from jaxband._base.tracing import compiled, either
from jaxband._density import constants
from jaxband._density.base import Density
from jaxband._density.kernels import Kernel, Profile
from jaxband._density.lattice import Lattice, Summary, summary_nodes
from jaxband._density.pairs import half_squares
from jaxband._density.rows import Rows, Summand
from jaxband._density.sampling import PositivePart
from jaxband._density.scatter import covariance
from jaxband._density.sums import Jet, jet_summand
from jaxband._inputs.sample import Sample


class KDE(Density):
    """f̂(x) = Σᵢ wᵢ K(H^(−1/2)(x − Xᵢ)) / √det H. Made by `kde`.

    With a kernel of order 4 or 6 it can be negative, and `sample` draws from
    f̂⁺ = max(0, f̂ − ĉ), where ĉ is `cutoff()`.

    Attributes:
        bandwidth: H, `(d, d)`.
        kernel: K.
        columns: the data's column names, or None.
        status: `Status.OK`, unless input under `jit` was bad; then every value is NaN.
    """

    bandwidth: Float[Array, "d d"]
    kernel: Kernel
    rows: Rows
    summary: Summary | None = None

    @classmethod
    def _of(
        cls,
        sample: Sample,
        bandwidth: Float[Array, "d d"],
        kernel: Kernel,
        near: Float[Array, " d"] | None = None,
    ) -> "KDE":
        """The estimate; cheap around `near`, if the rows far outnumber a lattice's nodes."""
        whiten = linalg.inverse(jnp.linalg.cholesky(bandwidth))
        log_scale = linalg.log_determinant(whiten) - math.log(constants.mass(kernel, len(whiten)))
        status = combine(sample.status, flag(~jnp.isfinite(log_scale), Status.INVALID_BANDWIDTH))
        parts = (sample.origin, whiten, log_scale, status, None, bandwidth, kernel)
        points, resolution = whiten @ sample.points, kernel.lattice()
        if near is None or resolution is None or (nodes := summary_nodes(points)) is None:
            return cls(*parts, Rows.of(points, sample.weights))
        lattice = Lattice(whiten @ near, *resolution, nodes)
        rows = lattice.cut(points, sample.weights)
        return cls(*parts, rows, lattice.summarize(rows))

    def __repr__(self) -> str:
        return f"KDE({self.rows.count} rows, {self.origin.shape[-1]} columns, {self.kernel})"

    @property
    def _profile(self) -> Profile:
        return functools.partial(self.kernel.profile, len(self.origin))

    @property
    def _ruler(self) -> Float[Array, "d d"]:
        """Like `whiten`, but in standard deviations of the kernel, whatever its family."""
        return self.whiten / constants.width(self.kernel, len(self.origin))

    def _with_rows(self, rows: Rows) -> "KDE":
        """The same kernel and bandwidth on other whitened rows."""
        return eqx.tree_at(
            lambda d: (d.rows, d.summary), self, (rows, None), is_leaf=lambda x: x is None
        )

    def _lattice(self, x: Float[Array, " d"], nodes: int) -> Lattice | None:
        """A lattice around x that resolves the kernel, if any does."""
        resolution = self.kernel.lattice()
        return None if resolution is None else Lattice(self.whiten @ x, *resolution, nodes)

    def _near(self, z: Float[Array, "... d"], summand: Summand, stretch: Any = 1) -> Any:
        """A sum over the rows at whitened points z: on the summary if it covers them.

        `stretch` is the width of the summand's kernel, in bandwidths, for all points or each.
        """
        summary = self.summary
        if summary is None:
            return self.rows.total(summand)
        outside = ~jnp.all(summary.lattice.covers(z, stretch) & (stretch >= 1))
        return either(outside, *(r.deferred_total(summand) for r in (self.rows, summary.rows)))

    def _whitened_jet(
        self,
        z: Float[Array, "... d"],
        order: int,
        profile: Profile,
        stretch: Float[Array, "..."] | None = None,
    ) -> Jet:
        """Derivatives in z of the sum with any profile, `stretch` bandwidths wide."""

        def at(z: Array, stretch: Array | None) -> Jet:
            width = 1 if stretch is None else stretch
            return self._near(z, jet_summand(profile, z, order, stretch), width)

        return map_points(at, self.rows.points_at_once(), z, stretch)

    def _jet(self, x: Float[Array, "... d"], order: int, profile: Profile | None = None) -> Jet:
        jet = self._whitened_jet(x @ self.whiten.T, order, profile or self._profile)
        return jet.pulled_back(self.whiten)

    def _base_jet(self, x: Float[Array, "... d"], order: int) -> Jet:
        """The sum with the family's kernel of order 2, which is never negative."""
        base = functools.partial(self.kernel.with_order(2).profile, len(self.origin))
        return self._jet(x, order, base)

    def _neighbours(self, x: Float[Array, "m d"]) -> Float[Array, " m"]:
        """The effective number of rows near each point, each counted by its kernel's height."""
        base, z = self.kernel.with_order(2), x @ self.whiten.T

        def block(points: Array, weights: Array, squares: Array) -> tuple[Array, Array]:
            heights = base.profile(len(points), half_squares(z, points), 0)
            return heights @ weights, heights @ squares

        first, second = self._near(z, block)
        return jnp.where(second > 0, first * (first / second), 0)

    def _support(self, x: Float[Array, " d"]) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        value = self._with_rows(self.rows)._base_jet(x, 0).value
        # Six bandwidths from every row in the plane; further as distances grow with d.
        floor = math.exp(-min(12 + 3 * len(x), 70))
        return value, ~(value * self.rows.count > floor)

    def _is_ripple(self, x: Float[Array, " d"]) -> Bool[Array, ""]:
        if self.kernel.order == 2:
            return jnp.asarray(False)
        # Around a true peak the rows thin out; around a ripple they lie in the outer lobe.
        return jnp.sum(self.bandwidth * self._base_jet(x, 2).hessian) >= 0

    def _variances(self) -> Float[Array, " d"]:
        points, weights = self.rows.flat()
        return linalg.diagonal(covariance(jnp.linalg.cholesky(self.bandwidth) @ points, weights))

    def _draw(self, key: PRNGKeyArray, count: int) -> Float[Array, "count d"]:
        points, _ = PositivePart.of(self.rows, self.kernel).draw(key, count, by_weight=True)
        return (jnp.linalg.cholesky(self.bandwidth) @ points).T

    def cutoff(self) -> Float[Array, ""]:
        """ĉ ≥ 0, for which max(0, f̂ − ĉ) integrates to one."""
        return _cutoff(self)


@compiled
def _cutoff(density: KDE) -> Array:
    return PositivePart.of(density.rows, density.kernel).cutoff * jnp.exp(density.log_scale)
