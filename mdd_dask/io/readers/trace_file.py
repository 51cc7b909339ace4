"""Recognise a SEG-Y or SU file by its content, and find where its traces lie."""

import re
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.location import Location
from mdd_dask.io.readers.records import file_size, read_bytes
from mdd_dask.io.readers.sample_formats import FORMATS, IEEE

TRACE_HEADER = 240
FILE_HEADER = 3600
_TEXT = 3200
_MOST_TEXTS = 1000
_END_TEXT = re.compile(r"\(\(\s*seg\s*:\s*endtext\s*\)\)", re.IGNORECASE)
_FOOT = 0.3048


@dataclass(frozen=True)
class TraceFile:
    """`traces` traces from byte `start`, each of `header` bytes and then `samples` samples.

    `interval` is that of the binary header in microseconds, and `metres` the unit of length.
    """

    location: Location
    kind: str
    order: str
    traces: int
    samples: int
    code: int = IEEE
    start: int = 0
    header: int = TRACE_HEADER
    revision: int = 0
    interval: float = 0
    metres: float = 1.0

    @property
    def stride(self) -> int:
        return self.header + self.samples * FORMATS[self.code].size


def open_trace_file(location: Location) -> TraceFile:
    """Return the layout that accounts for every byte of the file, or refuse the file."""
    size = file_size(location)
    head = read_bytes(location, 0, min(size, FILE_HEADER))
    su = [file for order in "<>" if (file := _as_su(location, head, size, order))]
    whole = [file for file in su if file.traces * file.stride == size]
    if len(whole) > 1:
        whole.sort(key=_oddness)
    if whole and whole[0].traces > 1:
        return whole[0]
    for order in "><":
        if len(head) == FILE_HEADER and _word(head, order, 3225, "h") in (*FORMATS, 4):
            try:
                return _as_segy(location, head, size, order)
            except InputError:
                if not any(file.traces > 1 for file in su) and not whole:
                    raise
    if whole:
        return whole[0]
    if repeating := [file for file in su if file.traces > 1]:
        raise _truncated(repeating[0], size)
    raise InputError(
        f"{location} ({size} bytes) is in no known format, or is truncated or damaged: its headers "
        "do not fit its size. Give SEG-Y, SU, .npy, .npz, .mat, NetCDF, HDF5 or Zarr, uncompressed."
    )


def _word(block: bytes, order: str, byte: int, kind: str) -> Any:
    return struct.unpack_from(order + kind, block, byte - 1)[0]


def _truncated(file: TraceFile, size: int) -> InputError:
    return InputError(
        f"{file.location} is truncated, or its headers are wrong: they give traces of "
        f"{file.samples} samples ({file.stride} bytes), but after {file.traces} whole traces "
        f"{size - file.start - file.traces * file.stride} bytes are left. Copy or export it again, "
        "with traces of one length."
    )


def _as_su(location: Location, head: bytes, size: int, order: str) -> TraceFile | None:
    """Return the file as SU, unless its second trace header contradicts the first."""
    samples = _word(head, order, 115, "H") if len(head) >= TRACE_HEADER else 0
    stride = TRACE_HEADER + 4 * samples
    if not samples or stride > size:
        return None
    if size >= 2 * stride and read_bytes(location, stride + 114, 2) != head[114:116]:
        return None
    return TraceFile(location, "su", order, size // stride, samples)


def _oddness(file: TraceFile) -> float:
    """Score a byte order for SU. The wrong one makes integers large and exponents wild."""
    trace = read_bytes(file.location, file.traces // 2 * file.stride, file.stride)
    words = [_word(trace, file.order, byte, "i") for byte in (1, 5, 9, 13, 21, 37, 73, 77, 81, 85)]
    words += [_word(trace, file.order, byte, "h") for byte in (29, 69, 71, 89, 109, 117)]
    bits = np.frombuffer(trace, file.order + "u4", offset=TRACE_HEADER)
    exponents = (bits[bits != 0] >> 23 & 255).astype(float)
    wildness = 0.0
    if len(exponents) > 1:
        wildness = np.abs(np.diff(exponents)).mean() + 50 * np.mean(np.abs(exponents - 127) > 120)
    return float(np.log2(1.0 + np.abs(words)).sum() + wildness)


def _as_segy(location: Location, head: bytes, size: int, order: str) -> TraceFile:
    def word(byte: int, kind: str) -> Any:
        return _word(head, order, byte, kind)

    if (code := word(3225, "h")) not in FORMATS:
        raise InputError(f"{location} holds fixed-point samples with gain. Export it as floats.")
    # Some little-endian writers swap the two revision bytes as if they were one number.
    major, minor = head[3500:3502] if head[3500] or order == ">" else head[3501:3499:-1]
    samples, interval, extensions, claimed, start, end = (
        word(3221, "H"),
        word(3217, "h"),
        0,
        0,
        0,
        size,
    )
    if major == 2:
        samples = word(3269, "I") or samples
        interval = word(3273, "d") if 1e-3 < word(3273, "d") < 1e9 else interval
        # This count has four bytes in revision 2.0 and two in 2.1, and writers mix them up.
        extensions = word(3507, "H") or (0 if minor else word(3507, "I"))
        claimed, start = word(3513, "Q"), word(3521, "Q")
        end -= _TEXT * max(0, word(3529, "i"))
    start = start or FILE_HEADER + _TEXT * _texts(location, size, word(3505, "h"))
    if not FILE_HEADER <= start <= end - TRACE_HEADER:
        raise InputError(
            f"{location} holds no traces: it has {size} bytes, and its headers put the first trace "
            f"at byte {start}. It is truncated or damaged: copy or export it again."
        )
    samples = samples or _word(read_bytes(location, start, TRACE_HEADER), order, 115, "H")
    if not samples:
        raise InputError(f"{location} gives no number of samples. Set bytes 3221-3222.")
    header = TRACE_HEADER * (1 + extensions)
    traces, rest = divmod(end - start, header + samples * FORMATS[code].size)
    if major == 2 and word(3529, "i") < 0 and 0 < claimed <= traces:
        traces, rest = claimed, 0
    revision, metres = major if major <= 2 else 0, _FOOT if word(3255, "h") == 2 else 1.0
    file = TraceFile(
        location, "segy", order, traces, samples, code, start, header, revision, interval, metres
    )
    if rest:
        raise _truncated(file, end)
    if claimed > traces:
        raise InputError(
            f"{location} is truncated: its header claims {claimed} traces, but it holds {traces}. "
            "Copy it again, or mend bytes 3513-3520."
        )
    return file


def _texts(location: Location, size: int, count: int) -> int:
    """Return the number of extended text headers. A count of -1 leaves it to an end mark."""
    if count != -1:
        return max(count, 0)
    texts = read_bytes(location, FILE_HEADER, min(size - FILE_HEADER, _TEXT * _MOST_TEXTS))
    marks = [_END_TEXT.search(texts.decode(encoding)) for encoding in ("latin-1", "cp037")]
    if not any(marks):
        raise InputError(
            f"The extended text headers of {location} have no end. Put their count in bytes "
            "3505-3506."
        )
    return min(mark.start() for mark in marks if mark) // _TEXT + 1
