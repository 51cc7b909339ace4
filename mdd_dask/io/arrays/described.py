"""Make a field of an array of any origin, from its shape, axis names and coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.arrays.axes import Coordinate, axis_names, spectrum_axis, timing, unnamed
from mdd_dask.io.arrays.samples import DaskSamples, MemorySamples
from mdd_dask.io.common.tables import column
from mdd_dask.options.reading import Reading, option
from mdd_dask.survey.field import Field
from mdd_dask.survey.shot_log import ShotLog
from mdd_dask.survey.units import METRES
from mdd_dask.survey.wavefield import Samples

UNPLACED = (
    "up is one virtual source without a position, so the result labels it x=0. Pass "
    f"{option('up_receivers')} to say where it lies."
)


@dataclass(frozen=True)
class Described:
    """`samples` takes the axes of source, receiver and sample; `coordinate` takes a name."""

    label: str
    shape: tuple[int, ...]
    dtype: np.dtype
    samples: Callable[[tuple[int, ...]], Samples]
    dims: tuple[str, ...] = ()
    coordinate: Callable[[str], Coordinate | None] = lambda name: None


def wrap(label: str, values: Any, axes: tuple[int, ...], chunk: int = 0) -> Samples:
    if np.ma.is_masked(values):
        raise InputError(f"{label} has masked samples. Fill them, for example with .filled(0).")
    values = values if axes == (0, 1, 2) else values.transpose(axes)
    if isinstance(values, np.ndarray):
        return MemorySamples.of(label, np.asarray(values))
    return DaskSamples(label, tuple(map(range, values.shape)), values, chunk_bytes=chunk)


def one_virtual_source(name: str, values: Any, array: Described, reading: Reading) -> Field:
    """Open an `up` of (source, time), which holds one virtual source."""
    label, dims = array.label, () if unnamed(array.dims) else array.dims
    # One column of a correlation image has its rows along `receiver`.
    image = "receiver" in dims and array.coordinate("virtual_source_x") is not None
    added = "virtual_source" if image else "receiver"
    axis = (reading.axis_names() or ("source", "receiver")).index("receiver")
    values = values[(*[slice(None)] * axis, None)]

    def coordinate(key: str) -> Coordinate | None:
        found = array.coordinate(key)
        if found is None or not key.startswith(added):
            return found
        # A file may hold the positions of down's receivers too.
        return replace(found, values=found.values.ravel()) if found.values.size == 1 else None

    dims = (*dims[:axis], added, *dims[axis:]) if dims else ()
    samples = partial(wrap, label, values)
    field = field_of(
        name, Described(label, values.shape, values.dtype, samples, dims, coordinate), reading
    )
    if field.receivers is not None or reading.up_receivers is not None:
        return field
    return replace(field, receivers=np.zeros((1, 2)), notes=(*field.notes, UNPLACED))


def field_of(name: str, array: Described, reading: Reading) -> Field:
    label = array.label
    if array.dtype.kind not in "fiuc":
        raise InputError(f"{label} holds {array.dtype} values. Save it as an array of numbers.")
    if len(array.shape) != 3 or not all(size > 0 for size in array.shape):
        raise InputError(
            f"{label} has the shape {array.shape}. It needs three axes of known, non-zero length: "
            "source, receiver and time (or frequency)."
        )
    names = axis_names(label, array.dims, reading)
    last = "time" if "time" in names else "frequency"
    if (array.dtype.kind == "c") != (last == "frequency"):
        raise InputError(
            f"{label} is complex, but data in time must be real. For spectra, pass "
            f"{option('frequencies')} or name the axis frequency."
            if last == "time"
            else f"{label} is real, but data in frequency must be complex. Check {option('axes')}."
        )

    def along(axis: str, suffix: str = "") -> Coordinate | None:
        number = names.index(axis)
        own = array.dims[number] if array.dims else ""
        found = array.coordinate(own + suffix) if own else None
        if found is None and axis not in array.dims:
            found = array.coordinate(axis + suffix)
        if found is not None and found.values.shape != (array.shape[number],):
            raise InputError(
                f"{found.label} has the shape {found.values.shape}, but {label} has "
                f"{array.shape[number]} along {axis}. Mend it, or pass {option('axes')}."
            )
        return found

    def positions(axis: str) -> np.ndarray | None:
        x, y = along(axis, "_x"), along(axis, "_y")
        if x is None and y is None:
            return None
        for each in filter(None, (x, y)):
            if each.units:
                reading.refuse(("coordinate_unit",), f"{each.label} states its unit")
        zeros = np.zeros(array.shape[names.index(axis)])
        return np.column_stack([each.converted(METRES) if each else zeros for each in (x, y)])

    def labels(axis: str) -> np.ndarray | None:
        found = array.coordinate(array.dims[names.index(axis)]) if any(array.dims) else None
        return None if found is None else found.values

    def numbers() -> np.ndarray | None:
        found = along("receiver", "_number")
        whole = found is not None and found.values.dtype.kind in "iu"
        distinct = found and whole and len(np.unique(found.values)) == len(found.values)
        return found.values.astype(int) if found and distinct else None

    def log() -> ShotLog | None:
        words = ("record", "time", "line", "gun", "point")
        said = {f"{w}s": found.values for w in words if (found := along("source", f"_{w}"))}
        if "records" not in said or any(each.dtype.kind not in "iuf" for each in said.values()):
            return None
        return replace(ShotLog.blank(said["records"]), **said, stated=True)  # type: ignore[arg-type]

    samples = array.samples(tuple(map(names.index, ("source", "receiver", last))))
    sources, receivers = positions("source"), positions("receiver")
    field = partial(
        Field,
        name,
        samples,
        sources,
        receivers,
        label=label,
        log=log(),
        numbers=numbers(),
        records=labels("source") if sources is None else None,
        channels=labels("receiver") if receivers is None else None,
    )
    if last == "time":
        reading.refuse(("frequencies",), f"{label} is in time")
        dt, t0, notes = timing(along("time"), label, reading.dt)
        return field(dt, t0 or 0.0, timed=t0 is not None, notes=notes)
    reading.refuse(("dt",), f"{label} is in frequency")
    given = column(reading, "frequencies")
    frequencies = spectrum_axis(along("frequency"), label, samples.shape[2], given)
    return field(frequencies=frequencies)
