"""Draw the pictures of the manual into docs/pictures, by the commands of its guides.

python workflows/manual_pictures.py          # all, in about a minute
python workflows/manual_pictures.py line     # some of them
"""

import base64
import contextlib
import re
import shlex
import sys
import tempfile
from pathlib import Path

import numpy as np
from dask.utils import key_split
from distributed import Client, get_task_stream
from matplotlib import colormaps
from matplotlib.figure import Figure
from PIL import Image

import mdd_dask
from mdd_dask import cli

DOCS = Path(__file__).resolve().parents[1] / "docs"


def follow(guide: str) -> None:
    """Run the first commands of a guide."""
    block = re.findall(r"```sh\n(.*?)```", (DOCS / guide).read_text(), re.DOTALL)[0]
    for line in block.splitlines():
        if cli.main(shlex.split(line, comments=True)[1:]):
            sys.exit(f"{guide}: {line} failed")


def from_report(report: str, heading: str) -> str:
    (data,) = re.findall(f'alt="{heading}" src="[^,]*,([^"]*)"', Path(report).read_text())
    Path("part.png").write_bytes(base64.b64decode(data))
    return "part.png"


def nodes() -> str:
    follow("nodes.md")
    return from_report("out.html", "Inline stack")


def timelapse() -> str:
    follow("timelapse.md")
    return from_report("pair.html", "Inline difference stack")


def line() -> str:
    follow("line.md")
    return "separation.png"


def separated() -> str:
    cli.main(["demo"])
    return "mdd-dask-demo.png"


def cluster() -> str:
    """Draw the task stream that the dashboard shows."""
    cli.main(["synth", "nodes", "--model", "rolling", "--receivers", "3x2"])
    how = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with Client(**how), get_task_stream() as stream:
        mdd_dask.compute(mdd_dask.deconvolve("nodes", fields="pz", gathers_at="shots"))
    tasks = sorted(
        (span["start"], span["stop"], key_split(task["key"]), task["worker"])
        for task in stream.data
        for span in task["startstops"]
        if span["action"] == "compute" and "finalize" not in str(task["key"])
    )
    stages, workers = (list(dict.fromkeys(task[n] for task in tasks)) for n in (2, 3))
    ax = (figure := Figure((9, 1.9), layout="constrained")).subplots()
    for stage in stages:
        own = [(workers.index(w) + 1, b - a, a - tasks[0][0]) for a, b, s, w in tasks if s == stage]
        rows, lengths, starts = zip(*own, strict=True)
        ax.barh(rows, lengths, left=starts, label=stage, edgecolor="white", linewidth=0.3)
    ax.set(xlabel="Seconds", ylabel="Worker", yticks=[1, 2])
    figure.legend(loc="outside upper center", ncols=len(stages), frameon=False)
    figure.savefig("tasks.png")
    return "tasks.png"


def palette() -> Image.Image:
    """Return greys, and tints of the lines' colours: few enough to keep the files small."""
    tints = [
        255 - s * (255 - 255 * np.array(c))
        for c in colormaps["tab10"].colors[:5]
        for s in (1, 0.6, 0.3)
    ]
    image = Image.new("P", (1, 1))
    image.putpalette(np.append(np.linspace(0, 255, 52).repeat(3), tints).astype("u1").tobytes())
    return image


PICTURES = {draw.__name__: draw for draw in (nodes, timelapse, line, separated, cluster)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PICTURES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            picture = Image.open(PICTURES[name]()).convert("RGB")
            small = picture.quantize(palette=palette(), dither=Image.Dither.NONE)
            small.save(DOCS / "pictures" / f"{name}.png", optimize=True)
