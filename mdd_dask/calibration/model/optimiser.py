"""The one optimiser of calibration: steps of Gauss and Newton, under Gaussian priors.

A misfit is the negative logarithm of a likelihood. Each unknown has a `spread` in its own unit:
how far it usually lies from its first guess before any data are seen.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse

# In nats for each sample: a step that gains less has found the minimum.
_SETTLED = 3e-3

State = TypeVar("State")


def likeliest(matrix: np.ndarray, right: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Solve (..., unknown, unknown) normal equations for their (..., unknown, column) `right`."""
    # In units of their spreads, the prior of all unknowns is the identity.
    scales = spreads[:, None]
    own = matrix * scales
    own *= spreads
    np.einsum("...ii->...i", own)[...] += 1
    return np.asarray(scales * np.linalg.solve(own, scales * right))


class Quadratic(NamedTuple):
    """A misfit near an estimate: a step `x` adds `2 gradient x + x matrix x` to it.

    The `matrix` may be sparse.
    """

    matrix: Any
    gradient: np.ndarray

    def plus(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(self.matrix + other.matrix, self.gradient + other.gradient)

    def step(self, spreads: np.ndarray, taken: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the likeliest step, for unknowns that have `taken` some from their first guess.

        One with no spread goes back to its first guess.
        """
        step, free = -np.broadcast_to(taken, spreads.shape).astype(float), np.flatnonzero(spreads)
        scales, right = spreads[free], -(self.gradient + self.matrix @ step)[free]
        if scipy.sparse.issparse(self.matrix):
            from scipy.sparse.linalg import spsolve

            unit = scipy.sparse.diags_array(scales)
            own = unit @ self.matrix.tocsr()[free][:, free] @ unit
            own = (own + scipy.sparse.eye_array(len(free))).tocsc()
            step[free] += scales * spsolve(own, scales * right)
        else:
            step[free] += likeliest(self.matrix[np.ix_(free, free)], right[:, None], scales)[:, 0]
        return step

    def change(self, step: np.ndarray) -> float:
        """Return what a `step` adds to the misfit. Of other data, that tests it."""
        return float(step @ (2 * self.gradient + self.matrix @ step))


def minimise(
    start: State,
    misfit: Callable[[State], float],
    step_from: Callable[[State], np.ndarray],
    moved: Callable[[State, np.ndarray], State],
    most: int,
) -> State:
    """Take at `most` so many steps, until the `misfit` of a sample has settled. None raises it."""
    best, least = start, misfit(start)
    for _ in range(most):
        step = step_from(best)
        for share in (1, 0.25):
            if (found := misfit(tried := moved(best, share * step))) < least:
                break
        if not found < least:
            break
        best, least, gain = tried, found, least - found
        if gain < _SETTLED:
            break
    return best
