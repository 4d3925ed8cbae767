"""Adds the pages at the top level and the notebooks to the site.

Nothing is executed. Notebooks are shown with the outputs that they store.
"""

import base64
import html
import json
import pathlib
import re
from collections.abc import Iterator

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = pathlib.Path(__file__).parents[2]
#: Files outside `docs`, and their names on the site.
TOP_LEVEL = {
    "README.md": "index.md",
    "CHANGELOG.md": "CHANGELOG.md",
    "CONTRIBUTING.md": "CONTRIBUTING.md",
}
#: Cells with these tags are the same in every notebook, and are folded away under these titles.
FOLDED = {"setup": "Set-up, for Colab", "gpu": "With a GPU: check it against the CPU"}
LINK = re.compile(r"(?<=\]\()(?!#|\w+:)[^)\s]+")
OUTSIDE = re.compile(r"^((?:\.\./)*)\.\./(notebooks/\w+|CHANGELOG|CONTRIBUTING)\.(?:ipynb|md)")


def _site_links(markdown: str) -> str:
    """Links that work in the repository, made to work where `docs` is the root of a site."""

    def moved(link: re.Match[str]) -> str:
        return re.sub(r"^(\.\./)?docs/", r"\1", link[0]).replace(".ipynb", ".md")

    return LINK.sub(moved, markdown)


def _cell(cell: dict, picture_names: Iterator[str], pictures: dict[str, bytes]) -> str:
    """One cell as Markdown. Its pictures are added to `pictures`."""
    source = "".join(cell["source"])
    if cell["cell_type"] == "markdown":
        return _site_links(source)
    parts = [f"```python\n{source}\n```"]
    for tag in FOLDED.keys() & cell["metadata"].get("tags", []):
        return f'??? note "{FOLDED[tag]}"\n\n' + re.sub(r"(?m)^", "    ", parts[0])
    for output in cell["outputs"]:
        data = output.get("data", {})
        if "image/png" in data:
            name = next(picture_names)
            pictures[name] = base64.b64decode("".join(data["image/png"]))
            parts.append(f"![{cell['metadata']['alt']}]({name})")
        else:
            kind = "warning" if output.get("name") == "stderr" else "printed"
            text = html.escape("".join(output.get("text") or data["text/plain"]).rstrip())
            parts.append(f'<pre class="output {kind}">{text}</pre>')
    return "\n\n".join(parts)


def _notebook(path: pathlib.Path, config: MkDocsConfig) -> Iterator[File]:
    """A notebook's page, its pictures, and the notebook itself to download."""
    pictures: dict[str, bytes] = {}
    names = (f"{path.stem}_{number}.png" for number in range(1, 100))
    parts = [_cell(cell, names, pictures) for cell in json.loads(path.read_text("utf-8"))["cells"]]
    parts.insert(1, f"[Download this notebook]({path.name}){{download={path.name}}}")
    contents = {f"{path.stem}.md": "\n\n".join(parts).encode(), path.name: path.read_bytes()}
    for name, content in (contents | pictures).items():
        yield File.generated(config, f"notebooks/{name}", content=content)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages that lie outside `docs`."""
    for name, page in TOP_LEVEL.items():
        text = _site_links((ROOT / name).read_text("utf-8"))
        files.append(File.generated(config, page, content=text))
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        for file in _notebook(path, config):
            files.append(file)
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point links that leave `docs` at the pages that were added for them."""
    if page.file.generated_by:
        return markdown
    return LINK.sub(lambda link: OUTSIDE.sub(r"\1\2.md", link[0]), markdown)
