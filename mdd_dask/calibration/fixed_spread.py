"""The response of Vz from the nodes' own ghosts, for a fixed spread that is not solved over them.

The likelihood of the water layer sees a lone node through too few shots, and then prefers a Vz that
hides the seabed. Across a small patch in deep water it sees too few angles to find the sea surface.
Under a carpet, the ghost is tested on all the shots at little cost.
"""

import numpy as np

from mdd_dask.calibration.by_node import first_breaks, survey_wide
from mdd_dask.calibration.by_node.first_breaks import seabed_dip
from mdd_dask.calibration.by_node.survey_wide import Pilot
from mdd_dask.calibration.by_shot import water_layer
from mdd_dask.calibration.by_shot.hypotheses import Ghost
from mdd_dask.calibration.model.water import GUNS
from mdd_dask.preprocessing.acquisition import Acquisition, Source, Tile
from mdd_dask.preprocessing.corrections import positions
from mdd_dask.preprocessing.corrections.clocks import Clocks
from mdd_dask.preprocessing.editing import edit
from mdd_dask.preprocessing.estimates import Estimates
from mdd_dask.preprocessing.examination import Spectrum
from mdd_dask.preprocessing.kriging.circles import Gather
from mdd_dask.preprocessing.traces.timing import Timing
from mdd_dask.survey.spread import evenly

# The nodes that stand for all, and the shots each way from which they cover a carpet.
_PILOTS, _LEAST_SHOTS = 8, 12


def _pilots(source: Source, tile: Tile, known: Acquisition, found: Estimates) -> list[Pilot]:
    hertz, guns, columns = found[Spectrum].frequencies, known.geometry.sources, tile.columns[0]
    assert guns is not None
    stacks = edit.read(source, hertz, tile, known, found)
    heard = np.all([stack.any(axis=(0, 2)) for stack in stacks], axis=0)
    heard = np.flatnonzero(heard & found[Clocks].live(columns))
    if len(heard) < 3:
        return []
    some = heard[evenly(known.ranks[1][columns[heard]], _PILOTS)]
    places = positions.on_map(known, found)[columns[some]]
    units = [float(abs(stack[:, some]).max()) for stack in stacks]
    order, pairs = np.argsort(known.ranks[0]), zip(stacks, units, strict=True)
    values = np.stack([stack[:, some][..., order] / np.float32(unit) for stack, unit in pairs])
    values, offsets = values.transpose(2, 3, 0, 1), guns[order] - places[:, None]
    near = np.argsort(np.hypot(*offsets.T).T.round(2), axis=1, kind="stable")[:, :512:4]
    rows = np.arange(len(some))[:, None], near
    timed = list(values[*rows, 0]), list(offsets[rows]), list(np.zeros((*near.shape, 3)))
    depths = first_breaks.timed(
        *timed, hertz, places - places[0], known.water.speed, frozenset()
    ).depths
    omega = 2 * np.pi * hertz - 1j * max(found[Timing].decay, 1e-3)
    dip = seabed_dip(places, depths, np.zeros(2))
    return [
        Pilot(
            Gather(own, away, depth, omega.real),
            np.arange(len(hertz)),
            omega,
            units[1] / units[0],
            np.append(depth, dip),
            np.inf,
        )
        for own, away, depth in zip(values, offsets, depths.tolist(), strict=True)
    ]


def response_first(source: Source, tile: Tile, known: Acquisition, found: Estimates) -> Estimates:
    """Find Vz and the water here, and the rest by the likelihood, which is then to separate."""
    ghost = None
    if len(found[Spectrum].examined) >= 3 and (pilots := _pilots(source, tile, known, found)):
        pilots, probes = survey_wide.cleaned(pilots, known.water.speed, known.steps)
        if best := survey_wide.explained(pilots, probes, known.water, True, False, GUNS):
            depth = float(np.median(best.seabed.nodes[:, 0]))
            ghost = Ghost(best.response, best.seabed.velocity, depth)
    return water_layer.at_centre(source, tile, known, found, ghost)


def under_carpet(known: Acquisition) -> bool:
    """Return whether the shots are dense and wide enough for `response_first`."""
    shots, nodes = known.shots, known.spreads[0]
    if not (known.pz and "geophone" in known.steps and shots and nodes) or shots.line or nodes.line:
        return False
    width = (np.ptp(shots.points, axis=0) / shots.steps).min().round() + 1
    return bool(width >= _LEAST_SHOTS and shots.steps.prod() <= 1.2 * nodes.steps.prod())
