"""Find the files that a path, folder or glob names, and tell their format from their content."""

from dataclasses import replace
from pathlib import PurePosixPath

from mdd_dask.errors import InputError
from mdd_dask.io.common.records import file_size, read_bytes
from mdd_dask.io.location import PARTIAL, Location

TRACES = "traces"
_HDF5 = b"\x89HDF\r\n\x1a\n"
_ZIP = b"PK\x03\x04"
# Format, offset and signature. MATLAB 7.3 is HDF5 behind a MATLAB header.
_SIGNATURES = (
    ("npy", 0, b"\x93NUMPY"),
    ("npz", 0, _ZIP),
    ("mat73", 0, b"MATLAB 7.3"),
    ("mat", 0, b"MATLAB 5.0"),
    ("netcdf3", 0, b"CDF\x01"),
    ("netcdf3", 0, b"CDF\x02"),
    *(("hdf5", offset, _HDF5) for offset in (0, 512, 1024, 2048)),
)
_ZARR_MARKS = "zarr.json", ".zgroup", ".zarray"
_PAPERWORK = (
    *(".txt", ".md", ".log", ".pdf", ".html", ".htm", ".doc", ".docx", ".md5", ".sha256"),
    *(".csv", ".tsv", ".xls", ".xlsx", ".json", ".xml", ".toml", ".yaml", ".yml"),
    *(".png", ".jpg", ".jpeg", ".svg", ".py", ".sh", ".ipynb"),
)


def identify(location: Location) -> tuple[str, list[Location]]:
    """Return the format and the files. Only `TRACES` can have more than one."""
    with location.access("reach") as (fs, path):
        if fs.isfile(path) and not (location.web and location.suffix == ".zarr"):
            files = [location]
        elif any(fs.isfile(f"{path}/{mark}") for mark in _ZARR_MARKS):
            return "zarr", [location]
        else:
            if fs.isdir(path):
                found = {entry["name"]: entry for entry in fs.ls(path, detail=True)}
            elif set(path) & set("*[" if location.web else "*[?"):
                found = location.matches()
            else:
                raise InputError(f"{location} does not exist. Check the path.")
            names = sorted(n for n in found if found[n]["type"] == "file" or fs.isfile(n))
            urls = [
                n if location.local else fs.unstrip_protocol(n) for n in filter(_is_data, names)
            ]
            files = [replace(location, url=url) for url in urls]
    if not files:
        raise InputError(f"There are no data files at {location}. Check the path.")
    kind = _format(files[0])
    if kind != TRACES and len(files) > 1:
        raise InputError(
            f"{location} names {len(files)} files, but only SEG-Y and SU files can be joined, and "
            f"{files[0]} is neither. Name one file, or narrow the pattern."
        )
    return kind, files


def _is_data(name: str) -> bool:
    path = PurePosixPath(name)
    hidden = path.name.startswith(".") or path.suffix.startswith(PARTIAL)
    return not hidden and path.suffix.lower() not in _PAPERWORK


def _format(location: Location) -> str:
    if not (size := file_size(location)):
        raise InputError(f"{location} is empty. Copy or export it again.")
    head = read_bytes(location, 0, min(size, 4096))
    if head.startswith(_ZIP) and location.suffix == ".zip" and b".npy" not in head[:512]:
        return TRACES  # Their reader names the archives.
    return next((kind for kind, at, mark in _SIGNATURES if head.startswith(mark, at)), TRACES)
