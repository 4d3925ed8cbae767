import ast
import inspect
import re
import subprocess
import sys

import pytest

import jaxband as jb
from tests.helpers import ROOT

STAGES = [
    "_xla",
    "_sample",
    "_estimators",
    "_flow",
    "_inputs",
    "_inference",
    "_tuning",
    "_clusters",
]
STAGES += ["_landscape", "_api", "_plots"]
SOURCES = sorted((ROOT / "jaxband").rglob("*.py"))


def test_imports_go_one_way():
    assert {path.parent.name for path in SOURCES} == {"jaxband", *STAGES}
    for number, stage in enumerate(STAGES):
        text = "".join(path.read_text() for path in SOURCES if path.parent.name == stage)
        assert set(re.findall(r"from jaxband\.(\w+)", text)) & set(STAGES[number + 1 :]) == set()


def test_no_file_uses_anothers_private_names():
    of_libraries = {"_replace", "_getframe", "_fields", "_loop", "_value"}
    for path in (*SOURCES, *ROOT.glob("tests/**/*.py"), *ROOT.glob("benchmarks/*.py")):
        used, own = set(), set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module != "jaxband":
                used |= {alias.name for alias in node.names}
            elif isinstance(node, ast.Attribute | ast.keyword):
                name = node.attr if isinstance(node, ast.Attribute) else node.arg or ""
                (own if isinstance(getattr(node, "ctx", None), ast.Store) else used).add(name)
            elif isinstance(node, ast.FunctionDef):
                own.add(node.name)
            elif isinstance(node, ast.AnnAssign):
                own.add(ast.unparse(node.target))
        assert {name for name in used - own - of_libraries if re.match("_[^_]", name)} == set(), (
            path
        )


def test_no_locals_and_no_any():
    assert [
        p.name for p in SOURCES if re.search(r"\blocals\(|import.*\bAny\b", p.read_text())
    ] == []
    for name in jb.__all__:
        if inspect.isfunction(function := getattr(jb, name)):
            assert not re.search(r"\b(Any|PyTree)\b", str(inspect.signature(function))), name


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
