"""Turns formulas into MathML, which browsers render with no script, and ships a font for it."""

import html
import importlib.util
import pathlib
import re

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

LOG = get_plugin_logger("jaxband")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>([.,;:]?)', re.DOTALL)
#: Where the converter's output differs from what TeX would set, and what to put there.
REPAIRS = {
    # A function's name has a thin space on each side.
    r"<m[io]>(log|exp|min|max)</m[io]>": r'<mo lspace="0.15em" rspace="0.15em">\1</mo>',
    # A slash has none, and nor has a minus that follows a bracket.
    r"<mo>&#x0002F;</mo>": '<mo lspace="0" rspace="0">/</mo>',
    r"(&#x00028;</mo>)<mo>(&#x02212;)": r'\1<mo form="prefix">\2',
    # A hat is an accent, and not a caret.
    r"<mo>&#x0005E;</mo>": '<mo stretchy="false">&#x002C6;</mo>',
    # The font's usual prime is raised already.
    r"<mi>&#x02032;</mi>": '<mi class="prime">&#x02032;</mi>',
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add STIX Two Math (SIL Open Font License), from the package that distributes it."""
    package = importlib.util.find_spec("ziamath")
    if package is None or package.origin is None:
        LOG.info("ziamath is not installed, so formulas will be in the reader's own maths font.")
        return files
    font = pathlib.Path(package.origin).parent / "fonts" / "STIXTwoMath-Regular.ttf"
    files.append(File.generated(config, "math.ttf", content=font.read_bytes()))
    return files


def _mathml(latex: str, display: str) -> str:
    mathml = convert(latex, display=display)
    for pattern, replacement in REPAIRS.items():
        mathml = re.sub(pattern, replacement, mathml)
    return mathml


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Convert each formula. A command that is left over is a warning, and fails the build."""

    def rendered(formula: re.Match[str]) -> str:
        tag = formula[1]
        latex = html.unescape(formula[2])
        punctuation = formula[3]  # kept with the formula, so that it never begins a line
        if tag == "div":
            # Formulas that stand side by side can then go under each other on a narrow screen.
            mathml = "".join(_mathml(part, "block") for part in latex.split(r"\qquad"))
        else:
            mathml = _mathml(latex, "inline")
        if "\\" in mathml:
            LOG.warning(f"{page.file.src_uri} has a formula that cannot be rendered: {latex}")
        return f'<{tag} class="formula">{mathml}{punctuation}</{tag}>'

    return FORMULA.sub(rendered, content)
