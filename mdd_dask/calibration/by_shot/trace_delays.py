"""A delay of each trace, as when gathers are cut from continuous records at the nearest sample.

It is the same in P and Vz and at every frequency, and the water layer tells it shot by shot.
Smoothness alone would miss the part that is smooth, which is the part that harms the result.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mdd_dask.backend.linalg import phasor
from mdd_dask.calibration.by_shot import patch, separation
from mdd_dask.calibration.by_shot.fitting import Fitted
from mdd_dask.calibration.by_shot.likelihood import Estimate, Gathers
from mdd_dask.calibration.model.acceptance import improves_fit
from mdd_dask.calibration.model.optimiser import Quadratic, minimise
from mdd_dask.calibration.model.water import heading
from mdd_dask.preprocessing.acquisition import Acquisition, Source, Tile
from mdd_dask.preprocessing.corrections.clocks import Clocks
from mdd_dask.preprocessing.editing import edit
from mdd_dask.preprocessing.editing.outliers import Outliers
from mdd_dask.preprocessing.estimates import Entry, Estimates, empty
from mdd_dask.preprocessing.examination import Spectrum
from mdd_dask.preprocessing.kriging.medium import FEWEST
from mdd_dask.survey.positions import nearest
from mdd_dask.survey.spread import tiles

# In seconds: the RMS error of rounding to samples of 4 ms, the longest that nodes record.
_SPREAD = 4e-3 / np.sqrt(12)


@dataclass(frozen=True)
class TraceDelays:
    """Whether traces have delays of their `own`, and the (receiver, shot) `milliseconds`."""

    key: ClassVar[str] = "TraceDelays"
    own: bool = False
    milliseconds: np.ndarray = empty(0, 0, dtype=np.float16)


def _misfits(fitted: Fitted) -> list[Quadratic]:
    """Return that of each shot, in the seconds by which its traces are late."""
    count, shots = len(fitted.estimate.places), len(fitted.gathers[0].values[0])
    matrices, gradients = np.zeros((shots, count, count)), np.zeros((shots, count))
    for (fit,) in fitted.fits:
        slopes = fit.rows * np.complex64(2j * np.pi * fit.frequency)
        gradients += (slopes * fit.weighed.conj()).real.reshape(shots, 2, -1).sum(
            axis=1
        ) / fit.strengths[:, None]
        # The shot's direct wave is fitted anew, and takes up its share of a change.
        taken = (slopes * fit.finders).reshape(-1, shots, 2, count).sum(axis=2)
        for shot, own in enumerate(slopes):
            matrix = (own[:, None] * fit.inverse * own.conj()).real.reshape(2, count, 2, count)
            matrix = matrix.sum(axis=(0, 2)) - (taken[:, shot].T @ taken[:, shot].conj()).real
            matrices[shot] += matrix / fit.strengths[shot]
    return list(map(Quadratic, matrices, gradients))


def _step(fitted: Fitted, taken: np.ndarray) -> np.ndarray:
    pairs = zip(_misfits(fitted), taken, strict=True)
    return np.array([each.step(np.full(len(own), _SPREAD), own) for each, own in pairs])


def delays(first: Fitted) -> np.ndarray:
    """Return the (shot, receiver) seconds by which the traces of a fit are late."""
    gathers, omega = first.gathers[0], 2 * np.pi * first.gathers[0].frequencies[:, None, None]

    def moved(state: tuple[Fitted, np.ndarray], step: np.ndarray) -> tuple[Fitted, np.ndarray]:
        late = state[1] + step
        shifted = replace(gathers, values=gathers.values * phasor(1j * omega * np.tile(late, 2)))
        return Fitted.of([shifted], state[0].estimate, rounds=3), late

    start = first, np.zeros((gathers.values.shape[1], len(gathers.nodes)))
    return minimise(start, lambda state: state[0].cost, lambda state: _step(*state), moved, 3)[1]


def bear_out(fitted: Fitted) -> bool:
    """Return whether the delays of half the frequencies suit the others, trace by trace.

    What neighbouring shots have too is an error of the node or of the model, and does not count.
    """
    halves, gathers = [fitted.at(fitted.numbers[start::2]) for start in (0, 1)], fitted.gathers[0]
    assert gathers.guns is not None
    late = _step(halves[0], np.zeros((gathers.values.shape[1], len(gathers.nodes))))
    held_out, samples = _misfits(halves[1]), sum(fit.rows.size for (fit,) in halves[1].fits)

    def missed(seconds: np.ndarray) -> float:
        return 1 + sum(map(Quadratic.change, held_out, seconds)) / samples

    shared = (late + late[nearest(gathers.guns)[1]]) / 2
    return improves_fit(min(1, missed(shared)), missed(late))


def _fitted(
    stacks: list[np.ndarray],
    receivers: np.ndarray,
    shots: np.ndarray,
    acquisition: Acquisition,
    found: Estimates,
) -> Fitted:
    """Return the fit to the edited (frequency, receiver, shot) P and Vz of some traces."""
    assert acquisition.guns is not None
    hertz, water = (
        found[Spectrum].examined,
        separation.model(acquisition, found, receivers, receivers[:0]),
    )
    both = np.array(stacks) / np.maximum(abs(stacks[0]).max(axis=(1, 2), keepdims=True), 1e-37)
    rows = np.concatenate(patch.dithered(both, acquisition.ranks[0][shots]), axis=1).swapaxes(1, 2)
    axes = heading(water.known, acquisition.axes)
    gathers = Gathers.across(rows, hertz, acquisition.guns[shots], axes)
    estimate = replace(Estimate.of(water.layer, water.known, len(hertz)), variances=water.variances)
    return Fitted.of([gathers], estimate, rounds=2)


def _calibrated(
    source: Source,
    tile: Tile,
    receivers: np.ndarray,
    acquisition: Acquisition,
    found: Estimates,
    shots: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Return P and `rho c Vz` of some `receivers`. Shear stays: it is as late as its trace."""
    hertz, places = found[Spectrum].examined, np.searchsorted(tile.columns[0], receivers)
    stacks = [z[:, places] for z in edit.read(source, hertz, tile, acquisition, found, shots)]
    separation.calibrate(stacks, hertz, receivers, found)
    return stacks


def at_centre(source: Source, tile: Tile, acquisition: Acquisition, found: Estimates) -> Estimates:
    """Test on the central shots and receivers whether traces have delays of their own."""
    nodes, shots = acquisition.spreads[0], acquisition.shots
    live = tile.own[0][found[Clocks].live(tile.own[0])]
    fired = np.setdiff1d(np.arange(acquisition.sources), found[Outliers].shots)
    able = "clocks" in acquisition.steps and len(found[Spectrum].examined) > 1
    if not (able and nodes and shots and min(len(live), len(fired)) >= FEWEST):
        return found
    live, fired = (
        live[nodes.central(patch.RECEIVERS, live)],
        fired[shots.central(patch.SHOTS, fired)],
    )
    live, order = live[np.argsort(nodes.rank[live])], np.argsort(shots.rank[fired])
    stacks = [z[..., order] for z in _calibrated(source, tile, live, acquisition, found, fired)]
    return found.plus(
        TraceDelays(bear_out(_fitted(stacks, live, fired[order], acquisition, found)))
    )


def in_tile(
    source: Source, tile: Tile, acquisition: Acquisition, found: Estimates
) -> np.ndarray | None:
    """Return the (receiver, shot) milliseconds of a tile, if traces have delays of their own."""
    nodes, shots = acquisition.spreads[0], acquisition.shots
    if not (found[TraceDelays].own and nodes and shots):
        return None
    late = np.zeros((len(tile.own[0]), len(shots)), np.float16)
    places = np.flatnonzero(found[Clocks].live(tile.own[0]))
    live = tile.own[0][places]
    stacks = _calibrated(source, tile, live, acquisition, found)
    for group in tiles(nodes.points[live], patch.RECEIVERS):
        for some in tiles(shots.points, patch.RECEIVERS):
            part = [z[:, group[:, None], some] for z in stacks]
            seconds = delays(_fitted(part, live[group], some, acquisition, found))
            late[places[group, None], some] = 1e3 * seconds.T
    return late


def join(seen: list[np.ndarray], acquisition: Acquisition, found: Estimates) -> Estimates:
    if not found[TraceDelays].own:
        return found
    order = np.argsort(np.concatenate([tile.own[0] for tile in acquisition.bare_tiles]))
    return found.plus(replace(found[TraceDelays], milliseconds=np.concatenate(seen)[order]))


def variables(acquisition: Acquisition, found: Estimates) -> dict[str, Entry]:
    if not acquisition.pz:
        return {}
    late = found[TraceDelays].milliseconds
    size = 1e-3 * np.std(late, dtype=float) if late.size else 0
    return {"trace_delay": Entry(size, "RMS seconds by which single traces were late")}
