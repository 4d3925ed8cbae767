"""Series, beside JAX's own differentiation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxband._xla import taylor

X = np.array([0.3, -0.7])


def first(x):
    return 2 + jnp.sin(x[0] * x[1]) + x[0] ** 2


def second(x):
    return x[0] - jnp.cos(x[1] + 2 * x[0])


def series(function, order):
    value, gradient, hessian = function(X), jax.grad(function)(X), jax.hessian(function)(X)
    rows, columns = taylor.shape(len(X), order)
    return jnp.block([[value, gradient], [gradient[:, None], hessian]])[:rows, :columns]


OPERATIONS = {
    "product": (taylor.product, jnp.multiply),
    "quotient": (lambda a, b: taylor.quotient(b, a), lambda a, b: b / a),
    "exp": (lambda a, b: taylor.exp(b, 0.5), lambda a, b: jnp.exp(b + 0.5)),
    "limited": (lambda a, b: taylor.limited(a, 1.5), lambda a, b: a / (1 + (a / 1.5) ** 4) ** 0.25),
    "log": (lambda a, b: taylor.log(a), lambda a, b: jnp.log(a)),
    "log_sigmoid": (lambda a, b: taylor.log_sigmoid(b), lambda a, b: jax.nn.log_sigmoid(b)),
    "apply": (lambda a, b: taylor.apply(jnp.tanh, b), lambda a, b: jnp.tanh(b)),
    "plus": (lambda a, b: taylor.plus(a, 3.0), lambda a, b: a + 3),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_on_series_is_the_series_of_its_result(name):
    on_series, on_values = OPERATIONS[name]

    def both(order):
        found = on_series(series(first, order), series(second, order))
        return found, series(lambda x: on_values(first(x), second(x)), order)

    with jax.numpy_rank_promotion("allow"):
        for found, expected in jax.jit(lambda: [both(order) for order in range(3)])():
            np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)
