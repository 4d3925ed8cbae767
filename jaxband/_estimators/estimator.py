"""The interface of a density estimator, and the kernel estimator that implements it."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxband._estimators import integrals
from jaxband._estimators.kernels import GAUSSIAN, Kernel, Profile
from jaxband._estimators.sums import kernel_sum, kernel_terms
from jaxband._estimators.surface import Surface
from jaxband._sample.domain import Domain
from jaxband._sample.sample import Sample, Terms
from jaxband._xla import linalg
from jaxband._xla.control import require_shape
from jaxband._xla.jet import Jet
from jaxband._xla.pairs import half_squares

# A point is far from the data if it has less weight than one row gives at this s = ‖z‖²/2,
_FAR_BASE = 12.0
# plus this for each column,
_FAR_PER_COLUMN = 3.0
# but at most this.
_FAR_LIMIT = 70.0
# The places along a line at which its neighbours are counted.
_CHECKED_PLACES = 8

T = TypeVar("T")


class Surroundings(NamedTuple):
    """What the rows are like along a line."""

    #: The estimate's scale at each point.
    bandwidths: Float[Array, "m d d"]
    #: The least effective number of rows under the start's kernel, at any place that is checked.
    fewest_neighbours: Float[Array, ""]
    #: The scale at each point over the nominal one; None if that is the start's own.
    widths: Float[Array, " m"] | None = None
    #: The same, cut down where the kernel is wider than the cluster under it.
    extents: Float[Array, " m"] | None = None


def is_far(value: Float[Array, ""], factor: Float[Array, ""], sample: Sample) -> Bool[Array, ""]:
    """Whether a point is far from the data, given factor × Σᵢ wᵢ k(‖z − Zᵢ‖²/2) there."""
    exponent = min(_FAR_BASE + _FAR_PER_COLUMN * sample.dimension, _FAR_LIMIT)
    return ~(value * sample.count > factor * math.exp(-exponent))


class Estimator(Surface):
    """The base class for a density estimate of your own.

    A subclass has the field `sample`, and writes four methods: `jet(x, order)` gives the estimate
    and its derivatives as a `Jet`; `scale(x)` gives its bandwidth matrix at x; and `influence` and
    `refit` say how it depends on the rows. All work in the coordinates of the `Sample`.

    To use it, pass as `estimator` a function of `(sample, bandwidth, kernel)` that returns one.
    The manual's architecture page has a whole subclass.

    Example:
        >>> def twice_as_wide(sample, bandwidth, kernel) -> jb.Estimator:
        ...     return jb.KernelEstimator.of(sample, 4 * bandwidth, kernel)
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> own = jb.kde(data, bandwidth=0.25, estimator=twice_as_wide).pdf([0.0, 0.0])
        >>> round(float(own / jb.kde(data, bandwidth=0.5).pdf([0.0, 0.0])), 3)
        1.0
    """

    sample: eqx.AbstractVar[Sample]
    #: Whether f̂ is one kernel sum, as lattices and the paper's own constructions assume.
    is_kernel_sum: ClassVar[bool] = False

    @abc.abstractmethod
    def influence(self, x: Float[Array, "m d"], response: Jet) -> Terms:
        """A function that gives each row's first-order effect on the estimate at m points x.

        It maps rows `(d, size)` to their effects `(m, c, size)` on c linear combinations of the
        estimate's value, gradient and Hessian at each point. `response` holds the coefficients, of
        shapes `(m, c)`, `(m, c, d)` and `(m, c, d, d)`; the first and the last may be None.
        """

    @abc.abstractmethod
    def refit(self, sample: Sample) -> "Estimator":
        """The estimate from another sample, with the same bandwidths."""

    def covariance(self, x: Float[Array, "m d"], response: Jet, centred: bool = True) -> Array:
        """The sampling covariance `(m, c, m, c)` of the combinations in `influence`."""
        covariance = self.sample.covariance(self.influence(x, response), centred)
        shape, hint = 2 * response.gradient.shape[:2], "influence must give terms (m, c, size)."
        require_shape(covariance, shape, hint)
        return covariance

    def reference(self, x: Float[Array, " d"]) -> "KernelEstimator":
        """A kernel estimate that smooths as much at x. Diagnostics judge the data by it."""
        return KernelEstimator.of(self.sample, self.scale(x))

    def locally(
        self, x: Array, compute: Callable[["KernelEstimator"], T], widening: Array | float = 1.0
    ) -> T:
        """`compute(reference)`, if it reads that at the points x only, `widening` times as wide."""
        return compute(self.reference(x.reshape(-1, x.shape[-1])[0]))

    @property
    def walls(self) -> Domain | None:
        return self.sample.walls

    def support(self, x: Float[Array, " d"]) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        reference = self.reference(x)
        value = reference.nonnegative().jet(x, 0).value
        return value, is_far(value, reference.normalizer, self.sample)

    def surroundings(self, line: Float[Array, "m d"]) -> Surroundings:
        """Of a line's points, of which the first is its start."""
        numbers = np.linspace(0, len(line) - 1, _CHECKED_PLACES).round().astype(int)
        checked = jax.lax.stop_gradient(line[numbers])
        neighbours = self.locally(checked, lambda reference: reference.neighbours(checked))
        return Surroundings(self.scales(line), jax.lax.stop_gradient(neighbours).min())


#: Makes an estimator from a sample, a bandwidth matrix in its coordinates, and a kernel.
EstimatorFactory = Callable[[Sample, Array, Kernel], Estimator]


@final
class KernelEstimator(Estimator):
    """f̂(x) = Σᵢ wᵢ K(H^(−1/2)(x − Xᵢ)) / √det H, as a part for building other estimators.

    Make one with `KernelEstimator.of(sample, bandwidth, kernel)`. To estimate a density from data
    in your own units, use `kde`.

    Example:
        >>> sample = jb.Sample.of(jax.numpy.zeros((2, 1)), jax.numpy.ones(1))  # one row, at zero
        >>> estimate = jb.KernelEstimator.of(sample, jax.numpy.eye(2))
        >>> round(float(estimate.jet(jax.numpy.zeros(2), 0).value), 3)  # 1/(2π)
        0.159
    """

    sample: Sample
    bandwidth: Float[Array, "d d"]
    kernel: Kernel = eqx.field(static=True)
    #: The height of f̂ for each unit of the kernel's profile.
    normalizer: Float[Array, ""]
    _whiten: Float[Array, "d d"]
    _whitened: Sample
    _profile: Profile | None = None
    is_kernel_sum: ClassVar[bool] = True

    @classmethod
    def of(cls, sample: Sample, bandwidth: Array, kernel: Kernel = GAUSSIAN) -> "KernelEstimator":
        """The estimate with the `(d, d)` bandwidth matrix H, in the sample's coordinates."""
        require_shape(bandwidth, 2 * (sample.dimension,), "The bandwidth must be a matrix.")
        whiten, mass = linalg.whitener(bandwidth), integrals.mass(kernel, sample.dimension)
        return cls(
            sample=sample,
            bandwidth=bandwidth,
            kernel=kernel,
            normalizer=jnp.exp(linalg.log_determinant(whiten) - math.log(mass)),
            _whiten=whiten,
            _whitened=sample.mapped(whiten),
        )

    @property
    def profile(self) -> Profile:
        """The function of the squared distance that is summed."""
        return self._profile or functools.partial(self.kernel.profile, self.sample.dimension)

    @property
    def ruler(self) -> Float[Array, "d d"]:
        """The matrix that measures a step in kernel widths: standard deviations at order 2."""
        return self._whiten / integrals.width(self.kernel, self.sample.dimension)

    def with_profile(self, profile: Profile) -> "KernelEstimator":
        """The sum of another function over the same rows, with the same normalisation."""
        wrapped = profile if isinstance(profile, eqx.Module) else jax.tree_util.Partial(profile)
        return dataclasses.replace(self, _profile=wrapped)

    def with_kernel(self, kernel: Kernel) -> "KernelEstimator":
        """The estimate with another kernel and the same bandwidth."""
        own, other = (integrals.mass(k, self.sample.dimension) for k in (self.kernel, kernel))
        return dataclasses.replace(self, kernel=kernel, normalizer=self.normalizer * (own / other))

    def nonnegative(self) -> "KernelEstimator":
        """The sum with the family's profile of order 2, which has no negative lobes."""
        base = self.kernel.with_order(2)
        return self.with_profile(functools.partial(base.profile, self.sample.dimension))

    def _in_widths(self, x: Float[Array, "... d"]) -> Float[Array, "... d"]:
        return linalg.apply(self._whiten, self.sample.wrap(x))

    def jet(self, x: Float[Array, "... d"], order: int, widening: Array | None = None) -> Jet:
        """The estimate and its derivatives; with `widening`, at so many bandwidths for each x."""
        jet = kernel_sum(self.profile, self._whitened, self._in_widths(x), order, widening)
        jet = jet.pulled_back(self._whiten).scaled(self.normalizer)
        if widening is None:
            return jet
        return jax.tree.map(lambda part: (part.T * widening.T ** -x.shape[-1]).T, jet)

    def scale(self, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        return self.bandwidth

    def influence(self, x: Float[Array, "m d"], response: Jet) -> Terms:
        value, gradient, hessian = response.scaled(self.normalizer)
        whiten, z = self._whiten, self._in_widths(x)
        hessian = None if hessian is None else whiten @ hessian @ whiten.T
        whitened = Jet(value, gradient @ whiten.T, hessian)
        return lambda rows: kernel_terms(self.profile, whiten @ rows, z, whitened)

    def refit(self, sample: Sample) -> "KernelEstimator":
        return dataclasses.replace(self, sample=sample, _whitened=sample.mapped(self._whiten))

    def reference(self, x: Float[Array, " d"]) -> "KernelEstimator":
        return self

    def neighbours(self, x: Float[Array, "m d"]) -> Float[Array, " m"]:
        """The effective number of rows near each point, each counted by its kernel's height."""
        profile, z = self.nonnegative().profile, self._in_widths(x)

        def block(points: Array, weights: Array, variances: Array) -> tuple[Array, Array]:
            heights = profile(half_squares(z, points), 0)
            return heights @ weights, heights @ variances

        first, second = self._whitened.total(block)
        return jnp.where(second > 0, first * (first / second), 0)

    def is_ripple(self, x: Float[Array, " d"]) -> Bool[Array, ""]:
        if self.kernel.order == 2:
            return jnp.asarray(False)
        # Around a true peak the rows thin out; around a ripple they lie in the outer lobe.
        return jnp.sum(self.bandwidth * self.nonnegative().jet(x, 2).hessian) >= 0
