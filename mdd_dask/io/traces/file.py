"""Recognise a SEG-Y or SU file by its content, and find where its traces lie."""

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.common.records import file_size, read_bytes
from mdd_dask.io.location import Location
from mdd_dask.io.traces.layout import FILE_HEADER, TRACE_HEADER, TraceFile, read_word, truncated
from mdd_dask.io.traces.sample_formats import FORMATS, wildness
from mdd_dask.io.traces.segy import as_segy
from mdd_dask.io.traces.uneven import refuse_uneven
from mdd_dask.options.reading import option

_TAPE_LABEL = 128
_CODES = (*FORMATS, 4)
# Offset, signature, what it marks, and what unpacks that.
_PACKED = (
    (0, b"\x1f\x8b\x08", "compressed with gzip", "gunzip"),
    (0, b"BZh", "compressed with bzip2", "bunzip2"),
    (0, b"\xfd7zXZ\x00", "compressed with xz", "unxz"),
    (0, b"\x28\xb5\x2f\xfd", "compressed with Zstandard", "unzstd"),
    (0, b"7z\xbc\xaf\x27\x1c", "a 7-Zip archive", "7z x"),
    (0, b"PK\x03\x04", "a zip archive", "unzip"),
    (257, b"ustar", "a tar archive", "tar xf"),
)


def open_trace_file(location: Location, code: int | None = None) -> TraceFile:
    """Return the layout that accounts for every byte of the file, or refuse the file.

    `code` overrules the format code of a SEG-Y file.
    """
    size = file_size(location)
    head = read_bytes(location, 0, min(size, _TAPE_LABEL + FILE_HEADER))
    su = [file for order in "<>" if (file := _as_su(location, head, size, order))]
    whole = [file for file in su if file.traces * file.stride == size]
    if len(whole) > 1:
        whole.sort(key=_oddness)
    if whole and whole[0].traces > 1:
        return whole[0]
    starts = [(at, order) for at in (0, _TAPE_LABEL) for order in "><" if at + FILE_HEADER <= size]
    coded = [
        (at, order) for at, order in starts if read_word(head, order, at + 3225, "h") in _CODES
    ]
    errors = []
    for at, order in coded or (starts if code else []):
        try:
            return as_segy(location, head[at:], at, size, order, code)
        except InputError as error:
            errors.append(error)
    if whole:
        return whole[0]
    _refuse_packed(location, head)
    for order in "<>" if size > TRACE_HEADER else ():
        refuse_uneven(TraceFile(location, "su", order, 0, read_word(head, order, 115, "H")), size)
    if repeating := [file for file in su if file.traces > 1]:
        raise truncated(repeating[0], size)
    if coded:
        raise errors[0]
    raise InputError(
        f"{location} ({size} bytes) is in no known format, or is truncated or damaged: its headers "
        "do not fit its size. Give SEG-Y, SU, .npy, .npz, .mat, NetCDF, HDF5 or Zarr, "
        f"uncompressed. SEG-Y without a format code needs {option('sample_format')}."
    )


def _refuse_packed(location: Location, head: bytes) -> None:
    for at, mark, what, command in _PACKED:
        if head.startswith(mark, at):
            raise InputError(
                f"{location} is {what}, and traces cannot be picked out of that. Unpack it first, "
                f"as with `{command}`."
            )


def _as_su(location: Location, head: bytes, size: int, order: str) -> TraceFile | None:
    """Return the file as SU, unless its second trace header contradicts the first."""
    samples = read_word(head, order, 115, "H") if len(head) >= TRACE_HEADER else 0
    stride = TRACE_HEADER + 4 * samples
    if not samples or stride > size:
        return None
    if size >= 2 * stride and read_bytes(location, stride + 114, 2) != head[114:116]:
        return None
    return TraceFile(location, "su", order, size // stride, samples)


def _oddness(file: TraceFile) -> float:
    """Score a byte order for SU. The wrong one makes integers large and exponents wild."""
    trace = read_bytes(file.location, file.traces // 2 * file.stride, file.stride)
    words = [
        read_word(trace, file.order, byte, "i") for byte in (1, 5, 9, 13, 21, 37, 73, 77, 81, 85)
    ]
    words += [read_word(trace, file.order, byte, "h") for byte in (29, 69, 71, 89, 109, 117)]
    bits = np.frombuffer(trace, file.order + "u4", offset=TRACE_HEADER)
    # The samples may have the other order, so they only break a tie between the headers.
    samples = min(wildness(bits), wildness(bits.byteswap()) + 10)
    return float(np.log2(1.0 + np.abs(words)).sum() + samples)
