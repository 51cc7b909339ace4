"""Between the findings of this route and a `Calibration`: what was found, and what a user states.

What a prior states is applied before the first round, and imposed again after each.
"""

from dataclasses import replace

import numpy as np

from mdd_dask.calibration.by_shot.instruments import Instruments
from mdd_dask.calibration.by_shot.water_layer import WaterLayer
from mdd_dask.calibration.model.geophone import Geophone
from mdd_dask.calibration.model.parameters import Calibration, Firing, Nodes, Water, held
from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.preprocessing.corrections import positions
from mdd_dask.preprocessing.corrections.clocks import Clocks
from mdd_dask.preprocessing.corrections.gains import Gains
from mdd_dask.preprocessing.corrections.positions import Positions
from mdd_dask.preprocessing.corrections.responses import Responses
from mdd_dask.preprocessing.editing.outliers import Outliers
from mdd_dask.preprocessing.estimates import Estimates


def calibration_of(acquisition: Acquisition, found: Estimates) -> Calibration:
    """Return what was found of P and Vz. The `dips` are NaN: this route needs only the depths."""
    own, water = found[Instruments].or_unknown(acquisition), found[WaterLayer]
    responses, gains, frame = found[Responses].of_all(acquisition), found[Gains], acquisition.frame
    of_p, of_vz = (gains.of_receivers(acquisition, which) for which in (0, 1))
    placed = acquisition.geometry.sources is not None
    nodes = Nodes(
        shifts=(_shifts(acquisition, found) @ frame.T).round(6),
        depths=own.depths * (placed or np.nan),
        dips=np.full((len(of_p), 2), np.nan),
        late=found[Clocks].of_all(acquisition),
        gains=own.gains * of_p,
        geophones=own.geophones * responses.gains * of_vz / of_p,
        responses=responses.own,
        tilts=(own.tilts @ frame.T).round(9),
        shear=own.shear,
        live=found[Clocks].live(acquisition.everything[0]),
    )
    log, shots = acquisition.geometry.log, np.arange(acquisition.sources)
    firing = Firing.perfect(log.lines if log and log.lines.any() else np.ones(len(shots), int))
    fired = replace(
        firing.shots,
        gains=gains.shots if len(gains.shots) else firing.shots.gains,
        late=np.nan_to_num(acquisition.stated_shots.late),
        shifts=acquisition.gun_shifts,
        live=~np.isin(shots, found[Outliers].shots),
    )
    sea = Water(water.velocity, water.shown, water.surface, water.surface and placed)
    return Calibration(sea, found[Geophone], nodes, replace(firing, shots=fired))


def _shifts(acquisition: Acquisition, found: Estimates) -> np.ndarray:
    return positions.on_map(acquisition, found) - acquisition.geometry.receivers


def imposed(acquisition: Acquisition, found: Estimates) -> Estimates:
    """Return the findings with what the prior states in place of their own values."""
    if acquisition.prior is None:
        return found
    nodes, frame = acquisition.stated_nodes, acquisition.frame
    live = held(found[Clocks].live(acquisition.everything[0]), nodes.live)
    late = held(found[Clocks].of_all(acquisition), nodes.late)
    shifts = held(_shifts(acquisition, found) @ frame.T, nodes.shifts) @ frame
    own = found[Responses].of_all(acquisition)
    dead = np.union1d(found[Outliers].shots, np.flatnonzero(acquisition.stated_shots.live == 0))
    return found.plus(
        Clocks(late, np.flatnonzero(live == 0).astype(np.int32)),
        replace(found[Positions], shifts=shifts),
        Responses(held(own.gains, nodes.geophones), held(own.own, nodes.responses)),
        found[Gains].overruled(acquisition),
        replace(found[Outliers], shots=dead),
    )


def cautions(acquisition: Acquisition) -> list[str]:
    """Name what the prior states, and this route has no use for."""
    if (prior := acquisition.prior) is None:
        return []
    columns = {"the nodes' dips": prior.nodes.dips}
    if len(acquisition.axes) == 1:
        columns["the nodes' tilts across the line"] = prior.nodes.tilts[:, 1].round(2)
    if firing := prior.firing:
        columns["the tides"] = firing.lines.tides
        columns["the water velocities of sail lines"] = firing.lines.faster
        columns["the filters of the gun arrays"] = np.diff(firing.guns.filters, axis=0)
    if not (idle := [name for name, each in columns.items() if np.nan_to_num(each).any()]):
        return []
    return [
        f"Of the calibration, {' and '.join(idle)} have no effect: a solve over the receivers "
        "takes each shot as it came, and the seabed from the depths."
    ]
