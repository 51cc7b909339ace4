"""Mirror gathers and time-lapse differences of a rolling spread, against their exact answers."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import mdd_dask
from benchmarks.measure import row
from mdd_dask import synthetic

_SHAPE: dict[str, Any] = {"receivers": (2, 2), "max_offset": 900, "samples": 250, "dt": 0.008}
_SHAPE |= {"peak": 14, "noise": 0.01}
_TINY: dict[str, Any] = _SHAPE | {"max_offset": 500, "samples": 100, "dt": 0.016, "peak": 7}
_TINY |= {"water_depth": 100, "spacing": 50, "line_spacing": 80}
_WEEKS: dict[str, Any] = {"tide": 0.8, "water_change": 4.0, "guns": 2}
_HOW: dict[str, Any] = {"fields": "pz", "progress": False, "overwrite": True}
_CHANGE = 1 / 3


def _files(folder: Path, **shape: Any) -> Path:
    synthetic.write_segy(synthetic.rolling_spread(**shape), folder, overwrite=True)
    return folder


def mirror(folder: Path, quick: bool) -> None:
    """`later` in dB of four nodes' mirror gathers, beside their upgoing gathers"""
    row("", "mirror", "mirror, updown", "upgoing", "upgoing, updown")
    shape = _TINY if quick else _SHAPE
    survey, work, cells = synthetic.rolling_spread(**shape), folder / "work", []
    nodes, out = _files(folder / "nodes", **shape), folder / "out.zarr"
    for at in ("mirror", "shots"):
        for method in ("carpet", "updown"):
            mdd_dask.run(nodes, out, gathers_at=at, method=method, work=work, **_HOW)
            gathers = xr.open_zarr(out, consolidated=False)["reflectivity"]
            cells.append(synthetic.node_scores(gathers, survey, mirror=at == "mirror")["later"])
    row("four nodes", *(f"{each:.1f}" for each in cells))


def pairs(folder: Path, quick: bool) -> None:
    """a reservoir that reflects a third less, under four nodes that were laid again"""
    row("", "NRMS", "largest change / noise", "score of the difference")
    shape, out = _TINY if quick else _SHAPE, folder / "pair.zarr"
    before, after = (synthetic.rolling_spread(**shape, change=each) for each in (0, _CHANGE))
    truth = before.assign(gathers=after["gathers"] - before["gathers"])
    cases = {"a calm sea": ({}, _CHANGE), "tides, water and two arrays": (_WEEKS, _CHANGE)}
    cases["the same, with no change"] = _WEEKS, 0
    for name, (flaws, change) in list(cases.items())[: 1 if quick else None]:
        first = _files(folder / "baseline", **shape, **flaws)
        later = _files(folder / "monitor", **shape, **flaws, repeat=1, change=change)
        mdd_dask.timelapse(first, later, out, gathers_at="shots", **_HOW)
        pair = xr.open_zarr(out, consolidated=False).load()
        score = change and synthetic.node_scores(pair["difference"], truth)["later"]
        cells = f"{np.median(pair['nrms']):.1f}%", f"{float(pair['change'].max()):.1f}"
        row(name, *cells, f"{score:.1f} dB" if change else "")
