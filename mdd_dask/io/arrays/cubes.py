"""`Samples` of a three-dimensional array in a file, read piece by piece in any axis order."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mdd_dask.errors import InputError, MddError
from mdd_dask.io.arrays.zarr_stamp import zarr_stamp
from mdd_dask.io.common.records import read_records, stamp
from mdd_dask.io.common.selection import (
    BLOCK_BYTES,
    Picks,
    Selection,
    as_array,
    as_index,
    compact,
    digest,
    outer,
)
from mdd_dask.io.location import Location

_RECORDS = 2**17


@contextmanager
def parsing(location: Location) -> Iterator[tuple[Any, str]]:
    """Yield the file system and path, and turn a library's complaint into one clear error."""
    with location.access("read") as opened:
        try:
            yield opened
        except (MddError, MemoryError, PermissionError):
            raise
        except Exception as error:
            if not location.local:
                raise
            raise InputError(
                f"Cannot read {location}: {str(error) or type(error).__name__}. It is "
                "truncated, damaged or of an unsupported kind: copy or export it again."
            ) from None


@contextmanager
def open_hdf5(location: Location) -> Iterator[Any]:
    import h5py

    with parsing(location) as (fs, path), fs.open(path, "rb") as stream, h5py.File(stream) as file:
        yield file


def open_zarr(location: Location, name: str = "") -> Any:
    import zarr

    options = None if location.local else dict(location.options) or None
    return zarr.open(location.url, mode="r", path=name, storage_options=options)


def plain_type(dtype: np.dtype) -> np.dtype:
    """Return the complex type for a pair of floats, which is how HDF5 holds complex numbers."""
    if dtype.names in (("real", "imag"), ("r", "i"), ("re", "im")):
        part = dtype[0]
        if part == dtype[1] and part.kind == "f" and dtype.itemsize == 2 * part.itemsize >= 8:
            return np.dtype(f"{part.byteorder}c{dtype.itemsize}")
    return dtype


class Cube(Protocol):
    """An array in a file, with its axes in the stored order."""

    def fill(self, out: np.ndarray, picks: tuple[Picks, ...]) -> None:
        """Read the outer selection `picks` into the contiguous array `out`."""

    def stamp(self) -> str:
        """Return a digest that changes when the array does."""


@dataclass(frozen=True)
class RawCube:
    """An array that lies uncompressed, in C order, from byte `start`."""

    location: Location
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def fill(self, out: np.ndarray, picks: tuple[Picks, ...]) -> None:
        first, second, last = map(as_array, picks)
        low, size = int(last.min()), self.dtype.itemsize
        layout = self.start + low * size, self.shape[2] * size, (int(last.max()) + 1 - low) * size
        columns, step = as_index(compact(last - low)), max(1, _RECORDS // len(second))
        for i in range(0, len(first), step):
            numbers = (first[i : i + step, None] * self.shape[1] + second).ravel()
            rows = out[i : i + step].reshape(len(numbers), -1)
            for where, raw in read_records(self.location, *layout, numbers):
                rows[where] = raw.view(self.dtype)[:, columns]

    def stamp(self) -> str:
        return digest(stamp(self.location), self.start)


@dataclass(frozen=True)
class Hdf5Cube:
    location: Location
    name: str

    def fill(self, out: np.ndarray, picks: tuple[Picks, ...]) -> None:
        with open_hdf5(self.location) as file:
            _fill_by_tiles(out, picks, file[self.name])

    def stamp(self) -> str:
        return digest(stamp(self.location), self.name)


@dataclass(frozen=True)
class ZarrCube:
    location: Location
    name: str

    def fill(self, out: np.ndarray, picks: tuple[Picks, ...]) -> None:
        with parsing(self.location):
            _fill_by_tiles(out, picks, open_zarr(self.location, self.name))

    def stamp(self) -> str:
        folder = self.location / self.name if self.name else self.location
        with parsing(self.location):
            return zarr_stamp(folder, open_zarr(self.location, self.name))


def _fill_by_tiles(out: np.ndarray, picks: tuple[Picks, ...], array: Any) -> None:
    """Read one box from each tile of whole chunks, so that no chunk is decoded twice."""
    tile = list(array.chunks or (1, 1, 1))
    for axis in (2, 1, 0):
        room = max(1, BLOCK_BYTES // (math.prod(tile) * array.dtype.itemsize))
        tile[axis] *= min(room, math.ceil(array.shape[axis] / tile[axis]))
    indices = [as_array(each) for each in picks]
    groups = [
        [np.flatnonzero(index // size == number) for number in np.unique(index // size)]
        for index, size in zip(indices, tile, strict=True)
    ]
    for places in itertools.product(*groups):
        wanted = [index[place] for index, place in zip(indices, places, strict=True)]
        box = array[tuple(slice(int(each.min()), int(each.max()) + 1) for each in wanted)]
        values = outer(box.view(plain_type(box.dtype)), tuple(compact(w - w.min()) for w in wanted))
        target = [as_index(compact(place)) for place in places]
        scattered = sum(isinstance(index, np.ndarray) for index in target) > 1
        out[np.ix_(*places) if scattered else tuple(target)] = values
        del box, values  # or they would be held while the next chunk is decoded


@dataclass(frozen=True)
class Packing:
    """The CF attributes that turn stored numbers into values. `gaps` mark absent ones."""

    scale: float = 1.0
    offset: float = 0.0
    gaps: tuple[float, ...] = ()

    @classmethod
    def of(cls, attributes: dict[str, Any]) -> "Packing":
        def numbers(name: str) -> list[float]:
            values = np.ravel(attributes.get(name, []))
            return values.tolist() if values.dtype.kind in "fiu" else []

        gaps = [v for v in numbers("_FillValue") + numbers("missing_value") if abs(v) > 0]
        return cls(
            [*numbers("scale_factor"), 1.0][0], [*numbers("add_offset"), 0.0][0], tuple(gaps)
        )

    def unpack(self, values: np.ndarray) -> np.ndarray:
        """Unpack floating-point `values` in place."""
        for gap in self.gaps:
            values[values == gap] = np.nan
        if (self.scale, self.offset) != (1, 0):
            values *= self.scale
            values += self.offset
        return values


@dataclass(frozen=True, eq=False)
class CubeSamples(Selection):
    """`axes` are the stored axes that run over sources, receivers and samples."""

    cube: Cube
    axes: tuple[int, ...]
    dtype: np.dtype
    packing: Packing

    def read(self) -> np.ndarray:
        stored = tuple(self.picks[self.axes.index(axis)] for axis in range(3))
        out = np.empty(tuple(map(len, stored)), self.dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            if out.size:
                self.cube.fill(out, stored)
            return self.packing.unpack(out).transpose(self.axes)

    def fingerprint(self) -> str:
        return digest(self.cube.stamp(), self.axes, *map(as_array, self.picks))
