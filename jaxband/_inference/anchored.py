"""The default method: noisy densities near the line, each followed in full.

A draw's line costs nothing in n, and can stall at a mode or linger on a plateau that the estimate
runs through, which linear draws cannot.
"""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxband._estimators.adaptive import Adaptive
from jaxband._estimators.interpolant import Interpolant
from jaxband._estimators.ladder import cell_effects, finer_ladder
from jaxband._estimators.local_fit import LocalFits
from jaxband._flow.accuracy import Accuracy
from jaxband._inference.anchors import bumps_around, pattern
from jaxband._inference.diagnostics import START_TEST_WIDENING, has_nowhere_to_go, is_flat
from jaxband._inference.ensemble import Densities
from jaxband._inference.fit import Fit, Method, Process
from jaxband._inference.linearization import FittedLine
from jaxband._inference.onward import Onward
from jaxband._inference.uncertainty import Uncertainty
from jaxband._status import Status, combine, flag
from jaxband._xla import linalg, random

# The reach sets most steps, and the tolerance those at a wall and near rest.
_ACCURACY = Accuracy(tolerance=1e-2, arrival=2e-2, max_steps=128, reach=0.25)
# Added to the noise's correlation matrix, which float32 could not factor without.
_JITTER = 3e-4
# In z: joint bands that start further apart than this have about independent biases.
_BIAS_REACH = 0.5
_WAVES = 32
# Under the kernel of a draw's noise, at the anchors beside the line.
_FEWEST_ROWS = 3.0


class _Noise(NamedTuple):
    """The sampling noise of the fits at the anchors, and what that at the start allows."""

    factor: Float[Array, "k 1+d sources"]
    #: N, the rows under each kernel.
    counts: Float[Array, " k"]
    flat_start: Bool[Array, ""]

    @classmethod
    def at(
        cls, fits: LocalFits, z: Float[Array, "k+1 d"], widths: Float[Array, "k+1 1"], joint: bool
    ) -> "_Noise":
        """From one pass over the rows. The last point is the start."""
        sums = fits.sums(z, widths, 3)
        gradients, slopes = fits.linearized(z, sums, widths)
        effects = fits.effects(z, widths, slopes)
        if joint:
            sketch = fits.over_sources(lambda rows: rows.sketch(effects))
            factor = sketch[:-1]
            at_start = sketch[-1, 1:] @ sketch[-1, 1:].T
        else:
            covariance = fits.over_sources(lambda rows: rows.covariance(effects))
            at_anchors = covariance[:-1, :, :-1]
            size = math.prod(at_anchors.shape[:2])
            factor = linalg.jittered_cholesky(at_anchors.reshape(size, size), _JITTER)
            factor = factor.reshape(*at_anchors.shape[:2], size)
            at_start = covariance[-1, 1:, -1, 1:]
        return cls(factor, fits.in_rows(sums)[0][:-1, 0, 0], is_flat(gradients[-1, 0], at_start))


def _waves(start: Float[Array, " d"]) -> Float[Array, " waves"]:
    """A unit vector of random waves at a start. Those of distant starts are about orthogonal."""
    frequencies = np.random.default_rng(0).normal(size=(_WAVES, len(start))).astype(start.dtype)
    phases = linalg.apply(jnp.asarray(frequencies / _BIAS_REACH), start)
    return jnp.append(jnp.cos(phases), jnp.sin(phases)) / math.sqrt(_WAVES)


def plausible_densities(
    key: PRNGKeyArray, line: FittedLine, num_draws: int, joint: bool
) -> tuple[Densities, Onward, Int[Array, ""]]:
    """The ensemble around a line, where else that may end, and a status.

    With `joint`, all lines share a key's noise.
    """
    estimator = line.estimator
    if not isinstance(estimator, Adaptive):
        raise ValueError('AdaptiveBootstrap needs bandwidth="adaptive" or "auto".')
    _, _, scales, extents = line.surroundings
    assert scales is not None and extents is not None
    z = linalg.apply(estimator.whiten, line.trajectory.points)
    layout = pattern(z.shape[1])
    bumps = bumps_around(z, extents, estimator.fits.rows.walls)

    view = estimator.around_line(jnp.vstack([bumps.anchors, z[-1]]), layout.at_end)
    widths = jnp.append(view.noise_widths, START_TEST_WIDENING * scales[0])
    noise = _Noise.at(estimator.fits, jnp.vstack([bumps.anchors, z[0]]), widths[:, None], joint)
    effects = cell_effects(estimator.fits.rows, view.noise_widths)
    uncertainty = Uncertainty.of(
        noise.factor, view.bias_guess, view.noise_widths, noise.counts, effects
    )
    waves = _waves(z[0]) if joint else jnp.ones(1, z.dtype)
    normals = random.normal(key, (num_draws, len(waves) + noise.factor.shape[-1]), z.dtype)
    bias_normals = normals[:, : len(waves)] @ waves
    changes = uncertainty.draws(normals[:, len(waves) :], bias_normals)

    level = view.logs[:, 0].mean()
    regression = bumps.regression()
    own = (regression @ view.logs.at[:, 0].add(-level)).T
    draws = own + jnp.einsum("jk,bkc->bcj", regression, changes)
    estimate = Interpolant(
        whiten=estimator.whiten,
        bumps=bumps,
        level=level + estimator.log_constant,
        nominal_width=scales[0],
        parameters=own,
    )

    assert estimator.landmarks is not None
    onward = Onward.of(
        view.end,
        estimator.landmarks,
        lambda z: level + bumps.basis(z) @ own[0],
        estimator.fits.rows.domain,
    )
    onward = onward._replace(offsets=linalg.apply(linalg.inverse(estimator.whiten), onward.offsets))

    # A tip at the line's end does not make the rows along it any sparser.
    support = noise.counts / view.narrowing ** z.shape[1]
    status = combine(
        flag(jnp.any(layout.beside_line & (support < _FEWEST_ROWS)), Status.FEW_OBSERVATIONS),
        flag(noise.flat_start & has_nowhere_to_go(line), Status.CRITICAL_START),
        # Past halfway to the ladder's end, nothing finer is left to measure the bias by.
        flag(scales.min() < math.sqrt(finer_ladder()[-2:].prod()), Status.UNRESOLVED),
    )
    return Densities(estimate, draws), onward, status


class AdaptiveBootstrap(Method):
    """The default: each draw adds noise to the adaptive estimate, and solves for the line again.

    The noise is the bootstrap's normal limit, and a random multiple of the estimate's guess at its
    own bias. It is drawn at about a hundred points around the line, so that the cost of a draw does
    not depend on the number of rows. It serves up to eight columns, and takes no `kernel`,
    `estimator` or `bias_correction`, and no `bandwidth` but `"auto"` or `"adaptive"`. Its rule may
    improve between releases.

    Example:
        >>> data = jax.random.normal(jax.random.key(0), (2000, 2))
        >>> method = jb.AdaptiveBootstrap()
        >>> jb.confidence_band(jax.random.key(1), data, [1.0, 0.5], method=method).message
        'ok'
    """

    is_coupled: ClassVar[bool] = True
    tests_its_start: ClassVar[bool] = True

    def draw(self, key: PRNGKeyArray, fit: Fit, num_draws: int) -> Process:
        line = fit.line
        densities, onward, status = plausible_densities(key, line, num_draws, fit.joint)
        process = densities.errors(line.field, line.trajectory, _ACCURACY, fit.schedule)
        onward = onward.unless(~line.trajectory.at_mode)
        process = dataclasses.replace(
            process, status=combine(status, process.status), onward=onward
        )
        return process.converted(fit.frame.outward)
