"""Gathers, drawn with time running down and a symmetric, clipped grey scale."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mdd_dask.api import operators
from mdd_dask.api.keywords import takes
from mdd_dask.api.labelled import points_of
from mdd_dask.api.separation import as_solved, conditioned
from mdd_dask.errors import InputError
from mdd_dask.options.conditioning import Cleaning
from mdd_dask.options.drawing import Gather
from mdd_dask.options.methods import OVER_SHOTS
from mdd_dask.options.requests import Deconvolve, Fields
from mdd_dask.options.values import check_number
from mdd_dask.qc.report import figure as drawing
from mdd_dask.qc.report.figure import panels

_COLUMNS = 5
# A panel this much stronger than its scale is divided down, and its title says by how much.
_SATURATED = 30
_LABEL = {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 1}


def _require_gather(gather: int | None, count: int) -> None:
    check_number("gather", gather, whole=True)
    if gather is not None and gather >= count:
        raise InputError(f"gather must lie between 0 and {count - 1}.")


def _gather(data: Any, gather: int | None, ricker: float | None) -> tuple[xr.DataArray, str]:
    """Return one (time, receiver) gather, and the dimension along which it was picked."""
    array = data["reflectivity"] if isinstance(data, xr.Dataset) else data
    dims = set(getattr(array, "dims", ()))
    dim = "virtual_source" if "virtual_source" in dims else "source"
    if dims != {"receiver", dim, "time"}:
        raise InputError("Gathers need a DataArray over receiver, (virtual) source and time.")
    _require_gather(gather, array.sizes[dim])
    array = array.isel({dim: [middle(array, dim) if gather is None else gather]})
    if ricker is not None and dim == "virtual_source" and not data.attrs.get("shaped"):
        array = operators.shape(array, ricker=ricker)
    section = array.squeeze(dim).transpose("time", "receiver").compute()
    return section.dropna("receiver", how="all"), dim


def middle(array: xr.DataArray, dim: str) -> int:
    if f"{dim}_x" not in array.coords:
        return array.sizes[dim] // 2
    points = points_of(array, dim)
    return int(np.argmin(np.hypot(*(points - points.mean(axis=0)).T)))


def _across(gather: xr.DataArray) -> tuple[xr.DataArray, np.ndarray, str]:
    """Sort the traces by position. Return them, their horizontal axis and its label."""
    if "receiver_x" in gather.coords:
        x, y = points_of(gather, "receiver").T
        if len(np.unique(x)) == len(x) and abs(np.diff(y[np.argsort(x)])).sum() <= 5 * np.ptp(x):
            return gather.isel(receiver=np.argsort(x)), np.sort(x), "Receiver x (m)"
        gather = gather.isel(receiver=np.lexsort((x, y)))
    return gather, np.arange(gather.sizes["receiver"]), "Receiver, line by line"


def draw(axes: Any, sections: Mapping[str, xr.DataArray], reference: xr.DataArray) -> None:
    """Draw (receiver, time) `sections`, one on each of `axes`, at the scale of `reference`."""
    limit = drawing.limit(reference.values)
    for ax, (title, section) in zip(axes, sections.items(), strict=True):
        _image(ax, title, section.transpose("time", "receiver"), limit)
        ax.set_ylim(section["time"].values[[-1, 0]])
    axes[0].set_ylabel("Time (s)")


def _image(ax: Any, title: str, section: xr.DataArray, limit: float) -> Any:
    section, across, label = _across(section)
    return drawing.image(ax, title, label, across, section["time"], section, limit)


def _place(gather: xr.DataArray, dim: str) -> str:
    """Say where the source of a gather lies, if that is known."""
    where = [f"{float(gather[n]):.0f}" for n in (f"{dim}_x", f"{dim}_y") if n in gather.coords]
    return f"Source at {', '.join(where)} m" if where else ""


def gathers(
    fields: Mapping[str, Any],
    *,
    gather: int | None = None,
    ricker: float | None = None,
    clip: float = 99.0,
) -> Figure:
    """Draw one gather of each of `fields`, a mapping from titles to DataArrays or results.

    `gather` is the index of the source or virtual source, by default the central one. `ricker`
    shapes the responses that are not yet shaped. Wavefields come first and share one scale, and
    responses another. Each is clipped at the percentile `clip` of its last panel: put the reference
    last.
    """
    drawn = {title: _gather(data, gather, ricker) for title, data in fields.items()}
    drawn = dict(sorted(drawn.items(), key=lambda item: item[1][1] != "source"))
    if ricker is not None and all(dim == "source" for _, dim in drawn.values()):
        raise InputError("ricker shapes a reflectivity, and there is none here. Leave it out.")
    limits = {dim: drawing.limit(section.values, clip) for section, dim in drawn.values()}
    rows = math.ceil(len(drawn) / _COLUMNS)
    columns = math.ceil(len(drawn) / rows)
    figure, axes = panels(rows, columns, (3.0, 5.0), sharey=True)
    scales: dict[str, tuple[Any, list[Any]]] = {}
    for ax, (title, (section, dim)) in zip(axes, drawn.items(), strict=False):
        if (excess := drawing.limit(section.values, clip) / limits[dim]) > _SATURATED:
            section, title = section / excess, f"{title} / {excess:.3g}"
        image = _image(ax, title, section, limits[dim])
        ax.text(0.03, 0.015, _place(section, dim), transform=ax.transAxes, size=8, bbox=_LABEL)
        scales[dim] = image, [*scales.get(dim, (None, []))[1], ax]
    for dim, (image, sharing) in scales.items():
        label = "Wavefield" if dim == "source" else "Response"
        width = min(len(sharing), columns)
        figure.colorbar(
            image, ax=sharing, location="bottom", label=label, aspect=20 * width, shrink=0.9
        ).formatter.set_powerlimits((-2, 3))  # type: ignore[attr-defined]
    for ax in axes[::columns]:
        ax.set_ylabel("Time (s)")
    for ax in axes[len(drawn) :]:
        ax.set_visible(False)
    times = [section["time"].values for section, _ in drawn.values()]
    axes[0].set_ylim(max(time[-1] for time in times), max(time[0] for time in times))
    return figure


@dataclass(frozen=True)
class Prediction(Fields, Cleaning, Gather):
    result: Any = field(metadata=operators.RESULT)


@takes(Prediction)
def prediction(request: Prediction) -> Figure:
    """Draw one shot of `up` beside what `result` predicts for it, and what is left.

    Pressure and vertical velocity are first separated again, as they were for `result`.
    """
    if request.fields != "pz" and request.part(Cleaning).__dict__ != Cleaning().__dict__:
        raise InputError("The options of conditioning apply to this plot only with fields pz.")
    if getattr(request.result, "attrs", {}).get("method") in OVER_SHOTS:
        raise InputError(
            "This result was solved over its carpet of shots, so a sum over its nodes predicts "
            "nothing. Its report shows the prediction: see `mdd-dask report`."
        )
    if request.fields == "pz":
        fields = conditioned(as_solved(request.part(Deconvolve), request.result))[["down", "up"]]
        shots = [middle(fields["down"], "source") if request.gather is None else request.gather]
        _require_gather(request.gather, fields.sizes["source"])
        fields = fields.isel(source=shots).compute()
        request = Prediction(fields["down"], fields["up"], request.result)
    first, second, dt = operators.open_fields(request)
    _gather(second, request.gather, None)
    assert dt is not None
    shot = {"source": [middle(first, "source") if request.gather is None else request.gather]}
    # Padding carries the prediction on to the end of up, if that is recorded for longer.
    extra = max(0, round(float(second["time"][-1] - first["time"][-1]) / dt))
    time = float(first["time"][0]) + dt * np.arange(first.sizes["time"] + extra)
    padded = first.isel(shot).pad(time=(0, extra), constant_values=0).assign_coords(time=time)
    predicted = operators.predict(padded, dt, request.result).compute()
    observed = operators.at_positions(second.isel(shot), points_of(predicted, "receiver")).compute()
    predicted = observed.copy(data=predicted.interp(time=observed["time"]).fillna(0).values)
    left = observed - predicted
    share = np.linalg.norm(left.astype(float)) / np.linalg.norm(observed.astype(float))
    return gathers(
        {"Predicted up": predicted, f"Difference ({share:.1%})": left, "Observed up": observed}
    )
