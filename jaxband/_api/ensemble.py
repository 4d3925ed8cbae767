"""`Ensemble`: bands from plausible densities of the caller's own."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxband._api.band import Band
from jaxband._api.confidence import as_target, calibrated
from jaxband._api.draws import ErrorDraws, outward_draws
from jaxband._api.line import LineOptions, as_model_line, for_each_start
from jaxband._api.verdict import reported
from jaxband._estimators.model import LogDensity, Model
from jaxband._flow.flows import Phi
from jaxband._inference.diagnostics import stray_status
from jaxband._inference.draws import Draws
from jaxband._inference.ensemble import Densities
from jaxband._inference.shapes import Shape
from jaxband._inputs import arrays, options
from jaxband._status import combine
from jaxband._types import Lengths, Points, Scalar
from jaxband._xla.batching import Schedule, map_leading
from jaxband._xla.control import as_pytree, compiled, is_traced
from jaxband._xla.limits import require_memory


def _as_parameters(estimate: PyTree, draws: PyTree) -> tuple[PyTree, PyTree, PyTree]:
    """The arrays of the estimate and of the draws, and whatever else the estimate holds."""
    drawn, _ = eqx.partition(draws, eqx.is_array)

    def like(many: Array | None, one: object) -> Array | None:
        if many is None:
            return None
        own = jnp.asarray(one, jnp.result_type(many))
        if many.ndim == 0 or many.shape[1:] != own.shape:
            raise ValueError(
                f"draws has an array of shape {many.shape} where estimate has {own.shape}. Each "
                "array of draws needs the estimate's shape, after a leading axis for the draws."
            )
        for name, values in (("estimate", own), ("draws", many)):
            if not is_traced(values):
                arrays.require_finite(jax.device_get(values), name)
        return own

    def absent(node: object) -> bool:
        return node is None

    leaves = jax.tree.leaves(drawn, absent)
    structure: PyTree = jax.tree.structure(drawn, absent)
    try:
        parts = structure.flatten_up_to(estimate)
    except ValueError:
        raise ValueError(
            "draws must have the structure of estimate, with a leading axis."
        ) from None
    own = structure.unflatten(map(like, leaves, parts))
    rest = structure.unflatten(
        p if many is None else None for many, p in zip(leaves, parts, strict=True)
    )
    counts = {len(many) for many in jax.tree.leaves(drawn)}
    if len(counts) != 1 or min(counts) < 2:
        raise ValueError(
            f"draws must be arrays with one leading axis of 2 or more draws, but has the lengths "
            f"{sorted(counts)}. Stack a list of draws with jax.tree.map."
        )
    return own, drawn, rest


class Ensemble(eqx.Module):
    """Plausible densities of your own: a posterior, refits of a model, or an ensemble of flows.

    A band from it lies around the estimate's gradient line, and is as wide as it must be to hold a
    share `level` of the draws' lines. So it is as trustworthy as the draws: it allows for no bias
    that they lack. It can be made and used under `jit`, `vmap` and `grad`.

    Args:
        log_density: `log_density(parameters, x)` is the normalised log f at one point `(d,)`. JAX
            must be able to differentiate it twice in x.
        estimate: the parameters of the estimate, as any pytree.
        draws: like `estimate`, with a leading axis on each array. Level 0.95 needs 200 or more.

    Example:
        >>> def log_density(mean, x):
        ...     return jax.scipy.stats.norm.logpdf(x, mean).sum()
        >>> draws = 0.05 * jax.random.normal(jax.random.key(0), (1000, 2))  # a mean's posterior
        >>> band = jb.Ensemble(log_density, jax.numpy.zeros(2), draws).band([1.0, 0.5])
        >>> band.message, round(float(band.radius[-1]), 1)
        ('ok', 0.1)
    """

    _log_density: LogDensity
    _estimate: PyTree
    _draws: PyTree
    #: What is no array, such as a network's activation function.
    _rest: PyTree

    def __init__(self, log_density: LogDensity, estimate: PyTree, draws: PyTree) -> None:
        if not callable(log_density):
            raise ValueError(
                f"log_density must be a function of (parameters, x), not "
                f"{type(log_density).__name__}. Call Ensemble(log_density, estimate, draws)."
            )
        self._log_density = as_pytree(log_density)
        self._estimate, self._draws, self._rest = _as_parameters(estimate, draws)

    def _one_start(self, start: Float[Array, " d"], given: LineOptions, joint: bool) -> ErrorDraws:
        def log_density(parameters: PyTree, x: Array) -> Array:
            return self._log_density(eqx.combine(parameters, self._rest), x)

        assert not isinstance(given.metric, str)
        model = Model.around(log_density, self._estimate, start, given.metric)
        frame = model.frame
        course, horizon = given.follow(model, frame, start)
        line = course.trajectory
        densities = Densities(model, jax.tree.map(jnp.asarray, self._draws))
        process = densities.errors(
            course.field, line, given.accuracy, Schedule(), to_rest=given.horizon is None
        )
        assert process.stray_share is not None
        draws = Draws.of(
            dataclasses.replace(line, failure=combine(frame.status, line.failure)),
            process,
            doubt=stray_status(process.stray_share),
            bias=jnp.zeros_like(line.points),
            bandwidths=model.scales(line.points),
            # There is no sample size, so the paper's scale is that of the data.
            log_rate=-(len(start) + 1) * jnp.log(frame.outward.length),
        )
        return outward_draws(draws, frame, horizon, joint or None).checked(given.traced)

    def _error_draws(self, starts: Array, given: LineOptions, joint: object) -> ErrorDraws:
        count = len(jax.tree.leaves(self._draws)[0])
        needed = count * (2 * starts.size * given.num_points) * starts.dtype.itemsize
        require_memory(needed, "These draws", "Use fewer starts or fewer draws.")
        coupled = options.as_switch(joint, "joint") and starts.size > starts.shape[-1]
        given = dataclasses.replace(given, traced=is_traced(self, starts))
        return for_each_start(
            lambda x: _draws_of(self, x, given, coupled), starts, 1, (self, given)
        )

    def error_draws(
        self,
        start: Points,
        horizon: Scalar | None = None,
        *,
        flow: str | Phi = "gradient",
        metric: Lengths | None = None,
        joint: bool = False,
        num_points: int = 64,
    ) -> ErrorDraws:
        """The estimate's line less that of each draw, for `calibrate` and `plot_draws`.

        The arguments are those of `confidence_band`. There are no data, so `metric` is not `"std"`.
        """
        count = options.as_count(num_points, "num_points", 4)
        starts, given = as_model_line(start, horizon, flow, metric, count)
        return reported(self._error_draws(starts, given, joint))

    def band(
        self,
        start: Points,
        horizon: Scalar | None = None,
        level: Scalar = 0.95,
        *,
        shape: Shape | None = None,
        flow: str | Phi = "gradient",
        metric: Lengths | None = None,
        coverage: str = "time_aligned",
        joint: bool = False,
        num_points: int = 64,
    ) -> Band:
        """The band around the estimate's line that holds a share `level` of the draws' lines.

        The arguments are those of `confidence_band`. There are no data, so `metric` is not `"std"`.
        """
        count = options.as_count(num_points, "num_points", 4)
        starts, given = as_model_line(start, horizon, flow, metric, count)
        target = as_target(level, shape, coverage, starts.dtype)
        return reported(calibrated(self._error_draws(starts, given, joint), target))


@compiled
def _draws_of(ensemble: Ensemble, starts: Array, given: LineOptions, joint: bool) -> ErrorDraws:
    return map_leading(lambda start: ensemble._one_start(start, given, joint), 1, starts)
