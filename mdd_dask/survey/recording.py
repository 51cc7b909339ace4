"""A survey as its nodes recorded it: each has its own shots, and no table holds all the pairs."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from mdd_dask.survey.positions import from_middle, line_order
from mdd_dask.survey.shot_log import ShotLog
from mdd_dask.survey.wavefield import Geometry, Survey, Wavefield

# The most shots of an excerpt.
_EXCERPT = 4000


@dataclass(frozen=True)
class Packed:
    """Whole numbers, kept as their compressed differences. Runs take next to no room."""

    data: bytes
    count: int

    @classmethod
    def of(cls, values: np.ndarray) -> "Packed":
        return cls(
            zlib.compress(np.diff(values, prepend=0).astype("<i8").tobytes(), 1), len(values)
        )

    def __len__(self) -> int:
        return self.count

    @property
    def values(self) -> np.ndarray:
        return np.frombuffer(zlib.decompress(self.data), "<i8").cumsum()


class Source(Protocol):
    """Where the traces of a recording lie."""

    def select(self, shots: np.ndarray, nodes: np.ndarray) -> list[Wavefield]:
        """Return both fields and then any horizontals, unread. An absent trace reads as zeros."""

    def fingerprint(self) -> Any:
        """Return what changes when the samples do, as JSON can hold it."""


@dataclass(frozen=True, eq=False)
class Layout:
    """The (count, 2) positions of `nodes` and `shots`, and the `members`: each node's shots.

    Nodes have `numbers`, and `depths` below the sea surface in `water_depths`, or NaN. The `log`
    tells of the shots.
    """

    nodes: np.ndarray
    shots: np.ndarray
    members: Sequence[Packed]
    numbers: np.ndarray
    depths: np.ndarray
    water_depths: np.ndarray
    log: ShotLog

    @property
    def node_numbers(self) -> np.ndarray | None:
        """The `numbers`, if each node has its own."""
        return self.numbers if len(np.unique(self.numbers)) == len(self.numbers) else None

    @property
    def folds(self) -> np.ndarray:
        return np.array([len(each) for each in self.members])

    @property
    def fill(self) -> float:
        """The share of all pairs of a shot and a node that were recorded."""
        return float(self.folds.mean()) / len(self.shots)

    @cached_property
    def central(self) -> np.ndarray:
        """The nodes in the order of their distance from the middle of all."""
        return from_middle(self.nodes, self.nodes)

    @cached_property
    def axes(self) -> np.ndarray:
        """The directions on the map along which waves travel: one if the shots lie on a line."""
        shots = self.shots[self.members[int(self.folds.argmax())].values]
        if len(shots) < 3 or (order := line_order(shots)) is None:
            return np.eye(2)
        course = shots[order[-1]] - shots[order[0]]
        return course[None] / np.hypot(*course)

    def along(self, steps: np.ndarray) -> np.ndarray:
        """Return (..., 2) `steps` on the map along the `axes`. Across a line, they are zero."""
        return steps @ np.pad(self.axes, ((0, 2 - len(self.axes)), (0, 0))).T

    def offsets(self) -> Iterator[np.ndarray]:
        """Yield the lengths of each node's offsets."""
        for node, members in zip(self.nodes, self.members, strict=True):
            yield np.hypot(*(self.shots[members.values] - node).T)


@dataclass(frozen=True, eq=False)
class Recording:
    """The traces of a `layout`. The `source` knows its nodes and shots by their `ids`.

    With `pz` they are pressure and vertical velocity, and otherwise down and up. `numbered` says
    whether the nodes' numbers tell each from the others.
    """

    layout: Layout
    source: Source
    node_ids: np.ndarray
    shot_ids: np.ndarray
    pz: bool
    gun_depth: float | None = None
    notes: tuple[str, ...] = ()
    numbered: bool = True

    def select(self, shots: np.ndarray, nodes: np.ndarray) -> list[Wavefield]:
        return self.source.select(self.shot_ids[shots], self.node_ids[nodes])

    def only(self, members: dict[int, Packed]) -> "Recording":
        """Return some nodes with some of their shots, and without the shots that none keeps."""
        layout, nodes, used = (
            self.layout,
            np.array(list(members)),
            np.zeros(len(self.shot_ids), bool),
        )
        for each in members.values():
            used[each.values] = True
        places = np.cumsum(used) - 1
        kept = [Packed.of(places[each.values]) for each in members.values()]
        own = layout.numbers[nodes], layout.depths[nodes], layout.water_depths[nodes]
        return replace(
            self,
            layout=Layout(layout.nodes[nodes], layout.shots[used], kept, *own, layout.log[used]),
            node_ids=self.node_ids[nodes],
            shot_ids=self.shot_ids[used],
        )

    def excerpt(self, most: int) -> Survey:
        """Return up to `most` central nodes as a fixed spread, with the shots that most have."""
        layout = self.layout
        nodes = np.sort(layout.central[:most])
        folds = np.bincount(np.concatenate([layout.members[n].values for n in nodes]))
        shots = np.flatnonzero(2 * folds >= folds.max())
        shots = np.sort(shots[from_middle(layout.shots[shots], layout.nodes[nodes])[:_EXCERPT]])
        where = {"sources": layout.shots[shots], "receivers": layout.nodes[nodes]}
        down, up, *others = (replace(each, **where) for each in self.select(shots, nodes))  # type: ignore[arg-type]
        places, numbers = layout.nodes[nodes], layout.numbers[nodes] if self.numbered else None
        geometry = Geometry(
            layout.shots[shots], places, places, np.ones(len(nodes)), layout.log[shots], numbers
        )
        return Survey(down, up, geometry, self.notes, self.pz, tuple(others))
