"""The order in which a fixed spread is examined, and what its result records of that."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mdd_dask.calibration import first_arrivals, fixed_spread
from mdd_dask.calibration.by_shot import (
    corrections,
    makes,
    separation,
    slow_waves,
    tables,
    trace_delays,
    vertical,
    water_layer,
)
from mdd_dask.calibration.by_shot.trace_delays import TraceDelays
from mdd_dask.deconvolution import grid_choice
from mdd_dask.preprocessing.acquisition import Acquisition, Source, Tile
from mdd_dask.preprocessing.corrections import clocks, gains, positions, responses
from mdd_dask.preprocessing.editing import inspection, states
from mdd_dask.preprocessing.estimates import Entry, Estimates, decibels
from mdd_dask.preprocessing.kriging import medium
from mdd_dask.preprocessing.regularisation import denoise, gridding, virtual_nodes
from mdd_dask.preprocessing.traces import timing

Examine = Callable[[Source, Tile, Acquisition, Estimates], Any]


@dataclass(frozen=True)
class Round:
    """A task may `examine` each of the `tiles`, and one then `concludes` from all that they saw."""

    name: str
    tiles: Callable[[Acquisition], list[Tile]]
    examine: Examine
    conclude: Callable[[list[Any], Acquisition, Estimates], Estimates] | None = None
    of_pz: bool = False

    def run(self, source: Source, tile: Tile, acquisition: Acquisition, found: Estimates) -> Any:
        """Examine a tile, whose clocks and sensors are put right as far as they are known."""
        source = corrections.corrected(source, tile.columns[0], acquisition, found)
        source = slow_waves.without(source, tile.columns[0], acquisition, found)
        return self.examine(source, tile, acquisition, found)

    def joined(self, seen: list[Any], acquisition: Acquisition, found: Estimates) -> Estimates:
        found = self.conclude(seen, acquisition, found) if self.conclude else seen[0]
        return tables.imposed(acquisition, found)


def _centre(acquisition: Acquisition) -> list[Tile]:
    return [acquisition.centre]


def _bare(acquisition: Acquisition) -> list[Tile]:
    return acquisition.bare_tiles


def _again(examine: Examine) -> Examine:
    return partial(_if_delayed, examine)


def _if_delayed(
    examine: Examine, source: Source, tile: Tile, acquisition: Acquisition, found: Estimates
) -> Any:
    """The delays of single traces passed for noise, so what was fitted beside them is renewed."""
    return examine(source, tile, acquisition, found) if found[TraceDelays].own else found


def _rejoin(seen: list[Any], acquisition: Acquisition, found: Estimates) -> Estimates:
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
    Round("nodes", grid_choice.centre, grid_choice.propose),
    Round("ends", grid_choice.tiles, grid_choice.try_out, grid_choice.decide),
)


def rounds(known: Acquisition) -> list[Round]:
    """Return `ROUNDS`. Where shots form a carpet, the nodes' own ghosts give Vz its response."""
    if not fixed_spread.under_carpet(known):
        return list(ROUNDS)
    first = fixed_spread.response_first
    return [replace(each, examine=first) if each.name == "water" else each for each in ROUNDS]


def variables(
    acquisition: Acquisition, found: Estimates, missed: float | None = None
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
        clocks,
        positions,
        vertical,
    ):
        entries |= step.variables(acquisition, found)
    held_out = np.nan if missed is None else decibels(missed)
    entries["held_out"] = Entry(held_out, "dB to which held-out shots or nodes are predicted")
    return {
        name: e._replace(values=np.asarray(e.values, np.int8 if len(e.dims) == 2 else float))
        for name, e in entries.items()
    }
