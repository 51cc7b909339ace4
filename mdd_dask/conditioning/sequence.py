"""The order of the steps: the rounds that find, what is applied, and what the result says."""

from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mdd_dask.conditioning.acquisition import Acquisition
from mdd_dask.conditioning.calibration import (
    clocks,
    corrections,
    first_arrivals,
    gains,
    makes,
    positions,
    responses,
    separation,
    slow_waves,
    tables,
    trace_delays,
    vertical,
    water_layer,
)
from mdd_dask.conditioning.calibration.trace_delays import TraceDelays
from mdd_dask.conditioning.editing import inspection, states
from mdd_dask.conditioning.findings import Entry, Findings, Outcomes, Values, decibels
from mdd_dask.conditioning.model import medium
from mdd_dask.conditioning.regularisation import choice, denoise, gridding, virtual_nodes
from mdd_dask.conditioning.tile import Source, Tile
from mdd_dask.conditioning.traces import clipping, drift, hum, short_records, source_type, timing
from mdd_dask.options.conditioning import STEPS

calibration_of = tables.calibration_of
# Separated fields stay on their receivers, and keep their whole records.
_OF_THE_SOLVE = "records", "grid", "ends"
_OF_TABLES = "guns", "tides", "clocks", "positions"
_OF_NODES = clocks, positions, vertical
Examine = Callable[[Source, Tile, Acquisition, Findings], Any]


@dataclass(frozen=True)
class Round:
    """A task may `examine` each of the `tiles`, and one then `concludes` from all that they saw."""

    name: str
    tiles: Callable[[Acquisition], list[Tile]]
    examine: Examine
    conclude: Callable[[list[Any], Acquisition, Findings], Findings] | None = None
    of_pz: bool = False

    def run(self, source: Source, tile: Tile, acquisition: Acquisition, found: Findings) -> Any:
        """Examine a tile, whose clocks and sensors are put right as far as they are known."""
        source = corrections.corrected(source, tile.columns[0], acquisition, found)
        source = slow_waves.without(source, tile.columns[0], acquisition, found)
        return self.examine(source, tile, acquisition, found)

    def joined(self, seen: list[Any], acquisition: Acquisition, found: Findings) -> Findings:
        found = self.conclude(seen, acquisition, found) if self.conclude else seen[0]
        return tables.imposed(acquisition, found)


def _centre(acquisition: Acquisition) -> list[Tile]:
    return [acquisition.centre]


def _bare(acquisition: Acquisition) -> list[Tile]:
    return acquisition.bare_tiles


def _again(examine: Examine) -> Examine:
    return partial(_if_delayed, examine)


def _if_delayed(
    examine: Examine, source: Source, tile: Tile, acquisition: Acquisition, found: Findings
) -> Any:
    """The delays of single traces passed for noise, so what was fitted beside them is renewed."""
    return examine(source, tile, acquisition, found) if found[TraceDelays].own else found


def _rejoin(seen: list[Any], acquisition: Acquisition, found: Findings) -> Findings:
    return water_layer.join(seen, acquisition, found) if found[TraceDelays].own else found


ROUNDS = (
    Round("band", _centre, inspection.band),
    Round("scholte", _centre, slow_waves.at_centre, of_pz=True),
    Round("arrivals", _bare, first_arrivals.in_tile, first_arrivals.join, of_pz=True),
    Round("makes", _bare, makes.in_tile, makes.join, of_pz=True),
    Round("medium", _centre, inspection.at_centre),
    Round("flaws", _bare, inspection.in_tile, inspection.join),
    Round("water", _centre, water_layer.at_centre, of_pz=True),
    Round("depths", _bare, water_layer.in_tile, water_layer.join, of_pz=True),
    Round("timing", _centre, trace_delays.at_centre, of_pz=True),
    Round("delays", _bare, trace_delays.in_tile, trace_delays.join, of_pz=True),
    Round("water again", _centre, _again(water_layer.at_centre), of_pz=True),
    Round("depths again", _bare, _again(water_layer.in_tile), _rejoin, of_pz=True),
    Round("nodes", choice.centre, choice.propose),
    Round("ends", choice.tiles, choice.try_out, choice.decide),
)


def variables(
    acquisition: Acquisition, found: Findings, missed: float | None = None
) -> dict[str, Entry]:
    """Return what a result records. `missed` is the share of held-out shots not predicted."""
    geometry, entries = acquisition.geometry, {}
    for dim, points in (("source", geometry.sources), ("station", geometry.receivers)):
        for axis, values in zip("xy", [] if points is None else points.T, strict=False):
            entries[f"{dim}_{axis}"] = Entry(values, "as recorded, in metres", (dim,))
    for name, values in (geometry.log.numbers if geometry.log else {}).items():
        entries[name] = Entry(values, "by the headers", ("source",))
    if geometry.numbers is not None:
        entries["node_number"] = Entry(geometry.numbers, "by the headers", ("station",))
    for step in (
        timing,
        medium,
        states,
        gains,
        denoise,
        virtual_nodes,
        gridding,
        separation,
        responses,
        trace_delays,
        slow_waves,
        *_OF_NODES,
    ):
        entries |= step.variables(acquisition, found)
    held_out = np.nan if missed is None else decibels(missed)
    entries["held_out"] = Entry(held_out, "dB to which held-out shots or nodes are predicted")
    return {
        name: e._replace(values=np.asarray(e.values, np.int8 if len(e.dims) == 2 else float))
        for name, e in entries.items()
    }


def summary(values: Values, steps: Collection[str], solved: bool) -> list[tuple[str, str]]:
    """Return a line for each step that acted, and one for each reason why others did not."""
    told: dict[str, str] = source_type.remarks(values)
    outcomes: Outcomes = {}
    if set(steps) - {"geophone"}:
        for step in (
            clipping,
            drift,
            hum,
            short_records,
            states,
            gains,
            virtual_nodes,
            gridding,
            *_OF_NODES,
        ):
            outcomes |= step.outcomes(values)
        told |= medium.remarks(values)
    outcomes = {
        name: each for name, each in outcomes.items() if solved or name not in _OF_THE_SOLVE
    }
    return rows(told, outcomes, separation.remarks(values), steps)


def rows(
    first: dict[str, str], outcomes: Outcomes, last: dict[str, str], steps: Collection[str]
) -> list[tuple[str, str]]:
    """Return the lines of the `outcomes`, between those that come `first` and `last`."""
    told, idle = dict(first), defaultdict(list)
    for name in (n for n in STEPS if n in outcomes):
        # Tables are applied even where their step is skipped.
        done, hindrance = outcomes[name]
        hindrance = hindrance if name in steps else "skipped"
        if done and (name in steps or name in _OF_TABLES):
            told[name] = done
        else:
            idle[hindrance].append(name)
    lines = list((told | last).items())
    if checked := idle.pop("", None):
        lines.append(("checked", f"nothing found or needed: {', '.join(checked)}"))
    hindered = [f"{', '.join(names)} ({why})" for why, names in idle.items()]
    return lines + [("not run", "; ".join(hindered))] * bool(hindered)


def cautions(values: Values, steps: Collection[str]) -> list[str]:
    """Return what is wrong with the data and could not be put right."""
    each = (states, clocks, virtual_nodes, separation)
    return [caution for step in each for caution in step.cautions(values, frozenset(steps))]
