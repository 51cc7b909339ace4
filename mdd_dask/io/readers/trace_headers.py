"""Scan the trace headers of one file for positions and timing."""

from dataclasses import dataclass

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.readers.records import read_records
from mdd_dask.io.readers.trace_file import TRACE_HEADER, TraceFile
from mdd_dask.reading import HEADERS, Reading, option

_COORDINATES = "source_x", "source_y", "receiver_x", "receiver_y"
_FIXED = {"samples": (115, "u2"), "weighting": (169, "i2")}
_SU = {"interval": (117, "u2"), "d1": (181, "f4"), "f1": (185, "f4")}
# The first trace header extension of revision 2 holds the coordinates as doubles.
_EXTENSION = {f"wide_{name}": (337 + 8 * i, "f8") for i, name in enumerate(_COORDINATES)}
_EXTENSION_NAMES = [b"SEG00001", "SEG00001".encode("cp037")]
# Dead, dummy, time break, uphole, sweep, timing and water break.
_NOT_SEISMIC = range(2, 9)
_TIME_SCALARS = [sign * 10**power for sign in (1, -1) for power in range(5)]
_ANGULAR = 2, 3, 4
_FARTHEST = 1e15


@dataclass(frozen=True)
class Headers:
    """The seismic traces of a file: those with the 0-based `numbers`.

    `intervals` and `delays` hold the distinct values, in seconds; `intervals` only valid ones.
    """

    file: TraceFile
    numbers: np.ndarray
    sources: np.ndarray
    receivers: np.ndarray
    records: np.ndarray
    channels: np.ndarray
    intervals: list[float]
    delays: list[float]
    angular: bool
    weighted: bool

    def interval(self, given: float | None) -> float | None:
        """Return the sample interval, or None if neither the headers nor the user settle it."""
        stated = self.stated_intervals
        if given is None:
            return stated[0] if len(stated) == 1 else None
        # Headers round to microseconds, so the user's value may be the better one.
        if stated and not any(abs(given - value) < 0.999e-6 for value in stated):
            raise InputError(
                f"{option('dt')} is {given:g} s, but the headers of {self.file.location} give a "
                f"sample interval of {' and '.join(f'{v:g}' for v in stated)} s. Leave it out, "
                "or mend the headers."
            )
        return given

    @property
    def stated_intervals(self) -> list[float]:
        """The intervals of the binary header and of the traces, where these add to it."""
        binary = self.file.interval / 1e6
        if binary <= 0:
            return self.intervals
        return [binary, *(value for value in self.intervals if abs(value - binary) >= 0.999e-6)]


def scan(file: TraceFile, reading: Reading) -> Headers:
    words = _words(file, reading)
    seismic = (words["trace_id"] < _NOT_SEISMIC.start) | (words["trace_id"] >= _NOT_SEISMIC.stop)
    numbers = np.flatnonzero(seismic)
    if len(numbers) < file.traces:
        words = {name: values[numbers] for name, values in words.items()}
    if len(odd := np.flatnonzero(words["samples"] != words["samples"][:1])):
        raise InputError(
            f"The trace headers of {file.location} disagree on the number of samples: trace "
            f"{numbers[0] + 1} has {words['samples'][0]} and trace {numbers[odd[0]] + 1} has "
            f"{words['samples'][odd[0]]}. It is damaged or its traces differ in length: export it "
            "again with one length."
        )
    with np.errstate(all="ignore"):
        places, delays = _positions(file, words, reading), _delays(file, words, reading)
    if len(odd := np.flatnonzero(~((np.abs(places) < _FARTHEST).all(1) & np.isfinite(delays)))):
        raise InputError(
            f"Trace {numbers[odd[0]] + 1} of {file.location} has a coordinate or delay that is no "
            f"number. Mend it, or say where the headers lie with {option('headers')}."
        )
    return Headers(
        file,
        numbers,
        places[:, :2],
        places[:, 2:],
        words["record"],
        words["channel"],
        [value / 1e6 for value in np.unique(words["interval"]).tolist() if 0 < value < np.inf],
        np.unique(delays).tolist(),
        bool(np.isin(words["coordinate_units"], _ANGULAR).any()),
        bool(words["weighting"].any()),
    )


def _words(file: TraceFile, reading: Reading) -> dict[str, np.ndarray]:
    """Return each header of interest, for all traces. One that is disregarded reads as 0."""
    places: dict[str, tuple[int, str] | None] = {**HEADERS, **_FIXED}
    if file.kind == "su":
        places |= _SU
    if file.header > TRACE_HEADER:
        places |= _EXTENSION | {"extension": (473, "S8")}
    places |= reading.header_places()
    words = {
        name: np.zeros(file.traces, place[1] if place else "i2") for name, place in places.items()
    }
    width, traces = min(file.header, 2 * TRACE_HEADER), np.arange(file.traces)
    for where, raw in read_records(file.location, file.start, file.stride, width, traces):
        packed = np.ascontiguousarray(raw)
        for name, place in places.items():
            if place:
                kind = np.dtype(file.order + place[1])
                words[name][where] = np.ndarray(len(raw), kind, packed, place[0] - 1, (width,))
    return words


def _scaled(values: np.ndarray, scalars: np.ndarray) -> np.ndarray:
    """Apply SEG-Y scalars: a positive one multiplies, a negative one divides, and 0 means 1."""
    scalars = scalars.astype(np.float64)
    return values * np.where(scalars > 0, scalars, 1) / np.where(scalars < 0, -scalars, 1)


def _positions(file: TraceFile, words: dict[str, np.ndarray], reading: Reading) -> np.ndarray:
    stated = np.column_stack([words[name] for name in _COORDINATES])
    places = _scaled(stated, words["coordinate_scalar"][:, None])
    if "extension" in words:
        extended = np.isin(words["extension"], _EXTENSION_NAMES)
        for column, name in enumerate(_COORDINATES):
            if name not in (reading.headers or {}):
                wide = words[f"wide_{name}"]
                np.copyto(places[:, column], wide, where=extended & (wide != 0))
    return places * file.metres


def _delays(file: TraceFile, words: dict[str, np.ndarray], reading: Reading) -> np.ndarray:
    scalars = words["time_scalar"]
    if file.revision == 0:
        # These bytes were free before revision 1, and may hold anything.
        scalars = np.where(np.isin(scalars, _TIME_SCALARS), scalars, 0)
    delays = _scaled(words["delay"], scalars) / 1e3
    if file.kind == "su" and "delay" not in (reading.headers or {}):
        # Where d1 repeats the interval, f1 is SU's own time origin and no leftover of SEG-Y.
        native = (words["d1"] > 0) & (np.abs(words["d1"] * 1e6 - words["interval"]) < 1)
        origins = np.round(words["f1"].astype(np.float64), 6)
        delays = np.where(native & (delays == 0), origins, delays)
    return delays
