"""The step `clocks`: each node's records are late by a time that may drift from shot to shot.

A clock has an offset, a drift and a bow, in the order in which the shots were fired.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.preprocessing.estimates import Entry, Estimates, Outcomes, Values, empty
from mdd_dask.survey.positions import spell
from mdd_dask.survey.shot_log import clock_terms
from mdd_dask.survey.wavefield import Index

# The terms of a clock's error, as `clock_terms` gives them.
TERMS = "clock", "drift", "bow"


@dataclass(frozen=True)
class Clocks:
    """The (receiver, term) seconds by which nodes are `late`, and those that are `left_out`."""

    key: ClassVar[str] = "Clocks"
    late: np.ndarray = empty(0, len(TERMS))
    left_out: np.ndarray = empty(dtype=np.int32)

    def of_all(self, acquisition: Acquisition) -> np.ndarray:
        count = len(acquisition.geometry.receivers)
        return self.late if len(self.late) else np.zeros((count, len(TERMS)))

    def live(self, receivers: np.ndarray) -> np.ndarray:
        return ~np.isin(receivers, self.left_out)


def shares(acquisition: Acquisition) -> np.ndarray:
    """Return (term, shot) how much of each term a shot has."""
    if acquisition.stated_spread is None:
        return np.eye(len(TERMS), 1).repeat(acquisition.sources, axis=1)
    return clock_terms(acquisition.geometry.log, acquisition.stated_spread.points).T


def seconds(
    acquisition: Acquisition, found: Estimates, columns: np.ndarray, shots: Index
) -> np.ndarray:
    """Return by how much the (receiver, shot or 1) traces of some `columns` are late."""
    late = found[Clocks].of_all(acquisition)[columns]
    late = late @ shares(acquisition)[:, shots] if late[:, 1:].any() else late[:, :1]
    fired = np.nan_to_num(acquisition.stated_shots.late[shots])
    return late + fired if fired.any() else late


def variables(acquisition: Acquisition, found: Estimates) -> dict[str, Entry]:
    if not acquisition.pz:
        return {}
    own, station = found[Clocks], ("station",)
    late = own.of_all(acquisition)
    drift, bow = late[:, 1:].T
    if shares(acquisition)[2].max() > 0:
        # With no order of firing, an area has a drift along each axis in their place.
        drift, bow = max(drift, bow, key=np.std), 0 * bow
    return {
        "clock_error": Entry(late[:, 0], "seconds late, at the middle of the shots", station),
        "clock_drift": Entry(drift, "seconds gained from the first shot to the last", station),
        "clock_bow": Entry(bow, "seconds later halfway than at both ends", station),
        "node_left_out": Entry(~own.live(np.arange(len(late))), "1 if it was not used", station),
    }


def named(values: Values, nodes: np.ndarray) -> str:
    places = np.column_stack([values["station_x"], values["station_y"]])
    numbers, word = values.get("node_number", ()), "node"
    if len(np.unique(numbers)) < len(places):
        numbers, word = np.arange(len(places)), "receiver"
    names = [f"{word} {numbers[n]:.0f} at {spell(places[n])}" for n in nodes[:8]]
    return ", ".join(names) + f" and {len(nodes) - 8} more" * (len(nodes) > 8)


def outcomes(values: Values) -> Outcomes:
    if "clock_error" not in values:
        return {}
    done = []
    if (late := np.abs(values["clock_error"])).any():
        worst = named(values, late.argmax()[None])
        done.append(f"errors of up to {1e3 * late.max():.1f} ms corrected, the largest on {worst}")
    if (drift := np.abs(values["clock_drift"])).any():
        done.append(f"drift of up to {1e3 * drift.max():.1f} ms corrected")
    if (bow := np.abs(values.get("clock_bow", 0))).any():
        done.append(f"curved drift of up to {1e3 * bow.max():.1f} ms corrected")
    if single := values.get("trace_delay", 0):
        done.append(
            f"delays of single traces corrected, {1e3 * single:.2f} ms (RMS), as from cutting "
            "them at the nearest sample"
        )
    if len(left_out := np.flatnonzero(values["node_left_out"])):
        done.append(f"left out {named(values, left_out)}")
    return {"clocks": ("; ".join(done), "")}


def cautions(values: Values, steps: frozenset[str]) -> list[str]:
    if not len(left_out := np.flatnonzero(values.get("node_left_out", []))):
        return []
    return [
        f"Left out {named(values, left_out)}: the direct wave does not arrive when it should. "
        "Check the clock and the position. The result there is interpolated."
    ]
