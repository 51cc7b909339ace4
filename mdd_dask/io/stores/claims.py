"""Keep two commands from writing one output at once.

A command puts an empty file in the folder `OUT.claim`, and only then looks for those of others. So
of two that start together at least one gives way, on any file system and without locks. The file's
name tells its process, by which a later command knows the claim of a killed one.
"""

import os
import re
import socket
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from urllib.parse import quote

import psutil

from mdd_dask.errors import StoreError
from mdd_dask.io.location import Location
from mdd_dask.io.stores.store import read_attributes

_NAME = re.compile(r"(?P<command>\w+)_(?P<pid>\d+)_(?P<began>\d+)_[0-9a-f]{8}@(?P<host>[^/]*)")
# The claims of this process. Any other in its name is one that it was not allowed to delete.
_held: set[str] = set()


@contextmanager
def claim(output: Location, command: str, overwrite: bool = False) -> Iterator[None]:
    """Hold `output` for the `command` with this digest, or refuse if it cannot be written.

    Whether a command on another host still runs cannot be told. Its claim yields to the same
    `command`, which resumes it, and to `overwrite`.
    """
    folder, began = output.followed.beside(".claim"), round(psutil.Process().create_time())
    name = f"{command}_{os.getpid()}_{began}_{uuid.uuid4().hex[:8]}@{_host()}"
    _held.add(name)
    try:
        if _put(folder / name, output, overwrite):
            others = [found for n in folder.files() if n != name and (found := _NAME.fullmatch(n))]
            for other in others:
                _give_way(output, other, overwrite or other["command"] == command)
            with suppress(StoreError):
                folder.remove([other.string for other in others])
        yield
    finally:
        _held.discard(name)
        with suppress(StoreError):
            folder.remove([name])


def _host() -> str:
    return quote(socket.gethostname(), safe="")


def _put(file: Location, output: Location, overwrite: bool) -> bool:
    """Write the claim. Only a finished output, which may be read-only, can do without."""
    try:
        with output.access("write"):
            if output.local and output.is_folder() and not os.access(output.url, os.W_OK):
                raise PermissionError("the folder is read-only")
            fs, path = file.resolve()
            if not file.on_s3:
                fs.makedirs(path.rpartition("/")[0], exist_ok=True)
            fs.pipe_file(path, b"")
    except StoreError:
        if overwrite or not _is_finished(output):
            raise
        return False
    return True


def _is_finished(output: Location) -> bool:
    with suppress(StoreError):
        if output.is_folder():
            return bool((read_attributes(output) or {}).get("complete"))
        return output.suffix not in (".html", ".htm") and output.exists()
    return False


def _give_way(output: Location, other: re.Match[str], may_take_over: bool) -> None:
    who = f"another mdd-dask command (process {other['pid']} on {other['host']})"
    if other["host"] != _host():
        if not may_take_over:
            raise StoreError(
                f"{output} is claimed by {who}. Choose another name, or if that command has "
                "ended, pass overwrite (--overwrite)."
            )
    elif _is_running(other):
        raise StoreError(f"{output} is being written by {who}. Wait, or choose another name.")


def _is_running(other: re.Match[str]) -> bool:
    if int(other["pid"]) == os.getpid():
        return other.string in _held
    try:
        process = psutil.Process(int(other["pid"]))
        same = abs(process.create_time() - int(other["began"])) < 2
        return same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
