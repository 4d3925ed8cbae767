"""What the theme needs: colours for code, tables that scroll, and no use of the network."""

import re

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from pygments.formatters import HtmlFormatter

LOG = get_plugin_logger("jaxband")
REMOTE = re.compile(r'<(?:script|link|img)\b[^>]*?(?:src|href)="((?:\w+:)?//[^"]*)')


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the colours of highlighted code."""
    rules = HtmlFormatter(style="default").get_token_style_defs(".highlight")
    files.append(File.generated(config, "highlight.css", content="\n".join(rules)))
    return files


def on_page_content(content: str, **_: object) -> str:
    """Put each table in a box, which scrolls if the table is wider than the screen."""
    return re.sub(r"(?s)<table>.*?</table>", r'<div class="table">\g<0></div>', content)


def on_post_page(output: str, page: Page, **_: object) -> None:
    """A page that would load anything from the network fails the build."""
    for address in REMOTE.findall(output):
        LOG.warning(f"{page.file.src_uri} loads {address}")
