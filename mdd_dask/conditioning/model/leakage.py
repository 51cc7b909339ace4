"""A tilted or loosely coupled geophone records a multiple of the horizontal motion as well.

The pressure predicts that motion, `rho c Vx = (i / k) dP/dx`, and the likelihood the multiple.
"""

from dataclasses import dataclass

import numpy as np

from mdd_dask import linalg
from mdd_dask.calibration.optimiser import Quadratic
from mdd_dask.conditioning.calibration.positions import MOVES
from mdd_dask.conditioning.model.likelihood import Fit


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
