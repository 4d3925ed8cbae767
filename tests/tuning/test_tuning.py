import numpy as np
import optax
import pytest

import jaxband as jb
from jaxband._tuning.descent import as_optimizer, descend
from tests.helpers import KEY, START, mixture, quiet, sample, three_errors

pytestmark = [pytest.mark.slow, quiet]


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["adam", "lbfgs"])
def test_thinnest_band_saves_volume_and_keeps_the_level(optimizer):
    options = {
        "bandwidth": 0.45,
        "method": jb.LinearBootstrap(),
        "num_points": 24,
        "num_draws": 4000,
    }
    band, history = jb.thinnest_band(
        KEY, sample(), START, 30.0, level=0.9, optimizer=optimizer, steps=40, **options
    )
    draws = jb.error_draws(KEY, sample(), START, 30.0, **options | {"num_draws": 40_000})
    for shape in (jb.Constant(), jb.Spherical(), jb.Studentized()):
        assert band.volume < jb.calibrate(draws, 0.9, shape=shape).volume
    inside = band.contains(np.asarray(draws.center) + np.asarray(draws.errors)[8000:]).mean()
    assert inside == pytest.approx(0.9, abs=three_errors(0.9, 4000))
    assert history.parameters.shape == (40, 24) and history.loss.min() < history.loss[0] - 0.02


@pytest.mark.usefixtures("optimized")
def test_tuned_bandwidth_lowers_the_error_from_either_side():
    truth, times = jb.gradient_line(mixture(), START, 25.0), np.linspace(0, 25, 30)

    def error(data, bandwidth):
        line = jb.gradient_line(jb.kde(data, bandwidth=bandwidth), START, 25.0)
        return np.linalg.norm(line(times) - truth(times), axis=1).max()

    for poor in (0.08, 1.2):
        samples = [sample(seed=seed) for seed in range(6)]
        tuned = [jb.tune_bandwidth(data, START, 25.0, bandwidth=poor, steps=60) for data in samples]
        before = np.mean([error(data, poor) for data in samples])
        assert (
            np.mean([error(x, t.bandwidth) for x, t in zip(samples, tuned, strict=True)])
            < before / 2
        )
        np.testing.assert_allclose(tuned[0].history.parameters[0], poor**2 * np.eye(2), atol=1e-6)


def test_tuning_says_when_its_line_meets_a_wall():
    rng = np.random.default_rng(0)
    data = np.c_[np.abs(rng.normal(size=2000)), rng.normal(size=2000)]
    options = {"bandwidth": 0.1, "bounds": [(0, None), None], "steps": 3}
    # The true line has x′ = −x f, so it is still beyond 2 at the first horizon.
    clear = jb.tune_bandwidth(data, [2.3, 0.0], 1.0, **options)
    assert clear.status == jb.Status.OK and np.exp(clear.history.loss).max() < 1
    with pytest.warns(jb.BandWarning, match="SINGULAR_END"):
        assert jb.tune_bandwidth(data, [2.3, 0.0], 50.0, **options).status == jb.Status.SINGULAR_END


def sam(**options):
    ascent = optax.chain(optax.contrib.normalize(), optax.sgd(0.01))
    return optax.contrib.sam(optax.sgd(0.1), ascent, **options)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.adam(0.1), 2),
        optax.lookahead(optax.adam(0.1), 5, 0.5),
        optax.contrib.sophia(0.05),
        sam(),
        sam(opaque_mode=True),
        optax.chain(optax.clip(10.0), sam(opaque_mode=True)),
    ],
    ids=["MultiSteps", "lookahead", "sophia", "sam", "opaque sam", "sam in a chain"],
)
def test_unusual_optimisers_find_a_known_minimum(optimizer):
    target = np.float32([1, -2])
    history = descend(lambda x: ((x - target) ** 2).sum(), 0 * target, as_optimizer(optimizer, 400))
    np.testing.assert_allclose(history.best, target, atol=0.02)


def test_an_optimiser_that_needs_more_than_a_gradient_is_refused():
    needy = optax.GradientTransformationExtraArgs(
        lambda _: (), lambda u, s, p, *, batch, **_: (u, s)
    )
    with pytest.raises(ValueError, match=r"optimizer needs more.*batch"):
        descend(lambda x: x.sum(), np.float32([0]), as_optimizer(needy, 2))
