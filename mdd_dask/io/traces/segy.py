"""Find the traces of a SEG-Y file from its binary header, as far as that can be trusted."""

import re
import struct
from dataclasses import replace
from typing import Any

from mdd_dask.errors import InputError
from mdd_dask.io.common.records import read_bytes
from mdd_dask.io.location import Location
from mdd_dask.io.traces.layout import FILE_HEADER, TRACE_HEADER, TraceFile, read_word, truncated
from mdd_dask.io.traces.sample_formats import FORMATS
from mdd_dask.io.traces.uneven import refuse_uneven
from mdd_dask.options.reading import option

_TEXT = 3200
_MOST_TEXTS = 1000
_END_TEXT = re.compile(r"\(\(\s*seg\s*:\s*endtext\s*\)\)", re.IGNORECASE)
_FOOT = 0.3048


def as_segy(
    location: Location, head: bytes, label: int, size: int, order: str, code: int | None
) -> TraceFile:
    """`head` is the file header, which follows `label` bytes."""

    def word(byte: int, kind: str) -> Any:
        # What one revision assigns, writers of another fill with ASCII or EBCDIC blanks.
        content = set(head[byte - 1 : byte - 1 + struct.calcsize(kind)])
        return (
            0 if byte > 3260 and content in ({0x20}, {0x40}) else read_word(head, order, byte, kind)
        )

    stated = word(3225, "h")
    if (code := code or stated) not in FORMATS:
        raise InputError(f"{location} holds fixed-point samples with gain. Export it as floats.")
    # Some little-endian writers swap the two revision bytes as if they were one number.
    major, minor = head[3500:3502] if head[3500] or order == ">" else head[3501:3499:-1]
    revision, metres = major if major <= 2 else 0, _FOOT if word(3255, "h") == 2 else 1.0
    counts, interval = [word(3221, "H"), word(3269, "I")], word(3217, "h")
    extensions, claimed, start, end = 0, 0, 0, size
    if major == 2:
        counts.reverse()
        interval = word(3273, "d") if 1e-3 < word(3273, "d") < 1e9 else interval
        # This count has four bytes in revision 2.0 and two in 2.1, and writers mix them up.
        extensions = word(3507, "H") or (0 if minor else word(3507, "I"))
        claimed, start = word(3513, "Q"), word(3521, "Q")
        end -= _TEXT * max(0, word(3529, "i"))
    header, first = TRACE_HEADER * (1 + extensions), label + FILE_HEADER
    file = TraceFile(
        location, "segy", order, 0, 0, code, 0, header, revision, interval, metres, stated
    )

    def traces_from(start: int) -> TraceFile:
        open_ended = major == 2 and word(3529, "i") < 0
        return _fit(replace(file, start=start), counts, first, end, claimed, open_ended)

    try:
        return traces_from(start or first + _TEXT * _texts(location, first, size, word(3505, "h")))
    except InputError:
        if start and label:
            return traces_from(start + label)
        if not revision and word(3505, "h"):
            # Revision 0 leaves these bytes free, though some writers count their texts there.
            return traces_from(first)
        raise


def _fit(
    file: TraceFile, counts: list[int], first: int, end: int, claimed: int, open_ended: bool
) -> TraceFile:
    """Find the number of samples, among the binary header's `counts` and the first trace's own."""
    location = file.location
    if not first <= file.start <= end - TRACE_HEADER:
        raise InputError(
            f"{location} holds no traces: it has {end} bytes, and its headers put the first trace "
            f"at byte {file.start}. It is truncated or damaged: copy or export it again."
        )
    head = read_bytes(location, file.start, min(file.header, 2 * TRACE_HEADER, end - file.start))
    own = [read_word(head, file.order, 115, "H")]
    own += [read_word(head, file.order, 377, "I")] if len(head) == 2 * TRACE_HEADER else []
    stated = counts[0] or (counts[1] if file.revision == 2 else 0)
    candidates = []
    for samples in dict.fromkeys(filter(None, [stated, *own, *counts])):
        candidate = replace(file, samples=samples, stale=stated not in (0, samples))
        candidates.append(replace(candidate, traces=(end - file.start) // candidate.stride))
    if not candidates:
        raise InputError(f"{location} gives no number of samples. Set bytes 3221-3222.")
    if open_ended and 0 < claimed <= candidates[0].traces:
        return replace(candidates[0], traces=claimed)
    fitting = [each for each in candidates if each.start + each.traces * each.stride == end]
    if fitting != candidates[:1]:
        # A stale count may fit by chance, or take two traces for one.
        sound = sorted((f for f in fitting if _repeats(f, head)), key=lambda f: f.samples)
        fitting = sound or [each for each in fitting if each is candidates[0]]
    labelled = FORMATS.get(file.stated_code, FORMATS[file.code])
    if labelled.size != FORMATS[file.code].size and not (fitting and _repeats(fitting[0], head)):
        raise InputError(
            f"{option('sample_format')} does not apply: {location} holds {labelled.name} samples. "
            "Leave it out."
        )
    if not fitting:
        refuse_uneven(replace(file, samples=own[0]), end)
        raise truncated(candidates[0], end)
    if claimed > fitting[0].traces:
        raise InputError(
            f"{location} is truncated: its header claims {claimed} traces, but it holds "
            f"{fitting[0].traces}. Copy it again, or mend bytes 3513-3520."
        )
    return fitting[0]


def _repeats(file: TraceFile, head: bytes) -> bool:
    """Return whether the second and the last trace state the sampling that `head` does."""
    starts = (file.start + n * file.stride for n in (min(1, file.traces - 1), file.traces - 1))
    return all(read_bytes(file.location, at + 114, 4) == head[114:118] for at in starts)


def _texts(location: Location, first: int, size: int, count: int) -> int:
    """Return the number of extended text headers. A count of -1 leaves it to an end mark."""
    if count != -1:
        return max(count, 0)
    texts = read_bytes(location, first, min(size - first, _TEXT * _MOST_TEXTS))
    marks = [_END_TEXT.search(texts.decode(encoding)) for encoding in ("latin-1", "cp037")]
    if not any(marks):
        raise InputError(
            f"The extended text headers of {location} have no end. Put their count in bytes "
            "3505-3506."
        )
    return min(mark.start() for mark in marks if mark) // _TEXT + 1
