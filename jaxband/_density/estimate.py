"""The kernel density estimate."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxband._base import linalg
from jaxband._base.status import Status, combine, flag
from jaxband._base.tracing import compiled, either
from jaxband._density import constants
from jaxband._density.base import Density
from jaxband._density.kernels import Kernel, Profile
from jaxband._density.lattice import Lattice, Summary
from jaxband._density.sampling import PositivePart
from jaxband._density.scatter import covariance
from jaxband._density.sums import Jet, Rows, kernel_sum, offsets_from, over_points
from jaxband._inputs.sample import Sample

T = TypeVar("T")

# Nodes a side of the summary that replaces a large sample, by dimension.
_SUMMARY_NODES = {2: 96, 3: 64}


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
    def _of(cls, sample: Sample, bandwidth: Float[Array, "d d"], kernel: Kernel) -> "KDE":
        whiten = linalg.inverse(jnp.linalg.cholesky(bandwidth))
        log_scale = linalg.log_determinant(whiten) - math.log(constants.mass(kernel, len(whiten)))
        status = combine(sample.status, flag(~jnp.isfinite(log_scale), Status.INVALID_BANDWIDTH))
        rows = Rows.of(whiten @ sample.points, sample.weights)
        return cls(sample.origin, whiten, log_scale, status, None, bandwidth, kernel, rows)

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

    def _summarized(self, x: Float[Array, " d"]) -> "KDE":
        """The same estimate, but cheap near x, if the rows far outnumber a lattice's nodes."""
        nodes = _SUMMARY_NODES.get(len(x))
        if nodes is None or self.rows.count < 3 * nodes ** len(x):
            return self
        lattice = self._lattice(x, nodes)
        if lattice is None:
            return self
        summary = lattice.summarize(self.rows)
        return eqx.tree_at(lambda d: d.summary, self, summary, is_leaf=lambda x: x is None)

    def _near(self, z: Float[Array, "... d"], function: Callable[[Rows], T], stretch: Any = 1) -> T:
        """`function(rows)` for sums at whitened points z: on the summary if it covers them.

        `stretch` is the width of the function's kernel, in bandwidths, for all points or each.
        """
        summary = self.summary
        if summary is None:
            return function(self.rows)
        outside = ~jnp.all(summary.lattice.covers(z, stretch) & (stretch >= 1))
        return either(outside, function, self.rows.seldom_read(), summary.rows)

    def _jet(
        self,
        x: Float[Array, "... d"],
        order: int,
        profile: Profile | None = None,
        stretch: Float[Array, "..."] | None = None,
    ) -> Jet:
        profile = profile or self._profile

        def at(z: Array, stretch: Array | None) -> Jet:
            width = 1 if stretch is None else stretch
            return self._near(z, lambda rows: kernel_sum(profile, rows, z, order, stretch), width)

        return over_points(at, self.rows, x @ self.whiten.T, stretch).pulled_back(self.whiten)

    def _base_jet(self, x: Float[Array, "... d"], order: int) -> Jet:
        """The sum with the family's kernel of order 2, which is never negative."""
        base = functools.partial(self.kernel.with_order(2).profile, len(self.origin))
        return self._jet(x, order, base)

    def _neighbours(self, x: Float[Array, "m d"]) -> Float[Array, " m"]:
        """The effective number of rows near each point, each counted by its kernel's height."""
        base, z = self.kernel.with_order(2), x @ self.whiten.T

        def block(points: Array, weights: Array, squares: Array) -> tuple[Array, Array]:
            heights = base.profile(len(points), offsets_from(z, points)[1], 0)
            return heights @ weights, heights @ squares

        first, second = self._near(z, lambda rows: rows.total(block))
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
