"""Where assembled gathers go: a Zarr store, or a SEG-Y or SU file.

Either is written in numbered pieces of `step` virtual sources, each by one task.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.common.records import file_size
from mdd_dask.io.location import PARTIAL, Location, remote
from mdd_dask.io.stores import migrations, ragged, variables
from mdd_dask.io.stores.chunks import ChunkedArray, damaged, read_checked, write_checked
from mdd_dask.io.stores.destination import Destination
from mdd_dask.io.stores.store import (
    Store,
    Variable,
    another_job,
    appeared,
    foreign,
    is_intact,
    job_id,
)
from mdd_dask.io.traces import nodes
from mdd_dask.io.traces.at_shots import AtShotsFormat
from mdd_dask.io.traces.carried import Gather, Roster
from mdd_dask.io.traces.history import of_result
from mdd_dask.io.traces.signature import holds_gathers, read_job
from mdd_dask.io.traces.writing import GatherFormat
from mdd_dask.survey.bins import BinGrid
from mdd_dask.survey.clusters import cluster_size
from mdd_dask.survey.recording import Packed

_PIECE_BYTES = 2**22
TRACE_KINDS = {".sgy": "segy", ".segy": "segy", ".su": "su"}
_KINDS = {".zarr": "zarr", **TRACE_KINDS}
NUMBERS = "receiver_number", "virtual_source_number"
History = dict[str, str]


def output_kind(location: Location, byte_order: str | None = None, per_node: bool = False) -> str:
    """Return the format that the name asks for, if `byte_order` and `per_node` can apply to it."""
    if location.suffix not in _KINDS:
        raise InputError(f"The name of the output {location} must end in {', '.join(_KINDS)}.")
    if byte_order is not None and location.suffix != ".su":
        raise InputError(
            f"byte_order (--byte-order) applies only to SU output, and {location} is not that. "
            "Leave it out, or end the name in .su."
        )
    if per_node and location.suffix == ".zarr":
        raise InputError(
            f"per_node (--per-node) applies only to SEG-Y and SU output, and {location} is a "
            "store. Leave it out, or end the name in .sgy."
        )
    return _KINDS[location.suffix]


def of_node(location: Location, number: int | str = "NODE") -> Location:
    """Return the file of one node's gather, or the name that stands for all such files."""
    stem = len(location.url) - len(location.suffix)
    return replace(location, url=f"{location.url[:stem]}_{number}{location.url[stem:]}")


def picked(numbers: np.ndarray | None, some: np.ndarray) -> np.ndarray | None:
    return None if numbers is None else numbers[some]


def store_of(location: Location) -> Location:
    """Return the store that tasks write for the output `location`."""
    return location if output_kind(location) == "zarr" else location.beside(".pieces")


def occupant(location: Location) -> str:
    """Return as much of its job as the trace file here tells, and refuse one that is not ours."""
    if not location.exists():
        return ""
    if location.is_folder() or (job := read_job(location)) is None:
        if location.is_folder() or file_size(location):
            raise foreign(location)
        return ""
    return job


@dataclass(frozen=True)
class Frame:
    """The axes of an output. `time` is None for a result in frequency.

    With `members`, each virtual source has only those receivers, and is a piece of its own. With
    several `names`, each is an array on these axes, and a piece holds a part of each. The
    `numbers` of the receivers and of the virtual sources are the survey's own, if it has any.
    """

    receivers: np.ndarray
    weights: np.ndarray
    virtuals: np.ndarray
    time: np.ndarray | None
    dt: float | None
    frequencies: int
    members: Sequence[Packed] | None = None
    names: tuple[str, ...] = field(default=("reflectivity",), kw_only=True)
    numbers: tuple[np.ndarray | None, np.ndarray | None] = field(default=(None, None), kw_only=True)

    def taken(self, some: np.ndarray) -> "Frame":
        """Return the frame of `some` virtual sources, in that order."""
        members = self.members and [self.members[each] for each in some]
        numbers = self.numbers[0], picked(self.numbers[1], some)
        return replace(self, virtuals=self.virtuals[some], members=members, numbers=numbers)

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
        fold = max(map(len, self.members)) if self.members else self.shape[0]
        return fold * self.shape[2] * self.dtype.itemsize

    @property
    def nbytes(self) -> int:
        traces = sum(map(len, self.members)) if self.members else math.prod(self.shape[:2])
        return len(self.names) * traces * self.shape[2] * self.dtype.itemsize

    @property
    def step(self) -> int:
        if self.members:
            return 1
        count = len(self.virtuals)
        return math.ceil(count / math.ceil(count / max(1, _PIECE_BYTES // self.gather_bytes)))

    @property
    def pieces(self) -> int:
        return math.ceil(len(self.virtuals) / self.step)

    def coordinates(self) -> dict[str, Variable]:
        where = variables.result_coordinates(self.receivers, self.virtuals, self.time)
        for name, dim, numbers in zip(NUMBERS, self.dims, self.numbers, strict=False):
            if numbers is not None:
                where[name] = Variable((dim,), numbers.astype(np.int64), coordinate=True)
        return where | {"weights": Variable(("receiver",), self.weights, coordinate=True)}


class ZarrOutput:
    """A result store, which `xarray.open_zarr` opens."""

    def __init__(self, location: Location, frame: Frame, job: str, overwrite: bool) -> None:
        self.destination = Destination.of(location, "result", job, overwrite)
        self.store, self.frame, self.job = self.destination.store, frame, job
        self.resumed = self.destination.found is not None
        rows = max(_PIECE_BYTES // (frame.shape[2] * frame.dtype.itemsize), 1)
        rows = cluster_size(frame.shape[0], rows) if frame.members else frame.shape[0]
        chunks = rows, frame.step, frame.shape[2]
        sizes = frame.dims, frame.shape, chunks, frame.dtype.name
        self.arrays = [
            ChunkedArray(self.store.location / name, *sizes, compressed=bool(frame.members))
            for name in frame.names
        ]

    def finished(self) -> bool:
        """Return whether all but the pieces, which tasks verify, is there and sound."""
        found = self.store.check(self.job, overwrite=True)
        if self.destination.staged or not found or not found["complete"]:
            return False
        small = [name for name in found["arrays"] if name not in self.frame.names]
        places = [array.location for array in self.arrays]
        return is_intact(lambda: [*map(ChunkedArray.open, places), self.store.variables(small)])

    def begin(
        self, attributes: dict[str, Any], report: dict[str, Variable], history: History
    ) -> None:
        coordinates, members = self.frame.coordinates(), self.frame.members
        report = report | (ragged.variables(members, "virtual_source") if members else {})
        names = [*self.frame.names, *coordinates, *report]
        new = self.store.claim(self.job, names, attributes | {"verdict": history["verdict"]})
        if not new:
            self.store.mark(complete=False)
        self.store.put(coordinates | report, new)
        for array in self.arrays:
            array.declare(variables.labelled_by(coordinates))

    def write(self, piece: int, gathers: np.ndarray) -> None:
        """Write (receiver, virtual source, sample), or a stack of those with one for each name."""
        stack = gathers if len(self.arrays) > 1 else [gathers]
        for array, own in zip(self.arrays, stack, strict=True):
            if self.frame.members:
                ragged.write(array, piece, self.frame.members[piece].values, own[:, 0])
            else:
                array.write((0, piece, 0), own)

    def read(self, piece: int) -> list[np.ndarray]:
        if members := self.frame.members:
            return [ragged.read(array, piece, members[piece].values) for array in self.arrays]
        return [array.read((0, piece, 0)) for array in self.arrays]

    def finish(self) -> None:
        self.store.require_visible(self.job)
        self.store.mark(complete=True)

    def close(self) -> None:
        """Leave the finished output in its place, and nothing beside it."""
        self.destination.publish()

    def abandon(self) -> str:
        return _kept(self.store) if self.destination.staged else ""


class TraceOutput:
    """A trace file. Its pieces wait in a store beside it until all are there."""

    def __init__(
        self, location: Location, frame: Frame, job: str, overwrite: bool, big: bool = False
    ) -> None:
        if frame.time is None or frame.dt is None:
            raise InputError("A result in frequency has no traces. Write it to a .zarr store.")
        self.location, self.frame = location, frame
        self.job = job_id(job, "big") if big else job
        self.store, self.order = (
            Store.seen(store_of(location), "pieces"),
            "big" if big else "little",
        )
        self.format, self.head = self._format(GatherFormat), b""
        self.files = self._files()
        self.replaces = location.each(occupant, self.files)
        for file, job in zip(self.files, self.replaces, strict=True):
            if not (self.job.startswith(job) or overwrite):
                raise another_job(file)
        self.resumed = not migrations.predates_headers(self.store.check(self.job, overwrite) or {})

    def _format(self, kind: type[GatherFormat], **more: Any) -> GatherFormat:
        frame: Any = self.frame
        timing = frame.dt, float(frame.time[0]), len(frame.time)
        own: Any = output_kind(self.location), frame.receivers, frame.virtuals, *timing, self.job
        more |= {"byte_order": self.order, "members": frame.members, "numbers": frame.numbers}
        return kind(*own, **more)

    def _files(self) -> list[Location]:
        return [self.location]

    @property
    def sizes(self) -> list[int]:
        """The bytes of each of the `files`."""
        return [self.format.nbytes]

    def upload_bytes(self) -> int:
        """Return the memory that joining needs for a part on its way to S3, and its copy."""
        fs, size = self.location.resolve()[0], max(self.sizes)
        if not remote.is_s3(fs):
            return 0
        if size > remote.LARGEST_UPLOAD:
            raise InputError(
                f"{self.location} would have {size / 1e12:.0f} TB, more than S3 takes as one "
                "object. Write a .zarr store, or fewer virtual sources to each file."
            )
        return 2 * min(size, remote.part_size(fs, size))

    def _require_unchanged(self, file: int = 0) -> None:
        job = occupant(self.files[file])
        if job != self.replaces[file] and not self.job.startswith(job):
            raise appeared(self.files[file])

    def _is_whole(self, file: Location, size: int) -> bool:
        whole = file.exists() and file_size(file) == size
        return whole and self.job.startswith(read_job(file) or "foreign")

    def finished(self) -> bool:
        pairs = zip(self.files, self.sizes, strict=True)
        return all(self.location.each(lambda pair: self._is_whole(*pair), pairs))

    def begin(
        self,
        attributes: dict[str, Any],
        report: dict[str, Variable],
        history: History,
        roster: Roster | None = None,
    ) -> None:
        values = {name: variable.values for name, variable in report.items()}
        more = {name: values.get(name) for name in ("datum_depth", "water_depth")}
        more["moves"] = nodes.moves(attributes, values, self.frame.receivers, self.frame.virtuals)
        more["history"] = history | of_result(attributes)
        more |= {"grid": BinGrid.of(attributes.get("bin_grid")), "roster": roster}
        if (where := attributes.get("gathers_at", "nodes")) == "nodes":
            self.format = self._format(GatherFormat, **more)
        else:
            self.format = self._format(AtShotsFormat, **more, mirror=where == "mirror")
        # This settles the bins too, so that no task has to.
        self.head = self.format.file_header()
        if not self.resumed and self.store.check(self.job, True):
            self.store.delete()
        self.store.claim(self.job, ["traces"], {})

    def _piece(self, piece: int) -> Location:
        return self.store.location / f"traces/c/{piece}"

    def write(self, piece: int, gathers: np.ndarray, carried: Gather | None = None) -> None:
        traces = self.format.encode(piece * self.frame.step, gathers.swapaxes(0, 1), carried)
        write_checked(self._piece(piece), traces)

    def read(self, piece: int) -> np.ndarray:
        return read_checked(self._piece(piece))

    def finish(self) -> None:
        """Join the pieces. This moves all the data, so it runs on a worker."""
        self.store.require_visible(self.job)
        with self.location.writer(self.store.location / "joined", self.format.nbytes) as stream:
            stream.write(self.head)
            for piece in range(self.frame.pieces):
                stream.write(self.read(piece).data)
            self._require_unchanged()

    def close(self) -> None:
        self.store.delete()

    def abandon(self) -> str:
        """Clear up after a failure, and return a sentence on what is left."""
        return _kept(self.store)


class DirectTraceOutput(TraceOutput):
    """A local trace file that threads fill in place. It cannot resume, but is written only once."""

    @property
    def _staged(self) -> Location:
        return self.store.location / f"joined{PARTIAL}{self.job[:8]}"

    def begin(self, *about: Any, **more: Any) -> None:
        super().begin(*about, **more)
        with self.location.access("write"):
            Path(self._staged.url).write_bytes(self.head)

    def write(self, piece: int, gathers: np.ndarray, carried: Gather | None = None) -> None:
        first = piece * self.frame.step
        traces = self.format.encode(first, gathers.swapaxes(0, 1), carried)
        with self.location.access("write"), Path(self._staged.url).open("r+b") as stream:
            stream.seek(self.format.start_of(first))
            stream.write(traces.data)

    def finish(self) -> None:
        self.store.require_visible(self.job)
        self._require_unchanged()
        with self.location.access("write") as (_, path):
            Path(self._staged.url).replace(path)

    def abandon(self) -> str:
        with suppress(OSError):
            # First, since disowning the store needs room itself.
            Path(self._staged.url).unlink(missing_ok=True)
            self.store.delete()
        return ""


class NodeFiles(TraceOutput):
    """A trace file for each virtual source. Each appears whole, and is then finished work."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        for file, job in zip(self.files, self.replaces, strict=True):
            # Synthetic records are signed too, and may be this job's input.
            if job and not self.job.startswith(job) and not holds_gathers(file):
                raise InputError(f"{file} holds records, and no gathers. Choose another name.")
        self.resumed = any(job and self.job.startswith(job) for job in self.replaces)

    def _files(self) -> list[Location]:
        return [of_node(self.location, number) for number in self.format.numbered[1].tolist()]

    @cached_property
    def sizes(self) -> list[int]:
        return list(map(self.format.packing.size, self.format.folds.tolist()))

    def write(self, piece: int, gathers: np.ndarray, carried: Gather | None = None) -> None:
        for n, gather in enumerate(gathers.swapaxes(0, 1), piece * self.frame.step):
            with self.files[n].writer(self.store.location / "gather", self.sizes[n]) as stream:
                stream.write(self.format.file_header(n))
                stream.write(self.format.encode(n, gather[None], carried, alone=True).data)
                self._require_unchanged(n)

    def read(self, piece: int) -> np.ndarray:
        some = slice(piece * self.frame.step, (piece + 1) * self.frame.step)
        for file, size in zip(self.files[some], self.sizes[some], strict=True):
            if not self._is_whole(file, size):
                raise damaged(file, "missing")
        return np.zeros(0, np.uint8)

    def finish(self) -> None:
        self.store.require_visible(self.job)

    def abandon(self) -> str:
        with suppress(OSError):
            self.store.delete()
        return " The files that were finished are kept: repeat the command to go on."


Output = ZarrOutput | TraceOutput


def _kept(store: Store) -> str:
    return (
        f" Finished gathers are kept in {store.location}: repeat the command to go on, or delete "
        "that folder."
    )


def open_output(
    location: Location,
    frame: Frame,
    job: str,
    overwrite: bool,
    byte_order: str | None,
    in_memory: bool = False,
    per_node: bool = False,
) -> Output:
    """Return the output, or refuse one that is not ours to write.

    It replaces only what is there now, and only when it is whole. A job that is `in_memory` has no
    finished work that pieces would save.
    """
    if output_kind(location, byte_order, per_node) == "zarr":
        return ZarrOutput(location, frame, job, overwrite)
    direct = in_memory and location.local and not (store_of(location) / "traces").exists()
    kind = NodeFiles if per_node else DirectTraceOutput if direct else TraceOutput
    return kind(location, frame, job, overwrite, byte_order == "big")
