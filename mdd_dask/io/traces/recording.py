"""Shot records of pressure and vertical velocity, as one multi-component SEG-Y or SU file."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdd_dask.io.traces.writing import CENTIMETRES, GatherFormat
from mdd_dask.survey.wavefield import ALL, Index

_TRACE_IDS = 11, 12


@dataclass(frozen=True, eq=False, kw_only=True)
class RecordFormat(GatherFormat):
    """A gather for each shot. `receivers` lists each station twice: for its P and then its Vz.

    The shots take the place of the virtual sources. Depths are in metres below the surface. On a
    slope they are those of each channel, and the water's depth at the shots is left out. The
    file of one `node` has its number, and the `records` of its shots.
    """

    source_depth: float
    receiver_depth: float | np.ndarray
    seabed: float | np.ndarray
    node: int | None = None
    records: np.ndarray | None = None

    def _offsets(self, sources: np.ndarray, rows: Index) -> np.ndarray:
        stations = replace(self, receivers=self.receivers[::2])
        return GatherFormat._offsets(stations, sources, ALL).repeat(2, axis=-1)[..., rows]

    def _text(self, alone: int | None) -> list[str]:
        return [
            "SYNTHETIC OCEAN-BOTTOM RECORDS, WRITTEN BY MDD-DASK",
            f"{len(self.virtual_sources)} SHOTS (BYTES 9-12), "
            f"{len(self.receivers)} CHANNELS (BYTES 13-16)",
            "TRACE ID (BYTES 29-30): 11 PRESSURE, 12 VERTICAL VELOCITY, POSITIVE DOWN",
            "RECEIVER ELEVATION: BYTES 41-44. SOURCE DEPTH: 49-52. WATER DEPTHS: 61-68",
            "THEIR SCALAR: BYTES 69-70. THAT OF COORDINATES: 71-72. OFFSET: 37-40",
            "SOURCE X, Y: BYTES 73-80. RECEIVER X, Y: BYTES 81-88. METRES",
        ]

    def _own_words(self, some: slice, rows: Index, units: int) -> dict[str, Any]:
        depths = {
            "receiver_elevation": -self.receiver_depth,
            "source_depth": self.source_depth,
            "source_water_depth": 0 if np.ndim(self.seabed) else self.seabed,
            "receiver_water_depth": self.seabed,
        }
        own: dict[str, Any] = {} if self.records is None else {"record": self.records[some, None]}
        own |= {} if self.node is None else {"channel": self.node}
        return own | {
            "trace_id": np.resize(_TRACE_IDS, len(self.receivers)),
            "elevation_scalar": -CENTIMETRES,
            **{name: np.round(depth * CENTIMETRES) for name, depth in depths.items()},
        }
