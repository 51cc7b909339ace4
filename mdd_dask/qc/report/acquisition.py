"""The survey on the map, what was found at its nodes, and its sea and guns against time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.figure import Figure

from mdd_dask.qc.report import nodes
from mdd_dask.qc.report.figure import ruled
from mdd_dask.qc.report.stacks import WIDTH
from mdd_dask.survey.clusters import spread
from mdd_dask.survey.positions import nearest

# The nodes that a table names for each finding.
_NAMED = 3
# A map shows something if its values differ by more than this much of its unit. Gains are told
# more finely, and depths to half a metre.
_SHOWS, _GAIN_SHOWS, _DEPTH_SHOWS = 0.05, 0.005, 0.5


def _grid(count: int, columns: int, height: float) -> tuple[Figure, Any]:
    figure, axes = ruled(
        -(-count // columns), min(count, columns), (WIDTH / columns, height), (0.8, 0.85)
    )
    for ax in axes[count:]:
        ax.set_visible(False)
    return figure, axes


def _numbers(found: xr.Dataset) -> np.ndarray:
    return np.asarray(found.get("node_number", np.arange(found.sizes["station"]) + 1))


def findings(found: xr.Dataset) -> dict[str, np.ndarray]:
    """Return what was found at each node, under the title of its map, if the nodes differ in it."""
    if "station_x" not in found:
        return {}
    if "fold" in found:
        # A few misfires more or less are no finding.
        fold, killed = found["fold"].values, found["traces_killed"].values
        maps = {"Shots": fold} if np.ptp(fold) > 0.05 * fold.max() else {}
        maps["Traces killed"] = killed
    else:
        maps = {"Traces absent or killed (%)": 100 * (found["down_state"].values > 0).mean(axis=0)}
        maps["Gain applied"] = found["down_gain"].values
    if "clock_error" in found:
        maps |= nodes.findings(found)
        if (gains := np.asarray(found.get("geophone_gain", 0))).ndim and np.median(gains):
            maps["Gain of Vz, against the usual"] = gains / np.median(gains)
    live, shown = ~nodes.left_out(found), {}
    for title, values in maps.items():
        known = values[live & np.isfinite(values)]
        least = {"Gain": _GAIN_SHOWS, "Depth": _DEPTH_SHOWS}.get(title.split()[0], _SHOWS)
        if len(known) and np.ptp(known) > least:
            shown[title] = values
    return shown


def survey(found: xr.Dataset, stacked: Mapping[str, np.ndarray]) -> Figure | None:
    """Draw shots and nodes, the lines that are `stacked`, and the `findings`.

    The map of a line would show nothing.
    """
    conditioned, maps = "station_x" in found, findings(found)
    points = nodes.places(found, "station" if conditioned else "receiver")
    shots = nodes.places(found, "source") if "source_x" in found else points[:0]
    flat = bool(found.get("on_line", len(points) < 3 or nodes.on_line(points)))
    if flat and not maps:
        return None
    figure, axes = _grid(len(maps) + (not flat), 3, 2.9 if flat else 3.7)
    nodes.draw(axes[int(not flat) :], found, maps)
    if flat:
        return figure
    ax, size = axes[0], np.clip(200 / np.sqrt(len(shots) + 1), 0.6, 3)
    ax.plot(*shots[spread(len(shots), nodes.MOST_SHOTS)].T, ".", c="0.75", ms=size, mew=0)
    for (name, line), colour in zip(stacked.items(), ("tab:red", "tab:green"), strict=False):
        ax.plot(*line[[0, -1]].T, c=colour, lw=1.2, label=name)
    ax.plot(*points.T, "v", c="tab:blue", ms=4 if len(points) < 200 else 1.5, mew=0)
    ax.set_title("Shots and receivers")
    nodes.plain(ax)
    if stacked:
        ax.legend(loc="lower right", fontsize=8)
    if "node_number" in found and maps and not nodes.on_line(points):
        nodes.numbered(axes[1], points, _numbers(found))
    return figure


def extremes(found: xr.Dataset) -> list[tuple[str, str]]:
    """Return rows that name the nodes that were left out, and those that differ most."""
    if "station_x" not in found:
        return []
    numbers, out, rows = _numbers(found), nodes.left_out(found), []
    word = "node" if "node_number" in found else "receiver"
    if out.any():
        named = ", ".join(f"{each:.0f}" for each in numbers[out][: 10 * _NAMED])
        rows.append(("Left out", f"{word} {named}" + ", ..." * bool(out.sum() > 10 * _NAMED)))
    for title, values in findings(found).items():
        usual = np.median(values) * title.startswith(("Shots", "Gain"))
        apart = np.nan_to_num(abs(values - usual)) * ~out
        worst = [n for n in np.argsort(-apart, kind="stable")[:_NAMED] if apart[n] > _GAIN_SHOWS]
        if worst and not title.startswith("Depth"):
            told = (f"{word} {numbers[n]:.0f}: {float(f'{values[n]:.3g}'):g}" for n in worst)
            rows.append((title, "; ".join(told)))
    return rows


def _when(found: xr.Dataset) -> tuple[np.ndarray, str]:
    """Return the order of firing, as well as the result knows it, and its label."""
    if "shot_fired" in found and np.ptp(seconds := found["shot_fired"].values) > 0:
        return seconds.astype("datetime64[s]"), "Time of the shot"
    if "shot_record" in found:
        return found["shot_record"].values, "Record"
    return np.arange(found.sizes["source"]) + 1, "Shot, in the order of the input"


def sea_and_guns(found: xr.Dataset) -> Figure | None:
    """Draw what was found of each shot against its time, if any of it changes."""
    if "shot_gain" not in found:
        return None
    gains = found["shot_gain"].values
    live = (np.asarray(found.get("shot_left_out", 0 * gains)) == 0) & (gains != 0)
    curves = {"Strength of the shot": 1 / np.where(live, gains, 1)}
    if "tide" in found:
        speeds = found["water_speed"] + found["water_speed_change"]
        curves = {"Tide (m)": found["tide"].values, "Water (m/s)": speeds.values} | curves
    if "shot_delay" in found:
        curves["Fired late (ms)"] = 1e3 * found["shot_delay"].values
    guns = np.asarray(found.get("shot_gun", 1 + 0 * gains))
    curves = {title: each for title, each in curves.items() if live.any() and np.ptp(each[live])}
    if np.ptp(guns) and "Strength of the shot" not in curves:
        curves["Array"] = guns
    if not curves:
        return None
    figure, axes = ruled(len(curves), 1, (WIDTH, 1.5 + 0.8 / len(curves)), (0, 0.35), sharex=True)
    (when, label), shown = _when(found), np.flatnonzero(live)
    size = np.clip(250 / np.sqrt(len(shown)), 1.5, 6)
    for ax, (title, values) in zip(axes, curves.items(), strict=True):
        # The shots that differ most are the ones to see, so thinning spares them.
        odd = np.argsort(-abs(values[shown] - np.median(values[shown])))[: nodes.MOST_SHOTS // 30]
        some = shown[np.union1d(spread(len(shown), nodes.MOST_SHOTS), odd)]
        arrays = guns * title.startswith(("Strength", "Fired", "Array"))
        for gun in np.unique(arrays):
            own = some[arrays[some] == gun]
            ax.plot(when[own], values[own], ".", ms=size, mew=0, label=f"array {gun:.0f}")
        if np.ptp(arrays):
            above = {"loc": "lower right", "bbox_to_anchor": (1, 0.96), "frameon": False}
            ax.legend(**above, fontsize=8, markerscale=8 / size, ncols=6)
        ax.set_title(title, loc="left", fontsize=10)
        ax.ticklabel_format(axis="y", useOffset=False)
        ax.grid(alpha=0.3)
    axes[-1].set_xlabel(label)
    if when.dtype.kind == "M":
        axes[-1].xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        axes[-1].ticklabel_format(axis="x", style="plain", useOffset=False)
    return figure


def repeatability(found: xr.Dataset) -> Figure:
    """Draw the NRMS of a time-lapse pair at each node, and its difference against time."""
    points, change = nodes.places(found, "virtual_source"), found["change"].values
    maps = {"NRMS of the overburden (%)": found["nrms"].values}
    if (found["difference_rms"] > found["difference_noise"]).any():
        strongest = int(np.nanargmax((found["difference_rms"] / found["difference_noise"]).values))
        maps[f"Change over noise, at {float(found['window'][strongest]):.2f} s"] = change[
            :, strongest
        ]
    if np.nan_to_num(found["node_distance"].values).max() > _SHOWS:
        maps["Between the two nodes (m)"] = found["node_distance"].values
    figure, axes = _grid(len(maps) + 1, 2 if len(maps) == 3 else 3, 3.8)
    for ax, (title, values) in zip(axes, maps.items(), strict=False):
        nodes.mapped(ax, points, title, values, np.zeros(len(points), bool), 0)
    if "node_number" in found and not nodes.on_line(points):
        own = nearest(points, nodes.places(found, "station"))[1]
        nodes.numbered(axes[0], points, _numbers(found)[own])
    ax, time, unit = axes[len(maps)], found["window"].values, np.nanmax(found["baseline_rms"]) or 1
    curves = {"baseline_rms": "0.5", "difference_rms": "tab:red", "difference_noise": "tab:blue"}
    for (name, colour), label in zip(
        curves.items(), ("baseline", "difference", "noise"), strict=True
    ):
        ax.plot(time, 20 * np.log10(found[name] / unit + 1e-6), c=colour, label=label)
    ax.axvline(float(found["overburden"]), c="black", ls=":", label="end of the overburden")
    ax.set(title="RMS, by window", xlabel="Time of the gathers (s)", ylabel="dB")
    ax.legend(fontsize=8)
    ax.grid(alpha=0.3)
    return figure
