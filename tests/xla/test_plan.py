import jax
import numpy as np
import pytest

from jaxband._sample import layout
from jaxband._xla import plan
from jaxband._xla.control import compiled
from tests.helpers import on_cpu

pytestmark = pytest.mark.core
ON_CPU, ON_ACCELERATOR = plan.CPU.page_factor, plan.ACCELERATOR.page_factor


@jax.jit
def _inner(x):
    return x * plan.current().page_factor


@compiled
def page_factor(one):
    """That of the plan which an inner `jit`, with its own cache of traces, was traced under."""
    return _inner(one)


@on_cpu
def test_a_trace_for_one_device_does_not_serve_another(monkeypatch):
    one = np.float32(1)
    assert page_factor(one) == ON_CPU
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert page_factor(one) == ON_ACCELERATOR != ON_CPU


def test_the_plan_follows_the_arguments_and_then_the_default_device(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    cpu = jax.devices("cpu")[0]
    one = np.float32(1)
    rows = np.ones(40_000, np.float32)
    assert page_factor(jax.device_put(one)) == ON_ACCELERATOR
    assert page_factor(jax.device_put(one, cpu)) == ON_CPU
    assert layout.fill(rows, 2**16).shape[1] == plan.ACCELERATOR.block_rows
    for device in (cpu, "cpu"):
        with jax.default_device(device):
            assert page_factor(one) == ON_CPU
            assert layout.fill(rows, 2**16).shape[1] < plan.ACCELERATOR.block_rows


def test_an_export_takes_the_plan_of_the_default_device():
    # JAX traces before it reads `platforms`. Inside the function, the device need not exist.
    @jax.jit
    def for_a_gpu(one):
        with jax.default_device("gpu"):
            return page_factor(one)

    shape = jax.ShapeDtypeStruct((), np.float32)
    exported = jax.export.export(for_a_gpu, platforms=["cuda", "cpu"])(shape)
    assert exported.call(np.float32(1)) == ON_ACCELERATOR
