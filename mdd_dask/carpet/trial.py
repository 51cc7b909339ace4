"""Choose the damping and the number of steps, by holding each node out of the other's solve.

`R[i, j]` comes from the gather of node `j`, and `R[j, i]` from that of node `i`. Reciprocity makes
them equal, so each tests the other.
"""

from itertools import islice

import numpy as np

from mdd_dask import linalg
from mdd_dask.carpet.deconvolution import Estimate, Slice
from mdd_dask.conditioning.model.plain import distances
from mdd_dask.quality.beams import ANGLES
from mdd_dask.quality.resolution import Illumination, with_resolution
from mdd_dask.solvers.damping import CANDIDATES, Calibration
from mdd_dask.survey.clusters import spread
from mdd_dask.survey.positions import from_middle

MOST_STEPS = 8
# An error that is this share higher than the least is as good, if it comes at less cost.
_FLAT = 0.01
_PLACES = 5

# Some frequencies, each with what its fields were divided by.
Pilots = list[tuple[Slice, float]]


def _between_nodes(pilots: Pilots, estimates: list[Estimate]) -> np.ndarray:
    """Return (pilot, node, other node) responses, each as strong as it counts in a trace."""
    found = []
    for (each, unit), estimate in zip(pilots, estimates, strict=True):
        patch = each.patch
        where = patch.places[patch.own], patch.depths[patch.own], patch.dip
        values = linalg.to_host(each.waves.sampled(estimate.response, *where)).astype(complex)
        # Pilots lie closer together where the wavelet is strong, which weighs them once more.
        found.append(values * (unit**2 * float(each.power.max())) ** 0.25)
    return np.array(found) * (1 - np.eye(len(found[0])))


def _missed(responses: np.ndarray, others: np.ndarray) -> float:
    """Return the share of the `others` that `responses` miss, counting each one's errors once."""
    error = np.square(abs(responses - others.swapaxes(1, 2))).sum()
    return float(error / (2 * np.square(abs(others)).sum() or 1))


def choose(pilots: Pilots, damping: float | str, most_steps: int) -> Calibration:
    """Return the calibration for the `damping` that was asked for, which may be "auto"."""
    largest = max(unit**2 * float(each.power.max()) for each, unit in pilots)
    curve: list[float] = []

    def runs(relative: float) -> "zip[tuple[Estimate, ...]]":
        return zip(*(e.estimates(relative * largest / unit**2) for e, unit in pilots), strict=True)

    if damping == "auto":
        # Damping spoils both sides alike, so the other side is taken with the least of it.
        tried = [
            _between_nodes(pilots, list(next(runs(each)))) for each in CANDIDATES[::4].tolist()
        ]
        errors = [_missed(each, tried[0]) for each in tried]
        curve = np.interp(np.log(CANDIDATES), np.log(CANDIDATES[::4]), errors).tolist()
        damping = CANDIDATES[np.argmax(np.less_equal(curve, (1 + _FLAT) * min(curve)))]
    missed: list[float] = []
    for estimates in islice(runs(float(damping)), most_steps + 1):
        responses = _between_nodes(pilots, list(estimates))
        error = _missed(responses, responses)
        if missed and not (1 + _FLAT) * error < missed[-1]:
            break
        missed.append(error)
    found = Calibration(largest, float(damping), tuple(curve), missed[-1] or None, len(missed) - 1)
    return with_resolution(found, [_illumination(*pilot) for pilot in pilots], 0.0, True)


def _illumination(pilot: Slice, unit: float) -> Illumination:
    """Some nodes are the places, and the nearest plane wave stands for each beam."""
    waves, axes = pilot.waves, len(pilot.waves.shape)
    sines = np.multiply.outer(np.outer([1, -1], np.sin(np.radians(ANGLES))), np.eye(axes))
    wanted = waves.wavenumber.real * sines.transpose(2, 0, 1, 3).reshape(-1, axes)
    closest = distances(wanted, waves.vectors).argmin(axis=1)
    places = pilot.patch.places[pilot.patch.own]
    order = from_middle(places, places)
    nodes = order[np.union1d([0], spread(len(order), _PLACES))]
    power = linalg.to_host(linalg.take(pilot.power, closest, axis=1))[nodes]
    values = unit**2 * np.maximum(power.astype(float).ravel(), 1e-30)
    rising, shape = np.argsort(values), (len(nodes), axes, 2, len(ANGLES))
    return Illumination.of(values[rising], np.eye(len(values))[:, rising], shape)
