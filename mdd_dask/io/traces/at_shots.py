"""Gathers at the shots as a SEG-Y or SU file: each trace under the header of its input trace."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from mdd_dask.io.traces.carried import Gather, Roster, numbers_of
from mdd_dask.io.traces.layout import TRACE_HEADER
from mdd_dask.io.traces.packing import PLACES, scalar_of, units_for
from mdd_dask.io.traces.samples import MISSING
from mdd_dask.io.traces.spare import Room
from mdd_dask.io.traces.writing import CENTIMETRES, GatherFormat
from mdd_dask.survey.wavefield import Index

# In metres: coordinate words that lie this near to their station are in metres, where they belong.
_SAME = 3.0
# Depth words are in metres if the node's lie within this factor of its depth. Feet are off by 3.3.
_ALIKE = 1.5
_AT_SOURCE = "source_elevation", "source_depth", "source_datum", "source_water_depth"
_AT_RECEIVER = "receiver_elevation", "receiver_datum", "receiver_water_depth"


def _word(headers: np.ndarray, name: str) -> np.ndarray:
    """Return a word of big-endian (trace, byte) `headers`, as a view."""
    byte, kind = PLACES[name][0], np.dtype(PLACES[name][1])
    values = headers[:, byte - 1 : byte - 1 + kind.itemsize].view(kind.base.newbyteorder(">"))
    return values if kind.shape else values[:, 0]


def _units(scalars: np.ndarray) -> np.ndarray:
    """Return the units to a metre of words under these SEG-Y `scalars`."""
    return np.where(scalars < 0, -1.0 * scalars, 1 / np.maximum(scalars, 1))


@dataclass(frozen=True, eq=False)
class AtShotsFormat(GatherFormat):
    """A receiver gather for each node. The result's `receivers` are its shots, and are the sources.

    The shots lie at the depth of the node. With `mirror` they lie on the sea surface, and the node
    as high above it as it lies below.
    """

    # Common receiver point.
    sorting: ClassVar[int] = 6
    mirror: bool = False

    def _used(self, roster: Roster) -> np.ndarray:
        return roster.used

    def _about(self, gathers: str) -> list[str]:
        carried = "EACH TRACE HAS THE HEADER OF ITS INPUT TRACE, BUT FOR THE WORDS BELOW"
        datum = "DATUM: THE DEPTH OF THE NODE, AT BOTH ENDS"
        if self.mirror:
            datum = "MIRROR: SHOT AT THE SEA SURFACE, NODE ABOVE IT"
        return [
            f"RECEIVER GATHER OF {gathers}, WITH A TRACE AT EACH OF ITS SHOTS",
            carried if self.roster else "FIELD RECORD: BYTES 9-12. NODE: BYTES 13-16",
            "SOURCE X, Y: BYTES 73-80. RECEIVER X, Y: BYTES 81-88. METRES",
            f"{datum}. BYTES 41-44, 49-60",
        ]

    def _carried(self, some: slice, rows: Index, gather: Gather | None) -> tuple[Any, Any]:
        """A trace that the input lacks comes last, and has only its numbers."""
        records = self.numbered[0][rows]
        headers, traces = np.zeros((len(records), TRACE_HEADER), np.uint8), MISSING + 0 * records
        if gather is not None and len(gather) == len(records):
            headers[:], traces = gather[:, :TRACE_HEADER], numbers_of(gather)
        absent = traces == MISSING
        _word(headers, "record")[absent] = records[absent]
        _word(headers, "channel")[absent] = self.numbered[1][some]
        return headers[None], np.where(absent, np.iinfo(np.int64).max, traces)

    def _words(self, some: slice, rows: Index, headers: np.ndarray | None) -> dict[str, Any]:
        """Keep the input's coordinates and scalars where those are metres in their usual words.

        Some inputs have the node in the source's words, and then it stays there.
        """
        assert headers is not None
        word, shots, node = partial(_word, headers[0]), self.receivers[rows], self.virtual_sources
        units = _units(word("coordinate_scalar"))[:, None]

        def placed(at_shots: str, at_node: str) -> np.ndarray:
            apart = word(at_shots) / units - shots, word(at_node) / units - node[some]
            return np.asarray((np.hypot(*np.transpose(apart, (2, 0, 1))) < _SAME).all(axis=0))

        ends = max(("source", "receiver"), ("receiver", "source"), key=lambda e: placed(*e).sum())
        kept, ours = placed(*ends), units_for(self._reach)
        units = np.where(kept[:, None], units, ours)
        words: dict[str, Any] = self._binned(some, rows, units)
        moves = 0, self._found[1][some] - node[some]
        for end, points, move in zip(ends, (shots, node[some]), moves, strict=True):
            words[f"stated_{end}"] = np.where(kept[:, None], word(end), np.rint(points * units))
            words[end] = words[f"stated_{end}"] + np.rint(move * units)
        offsets = self._offsets(self._found[1][some], rows) * (1 if ends[1] == "source" else -1)
        offsets = abs(offsets) if self._course is None else offsets
        same = abs(abs(word("offset")) - abs(offsets)) <= 1
        words["offset"] = np.where(same, word("offset"), np.rint(offsets))
        words["coordinate_scalar"] = np.where(kept, word("coordinate_scalar"), scalar_of(ours))
        words["coordinate_units"] = np.where(kept, word("coordinate_units"), 1)
        if self.roster and not self.grid:
            # The input's own bins hold for the same trace.
            theirs = Room(self.roster.used)
            if not theirs.is_free(PLACES["cdp"][0], 4):
                words["cdp"] = word("cdp").copy()
            if not theirs.is_free(PLACES["bin_centre"][0]):
                centres = word("bin_centre"), words["bin_centre"]
                words["bin_centre"] = np.where(kept[:, None], *centres)
        return words | self._datum(some, rows, headers[0], ends[1])

    def _datum(self, some: slice, rows: Index, headers: np.ndarray, end: str) -> dict[str, Any]:
        """Return the words of depth, where the node is the trace's `end`."""
        if self._depths is None:
            return {}
        word, (datum, water) = partial(_word, headers), self._depths[:, self._closest[some]]
        units, own = (
            _units(word("elevation_scalar")),
            _AT_SOURCE if end == "source" else _AT_RECEIVER,
        )
        stated = np.abs([word(name) for name in own]).max(axis=0) / units
        kept = (_ALIKE * stated > datum) & (stated < _ALIKE * np.maximum(datum, water))
        units, order = np.where(kept, units, CENTIMETRES), 1 if end == "receiver" else -1
        source, receiver = ((0, -datum) if self.mirror else (datum, datum))[::order]
        words = {
            "source_depth": source * units,
            "source_datum": -source * units,
            "receiver_elevation": -receiver * units,
            "receiver_datum": -receiver * units,
            "source_elevation": word("source_elevation") * kept,
            "elevation_scalar": np.where(kept, word("elevation_scalar"), -CENTIMETRES),
        }
        names = "source_water_depth", "receiver_water_depth"
        for name, depth in zip(names, (self._depths[1, rows], water)[::order], strict=True):
            words[name] = np.where(kept, word(name), depth * units)
        return {name: np.rint(values) for name, values in words.items()}
