"""Arrange the traces of SEG-Y or SU files by source and receiver."""

from dataclasses import replace

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.common.field import Field
from mdd_dask.io.location import Location
from mdd_dask.io.traces.components import choose, explain_twins, horizontal
from mdd_dask.io.traces.depths import station_depths
from mdd_dask.io.traces.headers import Headers
from mdd_dask.io.traces.samples import MISSING, Part, TraceSamples
from mdd_dask.io.traces.scan import scan_files
from mdd_dask.options.reading import Reading, option
from mdd_dask.survey.positions import spell
from mdd_dask.survey.stations import distinct, stations

_LEAST_FILL = 0.1
# The positions of the sources or receivers, if the headers have any, and each trace's number.
Side = tuple[np.ndarray | None, np.ndarray]


def seismic_traces(
    label: str, files: list[Location], reading: Reading
) -> tuple[list[Headers], list[str]]:
    """Return the headers of the files that hold seismic traces, and notes."""
    scans, notes = scan_files(label, files, reading)
    if marked := sum(each.file.traces - len(each.numbers) for each in scans):
        notes.append(f"Left out {marked} trace(s) of {label} marked dead or auxiliary.")
    scans = [each for each in scans if len(each.numbers)]
    if not scans:
        raise InputError(
            f"Every trace of {label} is marked dead or auxiliary in bytes 29-30. If they are not, "
            f"pass trace_id=none in {option('headers')}."
        )
    return scans, notes


def open_traces(
    name: str, label: str, scanned: tuple[list[Headers], list[str]], reading: Reading
) -> Field:
    """Open the field `name` among the traces that `seismic_traces` has `scanned`."""
    scans, component, chosen = choose(name, label, scanned[0], reading)

    def horizontals() -> list[Field]:
        found = horizontal(scanned[0], reading)
        return [_arranged(key, label, traces, reading) for key, traces in found.items()]

    field = _arranged(name, label, scans, reading)
    notes = *scanned[1], *chosen, *field.notes
    return replace(field, notes=notes, component=component, horizontals=horizontals)


def _arranged(name: str, label: str, scans: list[Headers], reading: Reading) -> Field:
    notes = []
    dt = _interval(scans, reading)
    t0, parts = _parts(scans, dt)
    ends = {(part.lead, part.lead + part.file.samples) for part in parts}
    if len(ends) > 1:
        notes.append(f"The files of {label} cover different times, and were padded with zeros.")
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
    index = _index(label, rows, columns, numbers)
    samples = TraceSamples(parts, index, range(max(end for _, end in ends)))
    if len(twins := np.flatnonzero(index[rows, columns] != numbers)):
        explain_twins(label, scans, reading)
        row, column = rows[twins[0]], columns[twins[0]]
        pair = TraceSamples(parts, np.sort([[numbers[twins[0]], index[row, column]]]), range(0))
        place = "field record and channel"
        if sources is not None and receivers is not None:
            place = f"source, at {spell(sources[row])}, and receiver, at {spell(receivers[column])}"
        raise InputError(
            f"{label} has {len(twins)} duplicate trace(s): {pair.describe(0, 0)} and "
            f"{pair.describe(0, 1)} have the same {place}. Keep one trace of each pair, or lower "
            f"{option('position_tolerance')} if they are different stations."
        )
    records = np.unique(np.concatenate([s.records for s in scans])) if sources is None else None
    silent = np.ones(index.shape, bool)
    silent[rows, columns] = ~np.concatenate([each.live for each in scans])
    return Field(
        name,
        samples,
        sources,
        receivers,
        dt,
        t0,
        source_depths=station_depths([s.depths.source for s in scans], rows, sources),
        receiver_depths=station_depths([s.depths.of_receivers for s in scans], columns, receivers),
        label=label,
        timed=True,
        records=records,
        notes=tuple(notes),
        silent=silent,
    )


def _interval(scans: list[Headers], reading: Reading) -> float:
    found: dict[float, Location] = {}
    for each in scans:
        location, stated = each.file.location, " and ".join(map(str, each.stated_intervals[:3]))
        if len(each.intervals) > 1:
            raise InputError(
                f"The traces of {location} have different sample intervals, {stated} s. "
                "Resample them to one."
            )
        if (dt := each.interval(reading.dt)) is None:
            cause = f"two sample intervals, {stated} s" if stated else "no valid sample interval"
            raise InputError(
                f"The headers of {location} give {cause}. Pass {option('dt')}, in seconds."
            )
        found.setdefault(dt, location)
    if len(found) > 1:
        listed = " and ".join(f"{dt:g} s in {where}" for dt, where in list(found.items())[:2])
        raise InputError(f"The sample intervals differ: {listed}. Resample the files to one.")
    return next(iter(found))


def _parts(scans: list[Headers], dt: float) -> tuple[float, tuple[Part, ...]]:
    """Return the earliest delay, and the files placed on the time axis that starts there."""
    t0, first, parts = min(each.delays[0] for each in scans), 0, []
    longest = max(each.file.samples for each in scans)
    for each in scans:
        if len(each.delays) > 1:
            raise InputError(
                f"The traces of {each.file.location} have different recording delays, from "
                f"{each.delays[0]:g} to {each.delays[-1]:g} s. Shift them to one start time, or "
                f"pass delay=none in {option('headers')} if the header means something else."
            )
        lead = (each.delays[0] - t0) / dt
        if abs(lead - round(lead)) > 1e-3 or lead >= longest:
            raise InputError(
                f"{each.file.location} starts at {each.delays[0]:g} s and another of the files "
                f"at {t0:g} s, so they share no sample times. Shift them to one start time."
            )
        parts.append(Part(each.file, first, round(lead)))
        first += each.file.traces
    return t0, tuple(parts)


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
            f"{label} has angular coordinates (degrees or seconds of arc, by bytes 89-90). Project "
            "them to metres, for example to UTM. If they are lengths, pass coordinate_units=none "
            f"in {option('headers')}."
        )
    tabled = reading.receivers is not None or reading.up_receivers is not None
    if receivers is None and not tabled and reading.dr is None:
        raise InputError(
            f"{label} has no receiver coordinates: they are the same in all traces. Pass "
            f"{option('dr')} for a uniform line or {option('receivers')}, or {moved}."
        )


def _index(label: str, rows: np.ndarray, columns: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    shape = int(rows.max()) + 1, int(columns.max()) + 1
    if len(numbers) < _LEAST_FILL * shape[0] * shape[1]:
        raise InputError(
            f"The {len(numbers)} traces of {label} have {shape[0]} source and {shape[1]} receiver "
            "positions, so most pairs have no trace. MDD needs a fixed spread, with no tight "
            "offset limit. If positions only "
            f"jitter, raise {option('position_tolerance')}; if they lie in other bytes, pass "
            f"{option('headers')}."
        )
    index = np.full(shape, MISSING, np.int32 if numbers[-1] < 2**31 else np.int64)
    index[rows, columns] = numbers
    return index
