"""The five arguments together: their errors, and their use under `jit` and `grad`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxband as jb
from tests.helpers import KEY, approx, quiet

pytestmark = pytest.mark.slow
RNG = np.random.default_rng(0)
DATA = np.column_stack([RNG.vonmises(0, 2, 600) % (2 * np.pi), np.round(RNG.exponential(2, 600))])
FRAME, GROUPS = pd.DataFrame(DATA, columns=["angle", "count"]), np.arange(600) // 4
TURN, WALL = {"angle": (0, 2 * np.pi)}, {"count": (0, None)}


def band(start=(1.0, 2.0), **options):
    return jb.confidence_band(KEY, FRAME, start, **options)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: band(bounds={"count": (1, None)}),
            rf"{np.sum(DATA[:, 1] < 1)} rows outside .*'count'",
        ),
        (lambda: band([1, -1], bounds=WALL), "start lies outside bounds in column 'count'"),
        (lambda: band(bounds={"cuont": (0, 1)}), "names the column 'cuont'.*'angle', 'count'"),
        (lambda: band(bounds=(0, None)), r"Give a pair \(low, high\)"),
        (lambda: band(bounds=[(0, None)]), "one entry for each of the 2 columns"),
        (lambda: band(bounds=[None, (3, 3)]), "low end must be below"),
        (lambda: band(bounds=[None, (np.nan, 3)]), "one number or None"),
        (lambda: band(periodic=[(0, None), None]), "two finite ends"),
        (lambda: band(periodic=TURN, bounds={"angle": (0, 7)}), "both bounds and periodic"),
        (lambda: band(bounds=WALL, kernel=jb.Triweight()), "Gaussian of order 2 or 4"),
        (lambda: band(bounds=WALL, method=jb.SmoothedBootstrap()), "no bounds"),
        (lambda: band(bounds=WALL, bias_correction=True), "no bounds"),
        (lambda: jb.kde(FRAME, bandwidth=3.0, periodic=TURN), "a third of a period"),
        (lambda: band(groups=GROUPS[1:]), "one label for each row"),
        (lambda: band(groups=np.where(GROUPS == 1, np.nan, GROUPS)), "missing in rows 4, 5"),
        (lambda: band(groups=[None, *"ab" * 299, "c"]), "missing in rows 0"),
        (lambda: band(groups="subject"), "must name one column"),
        (lambda: band(groups=GROUPS, dependence="none"), "Drop one"),
        (lambda: band(dependence="ar1"), "'serial', 'none'"),
        (lambda: band(resolution=-1), "finite step"),
        (lambda: band(resolution=[1, 2, 3]), "one entry for each"),
    ],
)
def test_bad_declarations_name_the_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@quiet
def test_all_at_once_under_jit_and_in_forward_mode(x64):
    def run(values):
        data, weights, wall = values
        declared = {"periodic": [(0, 2 * np.pi), None], "bounds": [None, (wall, None)]}
        declared |= {"groups": jnp.asarray(GROUPS) * 7, "resolution": [0, 1], "weights": weights}
        found = jb.confidence_band(KEY, data, [5.5, 2.0], num_draws=200, num_points=8, **declared)
        return found.radius.sum() + jnp.sin(found.center).sum(), found.status, found.center[-1]

    values = (jnp.asarray(DATA), jnp.ones(600).at[:5].set(0), jnp.asarray(-0.3))
    direction = (RNG.normal(size=(600, 2)) * [1, 0], values[1] * RNG.normal(size=600), 1.0)
    direction = tuple(map(jnp.asarray, direction))
    push = jax.jit(lambda v: jax.jvp(run, (v,), (direction,)))
    up, down = (
        push(tuple(v + s * t for v, t in zip(values, direction, strict=True)))[0][0]
        for s in (1e-7, -1e-7)
    )
    (_, status, end), (slope, *_) = push(values)
    assert status == jb.Status.OK and end[0] == approx(2 * np.pi, abs=0.3)
    assert slope == approx((up - down) / 2e-7, rel=0.02)
    assert push((*values[:2], jnp.asarray(0.5)))[0][1] == jb.Status.INVALID_DATA


@quiet
def test_tuning_takes_them_too():
    given = {
        "periodic": TURN,
        "groups": GROUPS,
        "resolution": 0,
        "bandwidth": [0.2, 1.0],
        "steps": 8,
    }
    tuned = jb.tune_bandwidth(FRAME, [5.5, 3.0], 2.0, **given)
    assert tuned.history.loss[-1] < tuned.history.loss[0] and np.isfinite(tuned.bandwidth).all()
