"""Scan the trace headers of one file for positions, depths and timing."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.common.records import read_records
from mdd_dask.io.common.selection import as_index, compact
from mdd_dask.io.traces.layout import TRACE_HEADER, TraceFile
from mdd_dask.io.traces.sample_formats import FORMATS, decode, header_word
from mdd_dask.io.traces.words import (
    BLANKS,
    COORDINATES,
    DATE,
    Depths,
    delays_of,
    depths_of,
    positions_of,
    times_of,
)
from mdd_dask.options.reading import HEADERS, Reading, option

# Where surveys often keep a sensor code. It only ever serves a hint.
SENSOR_BYTE = 191
_FIXED = {"samples": (115, "u2"), "gain_type": (119, "i2"), "sensor": (SENSOR_BYTE, "i2")}
_SU = {"interval": (117, "u2"), "d1": (181, "f4"), "f1": (185, "f4")}
# The first trace header extension of revision 2 holds the coordinates as doubles.
_EXTENSION = {f"wide_{name}": (337 + 8 * i, "f8") for i, name in enumerate(COORDINATES)}
# Dead, dummy, time break, uphole, sweep, timing, water break and two gun signatures; then four
# signals of a vibrator, and time-velocity pairs.
_NOT_SEISMIC = [*range(2, 11), *range(18, 23)]
# The bits of floats from about 0.001 to 1e10, which is where coordinates lie.
_FLOAT_BITS = 0x3A800000, 0x50200000
# A larger local file is scanned in parts at once: most of the time goes to fetching its pages.
_SCANNED_ALONE, _SCANNERS = 2**27, min(os.cpu_count() or 1, 4)
_GLIMPSE = 4
# Fixed, binary and floating-point gain.
_GAIN_TYPES = 1, 2, 3
_ANGULAR = 2, 3, 4
_FARTHEST = 1e15


@dataclass(frozen=True)
class Headers:
    """The seismic traces of a file: those with the 0-based `numbers`.

    `delays` are in seconds, as are the `intervals`, which hold only the distinct, valid values.
    The two `lags` of each trace are not yet part of its delay.
    `live` traces are not all zero, and `powers` are the N of the weighting factors 2^-N. `floats`
    holds the coordinate words that may be floats, and `scaled` says that they have a scalar.
    `components` are the codes that tell the components, and `sensors` the word at `SENSOR_BYTE`.
    `gains` are the two gain words, and `gain_typed` says that all traces give a type for them.
    `times`, `lines`, `guns` and `points` are those of each trace's shot, as in a `ShotLog`.
    """

    file: TraceFile
    numbers: np.ndarray
    sources: np.ndarray
    receivers: np.ndarray
    records: np.ndarray
    channels: np.ndarray
    intervals: list[float]
    delays: np.ndarray
    lags: np.ndarray
    angular: bool
    depths: Depths
    live: np.ndarray
    powers: np.ndarray
    floats: np.ndarray | None
    scaled: bool
    stale: bool
    components: np.ndarray
    sensors: np.ndarray
    gains: np.ndarray
    gain_typed: bool
    times: np.ndarray
    lines: np.ndarray
    guns: np.ndarray
    points: np.ndarray

    @property
    def of_shots(self) -> list[np.ndarray]:
        """What each trace says of its shot, for a `Logbook`."""
        return [self.records, self.times, self.lines, self.guns, self.points]

    def take(self, kept: np.ndarray) -> "Headers":
        """Return the headers of the traces `kept` alone."""
        cut: dict[str, Any] = {
            name: values[kept]
            for name, values in vars(self).items()
            if isinstance(values, np.ndarray)
        }
        return replace(self, depths=Depths(*(each[kept] for each in self.depths)), **cut)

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
    numbers = np.flatnonzero(~np.isin(words["trace_id"], _not_seismic(reading)))
    if len(numbers) < file.traces:
        words = {name: values[numbers] for name, values in words.items()}
    odd = np.flatnonzero(words["samples"] != words["samples"][:1])
    stale = file.stale or len(odd) > 0
    if len(odd) and not _aligned(words):
        raise InputError(
            f"The trace headers of {file.location} disagree on the number of samples: trace "
            f"{numbers[0] + 1} has {words['samples'][0]} and trace {numbers[odd[0]] + 1} has "
            f"{words['samples'][odd[0]]}. It is damaged or its traces differ in length: export it "
            "again with one length."
        )
    with np.errstate(all="ignore"):
        places, (delays, lags) = positions_of(file, words, reading), delays_of(file, words, reading)
        depths = depths_of(file, words, reading)
    if len(odd := np.flatnonzero(~((np.abs(places) < _FARTHEST).all(1) & np.isfinite(delays)))):
        raise InputError(
            f"Trace {numbers[odd[0]] + 1} of {file.location} has a coordinate or delay that is no "
            f"number. Mend it, or say where the headers lie with {option('headers')}."
        )
    powers = words["weighting"]
    logged = [
        (n, place) for n, place in reading.header_places().items() if n in ("sail_line", "gun")
    ]
    return Headers(
        replace(file, logged=tuple(sorted(logged))),
        numbers,
        places[:, :2],
        places[:, 2:],
        words["record"],
        words["channel"],
        [value / 1e6 for value in np.unique(words["interval"]).tolist() if 0 < value < np.inf],
        delays,
        lags,
        not reading.coordinate_unit and bool(np.isin(words["coordinate_units"], _ANGULAR).any()),
        depths,
        words["live"],
        np.zeros_like(powers) if np.isin(powers, BLANKS).all() else powers,
        _floats(words, reading),
        bool((np.abs(words["coordinate_scalar"]) > 1).any()),
        stale,
        words["component" if "component" in (reading.headers or {}) else "trace_id"],
        words["sensor"],
        np.column_stack([words["gain"], words["initial_gain"]]),
        bool(np.isin(words["gain_type"], _GAIN_TYPES).all()),
        times_of(words),
        words["sail_line"],
        words["gun"],
        words["shot_point"],
    )


def _not_seismic(reading: Reading) -> list[int]:
    """Return the IDs to leave out. There are none if the user's own codes fill that word."""
    place = reading.header_places().get("component") or HEADERS["component"]
    own = place[0] == HEADERS["trace_id"][0] and reading.component_codes()
    return [] if own and set(own.values()) & set(_NOT_SEISMIC) else _NOT_SEISMIC


def _aligned(words: dict[str, np.ndarray]) -> bool:
    """Return whether each trace has a header where it should, as one of another length has not."""
    steady = words["interval"], words["coordinate_scalar"], words["trace_id"]
    return any(values[0] and (values == values[0]).all() for values in steady)


def _words(file: TraceFile, reading: Reading) -> dict[str, np.ndarray]:
    """Return each header of interest, for all traces. One that is disregarded reads as 0."""
    places: dict[str, tuple[int, str] | None] = {**HEADERS, **_FIXED, **DATE, "gun": None}
    if file.kind == "su":
        places |= _SU
    if file.header > TRACE_HEADER:
        places |= _EXTENSION | {"extension": (473, "S8")}
    places |= reading.header_places()
    kinds = {name: place[1] if place else "i2" for name, place in places.items()} | {"live": "?"}
    words = {name: np.zeros(file.traces, kind.replace("ibm", "f4")) for name, kind in kinds.items()}

    def read(traces: np.ndarray) -> None:
        for some, raw in read_records(file.location, file.start, file.stride, file.stride, traces):
            where = as_index(compact(traces[some]))
            packed = np.ascontiguousarray(raw[:, : min(file.header, 2 * TRACE_HEADER)])
            for name, place in places.items():
                if place:
                    words[name][where] = header_word(packed, place, file.order)
            words["live"][where] = _live(file, raw[:, file.header :])

    large = file.location.local and file.traces * file.stride > _SCANNED_ALONE
    parts = np.array_split(np.arange(file.traces), _SCANNERS if large else 1)
    with ThreadPoolExecutor(len(parts)) as pool:
        list(pool.map(read, parts))
    return words


def _live(file: TraceFile, raw: np.ndarray) -> np.ndarray:
    """Return which traces have signal. A glimpse clears most, and only the rest are read whole."""
    size = FORMATS[file.code].size
    glimpse = raw[:, file.samples // 2 * size :][:, : _GLIMPSE * size]

    def signal(some: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = decode(some, file.code, file.sample_order).astype(np.float32, copy=False)
            return np.asarray((values != 0).any(axis=1))

    if not (live := signal(glimpse)).all():
        live[~live] = signal(raw[~live])
    return live


def _floats(words: dict[str, np.ndarray], reading: Reading) -> np.ndarray | None:
    """Return the coordinate words, with 0 for those that cannot be floats or have a given type."""
    columns = {}
    for column, name in enumerate(COORDINATES):
        if ":" not in str((reading.headers or {}).get(name)) and words[name].dtype == np.int32:
            bits = words[name] & 0x7FFFFFFF
            # A coordinate that should be 0 may be a rounding error, so a few may be smaller.
            if bits.max(initial=0) < _FLOAT_BITS[1] and (
                np.count_nonzero(bits > _FLOAT_BITS[0]) > 0.5 * np.count_nonzero(bits)
            ):
                columns[column] = words[name]
    if not columns:
        return None
    return np.column_stack([columns.get(i, np.zeros(len(words["live"]), "i4")) for i in range(4)])
