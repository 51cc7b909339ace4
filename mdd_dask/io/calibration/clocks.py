"""A clock's error in a table, which says from where to where it drifts, and in one survey.

The terms of a survey's own clocks run from its first shot to its last. Those of a table are
evaluated at the survey's shots and fitted with its own, so a part's tables serve the whole.
"""

import numpy as np

from mdd_dask.io.calibration.columns import CLOCK_TERMS, LATEST, MS, SPANS
from mdd_dask.io.calibration.register import Register
from mdd_dask.io.calibration.sheets import Sheet
from mdd_dask.survey.clusters import spread

# So many shots settle three terms.
_SHOTS = 2000
# In seconds. Times count from a day, since a spreadsheet may not keep ten digits.
_DAY = 86400


def _conversion(register: Register, kind: str, span: np.ndarray, area: bool) -> np.ndarray:
    """Return the matrix that takes a table's terms over a `span` to those of the survey."""
    some, log = spread(len(register.terms), _SHOTS), register.log
    places = {"time": log.times, "record": log.records, "map": register.shots}[kind][some]
    first, last = span.reshape(2, -1)
    steps, length = places.reshape(len(some), -1) - (first + last) / 2, last - first
    if area:
        own = steps / np.where(length, length, np.inf)
    else:
        progress = steps @ length / (length @ length)
        own = np.column_stack([progress, -4 * progress**2])
    # Where the shots cannot tell two terms apart, each stays what it is.
    change = np.column_stack([np.ones(len(some)), own]) - register.terms[some]
    return np.eye(3) + np.linalg.lstsq(register.terms[some], change, rcond=1e-9)[0]


def columns_of(late: np.ndarray, register: Register) -> dict[str, np.ndarray]:
    """Return the columns of the (node, term) seconds by which clocks were `late`."""
    log, terms = register.log, register.terms
    if not np.ptp(terms[:, 1]):
        return {"clock_ms": MS.written(late[:, 0])}
    ends, area = [terms[:, 1].argmin(), terms[:, 1].argmax()], bool(terms[:, 2].max() > 0)
    if log.progress is not None:
        kind, span = ("time", log.times[ends]) if register.timed else ("record", log.records[ends])
    elif area:
        kind, span = "map", np.append(register.shots.min(axis=0), register.shots.max(axis=0))
    else:
        kind, span = "map", register.shots[ends].ravel()
    values = late @ np.linalg.pinv(_conversion(register, kind, span, area)).T
    names = "clock_ms", *CLOCK_TERMS[2 * area :][:2]
    # Rounding errors of the conversion would pass for drifts.
    columns = dict(zip(names, MS.written(values).round(9).T, strict=True))
    if kind == "time":
        columns["clock_day"], span = (
            np.full(len(late), span[0] // _DAY),
            span - span[0] // _DAY * _DAY,
        )
    return columns | {n: np.full(len(late), v) for n, v in zip(SPANS[kind], span, strict=True)}


def late_of(sheet: Sheet, register: Register) -> np.ndarray:
    """Return (row, term) the seconds that each row states, in the terms of the survey."""
    drifts = np.column_stack([sheet[name] for name in CLOCK_TERMS])
    in_order, areas = (np.isfinite(each).any(axis=1) for each in np.hsplit(drifts, 2))
    sheet.refuse(in_order & areas, "has a drift in time and one on the map. Keep one of them.")
    drifts = np.where(areas[:, None], drifts[:, 2:], drifts[:, :2])
    late = MS.read(np.column_stack([sheet["clock_ms"], drifts]))
    values, waiting = np.nan_to_num(late), np.nan_to_num(drifts).any(axis=1)
    known = register.timed, register.log.stated, np.isfinite(register.shots).all()
    for (kind, names), usable in zip(SPANS.items(), known, strict=True):
        spans = sheet.together(*names)
        spans += _DAY * np.nan_to_num(sheet["clock_day"])[:, None] * (kind == "time")
        rows = waiting & np.isfinite(spans[:, 0]) & (~areas | (kind == "map"))
        what = {"time": "times", "record": "record numbers", "map": "positions"}[kind]
        sheet.refuse(
            rows & (not usable),
            f"has a drift from {names[0]} on, and the input does not state the {what} of its "
            "shots. Say where they lie with headers (--header), or delete the drift.",
        )
        still = np.equal(*np.hsplit(spans, 2)).all(axis=1)
        sheet.refuse(rows & still, f"has a drift that ends at its {names[0]}. Move its end.")
        cases = np.column_stack([spans, areas])
        for case in np.unique(cases[rows], axis=0):
            own = rows & (cases == case).all(axis=1)
            values[own] = values[own] @ _conversion(register, kind, case[:-1], bool(case[-1])).T
        waiting &= ~rows
    sheet.refuse(
        waiting,
        "has a drift, but does not say from where to where. Add clock_from_record and "
        "clock_to_record, or clock_from_s and clock_to_s in seconds since 1970. A drift along x or "
        f"y needs {', '.join(SPANS['map'])}.",
    )
    sheet.refuse(
        MS.written(abs(values)).max(axis=1) > LATEST,
        f"has a drift that grows beyond {LATEST:.0f} ms over this survey. Check its span, or blank "
        "the drift and the bow to have them fitted.",
    )
    return np.where(np.isnan(late), np.nan, values.round(12))
