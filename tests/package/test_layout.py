import re
import subprocess
import sys

import pytest

from tests.helpers import ROOT

STAGES = [
    "_base",
    "_inputs",
    "_density",
    "_flow",
    "_draws",
    "_bands",
    "_tuning",
    "_clusters",
    "_plots",
]


@pytest.mark.parametrize("stage", STAGES)
def test_imports_go_one_way(stage):
    text = "".join(path.read_text() for path in (ROOT / "jaxband" / stage).glob("*.py"))
    assert set(re.findall(r"from jaxband\.(\w+)", text)) <= set(STAGES[: STAGES.index(stage) + 1])


@pytest.mark.core
def test_import_changes_no_setting_starts_no_device_and_needs_no_matplotlib():
    script = """
import sys, jax, diffrax, optax, chex
before = dict(jax.config.values)
import jaxband
assert dict(jax.config.values) == before and "matplotlib" not in sys.modules
jax.config.update("jax_num_cpu_devices", 3)  # refused once a back end has started
"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)
