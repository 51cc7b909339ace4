"""Virtual-source gathers as SEG-Y revision 1 (big-endian, IEEE) or SU (in either order)."""

import math
import re
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.traces import history
from mdd_dask.io.traces.layout import FILE_HEADER, TRACE_HEADER
from mdd_dask.io.traces.midpoints import Bins
from mdd_dask.io.traces.nodes import Moves
from mdd_dask.io.traces.sample_formats import IEEE
from mdd_dask.io.traces.signature import DEAD, LIVE, TITLE, sign
from mdd_dask.options.reading import HEADERS
from mdd_dask.survey.positions import line_order, nearest
from mdd_dask.survey.recording import Packed
from mdd_dask.survey.wavefield import ALL, Index

_SHORT, _LONG = 2**15 - 1, 2**31 - 1
CENTIMETRES = 100
_USE_ZARR = "Write a .zarr store instead"
_MOVED = (
    "NODES ARE PLACED WHERE THE DATA SHOW THEM. AS THE INPUT STATED THEM:",
    "VIRTUAL SOURCE X, Y: BYTES 125-132. RECEIVER X, Y: BYTES 133-140",
)
# Shapes are not spelt as in "2i4": NumPy would parse that, which threads cannot safely do at once
# before Python 3.11.8.
_PAIR = np.dtype(("i4", 2))
_HEADERS: dict[str, tuple[int, str | np.dtype]] = {
    **HEADERS,
    "line_sequence": (1, "i4"),
    "file_sequence": (5, "i4"),
    "source_point": (17, "i4"),
    "cdp": (21, "i4"),
    "offset": (37, "i4"),
    "receiver_datum": (53, "i4"),
    "source_datum": (57, "i4"),
    # The words of a vibrator's sweep are the only 16 bytes that neither format needs here.
    "stated_source": (125, _PAIR),
    "stated_receiver": (133, _PAIR),
    "bin_centre": (181, _PAIR),
    "inline": (189, "i4"),
    "crossline": (193, "i4"),
    "source": (HEADERS["source_x"][0], _PAIR),
    "receiver": (HEADERS["receiver_x"][0], _PAIR),
    "samples": (115, "i2"),
}


@dataclass(frozen=True, eq=False)
class GatherFormat:
    """A file with one gather for each virtual source, and in it one trace for each receiver.

    Traces begin with the few zeros that move their origin `t0` back to a whole millisecond, since
    many readers ignore the scalar of times. `byte_order` is that of SU. The depths are in metres at
    each receiver, or NaN. A gather that is `level` lies wholly at the depth of its virtual source.
    Positions are those stated, and `moves` lead to where the nodes were found. A trace with nothing
    but zeros or NaN is written as dead. With `members`, each gather holds those receivers alone.
    """

    kind: Literal["segy", "su"]
    receivers: np.ndarray
    virtual_sources: np.ndarray
    dt: float
    t0: float
    samples: int
    job: str
    byte_order: Literal["little", "big"] = "little"
    history: Mapping[str, str] = field(default_factory=dict)
    datum_depth: np.ndarray | None = None
    water_depth: np.ndarray | None = None
    level: bool = False
    moves: Moves | None = None
    members: Sequence[Packed] | None = None

    def __post_init__(self) -> None:
        if not re.fullmatch("[0-9a-f]{16}", self.job):
            raise InputError(f"A job is named by 16 hexadecimal digits, not {self.job!r}.")
        if not (
            1 <= self._interval <= _SHORT
            and math.isclose(self._interval, self.dt * 1e6, rel_tol=1e-6)
        ):
            raise InputError(
                f"SEG-Y and SU hold a sample interval of 1 to {_SHORT} whole microseconds, not "
                f"{self.dt:g} s. {_USE_ZARR}."
            )
        if self._length > _SHORT:
            raise InputError(
                f"SEG-Y and SU hold {_SHORT} samples in a trace, not {self._length}. {_USE_ZARR}, "
                "or shorten the traces with tmax (--tmax)."
            )
        if self._traces > _LONG:
            raise InputError(f"SEG-Y and SU cannot number {self._traces} traces. {_USE_ZARR}.")
        if self._reach > _LONG / 3:
            raise InputError(
                f"A coordinate of {self._reach:g} m fits no trace header. {_USE_ZARR}."
            )

    @property
    def _interval(self) -> int:
        return round(self.dt * 1e6)

    @cached_property
    def _firsts(self) -> np.ndarray:
        """The traces before each gather, and then all."""
        if self.members:
            return np.cumsum([0, *map(len, self.members)])
        return len(self.receivers) * np.arange(len(self.virtual_sources) + 1)

    @property
    def _traces(self) -> int:
        return int(self._firsts[-1])

    @property
    def _length(self) -> int:
        return self._origin[0] + self.samples

    @cached_property
    def _reach(self) -> float:
        places = self.receivers, self.virtual_sources, *self._found
        return float(max(np.abs(each).max() for each in places))

    @property
    def _found(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the receivers and the virtual sources lay."""
        if self.moves is None:
            return self.receivers, self.virtual_sources
        return self.receivers + self.moves.receivers, self.virtual_sources + self.moves.sources

    @cached_property
    def _origin(self) -> tuple[int, int]:
        """The number of leading zeros, and the delay in milliseconds."""
        for zeros in range(1000):
            delay, rest = divmod(round(self.t0 * 1e6) - zeros * self._interval, 1000)
            if not rest and abs(delay) <= _SHORT:
                return zeros, delay
        raise InputError(
            f"No trace header holds a first sample at {self.t0:g} s. {_USE_ZARR}, or start nearer "
            "to zero with tmin (--tmin)."
        )

    @property
    def nbytes(self) -> int:
        return self.start_of(len(self.virtual_sources))

    def start_of(self, gather: int) -> int:
        """Return the bytes before a gather."""
        stride = TRACE_HEADER + 4 * self._length
        return len(self.file_header()) + int(self._firsts[gather]) * stride

    def _text(self) -> list[str]:
        """Return the lines of the textual header that say what the file holds."""
        return [
            TITLE,
            *history.lines(self.history),
            f"{len(self.virtual_sources)} VIRTUAL SOURCES (BYTES 9-12), "
            f"{len(self.receivers)} RECEIVERS (BYTES 13-16)",
            "VIRTUAL SOURCE X, Y: BYTES 73-80. RECEIVER X, Y: BYTES 81-88. METRES",
            *(_MOVED if self.moves else ()),
            "TRACE ID (BYTES 29-30): 1 LIVE, 2 DEAD",
            "CDP: BYTES 21-24. ITS CENTRE X, Y: 181-188. ON AN AREA, ITS LINES: 189-196",
            "DATUM AT THE RECEIVER: BYTES 41-44, 53-56. AT THE SOURCE: 49-52, 57-60",
            "WATER DEPTHS: BYTES 61-68. THEIR SCALAR: BYTES 69-70. 0 IF UNKNOWN",
        ]

    @cached_property
    def _bins(self) -> Bins:
        return Bins.of(self.receivers, self.virtual_sources, self.moves)

    @cached_property
    def _closest(self) -> np.ndarray:
        return nearest(self.virtual_sources, self.receivers)[1]

    @cached_property
    def _course(self) -> np.ndarray | None:
        """The direction of the receivers, if they lie on a line."""
        order = line_order(self.receivers)
        return None if order is None else self.receivers[order[-1]] - self.receivers[order[0]]

    def _words(self, some: slice, rows: Index, units: int) -> dict[str, Any]:
        """Return the headers that say what `some` gathers hold on the receivers `rows`.

        A metre has so many `units`.
        """
        sources, words = self.virtual_sources[some], self._bins.numbers(some, rows)
        words["bin_centre"] = np.rint(self._bins.centres(some, rows) * units)
        # SU has other uses for the bytes from 181.
        words = words if self.kind == "segy" else {"cdp": words["cdp"]}
        if self.moves:
            words["stated_source"] = np.rint(sources[:, None] * units)
            words["stated_receiver"] = np.rint(self.receivers[rows] * units)
        if self.datum_depth is None or np.isnan(self.datum_depth).all():
            return words | {"elevation_scalar": 1}
        datum, water = np.rint(np.nan_to_num([self.datum_depth, self.water_depth]) * CENTIMETRES)
        own = self._closest[some, None]
        elevation = -datum[own] if self.level else -datum[rows]
        return words | {
            "elevation_scalar": -CENTIMETRES,
            "receiver_elevation": elevation,
            "receiver_datum": elevation,
            "source_depth": datum[own],
            "source_datum": -datum[own],
            "receiver_water_depth": water[rows],
            "source_water_depth": water[own],
        }

    def file_header(self) -> bytes:
        if self.kind == "su":
            return b""
        lines = [
            *self._text(),
            "COORDINATE SCALAR: BYTES 71-72. OFFSET IN WHOLE METRES: BYTES 37-40",
            f"FIRST SAMPLE AT {self._origin[1]} MS: BYTES 109-110",
            f"JOB {self.job}: BYTES 237-240 OF EACH PAIR OF TRACES",
        ]
        lines += [""] * (38 - len(lines)) + ["SEG Y REV1", "END TEXTUAL HEADER"]
        text = "".join(f"C{n:2} {line:76.76}" for n, line in enumerate(lines, 1))
        header = bytearray(text.encode("cp037").ljust(FILE_HEADER, b"\0"))
        fold = int(np.diff(self._firsts).max())
        words = {
            3213: fold * (fold <= _SHORT),
            3217: self._interval,
            3221: self._length,
            3225: IEEE,
        }
        # Sorted by source, in metres, revision 1.0, with traces of one length.
        words |= {3229: 5, 3255: 1, 3501: 0x0100, 3503: 1}
        for byte, value in words.items():
            struct.pack_into(">h", header, byte - 1, value)
        return bytes(header)

    def encode(self, first: int, gathers: np.ndarray) -> np.ndarray:
        """Return the bytes of (virtual source, receiver, time) `gathers`, numbered from `first`."""
        count, (zeros, delay) = len(gathers), self._origin
        rows, before = self.members[first].values if self.members else ALL, int(self._firsts[first])
        receivers, sources = self._found[0][rows], self._found[1][first : first + count, None]
        # Two passes that allocate nothing of the size of the gathers. They skip NaN.
        live = (np.fmax.reduce(gathers, axis=2) > 0) | (np.fmin.reduce(gathers, axis=2) < 0)
        units = next(u for u in (1000, 100, 10, 1) if self._reach * u < _LONG)
        records = first + np.arange(count)[:, None]
        channels = np.arange(len(self.receivers))[rows]
        numbers = before + np.arange(live.size).reshape(live.shape) + 1
        values = {
            "line_sequence": numbers,
            "file_sequence": numbers,
            "record": records + 1,
            "channel": channels + 1,
            "source_point": records + 1,
            "trace_id": np.where(live, LIVE, DEAD),
            **self._words(slice(first, first + count), rows, units),
            "offset": np.rint(self._offsets(sources, rows)),
            "coordinate_scalar": -units if units > 1 else 1,
            "source": np.rint(sources * units),
            "receiver": np.rint(receivers * units),
            "coordinate_units": 1,
            "delay": delay,
            "samples": self._length,
            "interval": self._interval,
            "time_scalar": int(self.kind == "segy"),
            "data": gathers,
        }
        places = {name: place for name, place in _HEADERS.items() if name in values}
        places["data"] = TRACE_HEADER + 4 * zeros + 1, np.dtype(("f4", (self.samples,)))
        layout = {
            "names": list(places),
            "formats": [np.dtype(kind) for _, kind in places.values()],
            "offsets": [byte - 1 for byte, _ in places.values()],
        }
        big = self.kind == "segy" or self.byte_order == "big"
        record = np.dtype(layout).newbyteorder(">" if big else "<")  # type: ignore[call-overload]
        traces = np.zeros((count, len(channels)), record)
        for name, value in values.items():
            traces[name] = value
        traces["data"][~live] = 0
        encoded = traces.reshape(-1).view(np.uint8).reshape(traces.size, -1)
        sign(encoded, before, self.job)
        if self.kind == "su":
            history.write_su(encoded, before, self.history)
        return encoded.reshape(-1)

    def _offsets(self, sources: np.ndarray, rows: Index) -> np.ndarray:
        """Return distances. On a line, those toward smaller x (or y) are negative."""
        steps = self._found[0][rows] - sources
        distances = np.hypot(steps[..., 0], steps[..., 1])
        if self._course is None:
            return distances
        return np.where(steps @ self._course < 0, -distances, distances)
