"""The stores of a survey that is solved node by node, in its basis of rings.

A survey store then holds each node's compressed wavefields, and a solution its response. Each node
has a folder under `factors/`, which one task writes: numbered arrays, and last its notes.

N.bin       complex64 and a CRC-32C. In a survey, the plane waves of a chunk of frequencies:
                `down` and the direct wave for an even `N`, and `up` for the next. In a solution,
                those of the response, or else its values at a block of 32 nodes
    shared.npz  the notes: what was found of the node, or its figures for the report

Both stores have the attribute `settings`, with the sampling and the calibration. Their arrays are
the positions as recorded, the log of the shots, each node's `node_number`, `stated_depth` and
`stated_water`, and its shots as the `members` of `ragged.py`. A survey adds those of
`firing_store.py`. A solution adds the report, and the nodes that are `kept` as virtual sources.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mdd_dask.io.location import Location
from mdd_dask.io.stores import ragged, variables
from mdd_dask.io.stores.chunks import read_checked, write_checked
from mdd_dask.io.stores.solution_store import load_arrays, save_arrays
from mdd_dask.io.stores.store import (
    FACTORS,
    Store,
    Variable,
    is_intact,
    read_attributes,
    write_group,
)
from mdd_dask.survey.recording import Layout

Notes = dict[str, np.ndarray]
_OF_NODES = {"numbers": "node_number", "depths": "stated_depth", "water_depths": "stated_water"}


def in_rings(location: Location) -> bool:
    """Return whether a store is one of these."""
    found = read_attributes(location) or {}
    return "settings" in found


@dataclass
class Shelf:
    """Where one node's complex64 arrays and its notes rest: here, in memory."""

    arrays: dict[int, np.ndarray] = field(default_factory=dict)
    _notes: Notes = field(default_factory=dict)

    def put(self, number: int, values: np.ndarray) -> None:
        self.arrays[number] = np.ascontiguousarray(values).ravel()

    def get(self, number: int) -> np.ndarray:
        """Return an array flat, and not to be changed."""
        return self.arrays[number]

    def close(self, notes: Notes) -> None:
        self._notes = notes

    def notes(self) -> Notes:
        return self._notes

    def __sizeof__(self) -> int:
        return sum(each.nbytes for each in (*self.arrays.values(), *self._notes.values()))


@dataclass
class StoredShelf:
    """The same in a `store`, as long as that belongs to the `job`."""

    store: Store
    job: str
    node: int
    _written: list[int] = field(default_factory=list)

    def _file(self, name: str) -> Location:
        return self.store.location / FACTORS / str(self.node) / name

    def put(self, number: int, values: np.ndarray) -> None:
        if not self._written:
            self.store.require_visible(self.job)
        write_checked(self._file(f"{number}.bin"), values)
        self._written.append(number)

    def get(self, number: int) -> np.ndarray:
        return read_checked(self._file(f"{number}.bin")).view(np.complex64)

    def close(self, notes: Notes) -> None:
        self.store.require_visible(self.job)
        notes = notes | {"arrays": np.array(self._written, int)}
        save_arrays(self._file("shared.npz"), notes | {"entries": len(notes)})

    def notes(self) -> Notes:
        try:
            return load_arrays(self._file("shared.npz"))
        finally:
            # A lazy result can outlive its store. Another job disowns it before it changes a file.
            self.store.require(self.job)

    def is_whole(self) -> bool:
        """Read every file, and return whether all are there and sound."""
        return is_intact(lambda: [self.get(n).size for n in self.notes()["arrays"].tolist()])


AnyShelf = Shelf | StoredShelf


def notes_of(shelves: list[AnyShelf]) -> list[Notes]:
    """Return the notes of some shelves. Those in an object store are fetched together."""
    if isinstance(shelves[0], StoredShelf):
        return shelves[0].store.location.each(lambda shelf: shelf.notes(), shelves)
    return [shelf.notes() for shelf in shelves]


def begin(store: Store, job: str, layout: Layout, saved: dict[str, Any], later: list[str]) -> None:
    """Claim a store, and write its layout and the attributes `saved`. More comes `later`."""
    small = variables.positions("source", layout.shots) | variables.positions(
        "station", layout.nodes
    )
    labels = variables.labelled_by(small)
    small |= ragged.variables(layout.members, "station")
    small |= {name: Variable(("station",), getattr(layout, own)) for own, name in _OF_NODES.items()}
    small |= variables.shot_log(layout.log)
    new = store.claim(job, list(dict.fromkeys([FACTORS, *small, *later])), saved | labels)
    store.put(small, new)
    write_group(store.location / FACTORS, {})


def layout_of(store: Store) -> Layout:
    places = [f"{dim}_{axis}" for dim in ("station", "source") for axis in "xy"]
    logged = [name for name in store.open()["arrays"] if name in variables.LOG.values()]
    get = store.getter([*places, *ragged.NAMES, *_OF_NODES.values(), *logged])
    nodes, shots = (variables.read_positions(get, dim) for dim in ("station", "source"))
    log = variables.read_shot_log(get, logged, len(shots))
    numbers, depths, water = map(get, _OF_NODES.values())
    return Layout(nodes, shots, ragged.members(get), numbers, depths, water, log)
