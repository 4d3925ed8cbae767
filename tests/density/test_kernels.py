import math

import numpy as np
import pytest
from scipy import integrate, special

import jaxband as jb
from jaxband._density import constants

KERNELS = [family(order) for family in (jb.Gaussian, jb.Triweight) for order in (2, 4, 6)]


def moment(kernel, d, power):
    def integrand(r):
        return r ** (d - 1 + power) * kernel.profile(d, np.asarray(r * r / 2), 0)

    sphere = 2 * np.pi ** (d / 2) / math.gamma(d / 2)
    return (
        sphere
        * integrate.quad(integrand, 0, kernel.reach, limit=200)[0]
        / constants.mass(kernel, d)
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
        kernel.profile(3, s, 0) / constants.mass(kernel, 3), expected, atol=1e-13
    )


def test_triweight_vanishes_outside_the_unit_ball():
    values = jb.Triweight(4).profile(2, np.array([0.49, 0.5, 0.51, 9.0]), 0)
    assert values[0] != 0 and not values[1:].any()


@pytest.mark.parametrize("d", [2, 3, 6])
def test_gaussian_limit_constant_has_its_closed_form(d):
    expected = (4 * np.pi) ** (-(d - 1) / 2) / 2
    assert constants.limit_constant(jb.Gaussian(), d) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("order", [0, 3, 8, "4", 4.0])
def test_unknown_order_lists_the_valid_ones(order):
    with pytest.raises(ValueError, match="2, 4, 6"):
        jb.Gaussian(order)
