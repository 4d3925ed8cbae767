import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxband._estimators.kernels import laguerre_gaussian
from jaxband._estimators.lattice import monomials
from jaxband._xla import linalg, pairs
from jaxband._xla.control import compiled

RNG = np.random.default_rng(0)
SQUARE, WIDE = RNG.normal(size=(5, 3, 3)) + 4 * np.eye(3), RNG.normal(size=(3, 20))
RULES = {
    "product": (linalg.product, SQUARE, SQUARE[0]),
    "wide product": (linalg.product, SQUARE, WIDE),
    "product with a constant": (lambda b: linalg.product(jnp.asarray(SQUARE), b), SQUARE),
    "inverse": (linalg.inverse, SQUARE),
    "root": (linalg.safe_sqrt, 1 + WIDE**2),
    "copies": (lambda a: linalg.repeated(a, (2, 4)), WIDE),
    "inverse of two": (linalg.inverse, SQUARE[:, :2, :2]),
    "gram": (pairs.gram, WIDE, WIDE[0]),
    "monomials": (lambda m, p: monomials(list(m), list(p)), WIDE[:2], WIDE[1:]),
    "profile": (lambda s: laguerre_gaussian(2, 1.5, s), WIDE**2),
}
for d in (2, 5):
    z, rows, factors = (RNG.normal(size=shape) for shape in ((4, d), (d, 20), (4, 20)))
    RULES[f"distances, d = {d}"] = (pairs.half_squares, z, rows)
    RULES[f"moments, d = {d}"] = (pairs.moments, z, rows, factors)
    RULES[f"second moments, d = {d}"] = (pairs.second_moments, z, rows, factors)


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
