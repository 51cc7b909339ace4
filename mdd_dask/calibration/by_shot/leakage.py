"""The step `leakage`: take the horizontal motion out of Vz.

Tilt leaks one real multiple of it into each node. Shear waves leak another at each frequency,
which is therefore fitted when that frequency is solved.

The pressure predicts that motion, `rho c Vx = (i / k) dP/dx`, and the likelihood the multiple.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.calibration.by_shot.fitting import Fitted
from mdd_dask.calibration.by_shot.likelihood import Fit, Gathers
from mdd_dask.calibration.by_shot.patch import Patch
from mdd_dask.calibration.model.acceptance import improves_fit
from mdd_dask.calibration.model.optimiser import Quadratic
from mdd_dask.calibration.model.parameters import held
from mdd_dask.preprocessing.corrections.positions import MOVES

# How large a multiple usually is: the sine of 20 degrees, beyond which a node has tipped over.
_SPREAD = 0.35


@dataclass(frozen=True, eq=False)
class Leak:
    """The (axis, shot, column) horizontal `motion` of a `fit`, and how its Vz bears on multiples.

    These solve `matrix c = evidence`, and run over the `nodes` for one axis after the other.
    """

    fit: Fit
    motion: np.ndarray
    nodes: np.ndarray
    matrix: np.ndarray
    evidence: np.ndarray

    @classmethod
    def of(cls, fit: Fit) -> "Leak":
        nodes, columns = np.unique(fit.gathers.nodes, return_inverse=True)
        count, axes = len(columns), len(fit.gathers.axes)
        motion = np.array([fit.horizontal(name) for name in MOVES[:axes]])
        weights = 1 / np.sqrt(fit.strengths)[:, None]
        wide = np.asfortranarray(np.hstack(list(motion)) * weights)
        design = np.kron(np.eye(axes), np.eye(len(nodes))[columns]).astype("f4")
        matrix = linalg.inner(wide, wide) * np.tile(
            fit.inverse[count:, count:].conj(), (axes, axes)
        )
        # Each shot's direct wave is fitted anew, and takes up its share of a change.
        taken = (np.tile(fit.finders[..., count:], axes) * wide).reshape(-1, axes * count)
        matrix -= linalg.inner(taken, taken)
        evidence = (np.tile(fit.weighed[:, count:] * weights, axes) * wide.conj()).sum(axis=0)
        return cls(fit, motion, nodes, design.T @ matrix @ design, evidence @ design)

    @property
    def tilted(self) -> Quadratic:
        """The misfit, for multiples that are real."""
        return Quadratic(self.matrix.real.astype(float), -self.evidence.real.astype(float))

    def multiples(self, usual: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Return the (axis, node) multiples, which vary about `usual` ones by these `variances`."""
        real, imaginary = self.matrix.real.astype(float), self.matrix.imag
        misfit = Quadratic(
            np.block([[real, -imaginary], [imaginary, real]]),
            -np.append(self.evidence.real, self.evidence.imag),
        )
        spreads = np.tile(np.broadcast_to(np.sqrt(variances), usual.shape).ravel(), 2)
        parts = misfit.step(spreads, -np.append(usual.real, usual.imag)).reshape(2, *usual.shape)
        return np.asarray(parts[0] + 1j * parts[1])

    def of_vz(self, multiples: np.ndarray) -> np.ndarray:
        """Return the (shot, column) part of the recorded Vz that these `multiples` make."""
        columns = np.searchsorted(self.nodes, self.fit.gathers.nodes)
        leaked = (self.motion * multiples[:, None, columns].astype("c8")).sum(axis=0)
        return leaked / self.fit.factors[..., len(columns) :]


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
    quieter = improves_fit(*(each.estimate.variances[:, 2] for each in (plain, sheared)))
    if (known and not given.any()) or (
        quieter and improves_fit(plain.errors, sheared.errors * chance)
    ):
        best = _without(fitted, leaks, np.broadcast_to(tilts, free.shape))
        shear = (known and known.shear.any()) or improves_fit(best.errors, sheared.errors * chance)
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
