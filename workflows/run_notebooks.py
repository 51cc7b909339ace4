"""Run the notebooks and store them with small figures, so that they can be read without running.

    python workflows/run_notebooks.py [NOTEBOOK ...]

Needs the `test` extra.
"""

import base64
import io
import os
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import nbclient
import nbformat
from PIL import Image

_WIDTH, _COLOURS = 820, 24


def _shrunk(png: str) -> str:
    image, buffer = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    image.thumbnail((_WIDTH, _WIDTH))
    image.quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(buffer, "png", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def _kept(output: Any) -> Any:
    """Return an output without what belongs to this machine: its folders, ports and progress."""
    data = output.get("data", {})
    if "image/png" in data:
        output["data"] = {"image/png": _shrunk(data["image/png"])}
    elif "text/plain" in data:
        output["data"] = {"text/plain": data["text/plain"]}
    elif "text" in output:
        output["text"] = re.sub(
            re.escape(tempfile.gettempdir()) + r"[/\\]\w+[/\\]", "", output["text"]
        )
    local = "127.0.0.1" in data.get("text/plain", "") or output.get("name") == "stderr"
    return None if local else output


def main() -> None:
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    everyone = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
    for path in list(map(Path, sys.argv[1:])) or everyone:
        notebook = nbformat.read(path, as_version=4)
        with tempfile.TemporaryDirectory() as folder:
            nbclient.execute(notebook, cwd=folder, record_timing=False)
        for cell in notebook.cells:
            if "outputs" in cell:
                cell["outputs"] = list(filter(None, map(_kept, cell["outputs"])))
        notebook.metadata.pop("language_info", None)
        nbformat.write(notebook, path)
        print(f"{path.name}: {path.stat().st_size / 1e3:.0f} kB")


if __name__ == "__main__":
    main()
