"""Scan the files of one field, and mend what their headers get wrong."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.location import Location
from mdd_dask.io.traces.depths import elevations_as_depths, nodes_as_receivers
from mdd_dask.io.traces.encoding import float_coordinates, still_weighted, true_encoding
from mdd_dask.io.traces.file import open_trace_file
from mdd_dask.io.traces.headers import Headers, scan
from mdd_dask.io.traces.layout import TraceFile
from mdd_dask.io.traces.sample_formats import IBM, IEEE
from mdd_dask.options.reading import HEADERS, Reading, option
from mdd_dask.survey.units import Lengths

_REMOTE_SCANS = 8
_CODES = {"ibm": IBM, "ieee": IEEE}
# Single precision holds no larger power of two, with room for the samples.
_LARGEST_POWER = 100


def scan_files(
    label: str, files: list[Location], reading: Reading, lengths: Lengths
) -> tuple[list[Headers], list[str]]:
    """Return the headers of each file, and notes on what was not taken at its word."""
    scans, encodings = _scan_all(files, reading)
    floats, notes = float_coordinates(label, scans, reading)
    if floats:
        scans = _scan_all(files, replace(reading, headers={**(reading.headers or {}), **floats}))[0]
    scans, weighting = _weighted(label, _encoded(scans, encodings), reading)
    if reading.coordinate_unit:
        metres = lengths.metres
        scans = [
            replace(s, sources=metres(s.sources), receivers=metres(s.receivers)) for s in scans
        ]
    scans, depths = elevations_as_depths(label, scans, reading)
    scans, nodes = nodes_as_receivers(label, scans, reading)
    return scans, [*_mended(label, scans, reading), *notes, *weighting, *depths, *nodes]


def _scan_all(
    files: list[Location], reading: Reading
) -> tuple[list[Headers], list[TraceFile | None]]:
    code = _CODES.get(reading.sample_format or "")

    def one(location: Location) -> tuple[Headers, TraceFile | None]:
        headers = scan(open_trace_file(location, code), reading)
        keep_code = code is not None or headers.file.kind == "su"
        file = true_encoding(headers.file, headers.numbers[headers.live], keep_code)
        # Which traces are all zero depends on how they are read.
        return scan(file, reading) if file and file != headers.file else headers, file

    if files[0].local:
        found = list(map(one, files))
    else:
        with ThreadPoolExecutor(_REMOTE_SCANS) as pool:
            found = list(pool.map(one, files))
    return [headers for headers, _ in found], [encoding for _, encoding in found]


def _encoded(scans: list[Headers], encodings: list[TraceFile | None]) -> list[Headers]:
    """A file that holds too little to tell follows most of those that are labelled like it."""
    votes: dict[tuple[str, str, int], Counter[tuple[int, bool]]] = {}
    for file in filter(None, encodings):
        votes.setdefault(_label(file), Counter())[file.code, file.swapped] += 1

    def like_the_rest(file: TraceFile) -> TraceFile:
        if _label(file) not in votes:
            return file
        code, swapped = votes[_label(file)].most_common(1)[0][0]
        return replace(file, code=code, swapped=swapped)

    pairs = zip(scans, encodings, strict=True)
    return [replace(each, file=file or like_the_rest(each.file)) for each, file in pairs]


def _label(file: TraceFile) -> tuple[str, str, int]:
    return file.kind, file.order, file.stated_code


def _weighted(
    label: str, scans: list[Headers], reading: Reading
) -> tuple[list[Headers], list[str]]:
    """Mark the files whose samples are to be multiplied by their trace weighting factors."""
    marked = [each for each in scans if each.powers.any()]
    if not marked:
        return scans, []
    factors, moved = f"The trace weighting factors of {label}", reading.header_places()
    place = moved.get("weighting") or HEADERS["weighting"]
    largest = max(np.abs(each.powers.astype(np.float64)).max() for each in marked)
    fitting = largest <= _LARGEST_POWER
    if "weighting" not in moved and not _need_factors(marked):
        note = (
            f"{factors} were not applied, since its samples are floats that show no need of them. "
            f"To apply them, pass weighting={place[0]} in {option('headers')}."
        )
        return scans, [note] if fitting else []
    disregard = f"If they mean something else, pass weighting=none in {option('headers')}."
    if not fitting:
        raise InputError(f"{factors} reach 2 to the power of {largest:g}. {disregard}")
    scans = [
        replace(s, file=replace(s.file, weighting=place)) if s.powers.any() else s for s in scans
    ]
    return scans, [] if "weighting" in moved else [f"{factors} were applied. {disregard}"]


def _need_factors(marked: list[Headers]) -> bool:
    """Judge by the file whose factors vary most, going through its traces gather by gather."""
    each = max(marked, key=lambda each: np.count_nonzero(np.diff(each.powers)))
    gathers = each.records, *each.sources.T, each.components
    order = np.lexsort((each.channels, *each.receivers.T, *gathers))
    order = order[each.live[order]]
    return still_weighted(each.file, each.numbers[order], each.powers[order].astype(np.float64))


def _mended(label: str, scans: list[Headers], reading: Reading) -> list[str]:
    def where(files: list[TraceFile]) -> str:
        return label if len(files) == len(scans) else f"{len(files)} file(s) of {label}"

    files, notes = [each.file for each in scans], []
    for name, code in _CODES.items():
        wrong = [file for file in files if file.code == code != file.stated_code]
        if wrong and reading.sample_format is None:
            notes.append(
                f"The samples of {where(wrong)} are {name.upper()} floats, against the format "
                f"code, and were read as such. {option('sample_format')} overrules this."
            )
    if wrong := [file for file in files if file.swapped]:
        notes.append(
            f"The samples of {where(wrong)} have another byte order than the headers, and were "
            "read in their own."
        )
    if wrong := [each.file for each in scans if each.stale]:
        notes.append(
            f"The headers of {where(wrong)} disagree on the number of samples. Took "
            f"{wrong[0].samples}, which fits the traces."
        )
    return notes
