"""Positions, weights and frequencies, given as arrays or as the text tables that people keep."""

import csv
import os
import re
from typing import Any

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.common.records import file_size, read_bytes
from mdd_dask.io.location import Location
from mdd_dask.options.reading import Reading, option
from mdd_dask.survey.units import HERTZ, METRES, SECONDS, SPEEDS

_LARGEST = 2**26
# A spreadsheet's errors, such as #N/A, begin like a comment but for the blank.
_COMMENT = re.compile(r"^\s*(?:%|!|//|#+\s|#$)|\s#(?:\s|$)")
_SUMMARY = re.compile(r"((grand|sub)[ -]?)?totals?|sum|mean|average|median|min|max", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_OWNER = "(s|g|r|src|rec|rcv|source|receiver|shot|group|utm)?"
_COLUMNS = {
    "x": re.compile(f"{_OWNER}(x|east|easting)(coord|coordinate|pos|position)?"),
    "y": re.compile(f"{_OWNER}(y|north|northing)(coord|coordinate|pos|position)?"),
    "weights": re.compile("w|weights?"),
    "frequencies": re.compile("f|freq|frequency|frequencies"),
    "time": re.compile("t|time|lag|twt|twtt|twowaytime"),
    "velocity": re.compile("(rms|nmo|stack|stacking)?(v|vel|velocity)(rms|nmo|stack|stk)?"),
    "amplitude": re.compile("a|amp|amplitude|value|wavelet"),
}
_ANGULAR = {"lon", "long", "longitude", "lat", "latitude", "deg", "degree", "degrees"}
Row = tuple[int, list[str]]


def positions(reading: Reading, name: str) -> np.ndarray | None:
    """Return the option `name` as (count, 2) positions in metres, or None if it is not set."""
    values = _values(reading, name, ("x", "y"), METRES)
    return None if values is None else np.pad(values, ((0, 0), (0, 2 - values.shape[1])))


def column(reading: Reading, name: str) -> np.ndarray | None:
    """Return the option `name` as a vector, or None if it is not set."""
    values = _values(reading, name, (name,), HERTZ if name == "frequencies" else {})
    return None if values is None else values[:, 0]


def wavelet(location: Location) -> np.ndarray:
    """Return a table's times in seconds and its amplitudes, or its amplitudes if that is all."""
    values = _read_table(location, ("time", "amplitude"), SECONDS)
    return values[:, 0] if values.shape[1] == 1 else values


def velocities(location: Location) -> np.ndarray:
    """Return a table's times and velocities: in seconds and m/s, if it states its units."""
    return _read_table(location, ("time", "velocity"), SECONDS | SPEEDS)


def _values(
    reading: Reading, name: str, wanted: tuple[str, ...], units: dict[str, float]
) -> np.ndarray | None:
    given: Any = getattr(reading, name)
    if given is None:
        return None
    if isinstance(given, str | os.PathLike):
        given = _read_table(Location.of(given, reading.storage_options), wanted, units)
    try:
        values = np.asarray(given).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        values = np.empty(0)
    values = values[:, None] if values.ndim == 1 else values
    shaped = values.ndim == 2 and values.size and values.shape[1] <= len(wanted)
    if not (shaped and np.isfinite(values).all()):
        shapes = "(count,) or (count, 2)" if len(wanted) == 2 else "(count,)"
        raise InputError(
            f"{option(name)} must be finite numbers of shape {shapes}, or the path of a table."
        )
    return values


def _lines(location: Location) -> list[str]:
    if not location.exists() or location.is_folder():
        raise InputError(f"The table {location} does not exist as a file. Check the path.")
    size = file_size(location)
    if size > _LARGEST:
        raise InputError(f"{location} is too large for a text table in UTF-8. Check the path.")
    return decoded(location, read_bytes(location, 0, size) if size else b"").splitlines()


def decoded(location: Location, data: bytes) -> str:
    """Return the text of a table."""
    if b"\0" in data:
        raise InputError(f"{location} is not a text table in UTF-8. Save it as CSV (UTF-8).")
    # Numbers are ASCII in every code page, so undecodable bytes can only spoil a label.
    return data.decode("utf-8-sig", "replace")


def _rows(location: Location) -> tuple[list[Row], list[str], str]:
    """Return the rows that have cells, those of the last comment above, and their separator."""
    parts = [[*_COMMENT.split(line, maxsplit=1), ""][:2] for line in _lines(location)]
    lines = {n: text for n, (text, _) in enumerate(parts, 1) if text.strip(' \t,;|"')}
    if not lines:
        return [], [], ""
    comments = [comment for _, comment in parts[: min(lines) - 1] if comment.strip()]
    body = "".join(list(lines.values())[len(lines) // 2 :])
    mark = next((each for each in ";\t|," if each in body), " ")

    def cells(line: str) -> list[str]:
        # Between blanks, a unit in brackets stays with its heading.
        line = re.sub(r"\s+(?=[(\[])", "", line).expandtabs().strip() if mark == " " else line
        found = next(csv.reader([line[:4096]], delimiter=mark, skipinitialspace=True))
        return [cell.strip() for cell in found]

    rows = [(n, cells(line)) for n, line in lines.items()]
    return rows, cells(comments[-1]) if comments else [], mark


def _words(cell: str) -> list[str]:
    return re.findall(r"[a-z]+(?:/s)?", cell.lower())


def _find(cells: list[str], name: str, units: dict[str, float]) -> list[int]:
    """Return the columns whose heading, without its unit, means `name`."""
    # A spreadsheet's #VALUE! is no heading.
    names = ["" if cell.endswith("!") else re.sub(r"[(\[].*", "", cell) for cell in cells]
    bare = ["".join(w for w in _words(n) if w not in units and w != "in") for n in names]
    return [i for i, word in enumerate(bare) if _COLUMNS[name].fullmatch(word)]


def _factor(location: Location, heading: str, units: dict[str, float]) -> float:
    stated = re.search(r"[(\[](.+?)[)\]]", heading)
    known = [units[u] for w in _words(heading) for u in (w, w.removesuffix("s")) if u in units]
    if units and stated and not known:
        raise InputError(
            f"The column {heading!r} of {location} has an unknown unit. Convert it to "
            f"{next(iter(units))}."
        )
    return known[0] if known else 1.0


def _read_table(location: Location, wanted: tuple[str, ...], units: dict[str, float]) -> np.ndarray:
    """Return the columns `wanted`. Titles are skipped only above a heading that names them."""
    rows, comment, mark = _rows(location)
    heading = comment if rows and len(comment) == len(rows[0][1]) else []
    for place, (_, cells) in enumerate(rows):
        if any(_find(cells, name, units) for name in wanted):
            heading, rows = cells, rows[place + 1 :]
            if len(cells) == 1 and mark == ",":
                # Under a lone heading, a comma can only be part of a number.
                rows = [(n, [",".join(row)]) for n, row in rows]
            break
        if _NUMBER.fullmatch(next(filter(None, cells), "")):
            break
        if _ANGULAR & set(_words(" ".join(cells))):
            heading = cells
    if not rows:
        raise InputError(f"{location} holds no rows of numbers. Give one row for each entry.")
    chosen = _choose(location, heading, rows, wanted, units)
    if not (named := any(_find(heading, name, units) for name in wanted)):
        _check_commas(location, rows)
    for line, cells in rows:
        if label := next(filter(_SUMMARY.fullmatch, cells), None):
            raise InputError(f"Line {line} of {location} is a {label!r}, and no entry. Delete it.")
    values = _numbers(location, rows, chosen)
    return values * [_factor(location, heading[i], units) if named else 1.0 for i in chosen]


def _check_commas(location: Location, rows: list[Row]) -> None:
    """Refuse rows like 12,5 that make an even line as decimals, but not as x and y."""
    pairs = [cells for _, cells in rows if re.fullmatch(r"-?\d+,\d+", ",".join(cells))]
    if len(pairs) == len(rows) > 2 and {len(pair) for pair in pairs} == {2}:
        decimals = np.diff([float(".".join(pair)) for pair in pairs], 2)
        if np.allclose(decimals, 0, atol=1e-6) and np.diff(np.array(pairs, float), 2, 0).any():
            raise InputError(
                f"The commas of {location} may mark decimals or columns. Write decimals with a "
                "point, or add the heading x,y for columns."
            )


def _choose(
    location: Location,
    heading: list[str],
    rows: list[Row],
    wanted: tuple[str, ...],
    units: dict[str, float],
) -> list[int]:
    """Return the columns to read."""
    names, found = " and ".join(wanted), [_find(heading, name, units) for name in wanted]
    width = max(i + 1 for _, cells in rows for i, cell in enumerate(cells) if cell or not i)
    if any(found):
        # A wavelet may do without its times, and a position without its y.
        enough = bool(found[1] and (found[0] or width == 1) if "time" in wanted else found[0])
        if enough and len(heading) >= width and all(len(columns) <= 1 for columns in found):
            return [columns[0] for columns in found if columns]
    elif _ANGULAR & set(_words(" ".join(heading))):
        raise InputError(f"{location} holds angular coordinates. Project them to metres.")
    elif width <= len(wanted):
        above = heading or rows[0][1]
        if width == 1 or len(above) != width or any(map(_NUMBER.fullmatch, above)):
            return list(range(width))
    raise InputError(
        f"Cannot tell which of the {width} columns of {location} to read. Give each a heading, "
        f"with {names} once, or keep only {names}. Write decimals with a point."
    )


def _numbers(location: Location, rows: list[Row], chosen: list[int]) -> np.ndarray:
    cells = [(n, row[i] if i < len(row) else "") for n, row in rows for i in chosen]
    for line, cell in cells:
        if not _NUMBER.fullmatch(cell):
            raise InputError(
                f"Line {line} of {location} has {repr(cell[:40]) if cell else 'nothing'} where a "
                "number belongs. Write plain numbers, as in 1234.5, with one separator "
                "throughout, and begin a comment, or a heading of other names, with # and a "
                "blank."
            )
    commas = [(line, cell) for line, cell in cells if "," in cell]
    points = any("." in cell for _, cell in cells)
    if commas and (points or all(_THOUSANDS.fullmatch(cell) for _, cell in commas)):
        raise InputError(
            f"Line {commas[0][0]} of {location} has {commas[0][1]!r}, whose comma may mark "
            "decimals or thousands. Write numbers as in 1234.5."
        )
    numbers = [float(cell.replace(",", ".").lower().replace("d", "e")) for _, cell in cells]
    return np.reshape(numbers, (len(rows), len(chosen)))
