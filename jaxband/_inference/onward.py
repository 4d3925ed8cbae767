"""Where the true line may go on to, if the estimated one rests at a mode that noise made.

The draws cannot show that: they are rougher than the estimate, and stall as it does. So the way is
sought over the estimate's sites. docs/adaptive.md has the formulas.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxband._estimators.adaptive import Landmarks
from jaxband._estimators.ladder import fit_variance
from jaxband._sample.domain import Domain
from jaxband._xla import linalg, spectra
from jaxband._xla.control import lean_scan

# In local scales: the furthest that a site moves to its ridge's crest; and the longest link between
# two sites that cannot hide a valley.
_SURE_LINK = 2.0
# In local scales: where the way out of the mode is looked at.
_WAYS_OUT = np.array([0.7, 1.4, 2.1])
_MOST_LINKS = 24
# A place that is lower than the mode is ruled out so many times as soon as a valley is.
_STRICTNESS_AT_ENDS = 2.0
# In standard errors: a place goes from inside the band to outside it over this range.
_FADE = 1.5
# Of the soft maximum over the places.
_POWER = 16
_ROUNDS = 4

#: As `Landmarks.levels`, at any points.
Level = Callable[[Float[Array, "... d"]], Float[Array, "..."]]


def _on_crests(marks: Landmarks) -> Landmarks:
    """Each place after a cautious step of Newton's, which takes it across its ridge to the top."""
    reaches = _SURE_LINK * marks.scales
    # The first term bounds the step, and the second keeps it from going far along the ridge.
    cautions = linalg.norm(marks.slopes) / reaches + reaches**-2
    # In a valley there is no crest, so the step fades where log f̂ bends up.
    upwards = spectra.largest_eigenvalue(marks.bends) / cautions
    cautions *= jnp.maximum(2 * upwards, 1)
    stiffness = cautions[:, None, None] * np.eye(marks.slopes.shape[1], dtype=cautions.dtype)
    steps = linalg.apply(linalg.inverse(stiffness - marks.bends), marks.slopes)
    steps *= jnp.clip(1 - 2 * upwards, 0, 1)[:, None]
    slopes = marks.slopes + linalg.apply(marks.bends, steps)
    levels = marks.levels + linalg.dot(marks.slopes + slopes, steps) / 2
    return marks._replace(points=marks.points + steps, levels=levels, slopes=slopes)


def _link_levels(marks: Landmarks, steps: Float[Array, "k k d"]) -> Float[Array, "k k"]:
    """About the lowest log f̂ on the straight way between each two places."""
    levels, slopes = marks.levels, marks.slopes
    bulges = linalg.dot(slopes[:, None] - slopes, steps) / 8
    halfway = (levels[:, None] + levels) / 2 + bulges
    # Neighbouring sites are linked however fine the scale, or else a gap would pass for a valley.
    scales = jnp.maximum(marks.scales[:, None], marks.scales)
    spacings = jnp.minimum(marks.spacings[:, None], marks.spacings)
    lengths = linalg.norm(steps) / jnp.maximum(scales, spacings)
    hidden = jax.nn.relu(lengths - _SURE_LINK) ** 2 / 8
    return jnp.minimum(halfway, jnp.minimum(levels[:, None], levels)) - hidden


def _scores(marks: Landmarks, wrap: Callable[[Array], Array], level_near_end: Level) -> Array:
    """For each place, from the first. Heights are compared as roots, whose noise is even."""
    dimension = marks.points.shape[1]
    roots = jnp.exp(marks.levels / 2)
    variances = fit_variance(dimension, 0) / 4 * marks.noise_widths**-dimension
    variances *= jnp.exp(-marks.log_lightness)

    crests = _on_crests(marks)
    steps = wrap(crests.points - crests.points[:, None])
    levels = _link_levels(crests, steps)
    # The mode has no slope that would show a valley beside it.
    distances = _WAYS_OUT[:, None].astype(roots.dtype) * marks.scales[0]
    shares = distances / jnp.maximum(linalg.norm(steps[0]), 2 * distances)
    ways_out = level_near_end(marks.points[0] + shares[..., None] * steps[0])
    levels = levels.at[0].set(jnp.minimum(levels[0], linalg.least(ways_out, 0)))
    falls = roots[0] - jnp.exp(levels / 2)
    links = falls / jnp.sqrt(variances[0] + (variances[:, None] + variances) / 2)

    def extend(valleys: Array, _: None) -> tuple[Array, None]:
        by_way_of = jnp.maximum(valleys[1:, None], links[1:])
        return jnp.minimum(valleys, linalg.least(by_way_of, 0)), None

    valleys, _ = lean_scan(extend, links[0], None, _MOST_LINKS - 1)

    # Nearby places share most of their noise with the mode.
    decay = fit_variance(dimension, 1) / (2 * dimension * fit_variance(dimension, 0))
    squares = linalg.squared_norm(wrap(marks.points - marks.points[0]))
    unshared = -jnp.expm1(-decay * squares / marks.noise_widths[0] ** 2)
    lower = (roots[0] - roots) / jnp.sqrt((variances[0] + variances) * (unshared + 1e-8))
    return jnp.maximum(valleys, _STRICTNESS_AT_ENDS * lower)


def _soft_largest(values: Float[Array, " k"]) -> Float[Array, ""]:
    largest = jax.lax.stop_gradient(values.max())
    return largest * jnp.sum((values / largest) ** _POWER) ** (1 / _POWER)


def _holding(
    axes: Float[Array, "d d"], places: Float[Array, "k d"], keep_shape: bool
) -> Float[Array, "d d"]:
    """An ellipsoid that holds the one with these axes, and the places."""
    # In these units the cross-section is the unit ball, and only what lies outside it counts.
    places = linalg.apply(linalg.inverse(axes), places)
    outside = jax.nn.relu(1 - 1 / (linalg.squared_norm(places) + 1e-6)) ** 2
    eye = np.eye(len(axes), dtype=axes.dtype)

    def gauges_in(outline: Array) -> Array:
        return linalg.dot(places, linalg.apply(linalg.inverse(outline), places))

    def tighten(outline: Array, _: None) -> tuple[Array, None]:
        """The places that lie furthest out count for most."""
        gauges = gauges_in(outline)
        weights = outside * (gauges / _soft_largest(gauges + 1e-6)) ** 2
        scatter = (weights * places.T) @ places / (weights.sum() + 0.1)
        # The small ball keeps the factor within float32 if the places lie in a row.
        wanted = eye + len(eye) * (scatter + 1e-4 * jnp.trace(scatter) * eye)
        return (outline + wanted) / 2, None

    outline = jnp.asarray(eye)
    if not keep_shape:
        outline, _ = lean_scan(tighten, outline, None, _ROUNDS)
    reach = _soft_largest(jnp.append(gauges_in(outline), 1))
    return axes @ linalg.cholesky(reach * outline)


class Onward(NamedTuple):
    """Places to which the true line may go after the estimated one has come to rest."""

    #: From the estimated line's end.
    offsets: Float[Array, "k d"]
    #: In standard errors: how strongly the data deny that the density rises all the way there.
    scores: Float[Array, " k"]

    @classmethod
    def of(
        cls, end: Landmarks, sites: Landmarks, level_near_end: Level, domain: Domain | None
    ) -> "Onward":
        """In z."""

        def wrap(steps: Array) -> Array:
            return steps if domain is None else domain.wrap(steps)

        marks = jax.tree.map(lambda one, many: jnp.concatenate([one[None], many]), end, sites)
        return cls(wrap(sites.points - end.points), _scores(marks, wrap, level_near_end)[1:])

    def unless(self, ruled_out: Array) -> "Onward":
        """With no place left if the flag holds."""
        return self._replace(scores=jnp.where(ruled_out, jnp.inf, self.scores))

    def widened(
        self, axes: Float[Array, "m d d"], fractions: Array, tail: Array, keep_shape: bool
    ) -> Float[Array, "m d d"]:
        """The cross-sections, of which the last holds each place that cannot be ruled out.

        A bump of noise stands s standard errors above its valley with probability exp(−s²/2). The
        true line is on its way while the estimated one stalls, so earlier ones hold part of that.
        """
        critical = jnp.sqrt(-2 * jnp.log(tail))
        inside = jnp.clip((critical - self.scores) / _FADE + 1 / 2, 0, 1)
        places = jnp.sin(inside * np.pi / 2)[:, None] ** 2 * self.offsets
        grow = functools.partial(_holding, keep_shape=keep_shape)
        later = jax.vmap(grow)(axes[1:], fractions[1:, None, None] * places)
        return axes.at[1:].set(later)
