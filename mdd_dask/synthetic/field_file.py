"""Write a synthetic survey as a crew would deliver it."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mdd_dask.errors import InputError
from mdd_dask.io.location import Location
from mdd_dask.io.stores.claims import claim
from mdd_dask.io.stores.output import TRACE_KINDS
from mdd_dask.io.stores.store import another_job, foreign, job_id
from mdd_dask.io.traces.recording import RecordFormat
from mdd_dask.io.traces.signature import read_job
from mdd_dask.options.values import PathLike
from mdd_dask.synthetic.dataset import blocks, positions_of

_DIMS = "source", "receiver", "time"
_FIRST_NODE = 1001
_DEPTHS = "source_depth", "receiver_depth", "water_depth"


def write_segy(survey: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Write `p` and `vz` as one multi-component file, with trace IDs, coordinates and depths.

    Args:
        survey: One with P and Vz, in time. You may select from it or change it.
        path: A name that ends in .sgy or .segy, or in .su for SU. For a `rolling_spread`, a name
            without such an ending is a folder, which gets one SEG-Y file for each node.
        overwrite: Replace another file that mdd-dask wrote.
    """
    location = Location.of(path)
    with claim(location, job_id(location.url), overwrite):
        _write_all(survey, location, overwrite)


def _write_all(survey: xr.Dataset, location: Location, overwrite: bool) -> None:
    if location.suffix in TRACE_KINDS:
        return _write(survey, _format(survey, TRACE_KINDS[location.suffix]), location, overwrite)
    if "max_offset" not in getattr(survey, "attrs", ()) or location.suffix == ".zarr":
        raise InputError(f"The name of the output {location} must end in {', '.join(TRACE_KINDS)}.")
    shots, nodes = (positions_of(survey, side) for side in _DIMS[:2])
    names = [f"node{_FIRST_NODE + n}.sgy" for n in range(len(nodes))]
    for other in set(location.files() if location.exists() else ()) - set(names):
        raise InputError(f"{location} holds {other} too. Choose an empty folder.")
    for n, name in enumerate(names):
        near = np.flatnonzero(np.hypot(*(shots - nodes[n]).T) <= survey.attrs["max_offset"])
        own = survey[["p", "vz"]].isel(source=near, receiver=[n])
        layout = replace(_format(own, "segy"), node=_FIRST_NODE + n, records=near + 1)
        _write(own, layout, location / name, overwrite)


def _write(survey: xr.Dataset, layout: RecordFormat, location: Location, overwrite: bool) -> None:
    if location.exists():
        if location.is_folder() or (job := read_job(location)) is None:
            raise foreign(location)
        if job != layout.job and not overwrite:
            raise another_job(location)
    with location.writer(size=layout.nbytes) as stream:
        stream.write(layout.file_header())
        for shots in blocks(survey.sizes["source"], len(layout.receivers) * layout.samples, 2**22):
            stream.write(layout.encode(shots.start, _records(survey, shots)).data)


def _records(survey: xr.Dataset, shots: slice) -> np.ndarray:
    """Return (source, channel, time), with each receiver's P followed by its Vz."""
    p, vz = (survey[n].isel(source=shots).compute().transpose(*_DIMS).values for n in ("p", "vz"))
    return np.stack([p, vz], axis=2).reshape(len(p), -1, p.shape[2])


def _format(survey: xr.Dataset, kind: Any) -> RecordFormat:
    if not (
        isinstance(survey, xr.Dataset)
        and all(name in survey and set(survey[name].dims) == set(_DIMS) for name in ("p", "vz"))
        and survey["p"].size
        and survey.sizes["time"] > 1
        and set(_DEPTHS) <= survey.attrs.keys()
    ):
        raise InputError(
            "A field file needs p and vz over source, receiver and time, and the depths among the "
            'attributes. Make the survey with ocean_bottom(fields="pz"), without frequencies.'
        )
    sources, receivers = (positions_of(survey, side) for side in _DIMS[:2])
    time = survey["time"].values
    depths: dict[str, Any] = {name: float(survey.attrs[name]) for name in _DEPTHS}
    dt = float(time[1] - time[0])
    if not np.allclose(np.diff(time), dt, rtol=1e-6, atol=0):
        raise InputError("The survey's times do not rise by one dt. Select them with a slice.")
    job = job_id(sources, receivers, time, depths, _records(survey, slice(1)))
    channels = receivers.repeat(2, axis=0)
    if slope := np.radians(survey.attrs.get("slope", 0)):
        for name in _DEPTHS[1:]:
            depths[name] += np.tan(slope) * channels[:, 0]
    depths["seabed"] = depths.pop("water_depth")
    return RecordFormat(kind, channels, sources, dt, float(time[0]), len(time), job, **depths)
