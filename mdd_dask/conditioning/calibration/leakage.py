"""The step `leakage`: take the horizontal motion out of Vz.

Tilt leaks one real multiple of it into each node. Shear waves leak another at each frequency,
which is therefore fitted when that frequency is solved.
"""

from dataclasses import dataclass, replace

import numpy as np

from mdd_dask.calibration.acceptance import acts
from mdd_dask.conditioning.calibration.patch import Patch
from mdd_dask.conditioning.model.fitting import Fitted
from mdd_dask.conditioning.model.leakage import Leak
from mdd_dask.conditioning.model.likelihood import Gathers

# The variance of a multiple before the data are seen: that of a tilt of 20 degrees.
_PRIOR = np.array(0.12)


@dataclass(frozen=True)
class Leakage:
    """The (axis, node) sines of the `tilts`, and the variance that `shear` adds at each node."""

    tilts: np.ndarray
    shear: np.ndarray

    def plus(self, other: "Leakage") -> "Leakage":
        return Leakage(self.tilts + other.tilts, self.shear + other.shear)


def _multiples(fitted: Fitted) -> tuple[list[list[Leak]], np.ndarray, np.ndarray]:
    """Return the leaks of each gather, the tilts, and the multiples at each frequency."""
    leaks = [[Leak.of(fit) for fit in own] for own in zip(*fitted.fits, strict=True)]
    shape = len(fitted.gathers[0].axes), len(fitted.estimate.places)
    tilts, free = np.zeros(shape), np.zeros((len(fitted.fits), *shape), complex)
    for own in leaks:
        matrix = np.sum([each.matrix.real for each in own], axis=0)
        evidence = np.sum([each.evidence.real for each in own], axis=0)
        joint, nodes = replace(own[0], matrix=matrix, evidence=evidence), own[0].nodes
        tilts[:, nodes] = joint.multiples(tilts[:, nodes], _PRIOR)
        free[..., nodes] = [each.multiples(tilts[:, nodes], _PRIOR) for each in own]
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
    patch: Patch, fitted: Fitted, known: Leakage | None
) -> tuple[Patch, Fitted, Leakage] | None:
    """Take out more than is `known`. If nothing is, that must make the patch clearly likelier."""
    leaks, tilts, free = _multiples(fitted)
    # A fitted number gains by chance what it would lose on held-out samples.
    chance = (
        2
        * sum(len(own[0].evidence) for own in leaks)
        / sum(g.values[0].size for g in fitted.gathers)
    )
    sheared = _without(fitted, leaks, free)
    if not (known or acts(fitted.errors, sheared.errors * np.exp(chance))):
        return None
    best = _without(fitted, leaks, np.broadcast_to(tilts, free.shape))
    shear = (known and known.shear.any()) or acts(best.errors, sheared.errors * np.exp(chance))
    best = sheared if shear else best
    if patch.alone:
        # The nodes that stood for all have shown that each is worth a look.
        _, tilts, free = _multiples(Fitted.of(patch.every_node, fitted.estimate))
        patch, known = replace(patch, alone=best.gathers), None
    else:
        patch = replace(patch, across=best.gathers[0])
    found = Leakage(tilts, np.square(abs(free - tilts)).mean(axis=(0, 1)) * bool(shear))
    return patch, best, known.plus(found) if known else found
