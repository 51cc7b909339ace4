"""Write the SU files that benchmarks start from, a few shots at a time."""

from pathlib import Path

import numpy as np
import xarray as xr

_SHOTS = 8
# The 32-bit words of a trace header.
_RECORD, _HEADER = 2, 60
# Its 16-bit word that identifies the trace.
_KIND = 14
_PLACES = {"source_x": 18, "source_y": 19, "receiver_x": 20, "receiver_y": 21}


def write_su(path: Path, field: xr.DataArray, kept: np.ndarray | None = None) -> None:
    """Write all traces, or the (source, receiver) pairs that are `kept`."""
    dt = float(field["time"][1] - field["time"][0])
    with path.open("wb") as stream:
        for start in range(0, len(field), _SHOTS):
            part = field[start : start + _SHOTS]
            shots, receivers, samples = part.shape
            words = np.zeros((shots, receivers, _HEADER + samples), "<i4")
            words[..., _HEADER:] = part.values.view("<i4")
            words[..., _RECORD] = 1 + start + np.arange(shots)[:, None]
            for name in _PLACES.keys() & part.coords.keys():
                where = np.rint(part[name].values)
                words[..., _PLACES[name]] = where[:, None] if "source" in name else where
            # Other programs take only traces of this kind to be in time.
            words.view("<u2")[..., _KIND] = 1
            words.view("<u2")[..., 57:59] = samples, round(dt * 1e6)
            stream.write((words if kept is None else words[kept[start : start + _SHOTS]]).data)
