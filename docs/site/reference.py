"""Builds the API reference from its tables.

Each row of the table in docs/api.md is a topic, with a page under docs/api. Each row of that page's
table is a name, and a comment after the name lists the members to show:

    | `Band` <!-- contains to_table --> | What it holds |

The docstrings are appended to the page in that order, each with a link to its source.
"""

import functools
import json
import pathlib
import re

import griffe
import pygments
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from pygments.formatters import HtmlFormatter
from pygments.lexers import PythonLexer

ROOT = pathlib.Path(__file__).parents[2]
TOPIC = re.compile(r"(?m)^\| \[(.+?)\]\((api/\w+\.md)\)")
NAME = re.compile(r"(?m)^\| (`(?:jaxband\.)?([\w.]+)`)(?: <!--(.*?)-->)?")
HEADING = re.compile(r'<h\d id="jaxband\.([\w.]+)" class="doc doc-heading">')
LISTING = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{name}</title>
<link rel="icon" href="data:,">
<link rel="stylesheet" href="{up}style.css">
<link rel="stylesheet" href="{up}highlight.css">
<header><a class="name" href="{up}index.html">jaxband</a><a href="{up}api.html">API</a></header>
<main class="listing"><h3>{name}</h3>{code}</main>
</html>
"""


@functools.cache
def _package() -> griffe.Object | griffe.Alias:
    return griffe.load("jaxband", search_paths=[ROOT])


def on_config(config: MkDocsConfig) -> MkDocsConfig:
    """List the topics in the section "API" of the contents."""
    _package.cache_clear()  # `mkdocs serve` builds again when the source changes
    topics = TOPIC.findall((ROOT / "docs" / "api.md").read_text("utf-8"))
    (section,) = (entry["API"] for entry in config.nav if "API" in entry)
    section += [{title: page} for title, page in topics]
    return config


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add a listing of each source file, with an anchor at each line."""
    formatter = HtmlFormatter(linespans="line", linenos="inline")
    for path in sorted(ROOT.glob("jaxband/**/*.py")):
        name = path.relative_to(ROOT).as_posix()
        code = pygments.highlight(path.read_text("utf-8"), PythonLexer(stripnl=False), formatter)
        up = "../" * (name.count("/") + 1)
        listing = LISTING.format(name=name, up=up, code=code)
        files.append(File.generated(config, f"source/{name}.html", content=listing))
    return files


def _directive(name: str, members: list[str]) -> str:
    """What asks mkdocstrings for one name's docstring."""
    options = {
        "members": members or False,
        "inherited_members": members,
        "merge_init_into_class": "__init__" in members,
    }
    return f"::: jaxband.{name}\n    options: {json.dumps(options)}"


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Append the docstrings of a topic's names, and link its table to them."""
    if not page.file.src_uri.startswith("api/"):
        return markdown
    directives = [_directive(name, listed.split()) for _, name, listed in NAME.findall(markdown)]
    linked = NAME.sub(r"| [\1](#jaxband.\2)", markdown)
    return "\n\n".join([linked, *directives])


def on_page_content(content: str, **_: object) -> str:
    """Link each docstring's heading to the line where that name is defined."""

    def with_source(heading: re.Match[str]) -> str:
        found = _package()[heading[1]]
        defined = found.final_target if found.is_alias else found
        path = defined.filepath.relative_to(ROOT).as_posix()
        address = f"../source/{path}.html#line-{defined.lineno}"
        return f'{heading[0]}<a class="source" href="{address}">source</a>'

    return HEADING.sub(with_source, content)
