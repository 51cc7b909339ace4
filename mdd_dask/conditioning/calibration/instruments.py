"""What sets each node apart from its neighbours: its depth, and the gains of its sensors."""

from dataclasses import dataclass

import numpy as np

from mdd_dask.conditioning.acquisition import Acquisition
from mdd_dask.conditioning.calibration.patch import Patch
from mdd_dask.conditioning.examination import acts
from mdd_dask.conditioning.findings import empty
from mdd_dask.conditioning.model.fitting import Fitted, Unknowns
from mdd_dask.conditioning.model.likelihood import Estimate

# The quantities that are tried together, and the step that each needs.
_GROUPS = {"geophone": "geophone", "gain": "gains", "depth": None}


@dataclass(frozen=True)
class Instruments:
    """For each receiver: its depth, and what multiplies both sensors and Vz alone. Or NaN."""

    depths: np.ndarray = empty()
    gains: np.ndarray = empty()
    geophones: np.ndarray = empty()

    @classmethod
    def of(cls, patch: Patch, estimate: Estimate, count: int) -> "Instruments":
        table, nodes = np.full((3, count), np.nan), estimate.nodes
        table[:, patch.receivers] = nodes["depth"], *np.exp([nodes["gain"], nodes["geophone"]]).real
        return cls(*table)

    def filled(self, other: "Instruments") -> "Instruments":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Instruments(*(np.where(np.isnan(own), new, own) for own, new in pairs))


def _polarities(fitted: Fitted) -> Estimate:
    """Reverse the sensors whose direct wave is upside down."""
    seen = sum((fit.rows * (fit.amplitudes * fit.direct).conj()).real for (fit,) in fitted.fits)
    p, vz = np.sum(seen, axis=0).reshape(2, -1) < 0
    return fitted.estimate.moved("gain", 1j * np.pi * p).moved("geophone", 1j * np.pi * (p ^ vz))


def refined(patch: Patch, smooth: Fitted, acquisition: Acquisition, free: Unknowns) -> Fitted:
    """Give each node its own values, where those of half the frequencies suit the others too."""
    count, numbers = len(patch.receivers), range(len(patch.across.frequencies))
    if patch.across.guns is None or len(numbers) < 2:
        return smooth
    allowed = [name for name, step in _GROUPS.items() if not step or step in acquisition.steps]
    gathers, first, second = [patch.across], numbers[::2], numbers[1::2]
    best = Fitted.of(gathers, smooth.estimate, rounds=4) if patch.alone else smooth
    if {"gain", "geophone"} <= set(allowed):
        turned = _polarities(best)
        if turned.nodes["gain"].any() or turned.nodes["geophone"].any():
            tried = Fitted.of(gathers, turned, rounds=3)
            best = tried if tried.cost < best.cost else best
    # What all nodes share is known already, and shows better where angles are told apart.
    own = dict.fromkeys(allowed, np.eye(count) - 1 / count)
    needed: Unknowns = {}
    while own:
        held = best.at(second).errors
        start = best.at(first)
        steps = {
            n: Fitted.of(gathers, start.improved({n: d}, 2).estimate, second, 2)
            for n, d in own.items()
        }
        name = min(steps, key=lambda each: steps[each].cost)
        if not acts(held, steps[name].errors):
            break
        needed[name] = own.pop(name)
        best = Fitted.of(gathers, steps[name].estimate, rounds=1).improved(needed)
    if best is smooth:
        return smooth
    if not patch.alone:
        shared = free | {
            name: np.eye(count) if name == "depth" else d for name, d in needed.items()
        }
        return best.improved(shared)
    estimate = Estimate(
        best.estimate.layer, best.estimate.nodes, best.estimate.response, smooth.estimate.variances
    )
    return Fitted.of(patch.gathers, estimate, rounds=1).improved(
        free | {"depth": np.ones((count, 1))}
    )
