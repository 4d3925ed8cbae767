"""What is written by hand, beside the library's own: python -m benchmarks.handwritten [parts]

Run nothing else meanwhile. Each part has a process of its own.
"""

import dataclasses
import time
from collections.abc import Callable
from functools import partial
from unittest import mock

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxband._flow.settings import Settings

import jaxband as jb
from benchmarks import common
from benchmarks.common import START
from jaxband import _recipe as recipe
from jaxband._flow.field import Field
from jaxband._flow.rosenbrock import Rosenbrock
from jaxband._flow.solver import integrate
from jaxband._xla import linalg, random, spectra
from jaxband._xla.control import compiled


def _pairs(jobs: dict[str, tuple[Callable, Callable, jax.Array]]) -> str:
    rows = []
    for name, (ours, theirs, argument) in jobs.items():
        times = [common.seconds(partial(compiled(f), argument), 21) for f in (ours, theirs)]
        rows.append((name, *(f"{1e3 * t:.2f}" for t in times), f"{times[1] / times[0]:.1f}"))
    return common.table(("job", "ours, ms", "JAX's, ms", "ratio"), rows)


def arrays() -> str:
    """Random numbers and small matrices."""
    key, shape = jax.random.key(0), (1_000_000,)
    batch = jnp.asarray(np.random.default_rng(0).normal(size=(20_000, 2, 2)) + 4 * np.eye(2))
    normals = [lambda k, m=m: m.normal(k, shape, jnp.float32) for m in (random, jax.random)]
    return _pairs(
        {
            "a million normals": (*normals, key),
            "20,000 inverses, 2 × 2": (linalg.inverse, jnp.linalg.inv, batch),
        }
    )


def _kernels(program: jax.stages.Compiled) -> int:
    return program.as_text().count(" fusion(")


def _band_with(elementwise: bool) -> tuple[str, ...]:
    data, key = jnp.asarray(common.paper_rows(2000)), jax.random.key(0)
    band = jax.jit(lambda data: jb.confidence_band(key, data, START).radius)
    with mock.patch.object(linalg, "product", linalg.product if elementwise else jnp.matmul):
        program = band.lower(data).compile()
    warm = common.seconds(lambda: program(data), 21)
    return (
        "elementwise" if elementwise else "`jnp.matmul`",
        str(_kernels(program)),
        f"{1e3 * warm:.0f}",
    )


def products() -> str:
    """A default band on 2,000 rows under `jit`, whose solver takes many small products."""
    rows = [common.in_fresh_process(_band_with, elementwise) for elementwise in (True, False)]
    return common.table(("small products", "kernels", "warm, ms"), rows)


def solvers() -> str:
    """A line on 2,000 rows, with columns of equal spread and with one 30 times the other."""
    density, rows = jb.kde(common.paper_rows(2000), bandwidth=0.4), []
    for solver in (None, diffrax.Kvaerno5(), diffrax.Tsit5()):
        calls = [
            lambda m=m, s=solver: jb.gradient_line(density, START, metric=m, solver=s)
            for m in ([1, 1], [1, 30])
        ]
        first = common.seconds(calls[0], 1, warm=False)
        name = "Rosenbrock" if solver is None else f"`{type(solver).__name__}`"
        rows.append((name, f"{first:.1f}", *(f"{1e3 * common.seconds(c):.0f}" for c in calls)))
    return common.table(("solver", "first call, s", "warm, ms", "warm and stiff, ms"), rows)


def loop() -> str:
    """The ends of 1,000 lines, by our loop and by the one of diffrax that has both modes.

    Both take the same solver's steps, to the same tolerance, and may take as many.
    """
    accuracy = recipe.Accuracy(tolerance=2e-3, arrival=0.0)
    starts = jnp.asarray(common.paper_rows(1000))
    horizon = jnp.float32(25)
    truth = common.paper_mixture()
    field = Field.plain(jnp.eye(2), None, 0.0)

    def ours(start: jax.Array) -> jax.Array:
        settings = dataclasses.replace(Settings.of(None, accuracy), records_gaps=False)
        return integrate(field, truth.surface, start, settings, horizon).at(horizon)

    def theirs(start: jax.Array) -> jax.Array:
        def speed(t: object, x: jax.Array, _: None) -> jax.Array:
            return field.squared_bandwidth * truth.surface.jet(x, 1).gradient

        options = {
            "stepsize_controller": diffrax.PIDController(0.0, accuracy.tolerance),
            "adjoint": diffrax.DirectAdjoint(),
            "max_steps": accuracy.max_steps,
            "throw": False,
        }
        term = diffrax.ODETerm(speed)
        return diffrax.diffeqsolve(term, Rosenbrock(), 0.0, horizon, 0.1, start, **options).ys[0]

    def cost(function: Callable[[jax.Array], jax.Array]) -> tuple[str, ...]:
        begun = time.perf_counter()
        program = jax.jit(jax.vmap(function)).lower(starts).compile()
        first = time.perf_counter() - begun
        warm = common.seconds(lambda: program(starts), 9)
        return str(_kernels(program)), f"{first:.1f}", f"{1e3 * warm:.1f}"

    rows = [
        (name, *cost(end), *cost(jax.grad(lambda start, end=end: end(start).sum())))
        for name, end in (("ours", ours), ("`DirectAdjoint`", theirs))
    ]
    costs = ("kernels", "compiling, s", "warm, ms")
    return common.table(("loop", *costs, *(f"gradient: {name}" for name in costs)), rows)


def _gradient(rules: bool) -> tuple[str, ...]:
    data, key = jnp.asarray(common.paper_rows(10_000)), jax.random.key(0)

    def width(data: jax.Array) -> jax.Array:
        return jb.confidence_band(key, data, START, 25.0).radius.mean()

    # Without its rule, a function is differentiated by JAX. Those of roots keep NaN away, and stay.
    with_rule = jax.custom_jvp.__call__

    def call(function: jax.custom_jvp, *arguments: jax.Array) -> jax.Array:
        ours = function.fun.__module__.startswith("jaxband")
        dropped = ours and not rules and function not in (linalg.safe_sqrt, spectra.spectral)
        return function.fun(*arguments) if dropped else with_rule(function, *arguments)

    with mock.patch.object(jax.custom_jvp, "__call__", call):
        begun = time.perf_counter()
        program = jax.jit(jax.grad(width)).lower(data).compile()
    compiling, warm = time.perf_counter() - begun, common.seconds(lambda: program(data))
    cells = (f"{compiling:.0f}", f"{warm:.2f}", f"{common.peak_memory():.2f}")
    return ("ours" if rules else "JAX's", *cells)


def rules() -> str:
    """A default band's gradient on 10,000 rows, with and without the derivative rules."""
    rows = [common.in_fresh_process(_gradient, kept) for kept in (True, False)]
    return common.table(("derivative rules", "compiling, s", "warm, s", "peak GB"), rows)


if __name__ == "__main__":
    common.run_parts(__doc__, [arrays, products, solvers, loop, rules])
