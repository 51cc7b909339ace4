"""The step `clocks`: each node's records are late by a time that may drift from shot to shot.

A boat works its way across a survey, so drift is taken as linear in the position of the shot.
"""

from dataclasses import dataclass

import numpy as np

from mdd_dask import linalg
from mdd_dask.conditioning.acquisition import Acquisition
from mdd_dask.conditioning.findings import Entry, Findings, Outcomes, Values, empty
from mdd_dask.conditioning.spread import plane
from mdd_dask.conditioning.tile import Source
from mdd_dask.conditioning.traces.timing import Timing
from mdd_dask.linalg import Array, phasor
from mdd_dask.survey.positions import spell
from mdd_dask.survey.wavefield import ALL, Index

# The terms of a clock's error: at the middle of the survey, and its change along each of its axes.
TERMS = "clock", "inline_drift", "crossline_drift"


@dataclass(frozen=True)
class Clocks:
    """The (receiver, term) seconds by which nodes are `late`, and those that are `left_out`."""

    late: np.ndarray = empty(0, len(TERMS))
    left_out: np.ndarray = empty(dtype=np.int32)

    def of_all(self, acquisition: Acquisition) -> np.ndarray:
        count = len(acquisition.geometry.receivers)
        return self.late if len(self.late) else np.zeros((count, len(TERMS)))

    def live(self, receivers: np.ndarray) -> np.ndarray:
        return ~np.isin(receivers, self.left_out)


def shares(acquisition: Acquisition) -> np.ndarray:
    """Return (term, shot) how much of each term a shot has."""
    if acquisition.shots is None:
        return np.eye(len(TERMS), 1).repeat(acquisition.sources, axis=1)
    points = plane(acquisition.shots.points).T
    points = points - (points.min(axis=1, keepdims=True) + points.max(axis=1, keepdims=True)) / 2
    widths = np.maximum(np.ptp(points, axis=1, keepdims=True), 1)
    return np.vstack([np.ones(acquisition.sources), points / widths])


def correct(
    stack: Array,
    frequencies: np.ndarray,
    columns: np.ndarray,
    acquisition: Acquisition,
    found: Findings,
    shots: Index = ALL,
) -> Array:
    """Shift a stack of the receivers `columns` to true time, in place. Those left out are zero."""
    own = found[Clocks]
    late, live = own.of_all(acquisition)[columns], own.live(columns)[:, None]
    if not late.any() and live.all():
        return stack
    seconds = late @ shares(acquisition)[:, shots] if late[:, 1:].any() else late[:, :1]
    for field, frequency in zip(stack, frequencies.tolist(), strict=True):
        advance = phasor((2j * np.pi * frequency + found[Timing].decay) * seconds)
        field *= linalg.beside(stack, advance * live)
    return stack


def on_time(
    source: Source, columns: np.ndarray, acquisition: Acquisition, found: Findings
) -> Source:
    """Return a source of the receivers `columns` whose clocks are put right."""

    def read(frequencies: np.ndarray, which: int, shots: Index = ALL) -> np.ndarray:
        stack = source(frequencies, which, shots)
        return correct(stack, frequencies, columns, acquisition, found, shots)

    return read if acquisition.pz else source


def variables(acquisition: Acquisition, found: Findings) -> dict[str, Entry]:
    if not acquisition.pz:
        return {}
    own, station = found[Clocks], ("station",)
    late = own.of_all(acquisition)
    drift = late[:, 1 + int(np.argmax(late[:, 1:].std(axis=0)))]
    return {
        "clock_error": Entry(late[:, 0], "seconds late, at the middle of the shots", station),
        "clock_drift": Entry(
            drift, "seconds gained from one end of the shots to the other", station
        ),
        "node_left_out": Entry(~own.live(np.arange(len(late))), "1 if it was not used", station),
    }


def _named(values: Values, nodes: np.ndarray) -> str:
    places = np.column_stack([values["station_x"], values["station_y"]])
    names = [f"receiver {n} at {spell(places[n])}" for n in nodes[:8]]
    return ", ".join(names) + f" and {len(nodes) - 8} more" * (len(nodes) > 8)


def outcomes(values: Values) -> Outcomes:
    if "clock_error" not in values:
        return {}
    done = []
    if (late := np.abs(values["clock_error"])).any():
        worst = _named(values, late.argmax()[None])
        done.append(f"errors of up to {1e3 * late.max():.1f} ms corrected, the largest on {worst}")
    if (drift := np.abs(values["clock_drift"])).any():
        done.append(f"drift of up to {1e3 * drift.max():.1f} ms corrected")
    if len(left_out := np.flatnonzero(values["node_left_out"])):
        done.append(f"left out {_named(values, left_out)}")
    return {"clocks": ("; ".join(done), "")}


def cautions(values: Values, steps: frozenset[str]) -> list[str]:
    if not len(left_out := np.flatnonzero(values.get("node_left_out", []))):
        return []
    return [
        f"Left out {_named(values, left_out)}: the direct wave does not arrive when it should. "
        "Check the clock and the position. The result there is interpolated."
    ]
