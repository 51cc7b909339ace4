"""Maps of what calibration found at each node."""

from typing import Any

import numpy as np
import xarray as xr

PANELS = 6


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


def draw(axes: Any, found: xr.Dataset, maps: dict[str, np.ndarray]) -> None:
    """Draw `maps` along a line, or on the map of an area. Crosses mark nodes left out."""
    x, y = (found[name].values for name in ("station_x", "station_y"))
    out, along = (
        np.asarray(found.get("node_left_out", 0 * x)) > 0,
        x if np.ptp(x) >= np.ptp(y) else y,
    )
    for ax, (title, values) in zip(axes, maps.items(), strict=False):
        if found.get("on_line", not y.any()):
            ax.plot(along[~out], values[~out], ".")
            ax.plot(along[out], np.full(out.sum(), np.median(values)), "rx")
            ax.set(title=title, xlabel="Position (m)")
            ax.grid(alpha=0.3)
        else:
            ax.figure.colorbar(ax.scatter(x[~out], y[~out], c=values[~out]), ax=ax)
            ax.plot(x[out], y[out], "rx")
            ax.set(title=title, xlabel="x (m)", ylabel="y (m)", aspect="equal")
