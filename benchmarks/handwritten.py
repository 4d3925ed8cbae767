"""What each piece that is written by hand saves: python -m benchmarks.handwritten [pieces]

Each is replaced by what JAX offers, and a whole call is timed with and without it. A piece earns
its place if the first call or a warm one takes 10% longer without. Run nothing else meanwhile.
"""

import argparse
import functools
import tempfile
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp

import jaxband as jb
from benchmarks import common
from benchmarks.jobs import Timing, measure
from jaxband._estimators.adaptive import Adaptive
from jaxband._xla import linalg, random


def _with_jaxs_generator() -> None:
    random.bits = lambda key, shape: jax.random.bits(key, shape, jnp.uint32)
    random.exponential_at = lambda key, rows, dtype: jax.random.exponential(key, rows.shape, dtype)


def _with_lapack() -> None:
    linalg.inverse, linalg.cholesky = jnp.linalg.inv, jnp.linalg.cholesky


def _without_rules(*names: str) -> None:
    with_rule = jax.custom_jvp.__call__

    def call(function: jax.custom_jvp, *arguments: Any) -> Any:
        is_dropped = getattr(function.fun, "__name__", None) in names
        return function.fun(*arguments) if is_dropped else with_rule(function, *arguments)

    jax.custom_jvp.__call__ = call


def _with_jaxs_derivatives() -> None:
    """The adaptive estimate's gradient and Hessian by `jacfwd` of its value."""
    by_series = Adaptive._gated

    def gated(estimate: Adaptive, z: jax.Array, sums: jax.Array, order: int) -> Any:
        def values(x: jax.Array) -> jax.Array:
            at = by_series(estimate, x, estimate.fits.sums(x, estimate.widths, 2), 0)
            return jnp.stack([at.log, at.bias_guess])

        def with_slopes(function: Callable, axis: int) -> Callable:
            def both(x: jax.Array) -> jax.Array:
                slopes, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
                return jnp.concatenate([value, slopes.swapaxes(axis - 1, -1)[..., 0]], axis)

            return both

        found = by_series(estimate, z, sums, order)
        if order == 0:
            return found
        series = functools.reduce(with_slopes, (-1, -2)[:order], values)
        log, bias = jnp.unstack(jnp.vectorize(series, signature="(d)->(k,r,c)")(z), axis=-3)
        return found._replace(log=log, bias_guess=bias)

    Adaptive._gated = gated


def _with_solver(solver: type[diffrax.AbstractSolver]) -> None:
    jb.confidence_band = functools.partial(jb.confidence_band, solver=solver())


def _with_jaxs_cache(folder: str) -> None:
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _replaced(job: str, replace: Callable[[], None]) -> tuple[str, Timing, Timing]:
    return job, _plain(job), measure(job, replace)


_plain = functools.cache(measure)


def _caches() -> tuple[str, Timing, Timing]:
    timings = []
    for use in (jb.use_cache, _with_jaxs_cache):
        with tempfile.TemporaryDirectory() as folder:
            prepare = functools.partial(use, folder)
            measure("default band", prepare)
            timings.append(measure("default band", prepare))
    return "default band in a later process", *timings


PIECES = {
    "random numbers": lambda: _replaced("Bootstrap", _with_jaxs_generator),
    "small inverses and factors": lambda: _replaced("200 starts", _with_lapack),
    "derivatives of the kernel sums": lambda: _replaced(
        "gradient", functools.partial(_without_rules, "_sums", "monomials")
    ),
    "Taylor series": lambda: _replaced("default band", _with_jaxs_derivatives),
    "Rosenbrock, for Kvaerno5": lambda: _replaced(
        "default band", functools.partial(_with_solver, diffrax.Kvaerno5)
    ),
    "Rosenbrock, for Tsit5": lambda: _replaced(
        "default band", functools.partial(_with_solver, diffrax.Tsit5)
    ),
    "stored programs": _caches,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pieces", nargs="*", default=list(PIECES))
    print(common.in_fresh_process(common.hardware), end="\n\n")
    header = ("piece", "job", "first call, s", "without it", "warm, s", "without it")
    print(common.table(header, []), end="")
    for name in parser.parse_args().pieces:
        job, ours, theirs = PIECES[name]()
        figures = (ours.first, theirs.first, ours.warm, theirs.warm)
        print("|", " | ".join([name, job, *(f"{each:.3g}" for each in figures)]), "|", flush=True)


if __name__ == "__main__":
    main()
