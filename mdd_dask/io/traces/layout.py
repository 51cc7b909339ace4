"""Where the traces of a SEG-Y or SU file lie, and how their samples are stored."""

import struct
from dataclasses import dataclass
from typing import Any

from mdd_dask.errors import InputError
from mdd_dask.io.location import Location
from mdd_dask.io.traces.sample_formats import FORMATS, IEEE

TRACE_HEADER = 240
FILE_HEADER = 3600


@dataclass(frozen=True)
class TraceFile:
    """`traces` traces from byte `start`, each of `header` bytes and then `samples` samples.

    `interval` is that of the binary header in microseconds, and `metres` the unit of length. The
    samples have the format `code`, whatever the header's `stated_code`, and if `swapped` another
    byte order than the headers. `weighting` is the header of the factors to apply to them. `stale`
    says that the binary header gives another number of samples. `logged` are the headers of the
    shots' log that the user placed.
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
    stated_code: int = IEEE
    swapped: bool = False
    weighting: tuple[int, str] | None = None
    stale: bool = False
    logged: tuple[Any, ...] = ()

    @property
    def stride(self) -> int:
        return self.header + self.samples * FORMATS[self.code].size

    @property
    def sample_order(self) -> str:
        return {"<": ">", ">": "<"}[self.order] if self.swapped else self.order

    @property
    def amendments(self) -> tuple[Any, ...]:
        """What the values depend on beside the file's bytes: nothing, if it is read as labelled."""
        amended = self.code != self.stated_code or self.swapped or self.weighting
        return ((self.code, self.swapped, self.weighting) if amended else ()) + self.logged


def read_word(block: bytes, order: str, byte: int, kind: str) -> Any:
    return struct.unpack_from(order + kind, block, byte - 1)[0]


def truncated(file: TraceFile, size: int) -> InputError:
    return InputError(
        f"{file.location} is truncated, or its headers are wrong: they give traces of "
        f"{file.samples} samples ({file.stride} bytes), but after {file.traces} whole traces "
        f"{size - file.start - file.traces * file.stride} bytes are left. Copy or export it again, "
        "with traces of one length."
    )
