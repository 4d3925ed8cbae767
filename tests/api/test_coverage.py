import jax
import numpy as np
import pytest

import jaxband as jb
from tests.helpers import CASES, KEY, mixture, quiet, three_errors

pytestmark = quiet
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


@pytest.mark.parametrize("name", ["paper", "skewed", "cytometry"])
@pytest.mark.usefixtures("optimized")
def test_defaults_hold_their_level(name):
    case, trials = CASES[name], 300
    # Padded to one size, so that the three share a compiled program.
    rows = np.arange(5) % len(case["weights"])
    weights = np.where(np.arange(5) == rows, np.take(case["weights"], rows), 0)
    truth = jb.GaussianMixture(
        weights, np.array(case["means"])[rows], np.array(case["covariances"])[rows]
    )
    horizons = [*case["horizons"], None]
    study = jb.coverage_study(
        jax.random.key(7),
        truth,
        case["start"],
        2000,
        horizons,
        trials=trials,
        level=0.9,
        progress=False,
    )
    np.testing.assert_allclose(study.time_aligned, 0.9, atol=0.02 + three_errors(0.9, trials))
    assert study.flagged.max() < 0.1
