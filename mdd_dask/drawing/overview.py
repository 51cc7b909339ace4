"""The figures of the report, from the small variables of a result and a few of its traces."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mdd_dask.drawing import nodes
from mdd_dask.drawing.figure import panels
from mdd_dask.drawing.images import image, limit

_SECTION = 3.4, 4.6


@dataclass(frozen=True)
class Section:
    """(trace, time) `values` whose traces lie `across` metres from some point."""

    across: np.ndarray
    time: np.ndarray
    values: np.ndarray


def _sections(shown: list[tuple[str, str, Section, float]]) -> Figure:
    figure, axes = panels(1, len(shown), _SECTION)
    for ax, (title, label, section, largest) in zip(axes, shown, strict=True):
        order = np.argsort(section.across, kind="stable")
        image(
            ax, title, label, section.across[order], section.time, section.values[order].T, largest
        )
        ax.set_ylim(section.time[-1], section.time[0])
    axes[0].set_ylabel("Time (s)")
    return figure


def _example(found: xr.Dataset, name: str) -> Section:
    return Section(*(found[f"example_{each}"].values for each in ("offset", "time", name)))


def survey(found: xr.Dataset) -> Figure:
    """Draw shots and receivers on the map, and what was found at each receiver."""
    conditioned, mapped = "station_x" in found, "clock_error" in found
    figure, axes = panels(1 + 2 * mapped, 3 if conditioned else 1, (3.7, 3.0))
    if "source_x" in found:
        axes[0].plot(found["source_x"], found["source_y"], ".", c="0.7", ms=3, label="shots")
    dim = "station" if conditioned else "receiver"
    x = found[f"{dim}_x"].values
    y = found[f"{dim}_y"].values if f"{dim}_y" in found else 0 * x
    axes[0].plot(x, y, "v", ms=4 if len(x) < 500 else 1, label="receivers")
    axes[0].set(title="The survey", xlabel="x (m)", ylabel="y (m)")
    axes[0].set_aspect("equal", "datalim")
    axes[0].legend(loc="upper right", fontsize=8)
    if conditioned:
        if "fold" in found:
            maps = {"Shots": found["fold"].values, "Traces killed": found["traces_killed"].values}
        else:
            lost = 100 * (found["down_state"].values > 0).mean(axis=0)
            maps = {"Traces absent or killed (%)": lost, "Gain applied": found["down_gain"].values}
        nodes.draw(axes[1:], found, maps | (nodes.findings(found) if mapped else {}))
        for ax in axes[1 + len(maps) + mapped * nodes.PANELS :]:
            ax.set_visible(False)
    return figure


def before_and_after(found: xr.Dataset, response: Section) -> Figure:
    """Draw a gather as recorded, its upgoing part, and the response at about that place."""
    shown = {"Response": response}
    if "example_up" in found:
        first = "Recorded pressure" if found.attrs.get("fields") == "pz" else "Up, as given"
        fields = {first: _example(found, "recorded"), "Up, conditioned": _example(found, "up")}
        shown = {title: each for title, each in fields.items() if each.values.any()} | shown
    return _sections([(t, "Offset (m)", each, limit(each.values)) for t, each in shown.items()])


def prediction(found: xr.Dataset) -> Figure | None:
    """Draw up beside what the response predicts for it, if the result holds that."""
    if "example_up" not in found or not found["example_up"].values.any():
        return None
    up, predicted = _example(found, "up"), _example(found, "predicted")
    left = Section(up.across, up.time, up.values - predicted.values)
    share = np.linalg.norm(left.values.astype(float)) / np.linalg.norm(up.values.astype(float))
    shown = {"Up": up, "Predicted": predicted, f"Difference ({share:.1%})": left}
    return _sections([(t, "Offset (m)", each, limit(up.values)) for t, each in shown.items()])


def zero_offset(section: Section, last: float) -> Figure:
    """Draw each virtual source's own trace, and mark the `last` time that is supported."""
    figure, (ax,) = panels(1, 1, (7.0, _SECTION[1]))
    label, largest = "Distance from the middle (m)", limit(section.values, 97)
    image(ax, "", label, section.across, section.time, section.values.T, largest)
    ax.set(ylabel="Time (s)", ylim=(section.time[-1], section.time[0]))
    if last < section.time[-1]:
        ax.axhline(last, color="tab:red", linestyle="--", label="supported up to here")
        ax.legend(loc="lower right")
    return figure


def spectra(found: xr.Dataset, response: Section | None) -> Figure:
    """Draw the spectra of up and of what is not predicted, and that of the unshaped `response`."""
    found = found[["energy", "residual", "rank"]].sortby("frequency")
    found = found.isel(frequency=found["energy"].values > 0)
    hertz, energy = found["frequency"].values, found["energy"].values
    figure, axes = panels(1, 2 + (response is not None), (3.7, 3.0), sharex=True)
    level = 10 * np.log10(energy / energy.max(initial=1e-300))
    axes[0].plot(hertz, level, label="up")
    axes[0].plot(hertz, level + 20 * np.log10(found["residual"] + 1e-6), label="not predicted")
    axes[0].set(title="Data", ylabel="dB", ylim=(-70, 3))
    axes[0].legend()
    axes[-1].plot(hertz, found["rank"])
    axes[-1].set(title="Rank of the solve", ylim=(0, None))
    if response is not None:
        axis = np.fft.rfftfreq(len(response.time), response.time[1] - response.time[0])
        power = np.square(abs(np.fft.rfft(response.values.astype(float)))).mean(axis=0) + 1e-300
        kept = axis <= hertz.max(initial=0)
        axes[1].plot(axis[kept], 10 * np.log10(power / power.max())[kept])
        axes[1].set(title="Response", ylabel="dB", ylim=(-70, 3))
    for ax in axes:
        ax.set_xlabel("Frequency (Hz)")
        ax.grid(alpha=0.3)
    return figure
