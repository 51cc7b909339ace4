"""See a fixed spread as a `Recording`, and take a part of any."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.options.part import Part
from mdd_dask.options.reading import option
from mdd_dask.survey.recording import Layout, Packed, Recording
from mdd_dask.survey.shot_log import ShotLog
from mdd_dask.survey.wavefield import Survey, Wavefield


@dataclass(frozen=True, eq=False)
class _Fixed:
    survey: Survey

    def select(self, shots: np.ndarray, nodes: np.ndarray) -> list[Wavefield]:
        fields = self.survey.down, self.survey.up, *self.survey.horizontals
        return [each.select(shots, nodes) for each in fields]

    def fingerprint(self) -> Any:
        return [
            (each.samples.fingerprint(), each.t0) for each in (self.survey.down, self.survey.up)
        ]


def of_survey(survey: Survey) -> Recording:
    """Return a `survey` with source positions. Without numbers, stations count from 1."""
    down, nodes, shots = survey.down, survey.geometry.receivers, survey.geometry.sources
    assert shots is not None
    members = [Packed.of(np.arange(len(shots)))] * len(nodes)
    if survey.silent is not None and survey.silent.any():
        members = [Packed.of(np.flatnonzero(~each)) for each in survey.silent.T]
    depths, water = (
        np.full(len(nodes), np.nan) if each is None else each
        for each in (down.receiver_depths, down.water_depths)
    )
    node_ids, shot_ids = np.arange(len(nodes)), np.arange(len(shots))
    numbers, log = survey.geometry.numbers, survey.geometry.log or ShotLog.blank(shot_ids + 1)
    return Recording(
        Layout(
            nodes, shots, members, node_ids + 1 if numbers is None else numbers, depths, water, log
        ),
        _Fixed(survey),
        node_ids,
        shot_ids,
        survey.pz,
        None if down.source_depths is None else float(np.median(down.source_depths)),
        tuple(note for note in survey.notes if note not in survey.gaps),
    )


def within(numbers: np.ndarray, ranges: list[tuple[int, int]]) -> np.ndarray:
    """Return which `numbers` lie in any of the `ranges`, both ends included."""
    firsts, lasts = np.array(sorted(ranges)).T
    last = np.maximum.accumulate(lasts)[np.searchsorted(firsts, numbers, "right") - 1]
    return np.asarray((numbers >= firsts[0]) & (numbers <= last))


def _picked(name: str, numbers: np.ndarray, part: Part) -> np.ndarray:
    if (ranges := part.ranges(name)) is None:
        return np.ones(len(numbers), bool)
    rising = np.sort(numbers)
    for first, last in ranges:
        if np.searchsorted(rising, first) == np.searchsorted(rising, last, "right"):
            word = {"nodes": "channel", "shots": "record"}[name]
            raise InputError(
                f"{option(name)} names {first if first == last else f'{first}:{last}'}, and the "
                f"survey has no such number. If its own lie in other bytes, pass {word}=BYTE in "
                f"{option('headers')}."
            )
    return within(numbers, ranges)


def part_of(recording: Recording, part: Part) -> Recording:
    """Return the nodes, the shots and the offsets that `part` names."""
    if not part.narrowing:
        return recording
    layout = recording.layout
    if part.nodes is not None and not recording.numbered:
        raise InputError(
            f"{option('nodes')} needs a number of its own for each node, and bytes 13-16 repeat. "
            f"Say where the numbers lie with channel=BYTE in {option('headers')}."
        )
    fired, members = _picked("shots", layout.log.records, part), {}
    for node in np.flatnonzero(_picked("nodes", layout.numbers, part)).tolist():
        shots = layout.members[node].values
        near = np.hypot(*(layout.shots[shots] - layout.nodes[node]).T) <= (
            part.max_offset or np.inf
        )
        if (kept := near & fired[shots]).any():
            members[node] = Packed.of(shots[kept])
    if not members:
        raise InputError(f"No trace is left by {' and '.join(map(option, part.narrowing))}.")
    return recording.only(members)
