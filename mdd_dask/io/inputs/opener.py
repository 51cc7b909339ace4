"""Open one field of any input, and refuse the options that its format has no use for."""

import os
from dataclasses import replace
from typing import Any

from mdd_dask.io.arrays.field import VARIABLE_OPTIONS, open_dataset, open_object, open_variable
from mdd_dask.io.arrays.origins import is_a
from mdd_dask.io.common.field import Field
from mdd_dask.io.common.lengths import Lengths
from mdd_dask.io.inputs import pairing
from mdd_dask.io.inputs.formats import TRACES, identify
from mdd_dask.io.location import Location
from mdd_dask.io.traces.field import Traces
from mdd_dask.io.traces.samples import TraceSamples
from mdd_dask.options.reading import Reading


def _holds_fields(given: Any) -> bool:
    """Return whether an input is of a kind that can hold more than one field."""
    return isinstance(given, str | os.PathLike) or is_a(given, "xarray", "Dataset")


def _values(array: Any) -> Any:
    return getattr(array, "variable", array)


class Opener:
    """Opens the fields of one survey. Trace files that hold several are scanned once."""

    def __init__(self, reading: Reading) -> None:
        self.reading, self.lengths = reading, Lengths(reading.coordinate_unit)
        self._traces: Traces | None = None

    def pair(self, first: Any, second: Any) -> tuple[Field, Field]:
        """Open both fields. Without a `second` input, the `first` must hold them."""
        if pz := self.reading.fields == "pz":
            self.reading.refuse(("up_receivers",), "p and vz lie on the same receivers")
        names, once = ("p", "vz") if pz else ("down", "up"), second is None
        down, up = map(self.open, names, (first, first if once else second))
        alike = down.label == up.label and down.component == up.component
        if once and (alike or not _holds_fields(first)):
            raise pairing.lone_input(down.label, self.reading)
        # Lazy arrays cannot be compared by their samples, as the others are once matched.
        if pz and not _holds_fields(first) and _values(first) is _values(second):
            raise pairing.one_component("the array")
        return down, up

    def open(self, name: str, given: Any) -> Field:
        reading, variable = self.reading, (VARIABLE_OPTIONS[name],)
        if reading.fields != "pz":
            reading.refuse(("components",), "the fields are separated, unless you pass --fields pz")
        if not _holds_fields(given):
            reading.refuse(variable, f"{name} is not a file")
            return self._in_metres(open_object(name, given, reading))
        if is_a(given, "xarray", "Dataset"):
            return self._in_metres(open_dataset(name, given, reading))
        location = Location.of(given, reading.storage_options)
        kind, files = identify(location)
        if kind != TRACES:
            return self._in_metres(open_variable(name, kind, files[0], reading))
        reading.refuse((*variable, "frequencies"), f"{location} holds traces")
        if self._traces is None or self._traces.files != files:
            self._traces = Traces(str(location), files, reading, self.lengths)
        return self._traces.open(name)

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
