"""Turn an array, a DataArray or a variable in a file into a field."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.location import Location
from mdd_dask.io.readers.arrays import DaskSamples, LazySamples, MemorySamples
from mdd_dask.io.readers.axes import METRES, Coordinate, axis_names, spectrum_axis, timing
from mdd_dask.io.readers.containers import Entry, list_arrays
from mdd_dask.io.readers.cubes import CubeSamples, Packing
from mdd_dask.io.readers.field import Field
from mdd_dask.io.readers.selection import working_type
from mdd_dask.io.readers.tables import column
from mdd_dask.reading import Reading, option
from mdd_dask.wavefield import Samples


@dataclass(frozen=True)
class _Array:
    """`samples` takes the axes of source, receiver and sample; `coordinate` takes a name."""

    label: str
    shape: tuple[int, ...]
    dtype: np.dtype
    samples: Callable[[tuple[int, ...]], Samples]
    dims: tuple[str, ...] = ()
    coordinate: Callable[[str], Coordinate | None] = lambda name: None


def _is(value: Any, module: str, kind: str) -> bool:
    """Test a type without importing its library: if that is not loaded, it made no object."""
    return isinstance(value, getattr(sys.modules.get(module), kind, ()))


def open_object(name: str, value: Any, reading: Reading) -> Field:
    """Open a NumPy array, Dask array or DataArray, without reading or copying it."""
    if not _is(value, "xarray", "DataArray"):
        if not (isinstance(value, np.ndarray) or _is(value, "dask.array", "Array")):
            raise InputError(
                f"{name} is a {type(value).__name__}. Pass a NumPy array, a Dask array, a "
                "DataArray or a path."
            )
        array = _Array(name, value.shape, value.dtype, lambda axes: _wrap(name, value, axes))
        return _field(name, array, reading)

    def samples(axes: tuple[int, ...]) -> Samples:
        if value.chunks is not None or value.variable._in_memory:
            return _wrap(name, value.data, axes)
        whole = tuple(range(value.shape[axis]) for axis in axes)
        return LazySamples(name, whole, value.variable, tuple(value.dims[axis] for axis in axes))

    def coordinate(key: str) -> Coordinate | None:
        if key not in value.coords:
            return None
        # `chunk` makes coordinates lazy too. They shape the graph, so they are needed here and now.
        found = value.coords[key].variable.to_base_variable()
        distributed = sys.modules.get("distributed")
        persisted = distributed and found.chunks and distributed.futures_of(found.data)
        found = found.compute(scheduler=None if persisted else "synchronous")
        return Coordinate(f"The coordinate {key} of {name}", found.values, found.attrs.get("units"))

    dims = tuple(map(str, value.dims))
    return _field(name, _Array(name, value.shape, value.dtype, samples, dims, coordinate), reading)


def _wrap(label: str, values: Any, axes: tuple[int, ...]) -> Samples:
    if np.ma.is_masked(values):
        raise InputError(f"{label} has masked samples. Fill them, for example with .filled(0).")
    values = values if axes == (0, 1, 2) else values.transpose(axes)
    if isinstance(values, np.ndarray):
        return MemorySamples.of(label, np.asarray(values))
    return DaskSamples(label, tuple(map(range, values.shape)), values)


def open_variable(name: str, kind: str, location: Location, reading: Reading) -> Field:
    """Open the variable of an array file that holds the field `name`."""
    entries = list_arrays(kind, location)
    key = _choose_variable(name, entries, location, reading)
    entry, group = entries[key], key[: key.rfind("/") + 1]
    label = f"{key} in {location}" if key else str(location)
    # A format that cannot be read in pieces may not tell real from complex until it is loaded.
    usable = len(entry.shape) == 3 and entry.dtype.kind in "fiuc"
    whole = _unpacked(entry) if usable and entry.cube is None else None

    def samples(axes: tuple[int, ...]) -> Samples:
        if entry.cube is None:
            return _wrap(label, whole, axes)
        picks = tuple(range(entry.shape[axis]) for axis in axes)
        stored = tuple(2 - axis for axis in axes) if entry.flipped else axes
        packing = Packing.of(entry.attributes)
        return CubeSamples(label, picks, entry.cube, stored, working_type(entry.dtype), packing)

    def coordinate(key: str) -> Coordinate | None:
        found = entries.get(group + key) or entries.get(key)
        if found is None or sum(size > 1 for size in found.shape) > 1:
            return None
        units = found.attributes.get("units")
        return Coordinate(f"{key} in {location}", _unpacked(found).ravel(), units)

    dtype = entry.dtype if whole is None else whole.dtype
    return _field(name, _Array(label, entry.shape, dtype, samples, entry.dims, coordinate), reading)


def _unpacked(entry: Entry) -> np.ndarray:
    values, packing = entry.load(), Packing.of(entry.attributes)
    if packing == Packing():
        return values
    return packing.unpack(values.astype(np.result_type(values.dtype, np.float32)))


def _choose_variable(
    name: str, entries: dict[str, Entry], location: Location, reading: Reading
) -> str:
    flag = f"{name}_variable"
    if "" in entries:
        reading.refuse((flag,), f"{location} holds one array, without a name")
        return ""
    wanted = getattr(reading, flag)
    cubes = [key for key, entry in entries.items() if len(entry.shape) == 3]
    if (key := (name if wanted is None else wanted).strip("/")) in entries:
        return key
    if wanted is None and len(cubes) == 1:
        return cubes[0]
    if not cubes:
        raise InputError(
            f"{location} holds no array with three axes. Save {name} as (source, receiver, time)."
        )
    raise InputError(
        f"{location} has no variable {key!r}. Choose one of {', '.join(cubes)} with {option(flag)}."
    )


def _field(name: str, array: _Array, reading: Reading) -> Field:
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
        found = (array.coordinate(own + suffix) if own else None) or array.coordinate(axis + suffix)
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
        zeros = np.zeros(array.shape[names.index(axis)])
        return np.column_stack([each.converted(METRES) if each else zeros for each in (x, y)])

    def labels(axis: str) -> np.ndarray | None:
        found = array.coordinate(array.dims[names.index(axis)]) if any(array.dims) else None
        return None if found is None else found.values

    samples = array.samples(tuple(map(names.index, ("source", "receiver", last))))
    sources, receivers = positions("source"), positions("receiver")
    field = partial(
        Field,
        name,
        samples,
        sources,
        receivers,
        label=label,
        records=labels("source") if sources is None else None,
        channels=labels("receiver") if receivers is None else None,
    )
    if last == "time":
        reading.refuse(("frequencies",), f"{label} is in time")
        dt, t0 = timing(along("time"), label, reading.dt)
        return field(dt, t0 or 0.0, timed=t0 is not None)
    reading.refuse(("dt",), f"{label} is in frequency")
    given = column(reading, "frequencies")
    frequencies = spectrum_axis(along("frequency"), label, samples.shape[2], given)
    return field(frequencies=frequencies)
