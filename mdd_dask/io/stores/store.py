"""What every store has in common: a format version, the job that owns it, and small variables."""

import hashlib
import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mdd_dask import __version__
from mdd_dask.errors import StoreError
from mdd_dask.io.location import PARTIAL, Location
from mdd_dask.io.stores.chunks import METADATA, ChunkedArray, encoded, unshared, write_changed
from mdd_dask.io.stores.migrations import FORMAT_VERSION, why_another_job

FACTORS = "factors"
HEADERS = "headers"
ESTIMATES = f"{FACTORS}/learnt.npz"
# The attributes that belong to a store, and not to what it holds.
IDENTITY = (
    "mdd_dask_store",
    "format_version",
    "mdd_dask_version",
    "job",
    "complete",
    "arrays",
    "coordinates",
)
_SHOWN = "source", "receiver", "virtual_source", "time", "frequency"


@dataclass(frozen=True)
class Variable:
    """An array with named axes. A coordinate labels other variables."""

    dims: tuple[str, ...]
    values: Any
    attrs: dict[str, Any] = field(default_factory=dict)
    coordinate: bool = False


def job_id(*parts: Any) -> str:
    """Return 16 hex digits that identify a job by its arrays and JSON-ready settings."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            total.update(str(part.shape).encode() + part.astype("<f8").tobytes())
        else:
            total.update(json.dumps(part, sort_keys=True).encode())
    return total.hexdigest()[:16]


def is_intact(read: Callable[[], Any]) -> bool:
    """Return whether `read` finds its objects present and undamaged."""
    try:
        read()
    except StoreError:
        return False
    return True


def another_job(location: Location, version: int = FORMAT_VERSION) -> StoreError:
    return StoreError(
        f"{location} holds the output of another job: the inputs or the options differ. Pass "
        "overwrite (--overwrite) to replace it, or choose another name." + why_another_job(version)
    )


def foreign(location: Location) -> StoreError:
    return StoreError(
        f"{location} exists and was not written by mdd-dask, which replaces only its own output "
        "(even with --overwrite). Move it away, or choose another name."
    )


def appeared(location: Location) -> StoreError:
    return StoreError(
        f"{location} has changed since this job began: it now holds the output of another job, "
        "which was left alone. Move it away or pass overwrite (--overwrite), and repeat the "
        "command."
    )


def read_attributes(location: Location) -> dict[str, Any] | None:
    """Return the attributes of an mdd-dask store, or None if there is none here."""
    if location.local and not location.is_folder():
        return None
    try:
        content = (location / METADATA).read()
        attributes = json.loads(content or b"")["attributes"]
        version, _ = attributes["format_version"], attributes["mdd_dask_store"]
    except (ValueError, KeyError, TypeError):
        return None
    if version > FORMAT_VERSION:
        raise StoreError(
            f"{location} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade mdd-dask."
        )
    return attributes


@dataclass(frozen=True)
class Store:
    """A Zarr group of one `kind`: "survey", "solution", "result" and so on.

    If `replaces` is set, that is the only other job whose content may be deleted for a new one.
    """

    location: Location
    kind: str
    replaces: str | None = None

    @classmethod
    def seen(cls, location: Location, kind: str) -> "Store":
        """Return a store that may replace what is here now, and nothing that comes later."""
        return cls(location, kind, (read_attributes(location) or {}).get("job", ""))

    def open(self) -> dict[str, Any]:
        """Return the attributes of a finished store."""
        found = read_attributes(self.location)
        maker = {"survey": "ingest", "solution": "solve"}.get(self.kind, "run")
        if found is None or found["mdd_dask_store"] != self.kind:
            state = "is not" if self.location.exists() else "does not exist, so it is not"
            raise StoreError(
                f"{self.location} {state} a {self.kind} store. Make one with `mdd-dask {maker}`."
            )
        if not found["complete"]:
            raise StoreError(
                f"{self.location} is unfinished. Repeat the `mdd-dask {maker}` that began it."
            )
        return found

    def require(self, job: str) -> None:
        """Refuse to go on reading a store that no longer belongs to `job`."""
        if (read_attributes(self.location) or {}).get("job") != job:
            raise StoreError(
                f"{self.location} was replaced or deleted after it was opened. Open it again."
            )

    def require_visible(self, job: str) -> None:
        """Refuse to write, on a worker that may have joined late, where `job` claimed no store."""
        if (read_attributes(self.location) or {}).get("job") != job:
            raise unshared(self.location, why=", or another command has replaced it")

    def describe(self) -> dict[str, Any]:
        """Return the attributes that a person would ask for, and the shape of each array."""
        found = read_attributes(self.location) or {}
        inner = (
            "mdd_dask_store",
            "arrays",
            "coordinates",
            "options",
            "sampling",
            "chunk_edges",
            "steps",
            "findings",
            "learnt",
            "settings",
            "record",
            "verdict",
            *["given_options"] * (self.kind != "survey"),
        )
        facts = {"format": f"mdd-dask {self.kind} store"}
        facts |= {
            name: value for name, value in found.items() if name not in (*inner, "calibration")
        }
        sizes: dict[str, int] = {}
        if found["complete"]:
            places = [self.location / name for name in found["arrays"] if name != FACTORS]
            for array in self.location.each(ChunkedArray.open, places):
                sizes |= zip(array.dims, array.shape, strict=True)
        chosen: dict[str, Any] = {}
        if self.kind == "result" and "wavelet" not in found:
            chosen["wavelet"] = "applied, but not recorded" if found.get("shaped") else "none"
        if "edge" in sizes:
            chosen["damping_used"] = float(self.get("damping"))
            misfit = np.sqrt(self.get("energy") @ self.get("residual") ** 2)
            chosen["residual"] = float(f"{misfit:.3g}")
        shown = {dim: sizes[dim] for dim in _SHOWN if dim in sizes}
        return facts | {"complete": bool(found["complete"])} | chosen | {"sizes": shown}

    def check(self, job: str, overwrite: bool) -> dict[str, Any] | None:
        """Return the attributes if `job` began this store, and refuse if it may not write here."""
        found = read_attributes(self.location)
        if found is None:
            if self.location.exists() and (
                not self.location.is_folder()
                or any(not name.startswith(METADATA + PARTIAL) for name in self.location.files())
            ):
                raise foreign(self.location)
            return None
        if (found["job"], found["mdd_dask_store"]) == (job, self.kind):
            return found
        if found["job"] and not overwrite:
            raise another_job(self.location, found["format_version"])
        return None

    def claim(self, job: str, arrays: list[str], attributes: dict[str, Any]) -> bool:
        """Make the store belong to `job`, after `check`, and return whether it is new.

        Another job's content is deleted, and so is what a kill or a full disk left half written.
        """
        found = self._unchanged(job)
        if found is not None:
            if (found["job"], found["mdd_dask_store"]) != (job, self.kind):
                self._empty(found)
                found = None
            elif set(arrays) <= set(found["arrays"]):
                if not found["complete"]:
                    self._sweep()
                return False
            else:
                # An earlier release began the job, which now keeps more.
                arrays = list(dict.fromkeys(found["arrays"] + arrays))
        identity = {"mdd_dask_store": self.kind, "format_version": FORMAT_VERSION}
        state = {"mdd_dask_version": __version__, "job": job, "complete": 0, "arrays": arrays}
        write_group(self.location, identity | state | attributes)
        return found is None

    def _unchanged(self, job: str) -> dict[str, Any] | None:
        """Return the attributes, unless something that is not `job`'s has been put here."""
        found = read_attributes(self.location)
        if found is None:
            return self.check(job, overwrite=False)
        if self.replaces is not None and found["job"] not in ("", job, self.replaces):
            raise appeared(self.location)
        return found

    def take_over(self, other: "Store") -> None:
        """Replace the content by that of the finished store `other`, which then goes."""
        new = other.open()
        if found := self._unchanged(new["job"]):
            self._empty(found)
        write_group(self.location, new | {"complete": 0})
        names = [name for name in other.location.files() if name != METADATA]
        self.location.adopt(other.location, names)
        self.mark(complete=True)
        other.delete()
        # A local store is left with the folders of the files that were moved.
        other.location.remove(names)

    def _sweep(self) -> None:
        # No reader looks at these, so one that may not be deleted does no harm. S3 has none.
        if not self.location.on_s3:
            with suppress(StoreError):
                self.location.remove([n for n in self.location.files() if _is_partial(n)])

    def mark(self, complete: bool) -> None:
        """Record whether all of the store's content is there."""
        found = read_attributes(self.location) or {}
        if found.get("complete") != complete:
            write_group(self.location, found | {"complete": int(complete)})
        if complete:
            self._sweep()

    def delete(self) -> None:
        """Delete all that mdd-dask wrote here, and nothing else."""
        if found := read_attributes(self.location):
            self._empty(found)
            self.location.remove([METADATA])

    def _empty(self, found: dict[str, Any]) -> None:
        # Disowned first, so that a kill halfway leaves nothing that passes for finished work.
        write_group(self.location, found | {"job": "", "complete": 0})
        names = "|".join(map(re.escape, found["arrays"]))
        ours = re.compile(
            rf"({names})/(zarr\.json|c(/\d+)*)|{FACTORS}/\d+/(shared|\d+)\.(npz|bin)|{ESTIMATES}"
            rf"|{HEADERS}/(zarr\.json|stations\.npz|\d+\.bin)"
        )
        files = self.location.files()
        self.location.remove([n for n in files if ours.fullmatch(n) or _is_partial(n)])

    def put(self, variables: dict[str, Variable], new: bool = False) -> None:
        """Write small variables, each as one chunk. Unless they are `new`, only what differs."""
        files: dict[str, bytes] = {}
        for name, variable in variables.items():
            values = np.asarray(variable.values)
            sizes = variable.dims, values.shape, values.shape
            array = ChunkedArray(self.location / name, *sizes, values.dtype.name, variable.attrs)
            files |= {f"{name}/{part}": content for part, content in array.whole(values).items()}
        write = Location.write if new else write_changed
        self.location.each(lambda name: write(self.location / name, files[name]), files)

    def get(self, name: str) -> np.ndarray:
        """Read a variable that `put` wrote."""
        array = ChunkedArray.open(self.location / name)
        return array.read((0,) * len(array.shape))

    def getter(self, names: list[str]) -> Callable[[str], np.ndarray]:
        """Read some at once, and return what stands in for `get`."""
        found = self.variables(names)
        return lambda name: found[name].values

    def variables(self, names: list[str]) -> dict[str, Variable]:
        """Read some, with their dimensions and attributes."""

        def read(name: str) -> Variable:
            array = ChunkedArray.open(self.location / name)
            return Variable(array.dims, array.read((0,) * len(array.shape)), array.attributes)

        return dict(zip(names, self.location.each(read, names), strict=True))


def write_group(location: Location, attributes: dict[str, Any]) -> None:
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    (location / METADATA).write(encoded(group))


def _is_partial(name: str) -> bool:
    return re.search(re.escape(PARTIAL) + "[0-9a-f]{8}$", name) is not None
