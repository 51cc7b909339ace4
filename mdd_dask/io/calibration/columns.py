"""The tables and their columns: what each holds of a `Calibration`, its unit and its range."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mdd_dask.calibration.model.geophone import OWN
from mdd_dask.options.conditioning import DEEPEST


class Unit(NamedTuple):
    """How a value of the model is `written`, and how a cell is `read`."""

    written: Callable[[np.ndarray], np.ndarray]
    read: Callable[[np.ndarray], np.ndarray]


SAME = Unit(np.asarray, np.asarray)
MS = Unit(lambda seconds: 1e3 * seconds, lambda ms: ms / 1e3)
DEGREES = Unit(np.degrees, np.radians)
_SLOPE = Unit(lambda slope: np.degrees(np.arctan(slope)), lambda angle: np.tan(np.radians(angle)))
_RMS = Unit(np.sqrt, np.square)


@dataclass(frozen=True)
class Column:
    """Its cells lie within `limits`, and are written in the `form` of a format string.

    Its `kind` is "number", "gain" for one that is not zero, "whole", "flag" or "text". It holds the
    `field` of its table's type, or one `place` of that, in a `unit`.
    """

    limits: tuple[float, float] = (-np.inf, np.inf)
    kind: str = "number"
    field: str = ""
    place: int | None = None
    unit: Unit = SAME
    form: str = ".7g"


def _within(most: float) -> tuple[float, float]:
    return -most, most


# The limits lie beyond any survey, and catch a wrong unit or a slipped decimal mark.
# In metres from a stated position, and in milliseconds.
FARTHEST, LATEST = 1000.0, 1e4
# In metres, m/s and degrees.
_TIDE, _VELOCITY, _STEEPEST = _within(20), (1000, 2000), _within(89)
# In milliseconds, in hertz, and as a share of critical damping.
_LATE, _HERTZ, _DAMPING = _within(LATEST), (0, 1e4), (0, 10)

_WHOLE, _TEXT = Column(kind="whole", form=".0f"), Column(kind="text")
_METRES, _LIVE = Column(form=".3f"), Column((0, 1), "flag", "live")
_PLACES = dict.fromkeys(("stated_x_m", "stated_y_m", "x_m", "y_m"), _METRES)


def _pair(name: str, column: Column) -> dict[str, Column]:
    """Return the two columns of a vector on the map."""
    return {name.format(axis): replace(column, place=place) for place, axis in enumerate("xy")}


def _response(own: str) -> tuple[str, Column]:
    limits: tuple[float, float] = _HERTZ
    name, unit = f"{own}_hz", SAME
    if own == "delay":
        name, limits, unit = "vz_delay_ms", _LATE, MS
    elif own.endswith("damping"):
        name, limits = own, _DAMPING
    column = Column(limits, field="responses", place=OWN.index(own), unit=unit)
    return name.replace("lacking", "lacking_coil"), column


_SHIFTS = _pair("shift_{}_m", Column(_within(FARTHEST), field="shifts"))
# The columns of the terms of a clock, and those that say from where to where it drifts.
CLOCK_TERMS = "clock_drift_ms", "clock_bow_ms", "clock_drift_x_ms", "clock_drift_y_ms"
SPANS = {
    "time": ("clock_from_s", "clock_to_s"),
    "record": ("clock_from_record", "clock_to_record"),
    "map": ("clock_from_x_m", "clock_from_y_m", "clock_to_x_m", "clock_to_y_m"),
}
RESPONSE = "vz_gain", "vz_gain_per_s", "vz_gain_per_s2", "vz_delay_ms", "vz_phase_deg"

TABLES: dict[str, dict[str, Column]] = {
    "survey": {
        "water_velocity_m_s": Column(_VELOCITY, form=".9g"),
        **dict.fromkeys(RESPONSE[:3], Column(form=".9g")),
        "vz_delay_ms": Column(_LATE),
        "vz_phase_deg": Column(_within(360)),
    },
    "nodes": {
        "node": _WHOLE,
        **_PLACES,
        "depth_m": Column((0, DEEPEST), field="depths"),
        **_pair("dip_{}_deg", Column(_STEEPEST, field="dips", unit=_SLOPE)),
        **dict.fromkeys(("clock_ms", *CLOCK_TERMS), Column(_LATE)),
        "clock_day": _WHOLE,
        **dict.fromkeys(SPANS["time"] + SPANS["map"], _METRES),
        **dict.fromkeys(SPANS["record"], _WHOLE),
        "gain": Column(kind="gain", field="gains"),
        "vz_gain": Column(kind="gain", field="geophones"),
        **dict(map(_response, OWN)),
        **_pair("tilt_{}_deg", Column(_STEEPEST, field="tilts", unit=_SLOPE)),
        "shear_leakage": Column((0, np.inf), field="shear", unit=_RMS),
        "live": _LIVE,
    },
    "lines": {
        "line": _WHOLE,
        "date": _TEXT,
        "time": _TEXT,
        "tide_m": Column(_TIDE, field="tides"),
        "water_velocity_m_s": Column(_VELOCITY, form=".9g"),
        **_SHIFTS,
    },
    "tides": {"line": _WHOLE, "date": _TEXT, "time": _TEXT, "tide_m": Column(_TIDE)},
    "shots": {
        "record": _WHOLE,
        "time": _TEXT,
        "line": _WHOLE,
        "gun": _WHOLE,
        **_PLACES,
        **_SHIFTS,
        "gain": Column(kind="gain", field="gains"),
        "late_ms": Column(_LATE, field="late", unit=MS),
        "live": _LIVE,
    },
    "guns": {"lag_ms": Column(_LATE)},
}
# The headings that other software gives. A length may do without its unit, since all are metres.
ALIASES = {
    **{name: f"{name}_m" for name in ("x", "y", "tide", "depth")},
    **{f"easting{unit}": "x_m" for unit in ("", "_m")},
    **{f"northing{unit}": "y_m" for unit in ("", "_m")},
    **dict.fromkeys(("ffid", "field_record"), "record"),
    "sail_line": "line",
}
