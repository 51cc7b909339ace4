"""The finite-difference lines, or stand-ins for them, and their scores."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mdd_dask import synthetic

DATA = Path(os.environ.get("MDD_DASK_TEST_DATA", Path(__file__).parents[3] / "shared/data"))
DT, VELOCITY, DENSITY = 0.008, 1500.0, 1000.0
SPACE = "receiver", "virtual_source"
# Sources, receivers, the step between them and the depth of the water, of the stand-ins.
_SIZES = {
    "obc2d": (101, 81, 15.0, 200.0),
    "raw2d": (81, 61, 20.0, 160.0),
    "shallow2d": (81, 61, 20.0, 50.0),
    "slope2d": (81, 61, 20.0, 150.0),
    "deep2d": (63, 57, 20.0, 760.0),
    "elastic2d": (81, 61, 20.0, 150.0),
}
NAMES = list(_SIZES)
_SAMPLES, _SCORED_SECONDS, _PEAK = 320, 1.6, 15.0


def _gathers(path: Path, receivers: int) -> np.ndarray:
    """Return the (gather, trace, word) content of an SU file. Its samples start at word 60."""
    words = np.fromfile(path, "<f4")
    return words.reshape(-1, receivers, 60 + int(words.view("<u2")[57]))


def line(name: str, quick: bool) -> xr.Dataset:
    """Return the fields, and the `reference`: the true response with a Ricker wavelet."""
    sources, receivers, spacing, depth = _SIZES[name]
    if quick or not (DATA / name).is_dir():
        size = (25, 21, 120) if quick else (sources, receivers, _SAMPLES)
        survey = modelled(*size[:2], spacing=spacing, samples=size[2], water_depth=depth)
        return survey.assign_attrs(name=f"A synthetic stand-in for {name}")
    traces = {path.stem: _gathers(path, receivers) for path in (DATA / name).glob("*.su")}
    reference = traces.pop("reference")[..., 60:]
    headers, samples = next((each.view("<i4"), each.shape[2] - 60) for each in traces.values())
    source_x, receiver_x = headers[:, 0, 18] / 1000, headers[0, :, 20] / 1000
    fields = {key: (("source", "receiver", "time"), each[..., 60:]) for key, each in traces.items()}
    padding = [(0, 0), (0, 0), (0, samples - reference.shape[2])]
    fields["reference"] = (*SPACE, "time"), np.pad(reference, padding)
    coords = {
        "time": DT * np.arange(samples),
        "source_x": ("source", source_x),
        **{f"{dim}_x": (dim, receiver_x) for dim in SPACE},
    }
    depths = {"source_depth": 10.0, "receiver_depth": 150.0, "water_depth": depth}
    return xr.Dataset(fields, coords, {"name": name, **(depths if name == "raw2d" else {})})


def modelled(*sizes: Any, **earth: Any) -> xr.Dataset:
    """Return a survey of `ocean_bottom` in the form that `line` gives."""
    survey = synthetic.ocean_bottom(*sizes, dt=DT, fields="pz", delay=0.1, **earth).load()
    return survey.assign(reference=_shaped(survey["reflectivity"], survey["time"].values))


def _shaped(response: xr.DataArray, times: np.ndarray) -> xr.DataArray:
    square = (np.pi * _PEAK * (response["time"].values[:, None] - times)) ** 2
    ricker = (1 - 2 * square) * np.exp(-square)
    values = response.transpose(*SPACE, "time").values @ (DT * ricker).astype(np.float32)
    return xr.DataArray(values, {"time": times}, (*SPACE, "time"))


def _places(data: xr.DataArray) -> np.ndarray:
    return data["receiver_x"].values + 1j * np.asarray(data.coords.get("receiver_y", 0))


def _truth(response: xr.DataArray, survey: xr.Dataset) -> xr.DataArray:
    """Return the truth where `response` lies."""
    truth = survey["reference" if "reference" in survey else "reflectivity"]
    here = abs(_places(response)[:, None] - _places(truth)).argmin(axis=1)
    truth = truth.isel(receiver=here, virtual_source=here)
    return truth.sel(time=slice(_SCORED_SECONDS - DT / 2)) if "reference" in survey else truth


def score(response: xr.DataArray, survey: xr.Dataset, reach: float = np.inf) -> float:
    """Score the whole of `response`, up to the offset `reach`."""
    truth = _truth(response, survey)
    if "reference" not in survey:
        return synthetic.score(response, truth.sel(survey.attrs.get("scored", {})))
    counted = abs(_places(truth)[:, None] - _places(truth))[..., None] <= reach
    return synthetic.score(
        _shaped(response, truth["time"].values) * counted, truth * counted, peak=None
    )


def three_scores(
    response: xr.DataArray, survey: xr.Dataset, within: xr.Dataset | None = None
) -> list[float]:
    """Return the scores `whole`, `angles` and `later`."""
    truth = _truth(response, survey)
    shaped = _shaped(response, truth["time"].values)
    return list(synthetic.scores(shaped, truth, peak=None, within=within).values())
