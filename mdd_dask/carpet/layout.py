"""A survey as the carpet's methods see it: its patches of nodes, and what was found of them."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from mdd_dask import linalg
from mdd_dask.carpet import gathers, leaks
from mdd_dask.carpet.deconvolution import Slice
from mdd_dask.carpet.patch import Patch
from mdd_dask.carpet.shots import Shots
from mdd_dask.carpet.waves import Waves
from mdd_dask.conditioning.acquisition import Acquisition
from mdd_dask.conditioning.calibration import positions
from mdd_dask.conditioning.calibration.clocks import Clocks
from mdd_dask.conditioning.calibration.instruments import Instruments
from mdd_dask.conditioning.calibration.water_layer import WaterLayer
from mdd_dask.conditioning.findings import Findings, empty
from mdd_dask.conditioning.model.medium import Medium
from mdd_dask.conditioning.spread import Spread, evenly, plane, tiles
from mdd_dask.conditioning.traces.timing import Timing
from mdd_dask.errors import InputError
from mdd_dask.linalg import Array
from mdd_dask.survey.clusters import Clusters
from mdd_dask.survey.positions import nearest
from mdd_dask.survey.wavefield import Geometry
from mdd_dask.survey.weights import integration_weights

# MDD reaches this many steps of the shots beyond a node, or of the nodes if that is farther.
_REACH = 8.0, 1.5
# A patch is this many reaches wide, unless its gathers would then have more samples than this.
_WIDTH, _SAMPLES = 4.0, 2**22
# The nodes on which damping and steps are tried.
_TRIED = 40
# A carpet has at least this many shots each way, and they fill this share of its grid.
_LEAST_SHOTS, _FILLED = 12, 0.6
# Its cells are at most this many times those of the nodes, of which this share lie under it.
_COARSER, _COVERED = 1.2, 0.9


def is_carpet(known: Acquisition) -> bool:
    """Return whether shots cover an area of nodes, and at least as densely."""
    nodes = known.spreads[0]
    if not (known.shots and nodes) or known.shots.line or nodes.line:
        return False
    shots = Shots.of(known.shots)
    if shots.steps.prod() > _COARSER * nodes.steps.prod():
        return False
    if min(shots.shape) < _LEAST_SHOTS or len(shots.places) < _FILLED * len(shots.cells):
        return False
    away = nearest(shots.place(nodes.map), shots.places)[0]
    return bool(np.mean(away < 2 * shots.steps.max()) >= _COVERED)


@dataclass(frozen=True, eq=False)
class Layout:
    """Nodes at `positions` on the map, under the `shots`."""

    shots: Shots
    positions: np.ndarray

    @cached_property
    def places(self) -> np.ndarray:
        return self.shots.place(self.positions)

    @cached_property
    def _nodes(self) -> Spread | None:
        return Spread.of(self.positions)

    @cached_property
    def _gaps(self) -> np.ndarray:
        return self._nodes.steps if self._nodes else self.shots.steps

    @cached_property
    def scale(self) -> np.ndarray:
        """What turns places into steps between nodes."""
        axes = self.shots.spread.axes
        if self._nodes and len(self._nodes.axes) == len(axes) == 2:
            return axes @ self._nodes.axes.T / self._gaps
        return np.eye(len(axes)) / self._gaps.max()

    @cached_property
    def reach(self) -> float:
        return max(_REACH[0] * self.shots.steps.max(), _REACH[1] * self._gaps.max())

    @cached_property
    def groups(self) -> Clusters:
        """The nodes that each patch solves."""
        size = min(np.prod(_WIDTH * self.reach / self._gaps), _SAMPLES / len(self.shots.places))
        return tiles(self.places, max(round(size), 1))

    @cached_property
    def reads(self) -> Clusters:
        """The nodes that each patch reads."""
        everyone, limit = plane(self.places), self.reach * (1 + 1e-6)
        return [np.flatnonzero(nearest(everyone, everyone[g])[0] <= limit) for g in self.groups]

    @cached_property
    def pilot(self) -> tuple[int, np.ndarray]:
        """The most central patch, and some of its nodes."""
        middles = np.array([self.places[group].mean(axis=0) for group in self.groups])
        away = np.linalg.norm(middles - self.places.mean(axis=0), axis=1)
        group = self.groups[number := int(away.round(3).argmin())]
        return number, group[evenly(self._nodes.rank[group], _TRIED)] if self._nodes else group


@dataclass(frozen=True, eq=False)
class Carpet:
    """The `layout` as it was found to lie: `places`, `depths`, and the nodes that are `live`.

    Waves have at most `slowness`, in records that are damped by `decay`. The
    fields are P and `rho c Vz` if `pz`. The result is for the nodes `kept`, at nodes or `at_shots`.
    The `tilts` and the `shear` of each Vz are those of `Instruments`, along the shots' axes.
    """

    layout: Layout
    places: np.ndarray
    depths: np.ndarray
    live: np.ndarray
    kept: np.ndarray
    at_shots: bool = False
    extend: bool = False
    pz: bool = False
    slowness: float = 0.0
    decay: float = 0.0
    tilts: np.ndarray = empty(0, 2)
    shear: np.ndarray = empty()

    def as_found(self, acquisition: Acquisition, found: Findings) -> "Carpet":
        """Return the carpet with what conditioning has found of the nodes and the water."""
        places = self.layout.shots.place(positions.on_map(acquisition, found))
        own = replace(self, places=places, decay=found[Timing].decay)
        if not self.pz:
            if not (slowness := float(found[Medium].slowness[0])):
                raise InputError(
                    "Neighbouring shots do not predict each other, so the solve cannot run over "
                    "them. Lower fmax if they alias the band, or use another method."
                )
            return replace(own, slowness=slowness)
        nodes, water = found[Instruments], found[WaterLayer]
        return replace(
            own,
            live=found[Clocks].live(np.arange(len(places))),
            depths=nodes.depths,
            slowness=1 / water.velocity,
            tilts=nodes.tilts @ self.layout.shots.spread.axes.T,
            shear=nodes.shear,
        )

    @cached_property
    def geometry(self) -> Geometry:
        """Where the result lies."""
        nodes, shots = self.layout.positions, self.layout.shots.spread.map
        points = shots if self.at_shots else nodes
        return Geometry(shots, points, nodes[self.kept], integration_weights(points))

    @cached_property
    def clusters(self) -> dict[int, np.ndarray]:
        """For each patch that has any, the places of its nodes among those that are kept."""
        each = (np.flatnonzero(np.isin(self.kept, group)) for group in self.layout.groups)
        return {number: members for number, members in enumerate(each) if len(members)}

    def patch(self, columns: np.ndarray, own: np.ndarray) -> Patch:
        """Return the patch that reads the nodes `columns`, and solves those of `own` among them."""
        return _patch(self, tuple(columns.tolist()), tuple(own.tolist()))

    def slice(self, fields: list[Array], frequency: float, patch: Patch) -> tuple[Slice, float]:
        """Transform (node, shot) `fields`. Return their slice, and what they were divided by."""
        steps = self.layout.shots.steps
        wavenumber = (2 * np.pi * frequency - 1j * max(self.decay, 1e-3)) * self.slowness
        waves = Waves(patch.shape, steps, wavenumber)
        # Spectra near 1 keep their squares within single precision, whatever the unit.
        _, unit, energy = linalg.balance(fields[0])
        unit *= (energy**0.5 or 1) * float(steps.prod())
        fields = [field * (1 / unit) for field in fields]
        spectra = gathers.transformed(fields, patch, waves, self.extend)
        if self.pz:
            p, vz = spectra
            tilts, sheared = self.tilts[patch.nodes], self.shear[patch.nodes].any()
            if tilts.any() or sheared:
                (own,) = gathers.transformed(fields[:1], patch, waves, extend=False)
                vz = leaks.without_tilt(vz, own, tilts, waves)
                vz = leaks.without_shear(p, vz, own, waves) if sheared else vz
            spectra = gathers.separated(p, vz, waves)
        return Slice(spectra[0], spectra[1], patch, waves), unit


@lru_cache(64)
def _patch(carpet: Carpet, columns: tuple[int, ...], own: tuple[int, ...]) -> Patch:
    layout, nodes = carpet.layout, np.array(columns)
    depths = carpet.depths[nodes] - carpet.depths[nodes].mean()
    solved = np.flatnonzero(np.isin(columns, own))
    patch = Patch.of(layout.shots, nodes, carpet.places[nodes])
    return replace(patch, depths=depths, own=solved, scale=layout.scale, reach=layout.reach)
