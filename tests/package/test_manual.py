"""Every example that a reader sees is run, and every public name has one."""

import doctest
import json
import re

import jax
import numpy as np
import pytest
from matplotlib import pyplot

import jaxband as jb
from jaxband.__main__ import main
from jaxband.sklearn import ModalClustering
from tests.helpers import ROOT, quiet

pytestmark = quiet
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if "```python" in page.read_text()
]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
PUBLIC = {name: getattr(jb, name) for name in jb.__all__}
PUBLIC["sklearn.ModalClustering"] = ModalClustering


@pytest.fixture(autouse=True)
def _as_a_reader_runs_it():
    with jax.numpy_rank_promotion("allow"):
        yield
    pyplot.close("all")


def run(blocks, name, request):
    assert blocks
    if any(topic in name for topic in ("clusters", "cells", "landscape", "molecule")):
        request.getfixturevalue("optimized")
    namespace = {}
    for block in blocks:
        exec(compile(block, name, "exec"), namespace)
    return namespace


def code_cells(notebook):
    return [c for c in json.loads(notebook.read_text())["cells"] if c["cell_type"] == "code"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_page(page, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # an example may save a picture
    run(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL), page.name, request)


# What each notebook's prose concludes, as a function of the notebook's variables.
def tutorial(band, bands, doubtful, **_):
    assert band.ok and bands.ok.all() and doubtful.status == jb.Status.FEW_OBSERVATIONS
    np.testing.assert_allclose(bands.center[:, -1], [[164, 67]] * 3, atol=1)
    assert bands.radius[2].max() > 3 * bands.radius[:2].max()


def cells(clusters, real, confidence, counts, **_):
    assert len(clusters.sizes) == 7 and clusters.sizes[1] > 700
    assert real.ok and confidence.ok and real.p_values[1] < 0.001
    np.testing.assert_allclose(real.sizes, [1690, 330], atol=10)
    assert counts.loc["doubtful"].sum() == pytest.approx(110, abs=20)
    poor = counts["poorly drawn"] / counts.sum(axis=1)
    assert poor["cluster 1"] > 0.95 and 0.5 < poor["cluster 0"] < 0.6


def posterior(band, poor, path, **_):
    assert band.ok and band.contains_trace(path) and poor.radius[-1] > 10 * band.radius[-1]
    np.testing.assert_allclose([*band.center[-1], band.radius[-1]], [4.5, 0, 0.5], atol=0.1)


def wind(northerly, southerly, rare, ends, **_):
    assert northerly.ok and southerly.ok and abs(rare.center[-1, 0] - southerly.center[-1, 0]) < 1
    np.testing.assert_allclose(ends, [[262, 309, 356], [115, 186, 257]], atol=4)
    assert ends.iloc[1, 2] < ends.iloc[0, 0]
    np.testing.assert_allclose([northerly.center[-1, 1], southerly.center[-1, 1]], 14.5, atol=0.05)


def design(band, designs, crossed, sizes, budget, **_):
    assert band.ok and list(np.flatnonzero(crossed)) == [3, 4, 5, 6, 7]
    assert designs["by gradient"][6] > 2 * designs["by gradient"][0]
    for probability in designs.values():
        assert probability @ sizes == pytest.approx(budget, rel=1e-4)


def molecule(land, path, barrier, height, found, alpha, **_):
    assert land.ok and path.ok and found.ok and barrier[1] < height < barrier[2]
    np.testing.assert_allclose(land.shares.value, [0.51, 0.34, 0.15], atol=0.01)
    np.testing.assert_allclose(barrier[1:], [2.3, 3.5], atol=0.1)
    assert found.p_values[alpha] < 0.05 and found.differences.low[1, alpha] > 0


def projection(widths, **_):
    assert (widths["after"] < widths["before"]).all()


CLAIMS = {
    claim.__name__: claim
    for claim in (tutorial, cells, posterior, wind, design, molecule, projection)
}


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_notebook_runs_and_shows_what_it_says(notebook, monkeypatch, request):
    monkeypatch.setenv("JAXBAND_QUICK", "1")
    sources = ["".join(cell["source"]) for cell in code_cells(notebook)]
    CLAIMS[notebook.stem.partition("_")[2]](**run(sources, notebook.name, request))


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_stores_a_whole_run_and_nothing_of_its_machine(notebook):
    code = code_cells(notebook)
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    outputs = [output for cell in code for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for output in outputs:
        text = "".join(output.get("text") or output["data"]["text/plain"])
        assert not re.search(r"\.py\b|\w/\w+/\w|it/s", text)
        assert output.get("name") != "stderr" or text.startswith("BandWarning")


def test_stored_design_beats_two_rules_and_is_level_with_the_third():
    # The shortened run has too few studies to show it.
    (ratios,) = code_cells(ROOT / "notebooks" / "5_design.ipynb")[-2]["outputs"]
    upper_ends = re.findall(r"(?m)\d\.\d+$", "".join(ratios["data"]["text/plain"]))
    at_random, equal_numbers, along_the_line = map(float, upper_ends)
    assert max(at_random, equal_numbers) < 1 and along_the_line < 1.05


@pytest.mark.parametrize("name", PUBLIC)
def test_public_name_has_an_example_that_runs(name):
    own = PUBLIC[name].__doc__ or ""
    example = doctest.DocTestParser().get_doctest(own, {"jax": jax, "jb": jb}, name, None, 0)
    assert any(step.want for step in example.examples), "It needs an example with an output."
    assert doctest.DocTestRunner().run(example).failed == 0


def test_reference_has_one_row_for_every_public_name():
    # The site shows the docstring of each name that begins a row.
    index = (ROOT / "docs" / "api.md").read_text()
    topics = re.findall(r"(?m)^\| \[.+?\]\((api/\w+\.md)\)", index)
    pages = "".join((ROOT / "docs" / topic).read_text() for topic in topics)
    assert sorted(re.findall(r"(?m)^\| `(?:jaxband\.)?([\w.]+)`", pages)) == sorted(PUBLIC)


def test_troubleshooting_has_every_status_with_its_code():
    page = (ROOT / "docs" / "troubleshooting.md").read_text()
    listed = {name: int(code) for name, code in re.findall(r"\| `(\w+)` \| (\d+) \|", page)}
    assert listed == {status.name: status.value for status in jb.Status}


def test_package_and_citation_are_of_this_version():
    assert f'\nversion = "{jb.__version__}"\n' in (ROOT / "pyproject.toml").read_text()
    assert f"version: {jb.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"version = {{{jb.__version__}}}" in (ROOT / "docs" / "bibliography.md").read_text()


def test_demo_prints_the_band_and_saves_its_picture(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["jaxband", str(tmp_path / "band.png")])
    main()
    assert re.search(r"status +ok", capsys.readouterr().out)
    assert pyplot.imread(tmp_path / "band.png").std() > 0.05
