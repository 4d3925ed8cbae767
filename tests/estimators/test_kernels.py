import math

import equinox as eqx
import numpy as np
import pytest
from scipy import integrate, special

import jaxband as jb
from jaxband._estimators import integrals
from tests.helpers import KEY, START, assert_close_matrices, quiet, sample

KERNELS = [family(order) for family in (jb.Gaussian, jb.Triweight) for order in (2, 4, 6)]


def moment(kernel, d, power):
    def integrand(r):
        return r ** (d - 1 + power) * kernel.profile(d, np.asarray(r * r / 2), 0)

    sphere = 2 * np.pi ** (d / 2) / math.gamma(d / 2)
    return (
        sphere
        * integrate.quad(integrand, 0, kernel.reach, limit=200)[0]
        / integrals.mass(kernel, d)
    )


@pytest.mark.core
@pytest.mark.parametrize("d", [2, 3, 5, 20])
@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_integrates_to_one_and_kills_its_moments(kernel, d):
    # Odd moments vanish by symmetry, and the even ones of each degree vanish together.
    assert moment(kernel, d, 0) == pytest.approx(1, abs=1e-9)
    for power in range(2, kernel.order, 2):
        assert moment(kernel, d, power) == pytest.approx(0, abs=1e-6)
    assert abs(moment(kernel, d, kernel.order)) > 1e-3


@pytest.mark.parametrize("order", [2, 4, 6])
def test_gaussian_is_laguerre_times_normal(order):
    s = np.linspace(0, 9, 30)
    expected = special.eval_genlaguerre(order // 2 - 1, 1.5, s) * np.exp(-s) / (2 * np.pi) ** 1.5
    kernel = jb.Gaussian(order)
    np.testing.assert_allclose(
        kernel.profile(3, s, 0) / integrals.mass(kernel, 3), expected, atol=1e-13
    )


def test_triweight_vanishes_outside_the_unit_ball():
    values = jb.Triweight(4).profile(2, np.array([0.49, 0.5, 0.51, 9.0]), 0)
    assert values[0] != 0 and not values[1:].any()


@pytest.mark.parametrize("d", [2, 3, 6])
def test_gaussian_limit_constant_has_its_closed_form(d):
    expected = (4 * np.pi) ** (-(d - 1) / 2) / 2
    assert integrals.limit_constant(jb.Gaussian(), d) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("order", [0, 3, 8, "4", 4.0])
def test_unknown_order_lists_the_valid_ones(order):
    with pytest.raises(ValueError, match="2, 4, 6"):
        jb.Gaussian(order)


class Stretched(jb.Gaussian):
    stretch: float = 1.0

    def profile(self, dimension, s, derivative):
        return super().profile(dimension, s / self.stretch**2, derivative) / self.stretch ** (
            2 * derivative
        )

    def noise(self, key, dimension, count, dtype):
        return self.stretch * super().noise(key, dimension, count, dtype)

    def lattice(self):
        return tuple(self.stretch * length for length in super().lattice())


class Derived(jb.Gaussian):
    label: str = eqx.field(static=True)
    half: int = eqx.field(static=True)

    def __init__(self, order=2, label=""):
        self.order, self.label, self.half = order, label, order // 2


class Renamed(jb.Gaussian):
    label: str = eqx.field(static=True)

    def __init__(self, order=2, name=""):
        self.order, self.label = order, name


def test_with_order_keeps_a_subclasss_fields():
    assert Stretched(6, stretch=0.5).with_order(2) == Stretched(2, stretch=0.5)
    assert Derived(6, "mine").with_order(4) == Derived(4, "mine")
    assert Renamed(6, "mine").with_order(4) == Renamed(4, "mine")
    with pytest.raises(ValueError, match="2, 4, 6"):
        Renamed(6, "mine").with_order(3)
    with pytest.raises(ValueError, match="Python numbers"):
        jb.kde(sample(), kernel=Stretched(stretch=np.ones(1)))


@quiet
def test_kernel_with_a_field_equals_the_gaussian_at_another_bandwidth():
    ours, plain = (
        jb.confidence_band(KEY, sample(), [START, [-3.9, 2.7]], 20.0, kernel=kernel, bandwidth=h)
        for kernel, h in ((Stretched(4, stretch=0.5), 1.0), (jb.Gaussian(4), 0.5))
    )
    assert ours.status.tolist() == plain.status.tolist() == [0, jb.Status.FEW_OBSERVATIONS]
    np.testing.assert_allclose(ours.center[0, -1], plain.center[0, -1], atol=1e-3)
    assert_close_matrices(ours.covariance[0, -1], np.asarray(plain.covariance[0, -1]), 0.01)
