"""Draws of dU = A U dt + B dW from U(0) = 0, on a line's grid of times."""

import functools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, UInt32

from jaxband._inference.fit import Process
from jaxband._inference.propagate import half_steps, refine, transitions
from jaxband._status import Status, flag
from jaxband._xla import linalg, random, spectra
from jaxband._xla.batching import Schedule, chunk_size, map_chunks
from jaxband._xla.control import making_constants

# A caller's solver takes this many steps in each half step of the line's grid.
_SUBSTEPS = 16
# The largest ‖A‖ Δt of such a step that is trusted.
_LONGEST_STEP = 0.25

#: The m times, A at those, and B² on the refined grid.
Equation = tuple[Float[Array, " m"], Float[Array, "m d d"], Float[Array, "2*m-1 d d"]]
Solver = diffrax.AbstractSolver | None


def _from_zero(later: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(later[:1]), later])


def simulate(
    keys: PRNGKeyArray, equation: Equation, schedule: Schedule, solver: Solver = None
) -> Process:
    """One draw for each key.

    Without a solver each step is drawn from its exact normal law, which is stable however stiff
    A is, and the covariance is exact too.
    """
    growth, added = transitions(*equation)
    roughness = _from_zero((added + jnp.concatenate([added[1:], added[-1:]])) / 2)
    if solver is not None:
        errors, status = _solve(keys, equation, schedule, solver)
        return Process(errors, roughness=roughness, status=status)
    roots = spectra.covariance_factor(added)

    def step(u: Array, parts: tuple[Array, Array]) -> tuple[Array, Array]:
        u = u + linalg.apply(parts[0], u) + parts[1]
        return u, u

    def path(key: PRNGKeyArray) -> Array:
        shocks = linalg.apply(roots, random.normal(key, roots.shape[:2], roots.dtype))
        return _from_zero(jax.lax.scan(step, jnp.zeros_like(shocks[0]), (growth, shocks))[1])

    def accumulate(total: Array, parts: tuple[Array, Array]) -> tuple[Array, Array]:
        moved = total + parts[0] @ total
        total = moved + moved @ parts[0].T + parts[1]
        return total, total

    errors = map_chunks(path, keys, chunk_size(added[..., 0].size), schedule)
    covariance = jax.lax.scan(accumulate, jnp.zeros_like(added[0]), (growth, added))[1]
    return Process(errors, _from_zero(covariance), roughness)


class _Noise(diffrax.AbstractBrownianPath):
    """`diffrax.UnsafeBrownianPath`, which diffrax would not differentiate in reverse mode.

    That is safe here, since the steps are fixed and their times are constants.
    """

    #: Not a key, which diffrax would take for a complex number.
    seed: UInt32[Array, " 2"]
    shape: jax.ShapeDtypeStruct = eqx.field(static=True)
    levy_area: PyTree = eqx.field(static=True)
    t0 = -jnp.inf
    t1 = jnp.inf

    def evaluate(self, *interval: PyTree, **options: bool) -> PyTree:  # type: ignore[override]
        key = jax.random.wrap_key_data(self.seed, impl="threefry2x32")
        path = diffrax.UnsafeBrownianPath(self.shape, key, self.levy_area)
        return path.evaluate(*interval, **options)


def _half_step(
    solver: PyTree, u: Float[Array, " d"], parts: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    """With A and B constant, in a clock that counts the solver's steps."""
    slope, root, seed = parts
    needed = getattr(solver, "minimal_levy_area", object)
    kinds = (diffrax.BrownianIncrement, diffrax.SpaceTimeLevyArea, diffrax.SpaceTimeTimeLevyArea)
    levy_area = next(kind for kind in kinds if issubclass(kind, needed))
    noise = _Noise(seed=seed, shape=jax.ShapeDtypeStruct(u.shape, u.dtype), levy_area=levy_area)
    terms: PyTree = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, u, args: linalg.apply(args[0], u)),
        diffrax.ControlTerm(lambda t, u, args: args[1], noise),
    )
    with making_constants():
        solved = diffrax.diffeqsolve(
            terms,
            solver,
            t0=0,
            t1=_SUBSTEPS,
            dt0=1,
            y0=u,
            args=(slope, root),
            adjoint=diffrax.DirectAdjoint(),
            max_steps=_SUBSTEPS,
            throw=False,
        )
    assert solved.ys is not None
    end = solved.ys[0].astype(u.dtype)
    return end, end


def _solve(
    keys: PRNGKeyArray, equation: Equation, schedule: Schedule, solver: diffrax.AbstractSolver
) -> tuple[Float[Array, "draws m d"], Int[Array, ""]]:
    """Paths by a diffrax solver in fixed steps, and `SOLVER_FAILED` if those are too long for A.

    A and B are held at their means over each half step of the grid.
    """
    times, drift, rates = equation
    lengths = half_steps(times)[:, None, None] / _SUBSTEPS
    fine = refine(drift)
    slopes = lengths * (fine[:-1] + fine[1:]) / 2
    roots = spectra.covariance_factor(lengths * (rates[:-1] + rates[1:]) / 2)

    def path(key: PRNGKeyArray) -> Array:
        parts = (slopes, roots, jax.random.bits(key, (len(slopes), 2), jnp.uint32))
        half_step = functools.partial(_half_step, solver)
        return _from_zero(jax.lax.scan(half_step, jnp.zeros_like(drift[0, 0]), parts)[1][1::2])

    # |trace X²| bounds the squares of real eigenvalues, and does not depend on the coordinates.
    stiff = jnp.abs(jnp.sum(slopes * slopes.mT, axis=(1, 2))).max() > _LONGEST_STEP**2
    errors = map_chunks(path, keys, chunk_size(drift[..., 0].size), schedule)
    return errors, flag(stiff, Status.SOLVER_FAILED)
