"""Apply the step `leakage` to calibrated P and `rho c Vz`, and tell of it."""

from dataclasses import dataclass, replace

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.calibration.by_shot import patch, separation
from mdd_dask.calibration.by_shot.instruments import Instruments
from mdd_dask.calibration.by_shot.leakage import Leak
from mdd_dask.calibration.by_shot.likelihood import Estimate, Fit, Gathers
from mdd_dask.calibration.by_shot.water_layer import WaterLayer
from mdd_dask.calibration.model.water import FLOOR, Separation, heading
from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.preprocessing.corrections import positions
from mdd_dask.preprocessing.estimates import Entry, Estimates, Outcomes, Values
from mdd_dask.preprocessing.kriging import medium
from mdd_dask.preprocessing.regularisation.virtual_nodes import ReceiverInterpolator
from mdd_dask.survey.spread import halo, tiles
from mdd_dask.survey.taps import Taps

# In steps: the neighbours that give the slope of the pressure, and the shift that measures it.
_HALO, _SHIFT = {1: 10.0, 2: 2.0}, 0.1


@dataclass(frozen=True, eq=False)
class _Nodes:
    """Nodes under the `water`, with (axis, node) `tilts` and the variances of their `shear`."""

    water: Separation
    tilts: np.ndarray
    shear: np.ndarray

    def leak(self, gathers: Gathers, nodes: np.ndarray) -> tuple[Leak, np.ndarray]:
        """Return what leaks into `gathers` of some `nodes`, and its multiples."""
        water, tilts = self.water, self.tilts[:, nodes]
        variances = water.variances_at(gathers.frequencies[0])[None]
        estimate = replace(Estimate.of(water.layer, water.known[nodes], 1), variances=variances)
        leak = Leak.of(Fit(gathers, 0, estimate))
        if not self.shear[nodes].any():
            return leak, tilts
        multiples = leak.multiples(tilts, self.shear[nodes] + FLOOR)
        # The leak itself made the shots seem noisy, and the data count for too little.
        values = gathers.values.copy()
        values[0, :, len(gathers.nodes) :] -= leak.of_vz(multiples)
        again = Leak.of(Fit(replace(gathers, values=values), 0, estimate))
        return leak, multiples + again.multiples(tilts - multiples, self.shear[nodes] + FLOOR)


def remove(
    stacks: list[Array],
    frequencies: np.ndarray,
    columns: np.ndarray,
    acquisition: Acquisition,
    found: Estimates,
) -> None:
    """Take the horizontal motion out of the receivers `columns` of the second stack, in place."""
    own, axes = found[Instruments], acquisition.axes
    tilts, shear = axes @ own.tilts[columns].T, own.shear[columns]
    if not (tilts.any() or shear.any()):
        return
    nodes = _Nodes(separation.model(acquisition, found, columns, columns[:0]), tilts, shear)
    both = np.array([linalg.to_host(stack) for stack in stacks])
    scales = np.maximum(np.abs(both[0]).max(axis=(1, 2), keepdims=True), 1e-37)
    both /= scales
    leaked = _along_shots if found[WaterLayer].sparse else _along_receivers
    stacks[1] -= linalg.to_device(
        stacks[1], scales * leaked(both, frequencies, columns, nodes, acquisition, found)
    )


def _along_receivers(
    both: np.ndarray,
    frequencies: np.ndarray,
    columns: np.ndarray,
    nodes: _Nodes,
    acquisition: Acquisition,
    found: Estimates,
) -> np.ndarray:
    spread, out = positions.spread_of(acquisition, found), np.zeros_like(both[1])
    assert spread is not None
    points = spread.points[columns]
    for group in tiles(points, patch.RECEIVERS):
        near = halo(points[group], points, spread.steps, _HALO[len(spread.steps)])
        axes = heading(nodes.water.known[near], acquisition.axes)
        for f in np.flatnonzero(both[0].any(axis=(1, 2))):
            rows = np.vstack(list(both[:, f, near])).T[None]
            gathers = Gathers.across(rows, frequencies[[f]], nodes.water.guns, axes)
            leak, multiples = nodes.leak(gathers, near)
            out[f, group] = leak.of_vz(multiples).T[np.searchsorted(near, group)]
    return out


def _along_shots(
    both: np.ndarray,
    frequencies: np.ndarray,
    columns: np.ndarray,
    nodes: _Nodes,
    acquisition: Acquisition,
    found: Estimates,
) -> np.ndarray:
    """Where nodes are sparse, moving the shots stands for moving the node."""
    shots, side, water = acquisition.shots, medium.sides(acquisition, found, 0)[0], nodes.water
    out, places, axes = np.zeros_like(both[1]), water.known[:, :2], acquisition.axes
    if not (shots and side):
        return out
    step, same = _SHIFT * shots.steps.min(), Taps.picking(np.arange(len(places)))
    shifted = [
        [ReceiverInterpolator(shots, side, places, places + d * a, same) for d in (step, -step)]
        for a in axes
    ]
    around = patch.nearest_shots(places, np.argsort(acquisition.ranks[0]), acquisition)
    for f in np.flatnonzero(both[0].any(axis=(1, 2))):
        multiples, frequency = nodes.tilts.astype(complex), float(frequencies[f])
        for n in np.flatnonzero(nodes.shear):
            values, guns = both[:, [f], n][..., around[n]], shots.map[around[n]]
            gathers = Gathers.alone(values, frequencies[[f]], guns, places[n], 0, axes)
            multiples[:, [n]] = nodes.leak(gathers, np.array([n]))[1]
        factors = multiples * 0.5j / (water.layer.wavenumber(frequency) * step)
        for (ahead, behind), factor in zip(shifted, factors, strict=True):
            out[f] += (
                factor * (ahead(both[0, f].T, frequency) - behind(both[0, f].T, frequency))
            ).T
    return out


def variables(acquisition: Acquisition, found: Estimates) -> dict[str, Entry]:
    if not acquisition.pz:
        return {}
    own = found[Instruments].or_unknown(acquisition)
    tilt = np.degrees(np.arcsin(np.minimum(np.linalg.norm(own.tilts, axis=1), 1)))
    meaning = "RMS multiple of the horizontal motion in Vz, beyond that of tilt"
    return {
        "geophone_tilt": Entry(tilt, "degrees from the vertical", ("station",)),
        "shear_leakage": Entry(np.sqrt(own.shear), meaning, ("station",)),
    }


def outcomes(values: Values) -> Outcomes:
    if "geophone_tilt" not in values:
        return {}
    tilt, shear = np.nan_to_num(values["geophone_tilt"]), np.nan_to_num(values["shear_leakage"])
    done = [f"tilt of up to {tilt.max():.0f} degrees corrected"] * bool(tilt.any())
    done += [f"up to {shear.max():.0%} of the horizontal motion taken from Vz"] * bool(shear.any())
    if share := values["horizontal_share"]:
        done.append(f"X and Y removed {share:.0%} of what the pressure does not predict of Vz")
    if share := values.get("scholte_share"):
        speed = values["scholte_speed"]
        done.append(f"Scholte waves of {speed:.0f} m/s subtracted, {share:.0%} of the energy of Vz")
    return {"leakage": ("; ".join(done), "")}
