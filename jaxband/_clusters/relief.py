"""An estimate as the host sees it: its heights, its noise, and distances on its domain.

Points are in the frame. Lengths and derivatives are in z = `ruler` x, where the kernel is round.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband._clusters.merging import with_rows_merged
from jaxband._estimators.adaptive import Adaptive, noise_margin
from jaxband._estimators.estimator import Estimator
from jaxband._estimators.ladder import cell_effects
from jaxband._estimators.surface import logarithm
from jaxband._inference.uncertainty import Uncertainty
from jaxband._sample.domain import FEWEST_WIDTHS, Domain, whole_periods
from jaxband._sample.sample import Sample
from jaxband._xla import linalg, plan
from jaxband._xla.batching import POINTS_PER_GROUP, map_filled, map_on_host
from jaxband._xla.control import compiled, fetch
from jaxband._xla.jet import Jet

# The adaptive estimate's kernel width, over its extent. It is about a plug-in bandwidth.
_WIDTH_PER_EXTENT = 0.4
# Points at which a CPU sounds the estimate at once.
_SOUNDED_AT_ONCE = 4
#: Ends this close are one mode. A point at a saddle is pushed off by as much.
SAME_MODE = 0.05
#: The log of the share of one row's peak below which f̂ counts as zero.
LOWEST_LEVEL = -25.0

Places = Float[np.ndarray, "m d"]
PerPlace = Float[np.ndarray, " m"]


class Soundings(NamedTuple):
    """log f̂ at m points."""

    #: In units of the peak that one row makes under a kernel of width one.
    levels: Float[np.ndarray, " m"]
    slopes: Float[np.ndarray, "m d"]
    bends: Float[np.ndarray, "m d d"]
    #: The local kernel width, which is one for an estimate of one bandwidth.
    widths: Float[np.ndarray, " m"]
    #: The adaptive estimate's b, ∇b, h and ν. Other estimates have 0, 0, 1 and 1.
    biases: Float[np.ndarray, " m"]
    bias_slopes: Float[np.ndarray, "m d"]
    scales: Float[np.ndarray, " m"]
    noise_widths: Float[np.ndarray, " m"]
    #: The logarithm of a typical row's weight over that of the rows there, or zero.
    log_lightness: Float[np.ndarray, " m"]

    def of(self, some: np.ndarray | slice) -> "Soundings":
        """Those at some of the points."""
        return Soundings(*(part[some] for part in self))

    def joined(self, other: "Soundings") -> "Soundings":
        """These, and then the others."""
        return Soundings(*(np.concatenate(parts) for parts in zip(self, other, strict=True)))


class Outline(NamedTuple):
    """What a `Domain` says of itself, read once. The last three are in z."""

    #: The moves to a point's periodic images, the first of which is zero.
    shifts: Float[np.ndarray, "images d"]
    #: The walls' places in the domain's columns.
    limits: Float[np.ndarray, "2 d"]
    normals: Float[np.ndarray, "walls d"]
    origin_clearances: Float[np.ndarray, " walls"]
    #: `Domain.spans` of the periodic columns.
    spans: Float[np.ndarray, "periodic d"]

    @classmethod
    def of(cls, domain: Domain | None, ruler: Float[np.ndarray, "d d"]) -> "Outline":
        """None is the whole space."""
        if domain is None:
            origin = np.zeros_like(ruler[:1])
            limits = np.vstack([origin - np.inf, origin + np.inf])
            return cls(origin, limits, ruler[:0], ruler[0, :0], ruler[:0])
        parts = _outline(domain, jax.device_put(ruler.astype(domain.ends.dtype)))
        return cls(*(fetch(part).astype(np.float64) for part in parts))


@compiled
def _outline(domain: Domain, ruler: Float[Array, "d d"]) -> tuple[Array, ...]:
    in_z = domain.mapped(ruler)
    walls = (ruler[:0], ruler[0, :0])
    if domain.walls:
        walls = (in_z.normals(), in_z.distances(jnp.zeros_like(ruler[0])))
    return domain.shifts(), domain.limits(), *walls, in_z.spans()[: len(domain.periodic)]


_mapped: Callable[..., Domain] = compiled(Domain.mapped)
_smooth_part: Callable[..., Sample] = compiled(Sample.smooth_part)


class Relief(eqx.Module):
    """An estimate to climb."""

    estimator: Estimator
    #: What is sounded: that estimate, or the same of fewer rows.
    sounded: Estimator
    #: The rows whose density it is.
    smooth_rows: Sample
    ruler: Float[np.ndarray, "d d"]
    #: On the host, and None if it is the whole space.
    domain: Domain | None
    outline: Outline

    @classmethod
    def of(cls, estimator: Estimator) -> "Relief":
        """Of any estimate."""
        domain = estimator.sample.domain
        is_open = domain is None or domain.is_open
        ruler = estimator.whiten if isinstance(estimator, Adaptive) else _ruler(estimator)
        host_domain = None if is_open else jax.device_get(domain)
        sounded = with_rows_merged(estimator) if isinstance(estimator, Adaptive) else estimator
        host_ruler = fetch(ruler).astype(np.float64)
        rows = (
            _smooth_part(estimator.sample) if isinstance(estimator, Adaptive) else estimator.sample
        )
        outline = Outline.of(host_domain, host_ruler)
        return cls(estimator, sounded, rows, host_ruler, host_domain, outline)

    def domain_in_z(self) -> Domain | None:
        """On the device."""
        return self.domain and _mapped(self.domain, self.ruler.astype(self.dtype))

    def rounded(self) -> "Relief":
        """With z as the frame of its distances. It must not be sounded."""
        eye = np.eye(self.dimension)
        domain = jax.device_get(self.domain_in_z())
        return dataclasses.replace(self, ruler=eye, domain=domain, outline=Outline.of(domain, eye))

    @property
    def dimension(self) -> int:
        """d, the number of columns."""
        return len(self.ruler)

    @property
    def dtype(self) -> np.dtype:
        """That of the programs."""
        return self.estimator.sample.points.dtype

    @property
    def is_adaptive(self) -> bool:
        """Whether the kernel's width varies."""
        return isinstance(self.estimator, Adaptive)

    def noise_margin(self) -> float:
        """The factor by which the draws' variance was raised, for signal that was smoothed away."""
        if not isinstance(self.estimator, Adaptive):
            return 1.0
        return float(noise_margin(float(fetch(self.estimator.fits.count))))

    # ---- Distances.

    def wrap(self, points: Places) -> Places:
        """Points or offsets, moved by whole periods to near the origin."""
        domain = self.domain
        if domain is None or not domain.periodic:
            return points
        whole = whole_periods(points @ domain.to_columns.T, domain.periods())
        return points - whole @ domain.from_columns.T

    def steps(self, starts: Places, ends: Places) -> Places:
        """From the starts to the ends in z, the shorter way round any period."""
        return self.wrap(ends - starts) @ self.ruler.T

    def moved(self, points: Places, steps: Places) -> Places:
        """The points after steps in z, which end at any wall."""
        points = points + steps @ np.linalg.inv(self.ruler).T
        domain = self.domain
        if domain is None or not domain.walls:
            return points
        columns = np.clip(points @ domain.to_columns.T, *self.outline.limits)
        return columns @ domain.from_columns.T

    def clearances(self, points: Places) -> Float[np.ndarray, "m walls"]:
        """Each point's distance from each wall."""
        return points @ self.ruler.T @ self.outline.normals.T + self.outline.origin_clearances

    def widest(self) -> float:
        """The widest kernel for which sums over a period's images hold."""
        share = np.linalg.norm(self.outline.spans, axis=1).max(initial=1e-300)
        return 1 / (FEWEST_WIDTHS * share)

    # ---- Passes over the rows.

    def paged(
        self,
        program: Callable[..., tuple[Array, ...]],
        items: tuple[np.ndarray, ...],
        size: int | None = None,
    ) -> list[np.ndarray]:
        """The results of a program of some arrays, on the host, for any number of their rows."""
        size = size or 2 * POINTS_PER_GROUP * plan.current(self.estimator).page_factor
        count = len(items[0])

        def as_input(part: np.ndarray) -> np.ndarray:
            filled = part if count else np.ones((1, *part.shape[1:]), part.dtype)
            return filled.astype(self.dtype if part.dtype.kind == "f" else np.int32)

        inputs = tuple(map(as_input, items))
        results = map_on_host(lambda page: program(*page), inputs, size, threads=True)
        return [np.array(part)[:count] for part in jax.device_get(results)]

    def sound(self, points: Places) -> Soundings:
        """log f̂ and its derivatives, from all the rows."""
        program = functools.partial(_sound_page, self.sounded)
        found = self.paged(program, (points, np.arange(len(points))))
        return Soundings(*(np.nan_to_num(part).astype(np.float64) for part in found))

    def changes(
        self,
        points: Places,
        soundings: Soundings,
        standard_normals: Float[np.ndarray, "draws sources"],
        bias_normals: Float[np.ndarray, " draws"],
    ) -> Float[np.ndarray, "m draws 1+d"]:
        """`Uncertainty.draws` at some points.

        All points share the standard normals, and so does any `Sample.sketch` of the same rows.
        """
        if isinstance(self.estimator, Adaptive) and isinstance(self.sounded, Adaptive):
            noise = functools.partial(_noise_adaptive, self.sounded, self.estimator.fits.rows)
        else:
            noise = functools.partial(_noise, self.estimator)
        normals = jax.device_put([n.astype(self.dtype) for n in (standard_normals, bias_normals)])

        def program(points: Array, noise_widths: Array, bias_guess: Array) -> tuple[Array]:
            return _changes(*noise(points, noise_widths), noise_widths, bias_guess, *normals)

        # A barrier allows for the bias in a level by itself, so here the gradient alone has one.
        bias_guess = np.pad(soundings.bias_slopes, ((0, 0), (1, 0)))
        return self.paged(program, (points, soundings.noise_widths, bias_guess))[0]

    def log_rows(self, levels: PerPlace, widths: PerPlace) -> PerPlace:
        """The log of the number of typical rows under the kernel, at some levels and widths."""
        extents = widths / _WIDTH_PER_EXTENT if self.is_adaptive else widths
        return levels + self.dimension * np.log(extents)


def reference_ruler(estimator: Estimator) -> Float[Array, "d d"]:
    """The matrix that measures a step in the kernel widths of an estimate of one bandwidth."""
    origin = jnp.zeros(estimator.sample.dimension, estimator.sample.points.dtype)
    return estimator.reference(origin).ruler


_ruler = compiled(reference_ruler)


def one_row(estimator: Estimator) -> Float[Array, ""]:
    """The height of the peak that one row of average weight makes."""
    origin = jnp.zeros(estimator.sample.dimension, estimator.sample.points.dtype)
    return estimator.reference(origin).normalizer / estimator.sample.effective_count


def _lowest(estimator: Estimator) -> Float[Array, ""]:
    """The height below which f̂ counts as zero."""
    return math.exp(LOWEST_LEVEL) * one_row(estimator)


def _sound(estimator: Estimator, points: Float[Array, "m d"]) -> tuple[Array, ...]:
    """The fields of `Soundings`."""
    logs = jax.vmap(logarithm, (0, None))(estimator.jet(points, 2), _lowest(estimator))
    heights, slopes, bends = logs.pulled_back(linalg.inverse(reference_ruler(estimator)))
    levels = jnp.fmax(jnp.log(heights / one_row(estimator)), LOWEST_LEVEL)
    ones = jnp.ones_like(levels)
    return (levels, slopes, bends, ones, 0 * ones, jnp.zeros_like(slopes), ones, ones, 0 * ones)


def _sound_adaptive(estimator: Adaptive, points: Float[Array, "m d"]) -> tuple[Array, ...]:
    view = estimator.view(linalg.apply(estimator.whiten, points))
    widths = _WIDTH_PER_EXTENT * view.extents
    rest = (view.biases, view.bias_slopes, view.scales, view.noise_widths, view.log_lightness)
    return (*view.log, widths, *rest)


@compiled
def _sound_page(estimator: Estimator, points: Array, numbers: Array) -> tuple[Array, ...]:
    """The page is filled up with its last point, whose number is repeated."""
    sound = _sound_adaptive if isinstance(estimator, Adaptive) else _sound
    count = numbers[-1] - numbers[0] + 1
    at = functools.partial(sound, estimator)  # type: ignore[arg-type]
    return map_filled(at, points, count, _SOUNDED_AT_ONCE)


@compiled
def _noise(estimator: Estimator, points: Array, noise_widths: Array) -> tuple[Array, ...]:
    unrule = linalg.inverse(reference_ruler(estimator))
    value, gradient, _ = estimator.jet(points, 1)
    scale = 1 / jnp.hypot(value, _lowest(estimator))[:, None]
    of_value = jnp.pad(-scale * gradient @ unrule, ((0, 0), (1, 0)), constant_values=1)
    response = Jet(scale * of_value, scale[..., None] * jnp.pad(unrule.T, ((1, 0), (0, 0))))
    factors = estimator.sample.sketch(estimator.influence(points, response))
    return factors, value / one_row(estimator), jnp.ones_like(value)


@compiled
def _noise_adaptive(
    estimator: Adaptive, rows: Sample, points: Array, noise_widths: Array
) -> tuple[Array, ...]:
    fits = estimator.fits
    z = rows.wrap(linalg.apply(estimator.whiten, points))
    widths = noise_widths[:, None]
    sums = fits.sums(z, widths, 3)
    _, slopes = fits.linearized(z, sums, widths)

    def effects_at(block: Array, z: Array, width: Array, slopes: Array) -> Array:
        # Points may lie far apart, so each is its own origin. Under ν, a row has one image.
        offsets = block - z[:, None]
        offsets = offsets if rows.domain is None else rows.domain.wrap_block(offsets)
        return fits.effects(jnp.zeros_like(z[None]), width[None], slopes[None])(offsets)[0]

    def terms(block: Array) -> Array:
        return jax.vmap(functools.partial(effects_at, block))(z, widths, slopes)

    factors = dataclasses.replace(rows, domain=None).sketch(terms)
    return factors, fits.in_rows(sums)[0][:, 0, 0], cell_effects(rows, noise_widths)


@compiled
def _changes(
    factor: Array,
    counts: Array,
    effects: Array,
    noise_widths: Array,
    bias_guess: Array,
    *normals: Array,
) -> tuple[Array]:
    uncertainty = Uncertainty.of(jnp.nan_to_num(factor), bias_guess, noise_widths, counts, effects)
    return (uncertainty.draws(*normals).swapaxes(0, 1),)
