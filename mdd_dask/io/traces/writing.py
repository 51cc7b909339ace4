"""The gathers of a result between stations, as the bytes of a SEG-Y or SU file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.traces import history
from mdd_dask.io.traces.carried import Gather, Roster, turning, word_starts
from mdd_dask.io.traces.layout import TRACE_HEADER
from mdd_dask.io.traces.midpoints import LineBins, default_bins
from mdd_dask.io.traces.nodes import Moves
from mdd_dask.io.traces.packing import (
    LONG,
    PAIR,
    PLACES,
    TEXT_LINES,
    USE_ZARR,
    Packing,
    Places,
    scalar_of,
    units_for,
)
from mdd_dask.io.traces.signature import TITLE
from mdd_dask.io.traces.spare import Room, span
from mdd_dask.survey.bins import BinGrid
from mdd_dask.survey.positions import line_order, nearest
from mdd_dask.survey.recording import Packed
from mdd_dask.survey.wavefield import ALL, Index

CENTIMETRES = 100
# Words of the input, by their first and last byte. The lags, the gains and the weighting factor
# are applied already, and a reader would apply them again.
_SPENT = (105, 108), (119, 124), (169, 170)
# SU reads these as the interval and the first time.
_SU_AXIS = (181, 188)
# Depths, date and time, and shot point: what a shot may have left in the words of a station.
_OF_SHOTS = (41, 68), (157, 168), (197, 202)
# The uphole time and the static of a receiver, which a virtual source has in the word before.
_OF_RECEIVER = 97, 101
# The statics and the mute, which the scalar of times applies to.
_TIMES = 95, 97, 99, 101, 103, 111, 113


@dataclass(frozen=True, eq=False)
class GatherFormat:
    """A file with one gather for each virtual source, and in it one trace for each receiver.

    The depths are in metres at each receiver, or NaN. Positions are those stated, and `moves` lead
    to where the nodes were found. With `members`, each gather holds those receivers alone. The
    `numbers` of receivers and virtual sources are the survey's, or else they are counted. With a
    `roster`, traces follow its order and keep the words of their two stations.
    """

    # The code in the binary header: common source point.
    sorting: ClassVar[int] = 5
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
    moves: Moves | None = None
    members: Sequence[Packed] | None = None
    grid: BinGrid | None = None
    numbers: tuple[np.ndarray | None, np.ndarray | None] = (None, None)
    roster: Roster | None = None

    def __post_init__(self) -> None:
        if self.packing and self._firsts[-1] > LONG:
            raise InputError(f"SEG-Y and SU cannot number {self._firsts[-1]} traces. {USE_ZARR}.")
        units_for(self._reach)

    @cached_property
    def packing(self) -> Packing:
        return Packing(self.kind, self.dt, self.t0, self.samples, self.job, self.byte_order)

    @cached_property
    def _firsts(self) -> np.ndarray:
        """The traces before each gather, and then all."""
        if self.members:
            return np.cumsum([0, *map(len, self.members)])
        return len(self.receivers) * np.arange(len(self.virtual_sources) + 1)

    @property
    def folds(self) -> np.ndarray:
        return np.diff(self._firsts)

    @cached_property
    def _reach(self) -> float:
        places = self.receivers, self.virtual_sources, *self._found
        return float(max(np.abs(each).max() for each in places))

    @cached_property
    def _found(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the receivers and the virtual sources lay."""
        if self.moves is None:
            return self.receivers, self.virtual_sources
        return self.receivers + self.moves.receivers, self.virtual_sources + self.moves.sources

    @cached_property
    def numbered(self) -> list[np.ndarray]:
        """The numbers of the receivers and of the virtual sources."""
        pairs = zip(self.numbers, (self.receivers, self.virtual_sources), strict=True)
        return [np.arange(len(points)) + 1 if own is None else own for own, points in pairs]

    @property
    def nbytes(self) -> int:
        return self.start_of(len(self.virtual_sources))

    def start_of(self, gather: int) -> int:
        """Return the bytes before a gather."""
        return self.packing.size(int(self._firsts[gather]))

    @cached_property
    def _bins(self) -> BinGrid | LineBins:
        return self.grid or default_bins(self.receivers, self.virtual_sources, self.moves)

    @cached_property
    def _closest(self) -> np.ndarray:
        return nearest(self.virtual_sources, self.receivers)[1]

    @cached_property
    def _course(self) -> np.ndarray | None:
        """The direction of the receivers, if they lie on a line."""
        order = line_order(self.receivers)
        return None if order is None else self.receivers[order[-1]] - self.receivers[order[0]]

    @cached_property
    def _stations(self) -> list[Any]:
        """The roster's stations at the receivers and at the virtual sources."""
        return [self.roster and self.roster.find(p) for p in (self.receivers, self.virtual_sources)]

    def _used(self, roster: Roster) -> np.ndarray:
        """Return which bytes hold what is carried from the input."""
        return np.asarray(roster.own.any(axis=0))

    @cached_property
    def _layout(self) -> tuple[Places, Room]:
        """Where our words lie. Any for which the input leaves no room is left out."""
        room = Room(np.array(self._used(self.roster) if self.roster else [False] * TRACE_HEADER))
        own: dict[str, int | None] = {"bin_centre": 181 if self.kind == "segy" else None}
        if self.kind == "su":
            # It has other uses for the bytes from 181, and no textual header.
            room.clear(225)
        elif isinstance(self._bins, BinGrid):
            own["bin_lines"] = room.clear(189) if self.grid else room.find(189)
        room.clear(233)
        if self.moves:
            own |= {"stated_source": room.find(125), "stated_receiver": room.find(133)}
        places = {name: place for name, place in PLACES.items() if not name.startswith("bin_")}
        return places | {name: (byte, PAIR) for name, byte in own.items() if byte}, room

    def _about(self, gathers: str) -> list[str]:
        """Return the lines of the textual header that say what the two ends of a trace are."""
        carried = "OTHER WORDS ARE THOSE THAT THE RECEIVER HAS IN ALL ITS INPUT TRACES"
        return [
            f"{gathers} AS VIRTUAL SOURCE: BYTES 9-12, 17-20. RECEIVER: 13-16",
            *[carried] * bool(self.roster),
            "VIRTUAL SOURCE X, Y: BYTES 73-80. RECEIVER X, Y: BYTES 81-88. METRES",
            "DATUM AT THE RECEIVER: BYTES 41-44, 53-56. AT THE SOURCE: 49-52, 57-60",
        ]

    def _text(self, alone: int | None) -> list[str]:
        """Return the lines of the textual header that say what the file holds."""
        (places, room), count = self._layout, len(self.virtual_sources)
        gathers = f"EACH OF {count} NODES" if alone is None else f"NODE {self.numbered[1][alone]}"
        own = [
            *self._about(gathers),
            "WATER DEPTHS: BYTES 61-68. SCALARS: 69-72. OFFSET IN WHOLE METRES: 37-40",
        ]
        if "stated_receiver" in places:
            source, receiver = (span(places[f"stated_{end}"][0]) for end in ("source", "receiver"))
            own += [
                "NODES ARE PLACED WHERE THE DATA SHOW THEM. AS THE INPUT STATED THEM:",
                f"SOURCE X, Y: BYTES {source}. RECEIVER X, Y: BYTES {receiver}",
            ]
        lines = places.get("bin_lines")
        lined = (
            f". INLINE: {span(lines[0], 4)}. CROSSLINE: {span(lines[0] + 4, 4)}" if lines else ""
        )
        own += [*room.text(), f"CDP: BYTES 21-24. X, Y: 181-188{lined}", *self._bins.text()]
        return [TITLE, *history.lines(self.history, TEXT_LINES - 1 - len(own)), *own]

    def file_header(self, alone: int | None = None) -> bytes:
        """Return the headers of the file of all gathers, or of one `alone`."""
        fold = self.folds.max() if alone is None else self.folds[alone]
        return self.packing.file_header(self._text(alone), int(fold), self.sorting)

    def _binned(self, some: slice, rows: Index, units: Any) -> dict[str, np.ndarray]:
        """Return the words of each trace's bin."""
        if isinstance(bins := self._bins, LineBins):
            cdp, centres = bins.bins(some, rows)
            return {"cdp": cdp, "bin_centre": np.rint(centres * units)}
        lines = bins.lines((self._found[1][some, None] + self._found[0][rows]) / 2)
        centres = np.rint(bins.centres(*lines) * units)
        return {"cdp": bins.cdp(*lines), "bin_centre": centres, "bin_lines": np.stack(lines, -1)}

    @cached_property
    def _depths(self) -> np.ndarray | None:
        """The metres to the datum and to the seabed at each receiver, if any are known."""
        if self.datum_depth is None or np.isnan(self.datum_depth).all():
            return None
        return np.asarray(np.nan_to_num(np.array([self.datum_depth, self.water_depth])))

    def _words(self, some: slice, rows: Index, headers: np.ndarray | None) -> dict[str, Any]:
        """Return our words for `some` gathers on the receivers `rows`, beside these `headers`."""
        units, numbers = units_for(self._reach), self.numbered[1][some, None]
        words = {
            "record": numbers,
            "shot_point": numbers,
            "channel": self.numbered[0][rows],
            "offset": np.rint(self._offsets(self._found[1][some, None], rows)),
            "coordinate_scalar": scalar_of(units),
            "coordinate_units": 1,
            "source": np.rint(self._found[1][some, None] * units),
            "receiver": np.rint(self._found[0][rows] * units),
            "stated_source": np.rint(self.virtual_sources[some, None] * units),
            "stated_receiver": np.rint(self.receivers[rows] * units),
        }
        return words | self._own_words(some, rows, units)

    def _own_words(self, some: slice, rows: Index, units: int) -> dict[str, Any]:
        """Return the words of bins and depths. A metre has so many `units` on the map."""
        words: dict[str, Any] = self._binned(some, rows, units)
        if self._depths is None:
            return words | {"elevation_scalar": 1}
        (datum, water), own = np.rint(self._depths * CENTIMETRES), self._closest[some, None]
        return words | {
            "elevation_scalar": -CENTIMETRES,
            "receiver_elevation": -datum[rows],
            "receiver_datum": -datum[rows],
            "source_depth": datum[own],
            "source_datum": -datum[own],
            "receiver_water_depth": water[rows],
            "source_water_depth": water[own],
        }

    def _carried(self, some: slice, rows: Index, _: Gather | None) -> tuple[Any, Any]:
        """Return the (gather, receiver, byte) headers that the input gives, and their ranks."""
        if self.roster is None:
            return None, None
        receivers, sources = self._stations[0][rows], self.roster.own[self._stations[1][some]]
        headers = np.repeat(self.roster.own[None, receivers], len(sources), axis=0)
        _clear(headers, *_OF_SHOTS)
        for byte in _OF_RECEIVER:
            headers[..., byte - 3 : byte - 1] = sources[:, None, byte - 1 : byte + 1]
        return headers, self.roster.ranks[receivers]

    def encode(
        self, first: int, gathers: np.ndarray, carried: Gather | None = None, alone: bool = False
    ) -> np.ndarray:
        """Return the bytes of (virtual source, receiver, time) `gathers`, numbered from `first`.

        A gather that is `alone` begins a file. One at the shots has `carried` headers.
        """
        some, before = slice(first, first + len(gathers)), 0 if alone else int(self._firsts[first])
        rows, (places, room) = self.members[first].values if self.members else ALL, self._layout
        headers, ranks = self._carried(some, rows, carried)
        words = {n: each for n, each in self._words(some, rows, headers).items() if n in places}
        if headers is not None:
            starts = self.roster.starts if self.roster else word_starts(self.kind, ())
            _in_milliseconds(headers)
            _clear(headers, *_SPENT, *[_SU_AXIS] * (self.kind == "su"))
            headers = headers if self.packing.big else headers[..., turning(starts)]
            room.move(headers)
        slots = ALL if ranks is None else np.argsort(np.argsort(ranks, kind="stable"))
        encoded = self.packing.encode(before, gathers, words, places, headers, slots)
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


def _clear(headers: np.ndarray, *runs: tuple[int, int]) -> None:
    for first, last in runs:
        headers[..., first - 1 : last] = 0


def _in_milliseconds(headers: np.ndarray) -> None:
    """Apply the scalar of times, which the output does without. Any other number there is none."""
    words, columns = headers.view(">i2"), np.array(_TIMES) // 2
    scalars = words[..., PLACES["time_scalar"][0] // 2, None].astype(float)
    scalars[~np.isin(abs(scalars), (10, 100, 1000, 10000))] = 1
    times = words[..., columns] * np.where(scalars < 0, -1 / scalars, scalars)
    words[..., columns] = np.rint(times).clip(-(2**15), 2**15 - 1)
