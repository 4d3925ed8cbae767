"""Draws of dU = A U dt + B dW from U(0) = 0, on a line's grid of times."""

import dataclasses

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxband import _recipe as recipe
from jaxband._inference.fit import Process
from jaxband._inference.propagate import half_steps, refine, transitions
from jaxband._status import Status, flag
from jaxband._xla import linalg, random, spectra
from jaxband._xla.batching import Schedule, chunk_size, map_chunks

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
        moved = total + linalg.product(parts[0], total)
        total = moved + linalg.product(moved, parts[0].T) + parts[1]
        return total, total

    errors = map_chunks(path, keys, chunk_size(added[..., 0].size), schedule)
    covariance = jax.lax.scan(accumulate, jnp.zeros_like(added[0]), (growth, added))[1]
    return Process(errors, _from_zero(covariance), roughness)


def _solve(keys: PRNGKeyArray, equation: Equation, schedule: Schedule, solver: PyTree) -> PyTree:
    """Paths by a diffrax solver in fixed steps, and `SOLVER_FAILED` if those are too long for A.

    A and B are held at their means over each half step of the grid. The solver's clock counts its
    steps, so that its Brownian increments do not depend on the times, which are differentiated.
    """
    (times, drift, rates), count = equation, recipe.SDE.substeps
    zero = jnp.zeros_like(drift[0, 0])
    lengths, fine = half_steps(times)[:, None, None] / count, refine(drift)
    slopes = lengths * (fine[:-1] + fine[1:]) / 2
    roots = spectra.covariance_factor(lengths * (rates[:-1] + rates[1:]) / 2)
    if isinstance(solver, diffrax.AbstractRungeKutta):
        solver = dataclasses.replace(solver, scan_kind="bounded")  # differentiable in both modes
    needed = getattr(solver, "minimal_levy_area", object)
    kinds = (diffrax.BrownianIncrement, diffrax.SpaceTimeLevyArea, diffrax.SpaceTimeTimeLevyArea)
    levy_area: PyTree = next(kind for kind in kinds if issubclass(kind, needed))

    def path(key: PRNGKeyArray) -> Array:
        noise = diffrax.UnsafeBrownianPath(jax.eval_shape(lambda: zero), key, levy_area)

        def half_step(u: Array, parts: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            slope, root, clock = parts
            terms: PyTree = diffrax.MultiTerm(
                diffrax.ODETerm(lambda t, u, _: linalg.apply(slope, u)),
                diffrax.ControlTerm(lambda t, u, _: root, noise),
            )

            def step(u: Array, t: Array) -> tuple[Array, None]:
                state = solver.init(terms, t, t + 1, u, None)
                return solver.step(terms, t, t + 1, u, None, state, False)[0], None

            u = jax.lax.scan(step, u, clock)[0]
            return u, u

        clock = jnp.arange(len(slopes) * count, dtype=zero.dtype).reshape(-1, count)
        ends = jax.lax.scan(half_step, zero, (slopes, roots, clock))[1]
        return _from_zero(ends[1::2])

    # |trace X²| bounds the squares of real eigenvalues, and does not depend on the coordinates.
    stiff = jnp.abs(jnp.sum(slopes * slopes.mT, axis=(1, 2))).max() > recipe.SDE.longest_step**2
    errors = map_chunks(path, keys, chunk_size(drift[..., 0].size), schedule)
    return errors, flag(stiff, Status.SOLVER_FAILED)
