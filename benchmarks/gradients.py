"""The cost and noise of gradients, and the two optax tools: python -m benchmarks.gradients"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxband as jb
from benchmarks import common
from benchmarks.common import START

KEY, HORIZON, LEVEL = jax.random.key(0), 25.0, 0.9


def _cost(n: int) -> list[str]:
    data = jnp.asarray(common.paper_rows(n))
    # What a plain call uses. The newer emitters of this series need twice the memory to compile.
    options = (
        {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else None
    )

    def width(data: jax.Array) -> jax.Array:
        return jb.confidence_band(KEY, data, START).radius.mean()

    begun = time.perf_counter()
    both = jax.jit(jax.value_and_grad(width)).lower(data).compile(options)
    compilation, buffers = time.perf_counter() - begun, both.memory_analysis().temp_size_in_bytes
    jax.block_until_ready(both(data))
    peak, value = common.peak_memory(), jax.jit(width).lower(data).compile(options)
    # In turns, so that a slow spell of the machine falls on both.
    turns = [[common.seconds(lambda p=p: p(data), 1) for p in (value, both)] for _ in range(21)]
    alone, together = np.median(turns, axis=0)
    times = [f"{alone:.3f}", f"{together:.3f}", f"{together / alone:.1f}", f"{compilation:.0f}"]
    return [*times, f"{buffers / 1e9:.2f}", f"{peak:.2f}"]


def cost() -> str:
    """A default band's value and gradient in the data, against its value alone."""
    header = ("n", "value, s", "with gradient, s", "ratio", "compiling, s")
    rows = [(f"{n:,}", *common.in_fresh_process(_cost, n)) for n in (10_000, 100_000)]
    return common.table((*header, "buffers, GB", "process's peak, GB"), rows)


def noise() -> str:
    """The derivative of a constant band's radius in the bandwidth, across 400 keys."""
    data = common.paper_mixture().sample(KEY, 2000)

    def draw(h: jax.Array, key: jax.Array, count: int) -> tuple[jb.ErrorDraws, jax.Array]:
        options = {"bandwidth": h, "method": jb.LinearBootstrap(), "num_draws": count}
        draws = jb.error_draws(key, data, START, HORIZON, **options)
        return draws, jnp.linalg.norm(draws.errors[:, 1:], axis=-1).max(axis=1)

    def radii(h: jax.Array, key: jax.Array) -> jax.Array:
        draws, suprema = draw(h, key, 1000)
        smooth = jb.calibrate(draws, LEVEL, shape=jb.Constant()).radius[-1]
        return jnp.stack([smooth, jnp.quantile(suprema, LEVEL)])

    push = jax.jit(lambda key: jax.jvp(lambda h: radii(h, key), (0.4,), (1.0,)))
    values, slopes = np.stack([push(key) for key in jax.random.split(KEY, 400)], axis=-1)
    fresh = np.sort(draw(0.4, jax.random.key(1), 400_000)[1])
    held = np.searchsorted(fresh, values).mean(axis=1) / len(fresh)
    rows = [
        (name, f"{share:.3f}", f"{slope.mean():.3f}", f"{slope.std():.3f}")
        for name, share, slope in zip(("jaxband", "`jnp.quantile`"), held, slopes, strict=True)
    ]
    return common.table(
        ("quantile", "share of fresh draws held", "mean derivative", "its spread across keys"), rows
    )


def thinnest(trials: int = 400) -> str:
    """Volume and coverage of the thinnest band beside three fixed shapes, at n = 2,000."""
    truth = common.paper_mixture()
    line, shapes = (
        jb.gradient_line(truth, START, HORIZON),
        (jb.Constant(), jb.Spherical(), jb.Studentized()),
    )
    volumes, held = np.empty((2, trials, 4))
    for trial in range(trials):
        data, key = truth.sample(jax.random.key(10_000 + trial), 2000), jax.random.key(trial)
        draws = jb.error_draws(key, data, START, HORIZON)
        bands = [jb.calibrate(draws, LEVEL, shape=shape) for shape in shapes]
        bands.append(jb.thinnest_band(key, data, START, HORIZON, level=LEVEL, steps=40).band)
        volumes[trial] = [band.volume for band in bands]
        held[trial] = [band.contains(line(band.times)) for band in bands]
    saved = 1 - np.nanmedian(volumes[:, 3:] / volumes, axis=0)
    names = [f"`{type(shape).__name__}`" for shape in shapes] + ["`thinnest_band`"]
    columns = zip(names, held.mean(axis=0), np.nanmedian(volumes, axis=0), saved, strict=True)
    rows = [(name, f"{c:.3f}", f"{v:.3f}", f"{s:.1%}") for name, c, v, s in columns]
    return common.table(("band", "coverage", "median volume", "saved by the thinnest"), rows)


def tuning(trials: int = 20) -> str:
    """The line's largest error before and after `tune_bandwidth`, at n = 2,000."""
    truth, times, rows = common.paper_mixture(), np.linspace(0, HORIZON, 50), []
    true = jb.gradient_line(truth, START, HORIZON)(times)

    def error(data: jax.Array, bandwidth: object) -> float:
        line = jb.gradient_line(jb.kde(data, bandwidth=bandwidth), START, HORIZON)
        return np.linalg.norm(line(times) - true, axis=1).max()

    samples = [truth.sample(jax.random.key(20_000 + trial), 2000) for trial in range(trials)]
    for poor in (0.08, 1.2):
        tuned = [
            jb.tune_bandwidth(x, START, HORIZON, bandwidth=poor, steps=60).bandwidth
            for x in samples
        ]
        errors = [
            [error(x, poor), error(x, h), error(x, "plugin")]
            for x, h in zip(samples, tuned, strict=True)
        ]
        rows.append((poor, *(f"{value:.3f}" for value in np.mean(errors, axis=0))))
    return common.table(
        ("starting h", "error before", "error after", 'error with `"plugin"`'), rows
    )


if __name__ == "__main__":
    common.run_parts(__doc__, (cost, noise, thinnest, tuning))
