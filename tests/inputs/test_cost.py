"""What the checks of the input add to a caller's compiled program."""

import jax
import numpy as np

from jaxband._inputs.data import as_checked
from tests.helpers import sample


def test_a_gradient_in_the_weights_spends_few_kernels_on_checks(optimized):
    def mean(weights):
        checked = as_checked(sample(), {"weights": weights}, "auto")
        rows = checked.dataset.sample
        return (rows.points * rows.weights[:, None]).sum(), (checked.dataset, checked.symptoms)

    program = jax.jit(jax.value_and_grad(mean, has_aux=True)).lower(np.ones(2000, np.float32))
    assert program.compile().as_text().count(" fusion(") <= 100
