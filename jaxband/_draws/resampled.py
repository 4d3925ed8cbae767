"""What the two non-linear bootstraps share: the line of every resample, at the fit's times."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxband._base.batching import map_chunks
from jaxband._base.status import Status, flag
from jaxband._density.rows import Rows
from jaxband._draws.fit import Fit
from jaxband._flow.ensemble import follow_each, lattice_around
from jaxband._flow.fields import Source
from jaxband._flow.integrate import Settings, integrate
from jaxband._flow.path import Path

SETTINGS = Settings.of(None, tolerance=1e-3, arrival=2e-2, max_steps=256)


def follow_to_horizon(fit: Fit, source: Source, valid: Callable[[Array], Array]) -> Path:
    """The line of another density, from the same start and for the same time."""
    return integrate(fit._trace.field, source, fit.points[0], SETTINGS, fit.times[-1], False, valid)


def resampled_lines(
    key: PRNGKeyArray, fit: Fit, num_draws: int, resample: Callable[[PRNGKeyArray], Rows]
) -> tuple[Float[Array, "draws m d"], Float[Array, "draws m d"] | None, Int[Array, ""]]:
    """Each resample's line, its estimated bias if that is corrected, and a status.

    A line of the level flow that reaches its mode before the horizon stays there.
    """
    keys, density = jax.random.split(key, num_draws), fit._density
    lines, finished = follow_each(
        density,
        lattice_around(density, fit.points),
        keys,
        resample,
        lambda source, valid: follow_to_horizon(fit, source, valid),
        lambda path: (jax.vmap(path.at)(fit.times), path.finished),
        fit._schedule,
    )
    biases = None
    if fit._bias is not None:
        biases = map_chunks(lambda k: fit._estimated_bias(density._with_rows(resample(k))), keys, 1)
    return lines, biases, flag(jnp.mean(~finished) > 0.01, Status.SOLVER_FAILED)
