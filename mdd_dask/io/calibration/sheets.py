"""One CSV table, as we write it and as a spreadsheet saves it."""

import csv
import difflib
import io
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import islice

import numpy as np

from mdd_dask.errors import InputError, warn
from mdd_dask.io.calibration.columns import ALIASES, TABLES, Column
from mdd_dask.io.location import Location

_TEXT = np.dtypes.StringDType()
# The rows that are Python objects at one time, and the lines among which the headings must lie.
_BLOCK, _TITLES = 20_000, 30
_BLANK = "", "nan", "na", "n/a"
# A spreadsheet spells these in the language of its user.
_TRUE = "true", "yes", "y", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar", "sann"
_FALSE = "false", "no", "n", "falsch", "faux", "falso", "onwaar", "usann"
_DATES = "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y", "%d-%b-%Y"
_TIMES = "%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p"
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SPACED = re.compile(r"(?<=\d)[\s'](?=\d{3}\b)")
GUN = re.compile(r"gun_(\d{1,9})")


def rendered(table: str, columns: Mapping[str, np.ndarray]) -> bytes:
    """Return the file of a `table`. It holds only numbers and dates, so no cell is a formula."""
    stream, known = io.StringIO(), TABLES[table]
    names = [name for name in known if name in columns] + [n for n in columns if n not in known]
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(names)
    for start in range(0, len(columns[names[0]]), _BLOCK):
        some = (_spelt(columns[n][start : start + _BLOCK], known.get(n, Column())) for n in names)
        writer.writerows(zip(*some, strict=True))
    return stream.getvalue().encode()


def _spelt(values: np.ndarray, column: Column) -> list[str]:
    if column.kind == "text":
        return list(np.datetime_as_string(values.round().astype("datetime64[s]")).tolist())
    distinct, which = np.unique(values.astype(float), return_inverse=True)
    form = f"z{column.form}"
    words = [format(each, form) if each == each else "" for each in distinct.tolist()]
    return list(np.array(words, object)[which].tolist())


@dataclass(frozen=True)
class Sheet:
    """The `columns` of a file, as floats or as text. Its rows lie on these `lines`."""

    location: Location
    lines: np.ndarray
    columns: dict[str, np.ndarray]

    def __getitem__(self, name: str) -> np.ndarray:
        """Return a column of numbers: NaN where it states none."""
        return self.columns.get(name, np.full(len(self.lines), np.nan))

    def refuse(self, rows: np.ndarray, cause: str, name: str = "") -> None:
        """Refuse the first of the `rows` that are true. Its cell of column `name` is `{}`."""
        if rows.any():
            row = int(rows.argmax())
            cell = self[name][row]
            cell = repr(cell[:40]) if isinstance(cell, str) else f"{cell:.12g}"
            raise InputError(
                f"Line {self.lines[row]} of {self.location} {cause.replace('{}', cell)}"
            )

    def require(self, name: str) -> np.ndarray:
        """Return a column that every row must fill."""
        if name not in self.columns:
            raise InputError(f"{self.location} has no column {name}. Add one with that heading.")
        self.refuse(np.isnan(self[name]), f"has no {name}. Fill that in, or delete the row.")
        return self[name]

    def together(self, *names: str) -> np.ndarray:
        """Return (row, name) columns that mean something only all together."""
        values = np.column_stack([self[name] for name in names])
        blank = np.isnan(values)
        cause = f"has only some of {', '.join(names)}. Give all of them or none."
        self.refuse(blank.any(axis=1) & ~blank.all(axis=1), cause)
        return values

    def refuse_repeats(self, keys: np.ndarray, what: str) -> None:
        """Refuse rows with the same `keys`, which NaN is not."""
        order = np.argsort(keys, kind="stable")
        if len(same := np.flatnonzero(np.diff(keys[order]) == 0)):
            first, second = self.lines[order[same[0] : same[0] + 2]]
            raise InputError(
                f"Lines {first} and {second} of {self.location} are of the same {what}. Delete one."
            )

    def times(self) -> np.ndarray:
        """Return seconds since 1970, from the column `time` and any `date` beside it."""
        parts = (self.columns[name].tolist() for name in ("date", "time") if name in self.columns)
        cells = [" ".join(" ".join(row).split()) for row in zip(*parts, strict=True)]
        ways = np.array([[_moment(cell, way) for way in ("", *_DATES)] for cell in cells]).T
        spelt = Sheet(self.location, self.lines, {"time": np.array(cells, _TEXT)})
        fix = "Write every time as in 2024-03-01T14:30:00."
        best = ways[np.isnan(ways).sum(axis=1).argmin()]
        spelt.refuse(np.isnan(best), f"has {{}}, which is no date with a time. {fix}", "time")
        whole = ways[np.isfinite(ways).all(axis=1)]
        cause = f"has the date {{}}, which may begin with the day or with the month. {fix}"
        spelt.refuse(np.ptp(whole, axis=0) > 0, cause, "time")
        return np.asarray(best)


def _moment(cell: str, date: str) -> float:
    """Return the seconds of a `cell` whose `date` has this format, or else ISO's. Otherwise NaN."""
    for time in _TIMES if date else [""]:
        with suppress(ValueError):
            found = (
                datetime.strptime(cell, f"{date} {time}") if date else datetime.fromisoformat(cell)
            )
            return found.replace(tzinfo=found.tzinfo or UTC).timestamp()
    return np.nan


def _name(heading: str) -> str:
    name = "_".join(re.findall(r"[^\W_]+", heading.lower()))
    return ALIASES.get(name, name)


def _headings(location: Location, text: str, table: str) -> tuple[int, str]:
    """Return how many lines lie above the headings, and the separator that shows most of them."""
    counts = {
        (number, mark): len({*map(_name, line.split(mark))} & TABLES[table].keys())
        for number, line in enumerate(islice(io.StringIO(text[: 2**16], None), _TITLES))
        for mark in ",;\t|"
    }
    if not any(counts.values()):
        raise InputError(
            f"{location} has no row of headings. Begin it with those of its columns, between "
            f"commas: {', '.join(list(TABLES[table])[:8])} and so on."
        )
    return max(counts, key=counts.__getitem__)


def _blocks(location: Location, text: str, table: str) -> Iterator[tuple[list[int], np.ndarray]]:
    """Yield the lines and the (row, column) cells of some rows. The headings are the first."""
    (titles, mark), stream = _headings(location, text, table), io.StringIO(text, None)
    # Unless it is strict, a quotation mark that is not closed swallows the rows below.
    body = islice(stream, titles, None)
    reader = csv.reader(body, delimiter=mark, skipinitialspace=True, strict=True)
    lines: list[int] = []
    rows: list[list[str]] = []
    width = 0
    try:
        for row in reader:
            line, width = titles + reader.line_num, width or len(row)
            if not any(row) or (row[0].startswith("# ") and (rows or lines)):
                continue
            if len(row) != width:
                if "".join(row[width:]).strip():
                    raise InputError(
                        f"Line {line} of {location} has more cells than there are headings. Write "
                        "decimals with a point, and put a comment in quotes."
                    )
                row = (row + [""] * width)[:width]
            if len(rows) == _BLOCK:
                yield lines, np.array(rows, _TEXT)
                lines, rows = [], []
            lines.append(line)
            rows.append(row)
    except csv.Error as error:
        raise InputError(
            f"Line {titles + reader.line_num} of {location} cannot be read: {error}. Look for a "
            "quotation mark that is not closed."
        ) from None
    yield lines, np.array(rows, _TEXT)


def _known(location: Location, table: str, headings: list[str]) -> dict[str, int]:
    """Return the place of each of our columns, and refuse those that were meant to be."""
    found: dict[str, int] = {}
    for place, heading in enumerate(headings):
        name, known = _name(heading), TABLES[table]
        if name in found:
            raise InputError(f"{location} has two columns for {name}. Delete one.")
        if name in known or (table == "guns" and GUN.fullmatch(name)):
            found[name] = place
        elif name not in ("", "comment", "comments"):
            ours = [*known, *["gun_1"] * (table == "guns")]
            close = difflib.get_close_matches(name, ours, 1, 0.75)
            # One of ours in another unit, or in none.
            stems = {name, name.rpartition("_")[0]}
            for each in close or [n for n in ours if re.sub("_(m|ms|m_s|deg|hz)$", "", n) in stems]:
                raise InputError(
                    f"{location} has the unknown column {heading!r}. Did you mean {each}? Rename "
                    "it and mind the unit, or call it comment."
                )
            warn(f"The column {heading!r} of {location} is unknown, and was not read.")
    return found


def _marks(cells: np.ndarray) -> list[np.ndarray]:
    """Return where a point, and where a comma, can only mark decimals."""
    found = []
    for mark, other in (".,", ",."):
        last, length = np.strings.rfind(cells, mark), np.strings.str_len(cells)
        sure = (np.strings.count(cells, mark) == 1) & (last > np.strings.rfind(cells, other))
        # Only 1.234 or 123,456 may as well be thousands.
        doubtful = np.flatnonzero(sure & (length - last == 4) & (last <= 4))
        sure[doubtful] = [not _GROUPED.fullmatch(cell) for cell in cells[doubtful].tolist()]
        found.append(sure)
    return found


def _with_points(sheet: Sheet, table: str, semicolons: bool) -> dict[str, np.ndarray]:
    """Return the columns of numbers with decimal points, and without marks of thousands."""
    columns = {n: c for n, c in sheet.columns.items() if _column(table, n).kind != "text"}
    commas = {name: np.strings.find(cells, ",") >= 0 for name, cells in columns.items()}
    if not any(each.any() for each in commas.values()):
        return columns
    marks = [_marks(cells) for cells in columns.values()]
    points, decimal = (any(each[which].any() for each in marks) for which in (0, 1))
    decimal = not points and (decimal or semicolons)
    mark, group = ",." if decimal else ".,"
    grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}([{group}]\d{{3}})+([{mark}]\d*)?")
    for name, cells in columns.items():
        wrong, column = np.strings.find(cells, group) >= 0, _column(table, name)
        # Only the columns that are written with more digits run to thousands.
        if (points or decimal) and column.form != Column.form:
            wrong[wrong] = [not grouped.fullmatch(cell) for cell in cells[wrong].tolist()]
        cause = f"has {{}} for {name}, which may hold decimals or thousands."
        sheet.refuse(wrong, f"{cause} Write all numbers as in 1234.5.", name)
        columns[name] = np.strings.replace(np.strings.replace(cells, group, ""), mark, ".")
    return columns


def _column(table: str, name: str) -> Column:
    return TABLES[table].get(name, Column())


def _number(cell: str, flag: bool) -> float:
    """Return NaN for a blank, and infinity for what is no number."""
    word = _SPACED.sub("", cell).lower().replace("\N{MINUS SIGN}", "-")
    if flag and word in _TRUE + _FALSE:
        return float(word in _TRUE)
    with suppress(ValueError):
        return np.nan if word in _BLANK else float(word)
    return np.inf


def _numbers(sheet: Sheet, name: str, cells: np.ndarray, column: Column) -> np.ndarray:
    values, filled = np.full(len(cells), np.nan), cells != ""
    try:
        values[filled] = cells[filled].astype(float)
    except ValueError:
        values[filled] = [_number(cell, column.kind == "flag") for cell in cells[filled].tolist()]
    has, (least, most) = f"has {{}} for {name}", column.limits
    broken = np.isinf(values) | (values < least) | (values > most)
    if column.kind == "flag":
        sheet.refuse(broken | (values * (1 - values) > 0), f"{has}. Write 1 or 0.", name)
    sheet.refuse(np.isinf(values), f"{has}. Write a plain number, as in 1234.5, or nothing.", name)
    limits = f"from {least:g} to {most:g}" if most < np.inf else f"at {least:g} or above"
    sheet.refuse(broken, f"{has}, which must lie {limits}. Check its unit.", name)
    if column.kind == "whole":
        sheet.refuse(abs(values - values.round()) > 0, f"{has}. Write a whole number.", name)
    if column.kind == "gain":
        sheet.refuse(values == 0, f"{has}. To leave it out, set live to 0 instead.", name)
    return values


def parsed(location: Location, text: str, table: str) -> Sheet:
    """Return the `text` of the file of a `table`, with every number within its limits."""
    numbers, blocks = zip(*_blocks(location, text, table), strict=True)
    places = _known(location, table, blocks[0][0].tolist())
    columns = {
        name: np.strings.strip(np.concatenate([block[:, place] for block in blocks])[1:])
        for name, place in places.items()
    }
    filled = np.any([cells != "" for cells in columns.values()], axis=0)
    if not filled.any():
        raise InputError(f"{location} has no rows below its headings. Add some, or delete it.")
    columns = {name: cells if filled.all() else cells[filled] for name, cells in columns.items()}
    sheet = Sheet(location, np.concatenate(numbers)[1:][filled], columns)
    plain = _with_points(sheet, table, _headings(location, text, table)[1] == ";")
    values = {n: _numbers(sheet, n, cells, _column(table, n)) for n, cells in plain.items()}
    return Sheet(location, sheet.lines, columns | values)
