"""The linear equation Z′ = A Z + ξ on a line's grid, by matrix exponentials: stiffness is free."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Enough for a step of 10⁸ relaxation times.
_DOUBLINGS = 32


@functools.cache
def _refinement(count: int) -> Float[np.ndarray, "2*count-1 count"]:
    """The matrix that keeps values and inserts cubic midpoints; quadratic ones at the ends."""
    eye = np.eye(count)
    ends = (3 * eye[0] - 3 * eye[1] + eye[2], 3 * eye[-1] - 3 * eye[-2] + eye[-3])
    padded = np.vstack([ends[0], eye, ends[1]])
    matrix = np.repeat(eye, 2, axis=0)[:-1]
    matrix[1::2] = (9 * (padded[1:-2] + padded[2:-1]) - padded[:-3] - padded[3:]) / 16
    return matrix


def _along_time(matrix: np.ndarray, values: Array) -> Array:
    return jnp.tensordot(matrix.astype(values.dtype), values, 1)


def refine(values: Float[Array, "m ..."]) -> Float[Array, "2*m-1 ..."]:
    """The values on the refined grid, which has a cubic midpoint between each two times.

    Halving the steps quarters the error of a second-order scheme, and needs no pass over the data.
    """
    return _along_time(_refinement(len(values)), values)


def half_steps(times: Float[Array, " m"]) -> Float[Array, " 2*m-2"]:
    """The lengths of the refined grid's steps."""
    steps = jnp.repeat(jnp.diff(times), 2)
    halves = _along_time(np.diff(_refinement(len(times)), axis=0), times)
    return jnp.clip(halves, steps / 4, 3 * steps / 4)


def _scaled_drift(times: Array, drift: Array) -> tuple[Array, Array]:
    steps, matrix = half_steps(times)[:, None, None], _refinement(len(times))
    return steps, _along_time(matrix[:-1] + matrix[1:], drift) * (steps / 2 ** (_DOUBLINGS + 1.0))


class Propagator(NamedTuple):
    """Z ← Z + growth Z + early ξ(before) + late ξ(after), for each half step."""

    growth: Float[Array, "steps d d"]
    early: Float[Array, "steps d d"]
    late: Float[Array, "steps d d"]

    @classmethod
    def of(cls, times: Float[Array, " m"], drift: Float[Array, "m d d"]) -> "Propagator":
        """e^X − I and the next two φ-functions of X = A Δt, by scaling and squaring."""
        steps, small = _scaled_drift(times, drift)
        eye = jnp.eye(drift.shape[-1], dtype=drift.dtype)

        def double(_: int, parts: tuple[Array, ...]) -> tuple[Array, ...]:
            growth, first, second = parts
            return (
                2 * growth + growth @ growth,
                first + first @ growth / 2,
                (first @ first + 2 * second) / 4,
            )

        series = (small + small @ small / 2, eye + small / 2, eye / 2 + small / 6)
        growth, first, second = jax.lax.fori_loop(0, _DOUBLINGS, double, series)
        return cls(growth, steps * (first - second), steps * second)

    def __call__(self, forcing: Float[Array, "m d k"]) -> Float[Array, "m d k"]:
        """Z from Z(0) = 0, for k forcings at once."""
        fine = refine(forcing)
        pushes = self.early @ fine[:-1] + self.late @ fine[1:]

        def step(z: Array, parts: tuple[Array, Array]) -> tuple[Array, Array]:
            z = z + parts[0] @ z + parts[1]
            return z, z

        zero = jnp.zeros_like(forcing[0])
        return jnp.concatenate(
            [zero[None], jax.lax.scan(step, zero, (self.growth, pushes))[1][1::2]]
        )


def transitions(
    times: Float[Array, " m"], drift: Float[Array, "m d d"], rates: Float[Array, "2*m-1 d d"]
) -> tuple[Float[Array, "m-1 d d"], Float[Array, "m-1 d d"]]:
    """For dU = A U dt + B dW over each step: Φ − I, and the covariance that the step adds.

    `rates` is B² on the refined grid.
    """
    steps, small = _scaled_drift(times, drift)

    def compose(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        moved = first[1] + second[0] @ first[1]
        growth = first[0] + second[0] + second[0] @ first[0]
        return growth, moved + moved @ second[0].mT + second[1]

    def double(_: int, parts: tuple[Array, Array]) -> tuple[Array, Array]:
        growth, added = compose(parts, parts)
        return growth, added / 2  # per unit of time, which cannot underflow

    series = (small + small @ small / 2, (rates[:-1] + rates[1:]) / 2)
    growth, added = jax.lax.fori_loop(0, _DOUBLINGS, double, series)
    added = added * steps
    return compose((growth[::2], added[::2]), (growth[1::2], added[1::2]))
