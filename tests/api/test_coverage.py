import functools
import math

import jax
import numpy as np
import pytest

import jaxband as jb
from benchmarks import common, smooth, truths
from tests.helpers import (
    KEY,
    START,
    approx,
    known_miss,
    mixture,
    quiet,
    sample,
    three_errors,
    truth,
)

pytestmark = [pytest.mark.slow, quiet]
SHAPES = (
    jb.Constant(),
    jb.Spherical(),
    jb.Studentized(),
    jb.Regularized(0.05),
    jb.MatrixWeighted(),
)
# With little bias and a steady Hessian, so that any miss is the shape's.
CLEAN = {"method": jb.LinearBootstrap(), "kernel": jb.Gaussian(6), "level": 0.9, "progress": False}
CLEAN |= {
    "bandwidth": 0.3 * np.array([[1, 0.7], [0.7, 1]]),
    "num_points": 24,
    "num_draws": 400,
    "trials": 600,
}


@pytest.mark.usefixtures("optimized")
def test_each_shape_holds_its_level():
    study = jb.coverage_study(
        KEY, mixture("correlated"), [1.5, 0.3], 4000, [1.0, 3.0], shapes=SHAPES, **CLEAN
    )
    np.testing.assert_allclose(study.time_aligned, 0.9, atol=three_errors(0.9, 600))
    np.testing.assert_allclose(study.time_aligned_error, np.sqrt(0.09 / 600), rtol=0.2)
    assert np.all(study.held_trace >= study.held) and "MatrixWeighted" in repr(study)


@pytest.mark.usefixtures("optimized")
def test_geometric_tube_holds_its_level_and_is_thinner():
    # At the first horizon the line is at full speed; at the second it slows for the mode.
    arguments = (KEY, mixture("correlated"), [1.5, 0.3], 4000, [3.0, 6.0])
    # The tube's end is a one-sided bound, which feels a bias at first order. This bandwidth
    # leaves 0.04 standard deviations of it, where that of `CLEAN` leaves 0.15.
    options = CLEAN | {"bandwidth": CLEAN["bandwidth"] * 2 / 3}
    tube = jb.coverage_study(*arguments, shapes=SHAPES[:3:2], coverage="geometric", **options)
    aligned = jb.coverage_study(*arguments, shapes=SHAPES, **options | {"trials": 30})
    np.testing.assert_allclose(tube.geometric, 0.9, atol=three_errors(0.9, 600))
    assert np.all(tube.largest_radius[:30] < aligned.largest_radius[..., [0, 2]])


def random_start_bands(name, trials):
    """The default bands that are ok, from starts drawn like the rows, each with its true line."""
    density = truth(name)
    for key in jax.random.split(KEY, trials):
        first, second = jax.random.split(key)
        rows = np.asarray(density.sample(first, 2001))
        band = jb.confidence_band(second, rows[1:], rows[0], level=0.9, metric=1.0)
        if band.ok:
            yield band, jb.gradient_line(density, rows[0])


@functools.cache
def on_real_shapes():
    trials, misses, widths = 120, [], []
    for name in ("storms", "gvhd"):
        for band, line in random_start_bands(name, trials):
            misses.append(
                common.worst_miss(
                    band, line(band.times), common.rest_of(line, float(band.times[-1]))
                )
            )
            widths.append(common.girth(band) / common.length(np.asarray(line.points)))
    return trials, misses, widths


@pytest.mark.usefixtures("optimized")
def test_default_holds_its_level_from_random_starts_on_real_shapes():
    # One bandwidth with linear draws holds about 0.6 of the lines on the first, 0.7 on the second.
    trials, misses, _ = on_real_shapes()
    assert len(misses) / (2 * trials) > 0.85
    assert np.mean(np.less_equal(misses, 1)) == approx(0.9, abs=three_errors(0.9, len(misses)))
    assert np.mean(np.greater(misses, 2)) < 0.02 + three_errors(0.02, len(misses))


@pytest.mark.usefixtures("optimized")
@known_miss("Holding the true line to its own mode takes a width of about 0.99.")
def test_default_is_thin_on_real_shapes():
    _, _, widths = on_real_shapes()
    assert np.median(widths) < 0.95  # balls from a fit that knows the family have 0.74 and 0.98


@pytest.mark.usefixtures("optimized")
def test_default_holds_its_level_on_the_papers_example():
    study = jb.coverage_study(
        KEY, mixture(), START, 2000, [2.0, 25.0], trials=200, level=0.9, progress=False
    )
    np.testing.assert_allclose(study.time_aligned, 0.9, atol=three_errors(0.9, 200))
    assert study.flagged.max() < 0.1
    bands = (jb.confidence_band(KEY, sample(seed=k), START, 25.0, level=0.9) for k in range(30))
    assert np.median([common.girth(band) for band in bands]) < 0.47


@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize("name", ["widths 1 and 100", "100 widths apart"])
def test_default_holds_its_level_at_any_scale(name):
    trials = 40
    misses, widths, volumes = np.transpose(
        [smooth.trial(truths.SEEN[name], "test", k) for k in range(trials)]
    )
    assert np.isfinite(misses).mean() > 0.85
    assert np.mean(misses > 1) < 0.1 + three_errors(0.1, trials)
    assert np.nanmedian(widths) < 0.8 and np.nanmedian(volumes) < 0.9


@pytest.mark.parametrize("name", [*truths.SEEN, *truths.UNSEEN])
def test_each_truths_draws_follow_its_formula(name):
    # For the uniform density g on a ball around the peak, the mean of g/f over draws is one.
    truth = (truths.SEEN | truths.UNSEEN)[name]
    rows = truth.draw(np.random.default_rng(0), 40_000)
    heights = truth.pdf(*rows.T)
    distances = np.linalg.norm(rows - rows[heights.argmax()], axis=1)
    radius = np.quantile(distances, 0.03)
    columns = rows.shape[1]
    volume = np.pi ** (columns / 2) / math.gamma(columns / 2 + 1) * radius**columns
    ratios = (distances < radius) / heights / volume
    assert ratios.mean() == approx(1, abs=4 * ratios.std() / np.sqrt(len(rows)))
