"""The options that say how to read the input."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mdd_dask.errors import InputError
from mdd_dask.options.group import flag
from mdd_dask.options.running import Access
from mdd_dask.options.values import LARGEST

# Name: 1-based byte position and type in a standard trace header.
HEADERS = {
    "record": (9, "i4"),
    "channel": (13, "i4"),
    "shot_point": (17, "i4"),
    "trace_id": (29, "i2"),
    "component": (29, "i2"),
    "receiver_elevation": (41, "i4"),
    "source_elevation": (45, "i4"),
    "source_depth": (49, "i4"),
    "source_water_depth": (61, "i4"),
    "receiver_water_depth": (65, "i4"),
    "elevation_scalar": (69, "i2"),
    "coordinate_scalar": (71, "i2"),
    "source_x": (73, "i4"),
    "source_y": (77, "i4"),
    "receiver_x": (81, "i4"),
    "receiver_y": (85, "i4"),
    "coordinate_units": (89, "i2"),
    "lag_a": (105, "i2"),
    "lag_b": (107, "i2"),
    "delay": (109, "i2"),
    "interval": (117, "i2"),
    "gain": (121, "i2"),
    "initial_gain": (123, "i2"),
    "weighting": (169, "i2"),
    "sail_line": (189, "i4"),
    "time_scalar": (215, "i2"),
}
# The types of the headers that have no usual place.
_UNPLACED = {"gun": "i2"}
# No processing uses a higher power of time, and single precision could not undo one.
_STEEPEST = 4
LENGTHS = "m", "ft", "dm", "cm", "mm", "km"
_TYPES = {"i2": 2, "i4": 4, "i8": 8, "u2": 2, "u4": 4, "f4": 4, "f8": 8, "ibm": 4, "u1": 1}
_UNITS = {"dt": "seconds", "dr": "metres", "taper": "metres", "position_tolerance": "metres"}


def option(name: str) -> str:
    """Name an option for users of both the library and the command line."""
    return f"{name} (--{'header' if name == 'headers' else name.replace('_', '-')})"


@dataclass(frozen=True, kw_only=True)
class Reading(Access):
    """What the input does not say about itself. A table is an array, or a text file."""

    title = "reading the input"
    fields: str = flag(
        "separated",
        "what the two inputs hold: down and up, or pressure and vertical velocity (pz)",
        choices=("separated", "pz"),
    )
    dt: float | None = flag(None, "sample interval in seconds, if the input has none", "SECONDS")
    dr: float | None = flag(None, "receiver spacing in metres, if it has no coordinates", "METRES")
    sources: Any = flag(None, "table of x, or x and y, of each source, in metres", "TABLE")
    receivers: Any = flag(None, "the same for each receiver", "TABLE")
    up_receivers: Any = flag(None, "the same for up, if it lies on other receivers", "TABLE")
    weights: Any = flag(
        None, "table of integration weights, in m or m^2 (default: from the layout)", "TABLE"
    )
    taper: float | None = flag(
        None,
        "taper the weights over so many metres at the edges; the response there rises to make up "
        "for it",
        "METRES",
    )
    axes: str | None = flag(None, "axis order of an array (default: source,receiver,time)", "A,B,C")
    frequencies: Any = flag(None, "table of the hertz of a bare array of spectra", "TABLE")
    down_variable: str | None = flag(None, "which variable of down's file to read", "NAME")
    up_variable: str | None = flag(None, "which variable of up's file to read", "NAME")
    headers: Mapping[str, int | str] | None = flag(
        None, "move trace headers to other bytes, as in source_x=181 or 181:i2", "NAME=BYTE"
    )
    components: str | Mapping[str, int] | None = flag(
        None, "pz: the codes of pressure and the vertical in the component header", "p=4,z=3"
    )
    coordinate_unit: str | None = flag(
        None,
        "unit of the input's coordinates, after their scalar (default: as it states, or else m)",
        choices=(*LENGTHS, "arcsec", "deg"),
    )
    depth_unit: str | None = flag(
        None,
        "the same for the depths in trace headers (default: ft if the coordinates are)",
        choices=LENGTHS,
    )
    sample_format: str | None = flag(
        None, "overrule a SEG-Y file's format code", choices=("ibm", "ieee")
    )
    position_tolerance: float | None = flag(None, "merge positions within so many metres", "METRES")
    time_gain: float | None = flag(
        None, "undo a gain of time to this power; 0 states that there is none", "POWER"
    )

    def check(self) -> None:
        if (power := self.time_gain) is not None:
            real = isinstance(power, numbers.Real) and not isinstance(power, bool)
            if not (real and abs(power) <= _STEEPEST):
                raise InputError(
                    f"{option('time_gain')} must be a power of time between -{_STEEPEST} and "
                    f"{_STEEPEST}, such as 2, not {power!r}."
                )
            object.__setattr__(self, "time_gain", float(power))
        for name, unit in _UNITS.items():
            if (value := getattr(self, name)) is None:
                continue
            real = isinstance(value, numbers.Real) and not isinstance(value, bool)
            may_be_zero = name in ("taper", "position_tolerance")
            if not (real and value <= LARGEST and (value > 0 or (may_be_zero and value == 0))):
                raise InputError(
                    f"{option(name)} must be a positive number of {unit}, not {value!r}."
                )
            object.__setattr__(self, name, float(value))
        for name in ("axes", "down_variable", "up_variable"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{option(name)} must be a string, not {getattr(self, name)!r}.")
        if not isinstance(self.headers, Mapping | None):
            raise InputError("headers must be a dictionary of names and values.")
        self.axis_names()
        if self.component_codes() and self.header_places().get("component", True) is None:
            self.refuse(("components",), "component=none disregards the codes")
        self.header_places()

    @property
    def unit_of_depths(self) -> str | None:
        """The unit that is stated for depths. Feet and metres go for all lengths alike."""
        shared = self.coordinate_unit if self.coordinate_unit in ("m", "ft") else None
        return self.depth_unit or shared

    def component_codes(self) -> dict[str, int]:
        """Return the codes that are named: of p and z, and maybe of x and y."""
        if (given := self.components) is None:
            return {}
        pairs = [part.partition("=")[::2] for part in str(given).replace(",", " ").split()]
        pairs = list(given.items()) if isinstance(given, Mapping) else pairs  # type: ignore[arg-type]
        codes = {
            str(name).lower().removeprefix("v"): int(code)
            for name, code in pairs
            if str(code).removeprefix("-").isdecimal()
        }
        if not set("pz") <= codes.keys() <= set("pzxy") or len(set(codes.values())) < len(pairs):
            raise InputError(
                f"{option('components')} must give p and z, and may give x and y, each a whole "
                f"number of its own, as in p=4,z=3, not {given!r}."
            )
        return codes

    def axis_names(self) -> tuple[str, ...] | None:
        """Return `axes` as three names."""
        if self.axes is None:
            return None
        names = tuple(self.axes.lower().replace(",", " ").split())
        if sorted(names) not in (
            ["receiver", "source", "time"],
            ["frequency", "receiver", "source"],
        ):
            raise InputError(
                f"{option('axes')} must name source, receiver and time (or frequency) once each, "
                f"as in time,source,receiver, not {self.axes!r}."
            )
        return names

    def header_places(self) -> dict[str, tuple[int, str] | None]:
        """Return the position and type of each moved header, or None for one to disregard."""
        return {name: _place(name, value) for name, value in (self.headers or {}).items()}

    def refuse_pz(self, reason: str) -> None:
        """Raise if the input is said to be pressure and velocity, which cannot be for `reason`."""
        if self.fields == "pz":
            raise InputError(f'fields="pz" (--fields pz) does not apply: {reason}.')

    def refuse(self, names: tuple[str, ...], reason: str) -> None:
        """Raise if one of the options `names` is set, since it cannot apply for `reason`."""
        for name in names:
            if getattr(self, name) is not None:
                raise InputError(f"{option(name)} does not apply: {reason}. Leave it out.")


def _place(name: str, value: int | str) -> tuple[int, str] | None:
    kinds = {each: kind for each, (_, kind) in HEADERS.items()} | _UNPLACED
    if name not in kinds:
        raise InputError(f"There is no trace header {name!r}. Choose from {', '.join(kinds)}.")
    if value == "none":
        return None
    byte, _, kind = str(value).partition(":")
    kind = kind or kinds[name]
    if not (byte.isdecimal() and kind in _TYPES and 1 <= int(byte) <= 241 - _TYPES[kind]):
        raise InputError(
            f"The header {name}={value} does not fit the 240-byte trace header. Give its first "
            f"byte, counted from 1, and optionally a type ({', '.join(_TYPES)}), as in 181:i4."
        )
    return int(byte), kind
