"""The mark by which a SEG-Y or SU file is known as ours, and as the output of one job.

SEG-Y revision 1 leaves only bytes 233-240 of a trace header free, and SU has no file header. So
each trace holds `MDD`, the version 2 and one half of the job, in turns. Version 1 holds `MDDDASK`,
its version and the whole job in bytes 225-240.
"""

import numpy as np

from mdd_dask.io.common.records import file_size, read_bytes
from mdd_dask.io.location import Location
from mdd_dask.io.traces.layout import FILE_HEADER, TRACE_HEADER

_MARK, _MARK_AT = b"MDD\x02", 232
_FIRST_MARK, _FIRST_MARK_AT = b"MDDDASK", 224
_SAMPLES, _TRACE_ID = slice(114, 116), slice(28, 30)
LIVE, DEAD = 1, 2
TITLE = "REFLECTION RESPONSE FROM MULTIDIMENSIONAL DECONVOLUTION, WRITTEN BY MDD-DASK"


def sign(traces: np.ndarray, first: int, job: str) -> None:
    """Sign the (trace, byte) `traces`, of which the first is number `first` in its file."""
    halves = [list(_MARK + bytes.fromhex(half)) for half in (job[:8], job[8:])]
    for turn in (0, 1):
        traces[turn::2, _MARK_AT:TRACE_HEADER] = halves[(first + turn) % 2]


def unsign(headers: np.ndarray) -> None:
    """Take our signature from (trace, byte) `headers`, and the name that revision 2 has there."""
    for mark in (_MARK, *("SEG0".encode(code) for code in ("ascii", "cp037"))):
        headers[
            (headers[:, _MARK_AT : _MARK_AT + len(mark)] == list(mark)).all(axis=1), _MARK_AT:
        ] = 0


def read_job(location: Location) -> str | None:
    """Return the job of a file of ours, or None for any other.

    One trace tells its first half, and a file that was cut off before that tells nothing.
    """
    if (first := _first_header(location)) is None:
        return None
    start, header = first
    if header.startswith(_FIRST_MARK, _FIRST_MARK_AT):
        return header[-8:].hex()
    return header[-4:].hex() + _second_half(location, start, header[_SAMPLES]) if header else ""


def holds_gathers(location: Location) -> bool:
    """Return whether a file, whole or not, is ours and no record of a sensor, which we sign too."""
    first = _first_header(location)
    # In either byte order.
    return first is not None and sum(first[1][_TRACE_ID]) <= DEAD


def _first_header(location: Location) -> tuple[int, bytes] | None:
    """Return the place and the bytes of the first trace header of a file of ours."""
    head = read_bytes(location, 0, FILE_HEADER + TRACE_HEADER)
    for start in (0, FILE_HEADER):
        header = head[start : start + TRACE_HEADER]
        if len(header) < TRACE_HEADER:
            return (start, b"") if head.startswith(TITLE.encode("cp037"), 4) else None
        if header.startswith(_FIRST_MARK, _FIRST_MARK_AT) or header.startswith(_MARK, _MARK_AT):
            return start, header
    return None


def _second_half(location: Location, start: int, samples: bytes) -> str:
    size = file_size(location)
    # In the wrong byte order the count can lead to a later trace, so the nearer place comes first.
    for count in sorted({int.from_bytes(samples, "little"), int.from_bytes(samples, "big")}):
        second = start + TRACE_HEADER + 4 * count
        if second + TRACE_HEADER <= size:
            header = read_bytes(location, second, TRACE_HEADER)
            if header.startswith(_MARK, _MARK_AT):
                return header[-4:].hex()
    return ""
