"""Open one field of any input, and refuse the options that its format has no use for."""

import os
from dataclasses import replace
from itertools import chain
from typing import Any

from mdd_dask.io.arrays.field import VARIABLE_OPTIONS, open_dataset, open_object, open_variable
from mdd_dask.io.arrays.origins import is_a
from mdd_dask.io.inputs import pairing
from mdd_dask.io.inputs.formats import TRACES, identify
from mdd_dask.io.location import Location
from mdd_dask.io.traces.field import Traces
from mdd_dask.io.traces.lags import Lags, judged
from mdd_dask.io.traces.samples import TraceSamples
from mdd_dask.io.traces.timing import coarsest, interval
from mdd_dask.options.reading import Reading
from mdd_dask.survey.field import Field
from mdd_dask.survey.units import Lengths


def _holds_fields(given: Any) -> bool:
    """Return whether an input is of a kind that can hold more than one field."""
    return isinstance(given, str | os.PathLike) or is_a(given, "xarray", "Dataset")


def _values(array: Any) -> Any:
    return getattr(array, "variable", array)


class Opener:
    """Opens the fields of one survey. Trace files that hold several are scanned once."""

    def __init__(self, reading: Reading) -> None:
        self.reading, self.lengths = reading, Lengths(reading.coordinate_unit)
        self._traces: dict[str, Traces] = {}
        self._dt: float | None = None
        if reading.fields != "pz":
            reading.refuse(("components",), "the fields are separated, unless you pass --fields pz")

    def pair(self, first: Any, second: Any) -> tuple[Field, Field]:
        """Open both fields. Without a `second` input, the `first` must hold them."""
        if pz := self.reading.fields == "pz":
            self.reading.refuse(("up_receivers",), "p and vz lie on the same receivers")
        names, once = ("p", "vz") if pz else ("down", "up"), second is None
        inputs = first, first if once else second
        notes = self._agree(names, inputs)
        down, up = map(self.open, names, inputs)
        down = replace(down, notes=(*notes, *down.notes))
        alike = down.label == up.label and down.component == up.component
        if once and (alike or not _holds_fields(first)):
            raise pairing.lone_input(down.label, self.reading)
        # Lazy arrays cannot be compared by their samples, as the others are once matched.
        if pz and not _holds_fields(first) and _values(first) is _values(second):
            raise pairing.one_component("the array")
        return down, up

    def _agree(self, names: tuple[str, str], inputs: tuple[Any, Any]) -> list[str]:
        """Settle the lag times and the interval that two fields in trace files must share."""
        both = [self._scanned(name, given) for name, given in zip(names, inputs, strict=True)]
        if not (both[0] and both[1]):
            return []
        scans = [both[0].of(names[0]), both[1].of(names[1])]
        files = [(each.file, interval(each, self.reading.dt)) for each in chain(*scans)]
        self._dt, notes = coarsest(files)
        # The upgoing field has no direct wave.
        found = [Lags().add(each, self.reading) for each in scans[: 1 + (names[0] == "p")]]
        reading, lagged = judged(both[0].label, found, self.reading)
        if reading is not self.reading:
            self.reading, self._traces = reading, {}
        return notes + lagged

    def _scanned(self, name: str, given: Any) -> Traces | None:
        """Return the input of the field `name`, if it is trace files."""
        if not isinstance(given, str | os.PathLike):
            return None
        location = Location.of(given, self.reading.storage_options)
        if location.url not in self._traces:
            kind, files = identify(location)
            if kind != TRACES:
                return None
            self._traces[location.url] = Traces(str(location), files, self.reading, self.lengths)
        self.reading.refuse((VARIABLE_OPTIONS[name], "frequencies"), f"{location} holds traces")
        return self._traces[location.url]

    def open(self, name: str, given: Any) -> Field:
        reading, variable = self.reading, (VARIABLE_OPTIONS[name],)
        if not _holds_fields(given):
            reading.refuse(variable, f"{name} is not a file")
            return self._in_metres(open_object(name, given, reading))
        if is_a(given, "xarray", "Dataset"):
            return self._in_metres(open_dataset(name, given, reading))
        if traces := self._scanned(name, given):
            return traces.open(name, self._dt)
        kind, files = identify(Location.of(given, reading.storage_options))
        return self._in_metres(open_variable(name, kind, files[0], reading))

    def _in_metres(self, field: Field) -> Field:
        """Convert the coordinates of an array. Those of traces are converted as they are read."""
        if not self.reading.coordinate_unit:
            return field
        sources, receivers = (
            None if points is None else self.lengths.metres(points)
            for points in (field.sources, field.receivers)
        )
        return replace(
            field,
            sources=sources,
            receivers=receivers,
            horizontals=lambda: list(map(self._in_metres, field.horizontals())),
        )


def check_options(down: Field, up: Field, reading: Reading) -> None:
    """Refuse the options that neither field has a use for."""
    traces = [isinstance(field.samples, TraceSamples) for field in (down, up)]
    if all(traces):
        reading.refuse(("axes",), "trace files are arranged by their headers")
    if not any(traces):
        idle = "components", "depth_unit", *["headers"] * bool(reading.headers)
        reading.refuse(idle, "neither field is a SEG-Y or SU file")
    parts = (p for f in (down, up) if isinstance(f.samples, TraceSamples) for p in f.samples.parts)
    if not any(part.file.kind == "segy" for part in parts):
        reading.refuse(("sample_format",), "neither field is a SEG-Y file")
    if all(f.sources is None and f.receivers is None for f in (down, up)):
        reading.refuse(("coordinate_unit",), "neither field has coordinates of its own")
    places = down.sources, down.receivers, up.receivers, reading.receivers, reading.up_receivers
    if all(each is None for each in (*places, reading.sources)):
        reading.refuse(("position_tolerance",), "there are no coordinates to match")
