"""Arrange the traces of one component by source and receiver."""

from dataclasses import replace

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.traces import gains
from mdd_dask.io.traces.depths import station_depths
from mdd_dask.io.traces.headers import Headers
from mdd_dask.io.traces.logbook import Logbook
from mdd_dask.io.traces.samples import MISSING, TraceSamples
from mdd_dask.io.traces.timing import coarsest, interval, timing
from mdd_dask.options.reading import Reading, option
from mdd_dask.survey.field import Field
from mdd_dask.survey.positions import spell
from mdd_dask.survey.shot_log import ShotLog
from mdd_dask.survey.stations import distinct, stations

_LEAST_FILL = 0.1
# The positions of the sources or receivers, if the headers have any, and each trace's number.
Side = tuple[np.ndarray | None, np.ndarray]


def refired(
    rows: np.ndarray, columns: np.ndarray, records: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return each trace's shot and each shot's source, or None if some traces are duplicates.

    `rows` and `columns` number the source and the receiver of each trace. A source whose traces
    repeat is as many shots as it has field `records`, which keep their order.
    """
    width = int(columns.max()) + 1
    pairs, counts = np.unique(rows.astype(np.int64) * width + columns, return_counts=True)
    firings = np.ones(int(rows.max()) + 1, int)
    np.maximum.at(firings, pairs // width, counts)
    numbers, ranks = np.unique(records, return_inverse=True)
    keys = rows.astype(np.int64) * len(numbers) + np.where(firings[rows] > 1, ranks, 0)
    keys, shots = np.unique(keys, return_inverse=True)
    sources = keys // len(numbers)
    # Where the word counts traces or nodes, a source has more records than it has firings.
    if (np.bincount(sources) != firings).any():
        return None
    return (shots, sources) if len(np.unique(shots * width + columns)) == len(rows) else None


class DuplicatesError(InputError):
    """Several traces have one source and receiver, which components would explain."""


def arrange(
    name: str, label: str, scans: list[Headers], reading: Reading, dt: float | None = None
) -> Field:
    """Return the traces of `scans` as the field `name`, at the interval `dt` or their coarsest."""
    dt = dt or coarsest([(each.file, interval(each, reading.dt)) for each in scans])[0]
    t0, length, parts, shifts, notes = timing(label, scans, dt, reading.dt)
    (sources, rows), (receivers, columns) = locate(scans, reading)
    _check_located(label, scans, receivers, reading)
    if sources is None and not rows.any():
        raise InputError(
            f"{label} has neither source coordinates nor field record numbers, so its shots cannot "
            f"be told apart. Set them, or say where they lie with {option('headers')}."
        )
    if sources is None and reading.sources is None and reading.dr is None:
        notes.append(f"{label} has no source coordinates, so its shots go by field record number.")
    numbers = np.concatenate([s.numbers + part.first for s, part in zip(scans, parts, strict=True)])
    listed = TraceSamples(parts, numbers[None], range(length))
    index, records = (
        _index(label, rows, columns, numbers),
        np.concatenate([s.records for s in scans]),
    )
    if len(twins := np.flatnonzero(index[rows, columns] != numbers)):
        if sources is None or (again := refired(rows, columns, records)) is None:
            raise _duplicates(label, listed, twins, (sources, rows), (receivers, columns))
        rows, sources = again[0], sources[again[1]]
        index = _index(label, rows, columns, numbers, least_fill=0)

    def gridded(values: np.ndarray | None) -> np.ndarray | None:
        if values is None:
            return None
        grid = np.zeros(index.shape, values.dtype)
        grid[rows, columns] = values
        return grid

    level, scales, gained = gains.find(name, label, scans, listed, reading)
    silent, firings = np.ones(index.shape, bool), np.zeros(len(index), records.dtype)
    silent[rows, columns], firings[rows] = ~np.concatenate([s.live for s in scans]), records
    return Field(
        name,
        replace(listed, index=index, scales=gridded(scales), shifts=gridded(shifts)),
        sources,
        receivers,
        dt,
        t0,
        source_depths=station_depths([s.depths.source for s in scans], rows, sources),
        receiver_depths=station_depths([s.depths.of_receivers for s in scans], columns, receivers),
        water_depths=station_depths(
            [s.depths.water_at_receiver for s in scans], columns, receivers
        ),
        label=label,
        timed=True,
        records=firings if sources is None else None,
        notes=(*notes, *gained),
        silent=silent,
        firings=firings,
        log=_log(label, scans, rows, reading),
        numbers=_numbers(np.concatenate([s.channels for s in scans]), columns),
        gain=level,
        unit=reading.coordinate_unit or ("m" if scans[0].file.metres == 1 else "ft"),
    )


def _log(label: str, scans: list[Headers], rows: np.ndarray, reading: Reading) -> ShotLog:
    said = [np.concatenate(each) for each in zip(*(s.of_shots for s in scans), strict=True)]
    entries, logbook = np.zeros((rows.max() + 1, len(said))), Logbook()
    # Traces that only pad a gather may have no more in their headers than their positions.
    live = np.concatenate([each.live for each in scans])
    for entry, values in zip(entries.T, said, strict=True):
        entry[rows] = values
        entry[rows[live]] = values[live]
    logbook.check([values[live] for values in said], rows[live], entries)
    return logbook.log(label, entries, reading)


def _numbers(channels: np.ndarray, columns: np.ndarray) -> np.ndarray | None:
    """Return the receivers' numbers, if each has one of its own."""
    numbers = np.zeros(columns.max() + 1, channels.dtype)
    numbers[columns] = channels
    own = (numbers[columns] == channels).all() and len(np.unique(numbers)) == len(numbers)
    return numbers.astype(int) if own else None


def _duplicates(
    label: str,
    listed: TraceSamples,
    twins: np.ndarray,
    shots: Side,
    spread: Side,
) -> DuplicatesError:
    (sources, rows), (receivers, columns) = shots, spread
    row, column = rows[twins[0]], columns[twins[0]]
    first, *_, last = np.flatnonzero((rows == row) & (columns == column)).tolist()
    place, again = "field record and channel", ""
    if sources is not None and receivers is not None:
        place = f"source, at {spell(sources[row])}, and receiver, at {spell(receivers[column])}"
        again = (
            " A shot that was fired again needs a field record number of its own, in bytes 9-12 "
            f"or where record=BYTE in {option('headers')} says."
        )
    return DuplicatesError(
        f"{label} has {len(twins)} duplicate trace(s): {listed.describe(0, first)} and "
        f"{listed.describe(0, last)} have the same {place}. Keep one trace of each pair, or lower "
        f"{option('position_tolerance')} if they are different stations.{again}"
    )


def locate(scans: list[Headers], reading: Reading) -> tuple[Side, Side]:
    """Return the sources and receivers. Without coordinates they go by record and channel."""
    shots, shot_of = distinct(np.concatenate([each.sources for each in scans]))
    places, place_of = distinct(np.concatenate([each.receivers for each in scans]))
    record_of = np.unique(np.concatenate([s.records for s in scans]), return_inverse=True)[1]
    count, tolerance = len(shot_of), reading.position_tolerance
    repeats = len(places) < count if record_of.any() else 2 * len(places) <= count
    no_sources = len(shots) == 1 and repeats
    no_receivers = len(places) == 1 and len(shots) < count
    gathers = record_of if no_sources or 2 * len(shots) > count else shot_of
    receivers: Side
    if no_receivers:
        receivers = None, _channels(np.concatenate([each.channels for each in scans]), gathers)
    else:
        receivers = stations(places, place_of, gathers, tolerance)
    if no_sources:
        return (None, record_of), receivers
    return stations(shots, shot_of, receivers[1], tolerance, scattered=False), receivers


def _channels(channels: np.ndarray, gathers: np.ndarray) -> np.ndarray:
    """Number receivers by channel, or by order if equal gathers have no channel numbers."""
    values, numbers = np.unique(channels, return_inverse=True)
    sizes = np.bincount(gathers)
    if len(values) in (1, len(channels)) and (sizes == sizes[0]).all():
        numbers[np.lexsort((channels, gathers))] = np.arange(len(channels)) % sizes[0]
    return numbers


def _check_located(
    label: str, scans: list[Headers], receivers: np.ndarray | None, reading: Reading
) -> None:
    moved = f"say where the coordinates lie with {option('headers')}, as in receiver_x=181"
    if any(each.angular for each in scans):
        raise InputError(
            f"{label} has angular coordinates (degrees or seconds of arc, by bytes 89-90). Pass "
            f"{option('coordinate_unit')} arcsec or deg to have them projected, or m if they are "
            "metres."
        )
    tabled = reading.receivers is not None or reading.up_receivers is not None
    if receivers is None and not tabled and reading.dr is None:
        raise InputError(
            f"{label} has no receiver coordinates: they are the same in all traces. Pass "
            f"{option('dr')} for a uniform line or {option('receivers')}, or {moved}."
        )


def _index(
    label: str,
    rows: np.ndarray,
    columns: np.ndarray,
    numbers: np.ndarray,
    least_fill: float = _LEAST_FILL,
) -> np.ndarray:
    shape = int(rows.max()) + 1, int(columns.max()) + 1
    if len(numbers) < least_fill * shape[0] * shape[1]:
        raise InputError(
            f"The {len(numbers)} traces of {label} have {shape[0]} source and {shape[1]} receiver "
            "positions, so most pairs have no trace. MDD needs a fixed spread, with no tight "
            "offset limit, unless it is given P and Vz of nodes under an area of shots, with "
            "--fields pz and no option of another method. If positions only "
            f"jitter, raise {option('position_tolerance')}; if they lie in other bytes, pass "
            f"{option('headers')}."
        )
    index = np.full(shape, MISSING, np.int32 if numbers[-1] < 2**31 else np.int64)
    index[rows, columns] = numbers
    return index
