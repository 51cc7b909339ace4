"""Maps of the survey, and of what calibration found at each node."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator

from mdd_dask.survey.positions import line_order

PANELS = 6
# The most nodes that are numbered on a map: more would overprint.
_NUMBERED = 49
# The most shots that are drawn: more would not be told apart.
MOST_SHOTS = 30_000


def findings(found: xr.Dataset) -> dict[str, np.ndarray]:
    """Return a value for each node, under the title of its map."""
    east, north = (found[f"node_{axis}"] - found[f"station_{axis}"] for axis in "xy")
    maps = {
        "Clock error (ms)": 1e3 * found["clock_error"],
        "Clock drift (ms)": 1e3 * found["clock_drift"],
        "Position error (m)": np.hypot(east, north),
        "Depth (m)": found["receiver_depth"].round(1),
        "Tilt (degrees)": found["geophone_tilt"],
        "Shear leakage (%)": 100 * found["shear_leakage"],
    }
    return {title: np.asarray(values) for title, values in maps.items()}


def places(found: xr.Dataset, dim: str) -> np.ndarray:
    """Return the (count, 2) positions along `dim`."""
    x = found[f"{dim}_x"].values
    return np.column_stack([x, found[f"{dim}_y"].values if f"{dim}_y" in found else 0 * x])


def on_line(points: np.ndarray) -> bool:
    return len(points) > 2 and line_order(points) is not None


def plain(ax: Any, y: bool = True) -> None:
    """Label axes with whole coordinates, so few that seven digits do not overprint."""
    for axis in (ax.xaxis, ax.yaxis)[: 1 + y]:
        axis.set_major_locator(MaxNLocator(3, steps=[1, 2, 2.5, 5, 10], min_n_ticks=2))
    ax.ticklabel_format(axis="both" if y else "x", style="plain", useOffset=False)
    ax.tick_params(labelsize=8)
    if y:
        ax.set(xlabel="x (m)", ylabel="y (m)")
        ax.set_aspect("equal", "datalim")
        ax.tick_params(axis="y", labelrotation=90)
        for label in ax.get_yticklabels():
            label.set_verticalalignment("center")


def _size(points: np.ndarray) -> float:
    """Return the area of a node's dot, in square points."""
    return float(np.clip(4000 / len(points), 3, 160))


def numbered(ax: Any, points: np.ndarray, numbers: np.ndarray) -> None:
    """Write the numbers of all nodes on a map, or of the outermost if they are many."""
    which = np.arange(len(points))
    if len(points) > _NUMBERED:
        which = np.unique((points @ [[1, 1, -1, -1], [1, -1, 1, -1]]).argmax(axis=0))
    for n in which:
        how = {"textcoords": "offset points", "ha": "center", "fontsize": 7}
        ax.annotate(f"{numbers[n]:.0f}", points[n], (0, 2 + np.sqrt(_size(points)) / 2), **how)


def mapped(
    ax: Any,
    points: np.ndarray,
    title: str,
    values: np.ndarray,
    out: np.ndarray,
    least: float | None = None,
) -> None:
    """Draw `values` along a line, or on the map of an area. Crosses mark the points left `out`.

    The scale begins at `least`, or else with the values.
    """
    out = out | ~np.isfinite(values)
    ax.set_title(title)
    if on_line(points):
        along = points[:, int(np.ptp(points, axis=0).argmax())]
        ax.plot(along[~out], values[~out], ".")
        ax.plot(
            along[out], np.full(out.sum(), np.median(values[~out]) if (~out).any() else 0), "rx"
        )
        ax.set_xlabel("xy"[int(np.ptp(points, axis=0).argmax())] + " (m)")
        ax.set_ylim(least, None)
        ax.grid(alpha=0.3)
        return plain(ax, y=False)
    low, high = (values[~out].min(), values[~out].max()) if (~out).any() else (0, 0)
    most, size = max(-low, high), _size(points)
    scale = {"cmap": "RdBu_r", "vmin": -most, "vmax": most} if low < 0 < high else {"vmin": least}
    edge = {"edgecolors": "0.4", "linewidths": 0.4 * (size > 20)}
    ax.figure.colorbar(ax.scatter(*points[~out].T, size, values[~out], **scale, **edge), ax=ax)
    ax.plot(*points[out].T, "rx")
    ax.margins(0.12)
    return plain(ax)


def left_out(found: xr.Dataset) -> np.ndarray:
    return np.asarray(found.get("node_left_out", 0 * found["station_x"])) > 0


def draw(axes: Any, found: xr.Dataset, maps: dict[str, np.ndarray]) -> None:
    """Draw each of the `maps` of the nodes."""
    for ax, (title, values) in zip(axes, maps.items(), strict=False):
        mapped(ax, places(found, "station"), title, values, left_out(found))
