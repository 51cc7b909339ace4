"""Closed forms for `min |A S - B|^2 + lambda |S|^2`, with and without `S = S^T`.

With `A^H A = Q diag(d) Q^H` and `C = A^H B`:

    free:       S = Q Y,      Y[i, j] = (Q^H C)[i, j] / (d[i] + lambda)
    symmetric:  S = Q Y Q^T,  Y[i, j] = (Q^H (C + C^T) conj(Q))[i, j] / (d[i] + d[j] + 2 lambda)
"""

from dataclasses import dataclass

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.deconvolution.solvers.lsqr import Outcome, symmetric
from mdd_dask.errors import InputError

# Eigenvalues of a single-precision Gram matrix, relative to the largest, are noise below this.
ROUNDING = 1e-7


@dataclass(frozen=True)
class Spectral:
    """The normal equations in their eigenbasis, from which any damping is cheap."""

    values: Array
    vectors: Array
    rhs: Array
    energy: float
    reciprocity: bool

    def denominators(self) -> Array:
        """Return what divides `rhs` when there is no damping."""
        if self.reciprocity:
            return ((0.5 * self.values)[:, None] + 0.5 * self.values).T
        return self.values[:, None]


def factorise(operator: Array, rhs: Array, reciprocity: bool) -> Spectral:
    """Diagonalise the normal equations."""
    values, vectors = linalg.eigh(linalg.gram(operator))
    values = linalg.namespace(values).maximum(values, ROUNDING * values[-1])
    correlation = linalg.inner(operator, rhs)
    rotated = linalg.inner(vectors, symmetric(correlation) if reciprocity else correlation)
    if reciprocity:
        rotated = linalg.symmetric_product(vectors, rotated.T, adjoint=True)
    return Spectral(values, vectors, rotated, linalg.energy(rhs), reciprocity)


def solve_spectral(system: Spectral, damping: float) -> Outcome:
    """Solve from the eigenbasis."""
    if not damping and float(system.values[0] / system.values[-1]) < 10 * ROUNDING:
        raise InputError(
            "The system is singular in single precision, so damping=0 has no unique answer. "
            "Use damping='auto', or a value of at least 1e-6."
        )
    y = system.rhs * (1 / (system.denominators() + damping))
    misfit = _misfit(system.energy, y, system.rhs, damping)
    y = linalg.product(system.vectors, y)
    return Outcome(
        linalg.symmetric_product(y, system.vectors.T) if system.reciprocity else y, misfit
    )


def solve(operator: Array, rhs: Array, damping: float, reciprocity: bool) -> Outcome:
    """Solve for one damping: by Cholesky where that is safe, else in the eigenbasis."""
    if not reciprocity and damping:
        normal = linalg.gram(operator)
        xp = linalg.namespace(normal)
        diagonal = xp.arange(len(normal))
        if damping > 100 * ROUNDING * float(normal[diagonal, diagonal].real.max()):
            normal[diagonal, diagonal] += damping
            correlation = linalg.inner(operator, rhs)
            try:
                s = linalg.solve_positive(normal, correlation)
            except np.linalg.LinAlgError:
                pass  # Rounding outweighed the damping. The eigenbasis copes with that.
            else:
                return Outcome(s, _misfit(linalg.energy(rhs), s, correlation, damping))
    return solve_spectral(factorise(operator, rhs, reciprocity), damping)


def _misfit(energy: float, s: Array, correlation: Array, damping: float) -> float:
    """At the optimum, `|A S - B|^2 = |B|^2 - Re <S, C> - lambda |S|^2`."""
    return max(energy - linalg.dot(s, correlation) - damping * linalg.energy(s), 0.0)
