"""Open SEG-Y or SU files of pressure and vertical velocity as a `Recording` of any spread."""

import os
import re
from bisect import bisect
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.common.records import read_records
from mdd_dask.io.common.ungained import ungained
from mdd_dask.io.inputs import pairing
from mdd_dask.io.inputs.formats import TRACES, identify
from mdd_dask.io.inputs.matching import Stations
from mdd_dask.io.inputs.opener import check_options
from mdd_dask.io.inputs.recordings import within
from mdd_dask.io.location import Location
from mdd_dask.io.traces import components
from mdd_dask.io.traces.components import Components
from mdd_dask.io.traces.field import doubts
from mdd_dask.io.traces.file import open_trace_file
from mdd_dask.io.traces.lags import judged
from mdd_dask.io.traces.layout import TRACE_HEADER
from mdd_dask.io.traces.receiver_gathers import (
    Acquired,
    NoNodeSurveyError,
    ReceiverGathers,
    batches,
)
from mdd_dask.io.traces.sample_formats import header_word
from mdd_dask.io.traces.timing import coarsest
from mdd_dask.options.conditioning import Cleaning
from mdd_dask.options.part import Part
from mdd_dask.options.reading import HEADERS, Reading, option
from mdd_dask.preprocessing.checks import gain_check, moveout, order
from mdd_dask.survey.clusters import spread
from mdd_dask.survey.field import Field
from mdd_dask.survey.positions import line_order, sort_order
from mdd_dask.survey.recording import Layout, Packed, Recording
from mdd_dask.survey.strays import strays
from mdd_dask.survey.units import Lengths
from mdd_dask.survey.wavefield import Wavefield

# The options that only a fixed spread, or an array, has a use for.
_OF_OTHERS = "dr", "sources", "receivers", "up_receivers", "weights", "taper", "frequencies"
_OF_OTHERS += "down_variable", "up_variable"  # type: ignore[assignment]
# The central nodes on which the headers are held against the samples.
_CHECKED = 12
# So many headers of a file tell whether it holds one node alone.
_GLIMPSED = 9


@dataclass(frozen=True, eq=False)
class _Files:
    """P, Vz and any horizontals: each a name, what it holds, an index and its code there."""

    chosen: list[tuple[str, str | None, ReceiverGathers, float]]
    dt: float
    time_gain: float | None = None

    def field(self, name: str, gathers: ReceiverGathers, code: float, *picks: np.ndarray) -> Field:
        both = [index.components[own] for *_, index, own in self.chosen[:2]]
        window = min(each.start for each in both), max(each.end for each in both)
        level = gathers.components[code].level if both[0].level is None else both[0].level
        samples = gathers.samples(code, *picks, window, self.dt, level)  # type: ignore[call-arg, arg-type]
        unit = gathers.reading.coordinate_unit or (
            "m" if gathers.parts[0].file.metres == 1 else "ft"
        )
        return Field(name, samples, dt=self.dt, t0=window[0], label=gathers.label, unit=unit)

    def select(self, shots: np.ndarray, nodes: np.ndarray) -> list[Wavefield]:
        return [
            ungained(
                replace(self.field(name, gathers, code, shots, nodes), component=holds),
                self.time_gain,
            )
            for name, holds, gathers, code in self.chosen
        ]

    def fingerprint(self) -> Any:
        indices = {gathers: None for _, _, gathers, _ in self.chosen}
        codes = [each[3] for each in self.chosen]
        return (
            [each.fingerprint() for each in indices],
            codes,
            *[self.time_gain] * bool(self.time_gain),
        )


def _of_another_node(location: Location, reading: Reading, wanted: Any) -> bool:
    """Return whether a glimpse shows a file to hold one node, whose number is not `wanted`."""
    places = {**HEADERS, **reading.header_places()}
    if not (wanted and places["channel"]) or reading.sample_format:
        return False
    file = open_trace_file(location)
    some = np.union1d([0, file.traces - 1], spread(file.traces, _GLIMPSED))
    pieces = read_records(location, file.start, file.stride, TRACE_HEADER, some)
    raw = np.concatenate([each for _, each in pieces])
    numbers, x, y = (
        header_word(raw, places[name] or HEADERS[name], file.order)
        for name in ("channel", "receiver_x", "receiver_y")
    )
    return not (np.ptp(numbers) or np.ptp(x) or np.ptp(y) or within(numbers, wanted).any())


def open_node_files(
    inputs: tuple[Any, Any],
    reading: Reading,
    cleaning: Cleaning,
    part: Part,
    progress: Callable[[int], Callable[[int], Any]],
) -> Recording | None:
    """Return the recording, or None unless the `inputs` are trace files with an area of shots.

    `progress` is told how many files there are, and what it returns how many more were scanned.
    """
    names = [each for each in inputs if each is not None]
    named = all(isinstance(each, str | os.PathLike) for each in names)
    if (
        reading.fields != "pz"
        or not named
        or any(getattr(reading, n) is not None for n in _OF_OTHERS)
    ):
        return None
    found = {str(p): identify(p) for p in (Location.of(n, reading.storage_options) for n in names)}
    if any(kind != TRACES for kind, _ in found.values()):
        return None
    acquired, lengths = Acquired(reading.position_tolerance), Lengths(reading.coordinate_unit)
    indices, advance = [], progress(sum(len(files) for _, files in found.values()))
    try:
        for label, (_, files) in found.items():
            indices.append(index := ReceiverGathers(label, reading, lengths, acquired))
            kept = [f for f in files if not _of_another_node(f, reading, part.ranges("nodes"))]
            advance(len(files) - len(kept or files))
            for batch in batches(kept or files):
                index.add(batch)
                advance(len(batch))
                if _one_line(acquired.shots.points, acquired.nodes.points):
                    return None
    except NoNodeSurveyError:
        return None
    recording = _paired(indices[0], indices[-1], reading)
    if recording is None:
        return None
    assert isinstance(recording.source, _Files)
    lags = [index.components[code].lags for *_, index, code in recording.source.chosen[:2]]
    lagged, notes = judged(indices[0].label, lags, reading)
    if lagged is not reading:
        recording = open_node_files(inputs, lagged, cleaning, part, progress)
        return recording and replace(recording, notes=(*notes, *recording.notes))
    if part.shots is not None and not recording.layout.log.stated:
        raise InputError(
            f"{option('shots')} needs the number of each shot, and bytes 9-12 do not hold it. Say "
            f"where the numbers lie with record=BYTE in {option('headers')}."
        )
    return _checked(recording, reading, cleaning, notes + lengths.notes)


def _one_line(shots: np.ndarray, nodes: np.ndarray) -> bool:
    both = [each for each in (shots, nodes) if len(each) >= 3]
    return len(shots) >= 3 and all(line_order(each) is not None for each in both)


def _numbers(stated: np.ndarray, index: ReceiverGathers, code: float, nodes: np.ndarray) -> Any:
    """Return the `stated` numbers of the nodes, or those in their files' names if they repeat."""
    if len(np.unique(stated)) == len(stated) and stated.any():
        return stated
    firsts, found = [part.first for part in index.parts], []
    for pieces in (index.components[code].pieces[node] for node in nodes.tolist()):
        part = bisect(firsts, pieces[0].traces.values[0]) - 1 if pieces else None
        name = "" if part is None else PurePosixPath(str(index.parts[part].file.location)).stem
        found.append(re.findall(r"\d{1,9}", name))
    # A name may hold a date or a line too, so the last number that tells the nodes apart counts.
    named = (np.array(each, int) for each in zip(*(each[::-1] for each in found), strict=False))
    return next((each for each in named if len(np.unique(each)) == len(each)), stated)


def _paired(first: ReceiverGathers, second: ReceiverGathers, reading: Reading) -> Recording | None:
    chosen, notes = [], []
    for name, index in (("p", first), ("vz", second)):
        if not index.counts:
            return None
        found = Components.counted(dict(sorted(index.counts.items())), reading)
        code, holds, said = components.choose(name, index.label, found, reading)
        if code is None and (len(index.counts) > 1 or first is second):
            return None
        chosen.append(
            (name, holds, index, code := next(iter(index.counts)) if code is None else code)
        )
        marked = f"Left out {index.marked} trace(s) of {index.label} marked dead or auxiliary."
        notes += [
            *index.notes,
            *[marked] * bool(index.marked),
            *said,
            *index.components[code].notes,
        ]
    acquired = first.acquired
    shots, nodes = acquired.shots, acquired.nodes
    if len(shots.points) < 3 or line_order(shots.points) is not None:
        return None
    dt, resampled = coarsest(
        [f for *_, index, code in chosen for f in index.components[code].files]
    )
    notes += resampled
    chosen += [(f"component {code:g}", None, second, code) for code in found.horizontal()]
    node_ids = np.arange(1) if len(nodes.points) == 1 else sort_order(nodes.points)
    shot_ids = sort_order(shots.points, scattered=False)
    ranks, members = np.argsort(shot_ids), []
    astray = strays(shots.points, len(ranks), float(np.hypot(*np.ptp(nodes.points, axis=0))) + 2500)
    for node in node_ids.tolist():
        p, vz = (index.components[code].shots(node) for _, _, index, code in chosen[:2])
        if len(np.unique(p)) < len(p):
            notes.append("Some shots were recorded again in a later file, which was used.")
        both = np.intersect1d(p, vz)
        members.append(Packed.of(np.sort(ranks[both[~astray[both]]])))
    numbers, depths, water = nodes.values[node_ids].T
    numbers = _numbers(numbers.astype(int), first, chosen[0][3], node_ids)
    depths, water = (np.where(each > 0, each.round(3), np.nan) for each in (depths, water))
    log = acquired.logbook.log(first.label, shots.values[shot_ids, :-1], reading)
    layout = Layout(
        nodes.points[node_ids],
        shots.points[shot_ids],
        members,
        numbers,
        depths,
        water,
        log,
    )
    guns = shots.values[shots.values[:, -1] > 0, -1]
    records = log.records[ranks] if log.stated else None
    dead = Stations("p", layout.nodes, layout.folds > 0, numbers=layout.node_numbers)
    far = strays(layout.nodes, len(members), 2500.0)
    notes += dead.note("receiver", ~dead.alive, "that lack P or Vz for every shot")
    notes += dead.note(
        "receiver", far & dead.alive, "whose coordinates lie far from all the others"
    )
    notes += Stations("p", shots.points, ~astray, numbers=records).note(
        "source", astray, "whose coordinates lie far from all the others"
    )
    if not (dead.alive & ~far).any():
        raise InputError(
            f"No node has signal in both {first.label} and {second.label} for any shot. Check "
            "that they are a pair, with the same coordinates."
        )
    recording = Recording(
        layout,
        _Files(chosen, dt),
        node_ids,
        shot_ids,
        pz=True,
        gun_depth=float(np.median(guns)) if len(guns) else None,
        notes=tuple(dict.fromkeys(notes)),
        numbered=len(np.unique(numbers)) == len(numbers),
    )
    return recording.only({n: members[n] for n in np.flatnonzero(dead.alive & ~far).tolist()})


def _checked(
    recording: Recording, reading: Reading, cleaning: Cleaning, notes: Iterable[str]
) -> Recording:
    """Hold the headers and the options against the samples of some central nodes."""
    files, excerpt, layout = recording.source, recording.excerpt(_CHECKED), recording.layout
    p, vz = excerpt.down, excerpt.up
    assert isinstance(files, _Files) and isinstance(p, Field) and isinstance(vz, Field)
    nodes = np.sort(layout.central[:_CHECKED])
    check_options(p, vz, reading)
    said = [*recording.notes, *pairing.check_components(p, vz)]
    pairing.check_sensor(vz, cleaning)
    if pairing.look_alike(excerpt):
        raise pairing.one_component(p.label)
    for name, _, index, code in files.chosen[:2]:
        found = Components.counted(dict(index.counts), reading)

        @cache
        def likely(index: ReceiverGathers = index, codes: Any = tuple(found.full)) -> Any:
            shots = np.unique(np.concatenate([layout.members[n].values for n in nodes]))
            picks = recording.shot_ids[shots], recording.node_ids[nodes]
            where: Any = {"sources": layout.shots[shots], "receivers": layout.nodes[nodes]}
            fields = {c: replace(files.field("", index, c, *picks), **where) for c in codes}
            return order.likely(fields) if len(fields) in (3, 4) else None

        said += doubts(name, code, index.label, found, likely, reading)
    depths = np.nan_to_num(layout.depths[nodes])
    said += moveout.check(replace(p, receiver_depths=depths), reading, cleaning)
    guns = np.array([recording.gun_depth]) if recording.gun_depth else None
    said += gain_check.check(
        replace(p, source_depths=guns, receiver_depths=depths), vz, reading, cleaning
    )
    source = replace(files, time_gain=reading.time_gain)
    return replace(recording, source=source, notes=tuple(dict.fromkeys([*said, *notes])))
