"""Turn the words of trace headers into metres and seconds."""

from typing import NamedTuple

import numpy as np

from mdd_dask.io.traces.layout import TraceFile
from mdd_dask.options.reading import Reading
from mdd_dask.survey.units import METRES

COORDINATES = "source_x", "source_y", "receiver_x", "receiver_y"
_DEPTHS = "source_depth", "receiver_elevation", "source_water_depth", "receiver_water_depth"
LAGS = "lag_a", "lag_b"
DATE = {
    name: (157 + 2 * i, "u2") for i, name in enumerate(("year", "day", "hour", "minute", "second"))
}
_EXTENSION_NAMES = [b"SEG00001", "SEG00001".encode("cp037")]
BLANKS = 0x2020, 0x4040
_TIME_SCALARS = [sign * 10**power for sign in (1, -1) for power in range(5)]


class Depths(NamedTuple):
    """Metres below the surface for each trace, and 0 where a header is not set."""

    source: np.ndarray
    receiver: np.ndarray
    water_at_source: np.ndarray
    water_at_receiver: np.ndarray
    by_source_elevation: np.ndarray

    def exchanged(self) -> "Depths":
        return self._replace(
            source=self.receiver,
            receiver=self.source,
            water_at_source=self.water_at_receiver,
            water_at_receiver=self.water_at_source,
        )

    @property
    def of_receivers(self) -> np.ndarray:
        """A receiver without a depth of its own is taken to lie on the seabed."""
        return np.where(self.receiver > 0, self.receiver, self.water_at_receiver)


def depths_of(file: TraceFile, words: dict[str, np.ndarray], reading: Reading) -> Depths:
    stated = reading.unit_of_depths
    unit = _scaled(np.array(METRES[stated] if stated else file.metres), words["elevation_scalar"])
    source, elevation, *water = ((words[name] * unit).astype(np.float32) for name in _DEPTHS)
    surface = (words["source_elevation"] * unit).astype(np.float32)
    return Depths(source, 0 - elevation, water[0], water[1], 0 - surface)


def _scaled(values: np.ndarray, scalars: np.ndarray) -> np.ndarray:
    """Apply SEG-Y scalars: a positive one multiplies, a negative one divides, and 0 means 1."""
    scalars = scalars.astype(np.float64)
    return values * np.where(scalars > 0, scalars, 1) / np.where(scalars < 0, -scalars, 1)


def positions_of(file: TraceFile, words: dict[str, np.ndarray], reading: Reading) -> np.ndarray:
    stated = np.column_stack([words[name] for name in COORDINATES])
    places = _scaled(stated, words["coordinate_scalar"][:, None])
    if "extension" in words:
        extended = np.isin(words["extension"], _EXTENSION_NAMES)
        for column, name in enumerate(COORDINATES):
            if name not in (reading.headers or {}):
                wide = words[f"wide_{name}"]
                np.copyto(places[:, column], wide, where=extended & (wide != 0))
    return places if reading.coordinate_unit else places * file.metres


def times_of(words: dict[str, np.ndarray]) -> np.ndarray:
    """Return the seconds since 1970 at which each trace was recorded, or 0 if that is no date."""
    year, day, hour, minute, second = (words[name] for name in DATE)
    if not day.any():
        return np.zeros(len(day), np.uint32)
    # Revision 0 left the year's digits open. Without a year, days still give the order.
    year = np.where(year < 100, 1970 + (year.astype(int) - 70) % 100, year)
    valid = (year >= 1970) & (year <= 2100) & (day >= 1) & (day <= 366)
    valid &= (hour < 24) & (minute < 60) & (second <= 60)
    days = (year - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(int) + day - 1
    return (valid * (((days * 24 + hour) * 60 + minute) * 60 + second)).astype(np.uint32)


def delays_of(
    file: TraceFile, words: dict[str, np.ndarray], reading: Reading
) -> tuple[np.ndarray, np.ndarray]:
    """Return the time of each first sample, and the (trace, 2) lag times that are yet to be judged.

    Those that the user names are taken off.
    """
    scalars = np.where(np.isin(words["time_scalar"], BLANKS), 0, words["time_scalar"])
    if file.revision == 0:
        # These bytes were free before revision 1, and may hold anything.
        scalars = np.where(np.isin(scalars, _TIME_SCALARS), scalars, 0)
    delays = _scaled(words["delay"], scalars) / 1e3
    if file.kind == "su" and "delay" not in (reading.headers or {}):
        # Where d1 repeats the interval, f1 is SU's own time origin and no leftover of SEG-Y.
        native = (words["d1"] > 0) & (np.abs(words["d1"] * 1e6 - words["interval"]) < 1)
        origins = np.round(words["f1"].astype(np.float64), 6)
        delays = np.where(native & (delays == 0), origins, delays)
    if not any(words[name].any() for name in LAGS):
        return delays, np.broadcast_to(np.float32(0), (len(delays), 2))
    lags = np.column_stack([_scaled(words[name], scalars) / 1e3 for name in LAGS])
    # A delay that undoes the lags says the same thing twice.
    lags[np.isclose(lags.sum(axis=1), -delays) & (delays != 0)] = 0
    named = np.array([name in (reading.headers or {}) for name in LAGS])
    return delays - lags[:, named].sum(axis=1), (lags * ~named).astype(np.float32)
