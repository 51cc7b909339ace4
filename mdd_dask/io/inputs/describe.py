"""What `mdd-dask info` says about an input."""

from typing import Any

import numpy as np

from mdd_dask.errors import warn
from mdd_dask.io.arrays.containers import list_arrays
from mdd_dask.io.inputs.formats import TRACES, identify
from mdd_dask.io.location import Location
from mdd_dask.io.traces import gains
from mdd_dask.io.traces.arrangement import locate
from mdd_dask.io.traces.components import Components, hidden
from mdd_dask.io.traces.headers import Headers
from mdd_dask.io.traces.sample_formats import FORMATS
from mdd_dask.io.traces.scan import scan_files
from mdd_dask.options.reading import Reading
from mdd_dask.options.values import PathLike
from mdd_dask.survey.positions import line_order, spacing
from mdd_dask.survey.units import Lengths

_SURVEY_OPTIONS = (
    *("dr", "sources", "receivers", "up_receivers", "weights", "taper"),
    *("axes", "frequencies", "down_variable", "up_variable", "time_gain"),
)
_TRACE_OPTIONS = (
    *("dt", "headers", "position_tolerance", "sample_format"),
    *("components", "coordinate_unit", "depth_unit"),
)


def describe_input(path: PathLike, reading: Reading) -> dict[str, Any]:
    """Return JSON-ready facts about a file, folder or glob, which need not hold a survey."""
    reading.refuse(_SURVEY_OPTIONS, "info shows what the input itself holds")
    reading.refuse_pz("info shows what the input itself holds, with its components. Leave it out")
    location = Location.of(path, reading.storage_options)
    kind, files = identify(location)
    if kind == TRACES:
        lengths = Lengths(reading.coordinate_unit)
        scans, notes = scan_files(str(location), files, reading, lengths)
        if all(each.file.kind == "su" for each in scans):
            reading.refuse(("sample_format",), f"{location} is not SEG-Y")
        for note in notes + lengths.notes:
            warn(note)
        return _traces(scans, reading)
    reading.refuse(_TRACE_OPTIONS, f"{location} holds no traces")
    variables = {
        name or "array": {
            "shape": list(entry.shape),
            "dims": list(entry.dims) if any(entry.dims) else None,
            "dtype": entry.dtype.name,
        }
        for name, entry in list_arrays(kind, files[0]).items()
    }
    return {"format": kind, "variables": variables}


def _agreed(values: list[Any]) -> Any:
    """Return the one value that all share, or None."""
    return values[0] if len(set(values)) == 1 else None


def _traces(scans: list[Headers], reading: Reading) -> dict[str, Any]:
    files = [each.file for each in scans]
    delays = np.unique(np.concatenate([each.delays for each in scans])).tolist()
    facts = {
        "format": _agreed([file.kind for file in files]) or "segy and su",
        "files": len(files),
        "traces": sum(file.traces for file in files),
        "samples": _agreed([file.samples for file in files]),
        "dt": _agreed([each.interval(reading.dt) for each in scans]),
        "t0": _agreed(delays),
        "byte_order": _agreed(["big" if file.order == ">" else "little" for file in files]),
        "sample_format": _agreed([FORMATS[file.code].name for file in files]),
        "dead_or_auxiliary_traces": sum(each.file.traces - len(each.numbers) for each in scans),
    }
    if facts["format"] == "segy":
        facts["revision"] = _agreed([file.revision for file in files])
    if len(delays) > 1:
        facts["delays"] = [delays[0], delays[-1]]
    if stated := gains.stated(scans, reading):
        facts["gains_db"] = [float(stated[0].min()), float(stated[0].max())]
    found = Components.of(scans, reading)
    if "component" in (reading.headers or {}) or found.held - {None}:
        facts["components"] = found.facts()
    elif coded := hidden(scans):
        facts[f"components_at_{coded.word.replace(' ', '_')}"] = coded.facts()
    if len(found.held - {None}) > 1:
        # Stations are told apart within a gather, where each must occur once.
        fullest = max(found.counts, key=found.counts.__getitem__)
        scans = [each.take(each.components == fullest) for each in scans]
    if any(each.angular for each in scans):
        return facts | {"coordinates": "angular"}
    if any(len(each.numbers) for each in scans):
        sides = zip(("source", "receiver"), locate(scans, reading), strict=True)
        for side, (points, numbers) in sides:
            facts[f"{side}s"] = int(numbers.max()) + 1
            facts[f"{side}_positions"] = None if points is None else _extent(points)
    return facts


def _extent(points: np.ndarray) -> dict[str, Any]:
    ends = np.round([points.min(axis=0), points.max(axis=0)], 3).T.tolist()
    extent: dict[str, Any] = dict(zip("xy", ends, strict=True))
    if len(points) > 1:
        layout = "area" if line_order(points) is None else "line"
        extent |= {"layout": layout, "spacing": round(spacing(points), 3)}
    return extent
