"""How a result was made, as text in its trace file.

SEG-Y holds it in the textual header. SU has none, so there it runs through bytes 225-232 of the
first traces, which that format leaves free.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mdd_dask.io.common.records import read_bytes
from mdd_dask.io.traces.layout import TraceFile

# What is stated, and the most lines that it may take.
_LINES = {
    "GATHERS": 1,
    "VERDICT": 6,
    "SUPPORTS": 2,
    "WAVELET": 3,
    "INPUTS": 7,
    "OPTIONS": 7,
    "SOLVED": 2,
    "VERSION": 1,
}
_WIDTH, _MORE = 76, "+"
_IN_SU = slice(224, 232)
_SU_BYTES = _IN_SU.stop - _IN_SU.start


def of_result(attributes: Mapping[str, Any]) -> dict[str, str]:
    """Return what is left of the source in a result, and which gathers of a pair it is."""
    said = ["source signature and source ghost are removed"]
    said += [attributes.get("wavelet", "shaped" if attributes.get("shaped") else "zero phase")]
    said += [f"band-pass {attributes['bandpass']} Hz"] if "bandpass" in attributes else []
    pair = {"gathers": f"time-lapse {attributes['variable']}"} if "variable" in attributes else {}
    return {"wavelet": "; ".join(said)} | pair


def lines(history: Mapping[str, str], room: int = sum(_LINES.values())) -> list[str]:
    """Return at most `room` lines of ASCII. One that begins with a plus continues another."""
    said = {name: history.get(name.lower()) for name in _LINES}
    texts = {name: re.sub("[^ -~]", "?", f"{name}: {each}") for name, each in said.items() if each}
    most = {name: min(_LINES[name], -(-len(text) // (_WIDTH - 1))) for name, text in texts.items()}
    while sum(most.values()) > max(room, len(most)):
        most[max(reversed(most), key=most.__getitem__)] -= 1
    found = []
    for name, text in texts.items():
        if len(text) > (fits := most[name] * (_WIDTH - 1)):
            text = f"{text[: fits // 2 - 3]}...{text[-fits // 2 :]}"
        runs = re.findall(f".{{1,{_WIDTH - 1}}}", text)
        found += [runs[0], *(_MORE + run for run in runs[1:])]
    return found


def write_su(traces: np.ndarray, first: int, history: Mapping[str, str]) -> None:
    """Put their share of the text into (trace, byte) `traces`, which are numbered from `first`."""
    text = "\n".join(lines(history)).encode()[first * _SU_BYTES :][: len(traces) * _SU_BYTES]
    runs = np.frombuffer(text + bytes(-len(text) % _SU_BYTES), np.uint8).reshape(-1, _SU_BYTES)
    traces[:, _IN_SU] = 0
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
