"""Every example that a reader sees is run."""

import doctest
import json
import re

import jax
import pytest
from matplotlib import pyplot

import jaxband as jb
from jaxband.__main__ import main
from tests.helpers import ROOT, quiet

pytestmark = quiet
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]


def run(blocks, name, request):
    assert blocks
    if "clusters" in name or "adaptive" in name:
        request.getfixturevalue("optimized")
    namespace = {}
    with jax.numpy_rank_promotion("allow"):
        for block in blocks:
            exec(compile(block, name, "exec"), namespace)
    pyplot.close("all")
    return namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, request):
    run(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL), page.name, request)


@pytest.mark.parametrize(
    "notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem
)
def test_notebook(notebook, monkeypatch, request):
    monkeypatch.setenv("JAXBAND_QUICK", "1")
    cells = json.loads(notebook.read_text())["cells"]
    namespace = run(
        ["".join(c["source"]) for c in cells if c["cell_type"] == "code"], notebook.name, request
    )
    assert all(value.ok for value in namespace.values() if isinstance(value, jb.Band))


@pytest.mark.parametrize(
    "name", [name for name in jb.__all__ if ">>>" in (getattr(jb, name).__doc__ or "")]
)
def test_docstring(name):
    example = doctest.DocTestParser().get_doctest(
        getattr(jb, name).__doc__, {"jax": jax, "jb": jb}, name, None, 0
    )
    assert doctest.DocTestRunner().run(example).failed == 0


def test_reference_covers_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in jb.__all__ if not re.search(rf"`{name}\b", page)] == []


def test_demo_prints_the_band_and_saves_its_picture(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["jaxband", str(tmp_path / "band.png")])
    main()
    assert re.search(r"status +ok", capsys.readouterr().out)
    assert pyplot.imread(tmp_path / "band.png").std() > 0.05
