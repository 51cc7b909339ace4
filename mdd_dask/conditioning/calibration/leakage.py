"""The step `leakage`: take the horizontal motion out of Vz.

Tilt leaks one real multiple of it into each node. Shear waves leak another at each frequency,
which is therefore fitted when that frequency is solved.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from mdd_dask.calibration.acceptance import acts
from mdd_dask.calibration.model import held
from mdd_dask.calibration.optimiser import Quadratic
from mdd_dask.conditioning.calibration.patch import Patch
from mdd_dask.conditioning.model.fitting import Fitted
from mdd_dask.conditioning.model.leakage import Leak
from mdd_dask.conditioning.model.likelihood import Gathers

# How large a multiple usually is: the sine of 20 degrees, beyond which a node has tipped over.
_SPREAD = 0.35


@dataclass(frozen=True)
class Leakage:
    """The (axis, node) sines of the `tilts`, and the variance that `shear` adds at each node."""

    tilts: np.ndarray
    shear: np.ndarray

    def plus(self, other: "Leakage") -> "Leakage":
        return Leakage(self.tilts + other.tilts, self.shear + other.shear)


def _multiples(
    fitted: Fitted, usual: np.ndarray, spreads: np.ndarray
) -> tuple[list[list[Leak]], np.ndarray, np.ndarray]:
    """Return the leaks of each gather, the tilts, and the multiples at each frequency.

    The (axis, node) tilts lie about the `usual` ones by their `spreads`, whose last row is shear's.
    """
    leaks = [[Leak.of(fit) for fit in own] for own in zip(*fitted.fits, strict=True)]
    tilts, free = usual.copy(), np.zeros((len(fitted.fits), *usual.shape), complex)
    for own in leaks:
        joint, nodes = reduce(Quadratic.plus, (each.tilted for each in own)), own[0].nodes
        step = joint.step(spreads[:-1, nodes].ravel(), -usual[:, nodes].ravel())
        tilts[:, nodes] = step.reshape(len(usual), -1)
        free[..., nodes] = [e.multiples(tilts[:, nodes], spreads[-1, nodes] ** 2) for e in own]
    return leaks, tilts, free


def _without(fitted: Fitted, leaks: list[list[Leak]], multiples: np.ndarray) -> Fitted:
    gathers: list[Gathers] = []
    for each, own in zip(fitted.gathers, leaks, strict=True):
        values = each.values.copy()
        values[..., len(each.nodes) :] -= [
            leak.of_vz(c[:, leak.nodes]) for leak, c in zip(own, multiples, strict=True)
        ]
        gathers.append(replace(each, values=values))
    return Fitted.of(gathers, fitted.estimate, rounds=3)


def removed(
    patch: Patch, fitted: Fitted, known: Leakage | None, search: bool = True
) -> tuple[Patch, Fitted, Leakage] | None:
    """Take out more than is `known`: what the prior states, and what a `search` bears out."""
    stated = np.vstack([patch.prior.tilts.T[: len(patch.across.axes)], patch.prior.shear])
    given = np.nan_to_num(stated)
    usual, fixed = given[:-1] * (known is None), np.zeros_like(given)
    fixed[-1] = _SPREAD * (given[-1] > 0)
    spreads = np.where(np.isnan(stated), _SPREAD * search, fixed)
    if not (spreads.any() or usual.any()):
        return None
    leaks, tilts, free = _multiples(fitted, usual, spreads)
    # A fitted number gains by chance what it would lose on held-out samples.
    count = sum(len(own[0].evidence) for own in leaks)
    chance = np.exp(2 * count / sum(each.values[0].size for each in fitted.gathers))
    sheared, plain = _without(fitted, leaks, free), fitted
    if given.any():
        plain = _without(fitted, leaks, _multiples(fitted, usual, fixed)[2])
    # A leak is on Vz alone. Multiples that leave it as noisy have only fitted the model's errors.
    quieter = acts(*(each.estimate.variances[:, 2] for each in (plain, sheared)))
    if (known and not given.any()) or (quieter and acts(plain.errors, sheared.errors * chance)):
        best = _without(fitted, leaks, np.broadcast_to(tilts, free.shape))
        shear = (known and known.shear.any()) or acts(best.errors, sheared.errors * chance)
        best = sheared if shear else best
    elif given.any():
        best, tilts, shear, spreads = plain, usual, False, fixed
    else:
        return None
    if patch.alone:
        # The nodes that stood for all have shown that each is worth a look.
        everyone = Fitted.of(patch.every_node, fitted.estimate)
        _, tilts, free = _multiples(everyone, given[:-1], spreads)
        patch, known = replace(patch, alone=best.gathers), None
    else:
        patch = replace(patch, across=best.gathers[0])
    found = Leakage(tilts, np.square(abs(free - tilts)).mean(axis=(0, 1)) * bool(shear))
    found = known.plus(found) if known else found
    return patch, best, replace(found, shear=held(found.shear, stated[-1]))
