"""What conditioning knows before it has seen a sample: the geometry, the options and the tiles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from mdd_dask.calibration.model.geophone import Geophone
from mdd_dask.calibration.model.parameters import Calibration, Nodes, Shots
from mdd_dask.calibration.model.water import VELOCITY
from mdd_dask.errors import InputError
from mdd_dask.survey import clusters
from mdd_dask.survey.grid import MOST_RINGS, Grid
from mdd_dask.survey.positions import nearest, ranks
from mdd_dask.survey.spread import Spread, halo, plane, reach_of, tiles
from mdd_dask.survey.taps import Taps
from mdd_dask.survey.wavefield import ALL, Geometry, Index
from mdd_dask.survey.weights import integration_weights

# The receivers of the first field and of the second.
Columns = tuple[np.ndarray, np.ndarray]
# The (receiver, source) slices of a field at some frequencies.
Stack = np.ndarray | Sequence[np.ndarray]
# Virtual nodes need shots that are at least this many times denser than the real nodes.
_DENSER = 1.45
# The last tenth of a band holds too little energy to need them.
_ALIASING = 1.1
# Virtual nodes lie this share of half the shortest wavelength apart.
_FINEST = 0.65
# The receivers that stand for all, which bounds the cost of examining a large spread.
_CENTRAL = 200
# Shots to either side of a line belong to it within a strip this share of their length wide: the
# waves of most of them then travel nearly along it.
_STRIP = 0.15
# In kg/m^3.
_DENSITY = 1000.0
# A grid of more points than this was given in the wrong unit.
_MOST_POINTS = 10**6


class Source(Protocol):
    """Reads the columns of a tile."""

    def __call__(self, frequencies: np.ndarray, which: int, shots: Index = ALL) -> np.ndarray:
        """Return a new stack of the first field or of the second, of all or some `shots`."""


@dataclass(frozen=True, eq=False)
class Tile:
    """A part of the spread: its `own` receivers, and the `columns` that add a halo to them."""

    number: int
    own: Columns
    columns: Columns


@dataclass(frozen=True)
class StatedWater:
    """What the user said about the water, in SI units. `depths` are those of the receivers."""

    velocity: float | None = None
    density: float | None = None
    depths: np.ndarray | None = None

    @property
    def speed(self) -> float:
        return self.velocity or VELOCITY

    def impedance(self, velocity: float) -> float:
        return velocity * (self.density or _DENSITY)


@dataclass(frozen=True, eq=False)
class Acquisition:
    """A survey of `sources` shots with signal up to at most `fmax` hertz.

    `steps` name what may be done. With `pz`, the fields are pressure and vertical velocity.
    `grid` is the step in metres of a result on an even grid. A `prior` holds the user's tables.
    The fields are `solved` over their receivers, or else given back or solved over their shots.
    """

    geometry: Geometry
    sources: int
    fmax: float
    steps: frozenset[str]
    pz: bool = False
    water: StatedWater = StatedWater()
    source_type: str | None = None
    grid: float | None = None
    in_time: bool = True
    leaf: int = 480
    prior: Calibration | None = None
    solved: bool = False

    @cached_property
    def stated_nodes(self) -> Nodes:
        """What the prior says of each receiver, or NaN."""
        if self.prior:
            return self.prior.nodes
        return Nodes.perfect(np.zeros(len(self.geometry.receivers))).unknown()

    @cached_property
    def stated_shots(self) -> Shots:
        """What the prior says of each shot, or NaN."""
        if self.prior and self.prior.firing:
            return self.prior.firing.shots
        return Shots.perfect(np.zeros(self.sources, int)).unknown()

    @property
    def stated_velocity(self) -> float | None:
        """That of the water, from the option or else from the prior."""
        known = self.prior and np.isfinite(self.prior.water.velocity)
        return self.water.velocity or (self.prior.water.velocity if self.prior and known else None)

    @property
    def stated_response(self) -> Geophone | None:
        known = self.prior and np.nan_to_num(self.prior.response.terms).any()
        return self.prior.response if self.prior and known else None

    @cached_property
    def gun_shifts(self) -> np.ndarray:
        """How far the prior moves each shot along the `frame`, with its sail line."""
        shifts = np.nan_to_num(self.stated_shots.shifts)
        if self.prior and (firing := self.prior.firing):
            lines = np.nan_to_num(firing.shots.lines).astype(int)
            return shifts + np.nan_to_num(firing.lines.shifts)[lines]
        return shifts

    @cached_property
    def guns(self) -> np.ndarray | None:
        """Where the shots were fired, on the map."""
        stated = self.geometry.sources
        return None if stated is None else stated + self.gun_shifts @ self.frame

    @cached_property
    def stated_spread(self) -> Spread | None:
        """The shots where the input places them."""
        return Spread.of(self.geometry.sources)

    @cached_property
    def shots(self) -> Spread | None:
        spread = self.stated_spread
        return spread and spread.moved(self.gun_shifts @ self.frame)

    @cached_property
    def spreads(self) -> tuple[Spread | None, Spread | None]:
        """The receivers of each field, or None where there are too few."""
        first = Spread.of(self.geometry.receivers)
        return first, first if self.colocated else Spread.of(self.geometry.virtual_sources)

    @cached_property
    def ranks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The order by position of the shots, and of each field's receivers."""
        first, second = self.geometry.receivers, self.geometry.virtual_sources
        shots = ranks(self.geometry.sources, self.sources)
        return shots, ranks(first, len(first)), ranks(second, len(second))

    @cached_property
    def axes(self) -> np.ndarray:
        """The directions on the map along which waves travel: one if all lies on a line."""
        spread, shots = self.spreads[0], self.stated_spread
        if not spread or not shots or shots.line:
            return spread.axes if spread else np.eye(2)
        if not spread.line:
            return np.eye(2)
        along, across = (shots.map @ np.vstack([spread.axes, spread.axes[:, ::-1] * [-1, 1]]).T).T
        return spread.axes if np.ptp(across) <= _STRIP * np.ptp(along) else np.eye(2)

    @property
    def frame(self) -> np.ndarray:
        """The `axes`, and for a line the direction across it too."""
        axes = self.axes
        return axes if len(axes) == 2 else np.vstack([axes, axes[:, ::-1] * [-1, 1]])

    @property
    def tests_source(self) -> bool:
        """Whether the data are to tell point sources from line sources."""
        able = self.in_time and self.geometry.sources is not None
        conditioned = bool(self.steps - {"geophone"})
        return able and conditioned and len(self.axes) == 1 and not self.source_type

    @cached_property
    def colocated(self) -> bool:
        return self.geometry.colocated

    @cached_property
    def everything(self) -> Columns:
        return np.arange(len(self.geometry.receivers)), np.arange(
            len(self.geometry.virtual_sources)
        )

    @cached_property
    def emphasis(self) -> np.ndarray:
        """The weights over those that the map implies: 1, but for a slope or the user's own."""
        return self.geometry.weights / integration_weights(self.geometry.receivers)

    def divisions(self, frequency: float, slowness: float) -> np.ndarray:
        """Return into how many steps virtual nodes must cut each step between the real ones."""
        shots, nodes = self.shots, self.spreads[0]
        if not (shots and nodes and "nodes" in self.steps) or (shots.line and not nodes.line):
            return np.ones(1)
        room = nodes.steps / shots.steps.max()
        aliasing = nodes.steps * 2 * frequency * slowness
        needed = np.minimum(np.ceil(aliasing / _FINEST), np.maximum(np.round(room), 2))
        return np.where((room < _DENSER) | (aliasing < _ALIASING), 1, needed)

    @cached_property
    def most_divisions(self) -> np.ndarray:
        if not self.colocated:
            return np.ones(1)
        return self.divisions(self.fmax, 1 / self.water.speed)

    @property
    def width(self) -> int:
        """The most grid points within the spread."""
        return len(self.geometry.receivers) * int(self.most_divisions.prod())

    @cached_property
    def bounds(self) -> Grid | None:
        """The largest grid that the solve may run on, or None if it stays on the receivers."""
        spread = self.spreads[0]
        regrids = self.steps & {"grid", "ends", "nodes"}
        if not (spread and self.colocated and regrids):
            return None
        return Grid.over(spread, self.most_rings, spread.steps / self.most_divisions)

    @property
    def most_rings(self) -> int:
        """How far the ends may be extended, in grid points."""
        spread = self.spreads[0]
        if spread is None or "ends" not in self.steps:
            return 0
        return min(MOST_RINGS[len(spread.steps)], self.width // 4)

    def on_grid(self, grid: Grid | None) -> Geometry:
        """Return the geometry of a solve on `grid`, or on the receivers."""
        if not (grid and (spread := self.spreads[0])):
            return self.geometry
        places = spread.on_map(grid.points)
        closest = nearest(plane(grid.points), plane(spread.points))[1]
        weights = grid.steps.prod() * self.emphasis[closest]
        return Geometry(self.geometry.sources, places, places, weights, self.geometry.log)

    @cached_property
    def _asked(self) -> Grid | None:
        if self.grid is None:
            return None
        if not (self.colocated and (spread := self.spreads[0])):
            raise InputError(
                "grid (--grid) needs up on all the receivers of down, and at least three of them. "
                "Leave it out, or solve for all virtual sources."
            )
        if np.prod(np.ptp(spread.points, axis=0) / self.grid + 1) > _MOST_POINTS:
            raise InputError(f"grid={self.grid:g} has over a million points. Give it in metres.")
        return Grid.over(spread, steps=np.full(len(spread.steps), float(self.grid)), slack=0.05)

    @cached_property
    def output(self) -> Geometry:
        """Where the result lies."""
        return self.on_grid(self._asked)

    def way_back(
        self, grid: Grid | None, spread: Spread | None, smooth: bool, to: np.ndarray | None = None
    ) -> Taps | None:
        """Return what takes a solution on `grid`, or on the `spread` as it lay, to `output`.

        It may go `to` other points in the frame of the spread.
        """
        if not (spread and (grid or self._asked or to is not None)):
            return None
        wanted = (self._asked or spread).points if to is None else to
        if grid:
            return grid.taps(wanted)
        grid = Grid.over(spread)
        if not smooth or len(grid) > len(spread) or (slots := grid.slots(spread.points)) is None:
            raise InputError(
                "grid (--grid) cannot apply: these receivers do not predict each other, so nothing "
                "is known between them. Leave it out, or lower fmax if the band is aliased."
            )
        taps = grid.taps(wanted)
        return Taps(np.argsort(slots)[taps.index], taps.weights)

    @cached_property
    def _anchors(self) -> tuple[np.ndarray, clusters.Clusters]:
        """The points within the spread that mark out the tiles, and those of each."""
        spread, grid = self.spreads[0], self.bounds
        points = (
            grid.points[grid.inside]
            if grid
            else spread.points
            if spread
            else self.geometry.receivers
        )
        return plane(points), tiles(points, self.leaf)

    def owners(self, points: np.ndarray) -> np.ndarray:
        """Return the number of the tile that each of `points` lies in."""
        anchors, groups = self._anchors
        if len(groups) == 1:
            return np.zeros(len(points), int)
        return clusters.labels(groups)[nearest(plane(points), anchors)[1]]

    @cached_property
    def tiles(self) -> list[Tile]:
        (anchors, groups), (spread, other) = self._anchors, self.spreads
        if len(groups) == 1 or spread is None:
            return [Tile(0, self.everything, self.everything)]
        owners, found = self.owners(spread.points), []
        count = len(self.everything[1])
        apart = tiles(other.points, math.ceil(count / len(groups))) if other else [np.arange(count)]
        for number, group in enumerate(groups):
            own = np.flatnonzero(owners == number)
            region = np.concatenate([anchors[group, : len(spread.steps)], spread.points[own]])
            columns = halo(region, spread.points, spread.steps, reach_of(spread.steps))
            second = apart[number] if number < len(apart) else np.arange(0)
            pairs = [(each, each if self.colocated else second) for each in (own, columns)]
            found.append(Tile(number, *pairs))
        return found

    @cached_property
    def bare_tiles(self) -> list[Tile]:
        """The tiles that have receivers, without their halos."""
        return [Tile(t.number, t.own, t.own) for t in self.tiles if any(map(len, t.own))]

    @cached_property
    def centre(self) -> Tile:
        """The receivers that stand for all, where the data are first examined."""
        if len(self.tiles) == 1:
            return self.tiles[0]
        first, second = (
            spread.central(_CENTRAL) if spread else everyone
            for spread, everyone in zip(self.spreads, self.everything, strict=True)
        )
        return Tile(-1, (first, second), (first, second))
