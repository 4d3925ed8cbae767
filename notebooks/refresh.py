"""Run the notebooks and store their outputs, which the manual shows.

    python notebooks/refresh.py [notebook ...]

It needs the `notebooks` extra. Read the prose afterwards: it quotes the outputs.
"""

import base64
import io
import os
import pathlib
import re
import sys

import nbformat
from nbclient import NotebookClient
from PIL import Image

HERE = pathlib.Path(__file__).parent


def small(picture: str) -> str:
    """A PNG in base 64, reduced to a palette."""
    image, buffer = Image.open(io.BytesIO(base64.b64decode(picture))), io.BytesIO()
    image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
        buffer, "png", optimize=True
    )
    return base64.b64encode(buffer.getvalue()).decode()


def refresh(path: pathlib.Path) -> None:
    """Store outputs that hold nothing of the machine that made them."""
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute()
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        tags = cell.metadata.get("tags", [])
        if "setup" in tags or "gpu" in tags:
            cell.outputs = []
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                # Python puts a file's path before a warning, and a line of the source after it.
                output.text = re.sub(r"(?m)^\S+:\d+: |^  .*\n", "", output.text)
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = small(output.data["image/png"])
    nbformat.write(notebook, path)


if __name__ == "__main__":
    os.environ["JAXBAND_QUIET"] = "1"
    for name in sys.argv[1:] or sorted(HERE.glob("*.ipynb")):
        refresh(pathlib.Path(name))
