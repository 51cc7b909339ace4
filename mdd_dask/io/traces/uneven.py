"""Recognise a file whose traces differ in length, which would otherwise look truncated."""

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.common.records import read_bytes, read_records
from mdd_dask.io.traces.layout import TraceFile, read_word
from mdd_dask.io.traces.sample_formats import FORMATS, header_word

# So many headers in a row, each where the one before it says, are no accident.
_FOLLOWED = 4


def refuse_uneven(file: TraceFile, end: int) -> None:
    """Raise if each trace header's own count leads to the next. `file` has the first trace's."""
    if not file.samples or file.start + file.stride + file.header > end:
        return
    numbers = np.arange((end - file.start - file.header) // file.stride + 1)
    for where, raw in read_records(file.location, file.start, file.stride, file.header, numbers):
        counts = header_word(raw, (115, "u2"), file.order)
        if len(odd := np.flatnonzero(counts != file.samples)):
            number = int(numbers[where][odd[0]])
            if _leads_on(file, file.start + number * file.stride, end):
                raise InputError(
                    f"The traces of {file.location} differ in length: trace 1 has {file.samples} "
                    f"samples and trace {number + 1} has {counts[odd[0]]}. Export them with one "
                    "length, or split the file by length and name the folder."
                )
            return _refuse_slipped(file, number, end)


def _refuse_slipped(file: TraceFile, number: int, end: int) -> None:
    """Raise if the header of trace `number` and those after it lie a little off their places."""
    due, half = file.start + number * file.stride, file.stride // 2
    sampling = read_bytes(file.location, file.start + 114, 4)
    at = read_bytes(file.location, due + 114 - half, min(file.stride, end - due)).find(sampling)
    if at >= 0 and _leads_on(file, due + (slip := at - half), end):
        raise InputError(
            f"Trace {number} of {file.location} holds {abs(slip)} bytes "
            f"{'more' if slip > 0 else 'fewer'} than its header says, so all later traces are out "
            "of step. Export that file again, or leave it out."
        )


def _leads_on(file: TraceFile, at: int, end: int) -> bool:
    interval = read_bytes(file.location, file.start + 116, 2)
    for _ in range(_FOLLOWED):
        if at + file.header > end:
            return at == end
        words = read_bytes(file.location, at + 114, 4)
        if words[2:] != interval or not (count := read_word(words, file.order, 1, "H")):
            return False
        at += file.header + count * FORMATS[file.code].size
    return at <= end
