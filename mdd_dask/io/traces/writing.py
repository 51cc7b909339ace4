"""The gathers of a result as the bytes of a SEG-Y or SU file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.traces import history
from mdd_dask.io.traces.midpoints import LineBins, default_bins
from mdd_dask.io.traces.nodes import Moves
from mdd_dask.io.traces.packing import (
    LONG,
    PAIR,
    PLACES,
    TEXT_LINES,
    USE_ZARR,
    Packing,
    scalar_of,
    units_for,
)
from mdd_dask.io.traces.signature import TITLE
from mdd_dask.survey.bins import BinGrid
from mdd_dask.survey.positions import line_order, nearest
from mdd_dask.survey.recording import Packed
from mdd_dask.survey.wavefield import ALL, Index

CENTIMETRES = 100
_BY_SOURCE = 5
_MOVED = (
    "NODES ARE PLACED WHERE THE DATA SHOW THEM. AS THE INPUT STATED THEM:",
    "VIRTUAL SOURCE X, Y: BYTES 125-132. RECEIVER X, Y: BYTES 133-140",
)
_PLACES = {**PLACES, "stated_source": (125, PAIR), "stated_receiver": (133, PAIR)}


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

    grid: BinGrid | None = None

    def __post_init__(self) -> None:
        if self._packing and self._traces > LONG:
            raise InputError(f"SEG-Y and SU cannot number {self._traces} traces. {USE_ZARR}.")
        units_for(self._reach)

    @cached_property
    def _packing(self) -> Packing:
        return Packing(self.kind, self.dt, self.t0, self.samples, self.job, self.byte_order)

    @cached_property
    def _firsts(self) -> np.ndarray:
        """The traces before each gather, and then all."""
        if self.members:
            return np.cumsum([0, *map(len, self.members)])
        return len(self.receivers) * np.arange(len(self.virtual_sources) + 1)

    @property
    def _traces(self) -> int:
        return int(self._firsts[-1])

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

    @property
    def nbytes(self) -> int:
        return self.start_of(len(self.virtual_sources))

    def start_of(self, gather: int) -> int:
        """Return the bytes before a gather."""
        return self._packing.size(int(self._firsts[gather]))

    def _text(self) -> list[str]:
        """Return the lines of the textual header that say what the file holds."""
        own = [
            f"{len(self.virtual_sources)} VIRTUAL SOURCES (BYTES 9-12), "
            f"{len(self.receivers)} RECEIVERS (BYTES 13-16)",
            "VIRTUAL SOURCE X, Y: BYTES 73-80. RECEIVER X, Y: BYTES 81-88. METRES",
            "COORDINATE SCALAR: BYTES 71-72. OFFSET IN WHOLE METRES: BYTES 37-40",
            *(_MOVED if self.moves else ()),
            "CDP: BYTES 21-24. ITS CENTRE X, Y: 181-188. ON AN AREA, ITS LINES: 189-196",
            *self._bins.text(),
            "DATUM AT THE RECEIVER: BYTES 41-44, 53-56. AT THE SOURCE: 49-52, 57-60",
            "WATER DEPTHS: BYTES 61-68. THEIR SCALAR: BYTES 69-70. 0 IF UNKNOWN",
        ]
        return [TITLE, *history.lines(self.history, TEXT_LINES - 1 - len(own)), *own]

    @cached_property
    def _bins(self) -> BinGrid | LineBins:
        return self.grid or default_bins(self.receivers, self.virtual_sources, self.moves)

    def _binned(self, some: slice, rows: Index, units: Any) -> dict[str, np.ndarray]:
        """Return the words of each trace's bin."""
        if isinstance(bins := self._bins, LineBins):
            cdp, centres = bins.bins(some, rows)
            return {"cdp": cdp, "bin_centre": np.rint(centres * units)}
        lines = bins.lines((self._found[1][some, None] + self._found[0][rows]) / 2)
        centres = np.rint(bins.centres(*lines) * units)
        return {"cdp": bins.cdp(*lines), "bin_centre": centres, "bin_lines": np.stack(lines, -1)}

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
        sources, words = self.virtual_sources[some], self._binned(some, rows, units)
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
        fold = int(np.diff(self._firsts).max())
        return self._packing.file_header(self._text(), fold, _BY_SOURCE)

    def encode(self, first: int, gathers: np.ndarray) -> np.ndarray:
        """Return the bytes of (virtual source, receiver, time) `gathers`, numbered from `first`."""
        count, units = len(gathers), units_for(self._reach)
        rows, before = self.members[first].values if self.members else ALL, int(self._firsts[first])
        receivers, sources = self._found[0][rows], self._found[1][first : first + count, None]
        records = first + np.arange(count)[:, None]
        words = {
            "record": records + 1,
            "channel": np.arange(len(self.receivers))[rows] + 1,
            "source_point": records + 1,
            **self._words(slice(first, first + count), rows, units),
            "offset": np.rint(self._offsets(sources, rows)),
            "coordinate_scalar": scalar_of(units),
            "source": np.rint(sources * units),
            "receiver": np.rint(receivers * units),
            "coordinate_units": 1,
        }
        encoded = self._packing.encode(before, gathers, words, _PLACES)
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
