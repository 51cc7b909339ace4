"""Make virtual nodes between sparse real ones, from their gathers at equal offset.

    Z[s, x] = sum_a mix[a, x] Z[s - (x - x[a]), a]

That holds where the ground changes little between nodes. The shots are put on an even grid, where
a shift is a phase, so that mixing all nodes is one product.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.fft

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.preprocessing.estimates import Entry, Estimates, Outcomes, Values, decibels
from mdd_dask.preprocessing.kriging.medium import hindrance
from mdd_dask.preprocessing.kriging.plain import SpatialCovariance, distances
from mdd_dask.preprocessing.kriging.prediction import Plain, Predictor
from mdd_dask.survey import clusters
from mdd_dask.survey.grid import Grid
from mdd_dask.survey.positions import nearest
from mdd_dask.survey.spread import Spread, evenly, reach_of
from mdd_dask.survey.taps import Taps

# The values that are transformed at a time, which bounds the memory.
_BLOCK_ENTRIES = 2**21
# Where a shift leaves the shots, the other nodes make up for it, but only so far.
_LEAST_COVER = 0.1
# The outer shots fade over this many steps, since a sharp edge rings when it is shifted.
_RAMP = 3


@dataclass(frozen=True)
class VirtualNodes:
    """Whether virtual nodes are `used`, and the share of a left-out node that they miss."""

    key: ClassVar[str] = "Borrowing"
    used: bool = False
    error: float = np.nan


def mixing(nodes: np.ndarray, wanted: np.ndarray) -> Taps:
    """Return the linear interpolation between `nodes`. Outside them it takes the nearest."""
    if nodes.shape[1] == 1:
        order = np.argsort(nodes[:, 0])
        place = np.interp(wanted[:, 0], nodes[order, 0], np.arange(len(nodes)))
        left = np.minimum(place.astype(int), len(nodes) - 2)
        weights = np.column_stack([left + 1 - place, place - left])
        return Taps(order[np.column_stack([left, left + 1])], weights.astype(np.float32))
    from scipy.spatial import Delaunay

    # Nodes on a lattice can be meshed in several ways, of which their order picks one.
    order = np.lexsort(nodes.T)
    mesh = Delaunay(nodes := nodes[order])
    triangles = mesh.find_simplex(wanted, tol=1e-6)
    affine = mesh.transform[triangles]
    weights = np.einsum("nij,nj->ni", affine[:, :2], wanted - affine[:, 2])
    weights, index = np.column_stack([weights, 1 - weights.sum(axis=1)]), mesh.simplices[triangles]
    # The rim has slivers, whose corners lie far off.
    away, closest = nearest(wanted, nodes)
    far = np.linalg.norm(nodes[index] - wanted[:, None], axis=2) * (weights > 0.05)
    outside = (triangles < 0) | ~(
        far.max(axis=1) <= 3 * max(away.max(), np.median(far.max(axis=1)))
    )
    index[outside], weights[outside] = closest[outside, None], [1, 0, 0]
    return Taps(order[index], weights.astype(np.float32))


def leaving_out(nodes: np.ndarray, left_out: np.ndarray) -> Taps:
    """Return the mixing that predicts each node of `left_out` from its neighbours alone."""
    away = distances(nodes[left_out], nodes)
    away[np.arange(len(left_out)), left_out] = np.inf
    index = np.argsort(away, axis=1)[:, : min(2 * nodes.shape[1], len(nodes) - 1)]
    weights = 1 / np.take_along_axis(away, index, axis=1)
    return Taps(index, (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32))


class ReceiverInterpolator:
    """Makes gathers at `wanted` from those at `nodes`. Both are (count, 2), turned as the map."""

    def __init__(
        self,
        shots: Spread,
        side: SpatialCovariance,
        nodes: np.ndarray,
        wanted: np.ndarray,
        mix: Taps,
    ) -> None:
        grid = Grid.over(shots)
        self.back, self.count = grid.taps(shots.points), len(grid)
        self.side, self.regrid = side, None
        if not self.back.picks or len(grid) > len(shots):
            self.regrid = Predictor(side.points, grid.points, grid.steps, reach_of(grid.steps))
            self.some = evenly(np.argsort(np.lexsort(nodes.T)), 48)
        here, there = ((p - nodes.min(axis=0)) @ shots.axes.T / grid.steps for p in (nodes, wanted))
        shifts = np.abs(here[mix.index] - there[:, None]).max(axis=(0, 1))
        self.shape = tuple(scipy.fft.next_fast_len(int(n)) for n in grid.shape + shifts + 4)
        self.places = np.ravel_multi_index(tuple((grid.cells - grid.cells.min(0)).T), self.shape)
        rows = max(1, _BLOCK_ENTRIES // int(np.prod(self.shape)))
        self.blocks = []
        for block in clusters.runs(len(wanted), rows):
            needed, taps = mix.narrowed(block)
            self.blocks.append((needed, taps.matrix(len(needed)), here[needed], there[block]))
        rim = np.minimum(grid.cells - grid.cells.min(axis=0), grid.cells.max(axis=0) - grid.cells)
        ramp = np.sin(np.pi / 2 * np.minimum((rim + 1) / _RAMP, 1)) ** 2
        self.taper = ramp.prod(axis=1, keepdims=True).astype(np.float32)
        cover = self._shifted(np.asfortranarray(self.taper * np.ones(len(nodes), np.complex64)))
        self.boost = self.taper / np.maximum(cover.real, _LEAST_COVER * self.taper)

    def __call__(self, field: Array, frequency: float) -> Array:
        if self.regrid:
            even = linalg.namespace(field).empty((field.shape[1], self.count), field.dtype, "F")
            sample = linalg.to_host(linalg.take(field, self.some, axis=1)).T
            model = Plain(self.side, self.regrid.wanted, [sample])
            self.regrid(model, [field.T], frequency, [even], keep=True)
            field = even.T
        else:
            field = linalg.take(field, np.argsort(self.back.index[:, 0]), axis=0)
        borrowed = self._shifted(field * linalg.to_device(field, self.taper))
        borrowed *= linalg.to_device(field, self.boost)
        return linalg.resample(borrowed.T, self.back).T

    def _shifted(self, field: Array) -> Array:
        xp, places, out = linalg.namespace(field), linalg.to_device(field, self.places), []

        def shift(spectra: Array, steps: np.ndarray) -> None:
            for axis, size in enumerate(self.shape):
                phase = np.exp(-2j * np.pi * np.outer(steps[:, axis], np.fft.fftfreq(size)))
                shape = [size if each == axis else 1 for each in range(len(self.shape))]
                spectra *= linalg.to_device(field, phase.astype(np.complex64).reshape(-1, *shape))

        for needed, matrix, here, there in self.blocks:
            box = xp.zeros((len(needed), int(np.prod(self.shape))), np.complex64)
            box[:, places] = linalg.take(field, needed, axis=1).T
            spectra = linalg.fftn(box.reshape(-1, *self.shape))
            shift(spectra, -here)
            mixed = linalg.product(
                spectra.reshape(len(needed), -1).T, linalg.to_device(box, matrix)
            )
            spectra = mixed.T.reshape(-1, *self.shape)
            shift(spectra, there)
            out.append(linalg.ifftn(spectra).reshape(len(there), -1).take(places, axis=1).T)
        return linalg.join_columns(out)


def variables(acquisition: Acquisition, found: Estimates) -> dict[str, Entry]:
    own = found[VirtualNodes]
    return {
        "virtual_nodes": Entry(own.used, "1 if the grid was made from sparse nodes"),
        "node_prediction": Entry(decibels(own.error), "dB to which a left-out node is predicted"),
    }


def outcomes(values: Values) -> Outcomes:
    tried = f"a left-out node is predicted to {values['node_prediction']:.1f} dB"
    done = values["virtual_nodes"] and f"virtual nodes every {values['grid_step']:.3g} m; {tried}"
    if np.isfinite(values["node_prediction"]):
        return {"nodes": (done, f"{tried}, and the fields fit no better")}
    if values.get("over_shots"):
        return {"nodes": (done, "")}
    apart = "" if values.get("colocated", True) else "up does not lie on all the receivers of down"
    return {"nodes": (done, hindrance(values) or apart)}


def cautions(values: Values, steps: frozenset[str]) -> list[str]:
    fit = values["node_prediction"]
    if np.isnan(fit) or values["virtual_nodes"] or np.isfinite(values["wave_velocity"][1]):
        return []
    return [
        "The receivers alias the band, and virtual nodes do not fit these data: a left-out node is "
        f"predicted to {fit:.1f} dB. Lower fmax."
    ]
