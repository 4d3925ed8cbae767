import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxband._estimators.kernels import laguerre_gaussian
from jaxband._estimators.lattice import monomials
from jaxband._xla import linalg, spectra
from jaxband._xla.control import compiled

RNG = np.random.default_rng(0)
SQUARE, WIDE = RNG.normal(size=(5, 3, 3)) + 4 * np.eye(3), RNG.normal(size=(3, 20))
RULES = {
    "inverse": (linalg.inverse, SQUARE),
    "root": (linalg.safe_sqrt, 1 + WIDE**2),
    "inverse of two": (linalg.inverse, SQUARE[:, :2, :2]),
    "largest eigenvalue": (lambda a: spectra.largest_eigenvalue(a + a.mT), SQUARE),
    "monomials": (lambda m, p: monomials(list(m), list(p)), WIDE[:2], WIDE[1:]),
    "profile": (lambda s: laguerre_gaussian(2, 1.5, s), WIDE**2),
}


@pytest.mark.core
@pytest.mark.parametrize("name", RULES)
def test_derivative_rules_equal_differences_in_both_modes(x64, name):
    function, *arguments = RULES[name]
    check_grads(compiled(function), arguments, order=1)


def test_inverse_of_two_does_not_feel_the_units():
    units = np.array([1e15, 1e-15])
    for matrix in ([[2.0, 0.7], [0.7, 1.0]], [[2.0, 0.0], [-3.0, 1.0]]):
        for scale in (np.outer(units, units), 1e30, 1e-30):
            inverse = compiled(linalg.inverse)(jnp.asarray(scale * np.array(matrix)))
            np.testing.assert_allclose(np.asarray(inverse) * scale, np.linalg.inv(matrix), 1e-6)


@pytest.mark.core
@pytest.mark.parametrize("size", [1, 2, 3, 5, 12])
def test_eigenvalues_equal_lapacks_at_low_rank_ties_and_any_scale(size):
    roots = np.random.default_rng(size).normal(size=(40, size, size))
    full, low = roots + roots.mT, roots[..., :1] @ roots[..., :1].mT
    ties = np.stack([np.eye(size), np.ones((size, size)), np.zeros((size, size))])
    matrices = np.concatenate([full, low, 1e-25 * full, 1e25 * low, ties]).astype(np.float32)
    values, vectors = (np.asarray(part, float) for part in compiled(spectra.eigh)(matrices))
    tolerance = 2e-6 * size * np.abs(matrices).max(axis=(1, 2))[:, None].astype(float)
    assert np.all(np.abs(np.sort(values) - np.linalg.eigvalsh(matrices.astype(float))) <= tolerance)
    rebuilt = (vectors * values[:, None]) @ vectors.mT
    assert np.all(np.abs(rebuilt - matrices) <= tolerance[..., None])


@pytest.mark.parametrize(("defect", "allowed"), [(0, 2e-4), (2e-3, 2e-2)])
def test_factor_of_a_smooth_process_even_if_rounding_left_it_indefinite(defect, allowed):
    times = np.linspace(0, 3, 128)
    covariance = np.exp(-((times - times[:, None]) ** 2)) - defect * np.eye(128)
    factor = np.asarray(compiled(linalg.low_rank_cholesky)(covariance.astype(np.float32)))
    np.testing.assert_allclose(factor @ factor.T, covariance, atol=allowed)


@pytest.mark.parametrize("axis", [None, 0, -1])
def test_largest_has_the_value_and_derivative_of_the_largest_entry(axis):
    values, changes = np.random.default_rng(0).normal(size=(2, 5, 7)).astype(np.float32)
    found, slope = jax.jvp(lambda v: linalg.largest(v, axis), (values,), (changes,))
    np.testing.assert_array_equal(found, values.max(axis))
    np.testing.assert_array_equal(
        slope, np.sum(changes * (values == values.max(axis, keepdims=True)), axis)
    )
