"""The rounds that decide where the solve runs: on the receivers, a grid, or virtual nodes."""

from typing import Any

import numpy as np

from mdd_dask.calibration.model.acceptance import improves_fit
from mdd_dask.deconvolution.wavefields import Regularisation
from mdd_dask.preprocessing.acquisition import Acquisition, Source, Tile
from mdd_dask.preprocessing.corrections.clocks import Clocks
from mdd_dask.preprocessing.corrections.positions import spread_of
from mdd_dask.preprocessing.editing import edit
from mdd_dask.preprocessing.editing.outliers import Outliers
from mdd_dask.preprocessing.estimates import Estimates
from mdd_dask.preprocessing.examination import Spectrum
from mdd_dask.preprocessing.kriging import medium
from mdd_dask.preprocessing.kriging.medium import GATHERS, Medium
from mdd_dask.preprocessing.regularisation import denoise, gridding, virtual_nodes
from mdd_dask.preprocessing.regularisation.denoise import Noise
from mdd_dask.preprocessing.regularisation.gridding import Gridding
from mdd_dask.preprocessing.regularisation.virtual_nodes import VirtualNodes
from mdd_dask.survey.grid import Grid
from mdd_dask.survey.spread import evenly

# The ends are extended by this many of the usual wavelengths, on a line and on an area.
_EXTENSION = {1: 1.6, 2: 0.8}
# Signal of which this share is rough, or aliased, cannot be predicted along the receivers.
_ROUGH = 1e-2
# Fields this close to reciprocity are summed well enough on their own receivers.
_CLOSED = 3e-3


def _some_shots(acquisition: Acquisition, found: Estimates) -> np.ndarray:
    return np.setdiff1d(evenly(acquisition.ranks[0], GATHERS), found[Outliers].shots)


def centre(acquisition: Acquisition) -> list[Tile]:
    return [acquisition.centre]


def propose(source: Source, tile: Tile, acquisition: Acquisition, found: Estimates) -> Estimates:
    """Measure the noise, and propose a grid."""
    spread, (shots, side) = spread_of(acquisition, found), medium.sides(acquisition, found, 0)
    if not (spread and acquisition.colocated and (shots or side)):
        return found
    steps, spectrum = spread.steps, found[Spectrum]
    if shots and (finer := _finer_steps(source, tile, acquisition, found)):
        steps, found = finer[0], found.plus(finer[1])
    borrowed = found[VirtualNodes].used
    if (smooth := shots if borrowed else side) is None:
        return found
    if not (borrowed or acquisition.pz) and len(resolved := smooth.resolved(spectrum.examined)):
        patch, middle = spread.central(200, tile.columns[0]), resolved[[len(resolved) // 2]]
        stacks = edit.read(
            source, middle, tile, acquisition, found, _some_shots(acquisition, found)
        )
        down, up = (stack[0][patch].T for stack in stacks)
        noise, signal = denoise.shares(down, up, smooth[tile.columns[0][patch]], middle[0])
        if signal > max(_ROUGH, noise):
            return found
        noisy = noise > max(denoise.NOISY, signal)
        found = found.plus(Noise(noise, noisy and "denoise" in acquisition.steps))
    if acquisition.bounds is None:
        return found
    rings = 0
    # A taper says that the ends are not to count.
    if acquisition.emphasis.min() > 0.5 * np.median(acquisition.emphasis):
        length = _EXTENSION[len(steps)] / (smooth.slowness * spectrum.centroid)
        rings = min(max(round(length / steps.min()), 2), acquisition.most_rings)
    grid = Grid.over(spread, rings, steps)
    moved = grid.slots(spread.points) is None or np.count_nonzero(grid.inside) > len(spread)
    if (moved and not (borrowed or "grid" in acquisition.steps)) or not (moved or rings):
        return found
    return found.plus(Gridding(steps, grid.cells.astype(np.int32), grid.inside))


def _finer_steps(
    source: Source, tile: Tile, acquisition: Acquisition, found: Estimates
) -> tuple[np.ndarray, VirtualNodes] | None:
    """Try virtual nodes where the receivers alias the band, by leaving real ones out."""
    spread, shots = spread_of(acquisition, found), medium.sides(acquisition, found, 0)[0]
    assert spread and shots and acquisition.shots
    slowness, spectrum = found[Medium].slowness[1] or shots.slowness, found[Spectrum]
    top = spectrum.frequencies[np.searchsorted(np.cumsum(spectrum.energy), 0.995 - 1e-9)]
    divisions = np.minimum(acquisition.divisions(top, slowness), acquisition.most_divisions)
    aliased = spectrum.energy @ (2 * spectrum.frequencies * slowness * spread.steps.max() > 1)
    live = found[Clocks].live(tile.columns[0])
    if divisions.max() == 1 or aliased < _ROUGH or len(columns := tile.columns[0][live]) < 3:
        return None
    # Of P and Vz, the pressure has no tilt or shear on it.
    up = edit.read(source, spectrum.examined, tile, acquisition, found)[not acquisition.pz][:, live]
    inner = spread.central(len(columns) - (2 if spread.line else 3 * len(columns) // 4), columns)
    inner, nodes = inner[evenly(spread.rank[columns[inner]], 16)], spread.points[columns]
    turned, mix = nodes @ spread.axes, virtual_nodes.leaving_out(nodes, inner)
    interpolate = virtual_nodes.ReceiverInterpolator(
        acquisition.shots, shots, turned, turned[inner], mix
    )
    up /= np.float32(np.abs(up).max() or 1)
    made = np.array([interpolate(z.T, f).T for z, f in zip(up, spectrum.examined, strict=True)])
    error = float(np.square(abs(made - up[:, inner])).sum() / np.square(abs(up[:, inner])).sum())
    # A node that is left out lies twice as far from the others as a virtual one, and errs 8 times.
    used = improves_fit(1, error) and improves_fit(aliased, error / 8)
    return spread.steps / divisions if used else spread.steps, VirtualNodes(used, error)


def tiles(acquisition: Acquisition) -> list[Tile]:
    """Separation predicts in any case, so P and Vz take the grid that is proposed."""
    return acquisition.tiles if acquisition.bounds and not acquisition.pz else []


def try_out(source: Source, tile: Tile, acquisition: Acquisition, found: Estimates) -> Any:
    """Return this tile's `W B^T` on the receivers, on the proposed grid, and beyond its ends."""
    if (grid := found[Gridding].grid(acquisition)) is None:
        return None
    frequencies, side = found[Spectrum].examined, medium.sides(acquisition, found, 0)[1]
    shots, borrowed = _some_shots(acquisition, found), found[VirtualNodes].used
    if side and not borrowed:
        frequencies = frequencies[: max(len(side.resolved(frequencies)), 1)]
    frequencies = frequencies[::-2][::-1]
    stacks = edit.read(source, frequencies, tile, acquisition, found, None if borrowed else shots)
    rows = shots if borrowed else np.arange(len(shots))
    own = np.searchsorted(tile.columns[0], tile.own[0])
    down, up = (stack[:, own][..., rows] for stack in stacks)
    given = gridding.product(down, up, acquisition.geometry.weights[tile.own[0]])
    if not len(points := np.flatnonzero(acquisition.owners(grid.points) == tile.number)):
        return np.array([given, 0 * given, 0 * given])
    weights, inside = acquisition.on_grid(grid).weights[points], grid.inside[points]
    placed = Regularisation(acquisition, found, tile.columns[0], points)(stacks, frequencies)
    down, up = (stack[..., rows] for stack in placed)
    parts = [gridding.product(down[:, p], up[:, p], weights[p]) for p in (inside, ~inside)]
    return np.array([given, *parts])


def decide(seen: list[Any], acquisition: Acquisition, found: Estimates) -> Estimates:
    """Keep as much of the proposed grid as the fields bear out."""
    if seen[0] is None:
        return found
    (given, inside, beyond), proposed = np.sum(seen, axis=0), found[Gridding]
    before, after = (gridding.asymmetry(each).mean() for each in (given, inside))
    # Shots beyond the spread send most of their waves down outside it.
    strength = np.abs(np.diagonal(given, axis1=1, axis2=2)).sum(axis=0)
    best = strength >= 0.999 * np.sort(strength)[::-1][: max(8, len(strength) // 3)][-1]
    central = (gridding.asymmetry(each[:, best][..., best]).mean() for each in (given, inside))
    asymmetry, borrowing = min(before, after, *central), found[VirtualNodes]
    everything = np.ones_like(proposed.inside)
    stay = found.plus(proposed.only(~everything, asymmetry), VirtualNodes(False, borrowing.error))
    if asymmetry > gridding.NOT_RECIPROCAL and not acquisition.grid:
        return stay.plus(Noise(found[Noise].share))
    if borrowing.used:
        better = after < before and before > _CLOSED
        return found.plus(proposed.only(everything, asymmetry)) if better else stay
    if after < 1.5 * before and gridding.ends_are_cut(inside, beyond):
        return found.plus(proposed.only(everything, asymmetry))
    if improves_fit(before, after) or acquisition.grid:
        return found.plus(proposed.only(proposed.inside, asymmetry))
    return stay
