"""Where assembled gathers go: a Zarr store, or a SEG-Y or SU file.

Either is written in numbered pieces of `step` virtual sources, each by one task.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.location import Location
from mdd_dask.io.stores import variables
from mdd_dask.io.stores.chunks import ChunkedArray, read_checked, write_checked
from mdd_dask.io.stores.gathers import GatherFormat, read_job
from mdd_dask.io.stores.store import Store, Variable, another_job, foreign, is_sound

_PIECE_BYTES = 2**22
TRACE_KINDS = {".sgy": "segy", ".segy": "segy", ".su": "su"}
_KINDS = {".zarr": "zarr", **TRACE_KINDS}


def output_kind(location: Location) -> str:
    if location.suffix not in _KINDS:
        raise InputError(f"The name of the output {location} must end in {', '.join(_KINDS)}.")
    return _KINDS[location.suffix]


@dataclass(frozen=True)
class Frame:
    """The axes of an output. `time` is None for a result in frequency."""

    receivers: np.ndarray
    weights: np.ndarray
    virtuals: np.ndarray
    time: np.ndarray | None
    dt: float | None
    frequencies: int

    @property
    def dims(self) -> tuple[str, str, str]:
        return "receiver", "virtual_source", "frequency" if self.time is None else "time"

    @property
    def shape(self) -> tuple[int, int, int]:
        samples = self.frequencies if self.time is None else len(self.time)
        return len(self.receivers), len(self.virtuals), samples

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.complex64 if self.time is None else np.float32)

    @property
    def gather_bytes(self) -> int:
        return self.shape[0] * self.shape[2] * self.dtype.itemsize

    @property
    def step(self) -> int:
        count = len(self.virtuals)
        return math.ceil(count / math.ceil(count / max(1, _PIECE_BYTES // self.gather_bytes)))

    @property
    def pieces(self) -> int:
        return math.ceil(len(self.virtuals) / self.step)

    def coordinates(self) -> dict[str, Variable]:
        where = variables.result_coordinates(self.receivers, self.virtuals, self.time)
        return where | {"weights": Variable(("receiver",), self.weights, coordinate=True)}


class ZarrOutput:
    """A result store, which `xarray.open_zarr` opens."""

    def __init__(self, location: Location, frame: Frame, job: str) -> None:
        self.store, self.frame, self.job = Store(location, "result"), frame, job
        chunks = frame.shape[0], frame.step, frame.shape[2]
        sizes = frame.dims, frame.shape, chunks
        self.array = ChunkedArray(location / "reflectivity", *sizes, frame.dtype.name)

    def check(self, overwrite: bool) -> bool:
        """Refuse an output that is not ours to write, and return whether pieces may exist."""
        return self.store.check(self.job, overwrite) is not None

    def finished(self) -> bool:
        """Return whether all but the pieces, which tasks verify, is there and sound."""
        found = self.store.check(self.job, overwrite=True)
        if not found or not found["complete"]:
            return False
        small = [name for name in found["arrays"] if name != "reflectivity"]
        return is_sound(
            lambda: [ChunkedArray.open(self.array.location), *map(self.store.get, small)]
        )

    def begin(self, attributes: dict[str, Any], report: dict[str, Variable]) -> None:
        coordinates = self.frame.coordinates()
        self.store.claim(self.job, ["reflectivity", *coordinates, *report], attributes)
        self.store.mark(complete=False)
        self.store.put(coordinates | report)
        self.array.declare(variables.labelled_by(coordinates))

    def write(self, piece: int, gathers: np.ndarray) -> None:
        self.array.write((0, piece, 0), gathers)

    def read(self, piece: int) -> np.ndarray:
        return self.array.read((0, piece, 0))

    def finish(self) -> None:
        self.store.mark(complete=True)


class TraceOutput:
    """A trace file. Its pieces wait in a store beside it until all are there."""

    def __init__(self, location: Location, frame: Frame, job: str) -> None:
        if frame.time is None or frame.dt is None:
            raise InputError("A result in frequency has no traces. Write it to a .zarr store.")
        self.location, self.frame, self.job = location, frame, job
        self.store = Store(location.beside(".pieces"), "pieces")
        kind: Any = output_kind(location)
        timing = frame.dt, float(frame.time[0]), len(frame.time)
        self.format = GatherFormat(kind, frame.receivers, frame.virtuals, *timing, job)

    def check(self, overwrite: bool) -> bool:
        if self.location.exists():
            if self.location.is_folder():
                raise foreign(self.location)
            job = read_job(self.location) if self._size() else self.job
            if job is None:
                raise foreign(self.location)
            if job != self.job and not overwrite:
                raise another_job(self.location)
        return self.store.check(self.job, overwrite) is not None

    def _size(self) -> int:
        with self.location.access("read") as (fs, path):
            return int(fs.size(path))

    def finished(self) -> bool:
        whole = self.location.exists() and self._size() == self.format.nbytes
        return whole and read_job(self.location) == self.job

    def begin(self, attributes: dict[str, Any], report: dict[str, Variable]) -> None:
        self.store.claim(self.job, ["traces"], {})

    def _piece(self, piece: int) -> Location:
        return self.store.location / f"traces/c/{piece}"

    def write(self, piece: int, gathers: np.ndarray) -> None:
        traces = self.format.encode(piece * self.frame.step, gathers.swapaxes(0, 1))
        write_checked(self._piece(piece), traces)

    def read(self, piece: int) -> np.ndarray:
        return read_checked(self._piece(piece))

    def finish(self) -> None:
        """Join the pieces. This moves all the data, so it runs on a worker."""
        with self.location.writer(self.store.location / "joined") as stream:
            stream.write(self.format.file_header())
            for piece in range(self.frame.pieces):
                stream.write(self.read(piece).data)


Output = ZarrOutput | TraceOutput


def open_output(location: Location, frame: Frame, job: str) -> Output:
    return (ZarrOutput if output_kind(location) == "zarr" else TraceOutput)(location, frame, job)
