"""Read tables as the prior of one survey: its own rows, with NaN for all that they do not state."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from mdd_dask.calibration.model.geophone import Geophone
from mdd_dask.calibration.model.parameters import (
    Calibration,
    Firing,
    Guns,
    Lines,
    Nodes,
    Shots,
    Table,
    Water,
)
from mdd_dask.errors import InputError, log, warn
from mdd_dask.io.calibration import clocks
from mdd_dask.io.calibration.columns import DEGREES, FARTHEST, MS, RESPONSE, TABLES
from mdd_dask.io.calibration.folder import sheets_in
from mdd_dask.io.calibration.register import Register
from mdd_dask.io.calibration.sheets import GUN, Sheet
from mdd_dask.io.location import Location
from mdd_dask.options.reading import option
from mdd_dask.survey.positions import nearest

T = TypeVar("T", bound=Table)
# In metres: a spreadsheet that keeps six digits moves a stated northing by half of this.
_ROUNDED = 10.0
# In m/s, likewise.
_SAME_VELOCITY = 0.5
# In seconds: just over the time from high to low water. Across a longer gap, a gauge tells nothing.
_LONGEST_GAP = 7 * 3600


@dataclass(frozen=True)
class Matched:
    """The rows of a `sheet`, each with its place among so `many` of the survey, or -1."""

    sheet: Sheet
    places: np.ndarray
    many: int

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return a row for each of the survey's, from one for each of the sheet's."""
        found, kept = np.full((self.many, *values.shape[1:]), np.nan), self.places >= 0
        found[self.places[kept]] = values[kept]
        return found

    def __getitem__(self, name: str) -> np.ndarray:
        return self.spread(self.sheet[name])


def _nothing(folder: Location, many: int) -> Matched:
    return Matched(Sheet(folder, np.zeros(0, int), {}), np.zeros(0, int), many)


def _found(keys: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Return the first place of each of the `keys` among the `numbers`, or -1."""
    order = np.argsort(numbers, kind="stable")
    places = order[np.searchsorted(numbers[order], keys).clip(max=len(order) - 1)]
    return np.where(numbers[places] == keys, places, -1)


def _matched(sheet: Sheet, key: str, places: np.ndarray, numbers: np.ndarray) -> Matched:
    if places.max() < 0:
        raise InputError(
            f"No {key} of {sheet.location} is in this survey, whose numbers run from "
            f"{numbers.min():.0f} to {numbers.max():.0f}. Use those, or say where yours lie with "
            f"{option('headers')}."
        )
    sheet.refuse_repeats(np.where(places < 0, np.nan, places), key)
    return Matched(sheet, places, len(numbers))


def _by_number(sheet: Sheet, key: str, numbers: np.ndarray, stated: np.ndarray) -> Matched:
    """Match nodes or shots. Where their `numbers` repeat, their `stated` positions decide."""
    keys, given = sheet.require(key), sheet.together("stated_x_m", "stated_y_m")
    places = _found(keys, numbers)

    def repeated(values: np.ndarray) -> np.ndarray:
        distinct, counts = np.unique(values, return_counts=True)
        return np.isin(keys, distinct[counts > 1])

    placed, several = np.isfinite(given[:, 0]) & np.isfinite(stated).all(), repeated(numbers)
    cause = f"has {key} {{}}, a number that the survey gives to several."
    sheet.refuse(several & ~placed, f"{cause} Add stated_x_m and stated_y_m to tell which.", key)
    if (doubtful := (several | repeated(keys)) & placed & (places >= 0)).any():
        from scipy.spatial import KDTree

        # As a third coordinate, the number keeps those of other numbers out of reach.
        tree = KDTree(np.column_stack([stated, 2 * _ROUNDED * numbers]))
        apart, own = tree.query(np.column_stack([given, 2 * _ROUNDED * keys])[doubtful])
        places[doubtful] = np.where(apart <= _ROUNDED, own, -1)
    sheet.refuse(
        (places >= 0) & (np.hypot(*(given - stated[places]).T) > _ROUNDED),
        f"has {key} {{}} at another stated position than this survey has. If these are its "
        "tables nonetheless, delete the columns stated_x_m and stated_y_m.",
        key,
    )
    return _matched(sheet, key, places, numbers)


def _by_line(sheet: Sheet, numbers: np.ndarray, labels: np.ndarray, register: Register) -> Matched:
    """Match sail lines. One that the headers do not number is known by any of its records."""
    keys = sheet.require("line")
    sheet.refuse_repeats(keys, "line")
    places = _found(keys, numbers)
    if not register.log.lines.any():
        shots = _found(keys, register.log.records)
        places = np.where((places < 0) & (shots >= 0), labels[shots], places)
        cause = (
            "has line {}, and the headers number no lines. Name each by its first record, as "
            f"`mdd-dask calibrate` does, or say where its number lies with {option('headers')}."
        )
        sheet.refuse((places >= 0) & (np.bincount(places + 1)[places + 1] > 1), cause, "line")
    return _matched(sheet, "line", places, numbers)


def _fields(table: str, rows: Matched, unknown: T, register: Register) -> T:
    """Return the `unknown` table with the fields that columns hold as they are."""
    own = {name: values.copy() for name, values in vars(unknown).items()}
    for name, column in TABLES[table].items():
        if "_x_" in name and column.field:
            on_map = column.unit.read(rows.sheet.together(name, name.replace("_x_", "_y_")))
            own[column.field] = rows.spread(on_map @ register.axes.T)
        elif column.field and "_y_" not in name:
            place = ... if column.place is None else (..., column.place)
            own[column.field][place] = column.unit.read(rows[name])
    return type(unknown)(**own)


def _fixes(rows: Matched, stated: np.ndarray, register: Register) -> np.ndarray:
    """Return how far the columns x_m and y_m lie from the `stated` positions, along the axes."""
    sheet, kept = rows.sheet, rows.places >= 0
    true = sheet.together("x_m", "y_m")
    shifts = true - stated[rows.places]
    # Rounding that both positions have suffered moves nothing.
    shifts[true == sheet.together("stated_x_m", "stated_y_m")] = 0
    sheet.refuse(
        kept & np.isfinite(true[:, 0]) & ~(np.hypot(*shifts.T) <= FARTHEST),
        f"has a position over {FARTHEST:.0f} m from any that the input states for it. Give x_m "
        "and y_m in metres, in the projection of the headers.",
    )
    return rows.spread(shifts @ register.axes.T)


def _nodes(rows: Matched, register: Register) -> Nodes:
    nodes = _fields("nodes", rows, Nodes.perfect(np.zeros(rows.many)).unknown(), register)
    late = rows.spread(clocks.late_of(rows.sheet, register))
    return replace(nodes, shifts=_fixes(rows, register.nodes, register), late=late)


def _response(sheet: Sheet | None) -> Geophone:
    values = np.array([sheet[name][0] if sheet else np.nan for name in RESPONSE])
    if not sheet or np.isnan(values).all():
        return Geophone(np.full(3, np.nan), np.nan, np.nan)
    *terms, delay, phase = values = np.nan_to_num(values)
    cause = "has a response of Vz without a gain. Give vz_gain, or leave all of the response blank."
    sheet.refuse(np.array([not any(terms)]), cause)
    return Geophone(values[:3], float(MS.read(delay)), float(DEGREES.read(phase)), True)


def _velocity(sheet: Sheet | None, of_lines: np.ndarray, register: Register) -> float:
    """Return that of the survey. Those `of_lines` are told from it, and so need one."""
    if sheet:
        sheet.refuse(np.arange(len(sheet.lines)) > 0, "is a second row. Keep only one.")
    if not sheet or np.isnan(own := sheet["water_velocity_m_s"])[0]:
        known = of_lines[np.isfinite(of_lines)]
        return register.velocity or float(known.mean()) if len(known) else np.nan
    sheet.refuse(
        abs(own - (register.velocity or own)) > _SAME_VELOCITY,
        f"has a water velocity of {{}} m/s, and {option('water_velocity')} gives another. Leave "
        "out one of them.",
        "water_velocity_m_s",
    )
    return register.velocity or float(own[0])


def _line_numbers(shots: Matched, register: Register) -> np.ndarray:
    """Return each shot's line, as the table or else the survey has it."""
    numbers, own = shots["line"], register.lines
    listed = np.isfinite(numbers)
    if listed.any() and not listed.all() and not register.log.lines.any():
        # A part names a line by its first record there. The rest of the line takes that name.
        records = register.log.records
        points = np.column_stack([records, 2.0 * (np.ptp(records) + 1) * own])
        closest = np.flatnonzero(listed)[nearest(points, points[listed])[1]]
        numbers = np.where(own[closest] == own, numbers[closest], numbers)
    return np.where(np.isnan(numbers), own, numbers)


def _gauged(sheet: Sheet, labels: np.ndarray, register: Register) -> np.ndarray:
    """Return the tide of each line, between the readings of a tide gauge."""
    if "time" not in sheet.columns or not register.timed:
        raise InputError(
            f"{sheet.location} has no column line, so it needs a column time, and headers with "
            "the time of each shot. Give the tide of each line instead."
        )
    for name in sheet.columns.keys() - TABLES["tides"].keys():
        raise InputError(f"The column {name} of {sheet.location} needs a column line. Add one.")
    sheet.refuse_repeats(times := sheet.times(), "time")
    rows = [row for row in times.argsort() if np.isfinite(sheet["tide_m"][row])]
    if not rows:
        raise InputError(f"{sheet.location} states no tide. Fill in tide_m, or delete the file.")
    wanted = register.line_times(labels)
    tides = np.interp(wanted, times[rows], sheet["tide_m"][rows], np.nan, np.nan)
    after = np.searchsorted(times[rows], wanted).clip(max=len(rows) - 1)
    tides[np.diff(times[rows], prepend=times[rows[0]])[after] > _LONGEST_GAP] = np.nan
    first, last = wanted[[wanted.argmin(), wanted.argmax()]].astype("datetime64[s]")
    told = f"The sail lines were shot from {first} to {last}, and {sheet.location} covers"
    if np.isnan(tides).all():
        raise InputError(f"{told} none. Check its dates and its time zone.")
    if lacking := np.isnan(tides).sum():
        warn(f"{told} all but {lacking}, whose tides are left to the data.")
    return np.asarray(tides)


def _guns(sheet: Sheet | None, shots: Matched, register: Register) -> tuple[np.ndarray, Guns]:
    """Return each shot's array, counted from 0, and the filters of the arrays."""
    numbers, stated = shots["gun"], register.log.guns
    columns = {int(m[1]): m[0] for m in map(GUN.fullmatch, sheet.columns if sheet else ()) if m}
    names = np.unique([*columns] or numbers[np.isfinite(numbers)])
    if len(names) and np.isin(stated[stated != 0], names).any():
        numbers = np.where(np.isnan(numbers), stated, numbers)
        names = np.union1d(names, numbers)
    labels = np.where(np.isnan(numbers), np.nan, np.searchsorted(names, numbers))
    if not sheet:
        return labels, Guns(filters=np.full((1, 1), np.nan))
    sheet.refuse_repeats(lags := MS.read(sheet.require("lag_ms")), "lag")
    filters = {number: sheet.require(columns[number]) for number in sorted(columns)}
    if len(filters) < 2:
        if not any(np.array_equal(each, lags == 0) for each in filters.values()):
            raise InputError(
                f"{sheet.location} matches arrays to each other, and needs the columns gun_1, "
                "gun_2 and so on, of two at least. To shape the result, pass wavelet (--wavelet)."
            )
        return labels, Guns()
    if np.isnan(numbers).all():
        raise InputError(
            f"Nothing says which shots the arrays of {sheet.location} fired. Give shots.csv a "
            "column gun, or name them as the headers do."
        )
    for number in np.setdiff1d(numbers[np.isfinite(numbers)], [*filters]):
        raise InputError(
            f"{sheet.location} has no column gun_{number:.0f}, and that array has shots. Add one, "
            "or delete the file to have all filters fitted."
        )
    order = lags.argsort()
    return labels, Guns(lags[order], np.array([*filters.values()])[:, order])


def _with_fixes(firing: Firing, fixes: np.ndarray) -> Firing:
    """Move shots to their `fixes`. Their line's shift must then be known, or it would add to it."""
    fixed, shifts = np.isfinite(fixes[:, 0]), firing.lines.shifts.copy()
    labels = firing.shots.lines.astype(int)
    counts = np.bincount(labels[fixed], minlength=len(shifts))
    open_lines = np.isnan(shifts[:, 0]) & (counts > 0)
    for axis in (0, 1):
        sums = np.bincount(labels[fixed], fixes[fixed, axis], len(shifts))
        shifts[open_lines, axis] = sums[open_lines] / counts[open_lines]
    own = np.where(fixed[:, None], fixes - shifts[labels], firing.shots.shifts)
    shots, lines = replace(firing.shots, shifts=own), replace(firing.lines, shifts=shifts)
    return replace(firing, shots=shots, lines=lines)


def _require_content(table: str, sheet: Sheet) -> None:
    """Refuse a table that only names its rows."""
    names = {"node", "record", "date", "time", "stated_x_m", "stated_y_m"}
    names |= {"line"} if table != "shots" else set()
    if not sheet.columns.keys() - names:
        some = [name for name in TABLES[table] if name not in names][:4]
        raise InputError(
            f"{sheet.location} states nothing. Add a column such as {', '.join(some)}, or "
            "delete the file."
        )


def prior_of(folder: Location, register: Register) -> tuple[Calibration, str]:
    """Return what the tables in a `folder` state of a survey, and in words how much that is."""
    sheets, log_of_shots = sheets_in(folder), register.log
    for table, sheet in sheets.items():
        _require_content(table, sheet)
    rows = {
        table: _by_number(sheets[table], *own) if table in sheets else _nothing(folder, len(own[1]))
        for table, own in (
            ("nodes", ("node", register.numbers, register.nodes)),
            ("shots", ("record", log_of_shots.records, register.shots)),
        )
    }
    numbers, labels = np.unique(_line_numbers(rows["shots"], register), return_inverse=True)
    tides, told = np.full(len(numbers), np.nan), {"survey": "", "guns": ""}
    for table in ("lines", "tides"):
        rows[table], given = _nothing(folder, len(numbers)), sheets.get(table)
        if given and "line" in given.columns:
            rows[table] = _by_line(given, numbers, labels, register)
        own = rows[table]["tide_m"]
        if given and "line" not in given.columns:
            own = _gauged(given, labels, register)
            told[table] = f" ({np.isfinite(own).sum()} of {len(own)} lines)"
        tides = np.where(np.isnan(own), tides, own)
    speeds = rows["lines"]["water_velocity_m_s"]
    velocity = _velocity(sheets.get("survey"), speeds, register)
    lines = _fields("lines", rows["lines"], Lines.perfect(numbers).unknown(), register)
    lines = replace(lines, numbers=numbers, tides=tides, faster=speeds - velocity)
    arrays, guns = _guns(sheets.get("guns"), rows["shots"], register)
    shots = _fields("shots", rows["shots"], Shots.perfect(labels).unknown(), register)
    firing = Firing(replace(shots, lines=labels.astype(float), guns=arrays), lines, guns)
    firing = _with_fixes(firing, _fixes(rows["shots"], register.shots, register))
    response, nodes = _response(sheets.get("survey")), _nodes(rows["nodes"], register)
    skipped = {table: (each.places < 0).sum() for table, each in rows.items()}
    if some := [f"{count} of {table}.csv" for table, count in skipped.items() if count]:
        log.info("Skipped the rows that this survey lacks: %s.", ", ".join(some))
    counts = {table: f" ({(m.places >= 0).sum()} of {m.many})" for table, m in rows.items()} | told
    words = ", ".join(f"{table}.csv{counts[table]}" for table in TABLES if table in sheets)
    return Calibration(Water(velocity), response, nodes, firing), words
