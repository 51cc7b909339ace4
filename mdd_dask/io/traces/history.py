"""How a result was made, as text in its trace file.

SEG-Y holds it in the textual header. SU has none, so there it runs through bytes 225-232 of the
first traces, which that format leaves free.
"""

import re
from collections.abc import Mapping

import numpy as np

from mdd_dask.io.common.records import read_bytes
from mdd_dask.io.traces.layout import TraceFile

# What is stated, and the most lines that it may take.
_LINES = {"VERDICT": 6, "SUPPORTS": 2, "INPUTS": 7, "OPTIONS": 7, "SOLVED": 2, "VERSION": 1}
_WIDTH, _MORE = 76, "+"
_IN_SU = slice(224, 232)
_SU_BYTES = _IN_SU.stop - _IN_SU.start


def lines(history: Mapping[str, str]) -> list[str]:
    """Return lines of plain ASCII. One that begins with a plus continues the one before."""
    found = []
    for name, most in _LINES.items():
        if text := history.get(name.lower()):
            text = re.sub("[^ -~]", "?", f"{name}: {text}")
            room = most * (_WIDTH - 1)
            text = text if len(text) <= room else f"{text[: room // 2 - 3]}...{text[-room // 2 :]}"
            runs = re.findall(f".{{1,{_WIDTH - 1}}}", text)
            found += [runs[0], *(_MORE + run for run in runs[1:])]
    return found


def write_su(traces: np.ndarray, first: int, history: Mapping[str, str]) -> None:
    """Put their share of the text into (trace, byte) `traces`, which are numbered from `first`."""
    text = "\n".join(lines(history)).encode()[first * _SU_BYTES :][: len(traces) * _SU_BYTES]
    runs = np.frombuffer(text + bytes(-len(text) % _SU_BYTES), np.uint8).reshape(-1, _SU_BYTES)
    traces[: len(runs), _IN_SU] = runs


def read(file: TraceFile) -> dict[str, str]:
    """Return what a file of ours states."""
    if file.kind == "segy":
        text = read_bytes(file.location, 0, 3200).decode("cp037")
        found = [text[start + 4 : start + 80] for start in range(0, len(text), 80)]
    else:
        count = min(file.traces, sum(_LINES.values()) * (_WIDTH + 1) // _SU_BYTES + 1)
        content = np.frombuffer(read_bytes(file.location, 0, count * file.stride), np.uint8)
        text = content.reshape(count, -1)[:, _IN_SU].tobytes().split(b"\0")[0].decode("latin-1")
        found = text.split("\n")
    joined = "".join(
        line[1:].ljust(_WIDTH - 1)
        if line.startswith(_MORE)
        else f"\n{line:{_WIDTH - 1}.{_WIDTH - 1}}"
        for line in found
    )
    pairs = (line.partition(": ") for line in joined.split("\n"))
    return {name.lower(): value.rstrip() for name, _, value in pairs if name in _LINES}
