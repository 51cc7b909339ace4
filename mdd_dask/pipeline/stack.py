"""The tasks that stack a whole result on a bin grid, a few inlines at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mdd_dask.backend.runtime.builder import Graph, refs
from mdd_dask.qc import stacking
from mdd_dask.qc.stacking import Prestack
from mdd_dask.survey.bins import BinGrid
from mdd_dask.survey.clusters import runs
from mdd_dask.survey.wavelet import Wavelet

# The samples of a slab of inlines, and of the traces that are moved out at a time.
_SLAB, _BLOCK = 2**23, 2**18
# So many partial stacks are added in one task, which holds them all.
_ADDED = 6


class Partial(NamedTuple):
    """What is `summed` in some rising `cells` of a slab."""

    cells: np.ndarray
    sums: np.ndarray


class Ends(NamedTuple):
    """A node's place and depth, and the places of some points of its gather with their `lifts`."""

    node: np.ndarray
    depth: float
    points: np.ndarray
    lifts: np.ndarray


@dataclass(frozen=True, eq=False)
class Recipe:
    """How traces `like` these, out to `reach` metres, are stacked at RMS `speeds` on each `time`.

    They get a `wavelet`, peak at `hertz`, and end at `top` hertz. Those of a `line` keep to the
    first inline of the `grid`.
    """

    like: Prestack
    reach: float
    time: np.ndarray
    speeds: np.ndarray
    wavelet: Wavelet | None
    hertz: float
    top: float
    mirrored: bool
    grid: BinGrid
    line: bool

    def bins(self, ends: Ends, rows: Any, times: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the (row, time) inline and crossline of reflections. Midpoints need one time."""
        shares = np.array([0.5])
        if self.mirrored:
            when = self.time[times], self.speeds[times]
            shares = stacking.reflection_shares(*when, ends.depth, self.like.water)
        points = ends.points[rows, None]
        inline, crossline = self.grid.lines(points + shares[:, None] * (ends.node - points))
        return (0 * inline + self.grid.inline if self.line else inline), crossline

    def bounds(self, ends: Ends) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the rows within reach, and the bins at both ends of their reflection points."""
        rows = np.flatnonzero(np.hypot(*(ends.points - ends.node).T) <= self.reach)
        return rows, *self.bins(ends, rows, [0, -1])


def _partial(
    block: np.ndarray, column: int, ends: Ends, recipe: Recipe, inlines: range, crosslines: range
) -> Partial:
    """Stack those traces in one `column` of a `block` of gathers that fall on some `inlines`."""
    rows, own, _ = recipe.bounds(ends)
    rows = rows[(own.max(axis=1) >= inlines.start) & (own.min(axis=1) < inlines.stop)]
    rows, parts = rows[np.isfinite(block[rows, column, 0])], []
    for run in runs(len(rows), max(_BLOCK // block.shape[2], 1)) if len(rows) else ():
        some = rows[run]
        offsets = np.hypot(*(ends.points[some] - ends.node).T)
        traces = replace(
            recipe.like, values=block[some, column], offsets=offsets, lifts=ends.lifts[some]
        )
        traces = traces.prepared(recipe.wavelet, recipe.top)
        values, weights = traces.flattened(recipe.time, recipe.speeds, recipe.hertz)
        inline, crossline = recipe.bins(ends, some, slice(None))
        inside = (inline >= inlines.start) & (inline < inlines.stop)
        inside &= (crossline >= crosslines.start) & (crossline < crosslines.stop)
        cells = ((inline - inlines.start) * len(crosslines) + crossline - crosslines.start) * inside
        cells, bins = np.unique(cells, return_inverse=True)
        sums = stacking.summed(values, weights * inside, bins.reshape(inline.shape), len(cells))
        parts.append(Partial(cells, sums))
    return _added(parts, len(recipe.time))


def _added(parts: list[Partial], samples: int) -> Partial:
    cells = np.unique(np.concatenate([np.zeros(0, int), *(each.cells for each in parts)]))
    sums = np.zeros((2, len(cells), samples), np.float32)
    for each in parts:
        sums[:, np.searchsorted(cells, each.cells)] += each.sums
    return Partial(cells, sums)


def _slab(total: Partial, shape: tuple[int, int]) -> np.ndarray:
    out = np.zeros((shape[0] * shape[1], total.sums.shape[2]), np.float32)
    out[total.cells] = stacking.mean(total.sums)
    return out.reshape(*shape, -1)


def _fold(total: Partial, shape: tuple[int, int]) -> np.ndarray:
    """Return the most traces that a bin has at any time, each as far as the mute has left it."""
    out = np.zeros(shape[0] * shape[1], np.int32)
    out[total.cells] = np.ceil(total.sums[1].max(axis=1) - 1e-3)
    return out.reshape(shape)


class Cube:
    """The stack of a Dask array of `gathers`, whose traces have `ends(virtual source, rows)`."""

    def __init__(
        self,
        gathers: Any,
        rows: Callable[[int], np.ndarray],
        ends: Callable[[int, Any], Ends],
        recipe: Recipe,
    ) -> None:
        self.gathers, self.ends, self.recipe = gathers, ends, recipe
        self.edges = [np.cumsum([0, *sizes]) for sizes in gathers.chunks[:2]]
        spans, across = [], []
        for virtual in range(gathers.shape[1]):
            own = rows(virtual)
            near, inline, crossline = recipe.bounds(ends(virtual, own))
            if len(near):
                chunks = np.searchsorted(self.edges[0], own[near], "right") - 1
                numbers, starts = np.unique(chunks, return_index=True)
                low = np.minimum.reduceat(inline.min(axis=1), starts)
                high = np.maximum.reduceat(inline.max(axis=1), starts)
                spans.append(np.column_stack([0 * low + virtual, numbers, low, high]))
                across += [int(crossline.min()), int(crossline.max())]
        # Each row has a virtual source, a chunk of receivers, and its least and greatest inline.
        self.spans = np.concatenate(spans or [np.zeros((0, 4), int)])
        self.crosslines = range(min(across, default=0), max(across, default=-1) + 1)
        self.inlines = range(
            self.spans[:, 2].min(initial=2**62), self.spans[:, 3].max(initial=-(2**62)) + 1
        )

    @property
    def slabs(self) -> list[range]:
        step = max(_SLAB // (len(self.crosslines) * len(self.recipe.time)), 1)
        return [self.inlines[start : start + step] for start in range(0, len(self.inlines), step)]

    def add(self, graph: Graph, number: int) -> tuple[Any, Any]:
        """Add the tasks of one of the `slabs`. Return those of its traces and of its fold."""
        inlines, samples = self.slabs[number], len(self.recipe.time)
        within = (self.spans[:, 3] >= inlines.start) & (self.spans[:, 2] < inlines.stop)
        parts = []
        for virtual, chunk in self.spans[within, :2].tolist():
            column = int(np.searchsorted(self.edges[1], virtual, "right")) - 1
            arguments = (
                graph.block(self.gathers, (chunk, column, 0)),
                virtual - int(self.edges[1][column]),
                self.ends(virtual, slice(*self.edges[0][chunk : chunk + 2])),
            )
            where = self.recipe, inlines, self.crosslines
            parts.append(graph.add("moveout", _partial, *arguments, *where))
        while len(parts) != 1:
            groups = [parts[n : n + _ADDED] for n in range(0, len(parts) or 1, _ADDED)]
            parts = [graph.add("stack", _added, refs(group), samples) for group in groups]
        shape = len(inlines), len(self.crosslines)
        return (
            graph.add("inlines", _slab, parts[0], shape, index=(number, 0, 0)),
            graph.add("fold", _fold, parts[0], shape, index=(number, 0)),
        )
