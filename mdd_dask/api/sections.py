"""The traces of a result that its stacks are made of, and the velocities that flatten them."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft
import xarray as xr
from scipy.spatial import KDTree

from mdd_dask.api.deconvolution import open_result
from mdd_dask.api.labelled import points_of
from mdd_dask.calibration.model.water import VELOCITY
from mdd_dask.errors import InputError
from mdd_dask.io.common import tables
from mdd_dask.io.location import Location
from mdd_dask.io.stores.variables import PAIR
from mdd_dask.options.reading import option
from mdd_dask.pipeline.sections import KINDS
from mdd_dask.qc import later, velocity_scan
from mdd_dask.qc.sections import IN_GATHER, Sections
from mdd_dask.qc.stacking import Prestack, Velocities
from mdd_dask.survey.fourier import RESTORED
from mdd_dask.survey.positions import line_order, nearest
from mdd_dask.survey.wavelet import Wavelet

# Returns (receiver, virtual source, time) for some virtual sources, on some rising receivers.
Traces = Callable[[np.ndarray, np.ndarray], np.ndarray]
# In m/s: stacking velocities lie between those of soil and of the mantle.
_SPEEDS = 100.0, 9000.0
# In seconds: no reflection record is longer, so greater times are milliseconds.
_LONGEST = 30.0
# A Ricker reaches to this multiple of its peak, and rings if the band cuts it off.
_RICKER = 2.7
# In metres: the heights above the receivers at which shots of unknown depth are sought.
_HEIGHTS = np.append(0, np.geomspace(10, 5000, 120))


def whole_result(result: Any, storage_options: Any) -> xr.Dataset:
    """Return a result that is given by its name or as a Dataset."""
    if isinstance(result, str | os.PathLike):
        return open_result(result, storage_options)
    names = set(result.data_vars) if isinstance(result, xr.Dataset) else set()
    if "rank" not in names or not ("reflectivity" in names or names >= set(PAIR)):
        raise InputError("Pass a whole result, or the name of a .zarr result or solution.")
    return result


def without_gathers(result: xr.Dataset) -> xr.Dataset:
    return result.drop_vars(["reflectivity", *PAIR], errors="ignore").compute()


def reader(gathers: xr.DataArray) -> Traces:
    gathers = gathers.transpose("receiver", "virtual_source", ...)
    return lambda some, rows: gathers.variable[:, some][rows].values


def velocities_of(request: Any) -> Velocities | None:
    """Return the option `velocities`: a table's name, or rows of a time and an RMS velocity."""
    if (given := request.velocities) is None:
        return None
    name = option("velocities")
    if isinstance(given, str | os.PathLike):
        location = Location.of(given, request.storage_options)
        name, given = str(location), tables.velocities(location)
    try:
        rows = np.asarray(given).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        rows = np.empty(0)
    if not (rows.ndim == 2 and rows.shape[1] == 2 and len(rows) and np.isfinite(rows).all()):
        raise InputError(
            f"{name} must have two columns of numbers: two-way time in seconds, and RMS velocity "
            "in m/s."
        )
    times, speeds = np.unique(rows, axis=0).T
    times = times / (1e3 if times.max() > _LONGEST else 1)
    speeds = speeds * (1e3 if speeds.max() < _SPEEDS[1] / 1e3 else 1)
    wrong = (times < 0) | (times > _LONGEST) | (speeds < _SPEEDS[0]) | (speeds > _SPEEDS[1])
    for n in np.flatnonzero(wrong):
        raise InputError(
            f"{name} has {speeds[n]:g} m/s at {times[n]:g} s, which no earth does. Give two-way "
            "time in seconds and then RMS velocity in m/s, or head the columns as in "
            "`time (ms), velocity (ft/s)`."
        )
    for n in np.flatnonzero((np.diff(times) == 0) | (np.diff(speeds**2 * times) <= 0)):
        raise InputError(
            f"{name} has {speeds[n]:g} m/s at {times[n]:g} s and {speeds[n + 1]:g} m/s at "
            f"{times[n + 1]:g} s, which no layer between them could give. Give one function of "
            "RMS velocities for the whole survey, with each time once."
        )
    return Velocities(times, speeds)


@dataclass(frozen=True, eq=False)
class Datum:
    """Where the traces of a result begin and end, by its small variables `found`."""

    found: xr.Dataset

    @cached_property
    def at_sea(self) -> bool:
        """Whether it is known how much water lies above the receivers."""
        depths = (self.found.get(name, np.nan) for name in ("water_depth", "datum_depth"))
        return all(np.isfinite(each).any() for each in map(np.asarray, depths))

    @property
    def water(self) -> float:
        return float(np.nan_to_num(float(self.found.get("water_speed", np.nan)), nan=VELOCITY))

    @property
    def shaped(self) -> bool:
        return bool(self.found.attrs.get("shaped"))

    @property
    def mirrored(self) -> bool:
        return self.found.attrs.get("gathers_at") == "mirror"

    @cached_property
    def receivers(self) -> np.ndarray:
        return points_of(self.found, "receiver")

    @cached_property
    def virtuals(self) -> np.ndarray:
        return points_of(self.found, "virtual_source")

    @cached_property
    def axes(self) -> int:
        """Those over which waves spread: 1 on a line, and 2 on an area."""
        if self.found.get("over_shots", 0):
            return 2 - int(self.found["on_line"])
        return 1 if len(self.receivers) < 3 or line_order(self.receivers) is not None else 2

    def filled(self, depths: np.ndarray) -> np.ndarray:
        """Return `depths` with the usual one for any that is unknown, or zeros if not `at_sea`."""
        if not self.at_sea or np.isnan(depths).all():
            return np.zeros(len(depths))
        return np.nan_to_num(depths, nan=np.nanmedian(depths))

    @cached_property
    def _depths(self) -> np.ndarray:
        """The metres from the sea surface down to the node that is nearest to each receiver."""
        name = "water_depth" if self.mirrored else "datum_depth"
        return self.filled(np.asarray(self.found.get(name, np.zeros(len(self.receivers)))))

    @cached_property
    def depths(self) -> np.ndarray:
        """Those of the virtual sources."""
        return np.asarray(self._depths[nearest(self.virtuals, self.receivers)[1]])

    @property
    def seabed(self) -> float:
        """The usual two-way time from the sea surface to the nodes."""
        return 2 * float(np.median(self.depths)) / self.water

    def lifts(self, virtuals: Any, rows: Any) -> np.ndarray:
        """Return the sum of the depths of both ends, for traces of `virtuals` on `rows`."""
        own = np.broadcast_to(self.depths[virtuals], self._depths[rows].shape)
        if self.found.attrs.get("gathers_at", "nodes") == "nodes":
            return np.asarray(own + self._depths[rows])
        return self.lifts_at_shots(own)

    def lifts_at_shots(self, depths: np.ndarray) -> np.ndarray:
        return -depths if self.mirrored else 2 * depths

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.receivers)

    def rows(self, virtual: int) -> np.ndarray:
        """Return the rising receivers that lie within `reach` of a virtual source."""
        near = self._tree.query_ball_point(self.virtuals[virtual], self.reach, return_sorted=True)
        return np.array(near or [self._tree.query(self.virtuals[virtual])[1]], int)

    @cached_property
    def reach(self) -> float:
        """The longest offset that is stacked, in metres."""
        spread = float(np.hypot(*np.ptp(self.receivers, axis=0)))
        return float(np.fmin(float(self.found.get("supported_offset", np.nan)), spread))

    def last(self, time: np.ndarray) -> float:
        """Return the last time of the stack, for traces on this `time`."""
        end = np.nan_to_num(
            float(self.found.get("supported_time", np.nan)), nan=RESTORED * time[-1]
        )
        return float(min(end, time[-1]) + self.seabed * (-0.5 if self.mirrored else 1))

    @property
    def top(self) -> float:
        """The highest frequency in hertz."""
        return float(self.found["band"][1])

    def ricker(self, dt: float, samples: int) -> float:
        """Return the peak in hertz of a Ricker wavelet that suits the data and their band."""
        peak = later.peak_frequency(self.found["frequency"].values, self.found["energy"].values)
        peak = float(f"{min(peak, self.top / _RICKER) or 1:.2g}")
        return min(max(peak, 2 / (dt * max(samples, 1000))), 0.25 / dt)


@dataclass(frozen=True, eq=False)
class Lines:
    """Traces of some `kinds`, in `bins` at `centres` on the inline and the crossline `lines`.

    They are `shaped` already, or else have no wavelet. `nodes` and `records` are their numbers.
    """

    datum: Datum
    kinds: dict[str, Prestack]
    bins: np.ndarray
    centres: np.ndarray
    lines: np.ndarray
    shaped: bool = False
    nodes: np.ndarray | None = None
    records: np.ndarray | None = None

    @classmethod
    def kept(cls, datum: Datum) -> "Lines | None":
        """Return those that the solve has kept, if it has."""
        found = datum.found
        if "section_result" not in found or not found["section_result"].values.any():
            return None
        time, offsets = found["section_time"].values, found["section_offset"].values
        depths, kinds = datum.filled(found["section_depth"].values), {}
        live = found["section_result"].values.any(axis=1)
        for name, own in zip(KINDS, offsets[:, live], strict=True):
            if (values := found[f"section_{name}"].values[live]).any():
                where = own, datum.lifts_at_shots(depths[live]), datum.water, datum.axes
                kinds[name] = Prestack(values, time[0], time[1] - time[0], *where)
        if "input" in kinds:
            kinds["input"] = _from_the_shots(kinds["input"], depths[live] if datum.at_sea else None)
        bins, nodes, records = (
            found[f"section_{n}"].values[live] for n in ("bin", "node", "record")
        )
        places = found["section_centre"].values, found["section_line"].values
        return cls(datum, kinds, bins, *places, False, nodes, records)

    @classmethod
    def read(cls, datum: Datum, gathers: dict[str, Traces]) -> "Lines":
        """Return those of some `gathers` of a result, under their names."""
        time, receivers = datum.found["time"].values, datum.receivers
        plan = Sections.of(datum.virtuals, lambda n: receivers[datum.rows(n)], datum.reach)
        values = np.zeros((len(gathers), len(plan.bins), len(time)), np.float32)
        rows = np.zeros(len(plan.bins), int)
        for virtual in np.unique(plan.anchors).tolist():
            own = plan.anchors == virtual
            rows[own] = datum.rows(virtual)[plan.partners[own]]
            rising, places = np.unique(rows[own], return_inverse=True)
            for kind, read in zip(values, gathers.values(), strict=True):
                kind[own] = read(np.array([virtual]), rising)[places, 0]
        values[:, np.isnan(values).any(axis=(0, 2))] = 0
        where = plan.offsets, datum.lifts(plan.anchors, rows), datum.water, datum.axes
        kinds = {
            name: Prestack(own, time[0], time[1] - time[0], *where)
            for name, own in zip(gathers, values, strict=True)
        }
        return cls(datum, kinds, plan.bins, plan.centres, plan.lines, datum.shaped)

    @property
    def _first(self) -> Prestack:
        return self.kinds.get("result") or next(iter(self.kinds.values()))

    @property
    def lags(self) -> np.ndarray:
        return self._first.start + self._first.dt * np.arange(self._first.values.shape[1])

    @cached_property
    def hertz(self) -> float:
        return self.datum.ricker(self._first.dt, len(self.lags))

    @property
    def wavelet(self) -> Wavelet | None:
        """What shapes the traces for display."""
        return None if self.shaped else Wavelet.of(self.hertz, None, self._first.dt, len(self.lags))

    def prepared(self, name: str) -> Prestack:
        """Return the traces of the stacks, ready for moveout."""
        traces = self.kinds[name].some(self.bins != IN_GATHER)
        return traces.prepared(self.wavelet, None if name == "input" else self.datum.top)

    def scan(self) -> velocity_scan.Scan | None:
        """Scan the result for velocities, unless no trace or no time is there to be scanned."""
        bins, span = (
            self.bins[self.bins != IN_GATHER],
            (self.datum.seabed, self.datum.last(self.lags)),
        )
        if not len(bins) or (span[1] - span[0]) * self.hertz < 1:
            return None
        name = "result" if "result" in self.kinds else next(iter(self.kinds))
        return velocity_scan.scan(self.prepared(name), bins, span, self.hertz)


def chosen(
    datum: Datum, given: Velocities | None, scan: velocity_scan.Scan | None
) -> tuple[Velocities, str]:
    """Return the velocities to stack with, and where they are from."""
    picks = given or (scan and scan.picks)
    if not picks:
        level = Velocities(np.array([datum.seabed]), np.array([datum.water]))
        return level, f"{datum.water:.0f} m/s throughout (a scan could tell no velocity)"
    picks = picks.below_water(datum.seabed * datum.water / 2, datum.water)
    return picks, "the velocities that were given" if given else "velocities from a semblance scan"


def _from_the_shots(traces: Prestack, depths: np.ndarray | None) -> Prestack:
    """Return recorded traces with time 0 at the peak of the signature, by their direct waves.

    Receivers lie `depths` metres below the shots, or else as far as those waves suggest.
    """
    live = np.flatnonzero(traces.values.any(axis=1))
    near = live[abs(traces.offsets[live]) <= np.median(abs(traces.offsets[live]))]
    count = traces.values.shape[1]
    envelopes = abs(scipy.fft.ifft(scipy.fft.rfft(traces.values[near]), count))
    peaks = traces.start + traces.dt * envelopes.argmax(axis=1)
    tried = _HEIGHTS[:, None] if depths is None else depths[None, near]
    delays = peaks - np.hypot(traces.offsets[near], tried) / traces.water
    delay = np.median(delays, axis=1)
    best = abs(delays - delay[:, None]).mean(axis=1).argmin()
    # With no sea surface to count from, the shots lie above the datum.
    lifts = np.full(len(traces.offsets), -_HEIGHTS[best]) if depths is None else depths
    return replace(traces, start=traces.start - delay[best], lifts=lifts)
