"""Make sure, before any work, that a cluster's workers see the files that this process sees."""

import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from typing import Any

from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.errors import MddError, StoreError
from mdd_dask.io.arrays.origins import origins
from mdd_dask.io.arrays.samples import MemorySamples
from mdd_dask.io.arrays.zarr_stamp import object_names
from mdd_dask.io.common.records import glimpse
from mdd_dask.io.common.selection import digest
from mdd_dask.io.location import PARTIAL, Location
from mdd_dask.io.stores.chunks import METADATA, unshared
from mdd_dask.survey.clusters import spread
from mdd_dask.survey.recording import Recording
from mdd_dask.survey.wavefield import Survey

# This many files of each input stand for the rest.
_WITNESSES = 8


def input_files(survey: Survey | Recording) -> Iterator[Location]:
    """Yield some of the files that tasks will read. Samples in memory travel with their task."""
    survey = survey.excerpt(1) if isinstance(survey, Recording) else survey
    for samples in (survey.down.samples, survey.up.samples):
        if isinstance(samples, MemorySamples):
            continue
        for location, array in _some(list(origins(samples).places.values())):
            if array is not None:
                yield from [location / name for name in _some(object_names(array))]
            elif not location.web and location.is_folder():
                yield from [location / name for name in _some(sorted(location.files()))]
            else:
                yield from [location, location / METADATA] if location.web else [location]


def _some(items: list[Any]) -> list[Any]:
    return [items[i] for i in sorted({0, *spread(len(items), _WITNESSES)})] if items else []


def require_shared(machine: Machine, inputs: Iterable[Location], *stores: Location) -> None:
    """Refuse workers that lack the files `inputs`, or would write `stores` somewhere else."""
    if not machine.client:
        return
    files = {file.url: (file, file) for file in inputs}
    with ExitStack() as stack:
        for store in stores:
            # Only a new file tells a shared folder from a copy. Stores put up with this name.
            name = f"{METADATA}{PARTIAL}{uuid.uuid4().hex[:8]}"
            try:
                (store / name).write(name.encode())
            except StoreError:
                # A finished store may be read-only.
                if not store.exists():
                    raise
            else:
                stack.callback(_clear, store, name)
                files[store.url] = store / name, store
        looked, shown = zip(*files.values(), strict=True) if files else ((), ())
        expected = list(map(_appearance, looked))
        answers = machine.client.run(_look, looked, on_error="return")
    for worker, answer in answers.items():
        if isinstance(answer, OSError):
            continue  # The worker has just left.
        if isinstance(answer, Exception):
            raise answer
        for location, ours, theirs in zip(shown, expected, answer, strict=True):
            if ours != theirs:
                why = f" ({theirs})" if isinstance(theirs, str) else ""
                raise unshared(location, f"The worker {worker}", why)


def _clear(store: Location, name: str) -> None:
    with suppress(StoreError):
        store.remove([name])


async def _look(files: Iterable[Location]) -> list[Any]:
    import asyncio

    # A slow file system must not hold up the worker's heartbeat.
    return await asyncio.to_thread(lambda: list(map(_appearance, files)))


def _appearance(file: Location) -> Any:
    """Return what every machine sees alike in a file, None if it is absent, or why it is shut."""
    try:
        with file.access("read") as (fs, path):
            try:
                info = fs.info(path)
            except (FileNotFoundError, NotADirectoryError):
                return None
        if not info["size"] or file.web:
            return info["size"], info.get("ETag")
        # Network file systems differ in the fractions of a second that they keep.
        written = int(info["mtime"]) if file.local else None
        return info["size"], written, digest(*glimpse(file, info["size"]))
    except MddError as error:
        return str(error)
