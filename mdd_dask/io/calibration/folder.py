"""The folder of a calibration's tables, with a record of what was written into it.

By that record, tables that a user has edited are told from ours, and a set that is half written
from a whole one.
"""

import hashlib
import json
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from mdd_dask.errors import InputError, StoreError
from mdd_dask.io.calibration.columns import TABLES
from mdd_dask.io.calibration.sheets import Sheet, parsed
from mdd_dask.io.common.tables import decoded
from mdd_dask.io.location import Location
from mdd_dask.io.stores.store import foreign

RECORD = ".mdd-dask.json"
_FILES = [f"{table}.csv" for table in TABLES]
# A tide gauge's table is the user's own, and never written.
_WRITTEN = [name for name in _FILES if name != "tides.csv"]


def _record(folder: Location) -> dict[str, Any]:
    with suppress(ValueError, TypeError, KeyError):
        saved = json.loads((folder / RECORD).read() or b"")
        return {"job": saved["job"], "complete": saved["complete"], "files": dict(saved["files"])}
    return {}


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@dataclass(frozen=True)
class Destination:
    """The `folder` that `job` writes to, and whether its tables are `finished` already."""

    folder: Location
    job: str
    finished: bool

    @classmethod
    def of(cls, folder: Location, job: str, overwrite: bool) -> "Destination":
        """Refuse tables that are not the job's to replace."""
        if folder.exists() and not folder.is_folder():
            raise foreign(folder)
        record, held = _record(folder), {name: (folder / name).read() for name in _WRITTEN}
        sums = {name: _checksum(each) for name, each in held.items() if each is not None}
        for name, checksum in sums.items():
            if name not in record.get("files", ()):
                raise foreign(folder / name)
            edited = checksum not in record["files"][name]
            if not overwrite and (edited or record["job"] != job):
                why = "has been edited" if edited else "was made from other input or options"
                raise StoreError(
                    f"{folder / name} {why}. Choose another folder, or pass overwrite "
                    "(--overwrite) to replace its tables."
                )
        whole = record.get("job") == job and record["complete"]
        return cls(
            folder, job, bool(whole and {n: [s] for n, s in sums.items()} == record["files"])
        )

    def write(self, files: dict[str, bytes]) -> None:
        """Replace the tables. Until all are in place, they are refused as unfinished."""

        def mark(complete: bool, sums: dict[str, list[str]]) -> None:
            record = {"job": self.job, "complete": complete, "files": sums}
            (self.folder / RECORD).write(json.dumps(record, indent=1).encode())

        old = _record(self.folder).get("files", {})
        new = {name: [_checksum(content)] for name, content in files.items()}
        mark(False, {name: old.get(name, []) + new.get(name, []) for name in old | new})
        for name, content in files.items():
            (self.folder / name).write(content)
        if stale := [name for name in _WRITTEN if name in old and name not in new]:
            self.folder.remove(stale)
        mark(True, new)


def names_in(folder: Location) -> dict[str, str]:
    """Return the file of each table in a `folder`, or refuse one that holds no whole set."""
    if _record(folder).get("complete") is False:
        raise InputError(f"The tables in {folder} are unfinished. Repeat `mdd-dask calibrate`.")
    if folder.web:
        names = [name for name in _FILES if (folder / name).exists()]
    else:
        names = [path.rpartition("/")[2] for path in (folder / "*").matches()]
    found: dict[str, str] = {}
    for name in sorted(names):
        stem, _, suffix = name.lower().rpartition(".")
        if name.lower() in _FILES and found.setdefault(stem, name) != name:
            raise InputError(f"{folder} holds both {found[stem]} and {name}. Delete one.")
        for table in {stem, f"{stem}s"} & TABLES.keys():
            lacking = f"{table}.csv" not in map(str.lower, names)
            if lacking and suffix in ("csv", "txt", "tsv", "xlsx", "xls", "ods"):
                raise InputError(f"{folder / name} would not be read. Save it as {table}.csv.")
    if not found:
        raise InputError(
            f"{folder} is no folder with any of {', '.join(_FILES)}. Name the folder that "
            "`mdd-dask calibrate` wrote, or one with a table of your own under such a name."
        )
    return found


def sheets_in(folder: Location) -> dict[str, Sheet]:
    files = {table: folder / name for table, name in names_in(folder).items()}
    return {t: parsed(file, decoded(file, file.read() or b""), t) for t, file in files.items()}
