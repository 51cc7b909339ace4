"""What conditioning did to the fields, and how well they were separated."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from mdd_dask.api import operators
from mdd_dask.api.keywords import takes
from mdd_dask.api.separation import as_solved, conditioned
from mdd_dask.errors import InputError
from mdd_dask.options.conditioning import Cleaning
from mdd_dask.options.drawing import Gather
from mdd_dask.options.reading import Reading
from mdd_dask.options.requests import Deconvolve, Fields
from mdd_dask.plot.sections import draw, middle
from mdd_dask.qc.report import nodes
from mdd_dask.qc.report.figure import panels
from mdd_dask.survey.trace_states import LEFT_OUT

_STATES = ListedColormap(["0.92", "tab:blue", "tab:red", "tab:orange"])


@dataclass(frozen=True)
class Editing(Reading, Cleaning, Gather):
    down: Any = field(metadata={"help": "the first input of the solve, or else its result alone"})
    up: Any = field(default=None, metadata={"help": "the second input"})
    result: Any = field(default=None, metadata={"help": "a result, whose options then hold"})


@dataclass(frozen=True)
class Separation(Fields, Cleaning, Gather):
    pass


def _in_time(request: Deconvolve) -> tuple[xr.Dataset, list[xr.DataArray]]:
    """Return the conditioned fields, and the two inputs."""
    *given, dt = operators.open_fields(request, raw=True)
    if dt is None:
        raise InputError("Gathers need input in time. Plot the result alone.")
    return conditioned(request), given


@takes(Editing)
def conditioning(request: Editing) -> Figure:
    """Draw which traces were changed, the gains, and a gather of the second field before and after.

    Given a result alone, it leaves out the gather. P and Vz add maps of each node's findings.
    """
    alone = request.up is None
    found = request.down if alone else request.result
    if found is not None and not {"down_state", "fold"} & {*getattr(found, "data_vars", ())}:
        raise InputError("Give both fields, or a result that was made with conditioning.")
    if not (alone or request.conditioning):
        raise InputError("Without conditioning there is nothing to draw. Leave that option out.")
    mapped = request.fields == "pz" if found is None else "clock_error" in found
    figure, axes = panels(2 - alone + mapped * nodes.PANELS // 3, 3, (4.0, 4.0))
    if not alone:
        asked = as_solved(request.part(Deconvolve), found)
        fields, given = _in_time(asked)
        found = _small(fields if found is None else found)
        marked = (np.asarray(found.get("up_state", [[0]])) % LEFT_OUT > 0).sum(axis=1)
        shot = int(marked.argmax()) if marked.any() else middle(given[1], "source")
        shot = shot if request.gather is None else request.gather
        pz = asked.fields == "pz"
        after = fields["down"] + fields["up"] if pz else fields["up"]
        before, after = (_shot(each, shot) for each in (given[0 if pz else 1], after))
        after = after.interp(time=before["time"]).fillna(0)
        name = "Pressure" if pz else "Up"
        shown = {f"{name}, shot {shot}": before, "Conditioned": after}
        draw(axes[3:6], shown | {"Change": before - after.values}, after)
    found = _small(found)
    if "fold" in found:
        _record_of_nodes(axes[:3], found)
    else:
        _record(figure, axes[:3], found)
    if mapped:
        nodes.draw(axes[-nodes.PANELS :], found, nodes.findings(found))
    return figure


def _small(found: xr.Dataset) -> xr.Dataset:
    return found[[name for name, v in found.data_vars.items() if v.ndim < 3]].compute()


def _shot(gathers: xr.DataArray, shot: int) -> xr.DataArray:
    if not 0 <= shot < gathers.sizes["source"]:
        raise InputError(f"gather must lie between 0 and {gathers.sizes['source'] - 1}.")
    one = gathers.isel(source=shot).compute()
    return one.rename(up_receiver="receiver") if "up_receiver" in one.dims else one


def _record_of_nodes(axes: Any, found: xr.Dataset) -> None:
    shown = {"fold": "Traces", "traces_killed": "Traces killed", "shot_gain": "Shot gains applied"}
    for ax, (name, title) in zip(axes, shown.items(), strict=True):
        ax.plot(found[name], ".-")
        ax.set(title=title, xlabel="Shot" if name == "shot_gain" else "Node")
        ax.grid(alpha=0.3)


def _record(figure: Figure, axes: Any, found: xr.Dataset) -> None:
    states, stations, shots = axes
    down, up = found["down_state"].values, found["up_state"].values
    how = {"cmap": _STATES, "vmin": -0.5, "vmax": 3.5, "aspect": "auto", "interpolation": "nearest"}
    image = states.imshow(np.maximum(down, up) if down.shape == up.shape else down, **how)
    bar = figure.colorbar(image, ax=states, ticks=range(4), location="bottom")
    bar.set_ticklabels(["recorded", "absent", "bad", "left out"])
    states.set(title="Traces", xlabel="Receiver", ylabel="Shot")
    names = ("p", "vz") if "geophone_gain" in found else ("down", "up")
    for key, name, style in zip(("down_gain", "up_gain"), names, (".-", "x"), strict=True):
        stations.plot(found[key], style, label=name)
    stations.legend()
    shots.plot(found["shot_gain"], ".-")
    for ax, noun in ((stations, "Receiver"), (shots, "Shot")):
        ax.set(title=f"{noun} gains applied", xlabel=noun)
        ax.grid(alpha=0.3)


@takes(Separation)
def separation(request: Separation) -> Figure:
    """Draw a shot of pressure, down and up, and the test of the separation.

    After the direct wave, down must be minus up, delayed by the two-way time to the sea surface.
    The last panel shows both for the vertical waves at the receiver nearest to the shot.
    """
    asked = replace(request.part(Deconvolve), fields="pz")
    fields, given = _in_time(asked)
    if "source_x" not in fields.coords:
        raise InputError("The test of the separation needs source positions. Pass sources.")
    shot = middle(given[0], "source") if request.gather is None else request.gather
    pressure = _shot(given[0], shot)
    sources, receivers = (operators.points_of(given[0], dim) for dim in ("source", "receiver"))
    node = int(np.hypot(*(receivers - sources[shot]).T).argmin())
    both = fields[["down", "up"]].to_array("field")
    parts = {"shot": both.isel(source=shot), "node": both.isel(receiver=node)}
    found = xr.merge(
        [xr.Dataset({k: v.variable for k, v in parts.items()}), _lazy(fields)]
    ).compute()
    figure, axes = panels(1, 4, (3.4, 5.0), sharey=True)
    down, up = (pressure.copy(data=each.values) for each in found["shot"])
    draw(axes[:3], {"Pressure": pressure, "Down": down, "Up": up}, pressure)
    time, speed = fields["time"].values, float(found["water_speed"])
    traces = found["node"].values.transpose(0, 2, 1)[:, :, None]
    spectrum = np.square(abs(np.fft.rfft(traces[0], axis=0))).sum(axis=(1, 2))
    wavelength = speed * spectrum.sum() / (spectrum @ np.fft.rfftfreq(len(time), time[1] - time[0]))
    # A tapered sum over the shots within seven wavelengths leaves the vertical waves.
    away = np.hypot(*(sources - receivers[node]).T)
    taper = np.cos(np.pi / 2 * np.minimum((away - away.min()) / (7 * wavelength), 1)) ** 2
    falling, rising = traces[:, :, 0] @ taper
    known = found["receiver_depth"].values
    closest = (
        np.nanargmin(np.hypot(*(receivers - receivers[node]).T) + 0 * known)
        if np.isfinite(known).any()
        else None
    )
    axes[3].plot(falling, time, label="down")
    title = "Not calibrated: no depth"
    if closest is not None:
        ghost = -np.interp(time - 2 * known[closest] / speed, time, rising, left=0)
        axes[3].plot(ghost, time, "--", label="minus up, delayed")
        axes[3].set_xlim(np.array([-1.5, 1.5]) * np.abs(ghost).max())
        title = f"The ghost fits to {float(found['ghost_fit']):.1f} dB"
    axes[3].set(title=title, xlabel=f"Vertical waves at receiver {node}")
    axes[3].legend(loc="lower right")
    return figure


def _lazy(fields: xr.Dataset) -> xr.Dataset:
    return fields[["receiver_depth", "ghost_fit", "water_speed"]]
