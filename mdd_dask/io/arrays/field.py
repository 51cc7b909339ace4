"""Turn an array, a DataArray or a variable in a file into a field."""

import math
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.arrays.axes import Coordinate
from mdd_dask.io.arrays.containers import Entry, list_arrays
from mdd_dask.io.arrays.cubes import CubeSamples, Packing
from mdd_dask.io.arrays.described import Described, field_of, one_virtual_source, wrap
from mdd_dask.io.arrays.origins import is_a
from mdd_dask.io.arrays.samples import LazySamples
from mdd_dask.io.common.components import HORIZONTALS, WANTED, holds_both, named
from mdd_dask.io.common.selection import working_type
from mdd_dask.io.location import Location
from mdd_dask.options.reading import Reading, option
from mdd_dask.survey.field import Field
from mdd_dask.survey.wavefield import Samples

VARIABLE_OPTIONS = {
    **dict.fromkeys(("down", "p"), "down_variable"),
    **dict.fromkeys(("up", "vz"), "up_variable"),
}


def open_object(name: str, value: Any, reading: Reading) -> Field:
    """Open a NumPy array, Dask array or DataArray, without reading or copying it."""
    if not is_a(value, "xarray", "DataArray"):
        if not (isinstance(value, np.ndarray) or is_a(value, "dask.array", "Array")):
            raise InputError(
                f"{name} is a {type(value).__name__}. Pass a NumPy array, a Dask array, a "
                "DataArray, a Dataset or a path."
            )
        array = Described(name, value.shape, value.dtype, lambda axes: wrap(name, value, axes))
        return _field(name, array, value, reading)

    def samples(axes: tuple[int, ...]) -> Samples:
        stored = math.prod(value.encoding.get("chunks") or value.encoding.get("chunksizes") or (0,))
        chunk = stored * value.dtype.itemsize
        if value.chunks is not None or value.variable._in_memory:
            return wrap(name, value.data, axes, chunk)
        whole = tuple(range(value.shape[axis]) for axis in axes)
        order = tuple(value.dims[axis] for axis in axes)
        return LazySamples(name, whole, value.variable, order, chunk_bytes=chunk)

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
    array = Described(name, value.shape, value.dtype, samples, dims, coordinate)
    field = _field(name, array, value.data if value.ndim == 2 else None, reading)
    return replace(field, component=named(value.name))


def open_dataset(name: str, dataset: Any, reading: Reading) -> Field:
    """Open the variable of a Dataset that holds the field `name`."""
    flag, keys = VARIABLE_OPTIONS[name], list(map(str, dataset.data_vars))
    alike = [key for kind in WANTED.get(name, ()) for key in keys if named(key) == kind]
    if (key := getattr(reading, flag) or next(iter(alike), name)) not in keys:
        hint = ' To separate p and vz, pass fields="pz".' * holds_both(map(named, keys))
        raise InputError(
            f"The Dataset has no variable {key!r}. Choose one of {', '.join(keys)} with "
            f"{flag}.{hint}"
        )

    def horizontals() -> list[Field]:
        found = sorted(each for each in keys if named(each) in HORIZONTALS)
        return [open_object(each.lower(), dataset[each], reading) for each in found]

    return replace(open_object(name, dataset[key], reading), label=key, horizontals=horizontals)


def open_variable(name: str, kind: str, location: Location, reading: Reading) -> Field:
    """Open the variable of an array file that holds the field `name`."""
    entries = list_arrays(kind, location)
    key = _choose_variable(name, entries, location, reading)

    def horizontals() -> list[Field]:
        group = key.rpartition("/")[0]
        keys = [k for k in entries if named(k) in HORIZONTALS and k.rpartition("/")[0] == group]
        return [
            _variable(k.rpartition("/")[2].lower(), kind, location, entries, k, reading)
            for k in sorted(keys)
        ]

    return replace(_variable(name, kind, location, entries, key, reading), horizontals=horizontals)


def _variable(
    name: str, kind: str, location: Location, entries: dict[str, Entry], key: str, reading: Reading
) -> Field:
    entry, group = entries[key], key[: key.rfind("/") + 1]
    label = f"{key} in {location}" if key else str(location)
    # A format that cannot be read in pieces may not tell real from complex until it is loaded.
    single = entry.numeric and name == "up" and len(entry.shape) == 2
    usable = entry.numeric and len(entry.shape) == 3
    whole = _unpacked(entry) if single or (usable and entry.cube is None) else None

    def samples(axes: tuple[int, ...]) -> Samples:
        if entry.cube is None:
            return wrap(label, whole, axes)
        picks = tuple(range(entry.shape[axis]) for axis in axes)
        stored = tuple(2 - axis for axis in axes) if entry.flipped else axes
        types = working_type(entry.dtype), Packing.of(entry.attributes)
        return CubeSamples(label, picks, entry.cube, stored, *types, chunk_bytes=entry.chunk_bytes)

    def coordinate(key: str) -> Coordinate | None:
        found = entries.get(group + key) or entries.get(key)
        if found is None or sum(size > 1 for size in found.shape) > 1:
            return None
        if kind.startswith("mat") and not found.numeric:
            return None
        units = found.attributes.get("units")
        return Coordinate(f"{key} in {location}", _unpacked(found).ravel(), units)

    dtype = entry.dtype if whole is None else whole.dtype
    array = Described(label, entry.shape, dtype, samples, entry.dims, coordinate)
    return replace(_field(name, array, whole, reading), component=named(key))


def _field(name: str, array: Described, values: Any, reading: Reading) -> Field:
    if name == "up" and len(array.shape) == 2 and values is not None:
        return one_virtual_source(name, values, array, reading)
    return field_of(name, array, reading)


def _choose_variable(
    name: str, entries: dict[str, Entry], location: Location, reading: Reading
) -> str:
    """Return the one that the option names, or that is called `name`, or the only one that fits."""
    flag = VARIABLE_OPTIONS[name]
    if "" in entries:
        reading.refuse((flag,), f"{location} holds one array, without a name")
        return ""
    wanted = getattr(reading, flag)
    shapes = {key: entry.shape for key, entry in entries.items() if entry.numeric}
    fitting = [key for key, shape in shapes.items() if len(shape) == 3]
    if name == "up" and not fitting:
        fitting = [key for key, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]
    key = (name if wanted is None else wanted).strip("/")
    if wanted is None and name in WANTED and key not in shapes:
        kinds = ([each for each in fitting if named(each) == kind] for kind in WANTED[name])
        alike = next(filter(None, kinds), [])
        key = alike[0] if len(alike) == 1 else key
    if key in shapes or (key in entries and (wanted is not None or not fitting)):
        return key
    if wanted is None and len(fitting) == 1:
        return fitting[0]
    if not fitting:
        raise InputError(
            f"{location} holds no array with three axes. Save {name} as (source, receiver, time)."
        )
    hint = ""
    if name in WANTED and {"down", "up"} <= set(fitting):
        hint = " To use its down and up, leave out --fields pz."
    elif name not in WANTED and holds_both(map(named, fitting)):
        hint = ' To separate its pressure and vertical velocity, pass --fields pz (fields="pz").'
    raise InputError(
        f"{location} has no variable {key!r}. Choose one of {', '.join(fitting)} with "
        f"{option(flag)}.{hint}"
    )


def _unpacked(entry: Entry) -> np.ndarray:
    values, packing = entry.load(), Packing.of(entry.attributes)
    if packing == Packing():
        return values
    return packing.unpack(values.astype(np.result_type(values.dtype, np.float32)))
