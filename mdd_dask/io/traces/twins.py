"""Find the header word that tells apart the traces of one source and receiver."""

import numpy as np

from mdd_dask.io.common.records import read_records
from mdd_dask.io.traces.headers import Headers
from mdd_dask.io.traces.layout import TRACE_HEADER
from mdd_dask.io.traces.sample_formats import header_word
from mdd_dask.survey.clusters import spread

_STATIONS, _MOST_COMPONENTS = 7, 8
# Codes are small numbers, and lie more often in the free end of the header than before it.
_LARGEST_CODE = 255
_PLACES = [
    *((byte, "i2") for byte in (*range(181, TRACE_HEADER, 2), *range(1, 181, 2))),
    *((byte, "u1") for byte in range(1, TRACE_HEADER + 1)),
]


def telling_word(scans: list[Headers]) -> str | None:
    """Return the place of a word that counts the twins alike at most of a few stations."""
    groups = [_twins(scans, *station) for station in _stations(scans)]
    groups = [raw for raw in groups if 1 < len(raw) <= _MOST_COMPONENTS]
    for byte, kind in _PLACES if len(groups) > 2 else ():
        codes = [sorted(header_word(g, (byte, kind), scans[0].file.order).tolist()) for g in groups]
        usual = max(codes, key=codes.count)
        small = usual[0] >= 0 and usual[-1] <= _LARGEST_CODE
        if small and len(set(usual)) == len(usual) and codes.count(usual) > max(2, len(codes) / 2):
            return str(byte) if kind == "i2" else f"{byte}:{kind}"
    return None


def _stations(scans: list[Headers]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the source and the receiver of a few traces, whatever the order of the files."""
    draw = np.random.default_rng(0).integers
    files = [scans[n] for n in np.resize(spread(len(scans), _STATIONS), _STATIONS)]
    picks = [(each, draw(len(each.numbers))) for each in files]
    return [(each.sources[n], each.receivers[n]) for each, n in picks]


def _twins(scans: list[Headers], source: np.ndarray, receiver: np.ndarray) -> np.ndarray:
    """Return the (trace, byte) headers of the first traces that lie there."""
    found = []
    for each in scans:
        there = ((each.sources == source) & (each.receivers == receiver)).all(axis=1)
        numbers, file = each.numbers[there][: _MOST_COMPONENTS + 1], each.file
        pieces = read_records(file.location, file.start, file.stride, TRACE_HEADER, numbers)
        found += [raw.copy() for _, raw in pieces]
    return np.concatenate(found)
