"""Find the seabed under a patch: roughly from the direct wave, and closely from the ghost."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from mdd_dask.calibration.by_shot.fitting import Fitted, Unknowns
from mdd_dask.calibration.by_shot.likelihood import Estimate
from mdd_dask.calibration.by_shot.patch import Patch
from mdd_dask.calibration.model.acceptance import improves_fit

# In metres, and in metres for each metre.
_DEPTHS, _SLOPES = np.geomspace(12, 4000, 24), np.linspace(-0.25, 0.25, 11)
# The share by which the velocities of seas differ from the usual one.
_WATERS = 0.04


def _focus(patch: Patch, estimate: Estimate, some: slice) -> float:
    """Return the share of the pressure that the direct wave explains at `some` frequencies."""
    shares = []
    for each in patch.gathers:
        places, count = estimate.places[each.nodes] + each.shifts, len(each.nodes)
        for rows, frequency in zip(each.values[some], each.frequencies[some], strict=True):
            wave = estimate.layer.direct(
                frequency, each.guns, places, len(each.axes) == 1, vz=False
            )
            pair = wave.astype(complex), rows[:, :count].astype(complex)
            sizes = np.prod([np.linalg.norm(a, axis=1) for a in pair], axis=0) + 1e-300
            shares.append(np.mean(abs((pair[0].conj() * pair[1]).sum(axis=1) / sizes) ** 2))
    return float(np.mean(shares))


def focused(patch: Patch, estimate: Estimate) -> Estimate:
    """Return the estimate on the plane where the direct wave fits best."""

    def best(changes: Iterable[np.ndarray], some: slice = slice(None, None, 2)) -> Estimate:
        tried = (estimate.moved("depth", change) for change in changes)
        return max(tried, key=lambda each: _focus(patch, each, some))

    along = patch.along
    # A wrong slope blurs every depth, so both are first searched at once, at the lowest frequency.
    for direction in along.T:
        level = estimate.nodes["depth"].mean()
        planes = (depth - level + slope * direction for depth in _DEPTHS for slope in _SLOPES)
        estimate = best(planes, slice(1))
    for direction in [*along.T] * 2:
        estimate = best(np.outer(_SLOPES / 4, direction))
        estimate = best(np.outer(_SLOPES, estimate.nodes["depth"].mean()))
    return estimate


def _begun(patch: Patch, estimate: Estimate, numbers: range, free: Unknowns) -> Fitted:
    if "phase" in free and free["phase"].shape[1] == len(estimate.factors):
        estimate = Fitted.of(patch.gathers, estimate, numbers).with_free_response()
    return Fitted.of(patch.gathers, estimate, numbers, rounds=2)


def by_the_ghost(patch: Patch, estimate: Estimate, free: Unknowns) -> Estimate:
    """Shift a focused estimate to the cycle in which the ghost fits."""
    frequencies, depth = patch.across.frequencies, estimate.nodes["depth"].mean()
    lower = range(len(frequencies))[:3]
    step = estimate.layer.velocity / max(frequencies[lower[-1]], 1) / 8
    # The focus is as sharp as a Fresnel zone is narrow against the patch.
    count = np.clip(np.ceil(16 * (depth / np.ptp(patch.positions, axis=0).max()) ** 2), 2, 12)
    tried = [estimate.moved("depth", step * n) for n in np.arange(-count, count + 1)]
    if "velocity" in free:
        # Faster and shallower water curves the direct wave alike, and has an earlier ghost.
        shares = np.arange(step / depth / 2, _WATERS, step / depth / 2)
        for share in [*shares, *-shares]:
            faster = estimate.moved("velocity", share * estimate.layer.velocity)
            tried.append(faster.moved("depth", -share * estimate.nodes["depth"]))
    return min((_begun(patch, each, lower, free) for each in tried), key=lambda f: f.cost).estimate


def refined(patch: Patch, estimate: Estimate, free: Unknowns) -> Fitted:
    """Fit a smooth change of the depths, and all that is `free`, from low frequencies to high."""
    count = len(patch.across.frequencies)
    early = {name: design for name, design in free.items() if name not in ("velocity", "loss")}
    early["depth"] = patch.surfaces(1)
    estimate = _begun(patch, estimate, range(count)[:3], free).improved(early).estimate
    estimate = replace(estimate, variances=estimate.variances[np.minimum(np.arange(count), 2)])
    smooth = {"depth": patch.surfaces(1 if patch.alone else 2)}
    return _begun(patch, estimate, range(count), free).improved(free | smooth)


def directed(patch: Patch, fitted: Fitted, free: Unknowns) -> Fitted:
    """Give the shots a directivity of rising degree, for as long as that explains more."""
    while free and fitted.estimate.layer.degree < 8 // len(patch.across.axes):
        tried = Fitted.of(fitted.gathers, fitted.estimate.moved("degree", 2), rounds=3)
        if not improves_fit(fitted.errors, tried.errors):
            break
        fitted = tried.improved(free | {"depth": patch.surfaces(1)})
    return fitted
