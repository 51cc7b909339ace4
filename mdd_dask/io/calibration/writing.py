"""Lay a calibration out as tables, in which nothing depends on which part of a survey it is of."""

from collections.abc import Iterator

import numpy as np

from mdd_dask.calibration.model.parameters import Calibration, Firing, Table
from mdd_dask.io.calibration import clocks
from mdd_dask.io.calibration.columns import DEGREES, MS, RESPONSE, TABLES
from mdd_dask.io.calibration.register import Register
from mdd_dask.io.calibration.sheets import rendered

Columns = dict[str, np.ndarray]


def _fields(table: str, rows: Table, register: Register) -> Columns:
    """Return the columns that hold a field of `rows` as it is, but for its unit."""
    found = {}
    for name, column in TABLES[table].items():
        if column.field:
            values = getattr(rows, column.field).astype(float)
            values = values @ register.axes if "_x_" in name or "_y_" in name else values
            found[name] = column.unit.written(
                values if column.place is None else values[:, column.place]
            )
    return found


def _places(prefix: str, places: np.ndarray) -> Columns:
    return {f"{prefix}x_m": places[:, 0], f"{prefix}y_m": places[:, 1]}


def _survey(found: Calibration) -> Columns:
    response = found.response
    terms = [
        *response.terms,
        MS.written(np.array(response.delay)),
        DEGREES.written(np.array(response.phase)),
    ]
    # A response that was only assumed must not bind a larger part, which may show the true one.
    values = np.array(terms) * (1 if response.fitted else np.nan)
    velocity = {"water_velocity_m_s": np.array([found.water.velocity])}
    return velocity | dict(zip(RESPONSE, values[:, None], strict=True))


def _nodes(found: Calibration, register: Register) -> Columns:
    nodes, stated = found.nodes, register.nodes
    own = _places("stated_", stated) | _places("", stated + nodes.shifts @ register.axes)
    own |= clocks.columns_of(nodes.late, register)
    return {"node": register.numbers} | own | _fields("nodes", nodes, register)


def _arrays(firing: Firing, stated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each shot's gun, as the headers have `stated` it if their guns are those found.

    Each number, rising, has the filter whose row is returned too.
    """
    labels = firing.shots.guns.astype(int)
    for numbers in (stated, labels + 1 + stated.max()):
        _, first, which = np.unique(numbers, return_index=True, return_inverse=True)
        if numbers.any() and np.array_equal(labels[first][which], labels):
            break
    return numbers, labels[first]


def _of_firing(found: Calibration, register: Register) -> Iterator[tuple[str, Columns]]:
    assert found.firing is not None
    firing, log = found.firing, register.log
    lines, labels = firing.lines, firing.shots.lines.astype(int)
    own = {"line": lines.numbers, "water_velocity_m_s": found.water.velocity + lines.faster}
    own |= {"time": register.line_times(labels)} if register.timed else {}
    yield "lines", own | _fields("lines", lines, register)
    guns = np.where(log.guns, log.guns, np.nan)
    if not np.isnan(firing.shots.guns).any():
        guns, rows = _arrays(firing, log.guns)
        filters = zip(np.unique(guns).tolist(), firing.guns.filters[rows], strict=True)
        lags = {"lag_ms": MS.written(firing.guns.lags)}
        yield "guns", lags | {f"gun_{number}": each for number, each in filters}
    own = {"record": log.records, "line": lines.numbers[labels], "gun": guns}
    own |= _places("stated_", register.shots) | ({"time": log.times} if register.timed else {})
    yield "shots", own | _fields("shots", firing.shots, register)


def files_of(found: Calibration, register: Register) -> dict[str, bytes]:
    """Return the content of each file. Rows are in the order of their numbers."""
    tables = {"survey": _survey(found), "nodes": _nodes(found, register)}
    files = {}
    for table, own in (tables | dict(_of_firing(found, register) if found.firing else ())).items():
        order = np.argsort(next(iter(own.values())), kind="stable")
        files[f"{table}.csv"] = rendered(table, {name: each[order] for name, each in own.items()})
    return files
