"""What all trace files that we write share: SEG-Y revision 1 (big-endian, IEEE), or SU."""

import math
import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.traces.layout import FILE_HEADER, TRACE_HEADER
from mdd_dask.io.traces.sample_formats import IEEE
from mdd_dask.io.traces.signature import DEAD, LIVE, sign
from mdd_dask.options.reading import HEADERS
from mdd_dask.survey.wavefield import ALL, Index

SHORT, LONG = 2**15 - 1, 2**31 - 1
USE_ZARR = "Write a .zarr store instead"
# The lines of a textual header, but for the two that close it and the two that `Packing` adds.
TEXT_LINES = 36
Places = Mapping[str, tuple[int, str | np.dtype]]
# Shapes are not spelt as in "2i4": NumPy would parse that, which threads cannot safely do at once
# before Python 3.11.8.
PAIR = np.dtype(("i4", 2))
PLACES: Places = {
    **HEADERS,
    "line_sequence": (1, "i4"),
    "file_sequence": (5, "i4"),
    "cdp": (21, "i4"),
    "stacked": (33, "i2"),
    "offset": (37, "i4"),
    "receiver_datum": (53, "i4"),
    "source_datum": (57, "i4"),
    "source": (HEADERS["source_x"][0], PAIR),
    "receiver": (HEADERS["receiver_x"][0], PAIR),
    "samples": (115, "i2"),
    "bin_centre": (181, PAIR),
    "bin_lines": (189, PAIR),
}


def units_for(reach: float) -> int:
    """Return the most units to a metre in which coordinates of up to `reach` metres fit."""
    if reach > LONG / 3:
        raise InputError(f"A coordinate of {reach:g} m fits no trace header. {USE_ZARR}.")
    return next(units for units in (1000, 100, 10, 1) if reach * units < LONG)


def scalar_of(units: int) -> int:
    return -units if units > 1 else 1


@dataclass(frozen=True, eq=False)
class Packing:
    """Traces of `samples` every `dt` seconds from `t0`, signed by a `job`.

    They begin with the few zeros that move their origin back to a whole millisecond, since many
    readers ignore the scalar of times. `byte_order` is that of SU.
    """

    kind: Literal["segy", "su"]
    dt: float
    t0: float
    samples: int
    job: str
    byte_order: Literal["little", "big"] = "little"

    def __post_init__(self) -> None:
        if not re.fullmatch("[0-9a-f]{16}", self.job):
            raise InputError(f"A job is named by 16 hexadecimal digits, not {self.job!r}.")
        if not (
            1 <= self._interval <= SHORT
            and math.isclose(self._interval, self.dt * 1e6, rel_tol=1e-6)
        ):
            raise InputError(
                f"SEG-Y and SU hold a sample interval of 1 to {SHORT} whole microseconds, not "
                f"{self.dt:g} s. {USE_ZARR}."
            )
        if self._length > SHORT:
            raise InputError(
                f"SEG-Y and SU hold {SHORT} samples in a trace, not {self._length}. {USE_ZARR}, "
                "or shorten the traces with tmax (--tmax)."
            )

    @property
    def _interval(self) -> int:
        return round(self.dt * 1e6)

    @property
    def _length(self) -> int:
        return self._origin[0] + self.samples

    @cached_property
    def _origin(self) -> tuple[int, int]:
        """The number of leading zeros, and the delay in milliseconds."""
        for zeros in range(1000):
            delay, rest = divmod(round(self.t0 * 1e6) - zeros * self._interval, 1000)
            if not rest and abs(delay) <= SHORT:
                return zeros, delay
        raise InputError(
            f"No trace header holds a first sample at {self.t0:g} s. {USE_ZARR}, or start nearer "
            "to zero with tmin (--tmin)."
        )

    @property
    def big(self) -> bool:
        return self.kind == "segy" or self.byte_order == "big"

    def size(self, traces: int) -> int:
        """Return the bytes of a file of so many traces."""
        return FILE_HEADER * (self.kind == "segy") + traces * (TRACE_HEADER + 4 * self._length)

    def file_header(self, lines: list[str], fold: int, sorting: int) -> bytes:
        """Return the headers of a file with this text, and `fold` traces to an ensemble."""
        if self.kind == "su":
            return b""
        lines = [
            *lines[:TEXT_LINES],
            f"FIRST SAMPLE AT {self._origin[1]} MS: BYTES 109-110. TRACE ID, 29-30: 1 LIVE, 2 DEAD",
            f"JOB {self.job}: BYTES 237-240 OF EACH PAIR OF TRACES",
        ]
        lines += [""] * (38 - len(lines)) + ["SEG Y REV1", "END TEXTUAL HEADER"]
        text = "".join(f"C{n:2} {line:76.76}" for n, line in enumerate(lines, 1))
        header = bytearray(re.sub("[^ -~]", "?", text).encode("cp037").ljust(FILE_HEADER, b"\0"))
        words = {3213: fold * (fold <= SHORT), 3217: self._interval, 3221: self._length, 3225: IEEE}
        # In metres, revision 1.0, with traces of one length.
        words |= {3229: sorting, 3255: 1, 3501: 0x0100, 3503: 1}
        for byte, value in words.items():
            struct.pack_into(">h", header, byte - 1, value)
        return bytes(header)

    def encode(
        self,
        before: int,
        data: np.ndarray,
        words: Mapping[str, Any],
        places: Places = PLACES,
        headers: np.ndarray | None = None,
        slots: Index = ALL,
    ) -> np.ndarray:
        """Return (trace, byte) for (..., time) `data`, which follow so many traces in their file.

        The `words` are written over the (..., 240) `headers`, which are in the file's byte order.
        The traces of a gather go to its `slots`. One with nothing but zeros or NaN is dead.
        """
        # Two passes that allocate nothing of the size of the data. They skip NaN.
        live = (np.fmax.reduce(data, axis=-1) > 0) | (np.fmin.reduce(data, axis=-1) < 0)
        numbers, (zeros, delay) = (
            before + np.arange(live.size).reshape(live.shape) + 1,
            self._origin,
        )
        values = {
            "line_sequence": numbers[..., slots],
            "file_sequence": numbers[..., slots],
            "trace_id": np.where(live, LIVE, DEAD),
            **words,
            "delay": delay,
            "samples": self._length,
            "interval": self._interval,
            "time_scalar": int(self.kind == "segy"),
            "data": data,
        }
        used = {name: place for name, place in places.items() if name in values}
        used["data"] = TRACE_HEADER + 4 * zeros + 1, np.dtype(("f4", (self.samples,)))
        layout = {
            "names": list(used),
            "formats": [np.dtype(kind) for _, kind in used.values()],
            "offsets": [byte - 1 for byte, _ in used.values()],
        }
        record = np.dtype(layout).newbyteorder(">" if self.big else "<")  # type: ignore[call-overload]
        traces = np.zeros(live.shape, record)
        encoded = traces.reshape(-1).view(np.uint8).reshape(traces.size, -1)
        where: Any = (*[ALL] * (live.ndim - 1), slots)
        if headers is not None:
            encoded.reshape(*live.shape, -1)[..., :TRACE_HEADER][where] = headers
        for name, value in values.items():
            traces[name][where] = value
        traces["data"][traces["trace_id"] == DEAD] = 0
        sign(encoded, before, self.job)
        return encoded
